//! Puts new rows and row pieces into a table, as many in one change as a block will take.

use zerocopy::little_endian::U16;

use super::Obstacle;
use super::itl::{Claim, unknown};
use crate::block::piece::{self, Piece};
use crate::block::row::{RowRef, Rows};
use crate::block::{CELL_OVERHEAD, INITIAL_ITLS, ITL_LEN, Kind, Op, empty_room};
use crate::cache::{Attempt, Change};
use crate::error::{Error, Result};
use crate::ids::{BlockAddress, RowId, Scn, Segment};
use crate::space::free_space::{self, Search};
use crate::space::segment::Header;
use crate::txn::undo::{RowChange, RowUndo, Undo};
use crate::txn::{Transactions, UndoWriter, Writer};

const MAX_ROW_BYTES: usize = 16 << 20;
const MAX_COLUMNS: usize = 1000;

pub(super) fn check_row(row: RowRef<'_>) -> Result<()> {
    if row.encoded_len() > MAX_ROW_BYTES {
        return Err(Error::RowTooLong {
            length: row.encoded_len(),
            limit: MAX_ROW_BYTES,
        });
    }
    if row.column_count() > MAX_COLUMNS {
        return Err(Error::Limit(format!(
            "a row has at most {MAX_COLUMNS} columns"
        )));
    }
    Ok(())
}

/// A table, as an insert sees it.
#[derive(Clone, Copy)]
pub(crate) struct Inserter {
    table: Segment,
    /// The longest cell that an empty block takes.
    limit: usize,
    /// PCTFREE, in bytes.
    reserve: usize,
    /// The transaction's oldest snapshot. A slot in which that may still see a row is not reused,
    /// so that to one transaction a ROWID never means two rows.
    oldest: Scn,
}

impl Inserter {
    pub(crate) async fn new(writer: &Writer, table: Segment, oldest: Scn) -> Result<Inserter> {
        writer
            .txns
            .cache
            .view(|blocks| {
                let Header {
                    block_size, fields, ..
                } = Header::read(blocks, table)?;
                let more_itls =
                    usize::from(fields.init_trans).saturating_sub(INITIAL_ITLS) * ITL_LEN;
                let (limit, reserve) = (
                    empty_room(block_size, Kind::Heap) - CELL_OVERHEAD - more_itls,
                    block_size * usize::from(fields.pct_free) / 100,
                );
                Ok(Inserter {
                    table,
                    limit,
                    reserve,
                    oldest,
                })
            })
            .await
    }

    pub(crate) async fn insert(self, writer: &mut Writer, rows: &mut Rows) -> Result<()> {
        rows.iter().try_for_each(|(_, row)| check_row(row))?;
        let mut done = 0;
        while done < rows.len() {
            let whole = |step: usize| {
                (done + step < rows.len())
                    .then(|| Piece::whole(rows.get(done + step).1, self.limit))
                    .flatten()
            };
            if whole(0).is_none() {
                let id = Box::pin(self.chain(writer, rows.get(done).1, true)).await?;
                rows.set_id(done, id);
                done += 1;
                continue;
            }
            let (block, slots) = self.place(writer, whole).await?;
            for slot in slots {
                rows.set_id(done, RowId::new(block, slot.get()));
                done += 1;
            }
        }
        Ok(())
    }

    /// Stores a row in as many pieces as it needs, last first, and gives the first.
    pub(super) async fn chain(
        self,
        writer: &mut Writer,
        row: RowRef<'_>,
        with_head: bool,
    ) -> Result<RowId> {
        let (mut next, limit) = (None, self.piece_limit(row));
        for (index, part) in piece::cut(row, limit).into_iter().enumerate().rev() {
            let piece = part.piece(with_head && index == 0, next);
            let (block, slots) = self
                .place(writer, |step| (step == 0).then_some(piece))
                .await?;
            next = Some(RowId::new(block, slots[0].get()));
        }
        Ok(next.expect("a row has at least one part"))
    }

    /// A row that no block holds is cut small, so that its pieces fill blocks and fit in used ones.
    fn piece_limit(self, row: RowRef<'_>) -> usize {
        if row.encoded_len() + piece::MAX_OVERHEAD <= self.limit {
            return self.limit;
        }
        (self.limit.saturating_sub(self.reserve) / 4)
            .saturating_sub(CELL_OVERHEAD + ITL_LEN)
            .max(self.limit / 8)
    }

    /// Puts the first of `pieces`, and as many more as fit, in one block.
    async fn place<'a>(
        self,
        writer: &mut Writer,
        pieces: impl Fn(usize) -> Option<Piece<'a>>,
    ) -> Result<(BlockAddress, Vec<U16>)> {
        let txns = writer.txns.clone();
        let length = pieces(0).map_or(0, |piece| piece.cell_len());
        let (mut search, mut probed) = (Search::default(), false);
        loop {
            let address = txns
                .space
                .candidate(self.table, length, &mut search)
                .await?;
            match writer
                .change(|change, undo| self.fill(change, undo, &txns, address, &pieces, probed))
                .await?
            {
                Ok(slots) if !slots.is_empty() => return Ok((address, slots)),
                Ok(_) | Err(Obstacle::Held(_)) => {
                    txns.space.reject(self.table, address);
                    probed = false;
                }
                Err(obstacle) => obstacle.clear(writer, &mut probed).await?,
            }
        }
    }

    fn fill<'a>(
        self,
        change: &mut Change<'_>,
        undo: &mut UndoWriter,
        txns: &Transactions,
        address: BlockAddress,
        pieces: impl Fn(usize) -> Option<Piece<'a>>,
        probed: bool,
    ) -> Attempt<Result<Vec<U16>, Obstacle>> {
        let block = change.write(address)?.of(self.table, Kind::Heap)?;
        let claim = match Claim::new(change, txns, self.table, block, undo.xid, probed)? {
            Ok(claim) => claim,
            Err(obstacle) => return Ok(Err(obstacle)),
        };
        let may_reuse = block.cleaned() <= self.oldest;
        let empty = (0..)
            .zip(block.cells())
            .filter(|(_, cell)| may_reuse && cell.is_empty())
            .map(|(slot, _)| slot);
        let (mut slots, mut growth, mut overhead) = (Vec::<U16>::new(), 0, 0);
        for (slot, piece) in empty
            .chain(block.cell_count()..)
            .zip((0..).map_while(&pieces))
        {
            let more = (
                growth + piece.cell_len() as isize,
                overhead
                    + if slot < block.cell_count() {
                        0
                    } else {
                        CELL_OVERHEAD
                    },
            );
            let alone = || slots.is_empty() && block.cells().all(<[u8]>::is_empty);
            if !claim
                .spare_after(more.0, more.1)
                .is_some_and(|spare| spare >= self.reserve || alone())
            {
                break;
            }
            slots.push(slot.into());
            (growth, overhead) = more;
        }
        let Some(first) = slots.first() else {
            if let Some(obstacle) = unknown(
                txns,
                block.itls().iter().filter(|itl| itl.credit != 0),
                probed,
            ) {
                return Ok(Err(obstacle));
            }
            free_space::record(change, self.table, block, block.free())?;
            return Ok(Ok(slots));
        };

        let prior = Some(if first.get() < block.cell_count() {
            block.cleaned()
        } else {
            Scn(0)
        });
        let record = RowUndo {
            table: self.table,
            block: address,
            itl: claim.index,
            previous_itl: claim.previous,
            prior,
            change: RowChange::Inserted(&slots),
        };
        let written = undo.append(change, Undo::Rows(record))?;
        claim.take(change, written, growth);
        let mut cell = Vec::new();
        for (slot, piece) in slots.iter().zip((0..).map_while(&pieces)) {
            cell.clear();
            cell.push(claim.lock_byte());
            piece.encode(&mut cell);
            change.emit(
                address,
                Op::PutCell {
                    slot: slot.get(),
                    cell: &cell,
                },
            );
        }
        Ok(Ok(slots))
    }
}
