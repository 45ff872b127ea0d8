//! The cluster of `deploy/compose.yaml`, under a project name, an image and ports of its own.

use std::{
    collections::BTreeMap,
    fs, io,
    path::{Path, PathBuf},
    process::{Command, Output},
    sync::Arc,
};

use anyhow::{Context, Result};
use ashlar_proto::{
    Env, Transport,
    network::{Acceptor, Connection, Network},
    security::{Role, Security},
};
use ashlar_tests::{
    Instances,
    dev::{Ports, succeeded, wait_for},
};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tempfile::TempDir;
use tokio_postgres::{Client, NoTls};

use crate::{execute, repository};

pub const NODES: [&str; 3] = ["asm1", "asm2", "asm3"];
pub const INSTANCES: [&str; 2] = ["db1", "db2"];

pub fn members() -> impl Iterator<Item = &'static str> {
    NODES.into_iter().chain(INSTANCES)
}

/// Dropping this removes the containers, their volumes and network, and the image.
pub struct Compose {
    tool: Vec<String>,
    project: String,
    ports: Ports,
    pub folder: TempDir,
    directory: Arc<Directory>,
}

/// The containers' addresses, for this process, which is outside their DNS.
#[derive(Default)]
struct Directory(Mutex<BTreeMap<String, String>>);

impl Network for Directory {
    fn connect<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Connection>> {
        Box::pin(async move {
            let (name, port) = address.rsplit_once(':').unwrap_or_default();
            let host = self
                .0
                .lock()
                .get(name)
                .cloned()
                .ok_or(io::ErrorKind::NotFound)?;
            let stream = tokio::net::TcpStream::connect(format!("{host}:{port}")).await?;
            stream.set_nodelay(true)?;
            Ok(Box::new(stream) as Connection)
        })
    }

    fn bind<'a>(&'a self, _: &'a str) -> BoxFuture<'a, io::Result<Box<dyn Acceptor>>> {
        Box::pin(async { Err(io::ErrorKind::Unsupported.into()) })
    }
}

pub fn docker(arguments: &[&str]) -> Result<String> {
    Ok(execute(Command::new("docker").args(arguments))?
        .trim()
        .to_owned())
}

impl Compose {
    pub fn new(program: &Path, tool: &str) -> Result<Compose> {
        let project = format!("ashlar-test-{:08x}", Env::system().random() as u32);
        execute(
            Command::new(repository("deploy/image"))
                .arg(program)
                .arg(&project),
        )?;
        Ok(Compose {
            tool: tool.split(' ').map(str::to_owned).collect(),
            project,
            ports: Ports::claim()?,
            folder: tempfile::Builder::new().prefix("ashlar-").tempdir()?,
            directory: Arc::default(),
        })
    }

    /// The port on loopback that leads to a node's page, or to an instance's SQL.
    pub fn port(&self, member: &str) -> u16 {
        self.ports.base + members().position(|it| it == member).expect("a member") as u16
    }

    fn output(&self, arguments: &str) -> Result<Output> {
        let mut command = Command::new(&self.tool[0]);
        command
            .args(&self.tool[1..])
            .args(["-p", &self.project, "-f"])
            .arg(repository("deploy/compose.yaml"));
        command.envs([
            ("ASHLAR_IMAGE", &*self.project),
            ("ASHLAR_DISK_SIZE", "1G"),
            ("ASHLAR_CACHE_SIZE", "64M"),
            ("ASHLAR_BIND", "127.0.0.1"),
        ]);
        command.envs(members().map(|it| {
            (
                format!("ASHLAR_{}_PORT", it.to_uppercase()),
                self.port(it).to_string(),
            )
        }));
        command
            .args(arguments.split(' '))
            .output()
            .with_context(|| {
                format!(
                    "cannot run {}; install it, or name another with --compose",
                    self.tool[0]
                )
            })
    }

    /// Runs Compose. No argument has a space in it.
    pub fn run(&self, arguments: &str) -> Result<String> {
        succeeded(self.output(arguments)?).with_context(|| format!("compose {arguments}"))
    }

    /// Runs `cluster-admin` as the documentation says to.
    pub fn admin(&self, arguments: &str) -> Result<Output> {
        self.output(&format!("run --rm -T admin {arguments}"))
    }

    pub fn container(&self, service: &str) -> Result<String> {
        let labels = [
            format!("label=com.docker.compose.project={}", self.project),
            format!("label=com.docker.compose.service={service}"),
        ];
        docker(&["ps", "-aq", "--filter", &labels[0], "--filter", &labels[1]])
    }

    pub fn inspect(&self, service: &str, template: &str) -> Result<String> {
        docker(&["inspect", "--format", template, &self.container(service)?])
    }

    pub fn address(&self, member: &str) -> Result<String> {
        self.inspect(
            member,
            "{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}",
        )
    }

    pub fn volume(&self, name: &str) -> String {
        format!("{}_{name}", self.project)
    }

    /// Waits until these members pass their health checks, and notes where they are now.
    pub fn await_healthy(&self, members: impl IntoIterator<Item = &'static str>) -> Result<()> {
        for member in members {
            wait_for(&format!("{member} to be healthy"), || {
                std::thread::sleep(std::time::Duration::from_millis(300));
                Ok((self.inspect(member, "{{.State.Health.Status}}")? == "healthy").then_some(()))
            })?;
            let address = self.address(member)?;
            self.directory.0.lock().insert(member.to_owned(), address);
        }
        Ok(())
    }

    pub fn credentials(&self) -> PathBuf {
        self.folder.path().join("administrator")
    }

    /// Copies the administrator's credentials, so that this process can be a client of the storage.
    pub fn fetch_credentials(&self) -> Result<()> {
        let source = format!("{}:/ashlar/secrets/administrator", self.container("certs")?);
        docker(&["cp", &source, &self.folder.path().to_string_lossy()]).map(drop)
    }

    pub fn secret(&self, name: &str) -> Result<String> {
        Ok(fs::read_to_string(self.credentials().join(name))?
            .trim()
            .to_owned())
    }

    /// For libpq, through the published ports.
    pub fn url(&self, instances: &[&str]) -> Result<String> {
        let hosts: Vec<String> = instances
            .iter()
            .map(|it| format!("127.0.0.1:{}", self.port(it)))
            .collect();
        let (password, authority) = (self.secret("password")?, self.credentials().join("ca.crt"));
        Ok(format!(
            "postgresql://system:{password}@{}/ashlar?sslmode=verify-full&channel_binding=require&sslrootcert={}",
            hosts.join(","),
            authority.display()
        ))
    }

    fn transport(&self) -> Transport {
        let security = Security::read(Some(&self.credentials()), Role::Administrator, false);
        Transport::new(Env::system(), self.directory.clone())
            .secured(security.expect("the credentials that were fetched"))
    }
}

impl Instances for Compose {
    fn instance_count(&self) -> usize {
        INSTANCES.len()
    }

    fn storage_nodes(&self) -> (Transport, Vec<String>) {
        (
            self.transport(),
            NODES.map(|node| format!("{node}:7400")).into(),
        )
    }

    async fn try_connect(&self, instance: usize) -> Result<Client> {
        let socket = self
            .transport()
            .connect_sql(&format!("{}:5432", INSTANCES[instance]))
            .await?;
        let mut login = tokio_postgres::Config::new();
        login
            .user("system")
            .password(self.secret("password")?)
            .dbname("ashlar");
        let (client, connection) = login.connect_raw(socket, NoTls).await?;
        tokio::spawn(connection);
        Ok(client)
    }
}

impl Drop for Compose {
    fn drop(&mut self) {
        let _ = self.run("down --volumes --timeout 1");
        let _ = docker(&["image", "rm", &self.project]);
    }
}
