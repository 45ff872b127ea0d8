//! How callers ask for space, and what they are told of it.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contents {
    Permanent,
    Temporary,
    Undo,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allocation {
    /// Extents of 64 KB, 1 MB, 8 MB and 64 MB, as the segment grows.
    Auto,
    Uniform {
        bytes: u64,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TablespaceSpec {
    pub name: String,
    pub contents: Contents,
    /// The database's, if `None`.
    pub block_size: Option<u32>,
    pub allocation: Allocation,
    pub files: Vec<DataFileSpec>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DataFileSpec {
    /// The disk group, as `DATA` or `DATA(template)`. The instance's default, if `None`.
    pub group: Option<String>,
    pub bytes: u64,
    pub autoextend: Option<Autoextend>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Autoextend {
    pub next_bytes: u64,
    pub max_bytes: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TablespaceInfo {
    pub number: u32,
    pub name: String,
    pub contents: Contents,
    pub block_size: u32,
    pub allocation: Allocation,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DataFileInfo {
    pub number: u16,
    pub name: String,
    pub tablespace: String,
    pub block_size: u32,
    pub bytes: u64,
    pub free_bytes: u64,
    pub autoextend: Option<Autoextend>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ExtentInfo {
    pub file: u16,
    pub first_block: u32,
    pub blocks: u32,
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SegmentKind {
    Table,
    Index,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SegmentSpec {
    pub kind: SegmentKind,
    pub tablespace: String,
    /// The share of each table block that inserts leave free for rows to grow into.
    pub pct_free: u8,
}
