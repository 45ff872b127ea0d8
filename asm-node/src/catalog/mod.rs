//! The catalog: nodes, groups, disks, files, extent maps and sessions, as one
//! deterministic state machine. It has no clock, no randomness and no I/O.
//!
//! Invariants, which `audit` checks:
//! - An allocation unit belongs to at most one copy, and is in use exactly if it does.
//! - The copies of an extent lie in different failure groups, and one at least is current.
//! - A command that fails changes nothing, and one that is retried applies once.

mod audit;
mod copies;
mod disks;
mod files;
mod image;
pub mod names;
mod query;
mod sessions;
mod space;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use ashlar_asm_client::internal::Layout;
use ashlar_asm_client::internal::extent::FileExtent;
use ashlar_proto::asm::{self, Failure, Outcome, command::Action, failure::Code};

use space::Space;

/// How many outcomes are kept for answering retries.
const REMEMBERED_REQUESTS: usize = 4096;

/// A command's value, or why it was refused.
type Applied = Result<u64, Failure>;

#[derive(Debug, Default, PartialEq)]
pub struct Catalog {
    /// The log index of the last entry applied.
    pub applied: u64,
    /// 0 until the first leader has drawn it.
    pub cluster_id: u64,
    /// The log index of the last change to nodes, disks, sessions or databases.
    pub view_index: u64,
    pub nodes: BTreeMap<u64, asm::Node>,
    pub groups: BTreeMap<u32, asm::Group>,
    pub disks: BTreeMap<u32, asm::Disk>,
    pub files: BTreeMap<u64, StoredFile>,
    pub sessions: BTreeMap<u64, asm::Session>,
    databases: BTreeMap<String, asm::Database>,
    last_group: u32,
    last_disk: u32,
    answered: BTreeMap<(u64, u64), Outcome>,
    answered_order: VecDeque<(u64, u64)>,
    forgotten_index: u64,

    // The rest follows from the above, and is rebuilt when a snapshot is loaded.
    space: Space,
    /// System names and aliases of complete files, in lower case.
    names: BTreeMap<String, u64>,
    /// Complete files by database, type and tag.
    tags: BTreeMap<(String, i32, u64), u64>,
    /// Copies that are not current, as (disk, file, extent).
    lagging: BTreeSet<(u32, u64, u32)>,
}

#[derive(Debug, PartialEq)]
pub struct StoredFile {
    pub record: asm::File,
    pub layout: Layout,
    pub extents: Vec<FileExtent>,
}

pub fn failure(code: Code, message: impl Into<String>) -> Failure {
    Failure {
        code: code.into(),
        message: message.into(),
    }
}

fn invalid(message: impl Into<String>) -> Failure {
    failure(Code::Invalid, message)
}

impl Catalog {
    /// The state that every founder of a cluster starts from.
    pub fn founded(nodes: impl IntoIterator<Item = asm::Node>) -> Catalog {
        let nodes = nodes.into_iter().map(|node| (node.id, node)).collect();
        Catalog {
            applied: 1,
            view_index: 1,
            nodes,
            ..Catalog::default()
        }
    }

    /// Applies the command at log index `index`.
    pub fn apply(&mut self, index: u64, command: asm::Command) -> Outcome {
        assert!(
            index > self.applied,
            "log entry {index} applied after {}",
            self.applied
        );
        self.applied = index;
        let Some(request) = command.request else {
            return self.execute(command);
        };
        if let Some(outcome) = self.outcome_of(&request) {
            return outcome;
        }
        if request.begun_index < self.forgotten_index {
            let message = "the request is too old to tell whether it was already carried out; look, and try again";
            return Outcome {
                index,
                value: 0,
                failure: Some(failure(Code::Unavailable, message)),
            };
        }
        let outcome = self.execute(command);
        let id = (request.high, request.low);
        self.answered.insert(id, outcome.clone());
        self.answered_order.push_back(id);
        if self.answered_order.len() > REMEMBERED_REQUESTS
            && let Some(oldest) = self
                .answered_order
                .pop_front()
                .and_then(|id| self.answered.remove(&id))
        {
            self.forgotten_index = oldest.index;
        }
        outcome
    }

    /// The outcome of a request that has been applied already.
    pub fn outcome_of(&self, request: &asm::RequestId) -> Option<Outcome> {
        self.answered.get(&(request.high, request.low)).cloned()
    }

    fn execute(&mut self, command: asm::Command) -> Outcome {
        let in_the_way = match &command.action {
            Some(Action::OpenSession(open)) => self.instance_holder(open),
            _ => None,
        };
        match self.dispatch(command) {
            Ok(value) => Outcome {
                index: self.applied,
                value,
                failure: None,
            },
            Err(failure) => Outcome {
                index: self.applied,
                value: in_the_way.unwrap_or(0),
                failure: Some(failure),
            },
        }
    }

    fn dispatch(&mut self, command: asm::Command) -> Applied {
        let session = command.session;
        match command
            .action
            .ok_or_else(|| invalid("the command is empty"))?
        {
            Action::CreateGroup(create) => self.create_group(&create),
            Action::AddDisks(add) => self.add_disks(&add),
            Action::CreateFile(create) => self.create_file(session, create),
            Action::GrowFile(grow) => self.grow_file(session, grow),
            Action::CompleteFile(complete) => self.complete_file(session, complete.file),
            Action::DeleteFile(delete) => self.delete_file(session, delete),
            Action::MarkStale(mark) => self.mark_stale(session, &mark),
            Action::BeginBuilds(begin) => self.each_build(&begin.builds, Catalog::begin_build),
            Action::FinishBuilds(finish) => self.each_build(&finish.builds, Catalog::finish_build),
            Action::OpenSession(open) => self.open_session(open),
            Action::CloseSession(_) => self.end_session(session, true),
            Action::SetThread(set) => self.set_thread(session, set),
            Action::RaiseEpoch(raise) => self.raise_epoch(session, raise.epoch),
            Action::Evict(evict) => self.evict(session, evict),
            Action::NameCluster(name) => {
                if self.cluster_id == 0 {
                    self.cluster_id = name.cluster_id;
                    self.view_changed();
                }
                Ok(0)
            }
            Action::NodeUp(up) => self.node_up(up),
            Action::NodeDown(down) => self.node_down(down),
            Action::SetDiskState(set) => self.set_disk_state(set),
            Action::EndSession(end) => self.end_session(end.session, end.lease_over),
            Action::RemoveSession(remove) => self.remove_session(remove.session),
        }
    }

    fn view_changed(&mut self) {
        self.view_index = self.applied;
    }
}

/// Whether only the leader, which keeps the leases, may propose this.
pub fn is_leaders_own(action: &Action) -> bool {
    matches!(
        action,
        Action::NameCluster(_)
            | Action::NodeUp(_)
            | Action::NodeDown(_)
            | Action::SetDiskState(_)
            | Action::EndSession(_)
            | Action::RemoveSession(_)
    )
}
