//! What can go wrong, in words that name the cause and the remedy.

use ashlar_proto::asm::{Failure, failure::Code};

/// Why a storage operation failed. Retries have already been made.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No such group, file or node, or the file has been deleted.
    #[error("{message}")]
    NotFound { message: String },
    /// The name, or the database's type and tag, is taken.
    #[error("{message}")]
    Exists { message: String },
    /// The file is open in another session, or the database has an instance.
    #[error("{message}")]
    InUse { message: String },
    /// The group has no room for every copy.
    #[error("{message}")]
    GroupFull { message: String },
    /// The blocks lie past the end of the file.
    #[error("block {block} is past the end of {file}, which has {blocks} blocks; grow it first")]
    OutOfRange {
        file: String,
        block: u64,
        blocks: u64,
    },
    /// A live session holds this instance number.
    #[error("{message}")]
    InstanceRunning { message: String },
    /// The membership changed since the caller looked.
    #[error("the database's membership has changed; look at it again and retry")]
    StaleEpoch,
    /// The session was closed or evicted.
    #[error("the storage session was closed or evicted; open a new one")]
    SessionLost,
    /// No majority of nodes, or no current copy, answered in time. A change may
    /// or may not have taken effect.
    #[error("{message}")]
    Unavailable { message: String },
    /// The request makes no sense as it stands.
    #[error("{message}")]
    Invalid { message: String },
}

impl Error {
    pub(crate) fn invalid(message: impl Into<String>) -> Error {
        Error::Invalid {
            message: message.into(),
        }
    }

    /// A node's reply lacks a part, or contradicts itself.
    pub(crate) fn garbled(what: &str) -> Error {
        Error::invalid(format!(
            "a storage node sent a malformed {what}; check that all programs are of one release"
        ))
    }

    pub(crate) fn check(failure: Option<Failure>) -> Result<(), Error> {
        let Some(failure) = failure else {
            return Ok(());
        };
        let code = failure.code();
        let message = failure.message;
        Err(match code {
            Code::Invalid => Error::Invalid { message },
            Code::NotFound => Error::NotFound { message },
            Code::Exists => Error::Exists { message },
            Code::InUse => Error::InUse { message },
            Code::GroupFull => Error::GroupFull { message },
            Code::InstanceRunning => Error::InstanceRunning { message },
            Code::StaleEpoch => Error::StaleEpoch,
            Code::SessionLost => Error::SessionLost,
            Code::Unavailable => Error::Unavailable { message },
        })
    }
}
