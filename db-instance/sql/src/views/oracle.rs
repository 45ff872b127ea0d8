//! Oracle's views of storage and schema. Each DBA_ view is also an ALL_ and a USER_ view.

use ashlar_engine::{Allocation, Contents, DataFileInfo};

use super::{Definition, Depth, Facts, Rows, SegmentFacts, row, shown, view};
use crate::dictionary::{Identity, KeyConstraint};
use crate::types::datetime::SECOND;
use crate::types::{Kind, Type, Value};

const fn storage_view(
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

const FILE_COLUMNS: &str = "file_name, file_id number, tablespace_name, bytes number, blocks number, status, \
    autoextensible, maxbytes number, increment_by number, free_bytes number";

pub static VIEWS: &[Definition] = &[
    storage_view("dual", "dummy", Depth::Nothing, |_| vec![row!["X"]]),
    storage_view(
        "dba_tablespaces",
        "tablespace_name, block_size number, initial_extent number, next_extent number, status, contents, \
         extent_management, allocation_type, segment_space_management",
        Depth::Files,
        tablespaces,
    ),
    storage_view("dba_data_files", FILE_COLUMNS, Depth::Files, |facts| {
        files(facts, false)
    }),
    storage_view("dba_temp_files", FILE_COLUMNS, Depth::Files, |facts| {
        files(facts, true)
    }),
    storage_view(
        "dba_segments",
        "owner, segment_name, partition_name, segment_type, tablespace_name, bytes number, blocks number, extents number",
        Depth::Extents,
        segments,
    ),
    storage_view(
        "dba_extents",
        "owner, segment_name, partition_name, segment_type, tablespace_name, extent_id number, file_id number, \
         block_id number, bytes number, blocks number",
        Depth::Extents,
        extents,
    ),
    storage_view(
        "dba_rollback_segs",
        "segment_name, owner, tablespace_name, segment_id number, status, instance_num number",
        Depth::Files,
        rollback_segments,
    ),
    view(
        "dba_tables",
        "owner, table_name, tablespace_name, status, pct_free number",
        tables,
    ),
    view(
        "dba_indexes",
        "owner, index_name, index_type, table_owner, table_name, uniqueness, tablespace_name, status, pct_free number",
        indexes,
    ),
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
    storage_view("v$tablespace", "ts# number, name", Depth::Files, |facts| {
        facts
            .tablespaces
            .iter()
            .map(|tablespace| row![tablespace.number, shown(&tablespace.name)])
            .collect()
    }),
];

pub(super) fn created(identity: &Identity) -> Value {
    Value::Timestamp(identity.created - identity.created.rem_euclid(SECOND))
}

fn tablespaces(facts: &Facts<'_>) -> Rows {
    let rows = facts.tablespaces.iter().map(|tablespace| {
        let contents = match tablespace.contents {
            Contents::Permanent => "PERMANENT",
            Contents::Temporary => "TEMPORARY",
            Contents::Undo => "UNDO",
        };
        let (extent, allocation) = match tablespace.allocation {
            Allocation::Auto => (None, "SYSTEM"),
            Allocation::Uniform { bytes } => (Some(bytes as i64), "UNIFORM"),
        };
        let name = shown(&tablespace.name);
        row![
            name,
            tablespace.block_size,
            extent.unwrap_or(64 << 10),
            extent,
            "ONLINE",
            contents,
            "LOCAL",
            allocation,
            "AUTO"
        ]
    });
    rows.collect()
}

fn files(facts: &Facts<'_>, temporary: bool) -> Rows {
    let is_temporary = |file: &DataFileInfo| {
        facts.tablespaces.iter().any(|owner| {
            owner.name == file.tablespace && matches!(owner.contents, Contents::Temporary)
        })
    };
    let rows = facts
        .files
        .iter()
        .filter(|file| is_temporary(file) == temporary)
        .map(|file| {
            let blocks = |bytes: u64| (bytes / u64::from(file.block_size)) as i64;
            let growth = file.autoextend.as_ref();
            row![
                file.name.as_str(),
                u32::from(file.number),
                shown(&file.tablespace),
                file.bytes as i64,
                blocks(file.bytes),
                if temporary { "ONLINE" } else { "AVAILABLE" },
                if growth.is_some() { "YES" } else { "NO" },
                growth.map_or(Some(0), |growth| growth.max_bytes.map(|bytes| bytes as i64)),
                growth.map_or(0, |growth| blocks(growth.next_bytes)),
                file.free_bytes as i64,
            ]
        });
    rows.collect()
}

fn segment_row(segment: &SegmentFacts, rest: Vec<Value>) -> Vec<Value> {
    [
        row![
            shown(&segment.owner),
            shown(&segment.name),
            Value::Null,
            segment.kind,
            shown(&segment.tablespace)
        ],
        rest,
    ]
    .concat()
}

fn segments(facts: &Facts<'_>) -> Rows {
    let rows = facts.segments.iter().map(|segment| {
        let bytes: i64 = segment
            .extents
            .iter()
            .map(|extent| extent.bytes as i64)
            .sum();
        let blocks: i64 = segment
            .extents
            .iter()
            .map(|extent| i64::from(extent.blocks))
            .sum();
        segment_row(segment, row![bytes, blocks, segment.extents.len()])
    });
    rows.collect()
}

fn extents(facts: &Facts<'_>) -> Rows {
    let rows = facts.segments.iter().flat_map(|segment| {
        segment.extents.iter().enumerate().map(move |(id, extent)| {
            segment_row(
                segment,
                row![
                    id,
                    u32::from(extent.file),
                    extent.first_block,
                    extent.bytes as i64,
                    extent.blocks
                ],
            )
        })
    });
    rows.collect()
}

fn rollback_segments(facts: &Facts<'_>) -> Rows {
    let rows = facts.rollback_segments.iter().map(|segment| {
        let owner = if segment.public { "PUBLIC" } else { "SYS" };
        let status = if segment.instance.is_some() {
            "ONLINE"
        } else {
            "OFFLINE"
        };
        row![
            shown(&segment.name),
            owner,
            shown(&segment.tablespace),
            u32::from(segment.number),
            status,
            segment.instance
        ]
    });
    rows.collect()
}

fn tables(facts: &Facts<'_>) -> Rows {
    let rows = facts.catalog.tables.iter().map(|table| {
        let placement = &table.placement;
        row![
            shown(&table.identity.owner),
            shown(table.name()),
            shown(&placement.tablespace),
            "VALID",
            u32::from(placement.pct_free)
        ]
    });
    rows.collect()
}

fn indexes(facts: &Facts<'_>) -> Rows {
    let rows = facts.catalog.indexes().map(|(table, index)| {
        row![
            shown(&index.identity.owner),
            shown(index.name()),
            "NORMAL",
            shown(&table.identity.owner),
            shown(table.name()),
            if index.unique { "UNIQUE" } else { "NONUNIQUE" },
            shown(&index.placement.tablespace),
            "VALID",
            u32::from(index.placement.pct_free),
        ]
    });
    rows.collect()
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
