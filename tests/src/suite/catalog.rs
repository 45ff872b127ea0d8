//! The catalog by itself, at the size of a large cluster.

use std::time::Duration;

use anyhow::{Result, ensure};
use ashlar_asm_node::measure_catalog;

const SMALL_GROUP: usize = 30;
const BYTES_PER_EXTENT: u64 = 100;

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(long, default_value_t = 1000)]
    disks: usize,
    #[arg(long, default_value_t = 10_000_000)]
    extents: u64,
    /// Fail if allocating costs this many times as much as in a group of 30 disks
    #[arg(long, default_value_t = 3.0)]
    max_ratio: f64,
    /// Fail if a step of a snapshot takes this many milliseconds
    #[arg(long, default_value_t = 250)]
    max_step_ms: u64,
}

fn resident_bytes() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").expect("Linux's /proc");
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    let kilobytes = line.and_then(|line| line.split_whitespace().next()?.parse::<u64>().ok());
    kilobytes.expect("VmRSS in /proc/self/status") << 10
}

pub fn run(arguments: &Arguments) -> Result<()> {
    // The large one goes first, so that it reuses no memory that was freed.
    let large = measure_catalog(arguments.disks, arguments.extents, resident_bytes);
    println!("{} disks: {large:#?}", arguments.disks);
    let extents = arguments.extents * SMALL_GROUP as u64 / arguments.disks.max(1) as u64;
    let small = measure_catalog(SMALL_GROUP, extents, resident_bytes).allocation_per_extent;
    let ratio = large.allocation_per_extent.div_duration_f64(small);
    println!("{SMALL_GROUP} disks: {small:?} for each extent, so the ratio is {ratio:.2}");
    ensure!(
        ratio < arguments.max_ratio,
        "allocating gets dearer with the size of the group"
    );
    ensure!(
        large.bytes_per_extent < BYTES_PER_EXTENT,
        "an extent takes too much memory"
    );
    let longest = large.longest_saving_step.max(large.longest_loading_step);
    ensure!(
        longest < Duration::from_millis(arguments.max_step_ms),
        "a snapshot holds up leases for {longest:?}"
    );
    Ok(())
}
