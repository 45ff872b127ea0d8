//! The memory and the temporary space that one statement's sorts and hash tables share.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use ashlar_engine::TemporarySpace;
use tokio::sync::OnceCell;

use crate::error::Result;
use crate::function::{Caller, Context};

/// No holder is asked to spill less than this.
const LEAST_SHARE_BYTES: usize = 16 << 10;

pub struct Workspace {
    caller: Arc<Caller>,
    space: OnceCell<TemporarySpace>,
    pub limit_bytes: usize,
    used_bytes: AtomicUsize,
    /// How many shares have any memory.
    holders: AtomicUsize,
}

impl Workspace {
    pub fn new(context: &Context) -> Arc<Self> {
        Arc::new(Self {
            caller: context.caller.clone(),
            space: OnceCell::new(),
            limit_bytes: context.settings.work_mem_bytes,
            used_bytes: AtomicUsize::new(0),
            holders: AtomicUsize::new(0),
        })
    }

    /// In the user's temporary tablespace.
    pub async fn space(&self) -> Result<&TemporarySpace> {
        let Caller {
            dictionary, user, ..
        } = &*self.caller;
        let open = || {
            Box::pin(async {
                Ok(dictionary
                    .database
                    .temporary_space(&dictionary.temporary_tablespace(user).await?))
            })
        };
        self.space.get_or_try_init(open).await
    }

    pub fn count_disk_sort(&self) {
        self.caller.dictionary.database.count_disk_sort();
    }

    /// Frees the temporary space once the work has had this outcome, and passes that on.
    pub async fn conclude<T>(&self, outcome: Result<T>) -> Result<T> {
        let released = match self.space.get() {
            Some(space) => Box::pin(space.release()).await,
            None => Ok(()),
        };
        let value = outcome?;
        released?;
        Ok(value)
    }
}

/// The memory of one holder that can spill. It is given back on drop.
pub struct Share {
    pub workspace: Arc<Workspace>,
    bytes: usize,
}

impl Share {
    pub fn new(workspace: &Arc<Workspace>) -> Self {
        Self {
            workspace: workspace.clone(),
            bytes: 0,
        }
    }

    pub fn set(&mut self, bytes: usize) {
        let before = std::mem::replace(&mut self.bytes, bytes);
        if before != bytes {
            (self.workspace.used_bytes).fetch_add(bytes.wrapping_sub(before), Relaxed);
            if before == 0 {
                self.workspace.holders.fetch_add(1, Relaxed);
            } else if bytes == 0 {
                self.workspace.holders.fetch_sub(1, Relaxed);
            }
        }
    }

    /// What it may take however much the others have, so that an earlier holder cannot starve it.
    pub fn assured_bytes(&self) -> usize {
        let holders = self.workspace.holders.load(Relaxed).max(2);
        (self.workspace.limit_bytes / (2 * holders)).max(LEAST_SHARE_BYTES)
    }

    /// Whether the holder must spill.
    pub fn is_over(&self) -> bool {
        self.workspace.used_bytes.load(Relaxed) > self.workspace.limit_bytes
            && self.bytes > self.assured_bytes()
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.set(0);
    }
}
