//! Inserts, updates, deletes and locks the rows that a plan produces.

use ashlar_engine::{RowId, Snapshot, Transaction};

use super::keys::KeyTable;
use super::machine::{Held, Machine, Runner};
use super::operator::{self, Operator};
use super::scan::{row_id, set_row_id};
use crate::bind::tree::{Action, Conflict, NewRow, RowSlots, Statement};
use crate::dictionary::KeyShape;
use crate::dictionary::store::{self, Writer};
use crate::error::{Result, SqlError, error};
use crate::function::check_row_size;

use crate::plan::node::Node;
use crate::types::{Value, stored, text};

/// Enforces NOT NULL and CHECK.
pub fn check_row(machine: &Machine, new: &NewRow) -> Result<()> {
    let (table, values) = (&new.row.table, &machine.slots[new.row.columns()]);
    let null = table
        .columns
        .iter()
        .zip(values)
        .find(|(column, value)| column.not_null && value.is_null());
    let failed = table
        .checks
        .iter()
        .zip(&new.checks)
        .find(|(_, slot)| machine.slots[**slot] == Value::Bool(false));
    let (name, error) = match (null, failed) {
        (None, None) => return Ok(()),
        (Some((column, _)), _) => {
            let (column, table) = (&column.name, table.name());
            (
                None,
                error!(
                    NOT_NULL,
                    "null value in column \"{column}\" of relation \"{table}\" violates not-null constraint (ORA-01400)"
                ),
            )
        }
        (_, Some((check, _))) => {
            let (name, table) = (&check.name, table.name());
            (
                Some(name),
                error!(
                    CHECK,
                    "a row of relation \"{table}\" violates check constraint \"{name}\" (ORA-02290)"
                ),
            )
        }
    };
    let shown = values
        .iter()
        .zip(&table.columns)
        .map(|(value, column)| match value {
            Value::Null => "null".to_owned(),
            _ => text::to_string(value, column.ty, &machine.context.settings.zone)
                .chars()
                .take(64)
                .collect(),
        });
    let error = error
        .with_detail(format!(
            "Failing row contains ({}).",
            shown.collect::<Vec<_>>().join(", ")
        ))
        .quoting(table.identity.id, &table.identity.owner);
    Err(name
        .into_iter()
        .fold(error, |error, name| error.with_constraint(name)))
}

/// Writes the next held row to the output slots. Each row starts with a byte, so that even one of no columns counts.
pub fn replay(machine: &mut Machine, rows: &[u8], given: &mut usize) -> Result<bool> {
    let Some(mut rest) = rows.get(*given + 1..) else {
        return Ok(false);
    };
    for output in machine.plan.statement.outputs.iter().flatten() {
        stored::unpack(&mut rest, &mut machine.slots[output.slot])?;
    }
    *given = rows.len() - rest.len();
    Ok(true)
}

pub struct Changes<'a> {
    statement: &'a Statement<Node>,
    returning: Option<Box<dyn Operator>>,
    on_conflict: Option<Box<dyn Operator>>,
    writer: Writer,
    /// The rows that ON CONFLICT DO UPDATE has inserted or updated.
    touched: KeyTable,
    held: Held,
}

impl<'a> Changes<'a> {
    pub fn new(statement: &'a Statement<Node>, runner: &mut Runner) -> Self {
        let mut build = |node: &Option<Node>| {
            node.as_ref()
                .map(|node| operator::build(node, &mut runner.machine))
        };
        let (returning, on_conflict) = (build(&statement.returning), build(&statement.on_conflict));
        Self {
            statement,
            returning,
            on_conflict,
            writer: Writer::default(),
            touched: KeyTable::default(),
            held: Held::default(),
        }
    }

    /// One attempt. Returns how many rows it changed, and the packed rows for the client.
    pub async fn run(
        &mut self,
        runner: &mut Runner,
        root: &mut dyn Operator,
        transaction: &mut Transaction,
    ) -> Result<(u64, Vec<u8>)> {
        let (mut count, mut rows) = (0, Vec::new());
        (self.writer, self.touched) = Default::default();
        while runner.pull(root).await? {
            if !self.change(runner, transaction).await? {
                continue;
            }
            count += 1;
            if let Some(returning) = &mut self.returning {
                runner.pull_once(&mut **returning).await?;
            }
            if let Some(outputs) = &self.statement.outputs {
                let start = rows.len();
                rows.push(0);
                for output in outputs {
                    stored::pack(&runner.machine.slots[output.slot], &mut rows);
                    check_row_size(rows.len() - start)?;
                }
            }
            let bytes = rows.len() + self.touched.bytes() + self.writer.held_bytes();
            runner.machine.hold(
                &mut self.held,
                bytes,
                "keeping track of changed and locked rows",
            )?;
        }
        if let Action::Insert(new, _) | Action::Update(_, new) = &self.statement.action {
            self.writer.finish(transaction, &new.row.table).await?;
        }
        Ok((count, rows))
    }

    /// Returns whether the row counts.
    async fn change(&mut self, runner: &mut Runner, transaction: &mut Transaction) -> Result<bool> {
        let (machine, used) = (&mut runner.machine, &self.statement.used);
        match &self.statement.action {
            Action::Insert(new, conflict) => {
                check_row(machine, new)?;
                let table = &new.row.table;
                if let Some(conflict) = conflict {
                    return Box::pin(self.insert_or_resolve(
                        runner,
                        transaction,
                        &new.row,
                        conflict,
                    ))
                    .await;
                }
                if self.writer.queue(table, &machine.slots[new.row.columns()])
                    || used[new.row.rowid()]
                {
                    match self.writer.insert_queued(transaction, table, &[]).await? {
                        Ok(id) => id
                            .into_iter()
                            .for_each(|id| set_row_id(&mut machine.slots, used, &new.row, id)),
                        Err(index) => {
                            return Err(self.writer.duplicate(transaction, table, index).await);
                        }
                    }
                }
            }
            Action::Update(old, new) => self.update(machine, None, transaction, old, new).await?,
            Action::Delete(old) => {
                let (id, values) = (row_id(&machine.slots, old), &machine.slots[old.columns()]);
                self.writer
                    .delete(transaction, &machine.snapshot, &old.table, id, values)
                    .await?;
            }
            Action::Lock(rows) => {
                for row in rows {
                    transaction
                        .lock_row(
                            &machine.snapshot,
                            row.table.segment(),
                            row_id(&machine.slots, row),
                        )
                        .await?;
                }
            }
            Action::Select | Action::CopyIn(..) | Action::CopyOut(_) => {}
        }
        Ok(true)
    }

    async fn update(
        &mut self,
        machine: &mut Machine,
        snapshot: Option<&Snapshot>,
        transaction: &mut Transaction,
        old: &RowSlots,
        new: &NewRow,
    ) -> Result<()> {
        let (id, snapshot) = (
            row_id(&machine.slots, old),
            snapshot.unwrap_or(&machine.snapshot),
        );
        if let Err(error) = check_row(machine, new) {
            // The verdict stands only if it was reached on the row's latest version.
            transaction
                .lock_row(snapshot, old.table.segment(), id)
                .await?;
            return Err(error);
        }
        self.writer
            .update(
                transaction,
                snapshot,
                &old.table,
                id,
                &machine.slots[old.columns()],
                &machine.slots[new.row.columns()],
            )
            .await?;
        set_row_id(&mut machine.slots, &self.statement.used, &new.row, id);
        Ok(())
    }

    /// ON CONFLICT. Under READ COMMITTED it works on the latest committed row, whatever the statement's snapshot.
    async fn insert_or_resolve(
        &mut self,
        runner: &mut Runner,
        transaction: &mut Transaction,
        row: &RowSlots,
        conflict: &Conflict,
    ) -> Result<bool> {
        let (table, mut beaten_at) = (&*row.table, None);
        loop {
            let (snapshot, savepoint) = (transaction.snapshot().await?, transaction.savepoint());
            let values = &runner.machine.slots[row.columns()];
            if let Some(existing) = conflicting_row(&snapshot, row, conflict, values).await? {
                match self
                    .resolve(runner, transaction, &snapshot, row, conflict, existing)
                    .await
                {
                    Err(error) if error.asks_restart() => continue,
                    resolved => return resolved,
                }
            }
            if beaten_at.replace(snapshot.scn()) == Some(snapshot.scn()) {
                return Err(SqlError::from(ashlar_engine::Error::Serialization));
            }
            self.writer.queue(table, values);
            match self
                .writer
                .insert_queued(transaction, table, &conflict.arbiters)
                .await?
            {
                Ok(id) => {
                    if let Some(id) = id {
                        set_row_id(&mut runner.machine.slots, &self.statement.used, row, id);
                        if conflict.update.is_some() {
                            self.touched.insert(&id.to_bytes());
                        }
                    }
                    return Ok(true);
                }
                Err(index) if conflict.arbiters.contains(&index) => {
                    transaction.rollback_to(savepoint).await?
                }
                Err(index) => return Err(self.writer.duplicate(transaction, table, index).await),
            }
        }
    }

    async fn resolve(
        &mut self,
        runner: &mut Runner,
        transaction: &mut Transaction,
        snapshot: &Snapshot,
        proposed: &RowSlots,
        conflict: &Conflict,
        (id, values): (RowId, Vec<Value>),
    ) -> Result<bool> {
        let (Some((old, new)), Some(operator)) = (&conflict.update, &mut self.on_conflict) else {
            return Ok(false);
        };
        if self.touched.find(&id.to_bytes()).is_some() {
            return Err(error!(
                CARDINALITY,
                "ON CONFLICT DO UPDATE command cannot affect row a second time"
            )
            .with_hint("Propose each key only once in a statement."));
        }
        transaction
            .lock_row(snapshot, old.table.segment(), id)
            .await?;
        runner.machine.slots[old.columns()].clone_from_slice(&values);
        set_row_id(&mut runner.machine.slots, &self.statement.used, old, id);
        if !runner.pull_once(&mut **operator).await? {
            return Ok(false);
        }
        self.update(&mut runner.machine, Some(snapshot), transaction, old, new)
            .await?;
        self.touched.insert(&id.to_bytes());
        let slots = &mut runner.machine.slots;
        proposed
            .columns()
            .zip(new.row.columns())
            .for_each(|(returned, updated)| slots.swap(returned, updated));
        set_row_id(slots, &self.statement.used, proposed, id);
        Ok(true)
    }
}

async fn conflicting_row(
    snapshot: &Snapshot,
    row: &RowSlots,
    conflict: &Conflict,
    values: &[Value],
) -> Result<Option<(RowId, Vec<Value>)>> {
    for place in &conflict.arbiters {
        let (index, mut key) = (&row.table.indexes[*place], Vec::new());
        if index.key_of_values(values, &mut key) == KeyShape::Complete
            && let Some(found) = store::lookup(snapshot, &row.table, index, key, 1)
                .await?
                .pop()
        {
            return Ok(Some(found));
        }
    }
    Ok(None)
}
