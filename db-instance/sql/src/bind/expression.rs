//! Expressions other than calls.

use super::Binder;
use super::coerce::comparison_type;
use super::tree::{Comparison, Expr, Op, Rel, Subquery, Yield};
use crate::error::{Result, SqlError, error};
use crate::parse::ast::{self, ExprKind, SubqueryForm};
use crate::types::cast::{self, Coercion};
use crate::types::{Decimal, Kind, TimeZone, Type, Value, text};

/// The narrowest type that holds a numeric literal. Only an exponent too large for NUMBER makes a float.
fn number(digits: &str) -> Result<Expr> {
    if let Ok(integer) = digits.parse::<i64>() {
        return Ok(Expr::constant(
            integer,
            if i32::try_from(integer).is_ok() {
                Kind::Int4
            } else {
                Kind::Int8
            },
        ));
    }
    let exponent = digits
        .split_once(['e', 'E'])
        .map(|(_, exponent)| exponent.parse::<i32>().unwrap_or(i32::MAX));
    match Decimal::parse(digits) {
        Ok(decimal) if exponent.is_none_or(|exponent| exponent > -30) => {
            Ok(Expr::constant(decimal, Kind::Number))
        }
        Err(error) if exponent.is_none() => Err(error),
        _ => Ok(Expr::constant(
            text::read(digits, Kind::Float8.into(), &TimeZone::UTC)?,
            Kind::Float8,
        )),
    }
}

/// What PostgreSQL calls a result column that has no alias.
pub fn column_name(expr: &ast::Expr) -> Option<&str> {
    match &expr.kind {
        ExprKind::Column(_, name) => Some(name),
        ExprKind::Call(call) if call.name == "array_element" => {
            column_name(call.arguments.first()?)
        }
        ExprKind::Call(call) => Some(&call.name),
        ExprKind::Cast(inner, ty) => {
            let named = matches!(
                inner.kind,
                ExprKind::Column(..)
                    | ExprKind::Call(_)
                    | ExprKind::Cast(..)
                    | ExprKind::Subquery(..)
            );
            let inner =
                column_name(inner).filter(|name| named && crate::parse::data_type(name).is_err());
            inner.or(Some(ty.kind.info().internal_name))
        }
        ExprKind::Case(_) => Some("case"),
        ExprKind::Array(_) | ExprKind::Subquery(SubqueryForm::Array, _) => Some("array"),
        ExprKind::Subquery(SubqueryForm::Exists, _) => Some("exists"),
        ExprKind::Subquery(_, query) => match &query.body {
            ast::Body::Select(select) => match select.items.first()? {
                ast::SelectItem::Expr(expr, alias) => {
                    alias.as_deref().or_else(|| column_name(expr))
                }
                ast::SelectItem::Wildcard(_) => None,
            },
            _ => None,
        },
        _ => None,
    }
}

impl Binder<'_> {
    pub(super) fn expr(&mut self, expr: &ast::Expr) -> Result<Expr> {
        self.nested(1, |binder| binder.expr_kind(&expr.kind))
            .map_err(|error| error.at(expr.at))
    }

    pub(super) fn exprs(&mut self, exprs: &[ast::Expr]) -> Result<Vec<Expr>> {
        let mut bound = Vec::with_capacity(exprs.len());
        for expr in exprs {
            bound.push(self.expr(expr)?);
        }
        Ok(bound)
    }

    pub(super) fn condition(&mut self, expr: &ast::Expr, place: &str) -> Result<Expr> {
        let bound = self.expr(expr)?;
        self.require(bound, Kind::Bool, Coercion::Implicit, place)
            .map_err(|error| error.at(expr.at))
    }

    /// Binds a clause such as WHERE in the innermost level.
    pub(super) fn clause(
        &mut self,
        expr: Option<&ast::Expr>,
        clause: &'static str,
    ) -> Result<Option<Expr>> {
        self.level().clause = clause;
        expr.map(|expr| self.condition(expr, clause)).transpose()
    }

    fn expr_kind(&mut self, kind: &ExprKind) -> Result<Expr> {
        match kind {
            ExprKind::Null => Ok(Expr::constant(Value::Null, Kind::Unknown)),
            ExprKind::Bool(value) => Ok(Expr::constant(*value, Kind::Bool)),
            ExprKind::Number(digits) => number(digits),
            ExprKind::Text(text) => self
                .spend_bytes(text.len())
                .map(|()| Expr::constant(text.as_str(), Kind::Unknown)),
            ExprKind::Parameter(index) => self.parameter(*index),
            ExprKind::Default => Err(error!(SYNTAX, "DEFAULT is not allowed in this context")),
            ExprKind::Column(table, name) => self.column(table.as_deref(), name),
            ExprKind::Operator(operator, operands) => self
                .exprs(operands)
                .and_then(|operands| self.operator(operator, operands)),
            ExprKind::And(terms) => self.logical(Op::And, terms, "AND"),
            ExprKind::Or(terms) => self.logical(Op::Or, terms, "OR"),
            ExprKind::Not(term) => self.logical(Op::Not, std::slice::from_ref(term), "NOT"),
            ExprKind::Is(term, value) => {
                self.logical(Op::Is(*value), std::slice::from_ref(term), "IS")
            }
            ExprKind::IsNull(operand) => self
                .expr(operand)
                .map(|operand| Expr::test(Op::IsNull, vec![operand])),
            ExprKind::IsDistinct(pair) => self.is_distinct(pair),
            ExprKind::Between(operands) => self.between(operands),
            ExprKind::InList(operand, items) => self.in_list(operand, items),
            ExprKind::Quantified(quantified) => self.quantified(quantified),
            ExprKind::Case(case) => self.case(case),
            ExprKind::Cast(operand, to) => self.explicit_cast(operand, *to),
            ExprKind::Call(call) => self.call(call),
            ExprKind::Array(items) => self.exprs(items).and_then(|items| self.array(items)),
            ExprKind::Subquery(form, query) => self.subquery(*form, query),
        }
    }

    fn parameter(&mut self, index: usize) -> Result<Expr> {
        let parameters = self
            .parameters
            .as_mut()
            .ok_or_else(|| error!(UNDEFINED_PARAMETER, "there is no parameter ${}", index + 1))?;
        parameters.resize(parameters.len().max(index + 1), Kind::Unknown.into());
        Ok(Expr::new(
            Op::Parameter(index),
            Vec::new(),
            parameters[index],
        ))
    }

    fn logical(&mut self, op: Op, terms: &[ast::Expr], place: &str) -> Result<Expr> {
        let mut args = Vec::with_capacity(terms.len());
        for term in terms {
            args.push(self.condition(term, place)?);
        }
        Ok(Expr::test(op, args))
    }

    fn is_distinct(&mut self, pair: &[ast::Expr; 2]) -> Result<Expr> {
        let pair = self.exprs(pair)?;
        Ok(Expr::test(Op::IsDistinct, self.comparable("=", pair)?))
    }

    fn between(&mut self, [operand, low, high]: &[ast::Expr; 3]) -> Result<Expr> {
        let operand = self.expr(operand)?;
        let (lower, upper) = (
            vec![self.duplicate(&operand)?, self.expr(low)?],
            vec![operand, self.expr(high)?],
        );
        Ok(Expr::test(
            Op::And,
            vec![self.operator(">=", lower)?, self.operator("<=", upper)?],
        ))
    }

    fn explicit_cast(&mut self, operand: &ast::Expr, to: Type) -> Result<Expr> {
        let operand = self.expr(operand)?;
        self.coerce(operand, to, Coercion::Explicit, |from| {
            cast::impossible(from, to)
        })
    }

    fn array(&mut self, items: Vec<Expr>) -> Result<Expr> {
        let (items, ty) = self.unify(items, "ARRAY")?;
        if ty.array {
            return Err(SqlError::unsupported("an array of several dimensions"));
        }
        Ok(Expr::new(Op::Array, items, ty.in_array()))
    }

    fn in_list(&mut self, operand: &ast::Expr, items: &[ast::Expr]) -> Result<Expr> {
        let mut items = self.exprs(items)?;
        items.insert(0, self.expr(operand)?);
        let mut items = self.comparable("=", items)?;
        let operand = items.remove(0);
        let constant = |item: &Expr| {
            if let Op::Const(value) = &item.op {
                Some(value.clone())
            } else {
                None
            }
        };
        let constants = items.iter().map(constant).collect::<Option<Vec<_>>>();
        let op = Op::Quantified {
            comparison: Comparison::Equal,
            all: false,
            sorted: constants.is_some(),
        };
        let array = match constants {
            Some(mut values) => {
                values.sort_by(Value::compare);
                Expr::constant(Value::Array(values), operand.ty.in_array())
            }
            None => Expr::new(Op::Array, items, operand.ty.in_array()),
        };
        Ok(Expr::test(op, vec![operand, array]))
    }

    fn quantified(&mut self, quantified: &ast::Quantified) -> Result<Expr> {
        let ast::Quantified {
            left,
            operator,
            all,
            right,
        } = quantified;
        let comparison = Comparison::named(operator)
            .ok_or_else(|| SqlError::unsupported(format_args!("{operator} with ANY or ALL")))?;
        let left = self.expr(left)?;
        let shared = |element: Type| comparison_type(operator, [left.ty, element].into_iter());
        let (array, sorted) = match &right.kind {
            ExprKind::Subquery(SubqueryForm::Scalar, query) => {
                (self.sorted_rows(query, shared)?, true)
            }
            _ => {
                let array = self.expr(right)?;
                let ty = shared(array.ty.element())?.in_array();
                let refusal =
                    |_| error!(WRONG_OBJECT_TYPE, "ANY and ALL need an array or a subquery");
                (self.coerce(array, ty, Coercion::Implicit, refusal)?, false)
            }
        };
        let left = self.cast(left, array.ty.element(), false)?;
        Ok(Expr::test(
            Op::Quantified {
                comparison,
                all: *all,
                sorted,
            },
            vec![left, array],
        ))
    }

    fn case(&mut self, case: &ast::Case) -> Result<Expr> {
        let (mut tests, mut results) = (self.exprs(case.operand.as_slice())?, Vec::new());
        for (test, result) in &case.branches {
            tests.push(if case.operand.is_some() {
                self.expr(test)?
            } else {
                self.condition(test, "CASE/WHEN")?
            });
            results.push(self.expr(result)?);
        }
        results.extend(self.exprs(case.otherwise.as_slice())?);
        self.branches(
            if case.operand.is_some() {
                Op::Switch {
                    null_matches: false,
                }
            } else {
                Op::Case
            },
            tests,
            results,
        )
    }

    /// Builds a CASE. `tests` starts with any operand, and `results` ends with any default.
    pub(super) fn branches(
        &mut self,
        op: Op,
        mut tests: Vec<Expr>,
        results: Vec<Expr>,
    ) -> Result<Expr> {
        let mut args = Vec::new();
        if op != Op::Case {
            tests = self.comparable("=", tests)?;
            args.push(tests.remove(0));
        }
        let (results, ty) = self.unify(results, "CASE")?;
        let mut results = results.into_iter();
        args.extend(
            tests
                .into_iter()
                .zip(results.by_ref())
                .flat_map(<[Expr; 2]>::from),
        );
        args.push(results.next().unwrap_or(Expr::constant(Value::Null, ty)));
        Ok(Expr::new(op, args, ty))
    }

    /// Registers the subquery that `bind` makes, with the outer slots that it reads as arguments.
    fn correlated(
        &mut self,
        bind: impl FnOnce(&mut Self) -> Result<(Rel, Yield, Type)>,
    ) -> Result<Expr> {
        let (own, start) = (self.used.len(), self.references.len());
        let volatile_calls = self.volatile_calls;
        let (rel, form, ty) = bind(self)?;
        let mut outer: Vec<_> = self.references[start..]
            .iter()
            .copied()
            .filter(|slot| *slot < own)
            .collect();
        outer.sort_unstable();
        outer.dedup();
        let args = outer
            .iter()
            .map(|slot| Expr::slot(*slot, Kind::Unknown))
            .collect();
        let op = Op::Subquery {
            id: self.subqueries.len(),
            volatile: !outer.is_empty() && self.volatile_calls > volatile_calls,
        };
        self.subqueries.push(Subquery {
            root: rel,
            form,
            outer,
        });
        Ok(Expr::new(op, args, ty))
    }

    fn one_column(&mut self, query: &ast::Query) -> Result<(Rel, Expr)> {
        let mut bound = self.query(query, false)?;
        match bound.fields.pop() {
            Some((_, expr)) if bound.fields.is_empty() => Ok((bound.rel, self.typed(expr)?)),
            _ => Err(error!(SYNTAX, "subquery must return only one column")),
        }
    }

    fn subquery(&mut self, form: SubqueryForm, query: &ast::Query) -> Result<Expr> {
        self.correlated(|binder| {
            if form == SubqueryForm::Exists {
                return Ok((
                    binder.query(query, false)?.rel,
                    Yield::Exists,
                    Kind::Bool.into(),
                ));
            }
            let ((rel, expr), mut assignments) = (binder.one_column(query)?, Vec::new());
            let (ty, slot) = (expr.ty, binder.store(expr, 0, &mut assignments));
            match form {
                SubqueryForm::Array if ty.array => {
                    Err(SqlError::unsupported("an array of several dimensions"))
                }
                SubqueryForm::Array => Ok((
                    rel.computing(assignments),
                    Yield::Array {
                        slot,
                        sorted: false,
                    },
                    ty.in_array(),
                )),
                _ => Ok((rel.computing(assignments), Yield::Scalar(slot), ty)),
            }
        })
    }

    /// A subquery's values as a sorted array, of the type that `element` chooses.
    fn sorted_rows(
        &mut self,
        query: &ast::Query,
        element: impl Fn(Type) -> Result<Type>,
    ) -> Result<Expr> {
        self.correlated(|binder| {
            let ((rel, expr), mut assignments) = (binder.one_column(query)?, Vec::new());
            let ty = element(expr.ty)?;
            if ty.array {
                return Err(SqlError::unsupported(
                    "comparing an array with a subquery's rows",
                ));
            }
            let expr = binder.cast(expr, ty, false)?;
            let slot = binder.store(expr, 0, &mut assignments);
            Ok((
                rel.computing(assignments),
                Yield::Array { slot, sorted: true },
                ty.in_array(),
            ))
        })
    }
}
