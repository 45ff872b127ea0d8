//! Ashlar's storage node: the catalog under Raft, and disks.
