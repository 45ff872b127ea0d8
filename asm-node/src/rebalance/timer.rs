//! The repair timer. The time that a disk has been offline is added up in the catalog, so that it
//! outlasts leaders and depends on no wall clock. It stands still while the disk's node is drained.

use std::collections::BTreeMap;
use std::time::Duration;

use ashlar_proto::asm::{self, DiskState, age_disks::Age, command::Action};

use crate::catalog::Catalog;

/// The most that a change of leader can take off the count.
const LONGEST_STEP_SECONDS: u32 = 10;

/// By disk and the log index at which it went offline: up to when it has been counted.
#[derive(Default)]
pub struct Timer(BTreeMap<(u32, u64), Duration>);

impl Timer {
    pub fn step(&mut self, now: Duration, catalog: &Catalog) -> Option<Action> {
        let is_timed = |disk: &&asm::Disk| {
            disk.state() == DiskState::Offline
                && !catalog.is_abandoned(disk)
                && catalog
                    .nodes
                    .get(&disk.node)
                    .is_none_or(|node| !node.drained)
        };
        let (known, mut ages) = (std::mem::take(&mut self.0), Vec::new());
        for disk in catalog.disks.values().filter(is_timed) {
            let key = (disk.id, disk.since_index);
            let mut counted = known.get(&key).copied().unwrap_or(now);
            let repair_seconds = catalog.groups[&disk.group].repair_seconds;
            let left = repair_seconds - disk.away_seconds;
            let seconds = now.saturating_sub(counted).as_secs().min(left.into()) as u32;
            if seconds
                >= (repair_seconds / 10)
                    .clamp(1, LONGEST_STEP_SECONDS)
                    .min(left)
            {
                counted += Duration::from_secs(seconds.into());
                ages.push(Age {
                    disk: disk.id,
                    since_index: disk.since_index,
                    seconds,
                });
                if seconds == left {
                    tracing::warn!(
                        disk = disk.name,
                        "a disk has been offline for the repair time; rebuilding its copies elsewhere"
                    );
                }
            }
            self.0.insert(key, counted);
        }
        (!ages.is_empty()).then_some(Action::AgeDisks(asm::AgeDisks { ages }))
    }
}
