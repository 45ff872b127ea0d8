//! Privileges: the rows of `auth$`, and what they allow one user.
//!
//! Changes to users and privileges take turns, under one lock. Just before it commits, a change
//! takes a second, which readers hold shared in short transactions of their own. So a change never
//! waits for users' transactions, and what was read holds on every instance until the DDL version moves.

use ashlar_engine::{Isolation, LockMode, Snapshot, Transaction};
use rustc_hash::FxHashSet;

use super::layout::{self, Part};
use super::{Catalog, Dictionary, Identity, SYS, lock_key};
use crate::error::{Result, SqlError, error};
use crate::parse::ast::Privilege;
use crate::types::Value;

/// The grantee that stands for every user.
pub const PUBLIC: &str = "public";
/// The object of CREATE SESSION and DBA.
pub const DATABASE: u32 = 0;
const BY_OBJECT: usize = 0;
const BY_GRANTEE: usize = 1;

#[derive(Clone, Debug)]
pub struct Grant {
    pub object: u32,
    pub grantee: String,
    pub privilege: Privilege,
}

/// What one user may do.
pub struct Rights {
    pub user: String,
    pub user_id: u32,
    pub is_dba: bool,
    /// They hold for as long as the database's DDL version is this.
    pub version: u64,
    granted: FxHashSet<(u32, Privilege)>,
}

impl Grant {
    fn read(row: &[Value]) -> Result<Grant> {
        let privilege = Privilege::ALL
            .into_iter()
            .find(|it| it.word() == row[2].text());
        Ok(Grant {
            object: row[0].int() as u32,
            grantee: row[1].text().to_owned(),
            privilege: privilege.ok_or_else(|| SqlError::corrupt("a privilege"))?,
        })
    }

    fn row(&self) -> Vec<Value> {
        vec![
            self.object.into(),
            self.grantee.as_str().into(),
            self.privilege.word().into(),
        ]
    }
}

impl Rights {
    /// For the system's own work in a user's schema.
    pub fn unlimited(user: &str) -> Rights {
        Rights {
            user: user.to_owned(),
            user_id: 0,
            is_dba: true,
            version: 0,
            granted: FxHashSet::default(),
        }
    }

    pub fn may_connect(&self) -> bool {
        self.is_dba || self.granted.contains(&(DATABASE, Privilege::CreateSession))
    }

    pub fn allows(&self, object: &Identity, privilege: Privilege) -> bool {
        self.allows_on(object.id, &object.owner, privilege)
    }

    pub fn allows_on(&self, object: u32, owner: &str, privilege: Privilege) -> bool {
        self.is_dba || owner == self.user || self.granted.contains(&(object, privilege))
    }

    pub fn require(&self, object: &Identity, privilege: Privilege) -> Result<()> {
        if self.allows(object, privilege) {
            return Ok(());
        }
        let (Identity { owner, name, .. }, word) = (object, privilege.word().to_uppercase());
        if owner == SYS {
            return self.require_dba(format_args!("reading \"{owner}.{name}\""));
        }
        Err(error!(
            PRIVILEGE,
            "permission denied: {word} on \"{owner}.{name}\" (ORA-01031)"
        )
        .with_hint(format!(
            "Its owner can GRANT {word} ON {name} TO {}.",
            self.user
        )))
    }

    pub fn require_dba(&self, what: impl std::fmt::Display) -> Result<()> {
        match self.is_dba {
            true => Ok(()),
            false => Err(
                error!(PRIVILEGE, "permission denied: {what} needs DBA (ORA-01031)")
                    .with_hint(format!("An administrator can GRANT DBA TO {}.", self.user)),
            ),
        }
    }
}

impl Catalog {
    /// Leaves out the objects on which the user has no privilege, and others' privileges on them.
    pub fn restrict(&mut self, rights: &Rights) {
        if rights.is_dba {
            return;
        }
        let sees = |object: &Identity| Privilege::ALL.iter().any(|&it| rights.allows(object, it));
        self.tables.retain(|table| sees(&table.identity));
        self.sequences.retain(|sequence| sees(&sequence.identity));
        let own = self
            .relations()
            .filter(|(_, object)| object.owner == rights.user);
        let own: FxHashSet<u32> = own.map(|(_, object)| object.id).collect();
        self.grants.retain(|grant| {
            own.contains(&grant.object) || [PUBLIC, &rights.user].contains(&&*grant.grantee)
        });
        self.is_restricted = true;
    }

    pub fn has_system_privilege(&self, user: &str, privilege: Privilege) -> bool {
        self.grants
            .iter()
            .any(|it| (it.object, &*it.grantee, it.privilege) == (DATABASE, user, privilege))
    }
}

impl Dictionary {
    /// Waits for other changes to users and privileges. Lock any objects first.
    pub async fn lock_accounts(&self, transaction: &mut Transaction) -> Result<()> {
        let key = lock_key(SYS, self.part(Part::Users).name());
        Ok(transaction.lock(key, LockMode::Exclusive).await?)
    }

    /// Makes every session read its rights again. Only the commit may follow, since all statements wait for that.
    pub async fn announce_rights(&self, transaction: &mut Transaction) -> Result<()> {
        Ok(transaction.lock_out_readers(self.readers_lock()).await?)
    }

    fn readers_lock(&self) -> u64 {
        lock_key(SYS, self.part(Part::Grants).name())
    }

    /// `None` if there is no such user.
    pub async fn rights(&self, user: &str) -> Result<Option<Rights>> {
        let mut transaction = self.database.begin(Isolation::ReadCommitted);
        transaction
            .lock(self.readers_lock(), LockMode::Shared)
            .await?;
        let version = self.database.ddl_version();
        let snapshot = transaction.snapshot().await?;
        let (user_id, mut granted) = (self.user_id(&snapshot, user).await?, FxHashSet::default());
        for grantee in [user, PUBLIC] {
            for (_, row) in self
                .rows(&snapshot, Part::Grants, BY_GRANTEE, &[grantee.into()])
                .await?
            {
                let grant = Grant::read(&row)?;
                granted.insert((grant.object, grant.privilege));
            }
        }
        transaction.commit().await?;
        let is_dba = granted.contains(&(DATABASE, Privilege::Dba));
        Ok(user_id.map(|user_id| Rights {
            user: user.to_owned(),
            user_id,
            is_dba,
            version,
            granted,
        }))
    }

    pub(super) async fn grants(&self, snapshot: &Snapshot) -> Result<Vec<Grant>> {
        let rows = layout::read_all(snapshot, self.part(Part::Grants)).await?;
        rows.iter().map(|row| Grant::read(row)).collect()
    }

    pub async fn grants_on(
        &self,
        transaction: &mut Transaction,
        object: u32,
    ) -> Result<Vec<Grant>> {
        let snapshot = transaction.latest_snapshot().await?;
        let rows = self
            .rows(&snapshot, Part::Grants, BY_OBJECT, &[object.into()])
            .await?;
        rows.iter().map(|(_, row)| Grant::read(row)).collect()
    }

    pub async fn grant(&self, transaction: &mut Transaction, grant: &Grant) -> Result<()> {
        self.revoke(transaction, grant).await?;
        self.insert(transaction, Part::Grants, vec![grant.row()])
            .await
    }

    pub async fn revoke(&self, transaction: &mut Transaction, grant: &Grant) -> Result<()> {
        self.delete(transaction, Part::Grants, BY_OBJECT, &grant.row())
            .await
    }

    pub(super) async fn revoke_all_from(
        &self,
        transaction: &mut Transaction,
        user: &str,
    ) -> Result<()> {
        self.delete(transaction, Part::Grants, BY_GRANTEE, &[user.into()])
            .await
    }
}
