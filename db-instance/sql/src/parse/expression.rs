//! Expressions, with PostgreSQL's precedence. Special syntax becomes plain calls where it can.

use super::ast::{Call, Case, Expr, ExprKind, Name, Quantified, SubqueryForm};
use super::{Kind, Parser};
use crate::error::{Result, error};
use crate::types::{self, Type};

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Binding {
    Loosest,
    Or,
    And,
    Not,
    Is,
    Comparison,
    Membership,
    Operator,
    Sum,
    Product,
    Power,
    Zone,
    Sign,
    Postfix,
}

fn call(name: &str, arguments: Vec<Expr>) -> ExprKind {
    ExprKind::Call(Box::new(Call {
        name: name.to_owned(),
        arguments,
        ..Call::default()
    }))
}

fn negated_if(negated: bool, kind: ExprKind, at: usize) -> ExprKind {
    if negated {
        ExprKind::Not(Box::new(Expr { kind, at }))
    } else {
        kind
    }
}

impl Parser<'_> {
    pub(super) fn expression(&mut self) -> Result<Expr> {
        self.tighter_than(Binding::Loosest)
    }

    /// An expression that stops before comparisons, IN, NOT and the like.
    pub(super) fn operand(&mut self) -> Result<Expr> {
        self.tighter_than(Binding::Membership)
    }

    fn tighter_than(&mut self, floor: Binding) -> Result<Expr> {
        self.nested(1, |parser| {
            let at = parser.at();
            let mut left = Expr {
                kind: parser.prefix()?,
                at,
            };
            while let Some(binding) = parser.next_binding().filter(|binding| *binding > floor) {
                parser.deepen(1)?;
                left = parser.infix(left, binding)?;
            }
            Ok(left)
        })
    }

    fn next_binding(&self) -> Option<Binding> {
        Some(
            match self.word(usize::from(self.sees("not") && !self.sees("not null"))) {
                "or" => Binding::Or,
                "and" => Binding::And,
                "is" | "isnull" | "notnull" => Binding::Is,
                "=" | "<>" | "<" | "<=" | ">" | ">=" => Binding::Comparison,
                "in" | "between" | "like" | "ilike" | "similar" => Binding::Membership,
                "+" | "-" => Binding::Sum,
                "*" | "/" | "%" => Binding::Product,
                "^" => Binding::Power,
                "at" if self.sees("at time zone") => Binding::Zone,
                "::" | "[" | "collate" => Binding::Postfix,
                _ if matches!(self.peek(), Kind::Operator(_)) || self.sees("operator (") => {
                    Binding::Operator
                }
                _ => return None,
            },
        )
    }

    fn infix(&mut self, left: Expr, binding: Binding) -> Result<Expr> {
        let at = self.at();
        let kind = match binding {
            Binding::Or | Binding::And => self.connective(left, binding),
            Binding::Is => self.is_test(left),
            Binding::Membership => self.membership(left),
            Binding::Postfix => self.postfix(left),
            Binding::Zone => {
                self.expect("at time zone")?;
                self.tighter_than(binding)
                    .map(|zone| call("timezone", vec![zone, left]))
            }
            _ => self.binary(left, binding),
        };
        Ok(Expr { kind: kind?, at })
    }

    fn connective(&mut self, first: Expr, binding: Binding) -> Result<ExprKind> {
        let mut terms = vec![first];
        loop {
            self.expect(if binding == Binding::Or { "or" } else { "and" })?;
            terms.push(self.tighter_than(binding)?);
            if self.next_binding() != Some(binding) {
                return Ok(if binding == Binding::Or {
                    ExprKind::Or(terms)
                } else {
                    ExprKind::And(terms)
                });
            }
        }
    }

    fn binary(&mut self, left: Expr, binding: Binding) -> Result<ExprKind> {
        let spelled_out = self.eat("operator (");
        self.eat("pg_catalog .");
        let Kind::Operator(operator) = *self.peek() else {
            return Err(self.unexpected());
        };
        self.next += 1;
        if spelled_out {
            self.expect(")")?;
        }
        match self.eat_any(&["any", "some", "all"]) {
            Some(word) => self.quantified(left, operator, word == "all"),
            None => Ok(ExprKind::Operator(
                operator.to_owned(),
                vec![left, self.tighter_than(binding)?],
            )),
        }
    }

    fn quantified(&mut self, left: Expr, operator: &str, all: bool) -> Result<ExprKind> {
        let right = Expr {
            at: self.at(),
            kind: self.parenthesized_expression()?,
        };
        Ok(ExprKind::Quantified(Box::new(Quantified {
            left,
            operator: operator.to_owned(),
            all,
            right,
        })))
    }

    fn is_test(&mut self, left: Expr) -> Result<ExprKind> {
        let at = self.at();
        if let Some(word) = self.eat_any(&["isnull", "notnull"]) {
            return Ok(negated_if(
                word == "notnull",
                ExprKind::IsNull(Box::new(left)),
                at,
            ));
        }
        self.expect("is")?;
        let negated = self.eat("not");
        let kind = match self.eat_any(&["null", "unknown", "true", "false", "distinct from"]) {
            Some("null" | "unknown") => ExprKind::IsNull(Box::new(left)),
            Some("distinct from") => {
                ExprKind::IsDistinct(Box::new([left, self.tighter_than(Binding::Is)?]))
            }
            Some(word) => ExprKind::Is(Box::new(left), word == "true"),
            None => return Err(self.unexpected()),
        };
        Ok(negated_if(negated, kind, at))
    }

    fn membership(&mut self, left: Expr) -> Result<ExprKind> {
        let (at, negated) = (self.at(), self.eat("not"));
        let kind = match self.eat_any(&["in", "between", "like", "ilike"]) {
            Some("in") if self.sees_query(1) => self.quantified(left, "=", false)?,
            Some("in") => ExprKind::InList(
                Box::new(left),
                self.parenthesized(|parser| parser.list(Self::expression))?,
            ),
            Some("between") => {
                self.refuse(&["symmetric"])?;
                let low = self.operand()?;
                self.expect("and")?;
                ExprKind::Between(Box::new([left, low, self.operand()?]))
            }
            Some(word) => {
                let mut pattern = self.operand()?;
                if let Some(escape) = self.after("escape", Self::operand)? {
                    pattern = Expr {
                        kind: call("like_escape", vec![pattern, escape]),
                        at,
                    };
                }
                ExprKind::Operator(
                    if word == "like" { "~~" } else { "~~*" }.to_owned(),
                    vec![left, pattern],
                )
            }
            None => return Err(self.unexpected()),
        };
        Ok(negated_if(negated, kind, at))
    }

    fn postfix(&mut self, left: Expr) -> Result<ExprKind> {
        if self.eat("::") {
            return Ok(ExprKind::Cast(Box::new(left), self.data_type()?));
        }
        if self.eat("collate") {
            return self.collation().map(|()| left.kind);
        }
        self.expect("[")?;
        let index = self.expression()?;
        if self.sees(":") {
            return Err(self.unsupported("an array slice"));
        }
        self.expect("]")?;
        Ok(call("array_element", vec![left, index]))
    }

    /// Accepts the names of binary order.
    pub(super) fn collation(&mut self) -> Result<()> {
        self.eat("pg_catalog .");
        match self.label()?.as_str() {
            "default" | "C" | "POSIX" | "ucs_basic" => Ok(()),
            other => Err(self
                .unsupported(&format!("collation \"{other}\""))
                .with_hint("Text sorts in binary order.")),
        }
    }

    fn prefix(&mut self) -> Result<ExprKind> {
        if let Some(text) = self.optional_string() {
            return Ok(ExprKind::Text(text));
        }
        match *self.peek() {
            Kind::Number(digits) => self.number(digits),
            Kind::Parameter(index) => {
                self.next += 1;
                Ok(ExprKind::Parameter(index))
            }
            Kind::Operator(operator @ ("-" | "+" | "~" | "@")) => self.unary(operator),
            Kind::Punctuation("(") => self.parenthesized_expression(),
            _ => match self.eat_any(&["not", "case"]) {
                Some("not") => Ok(ExprKind::Not(Box::new(self.tighter_than(Binding::Not)?))),
                Some(_) => self.case(),
                None => self.keyword_or_name(),
            },
        }
    }

    fn number(&mut self, digits: &str) -> Result<ExprKind> {
        if matches!(self.token(1).kind, Kind::Word(_)) && self.token(1).start == self.token(0).end {
            return Err(error!(SYNTAX, "trailing junk after numeric literal").at(self.at()));
        }
        self.next += 1;
        Ok(ExprKind::Number(digits.to_owned()))
    }

    fn unary(&mut self, operator: &str) -> Result<ExprKind> {
        self.next += 1;
        let operand = self.tighter_than(if matches!(operator, "-" | "+") {
            Binding::Sign
        } else {
            Binding::Operator
        })?;
        Ok(match operand.kind {
            ExprKind::Number(digits) if operator == "-" && !digits.starts_with('-') => {
                ExprKind::Number(format!("-{digits}"))
            }
            _ => ExprKind::Operator(operator.to_owned(), vec![operand]),
        })
    }

    fn parenthesized_expression(&mut self) -> Result<ExprKind> {
        if self.sees_query(1) {
            return self.subquery(SubqueryForm::Scalar);
        }
        self.expect("(")?;
        let inner = self.expression()?;
        if self.sees(",") {
            return Err(self.unsupported("a row value"));
        }
        self.expect(")")?;
        Ok(inner.kind)
    }

    fn subquery(&mut self, form: SubqueryForm) -> Result<ExprKind> {
        Ok(ExprKind::Subquery(
            form,
            Box::new(self.parenthesized(Self::query)?),
        ))
    }

    fn case(&mut self) -> Result<ExprKind> {
        let operand = if self.sees("when") {
            None
        } else {
            Some(self.expression()?)
        };
        let mut case = Box::new(Case {
            operand,
            branches: Vec::new(),
            otherwise: None,
        });
        while case.branches.is_empty() || self.sees("when") {
            self.expect("when")?;
            let condition = self.expression()?;
            self.expect("then")?;
            case.branches.push((condition, self.expression()?));
        }
        case.otherwise = self.after("else", Self::expression)?;
        self.expect("end")?;
        Ok(ExprKind::Case(case))
    }

    fn keyword_or_name(&mut self) -> Result<ExprKind> {
        if self.sees_typed_string() {
            return self.typed_string();
        }
        let openers = [
            "null", "true", "false", "default", "cast (", "array [", "array",
        ];
        match self.eat_any(&openers) {
            Some("null") => Ok(ExprKind::Null),
            Some("default") => Ok(ExprKind::Default),
            Some("cast (") => {
                let operand = self.expression()?;
                self.expect("as")?;
                let ty = self.data_type()?;
                self.expect(")")
                    .map(|()| ExprKind::Cast(Box::new(operand), ty))
            }
            Some("array [") => {
                let items = if self.sees("]") {
                    Vec::new()
                } else {
                    self.list(Self::expression)?
                };
                self.expect("]").map(|()| ExprKind::Array(items))
            }
            Some("array") => self.subquery(SubqueryForm::Array),
            Some(word) => Ok(ExprKind::Bool(word == "true")),
            None if self.word(1) == "(" && self.eat("exists") => {
                self.subquery(SubqueryForm::Exists)
            }
            None => self.column_or_call(),
        }
    }

    fn typed_string(&mut self) -> Result<ExprKind> {
        let mut ty = self.data_type()?;
        let (at, mut text) = (self.at(), self.string()?);
        if ty.kind == types::Kind::Interval {
            text.extend(self.eat_any(&["year", "month", "day", "hour", "minute", "second"]));
            if self.sees("to") {
                return Err(self.unsupported("an interval with a range of fields"));
            }
        }
        ty.precision = ty.precision.filter(|_| ty.kind != types::Kind::Char);
        Ok(ExprKind::Cast(
            Box::new(Expr {
                kind: ExprKind::Text(text),
                at,
            }),
            ty,
        ))
    }

    fn column_or_call(&mut self) -> Result<ExprKind> {
        if self.word(3) == "(" {
            self.eat("pg_catalog .");
        }
        let at = self.at();
        if let Some(kind) = self.session_value()? {
            return Ok(kind);
        }
        let first = if self.sees("left (") || self.sees("right (") {
            self.label()?
        } else {
            self.identifier()?
        };
        let column = match (self.after(".", Self::label)?, self.after(".", Self::label)?) {
            (None, _) if self.sees("(") && !self.sees("( + )") => return self.call(first),
            (None, _) => ExprKind::Column(None, first),
            (Some(name), None) if self.sees("(") && !self.sees("( + )") => {
                return Err(
                    error!(UNDEFINED_FUNCTION, "function {first}.{name} does not exist").at(at),
                );
            }
            (Some(column), None) => ExprKind::Column(
                Some(Box::new(Name {
                    schema: None,
                    name: first,
                    at,
                })),
                column,
            ),
            (Some(name), Some(column)) => ExprKind::Column(
                Some(Box::new(Name {
                    schema: Some(first),
                    name,
                    at,
                })),
                column,
            ),
        };
        if self.sees("( + )") {
            return Err(self
                .unsupported("the outer join operator (+)")
                .with_hint("Write LEFT JOIN."));
        }
        Ok(column)
    }

    /// A function that is written without parentheses.
    fn session_value(&mut self) -> Result<Option<ExprKind>> {
        #[rustfmt::skip]
        let names = [
            "current_date", "current_timestamp", "localtimestamp", "sysdate", "systimestamp", "current_user",
            "session_user", "current_role", "user", "current_schema", "current_catalog",
        ];
        let Some(name) = self.eat_any(&names) else {
            return Ok(None);
        };
        let value = Expr {
            kind: call(name, Vec::new()),
            at: self.at(),
        };
        if self.eat("( )") || !self.sees("(") || !name.ends_with("timestamp") {
            return Ok(Some(value.kind));
        }
        let kind = if name == "localtimestamp" {
            types::Kind::Timestamp
        } else {
            types::Kind::TimestampTz
        };
        let digits = self.parenthesized(|parser| parser.integer("timestamp precision", 0..=6))?;
        Ok(Some(ExprKind::Cast(
            Box::new(value),
            Type::sized(kind, digits as u32),
        )))
    }

    fn call(&mut self, name: String) -> Result<ExprKind> {
        self.expect("(")?;
        let mut call = Box::new(Call {
            name,
            ..Call::default()
        });
        if self.eat("*") {
            call.star = true;
        } else if !self.sees(")") && !self.worded_arguments(&mut call)? {
            call.distinct = self.eat_any(&["distinct", "all"]) == Some("distinct");
            call.arguments = self.list(Self::expression)?;
            self.substring_bounds(&mut call)?;
            call.order = self.order_by()?;
        }
        self.expect(")")?;
        if self.eat("filter ( where") {
            call.filter = Some(self.expression()?);
            self.expect(")")?;
        }
        if self.sees("over") || self.sees("within group") {
            return Err(self.unsupported(if self.sees("over") {
                "a window function (OVER)"
            } else {
                "WITHIN GROUP"
            }));
        }
        Ok(ExprKind::Call(call))
    }

    /// The arguments of EXTRACT, POSITION and TRIM.
    fn worded_arguments(&mut self, call: &mut Call) -> Result<bool> {
        match call.name.as_str() {
            "extract" => {
                call.arguments.push(Expr {
                    at: self.at(),
                    kind: ExprKind::Text(self.option_value()?),
                });
                self.expect("from")?;
                call.arguments.push(self.expression()?);
            }
            "position" => {
                call.arguments.push(self.operand()?);
                self.expect("in")?;
                call.arguments.insert(0, self.operand()?);
            }
            "trim" => {
                let name = match self.eat_any(&["leading", "trailing", "both"]) {
                    Some("leading") => "ltrim",
                    Some("trailing") => "rtrim",
                    _ => "btrim",
                };
                name.clone_into(&mut call.name);
                if !self.sees("from") {
                    call.arguments = self.list(Self::expression)?;
                }
                call.arguments
                    .splice(..0, self.after("from", Self::expression)?);
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn substring_bounds(&mut self, call: &mut Call) -> Result<()> {
        if call.name == "substring" {
            call.arguments.extend(self.after("from", Self::expression)?);
            if let Some(length) = self.after("for", Self::expression)? {
                if call.arguments.len() == 1 {
                    call.arguments.push(Expr {
                        kind: ExprKind::Number("1".into()),
                        at: length.at,
                    });
                }
                call.arguments.push(length);
            }
        }
        Ok(())
    }
}
