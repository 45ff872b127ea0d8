//! Chooses between a full scan and a table's indexes, and estimates what relations cost.

use std::sync::Arc;

use super::node::{IndexAccess, Node, Scan};
use super::{Planner, assigns};
use crate::bind::tree::{Comparison, Expr, Op, Rel, RowSlots, Slot, Source};
use crate::dictionary::Table;
use crate::types::Value;
use crate::types::key::Order;

/// The rows of a relation about which nothing is known.
const DEFAULT_ROWS: f64 = 1000.0;
/// Costs count rows of a full scan.
const DESCENT_COST: f64 = 20.0;
const FETCH_COST: f64 = 4.0;
const EQUALITY_SHARE: f64 = 0.01;
pub const CONDITION_SHARE: f64 = 0.3;

#[derive(Clone, Copy)]
pub struct Estimate {
    pub rows: f64,
    pub cost: f64,
}

/// What a term says about a column of a row, in terms of a value that is known before the row is read.
fn restriction<'e>(
    term: &'e Expr,
    row: &RowSlots,
    column: usize,
) -> Option<(Comparison, &'e Expr)> {
    let is_column = |expr: &Expr| expr.as_slot() == Some(row.first + column);
    let (comparison, value) = match (&term.op, term.args.as_slice()) {
        (Op::Compare(comparison), [left, right]) if is_column(left) => (*comparison, right),
        (Op::Compare(comparison), [left, right]) if is_column(right) => {
            (comparison.mirrored(), left)
        }
        (
            Op::Quantified {
                comparison: Comparison::Equal,
                all: false,
                ..
            },
            [left, array],
        ) if is_column(left) => (Comparison::Equal, array),
        _ => return None,
    };
    (!value.reads(|slot| row.all().contains(&slot)) && !value.is_volatile())
        .then_some((comparison, value))
}

/// A ROWID, or an array of them, that the row must have.
fn wanted_rowids<'e>(row: &RowSlots, terms: &[&'e Expr]) -> Option<&'e Expr> {
    terms.iter().find_map(
        |term| match restriction(term, row, row.rowid() - row.first) {
            Some((Comparison::Equal, value)) if value.ty.kind.is_text() => Some(value),
            _ => None,
        },
    )
}

impl<'e> IndexAccess<&'e Expr> {
    fn new(row: &RowSlots, place: usize, terms: &[&'e Expr]) -> Self {
        let mut access = Self {
            place,
            prefix: Vec::new(),
            among: None,
            bounds: [None, None],
        };
        for (column, _) in &row.table.indexes[place].columns {
            let restrictions = || {
                terms
                    .iter()
                    .filter_map(|term| restriction(term, row, *column))
            };
            let equal = |array| {
                restrictions().find(|(comparison, value)| {
                    *comparison == Comparison::Equal && value.ty.array == array
                })
            };
            if let Some((_, value)) = equal(false) {
                access.prefix.push(value);
                continue;
            }
            access.among = equal(true).map(|(_, array)| array);
            for (comparison, value) in restrictions().filter(|_| access.among.is_none()) {
                match comparison {
                    Comparison::Greater | Comparison::AtLeast => {
                        access.bounds[0] = Some((value, comparison == Comparison::AtLeast))
                    }
                    Comparison::Less | Comparison::AtMost => {
                        access.bounds[1] = Some((value, comparison == Comparison::AtMost))
                    }
                    Comparison::Equal | Comparison::NotEqual => {}
                }
            }
            break;
        }
        access
    }

    fn narrows(&self) -> bool {
        !self.prefix.is_empty() || self.among.is_some() || self.bounds.iter().any(Option::is_some)
    }

    fn rows(&self, table: &Table, table_rows: f64) -> f64 {
        let (index, equalities) = (
            &table.indexes[self.place],
            self.prefix.len() + usize::from(self.among.is_some()),
        );
        let probes = self.among.map_or(1.0, |array| match &array.op {
            Op::Const(Value::Array(values)) => values.len() as f64,
            _ => 10.0,
        });
        if index.unique && equalities == index.columns.len() {
            return probes;
        }
        let share = EQUALITY_SHARE.powi(equalities as i32)
            * CONDITION_SHARE.powi(self.bounds.iter().flatten().count() as i32);
        probes * (1.0 + table_rows * share)
    }

    /// Whether reading the index gives every wanted row, and in this order.
    fn gives_order(&self, row: &RowSlots, order: &[(Slot, Order)]) -> bool {
        let (table, columns) = (&row.table, &row.table.indexes[self.place].columns);
        let (fixed, free) = columns.split_at(self.prefix.len());
        let mut free = free.iter();
        let follows = |(slot, order): &(Slot, Order)| {
            fixed.iter().any(|(column, _)| row.first + column == *slot)
                || free.next().is_some_and(|(column, descending)| {
                    let nulls_agree =
                        order.nulls_first == *descending || table.columns[*column].not_null;
                    row.first + column == *slot && order.descending == *descending && nulls_agree
                })
        };
        let complete = self.narrows()
            || columns
                .iter()
                .any(|(column, _)| table.columns[*column].not_null);
        !order.is_empty() && complete && order.iter().all(follows)
    }

    fn cloned(&self) -> IndexAccess<Expr> {
        let bounds = self
            .bounds
            .map(|bound| bound.map(|(value, included)| (value.clone(), included)));
        IndexAccess {
            place: self.place,
            prefix: self.prefix.iter().copied().cloned().collect(),
            among: self.among.cloned(),
            bounds,
        }
    }
}

fn share(terms: &[&Expr]) -> f64 {
    let of = |term: &&Expr| {
        if term.op == Op::Compare(Comparison::Equal) {
            EQUALITY_SHARE
        } else {
            CONDITION_SHARE
        }
    };
    terms.iter().map(of).product()
}

impl Planner<'_> {
    fn table_rows(&self, table: &Table) -> f64 {
        let width = |ty: crate::types::Type| {
            ty.precision
                .map_or(if ty.size() > 0 { 4 } else { 24 }, |length| length.min(100))
        };
        let row_bytes = 8 + table
            .columns
            .iter()
            .map(|column| width(column.ty))
            .sum::<u32>();
        self.table_bytes
            .get(&table.identity.id)
            .map_or(DEFAULT_ROWS, |bytes| *bytes as f64 / f64::from(row_bytes))
    }

    /// The index that reads the fewest rows, or else one that saves a sort.
    fn best_index<'e>(
        &self,
        row: &RowSlots,
        terms: &[&'e Expr],
        order: &[(Slot, Order)],
    ) -> Option<(IndexAccess<&'e Expr>, f64)> {
        let indexes = row.table.indexes.iter().enumerate();
        let usable = indexes.filter(|(_, index)| !self.hidden.contains(&index.segment()));
        let useful = usable
            .map(|(place, _)| IndexAccess::new(row, place, terms))
            .filter_map(|access| {
                let (rows, ordered) = (
                    access.rows(&row.table, self.table_rows(&row.table)),
                    access.gives_order(row, order),
                );
                (access.narrows() || ordered).then_some((
                    access,
                    rows,
                    if ordered { rows / 2.0 } else { rows },
                ))
            });
        useful
            .min_by(|a, b| a.2.total_cmp(&b.2))
            .map(|(access, rows, _)| (access, rows))
    }

    pub(super) fn scan(
        &self,
        row: RowSlots,
        terms: Vec<Expr>,
        order: &[(Slot, Order)],
    ) -> (Node, bool) {
        let known: Vec<_> = terms.iter().collect();
        let rowids = wanted_rowids(&row, &known).cloned();
        let access = self
            .best_index(&row, &known, order)
            .filter(|_| rowids.is_none())
            .map(|(access, _)| access);
        let ordered = access
            .as_ref()
            .is_some_and(|access| access.gives_order(&row, order));
        let index = access.map(|access| access.cloned());

        let width = self.used[row.columns()]
            .iter()
            .rposition(|used| *used)
            .map_or(0, |last| last + 1);
        (
            Node::Scan(Arc::new(Scan {
                row,
                width,
                index,
                rowids,
            }))
            .filtered(terms),
            ordered,
        )
    }

    pub(super) fn estimate(&self, rel: &Rel, terms: &[&Expr]) -> Estimate {
        let inner = |rel| self.estimate(rel, &[]);
        let whole = match rel {
            Rel::Scan(row) if wanted_rowids(row, terms).is_some() => {
                return Estimate {
                    rows: 1.0,
                    cost: FETCH_COST,
                };
            }
            Rel::Scan(row) => {
                let all = self.table_rows(&row.table);
                return match self.best_index(row, terms, &[]) {
                    Some((_, rows)) => Estimate {
                        rows,
                        cost: DESCENT_COST + rows * FETCH_COST,
                    },
                    None => Estimate {
                        rows: (all * share(terms)).max(1.0),
                        cost: all,
                    },
                };
            }
            Rel::Filter(input, condition) => {
                let own = if condition.op == Op::And {
                    condition.args.as_slice()
                } else {
                    std::slice::from_ref(condition)
                };
                return self.estimate(
                    input,
                    &own.iter().chain(terms.iter().copied()).collect::<Vec<_>>(),
                );
            }
            Rel::Compute(input, assignments) => {
                let below: Vec<_> = terms
                    .iter()
                    .copied()
                    .filter(|term| !term.reads(|slot| assigns(assignments, slot)))
                    .collect();
                return self.estimate(input, &below);
            }
            Rel::Source(source, _) => {
                let rows = source_rows(source);
                Estimate { rows, cost: rows }
            }
            Rel::Join(join) => both(inner(&join.left), inner(&join.right)),
            Rel::Set(_, sides, _) => both(inner(&sides[0]), inner(&sides[1])),
            Rel::Group(input, grouping) => scaled(
                inner(input),
                if grouping.keys.is_empty() {
                    0.0
                } else {
                    CONDITION_SHARE
                },
            ),
            Rel::Distinct(input, _) | Rel::Sort(input, _) => inner(input),
            Rel::Limit(input, counts) => {
                let all = inner(input);
                Estimate {
                    rows: all.rows.min(constant(&counts[1]).unwrap_or(f64::MAX)),
                    ..all
                }
            }
        };
        scaled(whole, share(terms))
    }
}

fn scaled(estimate: Estimate, share: f64) -> Estimate {
    Estimate {
        rows: (estimate.rows * share).max(1.0),
        ..estimate
    }
}

fn both(a: Estimate, b: Estimate) -> Estimate {
    Estimate {
        rows: a.rows.max(b.rows),
        cost: a.cost + b.cost,
    }
}

fn constant(expr: &Expr) -> Option<f64> {
    if let Op::Const(Value::Int(value)) = expr.op {
        Some(value as f64)
    } else {
        None
    }
}

fn source_rows(source: &Source) -> f64 {
    match source {
        Source::Values(rows) => rows.len() as f64,
        Source::Series(arguments) => match [0, 1, 2].map(|place| constant(&arguments[place])) {
            [Some(start), Some(stop), Some(step)] if step != 0.0 => {
                ((stop - start) / step).max(0.0) + 1.0
            }
            _ => DEFAULT_ROWS,
        },
        Source::Sleep(_) => 1.0,
        Source::View(_) | Source::Unnest(_) => DEFAULT_ROWS,
    }
}
