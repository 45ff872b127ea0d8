//! What the leader does for an operator beside commands: handing over, and backing up the catalog.

use ashlar_proto::MAX_MESSAGE_BYTES;
use ashlar_proto::asm::{self, BackupPiece, Failure, Fate, Outcome, failure::Code};
use futures::stream::BoxStream;
use futures::{StreamExt, stream};
use tonic::Status;

use crate::catalog::{Catalog, failure};
use crate::consensus::{NotLeader, paced};
use crate::node::Node;
use crate::recovery;

pub type Backup = BoxStream<'static, Result<BackupPiece, Status>>;

pub async fn backup(node: &Node, term: u64) -> Result<Backup, NotLeader> {
    node.consensus.confirm(term).await?;
    let image = node.consensus.catalog().freeze();
    let pieces = paced(recovery::backup(image)).flat_map(|part| {
        let chunks = part.chunks(MAX_MESSAGE_BYTES / 2);
        let pieces = chunks.map(|chunk| BackupPiece {
            data: part.slice_ref(chunk),
        });
        stream::iter(pieces.map(Ok).collect::<Vec<_>>())
    });
    Ok(pieces.boxed())
}

pub async fn hand_over(
    node: &Node,
    term: u64,
    request: asm::HandOverRequest,
) -> Result<Outcome, NotLeader> {
    node.consensus.confirm(term).await?;
    let leader = &node.identity;
    let heir = check_heir(&node.consensus.catalog(), leader.node, &request.to);
    // A retry may arrive when the handover is done.
    let due = !request.to.is_empty() || request.from.eq_ignore_ascii_case(&leader.name);
    if !due {
        return Ok(Outcome::default());
    }
    if let Ok(heir) = heir {
        node.consensus.begin_handover(heir).await;
    }
    Ok(Outcome {
        failure: heir.err(),
        ..Outcome::default()
    })
}

/// The node of that name, or `None` for any, if it could lead.
fn check_heir(catalog: &Catalog, leader: u64, name: &str) -> Result<Option<u64>, Failure> {
    let hindrance = |node: &asm::Node| match node {
        asm::Node { up: false, .. } => Some("is down; start it"),
        asm::Node { drained: true, .. } => Some("is drained; undrain it"),
        asm::Node { voter: false, .. } => {
            Some("does not vote; choose a voter from `cluster-admin node list`")
        }
        _ => (node.fate() != Fate::Staying).then_some("is leaving; choose another"),
    };
    let refuse = |message: String| Err(failure(Code::Invalid, message));
    if name.is_empty() {
        let mut others = catalog.nodes.values().filter(|node| node.id != leader);
        return match others.any(|node| hindrance(node).is_none()) {
            true => Ok(None),
            false => refuse("no other voter can lead; start, undrain or add one".into()),
        };
    }
    let heir = catalog.node_named(name)?;
    match hindrance(heir) {
        Some(hindrance) => refuse(format!("node {} {hindrance}", heir.name)),
        None => Ok(Some(heir.id)),
    }
}
