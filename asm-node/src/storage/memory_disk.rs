//! The contents of one disk in memory, and the ways in which it can go wrong.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::sync::Weak;

use super::Queue;

/// The unit in which a write is torn.
const SECTOR_BYTES: usize = 512;
const PAGE_BYTES: usize = 16 << 10;
/// Stray damage stays clear of the first allocation unit, which has the disk's headers.
const FIRST_DATA_PAGE: u64 = (1 << 20) / PAGE_BYTES as u64;

/// Seeded choices.
pub struct Dice(pub u64);

impl Dice {
    pub fn below(&mut self, limit: u64) -> u64 {
        self.0 = self
            .0
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1_442_695_040_888_963_407);
        (self.0 >> 33) % limit
    }
}

#[derive(Default)]
pub struct Disk {
    pub bytes: u64,
    /// What reads see. Absent pages are zero.
    pages: BTreeMap<u64, Vec<u8>>,
    /// Each unsynced write's queue and offset, and the bytes that it replaced. Oldest first.
    unsynced: Vec<(Queue, u64, Vec<u8>)>,
    pub unreadable: BTreeSet<u64>,
    pub misdirecting: Option<Dice>,
    pub failing: bool,
    pub failing_sync: bool,
    pub hung: bool,
    pub holder: Weak<()>,
}

fn io_error() -> io::Error {
    io::Error::other("input/output error")
}

impl Disk {
    pub fn new(bytes: u64) -> Disk {
        Disk {
            bytes,
            ..Disk::default()
        }
    }

    /// The same contents on a medium with no faults, which nobody has open.
    pub fn copy(&self) -> Disk {
        Disk {
            pages: self.pages.clone(),
            ..Disk::new(self.bytes)
        }
    }

    pub fn read(&self, offset: u64, length: usize) -> Vec<u8> {
        let mut data = vec![0; length];
        for (page, within, part) in pages(offset, length) {
            if let Some(page) = self.pages.get(&page) {
                data[part.clone()].copy_from_slice(&page[within..within + part.len()]);
            }
        }
        data
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) {
        for (page, within, part) in pages(offset, data.len()) {
            let page = self
                .pages
                .entry(page)
                .or_insert_with(|| vec![0; PAGE_BYTES]);
            page[within..within + part.len()].copy_from_slice(&data[part]);
        }
    }

    pub fn check(&self, offset: u64, length: usize) -> io::Result<()> {
        if self.failing || offset + length as u64 > self.bytes {
            return Err(io_error());
        }
        Ok(())
    }

    pub fn try_read(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        self.check(offset, length)?;
        match self.unreadable.range(offset..offset + length as u64).next() {
            Some(_) => Err(io_error()),
            None => Ok(self.read(offset, length)),
        }
    }

    /// Makes a write that is not yet durable. With `full`, only space that was written before is there.
    pub fn try_write(
        &mut self,
        queue: Queue,
        mut offset: u64,
        data: &[u8],
        full: bool,
    ) -> io::Result<()> {
        self.check(offset, data.len())?;
        if full && pages(offset, data.len()).any(|(page, ..)| !self.pages.contains_key(&page)) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        if let Some(mut dice) = self.misdirecting.take() {
            if dice.below(3) == 0 {
                let wrong = self.written_places(&mut dice, 1).pop().unwrap_or(offset);
                offset = wrong.min(self.bytes - data.len() as u64);
            }
            self.misdirecting = Some(dice);
        }
        let range = offset..offset + data.len() as u64;
        self.unreadable.retain(|byte| !range.contains(byte));
        self.unsynced
            .push((queue, offset, self.read(offset, data.len())));
        self.write(offset, data);
        Ok(())
    }

    pub fn sync(&mut self, queue: Queue) -> io::Result<()> {
        self.check(0, 0)?;
        if self.failing_sync {
            // As Linux does, it forgets the writes, so that the next sync would succeed without them.
            self.lose_unsynced(&mut Dice(self.pages.len() as u64));
            return Err(io_error());
        }
        self.unsynced
            .retain(|(written_on, ..)| *written_on != queue);
        Ok(())
    }

    pub fn sync_all(&mut self) {
        self.unsynced.clear();
    }

    pub fn unsynced_offsets(&self) -> impl Iterator<Item = u64> {
        self.unsynced.iter().map(|(_, offset, _)| *offset)
    }

    /// Keeps, loses or tears each write that is not durable.
    pub fn lose_unsynced(&mut self, dice: &mut Dice) {
        while let Some((_, offset, old)) = self.unsynced.pop() {
            let lost_in_two = dice.below(3);
            for (offset, sector) in (offset..)
                .step_by(SECTOR_BYTES)
                .zip(old.chunks(SECTOR_BYTES))
            {
                if dice.below(2) < lost_in_two {
                    self.write(offset, sector);
                }
            }
        }
    }

    pub fn rot(&mut self, dice: &mut Dice, count: usize) {
        for place in self.written_places(dice, count) {
            let offset = place + dice.below(PAGE_BYTES as u64);
            let byte = self.read(offset, 1)[0] ^ (1 << dice.below(8));
            self.write(offset, &[byte]);
        }
    }

    /// The starts of `count` pages of data.
    fn written_places(&self, dice: &mut Dice, count: usize) -> Vec<u64> {
        let written: Vec<u64> = self
            .pages
            .range(FIRST_DATA_PAGE..)
            .map(|(page, _)| *page)
            .collect();
        let draw = |_| written.get(dice.below(written.len().max(1) as u64) as usize);
        (0..count)
            .filter_map(draw)
            .map(|page| page * PAGE_BYTES as u64)
            .collect()
    }
}

/// Cuts a range at page boundaries: each part's page, its offset there, and its place in the range.
fn pages(offset: u64, length: usize) -> impl Iterator<Item = (u64, usize, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let position = offset + done as u64;
        let within = (position % PAGE_BYTES as u64) as usize;
        let part = done..length.min(done + PAGE_BYTES - within);
        done = part.end;
        (!part.is_empty()).then_some((position / PAGE_BYTES as u64, within, part))
    })
}
