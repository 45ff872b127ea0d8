//! A database's members and the records of its redo threads, kept in Raft.

use ashlar_proto::asm::{self, command::Action};
use bytes::Bytes;
use tokio::sync::watch;

use crate::{Error, Session, SessionId};

/// Who runs a database.
///
/// A member leaves `members` only once it is fenced: its lease is over or given
/// back, and no online disk will accept, or is still doing, a write of its.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DatabaseState {
    /// Rises at each join and removal.
    pub epoch: u64,
    /// Oldest first.
    pub members: Vec<Member>,
    /// In order of number. They outlive their owners.
    pub threads: Vec<ThreadState>,
}

/// A running instance.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    pub session: SessionId,
    pub instance: u32,
    pub address: String,
}

/// What was last recorded about a redo thread.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ThreadState {
    pub thread: u32,
    /// How many times it has been set.
    pub generation: u32,
    pub owner: Option<SessionId>,
    pub record: Bytes,
}

impl DatabaseState {
    pub(crate) fn new(view: asm::View) -> DatabaseState {
        let database = view.database.unwrap_or_default();
        let member = |it: asm::Session| Member {
            session: SessionId(it.id),
            instance: it.instance,
            address: it.address,
        };
        let thread = |it: asm::Thread| ThreadState {
            thread: it.thread,
            generation: it.generation,
            owner: (it.owner != 0).then_some(SessionId(it.owner)),
            record: it.record,
        };
        DatabaseState {
            epoch: database.epoch,
            members: view.members.into_iter().map(member).collect(),
            threads: database.threads.into_iter().map(thread).collect(),
        }
    }
}

/// An instance's handle on its database's membership.
///
/// When a change returns, [`Membership::watch`] already shows it.
#[derive(Clone, Debug)]
pub struct Membership {
    session: Session,
}

impl Membership {
    pub(crate) fn new(session: Session) -> Membership {
        Membership { session }
    }

    /// Follows the state. It includes this session from the start.
    pub fn watch(&self) -> watch::Receiver<DatabaseState> {
        self.session.shared.state.subscribe()
    }

    /// Reads the state, linearizably.
    pub async fn current(&self) -> Result<DatabaseState, Error> {
        self.session.shared.refresh_view().await?;
        Ok(self.session.shared.state.borrow().clone())
    }

    /// Records a thread's owner and up to 256 bytes about it, and raises its generation by one.
    ///
    /// Fails with [`Error::StaleEpoch`] unless `epoch` is current, which this does not change.
    pub async fn set_thread(
        &self,
        epoch: u64,
        thread: u32,
        owner: Option<SessionId>,
        record: Bytes,
    ) -> Result<ThreadState, Error> {
        let set = asm::SetThread {
            epoch,
            thread,
            owner: owner.map_or(0, |it| it.0),
            record: record.clone(),
        };
        let generation = self.change(Action::SetThread(set)).await? as u32;
        Ok(ThreadState {
            thread,
            generation,
            owner,
            record,
        })
    }

    /// Raises the epoch by one if it is still `epoch`.
    pub async fn raise_epoch(&self, epoch: u64) -> Result<(), Error> {
        self.change(Action::RaiseEpoch(asm::RaiseEpoch { epoch }))
            .await
            .map(drop)
    }

    /// Starts to evict a member, unless the epoch has moved or this session is
    /// itself being evicted. The member stays listed until it is fenced.
    pub async fn evict(&self, epoch: u64, session: SessionId) -> Result<(), Error> {
        self.change(Action::Evict(asm::Evict {
            epoch,
            session: session.0,
        }))
        .await
        .map(drop)
    }

    async fn change(&self, action: Action) -> Result<u64, Error> {
        let result = self.session.shared.change(action).await;
        if matches!(result, Ok(_) | Err(Error::StaleEpoch)) {
            self.session.shared.refresh_view().await?;
        }
        result
    }
}
