//! Scenarios on the seeded simulator. `ASHLAR_SEED` chooses the seed.

mod faults;
mod instance;
mod protocol;
