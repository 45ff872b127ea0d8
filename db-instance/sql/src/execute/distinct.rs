//! DISTINCT, which keeps the first row of each key and the order of those rows.

use std::sync::Arc;

use bytes::{Buf, BufMut};

use super::keys::KeyTable;
use super::machine::{Machine, Step, damaged};
use super::operator::{Input, Operator};
use super::sorter::Sorter;
use super::workspace::{Share, Workspace};
use crate::bind::tree::Slot;

/// Carries on for a table of seen keys that has outgrown memory: of the records offered under one
/// key it keeps the first, unless the table had that key.
pub struct Firsts {
    /// A payload is empty for a key of the table, and otherwise holds a record.
    sorter: Sorter,
    previous: Option<Vec<u8>>,
}

impl Firsts {
    pub fn after(seen: KeyTable, workspace: &Arc<Workspace>) -> Self {
        let mut sorter = Sorter::new(workspace);
        seen.iter().for_each(|key| sorter.push(key, |_| {}));
        Self {
            sorter,
            previous: None,
        }
    }

    pub fn make_room(&mut self) -> Step<()> {
        self.sorter.make_room()
    }

    pub fn offer(&mut self, key: &[u8], record_key: &[u8], payload: impl FnOnce(&mut Vec<u8>)) {
        self.sorter.push(key, |out| {
            out.put_u32_le(record_key.len() as u32);
            out.extend_from_slice(record_key);
            payload(out);
        });
    }

    /// Pushes the records that are kept.
    pub fn drain_into(&mut self, kept: &mut Sorter, machine: &mut Machine) -> Step<()> {
        loop {
            machine.tick()?;
            kept.make_room()?;
            let Some((key, mut record)) = self.sorter.first()? else {
                return Ok(());
            };
            if self.previous.as_deref() != Some(key) {
                key.clone_into(self.previous.get_or_insert_default());
                if let Ok(length) = record.try_get_u32_le() {
                    let (key, payload) =
                        (record.split_at_checked(length as usize)).ok_or_else(damaged)?;
                    kept.push(key, |out| out.extend_from_slice(payload));
                }
            }
            self.sorter.advance();
        }
    }
}

enum Phase {
    /// Rows stream through.
    Hashing(KeyTable, Share),
    /// The remaining rows are put aside, each under its number.
    Gathering(Firsts, u64),
    Sifting(Box<(Firsts, Sorter)>),
    Giving(Sorter),
    Ended,
}

pub struct Distinct {
    input: Input,
    keys: Arc<[Slot]>,
    /// All the slots of a row.
    slots: Arc<[Slot]>,
    phase: Phase,
    key: Vec<u8>,
}

impl Distinct {
    pub fn boxed(input: Input, keys: &Arc<[Slot]>, slots: &Arc<[Slot]>) -> Box<dyn Operator> {
        Box::new(Self {
            input,
            keys: keys.clone(),
            slots: slots.clone(),
            phase: Phase::Ended,
            key: Vec::new(),
        })
    }
}

impl Operator for Distinct {
    fn open(&mut self, machine: &mut Machine) {
        self.phase = Phase::Hashing(KeyTable::default(), Share::new(machine.workspace()));
        self.input.open(machine);
    }

    fn next(&mut self, machine: &mut Machine) -> Step<bool> {
        loop {
            match &mut self.phase {
                Phase::Hashing(seen, share) => {
                    while !share.is_over() {
                        if !self.input.next(machine)? {
                            self.phase = Phase::Ended;
                            return Ok(false);
                        }
                        machine.key(&self.keys, &mut self.key)?;
                        if seen.insert(&self.key).1 {
                            share.set(seen.bytes());
                            return Ok(true);
                        }
                    }
                }
                Phase::Gathering(firsts, count) => loop {
                    firsts.make_room()?;
                    if !self.input.next(machine)? {
                        break;
                    }
                    machine.key(&self.keys, &mut self.key)?;
                    let row = |out: &mut _| machine.pack(&self.slots, out);
                    firsts.offer(&self.key, &count.to_be_bytes(), row);
                    *count += 1;
                },
                Phase::Sifting(both) => both.0.drain_into(&mut both.1, machine)?,
                Phase::Giving(kept) => {
                    machine.tick()?;
                    if let Some((_, mut row)) = kept.first()? {
                        machine.unpack(&self.slots, &mut row)?;
                        kept.advance();
                        return Ok(true);
                    }
                }
                Phase::Ended => return Ok(false),
            }
            let workspace = machine.workspace();
            self.phase = match std::mem::replace(&mut self.phase, Phase::Ended) {
                Phase::Hashing(seen, _) => Phase::Gathering(Firsts::after(seen, workspace), 0),
                Phase::Gathering(firsts, _) => {
                    Phase::Sifting(Box::new((firsts, Sorter::new(workspace))))
                }
                Phase::Sifting(both) => Phase::Giving(both.1),
                Phase::Giving(_) | Phase::Ended => Phase::Ended,
            };
        }
    }
}
