//! The catalog of a cluster that starts again from one node, after the loss of its Raft majority.
//!
//! The lost part of the log may have handed out any number of ids, so every counter jumps. It may
//! also have marked copies stale or moved them, so no instance is let in until an operator accepts.

use ashlar_proto::asm::{self, Failure, failure::Code};

use super::{Applied, Catalog, failure};

/// Indexes must stay below 2⁴⁰, since disks' stamps are made of them.
const INDEX_JUMP: u64 = 1 << 32;
const ID_JUMP: u32 = 10_000;

impl Catalog {
    /// Makes `survivor` the only voter, with this store, and returns its new id.
    ///
    /// `unix_seconds` keeps two clusters that are restored from one backup apart in their ids.
    pub fn rebuild_around(&mut self, survivor: u64, store_id: u64, unix_seconds: u64) -> u64 {
        self.applied = (self.applied + INDEX_JUMP).max(unix_seconds << 7);
        self.last_node = (self.highest_node() + u64::from(ID_JUMP)).max(unix_seconds);
        self.last_disk += ID_JUMP;
        self.rebuilt_disk = self.last_disk;
        self.last_group += ID_JUMP;
        self.answered.clear();
        self.answered_order.clear();
        self.forgotten_index = self.applied;
        self.unverified = true;
        for schedule in self.groups.values_mut().filter_map(|it| it.scrub.as_mut()) {
            (schedule.running, schedule.last) = (None, None);
        }
        for session in self.sessions.keys().copied().collect::<Vec<_>>() {
            let _ = self.end_session(session, true);
        }
        let mut leader = 0;
        for (node, boot) in self
            .nodes
            .values()
            .map(|it| (it.id, it.boot))
            .collect::<Vec<_>>()
        {
            let _ = self.node_down(asm::NodeDown { node, boot });
            let id = self.renumber_node(node);
            if node == survivor {
                leader = id;
                self.nodes
                    .entry(id)
                    .and_modify(|node| (node.voter, node.store_id) = (true, store_id));
            }
        }
        leader
    }

    pub fn database_names(&self) -> Vec<String> {
        self.databases.keys().cloned().collect()
    }

    pub(super) fn accept_catalog(&mut self) -> Applied {
        if std::mem::take(&mut self.unverified) {
            self.layout_changed();
        }
        self.view_changed();
        Ok(0)
    }

    pub(super) fn check_verified(&self) -> Result<(), Failure> {
        let message = "the catalog was rebuilt, and may be older than the disks; start every node, \
             run `cluster-admin group scrub GROUP --repair` on each group, and then \
             `cluster-admin catalog accept`";
        match self.unverified {
            true => Err(failure(Code::Unavailable, message)),
            false => Ok(()),
        }
    }
}
