//! Calls: chooses among a name's functions, and handles those that are not plain functions.

use std::cmp::Ordering;

use super::coerce::no_operator;
use super::tree::{Expr, Op, Source};
use super::{Binder, undefined_table};
use crate::dictionary::Object;
use crate::error::{Result, SqlError, error};
use crate::function::aggregate::Aggregate;
use crate::function::{self, ANY, ANY_ARRAY, Function};
use crate::parse::{self, ast};
use crate::types::cast::{self, Coercion};
use crate::types::{Kind, Type, Value};

pub fn no_function(name: &str, arguments: &[Expr]) -> SqlError {
    let types: Vec<_> = arguments
        .iter()
        .map(|argument| argument.ty.plain())
        .collect();
    if !types.is_empty() && name.starts_with(|c: char| c.is_ascii_punctuation() && c != '_') {
        return no_operator(name, &types);
    }
    let types = types
        .iter()
        .map(Type::to_string)
        .collect::<Vec<_>>()
        .join(", ");
    error!(
        UNDEFINED_FUNCTION,
        "function {name}({types}) does not exist"
    )
    .with_hint("Check its name, or cast its arguments.")
}

/// How badly an argument fits a parameter, if it fits. As in PostgreSQL, exact matches count most, then
/// conversions to the preferred type of a family; an untyped operand takes after the other.
fn misfit(argument: Type, parameter: Type, all: &[Expr]) -> Option<u32> {
    let preferred = matches!(
        parameter.kind,
        Kind::Float8 | Kind::Text | Kind::TimestampTz
    );
    Some(match () {
        _ if parameter == ANY => 300,
        _ if parameter == ANY_ARRAY => argument.array.then_some(0)?,
        _ if argument.plain() == parameter => 0,
        _ if argument.is(Kind::Unknown)
            && all.iter().any(|other| other.ty.plain() == parameter) =>
        {
            1
        }
        _ if argument.is(Kind::Unknown) => {
            2 + u32::from(parameter.kind != Kind::Text) + u32::from(!preferred)
        }
        _ if parameter.kind == Kind::Float4
            || cast::required(argument, parameter)? != Coercion::Implicit =>
        {
            return None;
        }
        _ if preferred => 100,
        _ => 100 + (parameter.kind as u32).abs_diff(argument.kind as u32),
    })
}

fn choose(name: &str, arguments: &[Expr]) -> Option<&'static Function> {
    let total = |function: &Function| {
        let misfits = arguments
            .iter()
            .enumerate()
            .map(|(place, argument)| misfit(argument.ty, function.parameter(place), arguments));
        misfits.sum::<Option<u32>>()
    };
    let candidates = function::overloads(name)
        .iter()
        .filter(|function| function.takes(arguments.len()));
    candidates
        .filter_map(|function| Some((total(function)?, *function)))
        .min_by_key(|(total, _)| *total)
        .map(|(_, function)| function)
}

const MAX_ARGUMENTS: usize = 1000;

impl Binder<'_> {
    pub(super) fn call(&mut self, call: &ast::Call) -> Result<Expr> {
        let name = call.name.as_str();
        if let Some(aggregate) = Aggregate::named(name) {
            return self.aggregate(aggregate, call);
        }
        if call.star || call.distinct || call.filter.is_some() || !call.order.is_empty() {
            return Err(error!(
                WRONG_OBJECT_TYPE,
                "{name} is not an aggregate function"
            ));
        }
        if call.arguments.len() > MAX_ARGUMENTS {
            return Err(error!(
                LIMIT,
                "a function takes at most {MAX_ARGUMENTS} arguments"
            ));
        }
        let arguments = self.exprs(&call.arguments)?;
        self.apply(name, arguments)
    }

    pub(super) fn apply(&mut self, name: &str, arguments: Vec<Expr>) -> Result<Expr> {
        let mut of_one_type = |op, arguments| {
            self.unify(arguments, &name.to_uppercase())
                .map(|(args, ty)| Expr::new(op, args, ty))
        };
        match (name, arguments.len()) {
            ("coalesce", 1..) | ("nvl", 2) => of_one_type(Op::Coalesce, arguments),
            ("greatest", 1..) => of_one_type(Op::Extreme(Ordering::Greater), arguments),
            ("least", 1..) => of_one_type(Op::Extreme(Ordering::Less), arguments),
            ("nullif", 2) => of_one_type(Op::NullIf, arguments),
            ("nvl2", 3) | ("decode", 3..) => self.oracle_case(name, arguments),
            ("pg_typeof", 1) => Ok(Expr::constant(arguments[0].ty.oid(), Kind::RegType)),
            ("nextval", 1) => self.sequence_call(&arguments[0], Op::NextValue),
            ("currval", 1) => self.sequence_call(&arguments[0], Op::CurrentValue),
            ("generate_series" | "unnest" | "pg_sleep", _) => {
                self.row_function_in_list(name, arguments)
            }
            _ => self.function(name, arguments),
        }
    }

    pub(super) fn function(&mut self, name: &str, arguments: Vec<Expr>) -> Result<Expr> {
        let function = choose(name, &arguments).ok_or_else(|| no_function(name, &arguments))?;
        let ty = if function.result == ANY {
            arguments[0].ty.element()
        } else {
            function.result
        };
        self.needs = self.needs.max(function.needs);
        self.volatile_calls += usize::from(function.volatile);
        let mut args = Vec::with_capacity(arguments.len());
        for (place, argument) in arguments.into_iter().enumerate() {
            let sees_blanks = place == 0 && (name.contains('~') || name == "octet_length")
                || name.starts_with("concat");
            args.push(match (function.parameter(place), argument.ty.precision) {
                (ANY_ARRAY, _) => argument,
                (_, Some(length)) if sees_blanks && argument.ty.is(Kind::Char) => {
                    self.function("rpad", vec![argument, Expr::constant(length, Kind::Int4)])?
                }
                (ANY, _) => self.cast(argument, Kind::Text.into(), true)?,
                (parameter, _) => self.cast(argument, parameter, false)?,
            });
        }
        Ok(Expr::new(Op::Call(function), args, ty))
    }

    fn oracle_case(&mut self, name: &str, mut arguments: Vec<Expr>) -> Result<Expr> {
        let operand = arguments.remove(0);
        if name == "nvl2" {
            arguments.reverse();
            return self.branches(
                Op::Case,
                vec![Expr::test(Op::IsNull, vec![operand])],
                arguments,
            );
        }
        let (count, mut tests, mut results) = (arguments.len(), vec![operand], Vec::new());
        for (place, argument) in arguments.into_iter().enumerate() {
            if place % 2 == 0 && place + 1 < count {
                &mut tests
            } else {
                &mut results
            }
            .push(argument);
        }
        self.branches(Op::Switch { null_matches: true }, tests, results)
    }

    fn sequence_call(&mut self, argument: &Expr, op: fn(usize) -> Op) -> Result<Expr> {
        let literal = if argument.ty.is(Kind::RegClass) {
            argument.args.first().unwrap_or(argument)
        } else {
            argument
        };
        let Op::Const(Value::Text(name)) = &literal.op else {
            return Err(SqlError::unsupported(
                "naming a sequence with anything but a literal",
            ));
        };
        self.sequence_value(&parse::name(name)?, op)
            .map_err(SqlError::unplaced)
    }

    pub(super) fn sequence_value(&mut self, name: &ast::Name, op: fn(usize) -> Op) -> Result<Expr> {
        match self.object(name)? {
            Some(Object::Sequence(sequence)) => {
                self.authorize(&sequence.identity, ast::Privilege::Select)?;
                self.sequences.push(sequence)
            }
            Some(_) => return Err(error!(WRONG_OBJECT_TYPE, "\"{name}\" is not a sequence")),
            None => return Err(undefined_table(name)),
        }
        self.volatile_calls += 1;
        Ok(Expr::new(
            op(self.sequences.len() - 1),
            Vec::new(),
            Kind::Int8,
        ))
    }

    /// A function that returns rows, with their type.
    pub(super) fn row_function(
        &mut self,
        name: &str,
        mut arguments: Vec<Expr>,
    ) -> Result<(Source, Type)> {
        let refusal = no_function(name, &arguments);
        match (name, arguments.len()) {
            ("unnest", 1) if arguments[0].ty.array => {
                let ty = arguments[0].ty.element();
                Ok((Source::Unnest(arguments.remove(0)), ty))
            }
            ("pg_sleep", 1) => {
                let seconds = self.coerce(
                    arguments.remove(0),
                    Kind::Float8.into(),
                    Coercion::Implicit,
                    |_| refusal,
                )?;
                Ok((Source::Sleep(seconds), Kind::Text.into()))
            }
            ("generate_series", 2 | 3) => {
                let mut kinds = arguments
                    .iter()
                    .map(|argument| argument.ty.kind)
                    .filter(|kind| *kind != Kind::Unknown);
                let (ty, step) = match kinds.clone().filter(|kind| *kind != Kind::Interval).max() {
                    Some(Kind::Timestamp) if arguments.len() == 3 => {
                        (Kind::Timestamp, Kind::Interval)
                    }
                    Some(Kind::Date | Kind::TimestampTz) if arguments.len() == 3 => {
                        (Kind::TimestampTz, Kind::Interval)
                    }
                    Some(kind @ (Kind::Int8 | Kind::Number)) => (kind, kind),
                    _ if kinds.all(Kind::is_integer) => (Kind::Int4, Kind::Int4),
                    _ => return Err(refusal),
                };
                arguments.resize(3, Expr::constant(1, Kind::Int4));
                let typed = arguments.into_iter().zip([ty, ty, step]);
                let typed = typed.map(|(argument, kind)| {
                    self.coerce(argument, kind.into(), Coercion::Implicit, |_| {
                        refusal.clone()
                    })
                });
                Ok((Source::Series(typed.collect::<Result<_>>()?), ty.into()))
            }
            _ => Err(refusal),
        }
    }

    fn row_function_in_list(&mut self, name: &str, arguments: Vec<Expr>) -> Result<Expr> {
        let ((source, ty), slot) = (self.row_function(name, arguments)?, self.new_slot());
        match &mut self.level().row_function {
            Some(place @ None) => *place = Some((source, slot)),
            _ => {
                return Err(SqlError::unsupported(format_args!("{name} in this place"))
                    .with_hint("Put it in the FROM clause."));
            }
        }
        Ok(Expr::slot(slot, ty))
    }
}
