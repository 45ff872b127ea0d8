//! The SCN clock, and the snapshots taken from it that are still in use.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;

use crate::ids::Scn;

#[derive(Default)]
pub(crate) struct Clock {
    now: AtomicU64,
    readers: Mutex<BTreeMap<Scn, usize>>,
}

impl Clock {
    pub(crate) fn now(&self) -> Scn {
        Scn(self.now.load(SeqCst))
    }

    /// An SCN above every one seen so far.
    pub(crate) fn tick(&self) -> Scn {
        Scn(self.now.fetch_add(1, SeqCst) + 1)
    }

    pub(crate) fn observe(&self, scn: Scn) {
        self.now.fetch_max(scn.0, SeqCst);
    }

    /// Reads the clock, and holds the horizon back to that reading until it is dropped.
    pub(crate) fn hold(self: &Arc<Clock>) -> Reading {
        let mut readers = self.readers.lock();
        let scn = self.now();
        *readers.entry(scn).or_default() += 1;
        Reading {
            clock: self.clone(),
            scn,
        }
    }

    /// This instance has no snapshot below this SCN, and will take none.
    pub(crate) fn horizon(&self) -> Scn {
        let readers = self.readers.lock();
        readers.keys().next().copied().unwrap_or_else(|| self.now())
    }
}

pub(crate) struct Reading {
    clock: Arc<Clock>,
    pub(crate) scn: Scn,
}

impl Drop for Reading {
    fn drop(&mut self) {
        let mut readers = self.clock.readers.lock();
        if let Some(count) = readers.get_mut(&self.scn) {
            *count -= 1;
            if *count == 0 {
                readers.remove(&self.scn);
            }
        }
    }
}
