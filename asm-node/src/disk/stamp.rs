//! The stamp, which tells a disk from an old copy of itself.
//!
//! It rises each time that the disk is opened, and every two seconds while it is written. The
//! leader records it now and then, and a device with a lower stamp than that is refused.
//!
//! There are two slots of 4,096 bytes, at offsets 256 KB and 768 KB. Each begins, little-endian:
//!
//! ```text
//! 0         8          12           20     24      32             40
//! | ASHLARST | checksum | cluster id | disk | stamp | layout index |
//! ```
//!
//! The checksum is the CRC32C of bytes 12 to 40. The header's format number covers this layout.
//! The layout index is the highest that the catalog has had, and so exposes an old catalog.
//!
//! No fault of the stamp itself may strand a good disk. So a stamp is reported only once it has
//! been read back from both slots, the higher slot counts, and a disk with no valid slot passes.

use bytes::Bytes;
use crc_fast::CrcAlgorithm;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::header::Header;
use crate::storage::Device;

const MAGIC: [u8; 8] = *b"ASHLARST";
const SLOT_BYTES: usize = 4096;
pub(super) const SLOT_OFFSETS: [u64; 2] = [256 << 10, 768 << 10];
/// The low bits count the raises since the disk was opened.
const RAISE_BITS: u32 = 24;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Stored {
    magic: [u8; 8],
    checksum: U32,
    cluster_id: U64,
    disk: U32,
    stamp: U64,
    layout_index: U64,
}

const _: () = assert!(size_of::<Stored>() == 40);

impl Stored {
    fn new(header: &Header, stamp: u64, layout_index: u64) -> Stored {
        let mut stored = Stored {
            magic: MAGIC,
            checksum: U32::ZERO,
            cluster_id: header.cluster_id.into(),
            disk: header.disk.into(),
            stamp: stamp.into(),
            layout_index: layout_index.into(),
        };
        let checksum = crc_fast::checksum(CrcAlgorithm::Crc32Iscsi, &stored.as_bytes()[12..]);
        stored.checksum = (checksum as u32).into();
        stored
    }
}

/// The stamp and the layout index.
fn decode(header: &Header, slot: &[u8]) -> Option<(u64, u64)> {
    let stored = Stored::read_from_prefix(slot).ok()?.0;
    let (stamp, layout_index) = (stored.stamp.get(), stored.layout_index.get());
    slot.starts_with(Stored::new(header, stamp, layout_index).as_bytes())
        .then_some((stamp, layout_index))
}

/// A number that differs for each time that the disk was opened.
pub fn opening(stamp: u64) -> u64 {
    stamp >> RAISE_BITS
}

/// The first stamp of a disk that is opened at log index `applied`, and has had none above `last`.
/// The index keeps stamps rising even if both slots and the latest reports were lost.
pub(super) fn on_opening(last: u64, applied: u64) -> u64 {
    (opening(last).max(applied).saturating_add(1)).saturating_mul(1 << RAISE_BITS)
}

pub(super) fn writes(header: &Header, stamp: u64, layout_index: u64) -> Vec<(u64, Bytes)> {
    let mut slot = Stored::new(header, stamp, layout_index).as_bytes().to_vec();
    slot.resize(SLOT_BYTES, 0);
    let slot = Bytes::from(slot);
    SLOT_OFFSETS.map(|offset| (offset, slot.clone())).to_vec()
}

/// What is in each slot that is readable and valid.
pub(super) struct Slots([Option<(u64, u64)>; 2]);

impl Slots {
    pub async fn read(device: &dyn Device, header: &Header) -> Slots {
        let read = async |offset| decode(header, &device.read(offset, SLOT_BYTES).await.ok()?);
        Slots(futures::join!(read(SLOT_OFFSETS[0]), read(SLOT_OFFSETS[1])).into())
    }

    pub fn highest(&self) -> Option<u64> {
        self.0[0].max(self.0[1]).map(|(stamp, _)| stamp)
    }

    pub fn layout_index(&self) -> u64 {
        self.0[0].max(self.0[1]).map_or(0, |(_, index)| index)
    }

    /// What would be left after the loss of either slot.
    pub fn assured(&self) -> u64 {
        self.0[0].min(self.0[1]).map_or(0, |(stamp, _)| stamp)
    }

    pub fn are_older_than(&self, stamp: u64) -> bool {
        self.highest().is_some_and(|found| found < stamp)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_are_pinned_and_belong_to_one_disk() {
        let header = Header {
            cluster_id: 0x0807_0605_0403_0201,
            group: 2,
            disk: 5,
            au_bytes: 1 << 20,
        };
        let stamp = on_opening(0, 6) + 3;
        let mut slot = b"ASHLARST\xa4\x31\x76\xdf\x01\x02\x03\x04\x05\x06\x07\x08\x05\0\0\0\x03\0\0\x07\0\0\0\0\x09".to_vec();
        slot.resize(4096, 0);
        let expected = [262_144, 786_432].map(|offset| (offset, Bytes::from(slot.clone())));
        assert_eq!(writes(&header, stamp, 9), expected);
        assert_eq!(decode(&header, &slot), Some((stamp, 9)));
        assert_eq!(decode(&Header { disk: 6, ..header }, &slot), None);
        slot[25] ^= 1;
        assert_eq!(decode(&header, &slot), None);
    }
}
