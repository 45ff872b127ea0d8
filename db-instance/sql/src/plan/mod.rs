//! The planner: pushes conditions down, and chooses indexes, join order and join methods.
//!
//! There are no statistics yet. It goes by the sizes of segments and the shapes of conditions.

mod access;
mod join;
pub mod node;

use std::sync::Arc;

use ashlar_engine::{Segment, Transaction};
use node::Node;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::bind::tree::{Action, Expr, Rel, Slot, Statement, Subquery};
use crate::bind::{self, Binder, Objects, Outcome};
use crate::dictionary::{self, Object, SYS, Table};
use crate::error::Result;
use crate::function::Caller;
use crate::types::Type;
use crate::types::key::Order;

pub struct Plan {
    pub statement: Statement<Node>,
    /// What must be locked shared to use the plan.
    pub locks: Vec<u64>,
    /// The plan holds for as long as the database's DDL version is this.
    pub version: u64,
    /// The tables that it names.
    pub tables: Vec<Arc<Table>>,
}

/// Binds and plans, locking each name that comes up. It reads none of the `hidden` indexes.
pub async fn compile(
    caller: &Caller,
    transaction: &mut Transaction,
    parameters: Option<&[Type]>,
    hidden: &[Segment],
    bind: impl Fn(&mut Binder<'_>) -> Result<Statement<Rel>>,
) -> Result<Plan> {
    let database = &caller.dictionary.database;
    let (version, mut objects) = (database.ddl_version(), Objects::new());
    let rights = caller.rights().await?;
    let statement = loop {
        match bind::attempt(&rights, &objects, parameters, &bind)? {
            Outcome::Bound(statement) => break statement,
            Outcome::Needs(name) => {
                let object = caller
                    .dictionary
                    .find(transaction, &name.0, &name.1)
                    .await?;
                objects.push((name, object));
            }
        }
    };
    let table = |(_, object): &(_, Option<Object>)| {
        if let Some(Object::Table(table)) = object {
            Some(table.clone())
        } else {
            None
        }
    };
    let (tables, mut table_bytes) = (
        objects.iter().filter_map(table).collect::<Vec<_>>(),
        FxHashMap::default(),
    );
    for table in if statement.joins {
        tables.as_slice()
    } else {
        &[]
    } {
        table_bytes.insert(
            table.identity.id,
            Box::pin(caller.dictionary.segment_bytes(table.segment())).await?,
        );
    }
    let names = objects
        .iter()
        .map(|(name, _)| name)
        .filter(|(owner, _)| owner != SYS);
    let mut locks: Vec<u64> = names
        .map(|(owner, name)| dictionary::lock_key(owner, name))
        .collect();
    for tablespace in written_tablespaces(&statement.action) {
        locks.push(
            caller
                .dictionary
                .lock_for_writing(transaction, tablespace)
                .await?,
        );
    }
    let Statement {
        root,
        action,
        outputs,
        returning,
        on_conflict,
        subqueries,
        sequences,
        parameters,
        used,
        needs,
        joins,
    } = statement;
    let planner = Planner {
        used: &used,
        table_bytes,
        hidden,
    };
    let plan = |rel| planner.plan(rel, Vec::new());
    let (root, returning, on_conflict) = (plan(root), returning.map(plan), on_conflict.map(plan));
    let subqueries = subqueries
        .into_iter()
        .map(|Subquery { root, form, outer }| Subquery {
            root: plan(root),
            form,
            outer,
        })
        .collect();
    let statement = Statement {
        root,
        action,
        outputs,
        returning,
        on_conflict,
        subqueries,
        sequences,
        parameters,
        used,
        needs,
        joins,
    };
    Ok(Plan {
        statement,
        locks,
        version,
        tables,
    })
}

fn written_tablespaces(action: &Action) -> Vec<u32> {
    let rows = match action {
        Action::Select | Action::CopyOut(_) => &[],
        Action::Lock(rows) => rows.as_slice(),
        Action::Insert(new, _) | Action::CopyIn(new, ..) => std::slice::from_ref(&new.row),
        Action::Update(row, _) | Action::Delete(row) => std::slice::from_ref(row),
    };
    let mut numbers: Vec<u32> = rows
        .iter()
        .flat_map(|row| row.table.placements())
        .map(|it| it.tablespace)
        .collect();
    numbers.sort_unstable();
    numbers.dedup();
    numbers
}

impl Plan {
    /// The lines of EXPLAIN.
    pub fn explain(&self) -> Vec<String> {
        let heading = match &self.statement.action {
            Action::Insert(new, _) => Some(format!("Insert on {}", new.row.table.name())),
            Action::Update(old, _) => Some(format!("Update on {}", old.table.name())),
            Action::Delete(old) => Some(format!("Delete on {}", old.table.name())),
            Action::Lock(_) => Some("Lock Rows".to_owned()),
            _ => None,
        };
        let mut lines = Vec::from_iter(heading);
        self.statement.root.explain(lines.len(), &mut lines);
        for (place, subquery) in self.statement.subqueries.iter().enumerate() {
            lines.push(format!("Subquery {}", place + 1));
            subquery.root.explain(1, &mut lines);
        }
        lines
    }
}

struct Planner<'a> {
    used: &'a [bool],
    table_bytes: FxHashMap<u32, u64>,
    hidden: &'a [Segment],
}

fn outputs(rel: &Rel) -> FxHashSet<Slot> {
    let mut slots = Vec::new();
    rel.outputs(&mut slots);
    slots.into_iter().collect()
}

/// Splits terms into those that can be tested before the `later` slots are there, and the rest.
fn split(terms: Vec<Expr>, later: impl Fn(Slot) -> bool) -> (Vec<Expr>, Vec<Expr>) {
    terms
        .into_iter()
        .partition(|term| !term.reads(&later) && !term.is_volatile())
}

fn assigns(assignments: &[(Slot, Expr)], slot: Slot) -> bool {
    assignments.iter().any(|(assigned, _)| *assigned == slot)
}

impl Planner<'_> {
    /// Plans the rows of `rel` for which all `terms` hold. A slot that `rel` does not write counts as a constant.
    fn plan(&self, rel: Rel, terms: Vec<Expr>) -> Node {
        self.plan_ordered(rel, terms, &[]).0
    }

    /// Also says whether the rows happen to come in the wanted order.
    fn plan_ordered(
        &self,
        rel: Rel,
        mut terms: Vec<Expr>,
        order: &[(Slot, Order)],
    ) -> (Node, bool) {
        match rel {
            Rel::Scan(row) => self.scan(row, terms, order),
            Rel::Filter(input, condition) => {
                let mut own = Vec::new();
                condition.into_terms(&mut own);
                own.append(&mut terms);
                self.plan_ordered(*input, own, order)
            }
            Rel::Compute(input, assignments) => {
                let volatile = assignments.iter().any(|(_, expr)| expr.is_volatile());
                let (below, above) = split(terms, |slot| volatile || assigns(&assignments, slot));
                let (input, ordered) = self.plan_ordered(*input, below, order);
                (
                    Node::Compute(Box::new(input), assignments.into()).filtered(above),
                    ordered,
                )
            }
            Rel::Join(join) => (self.join(join, terms), false),
            other => (self.plan_other(other, terms), false),
        }
    }

    fn plan_other(&self, rel: Rel, terms: Vec<Expr>) -> Node {
        match rel {
            Rel::Source(source, slots) => Node::Source(Arc::new((source, slots))).filtered(terms),
            Rel::Group(input, grouping) => {
                let aggregated = |slot| grouping.calls.iter().any(|call| call.slot == slot);
                let (below, above) = if grouping.keys.is_empty() {
                    (Vec::new(), terms)
                } else {
                    split(terms, aggregated)
                };
                Node::Group(Box::new(self.plan(*input, below)), Arc::new(grouping)).filtered(above)
            }
            Rel::Distinct(input, keys) => {
                let (below, above) = split(terms, |slot| !keys.contains(&slot));
                let mut slots = Vec::new();
                input.outputs(&mut slots);
                slots.sort_unstable();
                slots.dedup();
                Node::Distinct(
                    Box::new(self.plan(*input, below)),
                    keys.into(),
                    slots.into(),
                )
                .filtered(above)
            }
            Rel::Sort(input, sorting) => match self.plan_ordered(*input, terms, &sorting.keys) {
                (input, true) => input,
                (input, false) => Node::Sort(Box::new(input), Arc::new(sorting), None),
            },
            Rel::Limit(input, counts) => {
                let (mut input, counts) = (
                    self.plan(*input, Vec::new()),
                    Arc::<[Expr; 2]>::from(counts),
                );
                if let Node::Sort(_, _, limit @ None) = &mut input {
                    *limit = (!counts.iter().any(Expr::is_volatile)).then(|| counts.clone());
                }
                Node::Limit(Box::new(input), counts).filtered(terms)
            }
            Rel::Set(operator, sides, slots) => {
                let [left, right] = *sides;
                Node::Set(
                    operator,
                    Box::new([self.plan(left, Vec::new()), self.plan(right, Vec::new())]),
                    slots.into(),
                )
                .filtered(terms)
            }
            Rel::Scan(_) | Rel::Filter(..) | Rel::Compute(..) | Rel::Join(_) => {
                self.plan(rel, terms)
            }
        }
    }

    /// The slots of a relation's rows that something reads.
    fn live_slots(&self, rel: &Rel) -> Vec<Slot> {
        let mut slots = Vec::new();
        rel.outputs(&mut slots);
        slots.retain(|slot| self.used[*slot]);
        slots
    }
}
