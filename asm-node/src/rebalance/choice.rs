//! Which move, if any, one extent needs.
//!
//! A move that only evens out disks always brings them closer to their targets, so that ends.

use ashlar_asm_client::CopyState;
use ashlar_asm_client::internal::extent::{ExtentCopy, FileExtent};
use ashlar_proto::asm::{DiskState, operation::Pass};

use super::shares::Shares;
use crate::catalog::{PARTNERS, StoredFile};

/// A disk takes up to this many partners for the sake of one that has too few.
const MOST_PARTNERS: usize = PARTNERS + 4;
/// How many of the neediest disks are considered for a copy, beside its mirror's partners.
const CANDIDATES: usize = 16;

/// What a lap over the extents looks for.
#[derive(Clone, Copy)]
pub struct Phase {
    pub pass: Pass,
    /// How much fuller than the target the source must be, as a share of their sizes.
    pub slack: f64,
    /// Only from a disk above its target to one below, so that nothing moves twice.
    direct: bool,
    keeps_partners: bool,
}

const fn phase(pass: Pass, slack: f64, direct: bool, keeps_partners: bool) -> Phase {
    Phase {
        pass,
        slack,
        direct,
        keeps_partners,
    }
}

/// Each is tried only once those before it find nothing to do.
pub const PHASES: [Phase; 5] = [
    phase(Pass::Rebuild, 0.0, false, false),
    phase(Pass::Evacuate, 0.0, false, false),
    phase(Pass::Balance, 0.001, true, true),
    phase(Pass::Balance, 0.0075, false, true),
    phase(Pass::Balance, 0.02, false, false),
];

/// As in a `MoveCopies` command, either disk may be 0.
pub struct Choice {
    pub from: u32,
    pub to: u32,
    /// The disks whose copies stay.
    pub mirrors: Vec<u32>,
}

impl Shares<'_> {
    pub fn choose(
        &self,
        phase: Phase,
        file: &StoredFile,
        number: u32,
        extent: &FileExtent,
    ) -> Option<Choice> {
        let (catalog, aus) = (self.catalog, file.layout.extent_aus(number));
        let wanted = catalog.wanted_copies(self.group.id, file.record.copies) as usize;
        let disk = |copy: &ExtentCopy| &catalog.disks[&copy.disk];
        let is_online = |copy: &ExtentCopy| disk(copy).state() == DiskState::Online;
        let is_sound = |copy: &ExtentCopy| is_online(copy) && copy.state == CopyState::Current;
        let members = || extent.members();
        let staying = |from: u32| members().filter(move |copy| copy.disk != from);
        let replace = |from: u32| {
            // A resync goes first, and there must be something to copy.
            if extent.is_moving()
                || members().any(|it| is_online(it) && !is_sound(it))
                || !members().any(is_sound)
            {
                return None;
            }
            let mirrors: Vec<u32> = staying(from).map(|copy| copy.disk).collect();
            let spare = phase.pass != Pass::Balance
                && staying(from).filter(|it| is_sound(it)).count() >= wanted;
            let to = if spare {
                0
            } else {
                self.target(phase, from, aus, &mirrors)?
            };
            Some(Choice { from, to, mirrors })
        };
        match phase.pass {
            Pass::Rebuild => {
                let lost = members()
                    .filter(|copy| catalog.is_abandoned(disk(copy)))
                    .map(|copy| copy.disk);
                lost.chain((members().count() < wanted).then_some(0))
                    .find_map(replace)
            }
            Pass::Evacuate => {
                let is_beyond = |copy: &&ExtentCopy| {
                    is_online(copy) && disk(copy).keep_aus.is_some_and(|keep| copy.au + aus > keep)
                };
                members()
                    .filter(is_beyond)
                    .find_map(|copy| replace(copy.disk))
            }
            Pass::Balance => {
                let excess = |disk: u32| self.of(disk).excess(-f64::from(aus) / 2.0);
                let least = self.of(self.neediest().next()?).excess(0.5) + phase.slack;
                let gives =
                    |&disk: &u32| excess(disk) > least && (!phase.direct || excess(disk) > 0.0);
                let sources = members()
                    .filter(|copy| is_online(copy))
                    .map(|copy| copy.disk)
                    .filter(gives);
                sources
                    .filter_map(replace)
                    .max_by(|a, b| excess(a.from).total_cmp(&excess(b.from)))
            }
        }
    }

    /// The best disk for a copy that leaves `from`.
    fn target(&self, phase: Phase, from: u32, aus: u32, mirrors: &[u32]) -> Option<u32> {
        let (catalog, half) = (self.catalog, f64::from(aus) / 2.0);
        let excess = |disk: u32| self.of(disk).excess(half);
        let mut limit = f64::INFINITY;
        if phase.pass == Pass::Balance {
            limit = self.of(from).excess(-half) - phase.slack;
        }
        if phase.direct {
            limit = limit.min(0.0);
        }
        let fits = |&disk: &u32| {
            excess(disk) < limit
                && disk != from
                && catalog.is_apart(disk, mirrors)
                && catalog.space.takes(disk, aus)
        };
        let needy = self
            .neediest()
            .take_while(|&disk| self.of(disk).excess(0.5) < limit);
        let partners = mirrors
            .iter()
            .take(1)
            .flat_map(|&disk| &self.of(disk).partners);
        let candidates: Vec<u32> = needy
            .filter(fits)
            .take(CANDIDATES)
            .chain(partners.copied().filter(fits))
            .collect();
        let best = |keeps_partners: bool| {
            let allowed = candidates
                .iter()
                .filter(|&&disk| !keeps_partners || self.suits(disk, mirrors));
            allowed
                .copied()
                .min_by(|&a, &b| excess(a).total_cmp(&excess(b)))
        };
        match (best(true), phase.keeps_partners) {
            (partner, true) => partner,
            // A partner is worth as much unevenness as the last phase would leave alone.
            (Some(partner), false)
                if excess(partner)
                    <= excess(best(false)?) + PHASES[PHASES.len() - 1].slack / 2.0 =>
            {
                Some(partner)
            }
            _ => best(false),
        }
    }

    fn suits(&self, disk: u32, mirrors: &[u32]) -> bool {
        let partners = &self.of(disk).partners;
        mirrors.iter().all(|mirror| {
            partners.contains(mirror)
                || (partners.len() < PARTNERS && self.of(*mirror).partners.len() < MOST_PARTNERS)
        })
    }
}
