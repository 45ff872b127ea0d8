//! System views: rows computed from the dictionary and the engine when a statement first reads them.

mod accounts;
mod asm;
mod oracle;
mod postgres;
mod space;

use std::collections::BTreeMap;

use ashlar_engine::{
    DataFileInfo, Database, Error as EngineError, ExtentInfo, QuotaInfo, RollbackSegmentInfo,
    Segment, SegmentInfo, TablespaceInfo,
};

use crate::dictionary::{self, Catalog, Column, Identity, Placement, SYS};
use crate::error::Result;
use crate::types::{Decimal, Kind, Value};

type Rows = Vec<Vec<Value>>;

/// The columns that say whose a row is.
const OWNER_COLUMNS: [&str; 3] = ["owner", "grantee", "username"];

/// Builds a row from anything that converts to values.
macro_rules! row {
    ($($value:expr),* $(,)?) => { vec![$(crate::types::Value::from($value)),*] };
}
use row;

/// What a view needs from the engine, beside the catalog.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Depth {
    /// Not even the catalog.
    Nothing,
    Catalog,
    Files,
    /// Files, and their free extents.
    FreeSpace,
    /// Every segment's header.
    Segments,
    /// Every segment's extents.
    Extents,
    /// The storage's groups, disks and sessions.
    Cluster,
    /// The cluster, and every ASM file and directory.
    Names,
}

#[derive(Debug)]
struct Definition {
    name: &'static str,
    /// Names and types; a column without a type is text.
    columns: &'static str,
    depth: Depth,
    rows: fn(&Facts<'_>) -> Rows,
}

const fn view(
    name: &'static str,
    columns: &'static str,
    rows: fn(&Facts<'_>) -> Rows,
) -> Definition {
    Definition {
        name,
        columns,
        depth: Depth::Catalog,
        rows,
    }
}

#[derive(Clone, Copy, Debug)]
pub struct View {
    definition: &'static Definition,
    audience: Audience,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Audience {
    Dba,
    /// It shows what the user may see.
    Anyone,
    /// A USER_ view: the rows that name the user, without any first column for the owner.
    Owner,
}

struct Facts<'a> {
    database: &'a Database,
    catalog: &'a Catalog,
    tablespaces: Vec<TablespaceInfo>,
    files: Vec<DataFileInfo>,
    rollback_segments: Vec<RollbackSegmentInfo>,
    quotas: Vec<QuotaInfo>,
    free: Vec<ExtentInfo>,
    /// By id.
    segments: BTreeMap<u32, SegmentFacts>,
    storage: Option<asm::Storage>,
}

struct SegmentFacts {
    owner: String,
    name: String,
    kind: &'static str,
    tablespace: String,
    segment: Segment,
    /// `None` if its header is damaged.
    info: Option<SegmentInfo>,
    extents: Vec<ExtentInfo>,
}

impl View {
    /// The view of that name in a schema, or in those that are searched when none is named.
    pub fn find(schema: Option<&str>, name: &str) -> Option<Self> {
        let within = |definitions: &'static [Definition], name: &str| {
            definitions.iter().find(|view| view.name == name)
        };
        let definition = match schema {
            Some("information_schema") => within(postgres::INFORMATION_SCHEMA, name),
            Some("pg_catalog") => within(postgres::CATALOG, name),
            None if name.starts_with("pg_") => within(postgres::CATALOG, name),
            None | Some(SYS) => match name.split_once('_') {
                Some(("dba" | "all" | "user", rest)) => {
                    let name = format!("dba_{rest}");
                    [oracle::VIEWS, space::VIEWS, accounts::VIEWS]
                        .into_iter()
                        .find_map(|views| within(views, &name))
                }
                Some(("v$asm", _)) => within(asm::VIEWS, name),
                _ => within(oracle::VIEWS, name).or_else(|| within(space::VIEWS, name)),
            },
            _ => None,
        }?;
        let has_owners = OWNER_COLUMNS
            .iter()
            .any(|column| definition.columns.starts_with(column));
        let audience = match name.split_once('_') {
            Some(("user", _)) if has_owners => Audience::Owner,
            // Quotas are not objects, on which others could have privileges.
            Some(("all", "ts_quotas")) => Audience::Owner,
            Some(("all" | "user", rest))
                if has_owners || rest == "tablespaces" || rest == "free_space" =>
            {
                Audience::Anyone
            }
            _ if definition.name.starts_with("dba_") || name.starts_with("v$") => Audience::Dba,
            _ => Audience::Anyone,
        };
        Some(Self {
            definition,
            audience,
        })
    }

    pub fn needs_dba(self) -> bool {
        self.audience == Audience::Dba
    }

    pub fn needs_catalog(self) -> bool {
        self.definition.depth != Depth::Nothing
    }

    fn hides_owner(self) -> bool {
        self.audience == Audience::Owner && self.definition.columns.starts_with("owner, ")
    }

    pub fn name(self) -> &'static str {
        self.definition.name
    }

    pub fn columns(self) -> Result<Vec<Column>> {
        Ok(dictionary::columns(self.definition.columns)?.split_off(self.hides_owner().into()))
    }

    pub async fn rows(self, database: &Database, catalog: &Catalog, user: &str) -> Result<Rows> {
        let mut rows =
            (self.definition.rows)(&Facts::gather(database, catalog, self.definition.depth).await?);
        if self.audience == Audience::Owner {
            let (user, columns) = (shown(user), self.definition.columns.split(", "));
            let naming = columns
                .take_while(|column| OWNER_COLUMNS.contains(column))
                .count();
            rows.retain(|row| row[..naming].contains(&user));
        }
        if self.hides_owner() {
            rows.iter_mut().for_each(|row| drop(row.remove(0)));
        }
        let columns = self.columns()?;
        for row in &mut rows {
            assert_eq!(
                row.len(),
                columns.len(),
                "a row of {} has the wrong width",
                self.name()
            );
            for (value, column) in row.iter_mut().zip(&columns) {
                if let (Value::Int(count), Kind::Number) = (&value, column.ty.kind) {
                    *value = Decimal::from(*count).into();
                }
            }
        }
        Ok(rows)
    }
}

/// A name as Oracle's views show it: in upper case, unless it was quoted to keep its case.
fn shown(name: &str) -> Value {
    if name.bytes().any(|byte| byte.is_ascii_uppercase()) {
        name.into()
    } else {
        name.to_ascii_uppercase().into()
    }
}

impl<'a> Facts<'a> {
    async fn gather(database: &'a Database, catalog: &'a Catalog, depth: Depth) -> Result<Self> {
        let mut facts = Self {
            database,
            catalog,
            tablespaces: Vec::new(),
            files: Vec::new(),
            rollback_segments: Vec::new(),
            quotas: Vec::new(),
            free: Vec::new(),
            segments: BTreeMap::new(),
            storage: None,
        };
        if matches!(depth, Depth::Cluster | Depth::Names) {
            facts.storage = Some(asm::Storage::gather(database.storage(), depth).await?);
        }
        if matches!(depth, Depth::Files | Depth::FreeSpace) {
            facts.tablespaces = database.tablespaces().await?;
            facts.files = database.data_files().await?;
            facts.quotas = database.quotas().await?;
        }
        if matches!(depth, Depth::Files | Depth::Segments | Depth::Extents) {
            facts.rollback_segments = database.rollback_segments().await?;
        }
        for file in facts.files.iter().filter(|_| depth == Depth::FreeSpace) {
            facts.free.extend(database.free_extents(file.number).await?);
        }
        if matches!(depth, Depth::Segments | Depth::Extents) {
            for mut segment in facts.listed_segments() {
                let read = match depth {
                    Depth::Segments => database
                        .segment_info(segment.segment)
                        .await
                        .map(|info| segment.info = Some(info)),
                    _ => database
                        .extents(segment.segment)
                        .await
                        .map(|extents| segment.extents = extents),
                };
                match read {
                    Err(EngineError::SegmentGone) => continue,
                    Err(EngineError::Corrupt(_)) if depth == Depth::Segments => {}
                    read => read?,
                }
                facts.segments.insert(segment.segment.id(), segment);
            }
        }
        Ok(facts)
    }

    fn listed_segments(&self) -> Vec<SegmentFacts> {
        let facts = |owner: &str, name: &str, kind, tablespace: &str, segment| SegmentFacts {
            owner: owner.to_owned(),
            name: name.to_owned(),
            kind,
            tablespace: tablespace.to_owned(),
            segment,
            info: None,
            extents: Vec::new(),
        };
        let object = |kind, identity: &Identity, placement: &Placement| {
            facts(
                &identity.owner,
                &identity.name,
                kind,
                self.catalog.tablespace_name(placement.tablespace),
                placement.segment,
            )
        };
        let tables = self
            .catalog
            .tables
            .iter()
            .map(|table| object("TABLE", &table.identity, &table.placement));
        let indexes = self
            .catalog
            .indexes()
            .map(|(_, index)| object("INDEX", &index.identity, &index.placement));
        let rollback = self
            .rollback_segments
            .iter()
            .filter(|_| !self.catalog.is_restricted)
            .map(|info| facts(SYS, &info.name, "ROLLBACK", &info.tablespace, info.segment));
        tables.chain(indexes).chain(rollback).collect()
    }
}
