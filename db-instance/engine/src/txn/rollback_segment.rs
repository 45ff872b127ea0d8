//! Who owns which rollback segment: creating them, acquiring them at start, and letting go of a
//! dead instance's.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use zerocopy::little_endian::U64;

use super::ring::Ring;
use super::slot::{ACTIVE, DROPPING, ENDED, slots};
use super::{Started, Transactions};
use crate::cache::{Attempt, Change};
use crate::control::{self, Name, ONLINE, RollbackRecord};
use crate::error::{Error, Result};
use crate::ids::{Scn, Segment, Xid};
use crate::redo::LogPosition;
use crate::space::segment::{Header, NewSegment, Purpose};

const POLL: Duration = Duration::from_millis(10);
/// How long a starting instance waits for a dead one's public segments before it makes new ones.
const PUBLIC_PATIENCE: Duration = Duration::from_secs(2);
/// How long anything else waits for a dead instance's transactions to be rolled back.
const ORPHAN_PATIENCE: Duration = Duration::from_secs(600);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RollbackSegmentInfo {
    pub number: u16,
    pub name: String,
    pub tablespace: String,
    pub public: bool,
    /// The running instance that has acquired it.
    pub instance: Option<u32>,
    pub segment: Segment,
}

/// The rollback segments that an instance acquires at start.
pub(crate) struct Wanted<'a> {
    pub(crate) named: &'a [String],
    /// Public ones are added to make this many, and created in `tablespace` if there are too few.
    pub(crate) count: usize,
    pub(crate) tablespace: &'a str,
}

impl Transactions {
    /// Without a name, it is called `_syssmu<id>$`.
    pub(crate) async fn create_rollback_segment(
        &self,
        name: Option<&str>,
        tablespace: &str,
        public: bool,
    ) -> Result<()> {
        let new = NewSegment::plain(Purpose::Rollback, tablespace);
        let create = |change: &mut Change<'_>| {
            let Some(segment) = new.create(change, Xid::NONE)? else {
                return Ok(false);
            };
            let name = Name::new(
                &name.map_or_else(|| format!("_syssmu{}$", segment.id()), str::to_owned),
            )?;
            if control::all::<RollbackRecord>(**change)?
                .iter()
                .any(|(_, record)| record.name == name)
            {
                return Err(
                    Error::Exists(format!("rollback segment \"{name}\" already exists")).into(),
                );
            }
            let tablespace = control::tablespace_named(**change, tablespace)?.1.number;
            control::add(
                change,
                &RollbackRecord {
                    state: ONLINE,
                    public: public.into(),
                    tablespace,
                    owner: U64::ZERO,
                    segment,
                    name,
                },
            )?;
            Ok(true)
        };
        while !self.cache.change_durably(create).await? {
            self.space.make_room_for(new).await?;
        }
        Ok(())
    }

    pub(crate) async fn acquire_rollback_segments(&self, wanted: Wanted<'_>) -> Result<()> {
        for name in wanted.named {
            let deadline = Instant::now() + ORPHAN_PATIENCE;
            while !self
                .cache
                .change(|change| self.acquire_named(change, name))
                .await?
            {
                pause_before(deadline).await?;
            }
        }
        self.await_orphans(PUBLIC_PATIENCE).await.ok();
        while self.ledger.lock().rings.len() < wanted.count {
            let acquired = self.cache.change(|change| {
                let free = control::all::<RollbackRecord>(**change)?
                    .into_iter()
                    .find(|(_, record)| record.public != 0 && record.owner == 0);
                free.map(|(index, record)| self.acquire(change, index, record))
                    .transpose()
            });
            if acquired.await?.is_none() {
                match self
                    .create_rollback_segment(None, wanted.tablespace, true)
                    .await
                {
                    // An instance that cannot start cannot be told to add space, so start with fewer.
                    Err(error @ (Error::TablespaceFull { .. } | Error::GroupFull(_))) => {
                        tracing::warn!(%error, "starting with fewer rollback segments than configured");
                        break;
                    }
                    other => other?,
                }
            }
        }
        Ok(())
    }

    /// False while a dead instance still has it.
    fn acquire_named(&self, change: &mut Change<'_>, name: &str) -> Attempt<bool> {
        let wanted = Name::new(name)?;
        let found = control::all::<RollbackRecord>(**change)?
            .into_iter()
            .find(|(_, record)| record.name == wanted);
        let refusal = |why: String| Error::Invalid(format!("rollback segment \"{name}\" {why}"));
        let (index, record) = found.ok_or_else(|| {
            refusal(
                "does not exist: create it, or take it out of `rollback_segments` (ORA-01534)"
                    .to_owned(),
            )
        })?;
        let view = self.cluster.view();
        match view.member_with(record.owner.get()) {
            Some(owner) if owner == view.me => Ok(true),
            Some(owner) => Err(refusal(format!(
                "is in use by instance {}: name another (ORA-01637)",
                view.members[owner].instance
            ))
            .into()),
            None if record.owner != 0 => Ok(false),
            None => self.acquire(change, index, record).map(|()| true),
        }
    }

    fn acquire(
        &self,
        change: &mut Change<'_>,
        index: usize,
        record: RollbackRecord,
    ) -> Attempt<()> {
        let (number, segment) = (index as u16 + 1, record.segment);
        let header = Header::read(**change, segment)?;
        let slots = slots(change.read(segment.anchor())?, segment)?;
        control::put(
            change,
            index,
            &RollbackRecord {
                owner: self.cluster.view().myself().session.0.into(),
                ..record
            },
        )?;
        let mut ledger = self.ledger.lock();
        for (index, slot) in (0..).zip(slots) {
            ledger.learn(
                Xid::new(number, index, slot.ended_wrap()),
                Scn(slot.ended.get()),
            );
        }
        ledger
            .rings
            .push(Ring::new(number, segment, &header, slots));
        Ok(())
    }

    /// The indexes of the rollback segments whose owners are dead.
    pub(crate) async fn orphaned_segments(&self) -> Result<Vec<usize>> {
        let records = self.cache.view(control::all::<RollbackRecord>).await?;
        let view = self.cluster.view();
        let is_orphan = |record: &RollbackRecord| {
            record.owner != 0 && view.member_with(record.owner.get()).is_none()
        };
        Ok(records
            .into_iter()
            .filter(|(_, record)| is_orphan(record))
            .map(|(index, _)| index)
            .collect())
    }

    /// The unfinished transactions of an orphaned segment. Only the recoverer may finish them.
    pub(crate) async fn orphans_of(&self, index: usize) -> Result<Vec<Started>> {
        self.cache
            .view(|blocks| {
                let segment = control::get::<RollbackRecord>(blocks, index)?.segment;
                let unfinished = (0..)
                    .zip(slots(blocks.read(segment.anchor())?, segment)?)
                    .filter(|(_, slot)| slot.state != ENDED);
                let orphans = unfinished.map(|(place, slot)| Started {
                    xid: Xid::new(index as u16 + 1, place, slot.wrap.get()),
                    segment,
                    last: slot.last,
                    depth: u64::MAX,
                    drops: slot.state == DROPPING,
                    end: (slot.state != ACTIVE)
                        .then_some((Scn(slot.ended.get()), LogPosition::default())),
                });
                Ok(orphans.collect())
            })
            .await
    }

    /// Returns an orphaned segment, whose transactions are all finished, to the pool.
    pub(crate) async fn release_orphaned(&self, index: usize) -> Result<()> {
        self.cache
            .change(|change| {
                let record: RollbackRecord = control::get(**change, index)?;
                control::put(
                    change,
                    index,
                    &RollbackRecord {
                        owner: U64::ZERO,
                        ..record
                    },
                )
            })
            .await
    }

    /// Returns once no dead instance's transaction remains. Its table locks died with it, so DDL waits for this.
    pub(super) async fn await_no_orphans(&self) -> Result<()> {
        self.await_orphans(ORPHAN_PATIENCE).await
    }

    /// Waits if a dead instance committed the TRUNCATE that makes `segment`, and left it to be carried out.
    pub(crate) async fn await_segment(&self, segment: Segment) -> Result<()> {
        let deadline = Instant::now() + ORPHAN_PATIENCE;
        while !self.orphaned_segments().await?.is_empty()
            && self
                .cache
                .read(segment.header())
                .await
                .is_ok_and(|header| header.segment() < segment.id())
        {
            pause_before(deadline).await?;
        }
        Ok(())
    }

    async fn await_orphans(&self, patience: Duration) -> Result<()> {
        let deadline = Instant::now() + patience;
        while !self.orphaned_segments().await?.is_empty() {
            pause_before(deadline).await?;
        }
        Ok(())
    }

    pub(crate) async fn rollback_segments(&self) -> Result<Vec<RollbackSegmentInfo>> {
        self.cache
            .view(|blocks| {
                let view = self.cluster.view();
                let describe = |(index, record): (usize, RollbackRecord)| {
                    Ok(RollbackSegmentInfo {
                        number: index as u16 + 1,
                        name: record.name.to_string(),
                        tablespace: control::tablespace_numbered(blocks, record.tablespace)?
                            .name
                            .to_string(),
                        public: record.public != 0,
                        instance: view
                            .member_with(record.owner.get())
                            .map(|owner| view.members[owner].instance),
                        segment: record.segment,
                    })
                };
                control::all(blocks)?.into_iter().map(describe).collect()
            })
            .await
    }
}

async fn pause_before(deadline: Instant) -> Result<()> {
    if Instant::now() >= deadline {
        return Err(Error::Unavailable(
            "a lost instance's transactions are still being rolled back: try again later"
                .to_owned(),
        ));
    }
    sleep(POLL).await;
    Ok(())
}
