//! Virtual time, and each simulated host's view of it.
//!
//! Ashlar's own code reads clocks through its seams, but `h2` uses the standard library's to decide
//! when to forget a stream that was reset. A seed would then replay differently on a busier
//! machine. So on Linux this also takes the place of the C library's `clock_gettime`.

use std::{
    cell::Cell,
    sync::{
        Arc,
        atomic::{AtomicI64, Ordering::Relaxed},
    },
    time::{Duration, SystemTime},
};

use ashlar_proto::EnvSource;

use crate::Random;

/// What the wall clock shows at the start: 2030-01-01.
const WALL_CLOCK_START: Duration = Duration::from_secs(1_893_456_000);

thread_local! {
    static VIRTUAL_TIME: Cell<Option<Duration>> = const { Cell::new(None) };
}

/// The time since the simulation began.
pub fn now() -> Duration {
    VIRTUAL_TIME.get().unwrap_or_default()
}

/// The clocks and randomness of one start of one host.
pub(super) struct HostClocks {
    /// Hosts' monotonic clocks have nothing to do with each other.
    origin: Duration,
    /// Up to 2% fast or slow.
    ticks_per_thousand: u32,
    wall_error_seconds: Arc<AtomicI64>,
    random: Random,
}

impl HostClocks {
    pub fn new(seed: u64, wall_error_seconds: Arc<AtomicI64>) -> HostClocks {
        let random = Random::new(seed);
        HostClocks {
            origin: Duration::from_secs(random.below(1_000_000)),
            ticks_per_thousand: 980 + random.below(41) as u32,
            wall_error_seconds,
            random,
        }
    }
}

impl EnvSource for HostClocks {
    fn now(&self) -> Duration {
        self.origin + now() * self.ticks_per_thousand / 1000
    }

    fn wall(&self) -> SystemTime {
        let start = WALL_CLOCK_START
            .as_secs()
            .saturating_add_signed(self.wall_error_seconds.load(Relaxed));
        SystemTime::UNIX_EPOCH + Duration::from_secs(start) + now()
    }

    fn random(&self) -> u64 {
        self.random.any()
    }
}

/// This thread's monotonic clock stands still while this exists, except when it is set.
pub(super) struct VirtualClock(());

impl VirtualClock {
    pub fn start() -> VirtualClock {
        let clock = VirtualClock(());
        clock.set(Duration::ZERO);
        clock
    }

    pub fn set(&self, elapsed: Duration) {
        VIRTUAL_TIME.set(Some(elapsed));
    }
}

impl Drop for VirtualClock {
    fn drop(&mut self) {
        VIRTUAL_TIME.set(None);
    }
}

/// # Safety
///
/// `time` must be valid for a write, as the C function requires.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(clock: libc::clockid_t, time: *mut libc::timespec) -> i32 {
    match VIRTUAL_TIME.get() {
        Some(elapsed) if clock == libc::CLOCK_MONOTONIC => {
            // SAFETY: the caller vouches for the pointer.
            unsafe {
                (*time).tv_sec = elapsed.as_secs() as _;
                (*time).tv_nsec = elapsed.subsec_nanos() as _;
            }
            0
        }
        // SAFETY: this is the system call that the C function makes, with the same arguments.
        _ => unsafe { libc::syscall(libc::SYS_clock_gettime, clock, time) as i32 },
    }
}
