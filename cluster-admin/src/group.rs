//! `group`: disk groups.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use ashlar_asm_client::{
    Admin, DiskSpec, Error, GroupInfo, GroupSettings, GroupSpec, NodeInfo, Redundancy,
};
use ashlar_proto::size;
use serde::Serialize;
use tokio::time::{Instant, sleep};

use crate::{
    audit,
    config::Config,
    disk,
    output::{self, Listed, megabytes, show_megabytes},
    rebalance, scrub,
};

const NODE_PATIENCE: Duration = Duration::from_secs(600);
const NODE_POLL: Duration = Duration::from_millis(50);

#[derive(clap::Subcommand)]
pub enum Command {
    /// Create a group from blank disks or new files
    Create(Create),
    /// List the groups and their space
    List,
    /// Change a group's rebalance power or its repair time
    #[command(after_help = "Examples:
  cluster-admin group set DATA --power 0     pause a rebalance
  cluster-admin group set DATA --disk-repair-time 2h")]
    #[command(group = clap::ArgGroup::new("settings").required(true).multiple(true))]
    Set {
        group: String,
        /// How fast to rebalance: 8 MB/s for each point, up to 1024; 0 pauses (at first 8)
        #[arg(long, group = "settings")]
        power: Option<u32>,
        /// How long a disk may be offline before its copies are rebuilt elsewhere (at first 10m)
        #[arg(long, alias = "repair-time", group = "settings", value_name = "TIME", value_parser = parse_time)]
        disk_repair_time: Option<Duration>,
    },
    /// Even out a group's disks now; changes to disks do that by themselves
    #[command(after_help = "Example: cluster-admin group rebalance DATA --power 32 --wait")]
    Rebalance {
        group: String,
        /// Also set the group's power
        #[arg(long)]
        power: Option<u32>,
        /// Wait until it has ended
        #[arg(long)]
        wait: bool,
    },
    /// Drop a group that has no files, and free its disks
    #[command(after_help = "Example: cluster-admin group drop FRA --yes")]
    Drop {
        group: String,
        /// Do not ask first
        #[arg(long, short)]
        yes: bool,
    },
    /// Audit a group's allocation and placement, and compare its copies; exit 0 if it is sound
    Check {
        group: String,
        /// Audit only the catalog, and read no data
        #[arg(long)]
        quick: bool,
    },
    /// Read every copy, and find those that are damaged or behind; exit 0 if none remains
    Scrub(scrub::Arguments),
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  cluster-admin group create FRA --size 10G --disk asm1:/data/fra --disk asm2:/data/fra
  cluster-admin group create FAST --redundancy external --disk asm1:/dev/nvme1n1,name=NVME1")]
pub struct Create {
    name: String,
    /// How many copies to keep, each in another failure group
    #[arg(long, value_enum, default_value = "normal", ignore_case = true)]
    redundancy: Copies,
    /// NODE:PATH, then any of ,size=SIZE ,failgroup=NAME ,name=NAME; repeat for each disk
    #[arg(long = "disk", required = true, value_name = "DISK", value_parser = parse_disk)]
    disks: Vec<DiskSpec>,
    /// The size of each disk that gives none [default: all of an existing file or device]
    #[arg(long, value_parser = size::parse)]
    size: Option<u64>,
    /// The allocation unit: a power of two from 1M to 64M
    #[arg(long, default_value = "1M", value_parser = size::parse)]
    au_size: u64,
    /// Succeed, and change nothing, if the group exists
    #[arg(long)]
    if_missing: bool,
    /// First wait, for up to 10 minutes, until the disks' nodes are up
    #[arg(long)]
    wait: bool,
    /// Overwrite disks even if they hold data; never a mounted device or a disk of this cluster
    #[arg(long)]
    force: bool,
    /// With --force, do not ask first
    #[arg(long, short)]
    yes: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Copies {
    /// One copy
    External,
    /// Two copies
    Normal,
    /// Three copies
    High,
}

pub async fn run(config: &Config, command: Command, as_json: bool) -> Result<()> {
    match command {
        Command::Create(arguments) => create(config, arguments).await,
        Command::List => list(config, as_json).await,
        Command::Set {
            group,
            power,
            disk_repair_time,
        } => {
            let admin = config.admin()?;
            admin
                .set_group(
                    &group,
                    GroupSettings {
                        power,
                        repair_time: disk_repair_time,
                        rebalance: false,
                    },
                )
                .await?;
            let groups = admin.status().await?.groups;
            let GroupInfo {
                name,
                power,
                repair_time,
                ..
            } = named(&groups, &group)?;
            output::line(format_args!(
                "{name} has power {power}, and a repair time of {}.",
                output::duration(*repair_time)
            ))
        }
        Command::Rebalance { group, power, wait } => {
            let admin = config.admin()?;
            admin
                .set_group(
                    &group,
                    GroupSettings {
                        power,
                        repair_time: None,
                        rebalance: true,
                    },
                )
                .await?;
            rebalance::follow(&admin, &group, "Rebalancing.".to_owned(), wait).await
        }
        Command::Drop { group, yes } => {
            let admin = config.admin()?;
            let name = find(&admin.status().await?.groups, &group)?.to_owned();
            output::confirm(&format!("drop the disk group {name}"), yes)?;
            admin.drop_group(&name).await?;
            output::line(format_args!("Dropped the disk group {name}."))
        }

        Command::Check { group, quick } => audit::check(config, &group, quick, as_json).await,
        Command::Scrub(arguments) => scrub::run(config, arguments, as_json).await,
    }
}

pub fn parse_time(text: &str) -> Result<Duration> {
    let time = humantime::parse_duration(&text.to_lowercase()).ok();
    time.context("write a time with its unit, such as 90s, 10m, 12h or 7d")
}

fn parse_disk(text: &str) -> Result<DiskSpec> {
    let mut parts = text.split(',');
    let place = parts.next().and_then(|place| place.split_once(':'));
    let (node, path) = place.context("write a disk as NODE:PATH, such as asm1:/data/disk1")?;
    let mut spec = DiskSpec {
        node: node.to_owned(),
        path: disk::absolute(path)?,
        ..DiskSpec::default()
    };
    for part in parts {
        match part.split_once('=') {
            Some(("size", bytes)) => spec.bytes = Some(size::parse(bytes)?),
            Some(("failgroup", name)) => spec.failure_group = Some(name.to_owned()),
            Some(("name", name)) => spec.name = Some(name.to_owned()),
            _ => bail!("\"{part}\" is not a disk's option; use size=, failgroup= or name="),
        }
    }
    Ok(spec)
}

async fn create(config: &Config, mut arguments: Create) -> Result<()> {
    for disk in &mut arguments.disks {
        disk.bytes = disk.bytes.or(arguments.size);
        disk.force = arguments.force;
    }
    if arguments.force {
        disk::confirm_force("destroy whatever these disks hold", arguments.yes)?;
    }
    let name = arguments.name.trim_start_matches('+').to_uppercase();
    let spec = GroupSpec {
        name: name.clone(),
        redundancy: match arguments.redundancy {
            Copies::External => Redundancy::External,
            Copies::Normal => Redundancy::Normal,
            Copies::High => Redundancy::High,
        },
        au_bytes: (arguments.au_size.try_into().ok())
            .context("--au-size is too large; choose a power of two from 1M to 64M")?,
        disks: arguments.disks,
    };
    let admin = config.admin()?;
    if arguments.wait {
        await_nodes(&admin, &spec).await?;
    }
    match admin.create_group(spec).await {
        Err(Error::Exists { .. }) if arguments.if_missing => {
            output::line(format_args!("The disk group {name} exists already."))
        }
        created => {
            created?;
            output::line(format_args!("Created the disk group {name}."))
        }
    }
}

/// Waits until the group exists, or could be created.
pub async fn await_nodes(admin: &Admin, spec: &GroupSpec) -> Result<()> {
    let deadline = Instant::now() + NODE_PATIENCE;
    loop {
        let obstacle = match admin.status().await {
            Ok(cluster) if named(&cluster.groups, &spec.name).is_ok() => return Ok(()),
            Ok(cluster) => {
                let has_disk = |node: &&NodeInfo| {
                    spec.disks
                        .iter()
                        .any(|disk| disk.node.eq_ignore_ascii_case(&node.name))
                };
                match cluster.nodes.iter().filter(has_disk).find(|node| !node.up) {
                    Some(node) => anyhow!("node {} has not come up; read its log", node.name),
                    None => return Ok(()),
                }
            }
            Err(error @ Error::Unavailable { .. }) => error.into(),
            Err(error) => return Err(error.into()),
        };
        if Instant::now() >= deadline {
            return Err(obstacle);
        }
        sleep(NODE_POLL).await;
    }
}

pub async fn list(config: &Config, as_json: bool) -> Result<()> {
    let groups = config.admin()?.status().await?.groups;
    output::list(&groups.iter().map(Group::from).collect::<Vec<_>>(), as_json)
}

#[derive(Serialize)]
pub struct Group {
    name: String,
    redundancy: String,
    au_bytes: u32,
    disks: u32,
    offline_disks: u32,
    stale_copies: u64,
    total_mb: u64,
    free_mb: u64,
    required_mirror_free_mb: u64,
    usable_file_mb: i64,
    power: u32,
    disk_repair_seconds: u64,
    /// Those with fewer current copies online than the group keeps; of those, with one; with none.
    degraded_extents: u64,
    single_copy_extents: u64,
    unavailable_extents: u64,
    scrub: scrub::Schedule,
}

impl From<&GroupInfo> for Group {
    fn from(group: &GroupInfo) -> Group {
        Group {
            name: group.name.clone(),
            redundancy: group.redundancy.to_string(),
            au_bytes: group.au_bytes,
            disks: group.disks,
            offline_disks: group.offline_disks,
            stale_copies: group.stale_copies,
            total_mb: megabytes(group.total_bytes),
            free_mb: megabytes(group.free_bytes),
            required_mirror_free_mb: megabytes(group.required_mirror_free_bytes),
            usable_file_mb: group.usable_file_bytes >> 20,
            power: group.power,
            disk_repair_seconds: group.repair_time.as_secs(),
            degraded_extents: group.exposure.degraded_extents,
            single_copy_extents: group.exposure.single_extents,
            unavailable_extents: group.exposure.unavailable_extents,
            scrub: (&group.scrub).into(),
        }
    }
}

impl Listed for Group {
    const HEADINGS: &[&str] = &[
        "GROUP",
        "REDUNDANCY",
        ">AU",
        ">DISKS",
        ">OFFLINE",
        ">TOTAL",
        ">FREE",
        ">USABLE",
        "LAST SCRUB",
    ];

    fn cells(&self) -> Vec<String> {
        let sign = if self.usable_file_mb < 0 { "-" } else { "" };
        vec![
            self.name.clone(),
            self.redundancy.clone(),
            size::format(self.au_bytes.into()),
            self.disks.to_string(),
            self.offline_disks.to_string(),
            show_megabytes(self.total_mb),
            show_megabytes(self.free_mb),
            sign.to_owned() + &show_megabytes(self.usable_file_mb.unsigned_abs()),
            self.scrub.summary(),
        ]
    }
}

/// The group's name as the cluster spells it.
pub fn find<'a>(groups: &'a [GroupInfo], name: &str) -> Result<&'a str> {
    Ok(&named(groups, name)?.name)
}

pub fn named<'a>(groups: &'a [GroupInfo], name: &str) -> Result<&'a GroupInfo> {
    let name = name.trim_start_matches('+');
    let group = groups
        .iter()
        .find(|group| group.name.eq_ignore_ascii_case(name));
    group.with_context(|| format!("there is no disk group {name}; see `cluster-admin group list`"))
}
