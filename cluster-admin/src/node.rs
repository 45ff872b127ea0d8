//! `node`: adding, removing and maintaining storage nodes.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, Result};
use ashlar_asm_node::Peer;
use ashlar_proto::security::Role;

use crate::{config::Config, members, output};

const JOIN_PATIENCE: Duration = Duration::from_secs(600);

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the nodes, their state and their role
    #[command(after_help = "Example: cluster-admin node list --json")]
    List,
    /// Make the cluster expect a new node, and print its configuration
    #[command(after_help = "Example:
  cluster-admin node add asm4 --address 10.0.0.4:7400 > asm4.toml
  asm-node --config asm4.toml     on the new machine")]
    Add {
        name: String,
        /// Where other nodes and instances reach it
        #[arg(long, value_name = "HOST:PORT")]
        address: String,
        /// The folder for its Raft store, in that configuration [default: its name]
        #[arg(long)]
        dir: Option<PathBuf>,
        /// Wait until it has joined
        #[arg(long)]
        wait: bool,
    },
    /// Remove a node that has no disks; if it runs, it stops
    #[command(after_help = "Example:
  cluster-admin disk drop DATA --node asm1 --yes --wait
  cluster-admin node remove asm1 --yes")]
    Remove {
        name: String,
        /// Do not ask first
        #[arg(long, short)]
        yes: bool,
    },
    /// Let a node whose Raft store is lost join again, with its name and its disks
    #[command(after_help = "Example: cluster-admin node replace asm2 --yes")]
    Replace {
        name: String,
        /// Its new address [default: the old one]
        #[arg(long, value_name = "HOST:PORT")]
        address: Option<String>,
        /// Do not ask first
        #[arg(long, short)]
        yes: bool,
    },
    /// Ready a node for maintenance: it stops leading, and its disks go offline
    #[command(after_help = "Example: cluster-admin node drain asm2")]
    Drain { name: String },
    /// End a node's maintenance
    #[command(after_help = "Example: cluster-admin node undrain asm2")]
    Undrain { name: String },
    /// Pass the leadership to another voter
    #[command(after_help = "Example: cluster-admin node handover asm3")]
    Handover {
        /// [default: any other]
        name: Option<String>,
    },
}

pub async fn run(config: &Config, command: Command, as_json: bool) -> Result<()> {
    let admin = &config.admin()?;
    output::line(match command {
        Command::List => return output::list(&members::nodes(&admin.status().await?), as_json),
        Command::Add {
            name,
            address,
            dir,
            wait,
        } => return add(config, name, address, dir, wait, as_json).await,
        Command::Remove { name, yes } => {
            output::confirm(&format!("remove node {name} from the cluster"), yes)?;
            admin.remove_node(&name).await?;
            format!(
                "Removed {name}. Take its address out of admin.toml and the instances' configuration."
            )
        }
        Command::Replace { name, address, yes } => {
            output::confirm(&format!("disown the Raft store of node {name}"), yes)?;
            admin.replace_node(&name, address.as_deref()).await?;
            format!("Now start {name} with an empty `dir`. Its disks then catch up by themselves.")
        }
        Command::Drain { name } => {
            admin.drain_node(&name).await?;
            format!(
                "{name} can be stopped now. Afterwards, run `cluster-admin node undrain {name}`."
            )
        }
        Command::Undrain { name } => {
            admin.undrain_node(&name).await?;
            format!("{name} is in service again. Its disks catch up by themselves.")
        }
        Command::Handover { name } => {
            format!("The leader is {}.", admin.hand_over(name.as_deref()).await?)
        }
    })
}

/// Only the configuration goes to standard output, so that it can be saved.
async fn add(
    cluster: &Config,
    name: String,
    address: String,
    dir: Option<PathBuf>,
    wait: bool,
    as_json: bool,
) -> Result<()> {
    let admin = cluster.admin()?;
    // Asking again only prints again.
    let nodes = admin.status().await?.nodes;
    if !nodes
        .iter()
        .any(|it| it.name == name && it.address == address && !it.joined)
    {
        admin.add_node(&name, &address).await?;
    }
    let nodes = admin
        .status()
        .await?
        .nodes
        .into_iter()
        .filter(|it| !it.address.is_empty());
    let config = ashlar_asm_node::Config {
        dir: dir.unwrap_or_else(|| name.clone().into()),
        name,
        listen: address,
        peers: nodes
            .map(|it| Peer {
                name: it.name,
                address: it.address,
            })
            .collect(),
        ..Default::default()
    };
    let mut settings =
        toml::Table::try_from(&config).context("--dir is not UTF-8; choose another")?;
    if let Some(own) = &cluster.credentials {
        let folder = own.with_file_name(Role::Node.name());
        settings.insert(
            "credentials".to_owned(),
            folder.to_string_lossy().as_ref().into(),
        );
    }
    match as_json {
        true => output::json(&settings)?,
        false => output::bytes(toml::to_string(&settings)?.as_bytes())?,
    }
    let name = &config.name;
    eprintln!(
        "The cluster expects {name}. Start it with this configuration and the nodes' credentials, and then give it disks with `cluster-admin disk add`."
    );
    if wait {
        admin.await_node(name, JOIN_PATIENCE).await?;
        eprintln!("{name} has joined.");
    }
    Ok(())
}
