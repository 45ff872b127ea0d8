//! Writes blocks in place so that tearing every copy loses nothing (D3).
//!
//! A batch goes first to the start of the thread's double-write file, and only then to its own
//! places. The next batch starts only after that. So if the file holds a whole batch, it mends
//! any tear, and if it does not, nothing is torn.
//!
//! ```text
//! batch: | format | length of the images, 4 | image ... |      cut into blocks of one version
//! image: | block address, 6 | SCN, 8 | length, 2 | the block |
//! ```

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use ashlar_asm_client::{File, Run, TRAILER_LEN};
use bytes::{Buf, BufMut, Bytes, BytesMut};
use futures::future::try_join_all;
use zerocopy::IntoBytes;

use crate::block::Block;
use crate::codec::{put_short, take, take_short, take_struct};
use crate::error::{Error, Malformed, Result, require_format};
use crate::files::{Files, NewFile, Role, unless_deleted};
use crate::ids::{BlockAddress, Scn};

const FORMAT: u8 = 1;
const FILE_BLOCK: usize = 16 << 10;
const FILE_BLOCKS: u32 = 256;
const PAYLOAD: usize = FILE_BLOCK - TRAILER_LEN;
/// The most block bytes that go in one batch.
pub(crate) const BATCH_BYTES: usize = 2 << 20;

/// A version of a block, on its way to disk.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Image {
    pub(crate) address: BlockAddress,
    pub(crate) scn: Scn,
    bytes: Bytes,
}

impl From<Block> for Image {
    fn from(block: Block) -> Image {
        Image {
            address: block.address(),
            scn: block.scn(),
            bytes: Bytes::from_owner(block),
        }
    }
}

pub(crate) struct DoubleWrite {
    files: Arc<Files>,
    thread: u32,
    /// The version of the last batch started. Held for as long as a batch is in flight.
    started: tokio::sync::Mutex<u64>,
    done: AtomicU64,
}

impl DoubleWrite {
    pub(crate) fn new(files: Arc<Files>, thread: u32) -> DoubleWrite {
        DoubleWrite {
            files,
            thread,
            started: tokio::sync::Mutex::new(0),
            done: AtomicU64::new(0),
        }
    }

    pub(crate) async fn ensure_file(&self) -> Result<()> {
        let (role, label) = (
            Role::DoubleWrite {
                thread: self.thread,
            },
            format!("thread_{}", self.thread),
        );
        self.files
            .ensure(NewFile {
                role,
                group: None,
                label,
                block_size: FILE_BLOCK,
                blocks: FILE_BLOCKS.into(),
            })
            .await
    }

    /// Must precede the first write, and the file's last batch must have been mended by then.
    pub(crate) async fn start_generation(&self, generation: u32) {
        *self.started.lock().await = super::version(generation, 0);
        self.done.store(super::version(generation, 0), SeqCst);
    }

    /// Batches up to this version are durable in place.
    pub(crate) fn done(&self) -> u64 {
        self.done.load(SeqCst)
    }

    pub(crate) async fn write(&self, mut images: Vec<Image>) -> Result<()> {
        images.sort_unstable_by_key(|image| image.address);
        let file = self
            .files
            .get(Role::DoubleWrite {
                thread: self.thread,
            })
            .await?;
        let mut rest = &images[..];
        while !rest.is_empty() {
            let mut bytes = 0;
            let fitting = rest.iter().take_while(|image| {
                bytes += image.bytes.len();
                bytes <= BATCH_BYTES
            });
            let (batch, later) = rest.split_at(fitting.count());
            let mut version = self.started.lock().await;
            assert!(
                *version >> 32 != 0,
                "the double-write file was used without a generation"
            );
            if *version != self.done() {
                // The file may hold the only whole images of the blocks that the failed batch tore.
                return Err(Error::Unavailable(
                    "an earlier write of blocks has failed".to_owned(),
                ));
            }
            *version += 1;
            file.write(vec![encode(batch, *version)]).await?;
            write_in_place(&self.files, batch).await?;
            self.done.store(*version, SeqCst);
            rest = later;
        }
        Ok(())
    }
}

/// The images that a dead thread may have been writing: its last batch, if whole and after `done`.
pub(crate) async fn recover(files: &Files, thread: u32, done: u64) -> Result<Vec<Image>> {
    let blocks = files
        .get(Role::DoubleWrite { thread })
        .await?
        .reconcile(0, FILE_BLOCKS)
        .await?;
    let mut blocks = blocks.into_iter().map_while(|block| block).peekable();
    let Some(version) = blocks
        .peek()
        .map(|block| block.version)
        .filter(|version| *version > done)
    else {
        return Ok(Vec::new());
    };
    let mut batch = BytesMut::new();
    for block in blocks.take_while(|block| block.version == version) {
        batch.put_slice(&block.data[..block.data.len() - TRAILER_LEN]);
    }
    decode(&batch.freeze())
        .map_err(|malformed| malformed.at(format_args!("the double-write file of thread {thread}")))
}

/// Writes images, which are in address order, to their own places.
pub(crate) async fn write_in_place(files: &Files, images: &[Image]) -> Result<()> {
    let writes = images
        .chunk_by(|a, b| a.address.file() == b.address.file())
        .map(|images| async move {
            if let Some(file) = files.find(Role::Blocks(images[0].address.file())).await? {
                unless_deleted(write_runs(&file, images).await)?;
            }
            Result::<()>::Ok(())
        });
    try_join_all(writes).await.map(drop)
}

/// Writes images of one file, in address order, with no protection against tearing.
pub(crate) async fn write_runs(
    file: &File,
    images: &[Image],
) -> Result<(), ashlar_asm_client::Error> {
    let runs = images
        .chunk_by(|a, b| a.address.plus(1) == b.address)
        .map(|images| {
            let mut data = BytesMut::with_capacity(images.len() * images[0].bytes.len());
            images.iter().for_each(|image| data.put_slice(&image.bytes));
            Run {
                first: images[0].address.block().into(),
                data,
                versions: images.iter().map(|image| image.scn.0).collect(),
            }
        });
    file.write(runs.collect()).await
}

fn encode(images: &[Image], version: u64) -> Run {
    let length: usize = images.iter().map(|image| 16 + image.bytes.len()).sum();
    let mut batch = Vec::with_capacity(5 + length);
    batch.put_u8(FORMAT);
    batch.put_u32_le(length as u32);
    for image in images {
        batch.put_slice(image.address.as_bytes());
        batch.put_u64_le(image.scn.0);
        put_short(&mut batch, &image.bytes);
    }
    let blocks = batch.len().div_ceil(PAYLOAD);
    let mut data = BytesMut::with_capacity(blocks * FILE_BLOCK);
    for payload in batch.chunks(PAYLOAD) {
        data.put_slice(payload);
        data.put_bytes(0, FILE_BLOCK - payload.len());
    }
    Run {
        first: 0,
        data,
        versions: vec![version; blocks],
    }
}

/// Gives nothing for a batch that is cut short.
fn decode(batch: &Bytes) -> Result<Vec<Image>, Malformed> {
    let mut input = &batch[..];
    require_format(input.try_get_u8()?, FORMAT)?;
    let length = input.try_get_u32_le()? as usize;
    let mut input = take(&mut input, length).unwrap_or_default();
    let mut images = Vec::new();
    while !input.is_empty() {
        let (address, scn) = (take_struct(&mut input)?, Scn(input.try_get_u64_le()?));
        images.push(Image {
            address,
            scn,
            bytes: batch.slice_ref(take_short(&mut input)?),
        });
    }
    Ok(images)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::block::Kind;

    #[test]
    fn only_a_whole_batch_is_read_back() {
        let image = |block| {
            Image::from(Block::new(
                BlockAddress::new(2, block),
                8192,
                Kind::Heap,
                1,
                Scn(3),
            ))
        };
        let images = vec![image(4), image(9)];
        let run = encode(&images, 77);
        assert_eq!(run.versions, [77, 77]);
        assert_eq!(
            &run.data[..21],
            b"\x01\x20\x40\0\0\x02\0\x04\0\0\0\x03\0\0\0\0\0\0\0\0\x20"
        );
        let payloads: Vec<_> = run
            .data
            .chunks(FILE_BLOCK)
            .map(|block| &block[..PAYLOAD])
            .collect();
        assert_eq!(decode(&payloads.concat().into()), Ok(images));
        assert_eq!(decode(&payloads[0].to_vec().into()), Ok(Vec::new()));
    }
}
