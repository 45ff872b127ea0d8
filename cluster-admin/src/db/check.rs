//! `db check`: an instance's audit of its database.

use std::io::{self, IsTerminal};

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;

use crate::{
    config::Config,
    output::{self, Listed},
    sql,
};

#[derive(Serialize)]
struct Finding {
    kind: String,
    name: String,
    blocks: u64,
    problem: Option<String>,
}

impl Listed for Finding {
    const HEADINGS: &[&str] = &["KIND", "NAME", ">BLOCKS", "PROBLEM"];

    fn cells(&self) -> Vec<String> {
        let problem = self.problem.as_deref().unwrap_or("none");
        [&self.kind, &self.name, &self.blocks.to_string(), problem]
            .map(str::to_owned)
            .into()
    }
}

impl Finding {
    fn read(row: Vec<Option<String>>) -> Result<Finding> {
        let Ok([Some(kind), Some(name), Some(blocks), problem]) = <[_; 4]>::try_from(row) else {
            bail!("the instance's report has other columns; use the cluster-admin of its release");
        };
        let blocks = blocks
            .parse()
            .context("the instance reported a malformed size")?;
        Ok(Finding {
            kind,
            name,
            blocks,
            problem,
        })
    }
}

pub async fn run(config: &Config, instance: Option<&str>, as_json: bool) -> Result<()> {
    let mut client = sql::connect(config, instance).await?;
    if io::stderr().is_terminal() {
        eprintln!("Reading every table and index. DDL waits until this is done.");
    }
    let rows = sql::rows(&mut client, "VALIDATE DATABASE").await?;
    let findings = rows
        .into_iter()
        .map(Finding::read)
        .collect::<Result<Vec<_>>>()?;
    output::list(&findings, as_json)?;
    let unsound = findings
        .iter()
        .filter(|finding| finding.problem.is_some())
        .count();
    ensure!(
        unsound == 0,
        "the database is not sound: problems in {unsound} of its {} objects; drop and create a \
         damaged index again, and for anything else copy the data out and report this as a bug",
        findings.len()
    );
    Ok(())
}
