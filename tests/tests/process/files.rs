//! `cluster-admin`'s commands for files, templates, scrubs and databases.

use std::{fs, io::Read, process::Stdio};

use anyhow::Result;
use ashlar_tests::dev::{self, Dev, wait_for};
use serde_json::{Value, json};

use crate::assert_refused;

/// A cluster, and command lines for it whose words hold no spaces.
struct Shell(Dev);

impl Shell {
    fn start() -> Result<Shell> {
        let dev = Dev::new(&dev::program()?, &["--instances", "1"])?;
        dev.open()?;
        Ok(Shell(dev))
    }

    fn run(&self, line: &str) -> Result<String> {
        crate::run(&self.0, &Vec::from_iter(line.split(' ')))
    }

    /// These fields of each item that a command lists.
    fn fields(&self, line: &str, keys: &[&str]) -> Result<Value> {
        let items: Vec<Value> = serde_json::from_str(&self.run(&format!("{line} --json"))?)?;
        let pick = |item: &Value| Value::from_iter(keys.iter().map(|key| item[key].clone()));
        Ok(items.iter().map(pick).collect())
    }

    #[track_caller]
    fn refuses(&self, line: &str, phrases: &[&str]) {
        let output = self.0.admin(&Vec::from_iter(line.split(' ')));
        assert_refused(output.unwrap(), phrases);
    }

    fn make_file(&self, name: &str, bytes: u64) -> Result<()> {
        Ok(fs::File::create(self.0.folder().join(name))?.set_len(bytes)?)
    }
}

#[test]
fn files_are_named_listed_drawn_and_removed() -> Result<()> {
    let shell = Shell::start()?;
    shell.make_file("a", 2_500_000)?;
    shell.run("mkdir +data/Docs/old +DATA/docs/new")?;
    shell.run("cp a +DATA/Docs/old")?;
    shell.run("template add data Safe --redundancy HIGH")?;
    shell.run("cp +DATA/docs/old/a +data(safe)/Docs/b")?;
    assert_eq!(
        shell.fields("ls +data/DOCS/", &["name", "type", "bytes", "copies"])?,
        json!([
            ["+DATA/Docs/b", "file", 2_500_000, 3],
            ["+DATA/docs/new", "directory", 0, null],
            ["+DATA/Docs/old", "directory", 2_500_000, null],
        ])
    );
    assert!(shell.run("ls")?.contains(" +DATA/ashlar/\n"));
    assert!(
        shell
            .run("ls -lR +DATA")?
            .contains("+DATA/Docs/old/a => +DATA/asm/file/a.")
    );
    assert_eq!(
        shell.run("du +DATA/docs")?,
        "FILES     SIZE   SPACE  NAME\n    \
             0      0 B     0 B  +DATA/docs/new\n    \
             1  2.3 MiB   6 MiB  +DATA/Docs/old\n    \
             2  4.7 MiB  15 MiB  +DATA/Docs\n"
    );

    let drawn = shell.run("map +DATA/docs/b")?;
    let rows = drawn.lines().filter(|line| line.contains("DATA_00"));
    let symbols = |symbol| rows.clone().flat_map(|row| row.matches(symbol)).count();
    assert_eq!((symbols('●'), symbols('○')), (3, 6), "{drawn}");
    let copies = shell.fields("map +DATA/docs/b --from 2", &["extent", "copy", "state"])?;
    assert_eq!(
        copies,
        json!([[2, 0, "CURRENT"], [2, 1, "CURRENT"], [2, 2, "CURRENT"]])
    );

    let system_name = shell.fields("ls +DATA/docs/b", &["system_name"])?;
    shell.run("rmalias +DATA/docs/b")?;
    shell.run(&format!(
        "mkalias {} +DATA/c",
        system_name[0][0].as_str().unwrap()
    ))?;
    let query = "select a.path, f.redundancy from v$asm_alias a join v$asm_file f using (file_number) \
                 where system_created = 'N' order by 1";
    assert_eq!(
        crate::json(&shell.0, &["sql", query])?,
        json!([
            {"path": "+DATA/Docs/old/a", "redundancy": "MIRROR"},
            {"path": "+DATA/c", "redundancy": "HIGH"},
        ])
    );
    shell.run("template set DATA safe --striping fine")?;
    let templates = shell.fields("template list +data", &["name", "redundancy", "striping"])?;
    assert_eq!(templates[6], json!(["SAFE", "HIGH", "FINE"]));
    shell.run("template drop DATA SAFE")?;

    for (line, phrase) in [
        ("cp a +DATA(safe)/d", "no template"),
        ("cp a +DATA/c/d", "+DATA/c is a file"),
        ("cp +DATA/docs d", "is a directory"),
        ("mkdir docs", "+DATA/docs"),
        ("map +DATA/docs", "is a directory"),
        ("map +DATA/c --from 3", "3 extents"),
        ("rm +DATA/docs --yes", "-r"),
        ("rm -r +DATA/docs", "the 1 file in it"),
        ("rm -r +DATA --yes", "group drop"),
        ("rm -r +DATA/ashlar --yes", "db drop"),
        ("rm +DATA/c +DATA/missing --yes", "+DATA/missing"),
        ("group scrub DATA --every 7", "7d"),
    ] {
        shell.refuses(line, &[phrase]);
    }
    shell.run("rm -r +DATA/docs +DATA/docs/old/a +DATA/c --yes")?;
    assert_eq!(
        shell.fields("ls +DATA", &["name"])?,
        json!([["+DATA/ashlar"]])
    );
    assert!(shell.run("completions bash")?.contains("mkalias"));
    Ok(())
}

#[test]
fn a_full_group_says_so_and_gives_space_back() -> Result<()> {
    let shell = Shell::start()?;
    shell.run("group create small --size 16m --disk asm1:one.disk --disk asm2:two.disk")?;
    let free = || shell.fields("lsdg", &["free_mb"]);
    let blank = free()?;
    // Each disk has 15 units to give, and this takes them all.
    shell.make_file("all", 15_600_000)?;
    shell.make_file("byte", 1)?;
    shell.run("cp all +SMALL")?;
    assert_eq!(free()?[1], json!([0]));
    shell.refuses(
        "cp byte +SMALL",
        &["SMALL is full", "remove files or add disks", "ORA-15041"],
    );
    assert_eq!(
        shell
            .fields("du +SMALL/", &["files"])?
            .as_array()
            .unwrap()
            .last(),
        Some(&json!([1]))
    );

    // A reader that is stuck holds the file until it dies.
    let mut reader = shell.0.command();
    let mut reader = (reader
        .args(["cp", "+SMALL/all", "/dev/stdout"])
        .stdout(Stdio::piped()))
    .spawn()?;
    reader.stdout.as_mut().unwrap().read_exact(&mut [0])?;
    let holder = format!("process {}", reader.id());
    shell.refuses("rm +SMALL/all --yes", &["+SMALL/all is open", &holder]);
    assert!(shell.run("ls -l +SMALL")?.contains(&holder));
    reader.kill()?;
    reader.wait()?;

    // A writer that dies halfway leaves neither a name nor a claim on space.
    shell.make_file("large", 3 << 30)?;
    let mut writer = shell.0.command().args(["cp", "large", "+DATA"]).spawn()?;
    wait_for("the copy to begin", || {
        let is_copying = free()?[0][0].as_u64() < blank[0][0].as_u64().map(|mb| mb - 6000);
        Ok(is_copying.then_some(()))
    })?;
    writer.kill()?;
    writer.wait()?;
    shell.refuses("ls +DATA/large", &["no file"]);
    wait_for("the reader's lease to run out", || {
        Ok(shell.run("rm +SMALL/all --yes").ok())
    })?;
    wait_for("the space to come back", || {
        Ok((free()? == blank).then_some(()))
    })?;
    shell.run("cp byte +SMALL")?;

    shell.run("group scrub small --every 1s")?;
    wait_for("a scheduled scrub", || {
        Ok(shell.run("lsdg")?.contains(" clean").then_some(()))
    })?;
    shell.run("group scrub small --every never")?;
    let schedules = shell.fields("lsdg", &["scrub"])?;
    assert_eq!(schedules[0][0]["interval_seconds"], 7 * 86_400);
    assert_eq!(schedules[1][0]["interval_seconds"], Value::Null);
    Ok(())
}

#[test]
fn a_second_database_is_created_and_dropped() -> Result<()> {
    let shell = Shell::start()?;
    let free = shell.fields("lsdg", &["free_mb"])?;
    let create = "db create Trial --password-file ashlar-dev/password --log-size 8m";
    shell.refuses(
        &format!("{create} --block-size 3k"),
        &["cannot create database trial"],
    );
    shell.run(create)?;
    shell.refuses(create, &["already exists"]);
    assert_eq!(
        shell.fields("db list", &["name", "instances", "groups"])?,
        json!([["ashlar", [1], ["DATA"]], ["trial", [], ["DATA"]]])
    );
    assert!(shell.run("ls +DATA/trial/datafile")?.contains("/users."));
    shell.refuses("db drop trial", &["--yes"]);
    shell.refuses(
        "db drop ashlar --yes",
        &["instance 1", "stop every instance"],
    );
    shell.refuses("db drop other --yes", &["no database"]);
    shell.run("db drop TRIAL --yes")?;
    assert_eq!(shell.fields("lsdg", &["free_mb"])?, free);
    shell.run("db check")?;
    Ok(())
}
