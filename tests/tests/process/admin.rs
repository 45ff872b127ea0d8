//! `cluster-admin`'s commands on a running cluster.

use std::{fs, os::unix::fs::PermissionsExt};

use anyhow::Result;
use ashlar_tests::{
    Random,
    dev::{self, Dev, succeeded, wait_for},
};
use serde_json::json;

use crate::{assert_refused, json, run};

#[test]
fn dev_makes_the_promised_cluster_and_reopens_it() -> Result<()> {
    let dev = Dev::start()?;
    let manifest = dev.manifest();
    assert_eq!((manifest.nodes.len(), manifest.instances.len()), (3, 2));
    for instance in &manifest.instances {
        assert!(dev.printed().contains(&format!("psql {}\n", instance.url)));
    }
    for secret in ["password", "cluster.json"] {
        let mode = fs::metadata(dev.dir().join(secret))?.permissions().mode();
        assert_eq!(mode & 0o777, 0o600, "{secret}");
    }

    let status = json(&dev, &["status"])?;
    assert_eq!(status["healthy"], true);
    assert!((manifest.nodes.iter()).any(|node| status["leader"] == node.name));
    let group = &json(&dev, &["group", "list"])?[0];
    assert_eq!([&group["name"], &group["redundancy"]], ["DATA", "NORMAL"]);
    let disks = json(&dev, &["disk", "list"])?;
    let promised =
        (manifest.nodes.iter()).flat_map(|node| node.disks.iter().map(move |path| (node, path)));
    for (index, (node, path)) in promised.enumerate() {
        let found = ["node", "path", "state", "total_mb"].map(|key| &disks[index][key]);
        assert_eq!(json!(found), json!([node.name, path, "ONLINE", 2048]));
    }
    assert_eq!(json(&dev, &["instance", "list"])?[1]["up"], true);
    assert!(run(&dev, &["node", "list"])?.contains("leader"));
    assert!(run(&dev, &["ls", "+data/ashlar/datafile"])?.contains("/users."));
    assert_eq!(json(&dev, &["group", "check", "DATA"])?["sound"], true);

    // From another folder, the flag comes before the variable.
    let mut elsewhere = dev.command();
    elsewhere.current_dir(dev.dir().join("logs")).arg("status");
    succeeded(elsewhere.env("ASHLAR_CONFIG", &manifest.config).output()?)?;
    elsewhere.env("ASHLAR_CONFIG", "missing.toml");
    succeeded(elsewhere.arg("--config").arg(&manifest.config).output()?)?;

    run(
        &dev,
        &[
            "sql",
            "create table t (n integer); insert into t values (7)",
        ],
    )?;
    dev.stop()?;
    assert!(!dev.printed().contains("killed"), "{}", dev.printed());
    assert_eq!(dev.admin(&["status"])?.status.code(), Some(2));
    dev.open()?;
    assert_eq!(json(&dev, &["sql", "select n from t"])?, json!([{"n": 7}]));
    Ok(())
}

#[test]
fn a_killed_server_is_reported_and_its_argv_restarts_it() -> Result<()> {
    let dev = Dev::start()?;
    let await_status = |code| {
        wait_for("status to change", || {
            let output = dev.admin(&["status"])?;
            Ok((output.status.code() == Some(code)).then_some(output.stdout))
        })
    };
    run(&dev, &["sql", "create table t (n integer)"])?;
    for name in ["asm2", "db1"] {
        dev.kill(name)?;
        wait_for("status to name the server", || {
            let report = String::from_utf8(await_status(1)?)?;
            Ok(report.contains(&format!("{name} is down")).then_some(()))
        })?;
        assert!(dev.printed().contains(&format!("{name} (pid ")));
        run(&dev, &["sql", "insert into t values (1)"])?;
        dev.restart(name)?;
        await_status(0)?;
    }
    assert_eq!(
        json(&dev, &["sql", "select count(*) as n from t"])?[0]["n"],
        2
    );
    Ok(())
}

#[test]
fn files_go_in_and_come_back_unchanged() -> Result<()> {
    let dev = Dev::new(&dev::program()?, &["--instances", "1"])?;
    dev.open()?;
    let random = Random::new(1);
    // Around the end of a block's payload, and past the end of a chunk.
    for length in [0, 1, 32_756, 32_757, 9_000_000] {
        let bytes: Vec<u8> = (0..length).map(|_| random.any() as u8).collect();
        fs::write(dev.folder().join("in"), &bytes)?;
        run(&dev, &["cp", "in", "+DATA/things/"])?;
        assert_eq!(json(&dev, &["ls", "+DATA/things/in"])?[0]["bytes"], length);
        run(&dev, &["cp", "+data/things/in", "out", "--yes"])?;
        assert!(fs::read(dev.folder().join("out"))? == bytes, "{length}");
        run(&dev, &["rm", "+DATA/things/in", "--yes"])?;
    }

    let disks = ["--disk", "asm1:one.disk", "--disk", "asm2:two.disk"];
    run(
        &dev,
        &[&["group", "create", "small", "--size", "16m"], &disks[..]].concat(),
    )?;
    run(&dev, &["cp", "in", "+SMALL/first"])?;
    let free = json(&dev, &["group", "list"])?[1]["free_mb"].clone();
    assert_refused(
        dev.admin(&["cp", "in", "+SMALL/second"])?,
        &["SMALL", "disk"],
    );
    assert_eq!(json(&dev, &["group", "list"])?[1]["free_mb"], free);
    for (node, path) in [("asm1", "three.disk"), ("asm2", "four.disk")] {
        run(
            &dev,
            &[
                "disk", "add", "SMALL", "--node", node, "--path", path, "--size", "16M",
            ],
        )?;
    }
    run(&dev, &["cp", "+SMALL/first", "+SMALL/second"])?;

    let files = json(&dev, &["ls", "+DATA/ashlar/datafile"])?;
    let data_file = files[0]["name"].as_str().unwrap();
    for (arguments, phrase) in [
        (&["cp", "in", "+SMALL/first"][..], "+SMALL/first"),
        (&["cp", "+SMALL/first", "out"], "--yes"),
        (&["cp", "missing", "+DATA/x"], "missing"),
        (&["cp", "in", "+NOWHERE/x"], "NOWHERE"),
        (&["cp", data_file, "x"], "COPY"),
        (&["rm", "+SMALL/first"], "--yes"),
        (&["rm", "+SMALL/third", "--yes"], "third"),
        (&["rm", data_file, "--yes"], "ashlar"),
        (&["ls", "+DATA/things"], "+DATA/things"),
    ] {
        assert_refused(dev.admin(arguments)?, &[phrase]);
    }
    run(&dev, &["cp", "+SMALL/second", "."])?;
    assert!(fs::read(dev.folder().join("second"))? == fs::read(dev.folder().join("in"))?);
    Ok(())
}

#[test]
fn sql_prints_tables_and_json_and_stops_at_an_error() -> Result<()> {
    let dev = Dev::start()?;
    let script = "\u{feff}create table t (n numeric, s text, b boolean);\r\n\
                  insert into t values (1.50, 'a;b', true), (20, null, false);\r\n\
                  \r\n\
                  select * from missing;\r\n\
                  drop table t;\r\n";
    fs::write(dev.folder().join("script.sql"), script)?;
    let output = dev.admin(&["sql", "--file", "script.sql"])?;
    assert_eq!(output.stdout, b"CREATE TABLE\nINSERT 0 2\n");
    assert_refused(output, &["line 4", "missing", "42P01"]);

    let query = ["sql", "--instance", "db2", "select * from t order by n"];
    let table = "   n  s    b\n1.50  a;b  t\n  20       f\n(2 rows)\n";
    assert_eq!(run(&dev, &query)?, table);
    let rows = json!([{"n": 1.5, "s": "a;b", "b": true}, {"n": 20, "s": null, "b": false}]);
    assert_eq!(json(&dev, &query)?, rows);
    assert_refused(dev.admin(&["sql", "-i", "db9", "select 1"])?, &["db9"]);
    assert_refused(dev.admin(&["sql", "copy t from stdin"])?, &["psql"]);
    Ok(())
}
