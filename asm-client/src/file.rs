//! An open file, and the client's copy of its extent map.
//!
//! The copy may be old. Each extent's map has a version, which only rises here,
//! and which nodes check on every request (S4).

use std::sync::Arc;

use ashlar_proto::asm::{self, command::Action, question::About};
use parking_lot::RwLock;

use crate::internal::extent::{self, FileExtent};
use crate::internal::{Control, Layout, MAP_PAGE_EXTENTS, Seal};
use crate::session::Shared;
use crate::{Error, FileInfo, Session};

/// An array of equal blocks, striped and mirrored over a group's disks. Clones share it.
#[derive(Clone)]
pub struct File {
    pub(crate) inner: Arc<OpenFile>,
}

pub(crate) struct OpenFile {
    pub session: Session,
    /// As it was when opened: `map` has the size.
    pub record: asm::File,
    pub layout: Layout,
    pub seal: Seal,
    map: RwLock<Map>,
}

/// `extents` always covers `blocks`.
struct Map {
    blocks: u64,
    extents: Vec<FileExtent>,
}

/// Reads a file's record, and its extent map from `first_extent` to the end.
pub(crate) async fn load_map(
    control: &Control,
    mut name: String,
    mut id: u64,
    first_extent: u32,
) -> Result<(asm::File, Layout, Vec<FileExtent>), Error> {
    let mut extents = Vec::new();
    loop {
        let page = asm::question::FilePage {
            name: std::mem::take(&mut name),
            id,
            first_extent: first_extent + extents.len() as u32,
            extents: MAP_PAGE_EXTENTS,
        };
        let mut answer = control.query(About::File(page)).await?;
        let garbled = || Error::garbled("extent map");
        let record = answer.files.pop().ok_or_else(garbled)?;
        let layout = Layout::of(&record).ok_or_else(garbled)?;
        extents.extend(extent::unpack(&answer.extents).ok_or_else(garbled)?);
        if u64::from(first_extent) + extents.len() as u64 >= layout.extents(record.blocks) {
            return Ok((record, layout, extents));
        }
        if answer.extents.is_empty() {
            return Err(garbled());
        }
        id = record.id;
    }
}

impl File {
    /// Opens by `name`, or by `id` if that is empty.
    pub(crate) async fn open(session: &Session, name: String, id: u64) -> Result<File, Error> {
        let shared = &session.shared;
        let (record, layout, extents) = shared
            .while_open(load_map(&shared.control, name, id, 0))
            .await?;
        let map = RwLock::new(Map {
            blocks: record.blocks,
            extents,
        });
        let seal = Seal::of(&record);
        Ok(File {
            inner: Arc::new(OpenFile {
                session: session.clone(),
                record,
                layout,
                seal,
                map,
            }),
        })
    }

    /// What is known of the file. Another session may have grown it since.
    pub fn info(&self) -> FileInfo {
        FileInfo::new(&asm::File {
            blocks: self.inner.blocks(),
            ..self.inner.record.clone()
        })
    }

    /// Gives the file its names, and lets it outlive the session.
    ///
    /// Fails with [`Error::Exists`] if its alias, or its type and tag, were taken meanwhile.
    pub async fn complete(&self) -> Result<(), Error> {
        let complete = asm::CompleteFile {
            file: self.inner.record.id,
        };
        self.inner
            .shared()
            .change(Action::CompleteFile(complete))
            .await
            .map(drop)
    }

    /// Deletes a file that was never completed, without waiting for the session to end.
    pub async fn discard(&self) -> Result<(), Error> {
        let which = Some(asm::delete_file::Which::Id(self.inner.record.id));
        self.inner
            .shared()
            .change(Action::DeleteFile(asm::DeleteFile { which }))
            .await
            .map(drop)
    }

    /// Makes the file at least `blocks` long. New blocks read as `None`.
    pub async fn grow(&self, blocks: u64) -> Result<(), Error> {
        let file = &self.inner;
        if file.blocks() >= blocks {
            return Ok(());
        }
        let grow = asm::GrowFile {
            file: file.record.id,
            blocks,
        };
        while file.shared().change(Action::GrowFile(grow)).await? < blocks {}
        file.load_growth().await
    }
}

impl std::fmt::Debug for File {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("File")
            .field(&self.inner.record.name)
            .finish()
    }
}

impl OpenFile {
    pub fn shared(&self) -> &Shared {
        &self.session.shared
    }

    fn blocks(&self) -> u64 {
        self.map.read().blocks
    }

    /// The map of an extent within a range that passed [`OpenFile::check_range`].
    pub fn extent(&self, extent: u32) -> FileExtent {
        self.map.read().extents[extent as usize]
    }

    /// Takes those of these maps, starting at extent `first`, that are newer than ours.
    pub fn learn(&self, first: u32, packed: &[u8]) -> Result<(), Error> {
        let newer = extent::unpack(packed).ok_or_else(|| Error::garbled("extent map"))?;
        let mut map = self.map.write();
        for (known, new) in map.extents.iter_mut().skip(first as usize).zip(newer) {
            if new.version > known.version {
                *known = new;
            }
        }
        Ok(())
    }

    pub async fn check_range(&self, first: u64, count: u64) -> Result<(), Error> {
        let end = first.saturating_add(count);
        if end > self.blocks() {
            self.load_growth().await?;
        }
        let blocks = self.blocks();
        if end > blocks {
            return Err(Error::OutOfRange {
                file: self.record.name.clone(),
                block: first.max(blocks),
                blocks,
            });
        }
        Ok(())
    }

    async fn load_growth(&self) -> Result<(), Error> {
        let first = self.map.read().extents.len();
        let load = load_map(
            &self.shared().control,
            String::new(),
            self.record.id,
            first as u32,
        );
        let (record, _, extents) = self.shared().while_open(load).await?;
        let mut map = self.map.write();
        let loaded_meanwhile = map.extents.len() - first;
        map.extents
            .extend(extents.into_iter().skip(loaded_meanwhile));
        map.blocks = map.blocks.max(record.blocks);
        Ok(())
    }

    /// Has these extents' copies on offline disks marked stale (S2), and loads the resulting maps.
    pub async fn mark_stale(&self, extents: Vec<u32>, void_builds: bool) -> Result<(), Error> {
        let mark = asm::MarkStale {
            file: self.record.id,
            extents: extents.clone(),
            void_builds,
        };
        self.shared().change(Action::MarkStale(mark)).await?;
        self.reload(extents).await
    }

    /// Asks the leader for these extents' maps.
    pub async fn reload(&self, mut extents: Vec<u32>) -> Result<(), Error> {
        /// Maps this close together are cheaper to load in one answer.
        const NEARBY: u32 = 64;
        extents.sort_unstable();
        for near in extents.chunk_by(|low, high| high - low <= NEARBY) {
            let (first, last) = (near[0], near[near.len() - 1]);
            let page = asm::question::FilePage {
                name: String::new(),
                id: self.record.id,
                first_extent: first,
                extents: last - first + 1,
            };
            self.learn(
                first,
                &self.shared().query(About::File(page)).await?.extents,
            )?;
        }
        Ok(())
    }
}
