//! The Raft log: whole in memory, and as changes on their way to the store.
//!
//! | Record   | Holds |
//! |----------|-------|
//! | 0        | `StoreIdentity`, with the store's format |
//! | 1        | raft-rs `HardState` |
//! | 2        | raft-rs `Snapshot`, whose data is a `SnapshotParts` |
//! | 16 + *i* | raft-rs `Entry` *i*, whose data or context is a `Command` |
//! | from 2⁶³ | Parts of the catalog's image |
//!
//! The store holds the parts that its snapshot names, and every entry after it. Other parts and
//! earlier entries mean nothing, and are swept away a few at a time, so no commit is large. Memory
//! keeps some earlier entries, to spare a follower that lags a little a whole snapshot.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ashlar_asm_client::internal::CATALOG_FORMAT;
use ashlar_proto::asm::{Command, Outcome, SnapshotParts, StoreIdentity};
use bytes::Bytes;
use prost::Message as _;
use raft::eraftpb::{ConfState, Entry, EntryType, HardState, Snapshot, SnapshotMetadata};
use raft::{GetEntriesContext, RaftState, StorageError};
use tokio::time::{Instant, sleep};

use crate::Error;
use crate::catalog::{Catalog, Image, Loader};
use crate::storage::{Changes, RaftStore, Records, Storage};

const STORE_FORMAT: u32 = 1;
const IDENTITY: u64 = 0;
const HARD_STATE: u64 = 1;
const SNAPSHOT: u64 = 2;
const ENTRIES: u64 = 16;
const PARTS: u64 = 1 << 63;
/// One sweep ends after so many entries, or after one part.
const SWEPT_ENTRIES: usize = 1024;
/// How long a process that was just killed may take to let go of the Raft store.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Log {
    pub identity: StoreIdentity,
    hard_state: HardState,
    snapshot: SnapshotMetadata,
    /// The records of the snapshot's image.
    parts: Range<u64>,
    next_part: u64,
    /// The index and term of the entry before the first of `entries`.
    base: (u64, u64),
    entries: VecDeque<Entry>,
    unsaved: Changes,
    /// `unsaved` has a part or a sweep.
    slice_waiting: bool,
    litter: VecDeque<Range<u64>>,
}

/// An image on its way to the store. There is one at a time.
pub struct Writing {
    image: Image,
    written: Range<u64>,
}

pub async fn open_store(
    storage: &dyn Storage,
    dir: &Path,
) -> Result<(Arc<dyn RaftStore>, Records), Error> {
    let deadline = Instant::now() + LOCK_PATIENCE;
    loop {
        match storage.open_store(dir).await {
            Err(error)
                if error.kind() == io::ErrorKind::ResourceBusy && Instant::now() < deadline =>
            {
                sleep(Duration::from_millis(20)).await
            }
            opened => {
                return opened.map_err(|cause| Error::Store {
                    dir: dir.to_owned(),
                    cause,
                });
            }
        }
    }
}

/// Raft's voters and learners are only ever derived from the catalog's.
pub fn conf_state(catalog: &Catalog) -> ConfState {
    let (voters, learners) = catalog.nodes.keys().partition(|id| catalog.nodes[id].voter);
    ConfState {
        voters,
        learners,
        ..Default::default()
    }
}

pub fn metadata(catalog: &Catalog, term: u64) -> SnapshotMetadata {
    SnapshotMetadata {
        index: catalog.applied,
        term,
        conf_state: Some(conf_state(catalog)).into(),
        ..Default::default()
    }
}

/// Applies an entry, and gives the outcome if it is a command.
pub fn apply(catalog: &mut Catalog, entry: &Entry) -> Result<Option<Outcome>, Error> {
    let command = match entry.entry_type {
        EntryType::EntryNormal if entry.data.is_empty() => {
            catalog.applied = entry.index;
            return Ok(None);
        }
        EntryType::EntryNormal => &entry.data,
        _ => &entry.context,
    };
    let command = Command::decode(command.clone())
        .map_err(|_| Error::Damaged(format!("log entry {} is not a command", entry.index)))?;
    Error::check_format("a command in the Raft log", command.format, CATALOG_FORMAT)?;
    Ok(Some(catalog.apply(entry.index, command)))
}

pub fn encode(message: &impl protobuf::Message) -> Bytes {
    message
        .write_to_bytes()
        .expect("Raft's messages have no required fields")
        .into()
}

fn decode<M: protobuf::Message>(what: &str, record: Option<&Bytes>) -> Result<M, Error> {
    let record = record.ok_or_else(|| Error::Damaged(format!("its {what} is missing")))?;
    M::parse_from_bytes(record).map_err(|_| Error::Damaged(format!("its {what} cannot be decoded")))
}

fn first_free_part(records: &Records) -> u64 {
    records
        .keys()
        .next_back()
        .map_or(PARTS, |last| PARTS.max(last + 1))
}

impl Log {
    /// Whether no log has ever been completed in the store.
    pub fn is_blank(records: &Records) -> bool {
        records.range(..PARTS).next().is_none()
    }

    /// Writes a log that starts at `catalog`, in place of any earlier one in `records`.
    pub async fn create(
        store: &dyn RaftStore,
        records: &Records,
        identity: StoreIdentity,
        catalog: &Catalog,
    ) -> io::Result<Log> {
        let mut log = Log {
            identity: StoreIdentity {
                format: STORE_FORMAT,
                ..identity
            },
            next_part: first_free_part(records),
            ..Log::default()
        };
        let mut writing = log.begin_writing(catalog.freeze());
        while !log.write_part(&mut writing) {
            store.commit(std::mem::take(&mut log.unsaved)).await?;
        }
        log.hard_state.term = catalog.applied.min(1);
        log.restore(metadata(catalog, log.hard_state.term), writing);
        log.find_litter(records);
        log.count_start();
        store.commit(log.take_unsaved()).await?;
        Ok(log)
    }

    /// Loads the store of node `name`, and the catalog as of its snapshot.
    pub fn load(records: &Records, name: &str) -> Result<(Log, Catalog), Error> {
        let identity = records
            .get(&IDENTITY)
            .and_then(|record| StoreIdentity::decode(&record[..]).ok());
        let identity =
            identity.ok_or_else(|| Error::Damaged("it does not say whose it is".into()))?;
        Error::check_format("the Raft store", identity.format, STORE_FORMAT)?;
        if identity.name != name {
            return Err(Error::Config(format!(
                "`dir` holds the Raft store of node {}, not {name}; correct `dir` or `name`",
                identity.name
            )));
        }
        let mut snapshot: Snapshot = decode("snapshot", records.get(&SNAPSHOT))?;
        let incomplete = || Error::Damaged("a part of its snapshot is missing".into());
        let parts = SnapshotParts::decode(snapshot.take_data()).map_err(|_| incomplete())?;
        let parts = parts.first..parts.first.saturating_add(parts.count);
        let mut loader = Loader::default();
        for part in parts.clone() {
            loader.load(records.get(&part).ok_or_else(incomplete)?)?;
        }
        let catalog = loader.finish()?;
        let snapshot = metadata(&catalog, snapshot.get_metadata().term);
        let mut log = Log {
            identity,
            hard_state: decode("hard state", records.get(&HARD_STATE))?,
            base: (snapshot.index, snapshot.term),
            snapshot,
            parts,
            next_part: first_free_part(records),
            ..Log::default()
        };
        let first = log.base.0.saturating_add(ENTRIES + 1).min(PARTS);
        for (_, record) in records.range(first..PARTS) {
            let entry: Entry = decode("log", Some(record))?;
            if entry.index != log.last() + 1 {
                return Err(Error::Damaged(format!(
                    "log entry {} is missing",
                    log.last() + 1
                )));
            }
            log.entries.push_back(entry);
        }
        if !(log.base.0..=log.last()).contains(&log.hard_state.commit) {
            return Err(Error::Damaged(format!(
                "committed entry {} is missing",
                log.hard_state.commit
            )));
        }
        log.find_litter(records);
        Ok((log, catalog))
    }

    fn find_litter(&mut self, records: &Records) {
        let is_litter = |number: &&u64| match **number {
            ..ENTRIES => false,
            ENTRIES..PARTS => **number - ENTRIES <= self.snapshot.index,
            PARTS.. => !self.parts.contains(number),
        };
        self.litter = records
            .keys()
            .filter(is_litter)
            .map(|&number| number..number + 1)
            .collect();
    }

    /// Save this before anything else is done.
    pub fn count_start(&mut self) {
        self.identity.boot += 1;
        self.unsaved
            .insert(IDENTITY, Some(self.identity.encode_to_vec().into()));
    }

    /// Marks a store that the cluster has refused. Else its count of starts would rise until it passed.
    pub async fn disown(store: &dyn RaftStore, identity: StoreIdentity) -> io::Result<()> {
        let identity = StoreIdentity {
            disowned: true,
            ..identity
        };
        store
            .commit([(IDENTITY, Some(identity.encode_to_vec().into()))].into())
            .await
    }

    /// Applies every entry, committed or not, to the catalog of a log that was just loaded.
    pub fn replay(&self, catalog: &mut Catalog) -> Result<(), Error> {
        self.entries
            .iter()
            .try_for_each(|entry| apply(catalog, entry).map(drop))
    }

    fn last(&self) -> u64 {
        self.base.0 + self.entries.len() as u64
    }

    pub fn last_term(&self) -> u64 {
        self.entries.back().map_or(self.base.1, |entry| entry.term)
    }

    pub fn snapshot_index(&self) -> u64 {
        self.snapshot.index
    }

    pub fn current_term(&self) -> u64 {
        self.hard_state.term
    }

    /// A new commit index alone is not worth a sync. It is saved with the next change.
    pub fn set_hard_state(&mut self, hard_state: HardState) {
        if (hard_state.term, hard_state.vote) != (self.hard_state.term, self.hard_state.vote) {
            self.unsaved.insert(HARD_STATE, Some(encode(&hard_state)));
        }
        self.hard_state = hard_state;
    }

    /// Appends entries, in place of any from the first one's index on.
    pub fn append(&mut self, entries: &[Entry]) {
        let Some(first) = entries.first() else { return };
        assert!(
            (self.snapshot_index() + 1..=self.last() + 1).contains(&first.index),
            "entry {} leaves a gap",
            first.index
        );
        self.forget(first.index..=self.last());
        self.entries
            .truncate((first.index - self.base.0 - 1) as usize);
        for entry in entries {
            self.unsaved
                .insert(ENTRIES + entry.index, Some(encode(entry)));
            self.entries.push_back(entry.clone());
        }
    }

    pub fn begin_writing(&self, image: Image) -> Writing {
        Writing {
            image,
            written: self.next_part..self.next_part,
        }
    }

    /// Whether the store has yet to be given the last part or sweep.
    pub fn has_slice_waiting(&self) -> bool {
        self.slice_waiting
    }

    /// Adds the next part to the changes, and returns whether it was the last.
    pub fn write_part(&mut self, writing: &mut Writing) -> bool {
        if let Some(part) = writing.image.next() {
            self.unsaved.insert(self.next_part, Some(part));
            self.next_part += 1;
            writing.written.end = self.next_part;
            self.slice_waiting = true;
        }
        writing.image.is_finished()
    }

    pub fn abandon(&mut self, writing: Writing) {
        self.litter.push_back(writing.written);
    }

    /// Removes a few of the records that are no longer needed.
    pub fn sweep(&mut self) {
        for _ in 0..SWEPT_ENTRIES {
            while self.litter.pop_front_if(|range| range.is_empty()).is_some() {}
            let Some(number) = self.litter.front_mut().and_then(Iterator::next) else {
                return;
            };
            self.unsaved.insert(number, None);
            self.slice_waiting = true;
            if number >= PARTS {
                return;
            }
        }
    }

    /// Replaces the whole log with a snapshot, all of whose parts are written.
    pub fn restore(&mut self, snapshot: SnapshotMetadata, writing: Writing) {
        self.forget(snapshot.index + 1..=self.last());
        let base = (snapshot.index, snapshot.term);
        self.set_snapshot(snapshot, writing);
        self.entries.clear();
        self.base = base;
    }

    /// Replaces the entries that a snapshot covers, once all of its parts are written.
    pub fn compact(&mut self, snapshot: SnapshotMetadata, writing: Writing, keep_in_memory: u64) {
        self.set_snapshot(snapshot, writing);
        while self.base.0 + keep_in_memory < self.snapshot.index
            && let Some(entry) = self.entries.pop_front()
        {
            self.base = (entry.index, entry.term);
        }
    }

    fn set_snapshot(&mut self, metadata: SnapshotMetadata, writing: Writing) {
        assert!(writing.image.is_finished(), "a snapshot lacks parts");
        let covered = self.snapshot.index + 1..self.last().min(metadata.index) + 1;
        self.litter
            .push_back(ENTRIES + covered.start..ENTRIES + covered.end);
        self.litter
            .push_back(std::mem::replace(&mut self.parts, writing.written));
        let parts = SnapshotParts {
            first: self.parts.start,
            count: self.parts.end - self.parts.start,
        };
        let mut snapshot = Snapshot {
            data: parts.encode_to_vec().into(),
            ..Default::default()
        };
        snapshot.set_metadata(metadata.clone());
        self.unsaved.insert(SNAPSHOT, Some(encode(&snapshot)));
        self.hard_state.commit = self.hard_state.commit.max(metadata.index);
        self.snapshot = metadata;
    }

    fn forget(&mut self, indexes: std::ops::RangeInclusive<u64>) {
        self.unsaved
            .extend(indexes.map(|index| (ENTRIES + index, None)));
    }

    /// Takes what the store lacks, to be committed as one.
    pub fn take_unsaved(&mut self) -> Changes {
        self.slice_waiting = false;
        if !self.unsaved.is_empty() {
            self.unsaved
                .insert(HARD_STATE, Some(encode(&self.hard_state)));
        }
        std::mem::take(&mut self.unsaved)
    }
}

impl raft::Storage for Log {
    fn initial_state(&self) -> raft::Result<RaftState> {
        Ok(RaftState::new(
            self.hard_state.clone(),
            self.snapshot.get_conf_state().clone(),
        ))
    }

    fn entries(
        &self,
        low: u64,
        high: u64,
        max_size: impl Into<Option<u64>>,
        _: GetEntriesContext,
    ) -> raft::Result<Vec<Entry>> {
        if low <= self.base.0 {
            return Err(StorageError::Compacted.into());
        }
        let range = (low - self.base.0 - 1) as usize..(high - self.base.0 - 1) as usize;
        let mut entries = self.entries.range(range).cloned().collect();
        raft::util::limit_size(&mut entries, max_size.into());
        Ok(entries)
    }

    fn term(&self, index: u64) -> raft::Result<u64> {
        match index.checked_sub(self.base.0) {
            None => Err(StorageError::Compacted.into()),
            Some(0) => Ok(self.base.1),
            Some(position) => Ok(self
                .entries
                .get(position as usize - 1)
                .ok_or(StorageError::Unavailable)?
                .term),
        }
    }

    fn first_index(&self) -> raft::Result<u64> {
        Ok(self.base.0 + 1)
    }

    fn last_index(&self) -> raft::Result<u64> {
        Ok(self.last())
    }

    /// The driver puts a fresh image in its place.
    fn snapshot(&self, request_index: u64, _to: u64) -> raft::Result<Snapshot> {
        if self.snapshot_index() < request_index {
            return Err(StorageError::SnapshotTemporarilyUnavailable.into());
        }
        Ok(Snapshot {
            metadata: Some(self.snapshot.clone()).into(),
            ..Default::default()
        })
    }
}

#[cfg(test)]
mod tests;
