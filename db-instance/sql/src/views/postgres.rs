//! PostgreSQL's `pg_catalog` and `information_schema`, as views of the dictionary.
//!
//! The catalogs of features that do not exist here, such as policies, are empty. The dictionary's own
//! tables are left out, since clients take whatever is outside PostgreSQL's schemas for the user's.

use super::{Definition, Depth, Facts, Rows, row, view};
use crate::dictionary::{Column, Index, KeyConstraint, SYS, Table};
use crate::parse::ast::{ObjectKind, Privilege};
use crate::types::{KINDS, Kind, Type, Value};

const HEAP: u32 = 2;
const BTREE: u32 = 403;

const fn empty(name: &'static str, columns: &'static str) -> Definition {
    view(name, columns, |_| Rows::new())
}

pub static CATALOG: &[Definition] = &[
    view(
        "pg_namespace",
        "oid oid, nspname name, nspowner oid",
        |facts| {
            facts
                .catalog
                .schemas()
                .filter(|(_, name)| *name != SYS)
                .map(|(id, name)| row![id, name, id])
                .collect()
        },
    ),
    view(
        "pg_class",
        "oid oid, relname name, relnamespace oid, relowner oid, relkind, relam oid, relnatts int2, relchecks int2, \
         relhasindex bool, relpersistence, relreplident, reltuples float4, reltablespace oid, reltoastrelid oid, \
         reloftype oid, relhasrules bool, relhastriggers bool, relhassubclass bool, relrowsecurity bool, \
         relforcerowsecurity bool, relispartition bool, relpartbound, reloptions text[]",
        classes,
    ),
    view(
        "pg_attribute",
        "attrelid oid, attname name, atttypid oid, attlen int2, attnum int2, atttypmod int4, attnotnull bool, \
         atthasdef bool, attidentity, attgenerated, attisdropped bool, attcollation oid, attstorage, attcompression, \
         attstattarget int4",
        attributes,
    ),
    view("pg_attrdef", "adrelid oid, adnum int2, adbin", |facts| {
        columns(facts)
            .filter_map(|(table, number, column)| {
                Some(row![table.identity.id, number, column.default.as_deref()?])
            })
            .collect()
    }),
    view(
        "pg_index",
        "indexrelid oid, indrelid oid, indnatts int2, indnkeyatts int2, indisunique bool, indisprimary bool, \
         indkey int2[], indisvalid bool, indimmediate bool, indisclustered bool, indisreplident bool, \
         indnullsnotdistinct bool, indexprs, indpred",
        indexes,
    ),
    view(
        "pg_constraint",
        "oid oid, conname name, connamespace oid, conrelid oid, contype, conindid oid, conkey int2[], confrelid oid, \
         conparentid oid, condeferrable bool, condeferred bool, convalidated bool",
        constraints,
    ),
    view(
        "pg_type",
        "oid oid, typname name, typnamespace oid, typlen int2, typtype, typelem oid, typarray oid, typdelim, \
         typrelid oid, typbasetype oid, typtypmod int4, typcollation oid, typnotnull bool, typdefault",
        types,
    ),
    view("pg_am", "oid oid, amname name, amtype", |_| {
        vec![row![HEAP, "heap", "t"], row![BTREE, "btree", "i"]]
    }),
    view(
        "pg_roles",
        "oid oid, rolname name, rolsuper bool, rolinherit bool, rolcreaterole bool, rolcreatedb bool, \
         rolcanlogin bool, rolreplication bool, rolbypassrls bool, rolconnlimit int4, rolvaliduntil timestamptz",
        roles,
    ),
    view(
        "pg_database",
        "oid oid, datname name, datdba oid, encoding int4, datcollate, datctype, datlocprovider, \
         daticulocale, datistemplate bool, datallowconn bool, datacl text[]",
        database,
    ),
    Definition {
        depth: Depth::Files,
        ..view(
            "pg_tablespace",
            "oid oid, spcname name, spcowner oid",
            tablespaces,
        )
    },
    view(
        "pg_tables",
        "schemaname name, tablename name, tableowner name, tablespace name, hasindexes bool",
        |facts| {
            let rows = tables(facts).map(|table| {
                let owner = table.identity.owner.as_str();
                row![
                    owner,
                    table.name(),
                    owner,
                    facts.catalog.tablespace_name(table.placement.tablespace),
                    !table.indexes.is_empty()
                ]
            });
            rows.collect()
        },
    ),
    view(
        "pg_indexes",
        "schemaname name, tablename name, indexname name, tablespace name, indexdef",
        |facts| {
            let rows = user_indexes(facts).map(|(table, index)| {
                let (owner, tablespace) = (
                    table.identity.owner.as_str(),
                    facts.catalog.tablespace_name(index.placement.tablespace),
                );
                row![
                    owner,
                    table.name(),
                    index.name(),
                    tablespace,
                    table.index_definition(index)
                ]
            });
            rows.collect()
        },
    ),
    view(
        "pg_sequence",
        "seqrelid oid, seqtypid oid, seqstart int8, seqincrement int8, seqmax int8, seqmin int8, seqcache int8, seqcycle bool",
        |facts| {
            let rows = facts.catalog.sequences.iter();
            rows.map(|s| {
                row![
                    s.identity.id,
                    Kind::Int8.info().oid,
                    s.start,
                    s.increment,
                    s.maximum,
                    s.minimum,
                    s.cache,
                    false
                ]
            })
            .collect()
        },
    ),
    empty("pg_auth_members", "roleid oid, member oid"),
    empty("pg_collation", "oid oid, collname name, collnamespace oid"),
    empty(
        "pg_description",
        "objoid oid, classoid oid, objsubid int4, description",
    ),
    empty(
        "pg_enum",
        "oid oid, enumtypid oid, enumsortorder float4, enumlabel name",
    ),
    empty(
        "pg_inherits",
        "inhrelid oid, inhparent oid, inhseqno int4, inhdetachpending bool",
    ),
    empty("pg_partitioned_table", "partrelid oid, partstrat"),
    empty(
        "pg_policy",
        "oid oid, polname name, polrelid oid, polcmd, polpermissive bool, polroles oid[], polqual, polwithcheck",
    ),
    empty("pg_publication", "oid oid, pubname name, puballtables bool"),
    empty(
        "pg_publication_namespace",
        "oid oid, pnpubid oid, pnnspid oid",
    ),
    empty(
        "pg_publication_rel",
        "oid oid, prpubid oid, prrelid oid, prqual, prattrs int2[]",
    ),
    empty("pg_range", "rngtypid oid, rngsubtype oid"),
    empty(
        "pg_statistic_ext",
        "oid oid, stxrelid oid, stxname name, stxnamespace oid, stxstattarget int4, stxkind text[]",
    ),
];

pub static INFORMATION_SCHEMA: &[Definition] = &[
    view("schemata", "catalog_name name, schema_name name", |facts| {
        facts
            .catalog
            .schemas()
            .map(|(_, name)| row![facts.database.name(), name])
            .collect()
    }),
    view(
        "tables",
        "table_catalog name, table_schema name, table_name name, table_type",
        |facts| {
            tables(facts)
                .map(|table| {
                    row![
                        facts.database.name(),
                        table.identity.owner.as_str(),
                        table.name(),
                        "BASE TABLE"
                    ]
                })
                .collect()
        },
    ),
    view(
        "columns",
        "table_catalog name, table_schema name, table_name name, column_name name, ordinal_position int4, \
         column_default, is_nullable, data_type, character_maximum_length int4, numeric_precision int4, \
         numeric_scale int4, udt_name name",
        standard_columns,
    ),
];

fn tables<'a>(facts: &Facts<'a>) -> impl Iterator<Item = &'a Table> + use<'a> {
    facts
        .catalog
        .tables
        .iter()
        .map(|table| &**table)
        .filter(|table| table.identity.owner != SYS)
}

fn user_indexes<'a>(facts: &Facts<'a>) -> impl Iterator<Item = (&'a Table, &'a Index)> + use<'a> {
    facts
        .catalog
        .indexes()
        .filter(|(table, _)| table.identity.owner != SYS)
}

/// Each with its number, from 1.
fn columns<'a>(
    facts: &Facts<'a>,
) -> impl Iterator<Item = (&'a Table, usize, &'a Column)> + use<'a> {
    tables(facts).flat_map(|table| {
        table
            .columns
            .iter()
            .enumerate()
            .map(move |(place, column)| (table, place + 1, column))
    })
}

fn column_numbers(index: &Index) -> Value {
    Value::Array(
        index
            .columns
            .iter()
            .map(|(column, _)| (column + 1).into())
            .collect(),
    )
}

fn administrator(facts: &Facts<'_>) -> Option<u32> {
    facts
        .catalog
        .users
        .iter()
        .map(|user| user.identity.id)
        .min()
}

fn roles(facts: &Facts<'_>) -> Rows {
    let rows = facts.catalog.users.iter().map(|user| {
        let user = &user.identity;
        let has = |privilege| facts.catalog.has_system_privilege(&user.name, privilege);
        let (is_dba, may_connect) = (
            has(Privilege::Dba),
            has(Privilege::Dba) || has(Privilege::CreateSession),
        );
        row![
            user.id,
            user.name.as_str(),
            is_dba,
            true,
            is_dba,
            false,
            may_connect,
            false,
            false,
            -1,
            Value::Null
        ]
    });
    rows.collect()
}

fn database(facts: &Facts<'_>) -> Rows {
    let locale = row![6, "C", "C.UTF-8", "c", Value::Null];
    vec![
        [
            row![1, facts.database.name(), administrator(facts)],
            locale,
            row![false, true, Value::Null],
        ]
        .concat(),
    ]
}

fn tablespaces(facts: &Facts<'_>) -> Rows {
    facts
        .tablespaces
        .iter()
        .map(|space| row![space.number + 1, space.name.as_str(), administrator(facts)])
        .collect()
}

fn classes(facts: &Facts<'_>) -> Rows {
    let tables = tables(facts).map(|t| {
        (
            ObjectKind::Table,
            &t.identity,
            row![t.columns.len(), t.checks.len(), !t.indexes.is_empty()],
        )
    });
    let indexes = user_indexes(facts).map(|(_, index)| {
        (
            ObjectKind::Index,
            &index.identity,
            row![index.columns.len(), 0, false],
        )
    });
    let sequences = facts
        .catalog
        .sequences
        .iter()
        .map(|sequence| (ObjectKind::Sequence, &sequence.identity, row![0, 0, false]));
    let rows = tables
        .chain(indexes)
        .chain(sequences)
        .map(|(kind, identity, counts)| {
            let (letter, method) = match kind {
                ObjectKind::Table => ("r", HEAP),
                ObjectKind::Index => ("i", BTREE),
                ObjectKind::Sequence => ("S", 0),
            };
            let schema = facts.catalog.schema_id(&identity.owner);
            let head = row![
                identity.id,
                identity.name.as_str(),
                schema,
                schema,
                letter,
                method
            ];
            [
                head,
                counts,
                row!["p", "d", -1.0, 0, 0, 0],
                vec![false.into(); 6],
                vec![Value::Null; 2],
            ]
            .concat()
        });
    rows.collect()
}

fn attributes(facts: &Facts<'_>) -> Rows {
    let attribute = |relation: u32, number: usize, column: &Column| {
        let (name, ty, identity) = (
            column.name.as_str(),
            column.ty,
            if column.generated_always { "a" } else { "" },
        );
        let (size, has_default) = (i32::from(ty.size()), column.default.is_some());
        row![
            relation,
            name,
            ty.oid(),
            size,
            number,
            ty.modifier(),
            column.not_null,
            has_default,
            identity,
            "",
            false,
            0,
            "p",
            "",
            -1
        ]
    };
    let of_indexes = user_indexes(facts).flat_map(|(table, index)| {
        let numbered = index.columns.iter().enumerate();
        numbered.map(move |(place, (column, _))| {
            attribute(index.identity.id, place + 1, &table.columns[*column])
        })
    });
    columns(facts)
        .map(|(table, number, column)| attribute(table.identity.id, number, column))
        .chain(of_indexes)
        .collect()
}

fn indexes(facts: &Facts<'_>) -> Rows {
    let rows = user_indexes(facts).map(|(table, index)| {
        let (width, primary) = (
            index.columns.len(),
            index.constraint == Some(KeyConstraint::Primary),
        );
        let head = row![
            index.identity.id,
            table.identity.id,
            width,
            width,
            index.unique,
            primary,
            column_numbers(index)
        ];
        [
            head,
            row![true, true, false, false, false, Value::Null, Value::Null],
        ]
        .concat()
    });
    rows.collect()
}

fn constraints(facts: &Facts<'_>) -> Rows {
    let mut rows = Rows::new();
    for table in tables(facts) {
        let schema = facts.catalog.schema_id(&table.identity.owner);
        let mut add = |id: u32, name: &str, letter: &str, index: Option<&Index>| {
            let (index, key) = (
                index.map_or(0, |index| index.identity.id),
                index.map(column_numbers),
            );
            rows.push(row![
                id,
                name,
                schema,
                table.identity.id,
                letter,
                index,
                key,
                0,
                0,
                false,
                false,
                true
            ]);
        };
        for index in table
            .indexes
            .iter()
            .filter(|index| index.constraint.is_some())
        {
            let letter = if index.constraint == Some(KeyConstraint::Primary) {
                "p"
            } else {
                "u"
            };
            add(index.identity.id, index.name(), letter, Some(index));
        }
        table
            .checks
            .iter()
            .for_each(|check| add(check.id, &check.name, "c", None));
    }
    rows
}

fn types(facts: &Facts<'_>) -> Rows {
    let schema = facts.catalog.schema_id("pg_catalog");
    let describe = |ty: Type, name: String, element: u32, array: u32| {
        row![
            ty.oid(),
            name,
            schema,
            i32::from(ty.size()),
            "b",
            element,
            array,
            ",",
            0,
            0,
            -1,
            0,
            false,
            Value::Null
        ]
    };
    let rows = KINDS[1..].iter().flat_map(|info| {
        let (ty, name) = (Type::of(info.kind), info.internal_name);
        [
            describe(ty, name.to_owned(), 0, info.array_oid),
            describe(ty.in_array(), format!("_{name}"), info.oid, 0),
        ]
    });
    rows.collect()
}

fn standard_columns(facts: &Facts<'_>) -> Rows {
    let rows = columns(facts).map(|(table, number, column)| {
        let ty = column.ty;
        let digits = ty.precision.filter(|_| ty.kind == Kind::Number);
        row![
            facts.database.name(),
            table.identity.owner.as_str(),
            table.name(),
            column.name.as_str(),
            number,
            column.default.as_deref(),
            if column.not_null { "NO" } else { "YES" },
            ty.kind.info().name,
            ty.precision.filter(|_| ty.kind.is_text()),
            digits,
            digits.map(|_| i32::from(ty.scale)),
            ty.kind.info().internal_name,
        ]
    });
    rows.collect()
}
