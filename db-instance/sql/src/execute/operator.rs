//! Operators, and those of them that hold no rows.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use super::distinct::Distinct;
use super::group::Group;
use super::hash_join::Hash;
use super::join::Loop;
use super::machine::{Halt, Machine, Step};
use super::scan::{IndexScan, RowidScan, TableScan, ViewScan};
use super::set::Set;
use super::sort::Sort;
use crate::bind::tree::{Expr, Slot, Source};
use crate::error::{Result, error};
use crate::plan::node::Node;
use crate::types::{Interval, Kind, TimeZone, Value};

/// Produces rows by writing the machine's slots.
pub trait Operator: Send {
    /// Goes back to before the first row.
    fn open(&mut self, machine: &mut Machine);

    /// Writes the next row. After a halt it is called again; after false, not before `open`.
    fn next(&mut self, machine: &mut Machine) -> Step<bool>;
}

/// An operator whose row stays current while work on it halts.
pub struct Input {
    operator: Box<dyn Operator>,
    current: bool,
}

impl Input {
    pub fn open(&mut self, machine: &mut Machine) {
        self.current = false;
        self.operator.open(machine);
    }

    /// Whether there is a row: the same one, until [`Input::consume`].
    pub fn peek(&mut self, machine: &mut Machine) -> Step<bool> {
        self.current = self.current || self.operator.next(machine)?;
        Ok(self.current)
    }

    pub fn consume(&mut self) {
        self.current = false;
    }

    pub fn next(&mut self, machine: &mut Machine) -> Step<bool> {
        self.operator.next(machine)
    }
}

pub fn build(node: &Node, machine: &mut Machine) -> Box<dyn Operator> {
    let mut input = |node| Input {
        operator: build(node, machine),
        current: false,
    };
    match node {
        Node::Scan(scan) if scan.index.is_some() => IndexScan::boxed(scan, machine),
        Node::Scan(scan) if scan.rowids.is_some() => RowidScan::boxed(scan, machine),
        Node::Scan(scan) => TableScan::boxed(scan, machine),
        Node::Source(source) => match source.0 {
            Source::View(view) => ViewScan::boxed(view, &source.1, machine),
            _ => Box::new(Generator {
                source: source.clone(),
                position: 0,
                column: 0,
                state: Vec::new(),
            }),
        },
        Node::Filter(below, terms) => Box::new(Filter {
            input: input(below),
            terms: terms.clone(),
        }),
        Node::Compute(below, assignments) => Box::new(Compute {
            input: input(below),
            assignments: assignments.clone(),
            done: 0,
        }),
        Node::Limit(below, counts) => Box::new(Limit {
            input: input(below),
            counts: counts.clone(),
            left: None,
        }),
        Node::Loop(sides, nulls) => Loop::boxed(input(&sides[0]), input(&sides[1]), nulls),
        Node::Hash(sides, join) => Hash::boxed(input(&sides[0]), input(&sides[1]), join, machine),
        Node::Group(below, grouping) => Group::boxed(input(below), grouping, machine),
        Node::Distinct(below, keys, slots) => Distinct::boxed(input(below), keys, slots),
        Node::Sort(below, sorting, limit) => Sort::boxed(input(below), sorting, limit, machine),
        Node::Set(operator, sides, slots) => {
            Set::boxed(*operator, sides.each_ref().map(input), slots, machine)
        }
    }
}

struct Filter {
    input: Input,
    terms: Arc<[Expr]>,
}

impl Operator for Filter {
    fn open(&mut self, machine: &mut Machine) {
        self.input.open(machine);
    }

    fn next(&mut self, machine: &mut Machine) -> Step<bool> {
        while self.input.peek(machine)? {
            let passes = machine.all_hold(&self.terms)?;
            self.input.consume();
            if passes {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

struct Compute {
    input: Input,
    assignments: Arc<[(Slot, Expr)]>,
    done: usize,
}

impl Operator for Compute {
    fn open(&mut self, machine: &mut Machine) {
        self.done = 0;
        self.input.open(machine);
    }

    fn next(&mut self, machine: &mut Machine) -> Step<bool> {
        if !self.input.peek(machine)? {
            return Ok(false);
        }
        while let Some((slot, expr)) = self.assignments.get(self.done) {
            machine.assign(*slot, expr)?;
            self.done += 1;
        }
        self.done = 0;
        self.input.consume();
        Ok(true)
    }
}

/// How many rows to skip, and how many to give.
pub fn limit_counts(machine: &Machine, counts: &[Expr; 2]) -> Step<[u64; 2]> {
    let counts = machine.evaluate_all(counts)?;
    let (offset, limit) = (counts[0].int(), &counts[1]);
    let offset =
        u64::try_from(offset).map_err(|_| error!(BAD_OFFSET, "OFFSET must not be negative"))?;
    let count =
        u64::try_from(limit.int()).map_err(|_| error!(BAD_LIMIT, "LIMIT must not be negative"))?;
    Ok([offset, if limit.is_null() { u64::MAX } else { count }])
}

struct Limit {
    input: Input,
    counts: Arc<[Expr; 2]>,
    left: Option<[u64; 2]>,
}

impl Operator for Limit {
    fn open(&mut self, machine: &mut Machine) {
        self.left = None;
        self.input.open(machine);
    }

    fn next(&mut self, machine: &mut Machine) -> Step<bool> {
        let [skip, give] = match &mut self.left {
            Some(left) => left,
            None => self.left.insert(limit_counts(machine, &self.counts)?),
        };
        while *give > 0 && self.input.next(machine)? {
            if *skip == 0 {
                *give -= 1;
                return Ok(true);
            }
            *skip -= 1;
        }
        Ok(false)
    }
}

/// VALUES, generate_series, unnest and pg_sleep.
struct Generator {
    source: Arc<(Source, Vec<Slot>)>,
    position: usize,
    column: usize,
    /// A series' next value, stop and step, or the array's elements.
    state: Vec<Value>,
}

impl Operator for Generator {
    fn open(&mut self, _: &mut Machine) {
        (self.position, self.column) = (0, 0);
    }

    fn next(&mut self, machine: &mut Machine) -> Step<bool> {
        machine.tick()?;
        let (source, slots) = &*self.source;
        match source {
            Source::Values(rows) => {
                let Some(row) = rows.get(self.position) else {
                    return Ok(false);
                };
                while let Some(expr) = row.get(self.column) {
                    machine.assign(slots[self.column], expr)?;
                    self.column += 1;
                }
                self.column = 0;
            }
            Source::Series(arguments) => {
                if self.position == 0 {
                    self.state = machine
                        .evaluate_all(arguments)?
                        .into_iter()
                        .map(Cow::into_owned)
                        .collect();
                }
                let zone = arguments[0]
                    .ty
                    .is(Kind::TimestampTz)
                    .then_some(&machine.context.settings.zone);
                let Some(value) = advance_series(&mut self.state, zone)? else {
                    return Ok(false);
                };
                machine.slots[slots[0]] = value;
            }
            Source::Unnest(array) => {
                if self.position == 0 {
                    self.state = machine.evaluate(array)?.array().to_vec();
                }
                let Some(value) = self.state.get_mut(self.position) else {
                    return Ok(false);
                };
                machine.slots[slots[0]] = std::mem::take(value);
            }
            Source::Sleep(_) if self.position > 0 => return Ok(false),
            Source::Sleep(seconds) if self.column == 0 => {
                let seconds = machine
                    .evaluate(seconds)?
                    .float()
                    .clamp(0.0, u32::MAX.into());
                self.column = 1;
                return Err(Halt::Sleep(
                    Duration::try_from_secs_f64(seconds).unwrap_or_default(),
                ));
            }
            Source::Sleep(_) => machine.slots[slots[0]].set_text(""),
            Source::View(_) => unreachable!("a view has an operator of its own"),
        }
        self.position += 1;
        Ok(true)
    }
}

/// A series ends at its stop, or where the next value would not fit its type.
fn advance_series(state: &mut [Value], zone: Option<&TimeZone>) -> Result<Option<Value>> {
    let [current, stop, step] = state else {
        return Ok(None);
    };
    let (direction, next) = match (&*current, &*step) {
        _ if stop.is_null() => return Ok(None),
        (Value::Int(value), Value::Int(step)) => (step.cmp(&0), value.checked_add(*step).into()),
        (Value::Number(value), Value::Number(step)) => {
            (step.coefficient().cmp(&0), value.plus(*step).ok().into())
        }
        (Value::Timestamp(value), Value::Interval(step)) => (
            step.span().cmp(&Interval::default().span()),
            step.add_to(*value, zone).ok().map(Value::Timestamp).into(),
        ),
        _ => return Ok(None),
    };
    if direction.is_eq() {
        return Err(error!(BAD_PARAMETER, "step size cannot equal zero"));
    }
    Ok((current.compare(stop) != direction).then(|| std::mem::replace(current, next)))
}
