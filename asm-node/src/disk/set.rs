//! Which of this node's disks are open, and the search for those that are not.
//!
//! A disk is recognized by its header at any of the paths where this node's disks
//! were last seen, or that the configuration adds. Nothing is written to a device
//! unless it bears this cluster's header, or is blank and was just added.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use ashlar_proto::asm::heartbeat_request::{BrokenDisk, OpenDisk as OpenReport};
use ashlar_proto::asm::{self, DiskState};
use ashlar_proto::size;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::RwLock;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout, timeout_at};

use super::OpenDisk;
use super::header::{Header, Label};
use crate::catalog::Catalog;
use crate::storage::{Create, Device, Storage};

/// A disk that takes this long over one request counts as failed.
const HUNG_AFTER: Duration = Duration::from_secs(15);
/// How long a disk that has been found waits for the other paths, one of which may be hung.
const STRAGGLERS: Duration = Duration::from_secs(1);
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(16);

pub struct Disks {
    storage: Arc<dyn Storage>,
    extra_paths: Vec<PathBuf>,
    slots: RwLock<BTreeMap<u32, Slot>>,
    /// Notified when an open disk fails.
    pub failed: Arc<Notify>,
}

struct Slot {
    disk: Result<Arc<OpenDisk>, String>,
    /// When it last opened, failed or was not found.
    since: Instant,
    retry_after: Duration,
}

/// A disk that the catalog gives to this node.
pub struct Expected {
    header: Header,
    name: String,
    path: PathBuf,
    unformatted: bool,
}

type Found = BTreeMap<PathBuf, io::Result<(Arc<dyn Device>, Label)>>;

impl Disks {
    pub fn new(storage: Arc<dyn Storage>, extra_paths: Vec<PathBuf>) -> Disks {
        Disks {
            storage,
            extra_paths,
            slots: RwLock::default(),
            failed: Arc::default(),
        }
    }

    pub fn expected(catalog: &Catalog, node: u64) -> Vec<Expected> {
        let expect = |disk: &asm::Disk| Expected {
            header: Header {
                cluster_id: catalog.cluster_id,
                group: disk.group,
                disk: disk.id,
                au_bytes: catalog.groups[&disk.group].au_bytes,
                aus: disk.aus,
            },
            name: disk.name.clone(),
            path: disk.path.clone().into(),
            unformatted: disk.state() == DiskState::Unformatted,
        };
        catalog
            .disks_of_node(node)
            .filter(|_| catalog.cluster_id != 0)
            .map(expect)
            .collect()
    }

    /// The disk, if it is open and has not failed.
    pub fn get(&self, disk: u32) -> Option<Arc<OpenDisk>> {
        self.slots
            .read()
            .get(&disk)?
            .disk
            .as_ref()
            .ok()
            .filter(|disk| disk.failure().is_none())
            .cloned()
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

    /// Closes every disk. Each stays locked until its I/O has ended.
    pub fn close(&self) {
        self.slots.write().clear();
    }

    /// Closes disks that have failed, and looks for missing ones. Returns whether anything changed.
    ///
    /// `expected` must come from an up-to-date catalog, or a disk that has lost
    /// its contents could be taken for a new one.
    pub async fn tend(&self, expected: &[Expected]) -> bool {
        let mut changed = false;
        for disk in expected {
            let open = self
                .slots
                .read()
                .get(&disk.header.disk)
                .and_then(|slot| slot.disk.clone().ok());
            let Some(open) = open else { continue };
            if open
                .order
                .oldest()
                .is_some_and(|admitted| admitted.elapsed() > HUNG_AFTER)
            {
                open.fail(format!("a request has taken more than {HUNG_AFTER:?}"));
            }
            if let Some(cause) = open.failure() {
                changed |= self.record(disk, Err(format!("{}: {cause}", open.path().display())));
            }
        }
        let is_due = |disk: &&Expected| {
            let slots = self.slots.read();
            slots
                .get(&disk.header.disk)
                .is_none_or(|slot| slot.disk.is_err() && slot.since.elapsed() >= slot.retry_after)
        };
        let due: Vec<&Expected> = expected.iter().filter(is_due).collect();
        if changed || due.is_empty() {
            return changed;
        }
        let found = self.search(expected).await;
        for disk in due {
            let opened = timeout(HUNG_AFTER, adopt(disk, &found)).await;
            let opened =
                opened.unwrap_or_else(|_| Err(format!("{} does not answer", disk.path.display())));
            changed |= self.record(
                disk,
                opened.map(|device| Arc::new(OpenDisk::new(device, self.failed.clone()))),
            );
        }
        changed
    }

    /// Returns whether this is news.
    fn record(&self, expected: &Expected, disk: Result<Arc<OpenDisk>, String>) -> bool {
        let mut slots = self.slots.write();
        let old = slots.get(&expected.header.disk);
        let retry_after = match old {
            Some(old) if disk.is_ok() => old.retry_after,
            Some(old) if old.since.elapsed() < 4 * LONGEST_RETRY => {
                LONGEST_RETRY.min(old.retry_after * 2)
            }
            _ => FIRST_RETRY,
        };
        let news = old.is_none_or(|old| old.disk.as_ref().err() != disk.as_ref().err());
        if let (true, Err(problem)) = (news, &disk) {
            tracing::warn!(disk = expected.name, "cannot use a disk: {problem}");
        }
        slots.insert(
            expected.header.disk,
            Slot {
                disk,
                since: Instant::now(),
                retry_after,
            },
        );
        news
    }

    async fn search(&self, expected: &[Expected]) -> Found {
        let mut paths: BTreeSet<&Path> = expected
            .iter()
            .map(|disk| &disk.path)
            .chain(&self.extra_paths)
            .map(PathBuf::as_path)
            .collect();
        for disk in self
            .slots
            .read()
            .values()
            .filter_map(|slot| slot.disk.as_ref().ok())
        {
            paths.remove(disk.path());
        }
        // Two paths may lead to one device. Whichever locks it first stands for both.
        let look = |path: &Path| {
            let path = path.to_owned();
            async move {
                let found = self.inspect(&path, None).await;
                (path, found)
            }
        };
        let silent = |path: &&Path| (path.to_path_buf(), Err(io::ErrorKind::TimedOut.into()));
        let mut found: Found = paths.iter().map(silent).collect();
        let mut looks: FuturesUnordered<_> = paths.into_iter().map(look).collect();
        let mut deadline = Instant::now() + HUNG_AFTER;
        while let Ok(Some((path, result))) = timeout_at(deadline, looks.next()).await {
            if matches!(result, Ok((_, Label::Disk { .. }))) {
                deadline = deadline.min(Instant::now() + STRAGGLERS);
            }
            found.insert(path, result);
        }
        found
    }

    async fn inspect(
        &self,
        path: &Path,
        create: Option<Create>,
    ) -> io::Result<(Arc<dyn Device>, Label)> {
        let inspect = async {
            let device = self.storage.open_device(path, create).await?;
            let label = Label::read(&*device).await?;
            Ok((device, label))
        };
        timeout(HUNG_AFTER, inspect)
            .await
            .unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
    }

    /// Checks that a path can become a disk, and returns its resolved path and its size.
    pub async fn probe(
        &self,
        request: &asm::ProbeRequest,
        cluster_id: u64,
    ) -> Result<(String, u64), String> {
        let path = Path::new(&request.path);
        if !path.is_absolute() {
            return Err("is not an absolute path; give one".to_owned());
        }
        let create = (request.create_bytes > 0).then_some(Create {
            bytes: request.create_bytes,
            sparse: request.sparse,
        });
        let (device, label) =
            self.inspect(path, create)
                .await
                .map_err(|error| match error.kind() {
                    io::ErrorKind::NotFound if create.is_none() => {
                        "does not exist; give a size to have it created".to_owned()
                    }
                    _ => format!(
                        "cannot be used: {error}; mend that, or choose another path or size"
                    ),
                })?;
        if label != Label::Blank {
            return Err(format!(
                "{}; choose another path, or zero its first megabyte if its contents may be destroyed",
                label.describe(cluster_id)
            ));
        }
        if device.bytes() < request.create_bytes {
            return Err(format!(
                "exists, and is only {}; ask for no more, or remove it",
                size::format(device.bytes())
            ));
        }
        let resolved = device
            .path()
            .to_str()
            .ok_or("leads to a path that is not UTF-8; choose another")?;
        Ok((resolved.to_owned(), device.bytes()))
    }
}

/// Picks the disk from among the devices found, and sees that it has both copies of its header.
async fn adopt(expected: &Expected, found: &Found) -> Result<Arc<dyn Device>, String> {
    let bears_header = |(device, label): &(Arc<dyn Device>, Label)| match *label {
        Label::Disk { header, intact } if header == expected.header => {
            Some((device.clone(), intact))
        }
        _ => None,
    };
    let mut bearers = found.values().flatten().filter_map(bears_header);
    let path = expected.path.display();
    let (device, intact) = match (bearers.next(), bearers.next(), found.get(&expected.path)) {
        (Some(only), None, _) => only,
        (Some((first, _)), Some((second, _)), _) => {
            let (first, second) = (first.path().display(), second.path().display());
            return Err(format!(
                "{first} and {second} both claim to be this disk; remove the one that is a copy"
            ));
        }
        (_, _, Some(Ok((device, Label::Blank)))) if expected.unformatted => (device.clone(), false),
        (_, _, elsewhere) => {
            let state = match elsewhere {
                Some(Ok((_, label))) => label.describe(expected.header.cluster_id),
                Some(Err(error)) => format!("cannot be used: {error}"),
                None => "now holds another disk".to_owned(),
            };
            return Err(format!(
                "{path} {state}; put the disk back, or add its new path to `disks` in the node's configuration"
            ));
        }
    };
    let path = device.path().display();
    if device.bytes() < expected.header.bytes() {
        return Err(format!(
            "{path} has shrunk from {} to {}; restore it",
            size::format(expected.header.bytes()),
            size::format(device.bytes())
        ));
    }
    if !intact {
        expected
            .header
            .write(&*device)
            .await
            .map_err(|error| format!("cannot write the header of {path}: {error}"))?;
    }
    Ok(device)
}
