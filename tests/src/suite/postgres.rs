//! The benchmark's peer: PostgreSQL with one synchronous standby, in a temporary folder on
//! loopback.

use std::{
    fs,
    os::unix::{fs::chown, process::CommandExt},
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::Result;
use ashlar_proto::Env;
use ashlar_tests::dev::{Ports, succeeded, wait_for};
use tempfile::TempDir;

use crate::{output, pgbench::psql};

/// PostgreSQL refuses to run as root, so then it runs as `nobody`.
const NOBODY: u32 = 65534;

/// Dropping this stops both servers.
pub struct Postgres {
    programs: PathBuf,
    folder: TempDir,
    ports: Ports,
    password: String,
}

impl Postgres {
    pub fn start(programs: &Path, cache_bytes: u64) -> Result<Postgres> {
        let postgres = Postgres {
            programs: programs.to_owned(),
            folder: tempfile::Builder::new().prefix("postgres-").tempdir()?,
            ports: Ports::claim()?,
            password: format!("{:016x}", Env::system().random()),
        };
        let folder = postgres.folder.path();
        if is_root() {
            chown(folder, Some(NOBODY), Some(NOBODY))?;
        }
        fs::write(folder.join("password"), &postgres.password)?;
        postgres.run(
            "initdb",
            &[
                "-D",
                "primary",
                "-U",
                "postgres",
                "-A",
                "scram-sha-256",
                "--pwfile=password",
            ],
        )?;
        fs::remove_file(folder.join("password"))?;
        postgres.serve("primary", postgres.ports.base, cache_bytes)?;

        let url = postgres.url();
        postgres.run(
            "pg_basebackup",
            &["-D", "standby", "-R", "-c", "fast", "-d", &url],
        )?;
        postgres.serve("standby", postgres.ports.base + 1, cache_bytes)?;
        psql(&url, "alter system set synchronous_standby_names = '*'")?;
        psql(&url, "select pg_reload_conf()")?;
        wait_for("the standby to be synchronous", || {
            let state = psql(&url, "select sync_state from pg_stat_replication")?;
            Ok((state == "sync").then_some(()))
        })?;
        Ok(postgres)
    }

    pub fn url(&self) -> String {
        let (password, port) = (&self.password, self.ports.base);
        format!("postgresql://postgres:{password}@127.0.0.1:{port}/postgres")
    }

    fn serve(&self, name: &str, port: u16, cache_bytes: u64) -> Result<()> {
        let settings = format!(
            "-c port={port} -c listen_addresses=127.0.0.1 -c unix_socket_directories='' \
             -c shared_buffers={}kB",
            cache_bytes >> 10
        );
        let log = format!("{name}.log");
        self.run(
            "pg_ctl",
            &["start", "-w", "-D", name, "-l", &log, "-o", &settings],
        )
    }

    fn run(&self, program: &str, arguments: &[&str]) -> Result<()> {
        let mut command = Command::new(self.programs.join(program));
        command.args(arguments).current_dir(self.folder.path());
        if is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        succeeded(output(&mut command)?).map(drop)
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        for name in ["standby", "primary"] {
            // It may never have started.
            let _ = self.run("pg_ctl", &["stop", "-m", "immediate", "-D", name]);
        }
    }
}

fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}
