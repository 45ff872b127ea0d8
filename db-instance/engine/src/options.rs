//! How an instance is set up.

use std::time::Duration;

use ashlar_proto::size;

use crate::block::is_block_size;
use crate::error::{Error, Result};

/// A set of members is the bits of a `u32`, and a space map gives an instance five bits.
const MAX_INSTANCE: u32 = 31;
const MIN_CACHE_BYTES: u64 = 1 << 20;
const LOG_BYTES: std::ops::RangeInclusive<u64> = 1 << 20..=64 << 30;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The addresses of some ASM nodes.
    pub nodes: Vec<String>,
    pub database: String,
    /// From 1 to 31. Also the number of its redo thread.
    pub instance: u32,
    /// Where it listens for other instances.
    pub listen: String,
    /// Where they can reach it, if not at `listen`.
    pub advertise: Option<String>,
    pub cache_bytes: u64,
    /// How many data blocks, and how many log blocks, a survivor should have to read if this
    /// instance is lost. Changes wait for the writer at twice that.
    pub recovery_blocks: u32,
    /// Rollback segments to acquire by name.
    pub rollback_segments: Vec<String>,
    /// It acquires public rollback segments until it has `transactions / transactions_per_rollback_segment`.
    pub transactions: u32,
    pub transactions_per_rollback_segment: u32,
    /// How long undo is kept for a snapshot that still needs it, if there is room.
    pub undo_retention: Duration,
    /// The disk group for new files.
    pub group: String,
    /// The failure groups to read from where they have a copy, the first for choice.
    pub preferred_read_failure_groups: Vec<String>,
    /// Used only when the database is created.
    pub block_size: u32,
    /// Used only for redo logs that the thread does not have yet.
    pub log_bytes: u64,
    pub log_groups: u32,
}

impl Options {
    pub fn new(nodes: Vec<String>, database: &str, instance: u32, listen: &str) -> Options {
        Options {
            nodes,
            database: database.to_owned(),
            instance,
            listen: listen.to_owned(),
            advertise: None,
            cache_bytes: 512 << 20,
            recovery_blocks: 1024,
            rollback_segments: Vec::new(),
            transactions: 20,
            transactions_per_rollback_segment: 5,
            undo_retention: Duration::from_secs(900),
            group: "DATA".to_owned(),
            preferred_read_failure_groups: Vec::new(),
            block_size: 8192,
            log_bytes: 64 << 20,
            log_groups: 4,
        }
    }

    pub(crate) fn rollback_segment_count(&self) -> u32 {
        self.transactions
            .div_ceil(self.transactions_per_rollback_segment.max(1))
    }

    pub(crate) fn check(&self) -> Result<()> {
        let rules = [
            ((1..=MAX_INSTANCE).contains(&self.instance), format!("the instance number is from 1 to {MAX_INSTANCE}, not {}", self.instance)),
            (self.cache_bytes >= MIN_CACHE_BYTES, format!("the cache needs at least 1M, not {}", size::format(self.cache_bytes))),
            (self.recovery_blocks >= 32, format!("`recovery_blocks` is at least 32, not {}", self.recovery_blocks)),
            (is_block_size(self.block_size as usize), format!("the block size is 2K, 4K, 8K, 16K or 32K, not {}", self.block_size)),
            (LOG_BYTES.contains(&self.log_bytes), format!("a redo log takes from 1M to 64G, not {}", size::format(self.log_bytes))),
            ((2..=64).contains(&self.log_groups), format!("a thread has 2 to 64 redo log groups, not {}", self.log_groups)),
            (
                self.transactions_per_rollback_segment > 0 && (1..=64).contains(&self.rollback_segment_count()),
                "`transactions` divided by `transactions_per_rollback_segment` must come to between 1 and 64".to_owned(),
            ),
        ];
        rules
            .into_iter()
            .find(|(kept, _)| !kept)
            .map_or(Ok(()), |(_, rule)| Err(Error::Invalid(rule)))
    }
}
