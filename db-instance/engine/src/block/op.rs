//! Change vectors. [`apply`] is the one function that changes a block, running or recovering.

use bytes::{Buf, BufMut};
use zerocopy::{Immutable, IntoBytes};

use super::{BODY, Block, Kind, is_block_size};
use crate::codec::{put_short, take_short};
use crate::error::{Malformed, require};
use crate::ids::{BlockAddress, Scn};

/// How to make one byte string from another: keep both ends, and replace the middle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Delta<'a> {
    pub(crate) prefix: u16,
    pub(crate) suffix: u16,
    pub(crate) middle: &'a [u8],
}

impl<'a> Delta<'a> {
    pub(crate) fn between(from: &[u8], to: &'a [u8]) -> Delta<'a> {
        let prefix = from.iter().zip(to).take_while(|(a, b)| a == b).count();
        let rest = from[prefix..].iter().rev().zip(to[prefix..].iter().rev());
        let suffix = rest.take_while(|(a, b)| a == b).count();
        Delta {
            prefix: prefix as u16,
            suffix: suffix as u16,
            middle: &to[prefix..to.len() - suffix],
        }
    }

    /// Makes `to` from anything.
    pub(crate) fn whole(to: &'a [u8]) -> Delta<'a> {
        Delta {
            prefix: 0,
            suffix: 0,
            middle: to,
        }
    }

    pub(super) fn new_len(self) -> usize {
        usize::from(self.prefix) + self.middle.len() + usize::from(self.suffix)
    }

    pub(crate) fn apply(self, from: &[u8]) -> Result<Vec<u8>, Malformed> {
        let (prefix, suffix) = (usize::from(self.prefix), usize::from(self.suffix));
        require(
            prefix + suffix <= from.len(),
            "a change does not match its row",
        )?;
        Ok([&from[..prefix], self.middle, &from[from.len() - suffix..]].concat())
    }

    pub(crate) fn encode(self, output: &mut Vec<u8>) {
        output.put_u16_le(self.prefix);
        output.put_u16_le(self.suffix);
        put_short(output, self.middle);
    }

    pub(crate) fn decode(input: &mut &'a [u8]) -> Result<Delta<'a>, Malformed> {
        Ok(Delta {
            prefix: input.try_get_u16_le()?,
            suffix: input.try_get_u16_le()?,
            middle: take_short(input)?,
        })
    }
}

/// One step of a change to a block. In redo it is a tag byte and then its fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Op<'a> {
    /// Starts the block afresh, whatever it held. Comes first if at all.
    Format {
        size: usize,
        kind: Kind,
        segment: u32,
    },
    Patch {
        offset: u16,
        bytes: &'a [u8],
    },
    /// Replaces or appends a cell. An empty cell frees the slot.
    PutCell {
        slot: u16,
        cell: &'a [u8],
    },
    InsertCell {
        slot: u16,
        cell: &'a [u8],
    },
    RemoveCells {
        slot: u16,
        count: u16,
    },
    SpliceCell {
        slot: u16,
        delta: Delta<'a>,
    },
    GrowItl,
    CleanItl {
        index: u8,
        ended_by: Scn,
    },
}

const FORMAT: u8 = 1;
const PATCH: u8 = 2;
const PUT_CELL: u8 = 3;
const INSERT_CELL: u8 = 4;
const REMOVE_CELLS: u8 = 5;
const SPLICE_CELL: u8 = 6;
const GROW_ITL: u8 = 7;
const CLEAN_ITL: u8 = 8;

impl<'a> Op<'a> {
    pub(crate) fn patch<T: IntoBytes + Immutable + ?Sized>(offset: usize, value: &'a T) -> Op<'a> {
        Op::Patch {
            offset: offset as u16,
            bytes: value.as_bytes(),
        }
    }

    pub(crate) fn encode(self, output: &mut Vec<u8>) {
        let mut start = |tag: u8, first: u16| {
            output.put_u8(tag);
            output.put_u16_le(first);
        };
        match self {
            Op::Format {
                size,
                kind,
                segment,
            } => {
                start(FORMAT, size as u16);
                output.put_u8(kind as u8);
                output.put_u32_le(segment);
            }
            Op::Patch { offset, bytes } => {
                start(PATCH, offset);
                put_short(output, bytes);
            }
            Op::PutCell { slot, cell } => {
                start(PUT_CELL, slot);
                put_short(output, cell);
            }
            Op::InsertCell { slot, cell } => {
                start(INSERT_CELL, slot);
                put_short(output, cell);
            }
            Op::RemoveCells { slot, count } => {
                start(REMOVE_CELLS, slot);
                output.put_u16_le(count);
            }
            Op::SpliceCell { slot, delta } => {
                start(SPLICE_CELL, slot);
                delta.encode(output);
            }
            Op::GrowItl => output.put_u8(GROW_ITL),
            Op::CleanItl { index, ended_by } => {
                output.put_slice(&[CLEAN_ITL, index]);
                output.put_u64_le(ended_by.0);
            }
        }
    }

    fn decode(input: &mut &'a [u8]) -> Result<Op<'a>, Malformed> {
        Ok(match input.try_get_u8()? {
            FORMAT => Op::Format {
                size: input.try_get_u16_le()?.into(),
                kind: Kind::from_byte(input.try_get_u8()?)?,
                segment: input.try_get_u32_le()?,
            },
            PATCH => Op::Patch {
                offset: input.try_get_u16_le()?,
                bytes: take_short(input)?,
            },
            PUT_CELL => Op::PutCell {
                slot: input.try_get_u16_le()?,
                cell: take_short(input)?,
            },
            INSERT_CELL => Op::InsertCell {
                slot: input.try_get_u16_le()?,
                cell: take_short(input)?,
            },
            REMOVE_CELLS => Op::RemoveCells {
                slot: input.try_get_u16_le()?,
                count: input.try_get_u16_le()?,
            },
            SPLICE_CELL => Op::SpliceCell {
                slot: input.try_get_u16_le()?,
                delta: Delta::decode(input)?,
            },
            GROW_ITL => Op::GrowItl,
            CLEAN_ITL => Op::CleanItl {
                index: input.try_get_u8()?,
                ended_by: Scn(input.try_get_u64_le()?),
            },
            _ => return Err(Malformed::Shape("a change is of an unknown kind")),
        })
    }
}

/// Whether these encoded ops need no earlier version of their block.
pub(crate) fn starts_afresh(ops: &[u8]) -> bool {
    ops.first() == Some(&FORMAT)
}

/// Applies encoded ops to the block at `address`, making its version `scn`.
pub(crate) fn apply(
    target: &mut Option<Block>,
    address: BlockAddress,
    scn: Scn,
    mut ops: &[u8],
) -> Result<(), Malformed> {
    while !ops.is_empty() {
        match (Op::decode(&mut ops)?, &mut *target) {
            (
                Op::Format {
                    size,
                    kind,
                    segment,
                },
                _,
            ) => {
                require(is_block_size(size), "a change gives it an impossible size")?;
                *target = Some(Block::new(address, size, kind, segment, scn));
            }
            (_, None) => return Err(Malformed::Shape("a change precedes its formatting")),
            (Op::Patch { offset, bytes }, Some(block)) => {
                let (start, end) = (usize::from(offset), usize::from(offset) + bytes.len());
                let allowed = start >= BODY
                    && end <= block.end()
                    && (!block.is_slotted() || block.may_patch(start, end));
                require(allowed, "a change lies outside its fields")?;
                block.bytes_mut()[start..end].copy_from_slice(bytes);
            }
            (_, Some(block)) if !block.is_slotted() => {
                return Err(Malformed::Shape("a change is for another kind of block"));
            }
            (Op::PutCell { slot, cell }, Some(block)) => block.put_cell(slot, cell)?,
            (Op::InsertCell { slot, cell }, Some(block)) => block.insert_cell(slot, cell)?,
            (Op::RemoveCells { slot, count }, Some(block)) => block.remove_cells(slot, count)?,
            (Op::SpliceCell { slot, delta }, Some(block)) => block.splice_cell(slot, delta)?,
            (Op::GrowItl, Some(block)) => block.grow_itl()?,
            (Op::CleanItl { index, ended_by }, Some(block)) => block.clean_itl(index, ended_by)?,
        }
    }
    if let Some(block) = target {
        block.set_scn(scn);
    }
    Ok(())
}
