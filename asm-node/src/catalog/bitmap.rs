//! Which allocation units of one disk are in use.
//!
//! A copy takes a run of 1, 4 or 16 units, aligned to its length, and always the lowest that is
//! free. So small copies leave the long runs whole for as long as they can.

use ashlar_asm_client::internal::EXTENT_AUS;

/// The first allocation unit of a disk holds its header.
pub const HEADER_AUS: u32 = 1;

#[derive(Clone, Debug, PartialEq)]
pub struct Bitmap {
    aus: u32,
    /// Nothing is allocated from here on.
    limit: u32,
    /// Without the header.
    used: u32,
    used_beyond_limit: u32,
    /// The last word is always free, so that searches end.
    words: Vec<u64>,
    /// For each length of run, the first word that has a free one.
    cursors: [usize; 3],
}

/// The first bit of the first free run in a word.
fn free_run(word: u64, length: u32) -> Option<u32> {
    let (mut free, mut span) = (!word, 1);
    while span < length {
        free &= free >> span;
        span *= 2;
    }
    let starts = free & (u64::MAX / ((1 << length) - 1));
    (starts != 0).then(|| starts.trailing_zeros())
}

impl Bitmap {
    pub fn new(aus: u32) -> Bitmap {
        let mut bitmap = Bitmap {
            aus: 0,
            limit: 0,
            used: 0,
            used_beyond_limit: 0,
            words: vec![(1 << HEADER_AUS) - 1],
            cursors: [0; 3],
        };
        bitmap.resize(aus, aus);
        bitmap
    }

    /// No unit from `aus` on may be in use.
    pub fn resize(&mut self, aus: u32, limit: u32) {
        let limit = limit.max(HEADER_AUS).min(aus);
        if (aus, limit) != (self.aus, self.limit) {
            self.words.resize(aus as usize / 64 + 2, 0);
            (self.aus, self.limit) = (aus, limit);
            self.used_beyond_limit = self.used_from(limit);
        }
    }

    pub fn used_from(&self, au: u32) -> u32 {
        let rest = self.words.get(au as usize / 64..).unwrap_or_default();
        let below = rest.first().map_or(0, |word| word & ((1 << (au % 64)) - 1));
        rest.iter().map(|word| word.count_ones()).sum::<u32>() - below.count_ones()
    }

    /// How many units copies may take.
    pub fn capacity(&self) -> u32 {
        self.limit.saturating_sub(HEADER_AUS)
    }

    pub fn used(&self) -> u32 {
        self.used
    }

    pub fn used_beyond_limit(&self) -> u32 {
        self.used_beyond_limit
    }

    /// How many more units copies may take.
    pub fn room(&self) -> u32 {
        self.capacity() - (self.used - self.used_beyond_limit)
    }

    pub fn is_used(&self, au: u32) -> bool {
        self.words
            .get(au as usize / 64)
            .is_some_and(|word| word & (1 << (au % 64)) != 0)
    }

    /// The lowest free run of this length.
    pub fn find(&self, length: u32) -> Option<u32> {
        let cursor = self.cursors[EXTENT_AUS.iter().position(|&it| it == length)?];
        let au = cursor as u32 * 64 + free_run(self.words[cursor], length)?;
        (au + length <= self.limit).then_some(au)
    }

    /// Returns false, and changes nothing, unless the whole run exists and is not as asked.
    pub fn set(&mut self, au: u32, length: u32, used: bool) -> bool {
        let (position, mask) = (au as usize / 64, ((1u64 << length) - 1) << (au % 64));
        let exists =
            au >= HEADER_AUS && au.is_multiple_of(length) && au.saturating_add(length) <= self.aus;
        if !exists || self.words[position] & mask != if used { 0 } else { mask } {
            return false;
        }
        self.words[position] ^= mask;
        let beyond = (au + length).saturating_sub(self.limit).min(length);
        for (count, change) in [
            (&mut self.used, length),
            (&mut self.used_beyond_limit, beyond),
        ] {
            *count = if used {
                *count + change
            } else {
                *count - change
            };
        }
        for (cursor, length) in self.cursors.iter_mut().zip(EXTENT_AUS) {
            if position < *cursor && free_run(self.words[position], length).is_some() {
                *cursor = position;
            }
            while free_run(self.words[*cursor], length).is_none() {
                *cursor += 1;
            }
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 48, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn the_lowest_aligned_run_is_found(steps in prop::collection::vec((0..5usize, 0..250u32), 0..150)) {
            let (mut bitmap, mut runs, mut limit) = (Bitmap::new(200), Vec::<(u32, u32)>::new(), 200);
            for (kind, number) in steps {
                let is_free = |unit: u32| unit > 0 && runs.iter().all(|&(au, length)| !(au..au + length).contains(&unit));
                prop_assert_eq!(bitmap.room() as usize, (0..limit).filter(|&unit| is_free(unit)).count());
                if let Some(&length) = EXTENT_AUS.get(kind) {
                    let lowest = (0..limit).step_by(length as usize).find(|&au| au + length <= limit && (au..au + length).all(is_free));
                    prop_assert_eq!(bitmap.find(length), lowest);
                    if let Some(au) = lowest {
                        prop_assert!(bitmap.set(au, length, true) && !bitmap.set(au, 1, true));
                        runs.push((au, length));
                    }
                } else if kind == 3 && !runs.is_empty() {
                    let (au, length) = runs.swap_remove(number as usize % runs.len());
                    prop_assert!(bitmap.set(au, length, false));
                } else {
                    limit = number.min(200);
                    bitmap.resize(200, limit);
                }
            }
        }
    }
}
