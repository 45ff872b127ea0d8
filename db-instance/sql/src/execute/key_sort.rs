//! The sorter, for a caller that is not an operator and so can wait for itself.

use std::sync::Arc;

use super::machine::{Halt, Step};
use super::sorter::Sorter;
use super::workspace::Workspace;
use crate::error::Result;
use crate::function::Context;

/// Sorts any number of keys within `work_mem`.
pub struct KeySort {
    workspace: Arc<Workspace>,
    sorter: Sorter,
}

async fn complete<T>(mut step: impl FnMut() -> Step<T>) -> Result<T> {
    loop {
        match step() {
            Ok(value) => return Ok(value),
            Err(Halt::Temporary(transfer)) => transfer.await?,
            Err(Halt::Error(error)) => return Err(error),
            Err(_) => unreachable!("a sorter waits only for temporary space"),
        }
    }
}

impl KeySort {
    pub fn new(context: &Context) -> Self {
        let workspace = Workspace::new(context);
        let sorter = Sorter::new(&workspace);
        Self { workspace, sorter }
    }

    pub async fn push(&mut self, key: &[u8]) -> Result<()> {
        self.sorter.push(key, |_| {});
        complete(|| self.sorter.make_room()).await
    }

    /// Replaces `out` with the next key in order, or gives false. It ends the input.
    pub async fn next(&mut self, out: &mut Vec<u8>) -> Result<bool> {
        let take = || Ok(self.sorter.first()?.map(|(key, _)| key.clone_into(out)));
        let found = complete(take).await?.is_some();
        self.sorter.advance();
        Ok(found)
    }

    /// Frees the temporary space once the work has had this outcome, and passes that on.
    pub async fn conclude<T>(self, outcome: Result<T>) -> Result<T> {
        self.workspace.conclude(outcome).await
    }
}
