//! COPY's text and CSV formats, as PostgreSQL defines them, and the loading of rows from them.

use std::ops::Range;

use ashlar_engine::Transaction;
use memchr::{memchr2, memchr3};

use super::Execution;
use super::modify::check_row;
use crate::bind::tree::Action;
use crate::dictionary::store::Writer;
use crate::error::{Result, SqlError, error};
use crate::function::MAX_VALUE_BYTES;
use crate::parse::ast::CopyFormat;
use crate::types::{TimeZone, Type, Value, cast, text};

/// Room for the longest row, were it all written in hexadecimal.
const MAX_LINE_BYTES: usize = 2 * MAX_VALUE_BYTES + (1 << 20);
const END_MARKER: &[u8] = b"\\.";

/// Appends one field; None is NULL.
pub fn write_field(format: &CopyFormat, field: Option<&[u8]>, out: &mut Vec<u8>) {
    let Some(field) = field else {
        return out.extend_from_slice(format.null.as_bytes());
    };
    if !format.csv {
        for byte in field {
            match text::ESCAPES
                .iter()
                .find(|(_, control)| *byte < b' ' && control == byte)
            {
                Some((letter, _)) => out.extend([b'\\', *letter]),
                None if *byte == b'\\' || *byte == format.delimiter => out.extend([b'\\', *byte]),
                None => out.push(*byte),
            }
        }
    } else if field == format.null.as_bytes()
        || field == END_MARKER
        || field
            .iter()
            .any(|byte| [format.delimiter, format.quote, b'\n', b'\r'].contains(byte))
    {
        out.push(format.quote);
        for byte in field {
            out.extend((*byte == format.quote || *byte == format.escape).then_some(format.escape));
            out.push(*byte);
        }
        out.push(format.quote);
    } else {
        out.extend_from_slice(field);
    }
}

/// Cuts chunks of any size into lines, and lines into fields.
#[derive(Default)]
struct Reader {
    buffer: Vec<u8>,
    /// Where the next line starts, and how far it has been searched for its end.
    start: usize,
    scanned: usize,
    quoted: bool,
    /// How the first line ended; all must end alike.
    line_end: Option<&'static [u8]>,
    /// The fields of the latest line, as parts of `unescaped`.
    fields: Vec<Option<Range<usize>>>,
    unescaped: Vec<u8>,
}

impl Reader {
    fn append(&mut self, data: &[u8]) -> Result<()> {
        self.buffer.drain(..self.start);
        self.scanned -= std::mem::take(&mut self.start);
        if self.buffer.len() > MAX_LINE_BYTES {
            return Err(error!(
                LIMIT,
                "a line of COPY data is longer than {MAX_LINE_BYTES} bytes"
            )
            .with_hint("Look for an unclosed quote."));
        }
        self.buffer.extend_from_slice(data);
        Ok(())
    }

    /// The next whole line. A byte whose meaning depends on the following one waits for that, unless this is the `last` data.
    fn line(&mut self, format: &CopyFormat, last: bool) -> Result<Option<Range<usize>>> {
        let special = if format.csv { format.quote } else { b'\\' };
        loop {
            let rest = &self.buffer[self.scanned..];
            let found = if self.quoted {
                memchr2(format.quote, format.escape, rest)
            } else {
                memchr3(b'\n', b'\r', special, rest)
            };
            self.scanned += found.unwrap_or(rest.len());
            let ending: &[u8] = match self.buffer[self.scanned..] {
                [] if last && self.quoted => {
                    return Err(error!(BAD_COPY, "unterminated CSV quoted field"));
                }
                [] if last && self.start < self.scanned => b"",
                [] => return Ok(None),
                [b'\n', ..] => b"\n",
                [_] if !last => return Ok(None),
                [b'\r', b'\n', ..] => b"\r\n",
                [b'\r', ..] => b"\r",
                [byte, ref after @ ..] => {
                    let escapes = after.first().is_some_and(|next| {
                        !format.csv || self.quoted && is_escape(format, byte, *next)
                    });
                    self.quoted ^= format.csv && !escapes && byte == format.quote;
                    self.scanned += 1 + usize::from(escapes);
                    continue;
                }
            };
            if !ending.is_empty() && *self.line_end.get_or_insert(ending) != ending {
                return Err(error!(BAD_COPY, "line ends differently from the first line")
                    .with_hint("Inside a value, write a line end as \\n or \\r, or in CSV put the value in quotes."));
            }
            let line = self.start..self.scanned;
            self.scanned += ending.len();
            self.start = self.scanned;
            return Ok(Some(line));
        }
    }

    /// Stops after `most` fields.
    fn split(&mut self, format: &CopyFormat, line: Range<usize>, most: usize) {
        let (mut rest, special) = (
            &self.buffer[line],
            if format.csv { format.quote } else { b'\\' },
        );
        self.fields.clear();
        self.unescaped.clear();
        while self.fields.len() < most {
            let (raw, start) = (rest, self.unescaped.len());
            while !rest.is_empty() && rest[0] != format.delimiter {
                let plain = rest
                    .iter()
                    .position(|byte| *byte == format.delimiter || *byte == special)
                    .unwrap_or(rest.len());
                self.unescaped.extend_from_slice(&rest[..plain]);
                rest = match &rest[plain..] {
                    [byte, after @ ..] if *byte == special && format.csv => {
                        unquote(format, after, &mut self.unescaped)
                    }
                    [byte, after @ ..] if *byte == special => {
                        let (byte, length) = text::unescape(after);
                        self.unescaped.push(byte);
                        &after[length..]
                    }
                    other => other,
                };
            }
            let is_null = raw[..raw.len() - rest.len()] == *format.null.as_bytes();
            self.fields
                .push((!is_null).then_some(start..self.unescaped.len()));
            let Some(after) = rest.get(1..) else { return };
            rest = after;
        }
    }
}

fn is_escape(format: &CopyFormat, byte: u8, next: u8) -> bool {
    byte == format.escape && (next == format.quote || next == format.escape)
}

/// Copies up to the closing quote, and returns what follows it.
fn unquote<'a>(format: &CopyFormat, mut rest: &'a [u8], out: &mut Vec<u8>) -> &'a [u8] {
    loop {
        let (byte, length) = match *rest {
            [byte, next, ..] if is_escape(format, byte, next) => (next, 2),
            [byte, ..] if byte != format.quote => (byte, 1),
            _ => return rest.get(1..).unwrap_or_default(),
        };
        out.push(byte);
        rest = &rest[length..];
    }
}

fn read_value(field: &[u8], ty: Type, zone: &TimeZone, value: &mut Value) -> Result<()> {
    let field = text::utf8(field)?;
    if cast::fits_unchanged(field, ty) {
        value.set_text(field);
        return Ok(());
    }
    *value = text::read(field, ty, zone)?;
    cast::constrain(value, ty, false)
}

/// A COPY FROM under way.
pub struct Loader {
    execution: Execution,
    reader: Reader,
    writer: Writer,
    lines: u64,
    ended: bool,
}

impl Loader {
    pub fn new(execution: Execution) -> Self {
        Self {
            execution,
            reader: Reader::default(),
            writer: Writer::default(),
            lines: 0,
            ended: false,
        }
    }

    /// Loads the lines that `data` completes; with `last`, all that is left. Returns the rows so far.
    pub async fn load(
        &mut self,
        transaction: &mut Transaction,
        data: &[u8],
        last: bool,
    ) -> Result<u64> {
        let plan = self.execution.plan().clone();
        let Action::CopyIn(new, columns, format) = &plan.statement.action else {
            unreachable!("a loader runs a COPY FROM")
        };
        let table = &new.row.table;
        let place = |line: u64| format!("COPY {}, line {line}", table.name());
        if !self.ended {
            self.reader
                .append(data)
                .map_err(|error| error.with_context(place(self.lines + 1)))?;
        }
        while !self.ended {
            let Some(line) = self
                .reader
                .line(format, last)
                .map_err(|error| error.with_context(place(self.lines + 1)))?
            else {
                break;
            };
            self.lines += 1;
            self.ended = self.reader.buffer[line.clone()] == *END_MARKER;
            if self.ended || format.header && self.lines == 1 {
                continue;
            }
            let (
                number,
                Execution {
                    runner,
                    root,
                    count,
                    ..
                },
            ) = (self.lines, &mut self.execution);
            let located = |error: SqlError| error.with_context(place(number));
            self.reader.split(format, line, columns.len() + 1);
            if self.reader.fields.len() != columns.len() {
                return Err(located(match columns.get(self.reader.fields.len()) {
                    Some(column) => error!(
                        BAD_COPY,
                        "missing data for column \"{}\"", table.columns[*column].name
                    ),
                    None => error!(BAD_COPY, "extra data after last expected column"),
                }));
            }
            for (field, column) in self.reader.fields.drain(..).zip(columns) {
                let (value, column) = (
                    &mut runner.machine.slots[new.row.first + column],
                    &table.columns[*column],
                );
                match field {
                    None => *value = Value::Null,
                    Some(field) => read_value(
                        &self.reader.unescaped[field],
                        column.ty,
                        &runner.machine.context.settings.zone,
                        value,
                    )
                    .map_err(|error| {
                        error.with_context(format!("{}, column {}", place(number), column.name))
                    })?,
                }
            }
            runner.pull_once(&mut **root).await.map_err(located)?;
            check_row(&runner.machine, new).map_err(located)?;
            *count += 1;
            if self
                .writer
                .queue(table, &runner.machine.slots[new.row.columns()])
            {
                self.writer.flush(transaction, table).await?;
            }
        }
        if last {
            self.writer.finish(transaction, table).await?;
        }
        Ok(self.execution.count)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn any_format() -> impl Strategy<Value = CopyFormat> {
        let format = |csv, delimiter, escape, null: &str| CopyFormat {
            csv,
            header: false,
            delimiter,
            quote: b'"',
            escape,
            null: null.into(),
        };
        prop::sample::select(vec![
            format(false, b'\t', b'"', "\\N"),
            format(true, b',', b'"', ""),
            format(true, b';', b'\\', "N"),
        ])
    }

    #[test]
    fn a_line_of_delimiters_is_split_no_further_than_asked() {
        let format = CopyFormat {
            csv: true,
            header: false,
            delimiter: b',',
            quote: b'"',
            escape: b'"',
            null: "".into(),
        };
        let mut reader = Reader::default();
        reader.append(&[b','; 1000]).unwrap();
        reader.split(&format, 0..1000, 3);
        assert_eq!(reader.fields.len(), 3);
    }

    proptest! {
        #[test]
        fn rows_survive_any_chunking(
            format in any_format(),
            rows in prop::collection::vec(prop::collection::vec(prop::option::of("[aN.,;\t\r\n\"\\\\]{0,5}"), 1..4), 0..5),
            line_end in prop::sample::select(vec!["\n", "\r\n", "\r"]),
            chunk in 1..9usize,
        ) {
            let mut data = Vec::new();
            for row in &rows {
                for (place, field) in row.iter().enumerate() {
                    data.extend((place > 0).then_some(format.delimiter));
                    write_field(&format, field.as_ref().map(String::as_bytes), &mut data);
                }
                data.extend(line_end.bytes());
            }
            let (mut reader, mut read) = (Reader::default(), Vec::new());
            for piece in data.chunks(chunk).chain([&[][..]]) {
                reader.append(piece).unwrap();
                while let Some(line) = reader.line(&format, piece.is_empty()).unwrap() {
                    reader.split(&format, line, 4);
                    let text = |field: Range<usize>| String::from_utf8(reader.unescaped[field].to_vec()).unwrap();
                    read.push(reader.fields.iter().map(|field| field.clone().map(text)).collect::<Vec<_>>());
                }
            }
            prop_assert_eq!(read, rows);
        }
    }
}
