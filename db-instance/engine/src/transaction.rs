//! A transaction, as callers use it.

use std::sync::Arc;

use futures::FutureExt;

use crate::access::heap::Target;
use crate::access::insert::Inserter;
use crate::access::{btree, rollback};
use crate::block::row::{Entries, RowRef, Rows};
use crate::clock::Reading;
use crate::control;
use crate::database::Database;
use crate::error::{Error, Result};
use crate::ids::{RowId, Scn, Segment};
use crate::snapshot::Snapshot;
use crate::space::segment::{Header, NewSegment, Purpose};
use crate::space::{SegmentKind, SegmentSpec};
use crate::statistics::Count;
use crate::txn::undo::Undo;
use crate::txn::{LockMode, Reader, Writer};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Isolation {
    ReadCommitted,
    /// Snapshot isolation.
    RepeatableRead,
}

/// A point that a transaction can go back to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Savepoint(u64);

/// Costs nothing until its first change. Dropped unfinished, it rolls back in the background.
///
/// A change that fails, or whose future is dropped, may be partly done: roll back past it. The
/// exception is [`Error::RowChanged`], after which the statement restarts.
pub struct Transaction {
    database: Database,
    writer: Writer,
    isolation: Isolation,
    /// The moment that REPEATABLE READ keeps to.
    fixed: Option<Arc<Reading>>,
    oldest_snapshot: Scn,
    locks: Vec<(u64, LockMode)>,
    /// The changes between these two points cancel out, after a restart.
    cancelled: Option<(Savepoint, Savepoint)>,
    committing: bool,
}

impl Database {
    pub fn begin(&self, isolation: Isolation) -> Transaction {
        Transaction {
            database: self.clone(),
            writer: self.new_writer(),
            isolation,
            fixed: None,
            oldest_snapshot: Scn(u64::MAX),
            locks: Vec::new(),
            cancelled: None,
            committing: false,
        }
    }
}

impl Transaction {
    /// Takes a table lock until the end of the transaction. Take one on every table read or changed.
    pub async fn lock(&mut self, key: u64, mode: LockMode) -> Result<()> {
        self.acquire(key, mode, true).await
    }

    /// Takes exclusively a lock whose shared holders change nothing. So it need not wait for dead
    /// instances' transactions to be rolled back.
    pub async fn lock_out_readers(&mut self, key: u64) -> Result<()> {
        self.acquire(key, LockMode::Exclusive, false).await
    }

    /// How many table locks it holds.
    pub fn lock_count(&self) -> usize {
        self.locks.len()
    }

    /// Gives up all but the first `count` table locks. Nothing may have been done under them.
    pub fn keep_locks(&mut self, count: usize) {
        for (key, mode) in self.locks.drain(count.min(self.locks.len())..) {
            self.writer.txns.locks.release(self.writer.party, key, mode);
        }
    }

    async fn acquire(&mut self, key: u64, mode: LockMode, awaits_orphans: bool) -> Result<()> {
        if !self
            .locks
            .iter()
            .any(|held| held.0 == key && held.1 >= mode)
        {
            self.database
                .life()
                .guard(self.writer.acquire(key, mode, awaits_orphans))
                .await?;
            self.locks.push((key, mode));
        }
        Ok(())
    }

    /// The snapshot for a statement, to be taken after its locks.
    pub async fn snapshot(&mut self) -> Result<Snapshot> {
        if let Some(fixed) = &self.fixed {
            return Ok(self.snapshot_at(fixed.clone()));
        }
        let reading = self.read_clock().await?;
        if self.isolation == Isolation::RepeatableRead {
            // Otherwise an instance whose clock is behind could later commit below the snapshot. That
            // would be consistent, but the transaction would see past its first statement.
            let spread = self.writer.txns.cluster.spread(reading.scn).map(Ok);
            self.database.life().guard(spread).await?;
            self.fixed = Some(reading.clone());
        }
        Ok(self.snapshot_at(reading))
    }

    /// A snapshot of this moment, whatever the isolation level.
    pub async fn latest_snapshot(&mut self) -> Result<Snapshot> {
        let reading = self.read_clock().await?;
        Ok(self.snapshot_at(reading))
    }

    async fn read_clock(&self) -> Result<Arc<Reading>> {
        self.database
            .life()
            .guard(self.database.read_clock())
            .await
            .map(Arc::new)
    }

    fn snapshot_at(&mut self, reading: Arc<Reading>) -> Snapshot {
        self.oldest_snapshot = self.oldest_snapshot.min(reading.scn);
        Snapshot::new(
            Reader::new(self.writer.txns.clone(), reading, self.writer.xid()),
            self.database.life().clone(),
        )
    }

    pub fn savepoint(&self) -> Savepoint {
        Savepoint(
            self.writer
                .started
                .as_ref()
                .map_or(0, |started| started.depth),
        )
    }

    /// Whether it has changed or locked any row, and not rolled that back.
    pub fn has_changes(&self) -> bool {
        self.savepoint().0 > 0
    }

    pub async fn rollback_to(&mut self, savepoint: Savepoint) -> Result<()> {
        self.cancelled = None;
        let Writer {
            txns,
            started: Some(started),
            ..
        } = &mut self.writer
        else {
            return Ok(());
        };
        self.database
            .life()
            .guard(rollback::roll_back(txns, started, savepoint.0))
            .await
    }

    /// Takes back the changes since `savepoint` but keeps their row locks, so that a statement
    /// that restarts cannot starve.
    pub async fn restart_from(&mut self, savepoint: Savepoint) -> Result<()> {
        let floor = self
            .cancelled
            .take()
            .filter(|(from, _)| *from == savepoint)
            .map_or(savepoint, |(_, to)| to);
        if !self
            .database
            .life()
            .guard(Box::pin(rollback::compensate(&mut self.writer, floor.0)))
            .await?
        {
            return self.rollback_to(savepoint).await;
        }
        self.cancelled = Some((savepoint, self.savepoint()));
        Ok(())
    }

    /// Returns once the commit is durable, and visible on every instance.
    pub async fn commit(mut self) -> Result<()> {
        self.committing = true;
        let matters = self.has_changes();
        self.finish()
            .await
            .map_err(|error| if matters { Error::CommitUnknown } else { error })
    }

    pub async fn rollback(mut self) -> Result<()> {
        self.finish().await
    }

    async fn finish(&mut self) -> Result<()> {
        let Writer {
            txns,
            started: Some(started),
            ..
        } = &mut self.writer
        else {
            return Ok(());
        };
        let life = self.database.life();
        // A transaction that cannot end would hold its rows for ever. Stopping hands it to recovery.
        life.guard(rollback::finish(txns, started, self.committing))
            .await
            .inspect_err(|error| life.stop(error.clone()))?;
        let count = if self.committing {
            Count::Commits
        } else {
            Count::Rollbacks
        };
        txns.cache.statistics.add(count, 1);
        self.writer.started = None;
        Ok(())
    }

    /// Makes an empty segment, which a rollback frees.
    pub async fn create_segment(&mut self, spec: SegmentSpec) -> Result<Segment> {
        let purpose = match spec.kind {
            SegmentKind::Table => Purpose::Table,
            SegmentKind::Index => Purpose::Index,
        };
        let new = NewSegment {
            purpose,
            tablespace: &spec.tablespace,
            settings: spec.settings,
            owner: spec.owner,
        };

        self.database
            .life()
            .guard(Box::pin(self.writer.create_segment(new)))
            .await
    }

    /// Frees a segment once the transaction has committed.
    pub async fn drop_segment(&mut self, segment: Segment) -> Result<()> {
        self.after_commit(Undo::DroppedSegment(segment)).await
    }

    /// Empties a segment once the transaction has committed, and gives what to call it from then on.
    /// That takes no space. Unless it is to `reuse` its extents, it goes back to its initial size.
    pub async fn truncate_segment(&mut self, segment: Segment, reuse: bool) -> Result<Segment> {
        let naming = self.writer.txns.cache.change(|change| {
            // Its extents cannot be kept if they cannot be known.
            Header::of_any(change.read(segment.header())?)?;
            Ok(Segment::new(
                control::next_object_id(change)?,
                segment.header(),
                change.scn(),
            ))
        });
        let empty = self.database.life().guard(naming).await?;
        self.after_commit(Undo::TruncatedSegment { empty, reuse })
            .await
            .map(|()| empty)
    }

    async fn after_commit(&mut self, record: Undo<'_>) -> Result<()> {
        let noted = self
            .writer
            .change(|change, undo| undo.append(change, record));
        self.database.life().guard(noted).await?;
        self.writer
            .started
            .iter_mut()
            .for_each(|started| started.drops = true);
        Ok(())
    }

    /// Inserts the rows, and sets their ids.
    pub async fn insert(&mut self, table: Segment, rows: &mut Rows) -> Result<()> {
        let (writer, oldest) = (&mut self.writer, self.oldest_snapshot);
        self.database
            .life()
            .guard(async {
                Inserter::new(writer, table, oldest)
                    .await?
                    .insert(writer, rows)
                    .await
            })
            .await
    }

    /// Replaces a row that `snapshot` sees, as [`Transaction::lock_row`] locks it. At most once for
    /// each row and snapshot.
    pub async fn update(
        &mut self,
        snapshot: &Snapshot,
        table: Segment,
        id: RowId,
        row: RowRef<'_>,
    ) -> Result<()> {
        let target = self.target(snapshot, table, id);
        self.database
            .life()
            .guard(target.update(&mut self.writer, row, self.oldest_snapshot))
            .await
    }

    /// Deletes a row that `snapshot` sees, as [`Transaction::lock_row`] locks it.
    pub async fn delete(&mut self, snapshot: &Snapshot, table: Segment, id: RowId) -> Result<()> {
        let target = self.target(snapshot, table, id);
        self.database
            .life()
            .guard(target.delete(&mut self.writer))
            .await
    }

    /// Locks a row that `snapshot` sees, waiting for its holder. If it has changed since, fails with
    /// [`Error::Serialization`], or under READ COMMITTED with [`Error::RowChanged`] and the row locked.
    pub async fn lock_row(&mut self, snapshot: &Snapshot, table: Segment, id: RowId) -> Result<()> {
        let target = self.target(snapshot, table, id);
        self.database
            .life()
            .guard(target.lock(&mut self.writer))
            .await
    }

    fn target<'a>(&self, snapshot: &'a Snapshot, table: Segment, id: RowId) -> Target<'a> {
        Target {
            reader: snapshot.reader(),
            table,
            id,
            restarts: self.isolation == Isolation::ReadCommitted,
        }
    }

    /// Keys compare as bytes. With `unique`, true means that the key is now there twice: ask
    /// [`Transaction::index_has_duplicate`] at the end of the statement.
    pub async fn index_insert(
        &mut self,
        index: Segment,
        key: &[u8],
        id: RowId,
        unique: bool,
    ) -> Result<bool> {
        self.database
            .life()
            .guard(btree::insert(&mut self.writer, index, key, id, unique))
            .await
    }

    /// The transaction must have locked the row.
    pub async fn index_delete(&mut self, index: Segment, key: &[u8], id: RowId) -> Result<()> {
        self.database
            .life()
            .guard(btree::set_deleted(&mut self.writer, index, key, id, true))
            .await
    }

    /// Waits for other transactions that have inserted or deleted the key.
    pub async fn index_has_duplicate(&mut self, index: Segment, key: &[u8]) -> Result<bool> {
        self.database
            .life()
            .guard(btree::has_duplicate(&self.writer, index, key))
            .await
    }

    /// Fills an index that this transaction created, under an exclusive lock. Each batch is sorted
    /// by key and id, and ascending batches are fastest.
    pub async fn index_load(&mut self, index: Segment, entries: &Entries) -> Result<()> {
        self.database
            .life()
            .guard(btree::load(&self.writer.txns, index, entries))
            .await
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        let (party, locks) = (self.writer.party, std::mem::take(&mut self.locks));
        let release = move |txns: &crate::txn::Transactions| {
            locks
                .into_iter()
                .for_each(|(key, mode)| txns.locks.release(party, key, mode))
        };
        let Some(mut started) = self.writer.started.take() else {
            return release(&self.writer.txns);
        };
        let (txns, committing) = (self.writer.txns.clone(), self.committing);
        self.database.life().spawn(async move {
            rollback::finish(&txns, &mut started, committing).await?;
            release(&txns);
            Ok(())
        });
    }
}
