//! Hands what other instances say to the layer that it concerns.

use std::sync::Arc;

use ashlar_proto::interconnect::{Empty, Waits, call::Question, message::Body, reply::Answer};
use futures::FutureExt;
use futures::future::BoxFuture;

use crate::cluster::{Receiver, View, unexpected_answer};
use crate::error::Result;
use crate::life::Life;
use crate::txn::Transactions;

#[derive(Clone)]
pub(crate) struct Service {
    pub(crate) txns: Arc<Transactions>,
    pub(crate) life: Life,
}

impl Service {
    /// Asks any member, this one included. Gives `None` if the epoch ends first.
    pub(crate) async fn ask(
        &self,
        view: &Arc<View>,
        member: usize,
        question: Question,
    ) -> Result<Option<Answer>> {
        if member == view.me {
            view.during(self.answer(view, question)).await.transpose()
        } else {
            view.call(member, question).await
        }
    }

    fn answer(&self, view: &Arc<View>, question: Question) -> BoxFuture<'static, Result<Answer>> {
        let (txns, view) = (self.txns.clone(), view.clone());
        match question {
            Question::Report(_) => {
                async move { Ok(Answer::Report(txns.cache.report().await)) }.boxed()
            }
            Question::Adopt(adopt) => async move {
                txns.cache.adopt(&view, &adopt.addresses).await;
                Ok(Answer::Done(Empty {}))
            }
            .boxed(),
            Question::Resume(resume) => async move {
                txns.locks.forget_the_dead(&view);
                txns.cache.resume(&view, &resume);
                Ok(Answer::Done(Empty {}))
            }
            .boxed(),
            Question::VisibleWrap(question) => {
                async move { txns.answer_visible_wrap(question).await }.boxed()
            }
            Question::AwaitEnd(question) => {
                async move { txns.answer_await_end(question).await }.boxed()
            }
            Question::ReadUndo(question) => {
                async move { txns.answer_read_undo(question).await }.boxed()
            }
            Question::Lock(lock) => txns.answer_lock(&view, lock).boxed(),
            Question::Waits(_) => async move {
                Ok(Answer::Waits(Waits {
                    waits: txns.local_waits(),
                }))
            }
            .boxed(),
        }
    }
}

impl Receiver for Service {
    fn receive(&self, view: &Arc<View>, from: usize, messages: Vec<Body>) {
        let mut blocks = Vec::new();
        for message in messages {
            match message {
                Body::Block(message) => blocks.push(message),
                Body::Ended(ended) => self.txns.learn(ended),
                Body::HeldLocks(held) => self.txns.locks.restate(view, from, held),
                Body::Unlock(lock) => self.txns.locks.release_for_peer(view, &lock),
                Body::Reply(_) => {}
                Body::Call(call) => {
                    let Some(question) = call.question else {
                        view.reply(from, call.id, Err(unexpected_answer()));
                        continue;
                    };
                    let (answer, view) = (self.answer(view, question), view.clone());
                    self.life.spawn(async move {
                        if let Some(answer) = view.during(answer).await {
                            view.reply(from, call.id, answer);
                        }
                        Ok(())
                    });
                }
            }
        }
        if !blocks.is_empty() {
            self.txns.cache.receive(view, from, blocks);
        }
    }
}
