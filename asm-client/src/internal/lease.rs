//! The holder's side of a lease.
//!
//! It is timed from before the request was sent, less a margin for clock
//! drift, so it always ends before the leader thinks that it has.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

/// How long a session or node may be silent before the leader ends its lease.
pub const LEASE: Duration = Duration::from_secs(3);

/// Marks a lease that was given up. No later grant revives it.
const SURRENDERED: u64 = u64::MAX;

/// When a lease ends, on the holder's monotonic clock.
#[derive(Debug, Default)]
pub struct Lease {
    until_us: AtomicU64,
}

impl Lease {
    /// Records a grant whose request was sent after `asked`.
    pub fn extend(&self, asked: Duration, lease_ms: u32) {
        let usable_us = u64::from(lease_ms) * 950;
        if usable_us > 0 {
            self.until_us
                .fetch_max(asked.as_micros() as u64 + usable_us, Ordering::SeqCst);
        }
    }

    pub fn surrender(&self) {
        self.until_us.store(SURRENDERED, Ordering::SeqCst);
    }

    pub fn valid(&self, now: Duration) -> bool {
        let until_us = self.until_us.load(Ordering::SeqCst);
        until_us != SURRENDERED && (now.as_micros() as u64) < until_us
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ends_early_and_stays_surrendered() {
        let at = Duration::from_millis;
        let lease = Lease::default();
        assert!(!lease.valid(at(0)));
        lease.extend(at(1000), 3000);
        assert!(lease.valid(at(3849)));
        assert!(!lease.valid(at(3850)));
        lease.surrender();
        lease.extend(at(2000), 3000);
        assert!(!lease.valid(at(2001)));
    }
}
