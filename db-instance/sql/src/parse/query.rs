//! SELECT, VALUES and their combinations.

use super::ast::{
    Alias, Body, Expr, ExprKind, From, Join, JoinCondition, JoinKind, Name, OrderItem, Query,
    Select, SelectItem, SetOperator, With,
};
use super::{Parser, QUERY_DEPTH, set_depth};
use crate::error::Result;
use crate::types::key::Order;

impl Query {
    pub(super) fn of(body: Body) -> Self {
        Self {
            with: Vec::new(),
            body,
            order: Vec::new(),
            limit: None,
            offset: None,
            lock: None,
        }
    }

    /// These items of every row of a table.
    pub(super) fn of_table(table: Name, items: Vec<SelectItem>) -> Self {
        Self::of(Body::Select(Box::new(Select {
            items,
            from: vec![From::Table(table, None)],
            ..Select::default()
        })))
    }
}

impl Parser<'_> {
    /// Whether a query starts that many tokens ahead, and not an expression or a join that only opens with one.
    pub(super) fn sees_query(&self, ahead: usize) -> bool {
        let opened = (ahead..)
            .take(super::MAX_DEPTH)
            .take_while(|at| self.word(*at) == "(")
            .count();
        if !matches!(
            self.word(ahead + opened),
            "select" | "values" | "with" | "table"
        ) {
            return false;
        }
        let (mut depth, mut unclosed, mut at) = (opened, opened, ahead + opened);
        while unclosed > 0 && self.next + at < self.tokens.len() {
            match self.word(at) {
                "(" => depth += 1,
                ")" => depth -= 1,
                _ => {}
            }
            at += 1;
            if depth < unclosed {
                unclosed = depth;
                let goes_on = [
                    ")",
                    "union",
                    "intersect",
                    "except",
                    "minus",
                    "order",
                    "limit",
                    "offset",
                    "fetch",
                    "for",
                ];
                if !goes_on.contains(&self.word(at)) {
                    return false;
                }
            }
        }
        true
    }

    pub(super) fn query(&mut self) -> Result<Query> {
        self.nested(QUERY_DEPTH, |parser| {
            let with = parser.with()?;
            parser.query_after(with)
        })
    }

    pub(super) fn with(&mut self) -> Result<With> {
        self.refuse(&["with recursive"])?;
        let one = |parser: &mut Self| {
            let alias = Alias {
                name: parser.identifier()?,
                columns: parser.optional_list(Self::identifier)?,
            };
            parser.expect("as")?;
            parser.eat_any(&["materialized", "not materialized"]);
            if ["insert", "update", "delete"].contains(&parser.word(1)) {
                return Err(parser.unsupported("INSERT, UPDATE or DELETE inside WITH"));
            }
            Ok((alias, parser.parenthesized(Self::query)?).into())
        };
        Ok(self
            .after("with", |parser| parser.list(one))?
            .unwrap_or_default())
    }

    pub(super) fn query_after(&mut self, with: With) -> Result<Query> {
        let mut query = Query::of(self.set_operation(false)?);
        query.with = with;
        self.query_tail(&mut query)?;
        Ok(query)
    }

    fn query_tail(&mut self, query: &mut Query) -> Result<()> {
        query.order = self.order_by()?;
        loop {
            if query.limit.is_none() && self.eat("limit") {
                query.limit = if self.eat("all") {
                    None
                } else {
                    Some(self.expression()?)
                };
            } else if query.offset.is_none() && self.eat("offset") {
                query.offset = Some(self.expression()?);
                self.eat_any(&["rows", "row"]);
            } else if query.limit.is_none()
                && self.eat_any(&["fetch first", "fetch next"]).is_some()
            {
                let one = Expr {
                    kind: ExprKind::Number("1".into()),
                    at: self.at(),
                };
                query.limit = Some(if self.sees("row") || self.sees("rows") {
                    one
                } else {
                    self.operand()?
                });
                self.eat_any(&["rows", "row"]);
                self.expect("only")?;
            } else if query.lock.is_none() && self.eat("for update") {
                query.lock = Some(
                    self.after("of", |parser| parser.list(Self::name))?
                        .unwrap_or_default(),
                );
            } else {
                return Ok(());
            }
        }
    }

    pub(super) fn order_by(&mut self) -> Result<Vec<OrderItem>> {
        let item = |parser: &mut Self| {
            let expr = parser.expression()?;
            let mut order = Order::new(parser.eat_any(&["asc", "desc"]) == Some("desc"));
            if let Some(nulls) = parser.eat_any(&["nulls first", "nulls last"]) {
                order.nulls_first = nulls == "nulls first";
            }
            Ok(OrderItem { expr, order })
        };
        Ok(self
            .after("order by", |parser| parser.list(item))?
            .unwrap_or_default())
    }

    /// INTERSECT binds tighter than the others.
    fn set_operation(&mut self, tight: bool) -> Result<Body> {
        let side = |parser: &mut Self| {
            if tight {
                parser.simple_body()
            } else {
                parser.nested(0, |p| p.set_operation(true))
            }
        };
        let mut left = side(self)?;
        while let Some(word) = self.eat_any(if tight {
            &["intersect"]
        } else {
            &["union", "except", "minus"]
        }) {
            let operator = match word {
                "union" => SetOperator::Union,
                "intersect" => SetOperator::Intersect,
                _ => SetOperator::Except,
            };
            let all = self.eat_any(&["all", "distinct"]) == Some("all");
            self.deepen(set_depth(all))?;
            left = Body::Set {
                operator,
                all,
                sides: Box::new([left, self.nested(set_depth(all), side)?]),
            };
        }
        Ok(left)
    }

    fn simple_body(&mut self) -> Result<Body> {
        if self.eat("values") {
            return self
                .list(|parser| parser.parenthesized(|parser| parser.list(Self::expression)))
                .map(Body::Values);
        }
        if self.eat("table") {
            return Ok(Query::of_table(self.name()?, vec![SelectItem::Wildcard(None)]).body);
        }
        if self.sees("(") {
            return Ok(Body::Nested(Box::new(self.parenthesized(Self::query)?)));
        }
        self.select().map(Body::Select)
    }

    fn select(&mut self) -> Result<Box<Select>> {
        self.expect("select")?;
        let mut select = Box::<Select>::default();
        if self.eat("distinct on") {
            select.distinct_on = self.parenthesized(|parser| parser.list(Self::expression))?;
        } else {
            select.distinct = self.eat_any(&["distinct", "all"]) == Some("distinct");
        }
        if !["from", "where"].contains(&self.word(0)) {
            select.items = self.list(Self::select_item)?;
        }
        select.from = self.tables_after("from")?;
        select.filter = self.after("where", Self::expression)?;
        if self.eat("group by") {
            select.group = self.list(|parser| {
                parser.refuse(&["rollup (", "cube (", "grouping sets"])?;
                parser.expression()
            })?;
        }
        select.having = self.after("having", Self::expression)?;
        Ok(select)
    }

    pub(super) fn select_item(&mut self) -> Result<SelectItem> {
        if self.eat("*") {
            return Ok(SelectItem::Wildcard(None));
        }
        let star_after = |ahead| self.word(ahead) == "." && self.word(ahead + 1) == "*";
        if star_after(1) || self.word(1) == "." && star_after(3) {
            let table = if star_after(1) {
                self.column_name()?
            } else {
                self.name()?
            };
            self.expect(". *")?;
            return Ok(SelectItem::Wildcard(Some(table)));
        }
        let expr = self.expression()?;
        let named = self.eat("as") || self.sees_identifier();
        Ok(SelectItem::Expr(
            expr,
            if named { Some(self.label()?) } else { None },
        ))
    }

    pub(super) fn tables_after(&mut self, keyword: &str) -> Result<Vec<From>> {
        Ok(self
            .after(keyword, |parser| {
                parser.list(|parser| parser.nested(1, Self::joins))
            })?
            .unwrap_or_default())
    }

    fn joins(&mut self) -> Result<From> {
        let mut left = self.table_reference()?;
        loop {
            let natural = self.eat("natural");
            let word = self.eat_any(&["inner", "cross", "left", "right", "full"]);
            if word.is_none() && !natural && !self.sees("join") {
                return Ok(left);
            }
            let kind = match word {
                Some("left") => JoinKind::Left,
                Some("right") => JoinKind::Right,
                Some("full") => JoinKind::Full,
                _ => JoinKind::Inner,
            };
            self.expect(if kind != JoinKind::Inner && self.sees("outer") {
                "outer join"
            } else {
                "join"
            })?;
            self.deepen(1)?;
            let unconditional = natural || word == Some("cross");
            let right = self.nested(
                1,
                if unconditional {
                    Self::table_reference
                } else {
                    Self::joins
                },
            )?;
            let condition = if natural {
                JoinCondition::Natural
            } else if unconditional {
                JoinCondition::Using(Vec::new())
            } else if self.eat("using") {
                JoinCondition::Using(self.parenthesized(|parser| parser.list(Self::identifier))?)
            } else {
                self.expect("on")?;
                JoinCondition::On(self.expression()?)
            };
            left = From::Join(Box::new(Join {
                kind,
                left,
                right,
                condition,
            }));
        }
    }

    fn table_reference(&mut self) -> Result<From> {
        let lateral = self.eat("lateral");
        if self.sees("(") && self.sees_query(1) {
            let query = Box::new(self.parenthesized(Self::query)?);
            return Ok(From::Subquery {
                query,
                alias: self.alias()?,
                lateral,
            });
        }
        if self.sees("(") {
            let joined = self.parenthesized(|parser| parser.nested(2, Self::joins))?;
            return if self.alias()?.is_some() {
                Err(self.unsupported("an alias for a join"))
            } else {
                Ok(joined)
            };
        }
        self.eat("only");
        let name = self.name()?;
        if self.sees("(") {
            return Ok(From::Function(
                name,
                self.optional_list(Self::expression)?,
                self.alias()?,
            ));
        }
        Ok(From::Table(name, self.alias()?))
    }

    pub(super) fn alias(&mut self) -> Result<Option<Alias>> {
        self.refuse(&[
            "as of",
            "connect by",
            "start with",
            "partition (",
            "sample (",
        ])?;
        if self.eat("as") || self.sees_identifier() && !self.sees("set") {
            return Ok(Some(Alias {
                name: self.identifier()?,
                columns: self.optional_list(Self::identifier)?,
            }));
        }
        Ok(None)
    }
}
