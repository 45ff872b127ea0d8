//! Ashlar's database instance, speaking the PostgreSQL protocol.
