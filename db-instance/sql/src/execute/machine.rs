//! The state of a running statement, and the loop that waits on its behalf.
//!
//! Operators and expressions are synchronous. When one cannot go on, it returns a [`Halt`] that says
//! what it needs, having left its state such that the same call can be made again. [`Runner::pull`]
//! provides what is needed and repeats the call. So no future is made, or boxed, for each row.

use std::cell::{OnceCell, RefCell};
use std::sync::Arc;
use std::time::Duration;

use ashlar_engine::Snapshot;
use futures::future::BoxFuture;

use super::evaluate::Draws;
use super::operator::{self, Operator};
use super::scan::Cursor;
use super::workspace::Workspace;
use crate::bind::tree::{Slot, Yield};
use crate::error::{Result, SqlError, error};
use crate::function::{Context, check_row_size};
use crate::plan::Plan;
use crate::types::{Value, key, stored};

/// How many rows are handled before other tasks, and a cancel, get their turn.
const ROWS_PER_TURN: u32 = 1024;

pub enum Halt {
    Error(SqlError),
    Cursor(usize),
    /// A volatile one's value goes to the evaluation that halted, and any other's to its [`Answer`].
    Subquery {
        id: usize,
        volatile: bool,
    },
    Sequence(usize),
    Sleep(Duration),
    /// A read or a write of temporary space.
    Temporary(BoxFuture<'static, Result<()>>),
    Yield,
}

impl From<SqlError> for Halt {
    fn from(error: SqlError) -> Self {
        Self::Error(error)
    }
}

pub type Step<T> = Result<T, Halt>;

/// The error for bytes from temporary space that do not decode.
pub fn damaged() -> SqlError {
    SqlError::corrupt("temporary data")
}

/// A subquery's value, and the outer values for which it holds.
#[derive(Default)]
pub struct Answer {
    pub value: Option<Value>,
    pub outer: Vec<Value>,
    held: Held,
}

/// The memory of one holder that cannot spill.
#[derive(Default)]
pub struct Held(usize);

pub struct Machine {
    pub plan: Arc<Plan>,
    pub slots: Vec<Value>,
    pub parameters: Vec<Value>,
    pub context: Context,
    pub snapshot: Snapshot,
    pub cursors: Vec<Cursor>,
    pub answers: Vec<Answer>,
    pub draws: RefCell<Draws>,
    workspace: OnceCell<Arc<Workspace>>,
    memory_bytes: usize,
    rows: u32,
}

impl Machine {
    /// Counts a row. It must come before the caller changes anything.
    pub fn tick(&mut self) -> Step<()> {
        self.rows = self.rows.wrapping_add(1);
        if self.rows.is_multiple_of(ROWS_PER_TURN) {
            Err(Halt::Yield)
        } else {
            Ok(())
        }
    }

    pub fn workspace(&self) -> &Arc<Workspace> {
        self.workspace.get_or_init(|| Workspace::new(&self.context))
    }

    /// Frees the temporary space once the statement has had this outcome, and passes that on.
    pub async fn conclude<T>(&mut self, outcome: Result<T>) -> Result<T> {
        match self.workspace.get() {
            Some(workspace) => workspace.conclude(outcome).await,
            None => outcome,
        }
    }

    /// Records that a holder now takes this much memory.
    pub fn hold(&mut self, held: &mut Held, bytes: usize, what: &str) -> Result<()> {
        self.memory_bytes = self.memory_bytes - std::mem::replace(&mut held.0, bytes) + bytes;
        self.check_fits(self.memory_bytes, what)
    }

    pub fn check_fits(&self, bytes: usize, what: &str) -> Result<()> {
        let limit = self.context.settings.work_mem_bytes;
        if bytes > limit {
            return Err(error!(OUT_OF_MEMORY, "{what} needs more than the {} kB that work_mem gives a statement", limit >> 10)
                .with_hint("Handle fewer rows at a time, add an index, or raise the limit: SET work_mem = '256MB'."));
        }
        Ok(())
    }

    pub fn grow(&mut self, held: &mut Held, bytes: usize, what: &str) -> Result<()> {
        self.hold(held, held.0 + bytes, what)
    }

    pub fn release(&mut self, held: &mut Held) {
        self.memory_bytes -= std::mem::take(&mut held.0);
    }

    /// Replaces `out` with the key of these slots, which may repeat.
    pub fn key(&self, slots: &[Slot], out: &mut Vec<u8>) -> Result<()> {
        out.clear();
        slots.iter().try_for_each(|slot| {
            key::write(&self.slots[*slot], out);
            check_row_size(out.len())
        })
    }

    pub fn pack(&self, slots: &[Slot], out: &mut Vec<u8>) {
        slots
            .iter()
            .for_each(|slot| stored::pack(&self.slots[*slot], out));
    }

    pub fn unpack(&mut self, slots: &[Slot], bytes: &mut &[u8]) -> Result<()> {
        slots
            .iter()
            .try_for_each(|slot| stored::unpack(bytes, &mut self.slots[*slot]))
    }

    pub fn fill_nulls(&mut self, slots: &[Slot]) {
        slots
            .iter()
            .for_each(|slot| self.slots[*slot] = Value::Null);
    }

    /// Drops what depends on the snapshot, to run the statement again.
    pub fn restart(&mut self, snapshot: Snapshot) {
        self.snapshot = snapshot;
        self.answers
            .iter_mut()
            .for_each(|answer| answer.value = None);
    }
}

/// A subquery under way.
struct Running {
    id: usize,
    volatile: bool,
    /// Its values so far.
    values: Vec<Value>,
    /// Those of the evaluation that waits for it.
    draws: Draws,
}

pub struct Runner {
    pub machine: Machine,
    subqueries: Vec<Box<dyn Operator>>,
    /// Innermost last.
    running: Vec<Running>,
    /// The size of the outer values of all the answers.
    outer_bytes: usize,
}

impl Runner {
    pub fn new(
        plan: &Arc<Plan>,
        parameters: Vec<Value>,
        context: Context,
        snapshot: Snapshot,
    ) -> Self {
        let statement = &plan.statement;
        let mut machine = Machine {
            plan: plan.clone(),
            slots: vec![Value::Null; statement.used.len()],
            parameters,
            context,
            snapshot,
            cursors: Vec::new(),
            answers: statement
                .subqueries
                .iter()
                .map(|_| Answer::default())
                .collect(),
            draws: RefCell::default(),
            workspace: OnceCell::new(),
            memory_bytes: 0,
            rows: 0,
        };
        let subqueries = statement
            .subqueries
            .iter()
            .map(|subquery| operator::build(&subquery.root, &mut machine))
            .collect();
        Self {
            machine,
            subqueries,
            running: Vec::new(),
            outer_bytes: 0,
        }
    }

    /// Leaves the operator's next row in the slots, or returns false.
    pub async fn pull(&mut self, operator: &mut dyn Operator) -> Result<bool> {
        self.running.clear();
        *self.machine.draws.get_mut() = Draws::default();
        loop {
            let step = if self.running.is_empty() {
                operator.next(&mut self.machine).map(Some)
            } else {
                self.resume().map(|()| None)
            };
            let machine = &mut self.machine;
            match step {
                Ok(Some(found)) => return Ok(found),
                Ok(None) => {}
                Err(Halt::Error(error)) => return Err(error),
                Err(Halt::Cursor(id)) => {
                    machine.cursors[id]
                        .advance(&machine.snapshot, &machine.context)
                        .await?
                }
                Err(Halt::Subquery { id, volatile }) => self.begin(id, volatile)?,
                Err(Halt::Sequence(id)) => {
                    Box::pin(
                        machine
                            .context
                            .caller
                            .dictionary
                            .reserve_values(&machine.plan.statement.sequences[id]),
                    )
                    .await?;
                }
                Err(Halt::Sleep(time)) => Box::pin(tokio::time::sleep(time)).await,
                Err(Halt::Temporary(transfer)) => transfer.await?,
                Err(Halt::Yield) => tokio::task::yield_now().await,
            }
        }
    }

    /// Runs an operator of at most one row from its start.
    pub async fn pull_once(&mut self, operator: &mut dyn Operator) -> Result<bool> {
        operator.open(&mut self.machine);
        self.pull(operator).await
    }

    fn begin(&mut self, id: usize, volatile: bool) -> Result<()> {
        let machine = &mut self.machine;
        let (answer, outer) = (
            &mut machine.answers[id],
            &machine.plan.statement.subqueries[id].outer,
        );
        answer.value = None;
        answer.outer.resize(outer.len(), Value::Null);
        for (value, slot) in answer.outer.iter_mut().zip(outer) {
            self.outer_bytes -= value.heap_bytes();
            value.set(&machine.slots[*slot]);
            self.outer_bytes += value.heap_bytes();
            check_row_size(self.outer_bytes)?;
        }
        machine.memory_bytes -= std::mem::take(&mut answer.held.0);
        self.subqueries[id].open(machine);
        self.running.push(Running {
            id,
            volatile,
            values: Vec::new(),
            draws: machine.draws.take(),
        });
        Ok(())
    }

    /// Carries the innermost subquery on to its end.
    fn resume(&mut self) -> Step<()> {
        let (
            machine,
            Some(Running {
                id,
                volatile,
                values,
                draws,
            }),
        ) = (&mut self.machine, self.running.last_mut())
        else {
            return Ok(());
        };
        let (operator, form) = (
            &mut self.subqueries[*id],
            machine.plan.statement.subqueries[*id].form,
        );
        let value = match form {
            Yield::Exists => operator.next(machine)?.into(),
            Yield::Scalar(slot) => {
                while operator.next(machine)? {
                    if !values.is_empty() {
                        return Err(error!(CARDINALITY, "more than one row returned by a subquery used as an expression (ORA-01427)").into());
                    }
                    values.push(machine.slots[slot].clone());
                }
                values.pop().into()
            }
            Yield::Array { slot, sorted } => {
                while operator.next(machine)? {
                    let mut held = std::mem::take(&mut machine.answers[*id].held);
                    machine.grow(
                        &mut held,
                        machine.slots[slot].footprint(),
                        "a subquery's result",
                    )?;
                    machine.answers[*id].held = held;
                    values.push(machine.slots[slot].clone());
                }
                if sorted {
                    values.sort_unstable_by(Value::compare);
                    values.dedup();
                }
                Value::Array(std::mem::take(values))
            }
        };
        if *volatile {
            draws.supply(value);
        } else {
            machine.answers[*id].value = Some(value);
        }
        std::mem::swap(machine.draws.get_mut(), draws);
        self.running.pop();
        Ok(())
    }
}
