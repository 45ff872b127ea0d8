//! `group check` and `group scrub`: looking for damage in a disk group.

use anyhow::{Result, ensure};
use ashlar_asm_client::Scrub;
use ashlar_proto::size;

use crate::{config::Config, output};

pub async fn check(config: &Config, group: &str, quick: bool, as_json: bool) -> Result<()> {
    let audit = config.admin()?.check_group(group).await?;
    let scrub = match quick {
        true => Scrub::default(),
        false => read_copies(config, group, false).await?,
    };
    let problems = [&audit.problems[..], &scrub.problems].concat();
    if as_json {
        output::json(&serde_json::json!({
            "sound": problems.is_empty(),
            "files": audit.files,
            "extents": audit.extents,
            "allocated_aus": audit.allocated_aus,
            "stale_copies": audit.stale_copies,
            "bad_blocks": (!quick).then_some(scrub.bad),
            "partial": quick || scrub.partial,
            "problems": problems,
        }))?;
    } else {
        output::line(format_args!(
            "Checked {} files, {} extents and {} allocation units: {} stale copies, {} problems.",
            audit.files,
            audit.extents,
            audit.allocated_aus,
            audit.stale_copies,
            audit.problems.len() as u64 + scrub.bad
        ))?;
        output::bullets(&problems)?;
    }
    ensure!(
        audit.problems.is_empty(),
        "the catalog of {group} is not sound; copy its data out, and report this as a bug"
    );
    verdict(group, &scrub, false)
}

pub async fn scrub(config: &Config, group: &str, repair: bool, as_json: bool) -> Result<()> {
    let scrub = read_copies(config, group, repair).await?;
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
    verdict(group, &scrub, repair)
}

async fn read_copies(config: &Config, group: &str, repair: bool) -> Result<Scrub> {
    let spinner = indicatif::ProgressBar::new_spinner().with_message("Reading every copy");
    spinner.enable_steady_tick(std::time::Duration::from_millis(200));
    let scrub = config
        .in_session(async |session| Ok(session.scrub(group, repair).await?))
        .await;
    spinner.finish_and_clear();
    scrub
}

fn verdict(group: &str, scrub: &Scrub, repaired: bool) -> Result<()> {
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
