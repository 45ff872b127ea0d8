//! `sql`: runs statements from the command line, a file, a pipe or a prompt.

mod client;
mod results;
mod script;

use std::{
    io::{self, IsTerminal},
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use ashlar_proto::program;
pub use client::{Client, Login, WrongPassword};
use pgwire::messages::{PgWireBackendMessage as Backend, copy::CopyFail, simplequery::Query};

use self::results::Results;
use crate::{config::Config, output};

const LOGIN_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
#[command(after_help = "Examples:
  cluster-admin sql 'select count(*) from emp'
  cluster-admin sql --instance db2 --file schema.sql
  cluster-admin sql                # a prompt")]
pub struct Arguments {
    /// Statements, sent together as one transaction [default: read from standard input]
    #[arg(group = "source")]
    sql: Option<String>,
    /// The same, as psql spells it
    #[arg(short, long, group = "source", value_name = "SQL")]
    command: Option<String>,
    /// A script, run statement by statement up to the first error
    #[arg(short, long, group = "source")]
    file: Option<PathBuf>,
    /// An instance's name or number [default: the first that answers]
    #[arg(short, long)]
    instance: Option<String>,
}

pub async fn run(config: &Config, arguments: Arguments, as_json: bool) -> Result<()> {
    let script = arguments.file.as_deref().map(program::read_text);
    let script = script.transpose()?;
    let mut shell = Shell {
        client: connect(config, arguments.instance.as_deref()).await?,
        as_json,
        is_interactive: false,
    };
    if let Some(sql) = arguments.sql.or(arguments.command) {
        return shell.query(&sql).await?;
    }
    match script {
        Some(script) => shell.script(io::Cursor::new(script)).await,
        None => {
            shell.is_interactive = io::stdin().is_terminal();
            shell.script(io::stdin().lock()).await
        }
    }
}

/// Logs in to the instance with this name or number, or to the first that answers.
pub async fn connect(config: &Config, wanted: Option<&str>) -> Result<Client> {
    let database = config.database.as_ref().context(
        "the configuration names no database; add a [database] section with `name`, `user`, \
         `password_file` and `instances`",
    )?;
    let password = program::read_password(&database.password_file)?;
    let login = Login {
        database: &database.name,
        user: &database.user,
        password: &password,
    };
    let mut failures = Vec::new();
    for instance in database.instances.iter().filter(|instance| {
        wanted.is_none_or(|wanted| {
            wanted.eq_ignore_ascii_case(&instance.name) || wanted == instance.number.to_string()
        })
    }) {
        let attempt = Client::connect(&config.transport, &instance.address, &login);
        match tokio::time::timeout(LOGIN_TIMEOUT, attempt).await {
            Ok(Ok(client)) => return Ok(client),
            Ok(Err(error)) => failures.push(format!("{}: {error:#}", instance.name)),
            Err(_) => failures.push(format!("{}: no answer; check its log", instance.name)),
        }
    }
    ensure!(
        !failures.is_empty(),
        "the configuration lists no instance {}; see `cluster-admin instance list`",
        wanted.unwrap_or("at all")
    );
    bail!("cannot log in to an instance\n{}", failures.join("\n"))
}

/// The whole result of one statement, as text.
pub async fn rows(client: &mut Client, sql: &str) -> Result<Vec<Vec<Option<String>>>> {
    client.send(Query::new(sql.to_owned())).await?;
    let mut rows = Vec::new();
    loop {
        match client.receive().await? {
            Backend::DataRow(row) => {
                let values = results::values(&row).context("the server sent a malformed row")?;
                rows.push(
                    values
                        .iter()
                        .map(|value| value.map(str::to_owned))
                        .collect(),
                );
            }
            Backend::ErrorResponse(error) => bail!(client::describe(&error.fields)),
            Backend::ReadyForQuery(_) => return Ok(rows),
            _ => {}
        }
    }
}

struct Shell {
    client: Client,
    as_json: bool,
    is_interactive: bool,
}

impl Shell {
    async fn script(&mut self, mut input: impl io::BufRead) -> Result<()> {
        let mut pending = String::new();
        // The number of the line on which `pending` begins.
        let mut line = 1;
        loop {
            if self.is_interactive {
                eprint!(
                    "{}",
                    if pending.trim().is_empty() {
                        "sql> "
                    } else {
                        "  -> "
                    }
                );
            }
            let known = pending.len();
            let count = (input.read_line(&mut pending))
                .context("cannot read the statements; give them as UTF-8 text")?;
            if self.is_interactive && matches!(pending.trim(), "\\q" | "quit" | "exit") {
                return Ok(());
            }
            if count == 0 {
                return self.statement(&pending, line).await;
            }
            if !pending[known..].contains(';') {
                continue;
            }
            let mut rest = pending.as_str();
            while let Some(length) = script::statement_length(rest) {
                let statement;
                (statement, rest) = rest.split_at(length);
                self.statement(statement, line).await?;
                line += statement.matches('\n').count();
            }
            pending = rest.to_owned();
        }
    }

    async fn statement(&mut self, text: &str, line: usize) -> Result<()> {
        let sql = text.trim_start_matches('\u{feff}').trim_start();
        let line = line + text[..text.len() - sql.len()].matches('\n').count();
        if sql.is_empty() {
            return Ok(());
        }
        match self.query(sql).await? {
            Err(error) if self.is_interactive => {
                eprintln!("error: {error}");
                Ok(())
            }
            outcome => outcome.with_context(|| format!("line {line}")),
        }
    }

    /// The outer error ends the connection. The inner one is the statement's.
    async fn query(&mut self, sql: &str) -> Result<Result<()>> {
        ensure!(
            !sql.contains('\0'),
            "the statements hold a zero byte; give them as UTF-8 text"
        );
        self.client.send(Query::new(sql.to_owned())).await?;
        let mut results = None;
        let mut outcome = Ok(());
        let mut is_copying_out = false;
        loop {
            let message = match self.client.receive().await {
                Ok(message) => message,
                // A fatal error says more than the closed connection that follows it.
                Err(closed) => return Err(outcome.err().unwrap_or(closed)),
            };
            match message {
                Backend::RowDescription(description) => {
                    results = Some(Results::begin(description.fields, self.as_json)?);
                }
                Backend::DataRow(row) => {
                    let results = results.as_mut().context("the server sent a stray row")?;
                    results.push(&row)?;
                }
                Backend::CommandComplete(complete) => match results.take() {
                    Some(results) => results.end()?,
                    None if std::mem::take(&mut is_copying_out) || self.as_json => {}
                    None => output::line(complete.tag)?,
                },
                Backend::CopyOutResponse(_) => is_copying_out = true,
                Backend::CopyData(chunk) => output::bytes(&chunk.data)?,
                Backend::CopyInResponse(_) => {
                    let reason = "cluster-admin sends no COPY data; use psql's \\copy";
                    self.client.send(CopyFail::new(reason.to_owned())).await?;
                }
                Backend::NoticeResponse(notice) => {
                    eprintln!("notice: {}", client::describe(&notice.fields));
                }
                Backend::ErrorResponse(error) => {
                    outcome = Err(anyhow!(client::describe(&error.fields)));
                }
                Backend::ReadyForQuery(_) => return Ok(outcome),
                _ => {}
            }
        }
    }
}
