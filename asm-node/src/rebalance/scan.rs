//! An endless walk over a group's extents.
//!
//! It takes every 64th extent of each file, and then starts again with others. So the moves of a
//! rebalance are spread over all files and all their parts, wherever it ends.

use crate::catalog::{Catalog, StoredFile, scramble};

const STRIDE_BITS: u32 = 6;
const STRIDE: u32 = 1 << STRIDE_BITS;

#[derive(Default)]
pub struct Scan {
    round: u32,
    file: u64,
    /// How many of that file's extents this round has passed.
    passed: u32,
    /// How many rounds have ended since the lap began.
    rounds: u32,
}

pub enum Place<'a> {
    /// The walk stays here until [`Scan::advance`].
    Extent(&'a StoredFile, u32),
    Between,
    /// Every extent has been passed since the lap began.
    LapEnd,
}

impl Scan {
    pub fn begin_lap(&mut self) {
        self.rounds = 0;
    }

    pub fn advance(&mut self) {
        self.passed += 1;
    }

    pub fn place<'a>(&mut self, catalog: &'a Catalog, group: u32) -> Place<'a> {
        // The lap may have begun in the middle of a round.
        if self.rounds > STRIDE {
            return Place::LapEnd;
        }
        let Some((&id, file)) = catalog.files.range(self.file..).next() else {
            *self = Scan {
                round: (self.round + 1) % STRIDE,
                rounds: self.rounds + 1,
                ..Scan::default()
            };
            return Place::Between;
        };
        if id != self.file {
            (self.file, self.passed) = (id, 0);
        }
        let first = (self.round.reverse_bits() >> (u32::BITS - STRIDE_BITS))
            ^ (scramble(id) as u32 % STRIDE);
        let number = self.passed * STRIDE + first;
        if file.record.group == group && (number as usize) < file.extents.len() {
            return Place::Extent(file, number);
        }
        (self.file, self.passed) = (id + 1, 0);
        Place::Between
    }
}
