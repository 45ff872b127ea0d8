//! The binder: resolves names, infers types and checks a statement's meaning.
//!
//! It does no I/O. When it meets a name that it has not been given, it stops and asks for it; the
//! caller locks and looks up the name, and binds again.

mod call;
mod coerce;
mod expression;
mod from;
mod group;
mod modify;
mod query;
mod scope;
pub mod tree;

use std::sync::Arc;

use scope::{Level, Scope};
use tree::{Action, Expr, Op, Output, Rel, RowSlots, Slot, Statement, Subquery};

use crate::dictionary::{Identity, Object, Rights, SYS, Sequence, Table};
use crate::error::{Result, SqlError, error};
use crate::function::Needs;
use crate::parse::ast::{self, Dml, Name, Privilege};
use crate::parse::{self, MAX_DEPTH};
use crate::types::{Kind, Type};

/// The most FROM items of a statement. With the parser's limit it bounds the height of a plan.
const MAX_RELATIONS: usize = 256;
/// The most expression nodes and slots of a statement, once WITH queries and defaults are written out.
const MAX_NODES: usize = 1_000_000;
/// The most that its constants take then: twice the longest message.
const MAX_CONSTANT_BYTES: usize = 128 << 20;
const MAX_OUTPUTS: usize = 1664;

/// An owner and a name.
pub type FullName = (String, String);

/// The names that have been looked up for a statement.
pub type Objects = Vec<(FullName, Option<Object>)>;

pub enum Outcome<T> {
    Bound(T),
    Needs(FullName),
}

pub struct Binder<'a> {
    rights: &'a Rights,
    /// The owner of the table whose default or check is being bound.
    definer: Option<String>,
    objects: &'a Objects,
    missing: Option<FullName>,
    /// The enclosing queries, innermost last.
    levels: Vec<Level>,
    named_queries: Vec<from::NamedQuery>,
    /// None where parameters cannot be.
    parameters: Option<Vec<Type>>,
    used: Vec<bool>,
    /// The slot of every column that has been named, in order.
    references: Vec<Slot>,
    subqueries: Vec<Subquery<Rel>>,
    sequences: Vec<Arc<Sequence>>,
    needs: Needs,
    volatile_calls: usize,
    depth: usize,
    relations: usize,
    nodes: usize,
    constant_bytes: usize,
}

/// Runs one of the binder's entry points. `parameters` holds the types that the client declared.
pub fn attempt<T>(
    rights: &Rights,
    objects: &Objects,
    parameters: Option<&[Type]>,
    bind: impl FnOnce(&mut Binder<'_>) -> Result<T>,
) -> Result<Outcome<T>> {
    let mut binder = Binder {
        rights,
        definer: None,
        objects,
        missing: None,
        levels: Vec::new(),
        named_queries: Vec::new(),
        parameters: parameters.map(<[Type]>::to_vec),
        used: Vec::new(),
        references: Vec::new(),
        subqueries: Vec::new(),
        sequences: Vec::new(),
        needs: Needs::Nothing,
        volatile_calls: 0,
        depth: 0,
        relations: 0,
        nodes: 0,
        constant_bytes: 0,
    };
    let bound = bind(&mut binder);
    binder.missing.map_or_else(
        || bound.map(Outcome::Bound),
        |name| Ok(Outcome::Needs(name)),
    )
}

pub fn undefined_table(name: &Name) -> SqlError {
    error!(
        UNDEFINED_TABLE,
        "relation \"{name}\" does not exist (ORA-00942)"
    )
    .at(name.at)
}

pub fn undefined_column(table: &Table, column: &str) -> SqlError {
    error!(
        UNDEFINED_COLUMN,
        "column \"{column}\" of relation \"{}\" does not exist (ORA-00904)",
        table.name()
    )
}

pub fn system_object(name: &Name) -> SqlError {
    error!(
        PRIVILEGE,
        "permission denied: \"{name}\" belongs to the system (ORA-01031)"
    )
    .at(name.at)
}

/// A relation with named columns. Each is a slot, or a constant or parameter of no type yet.
struct Bound {
    rel: Rel,
    fields: Vec<(String, Expr)>,
    /// The tables whose rows FOR UPDATE locks.
    locks: Vec<RowSlots>,
}

impl Binder<'_> {
    pub fn statement(&mut self, dml: &Dml) -> Result<Statement<Rel>> {
        match dml {
            Dml::Query(query) => self.top_query(query, Action::Select),
            Dml::CopyOut(query, format) => self.top_query(query, Action::CopyOut(format.clone())),
            Dml::Modify(modify) => self.modify(modify),
            Dml::CopyIn(table, columns, format) => self.copy_in(table, columns, format),
            Dml::Explain(inner) => self.statement(inner),
        }
    }

    pub fn top_query(&mut self, query: &ast::Query, action: Action) -> Result<Statement<Rel>> {
        let mut bound = self.query(query, matches!(action, Action::Select))?;
        for row in &bound.locks {
            self.authorize(&row.table.identity, Privilege::Update)?;
        }
        let action = if query.lock.is_some() {
            Action::Lock(std::mem::take(&mut bound.locks))
        } else {
            action
        };
        let (root, outputs) = self.client_outputs(bound)?;
        Ok(self.finish(root, action, Some(outputs)))
    }

    /// Gives every field a type and a slot.
    fn settle(&mut self, bound: Bound) -> Result<(Rel, Vec<Output>)> {
        let (mut assignments, mut outputs) = (Vec::new(), Vec::with_capacity(bound.fields.len()));
        for (name, expr) in bound.fields {
            let expr = self.typed(expr)?;
            outputs.push(Output {
                name,
                ty: expr.ty,
                slot: self.store(expr, 0, &mut assignments),
            });
        }
        Ok((bound.rel.computing(assignments), outputs))
    }

    fn client_outputs(&mut self, mut bound: Bound) -> Result<(Rel, Vec<Output>)> {
        if bound.fields.len() > MAX_OUTPUTS {
            return Err(error!(
                TOO_MANY_COLUMNS,
                "a result can have at most {MAX_OUTPUTS} columns"
            ));
        }
        for (_, expr) in bound
            .fields
            .iter_mut()
            .filter(|(_, expr)| expr.ty.kind.is_reference() && !expr.ty.array)
        {
            *expr = self.cast(expr.clone(), Kind::Text.into(), true)?;
        }
        self.settle(bound)
    }

    fn finish(
        &mut self,
        root: Rel,
        action: Action,
        outputs: Option<Vec<Output>>,
    ) -> Statement<Rel> {
        let resolved = |ty: Type| {
            if ty.is(Kind::Unknown) {
                Kind::Text.into()
            } else {
                ty
            }
        };
        Statement {
            root,
            action,
            outputs,
            returning: None,
            on_conflict: None,
            subqueries: std::mem::take(&mut self.subqueries),
            sequences: std::mem::take(&mut self.sequences),
            parameters: self
                .parameters
                .take()
                .into_iter()
                .flatten()
                .map(resolved)
                .collect(),
            used: std::mem::take(&mut self.used),
            needs: self.needs,
            joins: self.relations > 1,
        }
    }

    fn object(&mut self, name: &Name) -> Result<Option<Object>> {
        let owner = name
            .schema
            .as_ref()
            .or(self.definer.as_ref())
            .unwrap_or(&self.rights.user);
        match self
            .objects
            .iter()
            .find(|(known, _)| known.0 == *owner && known.1 == name.name)
        {
            Some((_, object)) => Ok(object.clone()),
            None => {
                self.missing = Some((owner.to_owned(), name.name.clone()));
                Err(SqlError::new(crate::error::state::INTERNAL, String::new()))
            }
        }
    }

    /// A table's defaults and checks use its owner's sequences on the owner's behalf.
    fn authorize(&self, object: &Identity, privilege: Privilege) -> Result<()> {
        match self.definer.as_ref() == Some(&object.owner) {
            true => Ok(()),
            false => self.rights.require(object, privilege),
        }
    }

    fn table(&mut self, name: &Name) -> Result<Option<Arc<Table>>> {
        match self.object(name)? {
            Some(Object::Table(table)) => Ok(Some(table)),
            Some(other) => Err(error!(
                WRONG_OBJECT_TYPE,
                "{} \"{name}\" is not a table",
                other.kind().word()
            )
            .at(name.at)),
            None => Ok(None),
        }
    }

    fn writable_table(&mut self, name: &Name, privilege: Privilege) -> Result<Arc<Table>> {
        match self.table(name)? {
            Some(table) if table.identity.owner != SYS => {
                self.authorize(&table.identity, privilege).map(|()| table)
            }
            None if crate::views::View::find(name.schema.as_deref(), &name.name).is_none() => {
                Err(undefined_table(name))
            }
            _ => Err(system_object(name)),
        }
    }

    fn new_slot(&mut self) -> Slot {
        self.used.push(true);
        self.used.len() - 1
    }

    /// Slots for a row of a table, which count as unused until something names them.
    fn row_slots(&mut self, table: Arc<Table>) -> RowSlots {
        let row = RowSlots {
            table,
            first: self.used.len(),
        };
        self.used.resize(row.all().end, false);
        row
    }

    /// A slot that holds the value: the expression itself if it is a slot from `own` on, else a new one.
    fn store(&mut self, expr: Expr, own: Slot, assignments: &mut Vec<(Slot, Expr)>) -> Slot {
        match expr.op {
            Op::Slot(slot) if slot >= own => slot,
            _ => assignments.push_mut((self.new_slot(), expr)).0,
        }
    }

    /// Binds something that lies `levels` deeper. WITH queries and defaults can go deeper than the parser saw.
    fn nested<T>(&mut self, levels: usize, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.depth + levels > MAX_DEPTH + parse::QUERY_DEPTH {
            return Err(parse::too_deep());
        }
        self.spend(1)?;
        self.depth += levels;
        let bound = bind(self);
        self.depth -= levels;
        bound
    }

    fn spend(&mut self, nodes: usize) -> Result<()> {
        self.nodes += nodes;
        if self.nodes.max(self.used.len()) > MAX_NODES {
            return Err(error!(
                TOO_COMPLEX,
                "statement has more than {MAX_NODES} expressions"
            )
            .with_hint("Split it."));
        }
        Ok(())
    }

    fn spend_bytes(&mut self, bytes: usize) -> Result<()> {
        self.constant_bytes += bytes;
        if self.constant_bytes > MAX_CONSTANT_BYTES {
            return Err(error!(
                TOO_COMPLEX,
                "statement has more than {MAX_CONSTANT_BYTES} bytes of constants, counting each use"
            )
            .with_hint("Split it, or pass long values as parameters."));
        }
        Ok(())
    }

    fn duplicate(&mut self, expr: &Expr) -> Result<Expr> {
        self.spend_bytes(expr.constant_bytes())?;
        self.spend(expr.size()).map(|()| expr.clone())
    }

    /// Binds with `scope` innermost, and hands it back. After an error the binder is of no further use.
    fn within<T>(
        &mut self,
        level: Level,
        bind: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<(T, Scope)> {
        self.levels.push(level);
        let bound = bind(self)?;
        Ok((bound, self.levels.pop().unwrap_or_default().scope))
    }

    fn level(&mut self) -> &mut Level {
        self.levels
            .last_mut()
            .expect("expressions are bound within a level")
    }
}
