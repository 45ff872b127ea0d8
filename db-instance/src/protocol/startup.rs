//! From a new connection to an authenticated user: the opening packets, then SCRAM-SHA-256.

use ashlar_proto::{Transport, security::Certificate};
use ashlar_sql::{Server, Session};
use pgwire::{
    api::auth::sasl::scram::{SCRAM_ITERATIONS, ScramSecret, ScramServerAuth, gen_salted_password},
    error::PgWireError,
    messages::{
        PgWireFrontendMessage as Frontend, SslNegotiationMetaMessage,
        cancel::CancelRequest,
        response::SslResponse,
        startup::{Authentication, NegotiateProtocolVersion, PasswordMessageFamily, Startup},
    },
};

use super::wire::{End, Incoming, Wire};

const MECHANISM: &str = "SCRAM-SHA-256";
/// The same, bound to the certificate, so that it cannot be relayed.
const BOUND_MECHANISM: &str = "SCRAM-SHA-256-PLUS";
const SALT_BYTES: usize = 16;
/// Startup parameters that begin with this ask for extensions of the protocol.
const EXTENSION_PREFIX: &str = "_pq_.";

/// What a connection is for.
pub(super) enum Opening {
    Login(Login),
    Cancel(CancelRequest),
}

pub(super) struct Login {
    pub user: String,
    pub parameters: Vec<(String, String)>,
    /// What the client was shown, if the connection is encrypted.
    pub certificate: Option<Certificate>,
}

/// Starts TLS if that is asked for and there is a certificate, and reads the packet that follows.
pub(super) async fn read_opening(wire: &mut Wire, transport: &Transport) -> Result<Opening, End> {
    let mut certificate = None;
    loop {
        match wire.receive().await? {
            Incoming::Message(Frontend::SslNegotiation(SslNegotiationMetaMessage::None)) => {
                wire.expect_startup();
            }
            Incoming::Message(Frontend::SslNegotiation(
                SslNegotiationMetaMessage::PostgresSsl(_),
            )) if transport.has_tls() && certificate.is_none() => {
                certificate = Some(wire.encrypt(transport).await?);
            }
            Incoming::Message(Frontend::SslNegotiation(_)) => {
                // The same byte declines both TLS and GSSAPI.
                wire.send(SslResponse::Refuse);
                wire.write_out().await?;
            }
            Incoming::Message(Frontend::CancelRequest(request)) => {
                return Ok(Opening::Cancel(request));
            }
            Incoming::Message(Frontend::Startup(startup)) => {
                wire.expect_typed_messages();
                return login(wire, startup, certificate).map(Opening::Login);
            }
            _ => return Err(End::violation("expected a startup message")),
        }
    }
}

fn login(
    wire: &mut Wire,
    startup: Startup,
    certificate: Option<Certificate>,
) -> Result<Login, End> {
    let user = startup.parameters.get("user").cloned().ok_or_else(|| {
        End::fatal(
            "28000",
            "no user was named; add one to the connection string",
        )
    })?;
    let (extensions, parameters): (Vec<_>, Vec<_>) =
        (startup.parameters.into_iter()).partition(|(name, _)| name.starts_with(EXTENSION_PREFIX));
    if startup.protocol_number_minor != 0 || !extensions.is_empty() {
        wire.send(NegotiateProtocolVersion::new(
            Startup::PROTOCOL_VERSION_3_0,
            extensions.into_iter().map(|(name, _)| name).collect(),
        ));
    }
    Ok(Login {
        user,
        parameters,
        certificate,
    })
}

/// Checks the user's password. A user who does not exist goes through the same exchange, and fails
/// as a wrong password does.
pub(super) async fn authenticate(
    wire: &mut Wire,
    server: &Server,
    Login {
        user,
        certificate,
        parameters,
    }: &Login,
    decoy_secret: &[u8],
) -> Result<Session, End> {
    let refuse = |error: PgWireError| match error {
        PgWireError::InvalidPassword(_) => End::fatal(
            "28P01",
            format!("password authentication failed for user \"{user}\""),
        ),
        other => End::violation(other),
    };

    let (mut scram, mut mechanisms) = (ScramServerAuth::new(), vec![MECHANISM.to_owned()]);
    if certificate
        .as_ref()
        .is_some_and(|it| scram.configure_certificate(it.pem.as_bytes()).is_ok())
    {
        mechanisms.insert(0, BOUND_MECHANISM.to_owned());
    }
    let offer = Authentication::SASL(mechanisms.clone());
    let first = (ask(wire, offer).await?.into_sasl_initial_response()).map_err(refuse)?;
    if !mechanisms.contains(&first.auth_method) {
        return Err(End::violation(format!(
            "only {MECHANISM} authentication is offered"
        )));
    }
    let verifier = server.scram_verifier(user).await?;
    let checked = verifier.as_ref().map(|it| it.stored_key);
    let secret = match verifier {
        Some(verifier) => ScramSecret::Verifier {
            salt: verifier.salt,
            iterations: verifier.iterations as usize,
            stored_key: verifier.stored_key.to_vec(),
            server_key: verifier.server_key.to_vec(),
        },
        None => decoy(user, decoy_secret),
    };
    let (challenge, exchange) = scram
        .on_client_first_message_with_secret(&first.data.unwrap_or_default(), secret)
        .map_err(refuse)?;

    let challenge = Authentication::SASLContinue(challenge.into());
    let proof = (ask(wire, challenge).await?.into_sasl_response()).map_err(refuse)?;
    let signature = (exchange.on_client_final_message(&proof.data)).map_err(refuse)?;
    let session = server.session(user, parameters).await;
    // The password may have changed, or the name have passed to another user, while the client took its time.
    if server.scram_verifier(user).await?.map(|it| it.stored_key) != checked {
        return Err(refuse(PgWireError::InvalidPassword(user.clone())));
    }
    wire.send(Authentication::SASLFinal(signature.into()));
    wire.allow_large_messages();
    Ok(session?)
}

async fn ask(wire: &mut Wire, question: Authentication) -> Result<PasswordMessageFamily, End> {
    wire.send(question);
    wire.write_out().await?;
    match wire.receive().await? {
        Incoming::Message(Frontend::PasswordMessageFamily(answer)) => Ok(answer),
        Incoming::Message(Frontend::Terminate(_)) => Err(End::Quiet),
        _ => Err(End::violation("expected a password message")),
    }
}

/// A verifier with a steady salt, which no password matches: that would take a SHA-256 of zero.
fn decoy(user: &str, secret: &[u8]) -> ScramSecret {
    let mut salt = gen_salted_password(user, secret, 1);
    salt.truncate(SALT_BYTES);
    ScramSecret::Verifier {
        salt,
        iterations: SCRAM_ITERATIONS,
        stored_key: vec![0; 32],
        server_key: vec![0; 32],
    }
}
