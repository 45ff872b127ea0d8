//! What a new user does first: start `dev`, paste its `psql` lines, run pgbench on both instances,
//! kill everything, and start again.

use std::{
    path::Path,
    process::Command,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use ashlar_asm_client::SessionId;
use ashlar_tests::dev::{Dev, succeeded, wait_for};

use crate::{
    block_on, on_cluster, output,
    pgbench::{self, Run},
};

const START_LIMIT: Duration = Duration::from_secs(10);
const CLIENTS_PER_INSTANCE: u32 = 8;

#[derive(clap::Args)]
pub struct Arguments {
    /// Scale 1 for seconds, with no limit on the time to start: for unoptimized builds
    #[arg(long)]
    short: bool,
}

pub fn run(admin: &Path, arguments: &Arguments) -> Result<()> {
    let (scale, seconds, kills) = if arguments.short {
        (1, 4, 1)
    } else {
        (20, 30, 3)
    };
    on_cluster(Dev::new(admin, &[])?, |dev| {
        start(dev, !arguments.short)?;
        let began = Instant::now();
        pgbench::initialize(&dev.url(0), scale)?;
        println!("pgbench -i -s {scale}: {:.1?}", began.elapsed());

        let mut committed = 0;
        let members = sessions(dev)?;
        for mode in ["simple", "prepared"] {
            for (instance, run) in on_both(dev, mode, seconds)?.into_iter().enumerate() {
                let report = run.finish()?;
                println!("{mode}, db{}: {:.0} tps", instance + 1, report.per_second);
                committed += report.transactions;
            }
            audit(dev, committed, 0)?;
        }
        ensure!(
            sessions(dev)? == members,
            "an instance was evicted from a cluster that was only busy"
        );
        for _ in 0..kills {
            committed = kill_under_load(dev, committed, u64::from(seconds) * 50)?;
        }
        for audit in [&["db", "check"][..], &["group", "check", "DATA"]] {
            print!(
                "{}",
                succeeded(dev.admin(audit)?)?
                    .lines()
                    .last()
                    .map(|line| format!("{line}\n"))
                    .unwrap_or_default()
            );
        }
        Ok(())
    })
}

pub fn install() -> Result<()> {
    let repository = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let url = format!("file://{}", repository.canonicalize()?.display());
    let root = tempfile::tempdir()?;
    let status = Command::new(env!("CARGO"))
        .args([
            "install",
            "--locked",
            "--git",
            &url,
            "cluster-admin",
            "--root",
        ])
        .arg(root.path())
        .current_dir(root.path())
        .status()?;
    ensure!(status.success(), "cargo install ended with {status}");
    let dev = Dev::new(&root.path().join("bin/cluster-admin"), &[])?;
    on_cluster(dev, |dev| start(dev, true))
}

/// Starts a new cluster, and gives each `psql` line that it prints to a shell.
fn start(dev: &Dev, is_timed: bool) -> Result<()> {
    let took = dev.open()?;
    println!("dev served SQL after {took:.1?}");
    ensure!(
        !is_timed || took < START_LIMIT,
        "that is over {START_LIMIT:?}"
    );
    let lines = wait_for("a psql line for each instance", || {
        let printed = dev.printed();
        let lines = printed.lines().map(|line| line.trim().to_owned());
        let lines: Vec<_> = lines.filter(|line| line.starts_with("psql ")).collect();
        Ok((lines.len() == 2).then_some(lines))
    })?;
    let statements = [
        (
            "create table hello (n integer); insert into hello values (42)",
            "",
        ),
        ("select n from hello", "42\n"),
    ];
    for (line, (sql, expected)) in lines.iter().zip(statements) {
        let script = format!("{line} -XqAt -c '{sql}'");
        let rows = succeeded(output(Command::new("sh").args(["-c", &script]))?)?;
        ensure!(rows == expected, "`{sql}` gave {rows:?}");
    }
    Ok(())
}

fn sessions(dev: &Dev) -> Result<Vec<SessionId>> {
    block_on(ashlar_tests::instance_sessions(dev))
}

fn on_both(dev: &Dev, mode: &str, seconds: u32) -> Result<[Run; 2]> {
    let start = |instance| Run::start(&dev.url(instance), mode, CLIENTS_PER_INSTANCE, seconds);
    Ok([start(0)?, start(1)?])
}

/// Checks both instances, and returns the number of transactions that they hold.
fn audit(dev: &Dev, acknowledged: u64, in_doubt: u64) -> Result<u64> {
    let first = pgbench::audited_transactions(&dev.url(0))?;
    let second = pgbench::audited_transactions(&dev.url(1))?;
    ensure!(
        first == second && (acknowledged..=acknowledged + in_doubt).contains(&first),
        "the instances hold {first} and {second} transactions; {acknowledged} were acknowledged, \
         and {in_doubt} may have been in doubt"
    );
    Ok(first)
}

fn kill_under_load(dev: &Dev, before: u64, transactions: u64) -> Result<u64> {
    let runs = on_both(dev, "prepared", 600)?;
    let loaded = wait_for("pgbench to commit", || {
        Ok((pgbench::history(&dev.url(0))? >= before + transactions).then_some(()))
    });
    dev.kill_everything();
    loaded?;
    let mut acknowledged = before;
    for run in runs {
        acknowledged += run.cut_off()?;
    }
    let took = dev.open()?;
    // Each client may have had one commit that took effect and was never answered.
    let found = audit(dev, acknowledged, u64::from(2 * CLIENTS_PER_INSTANCE))?;
    println!("after kill -9: reopened in {took:.1?}; {acknowledged} acknowledged, {found} found");
    Ok(found)
}
