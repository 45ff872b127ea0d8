//! Table locks.
//!
//! Each instance has a lock table of its own. A shared lock is taken there alone, so DML sends no
//! message. An exclusive lock is taken in every member's table, oldest member first.
//!
//! At each new epoch a member restates the exclusive locks that it holds everywhere, and an
//! acquisition that was under way starts again. A dead member's locks go when recovery is over, by
//! which time every clock has passed whatever it committed.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use ashlar_proto::interconnect::{
    Empty, HeldLocks, Party, TableLock, call::Question, message::Body, reply::Answer,
};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::sync::oneshot;

use super::deadlock::Blockers;
use super::{Transactions, Writer};
use crate::cluster::View;
use crate::error::{Error, Result};
use crate::ids::Xid;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LockMode {
    Shared,
    Exclusive,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Claim {
    party: Party,
    mode: LockMode,
}

impl Claim {
    fn conflicts_with(self, other: Claim) -> bool {
        self.party != other.party && self.mode.max(other.mode) == LockMode::Exclusive
    }
}

#[derive(Default)]
struct Lock {
    holders: Vec<Claim>,
    queue: VecDeque<(Claim, oneshot::Sender<()>)>,
}

struct Table {
    view: Arc<View>,
    locks: FxHashMap<u64, Lock>,
    /// Our exclusive locks that every member has granted.
    held_everywhere: Vec<TableLock>,
}

pub(crate) struct Locks {
    table: Mutex<Table>,
    /// Rises whenever an exclusive lock is granted or released here.
    version: AtomicU64,
}

impl Locks {
    pub(super) fn new(view: Arc<View>) -> Locks {
        let locks = Locks {
            table: Mutex::new(Table {
                view: view.clone(),
                locks: FxHashMap::default(),
                held_everywhere: Vec::new(),
            }),
            version: AtomicU64::new(0),
        };
        locks.begin_epoch(view);
        locks
    }

    pub(crate) fn version(&self) -> u64 {
        self.version.load(SeqCst)
    }

    /// Must come before anything else is sent in the epoch.
    pub(crate) fn begin_epoch(&self, view: Arc<View>) {
        let mut table = self.table.lock();
        for peer in view.peers() {
            view.send(
                peer,
                Body::HeldLocks(HeldLocks {
                    locks: table.held_everywhere.clone(),
                }),
            );
        }
        let mine = view.myself().session.0;
        table.view = view;
        self.edit_all(&mut table, |_, lock| {
            lock.queue.retain(|(claim, _)| claim.party.session == mine)
        });
    }

    /// Replaces what we hold for a peer by what it says that it holds.
    pub(crate) fn restate(&self, view: &View, peer: usize, held: HeldLocks) {
        let mut table = self.table.lock();
        if table.view.epoch == view.epoch {
            for stated in &held.locks {
                table.locks.entry(stated.key).or_default();
            }
            self.edit_all(&mut table, |key, lock| {
                lock.holders
                    .retain(|claim| claim.party.session != view.members[peer].session.0);
                lock.holders.extend(
                    held.locks
                        .iter()
                        .filter(|stated| stated.key == key)
                        .map(exclusive),
                );
            });
        }
    }

    pub(crate) fn forget_the_dead(&self, view: &View) {
        let mut table = self.table.lock();
        if table.view.epoch == view.epoch {
            self.edit_all(&mut table, |_, lock| {
                lock.holders
                    .retain(|claim| view.member_with(claim.party.session).is_some())
            });
        }
    }

    pub(crate) fn release_for_peer(&self, view: &View, lock: &TableLock) {
        let mut table = self.table.lock();
        if table.view.epoch == view.epoch {
            self.withdraw(&mut table, lock.key, exclusive(lock));
        }
    }

    /// Gives up a lock, or the wait for it, here and wherever else it was asked for.
    pub(crate) fn release(&self, party: Party, key: u64, mode: LockMode) {
        let mut table = self.table.lock();
        self.withdraw(&mut table, key, Claim { party, mode });
        if mode == LockMode::Exclusive {
            let lock = TableLock {
                party: Some(party),
                key,
                xid: 0,
            };
            table.held_everywhere.retain(|held| *held != lock);
            table
                .view
                .peers()
                .for_each(|peer| table.view.send(peer, Body::Unlock(lock)));
        }
    }

    /// The parties that `claim` waits for.
    pub(super) fn blockers(&self, key: u64, claim: Claim) -> Vec<Party> {
        let table = self.table.lock();
        let Some(lock) = table.locks.get(&key) else {
            return Vec::new();
        };
        let Some(place) = lock.queue.iter().position(|(queued, _)| *queued == claim) else {
            return Vec::new();
        };
        let ahead = lock
            .holders
            .iter()
            .chain(lock.queue.iter().take(place).map(|(queued, _)| queued));
        ahead
            .filter(|other| claim.conflicts_with(**other))
            .map(|other| other.party)
            .collect()
    }

    /// Grants the claim, or queues it and gives the means to wait.
    fn request(&self, table: &mut Table, key: u64, claim: Claim) -> Option<oneshot::Receiver<()>> {
        let lock = table.locks.entry(key).or_default();
        if claim.mode == LockMode::Shared
            && lock.queue.is_empty()
            && !lock.holders.iter().any(|held| held.conflicts_with(claim))
        {
            lock.holders.push(claim);
            return None;
        }
        let (grant, granted) = oneshot::channel();
        // An upgrade that queued behind others would wait for those who wait for it.
        if lock.holders.iter().any(|held| held.party == claim.party) {
            lock.queue.push_front((claim, grant));
        } else {
            lock.queue.push_back((claim, grant));
        }
        self.grant_waiting(lock);
        Some(granted)
    }

    fn withdraw(&self, table: &mut Table, key: u64, claim: Claim) {
        let Some(lock) = table.locks.get_mut(&key) else {
            return;
        };
        if claim.mode == LockMode::Exclusive {
            self.version.fetch_add(1, SeqCst);
        }
        lock.holders.retain(|held| *held != claim);
        lock.queue.retain(|(queued, _)| *queued != claim);
        if !self.grant_waiting(lock) {
            table.locks.remove(&key);
        }
    }

    fn edit_all(&self, table: &mut Table, mut edit: impl FnMut(u64, &mut Lock)) {
        self.version.fetch_add(1, SeqCst);
        table.locks.retain(|key, lock| {
            edit(*key, lock);
            self.grant_waiting(lock)
        });
    }

    /// Gives whether the lock is then held.
    fn grant_waiting(&self, lock: &mut Lock) -> bool {
        while let Some((claim, grant)) = lock
            .queue
            .pop_front_if(|(claim, _)| !lock.holders.iter().any(|held| held.conflicts_with(*claim)))
        {
            if claim.mode == LockMode::Exclusive {
                self.version.fetch_add(1, SeqCst);
            }
            lock.holders.push(claim);
            grant.send(()).ok();
        }
        !lock.holders.is_empty()
    }
}

fn exclusive(lock: &TableLock) -> Claim {
    Claim {
        party: lock.party.unwrap_or_default(),
        mode: LockMode::Exclusive,
    }
}

/// Withdraws a request that fails or is dropped.
struct Pending<'a> {
    locks: &'a Locks,
    key: u64,
    claim: Claim,
}

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        self.locks
            .release(self.claim.party, self.key, self.claim.mode);
    }
}

impl Writer {
    /// On success the caller owes a [`Locks::release`].
    pub(crate) async fn lock(&self, key: u64, mode: LockMode) -> Result<()> {
        self.acquire(key, mode, true).await
    }

    /// With `awaits_orphans`, an exclusive lock also waits until dead instances' transactions are
    /// rolled back, since they may have held it shared.
    pub(crate) async fn acquire(
        &self,
        key: u64,
        mode: LockMode,
        awaits_orphans: bool,
    ) -> Result<()> {
        let (txns, claim) = (
            &*self.txns,
            Claim {
                party: self.party,
                mode,
            },
        );
        loop {
            let pending = Pending {
                locks: &txns.locks,
                key,
                claim,
            };
            let held = match mode {
                LockMode::Shared => self.lock_here(key, claim).await.map(|()| true)?,
                LockMode::Exclusive => {
                    Box::pin(self.lock_everywhere(key, claim, awaits_orphans)).await?
                }
            };
            if held {
                std::mem::forget(pending);
                return Ok(());
            }
        }
    }

    async fn lock_here(&self, key: u64, claim: Claim) -> Result<()> {
        let granted = self
            .txns
            .locks
            .request(&mut self.txns.locks.table.lock(), key, claim);
        match granted {
            Some(granted) => Box::pin(self.txns.await_grant(self.xid(), key, claim, granted)).await,
            None => Ok(()),
        }
    }

    /// False if the epoch ended first.
    async fn lock_everywhere(&self, key: u64, claim: Claim, awaits_orphans: bool) -> Result<bool> {
        let txns = &*self.txns;
        let view = txns.cluster.settled().await;
        let lock = TableLock {
            party: Some(self.party),
            key,
            xid: 0,
        };
        for member in 0..view.members.len() {
            let granted = if member == view.me {
                view.during(self.lock_here(key, claim))
                    .await
                    .transpose()?
                    .is_some()
            } else {
                view.call(
                    member,
                    Question::Lock(TableLock {
                        xid: self.xid().to_wire(),
                        ..lock
                    }),
                )
                .await?
                .is_some()
            };
            if !granted {
                return Ok(false);
            }
        }
        if awaits_orphans {
            txns.await_no_orphans().await?;
        }
        let mut table = txns.locks.table.lock();
        let still = table.view.epoch == view.epoch;
        table.held_everywhere.extend(still.then_some(lock));
        Ok(still)
    }
}

impl Transactions {
    async fn await_grant(
        &self,
        xid: Xid,
        key: u64,
        claim: Claim,
        granted: oneshot::Receiver<()>,
    ) -> Result<()> {
        // A request is dropped if its party withdraws it or its epoch ends. Either way it is not granted.
        let granted = async {
            granted
                .await
                .map_err(|_| Error::Stopped("a lock request was withdrawn".to_owned()))
        };
        self.wait(claim.party, xid, Blockers::Lock(key, claim), granted)
            .await
    }

    /// Queues a peer's request at once, so that it keeps its order with the peer's releases.
    pub(crate) fn answer_lock(
        self: &Arc<Self>,
        view: &View,
        lock: TableLock,
    ) -> impl Future<Output = Result<Answer>> + use<> {
        let (txns, claim, mut table) = (self.clone(), exclusive(&lock), self.locks.table.lock());
        let granted = (table.view.epoch == view.epoch)
            .then(|| self.locks.request(&mut table, lock.key, claim))
            .flatten();
        async move {
            let Some(granted) = granted else {
                return std::future::pending().await;
            };
            txns.await_grant(Xid::from_wire(lock.xid), lock.key, claim, granted)
                .await?;
            Ok(Answer::Done(Empty {}))
        }
    }
}
