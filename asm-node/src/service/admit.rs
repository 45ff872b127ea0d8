//! Admitting one I/O request, and carrying it out.
//!
//! The checks (S3, S4) and the taking of the disk's ticket happen while the catalog
//! is held, so they are one step between two log entries. The request names a file
//! and an extent; the place on the disk always comes from this node's own catalog.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use ashlar_asm_client::internal::{MAX_IO_BYTES, Seal, extent, is_urgent};
use ashlar_asm_client::{CopyState, TRAILER_LEN};
use ashlar_proto::asm::{DiskState, IoKind, IoReply, IoRequest, IoStatus, Piece, io_reply::NewMap};
use bytes::Bytes;
use futures::future::join_all;

use crate::catalog::{Catalog, StoredFile};
use crate::disk::{OpenDisk, Ticket};
use crate::node::Node;

/// A request that has been admitted. It must be run to its end.
pub struct Admitted {
    kind: IoKind,
    disk: Arc<OpenDisk>,
    ticket: Ticket,
    urgent: bool,
    block_size: usize,
    parts: Vec<Part>,
}

struct Part {
    range: Range<u64>,
    first_block: u64,
    seal: Seal,
    data: Bytes,
}

pub fn refusal(status: IoStatus, message: impl Into<String>) -> IoReply {
    IoReply {
        status: status.into(),
        message: message.into(),
        ..Default::default()
    }
}

fn malformed(what: &str) -> IoReply {
    refusal(
        IoStatus::Malformed,
        format!(
            "a node refused an I/O request: {what}; check that all programs are of one release"
        ),
    )
}

fn only_reads(kind: IoKind) -> bool {
    matches!(kind, IoKind::Read | IoKind::Trailers)
}

pub fn length(kind: IoKind, piece: &Piece) -> u64 {
    if only_reads(kind) {
        piece.length.into()
    } else {
        piece.data.len() as u64
    }
}

/// `session` is `None` for another node's mover.
pub fn admit(
    node: &Node,
    catalog: &Catalog,
    session: Option<u64>,
    request: &IoRequest,
) -> Result<Admitted, IoReply> {
    let kind = IoKind::try_from(request.kind).map_err(|_| malformed("its kind is unknown"))?;
    if session.is_some_and(|session| catalog.live_session(session).is_err()) {
        return Err(refusal(IoStatus::SessionEnded, ""));
    }
    let file = catalog
        .files
        .get(&request.file)
        .ok_or_else(|| refusal(IoStatus::NoFile, ""))?;
    check_shape(kind, file, &request.pieces)?;
    check_versions(catalog, file, &request.pieces)?;
    let unavailable = |why| refusal(IoStatus::Unavailable, why);
    if !node.has_lease() {
        return Err(unavailable("the node has no lease"));
    }
    if !catalog.disk_is(request.disk, DiskState::Online) {
        return Err(unavailable("the disk is offline"));
    }
    let disk = node
        .disks
        .get(request.disk)
        .ok_or_else(|| unavailable("the disk is not open"))?;

    let block_size = file.layout.block_size();
    let mut parts = Vec::with_capacity(request.pieces.len());
    let mut building = Vec::new();
    for piece in &request.pieces {
        let extent = file.extents.get(piece.extent as usize);
        let found = extent.and_then(|it| Some((it, it.on_disk(request.disk)?)));
        let (extent, copy) =
            found.ok_or_else(|| malformed("the extent has no copy on that disk"))?;
        match copy.state {
            CopyState::Current => {}
            CopyState::Building if kind == IoKind::Write => building.push(piece),
            CopyState::Leaving if matches!(kind, IoKind::Write | IoKind::Trailers) => {}
            _ => return Err(malformed("that copy is not current")),
        }
        let start = u64::from(copy.au) * u64::from(file.record.au_bytes) + u64::from(piece.offset);
        let first_block = file.layout.block_at(piece.extent, piece.offset);
        parts.push(Part {
            range: start..start + length(kind, piece),
            first_block,
            seal: Seal::of(&file.record).within(extent),
            data: piece.data.clone(),
        });
    }
    for piece in building {
        let first = piece.offset as usize / block_size;
        disk.note_write(
            request.file,
            piece.extent,
            piece.version,
            first..first + piece.data.len() / block_size,
        );
    }
    let ranges = parts.iter().map(|part| part.range.clone()).collect();
    let ticket = disk.order.enter(ranges, !only_reads(kind), catalog.applied);
    let urgent = is_urgent(file.record.file_type());
    Ok(Admitted {
        kind,
        disk,
        ticket,
        urgent,
        block_size,
        parts,
    })
}

fn check_shape(kind: IoKind, file: &StoredFile, pieces: &[Piece]) -> Result<(), IoReply> {
    let block_size = u64::from(file.record.block_size);
    let mut total = 0;
    for piece in pieces {
        let (offset, length) = (u64::from(piece.offset), length(kind, piece));
        if length == 0
            || offset % block_size != 0
            || length % block_size != 0
            || offset + length > file.layout.extent_bytes(piece.extent).into()
        {
            return Err(malformed("a piece is not whole blocks within an extent"));
        }
        if kind == IoKind::Repair && length != block_size {
            return Err(malformed("a repair takes one block in each piece"));
        }
        total += length;
    }
    if total > MAX_IO_BYTES.into() || pieces.is_empty() || (only_reads(kind) && pieces.len() > 1) {
        return Err(malformed("it has too much or nothing in it"));
    }
    Ok(())
}

fn check_versions(catalog: &Catalog, file: &StoredFile, pieces: &[Piece]) -> Result<(), IoReply> {
    let mut maps = Vec::new();
    for piece in pieces {
        match file.extents.get(piece.extent as usize) {
            Some(extent) if extent.version == piece.version => {}
            Some(newer) if newer.version > piece.version => maps.push(NewMap {
                extent: piece.extent,
                packed: extent::pack(&[*newer]),
            }),
            None if piece.version < file.record.first_version => {
                return Err(refusal(IoStatus::PastEnd, ""));
            }
            _ => return Err(malformed("no such extent map has existed")),
        }
    }
    if maps.is_empty() {
        return Ok(());
    }
    Err(IoReply {
        maps,
        index: catalog.applied,
        ..refusal(IoStatus::OldMap, "")
    })
}

impl Admitted {
    pub async fn run(mut self) -> IoReply {
        self.ticket.turn().await;
        let result = match self.kind {
            IoKind::Read => self.disk.read(self.parts[0].range.clone()).await,
            IoKind::Write => self.write().await,
            IoKind::Repair => self.repair().await,
            IoKind::Trailers => self.trailers().await,
        };
        match result {
            Ok(data) => IoReply {
                status: IoStatus::Done.into(),
                data,
                ..Default::default()
            },
            Err(error) if only_reads(self.kind) && self.disk.failure().is_none() => {
                self.disk.note_unreadable(self.parts[0].range.clone());
                refusal(IoStatus::Unreadable, error.to_string())
            }
            Err(error) => refusal(IoStatus::Unavailable, error.to_string()),
        }
    }

    async fn trailers(&self) -> io::Result<Bytes> {
        let part = &self.parts[0];
        let data = self.disk.read(part.range.clone()).await?;
        let mut trailers = Vec::with_capacity(data.len() / self.block_size * TRAILER_LEN);
        for (number, block) in (part.first_block..).zip(data.chunks(self.block_size)) {
            trailers.extend_from_slice(match part.seal.verify(number, block) {
                Some(_) => &block[self.block_size - TRAILER_LEN..],
                None => &[0; TRAILER_LEN],
            });
        }
        Ok(trailers.into())
    }

    async fn write(&mut self) -> io::Result<Bytes> {
        let writes = self
            .parts
            .drain(..)
            .map(|part| (part.range.start, part.data))
            .collect();
        self.disk
            .write(self.urgent, writes)
            .await
            .map(|()| Bytes::new())
    }

    async fn repair(&mut self) -> io::Result<Bytes> {
        let parts = std::mem::take(&mut self.parts);
        // All at once: hundreds of blocks read in turn would make a sound disk seem hung.
        let reads = join_all(parts.iter().map(|part| self.disk.read(part.range.clone()))).await;
        for (part, read) in parts.into_iter().zip(reads) {
            let stored = match read {
                // Writing is what makes a drive replace a bad sector. But a block that was written
                // after the repairer failed to read it may be newer than the repair (S5).
                Err(_) if self.disk.was_unreadable(&part.range) => Bytes::new(),
                other => other?,
            };
            let version = |block: &[u8]| part.seal.verify(part.first_block, block);
            if version(&part.data) > version(&stored) {
                self.parts.push(part);
            }
        }
        self.write().await
    }
}
