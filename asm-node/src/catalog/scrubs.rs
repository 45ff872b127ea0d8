//! Each group's schedule of scrubs, the progress of the one under way, and the last result.

use ashlar_asm_client::internal::scrub_interval;
use ashlar_proto::asm;

use super::{Applied, Catalog, invalid};

impl Catalog {
    fn scrub_schedule(&mut self, group: u32) -> &mut asm::ScrubSchedule {
        let group = self.groups.get_mut(&group).expect("it was just looked up");
        group.scrub.get_or_insert_default()
    }

    pub(super) fn set_scrub_interval(&mut self, set: &asm::SetScrubInterval) -> Applied {
        let schedule = self.scrub_schedule(self.group_named(&set.group)?.id);
        schedule.interval_seconds = Some(set.seconds);
        schedule.running.take_if(|_| set.seconds == 0);
        Ok(0)
    }

    pub(super) fn record_scrub(&mut self, session: u64, scrub: &asm::RecordScrub) -> Applied {
        self.live_session(session)?;
        let record = scrub
            .record
            .ok_or_else(|| invalid("the scrub's record is missing"))?;
        let group = self.group_named(&scrub.group)?;
        let wanted = scrub_interval(group).is_some();
        let schedule = self.scrub_schedule(group.id);
        if scrub.scheduled {
            schedule.running = (wanted && !scrub.finished).then_some(record);
        }
        if scrub.finished {
            schedule.last = Some(record);
            if scrub.repair {
                schedule.repaired_unix_seconds = record.unix_seconds;
            }
        }
        Ok(wanted.into())
    }

    /// Where the group's scheduled scrub is to start or go on, if one is due.
    ///
    /// The first is due once the oldest file is as old as the interval. A time that lies as far in
    /// the future came from a wrong clock, and must not put scrubs off.
    pub fn scrub_due(&self, group: &asm::Group, unix_seconds: u64) -> Option<asm::ScrubRecord> {
        let (interval, schedule) = (scrub_interval(group)?, group.scrub.unwrap_or_default());
        schedule.running.or_else(|| {
            let mut files = self.files.values().map(|file| &file.record);
            let since = match schedule.repaired_unix_seconds {
                0 => {
                    files
                        .find(|file| file.group == group.id)?
                        .created_unix_seconds
                }
                ended => ended,
            };
            (unix_seconds.abs_diff(since) >= interval.as_secs()).then(Default::default)
        })
    }
}
