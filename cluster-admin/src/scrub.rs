//! `group scrub`: finding and mending damaged copies, now or on a schedule.

use std::time::Duration;

use anyhow::{Result, ensure};
use ashlar_asm_client::{Scrub, ScrubSchedule, Session};
use ashlar_proto::size;
use serde::Serialize;

use crate::{config::Config, group, output};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  cluster-admin group scrub DATA
  cluster-admin group scrub DATA --repair
  cluster-admin group scrub DATA --every 30d
  cluster-admin group scrub DATA --every never")]
pub struct Arguments {
    group: String,
    /// Rewrite bad copies from their mirrors
    #[arg(long)]
    repair: bool,
    /// Do not scrub now, but set how often the cluster scrubs and repairs by itself (at first 7d)
    #[arg(long, value_name = "TIME", value_parser = parse_interval)]
    every: Option<Duration>,
}

fn parse_interval(text: &str) -> Result<Duration> {
    if text == "0" || text.eq_ignore_ascii_case("never") {
        return Ok(Duration::ZERO);
    }
    group::parse_time(text)
}

pub async fn run(config: &Config, arguments: Arguments, as_json: bool) -> Result<()> {
    let Arguments {
        group,
        repair,
        every,
    } = arguments;
    if let Some(every) = every {
        return set_schedule(config, &group, every, as_json).await;
    }
    let scrub = read_copies(config, &group, repair).await?;
    if as_json {
        output::json(&serde_json::json!({
            "sound": scrub.bad == 0,
            "files": scrub.files,
            "read_mb": output::megabytes(scrub.bytes),
            "repaired_blocks": scrub.repaired,
            "bad_blocks": scrub.bad,
            "partial": scrub.partial,
            "problems": scrub.problems,
        }))?;
    } else {
        output::line(format_args!(
            "Scrubbed {} in {} files: {} blocks repaired, {} bad.",
            size::format(scrub.bytes),
            scrub.files,
            scrub.repaired,
            scrub.bad
        ))?;
        output::bullets(&scrub.problems)?;
    }
    verdict(&group, &scrub, repair)
}

async fn set_schedule(config: &Config, group: &str, every: Duration, as_json: bool) -> Result<()> {
    let (admin, interval) = (config.admin()?, Some(every).filter(|it| !it.is_zero()));
    admin.set_scrub_interval(group, interval).await?;
    if as_json {
        return group::list(config, true).await;
    }
    let group = group.trim_start_matches('+').to_uppercase();
    output::line(match interval.map(humantime::format_duration) {
        Some(interval) => format!("{group} will be scrubbed and repaired every {interval}."),
        None => format!("{group} will be scrubbed only on demand."),
    })
}

pub async fn read_copies(config: &Config, group: &str, repair: bool) -> Result<Scrub> {
    let bar = output::progress(0)?;
    let progress = |done, total| {
        bar.set_length(total);
        bar.set_position(done);
    };
    let scrub =
        async |session: &Session| Ok(session.scrub_with_progress(group, repair, progress).await?);
    config.in_session(scrub).await
}

pub fn verdict(group: &str, scrub: &Scrub, repaired: bool) -> Result<()> {
    if scrub.partial {
        eprintln!(
            "warning: some copies were offline or catching up, and were not read; run this again once `cluster-admin status` is healthy"
        );
    }
    let remedy = match repaired {
        true => "rewriting them did not help, so replace their disks".to_owned(),
        false => format!("mend them with `cluster-admin group scrub {group} --repair`"),
    };
    ensure!(
        scrub.bad == 0,
        "{} copies of blocks are bad; {remedy}",
        scrub.bad
    );
    Ok(())
}

/// A group's scrubs, as `group list` shows them.
#[derive(Serialize)]
pub struct Schedule {
    interval_seconds: Option<u64>,
    /// How much the scheduled scrub that is under way has read.
    running_read_mb: Option<u64>,
    last: Option<Last>,
}

#[derive(Serialize)]
struct Last {
    ended: String,
    read_mb: u64,
    repaired_blocks: u64,
    bad_blocks: u64,
    partial: bool,
}

impl From<&ScrubSchedule> for Schedule {
    fn from(schedule: &ScrubSchedule) -> Schedule {
        Schedule {
            interval_seconds: schedule.interval.map(|interval| interval.as_secs()),
            running_read_mb: (schedule.running.as_ref()).map(|it| output::megabytes(it.bytes)),
            last: schedule.last.as_ref().map(|(ended, scrub)| Last {
                ended: output::time(*ended),
                read_mb: output::megabytes(scrub.bytes),
                repaired_blocks: scrub.repaired,
                bad_blocks: scrub.bad,
                partial: scrub.partial,
            }),
        }
    }
}

impl Schedule {
    pub fn summary(&self) -> String {
        let mut parts = vec![match &self.last {
            None => "none".to_owned(),
            Some(last) => {
                let day = last.ended.split('T').next().unwrap_or_default();
                match (last.bad_blocks, last.repaired_blocks) {
                    (0, 0) => format!("{day} clean"),
                    (0, repaired) => format!("{day} repaired {repaired}"),
                    (bad, _) => format!("{day} BAD {bad}"),
                }
            }
        }];
        let is_partial = self.last.as_ref().is_some_and(|last| last.partial);
        parts.extend(is_partial.then(|| "partial".to_owned()));
        parts.extend(
            self.running_read_mb
                .map(|read| format!("next at {}", output::show_megabytes(read))),
        );
        parts.extend(
            self.interval_seconds
                .is_none()
                .then(|| "unscheduled".to_owned()),
        );
        parts.join(", ")
    }
}
