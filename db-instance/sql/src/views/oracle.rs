//! Oracle's views of the schema and the instance. Each DBA_ view is also an ALL_ and a USER_ view.

use super::{Definition, Depth, Facts, Rows, row, shown, view};
use crate::dictionary::{Identity, KeyConstraint};
use crate::types::datetime::SECOND;
use crate::types::{Kind, Type, Value};

pub(super) const fn storage_view(
    name: &'static str,
    columns: &'static str,
    depth: Depth,
    rows: fn(&Facts<'_>) -> Rows,
) -> Definition {
    Definition {
        name,
        columns,
        depth,
        rows,
    }
}

pub static VIEWS: &[Definition] = &[
    storage_view("dual", "dummy", Depth::Nothing, |_| vec![row!["X"]]),
    view(
        "dba_ind_columns",
        "owner, index_name, table_name, column_name, column_position number, descend",
        index_columns,
    ),
    view(
        "dba_tab_columns",
        "owner, table_name, column_name, data_type, data_precision number, data_scale number, char_length number, \
         nullable, column_id number, data_default",
        table_columns,
    ),
    view(
        "dba_constraints",
        "owner, constraint_name, constraint_type, table_name, search_condition, status, index_name",
        constraints,
    ),
    view(
        "dba_sequences",
        "owner, sequence_name, min_value number, max_value number, increment_by number, cycle_flag, cache_size number",
        sequences,
    ),
    view(
        "dba_objects",
        "owner, object_name, object_id number, object_type, created timestamp(0), status",
        objects,
    ),
    storage_view("v$sysstat", "name, value number", Depth::Nothing, |facts| {
        facts
            .database
            .statistics()
            .iter()
            .map(|it| row![it.name, it.value as i64])
            .collect()
    }),
    view(
        "v$instance",
        "instance_number number, version, status",
        |facts| {
            vec![row![
                facts.database.instance(),
                env!("CARGO_PKG_VERSION"),
                "OPEN"
            ]]
        },
    ),
    view("v$database", "name, open_mode", |facts| {
        vec![row![shown(facts.database.name()), "READ WRITE"]]
    }),
];

pub(super) fn created(identity: &Identity) -> Value {
    to_the_second(identity.created)
}

pub(super) fn to_the_second(timestamp: i64) -> Value {
    Value::Timestamp(timestamp - timestamp.rem_euclid(SECOND))
}

fn index_columns(facts: &Facts<'_>) -> Rows {
    let rows = facts.catalog.indexes().flat_map(|(table, index)| {
        index
            .columns
            .iter()
            .enumerate()
            .map(move |(place, (column, descending))| {
                let (column, direction) = (
                    shown(&table.columns[*column].name),
                    if *descending { "DESC" } else { "ASC" },
                );
                row![
                    shown(&index.identity.owner),
                    shown(index.name()),
                    shown(table.name()),
                    column,
                    place + 1,
                    direction
                ]
            })
    });
    rows.collect()
}

fn type_name(ty: Type) -> String {
    match ty.kind {
        Kind::Number => "NUMBER".to_owned(),
        Kind::Varchar => "VARCHAR2".to_owned(),
        Kind::Char => "CHAR".to_owned(),
        Kind::Bytes if ty.precision.is_some() => "RAW".to_owned(),
        _ => ty
            .to_string()
            .replace(" without time zone", "")
            .to_uppercase(),
    }
}

fn table_columns(facts: &Facts<'_>) -> Rows {
    let rows = facts.catalog.tables.iter().flat_map(|table| {
        table
            .columns
            .iter()
            .enumerate()
            .map(move |(place, column)| {
                let digits = column
                    .ty
                    .precision
                    .filter(|_| column.ty.kind == Kind::Number);
                row![
                    shown(&table.identity.owner),
                    shown(table.name()),
                    shown(&column.name),
                    type_name(column.ty),
                    digits,
                    digits.map(|_| i32::from(column.ty.scale)),
                    column
                        .ty
                        .precision
                        .filter(|_| column.ty.kind.is_text())
                        .unwrap_or(0),
                    if column.not_null { "N" } else { "Y" },
                    place + 1,
                    column.default.as_deref(),
                ]
            })
    });
    rows.collect()
}

fn constraints(facts: &Facts<'_>) -> Rows {
    let mut rows = Rows::new();
    for table in &facts.catalog.tables {
        let mut add = |name: &str, letter: &str, condition: Option<&str>| {
            let index = condition.is_none().then(|| shown(name));
            rows.push(row![
                shown(&table.identity.owner),
                shown(name),
                letter,
                shown(table.name()),
                condition,
                "ENABLED",
                index
            ]);
        };
        for index in table
            .indexes
            .iter()
            .filter(|index| index.constraint.is_some())
        {
            add(
                index.name(),
                if index.constraint == Some(KeyConstraint::Primary) {
                    "P"
                } else {
                    "U"
                },
                None,
            );
        }
        table
            .checks
            .iter()
            .for_each(|check| add(&check.name, "C", Some(&check.condition)));
    }
    rows
}

fn sequences(facts: &Facts<'_>) -> Rows {
    let rows = facts.catalog.sequences.iter().map(|sequence| {
        let Identity { owner, name, .. } = &sequence.identity;
        row![
            shown(owner),
            shown(name),
            sequence.minimum,
            sequence.maximum,
            sequence.increment,
            "N",
            sequence.cache
        ]
    });
    rows.collect()
}

fn objects(facts: &Facts<'_>) -> Rows {
    let rows = facts.catalog.relations().map(|(kind, identity)| {
        row![
            shown(&identity.owner),
            shown(&identity.name),
            identity.id,
            shown(kind.word()),
            created(identity),
            "VALID"
        ]
    });
    rows.collect()
}
