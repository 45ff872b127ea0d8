//! Compares the current copies of every block in a group, and mends those that are behind.
//!
//! Nodes verify their own blocks and send only the trailers. Copies also differ while a write is on
//! its way, so a copy counts as bad only if it stays as it is for longer than a write may take. A
//! block that is valid on no copy cannot be told from one that was never written.

use std::time::{Duration, UNIX_EPOCH};

use ashlar_proto::asm::{self, command::Action};
use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, sleep, sleep_until};

use crate::exchange::{Effort, Fault};
use crate::internal::Span;
use crate::read::{Trailer, mend_span, read_trailers};
use crate::session::PATIENCE;
use crate::{Error, File, Session};

/// By then a disk that keeps a write waiting has been taken offline.
const SETTLE: Duration = Duration::from_secs(5);
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const SPANS_IN_FLIGHT: usize = 4;
/// Between batches nothing is in flight, so that the scrub can pause.
const SPANS_IN_A_BATCH: usize = 16;
/// How fast a scheduled scrub reads, not counting mirrors.
const SCHEDULED_BYTES_PER_SECOND: f64 = (32 << 20) as f64;
/// How much of a scheduled scrub's work a change of leader can lose.
const RECORD_EVERY: Duration = Duration::from_secs(2);
/// Differences are looked at again once this many spans have some.
const MAX_DOUBTS: usize = 1024;
const MAX_PROBLEMS: usize = 100;

/// What a scrub found.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Scrub {
    pub files: u64,
    /// Not counting mirrors.
    pub bytes: u64,
    /// Copies of blocks that were bad, and have been rewritten.
    pub repaired: u64,
    /// Copies of blocks that are bad.
    pub bad: u64,
    /// The first 100 of those. The catalog keeps only the counts.
    pub problems: Vec<String>,
    /// Whether some copies were offline or being resynced, and so were not read.
    pub partial: bool,
}

/// The copies that are behind in one span.
struct Doubt {
    file: File,
    span: Span,
    flaws: Vec<Flaw>,
    partial: bool,
}

#[derive(PartialEq)]
struct Flaw {
    disk: u32,
    block: u64,
    found: Found,
}

#[derive(PartialEq)]
enum Found {
    /// Somewhere in the span that starts at the block.
    Unreadable,
    Invalid,
    Behind(Trailer),
}

/// One scrub of one group.
struct Pass<'a> {
    session: &'a Session,
    group: &'a str,
    repair: bool,
    /// It keeps to a rate, and records its progress as it goes.
    scheduled: bool,
}

impl Session {
    /// Reads every current copy on the group's online disks, while they stay in use. With
    /// `repair`, a copy that is damaged, unreadable or behind is rewritten from its mirror.
    pub async fn scrub(&self, group: &str, repair: bool) -> Result<Scrub, Error> {
        self.scrub_with_progress(group, repair, |_, _| ()).await
    }

    /// The same, telling `progress` how many bytes are done, and of how many.
    pub async fn scrub_with_progress(
        &self,
        group: &str,
        repair: bool,
        progress: impl FnMut(u64, u64),
    ) -> Result<Scrub, Error> {
        let pass = Pass {
            session: self,
            group,
            repair,
            scheduled: false,
        };
        let scrub = pass.run(asm::ScrubRecord::default(), progress).await?;
        Ok(scrub.expect("only a scheduled scrub is called off"))
    }

    /// For the leader's node. Goes on from `start`, and gives `None` if the schedule is switched off.
    #[doc(hidden)]
    pub async fn scrub_on_schedule(
        &self,
        group: &str,
        start: asm::ScrubRecord,
    ) -> Result<Option<Scrub>, Error> {
        let pass = Pass {
            session: self,
            group,
            repair: true,
            scheduled: true,
        };
        pass.run(start, |_, _| ()).await
    }
}

impl Pass<'_> {
    async fn run(
        &self,
        start: asm::ScrubRecord,
        mut progress: impl FnMut(u64, u64),
    ) -> Result<Option<Scrub>, Error> {
        let shared = &self.session.shared;
        let mut files = shared
            .while_open(shared.control.files("", self.group))
            .await?;
        let total = files
            .iter()
            .map(|it| it.blocks * u64::from(it.block_size))
            .sum();
        files.retain(|file| file.id >= start.next_file);
        let (mut scrub, mut doubts, mut recorded) =
            (Scrub::new(&start), Vec::new(), Instant::now());
        for asm::File { id, block_size, .. } in files {
            let file = match File::open(self.session, String::new(), id).await {
                Err(Error::NotFound { .. }) => continue,
                other => other?,
            };
            let end = file.info().blocks;
            let mut next = if id == start.next_file {
                start.next_block
            } else {
                0
            };
            while next < end {
                let began = Instant::now();
                let spans = file.inner.layout.spans(next, end - next);
                let spans: Vec<Span> = spans.take(SPANS_IN_A_BATCH).collect();
                let blocks: u64 = spans.iter().map(|span| u64::from(span.blocks)).sum();
                let compared = stream::iter(spans).map(|span| compare(file.clone(), span));
                let compared: Vec<Doubt> = compared.buffered(SPANS_IN_FLIGHT).try_collect().await?;
                scrub.partial |= compared.iter().any(|doubt| doubt.partial);
                doubts.extend(compared.into_iter().filter(|doubt| !doubt.flaws.is_empty()));
                let bytes = blocks * u64::from(block_size);
                (next, scrub.bytes) = (next + blocks, scrub.bytes + bytes);
                progress(scrub.bytes, total);

                let is_due = self.scheduled && recorded.elapsed() >= RECORD_EVERY;
                if is_due || doubts.len() >= MAX_DOUBTS {
                    scrub
                        .settle(std::mem::take(&mut doubts), self.repair)
                        .await?;
                }
                if is_due {
                    if !self.record(&scrub, Some((id, next))).await? {
                        return Ok(None);
                    }
                    recorded = Instant::now();
                }
                if self.scheduled {
                    let share = Duration::from_secs_f64(bytes as f64 / SCHEDULED_BYTES_PER_SECOND);
                    sleep_until(began + share).await;
                }
            }
            scrub.files += 1;
        }
        scrub.settle(doubts, self.repair).await?;
        self.record(&scrub, None).await?;
        Ok(Some(scrub))
    }

    /// Records the counts so far with the next file and block, or else the final ones. Gives
    /// whether the group still has a schedule.
    async fn record(&self, scrub: &Scrub, next: Option<(u64, u64)>) -> Result<bool, Error> {
        let shared = &self.session.shared;
        let now = shared.control.env().wall().duration_since(UNIX_EPOCH);
        let (next_file, next_block) = next.unwrap_or_default();
        let record = asm::RecordScrub {
            group: self.group.to_owned(),
            record: Some(asm::ScrubRecord {
                unix_seconds: now.unwrap_or_default().as_secs(),
                files: scrub.files,
                bytes: scrub.bytes,
                repaired: scrub.repaired,
                bad: scrub.bad,
                partial: scrub.partial,
                next_file,
                next_block,
            }),
            scheduled: self.scheduled,
            repair: self.repair,
            finished: next.is_none(),
        };
        Ok(shared.change(Action::RecordScrub(record)).await? != 0)
    }
}

impl Scrub {
    pub(crate) fn new(record: &asm::ScrubRecord) -> Scrub {
        Scrub {
            files: record.files,
            bytes: record.bytes,
            repaired: record.repaired,
            bad: record.bad,
            problems: Vec::new(),
            partial: record.partial,
        }
    }

    async fn settle(&mut self, mut doubts: Vec<Doubt>, repair: bool) -> Result<(), Error> {
        let (deadline, mut pause) = (Instant::now() + SETTLE, FIRST_PAUSE);
        while !doubts.is_empty() && Instant::now() < deadline {
            sleep(pause).await;
            pause = (pause * 2).min(SETTLE / 4);
            for doubt in &mut doubts {
                self.partial |= doubt.look_again().await?;
            }
            doubts.retain(|doubt| !doubt.flaws.is_empty());
        }
        for mut doubt in doubts {
            if repair {
                let (before, span) = (doubt.flaws.len(), doubt.span);
                let effort = Effort::new(&doubt.file.inner, std::slice::from_ref(&span));
                unless_deleted(effort.persist("repair", || mend_span(&effort, span)).await)?;
                self.partial |= doubt.look_again().await?;
                self.repaired += (before - doubt.flaws.len()) as u64;
            }
            self.bad += doubt.flaws.len() as u64;
            let (name, room) = (doubt.file.info().name, MAX_PROBLEMS - self.problems.len());
            self.problems.extend(doubt.flaws.iter().take(room).map(
                |Flaw { disk, block, found }| match found {
                    Found::Unreadable => format!(
                        "{} blocks from block {block} of {name} cannot be read on disk {disk}",
                        doubt.span.blocks
                    ),
                    Found::Invalid => format!("block {block} of {name} is damaged on disk {disk}"),
                    Found::Behind(_) => {
                        format!("block {block} of {name} differs from its mirror on disk {disk}")
                    }
                },
            ));
        }
        Ok(())
    }
}

impl Doubt {
    /// Keeps the flaws that are still there, unchanged. Gives whether a copy was left out.
    async fn look_again(&mut self) -> Result<bool, Error> {
        let now = compare(self.file.clone(), self.span).await?;
        self.flaws.retain(|flaw| now.flaws.contains(flaw));
        Ok(now.partial)
    }
}

async fn compare(file: File, span: Span) -> Result<Doubt, Error> {
    let effort = Effort::new(&file.inner, std::slice::from_ref(&span));
    let (flaws, partial) =
        unless_deleted(effort.persist("scrub", || find_flaws(&effort, span)).await)?;
    Ok(Doubt {
        file,
        span,
        flaws,
        partial,
    })
}

async fn find_flaws(effort: &Effort<'_>, span: Span) -> Result<(Vec<Flaw>, bool), Fault> {
    let extent = effort.file.extent(span.extent);
    let disks = effort.file.shared().online_copies(&extent);
    let reads = disks
        .iter()
        .map(|&disk| read_trailers(effort, disk, &extent, span, PATIENCE));
    let (mut copies, mut flaws) = (Vec::new(), Vec::new());
    for (&disk, copy) in disks.iter().zip(join_all(reads).await) {
        match copy {
            Err(Fault::Unreadable(_)) => flaws.push(Flaw {
                disk,
                block: span.first,
                found: Found::Unreadable,
            }),
            other => copies.push((disk, other?)),
        }
    }
    for (index, block) in (span.first..).take(span.blocks as usize).enumerate() {
        let newest = copies.iter().map(|(_, copy)| copy[index]).max().flatten();
        for &(disk, ref copy) in copies.iter().filter(|(_, copy)| copy[index] != newest) {
            let found = copy[index].map_or(Found::Invalid, Found::Behind);
            flaws.push(Flaw { disk, block, found });
        }
    }
    Ok((flaws, disks.len() < extent.members().count()))
}

fn unless_deleted<T: Default>(result: Result<T, Error>) -> Result<T, Error> {
    match result {
        Err(Error::NotFound { .. } | Error::OutOfRange { .. }) => Ok(T::default()),
        other => other,
    }
}
