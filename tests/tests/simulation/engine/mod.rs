//! The engine without SQL, with caches, logs and blocks small enough that every limit is met.

mod model;
mod reuse;
mod space;
mod structures;
mod waits;

use std::collections::BTreeMap;
use std::ops::Bound;

use anyhow::{Result, ensure};
use ashlar_engine::{
    Database, Entries, Error, Isolation, Options, Row, RowId, RowRef, Rows, Segment, SegmentKind,
    SegmentSpec, Snapshot, Transaction,
};
use ashlar_tests::sim::Cluster;

fn options(cluster: &Cluster, instance: usize) -> Options {
    let listen = format!("client:{}", 7500 + instance);
    let mut options = Options::new(cluster.nodes(), "ashlar", instance as u32 + 1, &listen);
    options.block_size = 2048;
    options.cache_bytes = 1 << 20;
    options.log_bytes = 1 << 20;
    options.log_groups = 2;
    options.transactions = 10;
    options
}

async fn open(cluster: &Cluster, instance: usize) -> Result<Database> {
    Ok(Database::open(cluster.transport(), options(cluster, instance)).await?)
}

async fn open_pair(cluster: &Cluster) -> Result<(Database, Database)> {
    tokio::try_join!(open(cluster, 0), open(cluster, 1))
}

fn spec(kind: SegmentKind, tablespace: &str) -> SegmentSpec {
    SegmentSpec {
        kind,
        tablespace: tablespace.to_owned(),
        settings: Default::default(),
        owner: None,
    }
}

type Contents = BTreeMap<u32, Vec<u8>>;

/// A map from numbers to bytes, kept as a table with a unique index.
#[derive(Clone, Copy)]
struct Table {
    heap: Segment,
    index: Segment,
}

fn row(key: u32, value: &[u8]) -> Row {
    let mut row = Row::default();
    row.push(Some(&key.to_be_bytes()));
    row.push(Some(value));
    row
}

fn split(row: RowRef<'_>) -> (u32, Vec<u8>) {
    (
        u32::from_be_bytes(row.get(0).unwrap().try_into().unwrap()),
        row.get(1).unwrap().to_vec(),
    )
}

/// Long enough to give a few thousand keys a tree of three levels.
fn index_key(key: u32) -> Vec<u8> {
    [&key.to_be_bytes()[..], &vec![b'k'; key as usize % 7 * 30]].concat()
}

impl Table {
    async fn create(database: &Database, tablespace: &str) -> Result<Table, Error> {
        let mut txn = database.begin(Isolation::ReadCommitted);
        let heap = txn
            .create_segment(spec(SegmentKind::Table, tablespace))
            .await?;
        let index = txn
            .create_segment(spec(SegmentKind::Index, tablespace))
            .await?;
        txn.commit().await?;
        Ok(Table { heap, index })
    }

    /// Gives whether a key is duplicated.
    async fn insert(self, txn: &mut Transaction, new: &Contents) -> Result<bool, Error> {
        let mut rows = Rows::default();
        new.iter()
            .for_each(|(key, value)| rows.push(row(*key, value).view()));
        txn.insert(self.heap, &mut rows).await?;
        let mut duplicated = false;
        for (key, (id, _)) in new.keys().zip(rows.iter()) {
            let key = index_key(*key);
            duplicated |= txn.index_insert(self.index, &key, id, true).await?
                && txn.index_has_duplicate(self.index, &key).await?;
        }
        Ok(duplicated)
    }

    async fn fill(self, database: &Database, new: &Contents) -> Result<(), Error> {
        let mut txn = database.begin(Isolation::ReadCommitted);
        assert!(!self.insert(&mut txn, new).await?);
        txn.commit().await
    }

    /// Updates the row, or with no value deletes it.
    async fn set(
        self,
        txn: &mut Transaction,
        snapshot: &Snapshot,
        key: u32,
        value: Option<&[u8]>,
    ) -> Result<(), Error> {
        let (id, ..) = self
            .range(snapshot, key, key)
            .await?
            .pop()
            .expect("the row is visible");
        match value {
            Some(value) => {
                txn.update(snapshot, self.heap, id, row(key, value).view())
                    .await
            }
            None => {
                txn.delete(snapshot, self.heap, id).await?;
                txn.index_delete(self.index, &index_key(key), id).await
            }
        }
    }

    async fn put(self, txn: &mut Transaction, key: u32, value: &[u8]) -> Result<(), Error> {
        let snapshot = txn.snapshot().await?;
        self.set(txn, &snapshot, key, Some(value)).await
    }

    async fn range(
        self,
        snapshot: &Snapshot,
        first: u32,
        last: u32,
    ) -> Result<Vec<(RowId, u32, Vec<u8>)>, Error> {
        let mut scan = snapshot.index_scan(
            self.index,
            Bound::Included(index_key(first)),
            Bound::Included(index_key(last)),
        );
        let (mut entries, mut row, mut found) = (Entries::default(), Row::default(), Vec::new());
        while scan.next(&mut entries).await? {
            for (entry, id) in entries.iter() {
                if snapshot.fetch(self.heap, id, &mut row).await? {
                    let (key, value) = split(row.view());
                    found.extend((index_key(key) == entry).then_some((id, key, value)));
                }
            }
        }
        Ok(found)
    }

    async fn scan(self, snapshot: &Snapshot) -> Result<Vec<(u32, Vec<u8>)>, Error> {
        let (mut scan, mut rows, mut found) =
            (snapshot.scan(self.heap), Rows::default(), Vec::new());
        while scan.next(&mut rows).await? {
            found.extend(rows.iter().map(|(_, row)| split(row)));
        }
        found.sort();
        Ok(found)
    }

    /// Checks the table, and its index, against `expected`.
    async fn check(self, snapshot: &Snapshot, expected: &Contents) -> Result<()> {
        let indexed = self
            .range(snapshot, 0, u32::MAX)
            .await?
            .into_iter()
            .map(|(_, key, value)| (key, value))
            .collect();
        for (way, found) in [("scan", self.scan(snapshot).await?), ("index", indexed)] {
            let wrong = found
                .iter()
                .find(|(key, value)| expected.get(key) != Some(value))
                .map(|(key, _)| key);
            ensure!(wrong.is_none(), "by {way}, row {wrong:?} is wrong");
            ensure!(
                found.iter().map(|(key, _)| key).eq(expected.keys()),
                "by {way}, {} rows and not {}",
                found.len(),
                expected.len()
            );
        }
        Ok(())
    }

    async fn check_now(self, database: &Database, expected: &Contents) -> Result<()> {
        self.check(
            &database.begin(Isolation::ReadCommitted).snapshot().await?,
            expected,
        )
        .await
    }
}

fn contents(keys: std::ops::Range<u32>, length: usize) -> Contents {
    keys.map(|key| (key, vec![key as u8; length])).collect()
}
