//! Snapshots, which never hold the driver for longer than one part takes.
//!
//! An image goes to the store a part at a time, beside the log. Only when all of it is there does
//! it replace entries, or, if it is the leader's, is Raft told of it.

use raft::eraftpb::{Message, SnapshotMetadata};
use raft::{StateRole, Storage as _};
use tokio::sync::oneshot;

use super::Driver;
use crate::catalog::Catalog;
use crate::consensus::Outgoing;
use crate::consensus::log::{Writing, metadata};

/// Snapshots lie at least one log entry apart for this many extents, which bounds their cost for each entry.
const EXTENTS_PER_ENTRY: u64 = 128;

/// A snapshot on its way to the store.
pub struct Underway {
    writing: Writing,
    origin: Origin,
}

enum Origin {
    Own(SnapshotMetadata),
    Leader(Box<Received>),
}

/// A snapshot from the leader, loaded already.
pub struct Received {
    pub message: Message,
    pub catalog: Catalog,
    pub stepped: oneshot::Sender<()>,
}

impl Driver {
    fn describe(&self, catalog: &Catalog) -> SnapshotMetadata {
        let term = self.raft.store().term(catalog.applied);
        metadata(
            catalog,
            term.expect("the log reaches back to what is applied"),
        )
    }

    pub(super) fn snapshot_if_due(&mut self) {
        let catalog = self.published.catalog.read();
        let entries = catalog.applied - self.raft.store().snapshot_index();
        if self.underway.is_some() || entries < self.snapshot_interval {
            return;
        }
        // Extents are counted only now and then, since that visits every file.
        self.snapshot_interval = self
            .snapshot_entries
            .max(catalog.extent_count() / EXTENTS_PER_ENTRY);
        if entries < self.snapshot_interval {
            return;
        }
        self.underway = Some(Underway {
            writing: self.raft.store().begin_writing(catalog.freeze()),
            origin: Origin::Own(self.describe(&catalog)),
        });
        drop(catalog);
        self.write_snapshot();
    }

    pub(super) fn receive_snapshot(&mut self, mut received: Box<Received>) {
        if let Some(Underway { writing, .. }) = self.underway.take() {
            self.raft.mut_store().abandon(writing);
        }
        let snapshot = received.message.mut_snapshot();
        snapshot.set_metadata(metadata(&received.catalog, snapshot.get_metadata().term));
        self.underway = Some(Underway {
            writing: self.raft.store().begin_writing(received.catalog.freeze()),
            origin: Origin::Leader(received),
        });
        self.write_snapshot();
    }

    /// Writes one more part, and removes a little of what older snapshots left.
    pub(super) fn write_snapshot(&mut self) {
        if self.restoring.is_some() || self.raft.store().has_slice_waiting() {
            return;
        }
        let log = self.raft.mut_store();
        if let Some(Underway { writing, origin }) =
            self.underway.take_if(|it| log.write_part(&mut it.writing))
        {
            match origin {
                Origin::Own(metadata) => log.compact(metadata, writing, self.snapshot_interval / 4),
                Origin::Leader(received) => self.offer(*received, writing),
            }
        }
        self.raft.mut_store().sweep();
    }

    fn offer(&mut self, received: Received, writing: Writing) {
        let _ = self.raft.step(received.message);
        match self.raft.snap() {
            Some(_) => self.restoring = Some((received.catalog, writing)),
            None => self.raft.mut_store().abandon(writing),
        }
        let _ = received.stepped.send(());
    }

    /// Puts the snapshot that Raft has just taken in place of the log and the catalog.
    pub(super) fn restore(&mut self, metadata: SnapshotMetadata) {
        let (catalog, writing) = self
            .restoring
            .take()
            .expect("only `offer` gives Raft a snapshot");
        tracing::info!(
            index = catalog.applied,
            "caught up from the leader's snapshot"
        );
        let _old = std::mem::replace(&mut *self.published.catalog.write(), catalog);
        self.raft.mut_store().restore(metadata, writing);
    }

    /// Sends the catalog as it is now, since a new node is in no older snapshot.
    pub(super) fn send_snapshot(&mut self, mut message: Message) -> bool {
        let raft = &self.raft.raft;
        if raft.state != StateRole::Leader || raft.term != message.term {
            return false;
        }
        let catalog = self.published.catalog.read();
        message.mut_snapshot().set_metadata(self.describe(&catalog));
        self.outgoing
            .try_send(Outgoing::Snapshot(message, catalog.freeze()))
            .is_ok()
    }
}
