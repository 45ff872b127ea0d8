//! DDL and checkpoints beside the other workloads: tables are made, indexed, reorganized, truncated and dropped,
//! some in tablespaces of their own. Each statement happens whole or not at all.

use std::cell::RefCell;

use anyhow::{Result, ensure};
use async_trait::async_trait;
use tokio_postgres::{Client, error::SqlState};

use super::{Fate, Workload};
use crate::{Random, integers};

/// New tables are made while fewer than this many are at hand.
const TABLES_AT_HAND: usize = 3;

/// How many rows a table has, or `None` if it does not exist.
type State = Option<i64>;

#[derive(Default)]
pub struct Definitions {
    /// By number, the states that each table may be in.
    tables: RefCell<Vec<Vec<State>>>,
    /// The tables that exist for certain and are not in use, and whether each has its own tablespace.
    at_hand: RefCell<Vec<(usize, bool)>>,
}

impl Definitions {
    /// Runs a statement that takes a table to `state`.
    async fn change(&self, client: &Client, table: usize, sql: String, state: State) -> Result<()> {
        self.tables.borrow_mut()[table].push(state);
        let outcome = client.batch_execute(&sql).await;
        match Fate::of(&outcome) {
            Fate::Committed => self.tables.borrow_mut()[table] = vec![state],
            Fate::Undone => drop(self.tables.borrow_mut()[table].pop()),
            Fate::Unknown => {}
        }
        outcome.map_err(|error| anyhow::Error::new(error).context(sql))
    }

    async fn create(&self, client: &Client, random: &Random) -> Result<(usize, bool)> {
        let table = self.tables.borrow().len();
        self.tables.borrow_mut().push(vec![None]);
        let has_tablespace = random.below(4) == 0;
        let mut tablespace = "users".to_owned();
        if has_tablespace {
            tablespace = format!("space{table}");
            let create = format!(
                "create tablespace {tablespace} datafile size 256K autoextend on next 256K"
            );
            client.batch_execute(&create).await?;
        }
        let rows = random.pick(&[1, 30, 600]);
        let create = format!(
            "create table table{table} tablespace {tablespace} as
             select n, repeat('x', 400) as filler from generate_series(1, {rows}) as n"
        );
        self.change(client, table, create, Some(rows)).await?;
        Ok((table, has_tablespace))
    }

    async fn verify(&self, client: &Client, table: usize) -> Result<()> {
        let sql = format!("select count(*), coalesce(sum(n), 0) from table{table} where n > 0");
        let found = match integers(client, &sql).await {
            Ok(found) => {
                let (count, sum) = (found[0][0], found[0][1]);
                ensure!(
                    sum == count * (count + 1) / 2,
                    "table{table} has {count} rows that add up to {sum}"
                );
                Some(count)
            }
            Err(error)
                if error.downcast_ref().and_then(tokio_postgres::Error::code)
                    == Some(&SqlState::UNDEFINED_TABLE) =>
            {
                None
            }
            Err(error) => return Err(error),
        };
        let possible = &self.tables.borrow()[table];
        ensure!(
            possible.contains(&found),
            "table{table} has {found:?} rows, and not one of {possible:?}"
        );
        Ok(())
    }
}

/// Statements that change how a table is stored, and none of its numbers.
fn reorganization(table: usize, has_tablespace: bool, random: &Random) -> String {
    let (name, space) = (format!("table{table}"), format!("space{table}"));
    let index = format!("alter index if exists wide{table}");
    // Building this index spills, and each update empties all its leaves, to be used again.
    let shift = || {
        format!(
            "update {name} set filler = rpad('{}', 400, 'x')",
            random.below(1000)
        )
    };
    match random.below(if has_tablespace { 8 } else { 6 }) {
        0 => format!("alter table {name} move pctfree {}", random.below(50)),
        1 => format!("alter table {name} allocate extent (size 200K); alter table {name} deallocate unused keep 64K"),
        2 => format!("{index} rebuild pctfree 60; {index} pctfree 0; {index} coalesce"),
        3 => format!("analyze table {name} compute statistics; alter user current_user quota 1G on users"),
        4 | 5 => format!(
            "set work_mem = '64kB'; create index if not exists wide{table} on {name} (filler, n); reset work_mem;
             begin; {}; commit; begin; {}; rollback; {}",
            shift(), shift(), shift()
        ),
        6 => format!("alter tablespace {space} read only; alter tablespace {space} read write"),
        _ => format!("alter tablespace {space} rename to renamed{table}; alter tablespace renamed{table} rename to {space}"),
    }
}

#[async_trait(?Send)]
impl Workload for Definitions {
    async fn step(&self, client: &Client, random: &Random) -> Result<()> {
        if random.below(2) == 0 {
            return Ok(client.batch_execute("checkpoint").await?);
        }
        if self.at_hand.borrow().len() < TABLES_AT_HAND {
            let made = self.create(client, random).await?;
            self.at_hand.borrow_mut().push(made);
            return Ok(());
        }
        let (table, has_tablespace) = self
            .at_hand
            .borrow_mut()
            .swap_remove(random.index(TABLES_AT_HAND));
        self.verify(client, table).await?;
        match random.below(7) {
            0 => {
                let sql = format!(
                    "truncate table{table} {} storage",
                    random.pick(&["drop", "reuse"])
                );
                self.change(client, table, sql, Some(0)).await?
            }
            4.. => {
                client
                    .batch_execute(&reorganization(table, has_tablespace, random))
                    .await?
            }
            1 => {
                client
                    .batch_execute(&format!(
                        "create unique index if not exists index{table} on table{table} (n)"
                    ))
                    .await?
            }
            _ => {
                self.change(client, table, format!("drop table table{table}"), None)
                    .await?;
                if has_tablespace {
                    client
                        .batch_execute(&format!("drop tablespace space{table}"))
                        .await?;
                }
                return Ok(());
            }
        }
        self.at_hand.borrow_mut().push((table, has_tablespace));
        Ok(())
    }

    async fn check(&self, client: &Client) -> Result<()> {
        let count = self.tables.borrow().len();
        for table in 0..count {
            self.verify(client, table).await?;
        }
        Ok(())
    }
}
