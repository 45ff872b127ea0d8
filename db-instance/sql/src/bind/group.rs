//! Aggregate calls, and the rule that a grouped query shows only its groups.

use std::ops::Range;

use super::Binder;
use super::call::no_function;
use super::tree::{AggregateCall, Expr, Grouping, Op, Rel, Slot, Sorting};
use crate::error::{Result, SqlError, error};
use crate::function::aggregate::Aggregate;
use crate::parse::ast;
use crate::types::cast::Coercion;
use crate::types::key::Order;
use crate::types::{Kind, Value};

/// The aggregate calls of one query.
#[derive(Default)]
pub struct Aggregates {
    /// The query's first slot.
    pub own: Slot,
    pub calls: Vec<AggregateCall>,
    /// What is computed from each row before it is grouped.
    inputs: Vec<(Slot, Expr)>,
    /// The order in which the calls want their rows.
    order: Vec<(Slot, Order)>,
}

/// Rewrites expressions to read the groups of a query, and not its rows.
pub struct Grouper {
    aggregates: Aggregates,
    keys: Vec<(Slot, Expr)>,
    /// The slots of the FROM clause.
    rows: Range<Slot>,
}

impl Aggregates {
    pub fn new(own: Slot) -> Self {
        Self {
            own,
            ..Self::default()
        }
    }
}

impl Binder<'_> {
    fn input(&mut self, aggregates: &mut Aggregates, expr: Expr) -> Slot {
        match aggregates
            .inputs
            .iter()
            .find(|(_, known)| known.is_same(&expr) && !expr.is_volatile())
        {
            Some((slot, _)) => *slot,
            None => self.store(expr, aggregates.own, &mut aggregates.inputs),
        }
    }

    pub(super) fn aggregate(&mut self, aggregate: Aggregate, call: &ast::Call) -> Result<Expr> {
        let level = self.level();
        let clause = std::mem::replace(&mut level.clause, "the arguments of an aggregate");
        let refusal = || {
            error!(
                GROUPING,
                "aggregate functions are not allowed in {clause} (ORA-00934)"
            )
        };
        let mut aggregates = level.aggregates.take().ok_or_else(refusal)?;
        let arguments = self.exprs(&call.arguments)?;
        let reads =
            |wanted: &dyn Fn(Slot) -> bool| arguments.iter().any(|argument| argument.reads(wanted));
        if reads(&|slot| slot < aggregates.own) && !reads(&|slot| slot >= aggregates.own) {
            return Err(SqlError::unsupported(
                "an aggregate of an outer query inside a subquery",
            ));
        }
        let types: Vec<_> = arguments.iter().map(|argument| argument.ty).collect();
        let boolean = call.name.starts_with("bool") || call.name == "every";
        let signature = aggregate.signature(&types).filter(|(passed, _)| {
            call.star == types.is_empty() && (!boolean || passed.is(Kind::Bool))
        });
        let refusal = || no_function(&call.name, &arguments);
        let (passed, ty) = signature.ok_or_else(refusal)?;
        let mut bound = AggregateCall {
            aggregate,
            arguments: Vec::new(),
            filter: None,
            distinct: call.distinct,
            slot: 0,
            ty,
        };
        let filter = call
            .filter
            .as_ref()
            .map(|filter| self.condition(filter, "FILTER"))
            .transpose()?;
        bound.filter = filter.map(|filter| self.input(&mut aggregates, filter));
        for argument in &arguments {
            let mut argument =
                self.coerce(argument.clone(), passed, Coercion::Implicit, |_| refusal())?;
            if let Some(filter) = bound.filter {
                // The argument may fail for a row that the filter is there to leave out.
                let branches = vec![
                    Expr::slot(filter, Kind::Bool),
                    argument,
                    Expr::constant(Value::Null, passed),
                ];
                argument = Expr::new(Op::Case, branches, passed);
            }
            bound.arguments.push(self.input(&mut aggregates, argument));
        }
        self.aggregate_order(call, &mut aggregates)?;
        let same = |known: &&AggregateCall| {
            (
                known.aggregate,
                &known.arguments,
                known.filter,
                known.distinct,
            ) == (aggregate, &bound.arguments, bound.filter, bound.distinct)
        };
        let slot = match aggregates.calls.iter().find(same) {
            Some(known) => known.slot,
            None => {
                aggregates
                    .calls
                    .push_mut(AggregateCall {
                        slot: self.new_slot(),
                        ..bound
                    })
                    .slot
            }
        };
        let level = self.level();
        (level.aggregates, level.clause) = (Some(aggregates), clause);
        Ok(Expr::slot(slot, ty))
    }

    fn aggregate_order(&mut self, call: &ast::Call, aggregates: &mut Aggregates) -> Result<()> {
        let mut order = Vec::new();
        for item in &call.order {
            let key = self.expr(&item.expr).and_then(|key| self.typed(key))?;
            order.push((self.input(aggregates, key), item.order));
        }
        if aggregates.order.is_empty() {
            aggregates.order = order;
        } else if !order.is_empty() && order != aggregates.order {
            return Err(SqlError::unsupported(
                "ordering the aggregates of one query differently",
            ));
        }
        Ok(())
    }

    pub(super) fn grouper(
        &mut self,
        mut aggregates: Aggregates,
        keys: Vec<Expr>,
        rows: Range<Slot>,
    ) -> Grouper {
        let keys = keys
            .into_iter()
            .map(|key| (self.input(&mut aggregates, key.clone()), key))
            .collect();
        Grouper {
            aggregates,
            keys,
            rows,
        }
    }

    pub(super) fn regroup(&mut self, grouper: &mut Grouper, expr: &mut Expr) -> Result<()> {
        let key = grouper
            .keys
            .iter()
            .find(|(_, key)| key.is_same(expr))
            .map(|(slot, _)| *slot);
        match (&expr.op, key) {
            (Op::Slot(slot), None) if grouper.rows.contains(slot) => {
                self.depend_on_key(grouper, *slot, expr)
            }
            (Op::Slot(_) | Op::Const(_) | Op::Parameter(_), _) => Ok(()),
            (_, Some(slot)) => {
                *expr = Expr::slot(slot, expr.ty);
                Ok(())
            }
            (_, None) => expr
                .args
                .iter_mut()
                .try_for_each(|arg| self.regroup(grouper, arg)),
        }
    }

    /// Grouping by a table's primary key groups by all its columns.
    fn depend_on_key(&mut self, grouper: &mut Grouper, slot: Slot, expr: &Expr) -> Result<()> {
        let relations = &self.level().scope.relations;
        let row = relations
            .iter()
            .filter_map(|relation| relation.row.as_ref())
            .find(|row| row.all().contains(&slot));
        let is_key = |slot| grouper.keys.iter().any(|(key, _)| *key == slot);
        if row.and_then(|row| {
            Some(
                row.table
                    .primary_key()?
                    .columns
                    .iter()
                    .all(|(column, _)| is_key(row.first + column)),
            )
        }) == Some(true)
        {
            grouper.keys.push((slot, expr.clone()));
            return Ok(());
        }
        let column = relations
            .iter()
            .flat_map(|relation| &relation.columns)
            .find(|column| column.slot == slot);
        let name = column.map_or("rowid", |column| &column.name);
        Err(error!(
            GROUPING,
            "column \"{name}\" must appear in the GROUP BY clause or be used in an aggregate function (ORA-00979)"
        ))
    }
}

impl Grouper {
    pub fn over(self, input: Rel) -> Rel {
        let Aggregates {
            calls,
            inputs,
            order,
            ..
        } = self.aggregates;
        let keys: Vec<_> = self.keys.into_iter().map(|(slot, _)| slot).collect();
        let mut input = input.computing(inputs);
        if !order.is_empty() {
            let read = calls
                .iter()
                .flat_map(|call| call.arguments.iter().chain(&call.filter));
            input = Rel::Sort(
                Box::new(input),
                Sorting {
                    keys: order,
                    kept: read.chain(&keys).copied().collect(),
                },
            );
        }
        Rel::Group(Box::new(input), Grouping { keys, calls })
    }
}
