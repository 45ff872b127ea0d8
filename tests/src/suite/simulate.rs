//! A campaign of the fault simulation: many seeds, on every core.

use std::{
    collections::BTreeMap,
    num::NonZero,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    thread,
    time::Duration,
};

use anyhow::{Result, ensure};
use ashlar_tests::sim;
use parking_lot::Mutex;

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(long, default_value_t = 1)]
    first: u64,
    #[arg(long, default_value_t = 2000)]
    seeds: u64,
    /// How many seeds run at once [default: one for each core]
    #[arg(long)]
    jobs: Option<NonZero<usize>>,
    /// Start no more seeds once one has failed
    #[arg(long)]
    fail_fast: bool,
}

#[derive(Default)]
struct Results {
    passed: u64,
    failed: Vec<u64>,
    stalls: BTreeMap<String, Vec<Duration>>,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let jobs = arguments
        .jobs
        .map_or_else(thread::available_parallelism, Ok)?;
    let (taken, results) = (AtomicU64::new(0), Mutex::new(Results::default()));
    let work = || {
        while let number = taken.fetch_add(1, Relaxed)
            && number < arguments.seeds
            && (results.lock().failed.is_empty() || !arguments.fail_fast)
        {
            run_seed(arguments.first.wrapping_add(number), &results);
        }
    };
    thread::scope(|scope| (0..jobs.get()).for_each(|_| drop(scope.spawn(work))));

    let Results {
        passed,
        failed,
        stalls,
    } = results.into_inner();
    println!(
        "\n{:40} {:>5} {:>7} {:>7}",
        "STALL AFTER", "TIMES", "MEDIAN", "LONGEST"
    );
    for (fault, mut stalls) in stalls {
        stalls.sort();
        let [median, longest] =
            [stalls.len() / 2, stalls.len() - 1].map(|rank| stalls[rank].as_secs_f64());
        println!("{fault:40} {:5} {median:6.1}s {longest:6.1}s", stalls.len());
    }
    println!("\n{passed} seeds passed.");
    ensure!(failed.is_empty(), "these seeds failed: {failed:?}");
    Ok(())
}

fn run_seed(seed: u64, results: &Mutex<Results>) {
    let outcome = std::panic::catch_unwind(|| sim::run_seed(seed));
    let results = &mut *results.lock();
    match outcome {
        Ok(Ok(report)) => {
            println!("seed {seed}: passed, {}", report.trace);
            for (fault, stall) in report.stalls {
                results.stalls.entry(fault).or_default().push(stall);
            }
            results.passed += 1;
            return;
        }
        Ok(Err(error)) => println!("seed {seed}: {error:#}"),
        // The panic has printed its own message.
        Err(_) => println!("seed {seed}: panicked"),
    }
    results.failed.push(seed);
}
