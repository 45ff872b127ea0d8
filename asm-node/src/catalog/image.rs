//! The catalog as the bytes of a Raft snapshot.

use ashlar_asm_client::CopyState;
use ashlar_asm_client::internal::{CATALOG_FORMAT, Layout, extent};
use ashlar_proto::asm::CatalogImage;
use ashlar_proto::asm::catalog_image::{Answered, FileImage};
use bytes::Bytes;
use prost::Message;

use super::space::HEADER_AUS;
use super::{Catalog, StoredFile};
use crate::Error;

impl Catalog {
    pub fn to_image(&self) -> Bytes {
        let file = |file: &StoredFile| FileImage {
            file: Some(file.record.clone()),
            extents: extent::pack(&file.extents),
        };
        let answered = |id: &(u64, u64)| Answered {
            high: id.0,
            low: id.1,
            outcome: self.answered.get(id).cloned(),
        };
        let image = CatalogImage {
            format: CATALOG_FORMAT,
            applied_index: self.applied,
            cluster_id: self.cluster_id,
            view_index: self.view_index,
            last_group: self.last_group,
            last_disk: self.last_disk,
            nodes: self.nodes.values().cloned().collect(),
            groups: self.groups.values().cloned().collect(),
            disks: self.disks.values().cloned().collect(),
            files: self.files.values().map(file).collect(),
            sessions: self.sessions.values().cloned().collect(),
            databases: self.databases.values().cloned().collect(),
            answered: self.answered_order.iter().map(answered).collect(),
            forgotten_index: self.forgotten_index,
        };
        image.encode_to_vec().into()
    }

    pub fn from_image(bytes: &[u8]) -> Result<Catalog, Error> {
        let damaged = |what: &str| Error::Damaged(format!("the catalog's snapshot has {what}"));
        let image =
            CatalogImage::decode(bytes).map_err(|_| damaged("bytes that cannot be decoded"))?;
        Error::check_format("the catalog's snapshot", image.format, CATALOG_FORMAT)?;
        let mut catalog = Catalog {
            applied: image.applied_index,
            cluster_id: image.cluster_id,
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
        for disk in catalog.disks.values() {
            if disk.aus <= HEADER_AUS || !catalog.groups.contains_key(&disk.group) {
                return Err(damaged("a disk of no size or no group"));
            }
            catalog.space.add_disk(disk);
        }
        for file in image.files {
            catalog
                .load_file(file)
                .ok_or_else(|| damaged("a file whose extent map is unsound"))?;
        }
        Ok(catalog)
    }

    fn load_file(&mut self, image: FileImage) -> Option<()> {
        let record = image.file?;
        let (id, complete) = (record.id, record.creator == 0);
        let layout = Layout::of(&record)?;
        let extents = extent::unpack(&image.extents)?;
        let sound = layout.extents(record.blocks) == extents.len() as u64
            && (1..=3).contains(&record.copies)
            && self.groups.contains_key(&record.group);
        sound.then_some(())?;
        for (number, extent) in (0..).zip(&extents) {
            for copy in extent.copies() {
                self.space.set(copy.disk, copy.au, true).then_some(())?;
                if copy.state != CopyState::Current {
                    self.lagging.insert((copy.disk, id, number));
                }
            }
        }
        self.files.insert(
            id,
            StoredFile {
                record,
                layout,
                extents,
            },
        );
        if complete {
            self.enter_names(id);
        }
        Some(())
    }
}
