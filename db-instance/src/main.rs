//! The `db-instance` program.

use std::{path::PathBuf, process::ExitCode};

use clap::Parser;

/// Runs one instance of an Ashlar database until SIGINT or SIGTERM.
#[derive(Parser)]
#[command(name = "db-instance", version)]
struct Arguments {
    /// The instance's TOML file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
}

fn main() -> ExitCode {
    ashlar_db_instance::main(&Arguments::parse().config)
}
