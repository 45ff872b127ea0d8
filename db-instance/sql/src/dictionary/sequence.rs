//! Hands out the values of sequences.
//!
//! An instance reserves a run of values by committing the last of them to `seq$`, in a transaction of
//! its own, before it uses any. So no value repeats, on any instance or after any crash.

use std::time::Duration;

use ashlar_engine::Isolation;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::layout::Part;
use super::store::Writer;
use super::{Dictionary, Sequence};
use crate::error::{Result, SqlError, error};

/// The place of `seq$.reserved`, which is NULL until the first reservation.
const RESERVED: usize = 7;
/// A run that is used up sooner than this is followed by one twice as long, up to `LONGEST_RUN`.
const BUSY: Duration = Duration::from_millis(100);
const LONGEST_RUN: i64 = 10_000;
const MAX_RUNS: usize = 100_000;

#[derive(Default)]
pub struct Reservations {
    runs: Mutex<FxHashMap<u32, Run>>,
    reserving: tokio::sync::Mutex<()>,
}

#[derive(Clone, Copy)]
struct Run {
    next: i64,
    left: i64,
    length: i64,
    reserved_at: Duration,
}

impl Dictionary {
    /// The next value, unless [`Dictionary::reserve_values`] must run first.
    pub fn next_value(&self, sequence: &Sequence) -> Option<i64> {
        let mut runs = self.sequences.runs.lock();
        let run = runs
            .get_mut(&sequence.identity.id)
            .filter(|run| run.left > 0)?;
        let value = run.next;
        (run.next, run.left) = (value.wrapping_add(sequence.increment), run.left - 1);
        Some(value)
    }

    pub async fn reserve_values(&self, sequence: &Sequence) -> Result<()> {
        let _reserving = self.sequences.reserving.lock().await;
        let previous = self
            .sequences
            .runs
            .lock()
            .get(&sequence.identity.id)
            .copied();
        let length = match previous {
            Some(run) if run.left > 0 => return Ok(()),
            Some(run)
                if sequence.cache > 1 && self.database.env().now() < run.reserved_at + BUSY =>
            {
                run.length
                    .saturating_mul(2)
                    .min(LONGEST_RUN)
                    .max(sequence.cache)
            }
            _ => sequence.cache,
        };
        let run = self.commit_run(sequence, length).await?;
        let mut runs = self.sequences.runs.lock();
        if runs.len() >= MAX_RUNS {
            runs.clear();
        }
        runs.insert(sequence.identity.id, run);
        Ok(())
    }

    async fn commit_run(&self, sequence: &Sequence, wanted: i64) -> Result<Run> {
        let mut transaction = self.database.begin(Isolation::ReadCommitted);
        let increment = i128::from(sequence.increment);
        let end = i128::from(if increment > 0 {
            sequence.maximum
        } else {
            sequence.minimum
        });
        loop {
            let snapshot = transaction.snapshot().await?;
            let row = self
                .rows(
                    &snapshot,
                    Part::Sequences,
                    0,
                    &[sequence.identity.id.into()],
                )
                .await?
                .pop();
            let (id, old) = row.ok_or_else(|| {
                SqlError::unsupported("using a sequence in the statement that creates it")
            })?;
            let next = if old[RESERVED].is_null() {
                sequence.start.into()
            } else {
                i128::from(old[RESERVED].int()) + increment
            };
            if (end - next).signum() == -increment.signum() {
                let name = &sequence.identity.name;
                return Err(error!(
                    SEQUENCE_EXHAUSTED,
                    "sequence \"{name}\" has reached its limit of {end} (ORA-08004)"
                ));
            }
            let length = ((end - next) / increment + 1).min(wanted.into());
            let mut new = old.clone();
            new[RESERVED] = ((next + (length - 1) * increment) as i64).into();
            match Writer::default()
                .update(
                    &mut transaction,
                    &snapshot,
                    self.part(Part::Sequences),
                    id,
                    &old,
                    &new,
                )
                .await
            {
                Err(error) if error.asks_restart() => continue,
                updated => updated?,
            }
            transaction.commit().await?;
            return Ok(Run {
                next: next as i64,
                left: length as i64,
                length: length as i64,
                reserved_at: self.database.env().now(),
            });
        }
    }
}
