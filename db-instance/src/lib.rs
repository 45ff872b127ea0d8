//! A database instance as a program: its configuration, its life in the cluster, and the
//! PostgreSQL protocol in front of `ashlar-sql`.

mod config;
mod instance;
mod protocol;

use std::{path::Path, process::ExitCode};

use ashlar_proto::{Transport, TransportError, program};
pub use config::Config;
pub use instance::{create, run};

/// Why an instance could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    File(#[from] program::ConfigError),
    #[error("the setting `{key}` is wrong: {problem}")]
    Setting { key: &'static str, problem: String },
    #[error(transparent)]
    Transport(#[from] TransportError),
    #[error(transparent)]
    Database(#[from] ashlar_engine::Error),
    #[error("cannot open the dictionary: {0}")]
    Dictionary(#[from] ashlar_sql::SqlError),
}

/// Runs the instance that the TOML file `config` describes, as the whole of this process.
pub fn main(config: &Path) -> ExitCode {
    program::run(|stop| async move {
        let config = Config::read(config)?;
        let password = program::read_password(&config.password_file)?;
        run(Transport::system(), config, password, stop).await
    })
}
