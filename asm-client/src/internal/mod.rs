//! What the client shares with `ashlar-asm-node`. Not a stable interface.

mod control;
pub mod extent;
mod layout;
mod lease;
mod seal;
pub mod template;

pub use crate::scrub_schedule::scrub_interval;
pub use control::{CLUSTER_KEY, Control, LEADER_KEY};
pub use layout::{EXTENT_AUS, Layout, Span};
pub use lease::{LEASE, Lease};
pub use seal::Seal;

/// The format of catalog commands and snapshots.
pub const CATALOG_FORMAT: u32 = 1;

/// The most data that one I/O request reads or writes.
pub const MAX_IO_BYTES: u32 = 1 << 20;

/// The most extent maps that one answer holds.
pub const MAP_PAGE_EXTENTS: u32 = 32_768;

/// Whether commits wait for writes to files of this type.
pub fn is_urgent(file_type: ashlar_proto::asm::FileType) -> bool {
    file_type == ashlar_proto::asm::FileType::Redo
}
