//! One simulated process: a tokio runtime of its own, whose clock moves only when it is told to.
//!
//! Dropping it ends every task at once, as a kill does. Not running it is a pause: when it next
//! runs, all the timers that fell due meanwhile fire together.

use std::time::Duration;

use tokio::{
    runtime::{Builder, Runtime},
    time::{Instant, advance, sleep_until},
};

use super::{TICK, now};

pub(super) struct Machine {
    pub runtime: Runtime,
    /// When it started, by its runtime's clock and by the simulation's.
    started: (Instant, Duration),
}

impl Machine {
    pub fn start(seed: u64) -> Machine {
        let mut builder = Builder::new_current_thread();
        builder.enable_time().start_paused(true);
        #[cfg(tokio_unstable)]
        builder
            .rng_seed(tokio::runtime::RngSeed::from_bytes(&seed.to_le_bytes()))
            .unhandled_panic(tokio::runtime::UnhandledPanic::ShutdownRuntime);
        #[cfg(not(tokio_unstable))]
        let _ = seed;
        let runtime = builder
            .build()
            .expect("a runtime without I/O needs nothing");
        let started = (runtime.block_on(async { Instant::now() }), now());
        Machine { runtime, started }
    }

    /// Lets its tasks run for one tick. Await it on [`Machine::runtime`].
    pub async fn tick(&self) {
        let due = self.started.0 + (now() - self.started.1);
        if Instant::now() < due {
            advance(due - Instant::now()).await;
        }
        sleep_until(due + TICK).await;
    }
}
