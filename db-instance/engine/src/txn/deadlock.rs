//! Waits for rows, ITL entries and table locks, and the detector that breaks their cycles (D10).
//!
//! An instance with a long wait collects every member's waits twice, and trusts only those that
//! are in both collections. All instances choose the same victim, and each fails only its own waits.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ashlar_proto::interconnect::{self as wire, Empty, Party, call::Question, reply::Answer};
use futures::future::select_all;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use super::locks::Claim;
use super::{Transactions, Writer};
use crate::cluster::View;
use crate::error::{Error, Result};
use crate::ids::Xid;

const CHECK_PERIOD: Duration = Duration::from_millis(200);
const SUSPECT_AFTER: Duration = Duration::from_millis(300);

pub(super) enum Blockers {
    AnyOf(Vec<Xid>),
    Lock(u64, Claim),
}

struct Wait {
    party: Party,
    xid: Xid,
    blockers: Blockers,
    since: Instant,
    /// Dropped to make the wait fail.
    _alive: oneshot::Sender<()>,
}

/// The last serial number, and the waits by theirs.
#[derive(Default)]
pub(super) struct Waits(Mutex<(u64, BTreeMap<u64, Wait>)>);

struct Registration<'a>(&'a Waits, u64);

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.0.0.lock().1.remove(&self.1);
    }
}

impl Writer {
    /// Waits until one of `holders`, of which there is at least one, has ended.
    pub(crate) async fn await_any(&self, holders: Vec<Xid>) -> Result<()> {
        let ends = select_all(
            holders
                .iter()
                .map(|holder| Box::pin(self.txns.await_end(*holder))),
        );
        self.txns
            .wait(self.party, self.xid(), Blockers::AnyOf(holders), async {
                ends.await.0
            })
            .await
    }
}

impl Transactions {
    /// Awaits `over`, unless the wait is chosen to break a deadlock.
    pub(super) async fn wait(
        &self,
        party: Party,
        xid: Xid,
        blockers: Blockers,
        over: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        let (alive, chosen) = oneshot::channel();
        let _registration = {
            let (serial, waits) = &mut *self.waits.0.lock();
            *serial += 1;
            waits.insert(
                *serial,
                Wait {
                    party,
                    xid,
                    blockers,
                    since: Instant::now(),
                    _alive: alive,
                },
            );
            Registration(&self.waits, *serial)
        };
        tokio::select! {
            biased;
            result = over => result,
            _ = chosen => Err(Error::Deadlock),
        }
    }

    pub(crate) fn local_waits(&self) -> Vec<wire::Wait> {
        let describe = |(serial, wait): (&u64, &Wait)| {
            let (all_of, any_of) = match &wait.blockers {
                Blockers::AnyOf(holders) => (
                    Vec::new(),
                    holders.iter().map(|holder| holder.to_wire()).collect(),
                ),
                Blockers::Lock(key, claim) => (self.locks.blockers(*key, *claim), Vec::new()),
            };
            wire::Wait {
                party: Some(wait.party),
                xid: wait.xid.to_wire(),
                serial: *serial,
                all_of,
                any_of,
            }
        };
        self.waits.0.lock().1.iter().map(describe).collect()
    }

    pub(crate) async fn break_deadlocks(&self) -> Result<()> {
        loop {
            sleep(CHECK_PERIOD).await;
            if self
                .waits
                .0
                .lock()
                .1
                .values()
                .next()
                .is_none_or(|oldest| oldest.since.elapsed() < SUSPECT_AFTER)
            {
                continue;
            }
            let view = self.cluster.view();
            let Some(first) = self
                .collect_waits(&view)
                .await
                .filter(|waits| !victims(waits).is_empty())
            else {
                continue;
            };
            let Some(mut lasting) = self.collect_waits(&view).await else {
                continue;
            };
            lasting.retain(|place, _| first.contains_key(place));
            for (_, serial) in victims(&lasting)
                .into_iter()
                .filter(|(member, _)| *member == view.me)
            {
                self.waits.0.lock().1.remove(&serial);
            }
        }
    }

    async fn collect_waits(&self, view: &View) -> Option<Graph> {
        let mut graph: Graph = self
            .local_waits()
            .into_iter()
            .map(|wait| ((view.me, wait.serial), wait))
            .collect();
        for peer in view.peers() {
            let Ok(Some(Answer::Waits(waits))) = view.call(peer, Question::Waits(Empty {})).await
            else {
                return None;
            };
            graph.extend(
                waits
                    .waits
                    .into_iter()
                    .map(|wait| ((peer, wait.serial), wait)),
            );
        }
        Some(graph)
    }
}

/// A member, and the serial number of a wait there.
type Place = (usize, u64);
type Graph = BTreeMap<Place, wire::Wait>;

/// In each knot of waits that can never end, the wait of the highest party.
fn victims(graph: &Graph) -> Vec<Place> {
    let name = |party: Party| (party.number, party.session);
    let rank = |place: &Place| name(graph[place].party.unwrap_or_default());
    let by_party: BTreeMap<_, Place> = graph.keys().map(|place| (rank(place), *place)).collect();
    let by_xid: BTreeMap<u64, Place> = graph
        .iter()
        .map(|(place, wait)| (wait.xid, *place))
        .collect();
    // For each blocker, its own wait if it has one.
    let blockers = |place: &Place| {
        let parties = graph[place]
            .all_of
            .iter()
            .map(|party| by_party.get(&name(*party)).copied());
        parties.chain(
            graph[place]
                .any_of
                .iter()
                .map(|xid| by_xid.get(xid).copied()),
        )
    };

    let mut stuck: BTreeSet<Place> = graph.keys().copied().collect();
    loop {
        let is_stuck =
            |blocker: Option<Place>| blocker.is_some_and(|blocker| stuck.contains(&blocker));
        let stays = |place: &Place| {
            if graph[place].any_of.is_empty() {
                blockers(place).any(is_stuck)
            } else {
                blockers(place).all(is_stuck)
            }
        };
        let still: BTreeSet<Place> = stuck.iter().copied().filter(stays).collect();
        if still.len() == stuck.len() {
            break;
        }
        stuck = still;
    }

    let reach = |from: &Place| {
        let (mut reached, mut next) = (BTreeSet::new(), vec![*from]);
        while let Some(place) = next.pop() {
            next.extend(
                blockers(&place)
                    .flatten()
                    .filter(|blocker| stuck.contains(blocker) && reached.insert(*blocker)),
            );
        }
        reached
    };
    let reached: BTreeMap<Place, BTreeSet<Place>> =
        stuck.iter().map(|place| (*place, reach(place))).collect();
    let highest_of_its_cycles = |place: &Place| {
        reached[place]
            .iter()
            .filter(|other| reached[other].contains(place))
            .max_by_key(|other| rank(other))
            == Some(place)
    };
    stuck
        .iter()
        .copied()
        .filter(highest_of_its_cycles)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Party `n` has xid `n`, and waits for all of the first list or any of the second.
    fn victims_of(waits: &[(u64, &[u64], &[u64])]) -> Vec<u64> {
        let party = |number| Party { session: 1, number };
        let wait = |&(number, all_of, any_of): &(u64, &[u64], &[u64])| {
            let all_of = all_of.iter().copied().map(party).collect();
            (
                (0, number),
                wire::Wait {
                    party: Some(party(number)),
                    xid: number,
                    serial: number,
                    all_of,
                    any_of: any_of.to_vec(),
                },
            )
        };
        victims(&waits.iter().map(wait).collect())
            .into_iter()
            .map(|(_, serial)| serial)
            .collect()
    }

    #[test]
    fn a_chain_has_no_victim() {
        assert!(victims_of(&[(1, &[], &[2]), (2, &[3], &[])]).is_empty());
    }

    #[test]
    fn each_cycle_has_one_victim_and_those_behind_it_are_spared() {
        assert_eq!(
            victims_of(&[
                (1, &[], &[2]),
                (2, &[1, 7], &[]),
                (9, &[], &[1]),
                (3, &[4], &[]),
                (4, &[3], &[])
            ]),
            [2, 4]
        );
    }

    #[test]
    fn an_itl_wait_is_stuck_only_if_every_holder_is() {
        assert!(victims_of(&[(1, &[], &[2, 3]), (2, &[], &[1])]).is_empty());
        assert_eq!(
            victims_of(&[(1, &[], &[2, 3]), (2, &[], &[1]), (3, &[], &[1])]),
            [3]
        );
    }
}
