//! `disk list`, and how a disk is shown.

use anyhow::Result;
use ashlar_asm_client::DiskInfo;
use serde::Serialize;

use crate::{
    config::Config,
    group,
    output::{self, Listed, megabytes, show_megabytes},
};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  cluster-admin disk list
  cluster-admin disk list DATA --json")]
pub struct List {
    /// Only this group's disks
    group: Option<String>,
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
    read_errors: u64,
    write_errors: u64,
    direct_io: bool,
    /// The size that it is shrinking to, or 0 if it is being dropped.
    target_mb: Option<u64>,
    repair_timer_seconds: Option<u64>,
    /// The numbers of the disks that mirror it.
    partners: Vec<u32>,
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
            read_errors: disk.read_errors,
            write_errors: disk.write_errors,
            direct_io: disk.direct_io,
            target_mb: disk.target_bytes.map(megabytes),
            repair_timer_seconds: disk.repair_timer.map(|left| left.as_secs()),
            partners: disk.partners.clone(),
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
        ">USED",
        ">ERRORS",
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
            format!("{}%", output::percent_used(self.total_mb, self.free_mb)),
            (self.read_errors + self.write_errors).to_string(),
            self.path.clone(),
        ]
    }
}
