//! Transactions: undo, rollback segments, commit, visibility, table locks and deadlocks.
//!
//! A transaction is a slot in a rollback segment, and a chain of undo records. It ends at an SCN,
//! by commit or after rolling everything back. Nothing tells the two apart afterwards, since a
//! transaction that rolled back has left no change to see.

mod deadlock;
mod fate;
mod ledger;
mod locks;
mod reader;
mod ring;
mod rollback_segment;
mod slot;
pub(crate) mod undo;
mod writer;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

pub use locks::LockMode;
pub(crate) use locks::Locks;
pub(crate) use reader::Reader;
pub use rollback_segment::RollbackSegmentInfo;
pub(crate) use rollback_segment::Wanted;
pub(crate) use slot::explain_slots;
pub(crate) use writer::{Started, UndoWriter, Writer};

use crate::cache::Cache;
use crate::clock::Clock;
use crate::cluster::Cluster;
use crate::ids::{Scn, Xid};
use crate::redo::Redo;
use crate::space::Space;

/// What all the transactions of an instance share.
pub(crate) struct Transactions {
    pub(crate) cache: Arc<Cache>,
    pub(crate) space: Space,
    pub(crate) cluster: Arc<Cluster>,
    pub(crate) clock: Arc<Clock>,
    pub(crate) locks: Locks,
    redo: Arc<Redo>,
    ledger: Mutex<ledger::Ledger>,
    waits: deadlock::Waits,
    /// How long undo is kept for a snapshot that still needs it.
    undo_retention: Duration,
}

impl Transactions {
    pub(crate) fn new(
        cache: Arc<Cache>,
        space: Space,
        cluster: Arc<Cluster>,
        clock: Arc<Clock>,
        redo: Arc<Redo>,
        undo_retention: Duration,
    ) -> Transactions {
        let locks = Locks::new(cluster.view());
        Transactions {
            cache,
            space,
            cluster,
            clock,
            locks,
            redo,
            ledger: Mutex::default(),
            waits: deadlock::Waits::default(),
            undo_retention,
        }
    }

    /// An SCN by which `xid` had ended, if we know of one without asking.
    pub(crate) fn ended_by(&self, xid: Xid) -> Option<Scn> {
        self.ledger.lock().ended_by(xid)
    }

    /// Whether `xid` is known to have ended at an SCN above `scn`.
    pub(crate) fn ended_after(&self, xid: Xid, scn: Scn) -> bool {
        matches!(self.ledger.lock().last_ended(xid), (last, ended) if last == xid && ended > scn)
    }

    /// Whether only another instance, or the disk, can say if `xid` has ended.
    pub(crate) fn is_unknown(&self, xid: Xid) -> bool {
        let ledger = self.ledger.lock();
        ledger.ended_by(xid).is_none() && !ledger.open.contains_key(&xid)
    }
}
