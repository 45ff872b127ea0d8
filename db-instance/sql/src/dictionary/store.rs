//! Reads rows through an index, and changes rows together with their indexes.
//!
//! Users' tables and the dictionary's own are changed only through [`Writer`], so that each row that
//! is not all NULL in an index's columns has exactly one live entry there.

use std::ops::Bound;

use ashlar_engine::{Entries, IndexScan, Row, RowId, Rows, Snapshot, Transaction};

use super::schema::{Index, KeyShape, Table};
use crate::error::{Result, SqlError, error, naming};
use crate::types::{TimeZone, Value, key, text};

/// Inserted rows are handed to the engine once they reach this size.
const BATCH_BYTES: usize = 256 << 10;
/// Keys that may be duplicates are first re-examined when there are this many.
const SUSPECTS: usize = 4096;

/// The keys from `lower` up to, and without, `upper`.
pub struct KeyRange {
    pub lower: Vec<u8>,
    pub upper: Vec<u8>,
}

impl KeyRange {
    /// The keys whose first columns are those of `prefix`.
    pub fn starting_with(prefix: Vec<u8>) -> Self {
        Self {
            upper: [prefix.as_slice(), &[key::AFTER]].concat(),
            lower: prefix,
        }
    }
}

/// Yields the visible rows in a range of an index, in the index's order.
#[derive(Default)]
pub struct IndexReader {
    scan: Option<IndexScan>,
    entries: Entries,
    position: usize,
    key: Vec<u8>,
    scratch: Value,
    pub row: Row,
}

impl IndexReader {
    pub fn start(
        &mut self,
        snapshot: &Snapshot,
        index: &Index,
        KeyRange { lower, upper }: KeyRange,
    ) {
        self.entries.clear();
        self.scan = (lower < upper).then(|| {
            snapshot.index_scan(
                index.segment(),
                Bound::Included(lower),
                Bound::Excluded(upper),
            )
        });
    }

    /// Leaves the next row in `self.row`.
    pub async fn next(
        &mut self,
        snapshot: &Snapshot,
        table: &Table,
        index: &Index,
    ) -> Result<Option<RowId>> {
        loop {
            while self.position < self.entries.len() {
                let (key, id) = self.entries.get(self.position);
                self.position += 1;
                if snapshot
                    .fetch(table.segment(), id, &mut self.row)
                    .await
                    .map_err(naming(table.name()))?
                {
                    index.key_of_row(table, self.row.view(), &mut self.scratch, &mut self.key)?;
                    if self.key == key {
                        return Ok(Some(id));
                    }
                }
            }
            self.position = 0;
            let Some(scan) = &mut self.scan else {
                return Ok(None);
            };
            if !scan
                .next(&mut self.entries)
                .await
                .map_err(naming(index.name()))?
            {
                self.scan = None;
            }
        }
    }
}

/// The rows whose key starts with `prefix`, at most `limit` of them.
pub async fn lookup(
    snapshot: &Snapshot,
    table: &Table,
    index: &Index,
    prefix: Vec<u8>,
    limit: usize,
) -> Result<Vec<(RowId, Vec<Value>)>> {
    let (mut reader, mut rows) = (IndexReader::default(), Vec::new());
    reader.start(snapshot, index, KeyRange::starting_with(prefix));
    while rows.len() < limit
        && let Some(id) = reader.next(snapshot, table, index).await?
    {
        rows.push((id, table.decode(reader.row.view())?));
    }
    Ok(rows)
}

/// Shows a key as `(a, b)=(1, 2)`.
pub fn describe_key(table: &Table, index: &Index, values: &[Value]) -> String {
    let shown = |(column, _): &(usize, bool)| {
        text::to_string(&values[*column], table.columns[*column].ty, &TimeZone::UTC)
    };
    format!(
        "({})=({})",
        table.key_names(index),
        index
            .columns
            .iter()
            .map(shown)
            .collect::<Vec<_>>()
            .join(", ")
    )
}

pub async fn duplicate_key(
    transaction: &mut Transaction,
    table: &Table,
    index: &Index,
    key: &[u8],
) -> SqlError {
    let error = error!(
        UNIQUE,
        "duplicate key value violates unique constraint \"{}\" (ORA-00001)",
        index.name()
    );
    let rows = async {
        lookup(
            &transaction.latest_snapshot().await?,
            table,
            index,
            key.to_vec(),
            1,
        )
        .await
    };
    match rows.await.ok().and_then(|mut rows| rows.pop()) {
        Some((_, values)) => error.with_detail(format!(
            "Key {} already exists.",
            describe_key(table, index, &values)
        )),
        None => error,
    }
    .with_constraint(index.name())
    .quoting(table.identity.id, &table.identity.owner)
}

/// One statement's changes to one table. [`Writer::finish`] must end it.
#[derive(Default)]
pub struct Writer {
    row: Row,
    field: Vec<u8>,
    batch: Rows,
    key: Vec<u8>,
    old_key: Vec<u8>,
    scratch: Value,
    /// By index: keys that an update may have duplicated, and that a later update may set right.
    suspects: Vec<(usize, Vec<u8>)>,
    confirmed: usize,
}

impl Writer {
    /// Queues a row. Returns whether it is time to [`Writer::flush`].
    pub fn queue(&mut self, table: &Table, values: &[Value]) -> bool {
        table.encode(values, &mut self.field, &mut self.row);
        self.batch.push(self.row.view());
        self.batch.bytes() >= BATCH_BYTES || self.batch.len() >= BATCH_BYTES / 32
    }

    pub async fn flush(&mut self, transaction: &mut Transaction, table: &Table) -> Result<()> {
        if let Err(index) = self.insert_queued(transaction, table, &[]).await? {
            return Err(self.duplicate(transaction, table, index).await);
        }
        Ok(())
    }

    /// Inserts the queued rows, and returns the last one's id. At a duplicate key it stops and returns
    /// the index's place instead, and the caller must roll back. The indexes at the places in `first` are
    /// tried before the others.
    pub async fn insert_queued(
        &mut self,
        transaction: &mut Transaction,
        table: &Table,
        first: &[usize],
    ) -> Result<Result<Option<RowId>, usize>> {
        let Some(last) = self.batch.len().checked_sub(1) else {
            return Ok(Ok(None));
        };
        transaction
            .insert(table.segment(), &mut self.batch)
            .await
            .map_err(naming(table.name()))?;
        let mut outcome = Ok(Some(self.batch.get(last).0));
        let others = (0..table.indexes.len()).filter(|place| !first.contains(place));
        'indexes: for place in first.iter().copied().chain(others) {
            let index = &table.indexes[place];
            for position in 0..=last {
                let (id, row) = self.batch.get(position);
                let shape = index.key_of_row(table, row, &mut self.scratch, &mut self.key)?;
                if add_entry(transaction, index, &self.key, shape, id).await?
                    && transaction
                        .index_has_duplicate(index.segment(), &self.key)
                        .await?
                {
                    outcome = Err(place);
                    break 'indexes;
                }
            }
        }
        self.batch.clear();
        Ok(outcome)
    }

    /// The error for the key at which [`Writer::insert_queued`] stopped.
    pub async fn duplicate(
        &mut self,
        transaction: &mut Transaction,
        table: &Table,
        index: usize,
    ) -> SqlError {
        Box::pin(duplicate_key(
            transaction,
            table,
            &table.indexes[index],
            &self.key,
        ))
        .await
    }

    /// `old` needs values only in indexed columns.
    pub async fn update(
        &mut self,
        transaction: &mut Transaction,
        snapshot: &Snapshot,
        table: &Table,
        id: RowId,
        old: &[Value],
        new: &[Value],
    ) -> Result<()> {
        table.encode(new, &mut self.field, &mut self.row);
        transaction
            .update(snapshot, table.segment(), id, self.row.view())
            .await
            .map_err(naming(table.name()))?;
        for (place, index) in table.indexes.iter().enumerate() {
            let (old_shape, shape) = (
                index.key_of_values(old, &mut self.old_key),
                index.key_of_values(new, &mut self.key),
            );
            if self.key != self.old_key {
                remove_entry(transaction, index, &self.old_key, old_shape, id).await?;
                if add_entry(transaction, index, &self.key, shape, id).await? {
                    self.suspects.push((place, self.key.clone()));
                }
            }
        }
        if self.suspects.len() >= SUSPECTS + 2 * self.confirmed {
            self.examine_suspects(transaction, table).await?;
        }
        Ok(())
    }

    /// `old` needs values only in indexed columns.
    pub async fn delete(
        &mut self,
        transaction: &mut Transaction,
        snapshot: &Snapshot,
        table: &Table,
        id: RowId,
        old: &[Value],
    ) -> Result<()> {
        transaction
            .delete(snapshot, table.segment(), id)
            .await
            .map_err(naming(table.name()))?;
        for index in &table.indexes {
            let shape = index.key_of_values(old, &mut self.old_key);
            remove_entry(transaction, index, &self.old_key, shape, id).await?;
        }
        Ok(())
    }

    /// About how much memory the keys take that are duplicates so far.
    pub fn held_bytes(&self) -> usize {
        self.confirmed * 3 * (48 + self.key.len())
    }

    /// Keeps the suspects that are duplicates now. One that is dropped is reported again if it is duplicated later.
    async fn examine_suspects(
        &mut self,
        transaction: &mut Transaction,
        table: &Table,
    ) -> Result<()> {
        for (place, key) in std::mem::take(&mut self.suspects) {
            if transaction
                .index_has_duplicate(table.indexes[place].segment(), &key)
                .await?
            {
                self.suspects.push((place, key));
            }
        }
        self.confirmed = self.suspects.len();
        Ok(())
    }

    /// Inserts what is queued, and checks uniqueness as of the end of the statement.
    pub async fn finish(&mut self, transaction: &mut Transaction, table: &Table) -> Result<()> {
        self.flush(transaction, table).await?;
        self.examine_suspects(transaction, table).await?;
        match self.suspects.first() {
            Some((place, key)) => {
                Err(duplicate_key(transaction, table, &table.indexes[*place], key).await)
            }
            None => Ok(()),
        }
    }
}

/// Returns whether the key may now be a forbidden duplicate.
async fn add_entry(
    transaction: &mut Transaction,
    index: &Index,
    key: &[u8],
    shape: KeyShape,
    id: RowId,
) -> Result<bool> {
    if shape == KeyShape::AllNull {
        return Ok(false);
    }
    let unique = index.unique && shape == KeyShape::Complete;
    transaction
        .index_insert(index.segment(), key, id, unique)
        .await
        .map_err(naming(index.name()))
}

async fn remove_entry(
    transaction: &mut Transaction,
    index: &Index,
    key: &[u8],
    shape: KeyShape,
    id: RowId,
) -> Result<()> {
    if shape == KeyShape::AllNull {
        return Ok(());
    }
    transaction
        .index_delete(index.segment(), key, id)
        .await
        .map_err(naming(index.name()))
}
