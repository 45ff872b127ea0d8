//! The map of one extent of an ASM file, and its packed form.
//!
//! ```text
//! extent: | version: u32 LE | birth: u32 LE | copies: u8 | copy ... |
//! copy:   | disk: u32 LE | first allocation unit: u32 LE | 16 * role + state: u8 |
//! state:  0 current, 1 building, 2 stale, 3 leaving
//! role:   0 settled, 1 incoming, 2 outgoing
//! ```

use bytes::{Buf, BufMut};

use crate::CopyState;

/// Three mirrors, and a fourth while one of them moves to another disk.
pub const MAX_COPIES: usize = 4;

const STATES: [CopyState; 4] = [
    CopyState::Current,
    CopyState::Building,
    CopyState::Stale,
    CopyState::Leaving,
];
const ROLES: [Role; 3] = [Role::Settled, Role::Incoming, Role::Outgoing];

/// A copy's part in a move.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    #[default]
    Settled,
    /// The target, until it is current.
    Incoming,
    /// The copy that the target replaces. It is leaving from then on.
    Outgoing,
}

/// Where one copy lies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ExtentCopy {
    pub disk: u32,
    pub au: u32,
    pub state: CopyState,
    pub role: Role,
}

impl ExtentCopy {
    /// Whether it is one of the mirrors that the extent should have, and not an extra one in transit.
    pub fn is_member(&self) -> bool {
        self.role != Role::Incoming && self.state != CopyState::Leaving
    }
}

/// An extent's copies, the one to read first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FileExtent {
    /// Rises with every change to the copies.
    pub version: u32,
    /// Its first version, which tells its blocks from those of an extent that was cut off here.
    pub birth: u32,
    count: u8,
    copies: [ExtentCopy; MAX_COPIES],
}

const _: () = assert!(size_of::<FileExtent>() == 60);

impl FileExtent {
    /// With no copies yet.
    pub fn new(birth: u32) -> FileExtent {
        FileExtent {
            version: birth,
            birth,
            ..FileExtent::default()
        }
    }

    pub fn members(&self) -> impl Iterator<Item = &ExtentCopy> {
        self.copies().iter().filter(|copy| copy.is_member())
    }

    pub fn in_role(&self, role: Role) -> Option<ExtentCopy> {
        self.copies().iter().copied().find(|copy| copy.role == role)
    }

    pub fn is_moving(&self) -> bool {
        self.copies().iter().any(|copy| copy.role != Role::Settled)
    }

    pub fn retain(&mut self, keep: impl Fn(&ExtentCopy) -> bool) {
        let old = *self;
        (self.count, self.copies) = Default::default();
        old.copies()
            .iter()
            .filter(|copy| keep(copy))
            .for_each(|copy| self.push(*copy));
    }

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

pub fn pack<'a>(extents: impl IntoIterator<Item = &'a FileExtent>) -> bytes::Bytes {
    let mut packed = Vec::new();
    for extent in extents {
        packed.put_u32_le(extent.version);
        packed.put_u32_le(extent.birth);
        packed.put_u8(extent.count);
        for copy in extent.copies() {
            packed.put_u32_le(copy.disk);
            packed.put_u32_le(copy.au);
            packed.put_u8(16 * copy.role as u8 + copy.state as u8);
        }
    }
    packed.into()
}

/// Returns `None` unless the bytes are whole extents, each with one to three current copies.
pub fn unpack(mut packed: &[u8]) -> Option<Vec<FileExtent>> {
    let mut extents = Vec::new();
    while !packed.is_empty() {
        let mut extent = FileExtent {
            version: packed.try_get_u32_le().ok()?,
            birth: packed.try_get_u32_le().ok()?,
            ..Default::default()
        };
        let count = packed
            .try_get_u8()
            .ok()
            .filter(|&count| usize::from(count) <= MAX_COPIES)?;
        for _ in 0..count {
            let (disk, au) = (packed.try_get_u32_le().ok()?, packed.try_get_u32_le().ok()?);
            let both = usize::from(packed.try_get_u8().ok()?);
            let (state, role) = (*STATES.get(both % 16)?, *ROLES.get(both / 16)?);
            extent.push(ExtentCopy {
                disk,
                au,
                state,
                role,
            });
        }
        let current = extent.disks_in(CopyState::Current).count();
        (1..MAX_COPIES).contains(&current).then_some(())?;
        extents.push(extent);
    }
    extents.shrink_to_fit();
    Some(extents)
}

#[cfg(test)]
mod tests {
    use super::*;

    const PACKED: [u8; 27] = [
        9, 0, 0, 0, 3, 0, 0, 0, 2, 1, 0, 0, 0, 2, 1, 0, 0, 0x20, 4, 0, 0, 0, 7, 0, 0, 0, 0x12,
    ];

    #[test]
    fn packed_bytes_are_pinned() {
        let mut extent = FileExtent::new(3);
        extent.version = 9;
        extent.push(ExtentCopy {
            disk: 1,
            au: 258,
            state: CopyState::Current,
            role: Role::Outgoing,
        });
        extent.push(ExtentCopy {
            disk: 4,
            au: 7,
            state: CopyState::Stale,
            role: Role::Incoming,
        });
        assert_eq!(STATES.map(|state| state as u8), [0, 1, 2, 3]);
        assert_eq!(pack(&[extent]), PACKED[..]);
        assert_eq!(unpack(&PACKED), Some(vec![extent]));
    }

    #[test]
    fn damaged_bytes_are_refused() {
        for length in 1..PACKED.len() {
            assert_eq!(unpack(&PACKED[..length]), None);
        }
        for (position, value) in [(8, 5), (17, 2), (26, 9), (26, 0x32)] {
            let mut damaged = PACKED;
            damaged[position] = value;
            assert_eq!(unpack(&damaged), None);
        }
    }
}
