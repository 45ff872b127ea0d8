//! Gives types to literals and parameters, and converts between types where the rules allow.

use super::Binder;
use super::tree::{Comparison, Expr, Op};
use crate::dictionary::{Column, Table};
use crate::error::{Result, SqlError, error};
use crate::types::cast::{self, Coercion};
use crate::types::{Kind, TimeZone, Type};

/// The type that values of all these types convert to, or two that have none in common.
pub fn common_type(types: impl Iterator<Item = Type> + Clone) -> Result<Type, [Type; 2]> {
    let mut known = types.clone().filter(|ty| !ty.is(Kind::Unknown));
    let Some(mut common) = known.next() else {
        return Ok(Kind::Text.into());
    };
    for ty in known {
        let (low, high) = (common.kind.min(ty.kind), common.kind.max(ty.kind));
        common.kind = match () {
            _ if common.array != ty.array => return Err([common, ty]),
            _ if low == high || low.is_datetime() && high.is_datetime() => high,
            _ if low.is_text() && high.is_text() => Kind::Text,
            _ if low.is_numeric() && high == Kind::Float4 => Kind::Float8,
            _ if low.is_numeric() && high.is_numeric() => high,
            _ => return Err([common, ty]),
        };
    }
    Ok(if types.clone().all(|ty| ty == common) {
        common
    } else {
        common.plain()
    })
}

pub fn no_operator(operator: &str, types: &[Type]) -> SqlError {
    let spelled = match types {
        [left, right] => format!("{} {operator} {}", left.plain(), right.plain()),
        _ => format!("{operator} {}", types[0].plain()),
    };
    error!(UNDEFINED_FUNCTION, "operator does not exist: {spelled}")
        .with_hint("Add a cast to give the operands matching types.")
}

/// The type in which values are compared. Beside a CHAR, a VARCHAR's trailing blanks do not count.
pub fn comparison_type(operator: &str, types: impl Iterator<Item = Type> + Clone) -> Result<Type> {
    let common = common_type(types.clone()).map_err(|pair| no_operator(operator, &pair))?;
    let has = |kind| types.clone().any(|ty| ty.is(kind));
    Ok(if has(Kind::Char) && !has(Kind::Text) {
        Kind::Char.into()
    } else {
        common.plain()
    })
}

impl Binder<'_> {
    /// A parameter may have been given a type since it was bound.
    fn refresh(&self, expr: &mut Expr) {
        if let (Op::Parameter(index), Some(parameters), Kind::Unknown) =
            (&expr.op, &self.parameters, expr.ty.kind)
        {
            expr.ty = parameters[*index];
        }
    }

    /// Converts, if this much coercion allows it.
    pub(super) fn coerce(
        &mut self,
        mut expr: Expr,
        to: Type,
        coercion: Coercion,
        refusal: impl FnOnce(Type) -> SqlError,
    ) -> Result<Expr> {
        self.refresh(&mut expr);
        match cast::required(expr.ty, to) {
            Some(required) if required <= coercion => {
                self.cast(expr, to, coercion == Coercion::Explicit)
            }
            _ => Err(refusal(expr.ty.plain())),
        }
    }

    /// Converts where the types are known to allow it.
    pub(super) fn cast(&mut self, mut expr: Expr, to: Type, explicit: bool) -> Result<Expr> {
        self.refresh(&mut expr);
        let by_name = to.kind.is_reference() && !to.array;
        if let (Op::Parameter(index), Some(parameters), true) =
            (&expr.op, &mut self.parameters, expr.ty.is(Kind::Unknown))
        {
            expr.ty = if by_name {
                Kind::Text.into()
            } else {
                to.plain()
            };
            parameters[*index] = expr.ty;
        }
        let from = expr.ty;
        if cast::is_free(from, to) {
            return Ok(Expr { ty: to, ..expr });
        }
        if by_name && (from.kind.is_text() || from.kind == Kind::Unknown) {
            return self.function(&format!("{}in", to.kind.info().name), vec![expr]);
        }
        if from.kind.is_reference() && !from.array && to.kind.is_text() {
            let name = self.function(&format!("{}out", from.kind.info().name), vec![expr])?;
            return self.cast(name, to, explicit);
        }
        // A plan outlives a change of the session's time zone.
        let zoned = from.kind == Kind::TimestampTz || to.kind == Kind::TimestampTz;
        match &expr.op {
            Op::Const(value) if !zoned => {
                let converted = cast::convert(value, from, to, explicit, &TimeZone::UTC)?;
                self.spend_bytes(converted.heap_bytes().saturating_sub(value.heap_bytes()))?;
                Ok(Expr::constant(converted, to))
            }
            Op::Const(value) => {
                cast::convert(value, from, to, true, &TimeZone::UTC)?;
                Ok(Expr::new(
                    Op::Cast {
                        to,
                        explicit,
                        column: None,
                    },
                    vec![expr],
                    to,
                ))
            }
            _ => Ok(Expr::new(
                Op::Cast {
                    to,
                    explicit,
                    column: None,
                },
                vec![expr],
                to,
            )),
        }
    }

    /// Takes a literal or parameter of no type as text.
    pub(super) fn typed(&mut self, mut expr: Expr) -> Result<Expr> {
        self.refresh(&mut expr);
        if expr.ty.is(Kind::Unknown) {
            self.cast(expr, Kind::Text.into(), false)
        } else {
            Ok(expr)
        }
    }

    /// Converts the argument of a clause or a connective.
    pub(super) fn require(
        &mut self,
        expr: Expr,
        kind: Kind,
        coercion: Coercion,
        place: &str,
    ) -> Result<Expr> {
        let wanted = Type::of(kind);
        self.coerce(expr, wanted, coercion, |found| {
            error!(
                TYPE_MISMATCH,
                "argument of {place} must be type {wanted}, not type {found}"
            )
        })
    }

    /// Converts a value that is to be stored.
    pub(super) fn assign(&mut self, expr: Expr, table: &Table, column: &Column) -> Result<Expr> {
        let refusal = |found| {
            let (name, ty) = (&column.name, column.ty.plain());
            error!(
                TYPE_MISMATCH,
                "column \"{name}\" is of type {ty} but expression is of type {found}"
            )
            .with_hint("Add a cast.")
        };
        let place = || format!("column \"{}\" of table \"{}\"", column.name, table.name());
        let mut expr = self
            .coerce(expr, column.ty, Coercion::Assignment, refusal)
            .map_err(|error| error.with_context(place()))?;
        if let Op::Cast { column, .. } = &mut expr.op {
            *column = Some(place());
        }
        Ok(expr)
    }

    pub(super) fn cast_all(&mut self, exprs: Vec<Expr>, to: Type) -> Result<Vec<Expr>> {
        let mismatch = |found| error!(TYPE_MISMATCH, "types {to} and {found} cannot be matched");
        exprs
            .into_iter()
            .map(|expr| self.coerce(expr, to, Coercion::Implicit, mismatch))
            .collect()
    }

    /// Converts the alternatives of a CASE, a UNION or the like to one type.
    pub(super) fn unify(&mut self, mut exprs: Vec<Expr>, place: &str) -> Result<(Vec<Expr>, Type)> {
        exprs.iter_mut().for_each(|expr| self.refresh(expr));
        let ty = common_type(exprs.iter().map(|expr| expr.ty)).map_err(|[a, b]| {
            error!(
                TYPE_MISMATCH,
                "{place} types {} and {} cannot be matched",
                a.plain(),
                b.plain()
            )
        })?;
        Ok((self.cast_all(exprs, ty)?, ty))
    }

    /// Converts values that are to be compared with each other.
    pub(super) fn comparable(&mut self, operator: &str, mut exprs: Vec<Expr>) -> Result<Vec<Expr>> {
        exprs.iter_mut().for_each(|expr| self.refresh(expr));
        let ty = comparison_type(operator, exprs.iter().map(|expr| expr.ty))?;
        self.cast_all(exprs, ty)
    }

    pub(super) fn operator(&mut self, operator: &str, operands: Vec<Expr>) -> Result<Expr> {
        match Comparison::named(operator) {
            Some(comparison) => Ok(Expr::test(
                Op::Compare(comparison),
                self.comparable(operator, operands)?,
            )),
            None => self.function(operator, operands),
        }
    }
}
