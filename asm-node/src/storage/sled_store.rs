//! The Raft store in sled, made truly durable.
//!
//! On Linux sled's `flush` does not reach stable storage, and it never syncs the
//! blob files that hold large pages. So each commit also syncs sled's `db` file
//! and any new blob, and records are cut into parts small enough to need none.
//!
//! ```text
//! key:   | record: u64 BE | part: u32 BE |
//! value: up to 2,048 bytes of the record
//! ```

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use tonic::async_trait;

use super::{Changes, RaftStore, Records, blocking, busy, sync_ancestors};

const PART_BYTES: usize = 2048;
const CACHE_BYTES: u64 = 4 << 20;

pub struct SledStore(Arc<Mutex<Open>>);

struct Open {
    tree: sled::Db,
    dir: PathBuf,
    /// sled's log, opened again to be synced.
    log: File,
    synced_blobs: BTreeSet<PathBuf>,
    _lock: File,
}

fn key(record: u64, part: u32) -> Vec<u8> {
    [&record.to_be_bytes()[..], &part.to_be_bytes()].concat()
}

fn list(folder: &Path) -> io::Result<BTreeSet<PathBuf>> {
    fs::read_dir(folder)?
        .map(|entry| Ok(entry?.path()))
        .collect()
}

impl SledStore {
    pub fn open(dir: &Path) -> io::Result<(SledStore, Records)> {
        fs::create_dir_all(dir)?;
        let lock = File::open(dir)?;
        lock.try_lock().map_err(|_| busy())?;
        for path in list(dir)? {
            // Left by a crash, and sled cannot open with it there.
            if path
                .extension()
                .is_some_and(|ending| ending == "generating")
            {
                fs::remove_file(path)?;
            }
        }
        let config = sled::Config::new()
            .path(dir)
            .cache_capacity(CACHE_BYTES)
            .flush_every_ms(None);
        let tree = config.open().map_err(|error| match error {
            // The lock of a store that was just closed, whose threads have yet to end.
            sled::Error::Io(cause) if cause.kind() == io::ErrorKind::Other => {
                io::Error::new(io::ErrorKind::ResourceBusy, cause)
            }
            other => other.into(),
        })?;
        let log = File::open(dir.join("db"))?;
        let mut open = Open {
            tree,
            dir: dir.to_owned(),
            log,
            synced_blobs: BTreeSet::new(),
            _lock: lock,
        };
        open.sync()?;
        for path in list(dir)? {
            File::open(path)?.sync_all()?;
        }
        sync_ancestors(&dir.join("db"))?;
        let records = open.read_all()?;
        Ok((SledStore(Arc::new(Mutex::new(open))), records))
    }
}

impl Open {
    fn read_all(&self) -> io::Result<Records> {
        let mut records: BTreeMap<u64, Vec<u8>> = BTreeMap::new();
        for pair in self.tree.iter() {
            let (found, part) = pair?;
            let number = found
                .first_chunk()
                .map_or(0, |number| u64::from_be_bytes(*number));
            let record = records.entry(number).or_default();
            if *found != *key(number, (record.len() / PART_BYTES) as u32) {
                return Err(io::Error::new(
                    io::ErrorKind::InvalidData,
                    format!("record {number} lacks a part"),
                ));
            }
            record.extend_from_slice(&part);
        }
        Ok(records
            .into_iter()
            .map(|(number, record)| (number, record.into()))
            .collect())
    }

    fn commit(&mut self, changes: Changes) -> io::Result<()> {
        let mut batch = sled::Batch::default();
        for (number, record) in changes {
            for old in self.tree.scan_prefix(number.to_be_bytes()).keys() {
                batch.remove(old?);
            }
            if let Some(record) = record {
                batch.insert(key(number, 0), &[]);
                for (position, part) in (0..).zip(record.chunks(PART_BYTES)) {
                    batch.insert(key(number, position), part);
                }
            }
        }
        self.tree.apply_batch(batch)?;
        self.sync()
    }

    fn sync(&mut self) -> io::Result<()> {
        self.tree.flush()?;
        let folder = self.dir.join("blobs");
        let blobs = list(&folder)?;
        for blob in blobs.difference(&self.synced_blobs) {
            match File::open(blob) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                other => other?.sync_all()?,
            }
        }
        if blobs != self.synced_blobs {
            File::open(folder)?.sync_all()?;
            self.synced_blobs = blobs;
        }
        self.log.sync_data()
    }
}

#[async_trait]
impl RaftStore for SledStore {
    async fn commit(&self, changes: Changes) -> io::Result<()> {
        let open = self.0.clone();
        blocking(move || open.lock().commit(changes)).await
    }
}
