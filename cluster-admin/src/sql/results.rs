//! Prints a query's rows as they arrive, holding at most a page of them.

use anyhow::{Context, Result};
use pgwire::{
    api::Type,
    messages::data::{DataRow, FieldDescription},
};

use crate::output::{self, Table};

/// How much text is gathered to choose the widths of a table's columns.
const PAGE_BYTES: usize = 1 << 20;

pub struct Results {
    columns: Vec<FieldDescription>,
    /// `None` for JSON.
    table: Option<Table>,
    /// The last JSON object, which is held back until it is known whether a comma follows.
    last_object: Option<String>,
    rows: u64,
    page_bytes: usize,
}

impl Results {
    pub fn begin(columns: Vec<FieldDescription>, as_json: bool) -> Result<Results> {
        let headings = (columns.iter()).map(|column| (column.name.as_str(), is_number(column)));
        let table = (!as_json).then(|| Table::new(headings));
        if as_json {
            output::line("[")?;
        }
        Ok(Results {
            columns,
            table,
            last_object: None,
            rows: 0,
            page_bytes: 0,
        })
    }

    pub fn push(&mut self, row: &DataRow) -> Result<()> {
        let values = values(row).context("the server sent a malformed row")?;
        self.rows += 1;
        let Some(table) = &mut self.table else {
            let members: Vec<_> = (self.columns.iter().zip(values))
                .map(|(column, value)| format!("{}: {}", quote(&column.name), json(column, value)))
                .collect();
            let object = format!("  {{{}}}", members.join(", "));
            if let Some(before) = self.last_object.replace(object) {
                output::line(format_args!("{before},"))?;
            }
            return Ok(());
        };
        table.push(values.into_iter().map(Option::unwrap_or_default));
        self.page_bytes += row.data.len() + 1;
        if self.page_bytes >= PAGE_BYTES {
            self.page_bytes = 0;
            table.print()?;
        }
        Ok(())
    }

    pub fn end(self) -> Result<()> {
        match self.table {
            Some(mut table) => {
                table.print()?;
                let plural = if self.rows == 1 { "" } else { "s" };
                output::line(format_args!("({} row{plural})", self.rows))?;
            }
            None => {
                self.last_object.map(output::line).transpose()?;
                output::line("]")?;
            }
        }
        Ok(())
    }
}

pub fn values(row: &DataRow) -> Option<Vec<Option<&str>>> {
    let mut rest = &row.data[..];
    let next = |_| {
        let length = i32::from_be_bytes(rest.split_off(..4)?.try_into().ok()?);
        Some(match usize::try_from(length) {
            Ok(length) => Some(str::from_utf8(rest.split_off(..length)?).ok()?),
            Err(_) => None,
        })
    };
    (0..row.field_count).map(next).collect()
}

fn is_number(column: &FieldDescription) -> bool {
    use Type as T;
    [T::INT2, T::INT4, T::INT8, T::FLOAT4, T::FLOAT8, T::NUMERIC]
        .iter()
        .any(|number| number.oid() == column.type_id)
}

/// Numbers keep all their digits. `NaN` and `Infinity`, which JSON lacks, become strings.
fn json(column: &FieldDescription, value: Option<&str>) -> String {
    match value {
        None => "null".to_owned(),
        Some(text) if column.type_id == Type::BOOL.oid() => (text == "t").to_string(),
        Some(text) if is_number(column) && text.ends_with(|c: char| c.is_ascii_digit()) => {
            text.to_owned()
        }
        Some(text) => quote(text),
    }
}

fn quote(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}
