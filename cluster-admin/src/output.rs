//! What commands print: aligned tables, JSON, and questions.
//!
//! Names that users chose are shown as text, so control characters never reach the terminal.

use std::io::{self, IsTerminal, Write};

use anyhow::{Result, anyhow, bail};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use unicode_width::UnicodeWidthStr;

/// Whoever was reading the output has left.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub struct Closed;

/// Unlike `print!`, this reports a closed pipe instead of panicking.
pub fn bytes(bytes: &[u8]) -> Result<()> {
    io::stdout()
        .write_all(bytes)
        .map_err(|error| match error.kind() {
            io::ErrorKind::BrokenPipe => Closed.into(),
            _ => anyhow!("cannot write to standard output: {error}"),
        })
}

pub fn line(text: impl std::fmt::Display) -> Result<()> {
    bytes(format!("{text}\n").as_bytes())
}

pub fn bullets(items: &[String]) -> Result<()> {
    items
        .iter()
        .try_for_each(|item| line(format_args!("  - {}", printable(item))))
}

pub fn json(value: &impl Serialize) -> Result<()> {
    line(serde_json::to_string_pretty(value)?)
}

/// Something that is listed: as a row of a table, or by its fields in JSON.
pub trait Listed: Serialize {
    /// A heading that begins with `>` is for a column of numbers, aligned to the right.
    const HEADINGS: &[&str];

    fn cells(&self) -> Vec<String>;
}

pub fn list<T: Listed>(items: &[T], as_json: bool) -> Result<()> {
    if as_json {
        return json(&items);
    }
    bytes(table(items).as_bytes())
}

pub fn table<T: Listed>(items: &[T]) -> String {
    let mut table = Table::new(T::HEADINGS.iter().map(|heading| {
        let name = heading.trim_start_matches('>');
        (name, name.len() < heading.len())
    }));
    for item in items {
        table.push(item.cells());
    }
    table.render()
}

/// Rows that are printed with their columns aligned.
pub struct Table {
    widths: Vec<usize>,
    to_the_right: Vec<bool>,
    rows: Vec<Vec<String>>,
}

impl Table {
    /// Takes each column's heading, and whether it is aligned to the right.
    pub fn new<'a>(columns: impl Iterator<Item = (&'a str, bool)>) -> Table {
        let (headings, to_the_right): (Vec<_>, Vec<_>) = columns.unzip();
        let mut table = Table {
            widths: vec![0; headings.len()],
            to_the_right,
            rows: Vec::new(),
        };
        table.push(headings);
        table
    }

    pub fn push(&mut self, cells: impl IntoIterator<Item = impl AsRef<str>>) {
        let cells: Vec<_> = (cells.into_iter().map(|cell| printable(cell.as_ref()))).collect();
        for (width, cell) in self.widths.iter_mut().zip(&cells) {
            *width = cell.width().max(*width);
        }
        self.rows.push(cells);
    }

    /// Prints the rows pushed so far, and forgets them. Later rows keep at least these widths.
    pub fn print(&mut self) -> Result<()> {
        bytes(self.render().as_bytes())
    }

    fn render(&mut self) -> String {
        let mut text = String::new();
        for row in self.rows.drain(..) {
            let mut line = String::new();
            for ((cell, width), right) in row.iter().zip(&self.widths).zip(&self.to_the_right) {
                let gap = " ".repeat(width - cell.width());
                line.extend(match right {
                    true => [&gap, cell, "  "],
                    false => [cell, &gap, "  "],
                });
            }
            text.extend([line.trim_end(), "\n"]);
        }
        text
    }
}

/// Whole mebibytes, the unit of sizes in JSON.
pub fn megabytes(bytes: u64) -> u64 {
    bytes >> 20
}

pub fn show_megabytes(megabytes: u64) -> String {
    ashlar_proto::size::format(megabytes << 20)
}

pub fn percent_used(total: u64, free: u64) -> u64 {
    (100.0 * total.saturating_sub(free) as f64 / total.max(1) as f64).round() as u64
}

/// `1 file`, `2 files`.
pub fn count(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// To the second, as in `3m 20s`.
pub fn duration(duration: std::time::Duration) -> String {
    humantime::format_duration(std::time::Duration::from_secs(duration.as_secs())).to_string()
}

/// In UTC, to the second.
pub fn time(time: std::time::SystemTime) -> String {
    humantime::format_rfc3339_seconds(time).to_string()
}

/// A bar that counts bytes. It shows only on a terminal, and goes when it is dropped.
pub fn progress(bytes: u64) -> Result<ProgressBar> {
    let template = "{wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left";
    Ok(ProgressBar::new(bytes)
        .with_style(ProgressStyle::with_template(template)?)
        .with_finish(ProgressFinish::AndClear))
}

pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        match character.is_control() {
            true => shown.extend(character.escape_default()),
            false => shown.push(character),
        }
    }
    shown
}

/// Asks before data is destroyed. `action` completes "About to ...".
pub fn confirm(action: &str, yes: bool) -> Result<()> {
    if yes {
        return Ok(());
    }
    if !io::stdin().is_terminal() {
        bail!("this would {action}, and there is no terminal to ask on; add --yes to go ahead");
    }
    eprint!("About to {action}. This cannot be undone. Go ahead? [y/N] ");
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    if !matches!(answer.trim().to_lowercase().as_str(), "y" | "yes") {
        bail!("nothing was changed");
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn aligns_by_width_on_screen_and_escapes_controls() {
        let mut table = Table::new([("NAME", false), ("SIZE", true)].into_iter());
        table.push(["日本語", "7"]);
        table.push(["a\nb", "12345"]);
        let expected = "NAME     SIZE\n日本語      7\na\\nb    12345\n";
        assert_eq!(table.render(), expected);
    }
}
