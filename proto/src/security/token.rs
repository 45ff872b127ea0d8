//! Bearer tokens. A program holds its own, and only the SHA-256 of the others, so it cannot take
//! another role. Each line of `known-tokens` is a role, a blank and such a digest in hexadecimal.

use std::path::Path;

use tonic::metadata::AsciiMetadataValue;

use super::{CredentialsError, KNOWN_TOKENS_FILE, Role, TOKEN_FILE, digest, read_secret, unusable};
use crate::program;

pub(crate) struct Tokens {
    /// The value of this program's `authorization` header.
    pub header: AsciiMetadataValue,
    known: Vec<String>,
}

/// The line of `known-tokens` that gives `token` a role.
pub fn known_token(role: Role, token: &str) -> String {
    let digits: String = digest(token.as_bytes())
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect();
    format!("{role} {digits}")
}

impl Tokens {
    pub fn read(folder: &Path, role: Role) -> Result<Tokens, CredentialsError> {
        let token = read_secret(folder.join(TOKEN_FILE))?;
        let known = program::read_text(&folder.join(KNOWN_TOKENS_FILE))?;
        let known: Vec<String> = known.lines().map(str::to_owned).collect();
        let header = format!("Bearer {}", token.trim()).parse::<AsciiMetadataValue>();
        match header {
            Ok(mut header) if known.contains(&known_token(role, token.trim())) => {
                header.set_sensitive(true);
                Ok(Tokens { header, known })
            }
            _ => Err(unusable(
                folder,
                format_args!("its token is not the {role}'s; name the folder for that role"),
            )),
        }
    }

    pub fn role_of(&self, header: &str) -> Option<Role> {
        let token = header.strip_prefix("Bearer ")?;
        Role::ALL
            .into_iter()
            .find(|&role| self.known.contains(&known_token(role, token)))
    }
}
