//! The Raft log: whole in memory, and as changes on their way to the store.
//!
//! | Record   | Holds |
//! |----------|-------|
//! | 0        | `StoreIdentity`, with the store's format |
//! | 1        | raft-rs `HardState` |
//! | 2        | raft-rs `Snapshot`, whose data is a `CatalogImage` |
//! | 16 + *i* | raft-rs `Entry` *i*, whose data is a `Command` |
//!
//! The store holds exactly the entries after its snapshot. Memory keeps a few
//! older ones as well, to spare a follower that lags a little a whole snapshot.

use std::collections::VecDeque;

use ashlar_proto::asm::{self, StoreIdentity};
use bytes::Bytes;
use prost::Message as _;
use raft::eraftpb::{Entry, HardState, Snapshot};
use raft::{GetEntriesContext, RaftState, StorageError};

use crate::catalog::Catalog;
use crate::storage::{Changes, Records};
use crate::{Error, Peer};

const STORE_FORMAT: u32 = 1;
const IDENTITY: u64 = 0;
const HARD_STATE: u64 = 1;
const SNAPSHOT: u64 = 2;
const ENTRIES: u64 = 16;
const MAX_VOTERS: u64 = 5;

pub struct Log {
    pub identity: StoreIdentity,
    hard_state: HardState,
    snapshot: Snapshot,
    /// The index and term of the entry before the first of `entries`.
    base: (u64, u64),
    entries: VecDeque<Entry>,
    unsaved: Changes,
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

impl Log {
    /// Loads a store's records, or founds a cluster of `peers` if there are none,
    /// and counts a start. Save the changes before anything else is done.
    pub fn open(
        records: &Records,
        name: &str,
        peers: &[Peer],
        new_store_id: u64,
    ) -> Result<Log, Error> {
        let mut log = if records.is_empty() {
            Log::found(name, peers, new_store_id)
        } else {
            Log::load(records)?
        };
        let identity = &mut log.identity;
        if identity.name != name {
            return Err(Error::Config(format!(
                "`dir` holds the Raft store of node {}, not {name}; correct `dir` or `name`",
                identity.name
            )));
        }
        if !identity
            .founders
            .iter()
            .eq(peers.iter().map(|peer| &peer.name))
        {
            let founders = identity.founders.join(", ");
            return Err(Error::Config(format!(
                "the cluster was formed of {founders}; list exactly those in `peers`"
            )));
        }
        identity.boot += 1;
        log.unsaved
            .insert(IDENTITY, Some(identity.encode_to_vec().into()));
        Ok(log)
    }

    fn found(name: &str, peers: &[Peer], store_id: u64) -> Log {
        // Addresses are left out, since founders may spell them differently and this must be the same on all.
        let node = |(id, peer): (u64, &Peer)| asm::Node {
            id,
            name: peer.name.clone(),
            voter: id <= MAX_VOTERS,
            ..Default::default()
        };
        let catalog = Catalog::founded((1..).zip(peers).map(node));
        let mut snapshot = Snapshot {
            data: catalog.to_image(),
            ..Default::default()
        };
        let metadata = snapshot.mut_metadata();
        (metadata.index, metadata.term) = (catalog.applied, 1);
        let members = metadata.mut_conf_state();
        (members.voters, members.learners) =
            catalog.nodes.keys().partition(|id| catalog.nodes[id].voter);
        let identity = StoreIdentity {
            format: STORE_FORMAT,
            name: name.to_owned(),
            node: catalog
                .nodes
                .values()
                .find(|node| node.name == name)
                .map_or(0, |node| node.id),
            store_id,
            boot: 0,
            founders: peers.iter().map(|peer| peer.name.clone()).collect(),
        };
        let mut log = Log::empty(
            identity,
            HardState {
                term: 1,
                ..Default::default()
            },
            Snapshot::default(),
        );
        log.restore(snapshot);
        log
    }

    fn empty(identity: StoreIdentity, hard_state: HardState, snapshot: Snapshot) -> Log {
        let base = (snapshot.get_metadata().index, snapshot.get_metadata().term);
        Log {
            identity,
            hard_state,
            snapshot,
            base,
            entries: VecDeque::new(),
            unsaved: Changes::new(),
        }
    }

    fn load(records: &Records) -> Result<Log, Error> {
        let identity = records
            .get(&IDENTITY)
            .and_then(|record| StoreIdentity::decode(&record[..]).ok());
        let identity =
            identity.ok_or_else(|| Error::Damaged("it does not say whose it is".into()))?;
        Error::check_format("the Raft store", identity.format, STORE_FORMAT)?;
        let mut log = Log::empty(
            identity,
            decode("hard state", records.get(&HARD_STATE))?,
            decode("snapshot", records.get(&SNAPSHOT))?,
        );
        for (_, record) in records.range(ENTRIES..) {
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
        Ok(log)
    }

    fn last(&self) -> u64 {
        self.base.0 + self.entries.len() as u64
    }

    pub fn latest_snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    pub fn snapshot_index(&self) -> u64 {
        self.snapshot.get_metadata().index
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

    /// Replaces the whole log with a snapshot from the leader.
    pub fn restore(&mut self, snapshot: Snapshot) {
        self.forget(self.snapshot_index() + 1..=self.last());
        self.entries.clear();
        self.base = (snapshot.get_metadata().index, snapshot.get_metadata().term);
        self.set_snapshot(snapshot);
    }

    /// Replaces the entries up to `index` with the catalog's image as of then.
    pub fn compact(&mut self, index: u64, image: Bytes, keep_in_memory: u64) {
        let mut snapshot = Snapshot {
            data: image,
            metadata: self.snapshot.metadata.clone(),
            ..Default::default()
        };
        let metadata = snapshot.mut_metadata();
        (metadata.index, metadata.term) =
            (index, self.entries[(index - self.base.0 - 1) as usize].term);
        self.forget(self.snapshot_index() + 1..=index);
        self.set_snapshot(snapshot);
        while self.base.0 + keep_in_memory < index
            && let Some(entry) = self.entries.pop_front()
        {
            self.base = (entry.index, entry.term);
        }
    }

    fn set_snapshot(&mut self, snapshot: Snapshot) {
        self.hard_state.commit = self.hard_state.commit.max(snapshot.get_metadata().index);
        self.unsaved.insert(SNAPSHOT, Some(encode(&snapshot)));
        self.snapshot = snapshot;
    }

    fn forget(&mut self, indexes: std::ops::RangeInclusive<u64>) {
        self.unsaved
            .extend(indexes.map(|index| (ENTRIES + index, None)));
    }

    /// Takes what the store lacks, to be committed as one.
    pub fn take_unsaved(&mut self) -> Changes {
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
            self.snapshot.get_metadata().get_conf_state().clone(),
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

    fn snapshot(&self, request_index: u64, _to: u64) -> raft::Result<Snapshot> {
        if self.snapshot_index() < request_index {
            return Err(StorageError::SnapshotTemporarilyUnavailable.into());
        }
        Ok(self.snapshot.clone())
    }
}

#[cfg(test)]
mod tests {
    use raft::Storage;

    use super::*;

    fn peers(names: &[&str]) -> Vec<Peer> {
        names
            .iter()
            .map(|name| Peer {
                name: (*name).into(),
                address: String::new(),
            })
            .collect()
    }

    fn entries(indexes: std::ops::RangeInclusive<u64>, term: u64) -> Vec<Entry> {
        indexes
            .map(|index| Entry {
                index,
                term,
                ..Default::default()
            })
            .collect()
    }

    fn save(log: &mut Log, records: &mut Records) {
        for (number, record) in log.take_unsaved() {
            match record {
                Some(record) => records.insert(number, record),
                None => records.remove(&number),
            };
        }
    }

    fn open(records: &Records) -> Result<Log, Error> {
        Log::open(records, "b", &peers(&["a", "b"]), 9)
    }

    #[test]
    fn a_new_store_is_pinned() {
        let mut records = Records::new();
        let mut log = open(&records).unwrap();
        log.append(&entries(2..=2, 3));
        save(&mut log, &mut records);
        let expected: [(u64, &[u8]); 4] = [
            (0, b"\x08\x01\x12\x01b\x18\x02\x20\x09\x28\x01\x32\x01a\x32\x01b"),
            (1, b"\x08\x01\x18\x01"),
            (2, b"\x0a\x18\x08\x01\x10\x01\x20\x01\x3a\x07\x08\x01\x12\x01a\x20\x01\
                  \x3a\x07\x08\x02\x12\x01b\x20\x01\x12\x0a\x0a\x04\x08\x01\x08\x02\x10\x01\x18\x01"),
            (18, b"\x10\x03\x18\x02"),
        ];
        assert_eq!(
            records,
            expected
                .map(|(number, record)| (number, record.into()))
                .into()
        );
    }

    #[test]
    fn truncation_and_compaction_survive_a_restart() {
        let mut records = Records::new();
        let mut log = open(&records).unwrap();
        log.append(&entries(2..=12, 2));
        save(&mut log, &mut records);
        log.append(&entries(9..=10, 3));
        log.compact(7, "image".into(), 2);
        assert_eq!(
            (log.first_index(), log.term(5), log.term(9)),
            (Ok(6), Ok(2), Ok(3))
        );
        save(&mut log, &mut records);
        assert_eq!(
            records.keys().copied().collect::<Vec<_>>(),
            [0, 1, 2, 24, 25, 26]
        );

        let log = open(&records).unwrap();
        assert_eq!(
            (log.first_index(), log.last_index(), log.term(7)),
            (Ok(8), Ok(10), Ok(2))
        );
        assert_eq!(
            (
                log.hard_state.commit,
                log.identity.boot,
                &log.snapshot.data[..]
            ),
            (7, 2, &b"image"[..])
        );
        assert!(matches!(
            Log::open(&records, "b", &peers(&["b"]), 9),
            Err(Error::Config(_))
        ));
        records.remove(&25);
        assert!(matches!(open(&records), Err(Error::Damaged(_))));
        records.insert(0, Bytes::from_static(b"\x08\x02"));
        assert!(matches!(
            open(&records),
            Err(Error::UnknownFormat { found: 2, .. })
        ));
    }
}
