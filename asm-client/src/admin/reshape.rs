//! Changing the disks that a group has: dropping, replacing and resizing them, and switching them off and on.

use std::time::Duration;

use ashlar_proto::asm::disks_client::DisksClient;
use ashlar_proto::asm::{self, command::Action};

use super::disks::add;
use crate::session::PATIENCE;
use crate::{Admin, ClusterStatus, DiskInfo, DiskSpec, DiskState, Error};

/// How long a disk that has been asked for may take to open.
const OPENING: Duration = Duration::from_secs(8);

impl ClusterStatus {
    /// A group's disk, by names in any letter case.
    pub fn disk(&self, group: &str, name: &str) -> Result<&DiskInfo, Error> {
        let group = group.trim_start_matches('+');
        if !self
            .groups
            .iter()
            .any(|it| it.name.eq_ignore_ascii_case(group))
        {
            let message = format!(
                "there is no disk group {group:?}; `cluster-admin group list` shows those there are"
            );
            return Err(Error::NotFound { message });
        }
        (self
            .disks
            .iter()
            .find(|disk| is_named(disk, group, &[name])))
        .ok_or_else(|| {
            let group = group.to_ascii_uppercase();
            let message = format!(
                "{group} has no disk {name:?}; `cluster-admin disk list {group}` shows those it has"
            );
            Error::NotFound { message }
        })
    }
}

fn is_named(disk: &DiskInfo, group: &str, names: &[impl AsRef<str>]) -> bool {
    disk.group
        .eq_ignore_ascii_case(group.trim_start_matches('+'))
        && (names.iter()).any(|name| disk.name.eq_ignore_ascii_case(name.as_ref()))
}

fn owned(names: &[impl AsRef<str>]) -> Vec<String> {
    names.iter().map(|name| name.as_ref().to_owned()).collect()
}

fn drop_action(group: &str, disks: &[impl AsRef<str>]) -> Action {
    Action::DropDisks(asm::DropDisks {
        group: group.to_owned(),
        disks: owned(disks),
    })
}

impl Admin {
    /// Starts moving everything off these disks. Each leaves the group once it is empty.
    /// Refused if the rest could not hold the data with its full redundancy.
    pub async fn drop_disks(&self, group: &str, disks: &[impl AsRef<str>]) -> Result<(), Error> {
        self.apply(drop_action(group, disks)).await
    }

    /// Fails as [`Admin::drop_disks`] would, and changes nothing.
    pub async fn check_drop(&self, group: &str, disks: &[impl AsRef<str>]) -> Result<(), Error> {
        self.rehearse(drop_action(group, disks)).await.map(drop)
    }

    /// Keeps disks that are still being dropped.
    pub async fn undrop_disks(&self, group: &str, disks: &[impl AsRef<str>]) -> Result<(), Error> {
        let undrop = asm::UndropDisks {
            group: group.to_owned(),
            disks: owned(disks),
        };
        self.apply(Action::UndropDisks(undrop)).await
    }

    /// Adds a disk and drops the one named `old`, in one step and one rebalance.
    ///
    /// A missing file is created as large as the old disk unless `new` says otherwise. On the
    /// same node, the failure group is by default the old disk's. The path may be the old
    /// disk's if that is offline, and a blank device or none is there now.
    pub async fn replace_disk(
        &self,
        group: &str,
        old: &str,
        mut new: DiskSpec,
    ) -> Result<(), Error> {
        let status = self.status().await?;
        let old = status.disk(group, old)?;
        if new.node.eq_ignore_ascii_case(&old.node) {
            new.failure_group
                .get_or_insert_with(|| old.failure_group.clone());
        }
        let replace = |mut disks: Vec<asm::NewDisk>| {
            (disks.iter_mut()).for_each(|disk| disk.replaces.clone_from(&old.name));
            add(group, disks)
        };
        self.enlist(group, &[new], Some(old.total_bytes), replace)
            .await
    }

    /// Changes how much of a disk is used, by default to all of its device, and returns that size.
    ///
    /// A file is lengthened as needed, and never shortened. A disk shrinks once a rebalance has
    /// moved what lies past its new end.
    pub async fn resize_disk(
        &self,
        group: &str,
        disk: &str,
        bytes: Option<u64>,
    ) -> Result<u64, Error> {
        let status = self.status().await?;
        let disk = status.disk(group, disk)?;
        let resize = |bytes| {
            Action::ResizeDisk(asm::ResizeDisk {
                group: group.to_owned(),
                disk: disk.name.clone(),
                bytes,
            })
        };
        if let Some(bytes) = bytes {
            self.rehearse(resize(bytes)).await?;
        }
        let bytes = match bytes {
            Some(bytes) if bytes <= disk.total_bytes => bytes,
            // The device has the room before the catalog can give any of it away.
            _ => {
                let request = asm::GrowRequest {
                    cluster_id: self.control.cluster_id(),
                    disk: disk.number,
                    bytes: bytes.unwrap_or(0),
                };
                let call = async |mut client: DisksClient<_>| client.grow(request).await;
                let grown = self.ask_node(&status, &disk.node, &disk.path, call).await?;
                bytes.unwrap_or(grown.bytes)
            }
        };
        self.control.change(0, resize(bytes)).await.map(|_| bytes)
    }

    /// Takes disks out of use until [`Admin::online_disks`], and waits until their nodes have
    /// closed them. Refused unless every extent keeps a current copy online.
    pub async fn offline_disks(&self, group: &str, disks: &[impl AsRef<str>]) -> Result<(), Error> {
        let offline = asm::OfflineDisks {
            group: group.to_owned(),
            disks: owned(disks),
        };
        self.control
            .change(0, Action::OfflineDisks(offline))
            .await?;
        let is_open =
            |disk: &DiskInfo| disk.open && disk.kept_offline && is_named(disk, group, disks);
        self.await_disks(
            is_open,
            PATIENCE,
            "is offline, but its node has not closed it yet",
        )
        .await
    }

    /// Brings disks back, and waits until they are in use. They then catch up by themselves.
    ///
    /// With `force`, an old copy may stand for a disk that is offline. Everything on it is then
    /// copied again from its mirrors. Returns how many extents have no mirror left, and so
    /// keep whatever the disk holds.
    pub async fn online_disks(
        &self,
        group: &str,
        disks: &[impl AsRef<str>],
        force: bool,
    ) -> Result<u64, Error> {
        let online = asm::OnlineDisks {
            group: group.to_owned(),
            disks: owned(disks),
            force,
        };
        let unmirrored = self.control.change(0, Action::OnlineDisks(online)).await?;
        let is_away = |disk: &DiskInfo| {
            (disk.state == DiskState::Offline || !disk.open) && is_named(disk, group, disks)
        };
        self.await_disks(is_away, OPENING, "is still offline")
            .await?;
        Ok(unmirrored)
    }
}
