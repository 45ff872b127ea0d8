//! Users and their privileges. One user at least is always a DBA.

use ashlar_engine::{Contents, LockMode};

use super::storage::Lasting;
use super::{Definer, schema_lock};
use crate::bind;
use crate::dictionary::{DATABASE, Grant, Object, PUBLIC, SYS};
use crate::error::{Notice, Result, SqlError, error};
use crate::parse::ast::{Account, Name, Privilege, UserSpaces};

pub(super) fn undefined_user(name: &str) -> SqlError {
    error!(
        UNDEFINED_OBJECT,
        "user \"{name}\" does not exist (ORA-01918)"
    )
}

/// [`UserSpaces`], with each tablespace by number.
struct Spaces {
    default_and_temporary: [Option<u32>; 2],
    quotas: Vec<(u32, Option<u64>)>,
}

impl Definer<'_> {
    /// Returns the command's tag.
    pub(super) async fn account(&mut self, account: &Account) -> Result<&'static str> {
        let (dictionary, rights) = (self.dictionary, self.rights);
        match account {
            Account::Create {
                name,
                password,
                spaces,
                if_not_exists,
            } => {
                rights.require_dba("CREATE USER")?;
                let spaces = self.lock_spaces(spaces).await?;
                self.lock_accounts().await?;
                let taken = format!("user \"{name}\" already exists");
                match (self.has_user(name).await?, if_not_exists) {
                    (false, _) => {
                        dictionary
                            .create_user(self.transaction, name, &password.0)
                            .await?;
                        self.alter_user(name, None, spaces).await?
                    }
                    (true, true) => self
                        .notices
                        .push(Notice::note(format!("{taken}, skipping"))),
                    (true, false) => return Err(error!(DUPLICATE_OBJECT, "{taken} (ORA-01920)")),
                }
                Ok("CREATE ROLE")
            }
            Account::Alter {
                name,
                password,
                spaces,
            } => {
                let name = name.as_ref().unwrap_or(&rights.user);
                if *spaces != UserSpaces::default() {
                    rights.require_dba("changing a user's tablespaces or quotas")?;
                } else if *name != rights.user {
                    rights.require_dba("changing another user's password")?;
                }
                let spaces = self.lock_spaces(spaces).await?;
                self.lock_accounts().await?;
                self.alter_user(name, password.as_ref().map(|it| it.0.as_str()), spaces)
                    .await
                    .map(|()| "ALTER ROLE")
            }
            Account::Drop {
                name,
                cascade,
                if_exists,
            } => self
                .drop_user(name, *cascade, *if_exists)
                .await
                .map(|()| "DROP ROLE"),
            Account::Privileges {
                grants,
                privileges,
                objects,
                grantees,
            } => {
                let changes = self.privileges_on(objects, privileges).await?;
                self.change_privileges(*grants, &changes, grantees).await?;
                Ok(if *grants { "GRANT" } else { "REVOKE" })
            }
        }
    }

    async fn lock_spaces(&mut self, named: &UserSpaces) -> Result<Spaces> {
        let mut spaces = Spaces {
            default_and_temporary: [None; 2],
            quotas: Vec::new(),
        };
        if let Some(name) = &named.default {
            spaces.default_and_temporary[0] =
                Some(self.lock_holding(name, Contents::Permanent).await?);
        }
        if let Some(name) = &named.temporary {
            spaces.default_and_temporary[1] =
                Some(self.lock_holding(name, Contents::Temporary).await?);
        }
        for (name, limit) in &named.quotas {
            spaces
                .quotas
                .push((self.lock_holding(name, Contents::Permanent).await?, *limit));
        }
        Ok(spaces)
    }

    async fn lock_holding(&mut self, tablespace: &str, contents: Contents) -> Result<u32> {
        let found = self.lock_tablespace(tablespace, LockMode::Shared).await?;
        if found.contents != contents {
            let wanted = if contents == Contents::Permanent {
                "permanent"
            } else {
                "temporary"
            };
            return Err(error!(
                BAD_PARAMETER,
                "tablespace \"{tablespace}\" will not do here: name a {wanted} one"
            ));
        }
        Ok(found.number)
    }

    async fn alter_user(
        &mut self,
        name: &str,
        password: Option<&str>,
        spaces: Spaces,
    ) -> Result<()> {
        let user = self
            .dictionary
            .alter_user(
                self.transaction,
                name,
                password,
                spaces.default_and_temporary,
            )
            .await?;
        let user = user.ok_or_else(|| undefined_user(name))?;
        self.lasting.extend(
            spaces
                .quotas
                .into_iter()
                .map(|(tablespace, limit)| Lasting::Quota {
                    user,
                    tablespace,
                    limit,
                }),
        );
        Ok(())
    }

    /// Fails if the user has lost DBA while the statement waited.
    async fn lock_accounts(&mut self) -> Result<()> {
        self.dictionary.lock_accounts(self.transaction).await?;
        let rights = self.context.caller.rights().await?;
        if self.rights.is_dba {
            rights.require_dba("this statement")?;
        }
        Ok(())
    }

    pub(super) async fn has_user(&mut self, name: &str) -> Result<bool> {
        let snapshot = self.transaction.latest_snapshot().await?;
        Ok(self.dictionary.user_id(&snapshot, name).await?.is_some())
    }

    async fn drop_user(&mut self, name: &str, cascade: bool, if_exists: bool) -> Result<()> {
        self.rights.require_dba("DROP USER")?;
        if name == self.rights.user {
            return Err(error!(OBJECT_IN_USE, "the current user cannot be dropped")
                .with_hint("Do it as another DBA."));
        }
        // The system's own names are no users, and their locks mean other things.
        let exists = self.has_user(name).await? && {
            self.transaction
                .lock(schema_lock(name), LockMode::Exclusive)
                .await?;
            self.has_user(name).await?
        };
        if !exists && if_exists {
            self.notices.push(Notice::note(format!(
                "user \"{name}\" does not exist, skipping"
            )));
            return Ok(());
        } else if !exists {
            return Err(undefined_user(name));
        }
        self.empty_schema(name, cascade).await?;
        self.lock_accounts().await?;
        let snapshot = self.transaction.latest_snapshot().await?;
        self.lasting.extend(
            self.dictionary
                .user_id(&snapshot, name)
                .await?
                .map(Lasting::ForgetQuotas),
        );
        self.dictionary.drop_user(self.transaction, name).await?;
        self.keep_a_dba().await
    }

    async fn empty_schema(&mut self, user: &str, allowed: bool) -> Result<()> {
        let catalog = self.dictionary.catalog(self.transaction).await?;
        let tables = catalog.tables.iter().map(|table| &table.identity);
        let sequences = catalog
            .sequences
            .iter()
            .filter(|it| it.table.is_none())
            .map(|it| &it.identity);
        let mut orphans = Vec::new();
        user.clone_into(&mut self.schema);
        for object in tables
            .chain(sequences)
            .filter(|it| it.owner == user)
            .collect::<Vec<_>>()
        {
            if !allowed {
                return Err(error!(
                    DEPENDENT_OBJECTS,
                    "user \"{user}\" owns \"{}\" (ORA-01922)", object.name
                )
                .with_hint("Add CASCADE to drop all that they own too."));
            }
            match self.claim(&object.name).await? {
                Some(Object::Table(table)) => self.drop_table(&table, &mut orphans).await?,
                Some(Object::Sequence(sequence)) => orphans.push(sequence),
                _ => {}
            }
        }
        self.erase_sequences(&orphans).await
    }

    /// Pairs each object's id with each privilege, or with all that it has if none is given. The
    /// objects stay locked, so that none is dropped meanwhile.
    async fn privileges_on(
        &mut self,
        objects: &[Name],
        wanted: &[Privilege],
    ) -> Result<Vec<(u32, Privilege)>> {
        use Privilege::{Delete, Insert, Select, Update};
        if objects.is_empty() {
            self.rights
                .require_dba("granting or revoking CREATE SESSION or DBA")?;
            return Ok(wanted
                .iter()
                .map(|&privilege| (DATABASE, privilege))
                .collect());
        }
        let mut pairs = Vec::new();
        for name in objects {
            let owner = name.schema.as_ref().unwrap_or(&self.rights.user);
            if owner == SYS {
                return Err(bind::system_object(name));
            } else if *owner != self.rights.user {
                self.rights
                    .require_dba(format_args!("changing the privileges on \"{name}\""))?;
            }
            let (id, possible): (_, &[_]) = match self
                .dictionary
                .find(self.transaction, owner, &name.name)
                .await?
            {
                Some(Object::Table(table)) => {
                    (table.identity.id, &[Select, Insert, Update, Delete])
                }
                Some(Object::Sequence(sequence)) => (sequence.identity.id, &[Select]),
                Some(Object::Index(_)) => {
                    return Err(error!(
                        WRONG_OBJECT_TYPE,
                        "index \"{name}\" has no privileges; name its table"
                    ));
                }
                None => return Err(bind::undefined_table(name)),
            };
            if wanted.iter().any(|it| !possible.contains(it)) {
                return Err(error!(
                    INVALID_GRANT,
                    "sequence \"{name}\" has only the privilege SELECT, or USAGE"
                ));
            }
            let chosen = possible
                .iter()
                .filter(|it| wanted.is_empty() || wanted.contains(it));
            pairs.extend(chosen.map(|&privilege| (id, privilege)));
        }
        Ok(pairs)
    }

    async fn change_privileges(
        &mut self,
        grants: bool,
        changes: &[(u32, Privilege)],
        grantees: &[String],
    ) -> Result<()> {
        self.lock_accounts().await?;
        for grantee in grantees {
            if grantee != PUBLIC && !self.has_user(grantee).await? {
                return Err(undefined_user(grantee));
            }
            for &(object, privilege) in changes {
                let grant = Grant {
                    object,
                    grantee: grantee.clone(),
                    privilege,
                };
                match grants {
                    true if grantee == PUBLIC && privilege.is_system() => {
                        return Err(error!(
                            INVALID_GRANT,
                            "CREATE SESSION and DBA go to users by name, not to PUBLIC"
                        ));
                    }
                    true => self.dictionary.grant(self.transaction, &grant).await?,
                    false => self.dictionary.revoke(self.transaction, &grant).await?,
                }
            }
        }
        self.keep_a_dba().await
    }

    async fn keep_a_dba(&mut self) -> Result<()> {
        let grants = self
            .dictionary
            .grants_on(self.transaction, DATABASE)
            .await?;
        if grants.iter().all(|grant| grant.privilege != Privilege::Dba) {
            return Err(
                error!(INVALID_GRANT, "that would leave the database with no DBA")
                    .with_hint("GRANT DBA to another user first."),
            );
        }
        Ok(())
    }

    /// Ends the privileges on what has been dropped.  No session need hear of that, since no id is used again.
    pub(super) async fn revoke_on_dropped(&mut self) -> Result<()> {
        for object in std::mem::take(&mut self.dropped) {
            if !self
                .dictionary
                .grants_on(self.transaction, object)
                .await?
                .is_empty()
            {
                self.lock_accounts().await?;
                for grant in self.dictionary.grants_on(self.transaction, object).await? {
                    self.dictionary.revoke(self.transaction, &grant).await?;
                }
            }
        }
        Ok(())
    }
}
