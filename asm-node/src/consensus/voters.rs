//! Who should vote and who should lead: a pure decision, one step at a time.
//!
//! A replacement gets its vote before the node that it replaces loses its own, and no step leaves
//! voters of which a majority does not answer.

use std::time::Duration;

use ashlar_proto::asm::{self, Fate};

use crate::catalog::voters_among;

/// A node that has sent nothing for this long is not counted on.
const ANSWERS_WITHIN: Duration = Duration::from_millis(500);
/// A voter that is silent for this long gives way to a learner.
const ABSENT_AFTER: Duration = Duration::from_secs(10);

/// A node as the leader sees it.
pub struct Seat<'a> {
    pub node: &'a asm::Node,
    pub silence: Duration,
    pub caught_up: bool,
}

#[derive(Debug, PartialEq)]
pub enum Step {
    Promote(u64),
    Demote(u64),
    Retire(u64),
    HandOver(u64),
}

impl Seat<'_> {
    pub fn answers(&self) -> bool {
        self.silence < ANSWERS_WITHIN
    }

    fn stays(&self) -> bool {
        self.node.fate() == Fate::Staying
    }

    fn is_wanted(&self) -> bool {
        self.stays() && !self.node.drained && self.silence < ABSENT_AFTER
    }

    pub fn is_fit(&self) -> bool {
        self.is_wanted() && self.node.up && self.answers() && self.caught_up
    }
}

pub fn next_step(seats: &[Seat], leader: u64) -> Option<Step> {
    let (voters, learners): (Vec<&Seat>, Vec<&Seat>) = seats.iter().partition(|it| it.node.voter);
    if let Some(seat) = learners.iter().find(|seat| !seat.stays()) {
        return Some(Step::Retire(seat.node.id));
    }
    if voters
        .iter()
        .any(|seat| seat.node.id == leader && !seat.is_wanted())
        && let Some(heir) = voters.iter().find(|seat| seat.is_fit())
    {
        return Some(Step::HandOver(heir.node.id));
    }

    let ready: Vec<_> = learners.iter().filter(|seat| seat.is_fit()).collect();
    let staying = voters.iter().filter(|seat| seat.stays()).count();
    let wanted = voters.iter().filter(|seat| seat.is_wanted()).count();
    let target = voters_among(staying + ready.len());
    if let Some(seat) = ready
        .first()
        .filter(|_| wanted < target && staying <= target)
    {
        return Some(Step::Promote(seat.node.id));
    }

    let others = voters.iter().filter(|seat| seat.node.id != leader);
    let worst = others.max_by_key(|seat| (!seat.stays(), !seat.answers(), !seat.is_fit()))?;
    let rest = voters.iter().filter(|seat| seat.node.id != worst.node.id);
    let safe = 2 * rest.filter(|seat| seat.answers()).count() >= voters.len();
    (safe && (staying > target || !worst.stays())).then_some(Step::Demote(worst.node.id))
}

#[cfg(test)]
mod tests {
    use super::Step::*;
    use super::*;

    /// Node 1 leads. Capitals vote: `w` is well, `s` long silent, `d` drained, and `r` to be removed.
    fn step(nodes: &str) -> Option<Step> {
        let node = |(id, letter): (u64, char)| {
            let is = |kind: char| letter.eq_ignore_ascii_case(&kind);
            asm::Node {
                id,
                voter: letter.is_uppercase(),
                up: !is('s'),
                drained: is('d'),
                fate: if is('r') {
                    Fate::Removed
                } else {
                    Fate::Staying
                }
                .into(),
                ..Default::default()
            }
        };
        let nodes: Vec<_> = (1..).zip(nodes.chars()).map(node).collect();
        let seats = nodes.iter().map(|node| Seat {
            node,
            silence: if node.up {
                Duration::ZERO
            } else {
                ABSENT_AFTER
            },
            caught_up: node.up,
        });
        next_step(&seats.collect::<Vec<_>>(), 1)
    }

    #[test]
    fn three_or_five_vote_and_a_majority_always_answers() {
        for settled in [
            "W", "WW", "WWW", "WWWw", "WWWws", "WWS", "WWD", "WWWSS", "WWWWWw", "WRS", "R",
        ] {
            assert_eq!(step(settled), None, "{settled}");
        }
        for (nodes, expected) in [
            ("Ww", Promote(2)),
            ("WWWww", Promote(4)),
            ("WWWWw", Promote(5)),
            ("WWWW", Demote(4)),
            ("WSWw", Promote(4)),
            ("WSWW", Demote(2)),
            ("WDWw", Promote(4)),
            ("WDWW", Demote(2)),
            ("WRWw", Promote(4)),
            ("WRW", Demote(2)),
            ("WrW", Retire(2)),
            ("RSW", HandOver(3)),
            ("DWW", HandOver(2)),
        ] {
            assert_eq!(step(nodes), Some(expected), "{nodes}");
        }
    }
}
