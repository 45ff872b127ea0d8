//! Drives the real `psql` and `pgbench`.

use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use ashlar_tests::dev::succeeded;

use crate::{missing, output};

/// The unaligned rows that `sql` gives.
pub fn psql(url: &str, sql: &str) -> Result<String> {
    let mut command = Command::new("psql");
    command.args(["-XqAt", "-v", "ON_ERROR_STOP=1", "-c", sql, url]);
    let rows = succeeded(output(&mut command)?)
        .with_context(|| sql.chars().take(80).collect::<String>())?;
    Ok(rows.trim_end().to_owned())
}

pub fn initialize(url: &str, scale: u32) -> Result<()> {
    let mut command = Command::new("pgbench");
    command.args(["-i", "-q", "-s", &scale.to_string(), url]);
    succeeded(output(&mut command)?)?;
    let accounts = psql(url, "select count(*) from pgbench_accounts")?;
    ensure!(
        accounts == (scale * 100_000).to_string(),
        "pgbench loaded {accounts} accounts"
    );
    Ok(())
}

/// Checks that the account, teller, branch and history sums agree, and counts the history.
pub fn audited_transactions(url: &str) -> Result<u64> {
    let sums = psql(
        url,
        "select sum(abalance) from pgbench_accounts; select sum(tbalance) from pgbench_tellers;
         select sum(bbalance) from pgbench_branches; select sum(delta) from pgbench_history",
    )?;
    let sums: Vec<_> = sums.lines().collect();
    ensure!(
        sums.len() == 4 && sums.iter().all(|sum| *sum == sums[0]),
        "the account, teller, branch and history sums are {sums:?}"
    );
    history(url)
}

pub fn history(url: &str) -> Result<u64> {
    Ok(psql(url, "select count(*) from pgbench_history")?.parse()?)
}

/// A TPC-B run in progress.
pub struct Run(Child);

pub struct Report {
    /// The transactions whose commit pgbench saw acknowledged.
    pub transactions: u64,
    pub per_second: f64,
}

impl Run {
    /// `mode` is `simple` or `prepared`.
    pub fn start(url: &str, mode: &str, clients: u32, seconds: u32) -> Result<Run> {
        Run::with_flags(url, mode, clients, seconds, &[])
    }

    pub fn with_flags(
        url: &str,
        mode: &str,
        clients: u32,
        seconds: u32,
        flags: &[&str],
    ) -> Result<Run> {
        let mut command = Command::new("pgbench");
        command.args(flags);
        // Without -n, pgbench empties the history before it starts.
        command.args(["-n", "-M", mode, "-j", "2", "-c", &clients.to_string()]);
        command.args(["-T", &seconds.to_string(), url]);
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        Ok(Run(command.spawn().with_context(|| missing(&command))?))
    }

    /// Waits for a run in which nothing may fail.
    pub fn finish(self) -> Result<Report> {
        let text = succeeded(self.0.wait_with_output()?)?;
        let report = Report {
            transactions: figure(&text, "number of transactions actually processed: ")?,
            per_second: figure(&text, "tps = ")?,
        };
        let failed: u64 = figure(&text, "number of failed transactions: ")?;
        ensure!(
            failed == 0 && report.transactions > 0,
            "pgbench says:\n{text}"
        );
        Ok(report)
    }

    /// Fails if the run has ended already.
    pub fn check_running(&mut self) -> Result<()> {
        if self.0.try_wait()?.is_none() {
            return Ok(());
        }
        let errors = self
            .0
            .stderr
            .take()
            .map(std::io::read_to_string)
            .transpose()?;
        bail!("pgbench has ended:\n{}", errors.unwrap_or_default())
    }

    /// Ends a run early. No client may have failed so far.
    pub fn stop(mut self) -> Result<()> {
        self.0.kill()?;
        let errors = String::from_utf8(self.0.wait_with_output()?.stderr)?;
        ensure!(errors.is_empty(), "pgbench says:\n{errors}");
        Ok(())
    }

    /// Waits for a run whose server was killed, and returns the commits that it saw acknowledged.
    pub fn cut_off(self) -> Result<u64> {
        let output = self.0.wait_with_output()?;
        ensure!(!output.status.success(), "pgbench ended before the kill");
        let text = String::from_utf8(output.stdout)?;
        figure(&text, "number of transactions actually processed: ")
    }
}

fn figure<T: std::str::FromStr>(text: &str, label: &str) -> Result<T> {
    (text.lines())
        .find_map(|line| line.strip_prefix(label)?.split(' ').next()?.parse().ok())
        .with_context(|| format!("pgbench did not print \"{label}\":\n{text}"))
}
