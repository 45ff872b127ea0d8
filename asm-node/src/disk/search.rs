//! The search for disks that are not open.
//!
//! A disk is recognized by its header at any of the paths where this node's disks were last
//! seen, or that the configuration adds. Nothing is written to a device here unless it bears
//! the disk's header and a stamp that is not old, or is blank and was just added.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ashlar_proto::asm::{self, DiskState};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout, timeout_at};

use super::header::{BLANK_BYTES, COPY_OFFSETS, Header, Label, is_zero};
use super::open::{OpenDisk, Record};
use super::patrol::shrunk;
use super::stamp::{self, SLOT_OFFSETS, Slots};
use crate::storage::{Create, Device, Storage};

/// A disk that takes this long over one request counts as failed.
pub const HUNG_AFTER: Duration = Duration::from_secs(15);
/// How long a disk that has been found waits for the other paths, one of which may be hung.
const STRAGGLERS: Duration = Duration::from_secs(1);

/// A disk that the catalog gives to this node.
pub struct Expected {
    pub(super) header: Header,
    pub(super) disk: asm::Disk,
    pub(super) group: String,
    /// The log index of that catalog.
    pub(super) applied: u64,
    /// As in the catalog.
    pub(super) layout_index: u64,
    /// It has been away for its repair time.
    pub(super) abandoned: bool,
}

pub type Found = BTreeMap<PathBuf, io::Result<(Arc<dyn Device>, Label)>>;

pub async fn search(storage: &dyn Storage, paths: BTreeSet<&Path>) -> Found {
    // Two paths may lead to one device. Whichever locks it first stands for both.
    let look = |path: &Path| {
        let path = path.to_owned();
        async move {
            let found = inspect(storage, &path, None).await;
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

pub async fn inspect(
    storage: &dyn Storage,
    path: &Path,
    create: Option<Create>,
) -> io::Result<(Arc<dyn Device>, Label)> {
    unless_hung(async {
        let device = storage.open_device(path, create).await?;
        let label = Label::read(&*device).await?;
        Ok((device, label))
    })
    .await
}

/// Whether the first megabyte has nothing but headers and stamps. Whoever takes a disk over for
/// another use writes there, and may leave a header standing.
pub async fn has_only_labels(device: &dyn Device) -> io::Result<bool> {
    let start = unless_hung(device.read(0, BLANK_BYTES as usize)).await?;
    let is_ours = |(offset, page): (u64, &[u8])| {
        COPY_OFFSETS.contains(&offset) || SLOT_OFFSETS.contains(&offset) || is_zero(page)
    };
    Ok((0..).step_by(4096).zip(start.chunks(4096)).all(is_ours))
}

pub async fn unless_hung<T>(work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    (timeout(HUNG_AFTER, work).await).unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
}

impl Expected {
    pub(super) fn path(&self) -> &Path {
        Path::new(&self.disk.path)
    }

    pub(super) fn bytes(&self) -> u64 {
        u64::from(self.disk.aus) * u64::from(self.header.au_bytes)
    }

    /// The `cluster-admin` command that does `verb` to this disk.
    pub(super) fn command(&self, verb: &str) -> String {
        format!(
            "cluster-admin disk {verb} {} {}",
            self.group, self.disk.name
        )
    }

    /// Picks the disk from among the devices found, and says whether it has both copies of its header.
    fn pick(&self, found: &Found) -> Result<(Arc<dyn Device>, bool), String> {
        let bears_header = |(device, label): &(Arc<dyn Device>, Label)| match *label {
            Label::Disk { header, intact } if header == self.header => {
                Some((device.clone(), intact))
            }
            _ => None,
        };
        let mut bearers = found.values().flatten().filter_map(bears_header);
        let is_new = self.disk.state() == DiskState::Unformatted;
        match (bearers.next(), bearers.next(), found.get(self.path())) {
            (Some(only), None, _) => Ok(only),
            (Some((first, _)), Some((second, _)), _) => {
                let (first, second) = (first.path().display(), second.path().display());
                Err(format!(
                    "{first} and {second} both claim to be this disk; remove the one that is a copy"
                ))
            }
            (_, _, Some(Ok((device, Label::Blank)))) if is_new => Ok((device.clone(), false)),
            (_, _, elsewhere) => {
                let state = match elsewhere {
                    Some(Ok((_, label))) => label.describe(self.header.cluster_id),
                    Some(Err(error)) => format!("cannot be used: {error}"),
                    None => "now holds another disk".to_owned(),
                };
                Err(format!(
                    "{} {state}; put the disk back, add its new path to `disks` in the node's configuration, or run `{}`",
                    self.disk.path,
                    self.command("replace")
                ))
            }
        }
    }

    /// Opens the disk, with both copies of its header and a higher stamp than it ever had.
    pub(super) async fn adopt(
        &self,
        found: &Found,
        record: Arc<Record>,
        on_failure: Arc<Notify>,
    ) -> Result<Arc<OpenDisk>, String> {
        let (device, intact) = self.pick(found)?;
        let path = device.path().display().to_string();
        if device.bytes() < self.bytes() {
            let (cause, replace) = (
                shrunk(self.bytes(), device.bytes()),
                self.command("replace"),
            );
            return Err(format!("{path}: {cause}; restore it, or run `{replace}`"));
        }
        if self.abandoned
            && !self.disk.accepts_old_copy
            && !(intact && has_only_labels(&*device).await.unwrap_or(false))
        {
            return Err(format!(
                "{path} has been written to while it was away; if it has another use now, run `{}`, or else `{} --force`",
                self.command("drop"),
                self.command("online")
            ));
        }
        let known = self.disk.stamp.max(record.stamp.load(Relaxed));
        let slots = Slots::read(&*device, &self.header).await;
        if slots.are_older_than(known) && !self.disk.accepts_old_copy {
            return Err(format!(
                "{path} is an old copy of this disk, and lacks later writes; put the original back, or refill the copy from its mirrors with `{} --force`",
                self.command("online")
            ));
        }
        let last = slots.highest().unwrap_or(0).max(known);
        let writes = stamp::writes(
            &self.header,
            stamp::on_opening(last, self.applied),
            self.layout_index.max(slots.layout_index()),
        );
        let disk = OpenDisk::new(device, record, on_failure);
        let failed = |cause| format!("{path}: {cause}");
        // The header goes first: a new disk with only a stamp would not be blank any more.
        if !intact {
            let written = disk.submit(false, self.header.writes()).await;
            written.map_err(|error| failed(error.to_string()))?;
        }
        disk.label(&self.header, writes).await.map_err(failed)?;
        Ok(Arc::new(disk))
    }
}
