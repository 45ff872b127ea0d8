//! Striping: which extent, and where in it, holds each block of a file.
//!
//! Extents are taken in sets of `stripe_width`. Within a set, consecutive
//! stripes go to consecutive extents, round and round. Coarse striping is the
//! case of a width of 1 and a stripe as large as the extent.

use ashlar_proto::asm;

use super::MAX_IO_BYTES;

/// A file's geometry, checked to be consistent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    block_size: u32,
    extent_blocks: u64,
    stripe_blocks: u64,
    stripe_width: u64,
}

/// Consecutive blocks that lie together in one extent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub first: u64,
    pub blocks: u32,
    pub extent: u32,
    /// In bytes, from the start of the extent.
    pub offset: u32,
}

impl Layout {
    /// Returns `None` if the sizes do not fit together.
    pub fn of(file: &asm::File) -> Option<Layout> {
        let sizes = [file.block_size, file.stripe_bytes, file.au_bytes];
        let sound = sizes.iter().all(|size| size.is_power_of_two())
            && sizes.is_sorted()
            && (2048..=32_768).contains(&file.block_size)
            && file.stripe_width > 0;
        sound.then(|| Layout {
            block_size: file.block_size,
            extent_blocks: u64::from(file.au_bytes / file.block_size),
            stripe_blocks: u64::from(file.stripe_bytes / file.block_size),
            stripe_width: u64::from(file.stripe_width),
        })
    }

    pub fn block_size(&self) -> usize {
        self.block_size as usize
    }

    fn set_blocks(&self) -> u64 {
        self.extent_blocks * self.stripe_width
    }

    /// How many extents a file of this many blocks has.
    pub fn extents(&self, blocks: u64) -> u64 {
        blocks.div_ceil(self.set_blocks()) * self.stripe_width
    }

    /// How many blocks fit in the whole sets among this many extents.
    pub fn capacity(&self, extents: u64) -> u64 {
        extents / self.stripe_width * self.set_blocks()
    }

    /// Cuts a range of blocks into spans, each small enough for one request.
    pub fn spans(self, mut first: u64, count: u64) -> impl Iterator<Item = Span> {
        let end = first + count;
        std::iter::from_fn(move || {
            if first == end {
                return None;
            }
            let (set, in_set) = (first / self.set_blocks(), first % self.set_blocks());
            let (stripe, in_stripe) = (in_set / self.stripe_blocks, in_set % self.stripe_blocks);
            let in_extent = stripe / self.stripe_width * self.stripe_blocks + in_stripe;
            let blocks = (end - first)
                .min(self.stripe_blocks - in_stripe)
                .min(u64::from(MAX_IO_BYTES / self.block_size));
            let span = Span {
                first,
                blocks: blocks as u32,
                extent: (set * self.stripe_width + stripe % self.stripe_width) as u32,
                offset: in_extent as u32 * self.block_size,
            };
            first += blocks;
            Some(span)
        })
    }

    /// The number of the block at this byte offset of an extent.
    pub fn block_at(&self, extent: u32, offset: u32) -> u64 {
        let (extent, in_extent) = (u64::from(extent), u64::from(offset / self.block_size));
        let stripe =
            in_extent / self.stripe_blocks * self.stripe_width + extent % self.stripe_width;
        extent / self.stripe_width * self.set_blocks()
            + stripe * self.stripe_blocks
            + in_extent % self.stripe_blocks
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn layout(au_bytes: u32, stripe_bytes: u32, stripe_width: u32) -> Layout {
        let file = asm::File {
            block_size: 8192,
            au_bytes,
            stripe_bytes,
            stripe_width,
            ..Default::default()
        };
        Layout::of(&file).unwrap()
    }

    fn places(layout: Layout, first: u64, count: u64) -> Vec<(u32, u32, u32)> {
        layout
            .spans(first, count)
            .map(|span| (span.extent, span.offset, span.blocks))
            .collect()
    }

    #[test]
    fn coarse_fills_one_extent_after_another() {
        let coarse = layout(1 << 20, 1 << 20, 1);
        assert_eq!(
            places(coarse, 127, 130),
            [(0, 127 * 8192, 1), (1, 0, 128), (2, 0, 1)]
        );
        assert_eq!(
            [0, 1, 128, 129].map(|blocks| coarse.extents(blocks)),
            [0, 1, 1, 2]
        );
        assert_eq!(
            places(layout(4 << 20, 4 << 20, 1), 0, 200),
            [(0, 0, 128), (0, 1 << 20, 72)]
        );
    }

    #[test]
    fn fine_deals_128_kb_to_each_of_eight_extents() {
        let fine = layout(1 << 20, 128 << 10, 8);
        assert_eq!(places(fine, 15, 2), [(0, 15 * 8192, 1), (1, 0, 1)]);
        assert_eq!(places(fine, 127, 2), [(7, 15 * 8192, 1), (0, 128 << 10, 1)]);
        assert_eq!(places(fine, 1023, 2), [(7, 127 * 8192, 1), (8, 0, 1)]);
        assert_eq!(
            [1, 1024, 1025].map(|blocks| fine.extents(blocks)),
            [8, 8, 16]
        );
        for span in fine.spans(3, 5000) {
            assert_eq!(fine.block_at(span.extent, span.offset), span.first);
        }
    }

    #[test]
    fn nonsense_is_refused() {
        assert!(Layout::of(&asm::File::default()).is_none());
    }
}
