//! DDL for tables, indexes and sequences.

use super::Parser;
use super::ast::{
    ColumnDefinition, Constraint, CreateIndex, CreateTable, Ddl, ObjectKind, SequenceOptions,
    Storage, TableChange,
};
use crate::error::{Result, error};
use crate::types::Kind;

impl Parser<'_> {
    pub(super) fn schema_ddl(&mut self) -> Result<Option<Ddl>> {
        #[rustfmt::skip]
        let verbs = [
            "create table", "create index", "create unique index", "create sequence", "alter table", "drop table",
            "drop index", "drop sequence", "truncate",
        ];
        let Some(verb) = self.eat_any(&verbs) else {
            return Ok(None);
        };
        self.refuse(&["concurrently"])?;
        let lenient = self.eat(if verb.starts_with("create") {
            "if not exists"
        } else {
            "if exists"
        });
        Ok(Some(match verb {
            "create table" => Ddl::CreateTable(self.create_table(lenient)?),
            "create index" | "create unique index" => {
                Ddl::CreateIndex(self.create_index(verb != "create index", lenient)?)
            }
            "create sequence" => Ddl::CreateSequence {
                name: self.name()?,
                if_not_exists: lenient,
                options: self.sequence_options()?,
            },
            "alter table" => {
                self.eat("only");
                let (name, mut changes) = (self.name()?, Vec::new());
                self.list(|parser| parser.table_change(&mut changes))?;
                Ddl::AlterTable {
                    name,
                    if_exists: lenient,
                    changes,
                }
            }
            "truncate" => {
                self.eat("table");
                let names = self.list(Self::name)?;
                let mut reuse_storage = false;
                while let Some(clause) = self.eat_any(&[
                    "continue identity",
                    "drop storage",
                    "reuse storage",
                    "cascade",
                    "restrict",
                ]) {
                    reuse_storage |= clause == "reuse storage";
                }
                self.refuse(&["drop all storage"])?;
                Ddl::Truncate {
                    names,
                    reuse_storage,
                }
            }
            _ => {
                let kinds = [ObjectKind::Index, ObjectKind::Sequence];
                let kind = kinds
                    .into_iter()
                    .find(|kind| verb.ends_with(kind.word()))
                    .unwrap_or(ObjectKind::Table);
                let names = self.list(Self::name)?;
                // No object outlives the table that it depends on, and there is no recycle bin to bypass.
                self.eat_any(&["cascade constraints", "cascade", "restrict"]);
                self.eat("purge");
                Ddl::Drop {
                    kind,
                    names,
                    if_exists: lenient,
                }
            }
        }))
    }

    fn create_table(&mut self, if_not_exists: bool) -> Result<CreateTable> {
        let name = self.name()?;
        let (mut elements, mut names) = (Vec::new(), Vec::new());
        if matches!(self.word(2), "," | ")") {
            names = self.optional_list(Self::identifier)?;
        } else {
            self.optional_list(|parser| parser.table_element(&mut elements))?;
        }
        let storage = self.storage()?;
        let query = if elements.is_empty() {
            Some((names, self.expect("as").and_then(|()| self.query())?))
        } else {
            None
        };
        Ok(CreateTable {
            name,
            if_not_exists,
            elements,
            storage,
            query,
        })
    }

    fn table_element(&mut self, changes: &mut Vec<TableChange>) -> Result<()> {
        self.refuse(&["like", "exclude using", "exclude ("])?;
        if self.sees_identifier() {
            return self.column_definition(changes);
        }
        let name = self.after("constraint", Self::identifier)?;
        let constraint = self.constraint(None)?.ok_or_else(|| self.unexpected())?;
        changes.push(TableChange::AddConstraint(name, constraint));
        Ok(())
    }

    fn column_definition(&mut self, changes: &mut Vec<TableChange>) -> Result<()> {
        let name = self.identifier()?;
        let serial = self.eat_any(&[
            "serial",
            "serial4",
            "bigserial",
            "serial8",
            "smallserial",
            "serial2",
        ]);
        let ty = match serial {
            Some("serial" | "serial4") => Kind::Int4.into(),
            Some("bigserial" | "serial8") => Kind::Int8.into(),
            Some(_) => Kind::Int2.into(),
            None => self.data_type()?,
        };
        let sequence = serial.map(|_| SequenceOptions::default());
        let mut column = ColumnDefinition {
            name,
            ty,
            not_null: false,
            default: None,
            sequence,
            generated_always: false,
        };
        let (place, mut nullable) = (changes.len(), false);
        loop {
            let name = self.after("constraint", Self::identifier)?;
            let has_default = column.default.is_some() || column.sequence.is_some();
            match self.eat_any(&[
                "not null",
                "null",
                "default",
                "collate",
                "generated always",
                "generated by default",
            ]) {
                Some("not null") => column.not_null = true,
                Some("null") => nullable = true,
                Some("collate") => self.collation()?,
                Some(_) if has_default => {
                    return Err(
                        error!(SYNTAX, "column \"{}\" has two defaults", column.name).at(self.at()),
                    );
                }
                Some("default") => column.default = Some(self.source(Self::operand)?),
                Some(generated) => {
                    column.sequence = Some(self.identity()?);
                    column.generated_always = generated == "generated always";
                }
                None => match self.constraint(Some(&column.name))? {
                    Some(constraint) => changes.push(TableChange::AddConstraint(name, constraint)),
                    None if name.is_some() => return Err(self.unexpected()),
                    None => break,
                },
            }
            self.eat("enable");
        }
        column.not_null |= column.sequence.is_some();
        if nullable && column.not_null {
            return Err(error!(
                SYNTAX,
                "conflicting NULL/NOT NULL declarations for column \"{}\"", column.name
            ));
        }
        changes.insert(place, TableChange::AddColumn(column));
        Ok(())
    }

    fn identity(&mut self) -> Result<SequenceOptions> {
        if !self.eat("as identity") {
            return Err(self.unsupported("a generated column other than GENERATED ... AS IDENTITY"));
        }
        if self.sees("(") {
            self.parenthesized(Self::sequence_options)
        } else {
            self.sequence_options()
        }
    }

    fn constraint(&mut self, column: Option<&str>) -> Result<Option<Constraint>> {
        let constraint = match self.eat_any(&["primary key", "unique", "check"]) {
            None => return Ok(None),
            Some("check") => Constraint::Check(
                self.parenthesized(|parser| parser.source(Self::expression))?,
                column.map(str::to_owned),
            ),
            Some(word) => {
                let columns = match column {
                    Some(column) => vec![column.to_owned()],
                    None => self.parenthesized(|parser| parser.list(Self::identifier))?,
                };
                let tuned = self.eat("using index") || self.sees("with (");
                let storage = if tuned {
                    self.storage()?
                } else {
                    Storage::default()
                };
                Constraint::Key {
                    primary: word != "unique",
                    columns,
                    storage,
                }
            }
        };
        while self
            .eat_any(&["not deferrable", "initially immediate", "enable"])
            .is_some()
        {}
        Ok(Some(constraint))
    }

    fn table_change(&mut self, changes: &mut Vec<TableChange>) -> Result<()> {
        if self.eat("add") {
            self.eat("column");
            self.refuse(&["if not exists"])?;
            let grouped = self.optional_list(|parser| parser.table_element(changes))?;
            return if grouped.is_empty() {
                self.table_element(changes)
            } else {
                Ok(())
            };
        }
        if self.eat("drop constraint") {
            changes.push(TableChange::DropConstraint {
                if_exists: self.eat("if exists"),
                name: self.identifier()?,
            });
            self.eat_any(&["cascade", "restrict"]);
            return Ok(());
        }
        let column = if self.eat_any(&["alter column", "alter"]).is_some() {
            Some(self.identifier()?)
        } else {
            None
        };
        let verbs = [
            "set not null",
            "drop not null",
            "set default",
            "drop default",
        ];
        changes.push(match (column, self.eat_any(&verbs)) {
            (Some(column), Some("set default")) => {
                TableChange::SetDefault(column, Some(self.source(Self::expression)?))
            }
            (Some(column), Some("drop default")) => TableChange::SetDefault(column, None),
            (Some(column), Some(verb)) => TableChange::SetNotNull(column, verb == "set not null"),
            _ if self.word(0).starts_with(char::is_alphabetic) => {
                return Err(
                    self.unsupported(&format!("ALTER TABLE ... {}", self.word(0).to_uppercase()))
                );
            }
            _ => return Err(self.unexpected()),
        });
        Ok(())
    }

    fn create_index(&mut self, unique: bool, if_not_exists: bool) -> Result<CreateIndex> {
        let name = if self.sees("on") {
            None
        } else {
            Some(self.name()?)
        };
        self.expect("on")?;
        self.refuse(&["cluster"])?;
        let table = self.name()?;
        if let Some(method) = self
            .after("using", Self::identifier)?
            .filter(|method| method != "btree")
        {
            return Err(self.unsupported(&format!("index method {method}")));
        }
        let column = |parser: &mut Self| {
            if !matches!(parser.word(1), "," | ")" | "asc" | "desc" | "nulls") {
                return Err(
                    parser.unsupported("an index on an expression, or with an operator class,")
                );
            }
            let (name, descending) = (
                parser.identifier()?,
                parser.eat_any(&["asc", "desc"]) == Some("desc"),
            );
            parser.eat(if descending {
                "nulls first"
            } else {
                "nulls last"
            });
            parser.refuse(&["nulls first", "nulls last"])?;
            Ok((name, descending))
        };
        let columns = self.parenthesized(|parser| parser.list(column))?;
        let storage = self.storage()?;
        if self.sees("where") {
            return Err(self.unsupported("a partial index"));
        }
        Ok(CreateIndex {
            name,
            if_not_exists,
            table,
            unique,
            columns,
            storage,
        })
    }

    fn sequence_options(&mut self) -> Result<SequenceOptions> {
        #[rustfmt::skip]
        let words = [
            "start with", "start", "increment by", "increment", "minvalue", "maxvalue", "cache", "nocache", "as bigint",
            "no minvalue", "no maxvalue", "no cycle", "nominvalue", "nomaxvalue", "nocycle", "noorder",
        ];
        let mut options = SequenceOptions::default();
        while let Some(word) = self.eat_any(&words) {
            let option = match word {
                "start with" | "start" => &mut options.start,
                "increment by" | "increment" => &mut options.increment,
                "minvalue" => &mut options.minimum,
                "maxvalue" => &mut options.maximum,
                "cache" | "nocache" => &mut options.cache,
                _ => continue,
            };
            let least = if word == "cache" { 1 } else { i64::MIN };
            *option = Some(if word == "nocache" {
                1
            } else {
                self.integer(&word.to_uppercase(), least..=i64::MAX)?
            });
        }
        if self.sees("as") {
            return Err(self.unsupported("a sequence of a type other than bigint"));
        }
        self.refuse(&["order"])?;
        Ok(options)
    }
}
