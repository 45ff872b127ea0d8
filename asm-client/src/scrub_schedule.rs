//! When a group is scrubbed without being asked, and how its last scrub ended.

use std::time::{Duration, SystemTime};

use ashlar_proto::asm::{self, command::Action};

use crate::types::unix_time;
use crate::{Admin, Error, Scrub};

const DEFAULT_INTERVAL: Duration = Duration::from_secs(7 * 24 * 3600);

/// A group's scrubs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ScrubSchedule {
    /// From the end of one scrub with repair to the start of the next. `None` for never.
    pub interval: Option<Duration>,
    /// What the scheduled scrub that is under way has found so far.
    pub running: Option<Scrub>,
    /// When the last scrub of any kind ended, and its counts.
    pub last: Option<(SystemTime, Scrub)>,
}

impl ScrubSchedule {
    pub(crate) fn new(group: &asm::Group) -> ScrubSchedule {
        let schedule = group.scrub.unwrap_or_default();
        ScrubSchedule {
            interval: scrub_interval(group),
            running: schedule.running.as_ref().map(Scrub::new),
            last: (schedule.last).map(|last| (unix_time(last.unix_seconds), Scrub::new(&last))),
        }
    }
}

/// How often a group is to be scrubbed.
pub fn scrub_interval(group: &asm::Group) -> Option<Duration> {
    let seconds = group.scrub.and_then(|schedule| schedule.interval_seconds);
    Some(seconds.map_or(DEFAULT_INTERVAL, Duration::from_secs)).filter(|it| !it.is_zero())
}

impl Admin {
    /// Sets how often the leader scrubs and repairs a group, rounded up to a second. `None` is
    /// never, and stops a scheduled scrub that is under way.
    pub async fn set_scrub_interval(
        &self,
        group: &str,
        interval: Option<Duration>,
    ) -> Result<(), Error> {
        let seconds = interval
            .unwrap_or_default()
            .as_nanos()
            .div_ceil(1_000_000_000);
        self.apply(Action::SetScrubInterval(asm::SetScrubInterval {
            group: group.to_owned(),
            seconds: seconds.try_into().unwrap_or(u64::MAX),
        }))
        .await
    }
}
