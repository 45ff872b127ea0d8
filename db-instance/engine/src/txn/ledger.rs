//! What this instance knows of transactions without reading a block or asking a peer.
//!
//! For each slot of each rollback segment it keeps the last transaction known to have ended. A
//! slot's transactions end in order, so that one entry bounds all the earlier ones too, and the
//! ledger never needs to forget anything.

use std::sync::Arc;

use rustc_hash::FxHashMap;
use tokio::sync::Notify;

use super::ring::Ring;
use crate::ids::{Scn, Xid};

/// A transaction of this instance whose end is not yet visible.
#[derive(Default)]
pub(super) struct Open {
    /// Its SCN, once it is committing (D7).
    pub(super) ending: Option<Scn>,
    pub(super) ended: Arc<Notify>,
}

#[derive(Default)]
pub(super) struct Ledger {
    last_ended: FxHashMap<(u16, u16), (u32, Scn)>,
    pub(super) open: FxHashMap<Xid, Open>,
    pub(super) rings: Vec<Ring>,
}

impl Ledger {
    /// The last transaction known to have ended in the slot of `xid`, and its SCN.
    pub(super) fn last_ended(&self, xid: Xid) -> (Xid, Scn) {
        let (wrap, scn) = self
            .last_ended
            .get(&(xid.segment(), xid.slot()))
            .copied()
            .unwrap_or_default();
        (xid.with_wrap(wrap), scn)
    }

    pub(super) fn ended_by(&self, xid: Xid) -> Option<Scn> {
        let (last, scn) = self.last_ended(xid);
        (last.wrap() >= xid.wrap()).then_some(scn)
    }

    /// Notes an end that is durable, and that every member's clock has passed if it is a commit.
    pub(super) fn learn(&mut self, xid: Xid, scn: Scn) {
        let last = self
            .last_ended
            .entry((xid.segment(), xid.slot()))
            .or_default();
        *last = (*last).max((xid.wrap(), scn));
    }

    /// Whether a snapshot at `snapshot` sees `xid`, if that is certain and final.
    pub(super) fn sees(&self, xid: Xid, snapshot: Scn) -> Option<bool> {
        let (last, scn) = self.last_ended(xid);
        if last.wrap() >= xid.wrap() {
            return (scn <= snapshot || last == xid).then_some(scn <= snapshot);
        }
        // One that has yet to take its SCN will get one above our clock, and so above the snapshot.
        self.open
            .get(&xid)?
            .ending
            .is_none_or(|ending| ending > snapshot)
            .then_some(false)
    }

    pub(super) fn ring(&mut self, number: u16) -> Option<&mut Ring> {
        self.rings
            .iter_mut()
            .find(|ring| ring.cursor.number == number)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reused_slot_gives_a_bound_and_never_a_guess() {
        let mut ledger = Ledger::default();
        let xid = |wrap| Xid::new(1, 7, wrap);
        ledger.learn(xid(5), Scn(100));
        ledger.learn(xid(4), Scn(60));
        assert_eq!(
            [xid(4), xid(5), xid(6)].map(|xid| ledger.ended_by(xid)),
            [Some(Scn(100)), Some(Scn(100)), None]
        );
        assert_eq!(
            [xid(4), xid(5), xid(6)].map(|xid| ledger.sees(xid, Scn(100))),
            [Some(true), Some(true), None]
        );
        assert_eq!(
            [xid(4), xid(5), xid(6)].map(|xid| ledger.sees(xid, Scn(99))),
            [None, Some(false), None]
        );
    }

    #[test]
    fn a_reader_must_wait_only_for_a_commit_at_or_below_its_snapshot() {
        let (mut ledger, xid) = (Ledger::default(), Xid::new(1, 7, 1));
        ledger.open.insert(xid, Open::default());
        assert_eq!(ledger.sees(xid, Scn(100)), Some(false));
        ledger.open.insert(
            xid,
            Open {
                ending: Some(Scn(101)),
                ..Open::default()
            },
        );
        assert_eq!(
            [100, 101].map(|scn| ledger.sees(xid, Scn(scn))),
            [Some(false), None]
        );
    }
}
