//! The holds that keep other sessions from deleting the files that this one has open.
//!
//! Each opening has a hold of its own, so a release that is late never undoes a later opening.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use ashlar_proto::asm::{self, command::Action};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::sleep;

use crate::Error;
use crate::session::Shared;

const RELEASES_IN_A_COMMAND: usize = 1024;
const RETRY_AFTER: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Holds {
    last_number: AtomicU64,
    /// Those that were dropped here, and that the catalog may still have.
    dropped: Mutex<Vec<asm::HoldFile>>,
    news: Notify,
}

/// Released soon after it is dropped, or else when the session ends.
pub(crate) struct Hold {
    shared: Arc<Shared>,
    held: asm::HoldFile,
}

impl Holds {
    pub fn next_number(&self) -> u64 {
        self.last_number.fetch_add(1, Relaxed) + 1
    }
}

impl Hold {
    /// Takes charge of a hold that the catalog has, or may come to have.
    pub fn adopt(shared: &Arc<Shared>, file: u64, number: u64) -> Hold {
        Hold {
            shared: shared.clone(),
            held: asm::HoldFile { file, number },
        }
    }

    pub async fn take(shared: &Arc<Shared>, file: u64) -> Result<Hold, Error> {
        let hold = Hold::adopt(shared, file, shared.holds.next_number());
        shared.change(Action::HoldFile(hold.held)).await?;
        Ok(hold)
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.shared.holds.dropped.lock().push(self.held);
        self.shared.holds.news.notify_one();
    }
}

/// Tells the catalog of dropped holds, until the session ends.
pub(crate) async fn release_dropped(shared: Arc<Shared>) {
    let Holds { dropped, news, .. } = &shared.holds;
    let for_ever = async {
        loop {
            let holds: Vec<_> = (dropped.lock().iter().copied())
                .take(RELEASES_IN_A_COMMAND)
                .collect();
            let count = holds.len();
            if count == 0 {
                news.notified().await;
                continue;
            }
            let release = Action::ReleaseFiles(asm::ReleaseFiles { holds });
            match shared.change(release).await {
                Ok(_) => drop(dropped.lock().drain(..count)),
                Err(_) => sleep(RETRY_AFTER).await,
            }
        }
    };
    shared.dialer.stop.run_until_cancelled(for_ever).await;
}
