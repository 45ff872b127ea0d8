//! The header by which a disk is known. It is written once, and never changes.
//!
//! There are two copies, at offsets 0 and 512 KB of the first allocation unit.
//! Each fills 4,096 bytes, of which the first 36 are, little-endian:
//!
//! ```text
//! 0         8        12         16           24      28     32         36
//! | ASHLARDK | format | checksum | cluster id | group | disk | AU bytes |
//! ```
//!
//! The disk's size is in the catalog alone, so that it can change in one step.
//! The checksum is the CRC32C of all 4,096 bytes with itself as zero. Every later
//! format keeps the first 16 bytes as they are, so that it is refused by name.

use std::io;

use bytes::Bytes;
use crc_fast::CrcAlgorithm;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::storage::Device;

const MAGIC: [u8; 8] = *b"ASHLARDK";
const FORMAT: u32 = 1;
const COPY_BYTES: usize = 4096;
pub(super) const COPY_OFFSETS: [u64; 2] = [0, 512 << 10];
/// How much of a device must be zero for its label to be blank.
pub const BLANK_BYTES: u64 = 1 << 20;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Stored {
    magic: [u8; 8],
    format: U32,
    checksum: U32,
    cluster_id: U64,
    group: U32,
    disk: U32,
    au_bytes: U32,
    reserved: [u8; COPY_BYTES - 36],
}

const _: () = assert!(size_of::<Stored>() == COPY_BYTES);

impl Stored {
    fn take_checksum(&mut self) -> u32 {
        self.checksum = U32::ZERO;
        crc_fast::checksum(CrcAlgorithm::Crc32Iscsi, self.as_bytes()) as u32
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub cluster_id: u64,
    pub group: u32,
    pub disk: u32,
    pub au_bytes: u32,
}

/// What a device starts with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Label {
    Blank,
    /// `intact` if both copies are.
    Disk {
        header: Header,
        intact: bool,
    },
    UnknownFormat(u32),
    Foreign,
}

impl Header {
    fn encode(&self) -> Bytes {
        let mut stored = Stored {
            magic: MAGIC,
            format: FORMAT.into(),
            checksum: U32::ZERO,
            cluster_id: self.cluster_id.into(),
            group: self.group.into(),
            disk: self.disk.into(),
            au_bytes: self.au_bytes.into(),

            reserved: [0; _],
        };
        stored.checksum = stored.take_checksum().into();
        Bytes::copy_from_slice(stored.as_bytes())
    }

    /// Both copies. A torn write harms neither, since all that is not zero lies in one sector.
    pub fn writes(&self) -> Vec<(u64, Bytes)> {
        COPY_OFFSETS.map(|offset| (offset, self.encode())).to_vec()
    }
}

fn decode(copy: &[u8]) -> Option<Label> {
    let mut stored = Stored::read_from_bytes(copy).ok()?;
    let checksum = stored.checksum.get();
    if stored.magic != MAGIC || stored.take_checksum() != checksum {
        return None;
    }
    if stored.format != FORMAT {
        return Some(Label::UnknownFormat(stored.format.get()));
    }
    let header = Header {
        cluster_id: stored.cluster_id.get(),
        group: stored.group.get(),
        disk: stored.disk.get(),
        au_bytes: stored.au_bytes.get(),
    };
    Some(Label::Disk {
        header,
        intact: false,
    })
}

pub fn is_zero(data: &[u8]) -> bool {
    data.chunks(COPY_BYTES)
        .all(|part| part == &[0; COPY_BYTES][..part.len()])
}

impl Label {
    pub async fn read(device: &dyn Device) -> io::Result<Label> {
        if device.bytes() < BLANK_BYTES {
            return Err(io::Error::other("it is smaller than 1 MB"));
        }
        let mut copies = Vec::new();
        for offset in COPY_OFFSETS {
            // One unreadable copy is what the other is for.
            copies.extend(
                device
                    .read(offset, COPY_BYTES)
                    .await
                    .ok()
                    .and_then(|copy| decode(&copy)),
            );
        }
        Ok(match copies[..] {
            [first @ Label::Disk { header, .. }, second] if first == second => Label::Disk {
                header,
                intact: true,
            },
            [first, ..] => first,
            [] if is_zero(&device.read(0, BLANK_BYTES as usize).await?) => Label::Blank,
            [] => Label::Foreign,
        })
    }

    /// Finishes the sentence "the path ...".
    pub fn describe(&self, cluster_id: u64) -> String {
        match self {
            Label::Blank => "is blank".to_owned(),
            Label::Disk { header, .. } if header.cluster_id == cluster_id => {
                format!("holds disk number {} of this cluster", header.disk)
            }
            Label::Disk { .. } => "holds a disk of another cluster".to_owned(),
            Label::UnknownFormat(found) => format!(
                "holds a disk of format {found}, and this release knows only format {FORMAT}"
            ),
            Label::Foreign => "holds data, and no disk header".to_owned(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEADER: Header = Header {
        cluster_id: 0x0807_0605_0403_0201,
        group: 2,
        disk: 5,
        au_bytes: 1 << 20,
    };

    #[test]
    fn bytes_are_pinned() {
        let mut expected = b"ASHLARDK\x01\0\0\0\x50\x2e\x89\xc7\x01\x02\x03\x04\x05\x06\x07\x08\x02\0\0\0\x05\0\0\0\0\0\x10\0".to_vec();
        expected.resize(4096, 0);
        assert_eq!(HEADER.encode(), expected);
        assert_eq!(
            decode(&expected),
            Some(Label::Disk {
                header: HEADER,
                intact: false
            })
        );
        expected[29] ^= 1;
        assert_eq!(decode(&expected), None);
    }

    #[test]
    fn a_later_format_is_refused_by_name() {
        let mut stored = Stored::read_from_bytes(&HEADER.encode()).unwrap();
        stored.format = 2.into();
        stored.checksum = stored.take_checksum().into();
        assert_eq!(decode(stored.as_bytes()), Some(Label::UnknownFormat(2)));
    }
}
