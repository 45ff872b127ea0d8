//! A small client of the PostgreSQL protocol: log in, send a query, read its replies one by one.

use anyhow::{Context, Result, anyhow, bail};
use ashlar_proto::{Transport, network::Connection};
use bytes::BytesMut;
use pgwire::{
    api::auth::sasl::scram::ScramClientAuth,
    messages::{
        DecodeContext, Message, PgWireBackendMessage as Backend, ProtocolVersion,
        startup::{Authentication, SASLInitialResponse, SASLResponse, Startup},
    },
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::output::printable;

const READ_BYTES: usize = 16 << 10;

pub struct Login<'a> {
    pub database: &'a str,
    pub user: &'a str,
    pub password: &'a str,
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct WrongPassword(String);

pub struct Client {
    connection: Connection,
    input: BytesMut,
}

impl Client {
    pub async fn connect(
        transport: &Transport,
        address: &str,
        login: &Login<'_>,
    ) -> Result<Client> {
        let mut client = Client::knock(transport, address, login.database, login.user).await?;
        client.authenticate(login.password).await?;
        while !matches!(
            client.receive_unless_error().await?,
            Backend::ReadyForQuery(_)
        ) {}
        Ok(client)
    }

    /// Goes as far as being asked for a password, which shows that the instance serves SQL.
    pub async fn knock(
        transport: &Transport,
        address: &str,
        database: &str,
        user: &str,
    ) -> Result<Client> {
        let mut client = Client {
            connection: transport.connect_sql(address).await?,
            input: BytesMut::new(),
        };
        let mut startup = Startup::new();
        let parameters = [
            ("user", user),
            ("database", database),
            ("application_name", "cluster-admin"),
        ];
        (startup.parameters).extend(parameters.map(|(key, value)| (key.into(), value.into())));
        client.send(startup).await?;
        match client.receive_unless_error().await? {
            Backend::Authentication(Authentication::SASL(_)) => Ok(client),
            _ => Err(unexpected()),
        }
    }

    async fn authenticate(&mut self, password: &str) -> Result<()> {
        use Authentication::{SASLContinue, SASLFinal};
        let scram = ScramClientAuth::new(String::new(), password.to_owned());
        let (first, scram) = scram.build_client_first()?;
        let first = SASLInitialResponse::new("SCRAM-SHA-256".to_owned(), Some(first.into()));
        self.send(first).await?;
        let Backend::Authentication(SASLContinue(challenge)) = self.receive_unless_error().await?
        else {
            return Err(unexpected());
        };
        let (proof, scram) = scram.build_client_final(&challenge)?;
        self.send(SASLResponse::new(proof.into())).await?;
        let Backend::Authentication(SASLFinal(signature)) = self.receive_unless_error().await?
        else {
            return Err(unexpected());
        };
        Ok(scram.verify_server_final(&signature)?)
    }

    pub async fn send(&mut self, message: impl Message) -> Result<()> {
        let mut bytes = BytesMut::new();
        message.encode(&mut bytes)?;
        self.connection
            .write_all(&bytes)
            .await
            .and(self.connection.flush().await)
            .context("the connection to the instance is lost; check `cluster-admin status`")
    }

    pub async fn receive(&mut self) -> Result<Backend> {
        let context = DecodeContext::new(ProtocolVersion::PROTOCOL3_0);
        loop {
            if let Some(message) = Backend::decode(&mut self.input, &context)? {
                return Ok(message);
            }
            self.input.reserve(READ_BYTES);
            if !matches!(self.connection.read_buf(&mut self.input).await, Ok(1..)) {
                bail!(
                    "the instance closed the connection; a commit in progress may or may not have \
                     taken effect"
                );
            }
        }
    }

    async fn receive_unless_error(&mut self) -> Result<Backend> {
        match self.receive().await? {
            Backend::ErrorResponse(error) if error.fields.contains(&(b'C', "28P01".into())) => {
                Err(WrongPassword(describe(&error.fields)).into())
            }
            Backend::ErrorResponse(error) => bail!(describe(&error.fields)),
            message => Ok(message),
        }
    }
}

fn unexpected() -> anyhow::Error {
    anyhow!("the server does not use SCRAM-SHA-256; check the address")
}

/// An error or a notice, in words.
pub fn describe(fields: &[(u8, String)]) -> String {
    let field = |wanted| {
        let (_, text) = fields.iter().find(|(code, _)| *code == wanted)?;
        Some(printable(text))
    };
    let [message, sqlstate] = [b'M', b'C'].map(|code| field(code).unwrap_or_default());
    let mut text = format!("{message} (SQLSTATE {sqlstate})");
    for (code, label) in [(b'D', "detail"), (b'H', "hint"), (b'W', "where")] {
        text.extend(field(code).map(|more| format!("\n{label}: {more}")));
    }
    text
}
