//! Which blocks of a temporary segment may be written past the cache.
//!
//! An extent can start at any unit, so the first blocks of every unit may once have described a
//! segment. A cache may still have to write those, and recovery may replay them. The other blocks of a
//! temporary tablespace are never in a cache or in redo.

use ashlar_asm_client::File;

use super::data_file::MIN_UNIT;
use super::{Allocation, Contents, ExtentInfo, Space};
use crate::error::{Error, Result};
use crate::files::Role;
use crate::ids::BlockAddress;

/// How many blocks at the start of each unit are left to the cache.
const CACHED_BLOCKS: u32 = 2;

/// Consecutive blocks of one file.
#[derive(Clone, Copy)]
pub(crate) struct Stretch {
    pub(crate) first: BlockAddress,
    pub(crate) blocks: u32,
}

/// The shape of one temporary tablespace.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Layout {
    tablespace: u32,
    pub(crate) block_size: usize,
    unit_blocks: u32,
}

impl Layout {
    pub(crate) fn stretches(self, extent: &ExtentInfo) -> impl DoubleEndedIterator<Item = Stretch> {
        let first = BlockAddress::new(extent.file, extent.first_block);
        (0..extent.blocks / self.unit_blocks).map(move |unit| Stretch {
            first: first.plus(unit * self.unit_blocks + CACHED_BLOCKS),
            blocks: self.unit_blocks - CACHED_BLOCKS,
        })
    }
}

impl Space {
    pub(crate) async fn direct_file(&self, number: u16) -> Result<File> {
        self.files.get(Role::Blocks(number)).await
    }

    pub(crate) async fn temporary_layout(&self, name: &str) -> Result<Layout> {
        let tablespaces = self.tablespaces().await?;
        let info = (tablespaces.iter().find(|info| info.name == name))
            .ok_or_else(|| Error::NotFound(format!("tablespace \"{name}\" does not exist")))?;
        if info.contents != Contents::Temporary {
            return Err(Error::Invalid(format!(
                "tablespace \"{name}\" can hold no temp segment: choose a temporary tablespace"
            )));
        }
        let unit_bytes = match info.allocation {
            Allocation::Auto => MIN_UNIT,
            Allocation::Uniform { bytes } => bytes,
        };
        let unit_blocks = (unit_bytes / u64::from(info.block_size.max(1))) as u32;
        if unit_blocks <= CACHED_BLOCKS {
            return Err(Error::Invalid(format!(
                "the extents of tablespace \"{name}\" are too small for its blocks: use a temporary tablespace with UNIFORM SIZE 1M"
            )));
        }
        Ok(Layout {
            tablespace: info.number,
            block_size: info.block_size as usize,
            unit_blocks,
        })
    }
}
