//! `db dump-block`: an instance's explanation of one block.

use anyhow::{Result, bail};
use serde::Serialize;

use crate::{
    config::Config,
    output::{self, Listed},
    sql,
};

#[derive(Serialize)]
struct Part {
    part: String,
    value: String,
}

impl Listed for Part {
    const HEADINGS: &[&str] = &["PART", "VALUE"];

    fn cells(&self) -> Vec<String> {
        vec![self.part.clone(), self.value.clone()]
    }
}

pub async fn run(
    config: &Config,
    instance: Option<&str>,
    file: u16,
    block: u32,
    as_json: bool,
) -> Result<()> {
    let mut client = sql::connect(config, instance).await?;
    let rows = sql::rows(
        &mut client,
        &format!("ALTER SYSTEM DUMP DATAFILE {file} BLOCK {block}"),
    )
    .await?;
    let read = |row: Vec<Option<String>>| match <[_; 2]>::try_from(row) {
        Ok([Some(part), Some(value)]) => Ok(Part { part, value }),
        _ => bail!("the instance's answer has other columns; use the cluster-admin of its release"),
    };
    output::list(
        &rows.into_iter().map(read).collect::<Result<Vec<_>>>()?,
        as_json,
    )
}
