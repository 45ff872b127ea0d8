//! CREATE, ALTER and DROP TABLE.

use std::sync::Arc;

use ashlar_engine::SegmentKind;

use super::Definer;
use super::index::IndexRequest;
use crate::bind::tree::Action;
use crate::bind::undefined_column;
use crate::dictionary::{Check, Column, KeyConstraint, Object, Sequence, Table};
use crate::error::{Notice, Result, SqlError, error};
use crate::function::MAX_VALUE_BYTES;
use crate::parse::ast::{ColumnDefinition, Constraint, CreateTable, Name, Query, TableChange};
use crate::types::{Kind, Type};

const MAX_COLUMNS: usize = 1000;

fn add_column(table: &mut Table, column: Column) -> Result<()> {
    let (name, ty) = (&column.name, column.ty);
    if ty.array || ty.kind.is_reference() {
        return Err(SqlError::unsupported(format_args!("a column of type {ty}")));
    }
    if name == "rowid" {
        return Err(error!(
            DUPLICATE_COLUMN,
            "column name \"rowid\" belongs to the ROWID pseudo-column"
        ));
    }
    if table.position(name).is_some() {
        return Err(error!(
            DUPLICATE_COLUMN,
            "column \"{name}\" specified more than once (ORA-00957)"
        ));
    }
    if table.columns.len() == MAX_COLUMNS {
        return Err(error!(
            TOO_MANY_COLUMNS,
            "tables can have at most {MAX_COLUMNS} columns (ORA-01792)"
        ));
    }
    table.columns.push(column);
    if table
        .columns
        .iter()
        .map(|column| column.ty.padding(""))
        .sum::<usize>()
        > MAX_VALUE_BYTES
    {
        return Err(error!(
            LIMIT,
            "the CHAR columns of a table can take at most {MAX_VALUE_BYTES} bytes together"
        )
        .with_hint("Use VARCHAR."));
    }
    Ok(())
}

fn column_named<'a>(table: &'a mut Table, name: &str) -> Result<&'a mut Column> {
    let place = table
        .position(name)
        .ok_or_else(|| undefined_column(table, name))?;
    Ok(&mut table.columns[place])
}

impl Definer<'_> {
    pub(super) async fn create_table(&mut self, create: &CreateTable) -> Result<String> {
        let mut tag = "CREATE TABLE".to_owned();
        if self.claim_free(&create.name, create.if_not_exists).await? {
            let name = &create.name.name;
            let (identity, placement) = (
                self.identity(name).await?,
                self.place(SegmentKind::Table, name, &create.storage, None)
                    .await?,
            );
            let mut table = Table {
                identity,
                placement,
                columns: Vec::new(),
                indexes: Vec::new(),
                checks: Vec::new(),
            };
            if let Some((names, query)) = &create.query {
                tag = format!(
                    "SELECT {}",
                    self.fill_from_query(&mut table, names, query).await?
                );
            }
            self.change_table(table, &create.elements).await?;
        }
        Ok(tag)
    }

    async fn fill_from_query(
        &mut self,
        table: &mut Table,
        names: &[String],
        query: &Query,
    ) -> Result<u64> {
        let plan = self
            .execution(|binder| binder.top_query(query, Action::Select))
            .await?
            .plan()
            .clone();
        let outputs = plan.statement.outputs.as_deref().unwrap_or_default();
        if names.len() > outputs.len() || outputs.is_empty() {
            return Err(error!(
                SYNTAX,
                "the query has too few columns for the table"
            ));
        }
        for (place, output) in outputs.iter().enumerate() {
            add_column(
                table,
                Column::new(names.get(place).unwrap_or(&output.name), output.ty),
            )?;
        }
        let table = Arc::new(table.clone());
        let mut execution = self
            .execution(|binder| binder.filling(&table, query))
            .await?;
        execution.apply(self.transaction).await?;
        Ok(execution.count)
    }

    pub(super) async fn alter_table(
        &mut self,
        name: &Name,
        if_exists: bool,
        changes: &[TableChange],
    ) -> Result<()> {
        match self.claim_table(name, if_exists).await? {
            Some(table) => self.change_table(table, changes).await,
            None => Ok(()),
        }
    }

    /// Applies changes, makes the rows that are there agree with them, and saves the definition.
    async fn change_table(&mut self, mut table: Table, changes: &[TableChange]) -> Result<()> {
        let (old, mut keys) = (table.clone(), Vec::new());
        for change in changes {
            if let TableChange::AddColumn(definition) = change {
                let column = self.define_column(&table, definition).await?;
                add_column(&mut table, column)?;
            }
        }
        let kept = old.columns.len();
        // The rows that are there get the defaults that the columns were added with.
        let added = table.columns[kept..].to_vec();
        for change in changes {
            keys.extend(self.change_rule(&mut table, change).await?);
        }
        for key in &keys {
            for (column, _) in &key.columns {
                column_named(&mut table, column)?.not_null |=
                    key.constraint == Some(KeyConstraint::Primary);
            }
        }
        let was_nullable =
            |place: usize| old.columns.get(place).is_none_or(|column| !column.not_null);
        let stricter = table
            .columns
            .iter()
            .enumerate()
            .any(|(place, column)| column.not_null && was_nullable(place))
            || table
                .checks
                .iter()
                .any(|check| old.checks.iter().all(|known| known.id != check.id));
        let mut revised = Arc::new(table.clone());
        // Binding proves the lasting defaults, and locks the sequences in them.
        self.execution(|binder| binder.revision(&revised, kept))
            .await?;
        for (column, added) in Arc::make_mut(&mut revised).columns[kept..]
            .iter_mut()
            .zip(&added)
        {
            column.default.clone_from(&added.default);
        }
        let mut revision = self
            .execution(|binder| binder.revision(&revised, kept))
            .await?;
        if added.iter().any(|column| column.default.is_some()) {
            self.prime_sequences(&table, &added).await?;
            revision.apply(self.transaction).await?;
        } else if stricter {
            revision.validate().await?;
        }
        for key in keys {
            self.add_index(&mut table, key).await?;
        }
        self.dictionary.save_table(self.transaction, &table).await
    }

    async fn define_column(
        &mut self,
        table: &Table,
        definition: &ColumnDefinition,
    ) -> Result<Column> {
        let ColumnDefinition {
            name,
            ty,
            not_null,
            default,
            sequence,
            generated_always,
        } = definition;
        let ty = if ty.is(Kind::Date) && self.context.settings.oracle_date {
            Type::sized(Kind::Timestamp, 0)
        } else {
            *ty
        };
        let mut column = Column {
            not_null: *not_null,
            default: default.clone(),
            generated_always: *generated_always,
            ..Column::new(name, ty)
        };
        if let Some(options) = sequence {
            self.attach_sequence(table, &mut column, options).await?;
        }
        Ok(column)
    }

    /// Applies anything but a new column. A key is returned, to be built once the rows are right.
    async fn change_rule<'c>(
        &mut self,
        table: &mut Table,
        change: &'c TableChange,
    ) -> Result<Option<IndexRequest<'c>>> {
        match change {
            TableChange::AddColumn(_) => {}
            TableChange::AddConstraint(
                name,
                Constraint::Key {
                    primary,
                    columns,
                    storage,
                },
            ) => {
                let constraint = Some(if *primary {
                    KeyConstraint::Primary
                } else {
                    KeyConstraint::Unique
                });
                let columns = columns
                    .iter()
                    .map(|column| (column.as_str(), false))
                    .collect();
                return Ok(Some(IndexRequest {
                    name: name.as_deref(),
                    unique: true,
                    constraint,
                    columns,
                    storage,
                }));
            }
            TableChange::AddConstraint(name, Constraint::Check(condition, column)) => {
                let name = match name {
                    Some(name) if table.has_constraint_or_index(name) => {
                        return Err(error!(
                            DUPLICATE_OBJECT,
                            "constraint \"{name}\" for relation \"{}\" already exists",
                            table.name()
                        ));
                    }
                    Some(name) => name.clone(),
                    None => {
                        self.invent_name(table, column.as_deref().as_slice(), "check")
                            .await?
                    }
                };
                table.checks.push(Check {
                    id: self.dictionary.database.next_object_id().await?,
                    name,
                    condition: condition.clone(),
                });
            }
            TableChange::DropConstraint { name, if_exists } => {
                self.drop_constraint(table, name, *if_exists).await?
            }
            TableChange::SetNotNull(name, not_null) => {
                let in_key = table.primary_key().is_some_and(|key| {
                    key.columns
                        .iter()
                        .any(|(column, _)| table.columns[*column].name == *name)
                });
                if in_key && !not_null {
                    return Err(error!(
                        BAD_TABLE_DEFINITION,
                        "column \"{name}\" is in a primary key"
                    ));
                }
                column_named(table, name)?.not_null = *not_null;
            }
            TableChange::SetDefault(name, default) => match column_named(table, name)? {
                column if column.generated_always => {
                    return Err(error!(SYNTAX, "column \"{name}\" is an identity column"));
                }
                column => column.default.clone_from(default),
            },
        }
        Ok(None)
    }

    async fn drop_constraint(
        &mut self,
        table: &mut Table,
        name: &str,
        if_exists: bool,
    ) -> Result<()> {
        let missing = format!(
            "constraint \"{name}\" of relation \"{}\" does not exist",
            table.name()
        );
        if let Some(place) = table
            .indexes
            .iter()
            .position(|index| index.constraint.is_some() && index.name() == name)
        {
            self.release_index(&table.indexes.remove(place)).await?;
        } else if let Some(place) = table.checks.iter().position(|check| check.name == name) {
            table.checks.remove(place);
        } else if if_exists {
            self.notices
                .push(Notice::note(format!("{missing}, skipping")));
        } else {
            return Err(error!(UNDEFINED_OBJECT, "{missing}"));
        }
        Ok(())
    }

    /// Adds the table's sequences to `orphans`, for the caller to erase once all its tables are gone.
    pub(super) async fn drop_table(
        &mut self,
        table: &Table,
        orphans: &mut Vec<Arc<Sequence>>,
    ) -> Result<()> {
        for index in &table.indexes {
            self.release_index(index).await?;
        }
        for name in table
            .columns
            .iter()
            .filter_map(|column| column.sequence.as_ref())
        {
            if let Some(Object::Sequence(sequence)) = self.claim(name).await? {
                orphans.push(sequence);
            }
        }
        self.dropped.push(table.identity.id);
        self.release_segment(&table.placement).await?;
        self.dictionary
            .set_statistics(self.transaction, table.identity.id, None)
            .await?;
        self.dictionary
            .erase(self.transaction, table.identity.id)
            .await
    }
}
