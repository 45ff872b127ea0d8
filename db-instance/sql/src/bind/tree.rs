//! Statements with every name resolved and every type known.
//!
//! Each value that a statement handles has a slot of its own in one array. A relation produces a row
//! by writing its slots, and an expression reads slots, an outer query's as easily as its own.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use crate::dictionary::{Sequence, Table};
use crate::function::aggregate::Aggregate;
use crate::function::{Function, Needs};
use crate::parse::ast::{CopyFormat, JoinKind, SetOperator};
use crate::types::key::Order;
use crate::types::{Kind, Type, Value};
use crate::views::View;

pub type Slot = usize;

#[derive(Clone, Debug, PartialEq)]
pub struct Expr {
    pub op: Op,
    pub args: Vec<Expr>,
    pub ty: Type,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Op {
    Const(Value),
    Slot(Slot),
    Parameter(usize),
    And,
    Or,
    Not,
    IsNull,
    Is(bool),
    IsDistinct,
    Compare(Comparison),
    /// Compares a value with the elements of an array, which may be known to be in order.
    Quantified {
        comparison: Comparison,
        all: bool,
        sorted: bool,
    },
    /// Conditions and results in turn, then the default.
    Case,
    /// An operand, values and results in turn, then the default. DECODE lets NULL match NULL.
    Switch {
        null_matches: bool,
    },
    Coalesce,
    NullIf,
    /// The argument that stands in this order to all the others.
    Extreme(Ordering),
    Array,
    /// With a description of the column that is assigned, for errors.
    Cast {
        to: Type,
        explicit: bool,
        column: Option<String>,
    },
    Call(&'static Function),
    /// The arguments are the outer slots that the subquery reads. It is volatile, and so runs for each
    /// evaluation, if it reads some and calls a volatile function.
    Subquery {
        id: usize,
        volatile: bool,
    },
    /// By the sequence's place in [`Statement::sequences`].
    NextValue(usize),
    CurrentValue(usize),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Comparison {
    Equal,
    NotEqual,
    Less,
    AtMost,
    Greater,
    AtLeast,
}

impl Comparison {
    pub fn named(operator: &str) -> Option<Self> {
        Some(match operator {
            "=" => Self::Equal,
            "<>" => Self::NotEqual,
            "<" => Self::Less,
            "<=" => Self::AtMost,
            ">" => Self::Greater,
            ">=" => Self::AtLeast,
            _ => return None,
        })
    }

    pub fn holds(self, order: Ordering) -> bool {
        match self {
            Self::Equal => order.is_eq(),
            Self::NotEqual => order.is_ne(),
            Self::Less => order.is_lt(),
            Self::AtMost => order.is_le(),
            Self::Greater => order.is_gt(),
            Self::AtLeast => order.is_ge(),
        }
    }

    /// The comparison that means the same with its sides swapped.
    pub fn mirrored(self) -> Self {
        match self {
            Self::Less => Self::Greater,
            Self::AtMost => Self::AtLeast,
            Self::Greater => Self::Less,
            Self::AtLeast => Self::AtMost,
            symmetric => symmetric,
        }
    }
}

impl Expr {
    pub fn new(op: Op, args: Vec<Expr>, ty: impl Into<Type>) -> Self {
        Self {
            op,
            args,
            ty: ty.into(),
        }
    }

    pub fn constant(value: impl Into<Value>, ty: impl Into<Type>) -> Self {
        Self::new(Op::Const(value.into()), Vec::new(), ty)
    }

    pub fn slot(slot: Slot, ty: impl Into<Type>) -> Self {
        Self::new(Op::Slot(slot), Vec::new(), ty)
    }

    pub fn test(op: Op, args: Vec<Expr>) -> Self {
        Self::new(op, args, Kind::Bool)
    }

    pub fn as_slot(&self) -> Option<Slot> {
        if let Op::Slot(slot) = self.op {
            Some(slot)
        } else {
            None
        }
    }

    /// Whether the two always have one value, whatever type each is taken as.
    pub fn is_same(&self, other: &Expr) -> bool {
        self.op == other.op && self.args == other.args
    }

    /// Whether `wanted` holds for this node or one below it.
    pub fn any(&self, wanted: &mut impl FnMut(&Expr) -> bool) -> bool {
        wanted(self) || self.args.iter().any(|arg| arg.any(wanted))
    }

    pub fn reads(&self, mut wanted: impl FnMut(Slot) -> bool) -> bool {
        self.any(&mut |expr| expr.as_slot().is_some_and(&mut wanted))
    }

    pub fn is_volatile(&self) -> bool {
        self.any(&mut |expr| match expr.op {
            Op::Call(function) => function.volatile,
            Op::Subquery { volatile, .. } => volatile,
            Op::NextValue(_) | Op::CurrentValue(_) => true,
            _ => false,
        })
    }

    pub fn size(&self) -> usize {
        1 + self.args.iter().map(Expr::size).sum::<usize>()
    }

    pub fn constant_bytes(&self) -> usize {
        match &self.op {
            Op::Const(value) => value.heap_bytes(),
            _ => self.args.iter().map(Expr::constant_bytes).sum(),
        }
    }

    /// Splits a condition into the terms that must all hold.
    pub fn into_terms(self, terms: &mut Vec<Expr>) {
        match self.op {
            Op::And => self.args.into_iter().for_each(|arg| arg.into_terms(terms)),
            _ => terms.push(self),
        }
    }
}

/// The slots of one row of a table: its columns, then its id as a number, then its ROWID as text.
#[derive(Clone, Debug)]
pub struct RowSlots {
    pub table: Arc<Table>,
    pub first: Slot,
}

impl RowSlots {
    pub fn columns(&self) -> Range<Slot> {
        self.first..self.id()
    }

    pub fn id(&self) -> Slot {
        self.first + self.table.columns.len()
    }

    pub fn rowid(&self) -> Slot {
        self.id() + 1
    }

    pub fn all(&self) -> Range<Slot> {
        self.first..self.rowid() + 1
    }
}

/// A relation that reads no table.
#[derive(Clone, Debug)]
pub enum Source {
    Values(Vec<Vec<Expr>>),
    View(View),
    /// Start, stop and step.
    Series(Vec<Expr>),
    Unnest(Expr),
    /// One row, after this many seconds.
    Sleep(Expr),
}

#[derive(Clone, Debug)]
pub struct AggregateCall {
    pub aggregate: Aggregate,
    /// The value, and STRING_AGG's separator.
    pub arguments: Vec<Slot>,
    pub filter: Option<Slot>,
    pub distinct: bool,
    pub slot: Slot,
    pub ty: Type,
}

#[derive(Debug)]
pub struct Grouping {
    pub keys: Vec<Slot>,
    pub calls: Vec<AggregateCall>,
}

#[derive(Debug)]
pub struct Sorting {
    pub keys: Vec<(Slot, Order)>,
    /// The slots that are read afterwards.
    pub kept: Vec<Slot>,
}

#[derive(Debug)]
pub struct Join {
    /// Never `Right`.
    pub kind: JoinKind,
    pub left: Rel,
    pub right: Rel,
    pub condition: Option<Expr>,
    /// Whether the right side reads the left's slots.
    pub lateral: bool,
}

#[derive(Debug)]
pub enum Rel {
    Scan(RowSlots),
    Source(Source, Vec<Slot>),
    Filter(Box<Rel>, Expr),
    /// Fills slots, in order.
    Compute(Box<Rel>, Vec<(Slot, Expr)>),
    Join(Box<Join>),
    Group(Box<Rel>, Grouping),
    /// Keeps the first row for each value of the slots.
    Distinct(Box<Rel>, Vec<Slot>),
    Sort(Box<Rel>, Sorting),
    /// Offset and count, each NULL if absent.
    Limit(Box<Rel>, Box<[Expr; 2]>),
    /// Both sides write the same slots. It keeps duplicates as ALL does.
    Set(SetOperator, Box<[Rel; 2]>, Vec<Slot>),
}

impl Rel {
    /// One row of no columns.
    pub fn single() -> Self {
        Self::Source(Source::Values(vec![Vec::new()]), Vec::new())
    }

    pub fn filtered(self, condition: Option<Expr>) -> Self {
        match condition {
            Some(condition) => Self::Filter(Box::new(self), condition),
            None => self,
        }
    }

    pub fn computing(self, assignments: Vec<(Slot, Expr)>) -> Self {
        if assignments.is_empty() {
            self
        } else {
            Self::Compute(Box::new(self), assignments)
        }
    }

    pub fn beside(self, right: Rel, lateral: bool) -> Self {
        Self::Join(Box::new(Join {
            kind: JoinKind::Inner,
            left: self,
            right,
            condition: None,
            lateral,
        }))
    }

    /// Adds the slots that a row of this relation consists of.
    pub fn outputs(&self, slots: &mut Vec<Slot>) {
        match self {
            Self::Scan(row) => slots.extend(row.all()),
            Self::Source(_, own)
            | Self::Set(_, _, own)
            | Self::Sort(_, Sorting { kept: own, .. }) => slots.extend(own),
            Self::Filter(input, _) | Self::Distinct(input, _) | Self::Limit(input, _) => {
                input.outputs(slots)
            }
            Self::Compute(input, assignments) => {
                input.outputs(slots);
                slots.extend(assignments.iter().map(|(slot, _)| slot));
            }
            Self::Join(join) => [&join.left, &join.right]
                .into_iter()
                .for_each(|side| side.outputs(slots)),
            Self::Group(_, grouping) => slots.extend(
                grouping
                    .keys
                    .iter()
                    .chain(grouping.calls.iter().map(|call| &call.slot)),
            ),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Yield {
    Exists,
    Scalar(Slot),
    Array { slot: Slot, sorted: bool },
}

#[derive(Debug)]
pub struct Subquery<R> {
    pub root: R,
    pub form: Yield,
    /// The slots of enclosing queries that it reads.
    pub outer: Vec<Slot>,
}

/// A row that is about to be stored.
#[derive(Debug)]
pub struct NewRow {
    pub row: RowSlots,
    /// The outcome of each of the table's CHECK constraints.
    pub checks: Vec<Slot>,
}

#[derive(Debug)]
pub struct Conflict {
    /// The places of the unique indexes whose conflicts are handled.
    pub arbiters: Vec<usize>,
    /// The row that is there and the one to replace it, which [`Statement::on_conflict`] fills.
    pub update: Option<(RowSlots, NewRow)>,
}

/// What is done with each row of a statement's relation.
#[derive(Debug)]
pub enum Action {
    Select,
    Lock(Vec<RowSlots>),
    Insert(NewRow, Option<Conflict>),
    Update(RowSlots, NewRow),
    Delete(RowSlots),
    /// The relation completes a row once these columns have been read.
    CopyIn(NewRow, Vec<usize>, CopyFormat),
    CopyOut(CopyFormat),
}

#[derive(Clone, Debug)]
pub struct Output {
    pub name: String,
    pub slot: Slot,
    pub ty: Type,
}

/// A statement whose relations are `R`: first [`Rel`], then the planner's nodes.
#[derive(Debug)]
pub struct Statement<R> {
    pub root: R,
    pub action: Action,
    /// What the client receives, if anything.
    pub outputs: Option<Vec<Output>>,
    /// One row, which fills the outputs after each change.
    pub returning: Option<R>,
    /// One row, or none if the conflicting row is to be left alone.
    pub on_conflict: Option<R>,
    pub subqueries: Vec<Subquery<R>>,
    pub sequences: Vec<Arc<Sequence>>,
    pub parameters: Vec<Type>,
    /// For each slot, whether anything reads it.
    pub used: Vec<bool>,
    pub needs: Needs,
    /// Whether it has several FROM items, so that the sizes of tables can matter.
    pub joins: bool,
}

impl<R> Statement<R> {
    pub fn writes(&self) -> bool {
        !matches!(self.action, Action::Select | Action::CopyOut(_))
    }
}
