//! pgbench's TPC-B against one Ashlar instance and against PostgreSQL with a synchronous standby.
//! Both keep two durable copies of each commit and get the same cache. They run in turns, so that a
//! change in the machine's speed falls on both.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use ashlar_proto::size;
use ashlar_tests::dev::Dev;

use crate::{
    on_cluster,
    pgbench::{self, Run, psql},
    postgres::Postgres,
};

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(long, default_value_t = 20)]
    scale: u32,
    #[arg(long, default_value_t = 16)]
    clients: u32,
    /// The length of each run
    #[arg(long, default_value_t = 20)]
    seconds: u32,
    /// How many runs each side gets in each mode; the median counts
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    #[arg(long, value_delimiter = ',', default_value = "simple,prepared")]
    modes: Vec<String>,
    /// How many instances are members; only the first gets clients
    #[arg(long, default_value = "1")]
    instances: String,
    #[arg(long, default_value = "512M", value_parser = size::parse)]
    cache_size: u64,
    /// Fail if Ashlar's rate is under this share of PostgreSQL's
    #[arg(long, default_value_t = 0.5)]
    min_ratio: f64,
    /// The folder of initdb, pg_ctl and pg_basebackup
    #[arg(long, default_value = "/usr/lib/postgresql/15/bin")]
    postgres: PathBuf,
}

pub fn run(admin: &Path, arguments: &Arguments) -> Result<()> {
    let cache_size = arguments.cache_size.to_string();
    let flags = [
        "--instances",
        &arguments.instances,
        "--cache-size",
        &cache_size,
    ];
    let peer = Postgres::start(&arguments.postgres, arguments.cache_size)?;
    println!("PostgreSQL {}", psql(&peer.url(), "show server_version")?);
    on_cluster(Dev::new(admin, &flags)?, |dev| {
        dev.open()?;
        let urls = [peer.url(), dev.url(0)];
        for url in &urls {
            pgbench::initialize(url, arguments.scale)?;
            psql(url, "checkpoint")?;
        }
        let mut lowest = f64::INFINITY;
        for mode in &arguments.modes {
            lowest = lowest.min(compare(&urls, mode, arguments)?);
        }
        pgbench::audited_transactions(&dev.url(0))?;
        ensure!(
            lowest >= arguments.min_ratio,
            "a ratio is under {}",
            arguments.min_ratio
        );
        Ok(())
    })
}

/// Ashlar's median rate as a share of PostgreSQL's.
fn compare(urls: &[String; 2], mode: &str, arguments: &Arguments) -> Result<f64> {
    let mut rates = [Vec::new(), Vec::new()];
    for _ in 0..arguments.rounds {
        for (url, rates) in urls.iter().zip(&mut rates) {
            let run = Run::start(url, mode, arguments.clients, arguments.seconds)?;
            rates.push(run.finish()?.per_second);
        }
    }
    println!(
        "{mode}: PostgreSQL {:.0?}, Ashlar {:.0?}",
        rates[0], rates[1]
    );
    let [peer, ashlar] = rates.map(|mut rates| {
        rates.sort_by(f64::total_cmp);
        (rates[(rates.len() - 1) / 2] + rates[rates.len() / 2]) / 2.0
    });
    let ratio = ashlar / peer;
    println!("{mode}: medians {peer:.0} and {ashlar:.0} tps, ratio {ratio:.2}");
    Ok(ratio)
}
