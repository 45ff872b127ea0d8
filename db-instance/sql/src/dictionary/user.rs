//! Users, and what is kept of their passwords: only what SCRAM-SHA-256 (RFC 5802) needs to check one.

use ashlar_engine::{Isolation, Snapshot, TablespaceInfo, Transaction};
use base64::{Engine, prelude::BASE64_STANDARD};
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};

use super::layout::{self, Part};
use super::{Dictionary, Identity, PUBLIC, SYS};
use crate::error::{Result, SqlError, error};
use crate::parse::MAX_NAME_BYTES;
use crate::types::{Value, datetime};

const TEMP: &str = "temp";
const ITERATIONS: u32 = 4096;
const MAX_PASSWORD_BYTES: usize = 1024;

/// The columns of `user$` that hold the verifier, and those that hold tablespaces.
const VERIFIER: std::ops::Range<usize> = 3..7;
const TABLESPACES: [usize; 2] = [7, 8];

pub struct User {
    pub identity: Identity,
    default_tablespace: Option<u32>,
    temporary_tablespace: Option<u32>,
}

impl User {
    fn read(row: &[Value]) -> User {
        let name = row[0].text().to_owned();
        let [default_tablespace, temporary_tablespace] =
            TABLESPACES.map(|place| (!row[place].is_null()).then(|| row[place].int() as u32));
        User {
            identity: Identity {
                id: row[1].int() as u32,
                owner: name.clone(),
                name,
                created: row[2].timestamp(),
            },
            default_tablespace,
            temporary_tablespace,
        }
    }

    /// USERS, unless the user has been given another that still exists.
    pub fn default_tablespace<'a>(&self, all: &'a [TablespaceInfo]) -> &'a str {
        name_among(all, self.default_tablespace).unwrap_or("users")
    }

    /// TEMP, likewise.
    pub fn temporary_tablespace<'a>(&self, all: &'a [TablespaceInfo]) -> &'a str {
        name_among(all, self.temporary_tablespace).unwrap_or(TEMP)
    }
}

fn name_among(all: &[TablespaceInfo], number: Option<u32>) -> Option<&str> {
    all.iter()
        .find(|it| Some(it.number) == number)
        .map(|it| it.name.as_str())
}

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

    /// Reads `ITERATIONS:SALT$STORED:SERVER`, which clients send so that the password itself never travels.
    fn parse(text: &str) -> Option<Self> {
        let (salting, keys) = text.split_once('$')?;
        let ((iterations, salt), (stored_key, server_key)) =
            (salting.split_once(':')?, keys.split_once(':')?);
        let bytes = |text| BASE64_STANDARD.decode(text).ok();
        Some(Self {
            salt: bytes(salt).filter(|salt| (8..=64).contains(&salt.len()))?,
            iterations: iterations
                .parse()
                .ok()
                .filter(|count| (ITERATIONS..=1 << 24).contains(count))?,
            stored_key: bytes(stored_key)?.try_into().ok()?,
            server_key: bytes(server_key)?.try_into().ok()?,
        })
    }
}

impl Dictionary {
    pub async fn create_user(
        &self,
        transaction: &mut Transaction,
        name: &str,
        password: &str,
    ) -> Result<()> {
        let built_in = [SYS, PUBLIC, "pg_catalog", "information_schema"].contains(&name);
        if built_in || !(1..=MAX_NAME_BYTES).contains(&name.len()) || name.contains('\0') {
            return Err(error!(
                BAD_PARAMETER,
                "\"{name}\" cannot be the name of a user"
            ));
        }
        let created = Value::Timestamp(datetime::from_system(self.database.env().wall()));
        let mut row = vec![
            name.into(),
            self.database.next_object_id().await?.into(),
            created,
        ];
        row.extend(self.verifier_columns(name, password)?);
        self.insert(transaction, Part::Users, vec![row]).await
    }

    fn verifier_columns(&self, user: &str, password: &str) -> Result<[Value; 4]> {
        let env = self.database.env();
        let is_md5 = password.len() == 35
            && password
                .strip_prefix("md5")
                .is_some_and(|it| it.bytes().all(|digit| digit.is_ascii_hexdigit()));
        let verifier = match password.strip_prefix("SCRAM-SHA-256$") {
            Some(hashed) => ScramVerifier::parse(hashed),
            None if is_md5 || !(1..=MAX_PASSWORD_BYTES).contains(&password.len()) => None,
            None => Some(ScramVerifier::new(
                password,
                [env.random().to_le_bytes(), env.random().to_le_bytes()].concat(),
            )),
        };
        let verifier = verifier.ok_or_else(|| error!(BAD_PARAMETER, "user \"{user}\" needs a password of 1 to {MAX_PASSWORD_BYTES} bytes, or its SCRAM-SHA-256 verifier"))?;
        Ok([
            verifier.salt.into(),
            verifier.iterations.into(),
            verifier.stored_key.to_vec().into(),
            verifier.server_key.to_vec().into(),
        ])
    }

    async fn user_row(&self, snapshot: &Snapshot, user: &str) -> Result<Option<Vec<Value>>> {
        let rows = self.rows(snapshot, Part::Users, 0, &[user.into()]).await?;
        Ok(rows
            .into_iter()
            .map(|(_, row)| row)
            .find(|row| row[0].text() == user))
    }

    pub async fn user(&self, snapshot: &Snapshot, user: &str) -> Result<Option<User>> {
        Ok(self
            .user_row(snapshot, user)
            .await?
            .map(|row| User::read(&row)))
    }

    pub async fn temporary_tablespace(&self, user: &str) -> Result<String> {
        let snapshot = self
            .database
            .begin(Isolation::ReadCommitted)
            .snapshot()
            .await?;
        let (user, all) = (
            self.user(&snapshot, user).await?,
            self.database.tablespaces().await?,
        );
        Ok(user
            .as_ref()
            .map_or(TEMP, |user| user.temporary_tablespace(&all))
            .to_owned())
    }

    pub async fn user_id(&self, snapshot: &Snapshot, user: &str) -> Result<Option<u32>> {
        Ok(self
            .user(snapshot, user)
            .await?
            .map(|user| user.identity.id))
    }

    /// Sets whichever are given of the password, the default tablespace and the temporary one. Gives
    /// the user's id, if there is such a user.
    pub async fn alter_user(
        &self,
        transaction: &mut Transaction,
        user: &str,
        password: Option<&str>,
        tablespaces: [Option<u32>; 2],
    ) -> Result<Option<u32>> {
        let Some(mut row) = self
            .user_row(&transaction.latest_snapshot().await?, user)
            .await?
        else {
            return Ok(None);
        };
        if let Some(password) = password {
            row.splice(VERIFIER, self.verifier_columns(user, password)?);
        }
        for (place, number) in TABLESPACES
            .into_iter()
            .zip(tablespaces)
            .filter(|(_, number)| number.is_some())
        {
            row[place] = number.into();
        }
        let id = row[1].int() as u32;
        self.delete(transaction, Part::Users, 0, &[user.into()])
            .await?;
        self.insert(transaction, Part::Users, vec![row])
            .await
            .map(|()| Some(id))
    }

    pub async fn drop_user(&self, transaction: &mut Transaction, user: &str) -> Result<()> {
        self.revoke_all_from(transaction, user).await?;
        self.delete(transaction, Part::Users, 0, &[user.into()])
            .await
    }

    pub async fn scram_verifier(&self, user: &str) -> Result<Option<ScramVerifier>> {
        let mut transaction = self.database.begin(Isolation::ReadCommitted);
        let row = self.user_row(&transaction.snapshot().await?, user).await?;
        transaction.commit().await?;
        let Some(row) = row else {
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

    pub(super) async fn users(&self, snapshot: &Snapshot) -> Result<Vec<User>> {
        Ok(layout::read_all(snapshot, self.part(Part::Users))
            .await?
            .iter()
            .map(|row| User::read(row))
            .collect())
    }
}
