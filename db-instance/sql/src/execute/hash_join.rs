//! Hash joins.
//!
//! If the build side outgrows memory, both sides are sorted by key. The table is then filled with one
//! *batch* of the build side after another, and each batch meets the probe rows up to its last key. When
//! that key goes on in the next batch, its probe rows are carried over, so no key need fit in memory.

use std::sync::Arc;

use super::keys::KeyTable;
use super::machine::{Machine, Step, damaged};
use super::operator::{Input, Operator};
use super::sorter::Sorter;
use super::workspace::Share;
use crate::bind::tree::Expr;
use crate::function::check_row_size;
use crate::plan::node::HashJoin;
use crate::types::key;

/// Stands for every key that holds a NULL, and so equals nothing. No other key starts like it.
const NULL_KEY: &[u8] = &[key::NULL_LAST];

struct HeldRow {
    /// Into the packed values.
    start: usize,
    /// The next row of the same key.
    next: Option<u32>,
    matched: bool,
}

#[derive(Default)]
struct Table {
    keys: KeyTable,
    /// The first and the last row of each key.
    chains: Vec<[u32; 2]>,
    rows: Vec<HeldRow>,
    packed: Vec<u8>,
}

impl Table {
    fn insert(&mut self, key: &[u8], values: impl FnOnce(&mut Vec<u8>)) {
        let row = self.rows.len() as u32;
        match self.keys.insert(key) {
            (_, true) => self.chains.push([row; 2]),
            (chain, false) => {
                let last = std::mem::replace(&mut self.chains[chain][1], row);
                self.rows[last as usize].next = Some(row);
            }
        }
        self.rows.push(HeldRow {
            start: self.packed.len(),
            next: None,
            matched: false,
        });
        values(&mut self.packed);
    }

    /// The first row that a probe of this key may pair with.
    fn find(&self, key: &[u8]) -> Option<u32> {
        let chain = self.keys.find(key).filter(|_| key != NULL_KEY)?;
        Some(self.chains[chain][0])
    }

    fn values(&self, row: usize) -> &[u8] {
        let end = (self.rows.get(row + 1)).map_or(self.packed.len(), |next| next.start);
        &self.packed[self.rows[row].start..end]
    }

    fn bytes(&self) -> usize {
        self.keys.bytes()
            + self.packed.len()
            + size_of_val(&self.rows[..])
            + size_of_val(&self.chains[..])
    }

    fn move_to(self, sorter: &mut Sorter) {
        for (key, [first, _]) in self.keys.iter().zip(&self.chains) {
            for row in std::iter::successors(Some(*first), |row| self.rows[*row as usize].next) {
                sorter.push(key, |out| out.extend_from_slice(self.values(row as usize)));
            }
        }
    }
}

/// The payload of a probe row starts with a byte that says whether it has found a partner.
struct Spill {
    build: Sorter,
    probe: Sorter,
    /// The probe rows that the previous batch passed on, and those that this one does.
    carried: Sorter,
    passed_on: Sorter,
    last_key: Vec<u8>,
    /// Whether another batch follows, and whether that starts with `last_key`.
    more: bool,
    splits_key: bool,
    /// The probe row that is being paired, if it must be passed on.
    passing: Option<Vec<u8>>,
}

#[derive(Clone, Copy)]
enum Phase {
    Building,
    SortingProbes,
    /// Filling the table with a batch.
    Loading,
    Probing,
    /// Going through the rows of the probe's key. Says whether one has been a partner.
    Pairing {
        row: Option<u32>,
        matched: bool,
    },
    /// Giving the held rows that found no partner, from this one on.
    Leftovers(usize),
}

pub struct Hash {
    probe: Input,
    build: Input,
    plan: Arc<HashJoin>,
    phase: Phase,
    table: Table,
    spill: Option<Box<Spill>>,
    key: Vec<u8>,
    share: Share,
}

/// Replaces `out` with the key. Returns false if that is [`NULL_KEY`].
fn join_key(machine: &Machine, exprs: &[Expr], out: &mut Vec<u8>) -> Step<bool> {
    out.clear();
    for expr in exprs {
        let value = machine.evaluate(expr)?;
        if value.is_null() {
            NULL_KEY.clone_into(out);
            return Ok(false);
        }
        key::write(&value, out);
        check_row_size(out.len())?;
    }
    Ok(true)
}

impl Hash {
    pub fn boxed(
        probe: Input,
        build: Input,
        plan: &Arc<HashJoin>,
        machine: &Machine,
    ) -> Box<dyn Operator> {
        Box::new(Self {
            probe,
            build,
            plan: plan.clone(),
            phase: Phase::Building,
            table: Table::default(),
            spill: None,
            key: Vec::new(),
            share: Share::new(machine.workspace()),
        })
    }

    fn take_table(&mut self) -> Table {
        self.share.set(0);
        std::mem::take(&mut self.table)
    }

    fn build(&mut self, machine: &mut Machine) -> Step<Phase> {
        loop {
            if let Some(spill) = &mut self.spill {
                spill.build.make_room()?;
            }
            if !self.build.peek(machine)? {
                break;
            }
            let side = &self.plan.sides[1];
            let matters = join_key(machine, &side.keys, &mut self.key)? || side.preserved;
            self.build.consume();
            let values = |out: &mut _| machine.pack(&side.slots, out);
            match &mut self.spill {
                _ if !matters => {}
                Some(spill) => spill.build.push(&self.key, values),
                None => {
                    self.table.insert(&self.key, values);
                    self.share.set(self.table.bytes());
                    if self.share.is_over() {
                        self.begin_spill(machine);
                    }
                }
            }
        }
        Ok(if self.spill.is_some() {
            Phase::SortingProbes
        } else if self.table.rows.is_empty() && !self.plan.sides[0].preserved {
            Phase::Leftovers(0)
        } else {
            Phase::Probing
        })
    }

    fn begin_spill(&mut self, machine: &Machine) {
        let [mut build, probe, carried, passed_on] = [machine.workspace(); 4].map(Sorter::new);
        self.take_table().move_to(&mut build);
        self.spill = Some(Box::new(Spill {
            build,
            probe,
            carried,
            passed_on,
            last_key: Vec::new(),
            more: true,
            splits_key: false,
            passing: None,
        }));
    }

    fn sort_probes(&mut self, machine: &mut Machine) -> Step<Phase> {
        let side = &self.plan.sides[0];
        while let Some(spill) = &mut self.spill {
            spill.probe.make_room()?;
            if !self.probe.peek(machine)? {
                break;
            }
            if join_key(machine, &side.keys, &mut self.key)? || side.preserved {
                spill.probe.push(&self.key, |out| {
                    out.push(false.into());
                    machine.pack(&side.slots, out);
                });
            }
            self.probe.consume();
        }
        Ok(Phase::Loading)
    }

    fn load_batch(&mut self, machine: &mut Machine) -> Step<Phase> {
        while let Some(spill) = &mut self.spill {
            machine.tick()?;
            let next = spill.build.first()?;
            let Some((key, values)) = next.filter(|_| !self.share.is_over()) else {
                spill.more = next.is_some();
                spill.splits_key =
                    next.is_some_and(|(key, _)| key == spill.last_key && key != NULL_KEY);
                let empty = Sorter::new(machine.workspace());
                spill.carried = std::mem::replace(&mut spill.passed_on, empty);
                break;
            };
            self.table.insert(key, |out| out.extend_from_slice(values));
            self.share.set(self.table.bytes());
            key.clone_into(&mut spill.last_key);
            spill.build.advance();
        }
        Ok(Phase::Probing)
    }

    /// Puts the next probe row in the slots and its key in `key`. Says whether it has had a partner.
    fn next_probe(&mut self, machine: &mut Machine) -> Step<Option<bool>> {
        let side = &self.plan.sides[0];
        let Some(spill) = &mut self.spill else {
            if !self.probe.peek(machine)? {
                return Ok(None);
            }
            join_key(machine, &side.keys, &mut self.key)?;
            self.probe.consume();
            return Ok(Some(false));
        };
        spill.passed_on.make_room()?;
        let source = match spill.carried.first()? {
            Some(_) => &mut spill.carried,
            None => &mut spill.probe,
        };
        let in_batch = |key: &[u8]| !spill.more || *key <= *spill.last_key;
        let Some((key, payload)) = source.first()?.filter(|(key, _)| in_batch(key)) else {
            return Ok(None);
        };
        let (&matched, mut values) = payload.split_first().ok_or_else(damaged)?;
        spill.passing = (spill.splits_key && key == spill.last_key).then(|| values.to_vec());
        machine.unpack(&side.slots, &mut values)?;
        key.clone_into(&mut self.key);
        source.advance();
        Ok(Some(matched != 0))
    }

    /// Keeps the probe row for the next batch, if that may have partners for it.
    fn pass_on(&mut self, matched: bool) -> bool {
        if let Some(spill) = &mut self.spill
            && let Some(values) = spill.passing.take()
        {
            spill.passed_on.push(&self.key, |out| {
                out.push(matched.into());
                out.extend_from_slice(&values);
            });
            return true;
        }
        false
    }
}

impl Operator for Hash {
    fn open(&mut self, machine: &mut Machine) {
        self.take_table();
        (self.phase, self.spill) = (Phase::Building, None);
        self.build.open(machine);
        self.probe.open(machine);
    }

    fn next(&mut self, machine: &mut Machine) -> Step<bool> {
        loop {
            machine.tick()?;
            let [probe, build] = &self.plan.sides;
            match self.phase {
                Phase::Building => self.phase = self.build(machine)?,
                Phase::SortingProbes => self.phase = self.sort_probes(machine)?,
                Phase::Loading => self.phase = self.load_batch(machine)?,
                Phase::Probing => {
                    self.phase = match self.next_probe(machine)? {
                        Some(matched) => Phase::Pairing {
                            row: self.table.find(&self.key),
                            matched,
                        },
                        None if self.plan.sides[1].preserved => Phase::Leftovers(0),
                        None => Phase::Leftovers(self.table.rows.len()),
                    }
                }
                Phase::Pairing {
                    row: Some(row),
                    matched,
                } => {
                    machine.unpack(&build.slots, &mut self.table.values(row as usize))?;
                    let paired = machine.all_hold(&self.plan.residual)?;
                    let row = &mut self.table.rows[row as usize];
                    self.phase = Phase::Pairing {
                        row: row.next,
                        matched: matched || paired,
                    };
                    if paired {
                        row.matched = true;
                        return Ok(true);
                    }
                }
                Phase::Pairing { row: None, matched } => {
                    self.phase = Phase::Probing;
                    let alone = probe.preserved && !matched;
                    if !self.pass_on(matched) && alone {
                        machine.fill_nulls(&self.plan.sides[1].slots);
                        return Ok(true);
                    }
                }
                Phase::Leftovers(place) if place < self.table.rows.len() => {
                    self.phase = Phase::Leftovers(place + 1);
                    if !self.table.rows[place].matched {
                        machine.fill_nulls(&probe.slots);
                        machine.unpack(&build.slots, &mut self.table.values(place))?;
                        return Ok(true);
                    }
                }
                Phase::Leftovers(_) => {
                    self.take_table();
                    self.spill.take_if(|spill| !spill.more);
                    if self.spill.is_none() {
                        return Ok(false);
                    }
                    self.phase = Phase::Loading;
                }
            }
        }
    }
}
