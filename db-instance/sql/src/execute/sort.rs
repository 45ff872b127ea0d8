//! ORDER BY.

use std::sync::Arc;

use super::machine::{Machine, Step};
use super::operator::{Input, Operator, limit_counts};
use super::sorter::Sorter;
use crate::bind::tree::{Expr, Sorting};
use crate::types::key;

pub struct Sort {
    input: Input,
    plan: Arc<Sorting>,
    limit: Option<Arc<[Expr; 2]>>,
    sorter: Sorter,
    key: Vec<u8>,
    input_ended: bool,
}

impl Sort {
    pub fn boxed(
        input: Input,
        plan: &Arc<Sorting>,
        limit: &Option<Arc<[Expr; 2]>>,
        machine: &Machine,
    ) -> Box<dyn Operator> {
        Box::new(Self {
            input,
            plan: plan.clone(),
            limit: limit.clone(),
            sorter: Sorter::new(machine.workspace()),
            key: Vec::new(),
            input_ended: false,
        })
    }

    fn gather(&mut self, machine: &mut Machine) -> Step<()> {
        if let Some(counts) = &self.limit {
            let [skip, give] = limit_counts(machine, counts)?;
            (self.sorter).want_only(skip.saturating_add(give).try_into().unwrap_or(usize::MAX));
        }
        loop {
            self.sorter.make_room()?;
            if !self.input.next(machine)? {
                return Ok(());
            }
            self.key.clear();
            self.plan.keys.iter().for_each(|(slot, order)| {
                key::write_ordered(&machine.slots[*slot], *order, &mut self.key)
            });
            (self.sorter).push(&self.key, |out| machine.pack(&self.plan.kept, out));
        }
    }
}

impl Operator for Sort {
    fn open(&mut self, machine: &mut Machine) {
        (self.sorter, self.input_ended) = (Sorter::new(machine.workspace()), false);
        self.input.open(machine);
    }

    fn next(&mut self, machine: &mut Machine) -> Step<bool> {
        if !self.input_ended {
            self.gather(machine)?;
            self.input_ended = true;
        }
        machine.tick()?;
        let Some((_, mut payload)) = self.sorter.first()? else {
            self.sorter = Sorter::new(machine.workspace());
            return Ok(false);
        };
        machine.unpack(&self.plan.kept, &mut payload)?;
        self.sorter.advance();
        Ok(true)
    }
}
