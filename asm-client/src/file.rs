//! An open file, and the client's copy of its extent map.
//!
//! The copy may be old. Each extent's map has a version, which only rises here,
//! and which nodes check on every request (S4).

use std::sync::Arc;
use std::time::Duration;

use ashlar_proto::asm::{self, command::Action, question::About};
use parking_lot::RwLock;
use tokio::time::{Instant, sleep};

use crate::holds::Hold;
use crate::internal::extent::{self, FileExtent};
use crate::internal::{Control, Layout, MAP_PAGE_EXTENTS, Seal, Span};
use crate::session::Shared;
use crate::{Error, FileInfo, Session};

/// How long a full group waits for a disk that has just been added.
const FORMING_PATIENCE: Duration = Duration::from_secs(5);

/// An array of equal blocks, striped and mirrored over a group's disks. Clones share it.
#[derive(Clone)]
pub struct File {
    pub(crate) inner: Arc<OpenFile>,
    /// Keeps other sessions from deleting it.
    pub(crate) hold: Option<Arc<Hold>>,
}

pub(crate) struct OpenFile {
    pub session: Session,
    /// As it was when opened: `map` has the size.
    pub record: asm::File,
    pub layout: Layout,
    pub seal: Seal,
    map: RwLock<Map>,
}

/// `extents` always covers the size. It never gets shorter, so an extent that was cut off keeps
/// its last map here, which nodes refuse.
struct Map {
    size: Size,
    extents: Vec<FileExtent>,
}

/// Of two sizes of a file, the later is the greater.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Size {
    first_version: u32,
    blocks: u64,
}

impl Size {
    fn of(record: &asm::File) -> Size {
        Size {
            first_version: record.first_version,
            blocks: record.blocks,
        }
    }
}

impl Map {
    /// Takes those of these maps, starting at extent `first`, that are newer than ours or new.
    fn merge(&mut self, first: u32, extents: Vec<FileExtent>) {
        for (number, new) in (first as usize..).zip(extents) {
            if number == self.extents.len() {
                self.extents.push(new);
            } else if let Some(known) = self
                .extents
                .get_mut(number)
                .filter(|it| it.version < new.version)
            {
                *known = new;
            }
        }
    }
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
    /// Opens by `name`, or by `id` if that is empty. It takes no hold.
    pub(crate) async fn open(session: &Session, name: String, id: u64) -> Result<File, Error> {
        let shared = &session.shared;
        let (record, layout, extents) = shared
            .while_open(load_map(&shared.control, name, id, 0))
            .await?;
        let map = RwLock::new(Map {
            size: Size::of(&record),
            extents,
        });
        let seal = Seal::of(&record);
        Ok(File {
            hold: None,
            inner: Arc::new(OpenFile {
                session: session.clone(),
                record,
                layout,
                seal,
                map,
            }),
        })
    }

    /// What is known of the file. Another session may have resized it since.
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
        let grow = asm::GrowFile {
            file: file.record.id,
            blocks,
        };
        let (shared, began) = (file.shared(), Instant::now());
        loop {
            let view = shared.routes.read().index;
            match shared.change(Action::GrowFile(grow)).await {
                Ok(length) if length >= blocks => return file.load_size().await,
                Ok(_) => {}
                // A disk that is being replaced takes nothing more, a moment before its heir does.
                Err(full @ Error::GroupFull { .. }) if began.elapsed() < FORMING_PATIENCE => {
                    shared.refresh_view().await?;
                    if shared.routes.read().are_settled_since(view) {
                        return Err(full);
                    }
                    sleep(FORMING_PATIENCE / 100).await;
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Frees the extents that the first `blocks` do not need. The file ends where the rest end.
    ///
    /// Another session that has the file open must call [`File::refresh`] before it uses blocks
    /// that were cut off and added again.
    pub async fn shrink(&self, blocks: u64) -> Result<(), Error> {
        let file = &self.inner;
        let shrink = asm::ShrinkFile {
            file: file.record.id,
            blocks,
        };
        let least = file.layout.capacity(file.layout.extents(blocks));
        while file.shared().change(Action::ShrinkFile(shrink)).await? > least {}
        file.load_size().await
    }

    /// Learns how other sessions have resized the file.
    pub async fn refresh(&self) -> Result<(), Error> {
        self.inner.load_size().await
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
        self.map.read().size.blocks
    }

    /// The map of an extent within a range that passed [`OpenFile::check_range`].
    pub fn extent(&self, extent: u32) -> FileExtent {
        self.map.read().extents[extent as usize]
    }

    /// Takes those of these maps, starting at extent `first`, that are newer than ours.
    pub fn learn(&self, first: u32, packed: &[u8]) -> Result<(), Error> {
        let newer = extent::unpack(packed).ok_or_else(|| Error::garbled("extent map"))?;
        self.map.write().merge(first, newer);
        Ok(())
    }

    pub async fn check_range(&self, first: u64, count: u64) -> Result<(), Error> {
        let end = first.saturating_add(count);
        if end > self.blocks() {
            self.load_size().await?;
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

    async fn load_size(&self) -> Result<(), Error> {
        let known = self.map.read().size;
        let mut first = self.layout.extents(known.blocks) as u32;
        let mut first_version = known.first_version;
        loop {
            let load = load_map(&self.shared().control, String::new(), self.record.id, first);
            let (record, _, extents) = self.shared().while_open(load).await?;
            if record.first_version == first_version {
                let mut map = self.map.write();
                map.merge(first, extents);
                map.size = map.size.max(Size::of(&record));
                return Ok(());
            }
            // It has shrunk, so any extent may be another one now.
            (first, first_version) = (0, record.first_version);
        }
    }

    /// Fails if the file no longer has these blocks.
    pub async fn check_remains(&self, spans: &[Span]) -> Result<(), Error> {
        self.load_size().await?;
        for span in spans {
            self.check_range(span.first, span.blocks.into()).await?;
        }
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
            let answer = self.shared().query(About::File(page)).await?;
            self.learn(first, &answer.extents)?;
            let first_version = self.map.read().size.first_version;
            if answer
                .files
                .iter()
                .any(|it| it.first_version > first_version)
            {
                self.load_size().await?;
            }
        }
        Ok(())
    }
}
