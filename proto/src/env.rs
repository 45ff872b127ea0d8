//! The seam for clocks and randomness. Sleeps and timeouts use `tokio::time`, which the simulator
//! controls already.

use std::{
    fmt,
    sync::Arc,
    time::{Duration, SystemTime},
};

use rustix::time::{ClockId, clock_gettime};

/// Where an [`Env`] takes its readings. The simulator supplies its own.
pub trait EnvSource: Send + Sync + 'static {
    /// See [`Env::now`].
    fn now(&self) -> Duration;
    /// See [`Env::wall`].
    fn wall(&self) -> SystemTime;
    /// See [`Env::random`].
    fn random(&self) -> u64;
}

/// Clocks and randomness.
#[derive(Clone)]
pub struct Env(Arc<dyn EnvSource>);

impl Env {
    /// The operating system's clocks and random numbers.
    pub fn system() -> Env {
        Env::new(Arc::new(System))
    }

    /// Clocks and random numbers from `source`.
    pub fn new(source: Arc<dyn EnvSource>) -> Env {
        Env(source)
    }

    /// Monotonic time from an arbitrary origin. It counts suspend, so leases can be timed by it.
    pub fn now(&self) -> Duration {
        self.0.now()
    }

    /// The time of day. It can jump, so it never decides correctness.
    pub fn wall(&self) -> SystemTime {
        self.0.wall()
    }

    /// A random number. Outside the simulator it is fit for secrets, and costs a system call.
    pub fn random(&self) -> u64 {
        self.0.random()
    }
}

impl fmt::Debug for Env {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Env")
    }
}

struct System;

#[cfg(target_os = "linux")]
const COUNTS_SUSPEND: ClockId = ClockId::Boottime;
#[cfg(not(target_os = "linux"))]
const COUNTS_SUSPEND: ClockId = ClockId::Monotonic;

impl EnvSource for System {
    fn now(&self) -> Duration {
        let time = clock_gettime(COUNTS_SUSPEND);
        Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
    }

    fn wall(&self) -> SystemTime {
        SystemTime::now()
    }

    fn random(&self) -> u64 {
        getrandom::u64().expect("the operating system has no source of random numbers")
    }
}
