//! Finds a transaction an entry in a heap block's ITL, and accounts for the block's space.
//!
//! A block's free bytes always cover the credits of all its entries, so that every open
//! transaction can roll back (D9).

use super::Obstacle;
use crate::block::{Block, ITL_LEN, Itl, Op};
use crate::cache::{Attempt, Change};
use crate::ids::{BlockAddress, Segment, UndoAddress, Xid};
use crate::space::segment::Header;
use crate::txn::Transactions;

pub(super) struct Claim {
    address: BlockAddress,
    xid: Xid,
    pub(super) index: u8,
    /// The entry as a rollback must leave it.
    pub(super) previous: Itl,
    /// What must be done to the block before the entry can be used.
    preparation: Option<Op<'static>>,
    /// Free bytes that no other transaction has a claim on.
    room: usize,
}

impl Claim {
    pub(super) fn new(
        change: &mut Change<'_>,
        txns: &Transactions,
        table: Segment,
        block: &Block,
        xid: Xid,
        probed: bool,
    ) -> Attempt<Result<Claim, Obstacle>> {
        let (address, itls) = (block.address(), block.itls());
        let others = || (0..=u8::MAX).zip(itls).filter(|(_, itl)| itl.xid != xid);

        let mut tidied = false;
        for (index, itl) in others().filter(|(_, itl)| itl.credit != 0) {
            if let Some(ended_by) = txns.ended_by(itl.xid) {
                change.emit(address, Op::CleanItl { index, ended_by });
                tidied = true;
            }
        }
        if tidied {
            return Ok(Err(Obstacle::Tidied));
        }

        let credits: usize = others().map(|(_, itl)| usize::from(itl.credit.get())).sum();
        let room = block.free().saturating_sub(credits);
        let claim = |index, previous, preparation| Claim {
            address,
            xid,
            index,
            previous,
            preparation,
            room,
        };
        if let Some((index, own)) = (0..=u8::MAX).zip(itls).find(|(_, itl)| itl.xid == xid) {
            return Ok(Ok(claim(index, *own, None)));
        }
        if let Some((index, vacant)) = others().find(|(_, itl)| !itl.may_hold_locks()) {
            return Ok(Ok(claim(index, *vacant, None)));
        }
        if let Some((ended_by, index)) = others()
            .filter_map(|(index, itl)| Some((txns.ended_by(itl.xid)?, index)))
            .min()
        {
            let cleaned = Itl {
                ended_by: ended_by.0.into(),
                credit: 0.into(),
                ..itls[usize::from(index)]
            };
            return Ok(Ok(claim(
                index,
                cleaned,
                Some(Op::CleanItl { index, ended_by }),
            )));
        }
        if let Some(obstacle) = unknown(txns, itls.iter(), probed) {
            return Ok(Err(obstacle));
        }
        if room >= ITL_LEN && itls.len() < Header::read(**change, table)?.fields.max_trans.into() {
            return Ok(Ok(Claim {
                room: room - ITL_LEN,
                ..claim(itls.len() as u8, Itl::default(), Some(Op::GrowItl))
            }));
        }
        Ok(Err(Obstacle::Held(
            itls.iter().map(|itl| itl.xid).collect(),
        )))
    }

    pub(super) fn lock_byte(&self) -> u8 {
        self.index + 1
    }

    fn credit_after(&self, growth: isize) -> usize {
        usize::from(self.previous.credit.get()).saturating_add_signed(-growth)
    }

    /// The unreserved bytes that would remain if cells grew by `growth`, and the directory by `overhead`.
    pub(super) fn spare_after(&self, growth: isize, overhead: usize) -> Option<usize> {
        self.room
            .checked_add_signed(-growth)?
            .checked_sub(overhead + self.credit_after(growth))
    }

    /// Emits the entry. Must come before any op on the block's cells.
    pub(super) fn take(&self, change: &mut Change<'_>, undo: UndoAddress, growth: isize) {
        if let Some(op) = self.preparation {
            change.emit(self.address, op);
        }
        let itl = Itl {
            xid: self.xid,
            undo,
            credit: (self.credit_after(growth) as u16).into(),
            ..Itl::default()
        };
        change.emit(self.address, Op::set_itl(self.index.into(), &itl));
    }
}

/// Asks after those of `itls` that may have ended without our knowing.
pub(super) fn unknown<'a>(
    txns: &Transactions,
    itls: impl Iterator<Item = &'a Itl>,
    probed: bool,
) -> Option<Obstacle> {
    let xids: Vec<Xid> = itls
        .filter(|itl| !probed && itl.may_hold_locks() && txns.is_unknown(itl.xid))
        .map(|itl| itl.xid)
        .collect();
    (!xids.is_empty()).then_some(Obstacle::Unknown(xids))
}
