//! Statements as they were written. Every `at` is a byte offset into the text.

use std::fmt;
use std::sync::Arc;

use ashlar_engine::{DataFileChange, TablespaceChange, TablespaceSpec};

use crate::types::Type;
use crate::types::key::Order;

#[derive(Clone, Debug)]
pub struct Name {
    pub schema: Option<String>,
    pub name: String,
    pub at: usize,
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.schema
            .iter()
            .try_for_each(|schema| write!(f, "{schema}."))?;
        f.write_str(&self.name)
    }
}

#[derive(Debug)]
pub struct Expr {
    pub kind: ExprKind,
    pub at: usize,
}

#[derive(Debug)]
pub enum ExprKind {
    Null,
    Bool(bool),
    Number(String),
    Text(String),
    /// Counted from 0.
    Parameter(usize),
    Default,
    Column(Option<Box<Name>>, String),
    /// With one or two operands.
    Operator(String, Vec<Expr>),
    And(Vec<Expr>),
    Or(Vec<Expr>),
    Not(Box<Expr>),
    IsNull(Box<Expr>),
    Is(Box<Expr>, bool),
    IsDistinct(Box<[Expr; 2]>),
    Between(Box<[Expr; 3]>),
    InList(Box<Expr>, Vec<Expr>),
    Quantified(Box<Quantified>),
    Case(Box<Case>),
    Cast(Box<Expr>, Type),
    Call(Box<Call>),
    Array(Vec<Expr>),
    Subquery(SubqueryForm, Box<Query>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SubqueryForm {
    Scalar,
    Exists,
    Array,
}

/// `left operator ANY (right)` or `ALL`, where `right` is an array or a scalar subquery's rows.
#[derive(Debug)]
pub struct Quantified {
    pub left: Expr,
    pub operator: String,
    pub all: bool,
    pub right: Expr,
}

#[derive(Debug)]
pub struct Case {
    pub operand: Option<Expr>,
    pub branches: Vec<(Expr, Expr)>,
    pub otherwise: Option<Expr>,
}

#[derive(Debug, Default)]
pub struct Call {
    pub name: String,
    pub arguments: Vec<Expr>,
    pub star: bool,
    pub distinct: bool,
    pub order: Vec<OrderItem>,
    pub filter: Option<Expr>,
}

/// The named queries of a WITH clause.
pub type With = Vec<Arc<(Alias, Query)>>;

#[derive(Debug)]
pub struct Query {
    pub with: With,
    pub body: Body,
    pub order: Vec<OrderItem>,
    pub limit: Option<Expr>,
    pub offset: Option<Expr>,
    /// FOR UPDATE, with the tables named after OF.
    pub lock: Option<Vec<Name>>,
}

#[derive(Debug)]
pub enum Body {
    Select(Box<Select>),
    Values(Vec<Vec<Expr>>),
    Nested(Box<Query>),
    Set {
        operator: SetOperator,
        all: bool,
        sides: Box<[Body; 2]>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SetOperator {
    Union,
    Intersect,
    Except,
}

#[derive(Debug)]
pub struct OrderItem {
    pub expr: Expr,
    pub order: Order,
}

#[derive(Debug, Default)]
pub struct Select {
    pub distinct: bool,
    pub distinct_on: Vec<Expr>,
    pub items: Vec<SelectItem>,
    pub from: Vec<From>,
    pub filter: Option<Expr>,
    pub group: Vec<Expr>,
    pub having: Option<Expr>,
}

#[derive(Debug)]
pub enum SelectItem {
    Wildcard(Option<Name>),
    Expr(Expr, Option<String>),
}

#[derive(Debug)]
pub struct Alias {
    pub name: String,
    pub columns: Vec<String>,
}

#[derive(Debug)]
pub enum From {
    Table(Name, Option<Alias>),
    Function(Name, Vec<Expr>, Option<Alias>),
    Subquery {
        query: Box<Query>,
        alias: Option<Alias>,
        lateral: bool,
    },
    Join(Box<Join>),
}

#[derive(Debug)]
pub struct Join {
    pub kind: JoinKind,
    pub left: From,
    pub right: From,
    pub condition: JoinCondition,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum JoinKind {
    Inner,
    Left,
    Right,
    Full,
}

#[derive(Debug)]
pub enum JoinCondition {
    Using(Vec<String>),
    Natural,
    On(Expr),
}

/// An INSERT, UPDATE or DELETE.
#[derive(Debug)]
pub struct Modify {
    pub with: With,
    pub table: Name,
    pub alias: Option<Alias>,
    pub action: Action,
    pub returning: Vec<SelectItem>,
}

#[derive(Debug)]
pub enum Action {
    /// No source means DEFAULT VALUES.
    Insert {
        columns: Vec<Name>,
        source: Option<Box<Query>>,
        conflict: Option<Conflict>,
    },
    /// No assignments means DELETE.
    Change {
        assignments: Vec<(Name, Expr)>,
        from: Vec<From>,
        filter: Option<Expr>,
    },
}

/// ON CONFLICT. No assignments means DO NOTHING.
#[derive(Debug, Default)]
pub struct Conflict {
    pub columns: Vec<String>,
    pub constraint: Option<String>,
    pub assignments: Vec<(Name, Expr)>,
    pub filter: Option<Expr>,
}

#[derive(Clone, Debug)]
pub struct CopyFormat {
    pub csv: bool,
    pub header: bool,
    pub delimiter: u8,
    pub quote: u8,
    pub escape: u8,
    pub null: String,
}

/// A statement that is bound and planned.
#[derive(Debug)]
pub enum Dml {
    Query(Query),
    Modify(Box<Modify>),
    CopyIn(Name, Vec<Name>, CopyFormat),
    CopyOut(Query, CopyFormat),
    Explain(Box<Dml>),
}

#[derive(Debug)]
pub enum Statement {
    Dml(Box<Dml>),
    Ddl(Box<Ddl>),
    Transaction(Control),
    /// No value means DEFAULT.
    Set {
        name: String,
        value: Option<String>,
        local: bool,
    },
    /// No name means ALL, here and in the next two.
    Reset(Option<String>),
    Show(Option<String>),
    Deallocate(Option<String>),
    DiscardAll,
    Checkpoint,
    /// VACUUM or ANALYZE, with its tag.
    Maintain(&'static str, Vec<Name>),
    Validate,
    /// A file's number and a block's.
    Dump(u16, u32),
}

impl Statement {
    pub fn may_return_rows(&self) -> bool {
        matches!(
            self,
            Self::Dml(_) | Self::Show(_) | Self::Validate | Self::Dump(..)
        )
    }
}

#[derive(Debug)]
pub enum Control {
    Begin(&'static str, Modes),
    Commit,
    Rollback,
    Savepoint(String),
    Release(String),
    RollbackTo(String),
    SetModes(Modes),
    SetDefaultModes(Modes),
}

#[derive(Debug, Default)]
pub struct Modes {
    pub isolation: Option<&'static str>,
    pub read_only: Option<bool>,
}

#[derive(Debug)]
pub enum Ddl {
    Account(Account),
    CreateTable(CreateTable),
    AlterTable {
        name: Name,
        if_exists: bool,
        changes: Vec<TableChange>,
    },
    CreateIndex(CreateIndex),
    CreateSequence {
        name: Name,
        if_not_exists: bool,
        options: SequenceOptions,
    },
    Drop {
        kind: ObjectKind,
        names: Vec<Name>,
        if_exists: bool,
    },
    Truncate {
        names: Vec<Name>,
        reuse_storage: bool,
    },
    /// Of a table or an index.
    AlterSegment {
        kind: ObjectKind,
        name: Name,
        if_exists: bool,
        change: SegmentChange,
    },
    /// ANALYZE TABLE, which computes statistics or deletes them.
    Analyze {
        name: Name,
        computes: bool,
    },
    CreateTablespace(TablespaceSpec),
    AlterTablespace(String, TablespaceChange),
    AlterDataFile {
        file: FileName,
        tablespace: Option<String>,
        change: DataFileChange,
    },
    DropTablespace {
        name: String,
        if_exists: bool,
        contents: bool,
    },
    CreateRollbackSegment {
        name: String,
        tablespace: Option<String>,
        public: bool,
    },
}

#[derive(Debug)]
pub enum Account {
    Create {
        name: String,
        password: Password,
        spaces: UserSpaces,
        if_not_exists: bool,
    },
    /// No name means the current user.
    Alter {
        name: Option<String>,
        password: Option<Password>,
        spaces: UserSpaces,
    },
    Drop {
        name: String,
        cascade: bool,
        if_exists: bool,
    },
    /// GRANT or REVOKE. No privileges means ALL, and no objects the database.
    Privileges {
        grants: bool,
        privileges: Vec<Privilege>,
        objects: Vec<Name>,
        grantees: Vec<String>,
    },
}

pub struct Password(pub String);

impl std::fmt::Debug for Password {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Password")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Privilege {
    Select,
    Insert,
    Update,
    Delete,
    CreateSession,
    Dba,
}

impl Privilege {
    pub const ALL: [Self; 6] = [
        Self::Select,
        Self::Insert,
        Self::Update,
        Self::Delete,
        Self::CreateSession,
        Self::Dba,
    ];

    /// As it is written, and stored.
    pub fn word(self) -> &'static str {
        match self {
            Self::Select => "select",
            Self::Insert => "insert",
            Self::Update => "update",
            Self::Delete => "delete",
            Self::CreateSession => "create session",
            Self::Dba => "dba",
        }
    }

    /// Whether it is on the database, and not on an object.
    pub fn is_system(self) -> bool {
        matches!(self, Self::CreateSession | Self::Dba)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ObjectKind {
    Table,
    Index,
    Sequence,
}

impl ObjectKind {
    pub fn word(self) -> &'static str {
        match self {
            Self::Table => "table",
            Self::Index => "index",
            Self::Sequence => "sequence",
        }
    }
}

#[derive(Debug)]
pub struct CreateTable {
    pub name: Name,
    pub if_not_exists: bool,
    /// Only additions.
    pub elements: Vec<TableChange>,
    pub storage: Storage,
    /// CREATE TABLE AS, with any column names.
    pub query: Option<(Vec<String>, Query)>,
}

#[derive(Debug)]
pub enum TableChange {
    AddColumn(ColumnDefinition),
    AddConstraint(Option<String>, Constraint),
    DropConstraint { name: String, if_exists: bool },
    SetNotNull(String, bool),
    SetDefault(String, Option<String>),
}

#[derive(Debug)]
pub struct ColumnDefinition {
    pub name: String,
    pub ty: Type,
    pub not_null: bool,
    /// The expression's text.
    pub default: Option<String>,
    /// For SERIAL and identity columns.
    pub sequence: Option<SequenceOptions>,
    pub generated_always: bool,
}

#[derive(Debug)]
pub enum Constraint {
    Key {
        primary: bool,
        columns: Vec<String>,
        storage: Storage,
    },
    /// The condition's text, and the column on which it was written.
    Check(String, Option<String>),
}

#[derive(Clone, Debug, Default)]
pub struct Storage {
    pub tablespace: Option<String>,
    pub pct_free: Option<u8>,
    pub init_trans: Option<u8>,
    pub max_trans: Option<u8>,
    /// What INITIAL, NEXT, PCTINCREASE and MINEXTENTS add up to.
    pub initial_bytes: Option<u64>,
    /// `Some(None)` is UNLIMITED.
    pub max_extents: Option<Option<u32>>,
    /// The first of the clauses that only free lists have a use for.
    pub ignored: Option<&'static str>,
}

#[derive(Debug)]
pub enum SegmentChange {
    Settings(Storage),
    Allocate(Option<u64>),
    /// With the bytes to keep.
    Deallocate(Option<u64>),
    /// MOVE of a table, or REBUILD of an index.
    Replace(Storage),
    Coalesce,
}

#[derive(Debug)]
pub enum FileName {
    Number(u16),
    Path(String),
}

/// The tablespaces that CREATE USER and ALTER USER name.
#[derive(Debug, Default, PartialEq)]
pub struct UserSpaces {
    pub default: Option<String>,
    pub temporary: Option<String>,
    /// `None` is UNLIMITED.
    pub quotas: Vec<(String, Option<u64>)>,
}

#[derive(Debug)]
pub struct CreateIndex {
    pub name: Option<Name>,
    pub if_not_exists: bool,
    pub table: Name,
    pub unique: bool,
    /// Each with whether it descends.
    pub columns: Vec<(String, bool)>,
    pub storage: Storage,
}

#[derive(Clone, Debug, Default)]
pub struct SequenceOptions {
    pub start: Option<i64>,
    pub increment: Option<i64>,
    pub minimum: Option<i64>,
    pub maximum: Option<i64>,
    pub cache: Option<i64>,
}
