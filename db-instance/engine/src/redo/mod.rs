//! What one redo thread stores: its logs, its checkpoint, its double-write file and its record in Raft.
//!
//! The versions of all these blocks begin with the thread's generation, which Raft raises whenever
//! the record changes, so a dead writer's blocks never pass for a later one's.

pub(crate) mod checkpoint;
pub(crate) mod double_write;
mod format;
mod reader;
pub(crate) mod thread;
pub(crate) mod traces;
mod writer;

pub(crate) use format::{BlockChange, LOG_BLOCK, LogPosition, Record, RecordBuilder};
pub(crate) use reader::LogReader;
pub(crate) use writer::Redo;

fn version(generation: u32, count: u32) -> u64 {
    u64::from(generation) << 32 | u64::from(count)
}
