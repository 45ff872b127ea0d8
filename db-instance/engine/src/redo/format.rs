//! Redo as it is stored.
//!
//! A log holds batches, each a run of whole records padded to whole blocks and written once.
//!
//! ```text
//! block:  | format | last of batch | used, 2 | reserved, 4 | durable point, 8 | records | tail |
//! record: | length of the rest, 4 | SCN, 8 | change ... |
//! change: | block address, 6 | the block's previous SCN, 8 | length, 4 | ops |
//! ```
//!
//! A block's version is the thread's generation and the log's sequence number.

use ashlar_asm_client::{Run, TRAILER_LEN};
use bytes::{Buf, BufMut, BytesMut};
use zerocopy::little_endian::{U16, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::codec::{take, take_struct};
use crate::error::{Malformed, require_format};
use crate::ids::{BlockAddress, Scn};

const FORMAT: u8 = 1;
pub(crate) const LOG_BLOCK: usize = 4096;
const PAYLOAD: usize = LOG_BLOCK - size_of::<Header>() - TRAILER_LEN;

/// Where a batch starts, or will.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LogPosition {
    pub(crate) sequence: u32,
    pub(crate) block: u32,
}

impl LogPosition {
    pub(crate) fn start_of(sequence: u32) -> LogPosition {
        LogPosition { sequence, block: 0 }
    }

    /// Where the next batch starts, if this one has `bytes`.
    pub(super) fn after(self, bytes: usize) -> LogPosition {
        LogPosition {
            block: self.block + bytes.div_ceil(PAYLOAD) as u32,
            ..self
        }
    }

    /// The lowest position above this one.
    pub(crate) fn next(self) -> LogPosition {
        self.after(1)
    }

    pub(crate) fn to_wire(self) -> u64 {
        u64::from(self.sequence) << 32 | u64::from(self.block)
    }

    pub(crate) fn from_wire(wire: u64) -> LogPosition {
        LogPosition {
            sequence: (wire >> 32) as u32,
            block: wire as u32,
        }
    }
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    format: u8,
    last: u8,
    used: U16,
    reserved: [u8; 4],
    durable: U64,
}

/// Lays out a batch. Redo before `durable` is known to be on disk.
pub(super) fn encode_batch(
    generation: u32,
    position: LogPosition,
    durable: LogPosition,
    records: &[u8],
) -> Run {
    let blocks = records.len().div_ceil(PAYLOAD);
    let mut data = BytesMut::with_capacity(blocks * LOG_BLOCK);
    for (number, payload) in (1..).zip(records.chunks(PAYLOAD)) {
        let header = Header {
            format: FORMAT,
            last: u8::from(number == blocks),
            used: (payload.len() as u16).into(),
            reserved: [0; 4],
            durable: durable.to_wire().into(),
        };
        data.put_slice(header.as_bytes());
        data.put_slice(payload);
        data.resize(number * LOG_BLOCK, 0);
    }
    Run {
        first: position.block.into(),
        data,
        versions: vec![super::version(generation, position.sequence); blocks],
    }
}

pub(super) struct LogBlock<'a> {
    pub(super) last: bool,
    pub(super) durable: LogPosition,
    pub(super) payload: &'a [u8],
}

impl LogBlock<'_> {
    pub(super) fn decode(mut bytes: &[u8]) -> Result<LogBlock<'_>, Malformed> {
        let header: Header = take_struct(&mut bytes)?;
        require_format(header.format, FORMAT)?;
        Ok(LogBlock {
            last: header.last != 0,
            durable: LogPosition::from_wire(header.durable.get()),
            payload: take(&mut bytes, header.used.get().into())?,
        })
    }
}

/// Encodes one record at a time, reusing its memory.
#[derive(Default)]
pub(crate) struct RecordBuilder(Vec<u8>);

impl RecordBuilder {
    pub(crate) fn start(&mut self, scn: Scn) {
        self.0.clear();
        self.0.put_u32_le(0);
        self.0.put_u64_le(scn.0);
    }

    pub(crate) fn add(&mut self, change: BlockChange<'_>) {
        self.0.put_slice(change.address.as_bytes());
        self.0.put_u64_le(change.previous.0);
        self.0.put_u32_le(change.ops.len() as u32);
        self.0.put_slice(change.ops);
    }

    pub(crate) fn finish(&mut self) -> &[u8] {
        let length = self.0.len() as u32 - 4;
        self.0[..4].copy_from_slice(&length.to_le_bytes());
        &self.0
    }
}

/// Changes to a few blocks, which happen all or none.
pub(crate) struct Record<'a> {
    pub(crate) scn: Scn,
    changes: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BlockChange<'a> {
    pub(crate) address: BlockAddress,
    pub(crate) previous: Scn,
    pub(crate) ops: &'a [u8],
}

impl<'a> Record<'a> {
    pub(crate) fn decode(input: &mut &'a [u8]) -> Result<Record<'a>, Malformed> {
        let length = input.try_get_u32_le()? as usize;
        let mut changes = take(input, length)?;
        Ok(Record {
            scn: Scn(changes.try_get_u64_le()?),
            changes,
        })
    }

    pub(crate) fn next_change(&mut self) -> Result<Option<BlockChange<'a>>, Malformed> {
        let input = &mut self.changes;
        if input.is_empty() {
            return Ok(None);
        }
        let (address, previous) = (take_struct(input)?, Scn(input.try_get_u64_le()?));
        let length = input.try_get_u32_le()? as usize;
        Ok(Some(BlockChange {
            address,
            previous,
            ops: take(input, length)?,
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_are_pinned() {
        let change = BlockChange {
            address: BlockAddress::new(2, 3),
            previous: Scn(4),
            ops: &[7],
        };
        let mut builder = RecordBuilder::default();
        builder.start(Scn(5));
        builder.add(change);
        let position = LogPosition {
            sequence: 6,
            block: 8,
        };
        let run = encode_batch(9, position, position, builder.finish());
        assert_eq!(
            (run.first, run.data.len(), &run.versions[..]),
            (8, 4096, &[0x9_0000_0006][..])
        );
        let expected: &[&[u8]] = &[
            b"\x01\x01\x1f\0\0\0\0\0\x08\0\0\0\x06\0\0\0",
            b"\x1b\0\0\0\x05\0\0\0\0\0\0\0",
            b"\x02\0\x03\0\0\0\x04\0\0\0\0\0\0\0\x01\0\0\0\x07",
        ];
        assert_eq!(run.data[..47], expected.concat());

        let mut payload = LogBlock::decode(&run.data).unwrap().payload;
        let mut record = Record::decode(&mut payload).unwrap();
        assert_eq!(
            (record.scn, record.next_change(), record.next_change()),
            (Scn(5), Ok(Some(change)), Ok(None))
        );
    }

    #[test]
    fn only_a_batchs_final_block_is_marked_last() {
        let start = LogPosition::start_of(1);
        let run = encode_batch(1, start, start, &[1; PAYLOAD + 1]);
        let marks: Vec<_> = run
            .data
            .chunks(LOG_BLOCK)
            .map(|block| LogBlock::decode(block).unwrap().last)
            .collect();
        assert_eq!(
            (marks, start.after(PAYLOAD + 1).block),
            (vec![false, true], 2)
        );
    }
}
