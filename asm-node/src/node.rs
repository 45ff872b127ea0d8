//! What the tasks and services of a running node share.

use std::sync::Arc;

use ashlar_asm_client::internal::Lease;
use ashlar_proto::Transport;
use ashlar_proto::asm::{self, DiskState, StoreIdentity};
use tokio::sync::Notify;
use tonic::Status;

use crate::consensus::{Consensus, Links};
use crate::disk::Disks;
use crate::leader::Leader;
use crate::rebalance::Rebalancer;

pub struct Node {
    pub identity: StoreIdentity,
    /// Where clients reach it.
    pub address: String,
    pub links: Arc<Links>,
    pub transport: Transport,
    pub consensus: Consensus,
    pub leader: Leader,
    pub rebalancer: Rebalancer,
    pub disks: Disks,
    /// Extended only once the catalog has caught up to the grant (S3).
    pub lease: Lease,
    /// Notified when a lease begins after a time without one.
    pub lease_began: Notify,
    /// Notified when a disk opens or closes.
    pub disks_changed: Notify,
}

impl Node {
    pub fn has_lease(&self) -> bool {
        self.lease.valid(self.transport.env().now())
    }

    /// A node is ready once another can be stopped: it has its lease, and its disks have caught up.
    pub fn readiness(&self) -> Result<(), String> {
        if !self.has_lease() {
            return Err(
                "it has no lease; check that most nodes are up and can reach each other".to_owned(),
            );
        }
        let catalog = self.consensus.catalog();
        let is_awaited = |disk: &&asm::Disk| match disk.state() {
            DiskState::Online => catalog.tally.behind(disk.id) > 0,
            _ => !catalog.is_abandoned(disk),
        };
        match catalog.disks_of_node(self.identity.node).find(is_awaited) {
            Some(disk) => Err(format!(
                "disk {} is offline or catching up; see `cluster-admin status`",
                disk.name
            )),
            None => Ok(()),
        }
    }

    /// Where clients reach a node.
    pub fn address_of(&self, node: u64) -> Option<String> {
        let advertised = self
            .consensus
            .catalog()
            .nodes
            .get(&node)
            .map(|node| node.address.clone());
        advertised
            .filter(|address| !address.is_empty())
            .or_else(|| self.links.address_of(node))
    }

    /// Ids are log indexes, which another cluster uses too. So its callers must be kept out.
    pub fn check_cluster(&self, cluster_id: u64) -> Result<(), Status> {
        match self.consensus.catalog().cluster_id {
            ours if ours == cluster_id => Ok(()),
            0 => Err(Status::unavailable("it has not joined a cluster yet")),
            _ => Err(Status::unavailable("it belongs to another cluster")),
        }
    }
}
