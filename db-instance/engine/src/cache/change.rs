//! How code sees blocks: in a closure that runs with the cache locked, and never waits.
//!
//! A closure that asks for a block that is not here stops with a miss. It is run again once the
//! block has come, so it must have no other effect before its last request for a block. Reads show
//! blocks as they were before the closure, whatever it has emitted. Its ops then take effect all at
//! once, as one redo record.

use std::ops::{Deref, Range};

use ashlar_proto::interconnect::Mode;

use super::frames::{Frames, Need};
use crate::block::{self, Block, Kind, Op};
use crate::clock::Clock;
use crate::error::Error;
use crate::ids::{BlockAddress, Scn};
use crate::redo::{BlockChange, LogPosition, RecordBuilder, Redo};

pub(super) const READ: Need = Need {
    mode: Mode::Shared,
    contents: true,
};
const WRITE: Need = Need {
    mode: Mode::Exclusive,
    contents: true,
};
pub(super) const OVERWRITE: Need = Need {
    mode: Mode::Exclusive,
    contents: false,
};

pub(crate) struct Miss {
    pub(super) address: BlockAddress,
    pub(super) need: Need,
    /// How many of the following blocks will soon be needed in the same way.
    pub(super) ahead: u32,
}

/// Why a closure did not finish.
pub(crate) enum Halt {
    Miss(Miss),
    Failed(Error),
}

impl From<Error> for Halt {
    fn from(error: Error) -> Halt {
        Halt::Failed(error)
    }
}

pub(crate) type Attempt<T> = Result<T, Halt>;

/// The current blocks, for reading.
#[derive(Clone, Copy)]
pub(crate) struct Blocks<'a>(pub(super) &'a Frames);

impl<'a> Blocks<'a> {
    pub(crate) fn read(self, address: BlockAddress) -> Attempt<&'a Block> {
        self.get(address, READ)
    }

    fn get(self, address: BlockAddress, need: Need) -> Attempt<&'a Block> {
        let frame = self
            .0
            .map
            .get(&address)
            .filter(|frame| frame.held >= need.mode);
        let block = frame
            .inspect(|frame| frame.referenced.set(true))
            .and_then(|frame| frame.block.as_ref());
        block.ok_or(Halt::Miss(Miss {
            address,
            need,
            ahead: 0,
        }))
    }
}

/// The ops that a closure has emitted. Its memory is reused.
#[derive(Default)]
pub(super) struct Draft {
    ops: Vec<u8>,
    spans: Vec<(BlockAddress, Range<usize>)>,
    gathered: Vec<u8>,
    record: RecordBuilder,
}

/// The current blocks, for changing.
pub(crate) struct Change<'a> {
    blocks: Blocks<'a>,
    draft: &'a mut Draft,
    clock: &'a Clock,
    scn: Scn,
}

impl<'a> Deref for Change<'a> {
    type Target = Blocks<'a>;

    fn deref(&self) -> &Blocks<'a> {
        &self.blocks
    }
}

impl<'a> Change<'a> {
    pub(super) fn new(frames: &'a Frames, draft: &'a mut Draft, clock: &'a Clock) -> Change<'a> {
        let mut change = Change {
            blocks: Blocks(frames),
            draft,
            clock,
            scn: clock.tick(),
        };
        change.discard();
        change
    }

    /// The SCN that the record and its blocks will have.
    pub(crate) fn scn(&self) -> Scn {
        self.scn
    }

    /// Moves the record's SCN past the clock as it is at this moment.
    pub(crate) fn renew_scn(&mut self) -> Scn {
        self.scn = self.clock.tick();
        self.scn
    }

    /// Gets a block in order to emit ops for it.
    pub(crate) fn write(&self, address: BlockAddress) -> Attempt<&'a Block> {
        self.blocks.get(address, WRITE)
    }

    /// Starts a block afresh without reading it. The `following` ones will be formatted soon.
    pub(crate) fn format(
        &mut self,
        address: BlockAddress,
        following: u32,
        size: usize,
        kind: Kind,
        segment: u32,
    ) -> Attempt<()> {
        let frame = self
            .blocks
            .0
            .map
            .get(&address)
            .filter(|frame| frame.meets(OVERWRITE));
        frame.ok_or(Halt::Miss(Miss {
            address,
            need: OVERWRITE,
            ahead: following,
        }))?;
        self.emit(
            address,
            Op::Format {
                size,
                kind,
                segment,
            },
        );
        Ok(())
    }

    pub(crate) fn emit(&mut self, address: BlockAddress, op: Op<'_>) {
        let Draft { ops, spans, .. } = self.draft;
        let start = ops.len();
        op.encode(ops);
        match spans.last_mut() {
            Some((last, span)) if *last == address => span.end = ops.len(),
            _ => spans.push((address, start..ops.len())),
        }
    }

    /// Forgets every op emitted so far.
    pub(crate) fn discard(&mut self) {
        self.draft.ops.clear();
        self.draft.spans.clear();
    }
}

impl Draft {
    /// Applies the ops, and appends their record to the redo, which must have room.
    pub(super) fn commit(&mut self, frames: &mut Frames, redo: &Redo, scn: Scn) -> LogPosition {
        if self.spans.is_empty() {
            return LogPosition::default();
        }
        self.spans.sort_by_key(|(address, _)| *address);
        self.record.start(scn);
        for spans in self.spans.chunk_by(|a, b| a.0 == b.0) {
            let address = spans[0].0;
            self.gathered.clear();
            spans
                .iter()
                .for_each(|(_, span)| self.gathered.extend_from_slice(&self.ops[span.clone()]));
            let ops = &self.gathered;
            let previous = frames.edit(address, |frame| {
                let previous = frame.block.as_ref().map(Block::scn).unwrap_or_default();
                assert!(
                    frame.held == Mode::Exclusive && previous < scn,
                    "{address} may not be changed"
                );
                if let Err(malformed) = block::apply(&mut frame.block, address, scn, ops) {
                    panic!("cannot change {address}: {malformed}");
                }
                frame.duty = true;
                previous
            });
            self.record.add(BlockChange {
                address,
                previous,
                ops,
            });
        }
        let position = redo.append(self.record.finish());
        for (address, _) in &self.spans {
            frames.edit(*address, |frame| frame.redo = position);
            frames.unwritten.add(*address, position);
        }
        position
    }
}
