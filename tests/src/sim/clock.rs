//! Puts `std::time::Instant` on virtual time, on a thread that is running a simulation.
//!
//! Ashlar's own code reads clocks through its seams, but `h2` uses the standard library's to decide
//! when to forget a stream that was reset. A seed would then replay differently on a busier
//! machine. This works on Linux, by taking the place of the C library's `clock_gettime`.

use std::{cell::Cell, time::Duration};

thread_local! {
    static VIRTUAL_TIME: Cell<Option<Duration>> = const { Cell::new(None) };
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
