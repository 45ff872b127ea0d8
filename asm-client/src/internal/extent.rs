//! The map of one extent of an ASM file, and its packed form.
//!
//! ```text
//! extent: | version: u32 LE | copies: u8 | copy ... |
//! copy:   | disk: u32 LE | allocation unit: u32 LE | state: u8 |
//! state:  0 current, 1 building, 2 stale
//! ```

use bytes::{Buf, BufMut};

use crate::CopyState;

/// Three mirrors, and a fourth while one of them moves to another disk.
pub const MAX_COPIES: usize = 4;

/// Where one copy lies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ExtentCopy {
    pub disk: u32,
    pub au: u32,
    pub state: CopyState,
}

/// An extent's copies, the one to read first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FileExtent {
    /// Rises with every change to the copies.
    pub version: u32,
    count: u8,
    copies: [ExtentCopy; MAX_COPIES],
}

const _: () = assert!(size_of::<FileExtent>() == 56);

impl FileExtent {
    pub fn copies(&self) -> &[ExtentCopy] {
        &self.copies[..usize::from(self.count)]
    }

    pub fn copies_mut(&mut self) -> &mut [ExtentCopy] {
        &mut self.copies[..usize::from(self.count)]
    }

    /// Panics beyond [`MAX_COPIES`].
    pub fn push(&mut self, copy: ExtentCopy) {
        self.copies[usize::from(self.count)] = copy;
        self.count += 1;
    }

    pub fn on_disk(&self, disk: u32) -> Option<ExtentCopy> {
        self.copies().iter().copied().find(|copy| copy.disk == disk)
    }

    /// The disks whose copies are in this state.
    pub fn disks_in(&self, state: CopyState) -> impl Iterator<Item = u32> {
        self.copies()
            .iter()
            .filter(move |copy| copy.state == state)
            .map(|copy| copy.disk)
    }

    /// The disks that a write must reach (S1).
    pub fn written_disks(&self) -> impl Iterator<Item = u32> {
        self.copies()
            .iter()
            .filter(|copy| copy.state != CopyState::Stale)
            .map(|copy| copy.disk)
    }
}

pub fn pack(extents: &[FileExtent]) -> bytes::Bytes {
    let mut packed = Vec::with_capacity(extents.len() * 23);
    for extent in extents {
        packed.put_u32_le(extent.version);
        packed.put_u8(extent.count);
        for copy in extent.copies() {
            packed.put_u32_le(copy.disk);
            packed.put_u32_le(copy.au);
            packed.put_u8(match copy.state {
                CopyState::Current => 0,
                CopyState::Building => 1,
                CopyState::Stale => 2,
            });
        }
    }
    packed.into()
}

/// Returns `None` unless the bytes are whole extents, each with a current copy.
pub fn unpack(mut packed: &[u8]) -> Option<Vec<FileExtent>> {
    let mut extents = Vec::new();
    while !packed.is_empty() {
        let mut extent = FileExtent {
            version: packed.try_get_u32_le().ok()?,
            ..Default::default()
        };
        let count = packed
            .try_get_u8()
            .ok()
            .filter(|&count| usize::from(count) <= MAX_COPIES)?;
        for _ in 0..count {
            let (disk, au) = (packed.try_get_u32_le().ok()?, packed.try_get_u32_le().ok()?);
            let state = match packed.try_get_u8().ok()? {
                0 => CopyState::Current,
                1 => CopyState::Building,
                2 => CopyState::Stale,
                _ => return None,
            };
            extent.push(ExtentCopy { disk, au, state });
        }
        extent.disks_in(CopyState::Current).next()?;
        extents.push(extent);
    }
    extents.shrink_to_fit();
    Some(extents)
}

#[cfg(test)]
mod tests {
    use super::*;

    const PACKED: [u8; 23] = [
        9, 0, 0, 0, 2, 1, 0, 0, 0, 2, 1, 0, 0, 0, 4, 0, 0, 0, 7, 0, 0, 0, 2,
    ];

    #[test]
    fn packed_bytes_are_pinned() {
        let mut extent = FileExtent {
            version: 9,
            ..Default::default()
        };
        extent.push(ExtentCopy {
            disk: 1,
            au: 258,
            state: CopyState::Current,
        });
        extent.push(ExtentCopy {
            disk: 4,
            au: 7,
            state: CopyState::Stale,
        });
        assert_eq!(pack(&[extent]), PACKED[..]);
        assert_eq!(unpack(&PACKED), Some(vec![extent]));
    }

    #[test]
    fn damaged_bytes_are_refused() {
        for length in 1..PACKED.len() {
            assert_eq!(unpack(&PACKED[..length]), None);
        }
        for (position, value) in [(4, 5), (13, 2), (22, 9)] {
            let mut damaged = PACKED;
            damaged[position] = value;
            assert_eq!(unpack(&damaged), None);
        }
    }
}
