//! An operator changes disks and nodes, and rebuilds a cluster that has lost its Raft majority.

use std::fs;

use anyhow::Result;
use ashlar_tests::dev::{self, Dev, wait_for};
use serde_json::json;

use crate::{assert_refused, json, run};

fn words(command: &str) -> Vec<&str> {
    command.split(' ').collect()
}

fn with_a_row() -> Result<Dev> {
    let dev = Dev::new(&dev::program()?, &["--instances", "1"])?;
    dev.open()?;
    run(
        &dev,
        &[
            "sql",
            "create table t (n integer); insert into t values (7)",
        ],
    )?;
    Ok(dev)
}

fn await_status(dev: &Dev, phrase: &str) -> Result<String> {
    wait_for(phrase, || {
        let report = String::from_utf8(dev.admin(&["status"])?.stdout)?;
        Ok(report.contains(phrase).then_some(report))
    })
}

fn assert_has_the_row(dev: &Dev) -> Result<()> {
    await_status(dev, "is healthy")?;
    assert_eq!(json(dev, &["sql", "select n from t"])?, json!([{"n": 7}]));
    Ok(())
}

#[test]
fn disks_and_nodes_are_maintained_online() -> Result<()> {
    let dev = with_a_row()?;
    let admin = |command: &str| run(&dev, &words(command));
    let ask = |command: &str| json(&dev, &words(command));
    for (command, phrase) in [
        ("group set DATA --power 2000", "1024"),
        ("group set DATA --disk-repair-time 5", "90s"),
        ("group drop DATA --yes", "still has"),
        ("disk drop DATA DATA_0001", "--yes"),
        ("disk drop DATA DATA_0009 --yes", "no disk"),
        ("node remove asm1 --yes", "disk drop"),
        ("node drain asm9", "asm1, asm2, asm3"),
        ("node add asm4 --address nowhere", "host:port"),
    ] {
        assert_refused(dev.admin(&words(command))?, &[phrase]);
    }

    admin("group set data --power 0")?;
    admin("disk replace +data data_0001 --path new.disk --size 1GiB --yes")?;
    assert_eq!(ask("lsop")?[0]["state"], "PAUSED");
    let view = json(&dev, &["sql", "select state, power from v$asm_operation"])?;
    assert_eq!(view, json!([{"state": "PAUSED", "power": 0}]));
    assert!(admin("group rebalance data --power 64 --wait")?.contains("DATA is balanced"));
    assert_eq!(ask("lsop")?, json!([]));
    let heir = &ask("lsdsk")?[5];
    assert_eq!(
        json!([heir["name"], heir["total_mb"]]),
        json!(["DATA_0001", 1024])
    );

    assert_eq!(admin("node handover ASM2")?, "The leader is asm2.\n");
    admin("node drain asm2")?;
    let report = await_status(&dev, "DRAINED")?;
    assert!(
        report.contains("one more failure would lose data"),
        "{report}"
    );
    admin("node undrain asm2")?;
    await_status(&dev, "is healthy")?;

    dev.kill("asm3")?;
    admin("node replace asm3 --yes")?;
    fs::remove_dir_all(dev.dir().join("asm3"))?;
    dev.restart("asm3")?;
    assert_has_the_row(&dev)?;
    assert_eq!(ask("group check DATA")?["sound"], true);
    Ok(())
}

#[test]
fn a_cluster_is_rebuilt_from_a_survivor_and_then_from_a_backup() -> Result<()> {
    let dev = with_a_row()?;
    let admin = |command: &str| run(&dev, &words(command));
    let servers = ["asm1", "asm2", "asm3", "db1"];
    for (lost, rebuild) in [
        (
            &["asm1", "asm3"][..],
            "catalog recover ashlar-dev/asm2.toml",
        ),
        (&servers[..3], "catalog restore saved ashlar-dev/asm1.toml"),
    ] {
        admin("catalog backup saved --yes")?;
        // The redo thread changes hands after the backup, and the last commit is only in its log.
        dev.kill("db1")?;
        dev.restart("db1")?;
        await_status(&dev, "is healthy")?;
        run(&dev, &["sql", "insert into t values (8)"])?;
        servers.iter().try_for_each(|name| dev.kill(name))?;
        for name in lost {
            fs::rename(
                dev.dir().join(name),
                dev.folder().join(format!("{name}-{}", lost.len())),
            )?;
        }
        assert_refused(dev.admin(&words(rebuild))?, &["--yes"]);
        admin(&format!("{rebuild} --yes"))?;
        servers.iter().try_for_each(|name| dev.restart(name))?;
        await_status(&dev, "catalog accept")?;
        wait_for("every disk", || {
            let group = &json(&dev, &["group", "list"])?[0];
            Ok((group["offline_disks"] == 0 && group["stale_copies"] == 0).then_some(()))
        })?;
        admin("group scrub DATA --repair")?;
        admin("catalog accept --yes")?;
        await_status(&dev, "is healthy")?;
        assert_eq!(
            run(&dev, &["sql", "delete from t where n = 8"])?,
            "DELETE 1\n"
        );
        assert_has_the_row(&dev)?;
        admin("db check")?;
    }
    Ok(())
}
