//! Answers to clients' questions about the catalog.

use ashlar_asm_client::internal::{MAP_PAGE_EXTENTS, extent};
use ashlar_proto::asm::{self, Answer, Failure, command::Action, question::About};

use super::{Catalog, invalid};

/// The most files that one answer lists.
const PAGE_FILES: usize = 1000;

impl Catalog {
    /// What only the leader knows is left for it to fill in.
    pub fn answer(&self, about: &About) -> Answer {
        let mut answer = Answer {
            index: self.applied,
            cluster_id: self.cluster_id,
            ..Answer::default()
        };
        answer.failure = self.fill(about, &mut answer).err();
        answer
    }

    fn fill(&self, about: &About, answer: &mut Answer) -> Result<(), Failure> {
        match about {
            About::Index(_) => {}
            About::View(database) => answer.view = Some(self.view(database)),
            About::File(page) => {
                let file = if page.id == 0 {
                    self.file_named(&page.name)?
                } else {
                    self.file(page.id)?
                };
                let rest = file
                    .extents
                    .get(page.first_extent as usize..)
                    .unwrap_or_default();
                answer.extents = extent::pack(
                    &rest[..rest.len().min(page.extents.min(MAP_PAGE_EXTENTS) as usize)],
                );
                answer.files.push(file.record.clone());
            }
            About::Files(page) => {
                let group = if page.group.is_empty() {
                    None
                } else {
                    Some(self.group_named(&page.group)?.id)
                };
                let later = self
                    .files
                    .range(page.after_id.saturating_add(1)..)
                    .map(|(_, file)| &file.record);
                answer.files = later
                    .filter(|file| {
                        file.creator == 0 && group.is_none_or(|group| file.group == group)
                    })
                    .filter(|file| {
                        page.database.is_empty()
                            || file.database.eq_ignore_ascii_case(&page.database)
                    })
                    .take(PAGE_FILES)
                    .cloned()
                    .collect();
            }
            About::Cluster(_) => answer.cluster = Some(self.report()),
            About::Session(id) => answer.renewals = self.sessions.contains_key(id).then_some(0),
            About::Audit(group) => answer.audit = Some(self.audit(self.group_named(group)?.id)),
            About::Rehearsal(command) => match &command.action {
                Some(Action::CreateGroup(create)) => drop(self.plan_group(create)?),
                Some(Action::AddDisks(add)) => {
                    drop(self.plan_disks(self.group_named(&add.group)?, &add.disks)?)
                }
                _ => return Err(invalid("only commands that add disks can be rehearsed")),
            },
        }
        Ok(())
    }

    pub fn view(&self, database: &str) -> asm::View {
        let route = |disk: &asm::Disk| asm::view::Route {
            disk: disk.id,
            address: self
                .nodes
                .get(&disk.node)
                .map(|node| node.address.clone())
                .unwrap_or_default(),
            state: disk.state,
            since_index: disk.since_index,
        };
        let database = self.databases.get(&database.to_ascii_lowercase());
        let is_member =
            |session: &&asm::Session| database.is_some_and(|it| it.name == session.database);
        asm::View {
            index: self.view_index,
            routes: self.disks.values().map(route).collect(),
            database: database.cloned(),
            members: self.sessions.values().filter(is_member).cloned().collect(),
        }
    }

    fn report(&self) -> asm::ClusterReport {
        let usage = |disk: &asm::Disk| asm::cluster_report::DiskReport {
            disk: Some(disk.clone()),
            free_aus: self.space.free_aus(disk.id),
            stale_copies: self.lagging_on(disk.id, (0, 0)).count() as u64,
            problem: String::new(),
        };
        asm::ClusterReport {
            nodes: self.nodes.values().cloned().collect(),
            groups: self.groups.values().cloned().collect(),
            disks: self.disks.values().map(usage).collect(),
            sessions: self.sessions.values().cloned().collect(),
            ..Default::default()
        }
    }
}
