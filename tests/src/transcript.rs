//! SQL sessions written down with their answers. `docs/sql.md` describes the format.
//!
//! One player serves both sides: it checks Ashlar against a transcript, and it checks or records the
//! transcripts in `common/` against a real PostgreSQL.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    fmt::Write,
    path::{Path, PathBuf},
    pin::pin,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use futures::{SinkExt, TryStreamExt, future::LocalBoxFuture};
use tokio::time::timeout;
use tokio_postgres::{Client, SimpleQueryMessage};

/// A statement that has not ended after this long is waiting for a lock.
const PATIENCE: Duration = Duration::from_millis(700);
const LIMIT: Duration = Duration::from_secs(120);
const WAITS: &str = "(waits)";
const RESUMES: &str = "(resumes)";

type Answer = Result<Vec<String>, tokio_postgres::Error>;

#[derive(Default)]
struct Step {
    /// The step's comments and input, as they were written.
    written: String,
    line: usize,
    session: char,
    sql: String,
    copy_data: String,
    expected: Vec<String>,
}

pub struct Transcript {
    path: PathBuf,
    steps: Vec<Step>,
}

/// The folder that holds `common/` and `ashlar/`.
pub fn folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("transcripts")
}

impl Transcript {
    pub fn read(path: &Path) -> Result<Transcript> {
        let text = std::fs::read_to_string(path).with_context(|| path.display().to_string())?;
        let (mut steps, mut comments) = (Vec::<Step>::new(), String::new());
        for (index, line) in text.lines().enumerate() {
            let prompt = line
                .split_once("> ")
                .filter(|(session, _)| matches!(*session, "" | "a" | "b" | "c"));
            if line.is_empty() || line.starts_with("# ") {
                writeln!(comments, "{line}")?;
            } else if let Some((session, sql)) = prompt {
                let written = format!("{}{line}\n", std::mem::take(&mut comments));
                let session = session.chars().next().unwrap_or('a');
                steps.push(Step {
                    written,
                    line: index + 1,
                    session,
                    sql: sql.to_owned(),
                    ..Step::default()
                });
            } else {
                let step = steps
                    .last_mut()
                    .context("a transcript starts with a statement")?;
                match line.split_at_checked(2) {
                    Some((". ", more)) => write!(step.sql, "\n{more}")?,
                    Some(("< ", data)) => writeln!(step.copy_data, "{data}")?,
                    _ => {
                        step.expected.push(line.to_owned());
                        continue;
                    }
                }
                writeln!(step.written, "{line}")?;
            }
        }
        ensure!(!steps.is_empty(), "{} holds no statement", path.display());
        Ok(Transcript {
            path: path.to_owned(),
            steps,
        })
    }

    pub fn statements(&self) -> impl Iterator<Item = &str> {
        self.steps.iter().map(|step| step.sql.as_str())
    }

    /// Fails with every answer that differs. `connect` gets 0 for sessions a and c, and 1 for b.
    pub async fn check(&self, connect: impl AsyncFn(usize) -> Result<Client>) -> Result<()> {
        let mut report = String::new();
        for (step, answer) in self.steps.iter().zip(self.play(connect).await?) {
            // An error's message is compared only if the transcript spells it out.
            if answer != step.expected && without_messages(&answer) != step.expected {
                let (expected, answer) = (step.expected.join("\n"), answer.join("\n"));
                let place = format!("{}:{}", self.path.display(), step.line);
                writeln!(
                    report,
                    "{place}: {}\n-- expected\n{expected}\n-- got\n{answer}\n",
                    step.sql
                )?;
            }
        }
        ensure!(report.is_empty(), report);
        Ok(())
    }

    /// Replaces the file's answers with the server's.
    pub async fn record(&self, connect: impl AsyncFn(usize) -> Result<Client>) -> Result<()> {
        let mut text = String::new();
        for (step, answer) in self.steps.iter().zip(self.play(connect).await?) {
            text.push_str(&step.written);
            without_messages(&answer)
                .iter()
                .try_for_each(|line| writeln!(text, "{line}"))?;
        }
        Ok(std::fs::write(&self.path, text)?)
    }

    async fn play(
        &self,
        connect: impl AsyncFn(usize) -> Result<Client>,
    ) -> Result<Vec<Vec<String>>> {
        let (mut clients, mut answers) = (BTreeMap::new(), Vec::new());
        let mut waiting = BTreeMap::<char, LocalBoxFuture<'_, Answer>>::new();
        for step in &self.steps {
            let place = || format!("{}:{}", self.path.display(), step.line);
            if let Entry::Vacant(entry) = clients.entry(step.session) {
                entry.insert(Arc::new(connect(usize::from(step.session == 'b')).await?));
            }
            let mut running = match waiting.remove(&step.session) {
                Some(running) if step.sql == RESUMES => running,
                None if step.sql != RESUMES => Box::pin(run(clients[&step.session].clone(), step)),
                _ => bail!(
                    "{}: a session resumes if and only if it waits; before this came {:?}",
                    place(),
                    answers.last()
                ),
            };
            answers.push(
                match timeout(
                    if step.expected == [WAITS] {
                        PATIENCE
                    } else {
                        LIMIT
                    },
                    &mut running,
                )
                .await
                {
                    Ok(Ok(lines)) => lines,
                    Ok(Err(error)) => {
                        let error = error
                            .as_db_error()
                            .with_context(|| format!("{}: {error}", place()))?;
                        vec![format!(
                            "ERROR {}: {}",
                            error.code().code(),
                            error.message()
                        )]
                    }
                    Err(_) => {
                        ensure!(step.expected == [WAITS], "{}: no answer", place());
                        waiting.insert(step.session, running);
                        vec![WAITS.to_owned()]
                    }
                },
            );
        }
        ensure!(
            waiting.is_empty(),
            "{} ends while a session waits",
            self.path.display()
        );
        Ok(answers)
    }
}

fn without_messages(answer: &[String]) -> Vec<String> {
    let shortened = |line: &String| {
        if line.starts_with("ERROR ") {
            line[.."ERROR 00000".len()].to_owned()
        } else {
            line.clone()
        }
    };
    answer.iter().map(shortened).collect()
}

/// Puts a value in quotes if blanks or its emptiness would not show.
fn shown(value: Option<&str>) -> String {
    match value {
        None => "NULL".to_owned(),
        Some(text) if text.is_empty() || text.trim() != text || text.contains('\n') => {
            format!("{text:?}")
        }
        Some(text) => text.to_owned(),
    }
}

async fn run(client: Arc<Client>, step: &Step) -> Answer {
    let sql = step.sql.as_str();
    if let Some(sql) = sql.strip_prefix("describe ") {
        let statement = client.prepare(sql).await?;
        let parameters = (1..)
            .zip(statement.params())
            .map(|(number, ty)| format!("${number} {ty}"));
        let columns = statement
            .columns()
            .iter()
            .map(|column| format!("{} {}", column.name(), column.type_()));
        return Ok(vec![
            parameters.chain(columns).collect::<Vec<_>>().join(", "),
        ]);
    }
    if sql.contains("from stdin") {
        let mut sink = pin!(client.copy_in(sql).await?);
        sink.send(std::io::Cursor::new(step.copy_data.clone()))
            .await?;
        return Ok(vec![format!("({} changed)", sink.finish().await?)]);
    }
    if sql.contains("to stdout") {
        let data = client
            .copy_out(sql)
            .await?
            .try_collect::<Vec<_>>()
            .await?
            .concat();
        return Ok(String::from_utf8_lossy(&data)
            .lines()
            .map(|line| shown(Some(line)))
            .collect());
    }
    let (mut lines, mut has_rows) = (Vec::new(), false);
    for message in client.simple_query(sql).await? {
        match message {
            SimpleQueryMessage::RowDescription(_) => has_rows = true,
            SimpleQueryMessage::Row(row) => {
                lines.push(
                    (0..row.len())
                        .map(|column| shown(row.get(column)))
                        .collect::<Vec<_>>()
                        .join(" | "),
                );
            }
            SimpleQueryMessage::CommandComplete(count) => {
                match (std::mem::take(&mut has_rows), count) {
                    (true, 0) if lines.is_empty() => lines.push("(no rows)".to_owned()),
                    (false, 1..) => lines.push(format!("({count} changed)")),
                    _ => {}
                }
            }
            _ => {}
        }
    }
    Ok(lines)
}
