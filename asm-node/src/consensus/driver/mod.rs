//! The task that runs raft-rs.
//!
//! The store is written in the background, one batch at a time, so a slow sync never delays
//! heartbeats. A message that promises something is held until that is durable. A failed write
//! stops the node, and a leader whose store falls behind the others' hands over.

mod members;
mod snapshots;

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ashlar_proto::asm::Outcome;
use futures::future::{BoxFuture, OptionFuture};

use raft::eraftpb::{Entry, Message, MessageType};
use raft::{RawNode, SnapshotStatus, StateRole};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, MissedTickBehavior};

use super::log::{self, Writing};
use super::{Consensus, Event, Links, Log, Outgoing, Published, Role};
use crate::Error;
use crate::catalog::Catalog;
use crate::storage::RaftStore;

pub use snapshots::Received;

const TICK: Duration = Duration::from_millis(50);
const HEARTBEAT_TICKS: usize = 2;
const ELECTION_TICKS: usize = 10;
/// Each voter waits this much longer than the one before it to call an election.
/// That settles split votes with no randomness, which raft-rs would draw from outside the seam.
const STAGGER_TICKS: usize = 3;
/// A sixth voter exists only while it takes over from another.
const LAST_RANK: usize = 5;
/// A leader cannot apply what it has not stored, and so grants no lease while it lags.
const LAGGING_TICKS: usize = 20;
/// The most that a candidate waits for slow voters, beyond its election timeout.
const LONGEST_BALLOT: Duration = Duration::from_secs(5);
const QUEUED_EVENTS: usize = 1024;
const QUEUED_MESSAGES: usize = 4096;
const MESSAGE_BYTES: u64 = 512 << 10;
const UNCOMMITTED_BYTES: u64 = 32 << 20;

pub struct Driver {
    raft: RawNode<Log>,
    store: Arc<dyn RaftStore>,
    dir: PathBuf,
    /// The fewest entries between snapshots, and how many there are at this size of catalog.
    snapshot_entries: u64,
    snapshot_interval: u64,
    underway: Option<snapshots::Underway>,
    /// A snapshot that Raft has taken, until its next `Ready`.
    restoring: Option<(Catalog, Writing)>,
    events: mpsc::Receiver<Event>,
    outgoing: mpsc::Sender<Outgoing>,
    /// The other end, until the links take it.
    to_carry: Option<mpsc::Receiver<Outgoing>>,
    /// When each node last sent a message, and when this one last did not lead.
    heard: BTreeMap<u64, Instant>,
    elected: Instant,
    /// The last log index at which this leader changed the nodes.
    steered_index: u64,
    next_handover: Instant,
    published: Arc<Published>,
    /// What waits for the write after the one in progress.
    next: Awaiting,
    durable_term: u64,
    applied_term: u64,
    /// For how many ticks in a row the others have had entries that this leader's store lacks.
    lagging_ticks: usize,
    /// Voters must sync too, so a candidate gives them as long as its own vote took.
    ballot_ends: Instant,
    /// By log index. Like `reads`, emptied whenever this node stops leading.
    proposals: BTreeMap<u64, oneshot::Sender<Outcome>>,
    reads: Reads,
}

/// What waits for a write to the store.
#[derive(Default)]
struct Awaiting {
    ready_number: u64,
    term: u64,
    messages: Vec<Message>,
    took: Duration,
}

type Saving = BoxFuture<'static, io::Result<Awaiting>>;

/// Callers of [`Consensus::confirm`], which share rounds of ReadIndex.
#[derive(Default)]
struct Reads {
    last_round: u64,
    /// Arrived since the last round began.
    fresh: Vec<oneshot::Sender<()>>,
    by_round: BTreeMap<u64, Vec<oneshot::Sender<()>>>,
    /// Confirmed, and waiting for a log index to be applied.
    confirmed: VecDeque<(u64, Vec<oneshot::Sender<()>>)>,
}

impl Driver {
    /// `log` must have nothing unsaved.
    pub fn new(
        log: Log,
        catalog: Catalog,
        store: Arc<dyn RaftStore>,
        dir: PathBuf,
        snapshot_entries: u64,
    ) -> Result<(Driver, Consensus), Error> {
        let id = log.identity.node;
        let config = raft::Config {
            id,
            applied: log.snapshot_index(),
            heartbeat_tick: HEARTBEAT_TICKS,
            election_tick: ELECTION_TICKS,
            min_election_tick: ELECTION_TICKS,
            max_election_tick: ELECTION_TICKS + STAGGER_TICKS * LAST_RANK + 1,
            pre_vote: true,
            check_quorum: true,
            max_size_per_msg: MESSAGE_BYTES,
            max_inflight_msgs: 64,
            max_uncommitted_size: UNCOMMITTED_BYTES,
            ..Default::default()
        };
        let durable_term = log.current_term();
        let raft = RawNode::new(&config, log, &slog::Logger::root(slog::Discard, slog::o!()));
        let raft = raft.map_err(|error| Error::Damaged(error.to_string()))?;
        let published = Arc::new(Published {
            applied: watch::Sender::new(catalog.applied),
            view_index: watch::Sender::new(catalog.view_index),
            role: watch::Sender::default(),
            catalog: catalog.into(),
        });
        let (sender, events) = mpsc::channel(QUEUED_EVENTS);
        let consensus = Consensus {
            events: sender,
            published: published.clone(),
        };
        let (outgoing, to_carry) = mpsc::channel(QUEUED_MESSAGES);
        let driver = Driver {
            raft,
            store,
            dir,
            snapshot_entries,
            snapshot_interval: snapshot_entries,
            underway: None,
            restoring: None,
            events,
            outgoing,
            to_carry: Some(to_carry),
            heard: BTreeMap::new(),
            elected: Instant::now(),
            steered_index: 0,
            next_handover: Instant::now(),
            published,
            next: Awaiting::default(),
            durable_term,
            applied_term: 0,
            lagging_ticks: 0,
            ballot_ends: Instant::now(),
            proposals: BTreeMap::new(),
            reads: Reads::default(),
        };
        Ok((driver, consensus))
    }

    /// Runs until the node must stop, and returns why.
    pub async fn run(mut self, links: &Links) -> Result<std::convert::Infallible, Error> {
        let outgoing = self.to_carry.take().expect("a driver that runs once");
        tokio::select! {
            biased;
            stopped = self.drive() => stopped,
            never = links.carry(outgoing) => match never {},
        }
    }

    async fn drive(&mut self) -> Result<std::convert::Infallible, Error> {
        let mut ticks = tokio::time::interval(TICK);
        // After a stall, a burst of ticks would start elections for no reason.
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut saving: Option<Saving> = None;
        loop {
            tokio::select! {
                biased;
                Some(saved) = OptionFuture::from(saving.as_mut()) => {
                    saving = None;
                    let saved = saved.map_err(|cause| Error::Store { dir: self.dir.clone(), cause })?;
                    self.release(saved);
                }
                _ = ticks.tick() => self.tick(saving.is_some()),
                Some(event) = self.events.recv() => self.handle(event)?,
            }
            for _ in 0..QUEUED_EVENTS {
                let Ok(event) = self.events.try_recv() else {
                    break;
                };
                self.handle(event)?;
            }
            self.begin_read_round();
            while self.raft.has_ready() {
                self.process_ready()?;
                saving = saving.or_else(|| self.save());
            }
            saving = saving.or_else(|| self.save());
        }
    }

    fn tick(&mut self, saving: bool) {
        let raft = &self.raft.raft;
        let lags =
            raft.state == StateRole::Leader && raft.raft_log.committed > raft.raft_log.persisted;
        self.lagging_ticks = if lags { self.lagging_ticks + 1 } else { 0 };
        // A node whose store is busy could not win an election, only disturb one.
        let waits = match raft.state {
            StateRole::Leader => false,
            StateRole::Candidate => saving || Instant::now() < self.ballot_ends,
            StateRole::Follower | StateRole::PreCandidate => saving,
        };
        if raft.state != StateRole::Leader {
            (self.elected, self.steered_index) = (Instant::now(), 0);
        }
        if !waits {
            let patience = self.patience();
            self.raft.raft.set_randomized_election_timeout(patience);
            self.raft.tick();
        }
        self.steer();
        // A busy store holds elections back, so with no leader a snapshot waits.
        let raft = &self.raft.raft;
        let is_led = self
            .heard
            .get(&raft.leader_id)
            .is_some_and(|heard| heard.elapsed() < 2 * HEARTBEAT_TICKS as u32 * TICK);
        if is_led || raft.state == StateRole::Leader {
            self.write_snapshot();
        }
        if self.lagging_ticks >= LAGGING_TICKS {
            tracing::warn!("handing over the leadership, since the Raft store here is slow");
            self.lagging_ticks = 0;
            self.hand_over(None);
        }
    }

    /// Whether raft-rs has yet to hear that a leader's snapshot is in use. It would abort if it
    /// campaigned meanwhile.
    fn is_restoring(&self) -> bool {
        self.raft.raft.raft_log.applied < self.raft.store().snapshot_index()
    }

    fn leads(&self, term: u64) -> bool {
        let raft = &self.raft.raft;
        raft.state == StateRole::Leader && raft.term == term && self.applied_term == term
    }

    fn handle(&mut self, event: Event) -> Result<(), Error> {
        match event {
            Event::Message(message) => {
                // A leader sends no commit index beyond what this node has acknowledged.
                if message.msg_type == MessageType::MsgHeartbeat
                    && message.term >= self.raft.raft.term
                    && message.commit > self.raft.raft.raft_log.last_index()
                {
                    return Err(Error::Impostor);
                }
                if message.msg_type == MessageType::MsgTimeoutNow && self.is_restoring() {
                    return Ok(());
                }
                self.heard.insert(message.from, Instant::now());
                if let Err(error) = self.raft.step(*message) {
                    tracing::debug!(%error, "ignored a Raft message");
                }
            }
            Event::Propose {
                term,
                command,
                outcome,
            } => {
                if self.leads(term) && self.raft.propose(Vec::new(), command).is_ok() {
                    self.proposals
                        .insert(self.raft.raft.raft_log.last_index(), outcome);
                }
            }
            Event::Confirm { term, confirmed } => {
                if self.leads(term) {
                    self.reads.fresh.push(confirmed);
                }
            }
            Event::HandOver(heir) => self.hand_over(heir),
            Event::Snapshot(received) => self.receive_snapshot(received),
            Event::SnapshotSent { to, term, arrived } if term == self.raft.raft.term => {
                let status = if arrived {
                    SnapshotStatus::Finish
                } else {
                    SnapshotStatus::Failure
                };
                self.raft.report_snapshot(to, status);
            }
            Event::SnapshotSent { .. } => {}
            Event::Fatal(error) => return Err(error),
        }
        Ok(())
    }

    /// raft-rs drops a ReadIndex only before the leader's first commit, which
    /// [`Driver::leads`] rules out, or when it stops leading, which fails the callers.
    fn begin_read_round(&mut self) {
        if self.reads.fresh.is_empty() {
            return;
        }
        let callers = std::mem::take(&mut self.reads.fresh);
        if self.leads(self.applied_term) {
            self.reads.last_round += 1;
            self.reads.by_round.insert(self.reads.last_round, callers);
            self.raft
                .read_index(self.reads.last_round.to_le_bytes().to_vec());
        }
    }

    fn process_ready(&mut self) -> Result<(), Error> {
        // Another leader's entries may take the indexes that were proposed here.
        if !self.leads(self.applied_term) {
            self.proposals.clear();
            self.reads = Reads {
                last_round: self.reads.last_round,
                ..Reads::default()
            };
        }
        let mut ready = self.raft.ready();
        let mut now = ready.take_messages();
        if !ready.snapshot().is_empty() {
            self.restore(ready.snapshot().get_metadata().clone());
        }
        self.raft.mut_store().append(ready.entries());
        if let Some(hard_state) = ready.hs() {
            self.raft.mut_store().set_hard_state(hard_state.clone());
        }
        for message in ready.take_persisted_messages() {
            // Answering a heartbeat promises nothing but the term.
            if message.msg_type == MessageType::MsgHeartbeatResponse
                && message.term == self.durable_term
            {
                now.push(message);
            } else if self.next.messages.len() < QUEUED_EVENTS {
                self.next.messages.push(message);
            }
        }
        for state in ready.take_read_states() {
            let round = state
                .request_ctx
                .first_chunk()
                .map(|round| u64::from_le_bytes(*round));
            if let Some(callers) = round.and_then(|round| self.reads.by_round.remove(&round)) {
                self.reads.confirmed.push_back((state.index, callers));
            }
        }
        let committed = ready.take_committed_entries();
        self.next.ready_number = ready.number();
        self.raft.advance_append_async(ready);
        self.send(now);
        for entry in &committed {
            self.apply(entry)?;
        }
        if let Some(last) = committed.last() {
            self.raft.advance_apply_to(last.index);
            self.snapshot_if_due();
        }
        self.publish();
        Ok(())
    }

    fn apply(&mut self, entry: &Entry) -> Result<(), Error> {
        self.applied_term = entry.term;
        let mut catalog = self.published.catalog.write();
        let outcome = log::apply(&mut catalog, entry)?;
        let view_changed = catalog.view_index == entry.index;
        drop(catalog);
        if let Some((proposer, outcome)) = self.proposals.remove(&entry.index).zip(outcome) {
            let _ = proposer.send(outcome);
        }
        if view_changed {
            self.follow_nodes()?;
        }
        Ok(())
    }

    fn publish(&mut self) {
        let published = &self.published;
        let raft = &self.raft.raft;
        let role = Role {
            term: raft.term,
            leader: raft.leader_id,
            leading: self.leads(raft.term),
        };
        let (applied, view_index) = {
            let catalog = published.catalog.read();
            (catalog.applied, catalog.view_index)
        };
        set(&published.applied, applied);
        set(&published.view_index, view_index);
        if set(&published.role, role) && role.leading {
            tracing::info!(term = role.term, "elected leader");
        }
        while let Some((_, callers)) = self
            .reads
            .confirmed
            .pop_front_if(|(index, _)| *index <= applied)
        {
            for caller in callers {
                let _ = caller.send(());
            }
        }
    }

    /// Starts the next write to the store. With nothing to write, what waited goes at once.
    fn save(&mut self) -> Option<Saving> {
        let changes = self.raft.mut_store().take_unsaved();
        let awaiting = Awaiting {
            term: self.raft.store().current_term(),
            ..std::mem::take(&mut self.next)
        };
        if changes.is_empty() {
            self.release(awaiting);
            return None;
        }
        let store = self.store.clone();
        let began = Instant::now();
        Some(Box::pin(async move {
            store.commit(changes).await?;
            Ok(Awaiting {
                took: began.elapsed(),
                ..awaiting
            })
        }))
    }

    fn release(&mut self, saved: Awaiting) {
        if saved.term > self.durable_term {
            self.ballot_ends = Instant::now() + saved.took.min(LONGEST_BALLOT);
        }
        self.durable_term = saved.term;
        self.raft.on_persist_ready(saved.ready_number);
        let snapshot = self.raft.store().snapshot_index();
        if self.is_restoring() && snapshot <= self.raft.raft.raft_log.persisted {
            self.raft.advance_apply_to(snapshot);
        }
        self.send(saved.messages);
    }

    /// Raft copes with lost messages, so any that cannot go at once is dropped.
    fn send(&mut self, messages: Vec<Message>) {
        for message in messages {
            let (to, is_snapshot) = (message.to, message.msg_type == MessageType::MsgSnapshot);
            // Until a learner's store is registered, two processes could answer for it.
            let unclaimed = self.raft.raft.state == StateRole::Leader
                && self
                    .published
                    .catalog
                    .read()
                    .nodes
                    .get(&to)
                    .is_some_and(|node| !node.voter && node.store_id == 0);
            if is_snapshot {
                if unclaimed || !self.send_snapshot(message) {
                    self.raft.report_snapshot(to, SnapshotStatus::Failure);
                }
            } else if !unclaimed {
                let _ = self.outgoing.try_send(Outgoing::Message(message));
            }
        }
    }
}

/// Returns whether the value changed. Watchers are woken only if it did.
fn set<T: Copy + PartialEq>(channel: &watch::Sender<T>, value: T) -> bool {
    channel.send_if_modified(|known| std::mem::replace(known, value) != value)
}
