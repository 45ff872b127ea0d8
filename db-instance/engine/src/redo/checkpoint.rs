//! A thread's checkpoint. Thread `t` writes control-file blocks `2t - 1` and `2t` in turn, straight
//! to disk, so that a torn write leaves the checkpoint before it.

use ashlar_asm_client::{File, Run};
use bytes::{Buf, BufMut, BytesMut};

use super::LogPosition;
use crate::error::{Malformed, Result, require_format};
use crate::ids::Scn;

const FORMAT: u8 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Checkpoint {
    /// Every change before this is in a durable version of its block.
    pub(crate) position: LogPosition,
    /// At least the SCN of every change before `position`.
    pub(crate) clock: Scn,
    /// Double-write batches up to this version are durable in place.
    pub(crate) double_write_done: u64,
}

impl Checkpoint {
    /// What holds from the start of `generation`, before anything is written.
    pub(crate) fn first(generation: u32, position: LogPosition, clock: Scn) -> Checkpoint {
        Checkpoint {
            position,
            clock,
            double_write_done: super::version(generation, 0),
        }
    }

    pub(super) fn encode(&self, output: &mut impl BufMut) {
        output.put_u64_le(self.position.to_wire());
        output.put_u64_le(self.clock.0);
        output.put_u64_le(self.double_write_done);
    }

    pub(super) fn decode(input: &mut &[u8]) -> Result<Checkpoint, Malformed> {
        Ok(Checkpoint {
            position: LogPosition::from_wire(input.try_get_u64_le()?),
            clock: Scn(input.try_get_u64_le()?),
            double_write_done: input.try_get_u64_le()?,
        })
    }

    /// The last checkpoint that a dead thread wrote in `generation`, if any.
    pub(crate) async fn recover(
        control: &File,
        thread: u32,
        generation: u32,
    ) -> Result<Option<Checkpoint>> {
        let blocks = control.reconcile(first_block(thread), 2).await?;
        let current = blocks
            .into_iter()
            .flatten()
            .filter(|block| block.version >> 32 == u64::from(generation));
        let Some(block) = current.max_by_key(|block| block.version) else {
            return Ok(None);
        };
        let mut input = &block.data[..];
        let decoded =
            require_format(input.get_u8(), FORMAT).and_then(|()| Checkpoint::decode(&mut input));
        decoded
            .map(Some)
            .map_err(|malformed| malformed.at(format_args!("the checkpoint of thread {thread}")))
    }
}

pub(super) fn first_block(thread: u32) -> u64 {
    (2 * u64::from(thread)).saturating_sub(1)
}

pub(crate) struct CheckpointWriter {
    control: File,
    thread: u32,
    generation: u32,
    written: u32,
}

impl CheckpointWriter {
    pub(crate) fn new(control: File, thread: u32, generation: u32) -> CheckpointWriter {
        CheckpointWriter {
            control,
            thread,
            generation,
            written: 0,
        }
    }

    pub(crate) async fn write(&mut self, checkpoint: Checkpoint) -> Result<()> {
        self.written += 1;
        let mut data = BytesMut::new();
        data.put_u8(FORMAT);
        checkpoint.encode(&mut data);
        data.resize(self.control.info().block_size as usize, 0);
        let first = first_block(self.thread) + u64::from(self.written % 2);
        let versions = vec![super::version(self.generation, self.written)];
        Ok(self
            .control
            .write(vec![Run {
                first,
                data,
                versions,
            }])
            .await?)
    }
}
