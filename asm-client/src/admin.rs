//! Looking at the cluster, and giving it groups and disks. None of this needs a session.

use std::sync::Arc;
use std::time::Duration;

use ashlar_proto::Transport;
use ashlar_proto::asm::disks_client::DisksClient;
use ashlar_proto::asm::{self, command::Action, question::About};
use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use crate::file::load_map;
use crate::internal::Control;
use crate::session::PATIENCE;
use crate::{Audit, ClusterStatus, CopyPlace, DiskInfo, DiskState, Error, FileInfo, Redundancy};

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

/// A blank file or block device to make a disk of.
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
}

/// An administrator's connection to the cluster. Clones share it.
#[derive(Clone)]
pub struct Admin {
    transport: Transport,
    control: Arc<Control>,
}

impl Admin {
    /// Connects lazily. A call that finds no leader within `patience` fails with [`Error::Unavailable`].
    pub fn new(transport: Transport, nodes: &[String], patience: Duration) -> Result<Admin, Error> {
        let control = Arc::new(Control::new(&transport, nodes, patience)?);
        Ok(Admin { transport, control })
    }

    /// Nodes, groups, disks and sessions, linearizably.
    pub async fn status(&self) -> Result<ClusterStatus, Error> {
        let answer = self
            .control
            .query(About::Cluster(asm::question::Nothing {}))
            .await?;
        answer
            .cluster
            .map(ClusterStatus::new)
            .ok_or_else(|| Error::garbled("status"))
    }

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
        self.enlist(&spec.name, &spec.disks, create).await
    }

    /// Adds disks to a group, and waits until they are online. New extents
    /// favour them; existing ones stay where they are.
    pub async fn add_disks(&self, group: &str, disks: &[DiskSpec]) -> Result<(), Error> {
        self.enlist(group, disks, |disks| {
            Action::AddDisks(asm::AddDisks {
                group: group.to_owned(),
                disks,
            })
        })
        .await
    }

    /// The complete files of one group, or of all, oldest first.
    pub async fn files(&self, group: Option<&str>) -> Result<Vec<FileInfo>, Error> {
        let files = self.control.files("", group.unwrap_or_default()).await?;
        Ok(files.iter().map(FileInfo::new).collect())
    }

    /// Where the copies of each of a file's extents lie.
    pub async fn file_map(&self, name: &str) -> Result<Vec<Vec<CopyPlace>>, Error> {
        let (file, _, extents) = load_map(&self.control, name.to_owned(), 0, 0).await?;
        let place = |copy: &crate::internal::extent::ExtentCopy| CopyPlace {
            disk: copy.disk,
            offset: u64::from(copy.au) * u64::from(file.au_bytes),
            state: copy.state,
        };
        Ok(extents
            .iter()
            .map(|extent| extent.copies().iter().map(place).collect())
            .collect())
    }

    /// Audits a group's allocation and placement in the catalog. It reads no data.
    pub async fn check_group(&self, group: &str) -> Result<Audit, Error> {
        let answer = self.control.query(About::Audit(group.to_owned())).await?;
        let asm::AuditReport {
            files,
            extents,
            allocated_aus,
            stale_copies,
            problems,
        } = answer.audit.ok_or_else(|| Error::garbled("audit"))?;
        Ok(Audit {
            files,
            extents,
            allocated_aus,
            stale_copies,
            problems,
        })
    }

    async fn enlist(
        &self,
        group: &str,
        specs: &[DiskSpec],
        action: impl Fn(Vec<asm::NewDisk>) -> Action,
    ) -> Result<(), Error> {
        // Whatever the catalog would refuse is refused before any file is created.
        let planned: Vec<asm::NewDisk> = specs.iter().map(planned_disk).collect();
        let command = asm::Command {
            action: Some(action(planned)),
            ..Default::default()
        };
        self.control.query(About::Rehearsal(command)).await?;

        let status = self.status().await?;
        // Every probe is waited for, so that none still holds its path when the caller tries again.
        let probed = join_all(specs.iter().map(|spec| self.probe(&status, spec))).await;
        let disks = probed.into_iter().collect::<Result<_, _>>()?;
        self.control.change(0, action(disks)).await?;
        self.await_formatting(group.trim_start_matches('+')).await
    }

    async fn probe(&self, status: &ClusterStatus, spec: &DiskSpec) -> Result<asm::NewDisk, Error> {
        let unreachable = |cause: &str| Error::Unavailable {
            message: format!(
                "cannot prepare {} on node {} ({cause}); check that the node is running",
                spec.path, spec.node
            ),
        };
        let node = status
            .nodes
            .iter()
            .find(|node| node.name.eq_ignore_ascii_case(&spec.node));
        let address = &node
            .ok_or_else(|| unreachable("it has left the cluster"))?
            .address;
        let channel = self
            .transport
            .dial(address)
            .map_err(|error| unreachable(&error.to_string()))?;
        let request = asm::ProbeRequest {
            path: spec.path.clone(),
            create_bytes: spec.bytes.unwrap_or(0),
            sparse: spec.sparse,
        };
        let reply = timeout(PATIENCE, DisksClient::new(channel).probe(request)).await;
        let reply = reply
            .map_err(|_| unreachable("no answer"))?
            .map_err(|status| unreachable(status.message()))?
            .into_inner();
        Error::check(reply.failure)?;
        Ok(asm::NewDisk {
            path: reply.path,
            bytes: spec.bytes.unwrap_or(reply.bytes),
            ..planned_disk(spec)
        })
    }

    async fn await_formatting(&self, group: &str) -> Result<(), Error> {
        let deadline = Instant::now() + PATIENCE;
        let forming = |disk: &DiskInfo| {
            disk.state == DiskState::Forming && disk.group.eq_ignore_ascii_case(group)
        };
        while let Some(disk) = self.status().await?.disks.into_iter().find(forming) {
            if Instant::now() >= deadline {
                let cause = disk
                    .problem
                    .as_deref()
                    .unwrap_or("its node does not answer");
                let message = format!(
                    "disk {} ({} on {}) was added but is not online yet: {cause}; it joins by itself once that is mended",
                    disk.name, disk.path, disk.node,
                );
                return Err(Error::Unavailable { message });
            }
            sleep(Duration::from_millis(20)).await;
        }
        Ok(())
    }
}

fn planned_disk(spec: &DiskSpec) -> asm::NewDisk {
    /// Stands in for a size that only the node knows. It suits every AU size.
    const PLAUSIBLE_BYTES: u64 = 1 << 30;
    asm::NewDisk {
        node: spec.node.clone(),
        path: spec.path.clone(),
        bytes: spec.bytes.unwrap_or(PLAUSIBLE_BYTES),
        name: spec.name.clone().unwrap_or_default(),
        failure_group: spec.failure_group.clone().unwrap_or_default(),
    }
}
