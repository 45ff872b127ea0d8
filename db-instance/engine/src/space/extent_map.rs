//! A segment's list of extents, which starts in its header and goes on in pages.
//!
//! ```text
//! header: | fields | the first extents | for each page, its block and its count of ordinals |
//! page:   | extents |
//! ```
//!
//! A page is the first block of the first extent that it lists, and has no ordinal. It outlives a
//! TRUNCATE, so the segment that it names may be an earlier one.

use super::Space;
use super::segment::{Extent, Fields, Header, Purpose, set_fields};
use crate::block::{BODY, Kind, Op, body_len};
use crate::cache::{Attempt, Blocks, Change};
use crate::error::Result;
use crate::ids::{BlockAddress, Segment};

/// Where the map starts in the header.
pub(super) const EXTENTS: usize = 96;
const ENTRY: usize = size_of::<Extent>();

/// How many entries each part of a map has room for.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    direct: usize,
    pages: usize,
    per_page: usize,
}

impl Shape {
    pub(super) fn new(purpose: Purpose, block_size: usize) -> Shape {
        let entries = (body_len(block_size) + BODY - EXTENTS) / ENTRY;
        // Undo needs its extents whole, and finds them all in the header.
        let direct = if purpose == Purpose::Rollback {
            entries
        } else {
            entries / 4
        };
        Shape {
            direct,
            pages: entries - direct,
            per_page: body_len(block_size) / ENTRY,
        }
    }

    pub(super) fn capacity(self) -> usize {
        self.direct + self.pages * self.per_page
    }

    /// The header's entries for extents and for pages, in a map of `count` extents.
    pub(super) fn split(self, entries: &[Extent], count: usize) -> (&[Extent], &[Extent]) {
        let (direct, pages) = entries.split_at(self.direct);
        let paged = count.saturating_sub(self.direct);
        (
            &direct[..count - paged],
            &pages[..paged.div_ceil(self.per_page)],
        )
    }

    /// The page and the place in it of an extent that the header has no room for.
    fn place(self, extent: usize) -> Option<(usize, usize)> {
        let paged = extent.checked_sub(self.direct)?;
        Some((paged / self.per_page, paged % self.per_page))
    }

    /// The blocks of the `index`th extent that have ordinals.
    fn run(self, index: usize, extent: Extent) -> Extent {
        let page = u32::from(matches!(self.place(index), Some((_, 0))));
        Extent {
            first: extent.first.plus(page),
            blocks: extent.blocks.get().saturating_sub(page).into(),
        }
    }
}

/// The run that holds `ordinal`, with its index. The ordinal becomes relative to it, or to the end.
fn seek(runs: impl Iterator<Item = Extent>, ordinal: &mut u32) -> Option<(usize, Extent)> {
    runs.enumerate().find(|(_, run)| {
        let rest = ordinal.checked_sub(run.blocks.get());
        *ordinal = rest.unwrap_or(*ordinal);
        rest.is_none()
    })
}

impl<'a> Header<'a> {
    /// The extents that a page lists, and the index of the first.
    fn page(&self, blocks: Blocks<'a>, page: usize) -> Attempt<(usize, &'a [Extent])> {
        let first = self.shape.direct + page * self.shape.per_page;
        let count = (self.fields.extents.get() as usize - first).min(self.shape.per_page);
        let block = blocks
            .read(self.pages[page].first)?
            .of_kind(Kind::ExtentMap)?;
        Ok((first, block.array(BODY).get(..count).unwrap_or_default()))
    }

    /// The block at `ordinal`, and how many follow it in its extent. `None` past the last extent.
    pub(crate) fn locate(
        &self,
        blocks: Blocks<'a>,
        mut ordinal: u32,
    ) -> Attempt<Option<(BlockAddress, u32)>> {
        let mut found = seek(self.extents.iter().copied(), &mut ordinal);
        if found.is_none()
            && let Some((page, _)) = seek(self.pages.iter().copied(), &mut ordinal)
        {
            let (first, extents) = self.page(blocks, page)?;
            let runs = (first..)
                .zip(extents)
                .map(|(index, extent)| self.shape.run(index, *extent));
            found = seek(runs, &mut ordinal);
        }
        Ok(found.map(|(_, run)| (run.first.plus(ordinal), run.blocks.get() - ordinal - 1)))
    }

    /// The last extent, and how many ordinals the others have.
    pub(super) fn last(&self, blocks: Blocks<'a>) -> Attempt<(Extent, u32)> {
        let extents = match self.pages.len().checked_sub(1) {
            Some(page) => self.page(blocks, page)?.1,
            None => self.extents,
        };
        let last = *extents.last().ok_or_else(|| {
            crate::error::Malformed::Shape("its extent map is impossible").at(self.extents[0].first)
        })?;
        let run = self.shape.run(self.fields.extents.get() as usize - 1, last);
        let ordinals = self
            .fields
            .blocks
            .get()
            .saturating_sub(self.pages.len() as u32);
        Ok((last, ordinals.saturating_sub(run.blocks.get())))
    }

    /// Adds an extent to a map that has room for it.
    pub(super) fn push(
        &self,
        change: &mut Change<'_>,
        segment: Segment,
        extent: Extent,
    ) -> Attempt<()> {
        let index = self.fields.extents.get() as usize;
        let fields = Fields {
            extents: self.fields.extents + 1,
            blocks: self.fields.blocks + extent.blocks,
            ..self.fields
        };
        set_fields(change, segment, &fields)?;
        let Some((page, place)) = self.shape.place(index) else {
            change.emit(
                segment.header(),
                Op::patch(EXTENTS + index * ENTRY, &extent),
            );
            return Ok(());
        };
        let mut entry = self.pages.get(page).copied().unwrap_or(Extent {
            blocks: 0.into(),
            ..extent
        });
        if place == 0 {
            change.format(
                entry.first,
                0,
                self.block_size,
                Kind::ExtentMap,
                segment.id(),
            )?;
        } else {
            change.write(entry.first)?.of_kind(Kind::ExtentMap)?;
        }
        change.emit(entry.first, Op::patch(BODY + place * ENTRY, &extent));
        entry.blocks = entry
            .blocks
            .get()
            .saturating_add(self.shape.run(index, extent).blocks.get())
            .into();
        self.set_page(change, segment, page, entry);
        Ok(())
    }

    /// Takes out `last`, which is not the only extent.
    pub(super) fn pop(
        &self,
        change: &mut Change<'_>,
        segment: Segment,
        last: Extent,
    ) -> Attempt<()> {
        let fields = Fields {
            extents: self.fields.extents - 1,
            blocks: self
                .fields
                .blocks
                .get()
                .saturating_sub(last.blocks.get())
                .into(),
            ..self.fields
        };
        set_fields(change, segment, &fields)?;
        if let Some((page, 1..)) = self.shape.place(fields.extents.get() as usize) {
            let mut entry = self.pages[page];
            entry.blocks = entry.blocks.get().saturating_sub(last.blocks.get()).into();
            self.set_page(change, segment, page, entry);
        }
        Ok(())
    }

    fn set_page(&self, change: &mut Change<'_>, segment: Segment, page: usize, entry: Extent) {
        change.emit(
            segment.header(),
            Op::patch(EXTENTS + (self.shape.direct + page) * ENTRY, &entry),
        );
    }
}

/// A copy of a segment's header and of its whole map. It may list extents that were added after the header was read.
pub(crate) struct ExtentMap {
    pub(crate) fields: Fields,
    pub(crate) block_size: usize,
    pub(crate) extents: Vec<Extent>,
    shape: Shape,
}

impl ExtentMap {
    /// The blocks below the high water mark, in the order of their ordinals.
    pub(crate) fn used(&self) -> impl Iterator<Item = (BlockAddress, u32)> {
        let mut left = self.fields.high_water.get();
        let runs = self.extents.iter().enumerate().map(move |(index, extent)| {
            let run = self.shape.run(index, *extent);
            let count = run.blocks.get().min(left);
            left -= count;
            (run.first, count)
        });
        runs.filter(|(_, count)| *count > 0)
    }
}

impl Space {
    pub(crate) async fn extent_map(&self, segment: Segment) -> Result<ExtentMap> {
        let block = self.cache.read(segment.header()).await?;
        let Header {
            fields,
            block_size,
            extents,
            pages,
            shape,
            ..
        } = Header::of(&block, segment)?;
        let mut map = ExtentMap {
            fields,
            block_size,
            extents: extents.to_vec(),
            shape,
        };
        for page in 0..pages.len() {
            let listed = self.cache.view(|blocks| {
                let header = Header::read(blocks, segment)?;
                Ok(if page < header.pages.len() {
                    header.page(blocks, page)?.1.to_vec()
                } else {
                    Vec::new()
                })
            });
            map.extents.extend(listed.await?);
        }
        Ok(map)
    }
}
