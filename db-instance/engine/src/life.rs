//! The lifetime of one run of an instance. Its first fatal error ends every task and every wait.

use std::sync::{Arc, OnceLock};

use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::error::{Error, Result};

#[derive(Clone, Default)]
pub(crate) struct Life {
    over: CancellationToken,
    cause: Arc<OnceLock<Error>>,
}

impl Life {
    pub(crate) fn stop(&self, cause: Error) {
        self.cause.get_or_init(|| cause);
        self.over.cancel();
    }

    pub(crate) fn token(&self) -> CancellationToken {
        self.over.child_token()
    }

    /// Waits for the end, and gives its cause.
    pub(crate) async fn ended(&self) -> Error {
        self.over.cancelled().await;
        self.cause.get().expect("the cause is set first").clone()
    }

    /// Runs a caller's request, unless or until the instance stops.
    pub(crate) async fn guard<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let cause = match self.cause.get() {
            Some(cause) => cause.clone(),
            None => tokio::select! {
                biased;
                result = work => return result,
                cause = self.ended() => cause,
            },
        };
        Err(match cause {
            Error::Stopped(_) => cause,
            other => Error::Stopped(other.to_string()),
        })
    }

    /// Runs `task` until the instance stops. If it fails, the instance stops.
    pub(crate) fn spawn(&self, task: impl Future<Output = Result<()>> + Send + 'static) {
        // Handles may be dropped after their runtime, when there is nothing left to tidy.
        let Ok(runtime) = tokio::runtime::Handle::try_current() else {
            return;
        };
        let life = self.clone();
        runtime.spawn(async move {
            tokio::select! {
                biased;
                () = life.over.cancelled() => {}
                result = task => if let Err(cause) = result {
                    life.stop(cause);
                },
            }
        });
    }
}

/// Waits until `check` gives something. Whoever changes its answer calls `notify_waiters`.
pub(crate) async fn until<T>(changed: &Notify, mut check: impl FnMut() -> Option<T>) -> T {
    loop {
        let notified = changed.notified();
        if let Some(value) = check() {
            return value;
        }
        notified.await;
    }
}
