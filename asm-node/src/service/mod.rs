//! The gRPC services that clients call.

mod admit;
mod control;
mod io;

pub use control::control_server;
pub use io::DiskService;
