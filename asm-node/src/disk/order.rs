//! The order of I/O on one disk.
//!
//! A request takes a ticket at the moment that it is admitted, and waits for
//! every earlier ticket that overlaps it, unless both only read. A write keeps its
//! ticket until it is durable. This one rule gives:
//! - S5: a late write cannot pass its retry, and a repair's compare and write are atomic;
//! - S6: the mover reads after the writes of older maps, and a reused unit is
//!   written after its old file's last write;
//! - no read returns data that is torn or not yet durable.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::Instant;

#[derive(Default)]
pub struct Order(Arc<Mutex<Holders>>);

#[derive(Default)]
struct Holders {
    last_number: u64,
    by_number: BTreeMap<u64, Holder>,
}

struct Holder {
    /// Sorted by start.
    ranges: Vec<Range<u64>>,
    writes: bool,
    /// The log index that had been applied when it was admitted.
    applied: u64,
    admitted: Instant,
    /// Dropped to let later tickets go.
    followers: Vec<oneshot::Sender<()>>,
}

/// A place in the order. Keep it until the I/O has ended.
pub struct Ticket {
    holders: Arc<Mutex<Holders>>,
    number: u64,
    ahead: Vec<oneshot::Receiver<()>>,
}

fn overlap(mut a: &[Range<u64>], mut b: &[Range<u64>]) -> bool {
    while let ([first_a, rest_a @ ..], [first_b, rest_b @ ..]) = (a, b) {
        if first_a.end <= first_b.start {
            a = rest_a;
        } else if first_b.end <= first_a.start {
            b = rest_b;
        } else {
            return true;
        }
    }
    false
}

impl Order {
    pub fn enter(&self, mut ranges: Vec<Range<u64>>, writes: bool, applied: u64) -> Ticket {
        ranges.sort_unstable_by_key(|range| range.start);
        let mut holders = self.0.lock();
        let mut ahead = Vec::new();
        for holder in holders.by_number.values_mut() {
            if (writes || holder.writes) && overlap(&ranges, &holder.ranges) {
                let (sender, receiver) = oneshot::channel();
                holder.followers.push(sender);
                ahead.push(receiver);
            }
        }
        holders.last_number += 1;
        let number = holders.last_number;
        holders.by_number.insert(
            number,
            Holder {
                ranges,
                writes,
                applied,
                admitted: Instant::now(),
                followers: Vec::new(),
            },
        );
        Ticket {
            holders: self.0.clone(),
            number,
            ahead,
        }
    }

    /// The highest log index, up to `applied`, before which no unfinished write was admitted (S4).
    pub fn drained_index(&self, applied: u64) -> u64 {
        self.0
            .lock()
            .by_number
            .values()
            .filter(|holder| holder.writes)
            .map(|holder| holder.applied)
            .fold(applied, u64::min)
    }

    /// When the oldest unfinished request was admitted.
    pub fn oldest(&self) -> Option<Instant> {
        self.0
            .lock()
            .by_number
            .values()
            .next()
            .map(|holder| holder.admitted)
    }
}

impl Ticket {
    pub async fn turn(&mut self) {
        while let Some(earlier) = self.ahead.last_mut() {
            let _ = earlier.await;
            self.ahead.pop();
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.holders.lock().by_number.remove(&self.number);
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    fn may_go(ticket: &mut Ticket) -> bool {
        ticket.turn().now_or_never().is_some()
    }

    #[tokio::test]
    async fn overlapping_requests_go_in_order_of_admission() {
        let order = Order::default();
        let mut write = order.enter(vec![40..50, 0..10], true, 7);
        let mut between = order.enter(vec![10..20, 20..40], true, 8);
        let mut read = order.enter(vec![49..60, 90..95], false, 8);
        let mut other_read = order.enter(vec![55..60, 90..95], false, 8);
        let mut rewrite = order.enter(vec![50..51, 99..100], true, 9);
        assert!(may_go(&mut write) && may_go(&mut between) && may_go(&mut other_read));
        assert!(!may_go(&mut read) && !may_go(&mut rewrite));
        assert_eq!(order.drained_index(10), 7);

        drop(write);
        assert!(may_go(&mut read) && !may_go(&mut rewrite));
        assert_eq!(order.drained_index(10), 8);
        drop(read);
        assert!(may_go(&mut rewrite));
        drop((between, rewrite));
        assert_eq!(order.drained_index(10), 10);
    }
}
