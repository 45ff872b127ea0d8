//! Space, from tablespaces down to the room left in a table's blocks.
//!
//! Every step is one atomic change that leaves all structures whole, and none is rolled back:
//! an extent moves between a file's bitmap and a segment's map in a single redo record.

mod check;
mod data_file;
pub(crate) mod direct;
mod extent_map;
pub(crate) mod free_space;
mod growth;
mod quota;
mod report;
pub(crate) mod segment;
mod tablespace;
mod types;

use std::sync::Arc;

pub use check::Verdict;
pub(crate) use data_file::explain_file_header;
pub(crate) use growth::excuse_damage;
pub use types::{
    Allocation, Autoextend, Contents, DataFileChange, DataFileInfo, DataFileSpec, ExtentInfo,
    QuotaInfo, SegmentInfo, SegmentKind, SegmentSettings, SegmentSpec, TablespaceChange,
    TablespaceInfo, TablespaceSpec,
};

use crate::cache::Cache;
use crate::clock::Clock;
use crate::cluster::Cluster;
use crate::files::Files;

pub(crate) struct Space {
    cache: Arc<Cache>,
    files: Arc<Files>,
    cluster: Arc<Cluster>,
    clock: Arc<Clock>,
    hints: free_space::Hints,
}

impl Space {
    pub(crate) fn new(
        cache: Arc<Cache>,
        files: Arc<Files>,
        cluster: Arc<Cluster>,
        clock: Arc<Clock>,
    ) -> Space {
        Space {
            cache,
            files,
            cluster,
            clock,
            hints: free_space::Hints::default(),
        }
    }
}
