//! Disks that an operator takes offline or brings back, and the stamps that expose old copies.
//!
//! A disk that is kept offline never becomes online. One that accepts an old copy has no current
//! copies but those that had no mirror left.

use ashlar_asm_client::CopyState::{Current, Stale};
use ashlar_proto::asm::{self, DiskState, Failure};

use super::{Applied, Catalog, invalid};

/// What the catalog knows of a disk number that was found in a header.
pub enum Standing {
    /// It is the disk of this name.
    Member(String),
    /// It has been dropped.
    Former,
    Unknown,
}

impl Catalog {
    pub fn standing_of(&self, disk: u32) -> Standing {
        match self.disks.get(&disk) {
            Some(disk) => Standing::Member(disk.name.clone()),
            None if (self.rebuilt_disk + 1..=self.last_disk).contains(&disk) => Standing::Former,
            None => Standing::Unknown,
        }
    }

    fn disk_ids(&self, group: &str, disks: &[String]) -> Result<Vec<u32>, Failure> {
        let group = self.group_named(group)?;
        let find = |name: &String| Ok(self.disk_named(group, name)?.id);
        disks.iter().map(find).collect()
    }

    pub(super) fn offline_disks(&mut self, offline: &asm::OfflineDisks) -> Applied {
        let disks = self.disk_ids(&offline.group, &offline.disks)?;
        let online: Vec<u32> = (disks.iter().copied())
            .filter(|&disk| self.disk_is(disk, DiskState::Online))
            .collect();
        if !online.is_empty() && !self.can_spare(&online) {
            return Err(invalid(format!(
                "some data would have no current copy online without {}; take only one failure group offline at a time, and wait until `cluster-admin status` is healthy",
                offline.disks.join(", ").to_ascii_uppercase()
            )));
        }
        for id in disks {
            self.disks
                .entry(id)
                .and_modify(|disk| disk.kept_offline = true);
        }
        for id in online {
            self.enter_state(id, DiskState::Closing);
        }
        self.view_changed();
        Ok(0)
    }

    pub(super) fn online_disks(&mut self, online: &asm::OnlineDisks) -> Applied {
        let mut unmirrored = 0;
        for id in self.disk_ids(&online.group, &online.disks)? {
            let distrusted = online.force && self.disk_is(id, DiskState::Offline);
            self.disks.entry(id).and_modify(|disk| {
                disk.kept_offline = false;
                disk.accepts_old_copy |= distrusted;
                disk.wanted_index = self.applied;
            });
            if distrusted {
                unmirrored += self.distrust(id);
            }
        }
        self.view_changed();
        Ok(unmirrored)
    }

    /// Marks an offline disk's copies stale where a mirror is online or expected back, and counts the others.
    fn distrust(&mut self, disk: u32) -> u64 {
        let (mut mirrored, mut unmirrored) = (Vec::new(), 0);
        for (&file, stored) in &self.files {
            for (number, extent) in (0..).zip(stored.extents.iter()) {
                if extent
                    .on_disk(disk)
                    .is_none_or(|copy| copy.state != Current)
                {
                    continue;
                }
                let mut mirrors = extent.disks_in(Current).filter(|&other| other != disk);
                match mirrors.any(|other| !self.is_abandoned(&self.disks[&other])) {
                    true => mirrored.push((file, number)),
                    false => unmirrored += 1,
                }
            }
        }
        for (file, extent) in mirrored {
            self.set_copy(file, extent, disk, Stale);
        }
        unmirrored
    }

    pub(super) fn record_stamps(&mut self, record: &asm::RecordStamps) -> Applied {
        for &asm::DiskStamp { disk, stamp } in &record.stamps {
            (self.disks.entry(disk)).and_modify(|disk| disk.stamp = stamp.max(disk.stamp));
        }
        Ok(0)
    }
}
