//! Operators that read tables, indexes and views, and the cursors that do their waiting.

use std::sync::Arc;

use ashlar_engine::{Row, RowId, RowRef, Rows, Snapshot};

use super::machine::{Halt, Machine, Step};
use super::operator::Operator;
use crate::bind::tree::{Expr, RowSlots, Slot};
use crate::dictionary::store::{IndexReader, KeyRange};
use crate::error::{Result, SqlError};
use crate::function::Context;
use crate::plan::node::{IndexAccess, Scan};
use crate::types::key::{self, Order};
use crate::types::{Value, stored};
use crate::views::View;

pub enum Cursor {
    Table {
        plan: Arc<Scan>,
        scan: Option<ashlar_engine::Scan>,
        rows: Rows,
        position: usize,
        ended: bool,
    },
    /// `found` is the reader's latest answer, until the operator takes it.
    Index {
        plan: Arc<Scan>,
        place: usize,
        reader: Box<IndexReader>,
        found: Option<Option<RowId>>,
    },
    /// `wanted` holds the ROWIDs that are still to be tried.
    Rowids {
        plan: Arc<Scan>,
        wanted: Vec<Value>,
        row: Row,
        found: Option<RowId>,
    },
    View {
        view: View,
        rows: Option<Vec<Vec<Value>>>,
    },
}

impl Cursor {
    pub async fn advance(&mut self, snapshot: &Snapshot, context: &Context) -> Result<()> {
        match self {
            Self::Table {
                plan,
                scan,
                rows,
                position,
                ended,
            } => {
                let table = &plan.row.table;

                let scan = scan.get_or_insert_with(|| snapshot.scan(table.segment()));
                *ended = !scan
                    .next(rows)
                    .await
                    .map_err(|error| SqlError::from_engine(error, Some(table.name())))?;
                *position = 0;
            }
            Self::Index {
                plan,
                place,
                reader,
                found,
            } => {
                *found = Some(
                    reader
                        .next(snapshot, &plan.row.table, &plan.row.table.indexes[*place])
                        .await?,
                );
            }
            Self::Rowids {
                plan,
                wanted,
                row,
                found,
            } => {
                if let Some(rowid) = wanted.pop() {
                    let table = &plan.row.table;
                    let fetched =
                        Box::pin(snapshot.fetch_extended(table.segment(), rowid.text(), row)).await;
                    *found = fetched
                        .map_err(|error| SqlError::from_engine(error, Some(table.name())))?;
                }
            }
            Self::View { view, rows } => {
                *rows = Some(
                    Box::pin(view.rows(
                        &context.caller.dictionary.database,
                        &context.catalog,
                        &context.caller.user,
                    ))
                    .await?,
                );
            }
        }
        Ok(())
    }

    fn register(self, machine: &mut Machine) -> usize {
        machine.cursors.push(self);
        machine.cursors.len() - 1
    }
}

pub fn row_id(slots: &[Value], row: &RowSlots) -> RowId {
    RowId::from_bytes(slots[row.id()].int().to_be_bytes())
}

pub fn set_row_id(slots: &mut [Value], used: &[bool], row: &RowSlots, id: RowId) {
    slots[row.id()] = Value::Int(i64::from_be_bytes(id.to_bytes()));
    if used[row.rowid()] {
        slots[row.rowid()] = id.extended(row.table.segment()).into();
    }
}

fn load(
    slots: &mut [Value],
    used: &[bool],
    plan: &Scan,
    id: RowId,
    stored: RowRef<'_>,
) -> Result<()> {
    let mut fields = stored.columns();
    for (column, slot) in plan.row.table.columns[..plan.width]
        .iter()
        .zip(plan.row.first..)
    {
        let field = fields.next().flatten();
        if used[slot] {
            stored::read(field, column.ty, &mut slots[slot])?;
        }
    }
    set_row_id(slots, used, &plan.row, id);
    Ok(())
}

pub struct TableScan(usize);

impl TableScan {
    pub fn boxed(plan: &Arc<Scan>, machine: &mut Machine) -> Box<dyn Operator> {
        Box::new(Self(
            Cursor::Table {
                plan: plan.clone(),
                scan: None,
                rows: Rows::default(),
                position: 0,
                ended: false,
            }
            .register(machine),
        ))
    }
}

impl Operator for TableScan {
    fn open(&mut self, machine: &mut Machine) {
        if let Cursor::Table {
            scan,
            rows,
            position,
            ended,
            ..
        } = &mut machine.cursors[self.0]
        {
            rows.clear();
            (*scan, *position, *ended) = (None, 0, false);
        }
    }

    fn next(&mut self, machine: &mut Machine) -> Step<bool> {
        machine.tick()?;
        let Cursor::Table {
            plan,
            rows,
            position,
            ended: false,
            ..
        } = &mut machine.cursors[self.0]
        else {
            return Ok(false);
        };
        if *position == rows.len() {
            return Err(Halt::Cursor(self.0));
        }
        let (id, row) = rows.get(*position);
        *position += 1;
        load(
            &mut machine.slots,
            &machine.plan.statement.used,
            plan,
            id,
            row,
        )?;
        Ok(true)
    }
}

pub struct RowidScan {
    plan: Arc<Scan>,
    cursor: usize,
    started: bool,
}

impl RowidScan {
    pub fn boxed(plan: &Arc<Scan>, machine: &mut Machine) -> Box<dyn Operator> {
        let cursor = Cursor::Rowids {
            plan: plan.clone(),
            wanted: Vec::new(),
            row: Row::default(),
            found: None,
        }
        .register(machine);
        Box::new(Self {
            plan: plan.clone(),
            cursor,
            started: false,
        })
    }
}

impl Operator for RowidScan {
    fn open(&mut self, _: &mut Machine) {
        self.started = false;
    }

    fn next(&mut self, machine: &mut Machine) -> Step<bool> {
        machine.tick()?;
        let listed = match self.plan.rowids.as_ref().filter(|_| !self.started) {
            Some(expr) if expr.ty.array => Some(machine.evaluate(expr)?.array().to_vec()),
            Some(expr) => Some(vec![machine.evaluate(expr)?.into_owned()]),
            None => None,
        };
        let Cursor::Rowids {
            wanted, row, found, ..
        } = &mut machine.cursors[self.cursor]
        else {
            return Ok(false);
        };
        if let Some(mut listed) = listed {
            listed.retain(|value| !value.is_null());
            listed.sort_unstable_by(|a, b| b.compare(a));
            listed.dedup_by(|a, b| a.compare(b).is_eq());
            (*wanted, *found, self.started) = (listed, None, true);
        }
        match found.take() {
            Some(id) => load(
                &mut machine.slots,
                &machine.plan.statement.used,
                &self.plan,
                id,
                row.view(),
            )?,
            None if wanted.is_empty() => return Ok(false),
            None => return Err(Halt::Cursor(self.cursor)),
        }
        Ok(true)
    }
}

pub struct IndexScan {
    plan: Arc<Scan>,
    cursor: usize,
    started: bool,
    /// The key of the equal columns.
    prefix: Vec<u8>,
    /// The values of an IN list that are still to be looked up, the next one last.
    among: Vec<Value>,
}

impl IndexScan {
    pub fn boxed(plan: &Arc<Scan>, machine: &mut Machine) -> Box<dyn Operator> {
        let place = plan.index.as_ref().map_or(0, |access| access.place);
        let cursor = Cursor::Index {
            plan: plan.clone(),
            place,
            reader: Box::default(),
            found: None,
        }
        .register(machine);
        Box::new(Self {
            plan: plan.clone(),
            cursor,
            started: false,
            prefix: Vec::new(),
            among: Vec::new(),
        })
    }

    fn key_with(prefix: &[u8], value: &Value, descending: bool) -> Vec<u8> {
        let mut key = prefix.to_vec();
        key::write_ordered(value, Order::new(descending), &mut key);
        key
    }

    /// Evaluates the conditions. Returns the one range to read, unless there is none or an IN list.
    fn first_range(&mut self, machine: &Machine) -> Step<Option<KeyRange>> {
        let Some(IndexAccess {
            place,
            prefix,
            among,
            bounds,
        }) = &self.plan.index
        else {
            return Ok(None);
        };
        let columns = &self.plan.row.table.indexes[*place].columns;
        let present = |expr: &'_ Expr| {
            machine
                .evaluate(expr)
                .map(|value| value.into_owned())
                .map(|value| (!value.is_null()).then_some(value))
        };
        self.prefix.clear();
        for (expr, (_, descending)) in prefix.iter().zip(columns) {
            let Some(value) = present(expr)? else {
                return Ok(None);
            };
            key::write_ordered(&value, Order::new(*descending), &mut self.prefix);
        }
        let descending = columns
            .get(prefix.len())
            .is_some_and(|(_, descending)| *descending);
        if let Some(array) = among {
            self.among = machine
                .evaluate(array)?
                .array()
                .iter()
                .filter(|value| !value.is_null())
                .cloned()
                .collect();
            self.among.sort_unstable_by(|a, b| {
                if descending {
                    a.compare(b)
                } else {
                    b.compare(a)
                }
            });
            self.among.dedup_by(|a, b| a.compare(b).is_eq());
            return Ok(None);
        }
        if bounds.iter().all(Option::is_none) {
            return Ok(Some(KeyRange::starting_with(std::mem::take(
                &mut self.prefix,
            ))));
        }
        let mut ends = Order::PRESENT.map(|byte| [self.prefix.as_slice(), &[byte]].concat());
        for (side, (expr, included)) in bounds
            .iter()
            .enumerate()
            .filter_map(|(side, bound)| Some((side, bound.as_ref()?)))
        {
            let Some(value) = present(expr)? else {
                return Ok(None);
            };
            let upper = (side == 1) != descending;
            let end = &mut ends[usize::from(upper)];
            *end = Self::key_with(&self.prefix, &value, descending);
            end.extend((*included == upper).then_some(key::AFTER));
        }
        let [lower, upper] = ends;
        Ok(Some(KeyRange { lower, upper }))
    }
}

impl Operator for IndexScan {
    fn open(&mut self, _: &mut Machine) {
        self.started = false;
        self.among.clear();
    }

    fn next(&mut self, machine: &mut Machine) -> Step<bool> {
        machine.tick()?;
        let range = if self.started {
            None
        } else {
            self.first_range(machine)?
        };
        let Cursor::Index {
            plan,
            place,
            reader,
            found,
        } = &mut machine.cursors[self.cursor]
        else {
            return Ok(false);
        };
        let (index, first) = (
            &plan.row.table.indexes[*place],
            !std::mem::replace(&mut self.started, true),
        );
        match found.take() {
            Some(Some(id)) if !first => {
                return Ok(load(
                    &mut machine.slots,
                    &machine.plan.statement.used,
                    plan,
                    id,
                    reader.row.view(),
                )
                .map(|()| true)?);
            }
            None if !first => return Err(Halt::Cursor(self.cursor)),
            _ => {}
        }
        let listed = || {
            let (value, column) = (self.among.pop()?, plan.index.as_ref()?.prefix.len());
            Some(KeyRange::starting_with(Self::key_with(
                &self.prefix,
                &value,
                index.columns[column].1,
            )))
        };
        let Some(range) = range.or_else(listed) else {
            return Ok(false);
        };
        reader.start(&machine.snapshot, index, range);
        Err(Halt::Cursor(self.cursor))
    }
}

pub struct ViewScan {
    cursor: usize,
    slots: Vec<Slot>,
    position: usize,
}

impl ViewScan {
    pub fn boxed(view: View, slots: &[Slot], machine: &mut Machine) -> Box<dyn Operator> {
        Box::new(Self {
            cursor: Cursor::View { view, rows: None }.register(machine),
            slots: slots.to_vec(),
            position: 0,
        })
    }
}

impl Operator for ViewScan {
    fn open(&mut self, _: &mut Machine) {
        self.position = 0;
    }

    fn next(&mut self, machine: &mut Machine) -> Step<bool> {
        machine.tick()?;
        let Cursor::View {
            rows: Some(rows), ..
        } = &machine.cursors[self.cursor]
        else {
            return Err(Halt::Cursor(self.cursor));
        };
        let Some(row) = rows.get(self.position) else {
            return Ok(false);
        };
        self.slots
            .iter()
            .zip(row)
            .for_each(|(slot, value)| machine.slots[*slot].set(value));
        self.position += 1;
        Ok(true)
    }
}
