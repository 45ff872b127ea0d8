//! Temporary space: bytes that one statement puts aside on disk, past the cache and the redo.
//!
//! The extents are in segments made by a transaction of their own, which never commits. So its
//! rollback frees them, whether the statement ends, is dropped or dies with its instance.
//!
//! ```text
//! | session | bytes | trailer |
//! ```
//!
//! A block's version is a new SCN for each write. With the session it tells that write from every
//! other, so a block that is stale, or was overwritten, is an error and never a wrong result.

use std::sync::Arc;

use ashlar_asm_client::{Run, TRAILER_LEN};
use bytes::{BufMut, BytesMut};
use parking_lot::Mutex;

use crate::access::rollback;
use crate::database::Database;
use crate::error::{Error, Malformed, Result};
use crate::ids::{Scn, Segment};
use crate::space::direct::{Layout, Stretch};
use crate::space::segment::{NewSegment, Purpose};
use crate::statistics::Count;

use crate::txn::{Transactions, Writer};

const STAMP_LEN: usize = size_of::<u64>();
/// After so many extents another segment is begun, which keeps extent maps short.
const SEGMENT_EXTENTS: u32 = 128;

type FreeList = Arc<Mutex<Vec<Stretch>>>;

/// Takes no space until its first write. Once dropped, it frees its space in the background.
pub struct TemporarySpace {
    database: Database,
    tablespace: String,
    /// A write keeps this locked until it has landed, even if its caller has gone.
    owner: Arc<tokio::sync::Mutex<Owner>>,
}

/// Some of the bytes of one write. Once it is dropped, later writes reuse its blocks.
pub struct Piece {
    stretch: Stretch,
    length: usize,
    session: u64,
    version: Scn,
    free: FreeList,
}

impl Piece {
    /// The most bytes that one holds.
    pub const MAX_BYTES: usize = 64 << 10;
}

impl Drop for Piece {
    fn drop(&mut self) {
        self.free.lock().push(self.stretch);
    }
}

/// The transaction, and the space that it has taken.
struct Owner {
    database: Database,
    writer: Writer,
    layout: Option<Layout>,
    /// The newest segment, and how many of its extents have gone to the free list.
    newest: Option<(Segment, u32)>,
    free: FreeList,
}

impl Database {
    /// Adds one to the statistic `sorts (disk)`.
    pub fn count_disk_sort(&self) {
        self.txns().cache.statistics.add(Count::DiskSorts, 1);
    }

    pub fn temporary_space(&self, tablespace: &str) -> TemporarySpace {
        let owner = Owner {
            database: self.clone(),
            writer: self.new_writer(),
            layout: None,
            newest: None,
            free: FreeList::default(),
        };
        TemporarySpace {
            database: self.clone(),
            tablespace: tablespace.to_owned(),
            owner: Arc::new(owner.into()),
        }
    }
}

impl TemporarySpace {
    /// Stores the bytes, and gives the pieces that hold them, in order.
    pub async fn write(&self, bytes: &[u8]) -> Result<Vec<Piece>> {
        let written = self.database.life().guard(self.store(bytes)).await;
        written.map_err(|error| self.explain(error))
    }

    async fn store(&self, mut bytes: &[u8]) -> Result<Vec<Piece>> {
        let mut owner = self.owner.clone().lock_owned().await;
        let (mut pieces, mut runs) = (Vec::new(), Vec::new());
        while !bytes.is_empty() {
            let Some((piece, run)) = owner.fill(&mut bytes) else {
                owner.grow(&self.tablespace).await?;
                continue;
            };
            runs.push((piece.stretch.first.file(), run));
            pieces.push(piece);
        }
        let write = async move |txns: Arc<Transactions>| {
            let _owner = owner;
            while let Some(&(file, _)) = runs.first() {
                let own = runs.extract_if(.., |run| run.0 == file).map(|run| run.1);
                let own: Vec<Run> = own.collect();
                let blocks = own.iter().map(|run| run.versions.len()).sum();
                let file = txns.space.direct_file(file).await?;
                file.write(own).await?;
                txns.cache.statistics.add(Count::TemporaryWrites, blocks);
            }
            Ok(())
        };
        self.database.to_completion(write).await?;
        Ok(pieces)
    }

    /// The bytes of a piece that this space gave.
    pub async fn read(&self, piece: &Piece) -> Result<Vec<u8>> {
        let read = self.database.life().guard(self.fetch(piece)).await;
        read.map_err(|error| self.explain(error))
    }

    async fn fetch(&self, piece: &Piece) -> Result<Vec<u8>> {
        let (txns, Stretch { first, blocks }) = (self.database.txns(), piece.stretch);
        let file = txns.space.direct_file(first.file()).await?;
        let found = file.read_newest(first.block().into(), blocks).await?;
        (txns.cache.statistics).add(Count::TemporaryReads, found.len());
        let mut bytes = Vec::with_capacity(Piece::MAX_BYTES);
        for (step, block) in (0..).zip(&found) {
            let body = block
                .as_ref()
                .filter(|block| block.version == piece.version.0)
                .and_then(|block| block.data.strip_prefix(&piece.session.to_le_bytes()))
                .and_then(|rest| rest.split_last_chunk::<TRAILER_LEN>());
            let lost = Malformed::Shape("its temporary data is lost; run the statement again");
            bytes.extend_from_slice(body.ok_or_else(|| lost.at(first.plus(step)))?.0);
        }
        bytes.truncate(piece.length);
        Ok(bytes)
    }

    /// Frees all the space now. The pieces given so far must not be read again.
    pub async fn release(&self) -> Result<()> {
        let freeing = async {
            let owner = &mut *self.owner.lock().await;
            (owner.layout, owner.newest, owner.free) = Default::default();
            match &mut owner.writer.started {
                Some(started) => rollback::roll_back(&owner.writer.txns, started, 0).await,
                None => Ok(()),
            }
        };
        self.database.life().guard(freeing).await
    }

    /// Names the tablespace in errors that come from below it.
    fn explain(&self, error: Error) -> Error {
        let name = &self.tablespace;
        match error {
            Error::GroupFull(cause) => Error::GroupFull(format!(
                "unable to extend temp segment in tablespace \"{name}\": {cause}"
            )),
            Error::NotFound(_) => Error::NotFound(format!(
                "temporary tablespace \"{name}\" does not exist, or was dropped while in use: choose another"
            )),
            other => other,
        }
    }
}

impl Owner {
    /// Moves the first of the bytes into free blocks, unless there are none.
    fn fill(&self, bytes: &mut &[u8]) -> Option<(Piece, Run)> {
        let block_size = self.layout?.block_size;
        let room = block_size - STAMP_LEN - TRAILER_LEN;
        let mut free = self.free.lock();
        let Stretch { first, blocks } = free.pop()?;
        let wanted = (bytes.len().div_ceil(room)).min(Piece::MAX_BYTES / block_size);
        let taken = blocks.min(wanted as u32);
        free.extend((taken < blocks).then(|| Stretch {
            first: first.plus(taken),
            blocks: blocks - taken,
        }));
        let (own, rest) = bytes.split_at(bytes.len().min(taken as usize * room));
        *bytes = rest;
        let (session, version) = (self.writer.party.session, self.writer.txns.clock.tick());
        let mut data = BytesMut::with_capacity(taken as usize * block_size);
        for body in own.chunks(room) {
            data.put_u64_le(session);
            data.put_slice(body);
            data.put_bytes(0, room - body.len() + TRAILER_LEN);
        }
        let piece = Piece {
            stretch: Stretch {
                first,
                blocks: taken,
            },
            length: own.len(),
            session,
            version,
            free: self.free.clone(),
        };
        let run = Run {
            first: first.block().into(),
            data,
            versions: vec![version.0; taken as usize],
        };
        Some((piece, run))
    }

    /// Adds an extent to the free list.
    async fn grow(&mut self, tablespace: &str) -> Result<()> {
        let txns = self.writer.txns.clone();
        let layout = match self.layout {
            Some(layout) => layout,
            None => *(self.layout).insert(txns.space.temporary_layout(tablespace).await?),
        };
        let (segment, known) = match self.newest {
            Some((segment, known)) if known < SEGMENT_EXTENTS => {
                txns.space.extend(segment, known).await?;
                (segment, known)
            }
            _ => {
                let segment = self
                    .writer
                    .create_segment(NewSegment::plain(Purpose::Temporary, tablespace))
                    .await?;
                // Another tablespace may have taken the name.
                if txns.space.temporary_layout(tablespace).await? != layout {
                    return Err(Error::NotFound(tablespace.to_owned()));
                }
                (segment, 0)
            }
        };
        let extents = txns.space.extents(segment).await?;
        let new = extents.iter().skip(known as usize);
        (self.free.lock()).extend(new.flat_map(|extent| layout.stretches(extent)).rev());
        self.newest = Some((segment, extents.len() as u32));
        Ok(())
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        if let Some(mut started) = self.writer.started.take() {
            let txns = self.writer.txns.clone();
            (self.database.life())
                .spawn(async move { rollback::finish(&txns, &mut started, false).await });
        }
    }
}
