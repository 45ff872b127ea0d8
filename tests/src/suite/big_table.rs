//! A table far larger than the cache is loaded, scanned and updated, each in one statement, and
//! the instance's peak resident memory stays under a limit.

use std::{fs, path::Path, time::Instant};

use anyhow::{Context, Result, ensure};
use ashlar_proto::size;
use ashlar_tests::dev::Dev;

use crate::{on_cluster, pgbench::psql};

const FILLER_BYTES: u64 = 1000;

#[derive(clap::Args)]
pub struct Arguments {
    /// How much row data to load
    #[arg(long, default_value = "2G", value_parser = size::parse)]
    table_size: u64,
    #[arg(long, default_value = "128M")]
    cache_size: String,
    /// The most that an instance may have resident
    #[arg(long, default_value = "400000000", value_parser = size::parse)]
    memory_limit: u64,
}

pub fn run(admin: &Path, arguments: &Arguments) -> Result<()> {
    // Six disks hold two copies of the table, its index, its undo and the redo.
    let disk_size = (arguments.table_size + (1 << 30)).next_multiple_of(1 << 30);
    let flags = [
        "--cache-size",
        &arguments.cache_size,
        "--disk-size",
        &disk_size.to_string(),
    ];
    let rows = arguments.table_size.div_ceil(FILLER_BYTES);
    let filler = "x".repeat(FILLER_BYTES as usize);
    let scan = format!("select count(*), sum(n) from big where filler = '{filler}'");
    let sum = rows * (rows + 1) / 2;
    let create = "create table big (id bigint primary key, n bigint not null, filler text)";
    let load = format!("insert into big select i, i, '{filler}' from generate_series(1, {rows}) i");
    let steps = [
        ("create", 0, create, String::new()),
        ("load", 0, &load, String::new()),
        ("scan", 0, &scan, format!("{rows}|{sum}")),
        ("update", 0, "update big set n = n + 1", String::new()),
        ("scan", 1, &scan, format!("{rows}|{}", sum + rows)),
    ];
    on_cluster(Dev::new(admin, &flags)?, |dev| {
        dev.open()?;
        for (name, instance, sql, expected) in steps {
            let began = Instant::now();
            let found = psql(&dev.url(instance), sql)?;
            ensure!(found == expected, "{name} gave {found}, not {expected}");
            let member = &dev.manifest().instances[instance];
            let peak = peak_resident_bytes(member.pid)?;
            println!(
                "{name:<6} on {}: {:>6.1} s, peak memory {}",
                member.name,
                began.elapsed().as_secs_f64(),
                size::format(peak)
            );
            ensure!(
                peak < arguments.memory_limit,
                "that is over {}",
                size::format(arguments.memory_limit)
            );
        }
        Ok(())
    })
}

fn peak_resident_bytes(pid: u32) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))
        .context("cannot read the instance's memory use; this suite needs Linux")?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    Ok(size::parse(peak.context("the instance has ended")?)?)
}
