//! A session's settings. A value that would change behaviour is honoured or refused, never just stored.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use ashlar_engine::Isolation;

use crate::error::{Result, SqlError, error};
use crate::types::{TimeZone, datetime, text};

const MAX_CUSTOM_SETTINGS: usize = 256;
const MAX_BYTES: usize = 1 << 20;
/// About what a setting takes beyond its name and value.
const ENTRY_BYTES: usize = 64;

enum Rule {
    ReadOnly,
    /// Changes nothing that a client can rely on.
    Harmless,
    /// Only these spellings of the default.
    Only(&'static [&'static str]),
    /// Checks a value, applies it, and returns it as SHOW prints it.
    Applied(fn(&mut Settings, &str) -> Result<String>),
}

struct Definition {
    name: &'static str,
    default: &'static str,
    /// Whether the protocol tells the client of each change.
    reported: bool,
    rule: Rule,
}

const fn setting(name: &'static str, default: &'static str, rule: Rule) -> Definition {
    Definition {
        name,
        default,
        reported: false,
        rule,
    }
}

const fn reported(name: &'static str, default: &'static str, rule: Rule) -> Definition {
    Definition {
        name,
        default,
        reported: true,
        rule,
    }
}

const ON: Rule = Rule::Only(&["on", "true"]);
const NEVER: Rule = Rule::Only(&["0"]);

static DEFINITIONS: &[Definition] = &[
    reported("application_name", "", Rule::Harmless),
    setting("bytea_output", "hex", Rule::Only(&["hex"])),
    setting("check_function_bodies", "on", Rule::Harmless),
    reported("client_encoding", "UTF8", Rule::Applied(client_encoding)),
    setting(
        "client_min_messages",
        "notice",
        Rule::Applied(client_min_messages),
    ),
    reported(
        "DateStyle",
        "ISO, MDY",
        Rule::Only(&["iso", "iso,mdy", "mdy", "iso,us"]),
    ),
    setting("default_table_access_method", "heap", Rule::Only(&["heap"])),
    setting(
        "default_tablespace",
        "",
        Rule::Applied(|_, value| Ok(value.to_owned())),
    ),
    setting("default_transaction_deferrable", "off", Rule::Harmless),
    setting(
        "default_transaction_isolation",
        "read committed",
        Rule::Applied(default_isolation),
    ),
    reported(
        "default_transaction_read_only",
        "off",
        Rule::Applied(|s, value| flag(&mut s.read_only, value)),
    ),
    setting("escape_string_warning", "on", Rule::Harmless),
    setting("extra_float_digits", "1", Rule::Harmless),
    setting("idle_in_transaction_session_timeout", "0", NEVER),
    reported("in_hot_standby", "off", Rule::ReadOnly),
    reported("integer_datetimes", "on", Rule::ReadOnly),
    reported("IntervalStyle", "postgres", Rule::Only(&["postgres"])),
    reported("is_superuser", "on", Rule::ReadOnly),
    setting("jit", "off", Rule::Harmless),
    setting("lc_collate", "C", Rule::ReadOnly),
    setting("lc_ctype", "C.UTF-8", Rule::ReadOnly),
    setting("lc_messages", "C", Rule::Harmless),
    setting("lock_timeout", "0", NEVER),
    setting("max_identifier_length", "128", Rule::ReadOnly),
    setting("max_index_keys", "32", Rule::ReadOnly),
    setting(
        "oracle_date",
        "off",
        Rule::Applied(|s, value| flag(&mut s.oracle_date, value)),
    ),
    setting("password_encryption", "scram-sha-256", Rule::ReadOnly),
    setting("row_security", "on", Rule::Harmless),
    setting("search_path", "\"$user\"", Rule::Applied(search_path)),
    reported("server_encoding", "UTF8", Rule::ReadOnly),
    reported("server_version", "15.0", Rule::ReadOnly),
    setting("server_version_num", "150000", Rule::ReadOnly),
    reported("session_authorization", "", Rule::ReadOnly),
    reported("standard_conforming_strings", "on", ON),
    setting(
        "statement_rollback",
        "off",
        Rule::Applied(|s, value| flag(&mut s.statement_rollback, value)),
    ),
    setting("statement_timeout", "0", Rule::Applied(statement_timeout)),
    // Commits are always durable, which is never less than a client asks for.
    setting("synchronous_commit", "on", Rule::Harmless),
    reported("TimeZone", "UTC", Rule::Applied(time_zone)),
    setting("work_mem", "64MB", Rule::Applied(work_mem)),
    setting("xmloption", "content", Rule::Harmless),
];

#[derive(Clone, Debug)]
pub struct Settings {
    /// What differs from the defaults, by canonical name. Copies share the texts.
    values: BTreeMap<Arc<str>, Arc<str>>,
    pub zone: TimeZone,
    pub oracle_date: bool,
    pub statement_rollback: bool,
    pub statement_timeout: Option<Duration>,
    /// What one statement's sorts, hash tables and held results may take together.
    pub work_mem_bytes: usize,
    pub isolation: Isolation,
    pub read_only: bool,
    pub shows_notices: bool,
    pub shows_warnings: bool,
}

fn definition(name: &str) -> Option<&'static Definition> {
    DEFINITIONS
        .iter()
        .find(|definition| definition.name.eq_ignore_ascii_case(name))
}

fn unknown(name: &str) -> SqlError {
    error!(
        UNDEFINED_OBJECT,
        "unrecognized configuration parameter \"{name}\""
    )
    .with_hint("SHOW ALL lists the settings.")
}

impl Settings {
    pub fn new(user: &str, is_dba: bool) -> Self {
        Self {
            values: BTreeMap::from([
                ("session_authorization".into(), user.into()),
                ("is_superuser".into(), on_off(is_dba).into()),
            ]),
            zone: TimeZone::UTC,
            oracle_date: false,
            statement_rollback: false,
            statement_timeout: None,
            work_mem_bytes: 64 << 20,
            isolation: Isolation::ReadCommitted,
            read_only: false,
            shows_notices: true,
            shows_warnings: true,
        }
    }

    /// A setting's canonical name and its value.
    pub fn get<'a>(&'a self, name: &'a str) -> Result<(&'a str, &'a str)> {
        match definition(name) {
            Some(definition) => Ok((definition.name, self.value(definition))),
            None => self
                .values
                .get(name)
                .map(|value| (name, &**value))
                .ok_or_else(|| unknown(name)),
        }
    }

    fn value(&self, definition: &Definition) -> &str {
        self.values
            .get(definition.name)
            .map_or(definition.default, Arc::as_ref)
    }

    pub fn all(&self) -> impl Iterator<Item = (&'static str, &str)> {
        DEFINITIONS
            .iter()
            .map(|definition| (definition.name, self.value(definition)))
    }

    pub fn reported(&self) -> impl Iterator<Item = (&'static str, &str)> {
        self.all()
            .zip(DEFINITIONS)
            .filter(|(_, definition)| definition.reported)
            .map(|(pair, _)| pair)
    }

    /// About how much memory they take, if they share nothing.
    pub fn bytes(&self) -> usize {
        let entries = self
            .values
            .iter()
            .map(|(name, value)| ENTRY_BYTES + name.len() + value.len());
        size_of::<Self>() + entries.sum::<usize>()
    }

    /// Names with a dot belong to the application, and hold any text.
    pub fn set(&mut self, name: &str, value: &str) -> Result<()> {
        let growth = match self.get(name) {
            Ok((_, old)) => value.len().saturating_sub(old.len()),
            Err(_) => name.len() + value.len(),
        };
        if growth > 0 && self.bytes() + growth > MAX_BYTES {
            return Err(error!(
                LIMIT,
                "a session's settings take at most {MAX_BYTES} bytes together"
            )
            .with_hint("Keep long values in a table."));
        }
        let Some(definition) = definition(name) else {
            if !name.contains('.') {
                return Err(unknown(name));
            }
            if self.values.len() >= MAX_CUSTOM_SETTINGS && !self.values.contains_key(name) {
                return Err(error!(
                    LIMIT,
                    "a session holds at most {MAX_CUSTOM_SETTINGS} settings"
                ));
            }
            self.values.insert(name.into(), value.into());
            return Ok(());
        };
        let (name, default) = (definition.name, definition.default);
        let shown = match definition.rule {
            Rule::ReadOnly => {
                return Err(error!(
                    FIXED_SETTING,
                    "parameter \"{name}\" cannot be changed"
                ));
            }
            Rule::Harmless => value.to_owned(),
            Rule::Only(spellings)
                if spellings.contains(&value.to_ascii_lowercase().replace(' ', "").as_str()) =>
            {
                default.to_owned()
            }
            Rule::Only(_) => {
                return Err(SqlError::unsupported(format_args!("{name} = {value}"))
                    .with_hint(format!("It is always {default}.")));
            }
            Rule::Applied(apply) => apply(self, value)?,
        };
        self.values.insert(name.into(), shown.into());
        Ok(())
    }
}

fn invalid(value: &str, hint: &str) -> SqlError {
    error!(BAD_PARAMETER, "invalid value for a setting: \"{value}\"").with_hint(hint)
}

pub fn flag(target: &mut bool, value: &str) -> Result<String> {
    *target = text::read_bool(value).ok_or_else(|| invalid(value, "Use on or off."))?;
    Ok(on_off(*target).to_owned())
}

pub fn on_off(value: bool) -> &'static str {
    if value { "on" } else { "off" }
}

pub fn isolation_named(name: &str) -> Result<Isolation> {
    match name.to_ascii_lowercase().as_str() {
        "read committed" | "read uncommitted" => Ok(Isolation::ReadCommitted),
        "repeatable read" => Ok(Isolation::RepeatableRead),
        "serializable" => Err(SqlError::unsupported("isolation level SERIALIZABLE")
            .with_hint("REPEATABLE READ gives snapshot isolation. Add FOR UPDATE to the reads that a write depends on.")),
        _ => Err(invalid(name, "Use read committed or repeatable read.")),
    }
}

pub fn isolation_name(isolation: Isolation) -> &'static str {
    if matches!(isolation, Isolation::RepeatableRead) {
        "repeatable read"
    } else {
        "read committed"
    }
}

fn default_isolation(settings: &mut Settings, value: &str) -> Result<String> {
    settings.isolation = isolation_named(value)?;
    Ok(isolation_name(settings.isolation).to_owned())
}

/// SQL_ASCII asks for no conversion, and is what clients in the C locale send.
fn client_encoding(_: &mut Settings, value: &str) -> Result<String> {
    match value.to_ascii_uppercase().replace(['-', '\''], "").as_str() {
        "UTF8" | "UNICODE" => Ok("UTF8".to_owned()),
        "SQL_ASCII" => Ok("SQL_ASCII".to_owned()),
        _ => Err(
            SqlError::unsupported(format_args!("client encoding {value}")).with_hint("Use UTF8."),
        ),
    }
}

fn client_min_messages(settings: &mut Settings, value: &str) -> Result<String> {
    let level = value.to_ascii_lowercase();
    (settings.shows_notices, settings.shows_warnings) =
        match level.trim_end_matches(char::is_numeric) {
            "debug" | "log" | "info" | "notice" => (true, true),
            "warning" => (false, true),
            "error" => (false, false),
            _ => return Err(invalid(value, "Use notice, warning or error.")),
        };
    Ok(level)
}

/// Accepts the paths under which names resolve as they always do.
fn search_path(settings: &mut Settings, value: &str) -> Result<String> {
    let user = settings.get("session_authorization")?.1;
    let usual = |schema: &str| {
        ["$user", "public", "pg_catalog", "sys", user].contains(&schema.trim().trim_matches('"'))
    };
    if value.split(',').all(usual) {
        return Ok(value.to_owned());
    }
    Err(SqlError::unsupported(format_args!("search_path = {value}"))
        .with_hint("Names resolve in the user's own schema."))
}

fn time_zone(settings: &mut Settings, value: &str) -> Result<String> {
    settings.zone = datetime::time_zone(value)
        .ok_or_else(|| invalid(value, "Name a time zone, such as UTC or Europe/Oslo."))?;
    Ok(settings.zone.iana_name().unwrap_or(value).to_owned())
}

/// An amount in the first of `units` unless another is named, and its spelling with the unit.
fn quantity(value: &str, units: &[(&str, u64)]) -> Option<(u64, String)> {
    let (digits, name) = value.split_at(
        value
            .find(|c: char| !c.is_ascii_digit())
            .unwrap_or(value.len()),
    );
    let unit = units
        .iter()
        .find(|(unit, _)| name.is_empty() || unit.eq_ignore_ascii_case(name.trim()))?;
    let amount = digits
        .parse::<u64>()
        .ok()?
        .checked_mul(unit.1)
        .filter(|amount| *amount < 1 << 40)?;
    let (name, size) = units
        .iter()
        .rfind(|(_, size)| amount.is_multiple_of(*size))?;
    Some((
        amount,
        if amount == 0 {
            "0".to_owned()
        } else {
            format!("{}{name}", amount / size)
        },
    ))
}

fn statement_timeout(settings: &mut Settings, value: &str) -> Result<String> {
    let units = [("ms", 1), ("s", 1000), ("min", 60_000), ("h", 3_600_000)];
    let (ms, shown) = quantity(value, &units)
        .ok_or_else(|| invalid(value, "Give a time such as 500ms or 30s, or 0."))?;
    settings.statement_timeout = (ms > 0).then(|| Duration::from_millis(ms));
    Ok(shown)
}

fn work_mem(settings: &mut Settings, value: &str) -> Result<String> {
    let size = quantity(value, &[("kB", 1 << 10), ("MB", 1 << 20), ("GB", 1 << 30)]);
    let (bytes, shown) = size
        .filter(|(bytes, _)| (64 << 10..=2 << 30).contains(bytes))
        .ok_or_else(|| invalid(value, "Give a size from 64kB to 2GB."))?;
    settings.work_mem_bytes = bytes as usize;
    Ok(shown)
}
