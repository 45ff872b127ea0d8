//! Finds table blocks that have room.
//!
//! From ordinal 1 on, every 1,024th block of a table is a space map, with a byte for itself and
//! each of the next 1,023: a fullness class, and the instance that the block was formatted for, so
//! that two instances inserting at once use different blocks. The maps are hints. They are raised
//! when space is freed, and lowered when an insert finds them too high.

use std::collections::VecDeque;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::Space;
use super::segment::{Fields, Header, set_fields};
use crate::block::{BODY, Block, INITIAL_ITLS, Kind, Op};
use crate::cache::{Attempt, Blocks, Change};
use crate::error::{Error, Result};
use crate::ids::{BlockAddress, Segment};

pub(crate) const MAP_SPAN: u32 = 1024;
/// How many blocks are formatted, or found, at a time.
const BATCH: u32 = 16;
/// How many maps are searched, in rotation, before the high water mark is raised.
const MAPS_SEARCHED: u32 = 3;
const MAX_HINTED_TABLES: usize = 4096;

/// Classes 2 to 5 mean that 0, 1, 2 or 3 quarters of the block are free. 0 means unformatted.
const FULL: u8 = 1;
const EMPTIEST: u8 = 5;
const CLASS_BITS: u8 = 3;

fn class(free: usize, size: usize) -> u8 {
    if free < size / 32 {
        FULL
    } else {
        2 + (free * 4 / size) as u8
    }
}

/// How many blocks a space map has in each class.
pub(crate) fn census(map: &Block) -> [(&'static str, usize); 5] {
    let entries = &map.array::<u8>(BODY)[..MAP_SPAN as usize];
    let count = |class| {
        entries
            .iter()
            .filter(|entry| *entry & ((1 << CLASS_BITS) - 1) == class)
            .count()
    };
    [
        (FULL, "full"),
        (2, "0-25% free"),
        (3, "25-50% free"),
        (4, "50-75% free"),
        (EMPTIEST, "75-100% free"),
    ]
    .map(|(class, name)| (name, count(class)))
}

/// Records in its map that `block` will have `free` bytes.
pub(crate) fn record(
    change: &mut Change<'_>,
    table: Segment,
    block: &Block,
    free: usize,
) -> Attempt<()> {
    let (offset, class) = (
        BODY + usize::from(block.position()) % MAP_SPAN as usize,
        class(free, block.size()),
    );
    if change
        .read(block.link())?
        .of(table, Kind::SpaceMap)?
        .at::<u8>(offset)
        & ((1 << CLASS_BITS) - 1)
        != class
    {
        change.write(block.link())?;
        change.emit(block.link(), Op::patch(offset, &class));
    }
    Ok(())
}

/// Like [`record`], but only if the block moves to a class that inserts look for.
pub(crate) fn record_gain(
    change: &mut Change<'_>,
    table: Segment,
    block: &Block,
    free: usize,
) -> Attempt<()> {
    if class(free, block.size()) > class(block.free(), block.size()).max(2) {
        record(change, table, block, free)?;
    }
    Ok(())
}

/// The blocks that this instance's inserts will try next.
#[derive(Default)]
pub(super) struct Hints(Mutex<FxHashMap<u32, TableHints>>);

#[derive(Default)]
struct TableHints {
    blocks: VecDeque<BlockAddress>,
    next_map: u32,
}

impl Hints {
    fn with<T>(&self, table: Segment, act: impl FnOnce(&mut TableHints) -> T) -> T {
        let mut tables = self.0.lock();
        if tables.len() > MAX_HINTED_TABLES {
            tables.clear();
        }
        act(tables.entry(table.id()).or_default())
    }

    pub(super) fn forget(&self, table: Segment) {
        self.0.lock().remove(&table.id());
    }
}

/// How hard one insert has looked for room. It tries each way once, so that it ends.
#[derive(Default)]
pub(crate) struct Search {
    looked_nearby: bool,
    /// Set once the table cannot grow: why not, and the next ordinal of a pass over all its maps.
    last_resort: Option<(Error, u32)>,
}

impl Space {
    /// A block in which to try a cell of `length`. Call [`Space::reject`] if it will not do.
    pub(crate) async fn candidate(
        &self,
        table: Segment,
        length: usize,
        search: &mut Search,
    ) -> Result<BlockAddress> {
        loop {
            if let Some(address) = self
                .hints
                .with(table, |hints| hints.blocks.front().copied())
            {
                return Ok(address);
            }
            Box::pin(self.refill(table, length, search)).await?;
        }
    }

    pub(crate) fn reject(&self, table: Segment, address: BlockAddress) {
        self.hints.with(table, |hints| {
            hints.blocks.retain(|hinted| *hinted != address)
        });
    }

    async fn refill(&self, table: Segment, length: usize, search: &mut Search) -> Result<()> {
        let view = self.cluster.view();
        if let Some((error, from)) = &mut search.last_resort {
            let searched = self.cache.view(|blocks| {
                let header = Header::read(blocks, table)?;
                (header.fields.high_water > *from)
                    .then(|| self.search(blocks, table, &header, [*from], length, 0))
                    .transpose()
            });
            *from = searched.await?.ok_or_else(|| error.clone())?;
        } else if !std::mem::replace(&mut search.looked_nearby, true) {
            let others = view.peers().fold(0, |others, peer| {
                others | 1u32 << (view.members[peer].instance % 32)
            });
            let next = self.hints.with(table, |hints| {
                hints.next_map = hints.next_map.wrapping_add(MAPS_SEARCHED);
                hints.next_map
            });
            self.cache
                .view(|blocks| {
                    let header = Header::read(blocks, table)?;
                    let last = map_count(&header) - 1;
                    let older =
                        (0..MAPS_SEARCHED.min(last)).map(|step| next.wrapping_add(step) % last);
                    let starts = older.chain([last]).map(|map| 1 + map * MAP_SPAN);
                    self.search(blocks, table, &header, starts, length, others)
                })
                .await?;
        } else if let Some(extents) = self
            .cache
            .change(|change| self.raise_high_water(change, table, view.myself().instance))
            .await?
        {
            match self.extend(table, extents).await {
                Err(error) if error.is_lack_of_space() => search.last_resort = Some((error, 1)),
                other => other?,
            }
        }
        Ok(())
    }

    /// Hints at blocks that should have room, and are not meant for the instances in `avoid`. It
    /// looks from each of `starts` to the end of that ordinal's map, and gives where it stopped.
    fn search(
        &self,
        blocks: Blocks<'_>,
        table: Segment,
        header: &Header<'_>,
        starts: impl IntoIterator<Item = u32>,
        length: usize,
        avoid: u32,
    ) -> Attempt<u32> {
        let needed = length + header.block_size * usize::from(header.fields.pct_free) / 100;
        let least = (2 + (needed * 4).div_ceil(header.block_size)).min(EMPTIEST.into()) as u8;
        let (mut found, mut stopped) = (Vec::new(), 0);
        for start in starts {
            let first = start - (start - 1) % MAP_SPAN;
            stopped = first + MAP_SPAN;
            let Some((address, _)) = header.locate(blocks, first)? else {
                continue;
            };
            let entries: &[u8] = blocks.read(address)?.of(table, Kind::SpaceMap)?.array(BODY);
            let mut usable = (start..stopped).filter(|ordinal| {
                let entry = entries[(ordinal - first) as usize];
                entry & ((1 << CLASS_BITS) - 1) >= least && avoid & 1 << (entry >> CLASS_BITS) == 0
            });
            for ordinal in usable.by_ref().take(BATCH as usize) {
                found.extend(header.locate(blocks, ordinal)?);
            }
            stopped = usable.next().unwrap_or(stopped);
        }
        self.hints.with(table, |hints| {
            if hints.blocks.is_empty() {
                hints
                    .blocks
                    .extend(found.into_iter().map(|(address, _)| address));
            }
        });
        Ok(stopped)
    }

    /// Formats the next few blocks. If there are none, gives the number of extents.
    fn raise_high_water(
        &self,
        change: &mut Change<'_>,
        table: Segment,
        instance: u32,
    ) -> Attempt<Option<u32>> {
        if self.hints.with(table, |hints| !hints.blocks.is_empty()) {
            return Ok(None);
        }
        let header = Header::of(change.write(table.header())?, table)?;
        let ordinal = header.fields.high_water.get().max(2);
        let position = (ordinal - 1) % MAP_SPAN;
        let (Some((first, following)), Some((map, _))) = (
            header.locate(**change, ordinal)?,
            header.locate(**change, ordinal - position)?,
        ) else {
            return Ok(Some(header.fields.extents.get()));
        };
        let raise = |change: &mut Change<'_>, count: u32| {
            set_fields(
                change,
                table,
                &Fields {
                    high_water: (ordinal + count).into(),
                    ..header.fields
                },
            )
        };
        if position == 0 {
            change.format(map, 0, header.block_size, Kind::SpaceMap, table.id())?;
            return raise(change, 1).map(|()| None);
        }
        let count = BATCH.min(following + 1).min(MAP_SPAN - position);
        for step in 0..count {
            let address = first.plus(step);
            change.format(
                address,
                count - step - 1,
                header.block_size,
                Kind::Heap,
                table.id(),
            )?;
            for _ in INITIAL_ITLS..header.fields.init_trans.into() {
                change.emit(address, Op::GrowItl);
            }
            change.emit(address, Op::set_link(&map));
            change.emit(
                address,
                Op::set_position(&((position + step) as u16).into()),
            );
        }
        change.write(map)?;
        let entries = [EMPTIEST | (instance as u8) << CLASS_BITS; BATCH as usize];
        change.emit(
            map,
            Op::patch(BODY + position as usize, &entries[..count as usize]),
        );
        raise(change, count)?;
        self.hints.with(table, |hints| {
            hints.blocks.extend((0..count).map(|step| first.plus(step)))
        });
        Ok(None)
    }
}

fn map_count(header: &Header<'_>) -> u32 {
    (header.fields.high_water.get().max(2) - 1).div_ceil(MAP_SPAN)
}
