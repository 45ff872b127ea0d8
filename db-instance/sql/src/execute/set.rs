//! UNION ALL, INTERSECT ALL and EXCEPT ALL.

use std::sync::Arc;

use bytes::{Buf, BufMut};

use super::keys::KeyTable;
use super::machine::{Machine, Step, damaged};
use super::operator::{Input, Operator};
use super::sorter::Sorter;
use super::workspace::Share;
use crate::bind::tree::Slot;
use crate::parse::ast::SetOperator;

/// Starts a spilled payload: a count of the right side's rows follows, or a row of the left side.
const COUNT: u8 = 0;
const ROW: u8 = 1;

/// UNION ALL gives the left side and then the right. The others count the right side's rows first.
pub struct Set {
    operator: SetOperator,
    first: Input,
    second: Input,
    first_ended: bool,
    slots: Arc<[Slot]>,
    keys: KeyTable,
    counts: Vec<u64>,
    key: Vec<u8>,
    share: Share,
    spill: Option<Spill>,
}

/// Both sides in one sort, in which the counts of a key come before its rows.
struct Spill {
    sorter: Sorter,
    second_ended: bool,
    /// The key that is being read, and how many partners it has left.
    key: Vec<u8>,
    partners: u64,
}

fn push_count(sorter: &mut Sorter, key: &[u8], count: u64) {
    sorter.push(key, |out| {
        out.push(COUNT);
        out.put_u64_le(count);
    });
}

/// Takes a partner if one is left, and says whether the row is in the result.
fn passes(operator: SetOperator, partners: &mut u64) -> bool {
    let found = *partners > 0;
    *partners -= u64::from(found);
    found == (operator == SetOperator::Intersect)
}

impl Set {
    pub fn boxed(
        operator: SetOperator,
        [left, right]: [Input; 2],
        slots: &Arc<[Slot]>,
        machine: &Machine,
    ) -> Box<dyn Operator> {
        let (first, second) = if operator == SetOperator::Union {
            (left, right)
        } else {
            (right, left)
        };
        let (keys, counts, key) = Default::default();
        Box::new(Self {
            operator,
            first,
            second,
            first_ended: false,
            slots: slots.clone(),
            keys,
            counts,
            key,
            share: Share::new(machine.workspace()),
            spill: None,
        })
    }

    fn count_right_side(&mut self, machine: &mut Machine) -> Step<()> {
        loop {
            if let Some(spill) = &mut self.spill {
                spill.sorter.make_room()?;
            }
            if !self.first.next(machine)? {
                return Ok(());
            }
            machine.key(&self.slots, &mut self.key)?;
            if let Some(spill) = &mut self.spill {
                push_count(&mut spill.sorter, &self.key, 1);
                continue;
            }
            match self.keys.insert(&self.key) {
                (_, true) => self.counts.push(1),
                (number, false) => self.counts[number] += 1,
            }
            (self.share).set(self.keys.bytes() + size_of_val(&self.counts[..]));
            if self.share.is_over() {
                let mut sorter = Sorter::new(machine.workspace());
                for (key, count) in self.keys.iter().zip(&self.counts) {
                    push_count(&mut sorter, key, *count);
                }
                self.clear();
                self.spill = Some(Spill {
                    sorter,
                    second_ended: false,
                    key: Vec::new(),
                    partners: 0,
                });
            }
        }
    }

    fn next_of_left_side(&mut self, machine: &mut Machine) -> Step<bool> {
        let Some(spill) = &mut self.spill else {
            while self.second.next(machine)? {
                machine.key(&self.slots, &mut self.key)?;
                let number = self.keys.find(&self.key);
                if passes(
                    self.operator,
                    number.map_or(&mut 0, |it| &mut self.counts[it]),
                ) {
                    return Ok(true);
                }
            }
            return Ok(false);
        };
        while !spill.second_ended {
            spill.sorter.make_room()?;
            spill.second_ended = !self.second.next(machine)?;
            if !spill.second_ended {
                machine.key(&self.slots, &mut self.key)?;
                spill.sorter.push(&self.key, |out| {
                    out.push(ROW);
                    machine.pack(&self.slots, out);
                });
            }
        }
        loop {
            machine.tick()?;
            let Some((key, mut payload)) = spill.sorter.first()? else {
                return Ok(false);
            };
            if key != spill.key {
                key.clone_into(&mut spill.key);
                spill.partners = 0;
            }
            if payload.try_get_u8() == Ok(COUNT) {
                let count = payload.try_get_u64_le().map_err(|_| damaged())?;
                spill.partners = spill.partners.saturating_add(count);
            } else if passes(self.operator, &mut spill.partners) {
                machine.unpack(&self.slots, &mut payload)?;
                spill.sorter.advance();
                return Ok(true);
            }
            spill.sorter.advance();
        }
    }

    fn clear(&mut self) {
        (self.keys, self.counts, self.spill) = Default::default();
        self.share.set(0);
    }
}

impl Operator for Set {
    fn open(&mut self, machine: &mut Machine) {
        self.first_ended = false;
        self.clear();
        self.first.open(machine);
        self.second.open(machine);
    }

    fn next(&mut self, machine: &mut Machine) -> Step<bool> {
        if self.operator == SetOperator::Union {
            self.first_ended = self.first_ended || !self.first.next(machine)?;
            return Ok(!self.first_ended || self.second.next(machine)?);
        }
        if !self.first_ended {
            self.count_right_side(machine)?;
            self.first_ended = true;
        }
        let found = self.next_of_left_side(machine)?;
        if !found {
            self.clear();
        }
        Ok(found)
    }
}
