//! The objects that the dictionary describes.

use std::sync::Arc;

use ashlar_engine::{Row, RowRef, Segment};

use crate::error::Result;
use crate::parse::ast::ObjectKind;
use crate::parse::quote_name;
use crate::types::key::{self, Order};
use crate::types::{Type, Value, stored};

/// What every object has. Tables, indexes and sequences of one owner share one set of names.
#[derive(Clone, Debug)]
pub struct Identity {
    pub id: u32,
    pub owner: String,
    pub name: String,
    /// A timestamp in UTC.
    pub created: i64,
}

/// Where a table or an index is stored.
#[derive(Clone, Debug)]
pub struct Placement {
    pub segment: Segment,
    /// By number, which a renaming does not change. The segment's header has its other attributes.
    pub tablespace: u32,
}

#[derive(Clone, Debug)]
pub struct Table {
    pub identity: Identity,
    pub placement: Placement,
    /// In the order of a stored row's fields. A row that ends early has NULL in the rest.
    pub columns: Vec<Column>,
    pub indexes: Vec<Index>,
    pub checks: Vec<Check>,
}

#[derive(Clone, Debug)]
pub struct Column {
    pub name: String,
    pub ty: Type,
    pub not_null: bool,
    /// An expression's text.
    pub default: Option<String>,
    /// The name of a sequence that is dropped with the column.
    pub sequence: Option<String>,
    pub generated_always: bool,
}

#[derive(Clone, Debug)]
pub struct Index {
    pub identity: Identity,
    pub placement: Placement,
    pub unique: bool,
    pub constraint: Option<KeyConstraint>,
    /// Each column's place in the table, and whether it descends.
    pub columns: Vec<(usize, bool)>,
}

/// A constraint that an index of the same name enforces.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum KeyConstraint {
    Primary,
    Unique,
}

#[derive(Clone, Debug)]
pub struct Check {
    pub id: u32,
    pub name: String,
    pub condition: String,
}

#[derive(Clone, Debug)]
pub struct Sequence {
    pub identity: Identity,
    pub start: i64,
    pub increment: i64,
    pub minimum: i64,
    pub maximum: i64,
    pub cache: i64,
    /// The name of the table whose column it serves.
    pub table: Option<String>,
}

/// What a name stands for.
#[derive(Clone, Debug)]
pub enum Object {
    Table(Arc<Table>),
    /// With its table's name.
    Index(String),
    Sequence(Arc<Sequence>),
}

impl Object {
    pub fn kind(&self) -> ObjectKind {
        match self {
            Self::Table(_) => ObjectKind::Table,
            Self::Index(_) => ObjectKind::Index,
            Self::Sequence(_) => ObjectKind::Sequence,
        }
    }
}

impl Column {
    pub fn new(name: &str, ty: Type) -> Self {
        Self {
            name: name.to_owned(),
            ty,
            not_null: false,
            default: None,
            sequence: None,
            generated_always: false,
        }
    }
}

impl Table {
    pub fn name(&self) -> &str {
        &self.identity.name
    }

    pub fn segment(&self) -> Segment {
        self.placement.segment
    }

    /// The table's, and its indexes'.
    pub fn placements(&self) -> impl Iterator<Item = &Placement> {
        std::iter::once(&self.placement).chain(self.indexes.iter().map(|index| &index.placement))
    }

    pub fn position(&self, column: &str) -> Option<usize> {
        self.columns
            .iter()
            .position(|candidate| candidate.name == column)
    }

    pub fn has_constraint_or_index(&self, name: &str) -> bool {
        self.indexes.iter().any(|index| index.name() == name)
            || self.checks.iter().any(|check| check.name == name)
    }

    pub fn primary_key(&self) -> Option<&Index> {
        self.indexes
            .iter()
            .find(|index| index.constraint == Some(KeyConstraint::Primary))
    }

    /// Fills `row` with one value for each column, leaving out trailing nulls.
    pub fn encode(&self, values: &[Value], field: &mut Vec<u8>, row: &mut Row) {
        row.clear();
        let length = values
            .iter()
            .rposition(|value| !value.is_null())
            .map_or(1, |last| last + 1);
        for (value, column) in values.iter().zip(&self.columns).take(length) {
            field.clear();
            stored::write(value, column.ty, field);
            row.push((!value.is_null()).then_some(field.as_slice()));
        }
    }

    pub fn decode(&self, row: RowRef<'_>) -> Result<Vec<Value>> {
        let mut values = vec![Value::Null; self.columns.len()];
        for ((field, column), value) in row.columns().zip(&self.columns).zip(&mut values) {
            stored::read(field, column.ty, value)?;
        }
        Ok(values)
    }

    /// The statement that would make an index.
    pub fn index_definition(&self, index: &Index) -> String {
        let (name, table) = (quote_name(index.name()), quote_name(self.name()));
        let unique = if index.unique { "UNIQUE " } else { "" };
        format!(
            "CREATE {unique}INDEX {name} ON {table} USING btree ({})",
            self.key_names(index)
        )
    }

    /// An index's columns as SQL spells them.
    pub fn key_names(&self, index: &Index) -> String {
        let spell = |(column, descending): &(usize, bool)| {
            format!(
                "{}{}",
                quote_name(&self.columns[*column].name),
                if *descending { " DESC" } else { "" }
            )
        };
        index
            .columns
            .iter()
            .map(spell)
            .collect::<Vec<_>>()
            .join(", ")
    }
}

/// How a key stands with regard to NULL.
#[derive(Clone, Copy, PartialEq)]
pub enum KeyShape {
    /// Left out of the index.
    AllNull,
    /// Equal to no other, as far as uniqueness goes.
    SomeNull,
    Complete,
}

impl Index {
    pub fn name(&self) -> &str {
        &self.identity.name
    }

    pub fn segment(&self) -> Segment {
        self.placement.segment
    }

    fn shape(&self, nulls: usize) -> KeyShape {
        match nulls {
            0 => KeyShape::Complete,
            _ if nulls == self.columns.len() => KeyShape::AllNull,
            _ => KeyShape::SomeNull,
        }
    }

    /// Replaces `out` with the key of a row of values.
    pub fn key_of_values(&self, values: &[Value], out: &mut Vec<u8>) -> KeyShape {
        out.clear();
        let mut nulls = 0;
        for (column, descending) in &self.columns {
            nulls += usize::from(values[*column].is_null());
            key::write_ordered(&values[*column], Order::new(*descending), out);
        }
        self.shape(nulls)
    }

    /// Replaces `out` with the key of a stored row.
    pub fn key_of_row(
        &self,
        table: &Table,
        row: RowRef<'_>,
        scratch: &mut Value,
        out: &mut Vec<u8>,
    ) -> Result<KeyShape> {
        out.clear();
        let mut nulls = 0;
        for (column, descending) in &self.columns {
            stored::read(row.get(*column), table.columns[*column].ty, scratch)?;
            nulls += usize::from(scratch.is_null());
            key::write_ordered(scratch, Order::new(*descending), out);
        }
        Ok(self.shape(nulls))
    }
}
