//! Rebuilds row pieces as a snapshot sees them, from a copy of their block and undo.
//!
//! Each ITL entry heads a chain of undo records: its transaction's for this block, and then those
//! of the entry's earlier users, who ended earlier. The chains are followed as far as the snapshot
//! does not see them, and merged newest first. No block is held meanwhile, and none is changed.

use bytes::Bytes;
use rustc_hash::{FxHashMap, FxHashSet};

use super::heap::body_of;
use crate::block::{Block, Itl};
use crate::error::{Malformed, Result};
use crate::ids::{Scn, UndoAddress, Xid};
use crate::txn::Reader;
use crate::txn::undo::{Record, RowChange, RowUndo, Undo};

/// The ITL entry of the last transaction to change a piece, unless that has been cleaned out.
pub(super) fn holder_of(block: &Block, slot: u16) -> Option<usize> {
    usize::from(*block.cell(slot).first()?).checked_sub(1)
}

/// Whether the snapshot certainly sees everything that the entry's present user did to the block.
fn plainly_sees(reader: &Reader, block: &Block, itl: &Itl) -> bool {
    if !itl.may_hold_locks() {
        Scn(itl.ended_by.get()) <= reader.scn()
    } else if itl.xid == reader.own {
        block.scn() <= reader.own_until
    } else {
        reader.knows(itl.xid) == Some(true)
    }
}

/// The body of one piece at the snapshot, or `None` if that is the body in the block.
pub(super) async fn of_piece(reader: &Reader, block: &Block, slot: u16) -> Result<Option<Vec<u8>>> {
    let current = match holder_of(block, slot) {
        Some(index) => plainly_sees(reader, block, &block.itls()[index]),
        None => block.cleaned() <= reader.scn(),
    };
    if current {
        return Ok(None);
    }
    let mut body = None;
    let undo = |change: RowChange<'_>| {
        undo_onto(
            body.get_or_insert_with(|| body_of(block, slot).to_vec()),
            block,
            change,
        )?;
        Ok(true)
    };
    Box::pin(walk_piece(reader, block, slot, undo)).await?;
    Ok(body)
}

/// Whether a piece has a change, other than a lock, that the snapshot does not see.
pub(super) async fn changed_since(reader: &Reader, block: &Block, slot: u16) -> Result<bool> {
    let mut changed = false;
    walk_piece(reader, block, slot, |change| {
        changed = !matches!(change, RowChange::Locked(_));
        Ok(!changed)
    })
    .await?;
    Ok(changed)
}

/// The bodies at the snapshot of those pieces for which it may differ from the block.
pub(super) async fn of_block(reader: &Reader, block: &Block) -> Result<FxHashMap<u16, Vec<u8>>> {
    let mut bodies = FxHashMap::default();
    if block.cleaned() <= reader.scn()
        && block
            .itls()
            .iter()
            .all(|itl| plainly_sees(reader, block, itl))
    {
        return Ok(bodies);
    }
    let mut chains = Chains {
        reader,
        block,
        heads: Vec::new(),
    };
    chains.follow_all(None).await?;
    let mut settled = FxHashSet::default();
    while let Some(head) = chains.newest() {
        let undo = head.rows(block)?;
        for slot in undo.change.slots() {
            if head.is_seen(reader) {
                settled.insert(slot);
            } else if !settled.contains(&slot) {
                undo_onto(
                    bodies
                        .entry(slot)
                        .or_insert_with(|| body_of(block, slot).to_vec()),
                    block,
                    undo.change,
                )?;
            }
        }
        chains.follow(&undo.previous_itl, Some(&head)).await?;
    }
    Ok(bodies)
}

/// Gives `visit` the unseen changes to one piece, newest first, for as long as it returns true.
/// Usually the chain of the piece's holder has them all, and no other is read.
async fn walk_piece(
    reader: &Reader,
    block: &Block,
    slot: u16,
    mut visit: impl FnMut(RowChange<'_>) -> Result<bool>,
) -> Result<()> {
    let mut chains = Chains {
        reader,
        block,
        heads: Vec::new(),
    };
    let mut only = holder_of(block, slot);
    match only {
        Some(index) => chains.follow(&block.itls()[index], None).await?,
        None => chains.follow_all(None).await?,
    }
    while let Some(head) = chains.newest() {
        let undo = head.rows(block)?;
        let concerned = undo.change.slots().any(|changed| changed == slot);
        if head.is_seen(reader) && (concerned || only.is_some()) {
            break;
        }
        if concerned {
            if !visit(undo.change)? || undo.prior.is_some_and(|prior| prior <= reader.scn()) {
                break;
            }
            if undo.prior.is_some() && only.is_some() {
                chains.follow_all(only.take()).await?;
            }
        }
        chains.follow(&undo.previous_itl, Some(&head)).await?;
    }
    Ok(())
}

fn undo_onto(body: &mut Vec<u8>, block: &Block, change: RowChange<'_>) -> Result<()> {
    match change {
        RowChange::Inserted(_) => body.clear(),
        RowChange::Locked(_) => {}
        RowChange::Edited(_, delta) => {
            *body = delta
                .apply(body)
                .map_err(|malformed| malformed.at(block.address()))?
        }
    }
    Ok(())
}

/// The next record of a chain.
struct Head {
    xid: Xid,
    scn: Scn,
    address: UndoAddress,
    bytes: Bytes,
}

impl Head {
    fn rows(&self, block: &Block) -> Result<RowUndo<'_>> {
        match Record::at(self.address, &self.bytes)?.undo {
            Undo::Rows(undo) if undo.block == block.address() => Ok(undo),
            _ => Err(Malformed::Shape("its ITL leads to another block's undo").at(block.address())),
        }
    }

    /// Only the reader's own chain is followed through records that it sees, since an earlier
    /// user of the entry may have committed after the snapshot.
    fn is_seen(&self, reader: &Reader) -> bool {
        self.xid == reader.own && self.scn <= reader.own_until
    }
}

struct Chains<'a> {
    reader: &'a Reader,
    block: &'a Block,
    heads: Vec<Head>,
}

impl Chains<'_> {
    async fn follow_all(&mut self, except: Option<usize>) -> Result<()> {
        for (index, itl) in self.block.itls().iter().enumerate() {
            if Some(index) != except {
                self.follow(itl, None).await?;
            }
        }
        Ok(())
    }

    /// Reads the record that `itl` names, unless the snapshot sees its transaction.
    async fn follow(&mut self, itl: &Itl, after: Option<&Head>) -> Result<()> {
        let (reader, xid) = (self.reader, itl.xid);
        if !itl.may_hold_locks() && Scn(itl.ended_by.get()) <= reader.scn() {
            return Ok(());
        }
        if xid != reader.own
            && after.is_none_or(|after| after.xid != xid)
            && Box::pin(reader.sees(xid)).await?
        {
            return Ok(());
        }
        let bytes = Box::pin(reader.txns.read_undo(xid.segment(), itl.undo)).await?;
        let scn = Record::at(itl.undo, &bytes)?.scn;
        if after.is_some_and(|after| scn >= after.scn) {
            return Err(Malformed::Shape("its undo is out of order").at(self.block.address()));
        }
        self.heads.push(Head {
            xid,
            scn,
            address: itl.undo,
            bytes,
        });
        Ok(())
    }

    fn newest(&mut self) -> Option<Head> {
        let (index, _) = self
            .heads
            .iter()
            .enumerate()
            .max_by_key(|(_, head)| head.scn)?;
        Some(self.heads.swap_remove(index))
    }
}
