//! Updates, deletes and locks rows in place.
//!
//! The lock on a row's head guards all its pieces. Each piece has its own undo, and a change to
//! any of them is also recorded as a change to the head, where writers look for conflicts.

use super::insert::{Inserter, check_row};
use super::itl::{Claim, unknown};
use super::{Obstacle, history};
use crate::block::piece::{Piece, TOMBSTONE};
use crate::block::row::RowRef;
use crate::block::{Block, Delta, Kind, Op};
use crate::cache::{Attempt, Change};
use crate::error::{Error, Malformed, Result};
use crate::ids::{RowId, Scn, Segment};
use crate::space::free_space;
use crate::txn::undo::{RowChange, RowUndo, Undo};
use crate::txn::{Reader, Transactions, UndoWriter, Writer};

/// A row that a statement found at its snapshot, and means to change.
#[derive(Clone, Copy)]
pub(crate) struct Target<'a> {
    pub(crate) reader: &'a Reader,
    pub(crate) table: Segment,
    pub(crate) id: RowId,
    /// Whether a conflict restarts the statement, and so is harmless even if it is only a lock.
    pub(crate) restarts: bool,
}

/// A piece that is now locked.
pub(super) struct Edited {
    /// False if no body was given, or it did not fit.
    pub(super) replaced: bool,
    /// Where the piece led before, and whether that was all that it did.
    next: Option<RowId>,
    was_forwarding: bool,
}

enum Outcome {
    Done(Edited),
    Gone,
    /// Locked and no more, since it may have changed after the snapshot.
    Suspect {
        held_later: bool,
    },
}

impl Target<'_> {
    pub(crate) async fn lock(self, writer: &mut Writer) -> Result<()> {
        self.edit(writer, None).await.map(drop)
    }

    pub(crate) async fn delete(self, writer: &mut Writer) -> Result<()> {
        let head = self.edit(writer, Some(TOMBSTONE)).await?;
        delete_from(writer, self.table, head.next).await
    }

    /// `oldest` is the transaction's oldest snapshot.
    pub(crate) async fn update(
        self,
        writer: &mut Writer,
        row: RowRef<'_>,
        oldest: Scn,
    ) -> Result<()> {
        check_row(row)?;
        let whole = Piece::whole(row, usize::MAX);
        let head = self
            .edit(writer, whole.map(|piece| piece.body()).as_deref())
            .await?;
        let unused = if head.replaced {
            head.next
        } else {
            Box::pin(self.migrate(writer, row, &head, oldest)).await?
        };
        delete_from(writer, self.table, unused).await
    }

    /// Stores the row elsewhere and points its head there. Gives the first piece that is no longer used.
    async fn migrate(
        self,
        writer: &mut Writer,
        row: RowRef<'_>,
        head: &Edited,
        oldest: Scn,
    ) -> Result<Option<RowId>> {
        let mut placed = None;
        if let (Some(next), Some(mut piece), true) = (
            head.next,
            Piece::whole(row, usize::MAX),
            head.was_forwarding,
        ) {
            piece.head = false;
            let tail = edit_held(writer, self.table, next, Some(&piece.body())).await?;
            placed = tail.replaced.then_some((next, tail.next));
        }
        let (first, unused) = match placed {
            Some(placed) => placed,
            None => (
                Inserter::new(writer, self.table, oldest)
                    .await?
                    .chain(writer, row, false)
                    .await?,
                head.next,
            ),
        };
        let head = edit_held(
            writer,
            self.table,
            self.id,
            Some(&Piece::forwarding(first).body()),
        )
        .await?;
        assert!(head.replaced, "no head is shorter than a forwarding one");
        Ok(unused)
    }

    async fn edit(self, writer: &mut Writer, body: Option<&[u8]>) -> Result<Edited> {
        let conflict = if self.restarts {
            Error::RowChanged
        } else {
            Error::Serialization
        };
        loop {
            match edit(
                writer,
                Edit {
                    table: self.table,
                    id: self.id,
                    body,
                    snapshot: Some(self.reader.scn()),
                },
            )
            .await?
            {
                Outcome::Done(edited) => return Ok(edited),
                Outcome::Gone => return Err(conflict),
                Outcome::Suspect { held_later: true } if self.restarts => return Err(conflict),
                Outcome::Suspect { .. } => {
                    let block = writer.txns.cache.read(self.id.block()).await?;
                    if Box::pin(history::changed_since(self.reader, &block, self.id.slot())).await?
                    {
                        return Err(conflict);
                    }
                }
            }
        }
    }
}

/// Replaces the body of a piece of a row that the transaction has locked.
pub(super) async fn edit_held(
    writer: &mut Writer,
    table: Segment,
    id: RowId,
    body: Option<&[u8]>,
) -> Result<Edited> {
    match Box::pin(edit(
        writer,
        Edit {
            table,
            id,
            body,
            snapshot: None,
        },
    ))
    .await?
    {
        Outcome::Done(edited) => Ok(edited),
        _ => Err(Malformed::Shape("a piece of a row is missing").at(id.block())),
    }
}

async fn delete_from(writer: &mut Writer, table: Segment, mut next: Option<RowId>) -> Result<()> {
    while let Some(id) = next {
        next = edit_held(writer, table, id, Some(TOMBSTONE)).await?.next;
    }
    Ok(())
}

#[derive(Clone, Copy)]
struct Edit<'a> {
    table: Segment,
    id: RowId,
    /// `None` only locks.
    body: Option<&'a [u8]>,
    /// The piece must be a head, unchanged since this SCN.
    snapshot: Option<Scn>,
}

async fn edit(writer: &mut Writer, edit: Edit<'_>) -> Result<Outcome> {
    let (txns, mut probed) = (writer.txns.clone(), false);
    loop {
        match writer
            .change(|change, undo| edit.attempt(change, undo, &txns, probed))
            .await?
        {
            Ok(outcome) => return Ok(outcome),
            Err(obstacle) => obstacle.clear(writer, &mut probed).await?,
        }
    }
}

impl Edit<'_> {
    fn attempt(
        self,
        change: &mut Change<'_>,
        undo: &mut UndoWriter,
        txns: &Transactions,
        probed: bool,
    ) -> Attempt<Result<Outcome, Obstacle>> {
        let (address, slot) = (self.id.block(), self.id.slot());
        let block = change.write(address)?.of(self.table, Kind::Heap)?;
        let old = body_of(block, slot);
        let holder = history::holder_of(block, slot).map(|index| block.itls()[index].xid);
        let prior = match holder {
            None => Some(block.cleaned()),
            Some(xid) if xid == undo.xid => None,
            Some(xid) => match txns.ended_by(xid) {
                None => return Ok(Err(Obstacle::Held(vec![xid]))),
                ended => ended,
            },
        };

        let piece = Piece::parse(old).map_err(|malformed| malformed.at(address))?;
        let exists = piece.is_some_and(|piece| piece.head || self.snapshot.is_none());
        match (exists, prior, self.snapshot) {
            (true, ..) | (false, None, None) => {}
            (false, None, Some(_)) => {
                return Err(Error::Invalid(
                    "the statement would change a row that it has already deleted".to_owned(),
                )
                .into());
            }
            (false, Some(_), _) => return Ok(Ok(Outcome::Gone)),
        }
        let claim = match Claim::new(change, txns, self.table, block, undo.xid, probed)? {
            Ok(claim) => claim,
            Err(obstacle) => return Ok(Err(obstacle)),
        };

        let suspect_since = self
            .snapshot
            .filter(|snapshot| prior.is_some_and(|prior| prior > *snapshot));
        let growth_to = |body: &[u8]| body.len() as isize - old.len() as isize;
        let wanted = self.body.filter(|_| suspect_since.is_none());
        let body = wanted.filter(|body| claim.spare_after(growth_to(body), 0).is_some());
        if wanted != body
            && let Some(obstacle) = unknown(
                txns,
                block.itls().iter().filter(|itl| itl.credit != 0),
                probed,
            )
        {
            return Ok(Err(obstacle));
        }
        if body.is_some() || prior.is_some() {
            let growth = body.map_or(0, growth_to);
            free_space::record_gain(
                change,
                self.table,
                block,
                block.free().saturating_add_signed(-growth),
            )?;
            let row_change = match body {
                None => RowChange::Locked(slot.into()),
                // Cleanout removes a tombstone, so its undo must not lean on it.
                Some(TOMBSTONE) => RowChange::Edited(slot.into(), Delta::whole(old)),
                Some(body) => RowChange::Edited(slot.into(), Delta::between(body, old)),
            };
            let record = RowUndo {
                table: self.table,
                block: address,
                itl: claim.index,
                previous_itl: claim.previous,
                prior,
                change: row_change,
            };
            let written = undo.append(change, Undo::Rows(record))?;
            claim.take(change, written, growth);
            rewrite(
                change,
                block,
                slot,
                prior.map(|_| claim.lock_byte()),
                body.map(|body| Delta::between(old, body)),
            );
        }

        Ok(Ok(match suspect_since {
            Some(snapshot) => Outcome::Suspect {
                held_later: holder.is_some_and(|xid| txns.ended_after(xid, snapshot)),
            },
            None => Outcome::Done(Edited {
                replaced: body.is_some(),
                next: piece.and_then(|piece| piece.next),
                was_forwarding: piece.is_some_and(|piece| piece.columns.column_count() == 0),
            }),
        }))
    }
}

/// Empty if the slot is.
pub(super) fn body_of(block: &Block, slot: u16) -> &[u8] {
    block.cell(slot).get(1..).unwrap_or_default()
}

/// Emits a new lock byte, a change to the body, or both, for a slot that has a cell.
pub(super) fn rewrite(
    change: &mut Change<'_>,
    block: &Block,
    slot: u16,
    lock: Option<u8>,
    delta: Option<Delta<'_>>,
) {
    if let Some(lock) = lock {
        let delta = Delta {
            prefix: 0,
            suffix: body_of(block, slot).len() as u16,
            middle: &[lock],
        };
        change.emit(block.address(), Op::SpliceCell { slot, delta });
    }
    if let Some(delta) = delta {
        change.emit(
            block.address(),
            Op::SpliceCell {
                slot,
                delta: Delta {
                    prefix: delta.prefix + 1,
                    ..delta
                },
            },
        );
    }
}
