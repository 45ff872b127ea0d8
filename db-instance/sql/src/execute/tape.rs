//! Records in temporary space, which are written once and then read once, in the same order.
//!
//! ```text
//! | key length (u32) | payload length (u32) | key | payload | ...
//! ```

use std::collections::VecDeque;
use std::sync::Arc;

use ashlar_engine::Piece;
use bytes::{Buf, BufMut};
use parking_lot::Mutex;

use super::machine::{Halt, Step, damaged};
use super::workspace::Workspace;

const HEADER_LEN: usize = 8;

/// A key and a payload.
pub type Record<'a> = (&'a [u8], &'a [u8]);

#[derive(Default)]
pub struct Tape {
    /// Bytes on their way to the disk, or back from it.
    buffer: Vec<u8>,
    /// Where the record to be read starts in the buffer.
    start: usize,
    stored: Arc<Mutex<Stored>>,
}

/// What the I/O for a halt leaves for the tape.
#[derive(Default)]
struct Stored {
    pieces: VecDeque<Piece>,
    fetched: Vec<u8>,
}

impl Tape {
    pub fn push(&mut self, (key, payload): Record<'_>) {
        self.buffer.put_u32_le(key.len() as u32);
        self.buffer.put_u32_le(payload.len() as u32);
        self.buffer.extend_from_slice(key);
        self.buffer.extend_from_slice(payload);
    }

    /// Writes what has been pushed, if that is enough to be worth a write.
    pub fn pace(&mut self, workspace: &Arc<Workspace>) -> Step<()> {
        if self.buffer.len() < (workspace.limit_bytes / 16).clamp(Piece::MAX_BYTES, 1 << 20) {
            return Ok(());
        }
        self.flush(workspace)
    }

    /// Writes all that has been pushed. It must succeed before the tape is read.
    pub fn flush(&mut self, workspace: &Arc<Workspace>) -> Step<()> {
        if self.buffer.is_empty() {
            return Ok(());
        }
        let bytes = std::mem::take(&mut self.buffer);
        let (workspace, stored) = (workspace.clone(), self.stored.clone());
        Err(Halt::Temporary(Box::pin(async move {
            let pieces = workspace.space().await?.write(&bytes).await?;
            stored.lock().pieces.extend(pieces);
            Ok(())
        })))
    }

    /// The record to be read, if all of it is in memory.
    pub fn current(&self) -> Option<Record<'_>> {
        let mut rest = self.buffer.get(self.start..)?;
        let (key, payload) = (rest.try_get_u32_le().ok()?, rest.try_get_u32_le().ok()?);
        let (key, rest) = rest.split_at_checked(key as usize)?;
        Some((key, rest.get(..payload as usize)?))
    }

    /// Brings in the record to be read, or gives false at the end. Space is freed as it is read.
    pub fn load(&mut self, workspace: &Arc<Workspace>) -> Step<bool> {
        while self.current().is_none() {
            self.buffer.drain(..std::mem::take(&mut self.start));
            let mut stored = self.stored.lock();
            if !stored.fetched.is_empty() {
                self.buffer.extend(std::mem::take(&mut stored.fetched));
            } else if let Some(piece) = stored.pieces.pop_front() {
                let (workspace, stored) = (workspace.clone(), self.stored.clone());
                return Err(Halt::Temporary(Box::pin(async move {
                    let bytes = workspace.space().await?.read(&piece).await?;
                    stored.lock().fetched = bytes;
                    Ok(())
                })));
            } else if self.buffer.is_empty() {
                return Ok(false);
            } else {
                return Err(damaged().into());
            }
        }
        Ok(true)
    }

    pub fn advance(&mut self) {
        if let Some((key, payload)) = self.current() {
            self.start += HEADER_LEN + key.len() + payload.len();
        }
    }
}
