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

use super::{Changes, Create, Device, Queue, RaftStore, Records, Storage, WriteBatch, busy};

/// The unit in which a power cut tears a write.
const SECTOR_BYTES: usize = 512;
const PAGE_BYTES: usize = 16 << 10;

/// One machine's storage. Clones share it.
#[derive(Clone, Default)]
pub struct MemoryStorage(Arc<Mutex<Machine>>);

#[derive(Default)]
struct Machine {
    /// Handles from before the last power cut are dead.
    power_cuts: u64,
    latency: Duration,
    disks: BTreeMap<PathBuf, Disk>,
    stores: BTreeMap<PathBuf, Store>,
}

#[derive(Default)]
struct Disk {
    bytes: u64,
    /// What reads see. Absent pages are zero.
    pages: BTreeMap<u64, Vec<u8>>,
    /// Each unsynced write's queue and offset, and the bytes that it replaced. Oldest first.
    unsynced: Vec<(Queue, u64, Vec<u8>)>,
    failing: bool,
    hung: bool,
    holder: Weak<()>,
}

#[derive(Default)]
struct Store {
    records: Records,
    unsynced: Changes,
    holder: Weak<()>,
}

impl Disk {
    fn read(&self, offset: u64, length: usize) -> Vec<u8> {
        let mut data = vec![0; length];
        for (page, within, part) in pages(offset, length) {
            if let Some(page) = self.pages.get(&page) {
                data[part.clone()].copy_from_slice(&page[within..within + part.len()]);
            }
        }
        data
    }

    fn write(&mut self, offset: u64, data: &[u8]) {
        for (page, within, part) in pages(offset, data.len()) {
            let page = self
                .pages
                .entry(page)
                .or_insert_with(|| vec![0; PAGE_BYTES]);
            page[within..within + part.len()].copy_from_slice(&data[part]);
        }
    }

    fn check(&self, offset: u64, length: usize) -> io::Result<()> {
        if self.failing || offset + length as u64 > self.bytes {
            return Err(io::Error::other("input/output error"));
        }
        Ok(())
    }
}

/// Cuts a range at page boundaries: each part's page, its offset there, and its place in the range.
fn pages(offset: u64, length: usize) -> impl Iterator<Item = (u64, usize, std::ops::Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let position = offset + done as u64;
        let within = (position % PAGE_BYTES as u64) as usize;
        let part = done..length.min(done + PAGE_BYTES - within);
        done = part.end;
        (!part.is_empty()).then_some((position / PAGE_BYTES as u64, within, part))
    })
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
    pub fn power_cut(&self, mut seed: u64) {
        let mut draw = |choices: u64| {
            seed = seed
                .wrapping_mul(6_364_136_223_846_793_005)
                .wrapping_add(1_442_695_040_888_963_407);
            (seed >> 33) % choices
        };
        let mut machine = self.0.lock();
        machine.power_cuts += 1;
        for disk in machine.disks.values_mut() {
            disk.holder = Weak::new();
            while let Some((_, offset, old)) = disk.unsynced.pop() {
                let lost_in_two = draw(3);
                for (offset, sector) in (offset..)
                    .step_by(SECTOR_BYTES)
                    .zip(old.chunks(SECTOR_BYTES))
                {
                    if draw(2) < lost_in_two {
                        disk.write(offset, sector);
                    }
                }
            }
        }
        for store in machine.stores.values_mut() {
            store.holder = Weak::new();
            if draw(2) == 0 {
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

    /// Reads a disk behind its node's back. `None` if there is no such disk.
    pub fn peek(&self, path: &Path, offset: u64, length: usize) -> Option<Vec<u8>> {
        self.with_disk(path, |disk| disk.read(offset, length))
    }

    /// Writes a disk behind its node's back, as rot or a misdirected write would.
    pub fn poke(&self, path: &Path, offset: u64, data: &[u8]) {
        self.with_disk(path, |disk| disk.write(offset, data));
    }

    /// Empties a Raft store.
    pub fn wipe_store(&self, dir: &Path) {
        self.0.lock().stores.remove(dir);
    }

    fn with_disk<T>(&self, path: &Path, work: impl FnOnce(&mut Disk) -> T) -> Option<T> {
        self.0.lock().disks.get_mut(path).map(work)
    }

    fn handle(&self, machine: &Machine, path: &Path, lock: Arc<()>, bytes: u64) -> Arc<Handle> {
        Arc::new(Handle {
            storage: self.clone(),
            power_cuts: machine.power_cuts,
            path: path.to_owned(),
            bytes,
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
        Ok((self.handle(&machine, dir, lock, 0), records))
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
                .or_insert_with(|| Disk {
                    bytes,
                    ..Disk::default()
                });
        }
        let disk = machine.disks.get_mut(path).ok_or(io::ErrorKind::NotFound)?;
        let lock = lock(&mut disk.holder)?;
        disk.check(0, 0)?;
        disk.unsynced.clear();
        let bytes = disk.bytes;
        Ok(self.handle(&machine, path, lock, bytes))
    }
}

/// An open disk or store.
struct Handle {
    storage: MemoryStorage,
    power_cuts: u64,
    path: PathBuf,
    bytes: u64,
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
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        Ok(())
    }
}

#[async_trait]
impl RaftStore for Handle {
    async fn commit(&self, changes: Changes) -> io::Result<()> {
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
        self.bytes
    }

    async fn read(&self, offset: u64, length: usize) -> io::Result<Bytes> {
        self.unless_hung().await?;
        self.take_time().await?;
        self.disk(|disk| {
            disk.check(offset, length)
                .map(|()| disk.read(offset, length).into())
        })
    }

    async fn write(&self, batch: WriteBatch) -> io::Result<()> {
        self.unless_hung().await?;
        for (offset, data) in &batch.writes {
            self.disk(|disk| {
                disk.check(*offset, data.len())?;
                let old = disk.read(*offset, data.len());
                disk.unsynced.push((batch.queue, *offset, old));
                disk.write(*offset, data);
                Ok(())
            })?;
        }
        self.take_time().await?;
        self.disk(|disk| {
            disk.check(0, 0)?;
            disk.unsynced
                .retain(|(queue, ..)| !batch.sync || *queue != batch.queue);
            Ok(())
        })
    }
}
