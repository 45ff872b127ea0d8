//! Scenarios on the seeded simulator. `ASHLAR_SEED` chooses the seed.

mod checkers;
mod db_check;
mod engine;
mod failover;
mod faults;
mod fuzz;
mod instance;
mod protocol;
mod sql_accounts;
mod sql_drivers;
mod sql_limits;
mod sql_space;
mod sql_transcripts;
mod temporary_space;
