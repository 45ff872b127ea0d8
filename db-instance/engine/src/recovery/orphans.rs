//! The last step of recovery, which runs while the database is open: finishing what the dead began.

use std::time::Duration;

use tokio::time::timeout;

use crate::access::rollback;
use crate::error::Result;
use crate::txn::Transactions;

const RETRY_AFTER: Duration = Duration::from_secs(10);

/// Does so in each epoch in which we are the oldest member. What cannot be finished, say for a lost
/// block, keeps its rows locked and is tried again, while the rest of the database stays open.
pub(crate) async fn finish_orphans(txns: &Transactions) -> Result<()> {
    loop {
        let view = txns.cluster.settled().await;
        let mut failed = false;
        if view.is_recoverer() {
            sweep(txns, &mut |error| {
                tracing::error!(%error, "cannot finish the work of a lost instance");
                failed = true;
            })
            .await;
        }
        let next = txns.cluster.view_from(view.epoch + 1);
        if failed {
            timeout(RETRY_AFTER, next).await.ok();
        } else {
            next.await;
        }
    }
}

async fn sweep(txns: &Transactions, report: &mut (impl FnMut(crate::Error) + Send)) {
    for index in txns
        .orphaned_segments()
        .await
        .map_err(&mut *report)
        .unwrap_or_default()
    {
        finish_segment(txns, index)
            .await
            .unwrap_or_else(&mut *report);
    }
    txns.space.sweep_files().await.unwrap_or_else(report);
}

async fn finish_segment(txns: &Transactions, index: usize) -> Result<()> {
    let mut outcome = Ok(());
    for mut orphan in txns.orphans_of(index).await? {
        outcome = outcome.and(rollback::finish(txns, &mut orphan, false).await);
    }
    outcome?;
    txns.release_orphaned(index).await
}
