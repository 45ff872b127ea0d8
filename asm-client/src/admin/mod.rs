//! Looking at the cluster, and giving it groups and disks. None of this needs a session.

mod directories;
mod disks;
mod files;
mod groups;
mod nodes;
mod reshape;
mod templates;

use std::sync::Arc;
use std::time::Duration;

use ashlar_proto::Transport;
use ashlar_proto::asm::{self, command::Action, question::About};

use crate::internal::Control;
use crate::{Audit, ClusterStatus, Error};

pub use directories::Entry;
pub use disks::{DiskSpec, GroupSpec};
pub use groups::GroupSettings;
pub use templates::{TemplateInfo, TemplateSpec};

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

    pub(crate) async fn apply(&self, action: Action) -> Result<(), Error> {
        self.control.change(0, action).await.map(drop)
    }

    /// Every address at which a storage node may be: those last heard of, and those configured.
    pub fn addresses(&self) -> Vec<String> {
        self.control.addresses()
    }

    /// Nodes, groups, disks and sessions, linearizably.
    pub async fn status(&self) -> Result<ClusterStatus, Error> {
        let answer = self
            .control
            .query(About::Cluster(asm::question::Nothing {}))
            .await?;
        let nodes = answer.cluster.iter().flat_map(|report| &report.nodes);
        self.control.follow(nodes.map(|node| node.address.clone()));
        answer
            .cluster
            .map(ClusterStatus::new)
            .ok_or_else(|| Error::garbled("status"))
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
}
