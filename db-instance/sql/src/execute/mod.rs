//! The executor. A statement runs on its caller's task, a row at a time, in bounded memory.
//!
//! A query streams. A statement that changes or locks rows runs to its end first, holding any rows
//! that it returns, because under READ COMMITTED it starts again if it meets a newer row.

pub mod copy;
mod distinct;
mod evaluate;
mod group;
mod hash_join;
mod join;
mod key_sort;
mod keys;
mod machine;
mod modify;
mod operator;
mod scan;
mod set;
mod sort;
mod sorter;
mod tape;
mod workspace;

use std::sync::Arc;

use ashlar_engine::{Snapshot, Transaction};
pub use key_sort::KeySort;
use machine::Runner;
use modify::{Changes, check_row};
use operator::Operator;

use crate::bind::tree::Action;
use crate::error::Result;
use crate::function::Context;
use crate::plan::Plan;
use crate::types::Value;

pub struct Execution {
    runner: Runner,
    root: Box<dyn Operator>,
    /// The packed rows of a statement that has run to its end, and how many bytes have been given.
    held: Option<(Vec<u8>, usize)>,
    /// The rows changed or locked.
    pub count: u64,
}

impl Execution {
    pub fn new(
        plan: &Arc<Plan>,
        parameters: Vec<Value>,
        context: Context,
        snapshot: Snapshot,
    ) -> Self {
        let mut runner = Runner::new(plan, parameters, context, snapshot);
        let mut root = operator::build(&plan.statement.root, &mut runner.machine);
        root.open(&mut runner.machine);
        Self {
            runner,
            root,
            held: None,
            count: 0,
        }
    }

    pub fn plan(&self) -> &Arc<Plan> {
        &self.runner.machine.plan
    }

    /// Runs a statement that changes or locks rows. After an error the caller must roll it back.
    pub async fn apply(&mut self, transaction: &mut Transaction) -> Result<()> {
        let outcome = self.make_changes(transaction).await;
        self.runner.machine.conclude(outcome).await
    }

    async fn make_changes(&mut self, transaction: &mut Transaction) -> Result<()> {
        let (plan, savepoint) = (self.plan().clone(), transaction.savepoint());
        let mut changes = Changes::new(&plan.statement, &mut self.runner);
        loop {
            match changes
                .run(&mut self.runner, &mut *self.root, transaction)
                .await
            {
                Ok((count, rows)) => {
                    (self.count, self.held) = (count, Some((rows, 0)));
                    return Ok(());
                }
                Err(error) if error.asks_restart() => transaction.restart_from(savepoint).await?,
                Err(error) => return Err(error),
            }
            self.runner.machine.restart(transaction.snapshot().await?);
            self.root.open(&mut self.runner.machine);
        }
    }

    /// Checks the rows that an update would store, and stores nothing.
    pub async fn validate(&mut self) -> Result<()> {
        while self.runner.pull(&mut *self.root).await? {
            if let Action::Update(_, new) = &self.plan().statement.action {
                check_row(&self.runner.machine, new)?;
            }
        }
        Ok(())
    }

    /// The slots, holding the next row of the result at the places of the plan's outputs.
    pub async fn next(&mut self) -> Result<Option<&[Value]>> {
        let found = match &mut self.held {
            None => match self.runner.pull(&mut *self.root).await {
                Ok(true) => true,
                end => self.runner.machine.conclude(end).await?,
            },
            Some((rows, given)) => modify::replay(&mut self.runner.machine, rows, given)?,
        };
        Ok(found.then_some(&self.runner.machine.slots))
    }
}
