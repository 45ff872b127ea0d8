//! Choosing the disks for a new extent.
//!
//! Copies go to the emptiest disk of each of the emptiest failure groups. But a disk keeps to a few
//! partners, so that in a large group most pairs of failures lose nothing. Even use counts for
//! more: a disk takes one more partner rather than fill those that it has ahead of the rest.

use ashlar_proto::asm::DiskState;

use super::Catalog;
use super::space::{FULL, scramble};

pub const PARTNERS: usize = 8;
/// How much fuller than the emptiest disk a partner may be, and still be preferred.
const PARTNER_LEEWAY: u64 = FULL / 100;

impl Catalog {
    /// Disks for the copies of extent `number`, which takes `aus` units, the one to read first.
    pub(super) fn place(&self, group: u32, copies: u32, number: u32, aus: u32) -> Option<Vec<u32>> {
        let mut chosen = Vec::with_capacity(3);
        while chosen.len() < copies as usize {
            let disk = self.next_online(group, &chosen, aus);
            chosen.push(disk.or_else(|| self.last_resort(group, &chosen, aus))?);
        }
        // Scrambling keeps the reads from falling in step with the choice of disks.
        chosen.rotate_left(scramble(number.into()) as usize % copies as usize);
        Some(chosen)
    }

    /// Whether the disk lies in another failure group than each of the others.
    pub fn is_apart(&self, disk: u32, others: &[u32]) -> bool {
        self.avoids(self.space.failure_group(disk), others)
    }

    fn avoids(&self, failure_group: usize, disks: &[u32]) -> bool {
        disks
            .iter()
            .all(|&disk| self.space.failure_group(disk) != failure_group)
    }

    /// Whether the disk can mirror the others, and none of them has more than [`PARTNERS`] then.
    fn suits(&self, disk: u32, others: &[u32]) -> bool {
        let has_place = |disk| self.tally.partner_count(disk) < PARTNERS;
        others.iter().all(|&other| {
            self.tally.are_partners(disk, other) || (has_place(disk) && has_place(other))
        })
    }

    fn next_online(&self, group: u32, chosen: &[u32], aus: u32) -> Option<u32> {
        let space = &self.space;
        let emptiest = space
            .emptiest(group)
            .filter(|(failure_group, _)| self.avoids(*failure_group, chosen))
            .find_map(|(_, mut disks)| disks.find(|&disk| space.takes(disk, aus)))?;
        if self.suits(emptiest, chosen) {
            return Some(emptiest);
        }
        let partner = (self.tally.partners(chosen[0]))
            .filter(|&disk| space.takes(disk, aus) && self.is_apart(disk, chosen))
            .filter(|&disk| space.fill(disk) <= space.fill(emptiest) + PARTNER_LEEWAY)
            .min_by_key(|&disk| (!self.suits(disk, chosen), space.fill(disk)));
        Some(partner.unwrap_or(emptiest))
    }

    /// A copy on an offline disk is as current as any other until the first write marks it stale.
    fn last_resort(&self, group: u32, chosen: &[u32], aus: u32) -> Option<u32> {
        self.disks_of_group(group)
            .filter(|disk| matches!(disk.state(), DiskState::Closing | DiskState::Offline))
            .filter(|disk| {
                self.is_apart(disk.id, chosen) && self.space.bitmap(disk.id).find(aus).is_some()
            })
            .min_by_key(|disk| (self.is_given_up(disk), self.space.fill(disk.id)))
            .map(|disk| disk.id)
    }
}
