//! Hands out the values of sequences.
//!
//! An instance reserves a run of values by committing the last of them to `seq$`, in a transaction of
//! its own, before it uses any. So no value repeats, on any instance or after any crash.

use std::time::Duration;

use ashlar_engine::{Isolation, Transaction};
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

fn limit(sequence: &Sequence) -> i64 {
    if sequence.increment > 0 {
        sequence.maximum
    } else {
        sequence.minimum
    }
}

fn exhausted(sequence: &Sequence) -> SqlError {
    let (name, limit) = (&sequence.identity.name, limit(sequence));
    error!(
        SEQUENCE_EXHAUSTED,
        "sequence \"{name}\" has reached its limit of {limit} (ORA-08004)"
    )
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
        let mut transaction = self.database.begin(Isolation::ReadCommitted);
        let run = self.write_run(&mut transaction, sequence, length).await?;
        transaction.commit().await?;
        self.keep_run(sequence, run);
        Ok(())
    }

    /// Reserves `count` values in the transaction that creates the sequence, which nobody else can use
    /// before that commits. If it rolls back, the run is left under an id that is never used again.
    pub async fn reserve_first_values(
        &self,
        transaction: &mut Transaction,
        sequence: &Sequence,
        count: i64,
    ) -> Result<()> {
        let run = self.write_run(transaction, sequence, count).await?;
        if run.left < count {
            return Err(exhausted(sequence));
        }
        self.keep_run(sequence, Run { length: 1, ..run });
        Ok(())
    }

    fn keep_run(&self, sequence: &Sequence, run: Run) {
        let mut runs = self.sequences.runs.lock();
        if runs.len() >= MAX_RUNS {
            runs.clear();
        }
        let reserved_at = self.database.env().now();
        runs.insert(sequence.identity.id, Run { reserved_at, ..run });
    }

    async fn write_run(
        &self,
        transaction: &mut Transaction,
        sequence: &Sequence,
        wanted: i64,
    ) -> Result<Run> {
        let increment = i128::from(sequence.increment);
        let end = i128::from(limit(sequence));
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
                return Err(exhausted(sequence));
            }
            let length = ((end - next) / increment + 1).min(wanted.into());
            let mut new = old.clone();
            new[RESERVED] = ((next + (length - 1) * increment) as i64).into();
            match Writer::default()
                .update(
                    transaction,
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
            return Ok(Run {
                next: next as i64,
                left: length as i64,
                length: length as i64,
                reserved_at: Duration::ZERO,
            });
        }
    }
}
