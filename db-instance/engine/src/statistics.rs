//! Counts of what an instance has done since it joined the database.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Clone, Copy)]
pub(crate) enum Count {
    Commits,
    Rollbacks,

    Reads,
    Writes,
    BlocksReceived,
    Recoveries,

    DiskSorts,
    TemporaryReads,
    TemporaryWrites,
}

/// In the order of [`Count`].
const DESCRIPTIONS: [(&str, &str); 9] = [
    (
        "user commits",
        "Transactions that changed something and committed.",
    ),
    (
        "user rollbacks",
        "Transactions that changed something and rolled back.",
    ),
    ("physical reads", "Blocks read from storage."),
    ("physical writes", "Blocks written to storage."),
    (
        "gc blocks received",
        "Blocks received from other instances' caches.",
    ),
    (
        "instance recoveries",
        "Redo threads that this instance has recovered.",
    ),
    (
        "sorts (disk)",
        "Sorts that wrote to a temporary tablespace.",
    ),
    (
        "physical reads direct temporary tablespace",
        "Blocks of temporary data read.",
    ),
    (
        "physical writes direct temporary tablespace",
        "Blocks of temporary data written.",
    ),
];

#[derive(Default)]
pub(crate) struct Statistics([AtomicU64; DESCRIPTIONS.len()]);

/// One count.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Statistic {
    pub name: &'static str,
    pub meaning: &'static str,
    pub value: u64,
}

impl Statistics {
    pub(crate) fn add(&self, count: Count, amount: usize) {
        self.0[count as usize].fetch_add(amount as u64, Relaxed);
    }

    pub(crate) fn read(&self) -> Vec<Statistic> {
        let read = |((name, meaning), count): (_, &AtomicU64)| Statistic {
            name,
            meaning,
            value: count.load(Relaxed),
        };
        DESCRIPTIONS.into_iter().zip(&self.0).map(read).collect()
    }
}
