//! The gRPC services that clients call.

mod admit;
mod control;
mod io;
mod members;

pub use control::control_server;
pub use io::DiskService;
