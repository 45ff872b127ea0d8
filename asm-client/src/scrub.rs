//! Compares the current copies of every block in a group, and mends those that are behind.
//!
//! Nodes verify their own blocks and send only the trailers. Copies also differ while a write is on
//! its way, so a copy counts as bad only if it stays as it is for longer than a write may take. A
//! block that is valid on no copy cannot be told from one that was never written.

use std::time::Duration;

use futures::future::join_all;
use futures::{StreamExt, stream};
use tokio::time::{Instant, sleep};

use crate::exchange::{Effort, Fault};
use crate::internal::Span;
use crate::read::{Trailer, mend_span, read_trailers};
use crate::session::PATIENCE;
use crate::{Error, File, Session};

/// By then a disk that keeps a write waiting has been taken offline.
const SETTLE: Duration = Duration::from_secs(5);
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const SPANS_IN_FLIGHT: usize = 4;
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
    /// The first 100 of those.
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

impl Session {
    /// Reads every current copy on the group's online disks, while they stay in use. With
    /// `repair`, a copy that is damaged, unreadable or behind is rewritten from its mirror.
    pub async fn scrub(&self, group: &str, repair: bool) -> Result<Scrub, Error> {
        let shared = &self.shared;
        let (mut scrub, mut doubts) = (Scrub::default(), Vec::new());
        for record in shared.while_open(shared.control.files("", group)).await? {
            let file = match self.open_file(&record.name).await {
                Err(Error::NotFound { .. }) => continue,
                other => other?,
            };
            scrub.files += 1;
            scrub.bytes += record.blocks * u64::from(record.block_size);
            let spans = stream::iter(file.inner.layout.spans(0, record.blocks));
            let mut compared = spans
                .map(|span| compare(file.clone(), span))
                .buffered(SPANS_IN_FLIGHT);
            while let Some(doubt) = compared.next().await {
                let doubt = doubt?;
                scrub.partial |= doubt.partial;
                doubts.extend(Some(doubt).filter(|doubt| !doubt.flaws.is_empty()));
                if doubts.len() >= MAX_DOUBTS {
                    scrub.settle(std::mem::take(&mut doubts), repair).await?;
                }
            }
        }
        scrub.settle(doubts, repair).await?;
        Ok(scrub)
    }
}

impl Scrub {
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
    Ok((flaws, disks.len() < extent.copies().len()))
}

fn unless_deleted<T: Default>(result: Result<T, Error>) -> Result<T, Error> {
    match result {
        Err(Error::NotFound { .. }) => Ok(T::default()),
        other => other,
    }
}
