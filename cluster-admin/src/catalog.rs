//! `catalog`: backing the catalog up, and rebuilding a cluster that has lost its Raft majority.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use ashlar_asm_node::{CatalogSummary, Rebuild, SystemStorage};

use crate::{config::Config, output};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Save the catalog: nodes, groups, disks, and where every file lies
    #[command(after_help = "Example: cluster-admin catalog backup /backup/catalog-monday")]
    Backup {
        file: PathBuf,
        /// Replace the file without asking
        #[arg(long, short)]
        yes: bool,
    },
    /// Rebuild the cluster from one surviving Raft store; run it on that node, with all nodes stopped
    #[command(
        after_help = "Without --yes it first shows how recent the store is. Choose the survivor with the highest term, and then index.

Example: cluster-admin catalog recover /etc/ashlar/asm2.toml"
    )]
    Recover(Survivor),
    /// Rebuild the cluster from a backup, if no Raft store survives; run it on one node, with all stopped
    #[command(
        after_help = "Example: cluster-admin catalog restore /backup/catalog-monday /etc/ashlar/asm1.toml"
    )]
    Restore {
        file: PathBuf,
        #[command(flatten)]
        node: Survivor,
    },
    /// Let instances use a rebuilt catalog, once every node is back and every group scrubbed
    #[command(after_help = "Example: cluster-admin catalog accept --yes")]
    Accept {
        /// Even if disks are missing, or show that the catalog is out of date
        #[arg(long)]
        force: bool,
        /// Do not ask first
        #[arg(long, short)]
        yes: bool,
    },
}

#[derive(clap::Args)]
pub struct Survivor {
    /// The configuration file of the node to start from [default: its ASHLAR_NODE_ variables]
    node_config: Option<PathBuf>,
    /// Do not ask first
    #[arg(long, short)]
    yes: bool,
}

/// Rebuilding needs no running cluster, so `config` may be an error.
pub async fn run(config: Result<Config>, command: Command) -> Result<()> {
    match command {
        Command::Backup { file, yes } => back_up(&config?, &file, yes).await,
        Command::Recover(node) => rebuild(node, None).await,
        Command::Restore { file, node } => {
            let unreadable = || format!("cannot read {}", file.display());
            ensure!(
                fs::metadata(&file).with_context(unreadable)?.is_file(),
                "{} is not a regular file; name the backup itself",
                file.display()
            );
            rebuild(node, Some(&fs::read(&file).with_context(unreadable)?)).await
        }
        Command::Accept { force, yes } => {
            let admin = config?.admin()?;
            ensure!(
                admin.status().await?.unverified,
                "the catalog was not rebuilt, and needs no accepting"
            );
            output::confirm("let instances use the rebuilt catalog", yes)?;
            admin.accept_catalog(force).await?;
            output::line("Instances can start now. Then run `cluster-admin db check`.")
        }
    }
}

fn describe(summary: &CatalogSummary) -> String {
    let list = |names: &[String]| {
        if names.is_empty() {
            "none".to_owned()
        } else {
            names.join(", ")
        }
    };
    output::printable(&format!(
        "{}index {}; nodes {}; groups {}; databases {}; {}",
        summary
            .term
            .map_or(String::new(), |term| format!("term {term}, ")),
        summary.index,
        list(&summary.nodes),
        list(&summary.groups),
        list(&summary.databases),
        output::count(summary.files as u64, "file")
    ))
}

async fn back_up(config: &Config, file: &Path, yes: bool) -> Result<()> {
    crate::local::confirm_replacing(file, yes)?;
    let backup = config.admin()?.back_up_catalog().await?;
    let summary = CatalogSummary::of_backup(&backup)?;
    crate::local::write(file, async |mut to| {
        Ok(std::io::Write::write_all(&mut to, &backup)?)
    })
    .await?;
    eprintln!("Saved the catalog: {}.", describe(&summary));
    Ok(())
}

async fn rebuild(node: Survivor, backup: Option<&[u8]>) -> Result<()> {
    let (transport, config) = ashlar_asm_node::read_settings(node.node_config.as_deref())?;
    let name = config.name.clone();
    let rebuild = Rebuild::prepare(transport, &SystemStorage, config, backup).await?;
    output::line(format_args!(
        "This catalog has {}.",
        describe(&rebuild.summary())
    ))?;
    output::confirm(
        &format!("make {name} the only voter, and give up whatever other Raft stores know"),
        node.yes,
    )?;
    rebuild.commit().await?;
    output::line(format_args!(
        "Rebuilt. Now:
  1. Start {name}, and then every other node with an empty `dir`.
  2. Run `cluster-admin group scrub GROUP --repair` on each group.
  3. Run `cluster-admin catalog accept`, and start the instances."
    ))
}
