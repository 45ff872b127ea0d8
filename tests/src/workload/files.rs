//! Copies files into the disk group, reads them back and deletes them. A file that has its name is
//! whole.

use std::{cell::RefCell, time::Duration};

use anyhow::{Result, ensure};
use ashlar_asm_client::{Error, FileSpec, FileType, Run, Session, TRAILER_LEN};
use bytes::BytesMut;
use tokio::time::sleep;

use super::Fate;
use crate::{GROUP, Instances, Random, open_session};

const BLOCK_BYTES: usize = 32 << 10;
const PAUSE: Duration = Duration::from_secs(2);
/// How many of the latest files are kept.
const KEPT: usize = 2;

/// By number: each file's blocks, and whether it is there.
#[derive(Default)]
pub struct Files(RefCell<Vec<(u32, Fate)>>);

fn name(number: usize) -> String {
    format!("+{GROUP}/copies/{number}")
}

fn content(number: usize, block: u32) -> Vec<u8> {
    Random::new((number as u64) << 32 | u64::from(block))
        .any()
        .to_le_bytes()
        .repeat(BLOCK_BYTES / 8)
}

impl Files {
    pub async fn copy_for_ever(&self, cluster: &impl Instances, random: &Random) -> Result<()> {
        loop {
            let attempt = async {
                let session = open_session(cluster).await?;
                loop {
                    self.step(&session, random).await?;
                    sleep(PAUSE).await;
                }
            };
            let Err(error): Result<std::convert::Infallible> = attempt.await;
            if !matches!(
                error.downcast_ref(),
                Some(Error::Unavailable { .. } | Error::SessionLost)
            ) {
                return Err(error);
            }
        }
    }

    async fn step(&self, session: &Session, random: &Random) -> Result<()> {
        let (number, blocks) = (self.0.borrow().len(), 1 + random.below(40) as u32);
        let settle = |number: usize, fate| self.0.borrow_mut()[number].1 = fate;
        self.0.borrow_mut().push((blocks, Fate::Undone));
        let spec = FileSpec {
            group: GROUP.to_owned(),
            file_type: FileType::Other,
            block_size: BLOCK_BYTES as u32,
            blocks: blocks.into(),
            database: None,
            tag: 0,
            label: "copy".to_owned(),
            alias: Some(name(number)),
        };
        let file = session.create_file(spec).await?;
        let mut data = BytesMut::new();
        (0..blocks).for_each(|block| data.extend_from_slice(&content(number, block)));
        file.write(vec![Run {
            first: 0,
            data,
            versions: vec![1; blocks as usize],
        }])
        .await?;
        settle(number, Fate::Unknown);
        file.complete().await?;
        settle(number, Fate::Committed);

        if let Some(old) = number.checked_sub(KEPT)
            && self.verify(session, old).await?
        {
            settle(old, Fate::Unknown);
            match session.delete_file(&name(old)).await {
                // An earlier session had it open, and has yet to run out.
                Err(Error::InUse { .. }) => {}
                deleted => {
                    deleted?;
                    settle(old, Fate::Undone);
                }
            }
        }
        Ok(())
    }

    /// Gives whether the file is there.
    async fn verify(&self, session: &Session, number: usize) -> Result<bool> {
        let (blocks, fate) = self.0.borrow()[number];
        let file = match session.open_file(&name(number)).await {
            Err(Error::NotFound { .. }) if fate != Fate::Committed => return Ok(false),
            other => other?,
        };
        ensure!(fate != Fate::Undone, "{} should not exist", name(number));
        for (block, stored) in (0..).zip(file.read(0, blocks).await?) {
            let payload = ..BLOCK_BYTES - TRAILER_LEN;
            ensure!(
                stored
                    .is_some_and(|stored| stored.data[payload] == content(number, block)[payload]),
                "block {block} of {} is wrong",
                name(number)
            );
        }
        Ok(true)
    }

    pub async fn check(&self, session: &Session) -> Result<()> {
        let count = self.0.borrow().len();
        for number in 0..count {
            self.verify(session, number).await?;
        }
        Ok(())
    }
}
