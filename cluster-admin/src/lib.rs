//! The command that runs and administers Ashlar clusters.
