//! `cp`: copies a file into, out of or between disk groups.
//!
//! In ASM, the bytes fill each block up to its trailer, and the file's tag is their count. A copy
//! gets its name only when it is whole, in ASM and on the local disk alike.

use std::{
    fs,
    io::Write,
    os::unix::fs::{FileExt, PermissionsExt},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use ashlar_asm_client::{File, FileSpec, FileType, Run, Session, TRAILER_LEN};
use bytes::BytesMut;
use futures::{StreamExt, TryStreamExt, stream};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::{config::Config, files::copied_length, output};

const BLOCK_BYTES: usize = 32 << 10;
const PAYLOAD_BYTES: usize = BLOCK_BYTES - TRAILER_LEN;
const CHUNK_BLOCKS: usize = 128;
const CHUNKS_IN_FLIGHT: usize = 4;
/// Every block is written once.
const VERSION: u64 = 1;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  cluster-admin cp report.pdf +DATA/reports/
  cluster-admin cp +DATA/reports/report.pdf copy.pdf")]
pub struct Arguments {
    /// A local file, or an ASM file such as +DATA/name
    source: String,
    /// A local or ASM name; a folder or a group takes the source's name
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
        let target = match target.ends_with('/') || !target.contains('/') {
            true => format!("{}/{base_name}", target.trim_end_matches('/')),
            false => target.clone(),
        };
        let copy = async |session: &Session| {
            copy_in(session, &Source::open(session, source).await?, &target).await
        };
        return config.in_session(copy).await;
    }
    let mut target = PathBuf::from(target);
    if target.is_dir() {
        target.push(base_name);
    }
    if fs::metadata(&target).is_ok_and(|old| old.is_file() && old.len() > 0) {
        output::confirm(&format!("replace {}", target.display()), *yes)?;
    }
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

    /// Shows only on a terminal.
    fn progress(&self) -> Result<ProgressBar> {
        let template = "{wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left";
        Ok(ProgressBar::new(self.length)
            .with_style(ProgressStyle::with_template(template)?)
            .with_finish(ProgressFinish::AndClear))
    }
}

async fn copy_in(session: &Session, source: &Source<'_>, target: &str) -> Result<()> {
    let (group, path) = target.split_once('/').unwrap_or((target, ""));
    let spec = FileSpec {
        group: group.to_owned(),
        file_type: FileType::Other,
        block_size: BLOCK_BYTES as u32,
        blocks: source.blocks().max(1),
        database: None,
        tag: source.length,
        label: path.rsplit('/').next().unwrap_or(path).to_owned(),
        alias: Some(target.to_owned()),
    };
    let file = session.create_file(spec).await?;
    let progress = source.progress()?;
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
    let progress = source.progress()?;
    let fill = async |mut file: &fs::File| {
        let chunks = source.chunks().map(|first| source.read_chunk(first));
        let mut chunks = std::pin::pin!(chunks.buffered(CHUNKS_IN_FLIGHT));
        while let Some(bytes) = chunks.try_next().await? {
            file.write_all(&bytes).with_context(unwritable)?;
            progress.inc(bytes.len() as u64);
        }
        anyhow::Ok(())
    };

    let old = fs::metadata(target).ok();
    // A pipe or a device cannot be replaced by a rename.
    if old.as_ref().is_some_and(|old| !old.is_file()) {
        let file = fs::OpenOptions::new().write(true).open(target);
        return fill(&file.with_context(unwritable)?).await;
    }
    // Through a symbolic link, not over it.
    let target = (target.canonicalize()).or_else(|_| std::path::absolute(target))?;
    let folder = target.parent().with_context(unwritable)?;
    let partial = tempfile::Builder::new()
        .permissions(old.map_or(fs::Permissions::from_mode(0o666), |old| old.permissions()))
        .tempfile_in(folder)
        .with_context(unwritable)?;
    fill(partial.as_file()).await?;
    partial.as_file().sync_all().with_context(unwritable)?;
    partial.persist(&target).with_context(unwritable)?;
    (fs::File::open(folder).and_then(|folder| folder.sync_all())).with_context(unwritable)
}
