//! Reads a table's rows at a snapshot, by id or all in turn.

use std::collections::VecDeque;

use super::heap::body_of;
use super::history;
use crate::block::Kind;
use crate::block::piece::{Assembly, Piece};
use crate::block::row::{Row, Rows};
use crate::error::{Malformed, Result};
use crate::ids::{BlockAddress, RowId, Segment};
use crate::space::segment::Header;
use crate::txn::Reader;

/// A scan's batch is handed over once it has this much.
const BATCH_BYTES: usize = 32 << 10;
/// A scan asks for this much at a time, and stays between one and two such reads ahead.
const READ_BYTES: usize = 1 << 20;
/// More than the longest row needs in the smallest blocks.
const MAX_PIECES: usize = 256 << 10;

fn parse(body: &[u8], address: BlockAddress) -> Result<Option<Piece<'_>>> {
    Piece::parse(body).map_err(|malformed| malformed.at(address))
}

pub(crate) async fn sees_creator(reader: &Reader, segment: Segment) -> Result<bool> {
    let creator = reader
        .txns
        .cache
        .view(|blocks| Ok(Header::read(blocks, segment)?.fields.creator))
        .await?;
    Ok(
        creator == reader.own
            || (segment.created() <= reader.scn() && reader.sees(creator).await?),
    )
}

/// Whether an id that came from outside names a block that holds the table's rows.
pub(crate) async fn is_within(reader: &Reader, table: Segment, id: RowId) -> Result<bool> {
    let (map, block) = (reader.txns.space.extent_map(table).await?, id.block());
    let used = map
        .used()
        .any(|(first, count)| (first..first.plus(count)).contains(&block));
    Ok(used && reader.txns.cache.read(block).await?.is(Kind::Heap))
}

/// False if the snapshot sees no row there.
pub(crate) async fn fetch(
    reader: &Reader,
    table: Segment,
    id: RowId,
    row: &mut Row,
) -> Result<bool> {
    let block = reader.txns.cache.read(id.block()).await?;
    let past = history::of_piece(reader, block.of(table, Kind::Heap)?, id.slot()).await?;
    match parse(
        past.as_deref()
            .unwrap_or_else(|| body_of(&block, id.slot())),
        id.block(),
    )? {
        Some(
            piece @ Piece {
                head: true,
                next: None,
                ..
            },
        ) => row.set(piece.columns),
        Some(piece @ Piece { head: true, .. }) => {
            *row = Box::pin(assemble(reader, table, piece)).await?
        }
        _ => return Ok(false),
    }
    Ok(true)
}

async fn assemble(reader: &Reader, table: Segment, head: Piece<'_>) -> Result<Row> {
    let (mut assembly, mut next, mut pieces) = (Assembly::default(), head.next, 1);
    assembly.add(&head);
    while let Some(id) = next {
        let block = reader.txns.cache.read(id.block()).await?;
        let past = history::of_piece(reader, block.of(table, Kind::Heap)?, id.slot()).await?;
        let piece = parse(
            past.as_deref()
                .unwrap_or_else(|| body_of(&block, id.slot())),
            id.block(),
        )?;
        let piece = piece.filter(|piece| !piece.head && pieces < MAX_PIECES);
        let piece =
            piece.ok_or_else(|| Malformed::Shape("a piece of a row is missing").at(id.block()))?;
        assembly.add(&piece);
        (next, pieces) = (piece.next, pieces + 1);
    }
    Ok(assembly.finish())
}

pub(crate) struct TableScan {
    table: Segment,
    /// The runs of blocks below the high water mark that have yet to be asked for, once known.
    unasked: Option<VecDeque<(BlockAddress, u32)>>,
    asked: VecDeque<BlockAddress>,
    /// Where to go on in the first of `asked`.
    slot: u16,
    window: u32,
    /// How many of the rows so far were in several pieces.
    pub(crate) chained: u64,
}

impl TableScan {
    pub(crate) fn new(table: Segment) -> TableScan {
        TableScan {
            table,
            unasked: None,
            asked: VecDeque::new(),
            slot: 0,
            window: 0,
            chained: 0,
        }
    }

    /// Refills `rows`. False at the end.
    pub(crate) async fn next(&mut self, reader: &Reader, rows: &mut Rows) -> Result<bool> {
        rows.clear();
        if self.unasked.is_none() {
            self.start(reader).await?;
        }
        while rows.bytes() < BATCH_BYTES {
            self.ask_ahead(reader);
            let Some(&address) = self.asked.front() else {
                break;
            };
            self.read_block(reader, address, rows).await?;
            tokio::task::coop::consume_budget().await;
        }
        Ok(!rows.is_empty())
    }

    async fn start(&mut self, reader: &Reader) -> Result<()> {
        let map = reader.txns.space.extent_map(self.table).await?;
        self.unasked = Some(map.used().collect());
        self.window =
            (READ_BYTES.min(reader.txns.cache.capacity() / 32) / map.block_size).max(1) as u32;
        Ok(())
    }

    fn ask_ahead(&mut self, reader: &Reader) {
        let Some(runs) = &mut self.unasked else {
            return;
        };
        while self.asked.len() <= self.window as usize
            && let Some((first, count)) = runs.pop_front()
        {
            let now = count.min(self.window);
            if now < count {
                runs.push_front((first.plus(now), count - now));
            }
            reader.txns.cache.prefetch(first, now);
            self.asked.extend((0..now).map(|step| first.plus(step)));
        }
    }

    async fn read_block(
        &mut self,
        reader: &Reader,
        address: BlockAddress,
        rows: &mut Rows,
    ) -> Result<()> {
        let block = reader.txns.cache.read(address).await?;
        if block.is(Kind::Heap) || block.segment() != self.table.id() {
            let past = history::of_block(reader, block.of(self.table, Kind::Heap)?).await?;
            for slot in std::mem::take(&mut self.slot)..block.cell_count() {
                let id = RowId::new(address, slot);
                match parse(
                    past.get(&slot)
                        .map_or_else(|| body_of(&block, slot), Vec::as_slice),
                    address,
                )? {
                    Some(
                        piece @ Piece {
                            head: true,
                            next: None,
                            ..
                        },
                    ) => rows.push_at(id, piece.columns),
                    Some(piece @ Piece { head: true, .. }) => {
                        rows.push_at(
                            id,
                            Box::pin(assemble(reader, self.table, piece)).await?.view(),
                        );
                        self.chained += 1;
                        // One block can lead to hundreds of very long rows.
                        if rows.bytes() >= READ_BYTES {
                            self.slot = slot + 1;
                            return Ok(());
                        }
                    }
                    _ => {}
                }
            }
        }
        self.asked.pop_front();
        Ok(())
    }
}
