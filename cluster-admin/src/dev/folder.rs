//! The folder of a `dev` cluster: its shape, its ports, and the files that configure its servers.
//!
//! `dev.toml` is written first, and every file is replaced by a rename, so a crash at any point
//! leaves a folder that opens. Keys that a user added to a server's file are kept.

use std::{
    fs::{File, TryLockError},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use ashlar_proto::{Transport, program, security::Role};
use serde::{Deserialize, Serialize};

use super::Arguments;
use crate::{
    config::{self, Config},
    secrets,
};

pub const DATABASE: &str = "ashlar";
pub const ADMINISTRATOR: &str = "system";
const FORMAT: u32 = 1;
const SHAPE_FILE: &str = "dev.toml";
const PASSWORD_FILE: &str = "password";
pub const MANIFEST_FILE: &str = "cluster.json";
const DISKS_PER_NODE: u16 = 2;
const CREDENTIALS_FOLDER: &str = "credentials";
/// Each kind of port has 16 of the hundred above the base. Nodes take the first.
const FIRST_NODE_HTTP_PORT: u16 = 16;
const FIRST_INSTANCE_HTTP_PORT: u16 = 48;
const FIRST_SQL_PORT: u16 = 32;
const FIRST_INTERCONNECT_PORT: u16 = 64;

/// `dev.toml`: what reopening takes for the flags that are left out.
#[derive(Clone, Copy, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct Shape {
    format: u32,
    nodes: u16,
    instances: u16,
    base_port: u16,
}

const DEFAULT_SHAPE: Shape = Shape {
    format: FORMAT,
    nodes: 3,
    instances: 2,
    base_port: 7400,
};

pub struct Node {
    pub name: String,
    pub address: String,
    pub http_address: String,
    pub dir: PathBuf,
    pub disks: Vec<PathBuf>,
}

pub struct Instance {
    pub name: String,
    number: u32,
    pub sql_address: String,
    pub http_address: String,
    interconnect_address: String,
}

/// No other `dev` can use the folder while this exists.
pub struct Folder {
    pub path: PathBuf,
    pub nodes: Vec<Node>,
    pub instances: Vec<Instance>,
    shape: Shape,
    _lock: File,
}

impl Folder {
    /// Creates or locks the folder, and plans the cluster. It changes no file.
    pub fn open(arguments: &Arguments) -> Result<Folder> {
        let unusable = || format!("cannot use {} as the --dir", arguments.dir.display());
        secrets::create_folder(&arguments.dir).with_context(unusable)?;
        let path = arguments.dir.canonicalize().with_context(unusable)?;
        ensure!(
            path.to_str().is_some(),
            "{} is not UTF-8; choose another --dir",
            path.display()
        );
        let lock = File::open(&path).with_context(unusable)?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => bail!(
                "another `dev` is running in {}; stop it, or choose another --dir",
                path.display()
            ),
            outcome => outcome.with_context(unusable)?,
        }

        let shape = choose_shape(&path, arguments)?;
        let address = |offset: u16| format!("127.0.0.1:{}", shape.base_port + offset);
        let node = |index: u16| {
            let name = format!("asm{}", index + 1);
            Node {
                address: address(index),
                http_address: address(FIRST_NODE_HTTP_PORT + index),
                dir: path.join(&name),
                disks: (1..=DISKS_PER_NODE)
                    .map(|disk| path.join(format!("disks/{name}-{disk}.disk")))
                    .collect(),
                name,
            }
        };
        let instance = |index: u16| Instance {
            name: format!("db{}", index + 1),
            number: u32::from(index) + 1,
            sql_address: address(FIRST_SQL_PORT + index),
            http_address: address(FIRST_INSTANCE_HTTP_PORT + index),
            interconnect_address: address(FIRST_INTERCONNECT_PORT + index),
        };
        Ok(Folder {
            nodes: (0..shape.nodes).map(node).collect(),
            instances: (0..shape.instances).map(instance).collect(),
            path,
            shape,
            _lock: lock,
        })
    }

    pub fn addresses(&self) -> impl Iterator<Item = &String> {
        let instances = (self.instances.iter()).flat_map(|instance| {
            [
                &instance.sql_address,
                &instance.interconnect_address,
                &instance.http_address,
            ]
        });
        self.nodes
            .iter()
            .flat_map(|node| [&node.address, &node.http_address])
            .chain(instances)
    }

    pub fn node_addresses(&self) -> Vec<String> {
        self.nodes.iter().map(|node| node.address.clone()).collect()
    }

    pub fn config_of(&self, server: &str) -> PathBuf {
        self.path.join(format!("{server}.toml"))
    }

    pub fn log_of(&self, server: &str) -> PathBuf {
        self.path.join(format!("logs/{server}.log"))
    }

    pub fn admin_config(&self) -> PathBuf {
        self.path.join(config::FILE_NAME)
    }

    /// Writes every file that the servers need, and returns the administrator's password.
    pub fn configure(&self, cache_size: Option<u64>) -> Result<String> {
        self.update(&self.path.join(SHAPE_FILE), &self.shape)?;
        for folder in ["disks", "logs"].map(|name| self.path.join(name)) {
            secrets::create_folder(&folder)?;
        }
        secrets::create_tokens(&self.path.join(CREDENTIALS_FOLDER))?;
        let peers = self.nodes.iter().map(|node| ashlar_asm_node::Peer {
            name: node.name.clone(),
            address: node.address.clone(),
        });
        for node in &self.nodes {
            let config = ashlar_asm_node::Config {
                name: node.name.clone(),
                listen: node.address.clone(),
                dir: node.dir.clone(),
                peers: peers.clone().collect(),
                disks: node.disks.clone(),
                ..ashlar_asm_node::Config::default()
            };
            self.update(
                &self.config_of(&node.name),
                &server_settings(config, Role::Node, &node.http_address)?,
            )?;
        }
        for instance in &self.instances {
            let mut config = ashlar_db_instance::Config::new(
                DATABASE,
                instance.number,
                self.node_addresses(),
                &instance.interconnect_address,
                &instance.sql_address,
            );
            config.password_file = PASSWORD_FILE.into();
            config.cache_size = cache_size;
            self.update(
                &self.config_of(&instance.name),
                &server_settings(config, Role::Instance, &instance.http_address)?,
            )?;
        }
        self.update(&self.admin_config(), &self.describe())?;
        secrets::share(&[self.path.join(PASSWORD_FILE)])
    }

    fn describe(&self) -> Config {
        let instances = self.instances.iter().map(|instance| config::Instance {
            name: instance.name.clone(),
            number: instance.number,
            address: instance.sql_address.clone(),
        });
        Config {
            nodes: self.node_addresses(),
            credentials: Some(credentials(Role::Administrator).into()),
            insecure: false,
            transport: Transport::system(),
            database: Some(config::Database {
                name: DATABASE.to_owned(),
                user: ADMINISTRATOR.to_owned(),
                password_file: PASSWORD_FILE.into(),
                instances: instances.collect(),
            }),
        }
    }

    /// Sets the keys of `settings` in a TOML file, and leaves it alone if they are set already.
    fn update(&self, path: &Path, settings: &impl Serialize) -> Result<()> {
        let old: toml::Table = match path.exists() {
            true => program::read_config(path)?,
            false => toml::Table::new(),
        };
        let mut new = old.clone();
        new.extend(toml::Table::try_from(settings)?);
        if new != old {
            secrets::write(path, &toml::to_string(&new)?)?;
        }
        Ok(())
    }
}

fn credentials(role: Role) -> String {
    format!("{CREDENTIALS_FOLDER}/{role}")
}

fn server_settings(config: impl Serialize, role: Role, http_address: &str) -> Result<toml::Table> {
    let mut settings = toml::Table::try_from(config)?;
    settings.insert("credentials".to_owned(), credentials(role).into());
    settings.insert("http_listen".to_owned(), http_address.into());
    Ok(settings)
}

fn choose_shape(folder: &Path, arguments: &Arguments) -> Result<Shape> {
    let file = folder.join(SHAPE_FILE);
    let saved = if file.exists() {
        let table: toml::Table = program::read_config(&file)?;
        if let Some(format) = table.get("format").filter(|&found| *found != FORMAT.into()) {
            bail!(
                "{} has format {format}, and this release reads only {FORMAT}; use the release that made it",
                file.display()
            );
        }
        let saved: Shape = program::read_config(&file)?;
        ensure!(
            arguments.nodes.is_none_or(|nodes| nodes == saved.nodes),
            "the cluster in {} has {} nodes; leave out --nodes, or choose a new --dir",
            folder.display(),
            saved.nodes
        );
        saved
    } else {
        let ours = [
            CREDENTIALS_FOLDER,
            PASSWORD_FILE,
            MANIFEST_FILE,
            config::FILE_NAME,
            "asm1",
            "asm1.toml",
            "db1.toml",
        ];
        if let Some(name) = ours.iter().find(|name| folder.join(name).exists()) {
            bail!(
                "{} holds `{name}` and no {SHAPE_FILE}, so it is not a folder that `dev` made; choose another --dir",
                folder.display()
            );
        }
        DEFAULT_SHAPE
    };
    let shape = Shape {
        format: FORMAT,
        nodes: arguments.nodes.unwrap_or(saved.nodes),
        instances: arguments.instances.unwrap_or(saved.instances),
        base_port: arguments.base_port.unwrap_or(saved.base_port),
    };
    let servers = 1..=16;
    ensure!(
        servers.contains(&shape.nodes) && servers.contains(&shape.instances),
        "a cluster cannot have {} nodes and {} instances; give --nodes and --instances from 1 to 16",
        shape.nodes,
        shape.instances
    );
    ensure!(
        (1..=u16::MAX - 99).contains(&shape.base_port),
        "there are not 100 ports from {} up; give a --base-port from 1 to {}",
        shape.base_port,
        u16::MAX - 99
    );
    Ok(shape)
}
