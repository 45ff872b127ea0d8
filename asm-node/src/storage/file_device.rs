//! A disk that is a file or a block device.
//!
//! It uses direct I/O where that works at [`ALIGNMENT`], which takes a tenth of
//! the CPU for bulk writes and keeps one queue's sync from flushing the other's
//! data. Each queue has a descriptor of its own, because Linux reports a failed
//! write-back once for each descriptor: on a shared one, a sync could miss it.

use std::collections::BTreeSet;
use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, Seek, SeekFrom};
use std::num::NonZero;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use ashlar_proto::size;
use bytes::Bytes;
use futures::future::join_all;
use parking_lot::{Mutex, RwLock};
use tonic::async_trait;

use super::{ALIGNMENT, Create, Device, Queue, WriteBatch, blocking, busy, sync_ancestors};

const PAGE_BYTES: usize = 4096;
/// The most that one system call writes.
const CHUNK_BYTES: usize = 1 << 20;
/// Direct writes are synchronous, so a long batch is shared among threads to give the disk depth.
const MAX_THREADS: usize = 4;
const WRITES_PER_THREAD: usize = 32;

pub struct FileDevice(Arc<Open>);

struct Open {
    path: PathBuf,
    bytes: AtomicU64,
    direct: bool,
    lock: File,
    /// Held while its length changes.
    growing: Mutex<()>,
    urgent: File,
    bulk: File,
    /// Held exclusively to fill a hole, and shared to write.
    filling: RwLock<()>,
    /// The chunks that the urgent queue has prepared.
    filled: Mutex<BTreeSet<u64>>,
    spare_buffers: Mutex<Vec<Aligned>>,
}

/// Memory that starts on a page boundary.
struct Aligned {
    memory: Vec<u8>,
    start: usize,
    length: usize,
}

impl Aligned {
    fn new(length: usize) -> Aligned {
        let memory = vec![0; length + PAGE_BYTES];
        let start = memory.as_ptr().addr().wrapping_neg() % PAGE_BYTES;
        Aligned {
            memory,
            start,
            length,
        }
    }

    fn bytes(&mut self) -> &mut [u8] {
        &mut self.memory[self.start..self.start + self.length]
    }
}

impl FileDevice {
    pub fn open(path: &Path, create: Option<Create>) -> io::Result<FileDevice> {
        let existing = fs::metadata(path).map(|metadata| metadata.file_type()).ok();
        if existing.is_some_and(|kind| !kind.is_file() && !kind.is_block_device()) {
            return Err(io::Error::other("it is neither a file nor a block device"));
        }
        let creates = create.is_some() && existing.is_none();
        // A file there would be kept in memory, and lost at the next reboot.
        if creates && path.starts_with("/dev") && !path.starts_with("/dev/shm") {
            return Err(io::Error::other("there is no such device"));
        }
        if let Some(folder) = path.parent().filter(|_| creates) {
            fs::create_dir_all(folder)?;
        }
        let mut options = OpenOptions::new();
        options.read(true).write(true).create(creates).mode(0o600);
        if existing.is_some_and(|kind| kind.is_block_device()) {
            // Fails if the device is mounted, or held by the kernel in any other way.
            options.custom_flags(rustix::fs::OFlags::EXCL.bits() as i32);
        }
        let lock = options.open(path).map_err(|error| match error.kind() {
            io::ErrorKind::ResourceBusy => {
                io::Error::new(error.kind(), "it is mounted, or already in use")
            }
            _ => error,
        })?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => busy(),
            TryLockError::Error(error) => error,
        })?;
        if let Some(create) = create
            && length(&lock)? == 0
        {
            lengthen(&lock, 0, create)?;
            sync_ancestors(path)?;
        }
        lock.sync_all()?;
        platform::drop_cache(&lock, None);
        let (urgent, direct) = open_for_io(path)?;
        Ok(FileDevice(Arc::new(Open {
            path: path.canonicalize()?,
            bytes: length(&lock)?.into(),
            direct,
            urgent,
            bulk: open_for_io(path)?.0,
            lock,
            growing: Mutex::default(),
            filling: RwLock::default(),
            filled: Mutex::default(),
            spare_buffers: Mutex::default(),
        })))
    }
}

/// Unlike the file's metadata, this knows the size of a block device.
fn length(mut file: &File) -> io::Result<u64> {
    file.seek(SeekFrom::End(0))
}

/// Takes a file from the length `old` to a greater one, or leaves it as it was.
fn lengthen(file: &File, old: u64, new: Create) -> io::Result<()> {
    let reserved = match new.sparse {
        true => Ok(()),
        false => platform::reserve(file, old, new.bytes - old),
    };
    reserved
        .and_then(|()| file.set_len(new.bytes))
        .inspect_err(|_| drop(file.set_len(old)))
}

/// Also returns whether the descriptor is for direct I/O.
fn open_for_io(path: &Path) -> io::Result<(File, bool)> {
    let open = |flags| {
        OpenOptions::new()
            .read(true)
            .write(true)
            .custom_flags(flags)
            .open(path)
    };
    let direct = open(platform::DIRECT).and_then(|file| {
        // A read of a hole proves nothing about alignment, so the file system is asked too.
        file.read_at(Aligned::new(ALIGNMENT).bytes(), ALIGNMENT as u64)?;
        if file.metadata()?.is_file() {
            platform::check_direct_alignment(&file)?;
        }
        Ok((file, platform::DIRECT != 0))
    });
    direct.or_else(|_| Ok((open(0)?, false)))
}

impl Open {
    fn file(&self, queue: Queue) -> &File {
        match queue {
            Queue::Urgent => &self.urgent,
            Queue::Bulk => &self.bulk,
        }
    }

    fn grow(&self, bytes: u64) -> io::Result<()> {
        let _alone = self.growing.lock();
        let old = length(&self.lock)?;
        if old < bytes {
            if !self.lock.metadata()?.is_file() {
                let old = size::format(old);
                return Err(io::Error::other(format!(
                    "it is a block device of only {old}"
                )));
            }
            lengthen(
                &self.lock,
                old,
                Create {
                    bytes,
                    sparse: false,
                },
            )?;
        }
        self.lock.sync_all()?;
        self.bytes.store(old.max(bytes), Relaxed);
        Ok(())
    }

    fn examine(&self) -> io::Result<u64> {
        let metadata = self.lock.metadata()?;
        if metadata.is_file() && metadata.nlink() == 0 {
            let (process, descriptor) = (std::process::id(), self.lock.as_raw_fd());
            let message = format!(
                "it was deleted; while this node runs, copying /proc/{process}/fd/{descriptor} to that path brings it back"
            );
            return Err(io::Error::new(io::ErrorKind::NotFound, message));
        }
        platform::drop_cache(&self.lock, NonZero::new(1 << 20));
        length(&self.lock)
    }

    /// Makes writes that are sorted by offset, joining those that adjoin.
    fn write(&self, queue: Queue, writes: &[(u64, Bytes)]) -> io::Result<()> {
        let mut aligned = self
            .spare_buffers
            .lock()
            .pop()
            .unwrap_or_else(|| Aligned::new(CHUNK_BYTES));
        let buffer = aligned.bytes();
        let (mut start, mut held) = (0, 0);
        for (offset, data) in writes {
            for (offset, part) in (*offset..)
                .step_by(CHUNK_BYTES)
                .zip(data.chunks(CHUNK_BYTES))
            {
                if offset != start + held as u64 || held + part.len() > CHUNK_BYTES {
                    self.write_at(queue, start, &buffer[..held])?;
                    (start, held) = (offset, 0);
                }
                buffer[held..held + part.len()].copy_from_slice(part);
                held += part.len();
            }
        }
        self.write_at(queue, start, &buffer[..held])?;
        self.spare_buffers.lock().push(aligned);
        Ok(())
    }

    fn write_at(&self, queue: Queue, offset: u64, data: &[u8]) -> io::Result<()> {
        if data.is_empty() {
            return Ok(());
        }
        let end = offset + data.len() as u64;
        let (chunk, within) = (end / CHUNK_BYTES as u64, end % CHUNK_BYTES as u64);
        if queue == Queue::Urgent && within > 0 && self.filled.lock().insert(chunk) {
            self.fill_hole(end)?;
        }
        let _shared = self.filling.read();
        self.file(queue).write_all_at(data, offset)
    }

    /// Writes zeros over the never-written space from `offset` to the end of its chunk.
    ///
    /// Syncing a write into such space also commits file-system metadata, which
    /// doubles its cost. This pays that once for all the small writes that follow.
    /// Only bytes that are zero already are written, so it can lose nothing.
    fn fill_hole(&self, offset: u64) -> io::Result<()> {
        let end = offset
            .next_multiple_of(CHUNK_BYTES as u64)
            .min(self.bytes.load(Relaxed));
        let Some(hole) = platform::next_hole(&self.urgent, offset)
            .filter(|&hole| hole < end && hole % ALIGNMENT as u64 == 0)
        else {
            return Ok(());
        };
        let _exclusive = self.filling.write();
        let mut aligned = Aligned::new((end - hole) as usize);
        let present = aligned.bytes();
        self.urgent.read_exact_at(present, hole)?;
        let blank = present
            .chunks(ALIGNMENT)
            .take_while(|part| *part == [0; ALIGNMENT])
            .count();
        self.urgent
            .write_all_at(&present[..blank * ALIGNMENT], hole)
    }
}

#[async_trait]
impl Device for FileDevice {
    fn path(&self) -> &Path {
        &self.0.path
    }

    fn bytes(&self) -> u64 {
        self.0.bytes.load(Relaxed)
    }

    fn is_direct(&self) -> bool {
        self.0.direct
    }

    async fn grow(&self, bytes: u64) -> io::Result<()> {
        let open = self.0.clone();
        blocking(move || open.grow(bytes)).await
    }

    async fn examine(&self) -> io::Result<u64> {
        let open = self.0.clone();
        blocking(move || open.examine()).await
    }

    async fn read(&self, offset: u64, length: usize) -> io::Result<Bytes> {
        let open = self.0.clone();
        blocking(move || {
            let mut aligned = Aligned::new(length);
            open.bulk.read_exact_at(aligned.bytes(), offset)?;
            Ok(Bytes::from(aligned.memory).slice(aligned.start..aligned.start + length))
        })
        .await
    }

    async fn write(&self, batch: WriteBatch) -> io::Result<()> {
        let WriteBatch {
            queue,
            mut writes,
            sync,
        } = batch;
        writes.sort_unstable_by_key(|(offset, _)| *offset);
        let threads = (writes.len() / WRITES_PER_THREAD).min(MAX_THREADS);
        if threads > 1 {
            let shares = writes.chunks(writes.len().div_ceil(threads)).map(|share| {
                let (open, share) = (self.0.clone(), share.to_vec());
                blocking(move || open.write(queue, &share))
            });
            // All must end before any failure is reported, or a write could outlive its call.
            join_all(shares)
                .await
                .into_iter()
                .collect::<io::Result<()>>()?;
            writes.clear();
        }
        let open = self.0.clone();
        blocking(move || {
            open.write(queue, &writes)?;
            if sync {
                open.file(queue).sync_data()
            } else {
                Ok(())
            }
        })
        .await
    }
}

#[cfg(target_os = "linux")]
mod platform {
    use std::{fs::File, io, num::NonZero};

    use rustix::fs::{Advice, AtFlags, FallocateFlags, OFlags, SeekFrom, StatxFlags};

    pub const DIRECT: i32 = OFlags::DIRECT.bits() as i32;

    pub fn check_direct_alignment(file: &File) -> io::Result<()> {
        let status = rustix::fs::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN)?;
        let usable = (1..=super::ALIGNMENT as u32).contains(&status.stx_dio_offset_align);
        if usable {
            Ok(())
        } else {
            Err(io::ErrorKind::Unsupported.into())
        }
    }

    pub fn reserve(file: &File, offset: u64, bytes: u64) -> io::Result<()> {
        match rustix::fs::fallocate(file, FallocateFlags::empty(), offset, bytes) {
            Err(rustix::io::Errno::OPNOTSUPP) => Ok(()),
            other => Ok(other?),
        }
    }

    /// After a failed sync, the cache may hold clean pages that the disk lacks.
    pub fn drop_cache(file: &File, first_bytes: Option<NonZero<u64>>) {
        let _ = rustix::fs::fadvise(file, 0, first_bytes, Advice::DontNeed);
    }

    pub fn next_hole(file: &File, offset: u64) -> Option<u64> {
        rustix::fs::seek(file, SeekFrom::Hole(offset)).ok()
    }
}

#[cfg(not(target_os = "linux"))]
mod platform {
    use std::{fs::File, io, num::NonZero};

    pub const DIRECT: i32 = 0;

    pub fn check_direct_alignment(_: &File) -> io::Result<()> {
        Ok(())
    }

    pub fn reserve(_: &File, _: u64, _: u64) -> io::Result<()> {
        Ok(())
    }

    pub fn drop_cache(_: &File, _: Option<NonZero<u64>>) {}

    pub fn next_hole(_: &File, _: u64) -> Option<u64> {
        None
    }
}
