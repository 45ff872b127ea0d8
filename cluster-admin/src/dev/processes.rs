//! The servers that `dev` runs, each as this same program with a `serve` command.

use std::{
    fs::{self, File},
    io::{self, IsTerminal, Read, Seek},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    process::{ExitStatus, Stdio},
    time::Duration,
};

use anyhow::{Context, Result};
use rustix::process::{Pid, Signal, kill_process};
use tokio::{
    process::{Child, Command},
    time::timeout,
};

const STOP_TIMEOUT: Duration = Duration::from_secs(20);
const LOG_TAIL_BYTES: u64 = 4096;

/// Whether a person can press Ctrl-C, or close the window.
pub fn has_terminal() -> bool {
    io::stdin().is_terminal() || io::stderr().is_terminal()
}

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Node,
    Instance,
}

pub struct Process {
    pub name: String,
    pub role: Role,
    pub pid: u32,
    pub argv: Vec<String>,
    pub log: PathBuf,
    /// `None` once it has ended.
    child: Option<Child>,
}

/// Dropping this kills whatever still runs.
#[derive(Default)]
pub struct Processes(Vec<Process>);

impl Processes {
    pub fn start(&mut self, role: Role, name: &str, config: &Path, log: PathBuf) -> Result<()> {
        let program = std::env::current_exe().context("cannot find this program's own file")?;
        let server = match role {
            Role::Node => "node",
            Role::Instance => "instance",
        };
        let (program, config) = (program.to_string_lossy(), config.to_string_lossy());
        let argv = [&program, "serve", server, &config].map(str::to_owned);
        let output = (fs::OpenOptions::new().create(true).append(true))
            .mode(0o600)
            .open(&log)
            .with_context(|| format!("cannot write {}", log.display()))?;

        let mut command = Command::new(&argv[0]);
        command
            .args(&argv[1..])
            .stdin(Stdio::null())
            .stdout(output.try_clone()?)
            .stderr(output)
            .kill_on_drop(true);
        // Ctrl-C must reach only `dev`, which stops the instances before the nodes they write to.
        if has_terminal() {
            command.process_group(0);
        }
        let child = (command.spawn()).with_context(|| format!("cannot start {name}"))?;
        self.0.push(Process {
            name: name.to_owned(),
            role,
            pid: child.id().context("a new process has no id")?,
            argv: argv.into(),
            log,
            child: Some(child),
        });
        Ok(())
    }

    pub fn all(&self, role: Role) -> impl Iterator<Item = &Process> {
        self.0.iter().filter(move |process| process.role == role)
    }

    /// Waits for the next process to end, for ever if none runs.
    pub async fn next_exit(&mut self) -> (&Process, io::Result<ExitStatus>) {
        let exits: Vec<_> = (self.0.iter_mut().enumerate())
            .filter_map(|(index, process)| {
                let child = process.child.as_mut()?;
                Some(Box::pin(async move { (index, child.wait().await) }))
            })
            .collect();
        if exits.is_empty() {
            return std::future::pending().await;
        }
        let (index, status) = futures::future::select_all(exits).await.0;
        self.0[index].child = None;
        (&self.0[index], status)
    }

    /// Stops the instances and then the nodes. Returns the names of any that had to be killed.
    pub async fn stop(mut self) -> Vec<String> {
        let mut killed = Vec::new();
        for role in [Role::Instance, Role::Node] {
            for process in self.all(role) {
                process.signal(Signal::TERM);
                // One that was paused cannot act on the signal.
                process.signal(Signal::CONT);
            }
            // With no node left, an instance has nowhere to write and nothing worth waiting for.
            let all_ended = async {
                while self.any_runs(role) && self.any_runs(Role::Node) {
                    let _ = self.next_exit().await;
                }
            };
            let _ = timeout(STOP_TIMEOUT, all_ended).await;
            for process in self.0.iter_mut().filter(|process| process.role == role) {
                if let Some(mut child) = process.child.take()
                    && child.kill().await.is_ok()
                {
                    killed.push(process.name.clone());
                }
            }
        }
        killed
    }

    pub fn most_nodes_run(&self) -> bool {
        let running = self.all(Role::Node).filter(|node| node.child.is_some());
        2 * running.count() > self.all(Role::Node).count()
    }

    fn any_runs(&self, role: Role) -> bool {
        self.all(role).any(|process| process.child.is_some())
    }
}

impl Process {
    fn signal(&self, signal: Signal) {
        // Until a child is waited for, its id cannot belong to another process.
        if let Some(pid) = Pid::from_raw(self.pid as i32).filter(|_| self.child.is_some()) {
            let _ = kill_process(pid, signal);
        }
    }

    /// The error with which it ended, if its log ends in one.
    pub fn last_error(&self) -> Option<String> {
        let mut log = File::open(&self.log).ok()?;
        let start = log.metadata().ok()?.len().saturating_sub(LOG_TAIL_BYTES);
        log.seek(io::SeekFrom::Start(start)).ok()?;
        let mut tail = Vec::new();
        log.read_to_end(&mut tail).ok()?;
        let tail = String::from_utf8_lossy(&tail);
        Some(tail.lines().last()?.strip_prefix("error: ")?.to_owned())
    }
}
