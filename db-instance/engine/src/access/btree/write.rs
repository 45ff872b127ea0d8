//! Adds, marks and removes index entries, and checks uniqueness.

use zerocopy::IntoBytes;

use super::node::{LEAD, Position, Spot, each_with_key, find, mark_at, slot_for};
use super::reuse;
use super::split::make_room;
use crate::access::Obstacle;
use crate::block::row::Entries;
use crate::block::{Block, Delta, Op};
use crate::cache::{Attempt, Blocks, Change};
use crate::error::{Error, Malformed, Result};
use crate::ids::{RowId, Segment, Xid};
use crate::txn::undo::{Mark, Undo};
use crate::txn::{Transactions, UndoWriter, Writer};

/// The entries of one key, as a writer sees them.
#[derive(Default)]
struct Rivals {
    /// How many are certainly there.
    live: usize,
    /// Another transaction, which may be open, that has inserted or deleted one.
    undecided: Option<Xid>,
}

fn rivals(
    blocks: Blocks<'_>,
    txns: &Transactions,
    own: Xid,
    index: Segment,
    key: &[u8],
) -> Attempt<Rivals> {
    let mut rivals = Rivals::default();
    each_with_key(blocks, index, key, |_, mark| {
        if mark.xid == own || txns.ended_by(mark.xid).is_some() {
            rivals.live += usize::from(mark.deleted == 0);
        } else {
            rivals.undecided = Some(mark.xid);
        }
    })?;
    Ok(rivals)
}

/// Gives whether a `unique` key now has more than one entry. It waits for rivals before it inserts,
/// so that several inserters of one key queue, and do not deadlock.
pub(crate) async fn insert(
    writer: &mut Writer,
    index: Segment,
    key: &[u8],
    id: RowId,
    unique: bool,
) -> Result<bool> {
    let (txns, position, mut probed) = (writer.txns.clone(), Position { key, id }, false);
    loop {
        let attempt = writer.change(|change, undo| {
            let spot = find(**change, index, position)?;
            position.check_length(change.write(spot.leaf.address())?)?;
            let rivals = if unique {
                rivals(**change, &txns, undo.xid, index, key)?
            } else {
                Rivals::default()
            };
            if let Some(xid) = rivals.undecided {
                return Ok(Err(Some(Obstacle::Held(vec![xid]))));
            }
            if spot.holds(position) {
                remark(change, undo, index, &spot, false)?;
            } else if spot.leaf.free() >= position.cost() {
                undo.append(
                    change,
                    Undo::Entry {
                        index,
                        key,
                        id,
                        before: None,
                    },
                )?;
                let cell = position.leaf_cell(Mark {
                    deleted: 0,
                    xid: undo.xid,
                });
                change.emit(
                    spot.leaf.address(),
                    Op::InsertCell {
                        slot: spot.slot,
                        cell: &cell,
                    },
                );
            } else {
                return Ok(Err(purge(change, &txns, spot.leaf, probed)));
            }
            Ok(Ok(rivals.live > 0))
        });
        match attempt.await? {
            Ok(duplicated) => return Ok(duplicated),
            Err(Some(obstacle)) => obstacle.clear(writer, &mut probed).await?,
            Err(None) => Box::pin(make_room(&txns, index, position)).await?,
        }
    }
}

/// Removes the deleted entries that no snapshot needs. `None` if there are none, and the leaf must split.
pub(super) fn purge(
    change: &mut Change<'_>,
    txns: &Transactions,
    leaf: &Block,
    probed: bool,
) -> Option<Obstacle> {
    let horizon = txns.cluster.horizon();
    let (mut purged_to, mut unknown) = (None, Vec::new());
    for (slot, mark) in (0..leaf.cell_count())
        .rev()
        .map(|slot| (slot, mark_at(leaf, slot)))
        .filter(|(_, mark)| mark.deleted != 0)
    {
        if let Some(ended) = txns.ended_by(mark.xid).filter(|ended| *ended <= horizon) {
            change.emit(leaf.address(), Op::RemoveCells { slot, count: 1 });
            purged_to = purged_to.max(Some(ended.max(leaf.cleaned())));
        } else if !probed && txns.is_unknown(mark.xid) && !unknown.contains(&mark.xid) {
            unknown.push(mark.xid);
        }
    }
    let Some(purged_to) = purged_to else {
        return (!unknown.is_empty()).then_some(Obstacle::Unknown(unknown));
    };
    change.emit(leaf.address(), Op::set_cleaned(&purged_to.0.into()));
    Some(Obstacle::Tidied)
}

/// Marks or unmarks the entry of a row that the transaction has locked.
pub(crate) async fn set_deleted(
    writer: &mut Writer,
    index: Segment,
    key: &[u8],
    id: RowId,
    deleted: bool,
) -> Result<()> {
    writer
        .change(|change, undo| {
            let spot = find_entry(change, index, Position { key, id })?;
            remark(change, undo, index, &spot, deleted)
        })
        .await
}

/// Undoes a change to an entry. If it `queues` a leaf that this empties, it needs blocks off the path to that leaf.
pub(crate) fn restore(
    change: &mut Change<'_>,
    index: Segment,
    key: &[u8],
    id: RowId,
    before: Option<Mark>,
    queues: bool,
) -> Attempt<()> {
    let spot = find_entry(change, index, Position { key, id })?;
    let emptied = queues
        && before.is_none_or(|mark| mark.deleted != 0)
        && reuse::is_empty_but_for(index, spot.leaf, spot.slot);
    if emptied {
        reuse::enqueue(change, index, spot.leaf)?;
    }
    // An empty leaf keeps a deleted entry, by whose key its parent is found.
    match before.or(emptied.then_some(Mark {
        deleted: 1,
        xid: Xid::NONE,
    })) {
        Some(mark) => set_mark(change, &spot, mark),
        None => change.emit(
            spot.leaf.address(),
            Op::RemoveCells {
                slot: spot.slot,
                count: 1,
            },
        ),
    }
    Ok(())
}

fn find_entry<'a>(
    change: &Change<'a>,
    index: Segment,
    position: Position<'_>,
) -> Attempt<Spot<'a>> {
    let spot = find(**change, index, position)?;
    let address = change.write(spot.leaf.address())?.address();
    Ok(spot.holds(position).then_some(spot).ok_or_else(|| {
        Malformed::Shape("an index entry is missing; rebuild the index").at(address)
    })?)
}

fn remark(
    change: &mut Change<'_>,
    undo: &mut UndoWriter,
    index: Segment,
    spot: &Spot<'_>,
    deleted: bool,
) -> Attempt<()> {
    if deleted && reuse::is_empty_but_for(index, spot.leaf, spot.slot) {
        reuse::enqueue(change, index, spot.leaf)?;
    }
    let Position { key, id } = Position::at(spot.leaf, spot.slot);
    undo.append(
        change,
        Undo::Entry {
            index,
            key,
            id,
            before: Some(mark_at(spot.leaf, spot.slot)),
        },
    )?;
    set_mark(
        change,
        spot,
        Mark {
            deleted: deleted.into(),
            xid: undo.xid,
        },
    );
    Ok(())
}

fn set_mark(change: &mut Change<'_>, spot: &Spot<'_>, mark: Mark) {
    let suffix = spot.leaf.cell(spot.slot).len().saturating_sub(LEAD) as u16;
    change.emit(
        spot.leaf.address(),
        Op::SpliceCell {
            slot: spot.slot,
            delta: Delta {
                prefix: 0,
                suffix,
                middle: mark.as_bytes(),
            },
        },
    );
}

/// Whether `key` has two entries, once every other transaction that has a say has ended.
pub(crate) async fn has_duplicate(writer: &Writer, index: Segment, key: &[u8]) -> Result<bool> {
    loop {
        match writer
            .txns
            .cache
            .view(|blocks| rivals(blocks, &writer.txns, writer.xid(), index, key))
            .await?
        {
            Rivals {
                live: ..2,
                undecided: Some(xid),
            } => writer.await_any(vec![xid]).await?,
            Rivals { live, .. } => return Ok(live >= 2),
        }
    }
}

/// Adds sorted entries, without undo, to an index that nobody else can see.
pub(crate) async fn load(txns: &Transactions, index: Segment, entries: &Entries) -> Result<()> {
    let position = |at: usize| {
        let (key, id) = entries.get(at);
        Position { key, id }
    };
    if !(0..entries.len()).map(position).is_sorted_by(|a, b| a < b) {
        return Err(Error::Invalid(
            "the entries for a new index are out of order".to_owned(),
        ));
    }
    let mut done = 0;
    while done < entries.len() {
        let loaded = txns.cache.change(|change| {
            let Spot { leaf, upper, .. } = find(**change, index, position(done))?;
            change.write(leaf.address())?;
            let (mut room, mut count) = (leaf.free(), 0);
            for entry in (done..entries.len())
                .map(position)
                .take_while(|entry| upper.is_none_or(|upper| *entry < upper))
            {
                entry.check_length(leaf)?;
                let slot = slot_for(leaf, entry);
                let Some(left) = room.checked_sub(entry.cost()) else {
                    break;
                };
                change.emit(
                    leaf.address(),
                    Op::InsertCell {
                        slot: slot + count,
                        cell: &entry.leaf_cell(Mark::default()),
                    },
                );
                (room, count) = (left, count + 1);
            }
            Ok(count)
        });
        match loaded.await? {
            0 => make_room(txns, index, position(done)).await?,
            count => done += usize::from(count),
        }
        tokio::task::coop::consume_budget().await;
    }
    Ok(())
}
