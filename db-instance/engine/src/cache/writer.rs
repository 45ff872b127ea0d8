//! Writes dirty blocks, oldest change first, and moves the checkpoint up behind them.
//!
//! It writes when the redo has run far ahead of the checkpoint, when half the cache is dirty, when
//! the instance is idle, and when asked. To clear a note it takes the block back, and so either
//! gets the duty or learns that the disk is current.

use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::change::OVERWRITE;
use super::frames::Frames;
use super::{Cache, State};
use crate::error::Result;
use crate::ids::{BlockAddress, Scn};
use crate::redo::LogPosition;
use crate::redo::checkpoint::{Checkpoint, CheckpointWriter};
use crate::redo::double_write::{BATCH_BYTES, DoubleWrite, Image};

const POLL: Duration = Duration::from_millis(100);
const IDLE_AFTER: Duration = Duration::from_secs(3);
const CHECKPOINT_PERIOD: Duration = Duration::from_secs(1);
/// The most blocks that are being taken back at once.
const MAX_RECLAIMS: usize = 256;

#[derive(Default)]
struct Batch {
    images: Vec<Image>,
    /// The last redo that the images hold.
    redo: LogPosition,
    /// No change made after the images were taken has a lower position.
    taken_at: LogPosition,
}

impl Cache {
    /// Returns once every change so far is on disk and the checkpoint says so.
    pub(crate) async fn checkpoint(&self) {
        let position = self.redo.flush_all().await;
        self.with_state(|state| {
            state.checkpoint_wanted = state.checkpoint_wanted.max(position);
            state.frames.effects.wake_writer = true;
        });
        self.redo.checkpointed(position).await;
    }

    pub(super) fn wants_cleaning(&self, frames: &Frames) -> bool {
        frames.dirty_bytes > self.capacity / 2
    }

    pub(crate) async fn write_blocks(
        &self,
        double_write: &DoubleWrite,
        mut checkpoints: CheckpointWriter,
    ) -> Result<()> {
        let mut last_checkpoint = (Instant::now(), double_write.done());
        let mut last_activity = (Instant::now(), self.redo.position());
        loop {
            if last_activity.1 != self.redo.position() {
                last_activity = (Instant::now(), self.redo.position());
            }
            let idle = last_activity.0.elapsed() >= IDLE_AFTER;
            let target = if idle {
                last_activity.1
            } else {
                self.redo.checkpoint_target()
            };
            let batch = self.with_state(|state| self.choose(state, target));
            let wrote = !batch.images.is_empty();
            if wrote {
                let versions: Vec<_> = batch
                    .images
                    .iter()
                    .map(|image| (image.address, image.scn))
                    .collect();
                self.redo.flush(batch.redo).await;
                double_write.write(batch.images).await?;
                self.with_state(|state| finish(state, &versions, batch.taken_at));
            }
            // Also without a write, since peers may have taken the dirty blocks away.
            self.written.notify_waiters();

            let (position, wanted) = self.with_state(|state| {
                let oldest = state.frames.unwritten.oldest_first().next();
                (
                    oldest.map_or_else(|| self.redo.position(), |(position, _)| position),
                    state.checkpoint_wanted,
                )
            });
            let (recorded, done) = (self.redo.checkpoint(), double_write.done());
            let urgent =
                position.sequence > recorded.sequence || (recorded < wanted && wanted <= position);
            let news = position > recorded || done != last_checkpoint.1;
            if urgent || (news && last_checkpoint.0.elapsed() >= CHECKPOINT_PERIOD) {
                checkpoints
                    .write(Checkpoint {
                        position,
                        clock: self.clock.now(),
                        double_write_done: done,
                    })
                    .await?;
                self.redo.set_checkpoint(position);
                last_checkpoint = (Instant::now(), done);
            }
            if !wrote {
                timeout(POLL, self.wake_writer.notified()).await.ok();
            }
        }
    }

    fn choose(&self, state: &mut State, target: LogPosition) -> Batch {
        let target = target.max(state.checkpoint_wanted);
        let frames = &mut state.frames;
        if frames.write_queue.is_empty() {
            self.queue_oldest(frames, target);
        }
        let mut batch = Batch {
            taken_at: self.redo.position(),
            ..Batch::default()
        };
        let mut bytes = 0;
        while let Some(address) = frames.write_queue.front() {
            let frame = &frames.map[address];
            let block = frame.block.clone().expect("a dirty frame has its block");
            bytes += block.size();
            if bytes > BATCH_BYTES {
                break;
            }
            batch.redo = batch.redo.max(frame.redo);
            batch.images.push(block.into());
            frames.write_queue.pop_front();
        }
        batch
    }

    /// Once anything must be written, fills a batch with the blocks that would be next.
    fn queue_oldest(&self, frames: &mut Frames, target: LogPosition) {
        let overdue = frames
            .unwritten
            .oldest_first()
            .next()
            .is_some_and(|(position, _)| position < target);
        if !overdue && !self.wants_cleaning(frames) {
            return;
        }
        let (mut dirty, mut notes, mut bytes) = (Vec::new(), Vec::new(), 0);
        let mut needed = self.wants_cleaning(frames);
        for (position, address) in frames.unwritten.oldest_first() {
            match frames
                .map
                .get(&address)
                .filter(|frame| frame.duty)
                .and_then(|frame| frame.block.as_ref())
            {
                Some(block) => {
                    bytes += block.size();
                    needed |= position < target;
                    if bytes > BATCH_BYTES || !needed {
                        break;
                    }
                    dirty.push(address);
                }
                None if overdue && notes.len() < MAX_RECLAIMS => notes.push(address),
                None => {}
            }
        }
        for address in dirty {
            frames.queue_write(address);
        }
        for address in notes {
            frames.edit(address, |frame| frame.reclaiming = true);
            frames.ask_ahead(address, OVERWRITE);
        }
    }
}

fn finish(state: &mut State, versions: &[(BlockAddress, Scn)], taken_at: LogPosition) {
    for &(address, scn) in versions {
        let changed_since = state.frames.edit(address, |frame| {
            frame.writing = false;
            frame.duty = frame.block.as_ref().is_some_and(|block| block.scn() != scn);
            frame.duty
        });
        state.frames.unwritten.remove(address);
        if changed_since {
            state.frames.unwritten.add(address, taken_at);
        }
        state.adopted.remove(&address);
        state.frames.advance(address);
    }
}
