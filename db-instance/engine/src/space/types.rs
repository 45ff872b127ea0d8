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
    pub read_only: bool,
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
    pub settings: SegmentSettings,
    /// A number for whoever's quota it counts against.
    pub owner: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentSettings {
    /// The share of a table block that inserts leave free, or of an index leaf that ascending keys do.
    pub pct_free: u8,
    /// The ITL entries of a new table block, which has two at least.
    pub init_trans: u8,
    /// The most that a table block's ITL grows to.
    pub max_trans: u8,
    /// The least size of the segment when it is made, or truncated.
    pub initial_bytes: u64,
    pub max_extents: Option<u32>,
}

impl Default for SegmentSettings {
    fn default() -> SegmentSettings {
        SegmentSettings {
            pct_free: 10,
            init_trans: 1,
            max_trans: u8::MAX,
            initial_bytes: 0,
            max_extents: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentInfo {
    pub settings: SegmentSettings,
    pub header_file: u16,
    pub header_block: u32,
    pub block_size: u32,
    pub extents: u32,
    pub blocks: u32,
    /// How many blocks have been used, the header among them.
    pub high_water: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QuotaInfo {
    pub owner: u32,
    pub tablespace: u32,
    pub bytes: u64,
    pub limit: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TablespaceChange {
    AddFiles(Vec<DataFileSpec>),
    Rename(String),
    /// The engine then gives out no space there. The caller keeps writers out, with a lock.
    ReadOnly(bool),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DataFileChange {
    Resize(u64),
    Autoextend(Option<Autoextend>),
    /// It must be empty.
    Drop,
}
