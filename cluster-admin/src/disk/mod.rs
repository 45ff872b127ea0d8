//! `disk`: the disks of groups.

mod change;
mod list;

use anyhow::{Context, Result};
use ashlar_proto::size;

use crate::config::Config;

pub use change::confirm_force;
pub use list::{Disk, List, list};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add a block device or a file to a group, and rebalance onto it
    #[command(after_help = "Examples:
  cluster-admin disk add DATA --node asm1 --path /data/disk3 --size 2G --wait
  cluster-admin disk add DATA --node asm2 --path /dev/sdc --failgroup rack2")]
    Add {
        group: String,
        /// The node that has the disk
        #[arg(long)]
        node: String,
        #[command(flatten)]
        device: Device,
    },
    /// Move everything off disks, and then remove them from their group
    #[command(after_help = "Examples:
  cluster-admin disk drop DATA DATA_0003 --yes --wait
  cluster-admin disk drop DATA --node asm1")]
    Drop {
        #[command(flatten)]
        disks: Selection,
        /// Do not ask first
        #[arg(long, short)]
        yes: bool,
        /// Wait until they have left the group
        #[arg(long)]
        wait: bool,
    },
    /// Keep disks that are still being dropped
    #[command(after_help = "Example:
  cluster-admin disk undrop DATA DATA_0003")]
    Undrop {
        #[command(flatten)]
        disks: Selection,
        /// Wait until the group is rebalanced
        #[arg(long)]
        wait: bool,
    },
    /// Add a disk and drop another, in one rebalance
    #[command(
        after_help = "A missing file is created as large as the old disk, unless --size is given.

Examples:
  cluster-admin disk replace DATA DATA_0003 --path /dev/sdd --yes --wait
  cluster-admin disk replace DATA DATA_0003 --yes     a new drive at an offline disk's path"
    )]
    #[command(mut_arg("path", |path| path.required(false).help("A file or block device on that node [default: the old disk's path]")))]
    Replace {
        group: String,
        /// The disk to drop
        disk: String,
        /// The node that has the new disk [default: the old disk's]
        #[arg(long)]
        node: Option<String>,
        #[command(flatten)]
        device: Device,
    },
    /// Use more or less of a disk; a file is lengthened as needed, and never shortened
    #[command(after_help = "Examples:
  cluster-admin disk resize DATA DATA_0003 --size 10G --wait
  cluster-admin disk resize DATA DATA_0003     after its block device has grown")]
    Resize {
        group: String,
        disk: String,
        /// [default: all of its file or device]
        #[arg(long, value_parser = size::parse)]
        size: Option<u64>,
        /// Wait until the group is rebalanced
        #[arg(long)]
        wait: bool,
    },
    /// Close disks for maintenance, if their mirrors can stand in for them
    #[command(after_help = "Examples:
  cluster-admin disk offline DATA DATA_0003
  cluster-admin disk offline DATA --node asm2")]
    Offline {
        #[command(flatten)]
        disks: Selection,
    },
    /// Bring offline disks back; they copy what they missed
    #[command(after_help = "Examples:
  cluster-admin disk online DATA DATA_0003 --wait
  cluster-admin disk online DATA DATA_0003 --force     a disk restored from an old copy")]
    Online {
        #[command(flatten)]
        disks: Selection,
        /// Accept an old copy of the disk, and copy everything on it again from its mirrors
        #[arg(long)]
        force: bool,
        /// With --force, do not ask first
        #[arg(long, short)]
        yes: bool,
        /// Wait until they have caught up
        #[arg(long)]
        wait: bool,
    },
    /// List the disks and their state
    List(List),
}

/// Some disks of one group.
#[derive(clap::Args)]
pub struct Selection {
    group: String,
    /// The disks' names
    #[arg(value_name = "DISK", required_unless_present_any = ["node", "failgroup"])]
    names: Vec<String>,
    /// All of this node's disks in the group
    #[arg(long, conflicts_with_all = ["names", "failgroup"])]
    node: Option<String>,
    /// All of this failure group's disks in the group
    #[arg(long, conflicts_with = "names")]
    failgroup: Option<String>,
}

/// What a new disk is made of.
#[derive(clap::Args)]
pub struct Device {
    /// A file or block device on that node
    #[arg(long, required = true, value_parser = absolute)]
    path: Option<String>,
    /// How much to use; a missing file is created [default: all of an existing file or device]
    #[arg(long, value_parser = size::parse)]
    size: Option<u64>,
    /// Disks that can fail together, and so never mirror each other [default: the node's name]
    #[arg(long)]
    failgroup: Option<String>,
    /// The new disk's name [default: the group's name and a number]
    #[arg(long)]
    name: Option<String>,
    /// Overwrite it even if it holds data; never a mounted device or a disk of this cluster
    #[arg(long)]
    force: bool,
    /// Do not ask first
    #[arg(long, short)]
    yes: bool,
    /// Wait until the group is rebalanced
    #[arg(long)]
    wait: bool,
}

pub async fn run(config: &Config, command: Command, as_json: bool) -> Result<()> {
    let admin = &config.admin()?;
    match command {
        Command::Add {
            group,
            node,
            device,
        } => change::add(admin, &group, node, &device).await,
        Command::Drop { disks, yes, wait } => change::drop(admin, &disks, yes, wait).await,
        Command::Undrop { disks, wait } => change::undrop(admin, &disks, wait).await,
        Command::Replace {
            group,
            disk,
            node,
            device,
        } => change::replace(admin, &group, &disk, node, &device).await,
        Command::Resize {
            group,
            disk,
            size,
            wait,
        } => change::resize(admin, &group, &disk, size, wait).await,
        Command::Offline { disks } => change::offline(admin, &disks).await,
        Command::Online {
            disks,
            force,
            yes,
            wait,
        } => change::online(admin, &disks, force, yes, wait).await,
        Command::List(arguments) => list(config, arguments, as_json).await,
    }
}

/// A node does not share this program's working folder.
pub fn absolute(path: &str) -> Result<String> {
    let path = std::path::absolute(path).context("give the disk's path")?;
    Ok(path.to_string_lossy().into_owned())
}
