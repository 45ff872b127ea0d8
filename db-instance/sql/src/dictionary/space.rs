//! What the dictionary knows of space: which tablespaces may be written, and what ANALYZE has found.

use std::collections::BTreeMap;
use std::sync::Arc;

use ashlar_engine::{Error as EngineError, LockMode, Snapshot, TablespaceInfo, Transaction};

use super::layout::{self, Part};
use super::{Dictionary, lock_key};
use crate::error::Result;
use crate::types::Value;

/// A table, as ANALYZE last found it.
#[derive(Clone, Copy)]
pub struct Statistics {
    pub rows: i64,
    /// What the rows would take, each in one piece.
    pub row_bytes: i64,
    pub chained: i64,
    /// Below and above the high water mark.
    pub blocks: i64,
    pub empty_blocks: i64,
    /// A timestamp in UTC.
    pub analyzed: i64,
}

/// Held shared to change anything in a tablespace, and exclusively to make it read-only or writable.
pub fn writing_lock(tablespace: u32) -> u64 {
    lock_key("", &format!("write {tablespace}"))
}

impl Dictionary {
    /// Keeps a tablespace writable until the transaction ends. Gives the lock's key.
    pub async fn lock_for_writing(
        &self,
        transaction: &mut Transaction,
        tablespace: u32,
    ) -> Result<u64> {
        let key = writing_lock(tablespace);
        transaction.lock(key, LockMode::Shared).await?;
        match self
            .tablespaces()
            .await?
            .iter()
            .find(|it| it.number == tablespace && it.read_only)
        {
            Some(info) => Err(EngineError::ReadOnly(info.name.clone()).into()),
            None => Ok(key),
        }
    }

    /// What they say of a tablespace is certain only under one of its locks.
    async fn tablespaces(&self) -> Result<Arc<[TablespaceInfo]>> {
        let version = self.database.ddl_version();
        if let Some(known) = &self.cache.lock().at(version).tablespaces {
            return Ok(known.clone());
        }
        let read = Box::pin(self.database.tablespaces()).await?.into();
        Ok(self
            .cache
            .lock()
            .at(version)
            .tablespaces
            .insert(read)
            .clone())
    }

    pub async fn set_statistics(
        &self,
        transaction: &mut Transaction,
        table: u32,
        statistics: Option<Statistics>,
    ) -> Result<()> {
        self.delete(transaction, Part::Statistics, 0, &[table.into()])
            .await?;
        let row = |it: Statistics| {
            let counts = [
                table.into(),
                it.rows,
                it.row_bytes,
                it.chained,
                it.blocks,
                it.empty_blocks,
            ];
            counts
                .into_iter()
                .map(Value::Int)
                .chain([Value::Timestamp(it.analyzed)])
                .collect()
        };
        self.insert(
            transaction,
            Part::Statistics,
            statistics.into_iter().map(row).collect(),
        )
        .await
    }

    pub(super) async fn statistics(
        &self,
        snapshot: &Snapshot,
    ) -> Result<BTreeMap<u32, Statistics>> {
        let read = |row: &Vec<Value>| {
            let [table, rows, row_bytes, chained, blocks, empty_blocks] =
                std::array::from_fn(|place| row[place].int());
            (
                table as u32,
                Statistics {
                    rows,
                    row_bytes,
                    chained,
                    blocks,
                    empty_blocks,
                    analyzed: row[6].timestamp(),
                },
            )
        };
        Ok(layout::read_all(snapshot, self.part(Part::Statistics))
            .await?
            .iter()
            .map(read)
            .collect())
    }
}
