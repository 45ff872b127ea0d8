//! Telling a node that has restarted from a copy of it that runs beside it.
//!
//! Each process draws a number, its run. While a node is up, a new run must wait until the
//! registered one has fallen silent, and is refused for good if that keeps sending heartbeats.

use std::collections::BTreeMap;
use std::time::Duration;

use ashlar_asm_client::internal::LEASE;
use ashlar_proto::asm::{self, HeartbeatRequest};

/// Over two heartbeats' time. A run at another address waits for a whole lease instead.
const QUIET: Duration = Duration::from_secs(1);
/// Heartbeats that come closer together may be a dead process's, which the network held back.
const SIGN_OF_LIFE_GAP: Duration = Duration::from_millis(200);
const PROOF_OF_LIFE: u64 = 4;
const MAX_RIVALS: usize = 16;

#[derive(Default)]
pub struct Runs(BTreeMap<u64, Incumbent>);

struct Incumbent {
    run: u64,
    heard: Duration,
    signs_of_life: u64,
    last_sign: Duration,
    /// Other runs, each with the count of signs at which it first came.
    rivals: BTreeMap<u64, u64>,
}

impl Runs {
    /// Whether the heartbeat may count for its node. This leader has listened since `began`.
    pub fn admit(
        &mut self,
        now: Duration,
        began: Duration,
        node: &asm::Node,
        heartbeat: &HeartbeatRequest,
    ) -> bool {
        let new = |heard| Incumbent {
            run: node.run,
            heard,
            signs_of_life: 0,
            last_sign: began,
            rivals: BTreeMap::new(),
        };
        let incumbent = self.0.entry(node.id).or_insert_with(|| new(began));
        if incumbent.run != node.run {
            *incumbent = new(now);
        }
        if heartbeat.run == node.run {
            incumbent.heard = now;
            if now >= incumbent.last_sign + SIGN_OF_LIFE_GAP {
                incumbent.last_sign = now;
                incumbent.signs_of_life += 1;
            }
            return true;
        }
        let quiet = if heartbeat.address == node.address {
            QUIET
        } else {
            LEASE
        };
        if !node.up || now >= incumbent.heard + quiet {
            incumbent.rivals.clear();
            return true;
        }
        if incumbent.rivals.len() >= MAX_RIVALS {
            incumbent.rivals.pop_first();
        }
        incumbent
            .rivals
            .entry(heartbeat.run)
            .or_insert(incumbent.signs_of_life);
        false
    }

    /// Whether the node's registered process has proved to be alive beside this run.
    pub fn is_clone(&self, node: u64, run: u64) -> bool {
        self.0.get(&node).is_some_and(|incumbent| {
            let came = incumbent.rivals.get(&run);
            came.is_some_and(|came| incumbent.signs_of_life >= came + PROOF_OF_LIFE)
        })
    }
}
