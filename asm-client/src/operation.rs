//! What an administrator is told about rebalances, and about extents that lack copies.

use std::fmt;
use std::time::Duration;

use ashlar_proto::asm::{self, operation};

/// A rebalance that is due or under way.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Operation {
    pub group: String,
    pub state: OperationState,
    pub pass: Pass,
    pub power: u32,
    pub moved_aus: u64,
    /// An estimate.
    pub remaining_aus: u64,
    pub aus_per_minute: u64,
    /// An estimate, while it runs.
    pub remaining: Option<Duration>,
    /// Why it is not running, and what to do.
    pub obstacle: Option<String>,
}

/// Whether a rebalance is getting anywhere.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum OperationState {
    Running,
    /// Its power is 0.
    Paused,
    /// For disks that are expected back.
    Waiting,
    /// Until an operator helps.
    Blocked,
}

/// The most urgent work that a rebalance has left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Pass {
    /// Restoring redundancy.
    Rebuild,
    /// Emptying disks that are being dropped or shrunk.
    Evacuate,
    Balance,
}

/// How many of a group's extents have too few current copies online.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Exposure {
    /// Fewer than the group keeps.
    pub degraded_extents: u64,
    /// Of those, the ones with a single copy, which one more failure would lose.
    pub single_extents: u64,
    /// Of those, the ones with none.
    pub unavailable_extents: u64,
    /// The numbers of the disks that have the single copies.
    pub critical_disks: Vec<u32>,
}

impl fmt::Display for OperationState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            OperationState::Running => "RUN",
            OperationState::Paused => "PAUSED",
            OperationState::Waiting => "WAIT",
            OperationState::Blocked => "BLOCKED",
        })
    }
}

impl fmt::Display for Pass {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Pass::Rebuild => "REBUILD",
            Pass::Evacuate => "EVACUATE",
            Pass::Balance => "REBALANCE",
        })
    }
}

impl Operation {
    pub(crate) fn new(group: &asm::Group, report: &asm::Operation) -> Operation {
        let state = match report.state() {
            operation::State::Running => OperationState::Running,
            operation::State::Paused => OperationState::Paused,
            operation::State::Waiting => OperationState::Waiting,
            operation::State::Blocked => OperationState::Blocked,
        };
        let seconds = report
            .remaining_aus
            .saturating_mul(60)
            .checked_div(report.aus_per_minute);
        Operation {
            group: group.name.clone(),
            state,
            pass: match report.pass() {
                operation::Pass::Rebuild => Pass::Rebuild,
                operation::Pass::Evacuate => Pass::Evacuate,
                operation::Pass::Balance => Pass::Balance,
            },
            power: group.power,
            moved_aus: group.rebalance.map_or(0, |it| it.moved_aus),
            remaining_aus: report.remaining_aus,
            aus_per_minute: report.aus_per_minute,
            remaining: seconds
                .filter(|_| state == OperationState::Running)
                .map(Duration::from_secs),
            obstacle: (!report.obstacle.is_empty()).then(|| report.obstacle.clone()),
        }
    }
}

impl Exposure {
    pub(crate) fn new(report: &asm::Exposure) -> Exposure {
        Exposure {
            degraded_extents: report.degraded_extents,
            single_extents: report.single_extents,
            unavailable_extents: report.unavailable_extents,
            critical_disks: report.critical_disks.clone(),
        }
    }
}
