//! The one error type of the SQL layer, and the SQLSTATEs that it carries.

use std::fmt;

use ashlar_engine::Error as EngineError;

pub(crate) type Result<T, E = SqlError> = std::result::Result<T, E>;

/// Builds an error from the name of a constant in [`state`] and a format string.
macro_rules! error {
    ($state:ident, $($message:tt)+) => {
        $crate::error::SqlError::new($crate::error::state::$state, format!($($message)+))
    };
}
pub(crate) use error;

/// PostgreSQL's SQLSTATEs.
pub(crate) mod state {
    pub const SUCCESS: &str = "00000";
    pub const WARNING: &str = "01000";
    pub const CONNECTION_FAILURE: &str = "08006";
    pub const RESOLUTION_UNKNOWN: &str = "08007";
    pub const PROTOCOL_VIOLATION: &str = "08P01";
    pub const UNSUPPORTED: &str = "0A000";
    pub const INVALID_GRANT: &str = "0LP01";
    pub const CARDINALITY: &str = "21000";
    pub const STRING_TOO_LONG: &str = "22001";
    pub const OUT_OF_RANGE: &str = "22003";
    pub const BAD_DATETIME: &str = "22007";
    pub const DATETIME_OVERFLOW: &str = "22008";
    pub const SEQUENCE_EXHAUSTED: &str = "2200H";
    pub const SUBSTRING: &str = "22011";
    pub const DIVISION_BY_ZERO: &str = "22012";
    pub const BAD_REGEX: &str = "2201B";
    pub const BAD_LOGARITHM: &str = "2201E";
    pub const BAD_POWER: &str = "2201F";
    pub const BAD_LIMIT: &str = "2201W";
    pub const BAD_OFFSET: &str = "2201X";
    pub const BAD_ENCODING: &str = "22021";
    pub const BAD_PARAMETER: &str = "22023";
    pub const BAD_ESCAPE: &str = "22025";
    pub const BAD_TEXT: &str = "22P02";
    pub const BAD_BINARY: &str = "22P03";
    pub const BAD_COPY: &str = "22P04";
    pub const NOT_NULL: &str = "23502";
    pub const UNIQUE: &str = "23505";
    pub const CHECK: &str = "23514";
    pub const ACTIVE_TRANSACTION: &str = "25001";
    pub const READ_ONLY: &str = "25006";
    pub const NO_TRANSACTION: &str = "25P01";
    pub const FAILED_TRANSACTION: &str = "25P02";
    pub const UNDEFINED_STATEMENT: &str = "26000";
    pub const NOT_AUTHORIZED: &str = "28000";
    pub const DEPENDENT_OBJECTS: &str = "2BP01";
    pub const UNDEFINED_PORTAL: &str = "34000";
    pub const UNDEFINED_SAVEPOINT: &str = "3B001";
    pub const UNDEFINED_DATABASE: &str = "3D000";
    pub const UNDEFINED_SCHEMA: &str = "3F000";
    pub const SERIALIZATION: &str = "40001";
    pub const DEADLOCK: &str = "40P01";
    pub const PRIVILEGE: &str = "42501";
    pub const SYNTAX: &str = "42601";
    pub const NAME_TOO_LONG: &str = "42622";
    pub const DUPLICATE_COLUMN: &str = "42701";
    pub const AMBIGUOUS_COLUMN: &str = "42702";
    pub const UNDEFINED_COLUMN: &str = "42703";
    pub const UNDEFINED_OBJECT: &str = "42704";
    pub const DUPLICATE_OBJECT: &str = "42710";
    pub const DUPLICATE_ALIAS: &str = "42712";
    pub const GROUPING: &str = "42803";
    pub const TYPE_MISMATCH: &str = "42804";
    pub const WRONG_OBJECT_TYPE: &str = "42809";
    pub const CANNOT_CAST: &str = "42846";
    pub const UNDEFINED_FUNCTION: &str = "42883";
    pub const GENERATED_ALWAYS: &str = "428C9";
    pub const UNDEFINED_TABLE: &str = "42P01";
    pub const UNDEFINED_PARAMETER: &str = "42P02";
    pub const DUPLICATE_PORTAL: &str = "42P03";
    pub const DUPLICATE_STATEMENT: &str = "42P05";
    pub const DUPLICATE_TABLE: &str = "42P07";
    pub const BAD_COLUMN_REFERENCE: &str = "42P10";
    pub const BAD_TABLE_DEFINITION: &str = "42P16";
    pub const DISK_FULL: &str = "53100";
    pub const OUT_OF_MEMORY: &str = "53200";
    pub const LIMIT: &str = "54000";
    pub const TOO_COMPLEX: &str = "54001";
    pub const TOO_MANY_COLUMNS: &str = "54011";
    pub const PREREQUISITE: &str = "55000";
    pub const OBJECT_IN_USE: &str = "55006";
    pub const FIXED_SETTING: &str = "55P02";
    pub const CANCELED: &str = "57014";
    pub const SHUTDOWN: &str = "57P01";
    pub const IO: &str = "58030";
    pub const SNAPSHOT_TOO_OLD: &str = "72000";
    pub const INTERNAL: &str = "XX000";
    pub const CORRUPT: &str = "XX001";
}

/// An error as PostgreSQL's protocol reports it.
#[derive(Clone, Debug)]
pub struct SqlError(Box<Fields>);

#[derive(Clone, Debug, Default)]
struct Fields {
    sqlstate: &'static str,
    message: String,
    detail: Option<String>,
    /// The id and owner of the table whose values are in `detail`.
    detail_from: Option<(u32, String)>,
    hint: Option<String>,
    context: Option<String>,
    constraint: Option<String>,
    /// A byte offset into the statement's text, until `locate` turns it into `position`.
    offset: Option<usize>,
    position: Option<u32>,
    fatal: bool,
    restart: bool,
}

impl SqlError {
    /// An error that ends the statement, and not the connection.
    #[cold]
    pub fn new(sqlstate: &'static str, message: impl Into<String>) -> Self {
        Self(Box::new(Fields {
            sqlstate,
            message: message.into(),
            ..Fields::default()
        }))
    }

    /// The five-character code.
    pub fn sqlstate(&self) -> &'static str {
        self.0.sqlstate
    }

    /// What went wrong.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// The values involved.
    pub fn detail(&self) -> Option<&str> {
        self.0.detail.as_deref()
    }

    /// What to do about it.
    pub fn hint(&self) -> Option<&str> {
        self.0.hint.as_deref()
    }

    /// Where in the input it happened, such as the line of a COPY.
    pub fn context(&self) -> Option<&str> {
        self.0.context.as_deref()
    }

    /// The violated constraint's name.
    pub fn constraint(&self) -> Option<&str> {
        self.0.constraint.as_deref()
    }

    /// The place in the statement's text, in characters from 1.
    pub fn position(&self) -> Option<u32> {
        self.0.position
    }

    /// Whether the connection must be closed.
    pub fn is_fatal(&self) -> bool {
        self.0.fatal
    }

    pub(crate) fn unsupported(what: impl fmt::Display) -> Self {
        error!(UNSUPPORTED, "{what} is not supported")
    }

    pub(crate) fn corrupt(what: impl fmt::Display) -> Self {
        error!(CORRUPT, "{what} is damaged").with_hint("Restore the database from a backup.")
    }

    pub(crate) fn with_detail(mut self, detail: impl Into<String>) -> Self {
        self.0.detail = Some(detail.into());
        self
    }

    /// Notes that the detail has values from a table, which not every user may read.
    pub(crate) fn quoting(mut self, table: u32, owner: &str) -> Self {
        self.0.detail_from = Some((table, owner.to_owned()));
        self
    }

    pub(crate) fn censored(mut self, may_read: impl FnOnce(u32, &str) -> bool) -> Self {
        if self
            .0
            .detail_from
            .as_ref()
            .is_some_and(|(table, owner)| !may_read(*table, owner))
        {
            self.0.detail = None;
        }
        self
    }

    pub(crate) fn with_hint(mut self, hint: impl Into<String>) -> Self {
        self.0.hint = Some(hint.into());
        self
    }

    pub(crate) fn with_context(mut self, context: String) -> Self {
        self.0.context = Some(context);
        self
    }

    pub(crate) fn with_constraint(mut self, name: &str) -> Self {
        self.0.constraint = Some(name.to_owned());
        self
    }

    pub(crate) fn fatal(mut self) -> Self {
        self.0.fatal = true;
        self
    }

    /// Records a byte offset, unless a more exact one is known already.
    pub(crate) fn at(mut self, offset: usize) -> Self {
        self.0.offset.get_or_insert(offset);
        self
    }

    /// Forgets an offset into some text that the client did not send, such as a view's.
    pub(crate) fn unplaced(mut self) -> Self {
        self.0.offset = None;
        self
    }

    pub(crate) fn locate(mut self, sql: &str) -> Self {
        if let Some(before) = self.0.offset.take().and_then(|offset| sql.get(..offset)) {
            self.0.position = u32::try_from(before.chars().count() + 1).ok();
        }
        self
    }

    /// Whether the statement met a newer row and should run again on a new snapshot.
    pub(crate) fn asks_restart(&self) -> bool {
        self.0.restart
    }

    /// Translates an engine error, naming the table or index that was being changed.
    #[cold]
    pub(crate) fn from_engine(error: EngineError, object: Option<&str>) -> Self {
        let named = object
            .map(|name| format!(" \"{name}\""))
            .unwrap_or_default();
        match error {
            EngineError::RowChanged | EngineError::Serialization => {
                let mut sql = error!(SERIALIZATION, "could not serialize access due to concurrent update (ORA-08177)")
                    .with_hint("Run the transaction again.");
                sql.0.restart = matches!(error, EngineError::RowChanged);
                sql
            }
            EngineError::Deadlock => error!(DEADLOCK, "deadlock detected (ORA-00060)")
                .with_hint("Run the transaction again. Changing rows in one order everywhere avoids deadlocks."),
            EngineError::SnapshotTooOld => error!(SNAPSHOT_TOO_OLD, "snapshot too old (ORA-01555)")
                .with_hint("Run the statement again, or raise undo_retention."),
            EngineError::SegmentGone => error!(SERIALIZATION, "object{named} no longer exists (ORA-08103)")
                .with_hint("It was dropped or truncated. Run the transaction again."),
            EngineError::TablespaceFull { tablespace, kind } => {
                let (named, number) = match kind {
                    "table" => (named.as_str(), "01653"),
                    "index" => (named.as_str(), "01654"),
                    "temp segment" => ("", "01652"),
                    _ => ("", "01650"),
                };
                error!(DISK_FULL, "unable to extend {kind}{named} in tablespace \"{tablespace}\" (ORA-{number})")
                    .with_hint(format!("Add space with ALTER TABLESPACE {tablespace} ADD DATAFILE SIZE 100M."))
            }
            EngineError::OverQuota { tablespace, kind } => {
                error!(DISK_FULL, "unable to extend {kind}{named}: the quota for tablespace \"{tablespace}\" is used up (ORA-01536)")
                    .with_hint(format!("An administrator can raise it with ALTER USER ... QUOTA 100M ON {tablespace}."))
            }
            EngineError::MaxExtents { tablespace, kind, extents } => {
                let number = if kind == "table" { "01631" } else { "01632" };
                error!(DISK_FULL, "unable to extend {kind}{named} in tablespace \"{tablespace}\" past {extents} extents (ORA-{number})")
                    .with_hint("Raise its limit with STORAGE (MAXEXTENTS n).")
            }
            EngineError::ReadOnly(tablespace) => {
                error!(READ_ONLY, "tablespace \"{tablespace}\" is read-only (ORA-00372)")
                    .with_hint(format!("An administrator can run ALTER TABLESPACE {tablespace} READ WRITE."))
            }
            EngineError::GroupFull(_) => error!(DISK_FULL, "{error} (ORA-15041)"),
            EngineError::KeyTooLong { length, limit } => {
                error!(LIMIT, "key of {length} bytes exceeds the maximum of {limit} for index{named} (ORA-01450)")
                    .with_hint("Index shorter values, or put the index in a tablespace with larger blocks.")
            }
            EngineError::RowTooLong { .. } | EngineError::Limit(_) => error!(LIMIT, "{error}"),
            EngineError::NotFound(_) => error!(UNDEFINED_OBJECT, "{error}"),
            EngineError::Exists(_) => error!(DUPLICATE_OBJECT, "{error}"),
            EngineError::Invalid(_) => error!(BAD_PARAMETER, "{error}"),
            EngineError::Corrupt(_) => error!(CORRUPT, "{error}"),
            EngineError::Stopped(_) => error!(SHUTDOWN, "{error}").fatal(),
            EngineError::CommitUnknown => error!(RESOLUTION_UNKNOWN, "{error}").fatal(),
            _ => error!(IO, "{error}"),
        }
    }
}

/// Translates engine errors that concern one table or index.
pub(crate) fn naming(object: &str) -> impl Fn(EngineError) -> SqlError {
    move |error| SqlError::from_engine(error, Some(object))
}

impl From<EngineError> for SqlError {
    fn from(error: EngineError) -> Self {
        Self::from_engine(error, None)
    }
}

impl fmt::Display for SqlError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.message())?;
        self.hint().map_or(Ok(()), |hint| write!(f, ". {hint}"))
    }
}

impl std::error::Error for SqlError {}

/// A message that does not end the statement.
#[derive(Clone, Debug)]
pub struct Notice {
    /// `NOTICE` or `WARNING`.
    pub severity: &'static str,
    /// The five-character code.
    pub sqlstate: &'static str,
    /// The text.
    pub message: String,
}

impl Notice {
    pub(crate) fn note(message: String) -> Self {
        Self {
            severity: "NOTICE",
            sqlstate: state::SUCCESS,
            message,
        }
    }

    pub(crate) fn warning(sqlstate: &'static str, message: &str) -> Self {
        Self {
            severity: "WARNING",
            sqlstate,
            message: message.to_owned(),
        }
    }
}
