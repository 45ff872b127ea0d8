//! A segment's header, and the making of a segment.
//!
//! A block's *ordinal* counts from the header through the extents in map order. Every block below
//! the high water mark has been formatted for this segment, and none above it is ever read.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

pub(crate) use super::data_file::Extent;
use super::extent_map::{EXTENTS, Shape};
use super::growth::{allocate, extent_within};
use super::quota::Account;
use super::{Contents, SegmentSettings, Space};
use crate::block::{BODY, Block, ITL_LEN, Kind, Op};
use crate::cache::{Attempt, Blocks, Change};
use crate::control;
use crate::error::{Error, Result, require};
use crate::ids::{BlockAddress, Segment, Xid};

/// The blocks that every segment has: its header and its anchor.
const FIRST_BLOCKS: u32 = 2;

/// What a segment is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Purpose {
    Table = 1,
    Index = 2,
    Rollback = 3,
    Temporary = 4,
}

impl Purpose {
    const ALL: [Purpose; 4] = [
        Purpose::Table,
        Purpose::Index,
        Purpose::Rollback,
        Purpose::Temporary,
    ];

    pub(crate) fn noun(self) -> &'static str {
        match self {
            Purpose::Table => "table",
            Purpose::Index => "index",
            Purpose::Rollback => "rollback segment",
            Purpose::Temporary => "temp segment",
        }
    }

    fn anchor_kind(self) -> Kind {
        match self {
            Purpose::Table | Purpose::Temporary => Kind::SpaceMap,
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
    /// In all its extents.
    pub(crate) blocks: U32,
    pub(crate) init_trans: u8,
    pub(crate) max_trans: u8,
    /// Zero if only the extent map limits it.
    pub(crate) max_extents: U32,
    pub(crate) initial_bytes: U64,
    /// The number, from 1, of the quota record that its extents are charged to.
    pub(crate) account: U16,
    /// An index's stack of blocks that are out of the tree.
    pub(crate) free_block: BlockAddress,
    /// The ends of an index's queue of leaves that have been left with no live entry.
    pub(crate) first_empty: BlockAddress,
    pub(crate) last_empty: BlockAddress,
}

const _: () = assert!(BODY + size_of::<Fields>() <= EXTENTS);

fn most_itls(block_size: usize) -> usize {
    block_size / 2 / ITL_LEN
}

impl Fields {
    pub(super) fn settings(&self) -> SegmentSettings {
        SegmentSettings {
            pct_free: self.pct_free,
            init_trans: self.init_trans,
            max_trans: self.max_trans,
            initial_bytes: self.initial_bytes.get(),
            max_extents: Some(self.max_extents.get()).filter(|most| *most != 0),
        }
    }

    fn with_settings(self, settings: SegmentSettings, block_size: usize) -> Result<Fields> {
        let SegmentSettings {
            pct_free,
            init_trans,
            max_trans,
            initial_bytes,
            max_extents,
        } = settings;
        let most_itls = most_itls(block_size);
        let fault = if pct_free > 99 {
            format!("PCTFREE is from 0 to 99, not {pct_free}")
        } else if max_trans < init_trans.max(2) {
            format!("MAXTRANS {max_trans} is less than INITRANS, or than 2")
        } else if self.purpose == Purpose::Table as u8 && usize::from(init_trans) > most_itls {
            format!("INITRANS {init_trans} takes over half a block: use at most {most_itls}")
        } else if self.purpose == Purpose::Index as u8 && max_trans < u8::MAX {
            "an index has no ITL for MAXTRANS to limit: leave it out".to_owned()
        } else if max_extents.is_some_and(|most| most < self.extents.get()) {
            format!(
                "MAXEXTENTS cannot be less than the {} extents that there are",
                self.extents
            )
        } else {
            return Ok(Fields {
                pct_free,
                init_trans,
                max_trans,
                initial_bytes: initial_bytes.into(),
                max_extents: max_extents.unwrap_or(0).into(),
                ..self
            });
        };
        Err(Error::Invalid(fault))
    }
}

/// A segment's header, as read.
#[derive(Clone, Copy)]
pub(crate) struct Header<'a> {
    pub(crate) fields: Fields,
    pub(crate) purpose: Purpose,
    /// The first extents, which are all of a rollback segment's.
    pub(crate) extents: &'a [Extent],
    /// For each further page of the map, its block and how many ordinals its extents have.
    pub(crate) pages: &'a [Extent],
    pub(crate) block_size: usize,
    pub(super) shape: Shape,
}

impl<'a> Header<'a> {
    pub(crate) fn of(block: &'a Block, segment: Segment) -> Result<Header<'a>> {
        Header::of_any(block.of(segment, Kind::SegmentHeader)?)
    }

    /// Whichever segment's header `block` is.
    pub(crate) fn of_any(block: &'a Block) -> Result<Header<'a>> {
        let fields: Fields = *block.of_kind(Kind::SegmentHeader)?.at(BODY);
        let purpose = Purpose::ALL
            .into_iter()
            .find(|purpose| *purpose as u8 == fields.purpose);
        let known = purpose.is_some();
        let purpose = purpose.unwrap_or(Purpose::Table);
        let (shape, count) = (
            Shape::new(purpose, block.size()),
            fields.extents.get() as usize,
        );
        let itls_fit =
            purpose != Purpose::Table || usize::from(fields.init_trans) <= most_itls(block.size());
        require(known && itls_fit, "its settings are impossible")
            .and(require(
                (1..=shape.capacity()).contains(&count),
                "its extent map is impossible",
            ))
            .map_err(|malformed| malformed.at(block.address()))?;
        let (extents, pages) = shape.split(block.array(EXTENTS), count);
        Ok(Header {
            fields,
            purpose,
            extents,
            pages,
            block_size: block.size(),
            shape,
        })
    }

    pub(crate) fn read(blocks: Blocks<'a>, segment: Segment) -> Attempt<Header<'a>> {
        Ok(Header::of(blocks.read(segment.header())?, segment)?)
    }

    pub(super) fn bytes_of(&self, blocks: u32) -> u64 {
        u64::from(blocks) * self.block_size as u64
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes_of(self.fields.blocks.get())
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

/// Formats the header and the anchor of an empty segment.
fn start(
    change: &mut Change<'_>,
    segment: Segment,
    purpose: Purpose,
    size: usize,
    fields: Fields,
) -> Attempt<()> {
    change.format(segment.header(), 1, size, Kind::SegmentHeader, segment.id())?;
    change.format(
        segment.anchor(),
        0,
        size,
        purpose.anchor_kind(),
        segment.id(),
    )?;
    let fields = Fields {
        high_water: FIRST_BLOCKS.into(),
        free_block: BlockAddress::NONE,
        first_empty: BlockAddress::NONE,
        last_empty: BlockAddress::NONE,
        ..fields
    };
    change.emit(segment.header(), Op::patch(BODY, &fields));
    Ok(())
}

/// A segment to be made.
#[derive(Clone, Copy)]
pub(crate) struct NewSegment<'a> {
    pub(crate) purpose: Purpose,
    pub(crate) tablespace: &'a str,
    pub(crate) settings: SegmentSettings,
    /// Whose quota its extents count against.
    pub(crate) owner: Option<u32>,
}

impl NewSegment<'_> {
    /// With the default settings, and no owner.
    pub(crate) fn plain(purpose: Purpose, tablespace: &str) -> NewSegment<'_> {
        NewSegment {
            purpose,
            tablespace,
            settings: SegmentSettings::default(),
            owner: None,
        }
    }

    /// Makes the segment, with its header and anchor formatted. Emits nothing and gives `None` if
    /// there is no free extent: then call [`Space::make_room_for`], and try again.
    pub(crate) fn create(self, change: &mut Change<'_>, creator: Xid) -> Attempt<Option<Segment>> {
        let (_, tablespace) = control::tablespace_named(**change, self.tablespace)?;
        if !(tablespace.holds(Contents::Permanent)
            || self.purpose == Purpose::Temporary && tablespace.holds(Contents::Temporary)
            || self.purpose == Purpose::Rollback && tablespace.holds(Contents::Undo))
        {
            let (name, noun) = (self.tablespace, self.purpose.noun());
            return Err(Error::Invalid(format!(
                "tablespace \"{name}\" can hold no {noun}: choose a permanent tablespace"
            ))
            .into());
        }
        let size = tablespace.block_size.get() as usize;
        let fields = Fields {
            purpose: self.purpose as u8,
            tablespace: tablespace.number,
            extents: 1.into(),
            creator,
            ..Fields::new_zeroed()
        };
        let fields = fields.with_settings(self.settings, size)?;
        let extent = match allocate(
            change,
            &tablespace,
            extent_within(self.settings.initial_bytes),
        )? {
            None => allocate(change, &tablespace, extent_within(0))?,
            first => first,
        };
        let Some(extent) = extent else {
            return Ok(None);
        };
        let account = Account::find(**change, self.owner, tablespace.number)?;
        account.charge(
            change,
            u64::from(extent.blocks.get()) * size as u64,
            self.purpose,
        )?;
        let segment = Segment::new(control::next_object_id(change)?, extent.first, change.scn());
        let fields = Fields {
            blocks: extent.blocks,
            account: account.number(),
            ..fields
        };
        start(change, segment, self.purpose, size, fields)?;
        change.emit(segment.header(), Op::patch(EXTENTS, &extent));
        Ok(Some(segment))
    }
}

impl Space {
    pub(crate) async fn alter_segment(
        &self,
        segment: Segment,
        settings: SegmentSettings,
    ) -> Result<()> {
        self.cache
            .change_durably(|change| {
                let header = Header::read(**change, segment)?;
                set_fields(
                    change,
                    segment,
                    &header.fields.with_settings(settings, header.block_size)?,
                )
            })
            .await
    }

    /// Makes `empty` of the older segment that has the same header block, and frees the extents past
    /// its initial size unless it is to `reuse` them. It may be repeated, or resumed after a crash.
    pub(crate) async fn truncate(&self, empty: Segment, creator: Xid, reuse: bool) -> Result<()> {
        let initial_bytes = self.cache.change(|change| {
            let block = change.write(empty.header())?;
            let header = Header::of_any(block)?;
            if block.segment() < empty.id() {
                start(
                    change,
                    empty,
                    header.purpose,
                    header.block_size,
                    Fields {
                        creator,
                        ..header.fields
                    },
                )?;
                change.emit(
                    empty.header(),
                    Op::patch(EXTENTS, block.array::<Extent>(EXTENTS)),
                );
            }
            Ok(header.fields.initial_bytes.get())
        });
        let initial_bytes = initial_bytes.await?;
        if reuse {
            Ok(())
        } else {
            self.trim(empty, initial_bytes, 0).await
        }
    }
}
