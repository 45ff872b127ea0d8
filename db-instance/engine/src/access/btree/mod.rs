//! Indexes: B+ trees with right links, ordered by key and then ROWID.
//!
//! - The root never moves. A split changes the node, its new sibling and their parent in one redo
//!   record, and is never undone. A descent sees one consistent state, so it needs no high keys.
//! - Entries only ever move right, so a scan that follows the link of its copy of a leaf meets
//!   each entry once.
//! - An entry names its last transaction, for writers to wait on. A deleted one stays, marked,
//!   until no snapshot can need it. Readers decide by the row, not by the entry.

mod check;
mod node;
mod scan;
mod split;
mod write;

pub(crate) use check::LeafWalk;
pub(crate) use scan::RangeScan;
pub(super) use write::restore;
pub(crate) use write::{has_duplicate, insert, load, set_deleted};
