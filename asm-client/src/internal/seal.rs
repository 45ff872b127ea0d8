//! The trailer that ends every block.
//!
//! ```text
//! | the owner's bytes | version: u64 LE | checksum: u32 LE |
//! ```
//!
//! The checksum is the CRC32C of the file's id, its salt and the block's number
//! (u64 LE each), followed by the block up to the checksum. So a block is valid
//! only in its own place in its own file. A CRC of 0 is stored as 1, so that
//! zeroed space is never valid. The salt is the file's, XOR the extent's birth.

use ashlar_proto::asm;
use crc_fast::{CrcAlgorithm, Digest};

use super::extent::FileExtent;
use crate::TRAILER_LEN;

/// Seals and verifies the blocks of one file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seal {
    file: u64,
    salt: u64,
}

impl Seal {
    pub fn of(file: &asm::File) -> Seal {
        Seal {
            file: file.id,
            salt: file.salt,
        }
    }

    /// The seal for the blocks of one extent.
    pub fn within(self, extent: &FileExtent) -> Seal {
        Seal {
            salt: self.salt ^ u64::from(extent.birth),
            ..self
        }
    }

    /// Fills the trailer of a whole block.
    pub fn apply(&self, number: u64, version: u64, block: &mut [u8]) {
        let end = block.len();
        block[end - TRAILER_LEN..end - 4].copy_from_slice(&version.to_le_bytes());
        let checksum = self.checksum(number, &block[..end - 4]);
        block[end - 4..].copy_from_slice(&checksum.to_le_bytes());
    }

    /// Returns the block's version, if it is valid as block `number`.
    pub fn verify(&self, number: u64, block: &[u8]) -> Option<u64> {
        let (covered, stored) = block.split_last_chunk::<4>()?;
        let stored = u32::from_le_bytes(*stored);
        let version = u64::from_le_bytes(*covered.last_chunk()?);
        (stored != 0 && stored == self.checksum(number, covered)).then_some(version)
    }

    fn checksum(&self, number: u64, covered: &[u8]) -> u32 {
        let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
        digest.update(
            [self.file, self.salt, number]
                .map(u64::to_le_bytes)
                .as_flattened(),
        );
        digest.update(covered);
        (digest.finalize() as u32).max(1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SEAL: Seal = Seal {
        file: 7,
        salt: 0x1122_3344_5566_7788,
    };

    fn sealed() -> Vec<u8> {
        let mut block = vec![0xab; 2048];
        SEAL.apply(5, 0x0102, &mut block);
        block
    }

    #[test]
    fn trailer_bytes_are_pinned() {
        assert_eq!(
            sealed()[2036..],
            [2, 1, 0, 0, 0, 0, 0, 0, 0xe4, 0x2, 0xd0, 0x79]
        );
    }

    #[test]
    fn a_block_is_valid_only_intact_and_in_its_place() {
        let block = sealed();
        assert_eq!(SEAL.verify(5, &block), Some(0x0102));
        assert_eq!(SEAL.verify(6, &block), None);
        assert_eq!(Seal { file: 8, ..SEAL }.verify(5, &block), None);
        assert_eq!(Seal { salt: 1, ..SEAL }.verify(5, &block), None);
        assert_eq!(SEAL.verify(5, &[0; 2048]), None);
        assert_eq!(SEAL.verify(5, &block[..7]), None);
        for position in 0..block.len() {
            let mut damaged = block.clone();
            damaged[position] ^= 0x10;
            assert_eq!(SEAL.verify(5, &damaged), None, "byte {position}");
        }
    }
}
