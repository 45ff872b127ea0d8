//! The catalog: nodes, groups, disks, files, extent maps and sessions, as one
//! deterministic state machine. It has no clock, no randomness and no I/O.
//!
//! Invariants, which `audit` checks:
//! - An allocation unit belongs to at most one copy, and is in use exactly if it does.
//! - The mirrors of an extent lie in different failure groups, and one at least is current.
//! - A command that fails changes nothing, and one that is retried applies once.

mod audit;
mod bitmap;
mod copies;
mod devices;
mod directories;
mod disks;
mod example;
mod extent_map;
mod extents;
mod files;
#[cfg(test)]
mod fuzz;
mod groups;
mod holds;
mod image;
mod moves;
pub mod names;
mod nodes;
mod placement;
mod query;
mod rebuild;
mod redundancy;
mod reshape;
pub mod scale;
mod scrubs;
mod sessions;
mod space;
mod tally;
mod templates;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use ashlar_asm_client::internal::Layout;

use ashlar_proto::asm::{self, Failure, Outcome, command::Action, failure::Code};

pub use devices::Standing;
use extent_map::ExtentMap;
pub use placement::PARTNERS;
use space::Space;
pub use space::scramble;
use tally::Tally;

pub use image::{Image, Loader};
pub use nodes::{Process, voters_among};

/// How many outcomes are kept for answering retries.
const REMEMBERED_REQUESTS: usize = 4096;

/// A command's value, or why it was refused.
type Applied = Result<u64, Failure>;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Catalog {
    /// The log index of the last entry applied.
    pub applied: u64,
    /// 0 until the first leader has drawn it.
    pub cluster_id: u64,
    /// The log index of the last change to nodes, disks, sessions or databases.
    pub view_index: u64,
    pub nodes: BTreeMap<u64, asm::Node>,
    last_node: u64,
    /// It was rebuilt or restored, and has not been accepted since.
    pub unverified: bool,
    /// The log index at which extents were last allocated, moved or freed. Disks record it.
    pub layout_index: u64,
    /// Disk numbers up to this one may have been given out in a part of the log that was lost.
    rebuilt_disk: u32,
    pub groups: BTreeMap<u32, asm::Group>,
    pub disks: BTreeMap<u32, asm::Disk>,
    pub files: BTreeMap<u64, StoredFile>,
    pub sessions: BTreeMap<u64, asm::Session>,
    databases: BTreeMap<String, asm::Database>,
    /// Those that were made, by group and path in lower case.
    directories: BTreeMap<(u32, String), asm::Directory>,
    last_group: u32,
    last_disk: u32,
    answered: BTreeMap<(u64, u64), Outcome>,
    answered_order: VecDeque<(u64, u64)>,
    forgotten_index: u64,

    // The rest follows from the above, and is rebuilt when a snapshot is loaded.
    pub space: Space,
    pub tally: Tally,
    /// By group: the failure groups that have a formatted disk that is not given up.
    lasting_failure_groups: BTreeMap<u32, u32>,
    /// The disks that are being dropped or shrunk.
    shrinking: BTreeSet<u32>,
    /// System names and aliases of complete files, in lower case.
    names: BTreeMap<String, u64>,
    /// Complete files by database, type and tag.
    tags: BTreeMap<(String, i32, u64), u64>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct StoredFile {
    pub record: asm::File,
    pub layout: Layout,
    pub extents: ExtentMap,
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

    /// The state of a node that has joined a cluster, until the leader's snapshot arrives.
    pub fn awaiting(cluster_id: u64) -> Catalog {
        Catalog {
            cluster_id,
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
        let applied = self.dispatch(command);
        self.finish_shrinking();
        match applied {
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
            action @ (Action::CreateGroup(_)
            | Action::AddDisks(_)
            | Action::DropDisks(_)
            | Action::UndropDisks(_)
            | Action::ResizeDisk(_)) => self.reshape(&action),
            Action::SetGroup(set) => self.set_group(&set),
            Action::DropGroup(drop) => self.drop_group(&drop.group),
            Action::ShrinkFile(shrink) => self.shrink_file(session, shrink),
            Action::MoveCopies(moves) => self.move_copies(&moves),
            Action::ReleaseCopies(release) => {
                self.each_build(&release.copies, Catalog::release_copy)
            }
            Action::AgeDisks(ages) => self.age_disks(&ages),
            Action::MarkRebalance(mark) => self.mark_rebalance(mark),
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
            Action::HoldFile(hold) => self.hold_file(session, hold),
            Action::ReleaseFiles(release) => self.release_files(session, &release),
            Action::SetAlias(set) => self.set_alias(&set),
            Action::MakeDirectory(make) => self.make_directory(&make.path),
            Action::RemoveDirectory(remove) => self.remove_directory(session, &remove.path),
            Action::SetTemplate(set) => self.set_template(&set),
            Action::DropTemplate(drop) => self.drop_template(&drop),
            Action::DropDatabase(drop) => self.drop_database(&drop.name),
            Action::SetScrubInterval(set) => self.set_scrub_interval(&set),
            Action::RecordScrub(scrub) => self.record_scrub(session, &scrub),
            Action::OfflineDisks(offline) => self.offline_disks(&offline),
            Action::OnlineDisks(online) => self.online_disks(&online),
            Action::RecordStamps(record) => self.record_stamps(&record),
            Action::NameCluster(name) => {
                if self.cluster_id == 0 {
                    self.cluster_id = name.cluster_id;
                    self.view_changed();
                }
                Ok(0)
            }
            Action::NodeUp(up) => self.node_up(up),
            Action::NodeDown(down) => self.node_down(down),
            Action::AddNode(add) => self.add_node(add),
            Action::RemoveNode(remove) => self.remove_node(&remove),
            Action::ReplaceNode(replace) => self.replace_node(replace),
            Action::DrainNode(drain) => self.drain_node(&drain),
            Action::SetVoter(set) => self.set_voter(set),
            Action::RetireNode(retire) => self.retire_node(retire.node),
            Action::AcceptCatalog(_) => self.accept_catalog(),
            Action::SetDiskState(set) => self.set_disk_state(set),
            Action::EndSession(end) => self.end_session(end.session, end.lease_over),
            Action::RemoveSession(remove) => self.remove_session(remove.session),
        }
    }

    /// It stands still in a rebuilt catalog, so that disks can show that they have seen a later one.
    fn layout_changed(&mut self) {
        if !self.unverified {
            self.layout_index = self.applied;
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
            | Action::RecordStamps(_)
            | Action::MoveCopies(_)
            | Action::AgeDisks(_)
            | Action::MarkRebalance(_)
            | Action::NodeUp(_)
            | Action::NodeDown(_)
            | Action::SetVoter(_)
            | Action::RetireNode(_)
            | Action::SetDiskState(_)
            | Action::EndSession(_)
            | Action::RemoveSession(_)
    )
}
