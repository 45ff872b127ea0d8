//! Writes dirty blocks, oldest change first, and moves the checkpoint up behind them.
//!
//! It writes when a recovery would have too much to read, when the logs run short, when half the
//! cache is dirty, when the instance is idle, and when asked. To clear a note it takes the block
//! back, and so either gets the duty or learns that the disk is current.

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
use crate::statistics::Count;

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

    /// Whether changes must wait for the writer.
    pub(super) fn is_behind(&self, state: &State) -> bool {
        state.frames.dirty_bytes > self.capacity / 4 * 3
            || (state.ceiling).is_some_and(|ceiling| self.backlog(&state.frames) > ceiling)
    }

    /// How many data blocks, or log blocks if those are more, a recovery would have to read.
    fn backlog(&self, frames: &Frames) -> u64 {
        let oldest = frames.unwritten.oldest();
        let redo = oldest.map_or(0, |oldest| self.redo.blocks_since(oldest));
        redo.max(frames.unwritten.len() as u64)
    }

    /// Other instances stall while they recover this one. Alone, it keeps nobody waiting.
    fn backlog_goal(&self, state: &State) -> Option<u64> {
        (state.view.members.len() > 1).then_some(self.recovery_blocks.into())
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
                self.statistics.add(Count::Writes, versions.len());
                self.with_state(|state| finish(state, &versions, batch.taken_at));
            }
            let (position, wanted, bounded) = self.with_state(|state| {
                state.ceiling = (self.backlog_goal(state))
                    .map(|goal| lower_ceiling(state.ceiling, self.backlog(&state.frames), goal));
                let oldest = state.frames.unwritten.oldest();
                (
                    oldest.unwrap_or_else(|| self.redo.position()),
                    state.checkpoint_wanted,
                    state.ceiling.is_some(),
                )
            });
            // Also without a write, since peers may have taken the dirty blocks away.
            self.written.notify_waiters();

            let (recorded, done) = (self.redo.checkpoint(), double_write.done());
            let urgent = position.sequence > recorded.sequence
                || (recorded < wanted && wanted <= position)
                || (wrote && bounded && position > recorded);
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
        let mut target = target.max(state.checkpoint_wanted);
        if let Some(goal) = self.backlog_goal(state) {
            let surplus = state
                .frames
                .unwritten
                .oldest_first()
                .nth_back(goal as usize);
            target = (target.max(self.redo.behind(goal)))
                .max(surplus.map_or(target, |(position, _)| position.next()));
        }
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
            .oldest()
            .is_some_and(|oldest| oldest < target);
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

/// The backlog above which changes wait: twice the goal. An instance that was alone starts far above
/// that, and would stall until it had caught up. So its ceiling comes down by half of the writer's
/// progress, and changes get the other half.
fn lower_ceiling(ceiling: Option<u64>, backlog: u64, goal: u64) -> u64 {
    let ceiling = ceiling.unwrap_or(backlog + goal);
    ceiling.min(ceiling.midpoint(backlog)).max(2 * goal)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ceiling_comes_down_without_stopping_changes() {
        let mut ceiling = lower_ceiling(None, 10_000, 100);
        assert_eq!(ceiling, 10_050);
        // Changes fill all the room that they get, and then the writer takes 100 blocks away.
        for _ in 0..197 {
            let backlog = ceiling - 100;
            ceiling = lower_ceiling(Some(ceiling), backlog, 100);
            assert_eq!(ceiling - backlog, 50);
        }
        assert_eq!(ceiling, 200);
        assert_eq!(lower_ceiling(Some(200), 0, 100), 200);
        assert_eq!(lower_ceiling(Some(200), 900, 100), 200);
    }
}
