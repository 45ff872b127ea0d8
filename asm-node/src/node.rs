//! What the tasks and services of a running node share.

use std::sync::Arc;

use ashlar_asm_client::internal::Lease;
use ashlar_proto::Transport;
use ashlar_proto::asm::StoreIdentity;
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
