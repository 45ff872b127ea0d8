//! Ashlar's storage node: the catalog under Raft, and disks.
//!
//! From the bottom up: [`storage`] is the seam to disks and the Raft store;
//! `catalog` is a pure state machine; `consensus` replicates it; `disk` orders
//! and batches I/O; `leader` keeps leases; `rebalance` plans moves;
//! `service`, `heartbeat` and `mover`
//! are what [`run`] runs. `docs/storage.md` states the invariants, S1 to S7,
//! that comments here refer to.

mod catalog;
mod config;
mod consensus;
mod disk;
mod error;
mod heartbeat;
mod leader;
mod local;
mod monitor;
mod mover;
mod node;
mod program;
mod rebalance;
mod recovery;
mod run;
mod scrubber;
mod service;
pub mod storage;

#[doc(hidden)]
pub use catalog::scale::{CatalogFigures, measure_catalog};
pub use config::{Config, Peer};
pub use error::Error;
pub use local::LocalCluster;
pub use program::{main, read_settings};
pub use recovery::{CatalogSummary, Rebuild};
pub use run::run;
pub use storage::{MemoryStorage, Storage, SystemStorage};
