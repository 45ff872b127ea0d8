//! A disk in use.
//!
//! Writes that arrive while a queue is busy share its next sync. After one failed
//! write or sync the disk refuses everything: it is used again only once it has
//! been closed and opened afresh, so a failed sync is never simply retried.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use ashlar_proto::asm::Build;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, mpsc, oneshot};

use super::order::Order;
use super::patrol::Patrol;
use crate::storage::{Device, Queue, WriteBatch};

const READS_AT_ONCE: usize = 32;
const QUEUED_WRITES: usize = 256;
const FAILED_READS: usize = 64;

pub struct OpenDisk {
    pub order: Order,
    pub(super) patrol: Patrol,
    /// Its file has no name any more, so closing it would destroy its contents.
    pub(super) deleted: AtomicBool,
    /// Since its stamp was last raised.
    written: AtomicBool,
    medium: Arc<Medium>,
    reads: Semaphore,
    urgent: mpsc::Sender<Job>,
    bulk: mpsc::Sender<Job>,
    /// By file, extent and attempt: the parts of each copy being built that clients have written.
    overtaken: Mutex<BTreeMap<(u64, u32, u32), Vec<bool>>>,
    /// The latest reads by clients that failed, if nothing has been written there since.
    unreadable: Mutex<VecDeque<Range<u64>>>,
}

/// What is known of a disk over all the times that this process has opened it.
#[derive(Default)]
pub struct Record {
    /// The highest that has been read back from both slots.
    pub stamp: AtomicU64,
    pub layout_index: AtomicU64,
    pub read_errors: AtomicU64,
    pub write_errors: AtomicU64,
    pub reads: AtomicU64,
    pub writes: AtomicU64,
    pub read_bytes: AtomicU64,
    pub written_bytes: AtomicU64,
}

struct Medium {
    device: Arc<dyn Device>,
    record: Arc<Record>,
    failure: OnceLock<String>,
    on_failure: Arc<Notify>,
}

struct Job {
    writes: Vec<(u64, Bytes)>,
    /// Dropped if the write fails.
    durable: oneshot::Sender<()>,
}

impl Medium {
    fn fail(&self, cause: String) {
        if self.failure.set(cause).is_ok() {
            self.on_failure.notify_one();
        }
    }

    async fn write_batches(self: Arc<Self>, queue: Queue, mut jobs: mpsc::Receiver<Job>) {
        let mut taken = Vec::new();
        while jobs.recv_many(&mut taken, QUEUED_WRITES).await > 0 {
            let writes = taken
                .iter_mut()
                .flat_map(|job| std::mem::take(&mut job.writes))
                .collect();
            if self.failure.get().is_none() {
                match self
                    .device
                    .write(WriteBatch {
                        queue,
                        writes,
                        sync: true,
                    })
                    .await
                {
                    Ok(()) => taken
                        .drain(..)
                        .for_each(|job| job.durable.send(()).unwrap_or_default()),
                    Err(error) => {
                        self.record.write_errors.fetch_add(1, Relaxed);
                        self.fail(format!("a write failed: {error}"));
                    }
                }
            }
            taken.clear();
        }
    }
}

impl OpenDisk {
    /// `on_failure` is notified when the disk fails.
    pub(super) fn new(
        device: Arc<dyn Device>,
        record: Arc<Record>,
        on_failure: Arc<Notify>,
    ) -> OpenDisk {
        let medium = Arc::new(Medium {
            device,
            record,
            failure: OnceLock::new(),
            on_failure,
        });
        let [urgent, bulk] = [Queue::Urgent, Queue::Bulk].map(|queue| {
            let (sender, jobs) = mpsc::channel(QUEUED_WRITES);
            tokio::spawn(medium.clone().write_batches(queue, jobs));
            sender
        });
        OpenDisk {
            order: Order::default(),
            patrol: Patrol::default(),
            deleted: false.into(),
            written: false.into(),
            medium,
            reads: Semaphore::new(READS_AT_ONCE),
            urgent,
            bulk,
            overtaken: Mutex::default(),
            unreadable: Mutex::default(),
        }
    }

    pub fn path(&self) -> &std::path::Path {
        self.medium.device.path()
    }

    pub(super) fn device(&self) -> &dyn Device {
        &*self.medium.device
    }

    pub(super) fn record(&self) -> &Record {
        &self.medium.record
    }

    /// Whether it has been written since the last call.
    pub(super) fn take_written(&self) -> bool {
        self.written.swap(false, Relaxed)
    }

    pub fn failure(&self) -> Option<&str> {
        self.medium.failure.get().map(String::as_str)
    }

    pub fn fail(&self, cause: String) {
        self.medium.fail(cause);
    }

    fn refusal(&self) -> io::Error {
        io::Error::other(self.failure().unwrap_or("the node is stopping").to_owned())
    }

    /// The caller holds a ticket whose turn has come.
    pub async fn read(&self, range: Range<u64>) -> io::Result<Bytes> {
        let _permit = self.reads.acquire().await;
        // After a failed sync, what can be read is not known to be durable.
        if self.failure().is_some() {
            return Err(self.refusal());
        }
        let length = (range.end - range.start) as usize;
        self.record().reads.fetch_add(1, Relaxed);
        self.record().read_bytes.fetch_add(length as u64, Relaxed);
        self.device()
            .read(range.start, length)
            .await
            .inspect_err(|_| {
                self.record().read_errors.fetch_add(1, Relaxed);
            })
    }

    pub fn note_unreadable(&self, range: Range<u64>) {
        let mut unreadable = self.unreadable.lock();
        unreadable.truncate(FAILED_READS - 1);
        unreadable.push_front(range);
    }

    /// Whether a read of the range has failed since it was last written.
    pub fn was_unreadable(&self, range: &Range<u64>) -> bool {
        self.unreadable
            .lock()
            .iter()
            .any(|failed| failed.start <= range.start && range.end <= failed.end)
    }

    /// Returns once the writes are durable. The caller holds a ticket whose turn
    /// has come, and must not drop this future, or that would end before the write.
    pub async fn write(&self, urgent: bool, writes: Vec<(u64, Bytes)>) -> io::Result<()> {
        self.unreadable.lock().retain(|failed| {
            writes.iter().all(|(start, data)| {
                failed.end <= *start || *start + data.len() as u64 <= failed.start
            })
        });
        let bytes: usize = writes.iter().map(|(_, data)| data.len()).sum();
        self.record().writes.fetch_add(1, Relaxed);
        self.record().written_bytes.fetch_add(bytes as u64, Relaxed);
        let outcome = self.submit(urgent, writes).await;
        self.written.store(true, Relaxed);
        outcome
    }

    pub(super) async fn submit(&self, urgent: bool, writes: Vec<(u64, Bytes)>) -> io::Result<()> {
        let (durable, receiver) = oneshot::channel();
        let queue = if urgent { &self.urgent } else { &self.bulk };
        queue
            .send(Job { writes, durable })
            .await
            .map_err(|_| self.refusal())?;
        receiver.await.map_err(|_| self.refusal())
    }

    /// Starts noting which of a copy's `blocks` clients write during this attempt to build it.
    pub fn track(&self, build: &Build, blocks: usize) {
        self.overtaken.lock().insert(
            (build.file, build.extent, build.version),
            vec![false; blocks],
        );
    }

    pub fn stop_tracking(&self) {
        self.overtaken.lock().clear();
    }

    /// Notes a client's write to a building copy. Call it before taking the write's ticket.
    pub fn note_write(&self, file: u64, extent: u32, version: u32, blocks: Range<usize>) {
        if let Some(overtaken) = self.overtaken.lock().get_mut(&(file, extent, version)) {
            overtaken[blocks].fill(true);
        }
    }

    /// Which of these blocks the mover must leave alone. Call it after taking the mover's ticket.
    pub fn overtaken(&self, build: &Build, blocks: Range<usize>) -> Option<Vec<bool>> {
        Some(
            self.overtaken
                .lock()
                .get(&(build.file, build.extent, build.version))?[blocks]
                .to_vec(),
        )
    }
}
