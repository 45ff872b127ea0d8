//! Plans: how each relation is produced. A plan never changes, so executions share its parts.

use std::sync::Arc;

use crate::bind::tree::{Expr, Grouping, RowSlots, Slot, Sorting, Source};
use crate::parse::ast::SetOperator;

#[derive(Debug)]
pub enum Node {
    Scan(Arc<Scan>),
    Source(Arc<(Source, Vec<Slot>)>),
    Filter(Box<Node>, Arc<[Expr]>),
    Compute(Box<Node>, Arc<[(Slot, Expr)]>),
    /// Runs the second side for each row of the first. An outer join has the slots to fill with NULL.
    Loop(Box<[Node; 2]>, Option<Arc<[Slot]>>),
    /// Holds the second side in a hash table, and looks up each row of the first.
    Hash(Box<[Node; 2]>, Arc<HashJoin>),
    Group(Box<Node>, Arc<Grouping>),
    /// With the slots of the key, and those of the whole row.
    Distinct(Box<Node>, Arc<[Slot]>, Arc<[Slot]>),
    /// With the offset and count of a LIMIT just above, which let it drop rows early.
    Sort(Box<Node>, Arc<Sorting>, Option<Arc<[Expr; 2]>>),
    Limit(Box<Node>, Arc<[Expr; 2]>),
    Set(SetOperator, Box<[Node; 2]>, Arc<[Slot]>),
}

#[derive(Debug)]
pub struct Scan {
    pub row: RowSlots,
    /// How many of the first columns hold all that are read.
    pub width: usize,
    pub index: Option<IndexAccess<Expr>>,
    /// In place of an index: a ROWID, or an array of them.
    pub rowids: Option<Expr>,
}

/// Which part of an index to read. It only narrows a scan: a filter still tests every condition.
#[derive(Debug)]
pub struct IndexAccess<E> {
    pub place: usize,
    /// The values of the first columns.
    pub prefix: Vec<E>,
    /// An array of values for the next column.
    pub among: Option<E>,
    /// The least and the greatest value of the next column, each with whether it is included.
    pub bounds: [Option<(E, bool)>; 2],
}

#[derive(Debug)]
pub struct HashJoin {
    /// The probing side, then the held one.
    pub sides: [JoinSide; 2],
    /// What must hold besides the equality of the keys.
    pub residual: Vec<Expr>,
}

#[derive(Debug, Default)]
pub struct JoinSide {
    pub keys: Vec<Expr>,
    pub slots: Vec<Slot>,
    /// Whether its rows appear even without a partner.
    pub preserved: bool,
}

impl Node {
    pub fn filtered(self, terms: Vec<Expr>) -> Self {
        if terms.is_empty() {
            self
        } else {
            Self::Filter(Box::new(self), terms.into())
        }
    }

    /// Appends a line for this node and for each below it, as EXPLAIN shows them.
    pub fn explain(&self, depth: usize, lines: &mut Vec<String>) {
        let outer = |outer: bool| if outer { "Outer " } else { "" };
        let (label, inputs): (String, &[Node]) = match self {
            Self::Scan(scan) if scan.rowids.is_some() => {
                (format!("ROWID Scan on {}", scan.row.table.name()), &[])
            }
            Self::Scan(scan) => {
                let table = &scan.row.table;
                let index = scan
                    .index
                    .as_ref()
                    .map(|access| table.indexes[access.place].name());
                (
                    format!(
                        "{} on {}",
                        index.map_or("Full Scan".into(), |name| format!(
                            "Index Scan using {name}"
                        )),
                        table.name()
                    ),
                    &[],
                )
            }
            Self::Source(source) => match &source.0 {
                Source::Values(_) => ("Values".into(), &[]),
                Source::View(view) => (format!("View {}", view.name()), &[]),
                Source::Series(_) => ("Series".into(), &[]),
                Source::Sleep(_) => ("Sleep".into(), &[]),
                Source::Unnest(_) => ("Unnest".into(), &[]),
            },
            Self::Filter(input, _) | Self::Compute(input, _) => return input.explain(depth, lines),
            Self::Loop(sides, nulls) => (
                format!("Nested Loop {}Join", outer(nulls.is_some())),
                &**sides,
            ),
            Self::Hash(sides, join) => (
                format!(
                    "Hash {}Join",
                    outer(join.sides.iter().any(|side| side.preserved))
                ),
                &**sides,
            ),
            Self::Group(input, _) => ("Aggregate".into(), std::slice::from_ref(input)),
            Self::Distinct(input, ..) => ("Distinct".into(), std::slice::from_ref(input)),
            Self::Sort(input, ..) => ("Sort".into(), std::slice::from_ref(input)),
            Self::Limit(input, _) => ("Limit".into(), std::slice::from_ref(input)),
            Self::Set(operator, sides, _) => (format!("{operator:?}"), &**sides),
        };
        lines.push(format!("{}{label}", "  ".repeat(depth)));
        inputs
            .iter()
            .for_each(|input| input.explain(depth + 1, lines));
    }
}
