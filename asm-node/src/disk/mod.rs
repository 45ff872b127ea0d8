//! This node's disks: finding them by their headers, watching over them, and doing their I/O in order.

mod header;
mod open;
mod order;
mod patrol;
mod prepare;
mod search;
mod set;
pub mod stamp;

pub use open::OpenDisk;
pub use order::Ticket;
pub use set::Disks;
