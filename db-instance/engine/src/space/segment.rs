//! Segments: a header block with an extent map and a high water mark.
//!
//! A block's *ordinal* counts from the header through the extents in map order. Every block below
//! the high water mark has been formatted for this segment, and none above it is ever read.

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

pub(crate) use super::data_file::Extent;
use super::data_file::{DataFile, MIN_UNIT};
use super::{Contents, ExtentInfo, Space};
use crate::block::{BODY, Block, Kind, Op};
use crate::cache::{Attempt, Blocks, Change};
use crate::control::{self, TablespaceRecord};
use crate::error::{Error, Result, require};
use crate::ids::{BlockAddress, Segment, Xid};

const EXTENTS: usize = 96;

/// What a segment is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Purpose {
    Table = 1,
    Index = 2,
    Rollback = 3,
}

impl Purpose {
    fn noun(self) -> &'static str {
        match self {
            Purpose::Table => "table",
            Purpose::Index => "index",
            Purpose::Rollback => "rollback segment",
        }
    }

    fn anchor_kind(self) -> Kind {
        match self {
            Purpose::Table => Kind::SpaceMap,
            Purpose::Index => Kind::Index,
            Purpose::Rollback => Kind::TransactionTable,
        }
    }
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct Fields {
    pub(crate) purpose: u8,
    pub(crate) pct_free: u8,
    pub(crate) tablespace: U32,
    pub(crate) extents: U32,
    /// The ordinal of the first block that has not been used.
    pub(crate) high_water: U32,
    /// For a rollback segment, how many times it has moved to another extent.
    pub(crate) undo_sequence: U32,
    /// The transaction that made it, if one did.
    pub(crate) creator: Xid,
}
const _: () = assert!(BODY + size_of::<Fields>() <= EXTENTS);

/// A segment's header, as read.
#[derive(Clone, Copy)]
pub(crate) struct Header<'a> {
    pub(crate) fields: Fields,
    pub(crate) extents: &'a [Extent],
    pub(crate) block_size: usize,
    capacity: usize,
}

impl<'a> Header<'a> {
    pub(crate) fn of(block: &'a Block, segment: Segment) -> Result<Header<'a>> {
        let fields: Fields = *block.of(segment, Kind::SegmentHeader)?.at(BODY);
        let map: &[Extent] = block.array(EXTENTS);
        let extents = map.get(..fields.extents.get() as usize).unwrap_or_default();
        require(!extents.is_empty(), "its extent map is impossible")
            .map_err(|malformed| malformed.at(block.address()))?;
        Ok(Header {
            fields,
            extents,
            block_size: block.size(),
            capacity: map.len(),
        })
    }

    pub(crate) fn read(blocks: Blocks<'a>, segment: Segment) -> Attempt<Header<'a>> {
        Ok(Header::of(blocks.read(segment.header())?, segment)?)
    }

    /// The block at `ordinal`, and how many follow it in its extent. `None` past the last extent.
    pub(crate) fn locate(&self, mut ordinal: u32) -> Option<(BlockAddress, u32)> {
        for extent in self.extents {
            match ordinal.checked_sub(extent.blocks.get()) {
                Some(rest) => ordinal = rest,
                None => {
                    return Some((
                        extent.first.plus(ordinal),
                        extent.blocks.get() - ordinal - 1,
                    ));
                }
            }
        }
        None
    }

    fn bytes(&self) -> u64 {
        self.extents
            .iter()
            .map(|extent| u64::from(extent.blocks.get()))
            .sum::<u64>()
            * self.block_size as u64
    }
}

pub(crate) fn set_fields(
    change: &mut Change<'_>,
    segment: Segment,
    fields: &Fields,
) -> Attempt<()> {
    change.write(segment.header())?;
    change.emit(segment.header(), Op::patch(BODY, fields));
    Ok(())
}

/// A segment to be made.
#[derive(Clone, Copy)]
pub(crate) struct NewSegment<'a> {
    pub(crate) purpose: Purpose,
    pub(crate) tablespace: &'a str,
    pub(crate) pct_free: u8,
}

impl NewSegment<'_> {
    /// Makes the segment, with its header and anchor formatted. Emits nothing and gives `None` if
    /// there is no free extent: then call [`Space::make_room_for`], and try again.
    pub(crate) fn create(self, change: &mut Change<'_>, creator: Xid) -> Attempt<Option<Segment>> {
        let (_, tablespace) = control::tablespace_named(**change, self.tablespace)?;
        if !(tablespace.holds(Contents::Permanent)
            || self.purpose == Purpose::Rollback && tablespace.holds(Contents::Undo))
        {
            let (name, noun) = (self.tablespace, self.purpose.noun());
            return Err(Error::Invalid(format!(
                "tablespace \"{name}\" can hold no {noun}: choose a permanent tablespace"
            ))
            .into());
        }
        let Some(extent) = allocate(change, &tablespace, MIN_UNIT)? else {
            return Ok(None);
        };
        let segment = Segment::new(control::next_object_id(change)?, extent.first, change.scn());
        let size = tablespace.block_size.get() as usize;
        change.format(segment.header(), 1, size, Kind::SegmentHeader, segment.id())?;
        change.format(
            segment.anchor(),
            0,
            size,
            self.purpose.anchor_kind(),
            segment.id(),
        )?;
        let fields = Fields {
            purpose: self.purpose as u8,
            pct_free: self.pct_free,
            tablespace: tablespace.number,
            extents: 1.into(),
            high_water: 2.into(),
            creator,
            ..Fields::new_zeroed()
        };
        change.emit(segment.header(), Op::patch(BODY, &fields));
        change.emit(segment.header(), Op::patch(EXTENTS, &extent));
        Ok(Some(segment))
    }
}

fn allocate(
    change: &mut Change<'_>,
    tablespace: &TablespaceRecord,
    bytes: u64,
) -> Attempt<Option<Extent>> {
    for number in control::files_of(**change, tablespace.number)? {
        if let Some(extent) = DataFile::read(**change, number)?.allocate(change, bytes)? {
            return Ok(Some(extent));
        }
    }
    Ok(None)
}

/// The size of the next extent of an AUTOALLOCATE segment that has `bytes`.
fn auto_extent(bytes: u64) -> u64 {
    match bytes >> 20 {
        0 => MIN_UNIT,
        1..64 => 1 << 20,
        64..1024 => 8 << 20,
        _ => 64 << 20,
    }
}

impl Space {
    pub(crate) async fn make_room_for(&self, new: NewSegment<'_>) -> Result<()> {
        let (_, tablespace) = self
            .cache
            .view(|blocks| control::tablespace_named(blocks, new.tablespace))
            .await?;
        self.make_room(&tablespace, MIN_UNIT, new.purpose).await
    }

    async fn make_room(
        &self,
        tablespace: &TablespaceRecord,
        bytes: u64,
        purpose: Purpose,
    ) -> Result<()> {
        let full = || Error::TablespaceFull {
            tablespace: tablespace.name.to_string(),
            kind: purpose.noun(),
        };
        self.autoextend(tablespace.number, bytes)
            .await?
            .then_some(())
            .ok_or_else(full)
    }

    /// Adds an extent, unless the segment already has more than `extents`.
    pub(crate) async fn extend(
        &self,
        segment: Segment,
        purpose: Purpose,
        extents: u32,
    ) -> Result<()> {
        let mut most = u64::MAX;
        loop {
            let lacking = self.cache.change(|change| {
                let header = Header::read(**change, segment)?;
                if header.fields.extents > extents {
                    return Ok(None);
                }
                if header.extents.len() == header.capacity {
                    let (noun, most) = (purpose.noun(), header.capacity);
                    return Err(Error::Limit(format!("the {noun} has reached {most} extents: use a tablespace with larger extents")).into());
                }
                let tablespace = control::tablespace_numbered(**change, header.fields.tablespace)?;
                let bytes = if tablespace.uniform_bytes == 0 { auto_extent(header.bytes()).min(most) } else { MIN_UNIT };
                let Some(extent) = allocate(change, &tablespace, bytes)? else { return Ok(Some((tablespace, bytes))) };
                set_fields(change, segment, &Fields { extents: header.fields.extents + 1, ..header.fields })?;
                change.emit(segment.header(), Op::patch(EXTENTS + size_of_val(header.extents), &extent));
                Ok(None)
            }).await?;
            let Some((tablespace, bytes)) = lacking else {
                return Ok(());
            };
            match self.make_room(&tablespace, bytes, purpose).await {
                // A smaller extent may still fit.
                Err(Error::TablespaceFull { .. } | Error::GroupFull(_)) if bytes > MIN_UNIT => {
                    most = (bytes / 8).max(MIN_UNIT)
                }
                other => other?,
            }
        }
    }

    /// Frees a segment's extents, last first. It may be repeated, or resumed after a crash.
    pub(crate) async fn drop_segment(&self, segment: Segment) -> Result<()> {
        self.hints.forget(segment);
        loop {
            let freed = self.cache.change(|change| {
                let header = Header::of(change.write(segment.header())?, segment)?;
                let extent = header.extents[header.extents.len() - 1];
                DataFile::read(**change, extent.first.file())?.free(change, extent)?;
                match header.extents.len() {
                    1 => change.format(segment.header(), 0, header.block_size, Kind::Free, 0),
                    _ => set_fields(
                        change,
                        segment,
                        &Fields {
                            extents: header.fields.extents - 1,
                            ..header.fields
                        },
                    ),
                }
            });
            match freed.await {
                Ok(()) => {}
                Err(Error::SegmentGone | Error::NotFound(_)) => return Ok(()),
                // Dropping a damaged segment must work, or its transaction could never end.
                Err(error @ Error::Corrupt(_)) => {
                    tracing::error!(%error, segment = segment.id(), "a dropped segment's space cannot be freed");
                    return Ok(());
                }
                Err(error) => return Err(error),
            }
        }
    }

    pub(crate) async fn extents(&self, segment: Segment) -> Result<Vec<ExtentInfo>> {
        let block = self.cache.read(segment.header()).await?;
        let describe = |extent: &Extent| ExtentInfo {
            file: extent.first.file(),
            first_block: extent.first.block(),
            blocks: extent.blocks.get(),
            bytes: u64::from(extent.blocks.get()) * block.size() as u64,
        };
        Ok(Header::of(&block, segment)?
            .extents
            .iter()
            .map(describe)
            .collect())
    }
}
