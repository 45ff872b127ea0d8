//! A node as a program: its command line, and what it needs from the operating system.

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;

use ashlar_proto::Transport;
use ashlar_proto::security::Role;
use ashlar_proto::settings::{Kind, Program};

use crate::monitor::Observer;
use crate::run::run_observed;
use crate::{Config, Error, SystemStorage};

const PROGRAM: Program = Program {
    name: "asm-node",
    about: "Runs an Ashlar storage node until SIGINT or SIGTERM",
    role: Role::Node,
    keys: &[
        ("name", Kind::Text, "This node's name in its peers"),
        (
            "listen",
            Kind::Text,
            "Where it serves nodes and instances, as host:port",
        ),
        (
            "advertise",
            Kind::Text,
            "The address that they dial [default: its own in its peers]",
        ),
        ("dir", Kind::Path, "The folder of its Raft store"),
        (
            "peers",
            Kind::Peers,
            "Itself and other nodes, each as name=host:port",
        ),
        (
            "disks",
            Kind::Paths,
            "More paths at which to look for its disks",
        ),
        (
            "snapshot_entries",
            Kind::Number,
            "The fewest Raft log entries between snapshots [default: 4096]",
        ),
    ],
};

/// Runs a node as the whole of this process, until SIGINT or SIGTERM. `arguments` are those after
/// the program's name.
pub fn main(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    // Raft and leases have the calling thread, and the disks have threads of their own.
    // More workers than this only wake each other, at a cost to every small write.
    let workers =
        std::thread::available_parallelism().map_or(1, |cores| (cores.get() / 2).clamp(1, 8));
    let observer = Arc::new(Observer::default());
    PROGRAM.run(
        arguments,
        workers,
        observer.clone(),
        async |transport, config, stop| {
            run_observed(transport, Arc::new(SystemStorage), config, stop, |node| {
                observer.watch(node)
            })
            .await
        },
    )
}

/// The settings and credentials of a node that is started here, with this file or only the environment.
pub fn read_settings(file: Option<&Path>) -> Result<(Transport, Config), Error> {
    let (config, common) = PROGRAM.read(file)?;
    Ok((PROGRAM.transport(&common)?, config))
}
