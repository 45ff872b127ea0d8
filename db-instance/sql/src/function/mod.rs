//! Built-in functions and operators: their signatures, and what they compute.

pub mod aggregate;
mod calendar;
mod format;
mod math;
mod pattern;
mod string;
mod system;

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, LazyLock};

use ashlar_engine::Transaction;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::dictionary::{Catalog, Dictionary, Rights};
use crate::error::{Result, error};
use crate::settings::Settings;
use crate::types::{Kind, TimeZone, Type, Value};

/// The longest text or byte string that a function builds: the most that a row holds.
pub const MAX_VALUE_BYTES: usize = 16 << 20;
/// The most that the values of one row may take while a statement works on it or sends it.
pub const MAX_ROW_BYTES: usize = 4 * MAX_VALUE_BYTES;

const BOOL: Type = Type::of(Kind::Bool);
const INT2: Type = Type::of(Kind::Int2);
const INT4: Type = Type::of(Kind::Int4);
const INT8: Type = Type::of(Kind::Int8);
const OID: Type = Type::of(Kind::Oid);
const NUMBER: Type = Type::of(Kind::Number);
const FLOAT4: Type = Type::of(Kind::Float4);
const FLOAT8: Type = Type::of(Kind::Float8);
const NAME: Type = Type::of(Kind::Name);
const TEXT: Type = Type::of(Kind::Text);
const BYTES: Type = Type::of(Kind::Bytes);
const DATE: Type = Type::of(Kind::Date);
const TIMESTAMP: Type = Type::of(Kind::Timestamp);
const TIMESTAMPTZ: Type = Type::of(Kind::TimestampTz);
const INTERVAL: Type = Type::of(Kind::Interval);
/// As a parameter, any value, passed as its text. As a result, an element of the first argument.
pub const ANY: Type = Type::of(Kind::Unknown);
/// Any array, passed as it is.
pub const ANY_ARRAY: Type = ANY.in_array();

/// What must be read before a statement starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Needs {
    Nothing,
    Catalog,
    /// The catalog, and the size of every table and index.
    Sizes,
}

/// What stays the same for a whole session.
pub struct Caller {
    pub dictionary: Arc<Dictionary>,
    pub user: String,
    /// As last read.
    pub rights: Mutex<Arc<Rights>>,
    pub process_id: i32,
    pub random_state: AtomicU64,
    /// The last value that the session drew from each sequence.
    pub sequence_values: Mutex<FxHashMap<u32, i64>>,
}

impl Caller {
    /// What the user may do now. It ends the session if the user has been dropped.
    pub async fn rights(&self) -> Result<Arc<Rights>> {
        let known = self.rights.lock().clone();
        if known.version == self.dictionary.database.ddl_version() {
            return Ok(known);
        }
        let rights = Box::pin(self.dictionary.rights(&self.user)).await?;
        let rights = rights
            .filter(|it| it.user_id == known.user_id)
            .ok_or_else(|| {
                error!(NOT_AUTHORIZED, "user \"{}\" has been dropped", self.user).fatal()
            })?;
        let rights = Arc::new(rights);
        *self.rights.lock() = rights.clone();
        Ok(rights)
    }
}

/// What functions can see of a running statement.
pub struct Context {
    pub caller: Arc<Caller>,
    pub settings: Arc<Settings>,
    pub transaction_start: i64,
    pub statement_start: i64,
    /// Empty unless the statement reads a system view or calls a function that needs it.
    pub catalog: Catalog,
    /// By object id.
    pub segment_bytes: FxHashMap<u32, u64>,
    pub patterns: pattern::Cache,
}

impl Context {
    /// A context like this one, with the catalog if that is needed.
    pub async fn for_statement(&self, transaction: &mut Transaction, needs: Needs) -> Result<Self> {
        let mut context = Self::new(
            self.caller.clone(),
            self.settings.clone(),
            self.transaction_start,
            self.statement_start,
        );
        context.load_catalog(transaction, needs).await?;
        Ok(context)
    }

    pub fn new(
        caller: Arc<Caller>,
        settings: Arc<Settings>,
        transaction_start: i64,
        statement_start: i64,
    ) -> Self {
        Self {
            caller,
            settings,
            transaction_start,
            statement_start,
            catalog: Catalog::default(),
            segment_bytes: FxHashMap::default(),
            patterns: Default::default(),
        }
    }

    pub async fn load_catalog(
        &mut self,
        transaction: &mut Transaction,
        needs: Needs,
    ) -> Result<()> {
        if needs >= Needs::Catalog {
            self.catalog = Box::pin(self.caller.dictionary.catalog(transaction)).await?;
            self.catalog.restrict(&*self.caller.rights().await?);
        }
        if needs >= Needs::Sizes {
            let tables = self
                .catalog
                .tables
                .iter()
                .map(|table| (table.identity.id, table.segment()));
            let indexes = self
                .catalog
                .indexes()
                .map(|(_, index)| (index.identity.id, index.segment()));
            for (id, segment) in tables.chain(indexes).collect::<Vec<_>>() {
                self.segment_bytes.insert(
                    id,
                    Box::pin(self.caller.dictionary.segment_bytes(segment)).await?,
                );
            }
        }
        Ok(())
    }
}

pub struct Call<'a> {
    pub arguments: &'a [&'a Value],
    pub result: Type,
    pub context: &'a Context,
}

impl std::ops::Index<usize> for Call<'_> {
    type Output = Value;

    fn index(&self, place: usize) -> &Value {
        self.arguments[place]
    }
}

impl Call<'_> {
    fn optional(&self, place: usize) -> Option<&Value> {
        self.arguments.get(place).copied()
    }

    fn zone(&self) -> &TimeZone {
        &self.context.settings.zone
    }
}

#[derive(Debug)]
pub struct Function {
    /// Separated by blanks.
    pub names: &'static str,
    pub parameters: &'static [Type],
    /// How many of the last parameters may be left out.
    optional: usize,
    /// Whether the last parameter repeats.
    variadic: bool,
    pub result: Type,
    /// Whether a NULL argument makes the result NULL, without a call.
    pub strict: bool,
    /// Whether two calls in one statement may differ.
    pub volatile: bool,
    pub needs: Needs,
    pub run: fn(&Call<'_>) -> Result<Value>,
}

impl PartialEq for Function {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

const fn function(
    names: &'static str,
    parameters: &'static [Type],
    result: Type,
    run: fn(&Call<'_>) -> Result<Value>,
) -> Function {
    Function {
        names,
        parameters,
        optional: 0,
        variadic: false,
        result,
        strict: true,
        volatile: false,
        needs: Needs::Nothing,
        run,
    }
}

impl Function {
    const fn optional(self, optional: usize) -> Self {
        Self { optional, ..self }
    }

    const fn variadic(self) -> Self {
        Self {
            variadic: true,
            strict: false,
            ..self
        }
    }

    const fn lenient(self) -> Self {
        Self {
            strict: false,
            ..self
        }
    }

    const fn volatile(self) -> Self {
        Self {
            volatile: true,
            ..self
        }
    }

    const fn with_catalog(self) -> Self {
        Self {
            needs: Needs::Catalog,
            ..self
        }
    }

    pub fn takes(&self, count: usize) -> bool {
        count + self.optional >= self.parameters.len()
            && (self.variadic || count <= self.parameters.len())
    }

    pub fn parameter(&self, place: usize) -> Type {
        self.parameters[place.min(self.parameters.len() - 1)]
    }
}

/// The functions, or operators, of one name.
pub fn overloads(name: &str) -> &'static [&'static Function] {
    static BY_NAME: LazyLock<BTreeMap<&str, Vec<&Function>>> = LazyLock::new(|| {
        let lists = [
            math::FUNCTIONS,
            string::FUNCTIONS,
            pattern::FUNCTIONS,
            calendar::FUNCTIONS,
            format::FUNCTIONS,
            system::FUNCTIONS,
        ];
        let mut by_name = BTreeMap::<_, Vec<_>>::new();
        for function in lists.into_iter().flatten() {
            function
                .names
                .split(' ')
                .for_each(|name| by_name.entry(name).or_default().push(function));
        }
        by_name
    });
    BY_NAME.get(name).map_or(&[], Vec::as_slice)
}

pub fn check_row_size(bytes: usize) -> Result<()> {
    if bytes > MAX_ROW_BYTES {
        return Err(error!(
            LIMIT,
            "the values of one row take more than {MAX_ROW_BYTES} bytes"
        )
        .with_hint("Handle fewer long values at once."));
    }
    Ok(())
}

/// Checks the size of a result before it is built.
fn check_size(bytes: usize) -> Result<()> {
    if bytes > MAX_VALUE_BYTES {
        return Err(error!(
            LIMIT,
            "a value of {bytes} bytes is longer than the limit of {MAX_VALUE_BYTES}"
        ));
    }
    Ok(())
}
