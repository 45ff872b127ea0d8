//! Queries: the select list, grouping, DISTINCT, ORDER BY, LIMIT, VALUES and set operations.

use rustc_hash::FxHashSet;

use super::expression::column_name;
use super::group::Aggregates;
use super::scope::{Level, Relation, Scope, missing_relation};
use super::tree::{Expr, Rel, RowSlots, Slot, Sorting, Source};
use super::{Binder, Bound, system_object};
use crate::dictionary::SYS;
use crate::error::{Result, SqlError, error};
use crate::parse::ast::{self, Body, ExprKind, Name, OrderItem, SelectItem, SetOperator};
use crate::parse::{QUERY_DEPTH, set_depth};
use crate::types::cast::Coercion;
use crate::types::{Kind, Value};

/// The expressions of a query that see its groups, if it has any.
#[derive(Default)]
struct Projection {
    fields: Vec<(String, Expr)>,
    order: Vec<Expr>,
    distinct_on: Vec<Expr>,
    having: Option<Expr>,
}

fn not_lockable(what: &str) -> SqlError {
    SqlError::unsupported(format_args!("FOR UPDATE {what}"))
}

impl Binder<'_> {
    pub(super) fn query(&mut self, query: &ast::Query, may_lock: bool) -> Result<Bound> {
        if query.lock.is_some() && !may_lock {
            return Err(not_lockable("inside another statement"));
        }
        self.nested(QUERY_DEPTH, |binder| {
            let bound = binder.with_named(&query.with, |binder| {
                binder.body(&query.body, &query.order, query.lock.as_deref())
            })?;
            if query.limit.is_some() || query.offset.is_some() {
                binder.limited(bound, query)
            } else {
                Ok(bound)
            }
        })
    }

    fn limited(&mut self, bound: Bound, query: &ast::Query) -> Result<Bound> {
        let mut count = |expr: &Option<ast::Expr>, clause| match expr {
            None => Ok(Expr::constant(Value::Null, Kind::Int8)),
            Some(expr) => {
                let (count, _) = self.within(Level::new(Scope::default(), clause), |binder| {
                    binder.expr(expr)
                })?;
                self.require(count, Kind::Int8, Coercion::Assignment, clause)
            }
        };
        let counts = Box::new([
            count(&query.offset, "OFFSET")?,
            count(&query.limit, "LIMIT")?,
        ]);
        Ok(Bound {
            rel: Rel::Limit(Box::new(bound.rel), counts),
            ..bound
        })
    }

    fn body(&mut self, body: &Body, order: &[OrderItem], lock: Option<&[Name]>) -> Result<Bound> {
        let own = self.used.len();
        let bound = match body {
            Body::Select(select) => return self.select(select, order, lock),
            _ if lock.is_some() => Err(not_lockable("with VALUES, parentheses or a set operation")),
            Body::Values(rows) => self.values(rows),
            Body::Nested(query) => self.query(query, false),
            Body::Set {
                operator,
                all,
                sides,
            } => self.nested(set_depth(*all), |binder| {
                binder.set_operation(*operator, *all, sides)
            }),
        };
        if order.is_empty() {
            bound
        } else {
            self.ordered(bound?, order, own)
        }
    }

    /// Sorts what is not a plain SELECT, as `SELECT * FROM (...) ORDER BY` would.
    fn ordered(&mut self, bound: Bound, order: &[OrderItem], own: Slot) -> Result<Bound> {
        let (rel, columns) = self.settle(bound)?;
        let select = ast::Select {
            items: vec![SelectItem::Wildcard(None)],
            ..ast::Select::default()
        };
        let level = Level::new(Relation::new(None, columns, None)?.into(), "");
        Ok(self
            .within(level, |binder| {
                binder.select_from(rel, own, &select, order, None)
            })?
            .0)
    }

    fn values(&mut self, rows: &[Vec<ast::Expr>]) -> Result<Bound> {
        let mut columns = vec![Vec::new(); row_width(rows)?];
        self.within(Level::new(Scope::default(), "VALUES"), |binder| {
            for row in rows {
                columns
                    .iter_mut()
                    .zip(binder.exprs(row)?)
                    .for_each(|(column, expr)| column.push(expr));
            }
            Ok(())
        })?;
        let (mut typed, mut fields, mut slots) =
            (vec![Vec::new(); rows.len()], Vec::new(), Vec::new());
        for (place, column) in columns.into_iter().enumerate() {
            let (column, ty) = self.unify(column, "VALUES")?;
            typed
                .iter_mut()
                .zip(column)
                .for_each(|(row, expr)| row.push(expr));
            fields.push((
                format!("column{}", place + 1),
                Expr::slot(*slots.push_mut(self.new_slot()), ty),
            ));
        }
        Ok(Bound {
            rel: Rel::Source(Source::Values(typed), slots),
            fields,
            locks: Vec::new(),
        })
    }

    fn set_operation(
        &mut self,
        operator: SetOperator,
        all: bool,
        [left, right]: &[Body; 2],
    ) -> Result<Bound> {
        let left = self.body(left, &[], None)?;
        let right = self.body(right, &[], None)?;
        self.combine(operator, all, left, right)
    }

    fn combine(
        &mut self,
        operator: SetOperator,
        all: bool,
        left: Bound,
        right: Bound,
    ) -> Result<Bound> {
        let word = format!("{operator:?}").to_uppercase();
        if left.fields.len() != right.fields.len() {
            return Err(error!(
                SYNTAX,
                "each {word} query must have the same number of columns"
            ));
        }
        let (mut fields, mut slots, mut assignments) =
            (Vec::new(), Vec::new(), [Vec::new(), Vec::new()]);
        for ((name, first), (_, second)) in left.fields.into_iter().zip(right.fields) {
            let ((pair, ty), slot) = (
                self.unify(vec![first, second], &word)?,
                *slots.push_mut(self.new_slot()),
            );
            assignments
                .iter_mut()
                .zip(pair)
                .for_each(|(side, expr)| side.push((slot, expr)));
            fields.push((name, Expr::slot(slot, ty)));
        }
        let [first, second] = assignments;
        let distinct = |rel, wanted| {
            if wanted {
                Rel::Distinct(Box::new(rel), slots.clone())
            } else {
                rel
            }
        };
        let union = operator == SetOperator::Union;
        let sides = Box::new([
            distinct(left.rel.computing(first), !all && !union),
            right.rel.computing(second),
        ]);
        Ok(Bound {
            rel: distinct(Rel::Set(operator, sides, slots.clone()), !all && union),
            fields,
            locks: Vec::new(),
        })
    }

    fn select(
        &mut self,
        select: &ast::Select,
        order: &[OrderItem],
        lock: Option<&[Name]>,
    ) -> Result<Bound> {
        let own = self.used.len();
        let ((rel, scope), _) = self.within(Level::default(), |binder| {
            binder.tables(None, own, &select.from)
        })?;
        Ok(self
            .within(Level::new(scope, ""), |binder| {
                binder.select_from(rel, own, select, order, lock)
            })?
            .0)
    }

    /// Everything after FROM, whose slots start at `own`.
    fn select_from(
        &mut self,
        rel: Rel,
        own: Slot,
        select: &ast::Select,
        order: &[OrderItem],
        lock: Option<&[Name]>,
    ) -> Result<Bound> {
        let rows = own..self.used.len();
        let mut rel = rel.filtered(self.clause(select.filter.as_ref(), "WHERE")?);
        let level = self.level();
        (level.aggregates, level.row_function) = (Some(Aggregates::new(own)), Some(None));
        let mut projection = Projection {
            fields: self.select_list(&select.items)?,
            ..Projection::default()
        };
        let row_function = self.level().row_function.take().flatten();
        projection.order = self.keys(
            order.iter().map(|item| &item.expr),
            &projection.fields,
            "ORDER BY",
        )?;
        projection.distinct_on =
            self.keys(select.distinct_on.iter(), &projection.fields, "DISTINCT ON")?;
        projection.having = self.clause(select.having.as_ref(), "HAVING")?;
        let aggregates = self.level().aggregates.take().unwrap_or_default();
        let grouped =
            !aggregates.calls.is_empty() || !select.group.is_empty() || select.having.is_some();
        if grouped {
            if row_function.is_some() {
                return Err(SqlError::unsupported(
                    "a function that returns rows in the select list of a grouped query",
                ));
            }
            rel = self.group(rel, rows, aggregates, &select.group, &mut projection)?;
        } else if let Some((source, slot)) = row_function {
            rel = rel.beside(Rel::Source(source, vec![slot]), true);
        }
        let locks = match lock {
            Some(_) if grouped || select.distinct || !select.distinct_on.is_empty() => {
                Err(not_lockable("with DISTINCT or grouping"))
            }
            Some(names) => self.locks(names),
            None => Ok(Vec::new()),
        };
        self.project(rel, own, projection, select.distinct, order, locks?)
    }

    pub(super) fn select_list(&mut self, items: &[SelectItem]) -> Result<Vec<(String, Expr)>> {
        let mut fields = Vec::with_capacity(items.len());
        for item in items {
            match item {
                SelectItem::Wildcard(table) => fields.extend(self.wildcard(table.as_ref())?),
                SelectItem::Expr(expr, alias) => {
                    let name = alias
                        .as_deref()
                        .or_else(|| column_name(expr))
                        .unwrap_or("?column?");
                    fields.push((name.to_owned(), self.expr(expr)?));
                }
            }
        }
        Ok(fields)
    }

    /// Items of ORDER BY or GROUP BY, which may name a field by its place or its name.
    fn keys<'e>(
        &mut self,
        items: impl Iterator<Item = &'e ast::Expr>,
        fields: &[(String, Expr)],
        clause: &'static str,
    ) -> Result<Vec<Expr>> {
        self.level().clause = clause;
        let mut keys = Vec::new();
        for item in items {
            keys.push(
                match self
                    .named_field(item, fields, clause)
                    .map_err(|error| error.at(item.at))?
                {
                    Some(field) => self.duplicate(field)?,
                    None => self.expr(item)?,
                },
            );
        }
        Ok(keys)
    }

    fn named_field<'f>(
        &mut self,
        item: &ast::Expr,
        fields: &'f [(String, Expr)],
        clause: &str,
    ) -> Result<Option<&'f Expr>> {
        match &item.kind {
            ExprKind::Number(digits) => match digits
                .parse::<usize>()
                .ok()
                .and_then(|place| fields.get(place.checked_sub(1)?))
            {
                Some((_, field)) => Ok(Some(field)),
                None => Err(error!(
                    BAD_COLUMN_REFERENCE,
                    "{clause} position {digits} is not in select list"
                )),
            },
            ExprKind::Column(None, name)
                if clause != "GROUP BY"
                    || self
                        .level()
                        .scope
                        .columns()
                        .all(|column| column.name != *name) =>
            {
                let mut matches = fields
                    .iter()
                    .filter(|(field, _)| field == name)
                    .map(|(_, field)| field);
                match matches.next() {
                    Some(first) if matches.any(|other| other != first) => {
                        Err(error!(AMBIGUOUS_COLUMN, "{clause} \"{name}\" is ambiguous"))
                    }
                    first => Ok(first),
                }
            }
            _ => Ok(None),
        }
    }

    fn group(
        &mut self,
        rel: Rel,
        rows: std::ops::Range<Slot>,
        aggregates: Aggregates,
        keys: &[ast::Expr],
        projection: &mut Projection,
    ) -> Result<Rel> {
        let keys = self.keys(keys.iter(), &projection.fields, "GROUP BY")?;
        if keys
            .iter()
            .any(|key| key.reads(|slot| aggregates.calls.iter().any(|call| call.slot == slot)))
        {
            return Err(error!(
                GROUPING,
                "aggregate functions are not allowed in GROUP BY (ORA-00934)"
            ));
        }
        let mut grouper = self.grouper(aggregates, keys, rows);
        let Projection {
            fields,
            order,
            distinct_on,
            having,
        } = projection;
        for expr in fields
            .iter_mut()
            .map(|(_, expr)| expr)
            .chain(order)
            .chain(distinct_on)
            .chain(having.as_mut())
        {
            self.regroup(&mut grouper, expr)?;
        }
        Ok(grouper.over(rel).filtered(having.take()))
    }

    fn locks(&mut self, names: &[Name]) -> Result<Vec<RowSlots>> {
        let relations = &self.level().scope.relations;
        if let Some(name) = names
            .iter()
            .find(|name| !relations.iter().any(|relation| relation.is_named(name)))
        {
            return Err(missing_relation(name));
        }
        let lockable = |relation: &Relation| match &relation.row {
            None => Err(not_lockable("of anything but a table")
                .with_hint("Name the tables to lock with FOR UPDATE OF.")),
            Some(_) if relation.nullable => {
                Err(not_lockable("on the nullable side of an outer join"))
            }
            Some(row) if row.table.identity.owner == SYS => Err(system_object(&Name {
                schema: None,
                name: row.table.name().into(),
                at: 0,
            })),
            Some(row) => Ok(row.clone()),
        };
        let wanted = relations.iter().filter(|relation| {
            names.is_empty() || names.iter().any(|name| relation.is_named(name))
        });
        let locks = wanted.map(lockable).collect::<Result<Vec<_>>>()?;
        locks.iter().for_each(|row| self.used[row.id()] = true);
        Ok(locks)
    }

    fn project(
        &mut self,
        rel: Rel,
        own: Slot,
        projection: Projection,
        distinct: bool,
        order: &[OrderItem],
        locks: Vec<RowSlots>,
    ) -> Result<Bound> {
        let (mut fields, mut assignments, mut kept) = (projection.fields, Vec::new(), Vec::new());
        for (_, expr) in fields
            .iter_mut()
            .filter(|(_, expr)| !expr.ty.is(Kind::Unknown))
        {
            let value = std::mem::replace(expr, Expr::slot(0, expr.ty));
            *expr = Expr::slot(
                *kept.push_mut(self.store(value, own, &mut assignments)),
                expr.ty,
            );
        }
        let mut key = |expr: Expr| match assignments.iter().find(|(_, known)| known.is_same(&expr))
        {
            Some((slot, _)) => *slot,
            None => self.store(expr, own, &mut assignments),
        };
        let keys = projection
            .order
            .into_iter()
            .zip(order)
            .filter(|(expr, _)| !expr.ty.is(Kind::Unknown));
        let mut seen = FxHashSet::default();
        let keys: Vec<_> = keys
            .map(|(expr, item)| (key(expr), item.order))
            .filter(|(slot, _)| seen.insert(*slot))
            .collect();
        let distinct_on: Vec<_> = projection.distinct_on.into_iter().map(key).collect();
        kept.sort_unstable();
        kept.dedup();
        let mut rel = rel.computing(assignments);
        if distinct {
            if keys.iter().any(|(slot, _)| !kept.contains(slot)) {
                return Err(error!(
                    BAD_COLUMN_REFERENCE,
                    "for SELECT DISTINCT, ORDER BY expressions must appear in select list"
                ));
            }
            rel = Rel::Distinct(Box::new(rel), kept.clone());
        }
        if keys
            .iter()
            .take(distinct_on.len())
            .any(|(slot, _)| !distinct_on.contains(slot))
        {
            return Err(error!(
                BAD_COLUMN_REFERENCE,
                "SELECT DISTINCT ON expressions must match initial ORDER BY expressions"
            ));
        }
        if !keys.is_empty() {
            kept.extend(
                locks
                    .iter()
                    .map(RowSlots::id)
                    .chain(distinct_on.iter().copied()),
            );
            kept.sort_unstable();
            kept.dedup();
            rel = Rel::Sort(Box::new(rel), Sorting { keys, kept });
        }
        if !distinct_on.is_empty() {
            rel = Rel::Distinct(Box::new(rel), distinct_on);
        }
        Ok(Bound { rel, fields, locks })
    }
}

pub fn row_width(rows: &[Vec<ast::Expr>]) -> Result<usize> {
    let width = rows.first().map_or(0, Vec::len);
    match rows.iter().find(|row| row.len() != width) {
        Some(row) => Err(error!(SYNTAX, "VALUES lists must all be the same length").at(row[0].at)),
        None => Ok(width),
    }
}
