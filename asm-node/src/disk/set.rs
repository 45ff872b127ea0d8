//! Which of this node's disks are open, and why the others are not.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ashlar_proto::asm::heartbeat_request::{BrokenDisk, OpenDisk as OpenReport};
use ashlar_proto::asm::{self, DeviceReport, DiskStamp, DiskState};
use futures::future::join_all;
use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::header::Header;
use super::open::{OpenDisk, Record};
use super::search::{Expected, HUNG_AFTER, search};
use crate::catalog::Catalog;
use crate::storage::Storage;

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(16);

pub struct Disks {
    pub(super) storage: Arc<dyn Storage>,
    extra_paths: Vec<PathBuf>,
    slots: RwLock<BTreeMap<u32, Slot>>,
    /// Notified when an open disk fails.
    pub failed: Arc<Notify>,
    /// The stamps of the last leader's own disks, kept for the next leader.
    pub witnessed: Mutex<Vec<DiskStamp>>,
}

struct Slot {
    disk: Result<Arc<OpenDisk>, String>,
    record: Arc<Record>,
    /// A disk whose file was deleted. It is not used, and is kept open so that it can be rescued.
    deleted: Option<Arc<OpenDisk>>,
    /// When it last opened, failed or was not found.
    since: Instant,
    retry_after: Duration,
    /// The disk's `wanted_index` at that time.
    wanted_index: u64,
}

impl Disks {
    pub fn new(storage: Arc<dyn Storage>, extra_paths: Vec<PathBuf>) -> Disks {
        Disks {
            storage,
            extra_paths,
            slots: RwLock::default(),
            failed: Arc::default(),
            witnessed: Mutex::default(),
        }
    }

    pub fn expected(catalog: &Catalog, node: u64) -> Vec<Expected> {
        let expect = |disk: &asm::Disk| Expected {
            header: Header {
                cluster_id: catalog.cluster_id,
                group: disk.group,
                disk: disk.id,
                au_bytes: catalog.groups[&disk.group].au_bytes,
            },
            disk: disk.clone(),
            group: catalog.groups[&disk.group].name.clone(),
            applied: catalog.applied,
            layout_index: catalog.layout_index,
            abandoned: catalog.is_abandoned(disk),
        };
        catalog
            .disks_of_node(node)
            .filter(|_| catalog.cluster_id != 0)
            .map(expect)
            .collect()
    }

    /// The disk, if it is open and has not failed.
    pub fn get(&self, disk: u32) -> Option<Arc<OpenDisk>> {
        self.opened(disk).filter(|disk| disk.failure().is_none())
    }

    fn opened(&self, disk: u32) -> Option<Arc<OpenDisk>> {
        self.slots.read().get(&disk)?.disk.as_ref().ok().cloned()
    }

    /// For a heartbeat. Hold the catalog at `applied` meanwhile.
    pub fn report(&self, applied: u64) -> (Vec<OpenReport>, Vec<BrokenDisk>) {
        let (mut open, mut broken) = (Vec::new(), Vec::new());
        for (&id, slot) in self.slots.read().iter() {
            match &slot.disk {
                Ok(disk) if let Some(cause) = disk.failure() => broken.push(BrokenDisk {
                    disk: id,
                    problem: format!("{}: {cause}", disk.path().display()),
                }),
                Ok(disk) => open.push(OpenReport {
                    disk: id,
                    path: disk.path().to_string_lossy().into_owned(),
                    drained_index: disk.order.drained_index(applied),
                }),
                Err(problem) => broken.push(BrokenDisk {
                    disk: id,
                    problem: problem.clone(),
                }),
            }
        }
        (open, broken)
    }

    pub fn devices(&self) -> Vec<DeviceReport> {
        let report = |(&disk, slot): (&u32, &Slot)| DeviceReport {
            disk,
            stamp: slot.record.stamp.load(Relaxed),
            layout_index: slot.record.layout_index.load(Relaxed),
            read_errors: slot.record.read_errors.load(Relaxed),
            write_errors: slot.record.write_errors.load(Relaxed),
            reads: slot.record.reads.load(Relaxed),
            writes: slot.record.writes.load(Relaxed),
            read_bytes: slot.record.read_bytes.load(Relaxed),
            written_bytes: slot.record.written_bytes.load(Relaxed),
            direct_io: slot.disk.as_ref().is_ok_and(|it| it.device().is_direct()),
            open: slot.disk.is_ok(),
        };
        self.slots.read().iter().map(report).collect()
    }

    pub fn stamps(&self) -> Vec<DiskStamp> {
        let stamp = |DeviceReport { disk, stamp, .. }| DiskStamp { disk, stamp };
        self.devices().into_iter().map(stamp).collect()
    }

    /// Closes every disk. Each stays locked until its I/O has ended.
    pub fn close(&self) {
        self.slots.write().clear();
    }

    /// Watches over the open disks, closes those that have failed or are not wanted, and looks
    /// for missing ones. Returns whether anything changed.
    ///
    /// `expected` must come from an up-to-date catalog, or a disk that has lost
    /// its contents could be taken for a new one.
    pub async fn tend(&self, expected: &[Expected]) -> bool {
        let is_ours = |id: &u32| expected.iter().any(|it| it.disk.id == *id);
        self.slots.write().retain(|id, _| is_ours(id));
        let mut changed = false;
        for disk in expected {
            changed |= self.watch(disk);
        }
        let is_due = |expected: &&Expected| {
            let slots = self.slots.read();
            let is_due = |slot: &Slot| {
                slot.disk.is_err()
                    && (slot.since.elapsed() >= slot.retry_after
                        || slot.wanted_index != expected.disk.wanted_index)
            };
            !expected.disk.kept_offline && slots.get(&expected.disk.id).is_none_or(is_due)
        };
        let due: Vec<&Expected> = expected.iter().filter(is_due).collect();
        if changed || due.is_empty() {
            return changed;
        }
        let found = search(&*self.storage, self.unclaimed_paths(expected)).await;
        let adopt = async |disk: &Expected| {
            let record = (self.slots.read().get(&disk.disk.id)).map(|slot| slot.record.clone());
            let record = record.unwrap_or_default();
            let opened = disk.adopt(&found, record.clone(), self.failed.clone());
            let opened = (timeout(HUNG_AFTER, opened).await)
                .unwrap_or_else(|_| Err(format!("{} does not answer", disk.disk.path)));
            self.note(disk, opened, record)
        };
        join_all(due.into_iter().map(adopt)).await.contains(&true)
    }

    /// Patrols a disk that is open, or closes it. Returns whether it did the latter.
    fn watch(&self, expected: &Expected) -> bool {
        let Some(open) = self.opened(expected.disk.id) else {
            return false;
        };
        if (open.order.oldest()).is_some_and(|admitted| admitted.elapsed() > HUNG_AFTER) {
            open.fail(format!("a request has taken more than {HUNG_AFTER:?}"));
        }
        // An operator who took it offline may now move or unplug it.
        if expected.disk.kept_offline && expected.disk.state() == DiskState::Offline {
            open.fail("an operator took it offline".to_owned());
        }
        let Some(cause) = open.failure() else {
            open.patrol(expected.header, expected.bytes(), expected.layout_index);
            return false;
        };
        let problem = format!("{}: {cause}", open.path().display());
        self.note(expected, Err(problem), Arc::default())
    }

    /// Returns whether this is news. `record` serves only for a disk that has none yet.
    fn note(
        &self,
        expected: &Expected,
        mut disk: Result<Arc<OpenDisk>, String>,
        record: Arc<Record>,
    ) -> bool {
        let mut slots = self.slots.write();
        let old = slots.remove(&expected.disk.id);
        let wanted_index = expected.disk.wanted_index;
        let retry_after = match old.as_ref().filter(|old| old.wanted_index == wanted_index) {
            Some(old) if disk.is_ok() => old.retry_after,
            Some(old) if old.since.elapsed() < 4 * LONGEST_RETRY => {
                LONGEST_RETRY.min(old.retry_after * 2)
            }
            _ => FIRST_RETRY,
        };
        let deleted = (old.as_ref().filter(|_| disk.is_err()))
            .and_then(|old| old.disk.clone().ok().or_else(|| old.deleted.clone()))
            .filter(|open| open.deleted.load(Relaxed));
        if let Some(open) = &deleted
            && let Some(cause) = open.failure()
        {
            let (path, replace) = (open.path().display(), expected.command("replace"));
            disk = Err(format!("{path}: {cause}, or else run `{replace}`"));
        }
        let news = (old.as_ref()).is_none_or(|old| old.disk.as_ref().err() != disk.as_ref().err());
        if let (true, Err(problem)) = (news, &disk) {
            tracing::warn!(disk = expected.disk.name, "cannot use a disk: {problem}");
        }
        let slot = Slot {
            disk,
            record: old.map_or(record, |old| old.record),
            deleted,
            since: Instant::now(),
            retry_after,
            wanted_index,
        };
        slots.insert(expected.disk.id, slot);
        news
    }

    /// Where a disk that is not open may be.
    fn unclaimed_paths<'a>(&'a self, expected: &'a [Expected]) -> BTreeSet<&'a Path> {
        let extra = self.extra_paths.iter().map(PathBuf::as_path);
        let mut paths: BTreeSet<&Path> = expected.iter().map(Expected::path).chain(extra).collect();
        for disk in self.slots.read().values().flat_map(|slot| &slot.disk) {
            paths.remove(disk.path());
        }
        paths
    }
}
