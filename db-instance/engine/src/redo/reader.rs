//! Reads a thread's redo back, batch by batch. Logs are recognised by their blocks' versions.
//! Reading makes the copies agree, since a dead writer may have left them different (S7).

use std::collections::VecDeque;

use ashlar_asm_client::{Block, File};
use futures::future::try_join_all;

use super::format::{LogBlock, LogPosition};
use super::writer::MAX_BATCH_BLOCKS;
use crate::error::{Error, Malformed, Result};

/// How much is read at once, and how far past the end the search for a gap goes.
const CHUNK_BLOCKS: u32 = 2 * MAX_BATCH_BLOCKS;

/// About how many other places in each log that search looks at.
const SAMPLES: u32 = 256;

pub(crate) struct LogReader {
    thread: u32,
    logs: Vec<File>,
    generation: u32,
    position: LogPosition,
    /// The log that holds `position`, and its blocks from there on.
    current: Option<File>,
    ahead: VecDeque<Option<Block>>,
}

impl LogReader {
    pub(crate) fn new(
        thread: u32,
        logs: Vec<File>,
        generation: u32,
        start: LogPosition,
    ) -> LogReader {
        LogReader {
            thread,
            logs,
            generation,
            position: start,
            current: None,
            ahead: VecDeque::new(),
        }
    }

    /// The records of the next batch, or `None` at `end`, up to which the redo is known to be whole.
    pub(crate) async fn next_before(&mut self, end: LogPosition) -> Result<Option<Vec<u8>>> {
        if self.position >= end {
            return Ok(None);
        }
        self.next_batch().await?.map(Some).ok_or_else(|| self.gap())
    }

    /// Finds where a dead thread ends, and makes every copy agree on that. A batch that is only
    /// partly there was never acknowledged, and is left out.
    pub(crate) async fn seal(mut self) -> Result<LogPosition> {
        while self.next_batch().await?.is_some() {}
        // Any block written after the end would show that the end is a hole. Look closely where
        // such a block would come next, and sample the rest.
        for log in &self.logs {
            let blocks = log.info().blocks as u32;
            let stride = (blocks / SAMPLES).max(MAX_BATCH_BLOCKS / 4);
            let samples = (CHUNK_BLOCKS..blocks)
                .step_by(stride as usize)
                .map(|first| (first, 1));
            let mut reads = Vec::new();
            for (first, count) in
                samples.chain([(0, CHUNK_BLOCKS), (self.position.block, CHUNK_BLOCKS)])
            {
                reads.push(self.read(log, first, count));
            }
            for block in try_join_all(reads).await?.iter().flatten().flatten() {
                if block.version >> 32 == u64::from(self.generation)
                    && self.decode(block)?.durable > self.position
                {
                    return Err(self.gap());
                }
            }
        }
        Ok(self.position)
    }

    pub(crate) fn malformed(&self, malformed: Malformed) -> Error {
        let LogPosition { sequence, block } = self.position;
        malformed.at(format_args!(
            "the redo of thread {}, near block {block} of log sequence {sequence},",
            self.thread
        ))
    }

    fn gap(&self) -> Error {
        self.malformed(Malformed::Shape(
            "acknowledged redo is missing from every copy; restore from a backup",
        ))
    }

    async fn next_batch(&mut self) -> Result<Option<Vec<u8>>> {
        if let Some(batch) = self.batch_at(self.position).await? {
            return Ok(Some(batch));
        }
        self.current = None;
        self.batch_at(LogPosition::start_of(
            self.position.sequence.saturating_add(1),
        ))
        .await
    }

    async fn batch_at(&mut self, start: LogPosition) -> Result<Option<Vec<u8>>> {
        let version = super::version(self.generation, start.sequence);
        if self.current.is_none() {
            self.ahead.clear();
            for log in &self.logs {
                if matches!(&self.read(log, start.block, 1).await?[..], [Some(block)] if block.version == version)
                {
                    self.current = Some(log.clone());
                    break;
                }
            }
        }
        let Some(log) = self.current.clone() else {
            return Ok(None);
        };
        let mut records = Vec::new();
        for number in start.block..start.block.saturating_add(MAX_BATCH_BLOCKS) {
            if self.ahead.is_empty() {
                self.ahead = self.read(&log, number, CHUNK_BLOCKS).await?.into();
            }
            let Some(block) = self
                .ahead
                .pop_front()
                .flatten()
                .filter(|block| block.version == version)
            else {
                return Ok(None);
            };
            let block = self.decode(&block)?;
            if block.durable > self.position {
                return Err(self.gap());
            }
            records.extend_from_slice(block.payload);
            if block.last {
                self.position = LogPosition {
                    sequence: start.sequence,
                    block: number + 1,
                };
                return Ok(Some(records));
            }
        }
        Err(self.malformed(Malformed::Shape("a batch has no end")))
    }

    fn decode<'a>(&self, block: &'a Block) -> Result<LogBlock<'a>> {
        LogBlock::decode(&block.data).map_err(|malformed| self.malformed(malformed))
    }

    /// Up to `count` blocks, stopping at the end of the log.
    async fn read(&self, log: &File, first: u32, count: u32) -> Result<Vec<Option<Block>>> {
        let count = log
            .info()
            .blocks
            .saturating_sub(first.into())
            .min(count.into()) as u32;
        Ok(if count == 0 {
            Vec::new()
        } else {
            log.reconcile(first.into(), count).await?
        })
    }
}
