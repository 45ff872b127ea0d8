//! Tells statements apart, and parses those that steer a session or a transaction.

use super::ast::{Control, Ddl, Dml, Modes, Statement};
use super::{Parser, keywords};
use crate::error::{Result, SqlError};

const ISOLATION_LEVELS: [&str; 4] = [
    "read committed",
    "repeatable read",
    "read uncommitted",
    "serializable",
];

impl Parser<'_> {
    pub(super) fn statement(&mut self) -> Result<Statement> {
        if matches!(
            self.word(0),
            "select" | "insert" | "update" | "delete" | "with" | "values" | "table" | "("
        ) {
            return Ok(Statement::Dml(Box::new(self.dml()?)));
        }
        self.refuse(keywords::UNSUPPORTED_COMMANDS)?;
        if let Some(control) = self.transaction_control()? {
            return Ok(Statement::Transaction(control));
        }
        if let Some(ddl) = self.ddl()? {
            return Ok(Statement::Ddl(Box::new(ddl)));
        }
        #[rustfmt::skip]
        let verbs = [
            "copy", "explain", "set", "alter session set", "reset", "show", "deallocate", "discard all", "checkpoint",
            "alter system checkpoint", "vacuum", "analyze", "validate database", "alter system dump datafile", "create or replace", "create", "alter", "drop",
        ];
        Ok(
            match self.eat_any(&verbs).ok_or_else(|| self.unexpected())? {
                "copy" => Statement::Dml(Box::new(self.copy()?)),
                "explain" => {
                    if ["analyze", "verbose", "plan"].contains(&self.word(0))
                        || self.sees("(") && !self.sees_query(1)
                    {
                        return Err(self.unsupported("EXPLAIN with ANALYZE or other options"));
                    }
                    Statement::Dml(Box::new(Dml::Explain(Box::new(self.dml()?))))
                }
                "set" | "alter session set" => self.set()?,
                "reset" => Statement::Reset(self.unless_all(Self::setting_name)?),
                "show" => Statement::Show(self.unless_all(Self::setting_name)?),
                "deallocate" => {
                    self.eat("prepare");
                    Statement::Deallocate(self.unless_all(Self::identifier)?)
                }
                "discard all" => Statement::DiscardAll,
                "checkpoint" | "alter system checkpoint" => Statement::Checkpoint,
                "validate database" => Statement::Validate,
                "alter system dump datafile" => {
                    let file = self.file_number()?;
                    self.expect("block")?;
                    Statement::Dump(
                        file,
                        self.integer("a block's number", 0..=u32::MAX.into())? as u32,
                    )
                }
                "vacuum" => self.maintain("VACUUM")?,
                "analyze" => self.maintain("ANALYZE")?,
                verb => match keywords::OBJECT_TYPES
                    .iter()
                    .find(|object| self.sees(object))
                {
                    Some(object) => {
                        return Err(self.unsupported(&format!("{verb} {object}").to_uppercase()));
                    }
                    None => return Err(self.unexpected()),
                },
            },
        )
    }

    fn ddl(&mut self) -> Result<Option<Ddl>> {
        if let Some(account) = self.account()? {
            return Ok(Some(Ddl::Account(account)));
        }
        if let Some(ddl) = self.segment_ddl()? {
            return Ok(Some(ddl));
        }
        self.schema_ddl()?
            .map_or_else(|| self.storage_ddl(), |ddl| Ok(Some(ddl)))
    }

    fn unless_all(&mut self, name: fn(&mut Self) -> Result<String>) -> Result<Option<String>> {
        if self.eat("all") {
            Ok(None)
        } else {
            name(self).map(Some)
        }
    }

    fn maintain(&mut self, tag: &'static str) -> Result<Statement> {
        let option = |parser: &mut Self| match parser.eat_any(&["analyze", "verbose", "freeze"]) {
            None if parser.sees("full") => Err(parser.unsupported("VACUUM FULL")),
            known => Ok(known),
        };
        self.optional_list(option)?;
        while option(self)?.is_some() {}
        Ok(Statement::Maintain(
            tag,
            if self.sees_identifier() {
                self.list(Self::name)?
            } else {
                Vec::new()
            },
        ))
    }

    fn transaction_control(&mut self) -> Result<Option<Control>> {
        #[rustfmt::skip]
        let verbs = [
            "begin", "commit", "end", "start transaction", "rollback", "abort", "savepoint", "release",
            "set transaction", "set session characteristics as transaction",
        ];
        let Some(verb) = self.eat_any(&verbs) else {
            return Ok(None);
        };
        if matches!(verb, "begin" | "commit" | "end" | "rollback" | "abort") {
            self.eat_any(&["work", "transaction"]);
            self.eat("and no chain");
        }
        let savepoint = |parser: &mut Self| {
            parser.eat("savepoint");
            parser.identifier()
        };
        Ok(Some(match verb {
            "begin" => Control::Begin("BEGIN", self.modes()?),
            "start transaction" => Control::Begin("START TRANSACTION", self.modes()?),
            "commit" | "end" => Control::Commit,
            "rollback" | "abort" => self
                .after("to", savepoint)?
                .map_or(Control::Rollback, Control::RollbackTo),
            "savepoint" => Control::Savepoint(self.identifier()?),
            "release" => Control::Release(savepoint(self)?),
            "set transaction" => Control::SetModes(self.modes()?),
            _ => Control::SetDefaultModes(self.modes()?),
        }))
    }

    fn modes(&mut self) -> Result<Modes> {
        let mut modes = Modes::default();
        while let Some(mode) = self.eat_any(&[
            "isolation level",
            "read only",
            "read write",
            "not deferrable",
        ]) {
            match mode {
                "isolation level" => {
                    modes.isolation = Some(
                        self.eat_any(&ISOLATION_LEVELS)
                            .ok_or_else(|| self.unexpected())?,
                    )
                }
                "not deferrable" => {}
                _ => modes.read_only = Some(mode == "read only"),
            }
            self.eat(",");
        }
        self.refuse(&["snapshot"])?;
        Ok(modes)
    }

    fn setting_name(&mut self) -> Result<String> {
        Ok(
            match self.eat_any(&[
                "time zone",
                "transaction isolation level",
                "session authorization",
                "names",
                "schema",
            ]) {
                Some("time zone") => "timezone".to_owned(),
                Some("names") => "client_encoding".to_owned(),
                Some("schema") => "search_path".to_owned(),
                Some("session authorization") => "session_authorization".to_owned(),
                Some(_) => "transaction_isolation".to_owned(),
                None => self.name()?.to_string().to_ascii_lowercase(),
            },
        )
    }

    fn set(&mut self) -> Result<Statement> {
        let local = self.eat_any(&["local", "session"]) == Some("local");
        let name = self.setting_name()?;
        if self.eat_any(&["to", "="]).is_none()
            && !["timezone", "client_encoding", "search_path"].contains(&name.as_str())
        {
            return Err(self.unexpected());
        }
        if self.sees("interval") {
            return Err(SqlError::unsupported(
                "an interval as the value of a setting",
            ));
        }
        let default = self.eat("default") || name == "timezone" && self.eat("local");
        let value = if default {
            None
        } else {
            Some(self.list(Self::option_value)?.join(", "))
        };
        Ok(Statement::Set { name, value, local })
    }
}
