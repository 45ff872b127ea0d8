//! Nested loop joins.

use std::sync::Arc;

use super::machine::{Machine, Step};
use super::operator::{Input, Operator};
use crate::bind::tree::Slot;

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
