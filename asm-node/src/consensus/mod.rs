//! The catalog, replicated by Raft.
//!
//! One task, the `driver`, owns the raft-rs state machine and applies committed
//! commands. Everything else reaches it through [`Consensus`].

mod driver;
mod join;
mod links;
mod log;
mod peers;
mod voters;

use std::sync::Arc;

use ashlar_asm_client::internal::CATALOG_FORMAT;
use ashlar_proto::asm::{self, Outcome};
use parking_lot::{RwLock, RwLockReadGuard};
use prost::Message;
use tokio::sync::{mpsc, oneshot, watch};

use crate::Error;
use crate::catalog::{Catalog, Image};

pub use driver::Driver;
pub use join::{ask, find_place};
pub use links::{Links, paced};
pub use log::{Log, open_store};

pub use peers::PeerService;

/// This node's place in the Raft group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Role {
    pub term: u64,
    /// 0 if unknown.
    pub leader: u64,
    /// This node leads, and has applied everything from earlier terms.
    pub leading: bool,
}

/// This node does not lead in the term asked for, or stopped leading meanwhile.
/// A command may still be applied.
#[derive(Debug)]
pub struct NotLeader;

enum Event {
    Message(Box<raft::eraftpb::Message>),
    /// Dropping the sender tells the caller that this node does not lead in `term`.
    Propose {
        term: u64,
        command: Vec<u8>,
        outcome: oneshot::Sender<Outcome>,
    },
    Confirm {
        term: u64,
        confirmed: oneshot::Sender<()>,
    },
    /// Asks this voter to lead, or any other.
    HandOver(Option<u64>),
    Snapshot(Box<driver::Received>),
    SnapshotSent {
        to: u64,
        term: u64,
        arrived: bool,
    },
    Fatal(Error),
}

/// What the driver has for other nodes.
enum Outgoing {
    Message(raft::eraftpb::Message),
    Snapshot(raft::eraftpb::Message, Image),
}

/// What the driver publishes.
struct Published {
    catalog: RwLock<Catalog>,
    applied: watch::Sender<u64>,
    view_index: watch::Sender<u64>,
    role: watch::Sender<Role>,
}

/// A handle on the replicated catalog.
#[derive(Clone)]
pub struct Consensus {
    events: mpsc::Sender<Event>,
    published: Arc<Published>,
}

impl Consensus {
    /// This node's copy, which may lag. No command is applied while the guard is held.
    pub fn catalog(&self) -> RwLockReadGuard<'_, Catalog> {
        self.published.catalog.read()
    }

    pub fn role(&self) -> Role {
        *self.published.role.borrow()
    }

    pub fn watch_role(&self) -> watch::Receiver<Role> {
        self.published.role.subscribe()
    }

    /// Follows [`Catalog::applied`].
    pub fn watch_applied(&self) -> watch::Receiver<u64> {
        self.published.applied.subscribe()
    }

    /// Follows [`Catalog::view_index`].
    pub fn watch_view(&self) -> watch::Receiver<u64> {
        self.published.view_index.subscribe()
    }

    /// Appends a command to the log in `term`, and waits until it is applied here.
    pub async fn propose(&self, term: u64, command: asm::Command) -> Result<Outcome, NotLeader> {
        let command = asm::Command {
            format: CATALOG_FORMAT,
            ..command
        }
        .encode_to_vec();
        let (outcome, receiver) = oneshot::channel();
        self.send(Event::Propose {
            term,
            command,
            outcome,
        })
        .await;
        receiver.await.map_err(|_| NotLeader)
    }

    /// ReadIndex: returns once this node is known to have led in `term` at some
    /// moment after the call, and has applied all that was committed by then.
    pub async fn confirm(&self, term: u64) -> Result<(), NotLeader> {
        let (confirmed, receiver) = oneshot::channel();
        self.send(Event::Confirm { term, confirmed }).await;
        receiver.await.map_err(|_| NotLeader)
    }

    /// If this node leads, passes that on, and returns once another does.
    pub async fn hand_over(&self) {
        if self.role().leading
            && self
                .catalog()
                .nodes
                .values()
                .filter(|node| node.voter && node.up)
                .count()
                > 1
        {
            self.begin_handover(None).await;
            let _ = self.watch_role().wait_for(|role| !role.leading).await;
        }
    }

    /// If this node leads, asks `heir` or else any voter to take over.
    pub async fn begin_handover(&self, heir: Option<u64>) {
        self.send(Event::HandOver(heir)).await;
    }

    async fn send(&self, event: Event) {
        // If the driver has stopped, dropping the event answers it.
        let _ = self.events.send(event).await;
    }
}
