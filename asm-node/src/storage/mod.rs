//! The seam between a node and whatever keeps its bytes: disks and the Raft store.
//!
//! [`SystemStorage`] is real files, block devices and sled. [`MemoryStorage`]
//! needs no threads, and loses what was not synced when its power is cut.

mod file_device;
mod memory;
mod memory_disk;
mod sled_store;

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use tonic::async_trait;

pub use memory::MemoryStorage;

/// Offsets and lengths on a [`Device`] are multiples of this.
pub const ALIGNMENT: usize = 2048;

/// Opens disks and the Raft store.
///
/// Each is locked until its last handle is dropped and its I/O has ended. Opening
/// one that is locked fails with [`io::ErrorKind::ResourceBusy`].
#[async_trait]
pub trait Storage: Send + Sync + 'static {
    /// Opens or creates the Raft store, and returns all that is in it, made durable.
    async fn open_store(&self, dir: &Path) -> io::Result<(Arc<dyn RaftStore>, Records)>;

    /// Opens a disk, and makes durable whatever an earlier process left unsynced.
    async fn open_device(&self, path: &Path, create: Option<Create>)
    -> io::Result<Arc<dyn Device>>;
}

/// How to create a disk file, should it be missing or empty.
#[derive(Clone, Copy, Debug)]
pub struct Create {
    pub bytes: u64,
    /// Leaves its space unreserved.
    pub sparse: bool,
}

/// The contents of a Raft store.
pub type Records = BTreeMap<u64, Bytes>;

/// New values for records. `None` removes one.
pub type Changes = BTreeMap<u64, Option<Bytes>>;

/// Numbered records of any size.
#[async_trait]
pub trait RaftStore: Send + Sync + 'static {
    /// Makes the changes, all or none, and returns once they are durable. One call at a time.
    async fn commit(&self, changes: Changes) -> io::Result<()>;
}

/// A disk. Calls run at once, but never on overlapping ranges unless all are reads.
#[async_trait]
pub trait Device: Send + Sync + 'static {
    /// Its path, with links resolved.
    fn path(&self) -> &Path;

    /// Its size when it was opened, or last grown.
    fn bytes(&self) -> u64;

    /// Whether its I/O bypasses the page cache.
    fn is_direct(&self) -> bool;

    /// Durably lengthens a file to at least `bytes`. A block device must have that many already.
    async fn grow(&self, bytes: u64) -> io::Result<()>;

    /// Returns its size now, and makes the next reads of its first megabyte come from the medium.
    /// Fails with [`io::ErrorKind::NotFound`] if its file has been deleted.
    async fn examine(&self) -> io::Result<u64>;

    async fn read(&self, offset: u64, length: usize) -> io::Result<Bytes>;

    /// One call at a time for each queue. A crash may leave any of its sectors unwritten.
    async fn write(&self, batch: WriteBatch) -> io::Result<()>;
}

/// A device's queues are independent, so that commits do not wait for bulk data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queue {
    /// Small sequential writes, for which latency counts.
    Urgent,
    Bulk,
}

/// Writes that do not overlap, to be made in any order.
#[derive(Debug)]
pub struct WriteBatch {
    pub queue: Queue,
    /// Offsets and data.
    pub writes: Vec<(u64, Bytes)>,
    /// Whether to make them durable, with the queue's earlier writes, before returning.
    pub sync: bool,
}

/// The operating system's files and block devices, and sled for the Raft store.
#[derive(Clone, Copy, Debug, Default)]
pub struct SystemStorage;

#[async_trait]
impl Storage for SystemStorage {
    async fn open_store(&self, dir: &Path) -> io::Result<(Arc<dyn RaftStore>, Records)> {
        let dir = dir.to_owned();
        let (store, records) = blocking(move || sled_store::SledStore::open(&dir)).await?;
        Ok((Arc::new(store), records))
    }

    async fn open_device(
        &self,
        path: &Path,
        create: Option<Create>,
    ) -> io::Result<Arc<dyn Device>> {
        let path = path.to_owned();
        Ok(Arc::new(
            blocking(move || file_device::FileDevice::open(&path, create)).await?,
        ))
    }
}

/// Starts `work` on a thread at once. It runs to its end even if the future is dropped.
fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> impl Future<Output = io::Result<T>> {
    let thread = tokio::task::spawn_blocking(work);
    async { thread.await.map_err(io::Error::other)? }
}

fn busy() -> io::Error {
    io::Error::new(io::ErrorKind::ResourceBusy, "it is already in use")
}

/// Makes durable the directory entries that lead to `path`.
fn sync_ancestors(path: &Path) -> io::Result<()> {
    for folder in path.canonicalize()?.ancestors().skip(1) {
        match std::fs::File::open(folder).and_then(|folder| folder.sync_all()) {
            // Folders that cannot be read, or whose file system cannot sync, were not made by us.
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::PermissionDenied
                        | io::ErrorKind::InvalidInput
                        | io::ErrorKind::ReadOnlyFilesystem
                ) =>
            {
                break;
            }
            other => other?,
        }
    }
    Ok(())
}
