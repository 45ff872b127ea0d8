//! Whole clusters in one process. Most run in virtual time, on memory and a
//! network that can be cut; those in `system` use real files, sled and TCP.

mod devices;
mod faults;
mod files;
mod names;
mod network;
mod nodes;
mod protocol;
mod random;
mod rebalance;
mod rig;
mod scrubs;
mod sessions;
mod slow;
mod system;
