//! Nodes that have left a request unanswered, and finding out whether they can be reached at all.
//!
//! A suspect is probed until it answers. Meanwhile reads prefer other copies. If that lasts, the
//! leader hears of it again and again, and keeps the node's disks offline or evicts the session (S2).

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use ashlar_proto::asm::disks_client::DisksClient;
use ashlar_proto::asm::{Complaint, StreamHello};
use ashlar_proto::security::Role;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use crate::CopyState;

use crate::internal::extent::FileExtent;
use crate::session::Shared;

const PROBE_TIMEOUT: Duration = Duration::from_secs(1);
/// Every probe must have failed for this long.
const UNREACHABLE_AFTER: Duration = Duration::from_millis(3100);
const PROBE_PAUSE: Duration = Duration::from_millis(100);

/// By address, whether a probe has failed yet.
#[derive(Default)]
pub(crate) struct Suspects(Mutex<BTreeMap<String, bool>>);

impl Shared {
    /// Notes that the node at `address` has not answered a request.
    pub fn suspect(self: &Arc<Self>, address: &str) {
        let mut suspects = self.suspects.0.lock();
        if !suspects.contains_key(address) {
            suspects.insert(address.to_owned(), false);
            let probing = self.clone().probe(address.to_owned());
            tokio::spawn(self.dialer.stop.clone().run_until_cancelled_owned(probing));
        }
    }

    /// Whether the disk is online, and its node has not failed a probe.
    pub fn is_responsive(&self, disk: u32) -> bool {
        let routes = self.routes.read();
        routes
            .online(disk)
            .is_some_and(|route| self.suspects.0.lock().get(&route.node.address) != Some(&true))
    }

    /// The online disks that have current copies of the extent.
    pub fn online_copies(&self, extent: &FileExtent) -> Vec<u32> {
        let routes = self.routes.read();
        let disks = extent.disks_in(CopyState::Current);
        disks
            .filter(|&disk| routes.online(disk).is_some())
            .collect()
    }

    async fn probe(self: Arc<Self>, address: String) {
        let began = Instant::now();
        loop {
            // Read first, so that a disk that returns meanwhile is not blamed for its absence.
            let disks = self.routes.read().disks_at(&address);
            if disks.is_empty() || self.answers(&address).await {
                self.suspects.0.lock().remove(&address);
                let is_its = |disk: &u32| disks.iter().any(|(its, _)| its == disk);
                self.complaints
                    .lock()
                    .retain(|disk, complaint| !(complaint.unreachable && is_its(disk)));
                return;
            }
            self.suspects.0.lock().insert(address.clone(), true);
            if began.elapsed() >= UNREACHABLE_AFTER {
                let complaint = |(disk, since_index)| {
                    (
                        disk,
                        Complaint {
                            disk,
                            since_index,
                            unreachable: true,
                        },
                    )
                };
                self.complaints
                    .lock()
                    .extend(disks.into_iter().map(complaint));
            }
            sleep(PROBE_PAUSE).await;
        }
    }

    /// Asks for nothing, on a new connection.
    async fn answers(&self, address: &str) -> bool {
        let Ok(channel) = self.dialer.transport.dial(address, Role::Node) else {
            return false;
        };
        let hello = StreamHello {
            cluster_id: self.dialer.cluster_id,
            ..Default::default()
        };
        let mut client = DisksClient::new(channel);
        matches!(timeout(PROBE_TIMEOUT, client.ping(hello)).await, Ok(Ok(_)))
    }
}
