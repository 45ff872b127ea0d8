//! Describes tablespaces, files and segments to callers.

use super::segment::{Extent, Header};
use super::tablespace::{CONTENTS, data_files};
use super::{Allocation, Contents, DataFileInfo, ExtentInfo, SegmentInfo, Space, TablespaceInfo};
use crate::control::{self, TablespaceRecord};
use crate::error::Result;
use crate::files::Role;
use crate::ids::Segment;

fn describe(extent: Extent, block_size: usize) -> ExtentInfo {
    ExtentInfo {
        file: extent.first.file(),
        first_block: extent.first.block(),
        blocks: extent.blocks.get(),
        bytes: u64::from(extent.blocks.get()) * block_size as u64,
    }
}

impl Space {
    pub(crate) async fn tablespaces(&self) -> Result<Vec<TablespaceInfo>> {
        let records = self.cache.view(control::all::<TablespaceRecord>).await?;
        let describe = |(_, record): (usize, TablespaceRecord)| TablespaceInfo {
            number: record.number.get(),
            name: record.name.to_string(),
            contents: CONTENTS
                .into_iter()
                .find(|contents| record.holds(*contents))
                .unwrap_or(Contents::Permanent),
            block_size: record.block_size.get(),
            read_only: record.read_only != 0,
            allocation: match record.uniform_bytes.get() {
                0 => Allocation::Auto,
                bytes => Allocation::Uniform { bytes },
            },
        };
        Ok(records.into_iter().map(describe).collect())
    }

    pub(crate) async fn data_files(&self) -> Result<Vec<DataFileInfo>> {
        let mut infos = Vec::new();
        for (_, tablespace) in self.cache.view(control::all::<TablespaceRecord>).await? {
            for file in self
                .cache
                .view(|blocks| data_files(blocks, tablespace.number))
                .await?
            {
                infos.push(DataFileInfo {
                    number: file.number,
                    name: self.files.get(Role::Blocks(file.number)).await?.info().name,
                    tablespace: tablespace.name.to_string(),
                    block_size: file.block_size as u32,
                    bytes: file.bytes_of(file.blocks()),
                    free_bytes: self.cache.view(|blocks| file.free_bytes(blocks)).await?,
                    autoextend: file.autoextend(),
                });
            }
        }
        infos.sort_by_key(|info| info.number);
        Ok(infos)
    }

    /// The runs of a file that are in no segment.
    pub(crate) async fn free_extents(&self, file: u16) -> Result<Vec<ExtentInfo>> {
        let bitmap = self.bitmap(file).await?;
        let (file, mut runs) = (bitmap.file, Vec::<Extent>::new());
        for unit in (0..bitmap.units()).filter(|unit| !bitmap.is_used(*unit)) {
            let first = file.unit_address(unit);
            match runs.last_mut() {
                Some(run) if run.first.plus(run.blocks.get()) == first => {
                    run.blocks += file.unit_blocks()
                }
                _ => runs.push(Extent {
                    first,
                    blocks: file.unit_blocks().into(),
                }),
            }
        }
        Ok(runs
            .into_iter()
            .map(|run| describe(run, file.block_size))
            .collect())
    }

    pub(crate) async fn extents(&self, segment: Segment) -> Result<Vec<ExtentInfo>> {
        let map = self.extent_map(segment).await?;
        Ok(map
            .extents
            .iter()
            .map(|extent| describe(*extent, map.block_size))
            .collect())
    }

    pub(crate) async fn segment_info(&self, segment: Segment) -> Result<SegmentInfo> {
        let block = self.cache.read(segment.header()).await?;
        let Header {
            fields, block_size, ..
        } = Header::of(&block, segment)?;
        Ok(SegmentInfo {
            settings: fields.settings(),
            header_file: segment.header().file(),
            header_block: segment.header().block(),
            block_size: block_size as u32,
            extents: fields.extents.get(),
            blocks: fields.blocks.get(),
            high_water: fields.high_water.get(),
        })
    }
}
