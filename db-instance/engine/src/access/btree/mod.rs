//! Indexes: B+ trees, ordered by key and then ROWID.
//!
//! - The root never moves. A split, a merge or the removal of a leaf changes all its nodes in one
//!   redo record, and is never undone. A descent sees one consistent state, so it needs no high keys.
//! - Nobody keeps a node's address. A scan descends again to the bound at which its copy of a leaf
//!   ended, and so meets each entry once, wherever entries and blocks have gone meanwhile.
//! - An entry names its last transaction, for writers to wait on. A deleted one stays, marked,
//!   until no snapshot can need it. Readers decide by the row, not by the entry.

mod check;
mod coalesce;
mod node;
mod reuse;
mod scan;
mod split;
mod write;

pub(crate) use check::LeafWalk;
pub(crate) use coalesce::coalesce;
pub(crate) use node::explain_cell;
pub(crate) use reuse::FREE;
pub(crate) use scan::RangeScan;
pub(super) use write::restore;
pub(crate) use write::{has_duplicate, insert, load, set_deleted};
