//! This node's disks: finding them by their headers, and doing their I/O in order.

mod header;
mod open;
mod order;
mod set;

pub use open::OpenDisk;
pub use order::Ticket;
pub use set::Disks;
