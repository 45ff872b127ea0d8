//! `disk`: the disks of groups.

use anyhow::{Context, Result};
use ashlar_asm_client::{DiskInfo, DiskSpec};
use ashlar_proto::size;
use serde::Serialize;

use crate::{
    config::Config,
    group,
    output::{self, Listed, megabytes, show_megabytes},
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add a blank disk or a new file to a group; new extents favour it, and none move
    Add(Add),
    /// List the disks and their state
    List(List),
}

#[derive(clap::Args)]
#[command(after_help = "Example:
  cluster-admin disk add DATA --node asm1 --path /data/disk3 --size 2G")]
pub struct Add {
    group: String,
    /// The node that has the disk
    #[arg(long)]
    node: String,
    /// A file or block device on that node
    #[arg(long, value_parser = absolute)]
    path: String,
    /// How much to use; a missing file is created [default: all of an existing file or device]
    #[arg(long, value_parser = size::parse)]
    size: Option<u64>,
    /// [default: the node's name]
    #[arg(long)]
    failgroup: Option<String>,
    /// [default: the group's name and a number]
    #[arg(long)]
    name: Option<String>,
}

#[derive(clap::Args)]
pub struct List {
    /// Only this group's disks
    group: Option<String>,
}

pub async fn run(config: &Config, command: Command, as_json: bool) -> Result<()> {
    match command {
        Command::Add(arguments) => add(config, arguments).await,
        Command::List(arguments) => list(config, arguments, as_json).await,
    }
}

/// A node does not share this program's working folder.
pub fn absolute(path: &str) -> Result<String> {
    let path = std::path::absolute(path).context("give the disk's path")?;
    Ok(path.to_string_lossy().into_owned())
}

async fn add(config: &Config, arguments: Add) -> Result<()> {
    let done = format!("Added {} on {}.", arguments.path, arguments.node);
    let disk = DiskSpec {
        node: arguments.node,
        path: arguments.path,
        bytes: arguments.size,
        sparse: false,
        name: arguments.name,
        failure_group: arguments.failgroup,
    };
    config.admin()?.add_disks(&arguments.group, &[disk]).await?;
    output::line(done)
}

pub async fn list(config: &Config, arguments: List, as_json: bool) -> Result<()> {
    let cluster = config.admin()?.status().await?;
    let wanted = (arguments.group.as_deref()).map(|name| group::find(&cluster.groups, name));
    let wanted = wanted.transpose()?;
    let disks = (cluster.disks.iter()).filter(|disk| wanted.is_none_or(|name| name == disk.group));
    output::list(&disks.map(Disk::from).collect::<Vec<_>>(), as_json)
}

#[derive(Serialize)]
pub struct Disk {
    name: String,
    group: String,
    number: u32,
    node: String,
    path: String,
    failgroup: String,
    state: String,
    total_mb: u64,
    free_mb: u64,
    stale_copies: u64,
    problem: Option<String>,
}

impl From<&DiskInfo> for Disk {
    fn from(disk: &DiskInfo) -> Disk {
        Disk {
            name: disk.name.clone(),
            group: disk.group.clone(),
            number: disk.number,
            node: disk.node.clone(),
            path: disk.path.clone(),
            failgroup: disk.failure_group.clone(),
            state: disk.state.to_string(),
            total_mb: megabytes(disk.total_bytes),
            free_mb: megabytes(disk.free_bytes),
            stale_copies: disk.stale_copies,
            problem: disk.problem.clone(),
        }
    }
}

impl Listed for Disk {
    const HEADINGS: &[&str] = &[
        "DISK",
        "GROUP",
        "NODE",
        "FAILGROUP",
        "STATE",
        ">TOTAL",
        ">FREE",
        "PATH",
    ];

    fn cells(&self) -> Vec<String> {
        vec![
            self.name.clone(),
            self.group.clone(),
            self.node.clone(),
            self.failgroup.clone(),
            self.state.clone(),
            show_megabytes(self.total_mb),
            show_megabytes(self.free_mb),
            self.path.clone(),
        ]
    }
}
