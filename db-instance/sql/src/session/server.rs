//! An instance's SQL service, from which sessions are made.

use std::sync::Arc;
use std::sync::atomic::{AtomicI32, Ordering};

use ashlar_engine::Database;

use super::Session;
use crate::dictionary::{Dictionary, Rights, ScramVerifier};
use crate::error::{Result, SqlError, error};
use crate::function::Caller;
use crate::settings::Settings;

/// What a new database's dictionary starts with. An existing dictionary is left as it is.
#[derive(Clone)]
#[non_exhaustive]
pub struct ServerOptions {
    /// The name of the first user.
    pub administrator: String,
    /// That user's password.
    pub password: String,
}

impl ServerOptions {
    /// Options with this first user.
    pub fn new(administrator: &str, password: &str) -> Self {
        Self {
            administrator: administrator.to_owned(),
            password: password.to_owned(),
        }
    }
}

/// SQL on one instance of a database.
#[derive(Clone)]
pub struct Server {
    dictionary: Arc<Dictionary>,
    sessions: Arc<AtomicI32>,
}

impl Server {
    /// Opens the dictionary, making it if no instance has yet. Instances may do so at once.
    pub async fn open(database: Database, options: ServerOptions) -> Result<Server, SqlError> {
        let dictionary = Box::pin(Dictionary::open(
            database,
            &options.administrator,
            &options.password,
        ))
        .await?;
        Ok(Self {
            dictionary: Arc::new(dictionary),
            sessions: Arc::new(AtomicI32::new(1)),
        })
    }

    /// The database that it serves.
    pub fn database(&self) -> &Database {
        &self.dictionary.database
    }

    /// What checks this user's password, if there is such a user.
    pub async fn scram_verifier(&self, user: &str) -> Result<Option<ScramVerifier>, SqlError> {
        Box::pin(self.dictionary.scram_verifier(user)).await
    }

    /// A session for a user who has been authenticated, with the pairs of the startup message.
    pub async fn session(
        &self,
        user: &str,
        parameters: &[(String, String)],
    ) -> Result<Session, SqlError> {
        let database = &self.dictionary.database;
        let rights = Box::pin(self.dictionary.rights(user))
            .await?
            .filter(Rights::may_connect)
            .ok_or_else(|| {
                error!(
                    NOT_AUTHORIZED,
                    "user \"{user}\" lacks the CREATE SESSION privilege (ORA-01045)"
                )
                .with_hint(format!(
                    "An administrator can GRANT CREATE SESSION TO {user}."
                ))
                .fatal()
            })?;
        let mut settings = Settings::new(user, rights.is_dba);
        for (name, value) in parameters {
            match name.as_str() {
                "database" if value != database.name() => Err(error!(
                    UNDEFINED_DATABASE,
                    "database \"{value}\" does not exist"
                )
                .with_hint(format!("This instance serves \"{}\".", database.name()))),
                "user" | "database" => Ok(()),
                "options" => apply_options(&mut settings, value),
                "replication" => Err(SqlError::unsupported("a replication connection")),
                _ => settings.set(&name.to_ascii_lowercase(), value),
            }
            .map_err(SqlError::fatal)?;
        }
        let caller = Caller {
            dictionary: self.dictionary.clone(),
            user: user.to_owned(),
            rights: Arc::new(rights).into(),
            process_id: self.sessions.fetch_add(1, Ordering::Relaxed),
            random_state: database.env().random().into(),
            sequence_values: Default::default(),
        };
        Ok(Session::new(caller, settings))
    }
}

/// Applies `-c name=value` and `--name=value`. A backslash keeps a blank inside a value.
fn apply_options(settings: &mut Settings, options: &str) -> Result<()> {
    for word in options
        .replace("\\ ", "\0")
        .split_whitespace()
        .filter(|word| *word != "-c")
    {
        let setting = word
            .strip_prefix("-c")
            .or(word.strip_prefix("--"))
            .unwrap_or(word)
            .replace('\0', " ");
        let (name, value) = setting
            .split_once('=')
            .ok_or_else(|| error!(SYNTAX, "connection option \"{word}\" is not -c name=value"))?;
        settings.set(&name.replace('-', "_").to_ascii_lowercase(), value)?;
    }
    Ok(())
}
