//! Giving the cluster groups and disks.

use std::time::Duration;

use ashlar_proto::Channel;
use ashlar_proto::asm::disks_client::DisksClient;
use ashlar_proto::asm::{self, command::Action, question::About};
use ashlar_proto::security::Role;
use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout};
use tonic::{Response, Status};

use crate::session::PATIENCE;
use crate::{Admin, ClusterStatus, DiskInfo, DiskState, Error, Redundancy};

/// Stands in for a size that only the node knows. It suits every AU size.
const PLAUSIBLE_BYTES: u64 = 1 << 30;

/// A disk group to create.
#[derive(Clone, Debug)]
pub struct GroupSpec {
    /// A letter, then up to 29 letters, digits and underscores. Kept in upper case.
    pub name: String,
    pub redundancy: Redundancy,
    /// A power of two from 1 to 64 MB.
    pub au_bytes: u32,
    pub disks: Vec<DiskSpec>,
}

/// A file or block device to make a disk of. It must be blank, or a disk that was dropped.
#[derive(Clone, Debug, Default)]
pub struct DiskSpec {
    /// The name of the node that has it.
    pub node: String,
    /// An absolute path on that node.
    pub path: String,
    /// How much of it to use. A missing file is created with this size. `None`
    /// takes all of an existing one.
    pub bytes: Option<u64>,
    /// Creates the file without reserving its space. If the file system then
    /// fills up, the disk goes offline.
    pub sparse: bool,
    /// By default `GROUP_0000` and so on.
    pub name: Option<String>,
    /// By default the node's name.
    pub failure_group: Option<String>,
    /// Wipes it even if it holds data, unless it is mounted or is a disk of this cluster.
    pub force: bool,
}

impl Admin {
    /// Creates a group, and waits until its disks are online. Fails with
    /// [`Error::Exists`] if the name is taken.
    pub async fn create_group(&self, spec: GroupSpec) -> Result<(), Error> {
        let create = |disks| {
            let copies = spec.redundancy.copies();
            Action::CreateGroup(asm::CreateGroup {
                name: spec.name.clone(),
                copies,
                au_bytes: spec.au_bytes,
                disks,
            })
        };
        self.enlist(&spec.name, &spec.disks, None, create).await
    }

    /// Adds disks to a group, and waits until they are online. A rebalance then fills them.
    pub async fn add_disks(&self, group: &str, disks: &[DiskSpec]) -> Result<(), Error> {
        self.enlist(group, disks, None, |disks| add(group, disks))
            .await
    }

    /// `usual_bytes` is the size to create a missing file with, if its spec gives none.
    pub(super) async fn enlist(
        &self,
        group: &str,
        specs: &[DiskSpec],
        usual_bytes: Option<u64>,
        action: impl Fn(Vec<asm::NewDisk>) -> Action,
    ) -> Result<(), Error> {
        // Whatever the catalog would refuse is refused before any file is created.
        let planned = |spec| new_disk(spec, &spec.path, usual_bytes.unwrap_or(PLAUSIBLE_BYTES));
        let known_index = self
            .rehearse(action(specs.iter().map(planned).collect()))
            .await?;

        let status = self.status().await?;
        let probe = async |spec: &DiskSpec, wipe| {
            let request = asm::ProbeRequest {
                path: spec.path.clone(),
                create_bytes: spec.bytes.or(usual_bytes).unwrap_or(0),
                least_bytes: spec.bytes.unwrap_or(0),
                sparse: spec.sparse,
                force: spec.force,
                wipe,
                known_index,
                cluster_id: self.control.cluster_id(),
            };
            let call = async |mut client: DisksClient<_>| client.probe(request).await;
            self.ask_node(&status, &spec.node, &spec.path, call).await
        };
        // Every probe is waited for, so that none still holds its path when the caller tries again.
        let probed = join_all(specs.iter().map(|spec| probe(spec, false))).await;
        let probed: Vec<_> = probed.into_iter().collect::<Result<_, _>>()?;
        let found = || specs.iter().zip(&probed);
        let action = action(
            found()
                .map(|(spec, it)| new_disk(spec, &it.path, it.bytes))
                .collect(),
        );

        // Nothing is wiped until every device, and the catalog with their true sizes, has agreed.
        self.rehearse(action.clone()).await?;
        let wipes = found()
            .filter(|(_, it)| it.needs_wipe)
            .map(|(spec, _)| probe(spec, true));
        join_all(wipes)
            .await
            .into_iter()
            .try_for_each(|wiped| wiped.map(drop))?;
        self.control.change(0, action).await?;

        let group = group.trim_start_matches('+');
        let is_forming = |disk: &DiskInfo| {
            disk.state == DiskState::Forming
                && disk.group.eq_ignore_ascii_case(group)
                && found().any(|(spec, it)| {
                    disk.node.eq_ignore_ascii_case(&spec.node) && disk.path == it.path
                })
        };
        self.await_disks(
            is_forming,
            PATIENCE,
            "was added, and joins by itself once it works, but is not online yet",
        )
        .await
    }

    /// Fails as the command would. Returns the log index at which it would succeed.
    pub(super) async fn rehearse(&self, action: Action) -> Result<u64, Error> {
        let command = asm::Command {
            action: Some(action),
            ..Default::default()
        };
        Ok(self.control.query(About::Rehearsal(command)).await?.index)
    }

    /// Has a node do something to the device at `path`.
    pub(super) async fn ask_node<F>(
        &self,
        status: &ClusterStatus,
        node: &str,
        path: &str,
        call: impl FnOnce(DisksClient<Channel>) -> F,
    ) -> Result<asm::ProbeReply, Error>
    where
        F: Future<Output = Result<Response<asm::ProbeReply>, Status>>,
    {
        let unreachable = |cause: &str| Error::Unavailable {
            message: format!(
                "cannot prepare {path} on node {node} ({cause}); check that the node is running"
            ),
        };
        let known = (status.nodes.iter()).find(|known| known.name.eq_ignore_ascii_case(node));
        let address = &known
            .ok_or_else(|| unreachable("it has left the cluster"))?
            .address;
        let channel = (self.transport.dial(address, Role::Node))
            .map_err(|error| unreachable(&error.to_string()))?;
        let mut reply = (timeout(PATIENCE, call(DisksClient::new(channel))).await)
            .map_err(|_| unreachable("no answer"))?
            .map_err(|status| unreachable(status.message()))?
            .into_inner();
        Error::check(reply.failure.take()).map(|()| reply)
    }

    /// Waits until no disk is `pending`. `failing` finishes the sentence "the disk ...".
    pub(super) async fn await_disks(
        &self,
        pending: impl Fn(&DiskInfo) -> bool,
        patience: Duration,
        failing: &str,
    ) -> Result<(), Error> {
        let deadline = Instant::now() + patience;
        while let Some(disk) = self.status().await?.disks.into_iter().find(&pending) {
            if Instant::now() >= deadline {
                let cause = (disk.problem.as_deref()).unwrap_or("its node does not answer");
                let message = format!("disk {} on {} {failing}: {cause}", disk.name, disk.node);
                return Err(Error::Unavailable { message });
            }
            sleep(Duration::from_millis(20)).await;
        }
        Ok(())
    }
}

pub(super) fn add(group: &str, disks: Vec<asm::NewDisk>) -> Action {
    Action::AddDisks(asm::AddDisks {
        group: group.to_owned(),
        disks,
    })
}

/// `bytes` counts only if the spec gives no size.
fn new_disk(spec: &DiskSpec, path: &str, bytes: u64) -> asm::NewDisk {
    asm::NewDisk {
        node: spec.node.clone(),
        path: path.to_owned(),
        bytes: spec.bytes.unwrap_or(bytes),
        name: spec.name.clone().unwrap_or_default(),
        failure_group: spec.failure_group.clone().unwrap_or_default(),
        replaces: String::new(),
    }
}
