//! Two instances in turn add rows, change some and delete the oldest, at a constant row count. The
//! table, its indexes and the undo must be about as large at the end as they were halfway.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use ashlar_tests::dev::Dev;

use crate::{on_cluster, pgbench::psql};

/// One key only ever rises, and the other is scattered.
const CREATE: &str = "create table churn (id bigint primary key, tag bigint not null, filler text); create index churn_tag on churn (tag)";
const SIZES: &str = "select case segment_type when 'ROLLBACK' then 'undo' else lower(segment_name) end, sum(bytes)
    from dba_segments where segment_type = 'ROLLBACK' or segment_name like 'CHURN%' group by 1 order by 1";
/// The share of the rows that each statement changes is one in this many.
const BATCHES: u64 = 20;

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(long, default_value_t = 100_000)]
    rows: u64,
    /// How many rows to insert, update and delete in all
    #[arg(long, default_value_t = 5_000_000)]
    changes: u64,
}

fn insert(first: u64, count: u64) -> String {
    let last = first + count - 1;
    format!(
        "insert into churn select i, cast(i as bigint) * 7919 % 1000003, repeat('x', cast(i % 100 as int)) from generate_series({first}, {last}) i"
    )
}

fn sizes(dev: &Dev) -> Result<Vec<(String, u64)>> {
    let size = |line: &str| {
        let (name, bytes) = line.split_once('|').context("a size has two columns")?;
        Ok((name.to_owned(), bytes.parse()?))
    };
    psql(&dev.url(0), SIZES)?.lines().map(size).collect()
}

pub fn run(admin: &Path, &Arguments { rows, changes }: &Arguments) -> Result<()> {
    let batch = rows / BATCHES;
    ensure!(
        batch > 0 && changes >= 12 * rows,
        "give at least {BATCHES} rows, and 12 changes for each"
    );
    let rounds = changes.div_ceil(3 * batch);
    on_cluster(Dev::new(admin, &[])?, |dev| {
        dev.open()?;
        psql(&dev.url(0), &format!("{CREATE}; {}", insert(0, rows)))?;
        let mut halfway = Vec::new();
        for round in 0..rounds {
            let (oldest, middle) = (round * batch, round * batch + rows / 2);
            let update = format!(
                "update churn set tag = tag + 1, filler = repeat('y', cast(id % 150 as int)) where id >= {middle} and id < {middle} + {batch}"
            );
            let delete = format!("delete from churn where id < {oldest} + {batch}");
            psql(
                &dev.url(round as usize % 2),
                &format!("{}; {update}; {delete}", insert(oldest + rows, batch)),
            )?;
            if round == rounds / 2 {
                halfway = sizes(dev)?;
            }
        }
        let count = psql(&dev.url(1), "select count(*) from churn where tag >= 0")?;
        ensure!(
            count == rows.to_string(),
            "{count} rows are left, not {rows}"
        );
        let findings = psql(&dev.url(1), "validate database")?;
        ensure!(
            findings.lines().all(|line| line.ends_with('|')),
            "the database is not sound:\n{findings}"
        );
        let mut level = true;
        for ((name, before), (_, after)) in halfway.into_iter().zip(sizes(dev)?) {
            let [shown_before, shown_after] = [before, after].map(ashlar_proto::size::format);
            println!("{name:<10} {shown_before:>9} halfway, {shown_after:>9} at the end");
            // A segment that was just about to take an extent may have taken it.
            level &= after <= before + (before / 8).max(1 << 20);
        }
        ensure!(level, "a segment kept growing");
        Ok(())
    })
}
