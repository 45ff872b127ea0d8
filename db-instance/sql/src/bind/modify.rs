//! INSERT, UPDATE, DELETE and COPY FROM, with the defaults and checks of their tables.

use std::sync::Arc;

use super::query::row_width;
use super::scope::{Level, Relation, Scope};
use super::tree::{Action, Conflict, Expr, NewRow, Op, Rel, RowSlots, Slot, Source, Statement};
use super::{Binder, Bound, undefined_column};
use crate::dictionary::{Column, Table};
use crate::error::{Result, SqlError, error};
use crate::parse;
use crate::parse::ast::{self, Alias, Body, CopyFormat, ExprKind, Name, Privilege};
use crate::types::Value;

/// The places of the named columns.
fn places<'n>(table: &Table, names: impl Iterator<Item = &'n Name>) -> Result<Vec<usize>> {
    let mut places = Vec::new();
    for name in names {
        let place = table
            .position(&name.name)
            .ok_or_else(|| undefined_column(table, &name.name).at(name.at))?;
        if places.contains(&place) {
            return Err(error!(
                DUPLICATE_COLUMN,
                "column \"{name}\" specified more than once"
            )
            .at(name.at));
        }
        places.push(place);
    }
    Ok(places)
}

fn check_assignable(column: &Column) -> Result<()> {
    if column.generated_always {
        return Err(error!(
            GENERATED_ALWAYS,
            "column \"{}\" is GENERATED ALWAYS, and takes only DEFAULT", column.name
        ));
    }
    Ok(())
}

/// The columns that `width` values fill: those named, or else the table's first.
fn targets(table: &Table, names: &[Name], width: usize) -> Result<Vec<usize>> {
    let targets = if names.is_empty() {
        (0..width.min(table.columns.len())).collect()
    } else {
        places(table, names.iter())?
    };
    match width.cmp(&targets.len()) {
        std::cmp::Ordering::Equal => Ok(targets),
        std::cmp::Ordering::Greater => Err(error!(
            SYNTAX,
            "INSERT has more expressions than target columns (ORA-00913)"
        )),
        std::cmp::Ordering::Less => Err(error!(
            SYNTAX,
            "INSERT has more target columns than expressions (ORA-00947)"
        )),
    }
}

impl Binder<'_> {
    /// Binds text from the dictionary, which sees nothing of the statement around it.
    fn stored(
        &mut self,
        table: &Table,
        level: Level,
        bind: impl FnOnce(&mut Self) -> Result<Expr>,
    ) -> Result<Expr> {
        let (levels, parameters, clause) = (
            std::mem::take(&mut self.levels),
            self.parameters.take(),
            level.clause,
        );
        self.definer = Some(table.identity.owner.clone());
        let (expr, _) = self.within(level, bind).map_err(SqlError::unplaced)?;
        (self.levels, self.parameters, self.definer) = (levels, parameters, None);
        if expr.any(&mut |expr| matches!(expr.op, Op::Subquery { .. })) {
            return Err(SqlError::unsupported(format_args!(
                "a subquery in {clause}"
            )));
        }
        Ok(expr)
    }

    fn default(&mut self, table: &Table, column: &Column) -> Result<Expr> {
        let Some(text) = &column.default else {
            return Ok(Expr::constant(Value::Null, column.ty));
        };
        self.stored(table, Level::new(Scope::default(), "DEFAULT"), |binder| {
            let value = binder.expr(&parse::expression(text)?)?;
            binder.assign(value, table, column)
        })
    }

    /// A value that is given for a column, which may be DEFAULT.
    fn given(&mut self, expr: &ast::Expr, table: &Table, place: usize) -> Result<Expr> {
        let column = &table.columns[place];
        if matches!(expr.kind, ExprKind::Default) {
            return self.default(table, column);
        }
        let value = self.expr(expr)?;
        check_assignable(column)
            .and_then(|()| self.assign(value, table, column))
            .map_err(|error| error.at(expr.at))
    }

    /// Completes a row of which `filled` is there: from `old`, or else from the defaults. Then checks it.
    fn complete(
        &mut self,
        row: RowSlots,
        filled: &[usize],
        old: Option<&RowSlots>,
        assignments: &mut Vec<(Slot, Expr)>,
    ) -> Result<NewRow> {
        let (table, named) = (&*row.table, self.references.len());
        for (place, column) in table
            .columns
            .iter()
            .enumerate()
            .filter(|(place, _)| !filled.contains(place))
        {
            let value = match old {
                Some(old) => self.read(Expr::slot(old.first + place, column.ty)),
                None => self.default(table, column)?,
            };
            assignments.push((row.first + place, value));
        }
        let mut checks = Vec::new();
        for check in &table.checks {
            let level = Level::new(
                Relation {
                    row: None,
                    ..Relation::of_table(&row, None)?
                }
                .into(),
                "CHECK",
            );
            let holds = self.stored(table, level, |binder| {
                binder.condition(&parse::expression(&check.condition)?, "CHECK")
            })?;
            checks.push(self.store(holds, 0, assignments));
        }
        // None of that was named by the statement, or needs a privilege.
        self.references.truncate(named);
        Ok(NewRow { row, checks })
    }

    /// Marks what changing a row reads: its id and its keys.
    fn read_keys(&mut self, row: &RowSlots) {
        self.used[row.id()] = true;
        row.table
            .indexes
            .iter()
            .flat_map(|index| &index.columns)
            .for_each(|(column, _)| self.used[row.first + column] = true);
    }

    pub(super) fn copy_in(
        &mut self,
        name: &Name,
        columns: &[Name],
        format: &CopyFormat,
    ) -> Result<Statement<Rel>> {
        let table = self.writable_table(name, Privilege::Insert)?;
        let filled = targets(
            &table,
            columns,
            if columns.is_empty() {
                table.columns.len()
            } else {
                columns.len()
            },
        )?;
        let (row, mut assignments) = (self.row_slots(table), Vec::new());
        let new = self.complete(row, &filled, None, &mut assignments)?;
        Ok(self.finish(
            Rel::single().computing(assignments),
            Action::CopyIn(new, filled, format.clone()),
            None,
        ))
    }

    /// For DDL: a statement that fills the columns from `kept` on with their defaults in every row, and
    /// checks every row. Binding it also proves that every default and condition makes sense.
    pub fn revision(&mut self, table: &Arc<Table>, kept: usize) -> Result<Statement<Rel>> {
        table
            .columns
            .iter()
            .try_for_each(|column| self.default(table, column).map(drop))?;
        let (old, row) = (self.row_slots(table.clone()), self.row_slots(table.clone()));
        self.read_keys(&old);
        let copy = |place: usize| {
            (
                row.first + place,
                self.read(Expr::slot(old.first + place, table.columns[place].ty)),
            )
        };
        let mut assignments: Vec<_> = (0..kept).map(copy).collect();
        let new = self.complete(row, &(0..kept).collect::<Vec<_>>(), None, &mut assignments)?;
        Ok(self.finish(
            Rel::Scan(old.clone()).computing(assignments),
            Action::Update(old, new),
            None,
        ))
    }

    /// For CREATE TABLE AS: inserts a query's rows into a table that no name leads to yet.
    pub fn filling(&mut self, table: &Arc<Table>, query: &ast::Query) -> Result<Statement<Rel>> {
        let (root, new) = self.insert_source(table, &[], Some(query))?;
        Ok(self.finish(root, Action::Insert(new, None), None))
    }

    pub(super) fn modify(&mut self, modify: &ast::Modify) -> Result<Statement<Rel>> {
        let privilege = match &modify.action {
            ast::Action::Insert { .. } => Privilege::Insert,
            ast::Action::Change { assignments, .. } if assignments.is_empty() => Privilege::Delete,
            ast::Action::Change { .. } => Privilege::Update,
        };
        let (table, alias) = (
            self.writable_table(&modify.table, privilege)?,
            modify.alias.as_ref(),
        );
        self.with_named(&modify.with, |binder| {
            let (root, action, scope, on_conflict) = match &modify.action {
                ast::Action::Insert {
                    columns,
                    source,
                    conflict,
                } => {
                    let (root, new) = binder.insert_source(&table, columns, source.as_deref())?;
                    let conflict = conflict
                        .as_ref()
                        .map(|conflict| binder.conflict(conflict, &new.row, alias))
                        .transpose()?;
                    let (scope, (conflict, on_conflict)) = (
                        Relation::of_table(&new.row, alias)?.into(),
                        conflict.unzip(),
                    );
                    (
                        root,
                        Action::Insert(new, conflict),
                        scope,
                        on_conflict.flatten(),
                    )
                }
                ast::Action::Change {
                    assignments,
                    from,
                    filter,
                } => {
                    let (root, action, scope) =
                        binder.change(&table, alias, assignments, from, filter.as_ref())?;
                    (root, action, scope, None)
                }
            };
            let returning = (!modify.returning.is_empty()).then(|| {
                let (fields, _) = binder.within(Level::new(scope, "RETURNING"), |binder| {
                    binder.select_list(&modify.returning)
                })?;
                binder.client_outputs(Bound {
                    rel: Rel::single(),
                    fields,
                    locks: Vec::new(),
                })
            });
            let (returning, outputs) = returning.transpose()?.unzip();
            binder.authorize_reading(&action)?;
            Ok(Statement {
                returning,
                on_conflict,
                ..binder.finish(root, action, outputs)
            })
        })
    }

    /// A change that names its table's columns, as in WHERE or RETURNING, can tell their values.
    fn authorize_reading(&self, action: &Action) -> Result<()> {
        let rows = match action {
            Action::Insert(
                new,
                Some(Conflict {
                    update: Some((old, _)),
                    ..
                }),
            )
            | Action::Update(old, new) => [old, &new.row],
            Action::Insert(new, _) => [&new.row; 2],
            Action::Delete(old) => [old; 2],
            _ => return Ok(()),
        };
        match self
            .references
            .iter()
            .any(|slot| rows.iter().any(|row| row.all().contains(slot)))
        {
            true => self.authorize(&rows[0].table.identity, Privilege::Select),
            false => Ok(()),
        }
    }

    fn insert_source(
        &mut self,
        table: &Arc<Table>,
        names: &[Name],
        source: Option<&ast::Query>,
    ) -> Result<(Rel, NewRow)> {
        let (row, mut assignments) = (self.row_slots(table.clone()), Vec::new());
        let (rel, filled) = match source {
            None => (Rel::single(), Vec::new()),
            Some(ast::Query {
                body: Body::Values(rows),
                with,
                order,
                limit: None,
                offset: None,
                lock: None,
            }) if with.is_empty() && order.is_empty() => {
                let filled = targets(table, names, row_width(rows)?)?;
                let (rows, _) = self.within(Level::new(Scope::default(), "VALUES"), |binder| {
                    let typed = |row: &Vec<_>| {
                        row.iter()
                            .zip(&filled)
                            .map(|(expr, place)| binder.given(expr, table, *place))
                            .collect()
                    };
                    rows.iter().map(typed).collect()
                })?;
                (
                    Rel::Source(
                        Source::Values(rows),
                        filled.iter().map(|place| row.first + place).collect(),
                    ),
                    filled,
                )
            }
            Some(query) => {
                let bound = self.query(query, false)?;
                let filled = targets(table, names, bound.fields.len())?;
                for ((_, value), place) in bound.fields.into_iter().zip(&filled) {
                    check_assignable(&table.columns[*place])?;
                    assignments.push((
                        row.first + place,
                        self.assign(value, table, &table.columns[*place])?,
                    ));
                }
                (bound.rel, filled)
            }
        };
        let new = self.complete(row, &filled, None, &mut assignments)?;
        Ok((rel.computing(assignments), new))
    }

    /// The row that SET makes of `old`, computed after each row of `rel`.
    fn updated(
        &mut self,
        rel: Rel,
        old: &RowSlots,
        set: &[(Name, ast::Expr)],
    ) -> Result<(Rel, NewRow)> {
        let table = &*old.table;
        let level = self.level();
        level.clause = "UPDATE";
        let target = level.scope.relations[0].name.as_ref();
        if let Some((name, _)) = set
            .iter()
            .find(|(name, _)| name.schema.is_some() && name.schema.as_ref() != target)
        {
            return Err(undefined_column(table, &name.to_string()).at(name.at));
        }
        let (filled, row) = (
            places(table, set.iter().map(|(name, _)| name))?,
            self.row_slots(old.table.clone()),
        );
        let values = set
            .iter()
            .zip(&filled)
            .map(|((_, expr), place)| Ok((row.first + place, self.given(expr, table, *place)?)));
        let mut assignments = values.collect::<Result<Vec<_>>>()?;
        self.read_keys(old);
        let new = self.complete(row, &filled, Some(old), &mut assignments)?;
        Ok((rel.computing(assignments), new))
    }

    fn change(
        &mut self,
        table: &Arc<Table>,
        alias: Option<&Alias>,
        set: &[(Name, ast::Expr)],
        from: &[ast::From],
        filter: Option<&ast::Expr>,
    ) -> Result<(Rel, Action, Scope)> {
        self.relations += 1;
        let old = self.row_slots(table.clone());
        let (rel, scope) = self.tables(
            Some((
                Rel::Scan(old.clone()),
                Relation::of_table(&old, alias)?.into(),
            )),
            old.first,
            from,
        )?;
        let ((root, new), mut scope) = self.within(Level::new(scope, ""), |binder| {
            let mut rel = rel.filtered(binder.clause(filter, "WHERE")?);
            if !from.is_empty() {
                // A row that joins with several others is changed once.
                rel = Rel::Distinct(Box::new(rel), vec![old.id()]);
            }
            if set.is_empty() {
                Ok((rel, None))
            } else {
                binder
                    .updated(rel, &old, set)
                    .map(|(rel, new)| (rel, Some(new)))
            }
        })?;
        self.read_keys(&old);
        let Some(new) = new else {
            return Ok((root, Action::Delete(old), scope));
        };
        scope.replace_first(Relation::of_table(&new.row, alias)?);
        Ok((root, Action::Update(old, new), scope))
    }

    fn conflict(
        &mut self,
        conflict: &ast::Conflict,
        proposed: &RowSlots,
        alias: Option<&Alias>,
    ) -> Result<(Conflict, Option<Rel>)> {
        let table = &*proposed.table;
        let columns = conflict.columns.iter().map(|name| {
            table
                .position(name)
                .ok_or_else(|| undefined_column(table, name))
        });
        let columns = columns.collect::<Result<Vec<_>>>()?;
        let targeted = conflict.constraint.is_some() || !columns.is_empty();
        let arbiters = table.indexes.iter().enumerate().filter(|(_, index)| {
            let same_columns = index.columns.len() == columns.len()
                && index
                    .columns
                    .iter()
                    .all(|(column, _)| columns.contains(column));
            index.unique
                && (!targeted
                    || same_columns
                    || conflict.constraint.as_deref() == Some(index.name()))
        });
        let arbiters: Vec<_> = arbiters.map(|(place, _)| place).collect();
        if targeted && arbiters.is_empty() {
            return Err(error!(
                BAD_COLUMN_REFERENCE,
                "there is no unique constraint matching the ON CONFLICT specification"
            ));
        }
        if conflict.assignments.is_empty() {
            return Ok((
                Conflict {
                    arbiters,
                    update: None,
                },
                None,
            ));
        }
        if !targeted {
            return Err(error!(
                SYNTAX,
                "ON CONFLICT DO UPDATE needs columns or a constraint name"
            ));
        }
        self.authorize(&table.identity, Privilege::Update)?;
        let old = self.row_slots(proposed.table.clone());
        let excluded = Relation {
            name: Some("excluded".to_owned()),
            row: None,
            ..Relation::of_table(proposed, None)?
        };
        let scope =
            Scope::from(Relation::of_table(&old, alias)?).join(excluded.into(), Vec::new())?;
        let ((rel, new), _) = self.within(Level::new(scope, ""), |binder| {
            let rel = Rel::single().filtered(binder.clause(conflict.filter.as_ref(), "WHERE")?);
            binder.updated(rel, &old, &conflict.assignments)
        })?;
        Ok((
            Conflict {
                arbiters,
                update: Some((old, new)),
            },
            Some(rel),
        ))
    }
}
