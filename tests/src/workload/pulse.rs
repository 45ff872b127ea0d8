//! One client on each instance commits at a steady pace, so that the gaps show its stalls.
//!
//! The instances' rows share a block, which therefore keeps moving between their caches.

use std::{cell::RefCell, time::Duration};

use anyhow::Result;
use tokio::time::{Instant, sleep};
use tokio_postgres::Client;

const PERIOD: Duration = Duration::from_millis(200);
/// How many beats count as progress.
const BEATS: usize = 4;

/// For each instance, when each of its commits was acknowledged.
pub struct Pulse(RefCell<Vec<Vec<Instant>>>);

impl Pulse {
    pub async fn open(client: &Client, instances: usize) -> Result<Pulse> {
        let schema = format!(
            "create table pulses (instance integer primary key, beats bigint);
             insert into pulses select n - 1, 0 from generate_series(1, {instances}) as n"
        );
        client.batch_execute(&schema).await?;
        Ok(Pulse(RefCell::new(vec![Vec::new(); instances])))
    }

    pub fn instances(&self) -> usize {
        self.0.borrow().len()
    }

    pub async fn beat(&self, client: &Client, instance: usize) -> Result<()> {
        let update = format!("update pulses set beats = beats + 1 where instance = {instance}");
        client.batch_execute(&update).await?;
        self.0.borrow_mut()[instance].push(Instant::now());
        sleep(PERIOD).await;
        Ok(())
    }

    pub async fn await_beats(&self, instance: usize) {
        let count = || self.0.borrow()[instance].len();
        let goal = count() + BEATS;
        while count() < goal {
            sleep(PERIOD).await;
        }
    }

    pub fn longest_gap(&self, instance: usize, since: Instant) -> Duration {
        let mut times = vec![since];
        times.extend(
            self.0.borrow()[instance]
                .iter()
                .filter(|&&beat| beat > since),
        );
        times.push(Instant::now());
        times
            .windows(2)
            .map(|pair| pair[1] - pair[0])
            .max()
            .unwrap_or_default()
    }
}
