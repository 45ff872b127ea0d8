//! `cp`: copies a file into, out of or between disk groups.
//!
//! In ASM, the bytes fill each block up to its trailer, and the file's tag is their count. A copy
//! gets its name only when it is whole, in ASM and on the local disk alike.

use std::{
    fs,
    io::Write,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use ashlar_asm_client::{File, FileSpec, FileType, Run, Session, TRAILER_LEN};
use bytes::BytesMut;
use futures::{StreamExt, TryStreamExt, stream};

use super::{copied_length, list::Tree};
use crate::{config::Config, local, output};

const BLOCK_BYTES: usize = 32 << 10;
const PAYLOAD_BYTES: usize = BLOCK_BYTES - TRAILER_LEN;
const CHUNK_BLOCKS: usize = 128;
const CHUNKS_IN_FLIGHT: usize = 4;
/// Every block is written once.
const VERSION: u64 = 1;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  cluster-admin cp report.pdf +DATA/reports/
  cluster-admin cp +DATA/reports/report.pdf copy.pdf
  cluster-admin cp +DATA/reports/report.pdf +FRA
  cluster-admin cp ledger.csv '+DATA(safe)/ledger.csv'")]
pub struct Arguments {
    /// A local file, or an ASM file such as +DATA/name
    source: String,
    /// A local or ASM name; a directory or a group takes the source's name. +GROUP(name) asks for a template
    target: String,
    /// Replace a local file without asking
    #[arg(short, long)]
    yes: bool,
}

pub async fn run(config: &Config, arguments: Arguments) -> Result<()> {
    let Arguments {
        source,
        target,
        yes,
    } = &arguments;
    ensure!(
        source.starts_with('+') || target.starts_with('+'),
        "neither name is an ASM file's; begin one with its group, as in +DATA/name"
    );
    let base_name = source.rsplit('/').next().unwrap_or(source);
    if target.starts_with('+') {
        let (destination, path) = target.split_once('/').unwrap_or((target, ""));
        let group = destination.split('(').next().unwrap_or(destination);
        let mut alias = format!("{group}/{path}");
        let is_directory = |tree: Tree| tree.find(&alias).is_ok_and(|found| found.file.is_none());
        if alias.ends_with('/') || is_directory(Tree::read(&config.admin()?).await?) {
            alias = format!("{}/{base_name}", alias.trim_end_matches('/'));
        }
        let copy = async |session: &Session| {
            copy_in(
                session,
                &Source::open(session, source).await?,
                destination,
                &alias,
            )
            .await
        };
        return config.in_session(copy).await;
    }
    let mut target = PathBuf::from(target);
    if target.is_dir() {
        target.push(base_name);
    }
    local::confirm_replacing(&target, *yes)?;
    let copy =
        async |session: &Session| copy_out(&Source::open(session, source).await?, &target).await;
    config.in_session(copy).await
}

struct Source<'a> {
    name: &'a str,
    length: u64,
    place: Place,
}

enum Place {
    Local(fs::File),
    Asm(File),
}

impl<'a> Source<'a> {
    async fn open(session: &Session, name: &'a str) -> Result<Source<'a>> {
        let (length, place) = if name.starts_with('+') {
            let file = session.open_file(name).await?;
            let info = file.info();
            let Some(length) =
                copied_length(&info).filter(|_| info.block_size == BLOCK_BYTES as u32)
            else {
                bail!(
                    "{name} is a database's file, and a copy of it would not be consistent; \
                     export the data with SQL's COPY"
                );
            };
            (length, Place::Asm(file))
        } else {
            let unreadable = || format!("cannot read {name}");
            let metadata = fs::metadata(name).with_context(unreadable)?;
            ensure!(
                metadata.is_file(),
                "{name} is not a regular file; save or pack its contents into one first"
            );
            let file = fs::File::open(name).with_context(unreadable)?;
            (metadata.len(), Place::Local(file))
        };
        Ok(Source {
            name,
            length,
            place,
        })
    }

    fn blocks(&self) -> u64 {
        self.length.div_ceil(PAYLOAD_BYTES as u64)
    }

    /// The first block of each chunk.
    fn chunks(&self) -> impl futures::Stream<Item = u64> {
        stream::iter((0..self.blocks()).step_by(CHUNK_BLOCKS))
    }

    async fn read_chunk(&self, first: u64) -> Result<Vec<u8>> {
        let offset = first * PAYLOAD_BYTES as u64;
        let length = (self.length - offset).min((CHUNK_BLOCKS * PAYLOAD_BYTES) as u64) as usize;
        let mut bytes = vec![0; length];
        match &self.place {
            Place::Local(file) => (file.read_exact_at(&mut bytes, offset))
                .with_context(|| format!("cannot read all of {}", self.name))?,
            Place::Asm(file) => {
                let blocks = file
                    .read(first, length.div_ceil(PAYLOAD_BYTES) as u32)
                    .await?;
                for ((part, block), number) in
                    bytes.chunks_mut(PAYLOAD_BYTES).zip(blocks).zip(first..)
                {
                    let block = block.with_context(|| {
                        format!(
                            "block {number} of {} is damaged on every copy; restore the file from elsewhere",
                            self.name
                        )
                    })?;
                    part.copy_from_slice(&block.data[..part.len()]);
                }
            }
        }
        Ok(bytes)
    }

    /// Fails if a local file no longer ends where it did.
    fn check_end(&self) -> Result<()> {
        if let Place::Local(file) = &self.place {
            ensure!(
                file.read_at(&mut [0], self.length)? == 0,
                "{} grew while it was copied; copy it again once nothing writes to it",
                self.name
            );
        }
        Ok(())
    }
}

/// `group` may name a template.
async fn copy_in(session: &Session, source: &Source<'_>, group: &str, alias: &str) -> Result<()> {
    let spec = FileSpec {
        group: group.to_owned(),
        file_type: FileType::Other,
        block_size: BLOCK_BYTES as u32,
        blocks: source.blocks().max(1),
        database: None,
        tag: source.length,
        label: alias.rsplit('/').next().unwrap_or(alias).to_owned(),
        alias: Some(alias.to_owned()),
    };
    let file = session.create_file(spec).await?;
    let progress = output::progress(source.length)?;
    let copy_chunk = async |first| {
        let bytes = source.read_chunk(first).await?;
        let blocks = bytes.len().div_ceil(PAYLOAD_BYTES);
        let mut data = BytesMut::zeroed(blocks * BLOCK_BYTES);
        for (block, part) in (data.chunks_mut(BLOCK_BYTES)).zip(bytes.chunks(PAYLOAD_BYTES)) {
            block[..part.len()].copy_from_slice(part);
        }
        let run = Run {
            first,
            data,
            versions: vec![VERSION; blocks],
        };
        file.write(vec![run]).await?;
        progress.inc(bytes.len() as u64);
        anyhow::Ok(())
    };
    (source.chunks().map(Ok))
        .try_for_each_concurrent(CHUNKS_IN_FLIGHT, copy_chunk)
        .await?;
    source.check_end()?;
    Ok(file.complete().await?)
}

async fn copy_out(source: &Source<'_>, target: &Path) -> Result<()> {
    let unwritable = || format!("cannot write {}", target.display());
    let progress = output::progress(source.length)?;
    let fill = async |mut file: &fs::File| {
        let chunks = source.chunks().map(|first| source.read_chunk(first));
        let mut chunks = std::pin::pin!(chunks.buffered(CHUNKS_IN_FLIGHT));
        while let Some(bytes) = chunks.try_next().await? {
            file.write_all(&bytes).with_context(unwritable)?;
            progress.inc(bytes.len() as u64);
        }
        anyhow::Ok(())
    };

    local::write(target, fill).await
}
