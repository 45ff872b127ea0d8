//! Adding, removing and maintaining nodes, and backing up the catalog.
//!
//! The leader carries each change through by itself, so a caller that stops waiting loses nothing.

use std::time::Duration;

use ashlar_proto::asm::{self, command::Action};
use tokio::time::{Instant, sleep, timeout};

use super::Admin;
use crate::internal::LEASE;
use crate::session::PATIENCE;
use crate::{ClusterStatus, DiskInfo, DiskState, Error, GroupInfo, NodeInfo};

const POLL: Duration = Duration::from_millis(25);
/// Longer than a handover that fails keeps the leader from taking commands.
const HANDOVER_TRY: Duration = Duration::from_secs(2);
const HANDOVER_TRIES: usize = 3;

fn named<'a>(status: &'a ClusterStatus, name: &str) -> Option<&'a NodeInfo> {
    status
        .nodes
        .iter()
        .find(|node| node.name.eq_ignore_ascii_case(name))
}

fn overdue(message: String) -> Error {
    Error::Unavailable { message }
}

/// Why a rebuilt catalog cannot be trusted yet, and what to do.
fn doubt(status: &ClusterStatus) -> Option<String> {
    if let Some(disk) = status.disks.iter().find(|disk| disk.ahead_of_catalog) {
        return Some(format!(
            "disk {} shows that extents were allocated, moved or freed after this catalog was current; rebuild from a later store or backup",
            disk.name
        ));
    }
    let is_away = |disk: &&DiskInfo| {
        !disk.open || !matches!(disk.state, DiskState::Online | DiskState::Dropping)
    };
    if let Some(disk) = status.disks.iter().find(is_away) {
        return Some(format!(
            "disk {} is {}, and may have the only current copies; let it come online and catch up",
            disk.name, disk.state
        ));
    }
    let is_scrubbed = |group: &&GroupInfo| {
        group
            .scrub
            .last
            .as_ref()
            .is_some_and(|(_, scrub)| !scrub.partial && scrub.bad == 0)
    };
    let group = &status.groups.iter().find(|group| !is_scrubbed(group))?.name;
    Some(format!(
        "the copies in {group} have not all been compared; run `cluster-admin group scrub {group} --repair`"
    ))
}

impl Admin {
    /// Makes the cluster expect a node, which joins when it is started with an empty Raft store.
    pub async fn add_node(&self, name: &str, address: &str) -> Result<(), Error> {
        let add = asm::AddNode {
            name: name.to_owned(),
            address: address.to_owned(),
        };
        self.apply(Action::AddNode(add)).await
    }

    /// Waits until the node is up, and has its vote if the cluster needs that.
    pub async fn await_node(&self, name: &str, patience: Duration) -> Result<(), Error> {
        let settled = |status: &ClusterStatus| {
            let voters = status.nodes.iter().filter(|node| node.voter).count();
            let spare = status
                .nodes
                .iter()
                .filter(|it| it.up && !it.voter && !it.drained)
                .count();
            let enough = voters >= 5 || (voters == 3 && spare < 2);
            named(status, name)
                .is_some_and(|node| node.up && (node.voter || node.drained || enough))
        };
        self.poll(patience, settled)
            .await?
            .map(drop)
            .ok_or_else(|| {
                overdue(format!(
                    "node {name} has not joined yet; start it with an empty `dir`, or read its log"
                ))
            })
    }

    /// Removes a node that has no disks, and waits until it is gone. If it runs, it stops.
    pub async fn remove_node(&self, name: &str) -> Result<(), Error> {
        // This learns of the other nodes, in case only that one was configured.
        self.status().await?;
        let remove = asm::RemoveNode {
            name: name.to_owned(),
        };
        self.control.change(0, Action::RemoveNode(remove)).await?;
        match named(&self.await_retirement(name).await?, name) {
            None => Ok(()),
            Some(_) => Err(Error::invalid(format!(
                "node {name} was given a disk meanwhile, and stays; drop that first"
            ))),
        }
    }

    /// Disowns the Raft store of a node that is down. The node keeps its name and its disks, and
    /// joins again when it is started with an empty store, at `address` if that is given.
    pub async fn replace_node(&self, name: &str, address: Option<&str>) -> Result<(), Error> {
        // One that has only just died still has its lease.
        self.poll(2 * LEASE, |status| {
            named(status, name).is_none_or(|node| !node.up)
        })
        .await?;
        let replace = asm::ReplaceNode {
            name: name.to_owned(),
            address: address.unwrap_or_default().to_owned(),
        };
        self.control.change(0, Action::ReplaceNode(replace)).await?;
        self.await_retirement(name).await.map(drop)
    }

    /// Readies a node to be stopped, and waits until it neither leads nor has a disk online.
    /// It is refused if the voters or a group cannot spare the node.
    pub async fn drain_node(&self, name: &str) -> Result<(), Error> {
        self.set_drained(name, true).await?;
        let idle = |status: &ClusterStatus| {
            let mut disks = status
                .disks
                .iter()
                .filter(|it| it.node.eq_ignore_ascii_case(name));
            !status.leader.eq_ignore_ascii_case(name)
                && disks.all(|disk| matches!(disk.state, DiskState::Offline | DiskState::Forming))
        };
        self.poll(PATIENCE, idle).await?.map(drop).ok_or_else(|| {
            overdue(format!(
                "node {name} is marked as drained, but is still needed, so do not stop it; \
             `cluster-admin status` shows what else has failed"
            ))
        })
    }

    /// Ends a node's maintenance. Its disks come online and catch up by themselves.
    pub async fn undrain_node(&self, name: &str) -> Result<(), Error> {
        self.set_drained(name, false).await
    }

    /// Makes the voter `to` the leader, or else any other, and returns the new leader's name.
    pub async fn hand_over(&self, to: Option<&str>) -> Result<String, Error> {
        let from = self.status().await?.leader;
        let request = asm::HandOverRequest {
            from: from.clone(),
            to: to.unwrap_or_default().to_owned(),
        };
        let done = |status: &ClusterStatus| match to {
            Some(to) => status.leader.eq_ignore_ascii_case(to),
            None => status.leader != from,
        };
        for _ in 0..HANDOVER_TRIES {
            let sent = self.control.call(Duration::ZERO, |mut client| {
                let request = request.clone();
                async move { client.hand_over(request).await }
            });
            Error::check(sent.await?.failure)?;
            if let Some(status) = self.poll(HANDOVER_TRY, done).await? {
                return Ok(status.leader);
            }
        }
        Err(overdue("the leadership was not taken over; check that the other voters are up and have caught up".into()))
    }

    /// The contents of a backup file of the catalog as it is now.
    pub async fn back_up_catalog(&self) -> Result<Vec<u8>, Error> {
        let begun = self.control.call(Duration::ZERO, |mut client| async move {
            client.backup(asm::question::Nothing {}).await
        });
        let (mut pieces, mut backup) = (begun.await?, Vec::new());
        loop {
            match timeout(PATIENCE, pieces.message()).await {
                Ok(Ok(Some(piece))) => backup.extend_from_slice(&piece.data),
                Ok(Ok(None)) => return Ok(backup),
                _ => {
                    return Err(overdue(
                        "the leader was lost during the backup; try again".into(),
                    ));
                }
            }
        }
    }

    /// Lets instances use a catalog that was rebuilt or restored. Without `force`, it is refused
    /// while there is reason to think that the catalog leads to old data.
    pub async fn accept_catalog(&self, force: bool) -> Result<(), Error> {
        if !force && let Some(doubt) = doubt(&self.status().await?) {
            return Err(Error::invalid(format!(
                "{doubt}; or add --force to take the data as it is, which may be old or incomplete"
            )));
        }
        self.apply(Action::AcceptCatalog(asm::AcceptCatalog {}))
            .await
    }

    async fn set_drained(&self, name: &str, drained: bool) -> Result<(), Error> {
        let drain = asm::DrainNode {
            name: name.to_owned(),
            drained,
        };
        self.apply(Action::DrainNode(drain)).await
    }

    async fn await_retirement(&self, name: &str) -> Result<ClusterStatus, Error> {
        let retired = |status: &ClusterStatus| named(status, name).is_none_or(|it| !it.leaving);
        self.poll(PATIENCE, retired).await?.ok_or_else(|| overdue(format!(
            "the vote of node {name} is still needed; it leaves by itself once the other voters are up"
        )))
    }

    /// The first status that is `done`, or `None` if there is none in time.
    async fn poll(
        &self,
        patience: Duration,
        done: impl Fn(&ClusterStatus) -> bool,
    ) -> Result<Option<ClusterStatus>, Error> {
        let began = Instant::now();
        loop {
            let status = self.status().await?;
            if done(&status) {
                return Ok(Some(status));
            }
            if began.elapsed() >= patience {
                return Ok(None);
            }
            sleep(POLL).await;
        }
    }
}
