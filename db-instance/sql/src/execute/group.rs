//! GROUP BY and aggregates.
//!
//! Groups are kept in a hash table for as long as they fit. After that, their states and the remaining
//! rows are sorted by group and then by arrival, and one group at a time is folded. Each aggregate gets
//! its values in the same order either way.

use std::sync::Arc;

use bytes::{Buf, BufMut};

use super::distinct::Firsts;
use super::keys::KeyTable;
use super::machine::{Held, Machine, Step, damaged};
use super::operator::{Input, Operator};
use super::sorter::Sorter;
use super::workspace::Share;
use crate::bind::tree::{AggregateCall, Grouping, Slot};
use crate::error::Result;
use crate::function::aggregate::Accumulator;
use crate::function::check_row_size;
use crate::types::{Value, key};

/// A spilled payload has the group's key values, a tag, and then by that tag: the accumulators, the
/// inputs of the calls without DISTINCT, or the arguments of the DISTINCT call whose place it is.
const STATE: u32 = u32::MAX;
const ROW: u32 = u32::MAX - 1;
const ONE_GROUP: &str = "aggregating one group";

#[derive(Default)]
struct Groups {
    keys: KeyTable,
    /// The key values of each group in turn, and where those of each end.
    packed: Vec<u8>,
    ends: Vec<usize>,
    /// For each group, one for each call.
    accumulators: Vec<Accumulator>,
    accumulated_bytes: usize,
    /// The values that DISTINCT calls have had, under [`distinct_key`].
    seen: KeyTable,
}

impl Groups {
    fn key_values(&self, group: usize) -> &[u8] {
        let start = group.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.packed[start..self.ends[group]]
    }

    fn bytes(&self) -> usize {
        self.keys.bytes()
            + self.seen.bytes()
            + self.packed.len()
            + size_of_val(&self.ends[..])
            + size_of_val(&self.accumulators[..])
            + self.accumulated_bytes
    }
}

struct Spill {
    /// By the group's key and the row's number. A state has the number 0.
    sorter: Sorter,
    /// The values of DISTINCT calls, until they have joined the rest.
    firsts: Option<Firsts>,
    rows: u64,
    /// The key of the group that is being folded.
    current: Option<Vec<u8>>,
    /// Its key values, as its first row had them. Equal keys may be spelled differently.
    key_values: Vec<u8>,
    accumulators: Vec<Accumulator>,
}

pub struct Group {
    input: Input,
    plan: Arc<Grouping>,
    /// What the calls without DISTINCT read, unless there are no such calls.
    inputs: Option<Vec<Slot>>,
    groups: Groups,
    spill: Option<Box<Spill>>,
    key: Vec<u8>,
    value_key: Vec<u8>,
    /// Once the input has ended, the next group of the table.
    output: Option<usize>,
    share: Share,
    /// What one group takes, which cannot spill.
    held: Held,
}

fn is_filtered_out(call: &AggregateCall, machine: &Machine) -> bool {
    (call.filter).is_some_and(|slot| !machine.slots[slot].is_true())
}

/// Gives how many more bytes the accumulator holds.
fn feed(call: &AggregateCall, accumulator: &mut Accumulator, machine: &Machine) -> Result<usize> {
    let argument = |place: usize| call.arguments.get(place).map(|slot| &machine.slots[*slot]);
    accumulator.add(
        call.aggregate,
        argument(0).unwrap_or(&Value::Bool(true)),
        argument(1).unwrap_or(&Value::Null),
    )
}

/// Replaces `out` with what tells a DISTINCT call's value from those of all calls and groups.
fn distinct_key(
    group: &[u8],
    place: usize,
    call: &AggregateCall,
    slots: &[Value],
    out: &mut Vec<u8>,
) {
    group.clone_into(out);
    key::write(&place.into(), out);
    if let Some(slot) = call.arguments.first() {
        key::write(&slots[*slot], out);
    }
}

fn finish(plan: &Grouping, accumulators: &mut [Accumulator], machine: &mut Machine) -> Result<()> {
    for (call, accumulator) in plan.calls.iter().zip(accumulators) {
        machine.slots[call.slot] = std::mem::take(accumulator).finish(call.aggregate, call.ty)?;
    }
    Ok(())
}

impl Group {
    pub fn boxed(input: Input, plan: &Arc<Grouping>, machine: &Machine) -> Box<dyn Operator> {
        let plain = || plan.calls.iter().filter(|call| !call.distinct);
        let read = plain().flat_map(|call| call.arguments.iter().chain(&call.filter));
        let mut inputs: Vec<_> = read.copied().collect();
        inputs.sort_unstable();
        inputs.dedup();
        Box::new(Self {
            input,
            plan: plan.clone(),
            inputs: plain().next().map(|_| inputs),
            groups: Groups::default(),
            spill: None,
            key: Vec::new(),
            value_key: Vec::new(),
            output: None,
            share: Share::new(machine.workspace()),
            held: Held::default(),
        })
    }

    fn add_group(&mut self, machine: &Machine) {
        let groups = &mut self.groups;
        machine.pack(&self.plan.keys, &mut groups.packed);
        groups.ends.push(groups.packed.len());
        let count = groups.ends.len() * self.plan.calls.len();
        groups.accumulators.resize(count, Accumulator::default());
    }

    fn gather(&mut self, machine: &mut Machine) -> Step<()> {
        loop {
            if let Some(spill) = &mut self.spill {
                spill.sorter.make_room()?;
                spill.firsts.as_mut().map_or(Ok(()), Firsts::make_room)?;
            }
            if !self.input.next(machine)? {
                return Ok(());
            }
            machine.key(&self.plan.keys, &mut self.key)?;
            if self.spill.is_some() {
                self.put_aside(machine)?;
                continue;
            }
            self.absorb(machine)?;
            if self.plan.keys.is_empty() {
                machine.hold(&mut self.held, self.groups.accumulated_bytes, ONE_GROUP)?;
                self.share.set(self.groups.seen.bytes());
            } else {
                self.share.set(self.groups.bytes());
            }
            if self.share.is_over() {
                self.begin_spill(machine)?;
            }
        }
    }

    fn absorb(&mut self, machine: &Machine) -> Result<()> {
        let (group, new) = if self.plan.keys.is_empty() {
            (0, false)
        } else {
            self.groups.keys.insert(&self.key)
        };
        if new {
            self.add_group(machine);
        }
        let (groups, calls, mut grown) = (&mut self.groups, &self.plan.calls, 0);
        for (place, call) in calls.iter().enumerate() {
            if is_filtered_out(call, machine) {
                continue;
            }
            if call.distinct {
                distinct_key(&self.key, place, call, &machine.slots, &mut self.value_key);
                if !groups.seen.insert(&self.value_key).1 {
                    continue;
                }
                grown += self.value_key.len();
            }
            let bytes = feed(
                call,
                &mut groups.accumulators[group * calls.len() + place],
                machine,
            )?;
            groups.accumulated_bytes += bytes;
            // One row can feed any number of calls, so the caller's check must not wait for them all.
            grown += bytes;
            machine.check_fits(grown, ONE_GROUP)?;
        }
        Ok(())
    }

    fn begin_spill(&mut self, machine: &mut Machine) -> Result<()> {
        let mut groups = std::mem::take(&mut self.groups);
        self.share.set(0);
        machine.release(&mut self.held);
        let (mut sorter, calls) = (Sorter::new(machine.workspace()), self.plan.calls.len());
        let mut state = Vec::new();
        for group in 0..groups.ends.len() {
            state.clear();
            for accumulator in &mut groups.accumulators[group * calls..][..calls] {
                std::mem::take(accumulator).pack(&mut state);
            }
            machine.check_fits(state.len(), ONE_GROUP)?;
            self.key.clear();
            if !self.plan.keys.is_empty() {
                self.key.extend_from_slice(groups.keys.get(group));
            }
            self.key.put_u64(0);
            sorter.push(&self.key, |out| {
                out.extend_from_slice(groups.key_values(group));
                out.put_u32_le(STATE);
                out.extend_from_slice(&state);
            });
        }
        self.spill = Some(Box::new(Spill {
            sorter,
            firsts: Some(Firsts::after(groups.seen, machine.workspace())),
            rows: 0,
            current: None,
            key_values: Vec::new(),
            accumulators: vec![Accumulator::default(); calls],
        }));
        Ok(())
    }

    fn put_aside(&mut self, machine: &Machine) -> Result<()> {
        let Some(Spill {
            sorter,
            firsts: Some(firsts),
            rows,
            ..
        }) = self.spill.as_deref_mut()
        else {
            return Ok(());
        };
        let (group_length, mut offered) = (self.key.len(), 0);
        *rows += 1;
        self.key.put_u64(*rows);
        let payload = |tag: u32, slots: &[Slot], out: &mut Vec<u8>| {
            machine.pack(&self.plan.keys, out);
            out.put_u32_le(tag);
            machine.pack(slots, out);
        };
        for (place, call) in self.plan.calls.iter().enumerate() {
            if call.distinct && !is_filtered_out(call, machine) {
                let group = &self.key[..group_length];
                distinct_key(group, place, call, &machine.slots, &mut self.value_key);
                firsts.offer(&self.value_key, &self.key, |out| {
                    let start = out.len();
                    payload(place as u32, &call.arguments, out);
                    offered += out.len() - start;
                });
                check_row_size(offered)?;
            }
        }
        // A group must appear even if none of its rows feeds a call.
        if self.inputs.is_some() || offered == 0 {
            let inputs = self.inputs.as_deref().unwrap_or_default();
            sorter.push(&self.key, |out| payload(ROW, inputs, out));
        }
        Ok(())
    }

    /// Folds the next group of the spill into the slots.
    fn fold(&mut self, spill: &mut Spill, machine: &mut Machine) -> Step<bool> {
        if let Some(firsts) = &mut spill.firsts {
            firsts.drain_into(&mut spill.sorter, machine)?;
            spill.firsts = None;
        }
        loop {
            machine.tick()?;
            let Some((key, mut payload)) = spill.sorter.first()? else {
                break;
            };
            let (group, _) = key.split_last_chunk::<8>().ok_or_else(damaged)?;
            if spill
                .current
                .as_ref()
                .is_some_and(|current| current != group)
            {
                break;
            }
            let whole = payload;
            machine.unpack(&self.plan.keys, &mut payload)?;
            if spill.current.is_none() {
                spill.current = Some(group.to_vec());
                whole[..whole.len() - payload.len()].clone_into(&mut spill.key_values);
            }
            self.fold_record(payload, &mut spill.accumulators, machine)?;
            spill.sorter.advance();
        }
        machine.release(&mut self.held);
        let found = spill.current.take().is_some();
        if found {
            machine.unpack(&self.plan.keys, &mut &spill.key_values[..])?;
            finish(&self.plan, &mut spill.accumulators, machine)?;
        }
        Ok(found)
    }

    fn fold_record(
        &mut self,
        mut payload: &[u8],
        accumulators: &mut [Accumulator],
        machine: &mut Machine,
    ) -> Result<()> {
        match payload.try_get_u32_le().map_err(|_| damaged())? {
            STATE => {
                for accumulator in accumulators {
                    *accumulator = Accumulator::unpack(&mut payload)?;
                    machine.grow(&mut self.held, accumulator.heap_bytes(), ONE_GROUP)?;
                }
            }
            ROW => {
                machine.unpack(self.inputs.as_deref().unwrap_or_default(), &mut payload)?;
                for (call, accumulator) in self.plan.calls.iter().zip(accumulators) {
                    if !call.distinct && !is_filtered_out(call, machine) {
                        let bytes = feed(call, accumulator, machine)?;
                        machine.grow(&mut self.held, bytes, ONE_GROUP)?;
                    }
                }
            }
            place => {
                let call = self.plan.calls.get(place as usize).ok_or_else(damaged)?;
                machine.unpack(&call.arguments, &mut payload)?;
                let bytes = feed(call, &mut accumulators[place as usize], machine)?;
                machine.grow(&mut self.held, bytes, ONE_GROUP)?;
            }
        }
        Ok(())
    }

    fn clear(&mut self, machine: &mut Machine) {
        (self.groups, self.spill) = Default::default();
        self.share.set(0);
        machine.release(&mut self.held);
    }
}

impl Operator for Group {
    fn open(&mut self, machine: &mut Machine) {
        self.clear(machine);
        self.output = None;
        if self.plan.keys.is_empty() {
            self.add_group(machine);
        }
        self.input.open(machine);
    }

    fn next(&mut self, machine: &mut Machine) -> Step<bool> {
        if self.output.is_none() {
            self.gather(machine)?;
        }
        let group = *self.output.get_or_insert(0);
        if let Some(mut spill) = self.spill.take() {
            let found = self.fold(&mut spill, machine);
            self.spill = (!matches!(found, Ok(false))).then_some(spill);
            return found;
        }
        machine.tick()?;
        if group >= self.groups.ends.len() {
            self.clear(machine);
            return Ok(false);
        }
        machine.unpack(&self.plan.keys, &mut self.groups.key_values(group))?;
        let accumulators = &mut self.groups.accumulators[group * self.plan.calls.len()..];
        finish(&self.plan, accumulators, machine)?;
        self.output = Some(group + 1);
        Ok(true)
    }
}
