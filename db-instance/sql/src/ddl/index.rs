//! CREATE and DROP INDEX.

use std::sync::Arc;

use ashlar_engine::SegmentKind;

use super::{Definer, already_exists};
use crate::bind::undefined_column;
use crate::dictionary::{Index, KeyConstraint, Object, Table};
use crate::error::{Result, SqlError, error};
use crate::parse::ast::{CreateIndex, Name, Storage};

const MAX_KEY_COLUMNS: usize = 32;

pub struct IndexRequest<'a> {
    pub name: Option<&'a str>,
    pub unique: bool,
    pub constraint: Option<KeyConstraint>,
    pub columns: Vec<(&'a str, bool)>,
    pub storage: &'a Storage,
}

impl Definer<'_> {
    pub(super) async fn create_index(&mut self, create: &CreateIndex) -> Result<()> {
        let Some(mut table) = self.claim_table(&create.table, false).await? else {
            return Ok(());
        };
        if let Some(name) = &create.name {
            if name
                .schema
                .as_ref()
                .is_some_and(|schema| *schema != self.schema)
            {
                return Err(SqlError::unsupported(
                    "an index in another schema than its table",
                ));
            }
            let name = Name {
                schema: name.schema.clone().or(create.table.schema.clone()),
                name: name.name.clone(),
                at: name.at,
            };
            if !self.claim_free(&name, create.if_not_exists).await? {
                return Ok(());
            }
        }
        let columns = create
            .columns
            .iter()
            .map(|(name, descending)| (name.as_str(), *descending))
            .collect();
        let name = create.name.as_ref().map(|name| name.name.as_str());
        self.add_index(
            &mut table,
            IndexRequest {
                name,
                unique: create.unique,
                constraint: None,
                columns,
                storage: &create.storage,
            },
        )
        .await?;
        self.dictionary.save_table(self.transaction, &table).await
    }

    pub(super) async fn add_index(
        &mut self,
        table: &mut Table,
        request: IndexRequest<'_>,
    ) -> Result<()> {
        let IndexRequest {
            name,
            unique,
            constraint,
            columns,
            storage,
        } = request;
        if columns.len() > MAX_KEY_COLUMNS {
            return Err(error!(
                TOO_MANY_COLUMNS,
                "cannot use more than {MAX_KEY_COLUMNS} columns in an index (ORA-01793)"
            ));
        }
        if constraint == Some(KeyConstraint::Primary) && table.primary_key().is_some() {
            return Err(error!(
                BAD_TABLE_DEFINITION,
                "multiple primary keys for table \"{}\" are not allowed (ORA-02260)",
                table.name()
            ));
        }
        let names: Vec<_> = columns.iter().map(|(name, _)| *name).collect();
        let place = |(name, descending): &(&str, bool)| {
            Ok((
                table
                    .position(name)
                    .ok_or_else(|| undefined_column(table, name))?,
                *descending,
            ))
        };
        let columns = columns.iter().map(place).collect::<Result<_>>()?;
        let name = match (name, constraint) {
            (Some(name), _) => {
                if name == table.name()
                    || table.has_constraint_or_index(name)
                    || self.claim(name).await?.is_some()
                {
                    return Err(already_exists(name));
                }
                name.to_owned()
            }
            (None, Some(KeyConstraint::Primary)) => self.invent_name(table, &[], "pkey").await?,
            (None, _) => {
                self.invent_name(
                    table,
                    &names,
                    if constraint.is_some() { "key" } else { "idx" },
                )
                .await?
            }
        };
        let (identity, placement) = (
            self.identity(&name).await?,
            self.place(SegmentKind::Index, &name, storage, None).await?,
        );
        let index = Index {
            identity,
            placement,
            unique,
            constraint,
            columns,
        };
        self.build(table, &index).await?;
        table.indexes.push(index);
        Ok(())
    }

    /// Frees an index that the caller takes out of its table's definition.
    pub(super) async fn release_index(&mut self, index: &Index) -> Result<()> {
        self.claim(index.name()).await?;
        self.release_segment(&index.placement).await
    }

    pub(super) async fn drop_plain_index(&mut self, table: &str, name: &str) -> Result<()> {
        let Some(Object::Table(table)) = self.claim(table).await? else {
            return Err(SqlError::corrupt("the dictionary"));
        };
        let mut table = Arc::unwrap_or_clone(table);
        let Some(place) = table.indexes.iter().position(|index| index.name() == name) else {
            return Ok(());
        };
        if table.indexes[place].constraint.is_some() {
            return Err(error!(
                DEPENDENT_OBJECTS,
                "cannot drop index \"{name}\", which enforces a constraint (ORA-02429)"
            )
            .with_hint(format!(
                "Use ALTER TABLE {} DROP CONSTRAINT {name}.",
                table.name()
            )));
        }
        self.release_index(&table.indexes.remove(place)).await?;
        self.dictionary.save_table(self.transaction, &table).await
    }
}
