//! Recovery: one algorithm for a lost instance, a broken link, a newcomer and a cold start.
//!
//! The oldest member runs it at every epoch, while all caches are frozen. A member leaves the list
//! only once it is fenced, so there is never a second recoverer that can still write. Every step
//! may be repeated, and none needs redo space.

mod merge;
pub(crate) mod orphans;

use std::collections::BTreeMap;
use std::sync::Arc;

use ashlar_asm_client::{self as asm, File, Membership, SessionId, ThreadState};
use ashlar_proto::interconnect::{
    Adopt, Empty, Report, Resume, call::Question, reply::Answer, resume::Holdings,
};
use futures::future::try_join_all;
use rustc_hash::{FxHashMap, FxHashSet};

use self::merge::{Merge, Source};
use crate::cache::master_of;
use crate::cluster::{View, unexpected_answer};
use crate::control;
use crate::error::{Error, Result};
use crate::files::{Files, Role};
use crate::ids::BlockAddress;
use crate::redo::checkpoint::Checkpoint;
use crate::redo::double_write::{self, DoubleWrite, Image};
use crate::redo::thread::{Sealed, Thread};
use crate::redo::traces::Traces;
use crate::redo::{LogPosition, LogReader};
use crate::service::Service;
use crate::statistics::Count;

/// Why an attempt did not finish.
enum Interruption {
    EpochOver,
    Failed(Error),
}

impl From<Error> for Interruption {
    fn from(error: Error) -> Interruption {
        Interruption::Failed(error)
    }
}

impl From<asm::Error> for Interruption {
    fn from(error: asm::Error) -> Interruption {
        if matches!(error, asm::Error::StaleEpoch) {
            Interruption::EpochOver
        } else {
            Interruption::Failed(error.into())
        }
    }
}

type Step<T> = Result<T, Interruption>;

pub(crate) struct Recovery {
    pub(crate) service: Service,
    pub(crate) files: Arc<Files>,
    pub(crate) membership: Membership,
    pub(crate) double_write: Arc<DoubleWrite>,
    /// For the control file, if there is no database yet.
    pub(crate) block_size: u32,
    /// Held by whoever may change our own thread's record: a recovery, or the opening of the thread.
    pub(crate) own_thread: tokio::sync::Mutex<()>,
}

/// What the survivors have of the blocks.
#[derive(Default)]
struct Survey {
    /// For each held block, the holder who has the duty, or else any.
    holders: FxHashMap<BlockAddress, usize>,
    /// Held blocks that may be newer than the disk, and that nobody knows to write.
    to_adopt: FxHashSet<BlockAddress>,
}

impl Recovery {
    /// Recovers each epoch in which we are the oldest member.
    pub(crate) async fn run(&self) -> Result<()> {
        let cluster = &self.service.txns.cluster;
        let mut view = cluster.view();
        loop {
            if view.is_recoverer()
                && let Err(Interruption::Failed(error)) = self.recover(&view).await
            {
                return Err(error);
            }
            view = cluster.view_from(view.epoch + 1).await;
        }
    }

    /// Takes our own thread, once recovery has closed it. Gives its generation and first log sequence.
    pub(crate) async fn open_thread(&self) -> Result<(u32, u32)> {
        loop {
            let view = self.service.txns.cluster.settled().await;
            let attempt = async {
                let _own_thread = self.own_thread.lock().await;
                let threads = self.threads(&view).await?;
                let Thread::Closed { next_sequence, .. } = own_record(&view, &threads)?.1 else {
                    return Err(Error::Corrupt(
                        "recovery left this instance's redo thread open".to_owned(),
                    )
                    .into());
                };
                Ok((
                    self.take_own_thread(
                        &view,
                        Thread::Open {
                            first_sequence: next_sequence,
                        },
                    )
                    .await?,
                    next_sequence,
                ))
            };
            match attempt.await {
                Ok(opened) => return Ok(opened),
                Err(Interruption::Failed(error)) => return Err(error),
                Err(Interruption::EpochOver) => {
                    drop(self.service.txns.cluster.view_from(view.epoch + 1).await)
                }
            }
        }
    }

    async fn recover(&self, view: &Arc<View>) -> Step<()> {
        let reports = self.ask_all(view, |_| Question::Report(Empty {})).await?;
        let reports = reports.into_iter().map(|answer| {
            if let Answer::Report(report) = answer {
                Ok(report)
            } else {
                Err(unexpected_answer())
            }
        });
        let reports = reports.collect::<Result<Vec<_>>>()?;

        let _own_thread = self.own_thread.lock().await;
        let mut threads = self.threads(view).await?;
        let control = self.control_file(threads.is_empty()).await?;
        if self.correct_old_records(view, &control, &threads).await? {
            threads = self.threads(view).await?;
        }
        let mut dead = self.seal(view, &control, &threads).await?;
        let mut survey = Survey::default();
        let mut sources = self.survey(view, &reports, &threads, &mut survey).await?;
        if !dead.is_empty() || !sources.is_empty() {
            tracing::info!(epoch = view.epoch, threads = ?dead.keys(), "recovering the redo of instances that have left");
            self.service
                .txns
                .cache
                .statistics
                .add(Count::Recoveries, dead.len());
            self.mend_torn_blocks(&dead, &mut survey).await?;
            self.own_double_write(view, &threads, &mut dead).await?;
            for (&thread, sealed) in &dead {
                let reader = LogReader::new(
                    thread,
                    self.files.logs(thread).await?,
                    sealed.generation,
                    sealed.checkpoint.position,
                );
                sources.push(Source::new(reader, sealed.end, None));
            }
            let merge = Merge {
                view,
                files: &self.files,
                double_write: &self.double_write,
                survey: &mut survey,
            };
            self.service.txns.clock.observe(merge.run(sources).await?);
        }

        // Every member gets this, and with it our clock, before any can read a recovered commit.
        let mut to_adopt = vec![Vec::new(); view.members.len()];
        survey
            .to_adopt
            .iter()
            .for_each(|address| to_adopt[survey.holders[address]].push(address.to_wire()));
        self.ask_all(view, |member| {
            Question::Adopt(Adopt {
                addresses: std::mem::take(&mut to_adopt[member]),
            })
        })
        .await?;
        for (thread, sealed) in dead {
            let closed = Thread::Closed {
                next_sequence: sealed.end.sequence + 1,
                clock: self.service.txns.clock.now(),
            };
            self.set_thread(view, thread, None, closed).await?;
        }
        self.ask_all(view, |member| {
            Question::Resume(directory_share(&reports, member))
        })
        .await?;
        tracing::info!(
            epoch = view.epoch,
            instances = view.members.len(),
            "the cluster is whole"
        );
        Ok(())
    }

    async fn ask_all(
        &self,
        view: &Arc<View>,
        mut question: impl FnMut(usize) -> Question,
    ) -> Step<Vec<Answer>> {
        let asked: Vec<_> = (0..view.members.len())
            .map(|member| self.service.ask(view, member, question(member)))
            .collect();
        try_join_all(asked)
            .await?
            .into_iter()
            .collect::<Option<_>>()
            .ok_or(Interruption::EpochOver)
    }

    async fn threads(&self, view: &View) -> Step<Vec<ThreadState>> {
        let state = self.membership.current().await?;
        (state.epoch == view.epoch)
            .then_some(state.threads)
            .ok_or(Interruption::EpochOver)
    }

    /// Gives the new generation.
    async fn set_thread(
        &self,
        view: &View,
        thread: u32,
        owner: Option<SessionId>,
        record: Thread,
    ) -> Step<u32> {
        Ok(self
            .membership
            .set_thread(view.epoch, thread, owner, record.encode())
            .await?
            .generation)
    }

    async fn take_own_thread(&self, view: &View, record: Thread) -> Step<u32> {
        let generation = self
            .set_thread(
                view,
                view.myself().instance,
                Some(view.myself().session),
                record,
            )
            .await?;
        self.double_write.start_generation(generation).await;
        Ok(generation)
    }

    /// A database that has had a thread is never created again, whatever has become of its files.
    async fn control_file(&self, is_new: bool) -> Result<File> {
        if is_new && self.files.find(Role::CONTROL).await?.is_none() {
            tracing::info!("creating the database");
            control::create(&self.files, self.block_size).await?;
        }
        self.files.get(Role::CONTROL).await
    }

    /// Fixes the end of every thread that has no live writer, so that all later recoveries agree on it.
    async fn seal(
        &self,
        view: &View,
        control: &File,
        threads: &[ThreadState],
    ) -> Step<BTreeMap<u32, Sealed>> {
        let clock = &self.service.txns.clock;
        let mut dead = BTreeMap::new();
        for state @ &ThreadState {
            thread,
            generation,
            owner,
            ..
        } in threads
        {
            let sealed = match Thread::of(state)? {
                Thread::Closed {
                    clock: closed_at, ..
                } => {
                    clock.observe(closed_at);
                    continue;
                }
                Thread::Open { .. }
                    if owner.is_some_and(|owner| view.member_with(owner.0).is_some()) =>
                {
                    continue;
                }
                Thread::Open { first_sequence } => {
                    let start = LogPosition::start_of(first_sequence);
                    let sealed = self.find_end(control, thread, generation, start).await?;
                    self.set_thread(view, thread, None, Thread::Sealed(sealed))
                        .await?;
                    sealed
                }
                Thread::Sealed(sealed) => sealed,
            };
            clock.observe(sealed.checkpoint.clock);
            dead.insert(thread, sealed);
        }
        Ok(dead)
    }

    /// `start` is where the generation's redo begins, should it have written no checkpoint.
    async fn find_end(
        &self,
        control: &File,
        thread: u32,
        generation: u32,
        start: LogPosition,
    ) -> Result<Sealed> {
        let opening = Checkpoint::first(generation, start, self.service.txns.clock.now());
        let checkpoint = Checkpoint::recover(control, thread, generation)
            .await?
            .unwrap_or(opening);
        let logs = self.files.logs(thread).await?;
        let end = LogReader::new(thread, logs, generation, checkpoint.position)
            .seal()
            .await?;
        Ok(Sealed {
            generation,
            checkpoint,
            end,
        })
    }

    /// At a cold start, seals each thread whose blocks are of a later generation than Raft knows.
    /// Gives whether there was one.
    async fn correct_old_records(
        &self,
        view: &View,
        control: &File,
        threads: &[ThreadState],
    ) -> Step<bool> {
        let is_live = |state: &ThreadState| {
            state
                .owner
                .is_some_and(|owner| view.member_with(owner.0).is_some())
        };
        if threads.iter().any(is_live) {
            return Ok(false);
        }
        let mut corrected = false;
        for &ThreadState {
            thread, generation, ..
        } in threads
        {
            let traces = Traces::find(&self.files, control, thread).await?;
            if traces.highest > generation {
                tracing::warn!(
                    thread,
                    "the catalog's record of a redo thread is out of date; going by its logs"
                );
                let sealed = Thread::Sealed(
                    self.find_end(control, thread, traces.generation, traces.start)
                        .await?,
                );
                // Each setting raises the generation by one, and none may be used twice.
                while self.set_thread(view, thread, None, sealed).await? <= traces.highest {}
                corrected = true;
            }
        }
        Ok(corrected)
    }

    /// Fills in `survey`, and gives the survivors' redo for the noted blocks that nobody holds.
    async fn survey(
        &self,
        view: &View,
        reports: &[Report],
        threads: &[ThreadState],
        survey: &mut Survey,
    ) -> Result<Vec<Source>> {
        let mut duties = FxHashSet::default();
        for (member, report) in reports.iter().enumerate() {
            for address in report.held.iter().copied().map(BlockAddress::from_wire) {
                survey.holders.entry(address).or_insert(member);
            }
            for address in report.duties.iter().copied().map(BlockAddress::from_wire) {
                survey.holders.insert(address, member);
                duties.insert(address);
            }
        }
        let mut sources = Vec::new();
        for (member, report) in view.members.iter().zip(reports) {
            let (mut unheld, mut start) = (FxHashSet::default(), u64::MAX);
            for (address, position) in report
                .notes
                .iter()
                .copied()
                .map(BlockAddress::from_wire)
                .zip(&report.note_positions)
            {
                if !survey.holders.contains_key(&address) {
                    unheld.insert(address);
                    start = start.min(*position);
                } else if !duties.contains(&address) {
                    survey.to_adopt.insert(address);
                }
            }
            if !unheld.is_empty() {
                let state = threads
                    .iter()
                    .find(|state| state.owner == Some(member.session))
                    .ok_or_else(unexpected_answer)?;
                let reader = LogReader::new(
                    state.thread,
                    self.files.logs(state.thread).await?,
                    state.generation,
                    LogPosition::from_wire(start),
                );
                sources.push(Source::new(
                    reader,
                    LogPosition::from_wire(report.redo_end),
                    Some(unheld),
                ));
            }
        }
        Ok(sources)
    }

    /// Finishes the writes that the dead were in the middle of (D3, S7). After this, the copies of
    /// every block that no survivor holds are whole and agree.
    async fn mend_torn_blocks(
        &self,
        dead: &BTreeMap<u32, Sealed>,
        survey: &mut Survey,
    ) -> Result<()> {
        for (&thread, sealed) in dead {
            let mut images =
                double_write::recover(&self.files, thread, sealed.checkpoint.double_write_done)
                    .await?;
            images.retain(|image| !survey.adopts(image.address));
            let addresses: Vec<_> = images.iter().map(|image| image.address).collect();
            let stored = merge::reconcile(&self.files, &addresses).await?;
            let is_newer = |image: &Image| {
                stored.get(&image.address).is_some_and(|stored| {
                    stored
                        .as_ref()
                        .is_none_or(|stored| stored.version < image.scn.0)
                })
            };
            images.retain(is_newer);
            double_write::write_in_place(&self.files, &images).await?;
        }
        Ok(())
    }

    /// Recovery writes through our double-write file. If our thread is not open, that needs a new
    /// generation, and a record that sends the next recoverer to the file if we die.
    async fn own_double_write(
        &self,
        view: &View,
        threads: &[ThreadState],
        dead: &mut BTreeMap<u32, Sealed>,
    ) -> Step<()> {
        let thread = view.myself().instance;
        if let (
            generation,
            Thread::Closed {
                next_sequence,
                clock,
            },
        ) = own_record(view, threads)?
        {
            let end = LogPosition::start_of(next_sequence.saturating_sub(1));
            dead.insert(
                thread,
                Sealed {
                    generation,
                    checkpoint: Checkpoint::first(generation, end, clock),
                    end,
                },
            );
        }
        if let Some(sealed) = dead.get(&thread) {
            self.take_own_thread(view, Thread::Sealed(*sealed)).await?;
        }
        Ok(())
    }
}

impl Survey {
    /// If a survivor holds the block, its copy is current: sees that it writes it, and gives true.
    fn adopts(&mut self, address: BlockAddress) -> bool {
        let held = self.holders.contains_key(&address);
        self.to_adopt.extend(held.then_some(address));
        held
    }
}

/// Our thread's generation and record.
fn own_record(view: &View, threads: &[ThreadState]) -> Result<(u32, Thread)> {
    let state = threads
        .iter()
        .find(|state| state.thread == view.myself().instance);
    state.map_or(Ok((0, Thread::UNUSED)), |state| {
        Ok((state.generation, Thread::of(state)?))
    })
}

fn directory_share(reports: &[Report], master: usize) -> Resume {
    let is_its =
        |address: &u64| master_of(BlockAddress::from_wire(*address), reports.len()) == master;
    Resume {
        members: reports
            .iter()
            .map(|report| Holdings {
                addresses: report.held.iter().copied().filter(is_its).collect(),
            })
            .collect(),
    }
}
