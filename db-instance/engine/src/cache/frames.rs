//! The holder's side of the global cache: what this instance has, wants and owes for each block.
//!
//! Everything here is synchronous. After any event, [`Frames::advance`] looks at the block's frame
//! and takes whatever steps are now due; what it needs done outside, it leaves in [`Effects`].
//!
//! - A holder without a copy knows that the disk is current.
//! - The duty to write a block rests on one holder, which keeps the block while it writes (D4).
//! - `unwritten` names every block that has a change of ours not known to be on disk. An entry
//!   for a block whose duty has gone elsewhere is a *note*.

use std::cell::Cell;
use std::collections::{BTreeSet, VecDeque};

use ashlar_proto::interconnect::{BlockMessage, Mode, block_message::Step};
use bytes::Bytes;
use rustc_hash::FxHashMap;
use tokio::sync::oneshot;

use super::directory::message;
use crate::block::Block;
use crate::error::Result;
use crate::ids::BlockAddress;
use crate::redo::LogPosition;

/// What a frame costs beside its block, here and in the directory.
const FRAME_BYTES: usize = 256;
/// The most frames that one event looks at to make room.
const SWEEP_STEPS: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Need {
    pub(super) mode: Mode,
    /// False if the block will be formatted, or only the hold on it matters.
    pub(super) contents: bool,
}

/// Somebody who wants a block. Once `pinned`, it keeps the block here until it leaves.
pub(super) struct User {
    /// `None` if it only asks ahead, and leaves as soon as the block is on its way.
    pub(super) ticket: Option<u64>,
    pub(super) need: Need,
    pub(super) pinned: bool,
    pub(super) wake: Option<oneshot::Sender<Result<()>>>,
}

#[derive(Default)]
pub(super) struct Frame {
    pub(super) block: Option<Block>,
    pub(super) held: Mode,
    pub(super) duty: bool,
    /// The redo of our last change, which must be durable before the block leaves (D1).
    pub(super) redo: LogPosition,
    pub(super) referenced: Cell<bool>,
    pub(super) users: Vec<User>,
    pub(super) requested: bool,
    /// The mode that we may keep, and whether to send a copy.
    pub(super) recall: Option<(Mode, bool)>,
    /// A yield is waiting for redo, and a release must not overtake it.
    pub(super) departing: bool,
    /// The ticket of the read in flight.
    pub(super) loading: Option<u64>,
    /// Queued for the writer, or in its hands.
    pub(super) writing: bool,
    /// Requested only so that it can be written and our note cleared.
    pub(super) reclaiming: bool,
}

#[derive(Default)]
pub(super) struct Effects {
    pub(super) to_masters: VecDeque<BlockMessage>,
    /// Yields that may be sent once the redo is durable.
    pub(super) departures: Vec<(LogPosition, BlockMessage)>,
    pub(super) loads: Vec<(BlockAddress, u64)>,
    pub(super) wake_writer: bool,
}

/// Blocks by the redo position of their first unwritten change.
#[derive(Default)]
pub(super) struct Unwritten {
    since: FxHashMap<BlockAddress, LogPosition>,
    order: BTreeSet<(LogPosition, BlockAddress)>,
}

impl Unwritten {
    pub(super) fn add(&mut self, address: BlockAddress, position: LogPosition) {
        self.since.entry(address).or_insert_with(|| {
            self.order.insert((position, address));
            position
        });
    }

    pub(super) fn remove(&mut self, address: BlockAddress) {
        if let Some(position) = self.since.remove(&address) {
            self.order.remove(&(position, address));
        }
    }

    pub(super) fn len(&self) -> usize {
        self.since.len()
    }

    pub(super) fn oldest(&self) -> Option<LogPosition> {
        self.order.first().map(|(position, _)| *position)
    }

    pub(super) fn oldest_first(
        &self,
    ) -> impl DoubleEndedIterator<Item = (LogPosition, BlockAddress)> {
        self.order.iter().copied()
    }
}

#[derive(Default)]
pub(super) struct Frames {
    pub(super) map: FxHashMap<BlockAddress, Frame>,
    /// Every frame once, in the order that the clock hand meets them.
    ring: VecDeque<BlockAddress>,
    pub(super) unwritten: Unwritten,
    pub(super) write_queue: VecDeque<BlockAddress>,
    pub(super) used_bytes: usize,
    pub(super) dirty_bytes: usize,
    /// Between a change of membership and the end of its recovery, holdings do not change.
    pub(super) frozen: bool,
    last_ticket: u64,
    pub(super) effects: Effects,
}

impl Frame {
    fn size(&self) -> usize {
        self.block.as_ref().map_or(0, Block::size)
    }

    pub(super) fn meets(&self, need: Need) -> bool {
        self.held >= need.mode && (self.block.is_some() || !need.contents)
    }
}

impl Frames {
    pub(super) fn ticket(&mut self) -> u64 {
        self.last_ticket += 1;
        self.last_ticket
    }

    /// Changes a frame, making it if need be, and keeps the byte counts right.
    pub(super) fn edit<T>(
        &mut self,
        address: BlockAddress,
        edit: impl FnOnce(&mut Frame) -> T,
    ) -> T {
        let frame = self.map.entry(address).or_insert_with(|| {
            self.ring.push_back(address);
            self.used_bytes += FRAME_BYTES;
            Frame::default()
        });
        let dirty = |frame: &Frame| if frame.duty { frame.size() } else { 0 };
        let (size, dirt) = (frame.size(), dirty(frame));
        let result = edit(frame);
        self.used_bytes = self.used_bytes + frame.size() - size;
        self.dirty_bytes = self.dirty_bytes + dirty(frame) - dirt;
        result
    }

    pub(super) fn add_user(&mut self, address: BlockAddress, user: User) {
        self.edit(address, |frame| frame.users.push(user));
        self.advance(address);
    }

    pub(super) fn remove_user(&mut self, address: BlockAddress, ticket: u64) {
        if let Some(frame) = self.map.get_mut(&address) {
            frame.users.retain(|user| user.ticket != Some(ticket));
            self.advance(address);
        }
    }

    pub(super) fn ask_ahead(&mut self, address: BlockAddress, need: Need) {
        let covered = |frame: &Frame| {
            frame.meets(need)
                || frame
                    .users
                    .iter()
                    .any(|user| user.ticket.is_none() && user.need == need)
        };
        if !self.map.get(&address).is_some_and(covered) {
            self.add_user(
                address,
                User {
                    ticket: None,
                    need,
                    pinned: false,
                    wake: None,
                },
            );
        }
    }

    pub(super) fn advance(&mut self, address: BlockAddress) {
        let Some(frame) = self.map.get_mut(&address) else {
            return;
        };
        for user in &mut frame.users {
            // Nobody new pins a recalled block, so that it does move on.
            user.pinned |= frame.recall.is_none() && frame.held >= user.need.mode;
            if !user.pinned {
                continue;
            }
            if frame.block.is_some() || !user.need.contents {
                if let Some(wake) = user.wake.take() {
                    wake.send(Ok(())).ok();
                }
            } else if frame.loading.is_none() {
                self.last_ticket += 1;
                frame.loading = Some(self.last_ticket);
                self.effects.loads.push((address, self.last_ticket));
            }
        }
        frame
            .users
            .retain(|user| user.ticket.is_some() || !user.pinned);
        if frame.users.is_empty() {
            frame.users = Vec::new();
        }

        if let Some((keep, ship)) = frame.recall {
            let in_use = frame
                .users
                .iter()
                .any(|user| user.pinned && user.need.mode > keep);
            if !(in_use || frame.writing && keep == Mode::None) {
                self.give_up(address, keep, ship);
                self.advance(address);
            }
        } else if let Some(mode) = frame
            .users
            .iter()
            .filter(|user| !user.pinned)
            .map(|user| user.need.mode)
            .max()
            && !frame.requested
            && !self.frozen
        {
            frame.requested = true;
            self.effects
                .to_masters
                .push_back(message(Step::Request, address, mode));
        }
    }

    fn give_up(&mut self, address: BlockAddress, keep: Mode, ship: bool) {
        let departure = self.edit(address, |frame| {
            let duty = keep == Mode::None && std::mem::take(&mut frame.duty);
            let image = frame
                .block
                .clone()
                .filter(|_| ship || duty)
                .map_or_else(Bytes::new, Bytes::from_owner);
            if keep == Mode::None {
                (frame.block, frame.loading) = (None, None);
            }
            (frame.held, frame.recall, frame.departing) = (keep, None, true);
            (
                frame.redo,
                BlockMessage {
                    image,
                    duty,
                    ..message(Step::Yield, address, keep)
                },
            )
        });
        self.effects.departures.push(departure);
    }

    pub(super) fn recalled(&mut self, address: BlockAddress, keep: Mode, ship: bool) {
        // If we hold nothing, our release is on its way to the master, and answers for us.
        if let Some(frame) = self
            .map
            .get_mut(&address)
            .filter(|frame| frame.held != Mode::None)
        {
            frame.recall = Some((keep, ship));
            self.advance(address);
        }
    }

    /// `now` is the current redo position.
    pub(super) fn granted(
        &mut self,
        address: BlockAddress,
        mode: Mode,
        block: Option<Block>,
        duty: bool,
        now: LogPosition,
    ) {
        let (duty, reclaimed) = self.edit(address, |frame| {
            (frame.held, frame.requested) = (mode, false);
            if block.is_some() {
                (frame.block, frame.loading) = (block, None);
                frame.duty |= duty;
            }
            (
                frame.duty,
                mode == Mode::Exclusive && std::mem::take(&mut frame.reclaiming),
            )
        });
        if duty {
            self.unwritten.add(address, now);
        } else if mode == Mode::Exclusive {
            // Nobody else holds the block and nobody handed us the duty, so the disk is current.
            self.unwritten.remove(address);
        }
        if reclaimed {
            self.queue_write(address);
            self.effects.wake_writer = true;
        }
        self.advance(address);
    }

    pub(super) fn loaded(&mut self, address: BlockAddress, ticket: u64, block: Result<Block>) {
        if self
            .map
            .get(&address)
            .is_none_or(|frame| frame.loading != Some(ticket))
        {
            return;
        }
        self.edit(address, |frame| {
            frame.loading = None;
            match block {
                _ if frame.block.is_some() => {}
                Ok(block) => frame.block = Some(block),
                Err(error) => {
                    let failed = frame
                        .users
                        .extract_if(.., |user| user.pinned && user.need.contents);
                    for wake in failed.filter_map(|user| user.wake) {
                        wake.send(Err(error.clone())).ok();
                    }
                }
            }
        });
        self.advance(address);
    }

    /// Hands the block to the writer, if it is dirty here.
    pub(super) fn queue_write(&mut self, address: BlockAddress) {
        let Some(frame) = self
            .map
            .get_mut(&address)
            .filter(|frame| frame.duty && !frame.writing)
        else {
            return;
        };
        frame.writing = true;
        self.write_queue.push_back(address);
    }

    /// Drops clean blocks that nobody has used lately, until the cache is within `capacity`.
    pub(super) fn evict(&mut self, capacity: usize) {
        for _ in 0..SWEEP_STEPS {
            if self.used_bytes <= capacity || self.frozen {
                return;
            }
            let Some(address) = self.ring.pop_front() else {
                return;
            };
            let frame = &self.map[&address];
            let busy = frame.duty
                || frame.requested
                || frame.departing
                || frame.loading.is_some()
                || !frame.users.is_empty();
            if frame.referenced.take() || busy {
                self.ring.push_back(address);
                continue;
            }
            if frame.held != Mode::None {
                self.effects
                    .to_masters
                    .push_back(message(Step::Release, address, Mode::None));
            }
            self.used_bytes -= FRAME_BYTES + frame.size();
            self.map.remove(&address);
        }
    }
}
