//! The catalog as the bytes of a Raft snapshot or a backup.
//!
//! An image shares its extent maps with the catalog, so taking one costs nothing for each extent.
//! It is encoded and loaded in parts, none of which takes long.

use std::collections::VecDeque;

use ashlar_asm_client::internal::{CATALOG_FORMAT, extent};
use ashlar_proto::asm::catalog_image::{Answered, FileImage};
use ashlar_proto::asm::{self, CatalogImage};
use bytes::Bytes;
use prost::Message;

use super::{Catalog, ExtentMap, StoredFile};
use crate::Error;

/// About 750 KB in a NORMAL group.
const PART_EXTENTS: usize = 32_768;
/// What a file's record counts as.
const RECORD_EXTENTS: usize = 16;

/// The catalog at one moment, as a series of encoded parts.
pub struct Image {
    head: Option<Box<CatalogImage>>,
    /// The first one's record is gone once it has been given, with `given` of its extents.
    files: VecDeque<(Option<asm::File>, ExtentMap)>,
    given: usize,
}

impl Image {
    pub fn is_finished(&self) -> bool {
        self.head.is_none() && self.files.is_empty()
    }
}

impl Iterator for Image {
    type Item = Bytes;

    fn next(&mut self) -> Option<Bytes> {
        if self.is_finished() {
            return None;
        }
        let mut part = self.head.take().unwrap_or_default();
        let mut room = PART_EXTENTS;
        while room > 0
            && let Some((record, extents)) = self.files.front_mut()
        {
            let count = room.min(extents.len() - self.given);
            part.files.push(FileImage {
                file: record.take(),
                extents: extent::pack(extents.starting_at(self.given).take(count)),
            });
            room = room.saturating_sub(count + RECORD_EXTENTS);
            self.given += count;
            if self.given == extents.len() {
                self.files.pop_front();
                self.given = 0;
            }
        }
        Some(part.encode_to_vec().into())
    }
}

fn damaged(what: &str) -> Error {
    Error::Damaged(format!("the catalog's snapshot has {what}"))
}

/// Makes a catalog of the parts of an [`Image`].
#[derive(Default)]
pub struct Loader {
    catalog: Option<Catalog>,
    /// The file whose extents may go on in the next part.
    file: Option<u64>,
}

impl Loader {
    pub fn load(&mut self, part: &[u8]) -> Result<(), Error> {
        let mut part =
            CatalogImage::decode(part).map_err(|_| damaged("bytes that cannot be decoded"))?;
        let files = std::mem::take(&mut part.files);
        if self.catalog.is_none() {
            self.catalog = Some(Catalog::from_head(part)?);
        }
        let loaded = files.into_iter().try_for_each(|file| self.load_file(file));
        loaded.ok_or_else(|| damaged("a file whose extent map is unsound"))
    }

    pub fn finish(mut self) -> Result<Catalog, Error> {
        self.end_file()
            .ok_or_else(|| damaged("a file whose extent map is unsound"))?;
        self.catalog.ok_or_else(|| damaged("no parts"))
    }

    fn load_file(&mut self, image: FileImage) -> Option<()> {
        if let Some(record) = image.file {
            self.end_file()?;
            self.file = Some(record.id);
            self.catalog.as_mut()?.adopt_file(record)?;
        }
        self.catalog
            .as_mut()?
            .adopt_extents(self.file?, extent::unpack(&image.extents)?)
    }

    fn end_file(&mut self) -> Option<()> {
        let Some(id) = self.file.take() else {
            return Some(());
        };
        let catalog = self.catalog.as_mut()?;
        let StoredFile {
            record,
            layout,
            extents,
        } = &catalog.files[&id];
        (layout.extents(record.blocks) == extents.len() as u64).then_some(())?;
        if record.creator == 0 {
            catalog.enter_names(id);
        }
        Some(())
    }
}

impl Catalog {
    pub fn extent_count(&self) -> u64 {
        self.files.values().map(|it| it.extents.len() as u64).sum()
    }

    pub fn freeze(&self) -> Image {
        let file = |file: &StoredFile| (Some(file.record.clone()), file.extents.clone());
        let answered = |id: &(u64, u64)| Answered {
            high: id.0,
            low: id.1,
            outcome: self.answered.get(id).cloned(),
        };
        let image = CatalogImage {
            format: CATALOG_FORMAT,
            applied_index: self.applied,
            cluster_id: self.cluster_id,
            last_node: self.last_node,
            unverified: self.unverified,
            layout_index: self.layout_index,
            rebuilt_disk: self.rebuilt_disk,
            view_index: self.view_index,
            last_group: self.last_group,
            last_disk: self.last_disk,
            nodes: self.nodes.values().cloned().collect(),
            groups: self.groups.values().cloned().collect(),
            disks: self.disks.values().cloned().collect(),
            files: Vec::new(),
            sessions: self.sessions.values().cloned().collect(),
            databases: self.databases.values().cloned().collect(),
            directories: self.directories.values().cloned().collect(),
            answered: self.answered_order.iter().map(answered).collect(),
            forgotten_index: self.forgotten_index,
        };
        Image {
            head: Some(Box::new(image)),
            files: self.files.values().map(file).collect(),
            given: 0,
        }
    }

    fn from_head(image: CatalogImage) -> Result<Catalog, Error> {
        Error::check_format("the catalog's snapshot", image.format, CATALOG_FORMAT)?;
        let mut catalog = Catalog {
            applied: image.applied_index,
            cluster_id: image.cluster_id,
            last_node: image.last_node,
            unverified: image.unverified,
            layout_index: image.layout_index,
            rebuilt_disk: image.rebuilt_disk,
            view_index: image.view_index,
            last_group: image.last_group,
            last_disk: image.last_disk,
            forgotten_index: image.forgotten_index,
            nodes: image
                .nodes
                .into_iter()
                .map(|node| (node.id, node))
                .collect(),
            groups: image
                .groups
                .into_iter()
                .map(|group| (group.id, group))
                .collect(),
            disks: image
                .disks
                .into_iter()
                .map(|disk| (disk.id, disk))
                .collect(),
            sessions: image
                .sessions
                .into_iter()
                .map(|session| (session.id, session))
                .collect(),
            databases: image
                .databases
                .into_iter()
                .map(|it| (it.name.clone(), it))
                .collect(),
            ..Catalog::default()
        };
        for Answered { high, low, outcome } in image.answered {
            catalog
                .answered
                .insert((high, low), outcome.unwrap_or_default());
            catalog.answered_order.push_back((high, low));
        }
        catalog
            .index_disks()
            .ok_or_else(|| damaged("a disk of no size or no group"))?;
        for directory in image.directories {
            catalog.enter_directory(directory);
        }
        Ok(catalog)
    }
}

#[cfg(test)]
impl Catalog {
    /// The whole image as one part.
    pub fn to_image(&self) -> Bytes {
        let parts = self.freeze().collect::<Vec<_>>().concat();
        CatalogImage::decode(&parts[..])
            .unwrap()
            .encode_to_vec()
            .into()
    }

    pub fn from_image(bytes: &[u8]) -> Result<Catalog, Error> {
        let mut loader = Loader::default();
        loader.load(bytes)?;
        loader.finish()
    }
}
