//! Users, and what is kept of their passwords: only what SCRAM-SHA-256 (RFC 5802) needs to check one.

use ashlar_engine::{Isolation, Snapshot, Transaction};
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};

use super::layout::{self, Part};
use super::{Dictionary, Identity, SYS};
use crate::error::{Result, SqlError, error};
use crate::parse::MAX_NAME_BYTES;
use crate::types::{Value, datetime};

const ITERATIONS: u32 = 4096;

/// What a server needs to check a password, and from which the password cannot be read.
#[derive(Clone)]
pub struct ScramVerifier {
    /// Sent to the client.
    pub salt: Vec<u8>,
    /// Sent to the client.
    pub iterations: u32,
    /// Checks the client's proof.
    pub stored_key: [u8; 32],
    /// Signs the server's answer.
    pub server_key: [u8; 32],
}

impl ScramVerifier {
    fn new(password: &str, salt: Vec<u8>) -> Self {
        let prepared = stringprep::saslprep(password).unwrap_or(password.into());
        let salted =
            pbkdf2::pbkdf2_hmac_array::<Sha256, 32>(prepared.as_bytes(), &salt, ITERATIONS);
        let sign = |message: &[u8]| {
            let mac =
                Hmac::<Sha256>::new_from_slice(&salted).expect("HMAC takes a key of any length");
            mac.chain_update(message).finalize().into_bytes()
        };
        Self {
            salt,
            iterations: ITERATIONS,
            stored_key: Sha256::digest(sign(b"Client Key")).into(),
            server_key: sign(b"Server Key").into(),
        }
    }
}

impl Dictionary {
    pub(super) async fn create_user(
        &self,
        transaction: &mut Transaction,
        name: &str,
        password: &str,
    ) -> Result<()> {
        let built_in = [SYS, "pg_catalog", "information_schema", "public"].contains(&name);
        if built_in || !(1..=MAX_NAME_BYTES).contains(&name.len()) || name.contains('\0') {
            return Err(error!(
                BAD_PARAMETER,
                "\"{name}\" cannot be the name of a user"
            ));
        }
        if password.is_empty() {
            return Err(error!(BAD_PARAMETER, "user \"{name}\" needs a password"));
        }
        let env = self.database.env();
        let verifier = ScramVerifier::new(
            password,
            [env.random().to_le_bytes(), env.random().to_le_bytes()].concat(),
        );
        let row = vec![
            name.into(),
            self.database.next_object_id().await?.into(),
            Value::Timestamp(datetime::from_system(env.wall())),
            verifier.salt.into(),
            verifier.iterations.into(),
            verifier.stored_key.to_vec().into(),
            verifier.server_key.to_vec().into(),
        ];
        self.insert(transaction, Part::Users, vec![row]).await
    }

    pub async fn scram_verifier(&self, user: &str) -> Result<Option<ScramVerifier>> {
        let mut transaction = self.database.begin(Isolation::ReadCommitted);
        let rows = self
            .rows(
                &transaction.snapshot().await?,
                Part::Users,
                0,
                &[user.into()],
            )
            .await?;
        transaction.commit().await?;
        let Some((_, row)) = rows.iter().find(|(_, row)| row[0].text() == user) else {
            return Ok(None);
        };
        let key = |place: usize| {
            row[place]
                .bytes()
                .try_into()
                .map_err(|_| SqlError::corrupt("a password verifier"))
        };
        Ok(Some(ScramVerifier {
            salt: row[3].bytes().to_vec(),
            iterations: row[4].int() as u32,
            stored_key: key(5)?,
            server_key: key(6)?,
        }))
    }

    pub(super) async fn users(&self, snapshot: &Snapshot) -> Result<Vec<Identity>> {
        let identity = |row: &Vec<Value>| {
            let name = row[0].text().to_owned();
            Identity {
                id: row[1].int() as u32,
                owner: name.clone(),
                name,
                created: row[2].timestamp(),
            }
        };
        Ok(layout::read_all(snapshot, self.part(Part::Users))
            .await?
            .iter()
            .map(identity)
            .collect())
    }
}
