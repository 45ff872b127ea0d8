//! The keys with which a client cancels its own statement from a second connection.

use ashlar_proto::Env;
use ashlar_sql::CancelHandle;
use parking_lot::Mutex;
use pgwire::messages::{
    cancel::CancelRequest,
    startup::{BackendKeyData, SecretKey},
};
use rustc_hash::FxHashMap;

/// A session's "process id" and secret. Both are random, so a key is 63 bits to guess, and one
/// that reaches the wrong instance matches nothing.
type Key = (i32, i32);

#[derive(Default)]
pub(super) struct CancelKeys(Mutex<FxHashMap<Key, CancelHandle>>);

impl CancelKeys {
    pub(super) fn register(&self, env: &Env, handle: CancelHandle) -> Registration<'_> {
        let mut sessions = self.0.lock();
        loop {
            let random = env.random();
            let key = ((random >> 33) as i32, random as i32);
            if key.0 != 0 && !sessions.contains_key(&key) {
                sessions.insert(key, handle);
                return Registration { keys: self, key };
            }
        }
    }

    /// As in PostgreSQL, the sender learns nothing about whether its key was right.
    pub(super) fn cancel(&self, request: &CancelRequest) {
        let Some(secret) = request.secret_key.as_i32() else {
            return;
        };
        if let Some(handle) = self.0.lock().get(&(request.pid, secret)) {
            handle.cancel();
        }
    }
}

/// A key that works until this is dropped.
pub(super) struct Registration<'a> {
    keys: &'a CancelKeys,
    key: Key,
}

impl Registration<'_> {
    pub(super) fn message(&self) -> BackendKeyData {
        BackendKeyData::new(self.key.0, SecretKey::I32(self.key.1))
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.keys.0.lock().remove(&self.key);
    }
}
