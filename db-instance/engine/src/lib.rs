//! Ashlar's storage engine: blocks, redo, the global cache and transactions.
