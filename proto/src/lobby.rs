//! Where connections wait until they have shown who they are.
//!
//! When it is full, the one that has waited longest makes way. So clients that are slow or silent
//! take bounded room, and keep nobody else out.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

type Seats = Arc<Mutex<BTreeMap<u64, CancellationToken>>>;

pub struct Lobby {
    capacity: usize,
    patience: Duration,
    last_number: u64,
    seats: Seats,
}

/// One connection's place. Dropping it leaves.
pub struct Seat {
    seats: Seats,
    number: u64,
    deadline: Instant,
    taken: CancellationToken,
}

impl Lobby {
    pub fn new(capacity: usize, patience: Duration) -> Lobby {
        Lobby {
            capacity,
            patience,
            last_number: 0,
            seats: Seats::default(),
        }
    }

    pub fn enter(&mut self) -> Seat {
        let (mut seats, taken) = (self.seats.lock(), CancellationToken::new());
        if seats.len() >= self.capacity
            && let Some((_, oldest)) = seats.pop_first()
        {
            oldest.cancel();
        }
        self.last_number += 1;
        seats.insert(self.last_number, taken.clone());
        Seat {
            seats: self.seats.clone(),
            number: self.last_number,
            deadline: Instant::now() + self.patience,
            taken,
        }
    }
}

impl Seat {
    pub fn leave(&self) {
        self.seats.lock().remove(&self.number);
    }

    /// Runs `work`, but drops it if the time is up or the seat is needed before it has been left.
    pub async fn hold<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let turned_out = async {
            let timed_out = timeout_at(self.deadline, self.taken.cancelled())
                .await
                .is_err();
            if timed_out
                && !self.taken.is_cancelled()
                && !self.seats.lock().contains_key(&self.number)
            {
                std::future::pending().await
            }
        };
        tokio::select! {
            biased;
            outcome = work => Some(outcome),
            () = turned_out => None,
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.leave();
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_oldest_makes_way_and_one_that_has_left_stays() {
        let seconds = Duration::from_secs;
        let mut lobby = Lobby::new(2, seconds(10));
        let known = lobby.enter();
        known.leave();
        let [oldest, silent, quick] = [(); 3].map(|()| lobby.enter());
        let stay = async |seat: &Seat, time| seat.hold(sleep(seconds(time))).await.is_some();
        let stayed = tokio::join!(
            stay(&known, 60),
            stay(&oldest, 1),
            stay(&silent, 11),
            stay(&quick, 9)
        );
        assert_eq!(stayed, (true, false, false, true));
    }
}
