//! What a session sends to its client, and the encoding of rows for it.

use futures::future::BoxFuture;

use crate::bind::tree::Output;
use crate::error::{Notice, Result, error};
use crate::execute::copy;
use crate::function::check_row_size;
use crate::parse::ast::CopyFormat;
use crate::types::{TimeZone, Value, binary, text};

/// The client is asked to flush after about this many bytes of rows.
const FLUSH_BYTES: usize = 64 << 10;
/// About what the protocol adds to a row, a heading or a tag.
const FRAMING_BYTES: usize = 16;

/// Where a session's replies go. All methods but `flush` only add to a buffer.
pub trait Client: Send {
    /// RowDescription. Only [`Session::query`](crate::Session::query) calls it.
    fn columns(&mut self, columns: &[Column]);
    /// DataRow. Each of the `count` fields is a 32-bit length, or -1 for NULL, and its bytes.
    fn row(&mut self, count: u16, fields: &[u8]);
    /// CommandComplete.
    fn complete(&mut self, tag: &str);
    /// EmptyQueryResponse.
    fn empty(&mut self);
    /// NoticeResponse.
    fn notice(&mut self, notice: &Notice);
    /// CopyOutResponse, in text format.
    fn copy_out_start(&mut self, columns: u16);
    /// CopyData.
    fn copy_out_data(&mut self, line: &[u8]);
    /// CopyDone.
    fn copy_out_done(&mut self);
    /// Sends the buffer. The future may be dropped, and must then leave the unsent bytes there.
    fn flush(&mut self) -> BoxFuture<'_, std::io::Result<()>>;
}

/// A column of a result.
#[derive(Clone, Debug, PartialEq)]
pub struct Column {
    /// Its heading.
    pub name: String,
    /// PostgreSQL's number for its type.
    pub type_oid: u32,
    /// In bytes; negative if it varies.
    pub type_size: i16,
    /// The length or precision as PostgreSQL encodes it, or -1.
    pub type_modifier: i32,
    /// Whether its values are sent in binary.
    pub binary: bool,
}

/// What a prepared statement takes and gives.
#[derive(Clone, Debug)]
pub struct Description {
    /// The type of each parameter.
    pub parameters: Vec<u32>,
    /// None if it returns no rows.
    pub columns: Option<Vec<Column>>,
}

/// Where a message has left the session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    /// The client has been told of completion.
    Done,
    /// The portal has given as many rows as were asked for.
    Suspended,
    /// The session waits for the data of a COPY.
    CopyIn {
        /// How many fields each line has.
        columns: u16,
    },
}

/// The format of one of several values: no codes mean text, and one code counts for all.
pub fn is_binary(codes: &[i16], place: usize) -> bool {
    codes.get(place).or(codes.first()) == Some(&1)
}

pub fn describe(outputs: &[Output], codes: &[i16]) -> Vec<Column> {
    let column = |(place, output): (usize, &Output)| Column {
        name: output.name.clone(),
        type_oid: output.ty.oid(),
        type_size: output.ty.size(),
        type_modifier: output.ty.modifier(),
        binary: is_binary(codes, place),
    };
    outputs.iter().enumerate().map(column).collect()
}

/// Encodes rows, in buffers that last as long as the session.
#[derive(Default)]
pub struct Encoder {
    row: Vec<u8>,
    field: Vec<u8>,
    unflushed: usize,
}

impl Encoder {
    pub fn data_row(
        &mut self,
        client: &mut dyn Client,
        outputs: &[Output],
        slots: &[Value],
        codes: &[i16],
        zone: &TimeZone,
    ) -> Result<()> {
        self.row.clear();
        for (place, output) in outputs.iter().enumerate() {
            let value = &slots[output.slot];
            binary::write_field(value, &mut self.row, |out| match is_binary(codes, place) {
                true => binary::write(value, output.ty, out),
                false => text::write(value, output.ty, zone, out),
            });
            check_row_size(self.row.len())?;
        }
        client.row(outputs.len() as u16, &self.row);
        Ok(())
    }

    /// Without slots, the line of headings.
    pub fn copy_line(
        &mut self,
        client: &mut dyn Client,
        outputs: &[Output],
        slots: Option<&[Value]>,
        format: &CopyFormat,
        zone: &TimeZone,
    ) -> Result<()> {
        self.row.clear();
        for (place, output) in outputs.iter().enumerate() {
            let value = slots.map(|slots| &slots[output.slot]);
            self.field.clear();
            match value {
                Some(value) => text::write(value, output.ty, zone, &mut self.field),
                None => self.field.extend(output.name.bytes()),
            }
            self.row.extend((place > 0).then_some(format.delimiter));
            copy::write_field(
                format,
                (!value.is_some_and(Value::is_null)).then_some(&self.field),
                &mut self.row,
            );
            check_row_size(self.row.len())?;
        }
        self.row.push(b'\n');
        client.copy_out_data(&self.row);
        Ok(())
    }

    pub fn columns(&mut self, client: &mut dyn Client, outputs: &[Output]) {
        self.unflushed += outputs
            .iter()
            .map(|output| output.name.len() + FRAMING_BYTES)
            .sum::<usize>();
        client.columns(&describe(outputs, &[]));
    }

    /// Follows each row, and each statement of a script, so that a slow client holds the session back.
    pub async fn pace(&mut self, client: &mut dyn Client) -> Result<()> {
        self.unflushed += self.row.len() + FRAMING_BYTES;
        self.row.clear();
        if self.unflushed >= FLUSH_BYTES {
            self.unflushed = 0;
            if self.row.capacity() > FLUSH_BYTES {
                (self.row, self.field) = Default::default();
            }
            client.flush().await.map_err(|cause| {
                error!(
                    CONNECTION_FAILURE,
                    "could not send rows to the client: {cause}"
                )
                .fatal()
            })?;
        }
        Ok(())
    }
}
