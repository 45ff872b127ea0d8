//! Finds out about a transaction, wherever it ran: has it ended, when, and what is its undo?
//!
//! A live owner of its rollback segment is asked. Otherwise the segment's blocks are read through
//! the cache, and a transaction that is active there can only roll back.

use std::time::Duration;

use ashlar_proto::interconnect::{
    AwaitEnd, Ended, Fate, ReadUndo, VisibleWrap, call::Question, reply::Answer,
};
use bytes::Bytes;
use futures::future::try_join_all;
use tokio::time::{sleep, timeout};
use zerocopy::{FromBytes, IntoBytes};

use super::Transactions;
use super::slot::{ACTIVE, Slot, slot_of};
use super::undo::{self, Record, Undo};
use crate::cache::{Attempt, Blocks};
use crate::cluster::unexpected_answer;
use crate::control::{self, RollbackRecord};
use crate::error::{Malformed, Result};
use crate::ids::{Scn, Segment, UndoAddress, Xid};
use crate::life::until;

/// How long an owner holds back the answer that a transaction is still open.
const LONG_POLL: Duration = Duration::from_secs(1);
/// How often we look at a dead instance's transaction while it is rolled back.
const ORPHAN_POLL: Duration = Duration::from_millis(20);

enum Found<T> {
    Here(T),
    Answered(Answer),
}

impl Transactions {
    /// Puts `question` to the live owner of rollback segment `number`, or else runs `look` here.
    async fn consult<T>(
        &self,
        number: u16,
        question: Question,
        look: impl Fn(Blocks<'_>, Segment) -> Attempt<T>,
    ) -> Result<Found<T>> {
        loop {
            let place = self.cache.view(|blocks| {
                let record: RollbackRecord =
                    control::get(blocks, usize::from(number).wrapping_sub(1))?;
                // Read after the record, so that it includes whoever is named there, unless dead.
                let view = self.cluster.view();
                match view
                    .member_with(record.owner.get())
                    .filter(|owner| *owner != view.me)
                {
                    Some(owner) => Ok(Err((view, owner))),
                    None => look(blocks, record.segment).map(Ok),
                }
            });
            let (view, owner) = match place.await? {
                Ok(value) => return Ok(Found::Here(value)),
                Err(elsewhere) => elsewhere,
            };
            match view.call(owner, question.clone()).await? {
                Some(answer) => return Ok(Found::Answered(answer)),
                None => drop(self.cluster.view_from(view.epoch + 1).await),
            }
        }
    }

    /// Like [`Transactions::consult`] for the slot of `xid`, and learns what the result shows.
    async fn consult_slot(&self, xid: Xid, question: Question) -> Result<Result<Slot, Fate>> {
        let look = |blocks: Blocks<'_>, segment: Segment| {
            Ok(slot_of(blocks.read(segment.anchor())?, segment, xid)?)
        };
        match self.consult(xid.segment(), question, look).await? {
            Found::Here(slot) => {
                let (last, mut ledger) = (xid.with_wrap(slot.ended_wrap()), self.ledger.lock());
                if !ledger.open.contains_key(&last) {
                    ledger.learn(last, Scn(slot.ended.get()));
                }
                Ok(Ok(slot))
            }
            Found::Answered(Answer::Fate(fate)) => {
                fate.last.into_iter().for_each(|ended| self.learn(ended));
                Ok(Err(fate))
            }
            Found::Answered(_) => Err(unexpected_answer()),
        }
    }

    pub(crate) fn learn(&self, ended: Ended) {
        self.ledger
            .lock()
            .learn(Xid::from_wire(ended.xid), Scn(ended.scn));
    }

    /// The last wrap of the slot of `xid` that `snapshot` sees. The answer is final (D8), since the
    /// owner's clock has passed the snapshot by the time that it looks.
    pub(super) async fn visible_wrap(&self, xid: Xid, snapshot: Scn) -> Result<u32> {
        let slot = match self
            .consult_slot(
                xid,
                Question::VisibleWrap(VisibleWrap {
                    xid: xid.to_wire(),
                    snapshot: snapshot.0,
                }),
            )
            .await?
        {
            Ok(slot) => slot,
            Err(fate) => return Ok(fate.visible_wrap),
        };
        if Scn(slot.ended.get()) <= snapshot {
            self.await_local(xid.with_wrap(slot.ended_wrap())).await;
            return Ok(slot.ended_wrap());
        }
        let (mut wrap, mut address) = (slot.wrap.get(), slot.begin);
        while wrap > 0 {
            let bytes = self.read_undo(xid.segment(), address).await?;
            let Undo::Begin { ended, begin } = Record::at(address, &bytes)?.undo else {
                return Err(Malformed::Shape("a begin record is missing").at(address.block));
            };
            (wrap, address) = (wrap - 1, begin);
            if ended <= snapshot {
                break;
            }
        }
        Ok(wrap)
    }

    /// Returns once `xid` is not open on this instance.
    async fn await_local(&self, xid: Xid) {
        let ended = self
            .ledger
            .lock()
            .open
            .get(&xid)
            .map(|open| open.ended.clone());
        if let Some(ended) = ended {
            until(&ended, || {
                (!self.ledger.lock().open.contains_key(&xid)).then_some(())
            })
            .await;
        }
    }

    /// Brings what we know of `xid` up to date, without waiting for it.
    pub(crate) async fn probe(&self, xid: Xid) -> Result<()> {
        if self.is_unknown(xid) {
            self.consult_slot(
                xid,
                Question::AwaitEnd(AwaitEnd {
                    xid: xid.to_wire(),
                    wait: false,
                }),
            )
            .await?
            .ok();
        }
        Ok(())
    }

    pub(crate) async fn probe_all(&self, xids: Vec<Xid>) -> Result<()> {
        try_join_all(xids.into_iter().map(|xid| self.probe(xid)))
            .await
            .map(drop)
    }

    pub(super) async fn await_end(&self, xid: Xid) -> Result<()> {
        loop {
            self.await_local(xid).await;
            if self.ended_by(xid).is_some() {
                return Ok(());
            }
            let slot = self
                .consult_slot(
                    xid,
                    Question::AwaitEnd(AwaitEnd {
                        xid: xid.to_wire(),
                        wait: true,
                    }),
                )
                .await?;
            match slot {
                Ok(slot) if slot.wrap.get() < xid.wrap() => {
                    return Err(
                        Malformed::Shape("it lacks a transaction that a block names")
                            .at(format_args!("rollback segment {}", xid.segment())),
                    );
                }
                Ok(slot) if slot.wrap == xid.wrap() && slot.state == ACTIVE => {
                    sleep(ORPHAN_POLL).await
                }
                // A later transaction of the slot may be ending here, and then we learn nothing until it has.
                Ok(slot) => self.await_local(xid.with_wrap(slot.ended_wrap())).await,
                Err(_) => {}
            }
        }
    }

    /// The bytes of an undo record of rollback segment `number`.
    pub(crate) async fn read_undo(&self, number: u16, address: UndoAddress) -> Result<Bytes> {
        if self.ledger.lock().ring(number).is_some() {
            return Ok(self
                .cache
                .view(|blocks| undo::read(blocks, number, address))
                .await?
                .into());
        }
        let question = Question::ReadUndo(ReadUndo {
            segment: number.into(),
            address: Bytes::copy_from_slice(address.as_bytes()),
        });
        match Box::pin(self.consult(number, question, |blocks, _| {
            undo::read(blocks, number, address)
        }))
        .await?
        {
            Found::Here(bytes) => Ok(bytes.into()),
            Found::Answered(Answer::Undo(bytes)) => Ok(bytes),
            Found::Answered(_) => Err(unexpected_answer()),
        }
    }

    pub(crate) async fn answer_visible_wrap(&self, question: VisibleWrap) -> Result<Answer> {
        let xid = Xid::from_wire(question.xid);
        self.clock.observe(Scn(question.snapshot));
        let visible_wrap = self.visible_wrap(xid, Scn(question.snapshot)).await?;
        Ok(self.fate(xid, visible_wrap))
    }

    pub(crate) async fn answer_await_end(&self, question: AwaitEnd) -> Result<Answer> {
        let xid = Xid::from_wire(question.xid);
        self.probe(xid).await?;
        if question.wait {
            timeout(LONG_POLL, self.await_end(xid))
                .await
                .unwrap_or(Ok(()))?;
        }
        Ok(self.fate(xid, 0))
    }

    pub(crate) async fn answer_read_undo(&self, question: ReadUndo) -> Result<Answer> {
        let address =
            UndoAddress::read_from_bytes(&question.address).map_err(|_| unexpected_answer())?;
        Ok(Answer::Undo(
            self.read_undo(question.segment as u16, address).await?,
        ))
    }

    fn fate(&self, xid: Xid, visible_wrap: u32) -> Answer {
        let (last, scn) = self.ledger.lock().last_ended(xid);
        Answer::Fate(Fate {
            last: Some(Ended {
                xid: last.to_wire(),
                scn: scn.0,
            }),
            visible_wrap,
        })
    }
}
