//! What can go wrong, as callers see it.

use ashlar_asm_client as asm;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// An engine failure. The text names the cause, and the remedy where there is one.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Under READ COMMITTED, the row changed after the statement's snapshot: restart the statement.
    #[error("the row changed after the statement began")]
    RowChanged,
    #[error("could not serialize access due to concurrent update")]
    Serialization,
    #[error("deadlock detected")]
    Deadlock,
    #[error("snapshot too old: the undo that it needs has been reused")]
    SnapshotTooOld,
    #[error("the object no longer exists")]
    SegmentGone,
    #[error("unable to extend {kind} in tablespace {tablespace}: add a data file, or free space")]
    TablespaceFull {
        tablespace: String,
        kind: &'static str,
    },
    #[error("unable to extend {kind} in tablespace {tablespace}: raise its owner's quota")]
    OverQuota {
        tablespace: String,
        kind: &'static str,
    },
    #[error(
        "unable to extend {kind} in tablespace {tablespace} past {extents} extents: raise its MAXEXTENTS"
    )]
    MaxExtents {
        tablespace: String,
        kind: &'static str,
        extents: u32,
    },
    #[error("tablespace {0} is read-only")]
    ReadOnly(String),
    #[error("{0}")]
    GroupFull(String),
    #[error("an index key of {length} bytes is over the limit of {limit}")]
    KeyTooLong { length: usize, limit: usize },
    #[error("a row of {length} bytes is over the limit of {limit}")]
    RowTooLong { length: usize, limit: usize },
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Exists(String),
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Limit(String),
    #[error("{0}")]
    Corrupt(String),
    #[error("{0}")]
    Unavailable(String),
    #[error("the instance has stopped: {0}")]
    Stopped(String),
    #[error("the instance stopped during the commit, which may or may not have taken effect")]
    CommitUnknown,
}

impl Error {
    /// Whether a segment could not grow, so that the room which it has is worth a closer look.
    pub(crate) fn is_lack_of_space(&self) -> bool {
        matches!(
            self,
            Error::TablespaceFull { .. }
                | Error::GroupFull(_)
                | Error::OverQuota { .. }
                | Error::MaxExtents { .. }
                | Error::Limit(_)
        )
    }
}

impl From<asm::Error> for Error {
    fn from(error: asm::Error) -> Error {
        let text = error.to_string();
        match error {
            asm::Error::GroupFull { .. } => Error::GroupFull(text),
            asm::Error::NotFound { .. } => Error::NotFound(text),
            asm::Error::Exists { .. } | asm::Error::InstanceRunning { .. } => Error::Exists(text),
            asm::Error::Invalid { .. } => Error::Invalid(text),
            asm::Error::OutOfRange { .. } => Error::Corrupt(text),
            asm::Error::SessionLost => Error::Stopped(text),
            _ => Error::Unavailable(text),
        }
    }
}

/// Bytes from a disk or a peer that do not decode. The caller knows where they came from.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Malformed {
    #[error("{0}")]
    Shape(&'static str),
    #[error("it has format version {0}, which this release does not know; use a newer release")]
    Version(u8),
}

impl Malformed {
    pub(crate) fn at(self, place: impl std::fmt::Display) -> Error {
        Error::Corrupt(format!("{place} cannot be read: {self}"))
    }
}

impl From<bytes::TryGetError> for Malformed {
    fn from(_: bytes::TryGetError) -> Malformed {
        Malformed::Shape("it ends too soon")
    }
}

/// Fails with `complaint` unless `sound`.
pub(crate) fn require(sound: bool, complaint: &'static str) -> Result<(), Malformed> {
    sound.then_some(()).ok_or(Malformed::Shape(complaint))
}

/// Fails unless `found` is the `known` format version.
pub(crate) fn require_format(found: u8, known: u8) -> Result<(), Malformed> {
    (found == known)
        .then_some(())
        .ok_or(Malformed::Version(found))
}
