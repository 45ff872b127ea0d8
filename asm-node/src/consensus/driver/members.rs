//! Raft's configuration, which is always that of the catalog's nodes, and the leader's changes to it.
//!
//! A change of voters travels in a `ConfChangeV2` entry, so that raft-rs allows one at a time and
//! holds no election before it is applied. Learners come and go by ordinary commands.

use std::collections::BTreeSet;
use std::time::Duration;

use ashlar_asm_client::internal::CATALOG_FORMAT;
use ashlar_proto::asm::{self, command::Action};
use prost::Message as _;
use raft::StateRole;
use raft::eraftpb::{ConfChangeSingle, ConfChangeType, ConfChangeV2};
use tokio::time::Instant;

use super::{Driver, ELECTION_TICKS, LAST_RANK, STAGGER_TICKS};
use crate::Error;
use crate::catalog::Catalog;
use crate::consensus::log::conf_state;
use crate::consensus::voters::{Seat, Step, next_step};

/// A node that lacks no more committed entries than this has caught up.
const CLOSE_ENTRIES: u64 = 64;
/// Commands are refused during a handover, so one that fails is not tried again at once.
const HANDOVER_PAUSE: Duration = Duration::from_secs(2);

fn conf_change(node_id: u64, kind: ConfChangeType) -> ConfChangeV2 {
    let change = ConfChangeSingle {
        node_id,
        change_type: kind,
        ..Default::default()
    };
    ConfChangeV2 {
        changes: vec![change].into(),
        ..Default::default()
    }
}

fn kind_of(voter: bool) -> ConfChangeType {
    match voter {
        true => ConfChangeType::AddNode,
        false => ConfChangeType::AddLearnerNode,
    }
}

fn encoded(action: Action) -> Vec<u8> {
    let command = asm::Command {
        format: CATALOG_FORMAT,
        action: Some(action),
        ..Default::default()
    };
    command.encode_to_vec()
}

impl Driver {
    /// Gives Raft the catalog's voters and learners, after an entry that may have changed them.
    pub(super) fn follow_nodes(&mut self) -> Result<(), Error> {
        let id = self.raft.raft.id;
        let wanted = {
            let catalog = self.published.catalog.read();
            if catalog.has_retired(id) {
                return Err(Error::Removed);
            }
            conf_state(&catalog)
        };
        let had = self.raft.raft.prs().conf().to_conf_state();
        let mut changes = Vec::new();
        let mut gone: BTreeSet<u64> = had.voters.iter().chain(&had.learners).copied().collect();
        for (now, before, voter) in [
            (&wanted.voters, &had.voters, true),
            (&wanted.learners, &had.learners, false),
        ] {
            for node in now {
                gone.remove(node);
                changes
                    .extend((!before.contains(node)).then(|| conf_change(*node, kind_of(voter))));
            }
        }
        changes.extend(
            gone.iter()
                .map(|node| conf_change(*node, ConfChangeType::RemoveNode)),
        );
        for change in changes {
            let changed = self.raft.apply_conf_change(&change);
            changed.map_err(|error| Error::Damaged(format!("its voters are unsound ({error})")))?;
        }
        self.heard.retain(|node, _| !gone.contains(node));
        // It may have been elected with its own demotion in its log. raft-rs would let it lead on.
        let raft = &mut self.raft.raft;
        if raft.state != StateRole::Follower && !wanted.voters.contains(&id) {
            raft.become_follower(raft.term, raft::INVALID_ID);
        }
        Ok(())
    }

    /// How many ticks of silence make this node call an election.
    pub(super) fn patience(&self) -> usize {
        let catalog = self.published.catalog.read();
        let earlier = catalog
            .nodes
            .range(..self.raft.raft.id)
            .filter(|(_, node)| node.voter);
        ELECTION_TICKS + STAGGER_TICKS * earlier.count().min(LAST_RANK)
    }

    fn seats<'a>(&self, catalog: &'a Catalog) -> Vec<Seat<'a>> {
        let raft = &self.raft.raft;
        let seat = |node: &'a asm::Node| {
            let matched = raft
                .prs()
                .get(node.id)
                .map_or(0, |progress| progress.matched);
            let heard = self.heard.get(&node.id).copied().unwrap_or(self.elected);
            Seat {
                node,
                silence: match node.id == raft.id {
                    true => Duration::ZERO,
                    false => heard.max(self.elected).elapsed(),
                },
                caught_up: matched > 0 && matched + CLOSE_ENTRIES >= raft.raft_log.committed,
            }
        };
        catalog.nodes.values().map(seat).collect()
    }

    /// Passes the leadership to `heir`, or else to the voter that is best placed.
    pub(super) fn hand_over(&mut self, heir: Option<u64>) {
        let raft = &self.raft.raft;
        if raft.state != StateRole::Leader {
            return;
        }
        let best = || {
            let catalog = self.published.catalog.read();
            let seats = self.seats(&catalog).into_iter();
            let others = seats.filter(|it| it.node.voter && it.node.up && it.node.id != raft.id);
            let matched = |seat: &Seat| raft.prs().get(seat.node.id).map(|it| it.matched);
            others
                .max_by_key(|it| (it.is_fit(), it.answers(), matched(it)))
                .map(|it| it.node.id)
        };
        if let Some(heir) = heir.or_else(best) {
            self.raft.transfer_leader(heir);
        }
    }

    /// Takes the next step towards the right voters, if this node leads and the last has applied.
    pub(super) fn steer(&mut self) {
        let raft = &self.raft.raft;
        let busy = raft.has_pending_conf() || raft.raft_log.applied < self.steered_index;
        // Until then a silent node cannot be told from one that answers.
        let settled = self.elected.elapsed() > super::TICK * ELECTION_TICKS as u32;
        if !self.leads(raft.term) || busy || !settled {
            return;
        }
        let published = self.published.clone();
        let catalog = published.catalog.read();
        let Some(step) = next_step(&self.seats(&catalog), raft.id) else {
            return;
        };
        let (node, news, proposed) = match step {
            Step::HandOver(_) if Instant::now() < self.next_handover => return,
            Step::HandOver(heir) => {
                self.next_handover = Instant::now() + HANDOVER_PAUSE;
                self.raft.transfer_leader(heir);
                (heir, "handing over the leadership", Ok(()))
            }
            Step::Retire(node) => {
                let command = encoded(Action::RetireNode(asm::RetireNode { node }));
                (
                    node,
                    "retiring a node",
                    self.raft.propose(Vec::new(), command),
                )
            }
            Step::Promote(node) => (node, "giving a node a vote", self.propose_vote(node, true)),
            Step::Demote(node) => (node, "taking a node's vote", self.propose_vote(node, false)),
        };
        if proposed.is_ok() {
            self.steered_index = self.raft.raft.raft_log.last_index();
            tracing::info!(node = catalog.nodes[&node].name, "{news}");
        }
    }

    fn propose_vote(&mut self, node: u64, voter: bool) -> raft::Result<()> {
        let command = encoded(Action::SetVoter(asm::SetVoter { node, voter }));
        self.raft
            .propose_conf_change(command, conf_change(node, kind_of(voter)))
    }
}
