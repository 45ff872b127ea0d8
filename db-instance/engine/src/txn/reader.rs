//! A snapshot's view of transactions.

use std::sync::Arc;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::Transactions;
use crate::clock::Reading;
use crate::error::Result;
use crate::ids::{Scn, Xid};

pub(crate) struct Reader {
    pub(crate) txns: Arc<Transactions>,
    reading: Arc<Reading>,
    /// The reader's own transaction, of which it sees the changes up to `own_until`.
    pub(crate) own: Xid,
    pub(crate) own_until: Scn,
    /// By rollback segment and slot, the last wrap that is seen.
    visible_wraps: Mutex<FxHashMap<(u16, u16), u32>>,
}

impl Reader {
    pub(crate) fn new(txns: Arc<Transactions>, reading: Arc<Reading>, own: Xid) -> Reader {
        Reader {
            own_until: txns.clock.now(),
            txns,
            reading,
            own,
            visible_wraps: Mutex::default(),
        }
    }

    /// Other transactions are seen if they ended by this SCN.
    pub(crate) fn scn(&self) -> Scn {
        self.reading.scn
    }

    /// Whether another transaction is seen, if we can tell at once.
    pub(crate) fn knows(&self, xid: Xid) -> Option<bool> {
        let known = self.txns.ledger.lock().sees(xid, self.scn());
        known.or_else(|| {
            self.visible_wraps
                .lock()
                .get(&(xid.segment(), xid.slot()))
                .map(|wrap| xid.wrap() <= *wrap)
        })
    }

    /// Whether another transaction is seen. Waits only for a commit that is under way.
    pub(crate) async fn sees(&self, xid: Xid) -> Result<bool> {
        if let Some(seen) = self.knows(xid) {
            return Ok(seen);
        }
        let wrap = Box::pin(self.txns.visible_wrap(xid, self.scn())).await?;
        self.visible_wraps
            .lock()
            .insert((xid.segment(), xid.slot()), wrap);
        Ok(xid.wrap() <= wrap)
    }
}
