//! A cluster of real processes, run by `cluster-admin dev` in a temporary folder on free ports.

use std::{
    ffi::OsStr,
    fs::{self, File},
    net::TcpListener,
    path::{Path, PathBuf},
    process::{Child, Command, Output, Stdio},
    thread::sleep,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use ashlar_proto::{
    Transport,
    security::{Role, Security},
};
use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};
use serde::Deserialize;
use tempfile::TempDir;
use tokio_postgres::{Client, NoTls};

use crate::Instances;

/// Generous, since the tests run unoptimized and side by side.
pub const PATIENCE: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(25);

/// `cluster.json`.
#[derive(Clone, Default, Deserialize)]
pub struct Manifest {
    pub config: PathBuf,
    pub nodes: Vec<Member>,
    pub instances: Vec<Member>,
}

#[derive(Clone, Deserialize)]
pub struct Member {
    pub name: String,
    pub pid: u32,
    pub argv: Vec<String>,
    pub http: String,
    #[serde(default)]
    pub url: String,
    #[serde(default)]
    pub disks: Vec<PathBuf>,
}

#[derive(Deserialize)]
struct AdminConfig {
    nodes: Vec<String>,
}

/// A hundred free ports, below the range that outgoing connections use. Holding the last one keeps
/// other tests out of the rest.
pub struct Ports {
    pub base: u16,
    _claim: TcpListener,
}

impl Ports {
    pub fn claim() -> Result<Ports> {
        let bind = |port: u16| TcpListener::bind(("127.0.0.1", port)).ok();
        let claim = |base| {
            let _claim = bind(base + 99)?;
            ((base..base + 99).all(|port| bind(port).is_some())).then_some(Ports { base, _claim })
        };
        ((20_000..32_000).step_by(100).find_map(claim)).context("no range of 100 ports is free")
    }
}

/// Dropping this kills every process and removes the folder.
pub struct Dev {
    program: PathBuf,
    flags: Vec<String>,
    folder: TempDir,
    pub ports: Ports,
    running: Mutex<Running>,
}

#[derive(Default)]
struct Running {
    supervisor: Option<Child>,
    manifest: Manifest,
    /// The addresses of the storage nodes.
    nodes: Vec<String>,
    /// The servers that have not been killed, by name.
    alive: Vec<(String, u32)>,
    restarted: Vec<Child>,
}

/// The `cluster-admin` that Cargo built for the process suite.
pub fn program() -> Result<PathBuf> {
    let path = std::env::var_os("CARGO_BIN_EXE_cluster-admin");
    (path.map(PathBuf::from)).context("run this with `cargo test --workspace --test process`")
}

impl Dev {
    /// Three nodes and two instances.
    pub fn start() -> Result<Dev> {
        let dev = Dev::new(&program()?, &[])?;
        dev.open()?;
        Ok(dev)
    }

    /// A cluster that has not been opened yet. `flags` are for `dev`.
    pub fn new(program: &Path, flags: &[&str]) -> Result<Dev> {
        Dev::under(&std::env::temp_dir(), program, flags)
    }

    /// Like [`Dev::new`], with its folder in `parent`.
    pub fn under(parent: &Path, program: &Path, flags: &[&str]) -> Result<Dev> {
        let program = (program.canonicalize())
            .with_context(|| format!("there is no {}; build it first", program.display()))?;
        Ok(Dev {
            program,
            flags: flags.iter().map(|&flag| flag.to_owned()).collect(),
            folder: tempfile::Builder::new()
                .prefix("ashlar-")
                .tempdir_in(parent)?,
            ports: Ports::claim()?,
            running: Mutex::default(),
        })
    }

    /// The folder in which commands run. The cluster is in its default place below it.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn dir(&self) -> PathBuf {
        self.folder().join("ashlar-dev")
    }

    /// The network, with the credentials of a role. The cluster must have been opened.
    pub fn transport(&self, role: Role) -> Transport {
        let folder = self.dir().join("credentials").join(role.name());
        Transport::system().secured(
            Security::read(Some(&folder), role, false).expect("the credentials that dev made"),
        )
    }

    pub fn monitor_password(&self) -> Result<String> {
        Ok(
            succeeded(self.admin(&["certs", "print", "monitor-password"])?)?
                .trim()
                .to_owned(),
        )
    }

    pub fn manifest(&self) -> Manifest {
        self.running.lock().manifest.clone()
    }

    pub fn url(&self, instance: usize) -> String {
        self.running.lock().manifest.instances[instance].url.clone()
    }

    /// What `dev` has printed since it was last opened.
    pub fn printed(&self) -> String {
        fs::read_to_string(self.folder().join("dev.out")).unwrap_or_default()
    }

    /// `cluster-admin`, set to run in [`Dev::folder`].
    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.program);
        command.current_dir(self.folder()).stdin(Stdio::null());
        command.env_remove("ASHLAR_CONFIG");
        command
    }

    pub fn admin(&self, arguments: &[impl AsRef<OsStr>]) -> Result<Output> {
        Ok(self.command().args(arguments).output()?)
    }

    /// Starts `dev`, and returns how long it took to serve SQL.
    pub fn open(&self) -> Result<Duration> {
        let path = self.dir().join("cluster.json");
        let stale = fs::read(&path).ok();
        let printed = File::create(self.folder().join("dev.out"))?;
        let began = Instant::now();
        let mut running = self.running.lock();
        let supervisor = (self.command())
            .args(["dev", "--base-port", &self.ports.base.to_string()])
            .args(&self.flags)
            .stdout(printed.try_clone()?)
            .stderr(printed)
            .spawn()?;
        let supervisor = running.supervisor.insert(supervisor);
        let manifest = wait_for("dev to serve SQL", || {
            if let Some(status) = supervisor.try_wait()? {
                bail!("dev ended with {status}:\n{}", self.printed());
            }
            Ok((fs::read(&path).ok()).filter(|now| Some(now) != stale.as_ref()))
        })?;
        let manifest: Manifest = serde_json::from_slice(&manifest)?;
        running.alive = (manifest.nodes.iter().chain(&manifest.instances))
            .map(|member| (member.name.clone(), member.pid))
            .collect();
        running.nodes =
            toml::from_str::<AdminConfig>(&fs::read_to_string(&manifest.config)?)?.nodes;
        running.manifest = manifest;
        Ok(began.elapsed())
    }

    /// Logs in, waiting for an instance that is still joining.
    pub async fn connect(&self, instance: usize) -> Result<Client> {
        crate::connect_within(self, instance, PATIENCE).await
    }

    /// SIGKILL for one server, by its name.
    pub fn kill(&self, name: &str) -> Result<()> {
        self.send(name, Signal::KILL)?;
        self.forget(name);
        Ok(())
    }

    /// Leaves a server that has ended out of later signals.
    pub fn forget(&self, name: &str) {
        self.running
            .lock()
            .alive
            .retain(|(member, _)| member != name);
    }

    /// Pauses or kills a server for as long as `outage` takes, and then brings it back.
    pub async fn strike<T>(
        &self,
        name: &str,
        pauses: bool,
        outage: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        if pauses {
            self.send(name, Signal::STOP)
        } else {
            self.kill(name)
        }?;
        let outcome = outage.await?;
        if pauses {
            self.send(name, Signal::CONT)
        } else {
            self.restart(name)
        }?;
        self.await_healthy().await?;
        Ok(outcome)
    }

    fn send(&self, name: &str, which: Signal) -> Result<()> {
        let alive = &self.running.lock().alive;
        let member = alive.iter().find(|(member, _)| member == name);
        signal(
            member.with_context(|| format!("{name} is not running"))?.1,
            which,
        );
        Ok(())
    }

    /// Waits until `status` calls the cluster healthy, leaving the runtime free meanwhile.
    pub async fn await_healthy(&self) -> Result<()> {
        let began = Instant::now();
        loop {
            let status = tokio::process::Command::from(self.command())
                .arg("status")
                .output()
                .await?;
            if status.status.success() {
                return Ok(());
            }
            ensure!(
                began.elapsed() < PATIENCE,
                "the cluster did not heal: {}",
                String::from_utf8_lossy(&status.stdout)
            );
            tokio::time::sleep(10 * POLL).await;
        }
    }

    /// Runs a server's `argv` again.
    pub fn restart(&self, name: &str) -> Result<()> {
        let manifest = self.manifest();
        let mut members = manifest.nodes.iter().chain(&manifest.instances);
        let member = (members.find(|member| member.name == name)).context("no such server")?;
        self.spawn(name, Command::new(&member.argv[0]).args(&member.argv[1..]))
    }

    /// Runs a storage node that `dev` does not know of.
    pub fn start_node(&self, name: &str, config: &Path) -> Result<()> {
        self.spawn(name, self.command().args(["serve", "node"]).arg(config))
    }

    fn spawn(&self, name: &str, command: &mut Command) -> Result<()> {
        let log = self.dir().join(format!("logs/{name}.log"));
        let child = command
            .stderr(File::options().create(true).append(true).open(log)?)
            .spawn()?;
        let mut running = self.running.lock();
        running.alive.push((name.to_owned(), child.id()));
        running.restarted.push(child);
        Ok(())
    }

    /// SIGKILL for every server and for `dev`.
    pub fn kill_everything(&self) {
        let running = &mut *self.running.lock();
        for (_, pid) in running.alive.drain(..) {
            signal(pid, Signal::KILL);
        }
        for mut child in running.restarted.drain(..).chain(running.supervisor.take()) {
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    /// SIGTERM for `dev`, which must then stop everything and succeed.
    pub fn stop(&self) -> Result<()> {
        let running = &mut *self.running.lock();
        let supervisor = running.supervisor.as_mut().context("dev is not running")?;
        if supervisor.try_wait()?.is_none() {
            signal(supervisor.id(), Signal::TERM);
        }
        let status = wait_for("dev to stop", || Ok(supervisor.try_wait()?))?;
        running.supervisor = None;
        running.alive.clear();
        ensure!(
            status.success(),
            "dev ended with {status}:\n{}",
            self.printed()
        );
        Ok(())
    }

    /// The end of each server's log.
    pub fn logs(&self) -> String {
        let mut text = String::new();
        for entry in (fs::read_dir(self.dir().join("logs")).into_iter().flatten()).flatten() {
            let log = fs::read_to_string(entry.path()).unwrap_or_default();
            text += &format!("--- {}\n", entry.file_name().display());
            for line in log.lines().skip(log.lines().count().saturating_sub(40)) {
                text.extend([line, "\n"]);
            }
        }
        text
    }
}

impl Instances for Dev {
    fn instance_count(&self) -> usize {
        self.running.lock().manifest.instances.len()
    }

    fn storage_nodes(&self) -> (Transport, Vec<String>) {
        (
            self.transport(Role::Administrator),
            self.running.lock().nodes.clone(),
        )
    }

    async fn try_connect(&self, instance: usize) -> Result<Client> {
        let (client, connection) = tokio_postgres::connect(&self.url(instance), NoTls).await?;
        tokio::spawn(connection);
        Ok(client)
    }
}

impl Drop for Dev {
    fn drop(&mut self) {
        if self.running.get_mut().alive.is_empty() {
            // Only `dev` knows the servers of a cluster that is still starting.
            let _ = self.stop();
        }
        self.kill_everything();
        // The test harness shows this only for a test that failed.
        if program().is_ok() {
            eprint!("{}", self.logs());
        }
    }
}

fn signal(pid: u32, signal: Signal) {
    if let Some(pid) = Pid::from_raw(pid as i32) {
        let _ = kill_process(pid, signal);
    }
}

/// Polls `probe` until it gives something.
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let began = Instant::now();
    loop {
        if let Some(found) = probe()? {
            return Ok(found);
        }
        ensure!(began.elapsed() < PATIENCE, "waited {PATIENCE:?} for {what}");
        sleep(POLL);
    }
}

/// The standard output of a command that must have succeeded.
pub fn succeeded(output: Output) -> Result<String> {
    let stdout = String::from_utf8(output.stdout)?;
    ensure!(
        output.status.success(),
        "a command ended with {}:\n{stdout}{}",
        output.status,
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(stdout)
}
