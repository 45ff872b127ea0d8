//! Oracle's views of tablespaces, files, segments and the tables and indexes in them.

use ashlar_engine::{Allocation, Contents, DataFileInfo, SegmentInfo};

use super::oracle::{storage_view, to_the_second};
use super::{Definition, Depth, Facts, Rows, SegmentFacts, row, shown};
use crate::dictionary::{Placement, Statistics};
use crate::types::Value;

const FILE_COLUMNS: &str = "file_name, file_id number, tablespace_name, bytes number, blocks number, status, \
    autoextensible, maxbytes number, increment_by number, free_bytes number";

const V_FILE_COLUMNS: &str = "file# number, ts# number, status, enabled, bytes number, blocks number, block_size number, name";
/// About what a table block spends on its header, its ITL and its tail, and a row on its directory entry.
const BLOCK_OVERHEAD: i64 = 128;
const ROW_OVERHEAD: i64 = 4;

pub static VIEWS: &[Definition] = &[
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
    storage_view("v$datafile", V_FILE_COLUMNS, Depth::Files, |facts| {
        v_files(facts, false)
    }),
    storage_view("v$tempfile", V_FILE_COLUMNS, Depth::Files, |facts| {
        v_files(facts, true)
    }),
    storage_view("v$tablespace", "ts# number, name", Depth::Files, |facts| {
        facts
            .tablespaces
            .iter()
            .map(|tablespace| row![tablespace.number, shown(&tablespace.name)])
            .collect()
    }),
    storage_view(
        "dba_free_space",
        "tablespace_name, file_id number, block_id number, bytes number, blocks number",
        Depth::FreeSpace,
        free_space,
    ),
    storage_view(
        "dba_ts_quotas",
        "username, tablespace_name, bytes number, max_bytes number, blocks number, max_blocks number",
        Depth::Files,
        quotas,
    ),
    storage_view(
        "dba_segments",
        "owner, segment_name, partition_name, segment_type, tablespace_name, header_file number, header_block number, \
         bytes number, blocks number, extents number, initial_extent number, max_extents number",
        Depth::Segments,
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
    storage_view(
        "dba_tables",
        "owner, table_name, tablespace_name, status, pct_free number, ini_trans number, max_trans number, \
         initial_extent number, max_extents number, num_rows number, blocks number, empty_blocks number, \
         chain_cnt number, avg_row_len number, last_analyzed timestamp(0)",
        Depth::Segments,
        tables,
    ),
    storage_view(
        "dba_indexes",
        "owner, index_name, index_type, table_owner, table_name, uniqueness, tablespace_name, status, pct_free number, \
         ini_trans number, max_trans number, initial_extent number, max_extents number",
        Depth::Segments,
        indexes,
    ),
    storage_view(
        "dba_segment_advice",
        "owner, segment_name, tablespace_name, allocated_space number, used_space number, reclaimable_space number, \
         chain_cnt number, last_analyzed timestamp(0)",
        Depth::Segments,
        advice,
    ),
    storage_view(
        "v$bh",
        "file# number, block# number, status, dirty, objd number",
        Depth::Nothing,
        |facts| {
            let rows = facts.database.cached_blocks().into_iter().map(|it| {
                row![
                    u32::from(it.file),
                    it.block,
                    if it.exclusive { "xcur" } else { "scur" },
                    if it.dirty { "Y" } else { "N" },
                    it.segment
                ]
            });
            rows.collect()
        },
    ),
];

impl Facts<'_> {
    fn files(
        &self,
        temporary: bool,
    ) -> impl Iterator<Item = (&DataFileInfo, &ashlar_engine::TablespaceInfo)> {
        let placed = self.files.iter().filter_map(|file| {
            Some((
                file,
                self.tablespaces
                    .iter()
                    .find(|it| it.name == file.tablespace)?,
            ))
        });
        placed.filter(move |(_, tablespace)| {
            (tablespace.contents == Contents::Temporary) == temporary
        })
    }

    fn header(&self, placement: &Placement) -> Option<SegmentInfo> {
        self.segments.get(&placement.segment.id())?.info
    }

    fn tablespace_of(&self, placement: &Placement) -> Value {
        shown(self.catalog.tablespace_name(placement.tablespace))
    }

    /// From PCT_FREE to MAX_EXTENTS.
    fn settings(&self, placement: &Placement) -> Vec<Value> {
        self.header(placement).map_or(
            vec![Value::Null; 5],
            |SegmentInfo { settings: it, .. }| {
                let [pct_free, init_trans, max_trans] =
                    [it.pct_free, it.init_trans, it.max_trans].map(u32::from);
                row![
                    pct_free,
                    init_trans,
                    max_trans,
                    stated(it.initial_bytes),
                    it.max_extents
                ]
            },
        )
    }
}

fn stated(bytes: u64) -> Option<i64> {
    (bytes > 0).then_some(bytes as i64)
}

fn bytes_of(info: &SegmentInfo) -> i64 {
    i64::from(info.blocks) * i64::from(info.block_size)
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
            if tablespace.read_only {
                "READ ONLY"
            } else {
                "ONLINE"
            },
            contents,
            "LOCAL",
            allocation,
            "AUTO"
        ]
    });
    rows.collect()
}

fn files(facts: &Facts<'_>, temporary: bool) -> Rows {
    let rows = facts.files(temporary).map(|(file, _)| {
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
    let sizes = |it: &SegmentInfo| {
        row![
            u32::from(it.header_file),
            it.header_block,
            bytes_of(it),
            it.blocks,
            it.extents,
            stated(it.settings.initial_bytes),
            it.settings.max_extents
        ]
    };
    let rows = facts.segments.values().map(|segment| {
        segment_row(
            segment,
            segment.info.as_ref().map_or(vec![Value::Null; 7], sizes),
        )
    });
    rows.collect()
}

fn extents(facts: &Facts<'_>) -> Rows {
    let rows = facts.segments.values().flat_map(|segment| {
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

fn v_files(facts: &Facts<'_>, temporary: bool) -> Rows {
    let rows = facts.files(temporary).map(|(file, tablespace)| {
        let status = if tablespace.name == "system" {
            "SYSTEM"
        } else {
            "ONLINE"
        };
        let enabled = if tablespace.read_only {
            "READ ONLY"
        } else {
            "READ WRITE"
        };
        let (bytes, size) = (file.bytes as i64, i64::from(file.block_size));
        row![
            u32::from(file.number),
            tablespace.number,
            status,
            enabled,
            bytes,
            bytes / size,
            size,
            file.name.as_str()
        ]
    });
    rows.collect()
}

fn free_space(facts: &Facts<'_>) -> Rows {
    let rows = facts.files(false).flat_map(|(file, _)| {
        let runs = facts.free.iter().filter(|run| run.file == file.number);
        runs.map(|run| {
            row![
                shown(&file.tablespace),
                u32::from(run.file),
                run.first_block,
                run.bytes as i64,
                run.blocks
            ]
        })
    });
    rows.collect()
}

/// No limit shows as -1.
fn quotas(facts: &Facts<'_>) -> Rows {
    let rows = facts.quotas.iter().filter_map(|quota| {
        let user = facts
            .catalog
            .users
            .iter()
            .find(|user| user.identity.id == quota.owner)?;
        let tablespace = facts
            .tablespaces
            .iter()
            .find(|it| it.number == quota.tablespace)?;
        let counts = |unit: u32| {
            [Some(quota.bytes), quota.limit].map(|bytes| {
                bytes.map_or(-1, |bytes| {
                    (bytes / u64::from(unit)).min(i64::MAX as u64) as i64
                })
            })
        };
        let ([bytes, max_bytes], [blocks, max_blocks]) = (counts(1), counts(tablespace.block_size));
        Some(row![
            shown(&user.identity.name),
            shown(&tablespace.name),
            bytes,
            max_bytes,
            blocks,
            max_blocks
        ])
    });
    rows.collect()
}

fn tables(facts: &Facts<'_>) -> Rows {
    let measures = |it: &Statistics| {
        row![
            it.rows,
            it.blocks,
            it.empty_blocks,
            it.chained,
            it.row_bytes.checked_div(it.rows).unwrap_or(0),
            to_the_second(it.analyzed)
        ]
    };
    let rows = facts.catalog.tables.iter().map(|table| {
        let names = row![
            shown(&table.identity.owner),
            shown(table.name()),
            facts.tablespace_of(&table.placement),
            "VALID"
        ];
        let measures = facts
            .catalog
            .statistics
            .get(&table.identity.id)
            .map_or(vec![Value::Null; 6], measures);
        [names, facts.settings(&table.placement), measures].concat()
    });
    rows.collect()
}

fn indexes(facts: &Facts<'_>) -> Rows {
    let rows = facts.catalog.indexes().map(|(table, index)| {
        let names = row![
            shown(&index.identity.owner),
            shown(index.name()),
            "NORMAL",
            shown(&table.identity.owner),
            shown(table.name()),
            if index.unique { "UNIQUE" } else { "NONUNIQUE" },
            facts.tablespace_of(&index.placement),
            "VALID",
        ];
        [names, facts.settings(&index.placement)].concat()
    });
    rows.collect()
}

/// What each analyzed table has now, against the blocks that the rows which it had then would fill.
fn advice(facts: &Facts<'_>) -> Rows {
    let rows = facts.catalog.tables.iter().filter_map(|table| {
        let (found, info) = (
            facts.catalog.statistics.get(&table.identity.id)?,
            facts.header(&table.placement)?,
        );
        let size = i64::from(info.block_size);
        let room = (size * (100 - i64::from(info.settings.pct_free)) / 100 - BLOCK_OVERHEAD).max(1);
        let length = found
            .row_bytes
            .checked_div(found.rows)
            .unwrap_or(0)
            .saturating_add(ROW_OVERHEAD);
        // Short rows leave the end of each block empty. Those longer than a block are cut to fit.
        let blocks = match room
            .checked_div(length)
            .filter(|_| length < size - BLOCK_OVERHEAD)
        {
            Some(each) => (found.rows as u64).div_ceil(each.max(1) as u64),
            None => (found.row_bytes as u64).div_ceil(room as u64),
        };
        let (allocated, used) = (
            bytes_of(&info),
            (blocks as i64).saturating_add(2).saturating_mul(size),
        );
        let reclaimable = allocated
            .saturating_sub(used.max(info.settings.initial_bytes as i64))
            .max(0);
        let names = row![
            shown(&table.identity.owner),
            shown(table.name()),
            facts.tablespace_of(&table.placement)
        ];
        Some(
            [
                names,
                row![
                    allocated,
                    used,
                    reclaimable,
                    found.chained,
                    to_the_second(found.analyzed)
                ],
            ]
            .concat(),
        )
    });
    rows.collect()
}
