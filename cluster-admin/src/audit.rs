//! `group check`: looking for damage in a disk group.

use anyhow::{Result, ensure};
use ashlar_asm_client::Scrub;

use crate::{
    config::Config,
    output,
    scrub::{read_copies, verdict},
};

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
