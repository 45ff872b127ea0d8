//! Scheduled scrubs. The leader's node runs them as any client would, one group at a time.
//!
//! Their progress is in the catalog, so a new leader goes on where the last one was.

use std::convert::Infallible;
use std::time::{Duration, UNIX_EPOCH};

use ashlar_asm_client::{Error, Session, SessionOptions};
use ashlar_proto::asm;
use tokio::time::sleep;

use crate::node::Node;

const LOOK_EVERY: Duration = Duration::from_secs(2);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(30);

pub async fn run(node: &Node) -> Infallible {
    // Groups take turns, so that one whose scrub keeps failing holds up no other.
    let mut last_group = 0;
    loop {
        sleep(LOOK_EVERY).await;
        let Some((id, group, start)) = next_due(node, last_group) else {
            continue;
        };
        last_group = id;
        if let Err(error) = scrub(node, &group, start).await {
            tracing::warn!(
                group,
                "the scheduled scrub stopped, and will go on later: {error}"
            );
            sleep(PAUSE_AFTER_FAILURE).await;
        }
    }
}

fn next_due(node: &Node, after: u32) -> Option<(u32, String, asm::ScrubRecord)> {
    if !node.consensus.role().leading {
        return None;
    }
    let now = node
        .transport
        .env()
        .wall()
        .duration_since(UNIX_EPOCH)
        .ok()?;
    let catalog = node.consensus.catalog();
    let groups = catalog.groups.values();
    let mut in_turn = groups
        .clone()
        .filter(|group| group.id > after)
        .chain(groups);
    in_turn.find_map(|group| {
        let start = catalog.scrub_due(group, now.as_secs())?;
        Some((group.id, group.name.clone(), start))
    })
}

/// Returns early if this node stops leading.
async fn scrub(node: &Node, group: &str, start: asm::ScrubRecord) -> Result<(), Error> {
    let options = SessionOptions {
        nodes: vec![node.address.clone()],
        name: format!("scrub of {group}"),
        instance: None,
    };
    let session = Session::open(node.transport.clone(), options).await?;
    let mut roles = node.consensus.watch_role();
    let deposed = async { drop(roles.wait_for(|role| !role.leading).await) };
    let outcome = tokio::select! {
        biased;
        () = deposed => Ok(None),
        outcome = Box::pin(session.scrub_on_schedule(group, start)) => outcome,
    };
    session.close().await;
    if let Some(scrub) = outcome? {
        let (repaired, bad, partial) = (scrub.repaired, scrub.bad, scrub.partial);
        if repaired + bad == 0 {
            tracing::info!(group, partial, "the scheduled scrub found no damage");
        } else {
            let problems = scrub.problems;
            tracing::warn!(
                group,
                repaired,
                bad,
                partial,
                ?problems,
                "the scheduled scrub found damage"
            );
        }
    }
    Ok(())
}
