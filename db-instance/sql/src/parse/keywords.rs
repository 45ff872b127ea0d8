//! Words that cannot be names, and the names of what is refused.

use std::borrow::Cow;

/// Sorted.
#[rustfmt::skip]
const RESERVED: &[&str] = &[
    "all", "and", "any", "array", "as", "asc", "both", "case", "cast", "check", "collate", "constraint", "create",
    "cross", "current_catalog", "current_date", "current_role", "current_schema", "current_time", "current_timestamp",
    "current_user", "default", "deferrable", "desc", "distinct", "do", "else", "end", "except", "false", "fetch", "for",
    "foreign", "from", "full", "grant", "group", "having", "ilike", "in", "initially", "inner", "intersect", "into",
    "is", "isnull", "join", "lateral", "leading", "left", "like", "limit", "localtime", "localtimestamp", "minus",
    "natural", "not", "notnull", "null", "offset", "on", "only", "or", "order", "outer", "overlaps", "primary",
    "references", "returning", "right", "select", "session_user", "similar", "some", "table", "tablesample", "then",
    "to", "trailing", "true", "union", "unique", "user", "using", "variadic", "when", "where", "window", "with",
];

/// Clauses of PostgreSQL and Oracle, recognised where the grammar would otherwise report a syntax error.
#[rustfmt::skip]
pub const UNSUPPORTED_CLAUSES: &[&str] = &[
    "and chain", "as of", "bigfile", "bitmap", "cluster", "compress", "concurrently", "connect by", "current_time",
    "cycle", "deferrable", "disable", "exclude", "flashback", "for key share", "for no key update", "for share",
    "force logging", "foreign key", "freelist", "freelists", "include", "inherits", "initially", "into",
    "lob", "localtime", "minimum extent", "nologging", "novalidate", "not valid", "nowait",
    "nulls not distinct", "offline", "on commit", "optimal", "organization", "over", "overlaps", "overriding",
    "owned by", "parallel", "partition by", "partition of", "pivot", "references", "restart identity",
    "reverse", "row movement", "segment creation", "similar to", "skip locked", "start with",
    "storage", "symmetric", "tablesample", "use rollback segment", "variadic", "wait", "window", "with no data",
    "with ordinality", "with ties", "within group",
];

#[rustfmt::skip]
pub const UNSUPPORTED_COMMANDS: &[&str] = &[
    "audit", "call", "close", "cluster", "comment", "commit prepared", "declare", "do", "execute",
    "fetch", "flashback", "import", "listen", "load", "lock", "merge", "move", "notify",
    "prepare transaction", "prepare", "purge", "reassign", "refresh", "reindex", "rename",
    "rollback prepared", "security label", "set constraints", "set role", "set session authorization", "unlisten",
];

/// What may follow CREATE, ALTER or DROP.
#[rustfmt::skip]
pub const OBJECT_TYPES: &[&str] = &[
    "aggregate", "bigfile tablespace", "bitmap index", "cast", "cluster", "collation", "database link", "database",
    "default privileges", "directory", "diskgroup", "domain", "event trigger", "extension", "force view",
    "foreign table", "function", "global temporary table", "group", "index", "language", "local temporary table",
    "materialized view", "operator", "owned", "package", "policy", "procedure", "profile", "public database link",
    "public rollback segment", "public synonym", "publication", "recursive view", "role", "rollback segment", "rule",
    "schema", "sequence", "server", "session", "snapshot", "statistics", "subscription", "synonym", "system", "table",
    "tablespace", "temp sequence", "temp table", "temp view", "temporary sequence", "temporary table",
    "temporary view", "text search", "trigger", "type", "unlogged table", "view",
];

pub fn is_reserved(word: &str) -> bool {
    RESERVED.binary_search(&word).is_ok()
}

/// The name as SQL must spell it.
pub fn quote_name(name: &str) -> Cow<'_, str> {
    let plain = name.starts_with(|c| matches!(c, 'a'..='z' | '_'))
        && name
            .chars()
            .all(|c| matches!(c, 'a'..='z' | '0'..='9' | '_' | '$' | '#'));
    if plain && !is_reserved(name) {
        name.into()
    } else {
        format!("\"{}\"", name.replace('"', "\"\"")).into()
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn reserved_words_are_sorted() {
        assert!(super::RESERVED.is_sorted());
    }
}
