//! One end of the link to one member: its outbox, its open calls, and what it last said.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use ashlar_proto::interconnect::{Call, Envelope, Message, Reply, call::Question, message::Body};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::sync::{Notify, oneshot};
use tonic::Streaming;

use crate::clock::Clock;
use crate::ids::Scn;

/// The most messages in an envelope, and the most that wait for a reason to send one.
const ENVELOPE_MESSAGES: usize = 128;

/// Its length is bounded by the protocols: all but a few kinds of message await an answer.
#[derive(Default)]
struct Outbox {
    messages: VecDeque<Message>,
    due: bool,
    /// Somebody waits for the member's clock to reach this.
    clock_wanted: Scn,
    /// Our clock when we last asked for the member's. Until that is answered, we do not ask again.
    clock_asked: Scn,

    calls: FxHashMap<u64, oneshot::Sender<Reply>>,
    last_call: u64,
}

#[derive(Default)]
pub(crate) struct Link {
    outbox: Mutex<Outbox>,
    wake: Notify,
    clock: AtomicU64,
    horizon: AtomicU64,
    heard: AtomicBool,
    /// Where the stream of a member that dials us is handed over, once.
    pub(super) inbound: Mutex<Inbound>,
}

#[derive(Default)]
pub(super) enum Inbound {
    #[default]
    Awaited,
    Arrived(Box<Streaming<Envelope>>),
    Taken,
}

impl Link {
    pub(super) fn clock(&self) -> Scn {
        Scn(self.clock.load(SeqCst))
    }

    pub(super) fn horizon(&self) -> Scn {
        Scn(self.horizon.load(SeqCst))
    }

    pub(super) fn is_heard(&self) -> bool {
        self.heard.load(SeqCst)
    }

    pub(super) fn send(&self, body: Body) {
        self.post(&mut self.outbox.lock(), body, true);
    }

    /// Sends with the next envelope, without causing one.
    pub(crate) fn mention(&self, body: Body) {
        self.post(&mut self.outbox.lock(), body, false);
    }

    pub(super) fn call(&self, question: Question) -> oneshot::Receiver<Reply> {
        let (sender, receiver) = oneshot::channel();
        let mut outbox = self.outbox.lock();
        outbox.last_call += 1;
        let id = outbox.last_call;
        outbox.calls.insert(id, sender);
        self.post(
            &mut outbox,
            Body::Call(Call {
                id,
                question: Some(question),
            }),
            true,
        );
        receiver
    }

    pub(super) fn deliver(&self, reply: Reply) {
        if let Some(caller) = self.outbox.lock().calls.remove(&reply.id) {
            caller.send(reply).ok();
        }
    }

    /// Sees that the member's clock reaches `scn`, and that it tells us so.
    pub(super) fn ask_for_clock(&self, scn: Scn) {
        let mut outbox = self.outbox.lock();
        outbox.clock_wanted = outbox.clock_wanted.max(scn);
        if self.should_ask(&outbox) {
            self.wake.notify_one();
        }
    }

    /// Sends an envelope, even an empty one.
    pub(super) fn pulse(&self) {
        self.outbox.lock().due = true;
        self.wake.notify_one();
    }

    /// Takes note of an envelope whose messages have been handled.
    pub(super) fn hear(&self, envelope: &Envelope) {
        self.clock.fetch_max(envelope.clock, SeqCst);
        self.horizon.fetch_max(envelope.horizon, SeqCst);
        self.heard.store(true, SeqCst);
        let mut outbox = self.outbox.lock();
        outbox.due |= envelope.wants_clock;
        if outbox.due || self.should_ask(&outbox) {
            self.wake.notify_one();
        }
    }

    pub(super) async fn next_envelope(&self, clock: &Clock) -> Envelope {
        loop {
            if let Some(envelope) = self.take_envelope(clock) {
                return envelope;
            }
            self.wake.notified().await;
        }
    }

    fn take_envelope(&self, clock: &Clock) -> Option<Envelope> {
        let mut outbox = self.outbox.lock();
        let wants_clock = self.should_ask(&outbox);
        if !outbox.due && !wants_clock {
            return None;
        }
        let count = outbox.messages.len().min(ENVELOPE_MESSAGES);
        let messages = outbox.messages.drain(..count).collect();
        let (horizon, now) = (clock.horizon(), clock.now());
        outbox.due = !outbox.messages.is_empty();

        if wants_clock {
            outbox.clock_asked = now;
        }
        Some(Envelope {
            hello: None,
            clock: now.0,
            horizon: horizon.0,
            wants_clock,
            messages,
        })
    }

    fn should_ask(&self, outbox: &Outbox) -> bool {
        (outbox.clock_asked..outbox.clock_wanted).contains(&self.clock())
    }

    fn post(&self, outbox: &mut Outbox, body: Body, urgent: bool) {
        outbox.messages.push_back(Message { body: Some(body) });
        if !outbox.due && (urgent || outbox.messages.len() >= ENVELOPE_MESSAGES) {
            outbox.due = true;
            self.wake.notify_one();
        }
    }
}
