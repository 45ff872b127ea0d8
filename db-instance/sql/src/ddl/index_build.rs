//! Fills a new index: one scan of its table, one sort, and a load in ascending order.

use ashlar_engine::{Entries, RowId, Rows};

use super::Definer;
use crate::dictionary::{Index, KeyShape, Table, store};
use crate::error::{Result, SqlError, error};
use crate::execute::KeySort;
use crate::types::Value;

/// Entries go to the engine in batches of about this size, so that other tasks get turns.
const LOAD_BYTES: usize = 256 << 10;

impl Definer<'_> {
    pub(super) async fn build(&mut self, table: &Table, index: &Index) -> Result<()> {
        let mut sort = KeySort::new(self.context);
        let built = async {
            self.sort_entries(table, index, &mut sort).await?;
            self.load(table, index, &mut sort).await
        }
        .await;
        sort.conclude(built).await
    }

    /// Each is its key, its row's id, and a byte that says whether the key must be unique. One that
    /// holds a NULL may repeat even in a unique index.
    async fn sort_entries(
        &mut self,
        table: &Table,
        index: &Index,
        sort: &mut KeySort,
    ) -> Result<()> {
        let mut scan = self.transaction.snapshot().await?.scan(table.segment());
        let (mut rows, mut key, mut scratch) = (Rows::default(), Vec::new(), Value::Null);
        while scan.next(&mut rows).await? {
            for (id, row) in rows.iter() {
                let shape = index.key_of_row(table, row, &mut scratch, &mut key)?;
                if shape != KeyShape::AllNull {
                    key.extend(id.to_bytes());
                    key.push((index.unique && shape == KeyShape::Complete).into());
                    sort.push(&key).await?;
                }
            }
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    async fn load(&mut self, table: &Table, index: &Index, sort: &mut KeySort) -> Result<()> {
        let (mut entries, mut bytes) = (Entries::default(), 0);
        let (mut entry, mut previous) = (Vec::new(), Vec::new());
        loop {
            let more = sort.next(&mut entry).await?;
            if more {
                let (key, id, unique) = (entry.split_last())
                    .and_then(|(unique, rest)| {
                        rest.split_last_chunk().map(|(key, id)| (key, id, unique))
                    })
                    .ok_or_else(|| SqlError::corrupt("a sorted index entry"))?;
                if *unique != 0 && key == previous {
                    return Err(self.duplicated(table, index, key).await?);
                }
                key.clone_into(&mut previous);
                entries.push(key, RowId::from_bytes(*id));
                bytes += entry.len();
            }
            if !more || bytes >= LOAD_BYTES {
                let loaded = self.transaction.index_load(index.segment(), &entries);
                (loaded.await).map_err(|error| SqlError::from_engine(error, Some(index.name())))?;
                entries.clear();
                bytes = 0;
                tokio::task::yield_now().await;
            }
            if !more {
                return Ok(());
            }
        }
    }

    /// The error for a key that several rows have. The index may not hold it yet, so it is sought in the table.
    async fn duplicated(
        &mut self,
        table: &Table,
        index: &Index,
        wanted: &[u8],
    ) -> Result<SqlError> {
        let error = error!(
            UNIQUE,
            "could not create unique index \"{}\" (ORA-01452)",
            index.name()
        )
        .with_constraint(index.name());
        let (mut scan, mut rows) = (
            self.transaction.snapshot().await?.scan(table.segment()),
            Rows::default(),
        );
        let (mut key, mut scratch) = (Vec::new(), Value::Null);
        while scan.next(&mut rows).await? {
            for (_, row) in rows.iter() {
                index.key_of_row(table, row, &mut scratch, &mut key)?;
                if key == wanted {
                    return Ok(error.with_detail(format!(
                        "Key {} is duplicated.",
                        store::describe_key(table, index, &table.decode(row)?)
                    )));
                }
            }
            tokio::task::coop::consume_budget().await;
        }
        Ok(error)
    }
}
