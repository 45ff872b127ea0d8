//! A database instance as a program: its configuration, its life in the cluster, and the
//! PostgreSQL protocol in front of `ashlar-sql`.

mod config;
mod instance;
mod program;
mod protocol;

use ashlar_proto::{TransportError, program::ConfigError};
pub use config::Config;
pub use instance::{create, run};
pub use program::main;

/// Why an instance could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    File(#[from] ConfigError),
    #[error("the setting `{key}` is wrong: {problem}")]
    Setting { key: &'static str, problem: String },
    #[error(transparent)]
    Transport(#[from] TransportError),
    #[error(transparent)]
    Database(#[from] ashlar_engine::Error),
    #[error("cannot open the dictionary: {0}")]
    Dictionary(#[from] ashlar_sql::SqlError),
}
