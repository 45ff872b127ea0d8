//! Why a node cannot start, or has stopped.

use std::io;
use std::path::PathBuf;

use ashlar_proto::TransportError;
use ashlar_proto::program::ConfigError;

/// Why a node cannot start, or has stopped. A failed disk is not among the
/// reasons: it goes offline, and the node carries on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    ConfigFile(#[from] ConfigError),
    #[error(transparent)]
    Credentials(#[from] ashlar_proto::security::CredentialsError),
    #[error("the configuration is wrong: {0}")]
    Config(String),
    #[error(transparent)]
    Transport(#[from] TransportError),
    #[error(
        "cannot use the Raft store in {dir}: {cause}; check that no other node uses that folder, \
         and that its file system is writable and has room"
    )]
    Store { dir: PathBuf, cause: io::Error },
    #[error(
        "the Raft store is damaged: {0}; run `cluster-admin node replace NAME`, empty this \
         node's `dir`, and start it again"
    )]
    Damaged(String),
    #[error(
        "{what} has format {found}, and this release knows only format {known}; run the release \
         that wrote it, or a later one"
    )]
    UnknownFormat {
        what: &'static str,
        found: u32,
        known: u32,
    },
    #[error(
        "the cluster knows this node by another Raft store, or a later state of it: its `dir` was \
         wiped, restored or copied. It could undo votes and writes that it acknowledged, so it \
         may not rejoin; point `dir` at the original store, or else run \
         `cluster-admin node replace NAME` and start it with an empty `dir`"
    )]
    Impostor,
    #[error(
        "this node was removed from the cluster, or replaced, and its Raft store is of no more \
         use; to bring it back, empty its `dir` and start it, with `cluster-admin node add` if \
         `cluster-admin node list` does not show it"
    )]
    Removed,
    #[error(
        "this node is running already in another process, whose `dir` this one's is a copy of; \
         to add a node, give it a name of its own and an empty `dir`, and run `cluster-admin node add`"
    )]
    Cloned,
    #[error("cannot rebuild the cluster: {0}")]
    Rebuild(String),
}

impl Error {
    pub(crate) fn check_format(what: &'static str, found: u32, known: u32) -> Result<(), Error> {
        if found == known {
            Ok(())
        } else {
            Err(Error::UnknownFormat { what, found, known })
        }
    }
}
