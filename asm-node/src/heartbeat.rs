//! A node's lease, and its reports to the leader on its disks.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::time::Duration;

use ashlar_asm_client::internal::Control;
use ashlar_proto::asm::{Grant, HeartbeatRequest};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::Error;
use crate::disk::Disks;
use crate::node::Node;

const HEARTBEAT_EVERY: Duration = Duration::from_millis(400);
/// The pace while the leader may be waiting for this node to apply or drain something.
const HURRIED: Duration = Duration::from_millis(5);
const TEND_EVERY: Duration = Duration::from_millis(250);
/// A node that takes longer than this to catch up to a grant asks for no more until it has. The
/// leader then takes its disks offline, rather than leave them online and unable to serve.
const CATCH_UP: Duration = Duration::from_millis(800);

fn report(node: &Node, leaving: bool) -> HeartbeatRequest {
    let catalog = node.consensus.catalog();
    let (open, broken) = node.disks.report(catalog.applied);
    HeartbeatRequest {
        node: node.identity.node,
        store_id: node.identity.store_id,
        boot: node.identity.boot,
        run: node.links.run,
        address: node.address.clone(),
        applied_index: catalog.applied,
        open,
        broken,
        leaving,
        devices: node.disks.devices(),
        witnessed: node.disks.witnessed.lock().clone(),
    }
}

/// Returns when the granted request was made, the log index that it confirmed, and the grant.
async fn send(node: &Node, control: &Control, leaving: bool) -> Option<(Duration, u64, Grant)> {
    let sent = control.call(Duration::ZERO, |mut client| {
        let asked = node.transport.env().now();
        control.saw_cluster(node.consensus.catalog().cluster_id);
        let report = report(node, leaving);
        let confirmed = report
            .open
            .iter()
            .map(|disk| disk.drained_index)
            .fold(report.applied_index, u64::min);
        async move {
            Ok(client
                .heartbeat(report)
                .await?
                .map(|grant| (asked, confirmed, grant)))
        }
    });
    sent.await
        .inspect_err(|error| tracing::warn!("this node has no lease: {error}"))
        .ok()
}

/// Keeps the node's lease. Returns only if the cluster disowns the node.
pub async fn keep_lease(node: &Node, control: &Control) -> Result<Infallible, Error> {
    let mut applied = node.consensus.watch_applied();
    let mut pending: VecDeque<(Duration, Grant)> = VecDeque::new();
    let mut hurry = HURRIED;
    loop {
        let Some((asked, confirmed, grant)) = send(node, control, false).await else {
            sleep(HEARTBEAT_EVERY).await;
            continue;
        };
        if grant.ended {
            return Err(match grant {
                Grant { removed: true, .. } => Error::Removed,
                Grant { cloned: true, .. } => Error::Cloned,
                _ => Error::Impostor,
            });
        }

        node.disks.witnessed.lock().clone_from(&grant.stamps);
        if grant.lease_ms > 0 {
            pending.push_back((asked, grant.clone()));
        }
        let sent = Instant::now();
        loop {
            let applied_index = *applied.borrow_and_update();
            while let Some((asked, grant)) =
                pending.pop_front_if(|(_, grant)| grant.index <= applied_index)
            {
                let had_lease = node.has_lease();
                node.lease.extend(asked, grant.lease_ms);
                if !had_lease {
                    node.lease_began.notify_one();
                }
            }
            let now = node.transport.env().now();
            if pending
                .front()
                .is_some_and(|(asked, _)| now > *asked + CATCH_UP)
            {
                let _ = applied.changed().await;
                continue;
            }
            let awaited = confirmed < node.consensus.catalog().view_index || grant.lease_ms == 0;
            tokio::select! {
                biased;
                () = node.disks_changed.notified() => break,
                () = sleep_until(sent + if awaited { hurry } else { HEARTBEAT_EVERY }) => {
                    hurry = if awaited { (HEARTBEAT_EVERY / 8).min(hurry * 2) } else { HURRIED };
                    break;
                }
                _ = applied.changed() => {}
            }
        }
    }
}

/// Keeps the node's own calls to the leader aimed at the nodes that there are.
pub async fn follow_nodes(node: &Node, control: &Control) -> Infallible {
    let mut views = node.consensus.watch_view();
    loop {
        let nodes: Vec<u64> = node.consensus.catalog().nodes.keys().copied().collect();
        control.follow(nodes.into_iter().filter_map(|id| node.address_of(id)));
        let _ = views.changed().await;
    }
}

/// Stops serving for good and tells the leader, so that nobody waits for the lease to run out.
pub async fn give_back(node: &Node, control: &Control) {
    node.lease.surrender();
    send(node, control, true).await;
}

/// Opens this node's disks, and closes those that fail.
pub async fn tend_disks(node: &Node) -> Infallible {
    let mut views = node.consensus.watch_view();
    loop {
        // Under a lease the catalog is recent, and not some way through replaying its log.
        if node.has_lease() {
            let expected = Disks::expected(&node.consensus.catalog(), node.identity.node);
            if node.disks.tend(&expected).await {
                node.disks_changed.notify_one();
            }
        }
        let news = async {
            tokio::select! {
                biased;
                _ = views.changed() => {}
                () = node.lease_began.notified() => {}
                () = node.disks.failed.notified() => {}
            }
        };
        let _ = timeout(TEND_EVERY, news).await;
    }
}
