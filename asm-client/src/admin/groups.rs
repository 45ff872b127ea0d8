//! A group's settings, and its end.

use std::time::Duration;

use ashlar_proto::asm::{self, command::Action};

use crate::{Admin, Error};

/// Changes to a group. What is `None` stays as it is.
#[derive(Clone, Copy, Debug, Default)]
pub struct GroupSettings {
    /// How fast it is rebalanced: 8 MB/s for each point, up to 1,024. 0 pauses that.
    pub power: Option<u32>,
    /// How long a disk may be offline before its copies are rebuilt elsewhere.
    pub repair_time: Option<Duration>,
    /// Also starts a rebalance, which [`Admin::status`] lists until it has ended.
    pub rebalance: bool,
}

impl Admin {
    /// Makes all of the changes, or none.
    pub async fn set_group(&self, group: &str, settings: GroupSettings) -> Result<(), Error> {
        self.apply(Action::SetGroup(asm::SetGroup {
            group: group.to_owned(),
            power: settings.power,
            repair_seconds: settings
                .repair_time
                .map(|time| time.as_secs().try_into().unwrap_or(u32::MAX)),
            rebalance: settings.rebalance,
        }))
        .await
    }

    /// Drops a group that has no files. Its disks can then be added to another.
    pub async fn drop_group(&self, group: &str) -> Result<(), Error> {
        self.apply(Action::DropGroup(asm::DropGroup {
            group: group.to_owned(),
        }))
        .await
    }
}
