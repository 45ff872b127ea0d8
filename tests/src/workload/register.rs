//! A register that is written and read on every instance, and checked for linearizability.
//!
//! Each write adds one and returns the sum, so the values put all operations in their only possible
//! order. The history is linearizable if no operation gives less than one that ended before it
//! began, no write gives what another has, and no value exceeds the writes that may have been made.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeSet,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use async_trait::async_trait;
use tokio::time::{sleep, timeout};
use tokio_postgres::Client;

use super::{Fate, Workload};
use crate::{Random, integers, rows};

const WATCH_PERIOD: Duration = Duration::from_millis(150);
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Register {
    /// The highest value that any operation has returned.
    floor: Cell<i64>,
    /// The writes that were sent, and not refused.
    ceiling: Cell<i64>,
    written: RefCell<BTreeSet<i64>>,
}

impl Register {
    pub async fn open(client: &Client) -> Result<Register> {
        let schema = "create table register (value bigint); insert into register values (0)";
        client.batch_execute(schema).await?;
        Ok(Register::default())
    }

    /// Reads. It does not wait long, so that a paused instance wakes to a question that is recent.
    pub async fn watch(&self, client: &Client) -> Result<()> {
        sleep(WATCH_PERIOD).await;
        timeout(ASK_AGAIN_AFTER, self.check(client))
            .await
            .unwrap_or(Ok(()))
    }

    fn observe(&self, least: i64, value: i64) -> Result<()> {
        let most = self.ceiling.get();
        ensure!(
            value >= least,
            "a stale answer: {value}, when it had to be at least {least}"
        );
        ensure!(
            value <= most,
            "the answer is {value}, after only {most} writes"
        );
        self.floor.set(self.floor.get().max(value));
        Ok(())
    }
}

#[async_trait(?Send)]
impl Workload for Register {
    async fn step(&self, client: &Client, _: &Random) -> Result<()> {
        let least = self.floor.get() + 1;
        self.ceiling.update(|writes| writes + 1);
        let outcome = rows(
            client,
            "update register set value = value + 1 returning value",
        )
        .await;
        if Fate::of(&outcome) == Fate::Undone {
            self.ceiling.update(|writes| writes - 1);
        }
        let value = outcome?.first().context("the row is gone")?[0].parse()?;
        ensure!(
            self.written.borrow_mut().insert(value),
            "a lost update: two writes gave {value}"
        );
        self.observe(least, value)
    }

    async fn check(&self, client: &Client) -> Result<()> {
        let least = self.floor.get();
        let found = integers(client, "select value from register").await?;
        ensure!(found.len() == 1, "the rows are {found:?}");
        self.observe(least, found[0][0])
    }
}
