//! The dictionary: ordinary tables in SYSTEM that describe users, tables, indexes and sequences.
//!
//! Locks are on names, so that a name which does not exist yet can be locked too. Whoever uses an
//! object holds its name shared, and whoever changes a definition holds exclusively every name that
//! the change affects. The engine's DDL version moves with each exclusive lock; so what was read under
//! a shared lock is still true under a later one if the version is the same.

mod definition;
mod layout;
mod rights;
mod schema;
mod sequence;
mod space;
pub mod store;
mod user;

use std::collections::BTreeMap;
use std::sync::Arc;

use ashlar_engine::{Database, LockMode, RowId, Segment, Snapshot, TablespaceInfo, Transaction};
use layout::Part;
pub use layout::{SYS, columns};
use parking_lot::Mutex;
pub use rights::{DATABASE, Grant, PUBLIC, Rights};
pub use schema::{
    Check, Column, Identity, Index, KeyConstraint, KeyShape, Object, Placement, Sequence, Table,
};
pub use space::{Statistics, writing_lock};
pub use user::{ScramVerifier, User};

use crate::error::Result;
use crate::parse::ast::{ObjectKind, Privilege};
use crate::types::{Value, key};

/// The first number of the schemas that no user owns.
const BUILT_IN: u32 = 2_147_000_000;
const MAX_CACHED_NAMES: usize = 10_000;

pub struct Dictionary {
    pub database: Database,
    tables: Vec<Arc<Table>>,
    cache: Mutex<Cache>,
    sequences: sequence::Reservations,
}

#[derive(Default)]
struct Cache {
    version: u64,
    /// By owner, then name.
    objects: BTreeMap<String, BTreeMap<String, Option<Object>>>,
    names: usize,
    tablespaces: Option<Arc<[TablespaceInfo]>>,
}

impl Cache {
    /// Starts afresh if it is of another version, or full.
    fn at(&mut self, version: u64) -> &mut Cache {
        if self.version != version || self.names >= MAX_CACHED_NAMES {
            *self = Cache {
                version,
                ..Cache::default()
            };
        }
        self
    }
}

/// Everything, as of one moment, for the system views.
#[derive(Default)]
pub struct Catalog {
    pub tables: Vec<Arc<Table>>,
    pub sequences: Vec<Arc<Sequence>>,
    pub users: Vec<User>,
    pub tablespaces: Vec<TablespaceInfo>,
    /// By the id of the table.
    pub statistics: BTreeMap<u32, Statistics>,
    pub grants: Vec<Grant>,
    /// It has only what one user may see.
    pub is_restricted: bool,
}

/// The engine's lock for a name: FNV-1a, which every instance must agree on. A collision costs only a wait.
pub fn lock_key(owner: &str, name: &str) -> u64 {
    let bytes = owner.bytes().chain([0]).chain(name.bytes());
    bytes.fold(0xcbf2_9ce4_8422_2325, |hash, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3)
    })
}

impl Dictionary {
    /// Opens the dictionary. The first instance to get here makes it, with this one user.
    pub async fn open(database: Database, administrator: &str, password: &str) -> Result<Self> {
        let (tables, mut transaction, fresh) = layout::open(&database).await?;
        let dictionary = Self {
            database,
            tables,
            cache: Mutex::default(),
            sequences: Default::default(),
        };
        if fresh {
            dictionary
                .create_user(&mut transaction, administrator, password)
                .await?;
            let grant = Grant {
                object: DATABASE,
                grantee: administrator.to_owned(),
                privilege: Privilege::Dba,
            };
            dictionary.grant(&mut transaction, &grant).await?;
        }
        transaction.commit().await?;
        Ok(dictionary)
    }

    /// Locks a name shared, and says what it stands for.
    pub async fn find(
        &self,
        transaction: &mut Transaction,
        owner: &str,
        name: &str,
    ) -> Result<Option<Object>> {
        if owner == SYS {
            let secret = self.part(Part::Users).name();
            return Ok(self
                .tables
                .iter()
                .find(|table| table.name() == name && name != secret)
                .cloned()
                .map(Object::Table));
        }
        transaction
            .lock(lock_key(owner, name), LockMode::Shared)
            .await?;
        let version = self.database.ddl_version();
        if let Some(object) = self.cached(version, owner, name) {
            return Ok(object);
        }
        let object = Box::pin(self.read(transaction, owner, name)).await?;
        if let Some(Object::Table(table)) = &object {
            for segment in table
                .placements()
                .map(|placement| placement.segment)
                .collect::<Vec<_>>()
            {
                Box::pin(self.database.await_segment(segment)).await?;
            }
        }
        let mut cache = self.cache.lock();
        let cache = cache.at(version);
        cache.names += 1;
        cache
            .objects
            .entry(owner.to_owned())
            .or_default()
            .insert(name.to_owned(), object.clone());
        Ok(object)
    }

    fn cached(&self, version: u64, owner: &str, name: &str) -> Option<Option<Object>> {
        let cache = self.cache.lock();
        cache
            .objects
            .get(owner)?
            .get(name)
            .filter(|_| cache.version == version)
            .cloned()
    }

    /// Locks a name exclusively, and says what it stands for, this transaction's changes included.
    pub async fn claim(
        &self,
        transaction: &mut Transaction,
        owner: &str,
        name: &str,
    ) -> Result<Option<Object>> {
        transaction
            .lock(lock_key(owner, name), LockMode::Exclusive)
            .await?;
        self.read(transaction, owner, name).await
    }

    /// The size of a segment's extents; 0 if it has been dropped.
    pub async fn segment_bytes(&self, segment: Segment) -> Result<u64> {
        match self.database.segment_info(segment).await {
            Err(ashlar_engine::Error::SegmentGone) => Ok(0),
            info => Ok(info.map(|info| u64::from(info.blocks) * u64::from(info.block_size))?),
        }
    }

    /// The tables that the dictionary consists of.
    pub fn own_tables(&self) -> &[Arc<Table>] {
        &self.tables
    }

    fn part(&self, part: Part) -> &Table {
        &self.tables[part as usize]
    }

    /// The rows of a dictionary table whose key in its `index`th index starts with `prefix`, in that order.
    async fn rows(
        &self,
        snapshot: &Snapshot,
        part: Part,
        index: usize,
        prefix: &[Value],
    ) -> Result<Vec<(RowId, Vec<Value>)>> {
        let (table, mut bytes) = (self.part(part), Vec::new());
        prefix
            .iter()
            .for_each(|value| key::write(value, &mut bytes));
        store::lookup(snapshot, table, &table.indexes[index], bytes, usize::MAX).await
    }

    /// Deletes the rows that [`Dictionary::rows`] would give now.
    async fn delete(
        &self,
        transaction: &mut Transaction,
        part: Part,
        index: usize,
        prefix: &[Value],
    ) -> Result<()> {
        let (snapshot, mut writer) = (
            transaction.latest_snapshot().await?,
            store::Writer::default(),
        );
        for (id, row) in self.rows(&snapshot, part, index, prefix).await? {
            writer
                .delete(transaction, &snapshot, self.part(part), id, &row)
                .await?;
        }
        Ok(())
    }

    async fn insert(
        &self,
        transaction: &mut Transaction,
        part: Part,
        rows: Vec<Vec<Value>>,
    ) -> Result<()> {
        let mut writer = store::Writer::default();
        for row in &rows {
            writer.queue(self.part(part), row);
        }
        writer.finish(transaction, self.part(part)).await
    }
}

impl Catalog {
    /// Every table, index and sequence.
    pub fn relations(&self) -> impl Iterator<Item = (ObjectKind, &Identity)> {
        let tables = self
            .tables
            .iter()
            .map(|table| (ObjectKind::Table, &table.identity));
        let indexes = self
            .indexes()
            .map(|(_, index)| (ObjectKind::Index, &index.identity));
        tables.chain(indexes).chain(
            self.sequences
                .iter()
                .map(|sequence| (ObjectKind::Sequence, &sequence.identity)),
        )
    }

    pub fn indexes(&self) -> impl Iterator<Item = (&Table, &Index)> {
        self.tables
            .iter()
            .flat_map(|table| table.indexes.iter().map(move |index| (&**table, index)))
    }

    /// Each schema with its number, which is its user's.
    pub fn schemas(&self) -> impl Iterator<Item = (u32, &str)> {
        let built_in = [
            (BUILT_IN, "pg_catalog"),
            (BUILT_IN + 1, "information_schema"),
            (BUILT_IN + 2, SYS),
        ];
        built_in.into_iter().chain(
            self.users
                .iter()
                .map(|user| (user.identity.id, user.identity.name.as_str())),
        )
    }

    /// Empty if it has been dropped.
    pub fn tablespace_name(&self, number: u32) -> &str {
        self.tablespaces
            .iter()
            .find(|it| it.number == number)
            .map_or("", |it| &it.name)
    }

    pub fn schema_id(&self, name: &str) -> Option<u32> {
        self.schemas()
            .find(|(_, schema)| *schema == name)
            .map(|(id, _)| id)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn lock_keys_are_pinned() {
        assert_eq!(super::lock_key("", ""), 0xaf63_bd4c_8601_b7df);
    }
}
