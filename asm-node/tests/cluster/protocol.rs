//! A node's own checks, on requests that a sound client sends late or never.

use std::time::Duration;

use ashlar_asm_client::internal::{Control, Seal};
use ashlar_proto::asm::disks_client::DisksClient;
use ashlar_proto::asm::{
    self, IoKind, IoReply, IoRequest, IoStatus, Lane, Piece, StreamHello, command::Action,
    question::About,
};
use ashlar_proto::security::Role;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use crate::rig::{BLOCK_BYTES, Rig, assert_all, filled, run, spec};

struct Stream(mpsc::Sender<IoRequest>, Streaming<IoReply>);

impl Stream {
    async fn open(rig: &Rig, node: usize, hello: StreamHello) -> Result<Stream, Status> {
        let channel = rig
            .cluster
            .transport()
            .dial(&rig.cluster.addresses()[node], Role::Node)
            .unwrap();
        let (requests, queue) = mpsc::channel(1);
        requests
            .send(IoRequest {
                hello: Some(hello),
                ..Default::default()
            })
            .await
            .unwrap();
        Ok(Stream(
            requests,
            DisksClient::new(channel)
                .io(ReceiverStream::new(queue))
                .await?
                .into_inner(),
        ))
    }

    async fn send(&mut self, request: IoRequest) -> IoStatus {
        self.0.send(request).await.unwrap();
        self.1.message().await.unwrap().unwrap().status()
    }
}

#[tokio::test(start_paused = true)]
async fn late_and_malformed_requests_change_nothing() {
    let rig = Rig::new().await;
    let session = rig.instance(1).await;
    let file = filled(&session, spec("a", 4)).await;
    let copy = &rig.copies(&file).await[0][0];
    let control = Control::new(
        &rig.cluster.transport(),
        &rig.cluster.addresses(),
        Duration::from_secs(5),
    )
    .unwrap();
    let page = asm::question::FilePage {
        name: "+DATA/a".into(),
        ..Default::default()
    };
    let record = control
        .query(About::File(page))
        .await
        .unwrap()
        .files
        .remove(0);
    let mut old_block = run(0..1, 0).data;
    Seal::of(&record).apply(0, 0, &mut old_block);
    let piece = Piece {
        data: old_block.freeze(),
        ..Default::default()
    };
    let request = |kind: IoKind, pieces| IoRequest {
        kind: kind.into(),
        disk: copy.place.disk,
        file: record.id,
        pieces,
        ..Default::default()
    };
    let write = |piece| request(IoKind::Write, vec![piece]);
    let hello = |generation| StreamHello {
        session: session.id().0,
        lane: Lane::Urgent.into(),
        generation,
        cluster_id: control.cluster_id(),
    };

    let foreign = Stream::open(
        &rig,
        copy.node,
        StreamHello {
            cluster_id: 1,
            ..hello(9)
        },
    )
    .await;
    assert!(foreign.is_err_and(|status| status.message().contains("another cluster")));
    let mut replaced = Stream::open(&rig, copy.node, hello(1)).await.unwrap();
    let mut stream = Stream::open(&rig, copy.node, hello(2)).await.unwrap();
    assert_eq!(
        replaced.send(write(piece.clone())).await,
        IoStatus::Unavailable
    );
    assert_eq!(
        stream
            .send(request(IoKind::Repair, vec![piece.clone()]))
            .await,
        IoStatus::Done
    );
    for malformed in [
        write(Piece {
            offset: 1 << 20,
            ..piece.clone()
        }),
        write(Piece {
            offset: 512,
            ..piece.clone()
        }),
        write(Piece {
            extent: 1,
            ..piece.clone()
        }),
        write(Piece {
            version: 1,
            ..piece.clone()
        }),
        write(Piece {
            data: piece.data.slice(..100),
            ..piece.clone()
        }),
        request(
            IoKind::Read,
            vec![Piece {
                length: 0u32.wrapping_sub(BLOCK_BYTES as u32),
                ..Default::default()
            }],
        ),
        request(IoKind::Read, Vec::new()),
        IoRequest {
            kind: 99,
            ..write(piece.clone())
        },
    ] {
        assert_eq!(stream.send(malformed).await, IoStatus::Malformed);
    }
    let fence = Action::RemoveSession(asm::RemoveSession {
        session: session.id().0,
    });
    assert!(
        control
            .change(0, fence)
            .await
            .unwrap_err()
            .to_string()
            .contains("from clients")
    );
    assert_all(&file, 1).await;
    rig.assert_sound(&file).await;
}
