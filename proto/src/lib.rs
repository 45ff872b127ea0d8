//! What every Ashlar program shares: the gRPC definitions, and the seams for the network, the clock
//! and randomness.
//!
//! Code above this crate reaches those three only through [`Transport`] and [`Env`], so that it
//! runs unchanged under the seeded simulator.

mod env;
pub mod health;
pub mod lobby;
pub mod metrics;
pub mod monitor;
pub mod network;
pub mod program;
pub mod security;
mod server;
pub mod settings;
pub mod size;
mod transport;

pub use env::{Env, EnvSource};
pub use transport::{Channel, Listener, MAX_MESSAGE_BYTES, Transport, TransportError};

/// Messages and services of the storage nodes.
#[allow(clippy::large_enum_variant)]
pub mod asm {
    tonic::include_proto!("ashlar.asm.v1");
}

/// Messages and services between the instances of a database.
#[allow(clippy::large_enum_variant)]
pub mod interconnect {
    tonic::include_proto!("ashlar.interconnect.v1");
}
