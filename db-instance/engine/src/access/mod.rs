//! Tables and indexes: changing them under a transaction, and reading them at a snapshot.

pub(crate) mod btree;
pub(crate) mod heap;
mod history;
pub(crate) mod insert;
mod itl;
pub(crate) mod read;
pub(crate) mod rollback;

use crate::error::Result;
use crate::ids::Xid;
use crate::txn::Writer;

/// Why a change could not be made yet. It is dealt with once every block has been let go (D6).
enum Obstacle {
    /// The attempt tidied the block instead.
    Tidied,
    /// It matters whether these transactions have ended, and we do not know.
    Unknown(Vec<Xid>),
    /// One of these must end first.
    Held(Vec<Xid>),
}

impl Obstacle {
    /// Once `probed`, the caller takes whatever is still unknown to be open.
    async fn clear(self, writer: &Writer, probed: &mut bool) -> Result<()> {
        match self {
            Obstacle::Tidied => Ok(()),
            Obstacle::Unknown(xids) => {
                *probed = true;
                Box::pin(writer.txns.probe_all(xids)).await
            }
            Obstacle::Held(xids) => Box::pin(writer.await_any(xids)).await,
        }
    }
}
