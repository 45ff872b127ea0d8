//! SIGKILL, SIGSTOP and damaged disk files, under every workload.

use std::{fs::File, ops::Range, os::unix::fs::FileExt, time::Duration};

use anyhow::{Context, Result};
use ashlar_tests::{
    GROUP, admin,
    dev::{Dev, PATIENCE},
    instance_sessions, integers,
    workload::Load,
};
use serde_json::json;

use crate::{assert_refused, json, run};

const REST: Duration = Duration::from_millis(50);

async fn start() -> Result<(Dev, Load)> {
    let dev = Dev::start()?;
    let load = Load::open(&dev, &dev.connect(0).await?, 1, REST).await?;
    Ok((dev, load))
}

#[tokio::test]
async fn killing_everything_keeps_every_commit_and_nothing_else() -> Result<()> {
    let (dev, load) = start().await?;
    run(&dev, &["sql", "create table drafts (n integer)"])?;
    for round in 0..2 {
        // A checkpoint puts this open transaction's rows on the disks.
        let (unfinished, other) = (dev.connect(round).await?, dev.connect(round).await?);
        let draft = "begin; insert into drafts select * from generate_series(1, 5000)";
        unfinished.batch_execute(draft).await?;
        other.batch_execute("checkpoint").await?;
        let script = async {
            load.progress(PATIENCE).await?;
            load.progress(PATIENCE).await?;
            dev.kill_everything();
            Ok(())
        };
        load.run_during(&dev, script).await?;

        dev.open()?;
        for instance in 0..2 {
            let client = dev.connect(instance).await?;
            load.check(&client).await?;
            assert_eq!(
                integers(&client, "select count(*) from drafts").await?,
                [[0]]
            );
        }
    }
    run(&dev, &["db", "check"])?;
    run(&dev, &["group", "check", GROUP]).map(drop)
}

#[tokio::test]
async fn the_others_carry_on_while_a_server_is_killed_or_paused() -> Result<()> {
    let (dev, load) = start().await?;
    let script = async {
        load.progress(PATIENCE).await?;
        for pauses in [false, true] {
            let leader = admin(&dev)?.status().await?.leader;
            for victim in [&leader, "db1"] {
                let before = instance_sessions(&dev).await?;
                let outage = async {
                    load.progress_of(1, PATIENCE).await?;
                    instance_sessions(&dev).await
                };
                let after = dev.strike(victim, pauses, outage).await?;
                let evicted = before
                    .iter()
                    .filter(|session| !after.contains(session))
                    .count();
                assert_eq!(
                    evicted,
                    usize::from(victim == "db1"),
                    "with {victim} struck"
                );
                load.progress(PATIENCE).await?;
            }
        }
        Ok(())
    };
    load.run_during(&dev, script).await?;
    load.check(&dev.connect(0).await?).await?;

    load.check_storage(&dev).await
}

/// Overwrites the start of each 4 KB of some copies of each of a file's extents. Copy 0 is read first.
async fn spoil(dev: &Dev, file: &str, copies: Range<usize>) -> Result<()> {
    let admin = admin(dev)?;
    let disks = admin.status().await?.disks;
    for extent in admin.file_map(file).await? {
        for copy in &extent[copies.clone()] {
            let disk = disks
                .iter()
                .find(|disk| disk.number == copy.disk)
                .context("no such disk")?;
            let stored = File::options().write(true).open(&disk.path)?;
            for offset in (copy.offset..copy.offset + (1 << 20)).step_by(4096) {
                stored.write_all_at(b"garbage", offset)?;
            }
            stored.sync_all()?;
        }
    }
    Ok(())
}

#[tokio::test]
async fn one_good_copy_is_enough_and_none_is_an_error() -> Result<()> {
    let dev = Dev::start()?;
    let fill = "create tablespace small datafile size 4M;
                create table t tablespace small as select n, repeat('x', 900) as x from generate_series(1, 3000) as n;
                checkpoint";
    run(&dev, &["sql", fill])?;
    let files = admin(&dev)?.files(None).await?;
    let file = &files
        .iter()
        .find(|file| file.name.contains("/small."))
        .context("no file")?
        .name;
    let sum = ["sql", "select sum(n) from t"];

    spoil(&dev, file, 1..2).await?;
    let found = dev.admin(&["group", "check", GROUP])?;
    assert!(String::from_utf8_lossy(&found.stdout).contains(&format!("of {file} is damaged")));
    assert_refused(found, &["scrub DATA --repair"]);
    let scrub = json(&dev, &["group", "scrub", GROUP, "--repair"])?;
    assert!(
        scrub["repaired_blocks"] != 0 && scrub["bad_blocks"] == 0,
        "{scrub}"
    );

    spoil(&dev, file, 0..1).await?;
    dev.stop()?;
    dev.open()?;
    assert_eq!(json(&dev, &sum)?[0]["sum"], json!(4_501_500));

    spoil(&dev, file, 0..2).await?;
    dev.stop()?;
    dev.open()?;
    assert_refused(
        dev.admin(&sum)?,
        &["block ", file, "no copy of it is valid"],
    );
    assert_eq!(dev.admin(&["db", "check"])?.status.code(), Some(1));
    run(&dev, &["sql", "create table others_work (n integer)"]).map(drop)
}
