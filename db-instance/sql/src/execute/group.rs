//! Operators that tell rows apart by a key: GROUP BY, DISTINCT and the set operations.

use std::hash::BuildHasher;
use std::sync::Arc;

use hashbrown::HashTable;
use rustc_hash::FxBuildHasher;

use super::machine::{Held, Machine, Step};
use super::operator::{Input, Operator};
use crate::bind::tree::{Grouping, Slot};
use crate::error::Result;
use crate::function::aggregate::Accumulator;
use crate::parse::ast::SetOperator;
use crate::types::{Value, key};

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

    pub fn bytes(&self) -> usize {
        self.keys.len() + size_of_val(&self.ends[..]) + 6 * self.numbers.capacity()
    }
}

#[derive(Default)]
struct Groups {
    keys: KeyTable,
    count: usize,
    /// The key values of each group in turn.
    packed: Vec<u8>,
    /// For each group, one for each call.
    accumulators: Vec<Accumulator>,
    accumulated_bytes: usize,
    /// Accumulators' places, with the values that they have had, for DISTINCT calls.
    seen: KeyTable,
}

pub struct Group {
    input: Input,
    plan: Arc<Grouping>,
    groups: Groups,
    key: Vec<u8>,
    /// Once the input has ended, the next group and where its key values start.
    output: Option<(usize, usize)>,
    held: Held,
}

impl Group {
    pub fn boxed(input: Input, plan: &Arc<Grouping>) -> Box<dyn Operator> {
        Box::new(Self {
            input,
            plan: plan.clone(),
            groups: Groups::default(),
            key: Vec::new(),
            output: None,
            held: Held::default(),
        })
    }

    fn add_group(&mut self, machine: &Machine) {
        self.groups.count += 1;
        self.groups.accumulators.resize(
            self.groups.count * self.plan.calls.len(),
            Accumulator::default(),
        );
        machine.pack(&self.plan.keys, &mut self.groups.packed);
    }

    fn absorb(&mut self, machine: &mut Machine) -> Result<()> {
        machine.key(&self.plan.keys, &mut self.key)?;
        let (group, new) = if self.plan.keys.is_empty() {
            (0, false)
        } else {
            self.groups.keys.insert(&self.key)
        };
        if new {
            self.add_group(machine);
        }
        let groups = &mut self.groups;
        for (call, place) in self.plan.calls.iter().zip(group * self.plan.calls.len()..) {
            let value = call
                .arguments
                .first()
                .map_or(&Value::Bool(true), |slot| &machine.slots[*slot]);
            if call
                .filter
                .is_some_and(|slot| !machine.slots[slot].is_true())
            {
                continue;
            }
            if call.distinct {
                self.key.clear();
                key::write(&place.into(), &mut self.key);
                key::write(value, &mut self.key);
                if !groups.seen.insert(&self.key).1 {
                    continue;
                }
            }
            let separator = call
                .arguments
                .get(1)
                .map_or(&Value::Null, |slot| &machine.slots[*slot]);
            groups.accumulated_bytes +=
                groups.accumulators[place].add(call.aggregate, value, separator)?;
            if groups.accumulated_bytes + groups.seen.bytes()
                > machine.context.settings.work_mem_bytes
            {
                // One row can feed any number of calls, so the check below must not wait for them all.
                break;
            }
        }
        let accumulators = size_of_val(&groups.accumulators[..]) + groups.accumulated_bytes;
        machine.hold(
            &mut self.held,
            groups.keys.bytes() + groups.seen.bytes() + groups.packed.len() + accumulators,
            "grouping",
        )
    }
}

impl Operator for Group {
    fn open(&mut self, machine: &mut Machine) {
        (self.groups, self.output) = Default::default();
        if self.plan.keys.is_empty() {
            self.add_group(machine);
        }
        machine.release(&mut self.held);
        self.input.open(machine);
    }

    fn next(&mut self, machine: &mut Machine) -> Step<bool> {
        while self.output.is_none() && self.input.next(machine)? {
            self.absorb(machine)?;
        }
        let (group, start) = self.output.get_or_insert_default();
        machine.tick()?;
        if *group == self.groups.count {
            return Ok(false);
        }
        let mut packed = &self.groups.packed[*start..];
        machine.unpack(&self.plan.keys, &mut packed)?;
        for (call, accumulator) in self
            .plan
            .calls
            .iter()
            .zip(&mut self.groups.accumulators[*group * self.plan.calls.len()..])
        {
            machine.slots[call.slot] =
                std::mem::take(accumulator).finish(call.aggregate, call.ty)?;
        }
        (*group, *start) = (*group + 1, self.groups.packed.len() - packed.len());
        Ok(true)
    }
}

pub struct Distinct {
    input: Input,
    slots: Arc<[Slot]>,
    seen: KeyTable,
    key: Vec<u8>,
    held: Held,
}

impl Distinct {
    pub fn boxed(input: Input, slots: &Arc<[Slot]>) -> Box<dyn Operator> {
        Box::new(Self {
            input,
            slots: slots.clone(),
            seen: KeyTable::default(),
            key: Vec::new(),
            held: Held::default(),
        })
    }
}

impl Operator for Distinct {
    fn open(&mut self, machine: &mut Machine) {
        self.seen = KeyTable::default();
        machine.release(&mut self.held);
        self.input.open(machine);
    }

    fn next(&mut self, machine: &mut Machine) -> Step<bool> {
        while self.input.next(machine)? {
            machine.key(&self.slots, &mut self.key)?;
            if self.seen.insert(&self.key).1 {
                machine.hold(&mut self.held, self.seen.bytes(), "removing duplicates")?;
                return Ok(true);
            }
        }
        Ok(false)
    }
}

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
    held: Held,
}

impl Set {
    pub fn boxed(
        operator: SetOperator,
        left: Input,
        right: Input,
        slots: &Arc<[Slot]>,
    ) -> Box<dyn Operator> {
        let (first, second) = if operator == SetOperator::Union {
            (left, right)
        } else {
            (right, left)
        };
        let (keys, counts, key, held) = Default::default();
        Box::new(Self {
            operator,
            first,
            second,
            first_ended: false,
            slots: slots.clone(),
            keys,
            counts,
            key,
            held,
        })
    }
}

impl Operator for Set {
    fn open(&mut self, machine: &mut Machine) {
        (self.first_ended, self.keys, self.counts) = Default::default();
        machine.release(&mut self.held);
        self.first.open(machine);
        self.second.open(machine);
    }

    fn next(&mut self, machine: &mut Machine) -> Step<bool> {
        while !self.first_ended && self.first.next(machine)? {
            if self.operator == SetOperator::Union {
                return Ok(true);
            }
            machine.key(&self.slots, &mut self.key)?;
            match self.keys.insert(&self.key) {
                (_, true) => self.counts.push(1),
                (number, false) => self.counts[number] += 1,
            }
            machine.hold(
                &mut self.held,
                self.keys.bytes() + size_of_val(&self.counts[..]),
                "a set operation",
            )?;
        }
        self.first_ended = true;
        while self.second.next(machine)? {
            if self.operator == SetOperator::Union {
                return Ok(true);
            }
            machine.key(&self.slots, &mut self.key)?;
            let partner = self
                .keys
                .find(&self.key)
                .filter(|number| self.counts[*number] > 0);
            if partner
                .inspect(|number| self.counts[*number] -= 1)
                .is_some()
                == (self.operator == SetOperator::Intersect)
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
