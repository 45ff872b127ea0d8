//! What a node does while it leads: keeping leases, and proposing what follows from them.

mod leases;
mod runs;
mod stamps;
#[cfg(test)]
mod tests;

use std::convert::Infallible;
use std::time::Duration;

use ashlar_proto::Env;
use ashlar_proto::asm::{self, DiskState, command::Action};
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout;

use crate::catalog::Catalog;
use crate::consensus::{Consensus, NotLeader};

pub use leases::Leases;

const REVIEW_EVERY: Duration = Duration::from_millis(50);

pub struct Leader {
    consensus: Consensus,
    env: Env,
    /// With the term that they belong to.
    leases: Mutex<Option<(u64, Leases)>>,
    /// Asks for a review sooner than the next regular one.
    pub news: Notify,
}

impl Leader {
    pub fn new(consensus: Consensus, env: Env) -> Leader {
        Leader {
            consensus,
            env,
            leases: Mutex::new(None),
            news: Notify::new(),
        }
    }

    /// Runs `work` on the leases, the time and the catalog, if this node leads in `term`.
    pub fn with_leases<T>(
        &self,
        term: u64,
        work: impl FnOnce(&mut Leases, Duration, &Catalog) -> T,
    ) -> Result<T, NotLeader> {
        let mut leases = self.leases.lock();
        let role = self.consensus.role();
        if !role.leading || role.term != term {
            return Err(NotLeader);
        }
        let now = self.env.now();
        leases.take_if(|(known, _)| *known != term);
        let (_, leases) = leases.get_or_insert_with(|| (term, Leases::new(now)));
        Ok(work(leases, now, &self.consensus.catalog()))
    }

    pub async fn run(&self) -> Infallible {
        let mut roles = self.consensus.watch_role();
        loop {
            let term = roles
                .wait_for(|role| role.leading)
                .await
                .map_or(0, |role| role.term);
            // A command fails only if it never entered the log, or this term's leases no longer count.
            let _ = self.review(term).await;
            let _ = timeout(REVIEW_EVERY, self.news.notified()).await;
        }
    }

    async fn review(&self, term: u64) -> Result<(), NotLeader> {
        let actions = self.with_leases(term, |leases, now, catalog| {
            let mut actions = leases.review(now, catalog);
            if catalog.cluster_id == 0 {
                actions.push(Action::NameCluster(asm::NameCluster {
                    cluster_id: self.env.random().max(1),
                }));
            }
            actions.iter().for_each(|action| announce(catalog, action));
            actions
        })?;
        let propose = |action| {
            self.consensus.propose(
                term,
                asm::Command {
                    action: Some(action),
                    ..Default::default()
                },
            )
        };
        join_all(actions.into_iter().map(propose))
            .await
            .into_iter()
            .try_for_each(|outcome| outcome.map(drop))
    }
}

fn announce(catalog: &Catalog, action: &Action) {
    let node = |id| catalog.nodes.get(id).map(|node| node.name.as_str());
    match action {
        Action::NodeUp(up) => tracing::info!(node = node(&up.node), "a node is up"),
        Action::NodeDown(down) => tracing::warn!(
            node = node(&down.node),
            "a node is down, and its disks are offline"
        ),
        Action::SetDiskState(set) => {
            let disk = catalog.disks.get(&set.disk).map(|disk| disk.name.as_str());
            match set.state() {
                DiskState::Online => tracing::info!(disk, path = set.path, "a disk is online"),
                DiskState::Closing => tracing::warn!(disk, "taking a disk offline"),
                _ => {}
            }
        }
        Action::EndSession(end) => {
            let name = catalog
                .sessions
                .get(&end.session)
                .map(|session| session.name.as_str());
            let cause = if end.lease_over {
                "its lease ran out"
            } else {
                "it cannot reach a disk that it needs"
            };
            tracing::warn!(session = end.session, name, "evicting a session: {cause}");
        }
        _ => {}
    }
}
