//! The changing side of a transaction: taking a slot, writing undo with each change, and ending.
//!
//! Every method may be dropped at any await and called again: its state moves in the same closure
//! as the blocks that the state describes.

use std::sync::Arc;

use ashlar_proto::interconnect::{Ended, Party, message::Body};

use super::Transactions;
use super::ledger::Open;
use super::ring::Oldest;
use super::slot::{ACTIVE, DROPPING, ENDED, Slot, set_last, set_slot, slot_of};
use super::undo::{Cursor, Record, Undo};
use crate::cache::{Attempt, Change};
use crate::error::{Error, Result};
use crate::ids::{Scn, Segment, UndoAddress, Xid};
use crate::redo::LogPosition;
use crate::space::excuse_damage;
use crate::space::segment::{Fields, Header, NewSegment, set_fields};

/// A transaction that has a slot: one of ours, or one that a dead instance left.
pub(crate) struct Started {
    pub(crate) xid: Xid,
    pub(super) segment: Segment,
    pub(crate) last: UndoAddress,
    /// How many records the chain has, for one of ours.
    pub(crate) depth: u64,
    /// Whether the chain may name segments to free or truncate after the commit.
    pub(crate) drops: bool,
    /// Set once its slot says that it has ended.
    pub(super) end: Option<(Scn, LogPosition)>,
}

impl Started {
    pub(crate) fn has_ended(&self) -> bool {
        self.end.is_some()
    }

    /// Takes the last record off the chain, as the last step of the change that undoes it.
    pub(crate) fn pop(&mut self, change: &mut Change<'_>, record: &Record<'_>) -> Attempt<()> {
        set_last(change, self.segment, self.xid, record.previous)?;
        (self.last, self.depth) = (record.previous, self.depth.saturating_sub(1));
        Ok(())
    }
}

/// Lets a change write its undo record. A change has at most one.
pub(crate) struct UndoWriter {
    pub(crate) xid: Xid,
    previous: UndoAddress,
    cursor: Cursor,
    written: Option<UndoAddress>,
    extent_is_full: bool,
}

impl UndoWriter {
    /// If this succeeds, and the closure asks for no further block, the change takes effect.
    pub(crate) fn append(
        &mut self,
        change: &mut Change<'_>,
        undo: Undo<'_>,
    ) -> Attempt<UndoAddress> {
        assert!(
            self.written.is_none(),
            "a second undo record for one change"
        );
        let record = Record {
            scn: change.scn(),
            previous: self.previous,
            undo,
        };
        self.written = self.cursor.append(change, &record)?;
        self.extent_is_full = self.written.is_none();
        Ok(self.written.ok_or_else(|| Error::Limit(String::new()))?)
    }
}

pub(crate) struct Writer {
    pub(crate) txns: Arc<Transactions>,
    pub(crate) party: Party,
    pub(crate) started: Option<Started>,
}

impl Writer {
    pub(crate) fn xid(&self) -> Xid {
        self.started
            .as_ref()
            .map_or(Xid::NONE, |started| started.xid)
    }

    /// Makes a segment of its initial size, which a rollback frees.
    pub(crate) async fn create_segment(&mut self, new: NewSegment<'_>) -> Result<Segment> {
        loop {
            let created = self.change(|change, undo| {
                let Some(segment) = new.create(change, undo.xid)? else {
                    return Ok(None);
                };
                undo.append(change, Undo::CreatedSegment(segment))?;
                Ok(Some(segment))
            });
            match created.await? {
                Some(segment) => {
                    return self
                        .txns
                        .space
                        .grow_to(segment, new.settings.initial_bytes)
                        .await
                        .map(|()| segment);
                }
                None => self.txns.space.make_room_for(new).await?,
            }
        }
    }

    /// Like `Cache::change`, with a way to write undo in the same redo record.
    pub(crate) async fn change<T>(
        &mut self,
        mut edit: impl FnMut(&mut Change<'_>, &mut UndoWriter) -> Attempt<T>,
    ) -> Result<T> {
        let txns = &*self.txns;
        loop {
            let Some(started) = &mut self.started else {
                txns.begin(&mut self.started).await?;
                continue;
            };
            let outcome = txns.cache.change(|change| {
                change.write(started.segment.anchor())?;
                let (xid, cursor) = (started.xid, txns.cursor(started.xid.segment()));
                let mut undo = UndoWriter {
                    xid,
                    previous: started.last,
                    cursor,
                    written: None,
                    extent_is_full: false,
                };
                let value = edit(change, &mut undo);
                if undo.extent_is_full {
                    change.discard();
                    return Ok(Err(cursor));
                }
                let value = value?;
                if let Some(address) = undo.written {
                    set_last(change, started.segment, xid, address)?;
                    txns.with_ring(cursor.number, |ring| ring.cursor = undo.cursor);
                    (started.last, started.depth) = (address, started.depth + 1);
                }
                Ok(Ok(value))
            });
            match outcome.await? {
                Ok(value) => return Ok(value),
                Err(full) => Box::pin(txns.next_extent(full)).await?,
            }
        }
    }
}

impl Transactions {
    fn with_ring<T>(&self, number: u16, act: impl FnOnce(&mut super::ring::Ring) -> T) -> T {
        act(self
            .ledger
            .lock()
            .ring(number)
            .expect("a rollback segment is ours until we stop"))
    }

    fn cursor(&self, number: u16) -> Cursor {
        self.with_ring(number, |ring| ring.cursor)
    }

    /// Takes a slot in the least busy rollback segment, or else makes room so that the next try can.
    async fn begin(&self, started: &mut Option<Started>) -> Result<()> {
        let full = self.cache.change(|change| {
            let mut ledger = self.ledger.lock();
            let usable = ledger.rings.iter_mut().filter_map(|ring| Some((ring.next_slot()?, ring)));
            let (index, ring) = usable.min_by_key(|(_, ring)| ring.open_count()).ok_or_else(|| {
                Error::Limit("every transaction slot of this instance is in use: raise its `transactions` setting".to_owned())
            })?;
            let mut cursor = ring.cursor;
            let (segment, xid) = (cursor.segment, Xid::new(cursor.number, index, 0));
            let before = slot_of(change.write(segment.anchor())?, segment, xid)?;
            let undo = Undo::Begin { ended: Scn(before.ended.get()), begin: before.begin };
            let Some(begin) = cursor.append(change, &Record { scn: change.scn(), previous: UndoAddress::NONE, undo })? else {
                return Ok(Some(cursor));
            };
            let wrap = before.wrap.get().checked_add(1);
            let xid = xid.with_wrap(wrap.ok_or_else(|| Error::Limit(format!("rollback segment {} is worn out", cursor.number)))?);
            set_slot(change, segment, xid, &Slot { wrap: xid.wrap().into(), begin, last: UndoAddress::NONE, state: ACTIVE, ..before });
            ring.cursor = cursor;
            ring.take_slot();
            ledger.open.insert(xid, Open::default());
            *started = Some(Started { xid, segment, last: UndoAddress::NONE, depth: 0, drops: false, end: None });
            Ok(None)
        });
        match full.await? {
            Some(full) => Box::pin(self.next_extent(full)).await,
            None => Ok(()),
        }
    }

    /// Moves a ring on from the extent that `full` found too full, extending it if need be.
    async fn next_extent(&self, full: Cursor) -> Result<()> {
        let mut cannot_extend = None;
        loop {
            let horizon = self.cluster.horizon();
            let lacking = self.cache.change(|change| {
                let header = Header::of(change.write(full.segment.header())?, full.segment)?;
                self.with_ring(full.number, |ring| {
                    ring.add_extents(&header);
                    let oldest = ring.oldest(horizon, self.undo_retention);
                    if ring.cursor.sequence != full.sequence {
                        return Ok(None);
                    } else if oldest == Oldest::InUse
                        || (oldest == Oldest::Retained && cannot_extend.is_none())
                    {
                        return Ok(Some(ring.extent_count()));
                    }
                    let undo_sequence = ((full.sequence + 1) as u32).into();
                    set_fields(
                        change,
                        full.segment,
                        &Fields {
                            undo_sequence,
                            ..header.fields
                        },
                    )?;
                    ring.advance();
                    Ok(None)
                })
            });
            let Some(extents) = lacking.await? else {
                return Ok(());
            };
            if let Some(error) = cannot_extend {
                return Err(error);
            }
            match self.space.extend(full.segment, extents).await {
                Err(error) if error.is_lack_of_space() => cannot_extend = Some(error),
                other => other?,
            }
        }
    }

    /// Commits whatever the chain still holds, and makes that visible everywhere (D7).
    ///
    /// The end of a rollback must be durable too before anyone hears of it, or a crash could bring
    /// back changes of a transaction that peers take to have ended.
    pub(crate) async fn end(&self, started: &mut Started) -> Result<()> {
        let (xid, segment, commits) = (
            started.xid,
            started.segment,
            started.last != UndoAddress::NONE,
        );
        started.drops &= commits;
        let (scn, position) = match started.end {
            Some(end) => end,
            None => {
                let state = if started.drops { DROPPING } else { ENDED };
                let ended = self.cache.change_at(|change| {
                    let slot = slot_of(change.write(segment.anchor())?, segment, xid)?;
                    let mut ledger = self.ledger.lock();
                    let scn = change.renew_scn();
                    ledger.open.entry(xid).or_default().ending = Some(scn);
                    set_slot(
                        change,
                        segment,
                        xid,
                        &Slot {
                            state,
                            ended: scn.0.into(),
                            ..slot
                        },
                    );
                    Ok(scn)
                });
                *started.end.insert(ended.await?)
            }
        };
        if commits {
            tokio::join!(self.redo.flush(position), self.cluster.spread(scn));
        } else {
            self.redo.flush(position).await;
        }
        let open = {
            let mut ledger = self.ledger.lock();
            ledger.learn(xid, scn);
            ledger.open.remove(&xid)
        };
        open.into_iter()
            .for_each(|open| open.ended.notify_waiters());
        self.cluster.view().links().for_each(|link| {
            link.mention(Body::Ended(Ended {
                xid: xid.to_wire(),
                scn: scn.0,
            }))
        });
        Ok(())
    }

    /// Carries out the drops and truncations of an ended transaction, and then frees its slot and its undo.
    pub(crate) async fn retire(&self, started: &mut Started) -> Result<()> {
        let (xid, segment) = (started.xid, started.segment);
        if started.drops {
            Box::pin(self.free_dropped(started)).await?;
            // Durably, since nobody waits for a truncation that recovery would have to do again.
            self.cache
                .change_durably(|change| {
                    let slot = slot_of(change.write(segment.anchor())?, segment, xid)?;
                    set_slot(
                        change,
                        segment,
                        xid,
                        &Slot {
                            state: ENDED,
                            ..slot
                        },
                    );
                    Ok(())
                })
                .await?;
        }
        if let (Some(ring), Some((scn, _))) = (self.ledger.lock().ring(xid.segment()), started.end)
        {
            ring.return_slot(xid.slot(), scn);
        }
        Ok(())
    }

    async fn free_dropped(&self, started: &Started) -> Result<()> {
        let mut address = started.last;
        while address != UndoAddress::NONE {
            let bytes = self.read_undo(started.xid.segment(), address).await?;
            let record = Record::at(address, &bytes)?;
            match record.undo {
                Undo::DroppedSegment(segment) => self.space.drop_segment(segment).await?,
                Undo::TruncatedSegment { empty, reuse } => self
                    .space
                    .truncate(empty, started.xid, reuse)
                    .await
                    .or_else(|error| excuse_damage(empty, error))?,
                _ => {}
            }
            address = record.previous;
        }
        Ok(())
    }
}
