//! Sessions, and the membership and thread records of databases.
//!
//! A session ends in two steps. Once it is *ended*, nodes refuse it and its
//! lease is not renewed. It is *removed*, and leaves its database, only when the
//! leader has seen that it is fenced.

use ashlar_proto::asm::{self, Failure, failure::Code};
use bytes::Bytes;

use super::{Applied, Catalog, failure, invalid, names};

const MAX_SESSIONS: usize = 4096;
const MAX_THREADS: usize = 1024;
const MAX_RECORD_BYTES: usize = 256;
const MAX_TEXT_BYTES: usize = 300;

impl Catalog {
    pub fn live_session(&self, id: u64) -> Result<&asm::Session, Failure> {
        let session = self
            .sessions
            .get(&id)
            .filter(|session| session.ended_index == 0);
        session.ok_or_else(|| failure(Code::SessionLost, "the session has ended"))
    }

    /// The database and number of each instance that has a redo thread, be it running or not.
    pub fn known_instances(&self) -> impl Iterator<Item = (String, u32)> {
        self.databases.values().flat_map(|database| {
            database
                .threads
                .iter()
                .map(|it| (database.name.clone(), it.thread))
        })
    }

    /// The session that has the instance number that `open` asks for.
    pub(super) fn instance_holder(&self, open: &asm::OpenSession) -> Option<u64> {
        let holds = |session: &&asm::Session| {
            session.instance == open.instance
                && session.database.eq_ignore_ascii_case(&open.database)
        };
        self.sessions
            .values()
            .find(holds)
            .filter(|_| !open.database.is_empty())
            .map(|session| session.id)
    }

    pub(super) fn open_session(&mut self, open: asm::OpenSession) -> Applied {
        if let Some(holder) = self.instance_holder(&open) {
            let holder = &self.sessions[&holder];
            let message = format!(
                "instance {} of database {} is already running at {}; stop it, or give this one another number",
                holder.instance, holder.database, holder.address
            );
            return Err(failure(Code::InstanceRunning, message));
        }
        if open.name.len().max(open.address.len()) > MAX_TEXT_BYTES {
            return Err(invalid(format!(
                "keep a session's name and address within {MAX_TEXT_BYTES} bytes"
            )));
        }
        if self.sessions.len() >= MAX_SESSIONS {
            return Err(failure(
                Code::Unavailable,
                format!("{MAX_SESSIONS} sessions are open, which is the limit; close some"),
            ));
        }
        let database = open.database.to_ascii_lowercase();
        if !database.is_empty() {
            names::check_word("database", &database)?;
            self.check_verified()?;
            let new = || asm::Database {
                name: database.clone(),
                ..Default::default()
            };
            self.databases
                .entry(database.clone())
                .or_insert_with(new)
                .epoch += 1;
            self.view_changed();
        }
        let id = self.applied;
        let session = asm::Session {
            id,
            name: open.name,
            database,
            instance: open.instance,
            address: open.address,
            ended_index: 0,
            lease_over: false,
        };
        self.sessions.insert(id, session);
        Ok(id)
    }

    pub(super) fn end_session(&mut self, id: u64, lease_over: bool) -> Applied {
        if let Some(session) = self.sessions.get_mut(&id) {
            if session.ended_index == 0 {
                session.ended_index = self.applied;
            }
            session.lease_over |= lease_over;
            self.view_changed();
        }
        Ok(0)
    }

    pub(super) fn remove_session(&mut self, id: u64) -> Applied {
        if self.live_session(id).is_ok() {
            return Err(invalid("a session must end before it is removed"));
        }
        let Some(session) = self.sessions.remove(&id) else {
            return Ok(0);
        };
        if let Some(database) = self.databases.get_mut(&session.database) {
            database.epoch += 1;
            self.view_changed();
        }
        self.release_all(id);
        let unfinished = self.files.values().filter(|file| file.record.creator == id);
        for file in unfinished.map(|file| file.record.id).collect::<Vec<_>>() {
            self.remove_file(file);
        }
        Ok(0)
    }

    /// A session that has ended may still be writing, so it too must be gone.
    pub(super) fn drop_database(&mut self, name: &str) -> Applied {
        let database = name.to_ascii_lowercase();
        let files = self
            .files
            .values()
            .filter(|file| file.record.database == database);
        let files: Vec<u64> = files.map(|file| file.record.id).collect();
        if database.is_empty() || (files.is_empty() && !self.databases.contains_key(&database)) {
            let message = format!(
                "there is no database {}; `cluster-admin db list` shows those there are",
                names::quoted(name)
            );
            return Err(failure(Code::NotFound, message));
        }
        if let Some(member) = self.sessions.values().find(|it| it.database == database) {
            let (instance, address) = (member.instance, &member.address);
            let message = match member.ended_index {
                0 => format!(
                    "instance {instance} of database {database} is running at {address}; stop every instance first"
                ),
                _ => format!(
                    "instance {instance} of database {database} is still stopping; try again in a few seconds"
                ),
            };
            return Err(failure(Code::InUse, message));
        }
        for &file in &files {
            self.remove_file(file);
        }
        self.databases.remove(&database);
        self.view_changed();
        Ok(files.len() as u64)
    }

    /// The database of a live member.
    fn database_of(&mut self, session: u64) -> Result<&mut asm::Database, Failure> {
        let name = self.live_session(session)?.database.clone();
        self.databases
            .get_mut(&name)
            .ok_or_else(|| invalid("the session is not an instance of any database"))
    }

    pub(super) fn set_thread(&mut self, session: u64, set: asm::SetThread) -> Applied {
        let database = self.database_of(session)?;
        if database.epoch != set.epoch {
            return Err(failure(Code::StaleEpoch, "the membership has changed"));
        }
        if set.record.len() > MAX_RECORD_BYTES {
            return Err(invalid(format!(
                "keep a thread's record within {MAX_RECORD_BYTES} bytes"
            )));
        }
        let threads = &mut database.threads;
        let position = match threads.binary_search_by_key(&set.thread, |thread| thread.thread) {
            Ok(position) => position,
            Err(_) if threads.len() >= MAX_THREADS => {
                return Err(invalid(format!(
                    "a database has at most {MAX_THREADS} threads; reuse one"
                )));
            }
            Err(position) => {
                threads.insert(position, asm::Thread::default());
                position
            }
        };
        let generation = threads[position].generation + 1;
        let record = Bytes::copy_from_slice(&set.record);
        threads[position] = asm::Thread {
            thread: set.thread,
            generation,
            owner: set.owner,
            record,
        };
        self.view_changed();
        Ok(generation.into())
    }

    pub(super) fn raise_epoch(&mut self, session: u64, epoch: u64) -> Applied {
        let database = self.database_of(session)?;
        if database.epoch == epoch {
            database.epoch += 1;
            self.view_changed();
        }
        Ok(0)
    }

    /// Of two members that evict each other, only the first succeeds.
    pub(super) fn evict(&mut self, session: u64, evict: asm::Evict) -> Applied {
        let Ok(database) = self.database_of(session) else {
            return Ok(0);
        };
        let (current, name) = (database.epoch == evict.epoch, database.name.clone());
        if current
            && self
                .sessions
                .get(&evict.session)
                .is_some_and(|victim| victim.database == name)
        {
            return self.end_session(evict.session, false);
        }
        Ok(0)
    }
}
