//! Computes expressions, with SQL's three-valued logic. It borrows a value wherever it can.
//!
//! An evaluation that halts is begun again. What its volatile calls gave is kept in [`Draws`] until
//! it is complete, so that each of them runs once. All evaluation goes through [`Machine::whole`].

use std::borrow::Cow;

use super::machine::{Halt, Machine, Step};
use crate::bind::tree::{Comparison, Expr, Op, Slot};
use crate::error::error;
use crate::function::{Call, Function, MAX_ROW_BYTES, check_row_size};
use crate::types::{Value, cast};

type Evaluated<'a> = Step<Cow<'a, Value>>;

fn owned<'a>(value: impl Into<Value>) -> Cow<'a, Value> {
    Cow::Owned(value.into())
}

fn compare(comparison: Comparison, left: &Value, right: &Value) -> Option<bool> {
    (!left.is_null() && !right.is_null()).then(|| comparison.holds(left.compare(right)))
}

/// Three-valued OR if `decisive` is true, and AND if it is false.
fn fold(decisive: bool, terms: impl Iterator<Item = Step<Option<bool>>>) -> Step<Option<bool>> {
    let mut result = Some(!decisive);
    for term in terms {
        match term? {
            Some(value) if value == decisive => return Ok(Some(decisive)),
            Some(_) => {}
            None => result = None,
        }
    }
    Ok(result)
}

/// The results of the volatile calls of one evaluation, in order.
#[derive(Default)]
pub struct Draws {
    values: Vec<Value>,
    /// How many of them the present attempt has passed.
    used: usize,
}

impl Draws {
    /// Gives a result to the call at which the evaluation halted.
    pub fn supply(&mut self, value: Value) {
        self.values.push(value);
    }
}

impl Machine {
    /// One attempt at an evaluation. One that draws nothing may come between the attempts of another.
    #[inline]
    fn whole<T>(&self, attempt: impl FnOnce() -> Step<T>) -> Step<T> {
        let outcome = attempt();
        let mut draws = self.draws.borrow_mut();
        if std::mem::take(&mut draws.used) > 0 && outcome.is_ok() {
            draws.values.clear();
        }
        outcome
    }

    /// What an earlier attempt got at this point, or else the result of `call`, which evaluates nothing.
    fn draw(&self, call: impl FnOnce() -> Step<Value>) -> Step<Value> {
        let draws = &mut *self.draws.borrow_mut();
        if draws.used == draws.values.len() {
            draws.supply(call()?);
        }
        draws.used += 1;
        Ok(draws.values[draws.used - 1].clone())
    }

    /// For a caller that does not ask again once it has the value, unless the expression is not volatile.
    pub fn evaluate<'a>(&'a self, expr: &'a Expr) -> Evaluated<'a> {
        self.whole(|| self.value(expr))
    }

    pub fn evaluate_all<'a>(&'a self, exprs: &'a [Expr]) -> Step<Vec<Cow<'a, Value>>> {
        self.whole(|| self.values(exprs))
    }

    #[inline]
    fn value<'a>(&'a self, expr: &'a Expr) -> Evaluated<'a> {
        match &expr.op {
            Op::Slot(slot) => Ok(Cow::Borrowed(&self.slots[*slot])),
            Op::Const(value) => Ok(Cow::Borrowed(value)),
            Op::Parameter(index) => Ok(Cow::Borrowed(&self.parameters[*index])),
            _ => self.compute(expr),
        }
    }

    pub fn all_hold(&self, terms: &[Expr]) -> Step<bool> {
        self.whole(|| {
            for term in terms {
                if self.truth(term)? != Some(true) {
                    return Ok(false);
                }
            }
            Ok(true)
        })
    }

    /// Computes into a slot, reusing its buffer.
    pub fn assign(&mut self, slot: Slot, expr: &Expr) -> Step<()> {
        let mut target = std::mem::take(&mut self.slots[slot]);
        let assigned = self.evaluate(expr).map(|value| match value {
            Cow::Borrowed(value) => target.set(value),
            Cow::Owned(value) => target = value,
        });
        // Only a value larger than its even share can take the slots past their limit.
        let large = target.heap_bytes() * self.slots.len() > MAX_ROW_BYTES;
        self.slots[slot] = target;
        if large {
            check_row_size(self.slots.iter().map(Value::heap_bytes).sum())?;
        }
        assigned
    }

    fn values<'a>(&'a self, exprs: &'a [Expr]) -> Step<Vec<Cow<'a, Value>>> {
        let (mut values, mut bytes) = (Vec::with_capacity(exprs.len()), 0);
        for expr in exprs {
            bytes += values.push_mut(self.value(expr)?).footprint();
            check_row_size(bytes)?;
        }
        Ok(values)
    }

    fn truth(&self, expr: &Expr) -> Step<Option<bool>> {
        let args = expr.args.as_slice();
        match expr.op {
            Op::Compare(comparison) => Ok(compare(
                comparison,
                &*self.value(&args[0])?,
                &*self.value(&args[1])?,
            )),
            Op::And | Op::Or => fold(
                matches!(expr.op, Op::Or),
                args.iter().map(|term| self.truth(term)),
            ),
            Op::Not => Ok(self.truth(&args[0])?.map(|value| !value)),
            Op::Is(wanted) => Ok(Some(self.truth(&args[0])? == Some(wanted))),
            Op::IsNull => Ok(Some(self.value(&args[0])?.is_null())),
            Op::IsDistinct => Ok(Some(
                self.value(&args[0])?
                    .compare(&*self.value(&args[1])?)
                    .is_ne(),
            )),
            Op::Quantified {
                comparison,
                all,
                sorted,
            } => self.quantified(args, comparison, all, sorted),
            _ => self
                .value(expr)
                .map(|value| (!value.is_null()).then(|| value.is_true())),
        }
    }

    fn quantified(
        &self,
        args: &[Expr],
        comparison: Comparison,
        all: bool,
        sorted: bool,
    ) -> Step<Option<bool>> {
        let (left, array) = (self.value(&args[0])?, self.value(&args[1])?);
        let (items, test) = (array.array(), |item| Ok(compare(comparison, &left, item)));
        if array.is_null() {
            return Ok(None);
        }
        if !sorted {
            return fold(!all, items.iter().map(test));
        }
        // In a sorted array the ends, the nearest value and any NULL decide.
        let nearest = items.partition_point(|item| item.compare(&left).is_lt());
        let present = items.partition_point(|item| !item.is_null());
        fold(
            !all,
            [nearest, 0, present.saturating_sub(1), present]
                .iter()
                .filter_map(|place| items.get(*place))
                .map(test),
        )
    }

    fn compute<'a>(&'a self, expr: &'a Expr) -> Evaluated<'a> {
        let args = expr.args.as_slice();
        match &expr.op {
            Op::Call(function) => self.call(function, args).map(Cow::Owned),
            Op::Cast { .. } => self.cast(expr),
            Op::Case => self.case(None, args),
            Op::Switch { null_matches } => {
                self.case(Some((&*self.value(&args[0])?, *null_matches)), &args[1..])
            }
            Op::Coalesce | Op::Extreme(_) | Op::NullIf => self.choose(expr),
            Op::Array => self.values(args).map(|items| {
                owned(Value::Array(
                    items.into_iter().map(Cow::into_owned).collect(),
                ))
            }),
            Op::Subquery {
                id,
                volatile: false,
            } => self.answer(*id, args),
            &Op::Subquery { id, volatile } => self
                .draw(|| Err(Halt::Subquery { id, volatile }))
                .map(owned),
            Op::NextValue(id) => self.draw(|| self.sequence(*id, true)).map(owned),
            Op::CurrentValue(id) => self.draw(|| self.sequence(*id, false)).map(owned),
            Op::Slot(_) | Op::Const(_) | Op::Parameter(_) => self.value(expr),
            Op::And
            | Op::Or
            | Op::Not
            | Op::Is(_)
            | Op::IsNull
            | Op::IsDistinct
            | Op::Compare(_)
            | Op::Quantified { .. } => self.truth(expr).map(owned),
        }
    }

    fn call(&self, function: &Function, args: &[Expr]) -> Step<Value> {
        let run = |arguments: &[&Value]| {
            if function.strict && arguments.iter().any(|argument| argument.is_null()) {
                return Ok(Value::Null);
            }
            let call = Call {
                arguments,
                result: function.result,
                context: &self.context,
            };
            let run = || (function.run)(&call).map_err(Halt::Error);
            if function.volatile {
                self.draw(run)
            } else {
                run()
            }
        };
        match args {
            [a] => run(&[&*self.value(a)?]),
            [a, b] => run(&[&*self.value(a)?, &*self.value(b)?]),
            [a, b, c] => run(&[&*self.value(a)?, &*self.value(b)?, &*self.value(c)?]),
            _ => {
                let values = self.values(args)?;
                run(&values.iter().map(Cow::as_ref).collect::<Vec<_>>())
            }
        }
    }

    fn cast<'a>(&'a self, expr: &'a Expr) -> Evaluated<'a> {
        let (
            Op::Cast {
                to,
                explicit,
                column,
            },
            [operand],
        ) = (&expr.op, expr.args.as_slice())
        else {
            unreachable!("not a cast")
        };
        let value = self.value(operand)?;
        if matches!(&*value, Value::Text(text) if cast::fits_unchanged(text, *to)) {
            return Ok(value);
        }
        match (
            cast::convert(
                &value,
                operand.ty,
                *to,
                *explicit,
                &self.context.settings.zone,
            ),
            column,
        ) {
            (Err(error), Some(column)) => Err(error.with_context(column.clone()).into()),
            (converted, _) => Ok(owned(converted?)),
        }
    }

    fn case<'a>(&'a self, operand: Option<(&Value, bool)>, args: &'a [Expr]) -> Evaluated<'a> {
        let (branches, default) = args.as_chunks::<2>();
        for [test, result] in branches {
            let chosen = match operand {
                None => self.truth(test)? == Some(true),
                Some((operand, null_matches)) => {
                    self.value(test)?.compare(operand).is_eq()
                        && (null_matches || !operand.is_null())
                }
            };
            if chosen {
                return self.value(result);
            }
        }
        self.value(&default[0])
    }

    /// The forms whose value is one of their arguments, or NULL.
    fn choose<'a>(&'a self, expr: &'a Expr) -> Evaluated<'a> {
        let mut chosen = self.value(&expr.args[0])?;
        for arg in &expr.args[1..] {
            if expr.op == Op::Coalesce && !chosen.is_null() {
                break;
            }
            let other = self.value(arg)?;
            chosen = match expr.op {
                Op::NullIf if chosen.compare(&other).is_eq() => owned(Value::Null),
                Op::NullIf => chosen,
                Op::Extreme(order) if !other.is_null() && other.compare(&chosen) == order => other,
                _ if chosen.is_null() => other,
                _ => chosen,
            };
        }
        Ok(chosen)
    }

    fn answer(&self, id: usize, outer: &[Expr]) -> Evaluated<'_> {
        let answer = &self.answers[id];
        let unchanged = |(arg, then): (&Expr, &Value)| {
            arg.as_slot()
                .is_some_and(|slot| self.slots[slot].is_identical(then))
        };
        let value = answer
            .value
            .as_ref()
            .filter(|_| outer.iter().zip(&answer.outer).all(unchanged));
        value.map(Cow::Borrowed).ok_or(Halt::Subquery {
            id,
            volatile: false,
        })
    }

    fn sequence(&self, id: usize, advance: bool) -> Step<Value> {
        let (caller, sequence) = (&self.context.caller, &self.plan.statement.sequences[id]);
        let mut drawn = caller.sequence_values.lock();
        if advance {
            drawn.insert(
                sequence.identity.id,
                caller
                    .dictionary
                    .next_value(sequence)
                    .ok_or(Halt::Sequence(id))?,
            );
        }
        let undefined = || {
            error!(
                PREREQUISITE,
                "currval of sequence \"{}\" is not yet defined in this session",
                sequence.identity.name
            )
        };
        Ok(drawn
            .get(&sequence.identity.id)
            .map(|value| Value::Int(*value))
            .ok_or_else(undefined)?)
    }
}
