//! Turns definitions into dictionary rows, and back. A definition is always replaced as a whole.

use std::sync::Arc;

use ashlar_engine::{Segment, Snapshot, Transaction};

use super::layout::{self, Part};

use super::{
    Catalog, Check, Column, Dictionary, Identity, Index, KeyConstraint, Object, Placement,
    Sequence, Table,
};
use crate::error::{Result, SqlError};
use crate::parse::ast::ObjectKind;
use crate::types::{Type, Value};

const DEFINING_PARTS: [Part; 6] = [
    Part::Objects,
    Part::Columns,
    Part::Indexes,
    Part::IndexColumns,
    Part::Constraints,
    Part::Sequences,
];

fn damaged() -> SqlError {
    SqlError::corrupt("the dictionary")
}

fn optional_text(value: &Value) -> Option<String> {
    (!value.is_null()).then(|| value.text().to_owned())
}

fn identity(row: &[Value]) -> Identity {
    Identity {
        id: row[1].int() as u32,
        owner: row[2].text().to_owned(),
        name: row[3].text().to_owned(),
        created: row[5].timestamp(),
    }
}

fn placement(row: &[Value]) -> Result<Placement> {
    let segment = Segment::from_bytes(row[6].bytes()).ok_or_else(damaged)?;
    Ok(Placement {
        segment,
        tablespace: row[7].int() as u32,
    })
}

fn object_row(
    base: u32,
    kind: ObjectKind,
    identity: &Identity,
    placement: Option<&Placement>,
) -> Vec<Value> {
    vec![
        base.into(),
        identity.id.into(),
        identity.owner.as_str().into(),
        identity.name.as_str().into(),
        kind.word().into(),
        Value::Timestamp(identity.created),
        placement
            .map(|placement| placement.segment.to_bytes().to_vec())
            .into(),
        placement.map(|placement| placement.tablespace).into(),
    ]
}

fn column(row: &[Value]) -> Result<Column> {
    let precision = (!row[4].is_null()).then(|| row[4].int() as u32);
    Ok(Column {
        name: row[2].text().to_owned(),
        ty: Type {
            precision,
            scale: row[5].int() as i16,
            ..Type::from_oid(row[3].int() as u32).ok_or_else(damaged)?
        },
        not_null: row[6].is_true(),
        default: optional_text(&row[7]),
        sequence: optional_text(&row[8]),
        generated_always: row[9].is_true(),
    })
}

fn column_row(base: u32, place: usize, column: &Column) -> Vec<Value> {
    vec![
        base.into(),
        place.into(),
        column.name.as_str().into(),
        column.ty.oid().into(),
        column.ty.precision.into(),
        i32::from(column.ty.scale).into(),
        column.not_null.into(),
        column.default.as_deref().into(),
        column.sequence.as_deref().into(),
        column.generated_always.into(),
    ]
}

impl Dictionary {
    /// What a name stands for now. It takes no lock.
    pub async fn read(
        &self,
        transaction: &mut Transaction,
        owner: &str,
        name: &str,
    ) -> Result<Option<Object>> {
        let snapshot = transaction.latest_snapshot().await?;
        match self
            .rows(&snapshot, Part::Objects, 1, &[owner.into(), name.into()])
            .await?
            .pop()
        {
            Some((_, row)) => self.object(&snapshot, &row).await.map(Some),
            None => Ok(None),
        }
    }

    pub async fn catalog(&self, transaction: &mut Transaction) -> Result<Catalog> {
        let snapshot = transaction.latest_snapshot().await?;
        let mut catalog = Catalog {
            tables: self.tables.clone(),
            users: self.users(&snapshot).await?,
            grants: self.grants(&snapshot).await?,
            tablespaces: self.database.tablespaces().await?,
            statistics: self.statistics(&snapshot).await?,
            ..Catalog::default()
        };
        let mut rows = layout::read_all(&snapshot, self.part(Part::Objects)).await?;
        rows.retain(|row| row[0] == row[1]);
        rows.sort_by_key(|row| row[0].int());
        for row in &rows {
            match self.object(&snapshot, row).await? {
                Object::Table(table) => catalog.tables.push(table),
                Object::Sequence(sequence) => catalog.sequences.push(sequence),
                Object::Index(_) => return Err(damaged()),
            }
        }
        Ok(catalog)
    }

    /// Whether the rows that a snapshot sees have the table's columns, and obey their NOT NULL.
    pub async fn had_columns(&self, snapshot: &Snapshot, table: &Table) -> Result<bool> {
        let then = self
            .describing(snapshot, Part::Columns, &[table.identity.id.into()])
            .await?;
        let obeyed = |(row, column): (&Vec<Value>, &Column)| row[6].is_true() || !column.not_null;
        Ok(then.len() == table.columns.len() && then.iter().zip(&table.columns).all(obeyed))
    }

    async fn describing(
        &self,
        snapshot: &Snapshot,
        part: Part,
        object: &[Value],
    ) -> Result<Vec<Vec<Value>>> {
        Ok(self
            .rows(snapshot, part, 0, &object[..1])
            .await?
            .into_iter()
            .map(|(_, row)| row)
            .collect())
    }

    async fn object(&self, snapshot: &Snapshot, row: &[Value]) -> Result<Object> {
        Ok(match row[4].text() {
            "table" => Object::Table(Arc::new(self.table(snapshot, row).await?)),
            "index" => {
                let table = self
                    .rows(
                        snapshot,
                        Part::Objects,
                        0,
                        &[row[0].clone(), row[0].clone()],
                    )
                    .await?
                    .pop();
                Object::Index(identity(&table.ok_or_else(damaged)?.1).name)
            }
            "sequence" => {
                let fields = self
                    .describing(snapshot, Part::Sequences, row)
                    .await?
                    .pop()
                    .ok_or_else(damaged)?;
                let [start, increment, minimum, maximum, cache] =
                    [1, 2, 3, 4, 5].map(|place| fields[place].int());
                let table = optional_text(&fields[6]);
                Object::Sequence(Arc::new(Sequence {
                    identity: identity(row),
                    start,
                    increment,
                    minimum,
                    maximum,
                    cache,
                    table,
                }))
            }
            _ => return Err(damaged()),
        })
    }

    async fn table(&self, snapshot: &Snapshot, row: &[Value]) -> Result<Table> {
        let columns = self.describing(snapshot, Part::Columns, row).await?;
        let columns = columns
            .iter()
            .map(|row| column(row))
            .collect::<Result<Vec<_>>>()?;
        let objects = self.describing(snapshot, Part::Objects, row).await?;
        let key_columns = self.describing(snapshot, Part::IndexColumns, row).await?;
        let constraints = self.describing(snapshot, Part::Constraints, row).await?;
        if key_columns
            .iter()
            .any(|key| key[3].int() as usize >= columns.len())
        {
            return Err(damaged());
        }
        let mut indexes = Vec::new();
        for index in self.describing(snapshot, Part::Indexes, row).await? {
            let object = objects
                .iter()
                .find(|object| object[1] == index[1])
                .ok_or_else(damaged)?;
            let constraint = constraints
                .iter()
                .find(|constraint| constraint[4] == index[1]);
            let own_columns = key_columns.iter().filter(|key| key[1] == index[1]);
            indexes.push(Index {
                identity: identity(object),
                placement: placement(object)?,
                unique: index[2].is_true(),
                constraint: constraint.map(|row| {
                    if row[3].text() == "P" {
                        KeyConstraint::Primary
                    } else {
                        KeyConstraint::Unique
                    }
                }),
                columns: own_columns
                    .map(|key| (key[3].int() as usize, key[4].is_true()))
                    .collect(),
            });
        }
        let checks = constraints.iter().filter(|row| row[3].text() == "C");
        let checks = checks.map(|row| Check {
            id: row[1].int() as u32,
            name: row[2].text().into(),
            condition: row[5].text().into(),
        });
        Ok(Table {
            identity: identity(row),
            placement: placement(row)?,
            columns,
            indexes,
            checks: checks.collect(),
        })
    }

    /// Removes the definition of a table, with its indexes', or of a sequence.
    pub async fn erase(&self, transaction: &mut Transaction, id: u32) -> Result<()> {
        for part in DEFINING_PARTS {
            self.delete(transaction, part, 0, &[id.into()]).await?;
        }
        Ok(())
    }

    pub async fn save_table(&self, transaction: &mut Transaction, table: &Table) -> Result<()> {
        let base = table.identity.id;
        self.erase(transaction, base).await?;
        let mut objects = vec![object_row(
            base,
            ObjectKind::Table,
            &table.identity,
            Some(&table.placement),
        )];
        let columns = table
            .columns
            .iter()
            .enumerate()
            .map(|(place, column)| column_row(base, place, column))
            .collect();
        let (mut indexes, mut key_columns, mut constraints) = (Vec::new(), Vec::new(), Vec::new());
        for index in &table.indexes {
            let id = index.identity.id;
            objects.push(object_row(
                base,
                ObjectKind::Index,
                &index.identity,
                Some(&index.placement),
            ));
            indexes.push(vec![base.into(), id.into(), index.unique.into()]);
            for (position, (column, descending)) in index.columns.iter().enumerate() {
                key_columns.push(vec![
                    base.into(),
                    id.into(),
                    position.into(),
                    (*column).into(),
                    (*descending).into(),
                ]);
            }
            if let Some(constraint) = index.constraint {
                let letter = if constraint == KeyConstraint::Primary {
                    "P"
                } else {
                    "U"
                };
                constraints.push(vec![
                    base.into(),
                    id.into(),
                    index.name().into(),
                    letter.into(),
                    id.into(),
                ]);
            }
        }
        for Check {
            id,
            name,
            condition,
        } in table.checks.iter().cloned()
        {
            constraints.push(vec![
                base.into(),
                id.into(),
                name.into(),
                "C".into(),
                Value::Null,
                condition.into(),
            ]);
        }
        for (part, rows) in
            DEFINING_PARTS
                .into_iter()
                .zip([objects, columns, indexes, key_columns, constraints])
        {
            self.insert(transaction, part, rows).await?;
        }
        Ok(())
    }

    pub async fn create_sequence(
        &self,
        transaction: &mut Transaction,
        sequence: &Sequence,
    ) -> Result<()> {
        let Sequence {
            identity,
            start,
            increment,
            minimum,
            maximum,
            cache,
            table,
        } = sequence;
        self.insert(
            transaction,
            Part::Objects,
            vec![object_row(
                identity.id,
                ObjectKind::Sequence,
                identity,
                None,
            )],
        )
        .await?;
        let mut row = [
            identity.id.into(),
            *start,
            *increment,
            *minimum,
            *maximum,
            *cache,
        ]
        .map(Value::Int)
        .to_vec();
        row.push(table.as_deref().into());
        self.insert(transaction, Part::Sequences, vec![row]).await
    }
}
