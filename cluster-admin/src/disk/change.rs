//! The `disk` commands that change a group.

use std::io::{self, IsTerminal};

use anyhow::{Result, ensure};
use ashlar_asm_client::{Admin, DiskInfo, DiskSpec};
use ashlar_proto::size;

use super::{Device, Selection};
use crate::{group, output, rebalance::follow};

impl Selection {
    /// The names of the group and the disks, as the cluster spells them. Of a whole node or
    /// failure group, only the `suitable` disks.
    async fn find(
        &self,
        admin: &Admin,
        suitable: fn(&DiskInfo) -> bool,
    ) -> Result<(String, Vec<String>)> {
        let status = admin.status().await?;
        let group = group::find(&status.groups, &self.group)?;
        let mut names = Vec::new();
        for name in &self.names {
            names.push(status.disk(group, name)?.name.clone());
        }
        let is = |wanted: &Option<String>, name: &str| {
            wanted
                .as_ref()
                .is_some_and(|it| it.eq_ignore_ascii_case(name))
        };
        let chosen = status.disks.iter().filter(|disk| {
            disk.group == group
                && suitable(disk)
                && (is(&self.node, &disk.node) || is(&self.failgroup, &disk.failure_group))
        });
        names.extend(chosen.map(|disk| disk.name.clone()));
        names.sort();
        names.dedup();
        ensure!(
            !names.is_empty(),
            "{:?} has no disk in {group} to do that to; see `cluster-admin disk list {group}`",
            (self.node.as_deref().or(self.failgroup.as_deref())).unwrap_or_default()
        );
        Ok((group.to_owned(), names))
    }
}

impl Device {
    fn spec(&self, node: String, default_path: &str) -> DiskSpec {
        DiskSpec {
            node,
            path: self.path.as_deref().unwrap_or(default_path).to_owned(),
            bytes: self.size,
            sparse: false,
            name: self.name.clone(),
            failure_group: self.failgroup.clone(),
            force: self.force,
        }
    }
}

fn place(disk: &DiskSpec) -> String {
    output::printable(&format!("{} on {}", disk.path, disk.node))
}

/// In a script, `--force` is consent enough.
pub fn confirm_force(action: &str, yes: bool) -> Result<()> {
    output::confirm(action, yes || !io::stdin().is_terminal())
}

pub async fn add(admin: &Admin, group: &str, node: String, device: &Device) -> Result<()> {
    let disk = device.spec(node, "");
    let place = place(&disk);
    if disk.force {
        confirm_force(&format!("destroy whatever {place} holds"), device.yes)?;
    }
    admin.add_disks(group, &[disk]).await?;
    follow(admin, group, format!("Added {place}."), device.wait).await
}

pub async fn drop(admin: &Admin, disks: &Selection, yes: bool, wait: bool) -> Result<()> {
    let (group, disks) = disks.find(admin, |_| true).await?;
    let names = disks.join(", ");
    admin.check_drop(&group, &disks).await?;
    output::confirm(&format!("empty {names} and drop that from {group}"), yes)?;
    admin.drop_disks(&group, &disks).await?;
    follow(admin, &group, format!("Dropping {names}."), wait).await
}

pub async fn undrop(admin: &Admin, disks: &Selection, wait: bool) -> Result<()> {
    let (group, disks) = disks
        .find(admin, |disk| disk.target_bytes.is_some())
        .await?;
    admin.undrop_disks(&group, &disks).await?;
    follow(
        admin,
        &group,
        format!("Keeping {}.", disks.join(", ")),
        wait,
    )
    .await
}

pub async fn replace(
    admin: &Admin,
    group: &str,
    old: &str,
    node: Option<String>,
    device: &Device,
) -> Result<()> {
    let status = admin.status().await?;
    let old = status.disk(group, old)?;
    let new = device.spec(node.unwrap_or_else(|| old.node.clone()), &old.path);
    let change = format!("{} with {}", old.name, place(&new));
    let loss = if new.force {
        ", and destroy whatever that holds"
    } else {
        ""
    };
    output::confirm(&format!("replace {change}{loss}"), device.yes)?;
    admin.replace_disk(group, &old.name, new).await?;
    follow(admin, group, format!("Replacing {change}."), device.wait).await
}

pub async fn resize(
    admin: &Admin,
    group: &str,
    disk: &str,
    bytes: Option<u64>,
    wait: bool,
) -> Result<()> {
    let bytes = size::format(admin.resize_disk(group, disk, bytes).await?);
    let begun = format!("Resizing {} to {bytes}.", disk.to_ascii_uppercase());
    follow(admin, group, begun, wait).await
}

pub async fn offline(admin: &Admin, disks: &Selection) -> Result<()> {
    let (group, disks) = disks.find(admin, |_| true).await?;
    admin.offline_disks(&group, &disks).await?;
    output::line(format_args!(
        "Took {} offline, until `cluster-admin disk online {group} {}`. After the group's repair time, the data is rebuilt on other disks.",
        disks.join(", "),
        disks.join(" ")
    ))
}

pub async fn online(
    admin: &Admin,
    disks: &Selection,
    force: bool,
    yes: bool,
    wait: bool,
) -> Result<()> {
    let (group, disks) = disks.find(admin, |_| true).await?;
    let names = disks.join(", ");
    if force {
        confirm_force(
            &format!(
                "accept an old copy of {names}, which loses later writes wherever no mirror is left"
            ),
            yes,
        )?;
    }
    let unmirrored = admin.online_disks(&group, &disks, force).await?;
    if unmirrored > 0 {
        output::line(format_args!(
            "WARNING: {unmirrored} extents had no mirror left, and may have gone back in time. Once every disk is online, run `cluster-admin group scrub {group} --repair` and `cluster-admin db check`."
        ))?;
    }
    follow(admin, &group, format!("Brought {names} online."), wait).await
}
