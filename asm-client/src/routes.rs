//! Where each disk is, and whether it is online, as last heard from the leader.
//!
//! This is only advice. Nodes check every request against their own catalog,
//! so an old view costs a retry and never correctness.

use std::collections::BTreeMap;
use std::sync::Arc;

use ashlar_proto::asm::{self, DiskState, Lane};
use rustc_hash::FxHashMap;

use crate::link::{Dialer, Link};

/// The links to one node.
pub(crate) struct NodeLinks {
    pub address: String,
    lanes: [Link; 3],
}

impl NodeLinks {
    pub fn lane(&self, lane: Lane) -> &Link {
        &self.lanes[lane as usize]
    }
}

#[derive(Clone)]
pub(crate) struct Route {
    pub node: Arc<NodeLinks>,
    pub state: DiskState,
    pub since_index: u64,
    failure_group: Arc<str>,
}

impl Route {
    fn is_in(&self, failure_group: &str) -> bool {
        self.failure_group.eq_ignore_ascii_case(failure_group)
    }
}

#[derive(Default)]
pub(crate) struct Routes {
    /// The index of the view that they come from.
    pub index: u64,
    by_disk: FxHashMap<u32, Route>,
    /// The failure groups to read from, the best first.
    pub preferred: Vec<String>,
}

impl Routes {
    /// Takes a newer view's routes, and keeps the links that are still of use.
    pub fn update(&mut self, view: &asm::View, dialer: &Arc<Dialer>) {
        let mut nodes: BTreeMap<String, Arc<NodeLinks>> = self
            .by_disk
            .drain()
            .map(|(_, route)| (route.node.address.clone(), route.node))
            .collect();
        for route in &view.routes {
            let node = nodes.entry(route.address.clone()).or_insert_with(|| {
                let link = |lane| Link::new(dialer.clone(), &route.address, lane);
                let lanes = [Lane::Read, Lane::Bulk, Lane::Urgent].map(link);
                Arc::new(NodeLinks {
                    address: route.address.clone(),
                    lanes,
                })
            });
            let known = Route {
                node: node.clone(),
                state: route.state(),
                since_index: route.since_index,
                failure_group: route.failure_group.as_str().into(),
            };
            self.by_disk.insert(route.disk, known);
        }
        self.index = view.index;
    }

    pub fn online(&self, disk: u32) -> Option<&Route> {
        self.by_disk
            .get(&disk)
            .filter(|route| route.state == DiskState::Online)
    }

    /// Of two disks that both answer, the one with the lower rank is read.
    pub fn rank(&self, disk: u32) -> usize {
        let is_in = |name: &String| {
            self.by_disk
                .get(&disk)
                .is_some_and(|route| route.is_in(name))
        };
        self.preferred
            .iter()
            .take_while(|name| !is_in(name))
            .count()
    }

    /// Whether nothing has changed since the view at `index`, and no disk is about to join.
    pub fn are_settled_since(&self, index: u64) -> bool {
        self.index == index
            && self
                .by_disk
                .values()
                .all(|route| route.state != DiskState::Unformatted)
    }

    pub fn knows_failure_group(&self, name: &str) -> bool {
        self.by_disk.values().any(|route| route.is_in(name))
    }

    /// Whether the disk's copies may be marked stale.
    pub fn is_offline(&self, disk: u32) -> bool {
        self.by_disk
            .get(&disk)
            .is_some_and(|route| route.state == DiskState::Offline)
    }

    /// The disks of the node at `address`, each with the index since which it has been in its state.
    pub fn disks_at(&self, address: &str) -> Vec<(u32, u64)> {
        let routes = self
            .by_disk
            .iter()
            .filter(|(_, route)| route.node.address == address);
        routes
            .map(|(&disk, route)| (disk, route.since_index))
            .collect()
    }

    pub fn knows(&self, disk: u32) -> bool {
        self.by_disk.contains_key(&disk)
    }
}
