//! Striped, mirrored and verified access to Ashlar's ASM files.
//!
//! A [`Session`] holds a lease and opens [`File`]s, whose blocks go straight to
//! the nodes that hold the disks. [`Membership`] is an instance's place in its
//! database, and [`Admin`] manages groups and disks. `docs/storage.md` states
//! the invariants, S1 to S7, that comments here refer to.

mod admin;
mod error;
mod exchange;
mod file;
mod health;
mod holds;
#[doc(hidden)]
pub mod internal;
mod link;
mod membership;
mod operation;
mod read;
mod report;
mod routes;
mod scrub;
mod scrub_schedule;
mod session;
mod suspects;
mod types;
mod write;

pub use admin::{Admin, DiskSpec, Entry, GroupSettings, GroupSpec, TemplateInfo, TemplateSpec};
pub use error::Error;
pub use file::File;
pub use membership::{DatabaseState, Member, Membership, ThreadState};
pub use operation::{Exposure, Operation, OperationState, Pass};
pub use report::{
    Audit, ClusterStatus, CopyPlace, DiskInfo, DiskState, GroupInfo, NodeInfo, Redundancy,
    SessionInfo,
};
pub use scrub::Scrub;
pub use scrub_schedule::ScrubSchedule;
pub use session::{InstanceIdentity, Session, SessionOptions};
pub use types::{Block, CopyState, FileInfo, FileSpec, FileType, Run, SessionId, TRAILER_LEN};
