//! When the leader records the stamps that tell disks from old copies of themselves.
//!
//! Steady I/O proposes nothing. So stamps enter the catalog only once after a disk is opened,
//! and ahead of any change to a node's or a disk's state, after which a disk may be opened.

use std::collections::BTreeMap;

use ashlar_proto::asm::{self, DiskStamp, HeartbeatRequest, command::Action};

use crate::catalog::Catalog;
use crate::disk::stamp::opening;

/// The highest reported stamp of each disk, where the catalog has a lower one.
#[derive(Default)]
pub struct Stamps(BTreeMap<u32, u64>);

impl Stamps {
    pub fn hear(&mut self, heartbeat: &HeartbeatRequest) {
        let own = heartbeat.devices.iter().map(|it| (it.disk, it.stamp));
        for (disk, stamp) in own.chain(heartbeat.witnessed.iter().map(|it| (it.disk, it.stamp))) {
            let known = self.0.entry(disk).or_default();
            *known = stamp.max(*known);
        }
    }

    /// Puts a record of the stamps before `actions`, if one is due.
    pub fn review(&mut self, catalog: &Catalog, actions: &mut Vec<Action>) {
        let recorded = |disk: &u32| catalog.disks.get(disk).map_or(u64::MAX, |disk| disk.stamp);
        self.0.retain(|disk, stamp| *stamp > recorded(disk));
        let changes_state = |action: &Action| {
            matches!(
                action,
                Action::NodeUp(_) | Action::NodeDown(_) | Action::SetDiskState(_)
            )
        };
        let changing = actions.iter().any(changes_state);
        let is_due =
            |(disk, &stamp): (&u32, &u64)| changing || opening(stamp) > opening(recorded(disk));
        if self.0.iter().any(is_due) {
            let stamps = (self.0.iter())
                .map(|(&disk, &stamp)| DiskStamp { disk, stamp })
                .collect();
            actions.insert(0, Action::RecordStamps(asm::RecordStamps { stamps }));
        }
    }
}
