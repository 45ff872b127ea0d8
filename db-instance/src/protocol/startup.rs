//! From a new connection to an authenticated user: the opening packets, then SCRAM-SHA-256.

use ashlar_sql::Server;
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
}

/// Declines encryption, and reads the packet that follows.
pub(super) async fn read_opening(wire: &mut Wire) -> Result<Opening, End> {
    loop {
        match wire.receive().await? {
            Incoming::Message(Frontend::SslNegotiation(SslNegotiationMetaMessage::None)) => {
                wire.expect_startup();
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
                return login(wire, startup).map(Opening::Login);
            }
            _ => return Err(End::violation("expected a startup message")),
        }
    }
}

fn login(wire: &mut Wire, startup: Startup) -> Result<Login, End> {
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
    Ok(Login { user, parameters })
}

/// Checks the user's password. A user who does not exist goes through the same exchange, and fails
/// as a wrong password does.
pub(super) async fn authenticate(
    wire: &mut Wire,
    server: &Server,
    user: &str,
    decoy_secret: &[u8],
) -> Result<(), End> {
    let refuse = |error: PgWireError| match error {
        PgWireError::InvalidPassword(_) => End::fatal(
            "28P01",
            format!("password authentication failed for user \"{user}\""),
        ),
        other => End::violation(other),
    };

    let offer = Authentication::SASL(vec![MECHANISM.to_owned()]);
    let first = (ask(wire, offer).await?.into_sasl_initial_response()).map_err(refuse)?;
    if first.auth_method != MECHANISM {
        return Err(End::violation(format!(
            "only {MECHANISM} authentication is offered"
        )));
    }
    let secret = match server.scram_verifier(user).await? {
        Some(verifier) => ScramSecret::Verifier {
            salt: verifier.salt,
            iterations: verifier.iterations as usize,
            stored_key: verifier.stored_key.to_vec(),
            server_key: verifier.server_key.to_vec(),
        },
        None => decoy(user, decoy_secret),
    };
    let (challenge, exchange) = ScramServerAuth::new()
        .on_client_first_message_with_secret(&first.data.unwrap_or_default(), secret)
        .map_err(refuse)?;

    let challenge = Authentication::SASLContinue(challenge.into());
    let proof = (ask(wire, challenge).await?.into_sasl_response()).map_err(refuse)?;
    let signature = (exchange.on_client_final_message(&proof.data)).map_err(refuse)?;
    wire.send(Authentication::SASLFinal(signature.into()));
    wire.send(Authentication::Ok);
    wire.allow_large_messages();
    Ok(())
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
