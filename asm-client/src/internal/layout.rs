//! Striping: which extent, and where in it, holds each block of a file.
//!
//! Extents are taken in sets of `stripe_width`. Within a set, consecutive
//! stripes go to consecutive extents, round and round. Coarse striping is the
//! case of a width of 1 and a stripe of one allocation unit.
//!
//! Extents grow with the file, which keeps the map of a large file small.

use ashlar_proto::asm;

use super::MAX_IO_BYTES;

/// The allocation units in an extent, for each tier of a file.
pub const EXTENT_AUS: [u32; 3] = [1, 4, 16];
/// How many extents a tier has. The last has no end.
const TIER_EXTENTS: u64 = 20_000;

/// A file's geometry, checked to be consistent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    block_size: u32,
    au_blocks: u64,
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
            && file.au_bytes <= 64 << 20
            && (2048..=32_768).contains(&file.block_size)
            && file.stripe_width > 0
            && TIER_EXTENTS.is_multiple_of(file.stripe_width.into());
        sound.then(|| Layout {
            block_size: file.block_size,
            au_blocks: u64::from(file.au_bytes / file.block_size),
            stripe_blocks: u64::from(file.stripe_bytes / file.block_size),
            stripe_width: u64::from(file.stripe_width),
        })
    }

    pub fn block_size(&self) -> usize {
        self.block_size as usize
    }

    /// How many allocation units each copy of this extent takes.
    pub fn extent_aus(&self, extent: u32) -> u32 {
        EXTENT_AUS[(extent as usize / TIER_EXTENTS as usize).min(EXTENT_AUS.len() - 1)]
    }

    pub fn extent_bytes(&self, extent: u32) -> u32 {
        self.extent_aus(extent) * self.au_blocks as u32 * self.block_size
    }

    /// How many allocation units one copy of the first so many extents takes.
    pub fn aus(&self, extents: u64) -> u64 {
        let [small, medium, large] = EXTENT_AUS.map(u64::from);
        let later = extents.saturating_sub(TIER_EXTENTS);
        (extents.min(TIER_EXTENTS) * small + later.min(TIER_EXTENTS) * medium)
            .saturating_add(later.saturating_sub(TIER_EXTENTS).saturating_mul(large))
    }

    /// The first extent of the set that has the block, and the block's place in that set.
    fn locate(&self, mut block: u64) -> (u64, u64) {
        let mut tier = 0;
        let extent_blocks = |tier: usize| self.au_blocks * u64::from(EXTENT_AUS[tier]);
        while tier + 1 < EXTENT_AUS.len() && block >= TIER_EXTENTS * extent_blocks(tier) {
            block -= TIER_EXTENTS * extent_blocks(tier);
            tier += 1;
        }
        let set_blocks = extent_blocks(tier) * self.stripe_width;
        (
            tier as u64 * TIER_EXTENTS + block / set_blocks * self.stripe_width,
            block % set_blocks,
        )
    }

    /// How many extents a file of this many blocks has.
    pub fn extents(&self, blocks: u64) -> u64 {
        blocks
            .checked_sub(1)
            .map_or(0, |last| self.locate(last).0 + self.stripe_width)
    }

    /// How many blocks fit in the whole sets among this many extents.
    pub fn capacity(&self, extents: u64) -> u64 {
        self.aus(extents - extents % self.stripe_width)
            .saturating_mul(self.au_blocks)
    }

    /// Cuts a range of blocks into spans, each small enough for one request.
    pub fn spans(self, mut first: u64, count: u64) -> impl Iterator<Item = Span> {
        let end = first + count;
        std::iter::from_fn(move || {
            if first == end {
                return None;
            }
            let (set, in_set) = self.locate(first);
            let (stripe, in_stripe) = (in_set / self.stripe_blocks, in_set % self.stripe_blocks);
            let in_extent = stripe / self.stripe_width * self.stripe_blocks + in_stripe;
            let blocks = (end - first)
                .min(self.stripe_blocks - in_stripe)
                .min(u64::from(MAX_IO_BYTES / self.block_size));
            let span = Span {
                first,
                blocks: blocks as u32,
                extent: (set + stripe % self.stripe_width) as u32,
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
        self.capacity(extent) + stripe * self.stripe_blocks + in_extent % self.stripe_blocks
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
    fn extents_take_4_units_from_the_20_000th_and_16_from_the_40_000th() {
        let coarse = layout(1 << 20, 1 << 20, 1);
        assert_eq!(
            [19_999, 20_000, 39_999, 40_000, 90_000].map(|it| coarse.extent_aus(it)),
            [1, 4, 4, 16, 16]
        );
        assert_eq!(
            places(coarse, 20_000 * 128 - 1, 130),
            [
                (19_999, 127 * 8192, 1),
                (20_000, 0, 128),
                (20_000, 1 << 20, 1)
            ]
        );
        assert_eq!(coarse.extents(100_016 * 128 + 1), 40_002);
        for layout in [coarse, layout(64 << 20, 128 << 10, 8)] {
            for extents in [20_000, 20_008, 40_000, 40_008] {
                let edge = layout.capacity(extents);
                assert_eq!(layout.extents(edge), extents);
                for span in layout.spans(edge - 300, 600) {
                    assert_eq!(layout.block_at(span.extent, span.offset), span.first);
                    assert!(span.offset + span.blocks * 8192 <= layout.extent_bytes(span.extent));
                }
            }
        }
    }

    #[test]
    fn nonsense_is_refused() {
        assert!(Layout::of(&asm::File::default()).is_none());
    }
}
