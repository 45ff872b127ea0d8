//! Who a program is, and how it proves that.
//!
//! Credentials are a folder. With `ca.crt`, `tls.crt` and `tls.key` in it, connections use mutual
//! TLS. With `token` and `known-tokens`, they are plain and every call carries the token, which is
//! enough on loopback. Either way a caller is known by its [`Role`] alone.

mod layer;
mod tls;
mod token;

use std::{
    fmt, fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

pub use layer::Caller;
pub(crate) use layer::{Authenticate, Bearer};
pub use tls::Certificate;
pub(crate) use tls::{Purpose, Tls};
use token::Tokens;
pub use token::known_token;

use crate::program::{self, ConfigError};

pub const AUTHORITY_FILE: &str = "ca.crt";
pub const CERTIFICATE_FILE: &str = "tls.crt";
pub const KEY_FILE: &str = "tls.key";
pub const TOKEN_FILE: &str = "token";
pub const KNOWN_TOKENS_FILE: &str = "known-tokens";
/// The password for metrics and the status page.
pub const MONITOR_PASSWORD_FILE: &str = "monitor-password";
/// Ends the names that stand for roles in certificates. No real host is in this domain.
pub const ROLE_DOMAIN: &str = "ashlar.invalid";

/// What a program is to the cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Node,
    Instance,
    Administrator,
}

impl Role {
    pub const ALL: [Role; 3] = [Role::Node, Role::Instance, Role::Administrator];

    pub fn name(self) -> &'static str {
        match self {
            Role::Node => "node",
            Role::Instance => "instance",
            Role::Administrator => "administrator",
        }
    }

    /// The DNS name that a certificate bears to have this role. So no address is part of an identity.
    pub fn dns_name(self) -> String {
        format!("{self}.{ROLE_DOMAIN}")
    }
}

impl fmt::Display for Role {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

/// Why credentials cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CredentialsError {
    #[error(
        "there are no credentials; make them with `cluster-admin certs create` and name their folder \
         in `credentials`, or add --insecure to let in whoever can connect"
    )]
    Missing,
    #[error(transparent)]
    File(#[from] ConfigError),
    #[error("others can read or change {path}; run `chmod o-rwx {path}`")]
    Exposed { path: PathBuf },
    #[error("cannot use the credentials in {folder}: {problem}")]
    Unusable { folder: PathBuf, problem: String },
}

fn unusable(folder: &Path, problem: impl fmt::Display) -> CredentialsError {
    CredentialsError::Unusable {
        folder: folder.to_owned(),
        problem: problem.to_string(),
    }
}

fn read_secret(path: PathBuf) -> Result<String, CredentialsError> {
    if fs::metadata(&path).is_ok_and(|file| file.permissions().mode() & 0o006 != 0) {
        return Err(CredentialsError::Exposed { path });
    }
    Ok(program::read_text(&path)?)
}

/// Compares secrets in a time that tells nothing of either.
pub(crate) fn digest(secret: &[u8]) -> Vec<u8> {
    ring::digest::digest(&ring::digest::SHA256, secret)
        .as_ref()
        .to_vec()
}

pub(crate) enum Proof {
    /// It proves nothing, and asks for no proof.
    None,
    Token(Tokens),
    Tls(Tls),
}

/// A program's credentials, and whether it may do without encryption off loopback.
pub struct Security {
    pub(crate) proof: Proof,
    pub(crate) insecure: bool,
    folder: Option<PathBuf>,
}

impl Security {
    /// It lets anyone in, from anywhere.
    pub fn none() -> Security {
        Security {
            proof: Proof::None,
            insecure: true,
            folder: None,
        }
    }

    /// Reads credentials, which must be for `role`. Only `insecure` does without any.
    pub fn read(
        folder: Option<&Path>,
        role: Role,
        insecure: bool,
    ) -> Result<Security, CredentialsError> {
        let Some(folder) = folder else {
            return insecure
                .then(Security::none)
                .ok_or(CredentialsError::Missing);
        };
        let proof =
            match folder.join(TOKEN_FILE).exists() && !folder.join(CERTIFICATE_FILE).exists() {
                true => Proof::Token(Tokens::read(folder, role)?),
                false => Proof::Tls(Tls::read(folder, role)?),
            };
        Ok(Security {
            proof,
            insecure,
            folder: Some(folder.to_owned()),
        })
    }

    /// The certificate in use, if connections are encrypted.
    pub fn certificate(&self) -> Option<Certificate> {
        self.tls().map(Tls::certificate)
    }

    /// Whether a connection from another machine may be unencrypted.
    pub fn is_insecure(&self) -> bool {
        self.insecure
    }

    pub(crate) fn tls(&self) -> Option<&Tls> {
        match &self.proof {
            Proof::Tls(tls) => Some(tls),
            _ => None,
        }
    }

    /// Whether connections must stay on this machine.
    pub(crate) fn is_confined(&self) -> bool {
        !self.insecure && self.tls().is_none()
    }

    pub(crate) fn monitor_password(&self) -> Result<Option<String>, CredentialsError> {
        let path = self
            .folder
            .as_ref()
            .map(|folder| folder.join(MONITOR_PASSWORD_FILE));
        Ok(path.map(|path| program::read_password(&path)).transpose()?)
    }
}
