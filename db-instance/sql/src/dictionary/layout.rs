//! The dictionary's own tables, and how they are found or first made.
//!
//! The engine's root table lists them: its rows are (name, number, segment). The row named `format`
//! holds [`FORMAT`] as its number; every other row holds the id and segment of a table or an index.
//! A later format can add tables, and columns at the end of a table, without rewriting any row.
//!
//! The first column of each table but `user$` is the id of the table or sequence that the row helps
//! to describe, and the first index is on it. So one range of each index holds a whole definition.

use std::collections::BTreeMap;
use std::sync::Arc;

use ashlar_engine::{
    Database, Isolation, LockMode, Rows, Segment, SegmentKind, SegmentSpec, Snapshot, Transaction,
};

use super::schema::{Column, Identity, Index, Placement, Table};
use super::store::Writer;
use crate::error::{Result, SqlError, error};
use crate::parse;
use crate::types::{Value, datetime};

/// Covers these tables, and the stored and key forms of values.
pub const FORMAT: i64 = 3;
/// The schema of the dictionary and of Oracle's views.
pub const SYS: &str = "sys";
const SYSTEM_TABLESPACE: &str = "system";

#[derive(Clone, Copy)]
pub enum Part {
    Objects,
    Columns,
    Indexes,
    IndexColumns,
    Constraints,
    Sequences,
    Users,
    Grants,
    Statistics,
}

struct Layout {
    name: &'static str,
    columns: &'static str,
    /// Whether each is unique, and its columns.
    indexes: &'static [(bool, &'static [usize])],
}

const ROOT: Layout = Layout {
    name: "bootstrap$",
    columns: "name text, number int8, segment bytea",
    indexes: &[],
};

/// In the order of [`Part`].
const LAYOUTS: [Layout; 9] = [
    Layout {
        name: "obj$",
        columns: "base# int8, obj# int8, owner text, name text, type text, created timestamptz, segment bytea, \
                  ts# int8",
        indexes: &[(true, &[0, 1]), (true, &[2, 3])],
    },
    Layout {
        name: "col$",
        columns: "base# int8, col# int4, name text, type# int8, precision int8, scale int4, not_null bool, \
                  default_text text, sequence text, generated_always bool",
        indexes: &[(true, &[0, 1])],
    },
    Layout {
        name: "ind$",
        columns: "base# int8, obj# int8, is_unique bool",
        indexes: &[(true, &[0, 1])],
    },
    Layout {
        name: "icol$",
        columns: "base# int8, obj# int8, position int4, col# int4, descending bool",
        indexes: &[(true, &[0, 1, 2])],
    },
    Layout {
        name: "con$",
        columns: "base# int8, con# int8, name text, type text, index# int8, condition text",
        indexes: &[(true, &[0, 1])],
    },
    Layout {
        name: "seq$",
        columns: "base# int8, start int8, increment int8, minimum int8, maximum int8, cache int8, table_name text, \
                  reserved int8",
        indexes: &[(true, &[0])],
    },
    Layout {
        name: "user$",
        columns: "name text, user# int8, created timestamptz, salt bytea, iterations int8, stored_key bytea, \
                  server_key bytea, default_ts# int8, temporary_ts# int8",
        indexes: &[(true, &[0])],
    },
    Layout {
        name: "auth$",
        columns: "base# int8, grantee text, privilege text",
        indexes: &[(true, &[0, 1, 2]), (false, &[1])],
    },
    Layout {
        name: "stat$",
        columns: "base# int8, num_rows int8, row_bytes int8, chain_cnt int8, blocks int8, empty_blocks int8, analyzed timestamptz",
        indexes: &[(true, &[0])],
    },
];

/// Reads a list such as `name text, size int8`.
pub fn columns(list: &str) -> Result<Vec<Column>> {
    let column = |entry: &str| {
        let (name, ty) = entry.split_once(' ').unwrap_or((entry, "text"));
        Ok(Column::new(name, parse::data_type(ty)?))
    };
    list.split(", ").map(column).collect()
}

type Anchors = BTreeMap<String, (i64, Option<Segment>)>;

impl Layout {
    fn index_name(&self, place: usize) -> String {
        format!("i_{}{}", self.name.trim_end_matches('$'), place + 1)
    }

    fn table(&self, anchors: &Anchors, tablespace: u32) -> Result<Table> {
        let locate = |name: String| {
            let Some((id, Some(segment))) = anchors.get(&name).copied() else {
                return Err(SqlError::corrupt(format_args!(
                    "the dictionary's entry for {name}"
                )));
            };
            let created = anchors.get("created").map_or(0, |(created, _)| *created);
            let placement = Placement {
                segment,
                tablespace,
            };
            Ok((
                Identity {
                    id: id as u32,
                    owner: SYS.to_owned(),
                    name,
                    created,
                },
                placement,
            ))
        };
        let index = |(place, (unique, columns)): (usize, &(bool, &[usize]))| {
            let (identity, placement) = locate(self.index_name(place))?;
            let columns = columns.iter().map(|column| (*column, false)).collect();
            Ok(Index {
                identity,
                placement,
                unique: *unique,
                constraint: None,
                columns,
            })
        };
        let indexes = self
            .indexes
            .iter()
            .enumerate()
            .map(index)
            .collect::<Result<_>>()?;
        let (identity, placement) = locate(self.name.to_owned())?;
        Ok(Table {
            identity,
            placement,
            columns: columns(self.columns)?,
            indexes,
            checks: Vec::new(),
        })
    }
}

/// Every row of a small table.
pub async fn read_all(snapshot: &Snapshot, table: &Table) -> Result<Vec<Vec<Value>>> {
    let (mut scan, mut batch, mut rows) =
        (snapshot.scan(table.segment()), Rows::default(), Vec::new());
    while scan.next(&mut batch).await? {
        for (_, row) in batch.iter() {
            rows.push(table.decode(row)?);
        }
    }
    Ok(rows)
}

async fn read_anchors(transaction: &mut Transaction, root: &Table) -> Result<Anchors> {
    let rows = read_all(&transaction.latest_snapshot().await?, root).await?;
    Ok(rows
        .iter()
        .map(|row| {
            (
                row[0].text().to_owned(),
                (row[1].int(), Segment::from_bytes(row[2].bytes())),
            )
        })
        .collect())
}

/// The tables in the order of [`Part`], then the root. If this call made them, in `transaction`, it says so.
pub async fn open(database: &Database) -> Result<(Vec<Arc<Table>>, Transaction, bool)> {
    let tablespaces = database.tablespaces().await?;
    let system = tablespaces.iter().find(|it| it.name == SYSTEM_TABLESPACE);
    let system = system
        .ok_or_else(|| SqlError::corrupt("the control file"))?
        .number;
    let root = ROOT.table(
        &Anchors::from([(ROOT.name.to_owned(), (0, Some(database.root_table())))]),
        system,
    )?;
    let mut transaction = database.begin(Isolation::ReadCommitted);
    let mut anchors = read_anchors(&mut transaction, &root).await?;
    if anchors.is_empty() {
        transaction
            .lock(super::lock_key(SYS, ROOT.name), LockMode::Exclusive)
            .await?;
        anchors = read_anchors(&mut transaction, &root).await?;
    }
    let fresh = anchors.is_empty();
    if fresh {
        anchors = create(database, &mut transaction, &root).await?;
    }
    check_format(&anchors)?;
    let tables = LAYOUTS
        .iter()
        .chain([&ROOT])
        .map(|layout| layout.table(&anchors, system).map(Arc::new));
    Ok((tables.collect::<Result<_>>()?, transaction, fresh))
}

fn check_format(anchors: &Anchors) -> Result<()> {
    match anchors.get("format") {
        Some((FORMAT, _)) => Ok(()),
        Some((format, _)) => Err(error!(
            PREREQUISITE,
            "the dictionary has format {format}, and this release reads format {FORMAT}"
        )
        .with_hint("Run the release that last wrote this database, or a newer one.")),
        None => Err(SqlError::corrupt("the dictionary's format version")),
    }
}

async fn create(
    database: &Database,
    transaction: &mut Transaction,
    root: &Table,
) -> Result<Anchors> {
    let mut anchors = Anchors::from([
        ("format".to_owned(), (FORMAT, None)),
        (
            "created".to_owned(),
            (datetime::from_system(database.env().wall()), None),
        ),
        (
            ROOT.name.to_owned(),
            (
                database.next_object_id().await?.into(),
                Some(root.segment()),
            ),
        ),
    ]);
    for layout in &LAYOUTS {
        let mut segments = vec![(layout.name.to_owned(), SegmentKind::Table)];
        segments.extend(
            (0..layout.indexes.len()).map(|place| (layout.index_name(place), SegmentKind::Index)),
        );
        for (name, kind) in segments {
            let spec = SegmentSpec {
                kind,
                tablespace: SYSTEM_TABLESPACE.to_owned(),
                settings: Default::default(),
                owner: None,
            };
            anchors.insert(
                name,
                (
                    database.next_object_id().await?.into(),
                    Some(transaction.create_segment(spec).await?),
                ),
            );
        }
    }
    let mut writer = Writer::default();
    for (name, (number, segment)) in &anchors {
        writer.queue(
            root,
            &[
                name.as_str().into(),
                (*number).into(),
                segment.map(|segment| segment.to_bytes().to_vec()).into(),
            ],
        );
    }
    writer.finish(transaction, root).await?;
    Ok(anchors)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unknown_format_is_refused_by_name() {
        let check = |format| check_format(&Anchors::from([("format".to_owned(), (format, None))]));
        assert!(check(3).is_ok());
        assert_eq!(
            check(4).unwrap_err().message(),
            "the dictionary has format 4, and this release reads format 3"
        );
    }
}
