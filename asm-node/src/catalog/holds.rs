//! Open files. A live session's hold keeps every other session from deleting the file.
//!
//! A database's files are never held: only its instances delete them, and they agree among
//! themselves when that is safe.

use ashlar_proto::asm::{self, Failure, failure::Code};

use super::{Applied, Catalog, failure, invalid};

const MAX_HOLDS_ON_A_FILE: usize = 1024;

/// The name by which its users know a file.
pub(super) fn known_as(file: &asm::File) -> &str {
    if file.alias.is_empty() {
        &file.name
    } else {
        &file.alias
    }
}

impl Catalog {
    pub(super) fn hold_file(&mut self, session: u64, hold: asm::HoldFile) -> Applied {
        self.live_session(session)?;
        let record = &self.file(hold.file)?.record;
        if !record.database.is_empty() {
            return Err(invalid("a database's files are not held"));
        }
        if record.holds.len() >= MAX_HOLDS_ON_A_FILE {
            let message = format!(
                "{} is open {MAX_HOLDS_ON_A_FILE} times, which is the limit; close it somewhere",
                known_as(record)
            );
            return Err(failure(Code::InUse, message));
        }
        let number = hold.number;
        (self.files.entry(hold.file))
            .and_modify(|file| file.record.holds.push(asm::Hold { session, number }));
        Ok(0)
    }

    pub(super) fn release_files(&mut self, session: u64, release: &asm::ReleaseFiles) -> Applied {
        for &asm::HoldFile { file, number } in &release.holds {
            if let Some(file) = self.files.get_mut(&file) {
                (file.record.holds).retain(|hold| *hold != asm::Hold { session, number });
            }
        }
        Ok(0)
    }

    pub(super) fn release_all(&mut self, session: u64) {
        for file in self.files.values_mut() {
            file.record.holds.retain(|hold| hold.session != session);
        }
    }

    /// Whether `session`, which is 0 for none, may delete a complete file.
    pub(super) fn check_deletable(&self, session: u64, file: &asm::File) -> Result<(), Failure> {
        let member_of = self.sessions.get(&session).map(|it| &it.database);
        if !file.database.is_empty() && member_of != Some(&file.database) {
            return Err(invalid(format!(
                "{} belongs to database {}, which alone may delete it; drop its tablespace, or all \
                 of the database with `cluster-admin db drop`",
                file.name, file.database
            )));
        }
        let mut others = file.holds.iter().filter(|hold| hold.session != session);
        match others.find_map(|hold| self.live_session(hold.session).ok()) {
            None => Ok(()),
            Some(holder) => Err(failure(
                Code::InUse,
                format!(
                    "{} is open in session {}, {:?}; wait for that to finish, or stop it (ORA-15028)",
                    known_as(file),
                    holder.id,
                    holder.name
                ),
            )),
        }
    }
}
