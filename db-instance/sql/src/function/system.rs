//! Functions that tell of the session and the catalog.

use super::{BOOL, Call, Function, INT4, INT8, NAME, NUMBER, Needs, OID, TEXT, function};
use crate::dictionary::{Identity, Index, KeyConstraint, Table};
use crate::error::{Result, error};
use crate::parse::{self, quote_name};
use crate::types::{Kind, Type, Value};

const REGCLASS: Type = Type::of(Kind::RegClass);
const REGTYPE: Type = Type::of(Kind::RegType);
const REGNAMESPACE: Type = Type::of(Kind::RegNamespace);

pub static FUNCTIONS: &[Function] = &[
    function("version", &[], TEXT, |_| {
        Ok(concat!(
            "PostgreSQL 15.0 protocol, Ashlar ",
            env!("CARGO_PKG_VERSION")
        )
        .into())
    }),
    function(
        "current_user session_user current_role user current_schema",
        &[],
        NAME,
        |c| Ok(user(c).into()),
    ),
    function("current_database current_catalog", &[], NAME, |c| {
        Ok(c.context.caller.dictionary.database.name().into())
    }),
    function("current_schemas", &[BOOL], NAME.in_array(), |c| {
        Ok(Value::Array(
            ["pg_catalog", user(c)]
                .into_iter()
                .skip(usize::from(!c[0].is_true()))
                .map(Value::from)
                .collect(),
        ))
    }),
    function("current_setting", &[TEXT, BOOL], TEXT, |c| {
        match c.context.settings.get(&c[0].text().to_lowercase()) {
            Err(_) if c.optional(1).is_some_and(Value::is_true) => Ok(Value::Null),
            found => Ok(found?.1.into()),
        }
    })
    .optional(1),
    function("pg_backend_pid", &[], INT4, |c| {
        Ok(c.context.caller.process_id.into())
    }),
    function("pg_is_in_recovery", &[], BOOL, |_| Ok(false.into())),
    function("format_type", &[OID, INT4], TEXT, format_type).lenient(),
    function("pg_type_is_visible", &[OID], BOOL, |c| {
        Ok(Type::from_oid(c[0].int() as u32).map(|_| true).into())
    }),
    function("pg_table_is_visible", &[OID], BOOL, |c| {
        Ok(relation(c).map(|found| found.owner == user(c)).into())
    })
    .with_catalog(),
    function("pg_get_userbyid", &[OID], NAME, schema_name).with_catalog(),
    function(
        "pg_get_indexdef",
        &[OID, INT4, BOOL],
        TEXT,
        index_definition,
    )
    .optional(2)
    .with_catalog(),
    function(
        "pg_get_constraintdef",
        &[OID, BOOL],
        TEXT,
        constraint_definition,
    )
    .optional(1)
    .with_catalog(),
    sizing("pg_relation_size pg_table_size", |c| {
        Ok(size(c, true, false))
    }),
    sizing("pg_indexes_size", |c| Ok(size(c, false, true))),
    sizing("pg_total_relation_size", |c| Ok(size(c, true, true))),
    function("pg_size_pretty", &[NUMBER], TEXT, size_pretty),
    function("pg_encoding_to_char", &[INT4], NAME, |c| {
        Ok(if c[0].int() == 6 { "UTF8" } else { "" }.into())
    }),
    // A tablespace is in a disk group, and not in a folder.
    function("pg_tablespace_location", &[OID], TEXT, |_| Ok("".into())),
    // The catalog holds expressions as text already.
    function(
        "pg_get_expr",
        &[TEXT, OID, BOOL],
        TEXT,
        |c| Ok(c[0].clone()),
    )
    .optional(1),
    // Nothing here has a comment, extended statistics or a publication.
    function("obj_description", &[OID, NAME], TEXT, |_| Ok(Value::Null)).optional(1),
    function("col_description", &[OID, INT4], TEXT, |_| Ok(Value::Null)),
    function("pg_get_statisticsobjdef_columns", &[OID], TEXT, |_| {
        Ok(Value::Null)
    }),
    function("pg_relation_is_publishable", &[REGCLASS], BOOL, |_| {
        Ok(false.into())
    }),
    // The binder turns casts between texts and the reg types into these.
    function("to_regclass", &[TEXT], REGCLASS, |c| {
        Ok(find_relation(c)?.into())
    })
    .with_catalog(),
    function("regclassin", &[TEXT], REGCLASS, |c| {
        match c[0]
            .text()
            .parse()
            .ok()
            .map_or_else(|| find_relation(c), |id| Ok(Some(id)))?
        {
            Some(id) => Ok(Value::from(id)),
            None => Err(error!(
                UNDEFINED_TABLE,
                "relation \"{}\" does not exist",
                c[0].text()
            )),
        }
    })
    .with_catalog(),
    function("regclassout", &[REGCLASS], TEXT, |c| {
        Ok(relation(c)
            .map_or_else(
                || c[0].int().to_string(),
                |found| match found.owner == user(c) {
                    true => quote_name(&found.name).into_owned(),
                    false => format!("{}.{}", quote_name(&found.owner), quote_name(&found.name)),
                },
            )
            .into())
    })
    .with_catalog(),
    function("to_regtype", &[TEXT], REGTYPE, |c| {
        Ok(parse::data_type(c[0].text()).ok().map(Type::oid).into())
    }),
    function("regtypein", &[TEXT], REGTYPE, |c| {
        Ok(parse::data_type(c[0].text())?.oid().into())
    }),
    function("regtypeout", &[REGTYPE], TEXT, format_type),
    function("regnamespacein", &[TEXT], REGNAMESPACE, |c| {
        let id = c.context.catalog.schema_id(&parse::name(c[0].text())?.name);
        id.map(Value::from).ok_or_else(|| {
            error!(
                UNDEFINED_SCHEMA,
                "schema \"{}\" does not exist",
                c[0].text()
            )
        })
    })
    .with_catalog(),
    function("regnamespaceout", &[REGNAMESPACE], TEXT, schema_name).with_catalog(),
];

const fn sizing(names: &'static str, run: fn(&Call<'_>) -> Result<Value>) -> Function {
    Function {
        needs: Needs::Sizes,
        ..function(names, &[REGCLASS], INT8, run)
    }
}

/// The bytes of a relation's own segment, of its indexes', or of both.
fn size(call: &Call<'_>, own: bool, indexes: bool) -> Value {
    let of_table = call
        .context
        .catalog
        .indexes()
        .filter(|(table, _)| indexes && is_argument(call, table.identity.id));
    let ids = of_table
        .map(|(_, index)| index.identity.id)
        .chain(own.then_some(call[0].int() as u32));
    let bytes: u64 = ids
        .filter_map(|id| call.context.segment_bytes.get(&id))
        .sum();
    relation(call).map(|_| bytes as i64).into()
}

fn size_pretty(call: &Call<'_>) -> Result<Value> {
    let mut amount = call[0].number().to_float();
    for unit in ["bytes", "kB", "MB", "GB", "TB"] {
        if amount.abs().round() < 10_240.0 {
            return Ok(format!("{} {unit}", amount.round()).into());
        }
        amount /= 1024.0;
    }
    Ok(format!("{} PB", amount.round()).into())
}

fn user<'a>(call: &Call<'a>) -> &'a str {
    &call.context.caller.user
}

fn is_argument(call: &Call<'_>, id: u32) -> bool {
    call[0].int() == i64::from(id)
}

fn relation<'a>(call: &Call<'a>) -> Option<&'a Identity> {
    call.context
        .catalog
        .relations()
        .map(|(_, identity)| identity)
        .find(|identity| is_argument(call, identity.id))
}

fn index<'a>(call: &Call<'a>) -> Option<(&'a Table, &'a Index)> {
    call.context
        .catalog
        .indexes()
        .find(|(_, index)| is_argument(call, index.identity.id))
}

fn find_relation(call: &Call<'_>) -> Result<Option<u32>> {
    let name = parse::name(call[0].text())?;
    let owner = name.schema.as_deref().unwrap_or(user(call));
    let found = call
        .context
        .catalog
        .relations()
        .find(|(_, identity)| identity.owner == owner && identity.name == name.name);
    Ok(found.map(|(_, identity)| identity.id))
}

fn schema_name(call: &Call<'_>) -> Result<Value> {
    Ok(call
        .context
        .catalog
        .schemas()
        .find(|(id, _)| is_argument(call, *id))
        .map(|(_, name)| name)
        .into())
}

fn format_type(call: &Call<'_>) -> Result<Value> {
    let modifier = call
        .optional(1)
        .filter(|modifier| !modifier.is_null())
        .map_or(-1, |modifier| modifier.int() as i32);
    Ok(match Type::from_oid(call[0].int() as u32) {
        Some(ty) => ty.with_modifier(modifier).to_string().into(),
        None if call[0].is_null() => Value::Null,
        None => "???".into(),
    })
}

fn index_definition(call: &Call<'_>) -> Result<Value> {
    let definition =
        index(call).and_then(
            |(table, index)| match call.optional(1).map_or(0, Value::int) {
                0 => Some(table.index_definition(index)),
                number => index
                    .columns
                    .get((number - 1) as usize)
                    .map(|(column, _)| quote_name(&table.columns[*column].name).into_owned()),
            },
        );
    Ok(definition.into())
}

fn constraint_definition(call: &Call<'_>) -> Result<Value> {
    if let Some((table, index)) = index(call) {
        let words = index.constraint.map(|kind| {
            if kind == KeyConstraint::Primary {
                "PRIMARY KEY"
            } else {
                "UNIQUE"
            }
        });
        return Ok(words
            .map(|words| format!("{words} ({})", table.key_names(index)))
            .into());
    }
    let mut checks = call
        .context
        .catalog
        .tables
        .iter()
        .flat_map(|table| &table.checks);
    Ok(checks
        .find(|check| is_argument(call, check.id))
        .map(|check| format!("CHECK ({})", check.condition))
        .into())
}
