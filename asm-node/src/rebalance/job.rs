//! One rebalance of one group: laps over its extents, at the pace that its power allows.
//!
//! A lap that finds moves is followed by the first phase again, and so is any change to the disks.
//! So restoring redundancy always comes first. It ends when no phase finds anything.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use ashlar_asm_client::internal::extent::Role;
use ashlar_proto::asm::operation::{Pass, State};
use ashlar_proto::asm::{self, DiskState, command::Action, move_copies::Move};

use super::choice::{Choice, PHASES};
use super::scan::{Place, Scan};
use super::shares::Shares;
use crate::catalog::Catalog;

const BYTES_PER_SECOND_OF_POWER: f64 = (8 << 20) as f64;
/// How much unused time may be made up for.
const BURST_SECONDS: f64 = 0.25;
/// No move to a disk begins while this much is on its way there.
const INCOMING_BYTES: u64 = 32 << 20;
/// These bound how long a step holds the catalog, and how large its command is.
const STEP_PLACES: usize = 8192;
const STEP_MOVES: usize = 512;
/// A move is called off after this long, and a second for each megabyte.
const STUCK_AFTER: Duration = Duration::from_secs(60);
const RETRY_AFTER: Duration = Duration::from_secs(10);
const RATE_WINDOW: Duration = Duration::from_secs(10);

/// A file and the number of an extent.
type Key = (u64, u32);

#[derive(Default)]
pub struct Job {
    /// What the laps so far took for granted.
    premises: (u64, Vec<Premise>),
    /// Its place in [`PHASES`], or their number once all have found nothing.
    phase: usize,
    scan: Scan,
    lap_moved: bool,
    /// When to look again for what could not be done.
    retry_at: Option<Duration>,
    /// Why the last phase ended with work left, until something moves or changes.
    halt: Option<(State, String)>,
    credit_bytes: f64,
    /// Recent times, each with the units moved by then.
    progress: VecDeque<(Duration, u64)>,
    in_transit_since: BTreeMap<Key, Duration>,
    /// Moves that were called off, and are left out until the next retry.
    stuck: BTreeSet<Key>,
}

#[derive(PartialEq)]
struct Premise {
    disk: u32,
    since_index: u64,
    abandoned: bool,
    syncing: bool,
}

impl Job {
    pub fn is_running(&self) -> bool {
        self.retry_at.is_none()
    }

    pub fn step(
        &mut self,
        now: Duration,
        mut shares: Shares<'_>,
        rebalance: asm::Rebalance,
    ) -> Option<Action> {
        let (catalog, group) = (shares.catalog, shares.group);
        self.keep_time(now, group, rebalance.moved_aus);
        let premise = |disk: &asm::Disk| Premise {
            disk: disk.id,
            since_index: disk.since_index,
            abandoned: catalog.is_abandoned(disk),
            syncing: catalog.tally.behind(disk.id) > 0,
        };
        let premises = (
            rebalance.since_index,
            catalog.disks_of_group(group.id).map(premise).collect(),
        );
        let changed = premises != self.premises;
        if changed || self.retry_at.is_some_and(|at| now >= at) {
            self.halt.take_if(|_| changed);
            (self.premises, self.retry_at) = (premises, None);
            self.stuck.clear();
            self.begin(0);
        }

        let mut moves = self.call_off_stuck(now, &shares);
        if moves.is_empty() {
            moves = self.find_moves(&mut shares);
        }
        if !moves.is_empty() {
            return Some(Action::MoveCopies(asm::MoveCopies { moves }));
        }
        if self.phase < PHASES.len() || self.retry_at.is_some() {
            return None;
        }
        self.halt = self.obstacle(&shares);
        if self.halt.is_some() {
            self.retry_at = Some(now + RETRY_AFTER);
            return None;
        }
        tracing::info!(
            group = group.name,
            moved_aus = rebalance.moved_aus,
            "rebalanced"
        );
        Some(Action::MarkRebalance(asm::MarkRebalance {
            group: group.id,
            finished: rebalance.since_index,
        }))
    }

    fn keep_time(&mut self, now: Duration, group: &asm::Group, moved_aus: u64) {
        let elapsed = self
            .progress
            .back()
            .map_or(Duration::ZERO, |(then, _)| now.saturating_sub(*then));
        let pace = f64::from(group.power) * BYTES_PER_SECOND_OF_POWER;
        self.credit_bytes =
            (self.credit_bytes + pace * elapsed.as_secs_f64()).min(pace * BURST_SECONDS);
        let halted = group.power == 0 || self.halt.is_some();
        self.progress
            .retain(|(then, _)| !halted && *then + RATE_WINDOW > now);
        self.progress.push_back((now, moved_aus));
    }

    fn begin(&mut self, phase: usize) {
        (self.phase, self.lap_moved) = (phase, false);
        self.scan.begin_lap();
    }

    fn call_off_stuck(&mut self, now: Duration, shares: &Shares<'_>) -> Vec<Move> {
        let (known, mut moves) = (std::mem::take(&mut self.in_transit_since), Vec::new());
        for (file, extent, map) in shares.catalog.moving() {
            if file.record.group != shares.group.id || map.in_role(Role::Incoming).is_none() {
                continue;
            }
            let key = (file.record.id, extent);
            let since = known.get(&key).copied().unwrap_or(now);
            let copying = Duration::from_secs((file.layout.extent_bytes(extent) >> 20).into());
            if now >= since + STUCK_AFTER + copying && moves.len() < STEP_MOVES {
                tracing::warn!(
                    file = file.record.name,
                    extent,
                    "a move does not get through, and is called off"
                );
                self.stuck.insert(key);
                moves.push(Move {
                    file: key.0,
                    extent,
                    ..Move::default()
                });
            } else {
                self.in_transit_since.insert(key, since);
            }
        }
        moves
    }

    fn find_moves(&mut self, shares: &mut Shares<'_>) -> Vec<Move> {
        let (catalog, group) = (shares.catalog, shares.group);
        let (mut moves, mut worthwhile) = (Vec::new(), None);
        for _ in 0..STEP_PLACES {
            let Some(&phase) = PHASES.get(self.phase) else {
                break;
            };
            let has_work = *worthwhile.get_or_insert_with(|| match phase.pass {
                Pass::Balance => shares.awaited_disk().is_none() && shares.spread() > phase.slack,
                duty => shares.owes(duty),
            });
            let place = if has_work {
                self.scan.place(catalog, group.id)
            } else {
                Place::LapEnd
            };
            let (file, number) = match place {
                Place::Extent(file, number) => (file, number),
                Place::Between => continue,
                // What is in transit may yet be called off, or make way for more.
                Place::LapEnd
                    if shares.moving > 0 && (has_work || self.phase + 1 == PHASES.len()) =>
                {
                    self.lap_moved = true;
                    break;
                }
                Place::LapEnd => {
                    self.begin(if self.lap_moved { 0 } else { self.phase + 1 });
                    worthwhile = None;
                    continue;
                }
            };
            let key = (file.record.id, number);
            let extent = file
                .extents
                .get(number as usize)
                .filter(|_| !self.stuck.contains(&key));
            if let Some(extent) = extent
                && let Some(Choice { from, to, mirrors }) =
                    shares.choose(phase, file, number, extent)
            {
                let bytes = |aus: u32| u64::from(aus) * u64::from(group.au_bytes);
                let busy = to != 0 && bytes(shares.of(to).incoming) >= INCOMING_BYTES;
                // A lap overlaps itself, and the catalog does not know of this step's moves yet.
                let repeated = moves.iter().any(|it: &Move| (it.file, it.extent) == key);
                if busy || repeated || self.credit_bytes <= 0.0 || moves.len() == STEP_MOVES {
                    break;
                }
                let aus = file.layout.extent_aus(number);
                self.credit_bytes -= if to == 0 { 0.0 } else { bytes(aus) as f64 };
                shares.note_move(from, to, aus, &mirrors);
                moves.push(Move {
                    file: key.0,
                    extent: number,
                    version: extent.version,
                    from,
                    to,
                });
                (self.lap_moved, self.halt) = (true, None);
            }
            self.scan.advance();
        }
        moves
    }

    /// Why a rebalance in which nothing more can move is not finished.
    fn obstacle(&self, shares: &Shares<'_>) -> Option<(State, String)> {
        let (catalog, group) = (shares.catalog, shares.group);
        if let Some(disk) = shares.awaited_disk() {
            let name = &disk.name;
            return Some((
                State::Waiting,
                match disk.state() {
                    DiskState::Online => format!("{name} is catching up"),
                    _ => format!("{name} is not online; bring it back, or drop it"),
                },
            ));
        }
        let stuck = self
            .stuck
            .iter()
            .find_map(|(file, extent)| Some((catalog.files.get(file)?, extent)));
        let unavailable = catalog.exposure(group).unavailable_extents;
        let cause = match (shares.duty()?, stuck) {
            (_, Some((file, extent))) => format!(
                "extent {extent} of {} cannot be copied; look for read errors in `cluster-admin disk list`, and for nodes that cannot reach each other",
                file.record.name
            ),
            _ if unavailable > 0 => format!(
                "{unavailable} extents have no copy online; bring their disks back, or remove their files"
            ),
            _ => format!(
                "some extents need a copy on another disk, and no failure group that lacks one has room; add disks to {}, or remove files",
                group.name
            ),
        };
        Some((State::Blocked, cause))
    }

    pub fn report(&self, catalog: &Catalog, group: &asm::Group) -> asm::Operation {
        let shares = Shares::new(catalog, group);
        let name = &group.name;
        let (state, obstacle) = match &self.halt {
            _ if catalog.unverified => (
                State::Blocked,
                "the catalog was rebuilt; see `cluster-admin status`".to_owned(),
            ),
            _ if group.power == 0 => (
                State::Paused,
                format!(
                    "its power is 0; resume it with `cluster-admin group set {name} --power 8`"
                ),
            ),
            Some(halt) => halt.clone(),
            None => (State::Running, String::new()),
        };
        let ends = self.progress.front().zip(self.progress.back());
        let measured =
            ends.filter(|(first, last)| last.0 >= first.0 + RATE_WINDOW / 10 && last.1 > first.1);
        let aus_per_second = match measured {
            _ if state != State::Running => 0.0,
            Some((first, last)) => (last.1 - first.1) as f64 / (last.0 - first.0).as_secs_f64(),
            None => f64::from(group.power) * BYTES_PER_SECOND_OF_POWER / f64::from(group.au_bytes),
        };
        asm::Operation {
            group: group.id,
            state: state.into(),
            pass: shares.duty().unwrap_or(Pass::Balance).into(),
            remaining_aus: shares.remaining_aus(),
            aus_per_minute: (aus_per_second * 60.0) as u64,
            obstacle,
        }
    }
}
