//! Whole clusters in one process. Most run in virtual time, on memory and a
//! network that can be cut; those in `system` use real files, sled and TCP.

mod faults;
mod files;
mod network;
mod protocol;
mod rig;
mod sessions;
mod slow;
mod system;
