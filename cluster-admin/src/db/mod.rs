//! `db`: commands for whole databases.

mod check;
mod dump;

use std::{
    collections::{BTreeMap, BTreeSet},
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use ashlar_asm_client::{Admin, SessionInfo};
use ashlar_proto::{program, size};
use serde::Serialize;

use crate::{
    config::Config,
    files, group,
    output::{self, Listed},
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Create an empty database, for instances to open
    Create(Create),
    /// List the databases, their instances and their space
    #[command(after_help = "Example:
  cluster-admin db list --json")]
    List,
    /// Audit blocks, bitmaps, extents and indexes, online; exit 0 when sound
    #[command(after_help = "Example:
  cluster-admin db check --instance db2")]
    Check {
        /// An instance's name or number [default: the first that answers]
        #[arg(short, long)]
        instance: Option<String>,
    },
    /// Explain a block of a data file: its header, ITL, rows or entries, without their values
    #[command(after_help = "Example:
  cluster-admin db dump-block 5 18")]
    DumpBlock {
        /// The file's number, as FILE_ID in DBA_EXTENTS
        file: u16,
        /// The block's number in the file, as BLOCK_ID in DBA_EXTENTS
        block: u32,
        /// An instance's name or number [default: the first that answers]
        #[arg(short, long)]
        instance: Option<String>,
    },
    /// Delete a database and all its files; its instances must be stopped
    #[command(after_help = "Example:
  cluster-admin db drop trial --yes")]
    Drop {
        name: String,
        /// Do not ask first
        #[arg(short, long)]
        yes: bool,
    },
}

#[derive(clap::Args)]
#[command(after_help = "Example:
  cluster-admin db create sales --password-file password --group DATA --block-size 16K")]
pub struct Create {
    name: String,
    /// Its first line becomes the administrator's password
    #[arg(long, value_name = "FILE")]
    password_file: PathBuf,
    /// [default: system]
    #[arg(long, value_name = "NAME")]
    administrator: Option<String>,
    /// The disk group for its files
    #[arg(long, default_value = "DATA")]
    group: String,
    /// The default block size [default: 8K]
    #[arg(long, value_parser = size::parse, value_name = "SIZE")]
    block_size: Option<u64>,
    /// The size of each of instance 1's redo logs [default: 64M]
    #[arg(long, value_parser = size::parse, value_name = "SIZE")]
    log_size: Option<u64>,
}

#[derive(Default, Serialize)]
struct Database {
    name: String,
    /// The numbers of those that are running.
    instances: BTreeSet<u32>,
    groups: BTreeSet<String>,
    files: u64,
    bytes: u64,
    space_bytes: u64,
}

impl Listed for Database {
    const HEADINGS: &[&str] = &[
        "DATABASE",
        "INSTANCES",
        "GROUPS",
        ">FILES",
        ">SIZE",
        ">SPACE",
    ];

    fn cells(&self) -> Vec<String> {
        let instances: Vec<String> = self.instances.iter().map(u32::to_string).collect();
        vec![
            self.name.clone(),
            if instances.is_empty() {
                "none".to_owned()
            } else {
                instances.join(",")
            },
            Vec::from_iter(self.groups.iter().cloned()).join(","),
            self.files.to_string(),
            size::format(self.bytes),
            size::format(self.space_bytes),
        ]
    }
}

pub async fn run(config: &Config, command: Command, as_json: bool) -> Result<()> {
    match command {
        Command::Create(arguments) => create(config, arguments).await,
        Command::List => {
            let databases = databases(&config.admin()?).await?;
            output::list(&Vec::from_iter(databases.into_values()), as_json)
        }
        Command::Check { instance } => check::run(config, instance.as_deref(), as_json).await,
        Command::DumpBlock {
            file,
            block,
            instance,
        } => dump::run(config, instance.as_deref(), file, block, as_json).await,
        Command::Drop { name, yes } => {
            drop(&config.admin()?, &name.to_ascii_lowercase(), yes).await
        }
    }
}

/// Those that have a file or an instance, by name.
async fn databases(admin: &Admin) -> Result<BTreeMap<String, Database>> {
    let mut databases = BTreeMap::<String, Database>::new();
    for file in admin.files(None).await? {
        if let Some(name) = &file.database {
            let database = databases.entry(name.clone()).or_default();
            database.groups.insert(file.group().to_owned());
            database.files += 1;
            database.bytes += files::length(&file);
            database.space_bytes += file.space_bytes;
        }
    }
    let sessions = admin.status().await?.sessions.into_iter();
    for instance in sessions
        .filter(|it| !it.ending)
        .filter_map(|it| it.instance)
    {
        (databases.entry(instance.database).or_default().instances).insert(instance.number);
    }
    for (name, database) in &mut databases {
        database.name.clone_from(name);
    }
    Ok(databases)
}

async fn create(config: &Config, arguments: Create) -> Result<()> {
    /// It serves nobody, but an instance must have somewhere to listen.
    const ANY_PORT: &str = "127.0.0.1:0";
    let (admin, name) = (config.admin()?, arguments.name.to_ascii_lowercase());
    let password = program::read_password(&arguments.password_file)?;
    let group = group::find(&admin.status().await?.groups, &arguments.group)?.to_owned();
    ensure!(
        !databases(&admin).await?.contains_key(&name),
        "database {name} already exists; choose another name, or drop it with `cluster-admin db drop {name}`"
    );
    let mut settings =
        ashlar_db_instance::Config::new(&name, 1, config.nodes.clone(), ANY_PORT, ANY_PORT);
    settings.group = Some(group.clone());
    settings.administrator = arguments.administrator;
    settings.block_size = arguments.block_size;
    settings.log_size = arguments.log_size;
    if let Err(error) =
        ashlar_db_instance::create(config.transport.clone(), &settings, &password).await
    {
        let is_begun = databases(&admin)
            .await
            .is_ok_and(|all| all.contains_key(&name));
        return Err(error).context(match is_begun {
            true => format!("database {name} is only half made, so remove it with `cluster-admin db drop {name}`"),
            false => format!("cannot create database {name}"),
        });
    }
    output::line(format_args!(
        "Created the database {name}. Start its instances with database = \"{name}\" and group = \"{group}\"."
    ))
}

async fn drop(admin: &Admin, name: &str, yes: bool) -> Result<()> {
    let database = (databases(admin).await?.remove(name)).with_context(|| {
        format!("there is no database {name}; `cluster-admin db list` shows those there are")
    })?;
    let (files, bytes) = (
        output::count(database.files, "file"),
        size::format(database.bytes),
    );
    output::confirm(
        &format!("delete database {name} and its {files} ({bytes})"),
        yes,
    )?;
    await_departures(admin, name).await?;
    admin.drop_database(name).await?;
    output::line(format_args!("Dropped the database {name}."))
}

/// Waits a little for instances that have stopped to be fenced.
async fn await_departures(admin: &Admin, name: &str) -> Result<()> {
    let is_leaving = |session: &SessionInfo| {
        session.ending
            && session
                .instance
                .as_ref()
                .is_some_and(|it| it.database == name)
    };
    for _ in 0..100 {
        if !admin.status().await?.sessions.iter().any(is_leaving) {
            break;
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    Ok(())
}
