//! Which columns a name can stand for.

use super::Binder;
use super::group::Aggregates;
use super::tree::{Expr, Op, Output, RowSlots, Slot, Source};
use crate::error::{Result, SqlError, error};
use crate::parse::ast::{Alias, Name};
use crate::types::Kind;

/// One item of a FROM clause.
pub struct Relation {
    pub name: Option<String>,
    pub columns: Vec<Output>,
    pub row: Option<RowSlots>,
    /// Whether an outer join can leave it without a row.
    pub nullable: bool,
}

#[derive(Default)]
pub struct Scope {
    pub relations: Vec<Relation>,
    /// What `*` and unqualified names see, if USING has made that differ from the relations' columns.
    merged: Option<Vec<Output>>,
}

#[derive(Default)]
pub struct Level {
    pub scope: Scope,
    /// Earlier FROM items, which only LATERAL can see.
    pub hidden: bool,
    /// The clause being bound, for errors.
    pub clause: &'static str,
    /// Present where aggregates are allowed.
    pub aggregates: Option<Aggregates>,
    /// Present where a function may return rows, as in `SELECT generate_series(1, 3)`.
    pub row_function: Option<Option<(Source, Slot)>>,
}

impl Level {
    pub fn new(scope: Scope, clause: &'static str) -> Self {
        Self {
            scope,
            clause,
            ..Self::default()
        }
    }
}

impl Relation {
    pub fn new(
        name: Option<&str>,
        mut columns: Vec<Output>,
        alias: Option<&Alias>,
    ) -> Result<Self> {
        let Some(alias) = alias else {
            return Ok(Self {
                name: name.map(str::to_owned),
                columns,
                row: None,
                nullable: false,
            });
        };
        rename(&mut columns, alias)?;
        Self::new(Some(&alias.name), columns, None)
    }

    pub fn of_table(row: &RowSlots, alias: Option<&Alias>) -> Result<Self> {
        let columns = row.table.columns.iter().zip(row.columns());
        let columns = columns
            .map(|(column, slot)| Output {
                name: column.name.clone(),
                slot,
                ty: column.ty,
            })
            .collect();
        Ok(Self {
            row: Some(row.clone()),
            ..Self::new(Some(row.table.name()), columns, alias)?
        })
    }

    pub fn is_named(&self, name: &Name) -> bool {
        let in_schema = |schema: &String| {
            self.row
                .as_ref()
                .is_none_or(|row| row.table.identity.owner == *schema)
        };
        self.name.as_ref() == Some(&name.name) && name.schema.as_ref().is_none_or(in_schema)
    }
}

pub fn rename(columns: &mut [Output], alias: &Alias) -> Result<()> {
    let (name, available, given) = (&alias.name, columns.len(), alias.columns.len());
    if given > available {
        return Err(error!(
            BAD_COLUMN_REFERENCE,
            "table \"{name}\" has {available} columns available but {given} columns specified"
        ));
    }
    columns
        .iter_mut()
        .zip(&alias.columns)
        .for_each(|(column, name)| column.name.clone_from(name));
    Ok(())
}

/// The one match, if there is any.
pub fn only<T>(mut matches: impl Iterator<Item = T>, name: &str) -> Result<Option<T>> {
    match (matches.next(), matches.next()) {
        (first, None) => Ok(first),
        _ => Err(error!(
            AMBIGUOUS_COLUMN,
            "column reference \"{name}\" is ambiguous (ORA-00918)"
        )
        .with_hint("Name its table too.")),
    }
}

impl From<Relation> for Scope {
    fn from(relation: Relation) -> Self {
        Self {
            relations: vec![relation],
            merged: None,
        }
    }
}

impl Scope {
    pub fn columns(&self) -> impl Iterator<Item = &Output> {
        let own = self
            .relations
            .iter()
            .filter(|_| self.merged.is_none())
            .flat_map(|relation| &relation.columns);
        self.merged.iter().flatten().chain(own)
    }

    /// Both scopes. `shared` comes first, and replaces the columns of its names.
    pub fn join(mut self, right: Scope, mut shared: Vec<Output>) -> Result<Self> {
        for name in right
            .relations
            .iter()
            .filter_map(|relation| relation.name.as_ref())
        {
            if self
                .relations
                .iter()
                .any(|relation| relation.name.as_ref() == Some(name))
            {
                return Err(error!(
                    DUPLICATE_ALIAS,
                    "table name \"{name}\" specified more than once"
                )
                .with_hint("Give one an alias."));
            }
        }
        if !shared.is_empty() || self.merged.is_some() || right.merged.is_some() {
            let others = self.columns().chain(right.columns());
            let others: Vec<_> = others
                .filter(|column| shared.iter().all(|key| key.name != column.name))
                .cloned()
                .collect();
            shared.extend(others);
            self.merged = Some(shared);
        }
        self.relations.extend(right.relations);
        Ok(self)
    }

    /// Makes the first relation's names stand for another row of the same table.
    pub fn replace_first(&mut self, relation: Relation) {
        self.merged
            .iter_mut()
            .flatten()
            .zip(&relation.columns)
            .for_each(|(merged, column)| merged.slot = column.slot);
        self.relations[0] = relation;
    }

    fn find(&self, table: Option<&Name>, name: &str) -> Result<Option<Expr>> {
        let relations = || {
            self.relations
                .iter()
                .filter(|relation| table.is_none_or(|table| relation.is_named(table)))
        };
        let column = match table {
            Some(_) => only(
                relations()
                    .flat_map(|relation| &relation.columns)
                    .filter(|column| column.name == name),
                name,
            )?,
            None => only(self.columns().filter(|column| column.name == name), name)?,
        };
        if column.is_none() && name == "rowid" {
            let row = only(
                relations().filter_map(|relation| relation.row.as_ref()),
                name,
            )?;
            return Ok(row.map(|row| Expr::slot(row.rowid(), Kind::Text)));
        }
        Ok(column.map(|column| Expr::slot(column.slot, column.ty)))
    }
}

pub fn missing_relation(table: &Name) -> SqlError {
    error!(
        UNDEFINED_TABLE,
        "missing FROM-clause entry for table \"{table}\""
    )
    .at(table.at)
}

impl Binder<'_> {
    /// Records that a slot is read.
    pub(super) fn read(&mut self, expr: Expr) -> Expr {
        if let Some(slot) = expr.as_slot() {
            self.used[slot] = true;
            self.references.push(slot);
        }
        expr
    }

    pub(super) fn column(&mut self, table: Option<&Name>, name: &str) -> Result<Expr> {
        for scope in self
            .levels
            .iter()
            .rev()
            .filter(|level| !level.hidden)
            .map(|level| &level.scope)
        {
            if let Some(column) = scope.find(table, name)? {
                return Ok(self.read(column));
            }
            if let Some(table) = table.filter(|table| {
                scope
                    .relations
                    .iter()
                    .any(|relation| relation.is_named(table))
            }) {
                return Err(error!(
                    UNDEFINED_COLUMN,
                    "column {table}.{name} does not exist (ORA-00904)"
                ));
            }
        }
        match (table, name) {
            (Some(sequence), "nextval") => self.sequence_value(sequence, Op::NextValue),
            (Some(sequence), "currval") => self.sequence_value(sequence, Op::CurrentValue),
            (Some(table), _) => Err(missing_relation(table)),
            (None, "rownum") => {
                Err(SqlError::unsupported("ROWNUM")
                    .with_hint("Use LIMIT, or FETCH FIRST n ROWS ONLY."))
            }
            (None, _) => Err(error!(
                UNDEFINED_COLUMN,
                "column \"{name}\" does not exist (ORA-00904)"
            )),
        }
    }

    /// The columns of `*` or `table.*`.
    pub(super) fn wildcard(&mut self, table: Option<&Name>) -> Result<Vec<(String, Expr)>> {
        let mut scopes = self
            .levels
            .iter()
            .rev()
            .filter(|level| !level.hidden)
            .map(|level| &level.scope);
        let columns: Vec<Output> = match table {
            Some(table) => {
                let relation = scopes
                    .flat_map(|scope| &scope.relations)
                    .find(|relation| relation.is_named(table));
                relation
                    .ok_or_else(|| missing_relation(table))?
                    .columns
                    .clone()
            }
            None => {
                let scope = scopes.next().filter(|scope| !scope.relations.is_empty());
                scope
                    .ok_or_else(|| {
                        error!(SYNTAX, "SELECT * with no tables specified is not valid")
                    })?
                    .columns()
                    .cloned()
                    .collect()
            }
        };
        self.spend(columns.len())?;
        Ok(columns
            .into_iter()
            .map(|column| (column.name, self.read(Expr::slot(column.slot, column.ty))))
            .collect())
    }
}
