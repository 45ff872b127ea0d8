//! VALIDATE DATABASE: audits every table, index, rollback segment and data file while rows change.
//!
//! It holds the gate that all DDL passes, so the catalog stays as it was read and no space is freed.
//! A table and its indexes are compared at one snapshot, in bounded memory: each is
//! read once, in its own order, into a digest of the entries that it has or should have.

use std::sync::Arc;

use ashlar_engine::{
    Entries, Error as EngineError, LockMode, Row, RowId, Rows, SegmentKind, Snapshot, Transaction,
    Verdict,
};
use md5::{Digest, Md5};
use rustc_hash::FxHashSet;

use crate::dictionary::{Dictionary, Identity, Index, KeyShape, Table};
use crate::error::{Result, SqlError, state};
use crate::types::Value;

/// How many entries that changed after the snapshot are remembered for a table. The rows of any more are fetched.
const MAX_CHANGING: usize = 1 << 20;

/// An object's kind and name, and what was found in it.
pub type Finding = (&'static str, String, Verdict);

pub async fn validate(
    dictionary: &Dictionary,
    transaction: &mut Transaction,
) -> Result<Vec<Finding>> {
    transaction.lock(super::gate(), LockMode::Exclusive).await?;
    let (database, mut findings) = (&dictionary.database, Vec::new());
    let (tables, complete): (Vec<Arc<Table>>, _) = match dictionary.catalog(transaction).await {
        Ok(catalog) => (catalog.tables, true),
        Err(error) if error.sqlstate() == state::CORRUPT => {
            let problem = format!(
                "{}, so users' tables and the data files were not checked",
                error.message()
            );
            findings.push((
                "dictionary",
                "sys".to_owned(),
                Verdict {
                    blocks: 0,
                    problem: Some(problem),
                },
            ));
            (dictionary.own_tables().to_vec(), false)
        }
        Err(error) => return Err(error),
    };
    let mut segments = Vec::new();
    for table in &tables {
        segments.push(table.segment());
        segments.extend(table.indexes.iter().map(Index::segment));
        check_table(dictionary, transaction, table, &mut findings).await?;
    }
    for (name, verdict) in database.check_rollback_segments().await? {
        findings.push(("rollback segment", name, verdict));
    }
    if complete {
        for (name, verdict) in database.check_data_files(&segments).await? {
            findings.push(("data file", name, verdict));
        }
    }
    // An instance that has lost its lease has lost the gate too. It then gets no snapshot.
    transaction.latest_snapshot().await?;
    Ok(findings)
}

fn full_name(identity: &Identity) -> String {
    format!("{}.{}", identity.owner, identity.name)
}

/// Reading a stored value fails only if it is damaged.
fn damage(error: SqlError) -> EngineError {
    EngineError::Corrupt(error.message().to_owned())
}

async fn check_table(
    dictionary: &Dictionary,
    transaction: &mut Transaction,
    table: &Table,
    findings: &mut Vec<Finding>,
) -> Result<()> {
    let database = &dictionary.database;
    let mut verdict = database
        .check_segment(table.segment(), SegmentKind::Table)
        .await?;
    let mut audits = Vec::new();
    for index in &table.indexes {
        let verdict = database
            .check_segment(index.segment(), SegmentKind::Index)
            .await?;
        audits.push(IndexAudit::new(table, index, verdict));
    }
    let snapshot = transaction.latest_snapshot().await?;
    for audit in &mut audits {
        let outcome = audit.read_entries(&snapshot, false).await;
        audit.verdict.note(outcome)?;
    }
    verdict.note(read_rows(&snapshot, table, &mut audits).await)?;
    let damaged = verdict.problem.is_some();
    findings.push(("table", full_name(&table.identity), verdict));
    for mut audit in audits {
        if damaged {
            let problem = "it cannot be compared with its table, which is damaged";
            audit.verdict.problem.get_or_insert(problem.to_owned());
        } else if audit.verdict.problem.is_none() && audit.entries != audit.rows {
            let (found, wanted) = (audit.entries.count, audit.rows.count);
            let outcome = audit.read_entries(&snapshot, true).await;
            audit.verdict.note(outcome)?;
            let problem =
                format!("it has entries for {found} rows, and should have them for {wanted}");
            audit.verdict.problem.get_or_insert(problem);
        }
        findings.push(("index", full_name(&audit.index.identity), audit.verdict));
    }
    Ok(())
}

/// Decodes every row, and tells each audit of the entry that the row should have.
async fn read_rows(
    snapshot: &Snapshot,
    table: &Table,
    audits: &mut [IndexAudit<'_>],
) -> Result<(), EngineError> {
    let (mut scan, mut rows, mut key) =
        (snapshot.scan(table.segment()), Rows::default(), Vec::new());
    while scan.next(&mut rows).await? {
        for (id, row) in rows.iter() {
            let values = table.decode(row).map_err(|error| {
                EngineError::Corrupt(format!(
                    "in row {}, {}",
                    id.extended(table.segment()),
                    error.message()
                ))
            })?;
            for audit in audits.iter_mut() {
                if audit.index.key_of_values(&values, &mut key) != KeyShape::AllNull {
                    let digest = digest(&key, id);
                    if !audit.changing.contains(&digest) {
                        audit.rows.add(digest);
                    }
                }
            }
        }
    }
    Ok(())
}

fn digest(key: &[u8], id: RowId) -> u128 {
    let digest = Md5::new().chain_update(key).chain_update(id.to_bytes());
    u128::from_le_bytes(digest.finalize().into())
}

/// A set of entries, as their number and the sum of their digests.
#[derive(Default, PartialEq)]
struct Tally {
    count: u64,
    sum: u128,
}

impl Tally {
    fn add(&mut self, digest: u128) {
        (self.count, self.sum) = (self.count + 1, self.sum.wrapping_add(digest));
    }
}

struct IndexAudit<'a> {
    table: &'a Table,
    index: &'a Index,
    verdict: Verdict,
    /// The entries that it has, and those that it should have, other than the `changing` ones.
    entries: Tally,
    rows: Tally,
    /// The entries that have changed since the snapshot, which may or may not see their rows.
    changing: FxHashSet<u128>,
}

impl<'a> IndexAudit<'a> {
    fn new(table: &'a Table, index: &'a Index, verdict: Verdict) -> Self {
        let (entries, rows, changing) = Default::default();
        Self {
            table,
            index,
            verdict,
            entries,
            rows,
            changing,
        }
    }

    /// Only if `thorough` does it fetch each row, to name a stray entry. That reads the table at random,
    /// and for each row that has changed, the undo of its whole block.
    async fn read_entries(
        &mut self,
        snapshot: &Snapshot,
        thorough: bool,
    ) -> Result<(), EngineError> {
        let (table, index) = (self.table, self.index);
        let mut check = snapshot.check_index(index.segment());
        let (mut entries, mut settled, mut row) = (Entries::default(), Vec::new(), Row::default());
        let (mut key, mut scratch) = (Vec::new(), Value::Null);
        // The last key that counted, and whether it is known to hold a NULL, and so may repeat.
        let (mut last_key, mut has_null) = (Vec::new(), false);
        while check.next(&mut entries, &mut settled).await? {
            for (place, &settled) in settled.iter().enumerate() {
                let (entry, id) = entries.get(place);
                if !settled && self.changing.len() < MAX_CHANGING / table.indexes.len() {
                    self.changing.insert(digest(entry, id));
                    continue;
                }
                let wrong = |what: &str| {
                    let row = id.extended(table.segment());
                    Err(EngineError::Corrupt(format!(
                        "its entry for row {row} {what}"
                    )))
                };
                let repeats = index.unique && entry == last_key && !has_null;
                let mut shape = None;
                if thorough || repeats || !settled {
                    if snapshot.fetch(table.segment(), id, &mut row).await? {
                        let found = index
                            .key_of_row(table, row.view(), &mut scratch, &mut key)
                            .map_err(damage)?;
                        shape = (found != KeyShape::AllNull && key == entry).then_some(found);
                    }
                    match shape {
                        None if settled => {
                            return wrong("is stray: the table has no such row with that key");
                        }
                        None => continue,
                        Some(KeyShape::Complete) if repeats => {
                            return wrong(
                                "has the same key as another, though the index is unique",
                            );
                        }
                        Some(_) => {}
                    }
                }
                has_null = shape == Some(KeyShape::SomeNull) || has_null && entry == last_key;
                entry.clone_into(&mut last_key);
                self.entries.add(digest(entry, id));
            }
        }
        Ok(())
    }
}
