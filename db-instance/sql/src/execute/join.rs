//! Nested loop and hash joins.

use std::sync::Arc;

use super::group::KeyTable;
use super::machine::{Held, Machine, Step};
use super::operator::{Input, Operator};
use crate::bind::tree::{Expr, Slot};
use crate::function::check_row_size;
use crate::plan::node::HashJoin;
use crate::types::key;

pub struct Loop {
    outer: Input,
    inner: Input,
    nulls: Option<Arc<[Slot]>>,
    /// While there is an outer row, whether it has found a partner.
    matched: Option<bool>,
}

impl Loop {
    pub fn boxed(outer: Input, inner: Input, nulls: &Option<Arc<[Slot]>>) -> Box<dyn Operator> {
        Box::new(Self {
            outer,
            inner,
            nulls: nulls.clone(),
            matched: None,
        })
    }
}

impl Operator for Loop {
    fn open(&mut self, machine: &mut Machine) {
        self.matched = None;
        self.outer.open(machine);
    }

    fn next(&mut self, machine: &mut Machine) -> Step<bool> {
        loop {
            if self.matched.is_none() {
                if !self.outer.next(machine)? {
                    return Ok(false);
                }
                self.matched = Some(false);
                self.inner.open(machine);
            }
            if self.inner.next(machine)? {
                self.matched = Some(true);
                return Ok(true);
            }
            if let (Some(false), Some(nulls)) = (self.matched.take(), &self.nulls) {
                machine.fill_nulls(nulls);
                return Ok(true);
            }
        }
    }
}

struct HeldRow {
    /// Into the packed values.
    start: usize,
    /// The next row of the same key.
    next: Option<u32>,
    matched: bool,
}

#[derive(Clone, Copy)]
enum Phase {
    Building,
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
    keys: KeyTable,
    /// The first and the last row of each key.
    chains: Vec<[u32; 2]>,
    rows: Vec<HeldRow>,
    packed: Vec<u8>,
    key: Vec<u8>,
    held: Held,
}

/// Replaces `out` with the key. Returns false if it holds a NULL, and so equals nothing.
fn join_key(machine: &Machine, exprs: &[Expr], out: &mut Vec<u8>) -> Step<bool> {
    out.clear();
    for expr in exprs {
        let value = machine.evaluate(expr)?;
        if value.is_null() {
            return Ok(false);
        }
        key::write(&value, out);
        check_row_size(out.len())?;
    }
    Ok(true)
}

impl Hash {
    pub fn boxed(probe: Input, build: Input, plan: &Arc<HashJoin>) -> Box<dyn Operator> {
        let (keys, chains, rows, packed, key, held) = Default::default();
        Box::new(Self {
            probe,
            build,
            plan: plan.clone(),
            phase: Phase::Building,
            keys,
            chains,
            rows,
            packed,
            key,
            held,
        })
    }

    fn build(&mut self, machine: &mut Machine) -> Step<Phase> {
        let [probe, side] = &self.plan.sides;
        while self.build.peek(machine)? {
            let row = self.rows.len() as u32;
            if join_key(machine, &side.keys, &mut self.key)? {
                match self.keys.insert(&self.key) {
                    (_, true) => self.chains.push([row; 2]),
                    (chain, false) => {
                        self.rows[std::mem::replace(&mut self.chains[chain][1], row) as usize]
                            .next = Some(row)
                    }
                }
            }
            self.build.consume();
            self.rows.push(HeldRow {
                start: self.packed.len(),
                next: None,
                matched: false,
            });
            machine.pack(&side.slots, &mut self.packed);
            let bytes = self.keys.bytes()
                + self.packed.len()
                + size_of_val(&self.rows[..])
                + size_of_val(&self.chains[..]);
            machine.hold(&mut self.held, bytes, "a hash join")?;
        }
        Ok(if self.rows.is_empty() && !probe.preserved {
            Phase::Leftovers(0)
        } else {
            Phase::Probing
        })
    }

    fn probe(&mut self, machine: &mut Machine) -> Step<Phase> {
        let [side, build] = &self.plan.sides;
        if !self.probe.peek(machine)? {
            return Ok(Phase::Leftovers(if build.preserved {
                0
            } else {
                self.rows.len()
            }));
        }
        let chain = if join_key(machine, &side.keys, &mut self.key)? {
            self.keys.find(&self.key)
        } else {
            None
        };
        self.probe.consume();
        Ok(Phase::Pairing {
            row: chain.map(|chain| self.chains[chain][0]),
            matched: false,
        })
    }
}

impl Operator for Hash {
    fn open(&mut self, machine: &mut Machine) {
        (self.keys, self.chains, self.rows, self.packed) = Default::default();
        self.phase = Phase::Building;
        machine.release(&mut self.held);
        self.build.open(machine);
        self.probe.open(machine);
    }

    fn next(&mut self, machine: &mut Machine) -> Step<bool> {
        loop {
            machine.tick()?;
            let [probe, build] = &self.plan.sides;
            match self.phase {
                Phase::Building => self.phase = self.build(machine)?,
                Phase::Probing => self.phase = self.probe(machine)?,
                Phase::Pairing {
                    row: Some(row),
                    matched,
                } => {
                    let row = &mut self.rows[row as usize];
                    machine.unpack(&build.slots, &mut &self.packed[row.start..])?;
                    let paired = machine.all_hold(&self.plan.residual)?;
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
                    if probe.preserved && !matched {
                        machine.fill_nulls(&build.slots);
                        return Ok(true);
                    }
                }
                Phase::Leftovers(place) => {
                    let Some(row) = self.rows.get(place) else {
                        return Ok(false);
                    };
                    self.phase = Phase::Leftovers(place + 1);
                    if !row.matched {
                        machine.fill_nulls(&probe.slots);
                        machine.unpack(&build.slots, &mut &self.packed[row.start..])?;
                        return Ok(true);
                    }
                }
            }
        }
    }
}
