//! Undo records, and how they lie in a rollback segment's blocks.
//!
//! ```text
//! block:  | block header | segment number, 2 | sequence, 4 | records ... |
//! record: | length of the rest, 4 | SCN, 8 | the transaction's previous record, 12 | tag | fields |
//! ```
//!
//! A record may run on into the next blocks of its extent, but not into another extent.

use bytes::{Buf, BufMut};
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::block::{BODY, Delta, Itl, Kind, Op, body_len};
use crate::cache::{Attempt, Blocks, Change};
use crate::codec::{put_short, take_short, take_struct};
use crate::error::{Error, Malformed, require};
use crate::ids::{BlockAddress, RowId, Scn, Segment, UndoAddress, Xid};

const RECORDS: usize = BODY + size_of::<Stamp>();
/// Holds the largest row piece, and fits in the smallest extent.
const MAX_RECORD: usize = 48 << 10;
/// How many blocks ahead of the one being filled are claimed from the global cache.
const CLAIM_AHEAD: u32 = 15;

/// Says which use of which segment a block holds.
#[derive(PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Stamp {
    number: U16,
    sequence: U32,
}

/// The state of an index entry.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    FromBytes,
    IntoBytes,
    Immutable,
    KnownLayout,
    Unaligned,
)]
#[repr(C)]
pub(crate) struct Mark {
    pub(crate) deleted: u8,
    /// The last transaction to insert or delete it.
    pub(crate) xid: Xid,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Record<'a> {
    pub(crate) scn: Scn,
    pub(crate) previous: UndoAddress,
    pub(crate) undo: Undo<'a>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Undo<'a> {
    /// When the slot's previous transaction ended, and its begin record. Not part of the chain.
    Begin {
        ended: Scn,
        begin: UndoAddress,
    },
    Rows(RowUndo<'a>),
    /// Found again by key, since splits move entries. `before` is `None` if the entry is new.
    Entry {
        index: Segment,
        key: &'a [u8],
        id: RowId,
        before: Option<Mark>,
    },
    CreatedSegment(Segment),
    DroppedSegment(Segment),
    /// Once the transaction commits, `empty` replaces the segment that has the same header block.
    TruncatedSegment {
        empty: Segment,
        reuse: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RowUndo<'a> {
    pub(crate) table: Segment,
    pub(crate) block: BlockAddress,
    pub(crate) itl: u8,
    /// The ITL entry as it was: the transaction's own, or that of the entry's previous user.
    pub(crate) previous_itl: Itl,
    /// Set if this change locked the rows: whoever changed them before had ended by this SCN.
    pub(crate) prior: Option<Scn>,
    pub(crate) change: RowChange<'a>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RowChange<'a> {
    Inserted(&'a [U16]),
    Locked(U16),
    /// The delta makes the old body from the new.
    Edited(U16, Delta<'a>),
}

impl RowChange<'_> {
    pub(crate) fn slots(&self) -> impl Iterator<Item = u16> {
        let slots = match self {
            RowChange::Inserted(slots) => slots,
            RowChange::Locked(slot) | RowChange::Edited(slot, _) => std::slice::from_ref(slot),
        };
        slots.iter().map(|slot| slot.get())
    }
}

const BEGIN: u8 = 1;
const INSERTED: u8 = 2;
const LOCKED: u8 = 3;
const EDITED: u8 = 4;
const NEW_ENTRY: u8 = 5;
const MARKED_ENTRY: u8 = 6;
const CREATED_SEGMENT: u8 = 7;
const DROPPED_SEGMENT: u8 = 8;
const TRUNCATED_SEGMENT: u8 = 9;
/// In place of `prior`, if the transaction already held the row.
const ALREADY_LOCKED: u64 = u64::MAX;

impl<'a> Record<'a> {
    fn encode(&self) -> Vec<u8> {
        let mut output = Vec::with_capacity(160);
        output.put_u32_le(0);
        output.put_u64_le(self.scn.0);
        output.put_slice(self.previous.as_bytes());
        let mut start = |tag: u8, first: &[u8]| {
            output.put_u8(tag);
            output.put_slice(first);
        };
        match self.undo {
            Undo::Begin { ended, begin } => {
                start(BEGIN, begin.as_bytes());
                output.put_u64_le(ended.0);
            }
            Undo::Rows(RowUndo {
                table,
                block,
                itl,
                previous_itl,
                prior,
                change,
            }) => {
                let tag = match change {
                    RowChange::Inserted(_) => INSERTED,
                    RowChange::Locked(_) => LOCKED,
                    RowChange::Edited(..) => EDITED,
                };
                start(tag, table.as_bytes());
                output.put_slice(block.as_bytes());
                output.put_u8(itl);
                output.put_slice(previous_itl.as_bytes());
                output.put_u64_le(prior.map_or(ALREADY_LOCKED, |prior| prior.0));
                change.slots().for_each(|slot| output.put_u16_le(slot));
                if let RowChange::Edited(_, delta) = change {
                    delta.encode(&mut output);
                }
            }
            Undo::Entry {
                index,
                key,
                id,
                before,
            } => {
                start(
                    if before.is_some() {
                        MARKED_ENTRY
                    } else {
                        NEW_ENTRY
                    },
                    index.as_bytes(),
                );
                put_short(&mut output, key);
                output.put_slice(&id.to_bytes());
                output.put_slice(before.as_ref().map_or(&[], Mark::as_bytes));
            }
            Undo::CreatedSegment(segment) => start(CREATED_SEGMENT, segment.as_bytes()),
            Undo::DroppedSegment(segment) => start(DROPPED_SEGMENT, segment.as_bytes()),
            Undo::TruncatedSegment { empty, reuse } => {
                start(TRUNCATED_SEGMENT, empty.as_bytes());
                output.put_u8(reuse.into());
            }
        }
        let length = output.len() as u32 - 4;
        output[..4].copy_from_slice(&length.to_le_bytes());
        output
    }

    /// Decodes what [`read`] gave for `address`.
    pub(crate) fn at(address: UndoAddress, bytes: &'a [u8]) -> Result<Record<'a>, Error> {
        Record::decode(bytes)
            .map_err(|malformed| malformed.at(format_args!("an undo record in {}", address.block)))
    }

    fn decode(mut bytes: &'a [u8]) -> Result<Record<'a>, Malformed> {
        let input = &mut bytes;
        let (scn, previous) = (Scn(input.try_get_u64_le()?), take_struct(input)?);
        let undo = match input.try_get_u8()? {
            BEGIN => Undo::Begin {
                begin: take_struct(input)?,
                ended: Scn(input.try_get_u64_le()?),
            },
            tag @ (INSERTED | LOCKED | EDITED) => Undo::Rows(RowUndo {
                table: take_struct(input)?,
                block: take_struct(input)?,
                itl: input.try_get_u8()?,
                previous_itl: take_struct(input)?,
                prior: Some(input.try_get_u64_le()?)
                    .filter(|prior| *prior != ALREADY_LOCKED)
                    .map(Scn),
                change: match tag {
                    INSERTED => RowChange::Inserted(
                        <[U16]>::ref_from_bytes(input)
                            .map_err(|_| Malformed::Shape("it ends too soon"))?,
                    ),
                    LOCKED => RowChange::Locked(take_struct(input)?),
                    _ => RowChange::Edited(take_struct(input)?, Delta::decode(input)?),
                },
            }),
            tag @ (NEW_ENTRY | MARKED_ENTRY) => Undo::Entry {
                index: take_struct(input)?,
                key: take_short(input)?,
                id: RowId::from_bytes(take_struct(input)?),
                before: (tag == MARKED_ENTRY)
                    .then(|| take_struct(input))
                    .transpose()?,
            },
            CREATED_SEGMENT => Undo::CreatedSegment(take_struct(input)?),
            DROPPED_SEGMENT => Undo::DroppedSegment(take_struct(input)?),
            TRUNCATED_SEGMENT => Undo::TruncatedSegment {
                empty: take_struct(input)?,
                reuse: input.try_get_u8()? != 0,
            },
            _ => return Err(Malformed::Shape("its kind is unknown")),
        };
        Ok(Record {
            scn,
            previous,
            undo,
        })
    }
}

/// Where a rollback segment's next record goes.
#[derive(Clone, Copy)]
pub(super) struct Cursor {
    pub(super) number: u16,
    pub(super) segment: Segment,
    pub(super) block_size: usize,
    pub(super) first: BlockAddress,
    pub(super) blocks: u32,
    /// How many times the segment has moved to another extent. Its low half is in blocks and addresses.
    pub(super) sequence: u64,
    /// Record bytes so far in this extent.
    pub(super) used: usize,
}

impl Cursor {
    /// Gives `None`, and emits nothing, if the record does not fit in this extent.
    pub(super) fn append(
        &mut self,
        change: &mut Change<'_>,
        record: &Record<'_>,
    ) -> Attempt<Option<UndoAddress>> {
        let (bytes, payload) = (
            record.encode(),
            body_len(self.block_size) - size_of::<Stamp>(),
        );
        assert!(
            bytes.len() <= MAX_RECORD,
            "an undo record of {} bytes",
            bytes.len()
        );
        if self.used + bytes.len() > self.blocks as usize * payload {
            return Ok(None);
        }
        let stamp = Stamp {
            number: self.number.into(),
            sequence: (self.sequence as u32).into(),
        };
        let (mut rest, mut used, mut start) = (&bytes[..], self.used, None);
        while !rest.is_empty() {
            let (index, offset) = ((used / payload) as u32, used % payload);
            let block = self.first.plus(index);
            if offset == 0 {
                let following = CLAIM_AHEAD.min(self.blocks - index - 1);
                change.format(
                    block,
                    following,
                    self.block_size,
                    Kind::Undo,
                    self.segment.id(),
                )?;
                change.emit(block, Op::patch(BODY, &stamp));
            } else {
                change.write(block)?;
            }
            start.get_or_insert(UndoAddress {
                block,
                offset: ((RECORDS + offset) as u16).into(),
                sequence: stamp.sequence,
            });
            let (now, later) = rest.split_at(rest.len().min(payload - offset));
            change.emit(block, Op::patch(RECORDS + offset, now));
            (rest, used) = (later, used + now.len());
        }
        self.used = used;
        Ok(start)
    }
}

/// The bytes of the record at `address` in rollback segment `number`, unless it has been overwritten.
pub(super) fn read(blocks: Blocks<'_>, number: u16, address: UndoAddress) -> Attempt<Vec<u8>> {
    let (mut at, mut offset) = (address.block, usize::from(address.offset.get()));
    let mut fill = |output: &mut [u8]| -> Attempt<()> {
        let mut filled = 0;
        while filled < output.len() {
            let block = blocks.read(at)?;
            if !block.is(Kind::Undo)
                || *block.at::<Stamp>(BODY)
                    != (Stamp {
                        number: number.into(),
                        sequence: address.sequence,
                    })
            {
                return Err(Error::SnapshotTooOld.into());
            }
            let there = block.array::<u8>(0).get(offset..).unwrap_or_default();
            let count = there.len().min(output.len() - filled);
            output[filled..][..count].copy_from_slice(&there[..count]);
            filled += count;
            (at, offset) = if count == there.len() {
                (at.plus(1), RECORDS)
            } else {
                (at, offset + count)
            };
        }
        Ok(())
    };
    let mut length = [0; 4];
    fill(&mut length)?;
    let length = u32::from_le_bytes(length) as usize;
    require(length <= MAX_RECORD, "an undo record is too long")
        .map_err(|malformed| malformed.at(address.block))?;
    let mut bytes = vec![0; length];
    fill(&mut bytes)?;
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_are_pinned() {
        let segment = Segment::new(1, BlockAddress::new(2, 3), Scn(4));
        let segment_bytes = b"\x01\0\0\0\x02\0\x03\0\0\0\x01\0\x04\0\0\0\0\0\0\0";
        let address = UndoAddress {
            block: BlockAddress::new(5, 6),
            offset: 7.into(),
            sequence: 8.into(),
        };
        let address_bytes = b"\x05\0\x06\0\0\0\x07\0\x08\0\0\0";
        let previous_itl = Itl {
            xid: Xid::new(1, 2, 3),
            undo: address,
            ended_by: 4.into(),
            credit: 5.into(),
            reserved: 0.into(),
        };
        let rows = |prior, change| {
            Undo::Rows(RowUndo {
                table: segment,
                block: address.block,
                itl: 9,
                previous_itl,
                prior,
                change,
            })
        };
        let xid_bytes = b"\x03\0\0\0\x02\0\x01\0";
        let rows_bytes = [
            &segment_bytes[..],
            b"\x05\0\x06\0\0\0\x09",
            xid_bytes,
            address_bytes,
            b"\x04\0\0\0\0\0\0\0\x05\0\0\0",
        ]
        .concat();
        let entry = |before| Undo::Entry {
            index: segment,
            key: b"k",
            id: RowId::new(address.block, 1),
            before,
        };
        let entry_bytes = [&segment_bytes[..], b"\x01\0k\0\x05\0\0\0\x06\0\x01"].concat();
        let slots = [1.into(), 2.into()];
        let cases: [(Undo<'_>, &[&[u8]]); 9] = [
            (
                Undo::Begin {
                    ended: Scn(9),
                    begin: address,
                },
                &[b"\x01", address_bytes, b"\x09\0\0\0\0\0\0\0"],
            ),
            (
                rows(Some(Scn(0)), RowChange::Inserted(&slots)),
                &[b"\x02", &rows_bytes, &[0; 8], b"\x01\0\x02\0"],
            ),
            (
                rows(Some(Scn(1)), RowChange::Locked(3.into())),
                &[b"\x03", &rows_bytes, b"\x01\0\0\0\0\0\0\0\x03\0"],
            ),
            (
                rows(None, RowChange::Edited(3.into(), Delta::whole(b"x"))),
                &[b"\x04", &rows_bytes, &[0xFF; 8], b"\x03\0\0\0\0\0\x01\0x"],
            ),
            (entry(None), &[b"\x05", &entry_bytes]),
            (
                entry(Some(Mark {
                    deleted: 1,
                    xid: previous_itl.xid,
                })),
                &[b"\x06", &entry_bytes, b"\x01", xid_bytes],
            ),
            (Undo::CreatedSegment(segment), &[b"\x07", segment_bytes]),
            (Undo::DroppedSegment(segment), &[b"\x08", segment_bytes]),
            (
                Undo::TruncatedSegment {
                    empty: segment,
                    reuse: true,
                },
                &[b"\x09", segment_bytes, b"\x01"],
            ),
        ];
        for (undo, fields) in cases {
            let record = Record {
                scn: Scn(10),
                previous: address,
                undo,
            };
            let bytes = [&b"\x0a\0\0\0\0\0\0\0"[..], address_bytes, &fields.concat()].concat();
            assert_eq!(
                record.encode(),
                [&(bytes.len() as u32).to_le_bytes()[..], &bytes].concat()
            );
            for input in ashlar_fuzz::bytes(2000, vec![bytes.clone()]) {
                if let Ok(encoded) = Record::decode(&input.0).map(|record| record.encode()) {
                    assert_eq!(Record::decode(&encoded[4..]).unwrap().encode(), encoded);
                }
            }
            assert_eq!(Record::decode(&bytes), Ok(record));
            assert!(Record::decode(&bytes[..bytes.len() - 1]).is_err());
        }
    }
}
