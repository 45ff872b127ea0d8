//! Ashlar's storage engine: tables and indexes that several instances change at once. It knows no SQL.
//!
//! Each layer uses only those above it in this list:
//!
//! | Layer | Job |
//! |---|---|
//! | `block` | the layout of blocks and rows, and the ops that change them |
//! | `redo` | one thread's logs, checkpoint and double-write file |
//! | `cluster` | members, epochs and the links between instances |
//! | `cache` | the buffer cache and the global cache |
//! | `control` | the control file's records |
//! | `space` | tablespaces, extents, segments and free space |
//! | `txn` | undo, commit, visibility, table locks and deadlocks |
//! | `access` | heaps, B-trees, consistent reads and rollback |
//! | `service`, `recovery` | answering other instances, and recovering for them |
//! | `temporary` | space for what a statement cannot keep in memory |
//! | `check`, `inspect`, `manage` | the online audit, block dumps, and the calls that manage space |
//!
//! Names such as D1 and S7 are the invariants listed in `docs/architecture.md`.

mod access;
mod block;
mod cache;
mod check;
mod clock;
mod cluster;
mod codec;
mod control;
mod database;
mod error;
mod files;
mod ids;
mod inspect;
mod life;
mod manage;
mod options;
mod recovery;
mod redo;
mod service;
mod snapshot;
mod space;
mod startup;
mod statistics;
mod temporary;
mod transaction;
mod txn;

pub use block::row::{Entries, Row, RowRef, Rows};
pub use check::IndexCheck;
pub use database::Database;
pub use error::Error;
pub use ids::{RowId, Scn, Segment};
pub use inspect::CachedBlock;
pub use options::Options;
pub use snapshot::{IndexScan, Scan, Snapshot};
pub use space::{
    Allocation, Autoextend, Contents, DataFileChange, DataFileInfo, DataFileSpec, ExtentInfo,
    QuotaInfo, SegmentInfo, SegmentKind, SegmentSettings, SegmentSpec, TablespaceChange,
    TablespaceInfo, TablespaceSpec, Verdict,
};
pub use statistics::Statistic;
pub use temporary::{Piece, TemporarySpace};
pub use transaction::{Isolation, Savepoint, Transaction};
pub use txn::{LockMode, RollbackSegmentInfo};

/// What [`Database::storage`] reports.
pub mod storage {
    pub use ashlar_asm_client::{Admin, ClusterStatus, DiskState, Entry, FileInfo};
}
