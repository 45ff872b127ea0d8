//! The members of one epoch, and how to speak to them. They are numbered from 0, oldest first.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use ashlar_asm_client::{DatabaseState, Member, SessionId};
use ashlar_proto::interconnect::{
    Failure, Reply, call::Question, failure::Kind, message::Body, reply::Answer,
};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::link::Link;
use crate::clock::Clock;
use crate::error::{Error, Result};
use crate::life::{Life, until};

pub(crate) struct View {
    pub(crate) epoch: u64,
    pub(crate) members: Vec<Member>,
    pub(crate) me: usize,
    pub(super) clock: Arc<Clock>,
    /// By member. Ours is never used.
    pub(super) links: Vec<Link>,
    resumed: AtomicBool,
    pub(super) changed: Notify,
    over: CancellationToken,
}

impl View {
    pub(crate) fn new(
        state: &DatabaseState,
        me: SessionId,
        clock: Arc<Clock>,
        life: &Life,
    ) -> Result<Arc<View>> {
        let me = state.members.iter().position(|member| member.session == me);
        Ok(Arc::new(View {
            epoch: state.epoch,
            members: state.members.clone(),
            me: me.ok_or_else(|| Error::Stopped("it was evicted from the cluster".to_owned()))?,
            clock,
            links: state.members.iter().map(|_| Link::default()).collect(),
            resumed: AtomicBool::new(false),
            changed: Notify::new(),
            over: life.token(),
        }))
    }

    /// The oldest member recovers for the others.
    pub(crate) fn is_recoverer(&self) -> bool {
        self.me == 0
    }

    pub(crate) fn myself(&self) -> &Member {
        &self.members[self.me]
    }

    pub(crate) fn member_with(&self, session: u64) -> Option<usize> {
        self.members
            .iter()
            .position(|member| member.session.0 == session)
    }

    pub(crate) fn peers(&self) -> impl Iterator<Item = usize> {
        (0..self.members.len()).filter(|member| *member != self.me)
    }

    pub(crate) fn links(&self) -> impl Iterator<Item = &Link> {
        self.peers().map(|peer| &self.links[peer])
    }

    pub(crate) fn set_resumed(&self) {
        self.resumed.store(true, SeqCst);
        self.changed.notify_waiters();
    }

    pub(super) fn is_settled(&self) -> bool {
        self.resumed.load(SeqCst) && self.links().all(Link::is_heard) && !self.is_over()
    }

    pub(crate) fn end(&self) {
        self.over.cancel();
    }

    pub(crate) fn is_over(&self) -> bool {
        self.over.is_cancelled()
    }

    /// Runs `work`, or gives `None` if the epoch ends first.
    pub(crate) async fn during<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            value = work => Some(value),
            () = self.over.cancelled() => None,
        }
    }

    /// Waits for a condition on what members have said.
    pub(super) async fn wait(&self, condition: impl Fn() -> bool) -> Option<()> {
        self.during(until(&self.changed, || condition().then_some(())))
            .await
    }

    pub(crate) fn send(&self, peer: usize, body: Body) {
        self.links[peer].send(body);
    }

    /// Asks a peer. Gives `None` if the epoch ends first.
    pub(crate) async fn call(&self, peer: usize, question: Question) -> Result<Option<Answer>> {
        let Some(Ok(reply)) = self.during(self.links[peer].call(question)).await else {
            return Ok(None);
        };
        let failure = match reply.answer.ok_or_else(unexpected_answer)? {
            Answer::Failure(failure) => failure,
            answer => return Ok(Some(answer)),
        };
        Err(match failure.kind() {
            Kind::Stopped => return Ok(self.during(std::future::pending()).await),
            Kind::SnapshotTooOld => Error::SnapshotTooOld,
            Kind::Deadlock => Error::Deadlock,
            Kind::Corrupt => Error::Corrupt(failure.message),
            Kind::Unavailable => Error::Unavailable(failure.message),
        })
    }

    pub(crate) fn reply(&self, peer: usize, id: u64, answer: Result<Answer>) {
        let answer = answer.unwrap_or_else(|error| {
            let kind = match error {
                Error::Stopped(_) => Kind::Stopped,
                Error::SnapshotTooOld => Kind::SnapshotTooOld,
                Error::Deadlock => Kind::Deadlock,
                Error::Corrupt(_) => Kind::Corrupt,
                _ => Kind::Unavailable,
            };
            Answer::Failure(Failure {
                kind: kind.into(),
                message: error.to_string(),
            })
        });
        self.send(
            peer,
            Body::Reply(Reply {
                id,
                answer: Some(answer),
            }),
        );
    }
}

pub(crate) fn unexpected_answer() -> Error {
    Error::Unavailable(
        "another instance gave an answer that this one does not understand; run one release on all"
            .to_owned(),
    )
}
