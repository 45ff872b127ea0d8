//! A data file's header and extent bitmap.
//!
//! ```text
//! | header block | bitmap blocks, to 128 KB | unit | unit | ...
//! ```
//!
//! A bit is set while its unit is in an extent. A unit is 64 KB, or the tablespace's uniform size.

use std::ops::Range;

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{Autoextend, DataFileSpec};
use crate::block::{self, BODY, Block, Kind, Op, body_len};
use crate::cache::{Attempt, Blocks, Change};
use crate::control::TablespaceRecord;
use crate::error::{Error, Result, require};
use crate::ids::{BlockAddress, Scn};

const HEADER_BYTES: usize = 128 << 10;
/// The smallest extent.
pub(super) const MIN_UNIT: u64 = 64 << 10;
const MAX_BLOCKS: u64 = 1 << 31;

/// A run of blocks in one file, which belongs to one segment.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub(crate) struct Extent {
    pub(crate) first: BlockAddress,
    pub(crate) blocks: U32,
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Header {
    tablespace: U32,
    unit_blocks: U32,
    /// The ASM file has at least this many.
    blocks: U32,
    /// Zero unless it extends by itself.
    next_blocks: U32,
    /// Zero if only the bitmap limits it.
    max_blocks: U32,
}

#[derive(Clone, Copy)]
pub(super) struct DataFile {
    pub(super) number: u16,
    pub(super) block_size: usize,
    header: Header,
}

/// A copy of a file's header and bitmap.
pub(super) struct Bitmap {
    pub(super) file: DataFile,
    bits: Vec<u8>,
}

impl Bitmap {
    pub(super) fn units(&self) -> usize {
        self.file.units_in(self.file.blocks())
    }

    pub(super) fn is_used(&self, unit: usize) -> bool {
        self.bits[unit / 8] >> (unit % 8) & 1 == 1
    }
}

impl DataFile {
    /// Checks a request for a file.
    pub(super) fn plan(tablespace: &TablespaceRecord, spec: &DataFileSpec) -> Result<DataFile> {
        let block_size = u64::from(tablespace.block_size.get());
        let unit = tablespace.uniform_bytes.get().max(MIN_UNIT);
        let file = DataFile {
            number: 0,
            block_size: block_size as usize,
            header: Header {
                tablespace: tablespace.number,
                unit_blocks: ((unit / block_size) as u32).into(),
                ..Header::new_zeroed()
            },
        };
        let header = Header {
            blocks: file.resized(spec.bytes)?.into(),
            ..file.header
        };
        DataFile { header, ..file }.with_autoextend(spec.autoextend)
    }

    /// Checks a new size, and gives it in blocks.
    pub(super) fn resized(&self, bytes: u64) -> Result<u32> {
        let (least, most) = (
            self.bytes_of(self.first_unit() + self.unit_blocks()),
            self.bytes_of(self.bitmap_limit()),
        );
        if !(least..=most).contains(&bytes) {
            let [size, least, most] = [bytes, least, most].map(ashlar_proto::size::format);
            return Err(Error::Invalid(format!(
                "a data file of this tablespace takes from {least} to {most}, not {size}"
            )));
        }
        if self.blocks_for(bytes) < self.blocks() {
            return Err(Error::Invalid("a data file cannot be made smaller: add a smaller one, move what this one holds, and drop it".to_owned()));
        }
        Ok(self.blocks_for(bytes))
    }

    fn with_autoextend(mut self, autoextend: Option<Autoextend>) -> Result<DataFile> {
        let most = autoextend
            .and_then(|autoextend| autoextend.max_bytes)
            .map(|bytes| self.blocks_for(bytes));
        if most.is_some_and(|most| most < self.blocks()) {
            return Err(Error::Invalid(
                "a data file's MAXSIZE cannot be less than its SIZE".to_owned(),
            ));
        }
        self.header.next_blocks = autoextend
            .map_or(0, |autoextend| {
                self.blocks_for(autoextend.next_bytes.max(1))
            })
            .into();
        self.header.max_blocks = most.unwrap_or(0).into();
        Ok(self)
    }

    pub(super) fn set_autoextend(
        self,
        change: &mut Change<'_>,
        autoextend: Option<Autoextend>,
    ) -> Attempt<()> {
        change.write(self.address(0))?;
        change.emit(
            self.address(0),
            Op::patch(BODY, &self.with_autoextend(autoextend)?.header),
        );
        Ok(())
    }

    fn blocks_for(&self, bytes: u64) -> u32 {
        bytes.div_ceil(self.block_size as u64).min(MAX_BLOCKS) as u32
    }

    /// The header and the empty bitmap of a new file.
    pub(super) fn first_blocks(&self, scn: Scn) -> impl Iterator<Item = Block> {
        let new = move |block, kind| Block::new(self.address(block), self.block_size, kind, 0, scn);
        let header = block::patched(new(0, Kind::FileHeader), BODY, &self.header);
        [header]
            .into_iter()
            .chain((1..self.first_unit()).map(move |block| new(block, Kind::ExtentBitmap)))
    }

    pub(super) fn read(blocks: Blocks<'_>, number: u16) -> Attempt<DataFile> {
        let block = blocks
            .read(BlockAddress::new(number, 0))?
            .of_kind(Kind::FileHeader)?;
        let file = DataFile {
            number,
            block_size: block.size(),
            header: *block.at(BODY),
        };
        let sound = file.header.unit_blocks >= 2
            && (file.first_unit()..=file.bitmap_limit()).contains(&file.blocks());
        require(sound, "its sizes are impossible")
            .map_err(|malformed| malformed.at(block.address()))?;
        Ok(file)
    }

    pub(super) fn blocks(&self) -> u32 {
        self.header.blocks.get()
    }

    pub(super) fn bytes_of(&self, blocks: u32) -> u64 {
        u64::from(blocks) * self.block_size as u64
    }

    pub(super) fn autoextend(&self) -> Option<Autoextend> {
        let Header {
            next_blocks,
            max_blocks,
            ..
        } = self.header;
        let max_bytes = (max_blocks != 0).then(|| self.bytes_of(max_blocks.get()));
        (next_blocks != 0).then(|| Autoextend {
            next_bytes: self.bytes_of(next_blocks.get()),
            max_bytes,
        })
    }

    fn growth_limit(&self) -> u32 {
        match (self.header.next_blocks.get(), self.header.max_blocks.get()) {
            (0, _) => self.blocks(),
            (_, 0) => self.bitmap_limit(),
            (_, most) => most.min(self.bitmap_limit()),
        }
    }

    /// The bytes that it may yet add by itself.
    pub(super) fn growth_left(&self) -> u64 {
        self.bytes_of(self.growth_limit().saturating_sub(self.blocks()))
    }

    /// The size to extend to for an extent of `bytes`, if the file may grow by a unit or more.
    pub(super) fn extended_size(&self, bytes: u64) -> Option<u32> {
        let (
            Header {
                next_blocks,
                unit_blocks,
                ..
            },
            limit,
        ) = (self.header, self.growth_limit());
        let step = (self.units_for(bytes) as u32)
            .saturating_mul(unit_blocks.get())
            .max(next_blocks.get());
        let size = self.blocks().saturating_add(step).min(limit);
        (self.units_in(size) > self.units_in(self.blocks())).then_some(size)
    }

    pub(super) fn extend(change: &mut Change<'_>, number: u16, blocks: u32) -> Attempt<()> {
        let file = DataFile::read(**change, number)?;
        change.write(file.address(0))?;
        change.emit(
            file.address(0),
            Op::patch(
                BODY,
                &Header {
                    blocks: file.blocks().max(blocks).into(),
                    ..file.header
                },
            ),
        );
        Ok(())
    }

    /// Takes the first free run that holds `bytes`.
    pub(super) fn allocate(&self, change: &mut Change<'_>, bytes: u64) -> Attempt<Option<Extent>> {
        let units = self.units_for(bytes);
        for (address, covered) in self.bitmaps() {
            if let Some(start) = find_clear(bits(change.read(address)?)?, covered.len(), units) {
                mark(change, address, start..start + units, true)?;
                let unit = self.header.unit_blocks.get();
                let first = self.address(self.first_unit() + (covered.start + start) as u32 * unit);
                return Ok(Some(Extent {
                    first,
                    blocks: (units as u32 * unit).into(),
                }));
            }
        }
        Ok(None)
    }

    pub(super) fn free(&self, change: &mut Change<'_>, extent: Extent) -> Attempt<()> {
        let start = self.units_in(extent.first.block());
        let end = start + (extent.blocks.get() / self.header.unit_blocks.get()) as usize;
        let bitmap = self
            .bitmaps()
            .find(|(_, covered)| covered.start <= start && end <= covered.end);
        let (address, covered) = bitmap.ok_or_else(|| {
            Error::Corrupt(format!(
                "the extent at {} is outside its file",
                extent.first
            ))
        })?;
        mark(
            change,
            address,
            start - covered.start..end - covered.start,
            false,
        )
    }

    pub(super) fn free_bytes(&self, blocks: Blocks<'_>) -> Attempt<u64> {
        let mut free = 0;
        for (address, covered) in self.bitmaps() {
            let used: u32 = bits(blocks.read(address)?)?
                .iter()
                .map(|byte| byte.count_ones())
                .sum();
            free += (covered.len() as u64).saturating_sub(used.into());
        }
        Ok(free * self.bytes_of(self.header.unit_blocks.get()))
    }

    pub(super) fn is_empty(&self, blocks: Blocks<'_>) -> Attempt<bool> {
        Ok(self.free_bytes(blocks)?
            == self.units_in(self.blocks()) as u64 * self.bytes_of(self.unit_blocks()))
    }

    pub(super) fn bitmap(self, blocks: Blocks<'_>) -> Attempt<Bitmap> {
        let mut all = Vec::new();
        for (address, _) in self.bitmaps() {
            all.extend_from_slice(bits(blocks.read(address)?)?);
        }
        Ok(Bitmap {
            file: self,
            bits: all,
        })
    }

    pub(super) fn unit_blocks(&self) -> u32 {
        self.header.unit_blocks.get()
    }

    pub(super) fn unit_address(&self, unit: usize) -> BlockAddress {
        self.address(self.first_unit() + unit as u32 * self.unit_blocks())
    }

    /// The units of an extent, if it consists of whole ones inside the file.
    pub(super) fn units_of(&self, extent: Extent) -> Option<Range<usize>> {
        let (first, blocks) = (extent.first.block(), extent.blocks.get());
        let end = first
            .checked_add(blocks)
            .filter(|end| *end <= self.blocks())?;
        let units = self.units_in(first)..self.units_in(end);
        (self.unit_address(units.start) == extent.first
            && blocks.is_multiple_of(self.unit_blocks()))
        .then_some(units)
    }

    fn address(&self, block: u32) -> BlockAddress {
        BlockAddress::new(self.number, block)
    }

    fn first_unit(&self) -> u32 {
        (HEADER_BYTES / self.block_size) as u32
    }

    fn units_per_bitmap(&self) -> usize {
        body_len(self.block_size) * 8
    }

    /// The most blocks that the bitmap can describe.
    fn bitmap_limit(&self) -> u32 {
        let units = u64::from(self.first_unit() - 1) * self.units_per_bitmap() as u64;
        (u64::from(self.first_unit()) + units * u64::from(self.header.unit_blocks.get()))
            .min(MAX_BLOCKS) as u32
    }

    /// The whole units in a file of `blocks`.
    fn units_in(&self, blocks: u32) -> usize {
        (blocks.saturating_sub(self.first_unit()) / self.header.unit_blocks.get()) as usize
    }

    fn units_for(&self, bytes: u64) -> usize {
        bytes.div_ceil(self.bytes_of(self.header.unit_blocks.get())) as usize
    }

    /// The bitmap blocks in use, and the units that each covers.
    fn bitmaps(&self) -> impl Iterator<Item = (BlockAddress, Range<usize>)> {
        let (units, each) = (self.units_in(self.blocks()), self.units_per_bitmap());
        (1..)
            .zip((0..units).step_by(each))
            .map(move |(block, start)| (self.address(block), start..units.min(start + each)))
    }
}

pub(crate) fn explain_file_header(block: &Block) -> [(&'static str, U32); 5] {
    let Header {
        tablespace,
        unit_blocks,
        blocks,
        next_blocks,
        max_blocks,
    } = *block.at(BODY);
    [
        ("tablespace", tablespace),
        ("blocks", blocks),
        ("blocks in a unit", unit_blocks),
        ("blocks to extend by", next_blocks),
        ("blocks to extend to", max_blocks),
    ]
}

fn bits(block: &Block) -> Result<&[u8]> {
    Ok(block.of_kind(Kind::ExtentBitmap)?.array(BODY))
}

/// The start of the first run of `wanted` clear bits among the first `count`.
fn find_clear(bits: &[u8], count: usize, wanted: usize) -> Option<usize> {
    let (mut start, mut next) = (0, 0);
    while next - start < wanted {
        let byte = *bits.get(next / 8).filter(|_| next < count)?;
        let set = byte >> (next % 8) & 1 == 1;
        next = if byte == 0xFF {
            next / 8 * 8 + 8
        } else {
            next + 1
        };
        if set {
            start = next;
        }
    }
    Some(start)
}

fn mark(
    change: &mut Change<'_>,
    address: BlockAddress,
    units: Range<usize>,
    used: bool,
) -> Attempt<()> {
    let first = units.start / 8;
    let mut bytes = bits(change.write(address)?)?[first..units.end.div_ceil(8)].to_vec();
    for unit in units {
        let (byte, bit) = (&mut bytes[unit / 8 - first], 1 << (unit % 8));
        require(
            (*byte & bit != 0) != used,
            "it disagrees with a segment's extent map",
        )
        .map_err(|malformed| malformed.at(address))?;
        *byte ^= bit;
    }
    change.emit(address, Op::patch(BODY + first, &bytes[..]));
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::find_clear;

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn the_search_finds_the_first_clear_run(
            bytes in proptest::collection::vec(prop_oneof![Just(0u8), Just(0xFF), any::<u8>()], 1..12),
            cut in 0..8usize,
            wanted in 1..20usize,
        ) {
            let count = bytes.len() * 8 - cut;
            let set: Vec<bool> = (0..count).map(|bit| bytes[bit / 8] >> (bit % 8) & 1 == 1).collect();
            prop_assert_eq!(find_clear(&bytes, count, wanted), set.windows(wanted).position(|run| !run.contains(&true)));
        }
    }
}
