//! `cluster-admin`: runs a local cluster, and administers any.

mod audit;
mod catalog;
mod certs;
mod config;
mod db;
mod dev;
mod disk;
mod files;
mod group;
mod local;
mod members;
mod node;
mod output;
mod rebalance;
mod scrub;
mod secrets;
mod sql;
mod status;
mod template;
mod top;

use std::{
    ffi::OsString,
    io,
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

use crate::config::Config;

/// Runs and administers Ashlar clusters.
#[derive(Parser)]
#[command(name = "cluster-admin", version, after_help = EXAMPLES)]
struct Arguments {
    /// The cluster's admin.toml [default: ashlar-dev/admin.toml]
    #[arg(long, global = true, env = "ASHLAR_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print JSON instead of tables
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

const EXAMPLES: &str = "Examples:
  cluster-admin dev                          start a cluster in ./ashlar-dev
  cluster-admin status                       and look at it from another terminal
  cluster-admin sql 'select 6 * 7'
  cluster-admin cp report.pdf +DATA/report.pdf";

#[derive(Subcommand)]
enum Command {
    /// Run a whole cluster on this machine, in the foreground
    Dev(dev::Arguments),
    /// Show the cluster's health; exit 0 if healthy, 1 if degraded, 2 if unreachable
    Status,
    /// Watch members, disks, I/O and commits live
    Top(top::Arguments),
    /// Disk groups
    #[command(subcommand)]
    Group(group::Command),
    /// Disks
    #[command(subcommand)]
    Disk(disk::Command),
    /// Storage nodes
    #[command(subcommand)]
    Node(node::Command),
    /// Back up the catalog, or rebuild a cluster from it
    #[command(subcommand)]
    Catalog(catalog::Command),
    /// Make and renew certificates
    #[command(subcommand)]
    Certs(certs::Command),
    /// Database instances
    #[command(subcommand)]
    Instance(members::Command),
    /// Databases
    #[command(subcommand)]
    Db(db::Command),
    /// The redundancy and striping that new files get
    #[command(subcommand)]
    Template(template::Command),
    #[command(flatten)]
    File(files::Command),
    /// Run SQL
    Sql(sql::Arguments),
    /// The same as `group list`
    Lsdg,
    /// The same as `disk list`
    Lsdsk(disk::List),
    /// List the rebalances that are due or under way
    Lsop,
    /// Print a script that makes a shell complete these commands
    #[command(after_help = "Examples:
  source <(cluster-admin completions bash)
  cluster-admin completions fish > ~/.config/fish/completions/cluster-admin.fish")]
    Completions {
        #[arg(ignore_case = true)]
        shell: clap_complete::Shell,
    },
    /// Run one server in this process, as `dev` does
    #[command(subcommand)]
    Serve(Server),
}

#[derive(Subcommand)]
enum Server {
    /// A storage node, the same as the asm-node program
    Node,
    /// A database instance, the same as the db-instance program
    Instance,
}

/// Runs a server, if this program was called by a server's name or with `serve`. It parses its own arguments.
fn serve() -> Option<ExitCode> {
    let arguments: Vec<OsString> = std::env::args_os().collect();
    let words: Vec<&str> = arguments
        .iter()
        .map(|it| it.to_str().unwrap_or_default())
        .collect();
    let after = |count| arguments.iter().skip(count).cloned();
    match (
        Path::new(arguments.first()?).file_name()?.to_str()?,
        &words[1..],
    ) {
        ("asm-node", _) => Some(ashlar_asm_node::main(after(1))),
        ("db-instance", _) => Some(ashlar_db_instance::main(after(1))),
        (_, ["serve", "node", ..]) => Some(ashlar_asm_node::main(after(3))),
        (_, ["serve", "instance", ..]) => Some(ashlar_db_instance::main(after(3))),
        _ => None,
    }
}

fn main() -> ExitCode {
    if let Some(code) = serve() {
        return code;
    }
    let Arguments {
        config,
        json,
        command,
    } = Arguments::parse();
    let find = || Config::find(config.as_deref());
    match command {
        Command::Serve(_) => {
            run(async { anyhow::bail!("`serve` must come first, before any flag") })
        }
        Command::Certs(command) => run(async { certs::run(find(), command, json) }),
        Command::Top(arguments) => run(async { top::run(&find()?, arguments, json).await }),
        Command::Dev(arguments) => run(dev::run(arguments)),
        Command::Status => {
            let mut code = ExitCode::from(status::UNREACHABLE);
            run(async {
                code = status::run(find(), json).await?;
                Ok(())
            });
            code
        }
        Command::Group(command) => run(async { group::run(&find()?, command, json).await }),
        Command::Lsdg => run(async { group::list(&find()?, json).await }),
        Command::Disk(command) => run(async { disk::run(&find()?, command, json).await }),
        Command::Lsdsk(arguments) => run(async { disk::list(&find()?, arguments, json).await }),
        Command::Node(command) => run(async { node::run(&find()?, command, json).await }),
        Command::Catalog(command) => run(catalog::run(find(), command)),
        Command::Lsop => run(async { rebalance::list(&find()?, json).await }),
        Command::Instance(members::Command::List) => {
            run(async { members::list_instances(&find()?, json).await })
        }
        Command::Db(command) => run(async { db::run(&find()?, command, json).await }),
        Command::Template(command) => run(async { template::run(&find()?, command, json).await }),
        Command::File(command) => run(async { files::run(&find()?, command, json).await }),
        Command::Completions { shell } => run(async {
            let mut script = Vec::new();
            clap_complete::generate(
                shell,
                &mut Arguments::command(),
                "cluster-admin",
                &mut script,
            );
            output::bytes(&script)
        }),
        Command::Sql(arguments) => run(async { sql::run(&find()?, arguments, json).await }),
    }
}

/// Runs a command on this thread, where it may block on files and the terminal. One other thread
/// keeps its connections and its lease alive meanwhile.
fn run(command: impl Future<Output = Result<()>>) -> ExitCode {
    let outcome = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .enable_all()
        .build()
        .map_err(Into::into)
        .and_then(|runtime| runtime.block_on(command));
    let Err(error) = outcome else {
        return ExitCode::SUCCESS;
    };
    // A reader such as `head` that has seen enough needs no message.
    if !error.is::<output::Closed>() {
        let _ = io::Write::write_all(&mut io::stderr(), format!("error: {error:#}\n").as_bytes());
    }
    ExitCode::FAILURE
}
