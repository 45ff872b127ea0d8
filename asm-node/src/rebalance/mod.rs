//! What the leader does about where extents lie: it times absent disks, and plans moves.
//!
//! Nothing here is needed for safety, since the catalog checks every move. Nor is anything lost with
//! a leader: the catalog has the moves in transit and the wish for a rebalance, and the next leader
//! derives the rest again.

mod choice;
mod job;
mod scan;
mod shares;
#[cfg(test)]
mod tests;
mod timer;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use ashlar_proto::Env;
use ashlar_proto::asm::{self, command::Action};
use parking_lot::Mutex;
use tokio::time::sleep;

use crate::catalog::Catalog;
use crate::consensus::Consensus;
use job::Job;
use shares::Shares;
use timer::Timer;

const ACTIVE_PAUSE: Duration = Duration::from_millis(50);
const IDLE_PAUSE: Duration = Duration::from_millis(250);
/// Disks that have drifted this far apart, as a share of their size, are evened out unasked.
const DRIFT: f64 = 0.025;
/// Or this much further than the last rebalance had to leave them.
const FURTHER_DRIFT: f64 = 0.01;
/// Files that come and go should cause no moves.
const DRIFT_PATIENCE: Duration = Duration::from_secs(15);

pub struct Rebalancer {
    consensus: Consensus,
    env: Env,
    /// With the term that it belongs to. Take the catalog before this.
    planner: Mutex<(u64, Planner)>,
}

/// A pure state machine for one term: the time and the catalog go in, and commands come out.
#[derive(Default)]
struct Planner {
    timer: Timer,
    groups: BTreeMap<u32, Watch>,
}

#[derive(Default)]
struct Watch {
    job: Option<Job>,
    /// The least spread since the last rebalance ended.
    settled: f64,
    drifting_since: Option<Duration>,
}

impl Rebalancer {
    pub fn new(consensus: Consensus, env: Env) -> Rebalancer {
        Rebalancer {
            consensus,
            env,
            planner: Mutex::default(),
        }
    }

    pub async fn run(&self) -> Infallible {
        let mut roles = self.consensus.watch_role();
        loop {
            let term = roles
                .wait_for(|role| role.leading)
                .await
                .map_or(0, |role| role.term);
            let (actions, active) = self.plan(term);
            for action in actions {
                let command = asm::Command {
                    action: Some(action),
                    ..Default::default()
                };
                // A command that is lost is planned again, by this leader or the next.
                let _ = self.consensus.propose(term, command).await;
            }
            sleep(if active { ACTIVE_PAUSE } else { IDLE_PAUSE }).await;
        }
    }

    fn plan(&self, term: u64) -> (Vec<Action>, bool) {
        let catalog = self.consensus.catalog();
        let (known, planner) = &mut *self.planner.lock();
        if std::mem::replace(known, term) != term {
            *planner = Planner::default();
        }
        let actions = planner.step(self.env.now(), &catalog);
        let mut jobs = planner.groups.values().flat_map(|watch| &watch.job);
        (actions, jobs.any(Job::is_running))
    }

    /// The rebalances that are due or under way.
    pub fn operations(&self, term: u64, catalog: &Catalog) -> Vec<asm::Operation> {
        let (known, planner) = &*self.planner.lock();
        let report = |group: &asm::Group| {
            let job = planner
                .groups
                .get(&group.id)
                .and_then(|watch| watch.job.as_ref());
            job.filter(|_| *known == term)
                .unwrap_or(&Job::default())
                .report(catalog, group)
        };
        catalog
            .groups
            .values()
            .filter(|group| group.rebalance.is_some())
            .map(report)
            .collect()
    }
}

impl Planner {
    /// All that it gives must be applied, or lost, before the next step.
    fn step(&mut self, now: Duration, catalog: &Catalog) -> Vec<Action> {
        // Such a catalog may be older than the disks, and a move could destroy the last good copy.
        if catalog.unverified {
            return Vec::new();
        }
        self.groups.retain(|id, _| catalog.groups.contains_key(id));
        let mut actions = Vec::from_iter(self.timer.step(now, catalog));
        for group in catalog.groups.values() {
            actions.extend(
                self.groups
                    .entry(group.id)
                    .or_default()
                    .step(now, catalog, group),
            );
        }
        actions
    }
}

impl Watch {
    fn step(&mut self, now: Duration, catalog: &Catalog, group: &asm::Group) -> Option<Action> {
        let shares = Shares::new(catalog, group);
        let spread = shares.spread();
        if let Some(rebalance) = group.rebalance {
            (self.settled, self.drifting_since) = (spread, None);
            let job = self.job.get_or_insert_with(|| {
                tracing::info!(group = group.name, "rebalancing");
                Job::default()
            });
            return job.step(now, shares, rebalance);
        }
        self.job = None;
        self.settled = self.settled.min(spread);
        let drifts =
            spread > DRIFT.max(self.settled + FURTHER_DRIFT) && shares.awaited_disk().is_none();
        self.drifting_since = drifts.then(|| self.drifting_since.unwrap_or(now));
        let due = shares.duty().is_some()
            || self
                .drifting_since
                .is_some_and(|since| now >= since + DRIFT_PATIENCE);
        due.then_some(Action::MarkRebalance(asm::MarkRebalance {
            group: group.id,
            finished: 0,
        }))
    }
}
