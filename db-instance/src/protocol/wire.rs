//! One client's socket, with a buffer in each direction.
//!
//! Sending only appends to the buffer, so a whole reply leaves in one write. The buffer always ends
//! at the end of a message, and both reading and writing may be dropped without losing a byte.

use std::{fmt::Display, io};

use ashlar_proto::{Transport, network::Connection, security::Certificate, size};
use ashlar_sql::{Client, Column, Notice, SqlError};
use bytes::{BufMut, BytesMut};
use futures::future::BoxFuture;
use pgwire::messages::{
    DecodeContext, Message, PgWireFrontendMessage, ProtocolVersion,
    copy::{CopyDone, CopyOutResponse, MESSAGE_TYPE_BYTE_COPY_DATA},
    data::{FieldDescription, MESSAGE_TYPE_BYTE_DATA_ROW, RowDescription},
    extendedquery::MESSAGE_TYPE_BYTE_PARSE,
    response::{CommandComplete, EmptyQueryResponse, ErrorResponse, NoticeResponse, SslResponse},
    simplequery::MESSAGE_TYPE_BYTE_QUERY,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

/// The largest message from a client that has logged in: room for the largest row, written in hex.
const MAX_MESSAGE_BYTES: usize = 64 << 20;
const MAX_LOGIN_MESSAGE_BYTES: usize = 10_000;
/// The type byte and the length.
const HEADER_BYTES: usize = 5;
const BUFFER_BYTES: usize = 8 << 10;
/// Unsent replies beyond this are written out without being asked for.
const BACKLOG_BYTES: usize = 64 << 10;
/// A buffer that grew past this is given back once it is empty.
const KEPT_BUFFER_BYTES: usize = 256 << 10;

/// Why a connection ends.
pub(super) enum End {
    /// The client left, or wants no answer.
    Quiet,
    /// The client is told this first.
    Fatal(SqlError),
}

impl End {
    pub(super) fn fatal(sqlstate: &'static str, message: impl Into<String>) -> End {
        End::Fatal(SqlError::new(sqlstate, message))
    }

    pub(super) fn violation(problem: impl Display) -> End {
        let message = format!("{problem}; this port speaks version 3 of the PostgreSQL protocol");
        End::fatal("08P01", message)
    }
}

impl From<io::Error> for End {
    fn from(_: io::Error) -> End {
        End::Quiet
    }
}

impl From<SqlError> for End {
    fn from(error: SqlError) -> End {
        End::Fatal(error)
    }
}

pub(super) enum Incoming {
    Message(PgWireFrontendMessage),
    /// A Query or a Parse whose text is not UTF-8. `pgwire` replaces the bad bytes, which would
    /// store something other than what the client sent.
    NotUtf8(PgWireFrontendMessage),
}

pub(super) struct Wire {
    connection: Connection,
    input: BytesMut,
    output: Vec<u8>,
    /// How much of `output` the socket has taken.
    written: usize,
    scratch: BytesMut,
    context: DecodeContext,
    message_limit: usize,
    input_has_grown: bool,
}

impl Wire {
    pub(super) fn new(connection: Connection) -> Wire {
        Wire {
            connection,
            input: BytesMut::new(),
            output: Vec::new(),
            written: 0,
            scratch: BytesMut::new(),
            context: DecodeContext::new(ProtocolVersion::PROTOCOL3_0),
            message_limit: MAX_LOGIN_MESSAGE_BYTES,
            input_has_grown: false,
        }
    }

    /// Accepts a request for TLS.
    pub(super) async fn encrypt(&mut self, transport: &Transport) -> Result<Certificate, End> {
        // Anyone on the way could have added these bytes, and they would pass as encrypted.
        if !self.input.is_empty() {
            return Err(End::violation(
                "unencrypted data follows the request for TLS",
            ));
        }
        self.send(SslResponse::Accept);
        self.write_out().await?;
        let plain = std::mem::replace(&mut self.connection, Box::new(tokio::io::empty()));
        let certificate;
        (self.connection, certificate) = transport.accept_tls(plain).await?;
        Ok(certificate)
    }

    pub(super) fn expect_startup(&mut self) {
        self.context.awaiting_frontend_ssl = false;
    }

    pub(super) fn expect_typed_messages(&mut self) {
        self.context.awaiting_frontend_startup = false;
    }

    pub(super) fn allow_large_messages(&mut self) {
        self.message_limit = MAX_MESSAGE_BYTES;
    }

    pub(super) async fn receive(&mut self) -> Result<Incoming, End> {
        loop {
            if let Some(incoming) = self.decode()? {
                return Ok(incoming);
            }
            if self.input_has_grown && self.input.is_empty() {
                (self.input, self.input_has_grown) = (BytesMut::new(), false);
            }
            // A client that is sending much gets larger reads.
            let room = (self.input.len() * 2).clamp(BUFFER_BYTES, BACKLOG_BYTES);
            self.input.reserve(room);
            self.input_has_grown |= self.input.capacity() > KEPT_BUFFER_BYTES;
            if self.connection.read_buf(&mut self.input).await? == 0 {
                return Err(End::Quiet);
            }
        }
    }

    fn decode(&mut self) -> Result<Option<Incoming>, End> {
        let mut is_utf8 = true;
        if !self.context.awaiting_frontend_startup {
            let Some(&[kind, length @ ..]) = self.input.first_chunk::<HEADER_BYTES>() else {
                return Ok(None);
            };
            let length = u32::from_be_bytes(length) as usize;
            if length > self.message_limit {
                let message = format!(
                    "a message of {length} bytes is over the limit of {}; send smaller statements, or use COPY",
                    size::format(self.message_limit as u64)
                );
                return Err(End::fatal("54000", message));
            }
            let body = self.input.get(HEADER_BYTES..=length).unwrap_or_default();
            let texts = match kind {
                MESSAGE_TYPE_BYTE_QUERY => 1,
                MESSAGE_TYPE_BYTE_PARSE => 2,
                _ => 0,
            };
            is_utf8 = (body.split(|&byte| byte == 0).take(texts))
                .all(|text| str::from_utf8(text).is_ok());
        }
        let message = PgWireFrontendMessage::decode(&mut self.input, &self.context)
            .map_err(End::violation)?;
        Ok(message.map(match is_utf8 {
            true => Incoming::Message,
            false => Incoming::NotUtf8,
        }))
    }

    pub(super) fn send(&mut self, message: impl Message) {
        match message.encode(&mut self.scratch) {
            Ok(()) => self.output.extend_from_slice(&self.scratch),
            // Only the report of a setting can be longer than clients accept.
            Err(error) => tracing::warn!(%error, "left out a message to a client"),
        }
        self.scratch.clear();
        if self.scratch.capacity() > KEPT_BUFFER_BYTES {
            self.scratch = BytesMut::new();
        }
    }

    pub(super) fn send_error(&mut self, severity: &str, error: &SqlError) {
        let mut fields = report(severity, error.sqlstate(), error.message());
        let position = error.position().map(|position| position.to_string());
        let optional = [
            (b'D', error.detail()),
            (b'H', error.hint()),
            (b'P', position.as_deref()),
            (b'W', error.context()),
            (b'n', error.constraint()),
        ];
        for (code, text) in optional {
            fields.extend(text.map(|text| field(code, text)));
        }
        self.send(ErrorResponse::new(fields));
    }

    pub(super) fn has_backlog(&self) -> bool {
        self.output.len() >= BACKLOG_BYTES
    }

    pub(super) async fn write_out(&mut self) -> io::Result<()> {
        while self.written < self.output.len() {
            match self.connection.write(&self.output[self.written..]).await? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                count => self.written += count,
            }
        }
        self.written = 0;
        self.output.clear();
        self.output.shrink_to(KEPT_BUFFER_BYTES);
        self.connection.flush().await
    }

    /// Writes what is left and waits for the client to close. Closing with input unread would
    /// reset the connection, and the client could lose the last message.
    pub(super) async fn finish(&mut self) -> io::Result<()> {
        self.write_out().await?;
        self.connection.shutdown().await?;
        tokio::io::copy(&mut self.connection, &mut tokio::io::sink()).await?;
        Ok(())
    }

    /// Starts a message whose body the caller appends, which saves a copy of every row.
    fn begin(&mut self, kind: u8, body_bytes: usize) {
        self.output.put_u8(kind);
        self.output.put_u32((HEADER_BYTES - 1 + body_bytes) as u32);
    }
}

fn report(severity: &str, sqlstate: &str, message: &str) -> Vec<(u8, String)> {
    vec![
        field(b'S', severity),
        field(b'V', severity),
        field(b'C', sqlstate),
        field(b'M', message),
    ]
}

/// A zero in quoted input would end the field early.
fn field(code: u8, text: &str) -> (u8, String) {
    (code, text.replace('\0', "\\0"))
}

impl Client for Wire {
    fn columns(&mut self, columns: &[Column]) {
        let describe = |column: &Column| {
            FieldDescription::new(
                column.name.clone(),
                0,
                0,
                column.type_oid,
                column.type_size,
                column.type_modifier,
                column.binary.into(),
            )
        };
        self.send(RowDescription::new(columns.iter().map(describe).collect()));
    }

    fn row(&mut self, count: u16, fields: &[u8]) {
        self.begin(MESSAGE_TYPE_BYTE_DATA_ROW, size_of::<u16>() + fields.len());
        self.output.put_u16(count);
        self.output.extend_from_slice(fields);
    }

    fn complete(&mut self, tag: &str) {
        self.send(CommandComplete::new(tag.to_owned()));
    }

    fn empty(&mut self) {
        self.send(EmptyQueryResponse::new());
    }

    fn notice(&mut self, notice: &Notice) {
        let fields = report(notice.severity, notice.sqlstate, &notice.message);
        self.send(NoticeResponse::new(fields));
    }

    fn copy_out_start(&mut self, columns: u16) {
        let formats = vec![0; columns.into()];
        self.send(CopyOutResponse::new(0, columns as i16, formats));
    }

    fn copy_out_data(&mut self, line: &[u8]) {
        self.begin(MESSAGE_TYPE_BYTE_COPY_DATA, line.len());
        self.output.extend_from_slice(line);
    }

    fn copy_out_done(&mut self) {
        self.send(CopyDone::new());
    }

    fn flush(&mut self) -> BoxFuture<'_, io::Result<()>> {
        Box::pin(self.write_out())
    }
}
