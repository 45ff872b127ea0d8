//! `dev`: a whole cluster on loopback, each server in a process of its own.
//!
//! Every step of starting can be repeated, so a new folder, a stopped cluster and a crashed one all
//! take the same path. `cluster.json` exists only once this run serves SQL.

mod folder;
mod processes;

use std::{fs, io, path::PathBuf, time::Duration};

use anyhow::{Context, Result, anyhow, bail};
use ashlar_asm_client::{Admin, DiskSpec, GroupSpec, Redundancy};
use ashlar_proto::{Transport, TransportError, program, size};
use serde_json::json;
use tokio::{
    signal::unix::{SignalKind, signal},
    time::{Instant, sleep, timeout},
};

use self::{
    folder::{ADMINISTRATOR, DATABASE, Folder, Instance, MANIFEST_FILE},
    processes::{Process, Processes, Role},
};
use crate::{
    config::{Config, DEFAULT_DEV_DIR},
    group, output, secrets,
    sql::{Client, Login},
};

const GROUP: &str = "DATA";
const AU_BYTES: u32 = 1 << 20;
const DEFAULT_DISK_BYTES: u64 = 2 << 30;
const ELECTION_PATIENCE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(50);
/// How often a slow start says what it waits for. Recovery may take any time, so it has no limit.
const REPORT_INTERVAL: Duration = Duration::from_secs(15);

#[derive(clap::Args)]
#[command(after_help = "An existing folder is reopened, and remembers its flags.")]
pub struct Arguments {
    /// Where the cluster keeps its files
    #[arg(long, default_value = DEFAULT_DEV_DIR)]
    dir: PathBuf,
    /// How many storage nodes [default: 3]
    #[arg(long)]
    nodes: Option<u16>,
    /// How many database instances [default: 2]
    #[arg(long)]
    instances: Option<u16>,
    /// The size of each node's two disk files, which take space only as they fill [default: 2G]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    disk_size: Option<u64>,
    /// The first of the 100 ports that it may use [default: 7400]
    #[arg(long, value_name = "PORT")]
    base_port: Option<u16>,
    /// Each instance's buffer cache, such as 128M
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    cache_size: Option<u64>,
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let stop = program::stop_signal()?;
    // Without a terminal, as under `nohup`, a hangup keeps its usual meaning.
    let hangup = processes::has_terminal().then(|| signal(SignalKind::hangup()));
    let mut hangup = hangup.transpose()?;
    let folder = Folder::open(&arguments)?;
    let mut processes = Processes::default();
    let outcome = tokio::select! {
        outcome = supervise(&folder, &arguments, &mut processes) => outcome,
        () = stop.cancelled() => Ok(()),
        Some(()) = async { hangup.as_mut()?.recv().await } => Ok(()),
    };
    for name in processes.stop().await {
        say(format!(
            "{name} did not stop, and was killed. The next start recovers its work."
        ));
    }
    outcome.inspect(|()| say("Stopped."))
}

/// Prints a line. The cluster carries on if nobody reads it.
fn say(text: impl std::fmt::Display) {
    let _ = output::line(text);
}

async fn supervise(
    folder: &Folder,
    arguments: &Arguments,
    processes: &mut Processes,
) -> Result<()> {
    let manifest = folder.path.join(MANIFEST_FILE);
    check_ports(folder).await?;
    match fs::remove_file(&manifest) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => {
            bail!("cannot remove the old {}: {error}", manifest.display())
        }
        _ => {}
    }
    let password = folder.configure(arguments.cache_size)?;
    let transport = Config::find(Some(&folder.admin_config()))?.transport;
    let start = |processes: &mut Processes, role, name: &str| {
        processes.start(role, name, &folder.config_of(name), folder.log_of(name))
    };

    for node in &folder.nodes {
        start(processes, Role::Node, &node.name)?;
    }
    unless_one_dies(
        processes,
        create_group(&transport, folder, arguments.disk_size),
    )
    .await?;
    for instance in &folder.instances {
        start(processes, Role::Instance, &instance.name)?;
    }
    for instance in &folder.instances {
        unless_one_dies(processes, await_sql(&transport, instance, &password)).await?;
    }

    announce(folder, &password);
    secrets::write(&manifest, &describe(folder, processes, &password)?)?;
    loop {
        let (process, status) = processes.next_exit().await;
        say(format!(
            "{}\nThe rest carry on. To start it again:\n  {}",
            obituary(process, status),
            shell_words(&process.argv)
        ));
    }
}

async fn check_ports(folder: &Folder) -> Result<()> {
    for address in folder.addresses() {
        if let Err(error) = Transport::system().listen(address).await {
            match error {
                TransportError::AddressInUse { .. } => {
                    let manifest = folder.path.join(MANIFEST_FILE);
                    let leftovers = match manifest.exists() {
                        true => format!(" (perhaps a server listed in {})", manifest.display()),
                        false => String::new(),
                    };
                    bail!(
                        "port {address} is already in use; stop the program that has it{leftovers}, \
                         or choose another --base-port"
                    )
                }
                _ => return Err(error).context("choose another --base-port"),
            }
        }
    }
    Ok(())
}

/// Waits for a step of starting. It survives the loss of nodes, as long as most remain.
async fn unless_one_dies(
    processes: &mut Processes,
    step: impl Future<Output = Result<()>>,
) -> Result<()> {
    let mut step = std::pin::pin!(step);
    loop {
        let (process, status) = tokio::select! {
            outcome = &mut step => return outcome,
            exit = processes.next_exit() => exit,
        };
        let (role, obituary) = (process.role, obituary(process, status));
        if role == Role::Instance || !processes.most_nodes_run() {
            bail!(obituary);
        }
        say(obituary);
    }
}

fn obituary(process: &Process, status: io::Result<std::process::ExitStatus>) -> String {
    let how = status.map_or_else(|error| error.to_string(), |status| status.to_string());
    let cause = (process.last_error()).map_or(String::new(), |error| format!(": {error}"));
    let (name, pid, log) = (&process.name, process.pid, process.log.display());
    format!("{name} (pid {pid}) has died, with {how}{cause}. Its log is {log}.")
}

async fn create_group(
    transport: &Transport,
    folder: &Folder,
    disk_size: Option<u64>,
) -> Result<()> {
    let nodes = folder.node_addresses();
    let admin = Admin::new(transport.clone(), &nodes, ELECTION_PATIENCE)?;
    if let Some(disk) = admin
        .status()
        .await?
        .disks
        .iter()
        .find(|disk| disk.group == GROUP)
    {
        if disk_size.is_some_and(|bytes| bytes.abs_diff(disk.total_bytes) >= AU_BYTES.into()) {
            let size = size::format(disk.total_bytes);
            say(format!(
                "The disks exist already, and keep their size of {size}."
            ));
        }
        return Ok(());
    }
    let disks = folder.nodes.iter().flat_map(|node| {
        (node.disks.iter().zip(1..)).map(|(path, number)| DiskSpec {
            node: node.name.clone(),
            path: path.to_string_lossy().into_owned(),
            bytes: Some(disk_size.unwrap_or(DEFAULT_DISK_BYTES)),
            sparse: true,
            force: false,
            name: None,
            // A lone node mirrors between its own disks.
            failure_group: (nodes.len() == 1).then(|| format!("{}_{number}", node.name)),
        })
    });
    let spec = GroupSpec {
        name: GROUP.to_owned(),
        redundancy: Redundancy::Normal,
        au_bytes: AU_BYTES,
        disks: disks.collect(),
    };
    group::await_nodes(&admin, &spec).await?;
    (admin.create_group(spec).await).with_context(|| format!("cannot create the group {GROUP}"))
}

async fn await_sql(transport: &Transport, instance: &Instance, password: &str) -> Result<()> {
    let login = Login {
        database: DATABASE,
        user: ADMINISTRATOR,
        password,
    };
    let mut next_report = Instant::now() + REPORT_INTERVAL;
    loop {
        let attempt = Client::connect(transport, &instance.sql_address, &login);
        let error = match timeout(REPORT_INTERVAL, attempt).await {
            Ok(Ok(_)) => return Ok(()),
            Ok(Err(error)) if error.is::<crate::sql::WrongPassword>() => {
                let remedy = "put the administrator's password in the folder's `password` file";
                return Err(anyhow!("{error}; {remedy}"));
            }
            Ok(Err(error)) => error,
            Err(_) => anyhow!("no answer"),
        };
        if Instant::now() >= next_report {
            next_report += REPORT_INTERVAL;
            say(format!("Waiting for {}: {error:#}", instance.name));
        }
        sleep(POLL).await;
    }
}

fn url(instance: &Instance, password: &str) -> String {
    let escape = |byte: u8| match byte.is_ascii_alphanumeric() {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    let password: String = password.bytes().map(escape).collect();
    let address = &instance.sql_address;
    format!("postgresql://{ADMINISTRATOR}:{password}@{address}/{DATABASE}")
}

fn describe(folder: &Folder, processes: &Processes, password: &str) -> Result<String> {
    let nodes = (folder.nodes.iter().zip(processes.all(Role::Node))).map(|(node, process)| {
        json!({"name": node.name, "pid": process.pid, "argv": process.argv, "log": process.log,
               "http": node.http_address, "dir": node.dir, "disks": node.disks})
    });
    let instances = folder.instances.iter().zip(processes.all(Role::Instance));
    let instances = instances.map(|(instance, process)| {
        json!({"name": instance.name, "pid": process.pid, "argv": process.argv, "log": process.log,
               "http": instance.http_address, "url": url(instance, password)})
    });
    let manifest = json!({
        "config": folder.admin_config(),
        "nodes": nodes.collect::<Vec<_>>(),
        "instances": instances.collect::<Vec<_>>(),
    });
    Ok(serde_json::to_string_pretty(&manifest)? + "\n")
}

fn announce(folder: &Folder, password: &str) {
    let lines =
        (folder.instances.iter()).map(|instance| format!("  psql {}\n", url(instance, password)));
    let config = folder.admin_config().to_string_lossy().into_owned();
    say(format!(
        "Ashlar is running in {}. Connect to any instance:\n\n{}\n\
         Look at the cluster:\n\n  cluster-admin --config {} status\n\n\
         The status page is http://{}/, for the user `monitor`.\n\
         `cluster-admin certs print monitor-password` gives its password.\n\nCtrl-C stops everything.",
        folder.path.display(),
        lines.collect::<String>(),
        shell_words(&[config]),
        folder.nodes[0].http_address,
    ));
}

/// Words as a shell would need them typed.
fn shell_words(words: &[String]) -> String {
    let is_plain = |c: char| c.is_alphanumeric() || "/._-+".contains(c);
    let quote = |word: &String| match word.chars().all(is_plain) {
        true => word.clone(),
        false => format!("'{}'", word.replace('\'', r"'\''")),
    };
    words.iter().map(quote).collect::<Vec<_>>().join(" ")
}
