//! An instance as a program: its command line, and what it shows on its HTTP port.

use std::{
    ffi::OsString,
    process::ExitCode,
    sync::{Arc, OnceLock},
};

use ashlar_proto::{
    metrics::Metrics,
    monitor::Monitored,
    program,
    security::Role,
    settings::{Kind, Program},
};

use crate::{Config, instance::run_observed, protocol::Frontend};

const PROGRAM: Program = Program {
    name: "db-instance",
    about: "Runs one instance of an Ashlar database until SIGINT or SIGTERM",
    role: Role::Instance,
    keys: &[
        ("database", Kind::Text, "The database's name"),
        ("instance", Kind::Number, "Its number, from 1 to 31"),
        ("nodes", Kind::List, "The storage nodes' addresses"),
        (
            "listen",
            Kind::Text,
            "Where other instances connect, as host:port",
        ),
        (
            "advertise",
            Kind::Text,
            "The address that they dial [default: where it listens]",
        ),
        (
            "sql_listen",
            Kind::Text,
            "Where SQL clients connect, as host:port",
        ),
        (
            "password_file",
            Kind::Path,
            "Holds the administrator's password for a new database",
        ),
        (
            "administrator",
            Kind::Text,
            "The administrator's name in a new database [default: system]",
        ),
        (
            "max_connections",
            Kind::Number,
            "The most SQL sessions [default: 200]",
        ),
        ("cache_size", Kind::Text, "The buffer cache [default: 512M]"),
        (
            "group",
            Kind::Text,
            "The disk group for new files [default: DATA]",
        ),
        (
            "preferred_read_failure_groups",
            Kind::List,
            "The failure groups to read from while they answer",
        ),
        (
            "block_size",
            Kind::Text,
            "The default block size of a new database [default: 8K]",
        ),
        (
            "log_size",
            Kind::Text,
            "The size of each redo log of a new thread [default: 64M]",
        ),
        (
            "log_groups",
            Kind::Number,
            "How many redo logs a new thread has [default: 4]",
        ),
        (
            "recovery_blocks",
            Kind::Number,
            "How many blocks a survivor should have to read to recover it [default: 1024]",
        ),
        (
            "rollback_segments",
            Kind::List,
            "Private rollback segments to acquire",
        ),
        (
            "transactions",
            Kind::Number,
            "How many transactions to acquire rollback segments for [default: 20]",
        ),
        (
            "transactions_per_rollback_segment",
            Kind::Number,
            "How many of those share one [default: 5]",
        ),
        (
            "undo_retention_seconds",
            Kind::Number,
            "How long committed undo is kept for readers [default: 900]",
        ),
    ],
};

/// Runs an instance as the whole of this process, until SIGINT or SIGTERM. `arguments` are those
/// after the program's name.
pub fn main(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    let workers = std::thread::available_parallelism().map_or(1, Into::into);
    let observer = Arc::new(Observer::default());
    PROGRAM.run(
        arguments,
        workers,
        observer.clone(),
        async |transport, config: Config, stop| {
            let password = program::read_password(&config.password_file)?;
            let observe = |frontend: &Arc<Frontend>| _ = observer.0.set(frontend.clone());
            run_observed(transport, config, password, stop, observe).await
        },
    )
}

#[derive(Default)]
struct Observer(OnceLock<Arc<Frontend>>);

#[tonic::async_trait]
impl Monitored for Observer {
    fn readiness(&self) -> Result<(), String> {
        match self
            .0
            .get()
            .ok_or("it is starting up")?
            .database()?
            .has_lease()
        {
            true => Ok(()),
            false => {
                Err("it cannot renew its lease; check that most storage nodes are up".to_owned())
            }
        }
    }

    async fn measure(&self, metrics: &mut Metrics) {
        let Some(frontend) = self.0.get() else { return };
        for (name, help, value) in frontend.statistics() {
            metrics.add(name, help, &[], value as f64);
        }
        for statistic in frontend
            .database()
            .iter()
            .flat_map(|database| database.statistics())
        {
            metrics.add(
                &format!(
                    "{}_total",
                    statistic.name.replace(' ', "_").replace(['(', ')'], "")
                ),
                statistic.meaning,
                &[],
                statistic.value as f64,
            );
        }
    }
}
