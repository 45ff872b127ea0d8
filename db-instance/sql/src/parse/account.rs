//! CREATE, ALTER and DROP USER, GRANT and REVOKE.

use super::Parser;
use super::ast::{Account, Password, Privilege, UserSpaces};
use super::lexer::Kind;
use crate::error::{Result, SqlError, error};

impl Parser<'_> {
    pub(super) fn account(&mut self) -> Result<Option<Account>> {
        let Some(verb) =
            self.eat_any(&["create user", "alter user", "drop user", "grant", "revoke"])
        else {
            return Ok(None);
        };
        Ok(Some(match verb {
            "create user" => {
                let if_not_exists = self.eat("if not exists");
                let name = self.identifier()?;
                let (password, spaces) = self.user_options()?;
                Account::Create {
                    name,
                    password: password.ok_or_else(|| self.no_password())?,
                    spaces,
                    if_not_exists,
                }
            }
            "alter user" => {
                let is_own = self.eat_any(&["current_user", "session_user"]).is_some();
                let name = if is_own {
                    None
                } else {
                    Some(self.identifier()?)
                };
                let (password, spaces) = self.user_options()?;
                if password.is_none() && spaces == UserSpaces::default() {
                    return Err(self.no_password());
                }
                Account::Alter {
                    name,
                    password,
                    spaces,
                }
            }
            "drop user" => {
                let if_exists = self.eat("if exists");
                Account::Drop {
                    name: self.identifier()?,
                    cascade: self.eat("cascade"),
                    if_exists,
                }
            }
            _ => self.grant(verb == "grant")?,
        }))
    }

    /// No error quotes what may be the password.
    fn user_options(&mut self) -> Result<(Option<Password>, UserSpaces)> {
        self.eat("with");
        let (mut password, mut spaces) = (None, UserSpaces::default());
        while *self.peek() != Kind::End && !self.sees(";") {
            self.refuse_user_options()?;
            match self.eat_any(&[
                "login",
                "default tablespace",
                "temporary tablespace",
                "quota",
            ]) {
                Some("login") => {}
                Some("default tablespace") => spaces.default = Some(self.identifier()?),
                Some("temporary tablespace") => spaces.temporary = Some(self.identifier()?),
                Some(_) => {
                    let limit = if self.eat("unlimited") {
                        None
                    } else {
                        Some(self.size_or_zero()?)
                    };
                    self.expect("on")?;
                    spaces.quotas.push((self.identifier()?, limit));
                }
                None if password.is_none() => password = Some(self.password()?),
                None => return Err(self.no_password()),
            }
        }
        Ok((password, spaces))
    }

    fn password(&mut self) -> Result<Password> {
        let password = match self.eat_any(&["identified by", "password", "encrypted password"]) {
            Some("identified by") if matches!(self.peek(), Kind::Word(_)) => {
                // It keeps its case, unlike a name.
                let token = self.token(0);
                let word = self.sql[token.start..token.end].to_owned();
                self.next += 1;
                Some(word)
            }
            Some("identified by") if matches!(self.peek(), Kind::QuotedName(_)) => {
                Some(self.label()?)
            }
            Some(_) => self.optional_string(),
            None => None,
        };
        password.map(Password).ok_or_else(|| self.no_password())
    }

    fn no_password(&self) -> SqlError {
        error!(
            SYNTAX,
            "expected one password, and only tablespaces and quotas beside it"
        )
        .with_hint("Write IDENTIFIED BY \"password\" or PASSWORD 'password'.")
        .at(self.at())
    }

    fn refuse_user_options(&self) -> Result<()> {
        #[rustfmt::skip]
        let options = [
            "account", "connection limit", "createdb", "createrole", "identified externally",
            "identified globally", "in role", "nologin", "password expire", "profile", "rename", "replace",
            "replication", "set", "superuser", "valid until",
        ];
        self.refuse(&options)
    }

    fn grant(&mut self, grants: bool) -> Result<Account> {
        let is_all = self.eat_any(&["all privileges", "all"]).is_some();
        let privileges = if is_all {
            Vec::new()
        } else {
            self.list(Self::privilege)?
        };
        if self.sees("(") {
            return Err(self.unsupported("a privilege on some columns"));
        }
        let mut objects = Vec::new();
        if self.eat("on") {
            self.refuse(&[
                "all tables",
                "all sequences",
                "database",
                "schema",
                "tablespace",
            ])?;
            self.eat_any(&["table", "sequence"]);
            objects = self.list(Self::name)?;
        }
        if (is_all && objects.is_empty())
            || privileges
                .iter()
                .any(|it| it.is_system() != objects.is_empty())
        {
            return Err(error!(
                SYNTAX,
                "CREATE SESSION and DBA take no ON, and other privileges need it"
            )
            .with_hint("Write GRANT DBA TO name, or GRANT SELECT ON table TO name.")
            .at(self.at()));
        }
        self.expect(if grants { "to" } else { "from" })?;
        let grantees = self.list(Self::identifier)?;
        self.refuse(&["with grant option", "with admin option", "granted by"])?;
        Ok(Account::Privileges {
            grants,
            privileges,
            objects,
            grantees,
        })
    }

    fn privilege(&mut self) -> Result<Privilege> {
        let synonyms = [
            ("connect", Privilege::CreateSession),
            ("usage", Privilege::Select),
        ];
        let mut spellings = Privilege::ALL
            .map(|it| (it.word(), it))
            .into_iter()
            .chain(synonyms);
        spellings.find(|(word, _)| self.eat(word)).map(|(_, it)| it).ok_or_else(|| {
            let words = (0..3).map(|ahead| self.word(ahead));
            let words: Vec<&str> = words.take_while(|word| !["", ",", "on", "to", "from"].contains(word)).collect();
            self.unsupported(&format!("the privilege or role \"{}\"", words.join(" ").to_uppercase())).with_hint(
                "There are CREATE SESSION and DBA, and SELECT, INSERT, UPDATE and DELETE on objects. Every user may create objects in their own schema.",
            )
        })
    }
}
