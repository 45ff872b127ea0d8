//! The `asm-node` program.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

/// Runs an Ashlar storage node until SIGINT or SIGTERM.
#[derive(Parser)]
#[command(name = "asm-node", version)]
struct Arguments {
    /// The node's TOML configuration file.
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
}

fn main() -> ExitCode {
    ashlar_asm_node::main(&Arguments::parse().config)
}
