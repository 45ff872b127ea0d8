//! Reading the database as it was at one moment.

use std::ops::Bound;
use std::sync::Arc;

use crate::access::btree::RangeScan;
use crate::access::read::{self, TableScan};
use crate::block::row::{Entries, Row, Rows};
use crate::error::Result;
use crate::ids::{RowId, Scn, Segment};
use crate::life::Life;
use crate::txn::Reader;

/// Sees what had committed at its SCN, and what its transaction had changed when it was taken.
/// It never waits for a row lock. While it lives, the undo that it needs is kept if there is room.
#[derive(Clone)]
pub struct Snapshot(Arc<(Reader, Life)>);

impl Snapshot {
    pub(crate) fn new(reader: Reader, life: Life) -> Snapshot {
        Snapshot(Arc::new((reader, life)))
    }

    pub(crate) fn reader(&self) -> &Reader {
        &self.0.0
    }

    pub(crate) fn life(&self) -> &Life {
        &self.0.1
    }

    pub fn scn(&self) -> Scn {
        self.reader().scn()
    }

    /// Whether it sees the transaction that made `segment`. If not, the segment may lack rows or
    /// entries that the snapshot should see, and must not be read.
    pub async fn sees(&self, segment: Segment) -> Result<bool> {
        self.life()
            .guard(read::sees_creator(self.reader(), segment))
            .await
    }

    /// Puts the row in `row`, or gives false if the snapshot sees none there.
    pub async fn fetch(&self, table: Segment, id: RowId, row: &mut Row) -> Result<bool> {
        self.life()
            .guard(read::fetch(self.reader(), table, id, row))
            .await
    }

    /// Like [`Snapshot::fetch`], for an extended ROWID that may be anything. Gives the id of the row.
    pub async fn fetch_extended(
        &self,
        table: Segment,
        rowid: &str,
        row: &mut Row,
    ) -> Result<Option<RowId>> {
        let Some(id) = RowId::from_extended(rowid, table) else {
            return Ok(None);
        };
        let within = self
            .life()
            .guard(read::is_within(self.reader(), table, id))
            .await?;
        Ok((within && self.fetch(table, id, row).await?).then_some(id))
    }

    pub fn scan(&self, table: Segment) -> Scan {
        Scan {
            snapshot: self.clone(),
            scan: TableScan::new(table),
        }
    }

    /// Entries in ascending order, each at most once. They are candidates: fetch the row, and keep
    /// it only if it has the entry's key.
    pub fn index_scan(
        &self,
        index: Segment,
        lower: Bound<Vec<u8>>,
        upper: Bound<Vec<u8>>,
    ) -> IndexScan {
        IndexScan {
            snapshot: self.clone(),
            scan: RangeScan::new(index, lower, upper),
        }
    }
}

pub struct Scan {
    snapshot: Snapshot,
    scan: TableScan,
}

impl Scan {
    /// How many of the rows so far were chained or migrated.
    pub fn chained_rows(&self) -> u64 {
        self.scan.chained
    }

    /// Refills `rows`. At the end it leaves them empty and gives false.
    pub async fn next(&mut self, rows: &mut Rows) -> Result<bool> {
        self.snapshot
            .life()
            .guard(self.scan.next(self.snapshot.reader(), rows))
            .await
    }
}

pub struct IndexScan {
    snapshot: Snapshot,
    scan: RangeScan,
}

impl IndexScan {
    /// Refills `entries`. At the end it leaves them empty and gives false.
    pub async fn next(&mut self, entries: &mut Entries) -> Result<bool> {
        self.snapshot
            .life()
            .guard(self.scan.next(self.snapshot.reader(), entries))
            .await
    }
}
