//! Disks and a Raft store in memory, for tests and the simulator.
//!
//! Every call takes effect in two steps with a wait between them, so that a power
//! cut can fall inside it. No threads are used, and no clock but tokio's.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tonic::async_trait;

use super::memory_disk::{Dice, Disk};
use super::{Changes, Create, Device, RaftStore, Records, Storage, WriteBatch, busy};

const HUNG_POLL: Duration = Duration::from_millis(10);

/// One machine's storage. Clones share it.
#[derive(Clone, Default)]
pub struct MemoryStorage(Arc<Mutex<Machine>>);

#[derive(Default)]
struct Machine {
    /// Handles from before the last power cut are dead.
    power_cuts: u64,
    latency: Duration,
    full: bool,
    stores_hung: bool,
    disks: BTreeMap<PathBuf, Disk>,
    stores: BTreeMap<PathBuf, Store>,
}

#[derive(Default)]
struct Store {
    records: Records,
    unsynced: Changes,
    holder: Weak<()>,
}

impl Store {
    fn sync(&mut self) {
        for (number, record) in std::mem::take(&mut self.unsynced) {
            match record {
                Some(record) => self.records.insert(number, record),
                None => self.records.remove(&number),
            };
        }
    }
}

fn lock(holder: &mut Weak<()>) -> io::Result<Arc<()>> {
    if holder.strong_count() > 0 {
        return Err(busy());
    }
    let lock = Arc::new(());
    *holder = Arc::downgrade(&lock);
    Ok(lock)
}

impl MemoryStorage {
    pub fn new() -> MemoryStorage {
        MemoryStorage::default()
    }

    /// Fails every open handle. `seed` decides whether each unsynced write is kept, lost or torn.
    pub fn power_cut(&self, seed: u64) {
        let mut dice = Dice(seed);
        let mut machine = self.0.lock();
        machine.power_cuts += 1;
        for disk in machine.disks.values_mut() {
            disk.holder = Weak::new();
            disk.lose_unsynced(&mut dice);
        }
        for store in machine.stores.values_mut() {
            store.holder = Weak::new();
            if dice.below(2) == 0 {
                store.unsynced.clear();
            }
            store.sync();
        }
    }

    /// Sets how long each call takes. At zero, the default, it only yields.
    pub fn set_latency(&self, latency: Duration) {
        self.0.lock().latency = latency;
    }

    /// Makes all I/O on a disk fail, or work again.
    pub fn set_failing(&self, path: &Path, failing: bool) {
        self.with_disk(path, |disk| disk.failing = failing);
    }

    /// Makes all I/O on a disk wait, or go on.
    pub fn set_hung(&self, path: &Path, hung: bool) {
        self.with_disk(path, |disk| disk.hung = hung);
    }

    /// Makes the Raft store's writes wait, or go on.
    pub fn set_store_hung(&self, hung: bool) {
        self.0.lock().stores_hung = hung;
    }

    /// Makes a disk's syncs fail and lose what they were to make durable, or work again.
    pub fn set_failing_sync(&self, path: &Path, failing: bool) {
        self.with_disk(path, |disk| disk.failing_sync = failing);
    }

    /// Makes every write that needs new space fail, the Raft store's too, or work again.
    pub fn set_full(&self, full: bool) {
        self.0.lock().full = full;
    }

    /// With a seed, makes a disk put some of its writes in the wrong place, and report success.
    pub fn set_misdirecting(&self, path: &Path, seed: Option<u64>) {
        self.with_disk(path, |disk| disk.misdirecting = seed.map(Dice));
    }

    /// Flips a bit in each of `count` places that have been written, past the disk's header.
    pub fn rot(&self, path: &Path, seed: u64, count: usize) {
        self.with_disk(path, |disk| disk.rot(&mut Dice(seed), count));
    }

    /// Makes reads that touch this byte fail, until it is written.
    pub fn make_unreadable(&self, path: &Path, offset: u64) {
        self.with_disk(path, |disk| disk.unreadable.insert(offset));
    }

    /// Lets reads in this range work again, with the contents as they were.
    pub fn make_readable(&self, path: &Path, range: std::ops::Range<u64>) {
        self.with_disk(path, |disk| {
            disk.unreadable.retain(|byte| !range.contains(byte))
        });
    }

    /// The disks and offsets of the writes that a power cut could now lose or tear.
    pub fn unsynced(&self) -> Vec<(PathBuf, u64)> {
        let machine = self.0.lock();
        let writes = machine
            .disks
            .iter()
            .flat_map(|(path, disk)| disk.unsynced_offsets().map(|offset| (path.clone(), offset)));
        writes.collect()
    }

    /// Reads a disk behind its node's back. `None` if there is no such disk.
    pub fn peek(&self, path: &Path, offset: u64, length: usize) -> Option<Vec<u8>> {
        self.with_disk(path, |disk| disk.read(offset, length))
    }

    /// Writes a disk behind its node's back, as rot or a misdirected write would.
    pub fn poke(&self, path: &Path, offset: u64, data: &[u8]) {
        self.with_disk(path, |disk| disk.write(offset, data));
    }

    /// Puts a blank disk at `path`, in place of any that is there.
    pub fn insert_disk(&self, path: &Path, bytes: u64) {
        self.0
            .lock()
            .disks
            .insert(path.to_owned(), Disk::new(bytes));
    }

    /// Puts a copy of a disk at `to`, in place of any that is there.
    pub fn copy_disk(&self, from: &Path, to: &Path) {
        if let Some(copy) = self.with_disk(from, |disk| disk.copy()) {
            self.0.lock().disks.insert(to.to_owned(), copy);
        }
    }

    /// Empties a Raft store.
    pub fn wipe_store(&self, dir: &Path) {
        self.0.lock().stores.remove(dir);
    }

    fn with_disk<T>(&self, path: &Path, work: impl FnOnce(&mut Disk) -> T) -> Option<T> {
        self.0.lock().disks.get_mut(path).map(work)
    }

    fn handle(&self, machine: &Machine, path: &Path, lock: Arc<()>) -> Arc<Handle> {
        Arc::new(Handle {
            storage: self.clone(),
            power_cuts: machine.power_cuts,
            path: path.to_owned(),
            _lock: lock,
        })
    }
}

#[async_trait]
impl Storage for MemoryStorage {
    async fn open_store(&self, dir: &Path) -> io::Result<(Arc<dyn RaftStore>, Records)> {
        let mut machine = self.0.lock();
        let store = machine.stores.entry(dir.to_owned()).or_default();
        let lock = lock(&mut store.holder)?;
        store.sync();
        let records = store.records.clone();
        Ok((self.handle(&machine, dir, lock), records))
    }

    async fn open_device(
        &self,
        path: &Path,
        create: Option<Create>,
    ) -> io::Result<Arc<dyn Device>> {
        let mut machine = self.0.lock();
        if let Some(Create { bytes, .. }) = create {
            machine
                .disks
                .entry(path.to_owned())
                .or_insert_with(|| Disk::new(bytes));
        }
        let disk = machine.disks.get_mut(path).ok_or(io::ErrorKind::NotFound)?;
        let lock = lock(&mut disk.holder)?;
        disk.check(0, 0)?;
        disk.sync_all();
        Ok(self.handle(&machine, path, lock))
    }
}

/// An open disk or store.
struct Handle {
    storage: MemoryStorage,
    power_cuts: u64,
    path: PathBuf,
    _lock: Arc<()>,
}

impl Handle {
    fn powered<T>(&self, work: impl FnOnce(&mut Machine) -> Option<T>) -> io::Result<T> {
        let mut machine = self.storage.0.lock();
        let powered = machine.power_cuts == self.power_cuts;
        powered
            .then(|| work(&mut machine))
            .flatten()
            .ok_or_else(|| io::Error::other("the power was cut"))
    }

    fn disk<T>(&self, work: impl FnOnce(&mut Disk) -> io::Result<T>) -> io::Result<T> {
        self.powered(|machine| machine.disks.get_mut(&self.path).map(work))?
    }

    async fn take_time(&self) -> io::Result<()> {
        match self.powered(|machine| Some(machine.latency))? {
            Duration::ZERO => tokio::task::yield_now().await,
            latency => tokio::time::sleep(latency).await,
        }
        Ok(())
    }

    async fn unless_hung(&self) -> io::Result<()> {
        while self.disk(|disk| Ok(disk.hung))? {
            tokio::time::sleep(HUNG_POLL).await;
        }
        Ok(())
    }
}

#[async_trait]
impl RaftStore for Handle {
    async fn commit(&self, changes: Changes) -> io::Result<()> {
        while self.powered(|machine| Some(machine.stores_hung))? {
            tokio::time::sleep(HUNG_POLL).await;
        }
        if self.powered(|machine| Some(machine.full))? {
            return Err(io::ErrorKind::StorageFull.into());
        }
        self.powered(|machine| {
            machine
                .stores
                .get_mut(&self.path)
                .map(|store| store.unsynced.extend(changes))
        })?;
        self.take_time().await?;
        self.powered(|machine| machine.stores.get_mut(&self.path).map(Store::sync))
    }
}

#[async_trait]
impl Device for Handle {
    fn path(&self) -> &Path {
        &self.path
    }

    fn bytes(&self) -> u64 {
        self.storage
            .with_disk(&self.path, |disk| disk.bytes)
            .unwrap_or(0)
    }

    fn is_direct(&self) -> bool {
        true
    }

    async fn grow(&self, bytes: u64) -> io::Result<()> {
        self.unless_hung().await?;
        self.disk(|disk| {
            disk.check(0, 0)
                .map(|()| disk.bytes = disk.bytes.max(bytes))
        })
    }

    async fn examine(&self) -> io::Result<u64> {
        self.disk(|disk| Ok(disk.bytes))
    }

    async fn read(&self, offset: u64, length: usize) -> io::Result<Bytes> {
        self.unless_hung().await?;
        self.take_time().await?;
        self.disk(|disk| disk.try_read(offset, length).map(Bytes::from))
    }

    async fn write(&self, batch: WriteBatch) -> io::Result<()> {
        self.unless_hung().await?;
        let full = self.powered(|machine| Some(machine.full))?;
        for (offset, data) in &batch.writes {
            self.disk(|disk| disk.try_write(batch.queue, *offset, data, full))?;
        }
        self.take_time().await?;
        self.disk(|disk| match batch.sync {
            true => disk.sync(batch.queue),
            false => disk.check(0, 0),
        })
    }
}
