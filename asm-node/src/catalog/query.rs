//! Answers to clients' questions about the catalog.

use ashlar_asm_client::internal::{MAP_PAGE_EXTENTS, extent};
use ashlar_proto::asm::{self, Answer, Failure, question::About};

use super::bitmap::HEADER_AUS;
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
                let rest = file.extents.starting_at(page.first_extent as usize);
                answer.extents =
                    extent::pack(rest.take(page.extents.min(MAP_PAGE_EXTENTS) as usize));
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
            About::Directories(group) => answer.directories = self.directories_of(group)?,
            About::Cluster(_) => answer.cluster = Some(self.report()),
            About::Session(id) => answer.renewals = self.sessions.contains_key(id).then_some(0),
            // It takes long, so the caller does it in steps.
            About::Audit(group) => _ = self.group_named(group)?,
            About::Rehearsal(command) => {
                self.plan(
                    command
                        .action
                        .as_ref()
                        .ok_or_else(|| invalid("the command is empty"))?,
                )?;
            }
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
            failure_group: disk.failure_group.clone(),
        };
        let database = self.databases.get(&database.to_ascii_lowercase());
        let is_member =
            |session: &&asm::Session| database.is_some_and(|it| it.name == session.database);
        asm::View {
            index: self.view_index,
            nodes: self.nodes.values().map(|it| it.address.clone()).collect(),
            routes: self.disks.values().map(route).collect(),
            database: database.cloned(),
            members: self.sessions.values().filter(is_member).cloned().collect(),
        }
    }

    fn report(&self) -> asm::ClusterReport {
        let usage = |disk: &asm::Disk| asm::cluster_report::DiskReport {
            disk: Some(disk.clone()),
            free_aus: disk.aus - HEADER_AUS - self.space.bitmap(disk.id).used(),
            stale_copies: self.tally.behind(disk.id),
            partners: self.tally.partners(disk.id).collect(),
            problem: String::new(),
            device: None,
        };
        asm::ClusterReport {
            nodes: self.nodes.values().cloned().collect(),
            unverified: self.unverified,
            layout_index: self.layout_index,
            groups: self.groups.values().cloned().collect(),
            disks: self.disks.values().map(usage).collect(),
            exposures: self.groups.values().map(|it| self.exposure(it)).collect(),
            sessions: self.sessions.values().cloned().collect(),
            ..Default::default()
        }
    }
}
