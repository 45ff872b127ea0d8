//! The log buffer and the task that writes it: group commit and log switches.
//!
//! - One batch is in flight at a time, so redo is durable as a gapless prefix (D2).
//! - A record gets its place in the logs when it is appended, and is appended only after
//!   [`Redo::has_room`]. So a flush never waits for a checkpoint, which may itself need a flush.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use ashlar_asm_client::File;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::format::{LogPosition, encode_batch};
use crate::error::Result;
use crate::life::until;

/// No record is longer. The longest are splits of 32 KB index blocks.
const MAX_RECORD: usize = 192 << 10;
/// A batch is closed once it has this much.
const FULL_BATCH: usize = 768 << 10;
/// An upper bound on a batch, in blocks.
pub(super) const MAX_BATCH_BLOCKS: u32 = 256;
/// Changes wait while this many closed batches are unwritten.
const MAX_CLOSED: usize = 4;

#[derive(Default)]
struct Batch {
    position: LogPosition,
    records: Vec<u8>,
}

#[derive(Default)]
struct Buffer {
    /// Both are 0 until the thread is opened.
    groups: u32,
    log_blocks: u32,
    closed: VecDeque<Batch>,
    open: Batch,
    /// Somebody is waiting for the open batch.
    open_wanted: bool,
    /// The checkpoint that is on disk.
    checkpoint: LogPosition,
}

impl Buffer {
    fn fits(&self, bytes: usize) -> bool {
        self.open
            .position
            .after(self.open.records.len() + bytes)
            .block
            <= self.log_blocks
    }

    fn next_log_is_free(&self) -> bool {
        self.open.position.sequence + 1 < self.checkpoint.sequence + self.groups
    }

    /// A position as a count of blocks, through all logs.
    fn place(&self, position: LogPosition) -> u64 {
        u64::from(position.sequence) * u64::from(self.log_blocks) + u64::from(position.block)
    }

    fn behind(&self, blocks: u64) -> LogPosition {
        let log = u64::from(self.log_blocks.max(1));
        let place = self.place(self.open.position).saturating_sub(blocks);
        LogPosition {
            sequence: (place / log) as u32,
            block: (place % log) as u32,
        }
    }

    fn close_batch(&mut self) {
        if !self.open.records.is_empty() {
            let position = self.open.position.after(self.open.records.len());
            let next = Batch {
                position,
                records: Vec::with_capacity(8192),
            };
            self.closed
                .push_back(std::mem::replace(&mut self.open, next));
        }
        self.open_wanted = false;
    }
}

pub(crate) struct Redo {
    buffer: Mutex<Buffer>,
    /// Batches that start before this position are durable.
    durable: AtomicU64,
    work: Notify,
    /// Notified when `durable` or the checkpoint moves.
    progress: Notify,
}

impl Redo {
    /// A thread that is not yet open, and so has no room.
    pub(crate) fn new() -> Redo {
        // The default position, which stands for "no redo", is durable from the start.
        Redo {
            buffer: Mutex::default(),
            durable: AtomicU64::new(1),
            work: Notify::new(),
            progress: Notify::new(),
        }
    }

    /// Makes room from the start of log `sequence` on. The caller then runs [`Redo::write_batches`].
    pub(crate) fn open(&self, logs: &[File], sequence: u32) {
        let start = LogPosition::start_of(sequence);
        let mut buffer = self.buffer.lock();
        buffer.groups = logs.len() as u32;
        buffer.log_blocks = logs
            .iter()
            .map(|log| log.info().blocks as u32)
            .min()
            .unwrap_or(0);
        (buffer.open.position, buffer.checkpoint) = (start, start);
        self.durable.store(start.to_wire(), SeqCst);
        self.progress.notify_waiters();
    }

    pub(crate) async fn write_batches(&self, logs: &[File], generation: u32) -> Result<()> {
        loop {
            let batch = {
                let mut buffer = self.buffer.lock();
                if buffer.closed.is_empty() && buffer.open_wanted {
                    buffer.close_batch();
                }
                buffer.closed.pop_front()
            };
            let Some(Batch { position, records }) = batch else {
                self.work.notified().await;
                continue;
            };
            let log = &logs[position.sequence as usize % logs.len()];
            log.write(vec![encode_batch(
                generation,
                position,
                self.durable(),
                &records,
            )])
            .await?;
            self.durable
                .store(position.after(records.len()).to_wire(), SeqCst);
            self.progress.notify_waiters();
        }
    }

    /// Whether any one record can be appended. Callers append one at a time, under the cache's lock.
    pub(crate) fn has_room(&self) -> bool {
        let buffer = self.buffer.lock();
        buffer.closed.len() < MAX_CLOSED && (buffer.fits(MAX_RECORD) || buffer.next_log_is_free())
    }

    pub(crate) async fn room(&self) {
        until(&self.progress, || self.has_room().then_some(())).await;
    }

    /// Gives the position of the record's batch.
    pub(crate) fn append(&self, record: &[u8]) -> LogPosition {
        assert!(
            record.len() <= MAX_RECORD,
            "a redo record of {} bytes",
            record.len()
        );
        let mut buffer = self.buffer.lock();
        if !buffer.fits(record.len()) {
            assert!(buffer.next_log_is_free(), "redo was appended without room");
            buffer.close_batch();
            buffer.open.position = LogPosition::start_of(buffer.open.position.sequence + 1);
            self.work.notify_one();
        }
        let position = buffer.open.position;
        buffer.open.records.extend_from_slice(record);
        if buffer.open.records.len() >= FULL_BATCH {
            buffer.close_batch();
            self.work.notify_one();
        }
        position
    }

    /// No later record gets a lower position than this.
    pub(crate) fn position(&self) -> LogPosition {
        self.buffer.lock().open.position
    }

    pub(crate) fn durable(&self) -> LogPosition {
        LogPosition::from_wire(self.durable.load(SeqCst))
    }

    pub(crate) fn is_durable(&self, position: LogPosition) -> bool {
        position < self.durable()
    }

    /// Makes the batch at `position`, which `append` gave, durable.
    pub(crate) async fn flush(&self, position: LogPosition) {
        {
            let mut buffer = self.buffer.lock();
            if position == buffer.open.position
                && !buffer.open.records.is_empty()
                && !buffer.open_wanted
            {
                buffer.open_wanted = true;
                self.work.notify_one();
            }
        }
        until(&self.progress, || self.is_durable(position).then_some(())).await;
    }

    /// Makes all redo so far durable, and gives a position past it.
    pub(crate) async fn flush_all(&self) -> LogPosition {
        let end = {
            let mut buffer = self.buffer.lock();
            buffer.close_batch();
            buffer.open.position
        };
        self.work.notify_one();
        until(&self.progress, || {
            Some(self.durable()).filter(|durable| *durable >= end)
        })
        .await
    }

    /// The position that lies this many log blocks before the current one.
    pub(crate) fn behind(&self, blocks: u64) -> LogPosition {
        self.buffer.lock().behind(blocks)
    }

    pub(crate) fn blocks_since(&self, position: LogPosition) -> u64 {
        let buffer = self.buffer.lock();
        (buffer.place(buffer.open.position)).saturating_sub(buffer.place(position))
    }

    /// Changes before this position should be written out now, so that a switch finds its log free.
    pub(crate) fn checkpoint_target(&self) -> LogPosition {
        let buffer = self.buffer.lock();
        let (log, now) = (u64::from(buffer.log_blocks), buffer.open.position);
        let target = buffer.behind((u64::from(buffer.groups) * log).saturating_sub(log * 3 / 2));
        // Once the log is too full for the longest record, only freeing the next one helps.
        let freeing_next = LogPosition::start_of((now.sequence + 2).saturating_sub(buffer.groups));
        if buffer.fits(MAX_RECORD) {
            target
        } else {
            target.max(freeing_next)
        }
    }

    pub(crate) fn checkpoint(&self) -> LogPosition {
        self.buffer.lock().checkpoint
    }

    /// Frees the logs before a checkpoint that is now on disk.
    pub(crate) fn set_checkpoint(&self, position: LogPosition) {
        self.buffer.lock().checkpoint = position;
        self.progress.notify_waiters();
    }

    pub(crate) async fn checkpointed(&self, position: LogPosition) {
        until(&self.progress, || {
            (self.checkpoint() >= position).then_some(())
        })
        .await;
    }
}
