//! What a thread's own blocks say about it. That matters when the catalog was restored from a
//! backup, and the thread has changed hands since.

use ashlar_asm_client::File;

use super::{LogPosition, checkpoint};
use crate::error::Result;
use crate::files::{Files, Role};

pub(crate) struct Traces {
    /// The highest generation in any of its files.
    pub(crate) highest: u32,
    /// The last generation that wrote redo or a checkpoint.
    pub(crate) generation: u32,
    /// The start of the oldest log of that generation.
    pub(crate) start: LogPosition,
}

impl Traces {
    /// The thread must have no live writer.
    pub(crate) async fn find(files: &Files, control: &File, thread: u32) -> Result<Traces> {
        let mut heads = Vec::new();
        for log in files.logs(thread).await? {
            heads.extend(versions(&log, 0, 1).await?);
        }
        let checkpoints = versions(control, checkpoint::first_block(thread), 2).await?;
        let double_writes = match files.find(Role::DoubleWrite { thread }).await? {
            Some(file) => versions(&file, 0, 1).await?,
            None => Vec::new(),
        };
        let generation = heads.iter().chain(&checkpoints).max().map_or(0, |it| it.0);
        let sequences = heads.iter().filter(|it| it.0 == generation).map(|it| it.1);
        Ok(Traces {
            highest: double_writes
                .iter()
                .map(|it| it.0)
                .fold(generation, u32::max),
            generation,
            start: LogPosition::start_of(sequences.min().unwrap_or(1)),
        })
    }
}

/// The generation and the count of each block that is valid.
async fn versions(file: &File, first: u64, count: u32) -> Result<Vec<(u32, u32)>> {
    let blocks = file.reconcile(first, count).await?.into_iter().flatten();
    Ok(blocks
        .map(|block| ((block.version >> 32) as u32, block.version as u32))
        .collect())
}
