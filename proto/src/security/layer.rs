//! The tower layer through which every gRPC call comes in, and which roles may make which.

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use futures::future::{Either, Ready, ready};
use hyper::{Request, Response, header::AUTHORIZATION};
use tonic::{Status, body::Body, service::Interceptor};
use tower::{Layer, Service};

use super::{
    Proof,
    Role::{self, Administrator, Instance, Node},
    Security,
};
use crate::lobby::Seat;

/// A method that is not listed is the administrator's.
fn allowed(path: &str) -> &'static [Role] {
    match path
        .trim_start_matches('/')
        .split_once('/')
        .unwrap_or_default()
    {
        ("ashlar.asm.v1.Peers", _)
        | ("ashlar.asm.v1.Control", "Heartbeat")
        | ("ashlar.asm.v1.Disks", "Fetch") => &[Node],
        ("ashlar.interconnect.v1.Interconnect", _) => &[Instance],
        ("ashlar.asm.v1.Control", "Change" | "Query" | "Watch" | "Renew")
        | ("ashlar.asm.v1.Disks", "Io" | "Ping")
        | ("grpc.health.v1.Health", _) => &Role::ALL,
        _ => &[Administrator],
    }
}

/// Who made a call. It is among the extensions of every request.
#[derive(Clone, Copy, Debug)]
pub struct Caller(
    /// `None` if the server has no credentials, and so trusts everyone.
    Option<Role>,
);

impl Caller {
    /// Fails unless the caller of `request` has one of these roles.
    pub fn require<T>(request: &tonic::Request<T>, roles: &[Role]) -> Result<(), Status> {
        request
            .extensions()
            .get::<Caller>()
            .ok_or_else(stranger)?
            .check(roles)
    }

    fn check(self, roles: &[Role]) -> Result<(), Status> {
        match self.0 {
            Some(role) if !roles.contains(&role) => Err(Status::permission_denied(format!(
                "the {role} role may not do that; use the {}'s credentials",
                roles[0]
            ))),
            _ => Ok(()),
        }
    }
}

fn stranger() -> Status {
    Status::unauthenticated(
        "the caller's credentials are missing or another cluster's; check `credentials` in its configuration",
    )
}

/// For one connection.
#[derive(Clone)]
pub(crate) struct Authenticate {
    pub security: Arc<Security>,
    /// The role in the client's certificate.
    pub certified: Option<Role>,
    /// Left at the first call that is authenticated.
    pub seat: Arc<Seat>,
}

impl Authenticate {
    fn admit<B>(&self, request: &Request<B>) -> Result<Caller, Status> {
        let caller = Caller(match &self.security.proof {
            Proof::None => None,
            Proof::Tls(_) => Some(self.certified.ok_or_else(stranger)?),
            Proof::Token(tokens) => {
                let header = request
                    .headers()
                    .get(AUTHORIZATION)
                    .and_then(|it| it.to_str().ok());
                Some(
                    header
                        .and_then(|it| tokens.role_of(it))
                        .ok_or_else(stranger)?,
                )
            }
        });
        self.seat.leave();
        caller.check(allowed(request.uri().path())).map(|()| caller)
    }
}

impl<S> Layer<S> for Authenticate {
    type Service = Authenticated<S>;

    fn layer(&self, inner: S) -> Authenticated<S> {
        Authenticated {
            gate: self.clone(),
            inner,
        }
    }
}

#[derive(Clone)]
pub(crate) struct Authenticated<S> {
    gate: Authenticate,
    inner: S,
}

impl<S: Service<Request<B>, Response = Response<Body>>, B> Service<Request<B>>
    for Authenticated<S>
{
    type Response = Response<Body>;
    type Error = S::Error;
    type Future = Either<S::Future, Ready<Result<Response<Body>, S::Error>>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, mut request: Request<B>) -> Self::Future {
        match self.gate.admit(&request) {
            Ok(caller) => {
                request.extensions_mut().insert(caller);
                Either::Left(self.inner.call(request))
            }
            Err(refusal) => Either::Right(ready(Ok(refusal.into_http()))),
        }
    }
}

/// Adds the program's token, if it has one, to the calls that it makes.
#[derive(Clone)]
pub struct Bearer(pub(crate) Arc<Security>);

impl Interceptor for Bearer {
    fn call(&mut self, mut request: tonic::Request<()>) -> Result<tonic::Request<()>, Status> {
        if let Proof::Token(tokens) = &self.0.proof {
            request
                .metadata_mut()
                .insert("authorization", tokens.header.clone());
        }
        Ok(request)
    }
}
