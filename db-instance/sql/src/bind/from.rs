//! The FROM clause.

use std::sync::Arc;

use super::scope::{Level, Relation, Scope, only, rename};
use super::tree::{Expr, Join, Op, Output, Rel, Slot, Source};
use super::{Binder, MAX_RELATIONS, undefined_table};
use crate::error::{Result, SqlError, error};
use crate::function::Needs;
use crate::parse::ast::{self, Alias, From, JoinCondition, JoinKind, Name, Privilege};
use crate::types::Type;
use crate::views::View;

/// A query that WITH has named. It is bound anew, and so runs anew, for each use.
pub struct NamedQuery {
    definition: Arc<(Alias, ast::Query)>,
    /// How many levels enclosed it.
    levels: usize,
    used: bool,
}

impl Binder<'_> {
    pub(super) fn with_named<T>(
        &mut self,
        with: &ast::With,
        bind: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let (outer, levels) = (self.named_queries.len(), self.levels.len());
        for definition in with {
            let name = &definition.0.name;
            if self.named_queries.len() >= MAX_RELATIONS {
                return Err(too_many_relations());
            }
            if self.named_queries[outer..]
                .iter()
                .any(|named| named.definition.0.name == *name)
            {
                return Err(error!(
                    DUPLICATE_ALIAS,
                    "WITH query name \"{name}\" specified more than once"
                ));
            }
            self.named_queries.push(NamedQuery {
                definition: definition.clone(),
                levels,
                used: false,
            });
        }
        let bound = bind(self)?;
        self.named_queries.truncate(outer);
        Ok(bound)
    }

    /// Joins the items to `joined`, which holds the slots from `first` on.
    pub(super) fn tables(
        &mut self,
        mut joined: Option<(Rel, Scope)>,
        first: Slot,
        items: &[From],
    ) -> Result<(Rel, Scope)> {
        for item in items {
            joined = Some(match joined {
                None => self.table_item(item)?,
                Some((left, scope)) => {
                    let (right, [left_scope, right_scope], lateral) =
                        self.right_side(scope, first, item)?;
                    (
                        left.beside(right, lateral),
                        left_scope.join(right_scope, Vec::new())?,
                    )
                }
            });
        }
        Ok(joined.unwrap_or_else(|| (Rel::single(), Scope::default())))
    }

    /// Binds an item after others, whose slots start at `first`. Says whether it reads them.
    fn right_side(
        &mut self,
        left: Scope,
        first: Slot,
        item: &From,
    ) -> Result<(Rel, [Scope; 2], bool)> {
        let (left_slots, start) = (first..self.used.len(), self.references.len());
        let ((rel, right), left) = self.within(
            Level {
                scope: left,
                hidden: true,
                ..Level::default()
            },
            |binder| binder.table_item(item),
        )?;
        Ok((
            rel,
            [left, right],
            self.references[start..]
                .iter()
                .any(|slot| left_slots.contains(slot)),
        ))
    }

    /// Binds with the earlier items of this FROM clause in sight.
    fn laterally<T>(&mut self, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let earlier = self
            .levels
            .iter()
            .rposition(|level| !level.hidden)
            .map_or(0, |place| place + 1)..self.levels.len();
        self.levels[earlier.clone()]
            .iter_mut()
            .for_each(|level| level.hidden = false);
        let (bound, _) = self.within(Level::new(Scope::default(), "FROM"), bind)?;
        self.levels[earlier]
            .iter_mut()
            .for_each(|level| level.hidden = true);
        Ok(bound)
    }

    fn table_item(&mut self, item: &From) -> Result<(Rel, Scope)> {
        if let From::Join(join) = item {
            return self.nested(1, |binder| binder.join(join));
        }
        self.relation(item)
            .map(|(rel, relation)| (rel, relation.into()))
    }

    fn relation(&mut self, item: &From) -> Result<(Rel, Relation)> {
        self.relations += 1;
        match item {
            _ if self.relations > MAX_RELATIONS => Err(too_many_relations()),
            From::Table(name, alias) => self.named_relation(name, alias.as_ref()),
            From::Function(name, arguments, alias) => {
                self.function_relation(name, arguments, alias.as_ref())
            }
            From::Subquery {
                query,
                alias,
                lateral,
            } => {
                let derive = |binder: &mut Self| binder.derived(query);
                let (rel, columns) = if *lateral {
                    self.laterally(derive)?
                } else {
                    derive(self)?
                };
                Ok((rel, Relation::new(None, columns, alias.as_ref())?))
            }
            From::Join(_) => unreachable!("a join is no single relation"),
        }
    }

    fn derived(&mut self, query: &ast::Query) -> Result<(Rel, Vec<Output>)> {
        let bound = self.query(query, false)?;
        self.settle(bound)
    }

    fn named_relation(&mut self, name: &Name, alias: Option<&Alias>) -> Result<(Rel, Relation)> {
        let named = self
            .named_queries
            .iter()
            .rposition(|named| name.schema.is_none() && named.definition.0.name == name.name);
        let (rel, columns) = match named {
            Some(place) => self.named_query(place)?,
            None => match self.table(name)? {
                Some(table) => {
                    self.authorize(&table.identity, Privilege::Select)?;
                    let row = self.row_slots(table);
                    return Relation::of_table(&row, alias)
                        .map(|relation| (Rel::Scan(row), relation));
                }
                None => self.view(name)?,
            },
        };
        Ok((rel, Relation::new(Some(&name.name), columns, alias)?))
    }

    fn named_query(&mut self, place: usize) -> Result<(Rel, Vec<Output>)> {
        let mut later = self.named_queries.split_off(place);
        let (inner_levels, volatile_calls) =
            (self.levels.split_off(later[0].levels), self.volatile_calls);
        let (alias, query) = &*later[0].definition;
        let (rel, mut columns) = self.derived(query)?;
        rename(&mut columns, alias)?;
        if later[0].used && self.volatile_calls > volatile_calls {
            return Err(SqlError::unsupported(format_args!(
                "using WITH query \"{}\" twice, when it calls a volatile function,",
                alias.name
            )));
        }
        later[0].used = true;
        self.levels.extend(inner_levels);
        self.named_queries.extend(later);
        Ok((rel, columns))
    }

    fn view(&mut self, name: &Name) -> Result<(Rel, Vec<Output>)> {
        let view =
            View::find(name.schema.as_deref(), &name.name).ok_or_else(|| undefined_table(name))?;
        if view.needs_dba() {
            self.rights
                .require_dba(format_args!("reading \"{name}\""))?;
        }
        if view.needs_catalog() {
            self.needs = self.needs.max(Needs::Catalog);
        }
        let columns: Vec<_> = view
            .columns()?
            .into_iter()
            .map(|column| self.new_output(column.name, column.ty))
            .collect();
        Ok((
            Rel::Source(
                Source::View(view),
                columns.iter().map(|column| column.slot).collect(),
            ),
            columns,
        ))
    }

    pub(super) fn new_output(&mut self, name: String, ty: Type) -> Output {
        Output {
            name,
            slot: self.new_slot(),
            ty,
        }
    }

    fn function_relation(
        &mut self,
        name: &Name,
        arguments: &[ast::Expr],
        alias: Option<&Alias>,
    ) -> Result<(Rel, Relation)> {
        let (source, ty) = self.laterally(|binder| {
            let arguments = binder.exprs(arguments)?;
            match (name.schema.as_deref(), name.name.as_str()) {
                (
                    None | Some("pg_catalog"),
                    function @ ("generate_series" | "unnest" | "pg_sleep"),
                ) => binder.row_function(function, arguments),
                (None | Some("pg_catalog"), function) => {
                    let value = binder.apply(function, arguments)?;
                    Ok((Source::Values(vec![vec![value.clone()]]), value.ty))
                }
                _ => Err(super::call::no_function(&name.to_string(), &arguments)),
            }
            .map_err(|error| error.at(name.at))
        })?;
        let column = self.new_output(alias.map_or(&name.name, |alias| &alias.name).clone(), ty);
        Ok((
            Rel::Source(source, vec![column.slot]),
            Relation::new(Some(&name.name), vec![column], alias)?,
        ))
    }

    fn join(&mut self, join: &ast::Join) -> Result<(Rel, Scope)> {
        let first = self.used.len();
        let (left, scope) = self.table_item(&join.left)?;
        let (right, scopes, lateral) = self.right_side(scope, first, &join.right)?;
        self.join_sides(
            join,
            Box::new(Join {
                kind: join.kind,
                left,
                right,
                condition: None,
                lateral,
            }),
            scopes,
        )
    }

    fn join_sides(
        &mut self,
        join: &ast::Join,
        mut bound: Box<Join>,
        mut scopes: [Scope; 2],
    ) -> Result<(Rel, Scope)> {
        let nullable = [JoinKind::Right, JoinKind::Left]
            .map(|kind| join.kind == kind || join.kind == JoinKind::Full);
        if bound.lateral && nullable[0] {
            return Err(error!(
                BAD_COLUMN_REFERENCE,
                "a LATERAL item cannot read the other side of a RIGHT or FULL JOIN"
            ));
        }
        for (scope, nullable) in scopes.iter_mut().zip(nullable) {
            scope
                .relations
                .iter_mut()
                .for_each(|relation| relation.nullable |= nullable);
        }
        let [left, right] = scopes;
        let names = match &join.condition {
            JoinCondition::On(_) => Vec::new(),
            JoinCondition::Using(names) => names.clone(),
            JoinCondition::Natural => left
                .columns()
                .map(|column| column.name.clone())
                .filter(|name| right.columns().any(|other| other.name == *name))
                .collect(),
        };
        let (mut terms, mut shared, mut assignments) = (Vec::new(), Vec::new(), Vec::new());
        for name in names {
            let pair = vec![
                self.shared_column(&left, &name)?,
                self.shared_column(&right, &name)?,
            ];
            terms.push(self.operator("=", pair.clone())?);
            let (mut pair, ty) = self.unify(pair, "JOIN/USING")?;
            let value = match join.kind {
                JoinKind::Full => Expr::new(Op::Coalesce, pair, ty),
                kind => pair.swap_remove(usize::from(kind == JoinKind::Right)),
            };
            shared.push(Output {
                name,
                slot: self.store(value, 0, &mut assignments),
                ty,
            });
        }
        let on = if let JoinCondition::On(on) = &join.condition {
            Some(on)
        } else {
            None
        };
        let (on, scope) = self.within(Level::new(left.join(right, shared)?, ""), |binder| {
            binder.clause(on, "JOIN/ON")
        })?;
        bound.condition = on.or((!terms.is_empty()).then(|| Expr::test(Op::And, terms)));
        if join.kind == JoinKind::Right {
            std::mem::swap(&mut bound.left, &mut bound.right);
            bound.kind = JoinKind::Left;
        }
        Ok((Rel::Join(bound).computing(assignments), scope))
    }

    fn shared_column(&mut self, scope: &Scope, name: &str) -> Result<Expr> {
        let column = only(scope.columns().filter(|column| column.name == name), name)?;
        let column = column.ok_or_else(|| {
            error!(
                UNDEFINED_COLUMN,
                "column \"{name}\" of the USING clause is not on both sides"
            )
        })?;
        Ok(self.read(Expr::slot(column.slot, column.ty)))
    }
}

fn too_many_relations() -> SqlError {
    error!(
        TOO_COMPLEX,
        "statement reads more than {MAX_RELATIONS} tables and subqueries"
    )
    .with_hint("Split it.")
}
