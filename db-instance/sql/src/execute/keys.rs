//! The hash table of the operators that tell rows apart by a key.

use std::hash::BuildHasher;

use hashbrown::HashTable;
use rustc_hash::FxBuildHasher;

/// Numbers keys in the order of their arrival, without an allocation for each.
#[derive(Default)]
pub struct KeyTable {
    numbers: HashTable<u32>,
    keys: Vec<u8>,
    ends: Vec<usize>,
}

fn nth_key<'a>(keys: &'a [u8], ends: &[usize], number: u32) -> &'a [u8] {
    let number = number as usize;
    &keys[number.checked_sub(1).map_or(0, |previous| ends[previous])..ends[number]]
}

impl KeyTable {
    pub fn find(&self, key: &[u8]) -> Option<usize> {
        let number = self.numbers.find(FxBuildHasher.hash_one(key), |number| {
            nth_key(&self.keys, &self.ends, *number) == key
        });
        number.map(|number| *number as usize)
    }

    /// The key's number, and whether it is new.
    pub fn insert(&mut self, key: &[u8]) -> (usize, bool) {
        if let Some(number) = self.find(key) {
            return (number, false);
        }
        let number = self.ends.len();
        self.keys.extend_from_slice(key);
        self.ends.push(self.keys.len());
        let hash = |number: &u32| FxBuildHasher.hash_one(nth_key(&self.keys, &self.ends, *number));
        self.numbers
            .insert_unique(FxBuildHasher.hash_one(key), number as u32, hash);
        (number, true)
    }

    pub fn get(&self, number: usize) -> &[u8] {
        nth_key(&self.keys, &self.ends, number as u32)
    }

    /// In the order of their numbers.
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.ends.len()).map(|number| self.get(number))
    }

    pub fn bytes(&self) -> usize {
        self.keys.len() + size_of_val(&self.ends[..]) + 6 * self.numbers.capacity()
    }
}
