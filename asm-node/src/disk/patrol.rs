//! The regular look at an open disk, which finds a failure that no client has met, and raises its stamp.
//!
//! It touches only the first megabyte, which no request does, so it waits for none.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ashlar_proto::size;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::OpenDisk;
use super::header::{Header, Label};
use super::stamp::{self, Slots};

const PATROL_EVERY: Duration = Duration::from_secs(2);

/// When the next patrol of a disk is due. `None` while one is under way.
pub struct Patrol(Mutex<Option<Instant>>);

impl Default for Patrol {
    fn default() -> Patrol {
        Patrol(Mutex::new(Some(Instant::now() + PATROL_EVERY)))
    }
}

impl OpenDisk {
    /// Starts a patrol if one is due. The disk must have `bytes` at least.
    pub(super) fn patrol(self: &Arc<Self>, header: Header, bytes: u64, layout_index: u64) {
        let now = Instant::now();
        if self.patrol.0.lock().take_if(|due| *due <= now).is_none() {
            return;
        }
        let disk = self.clone();
        tokio::spawn(async move {
            // With a ticket, a patrol that hangs is noticed as a request would be.
            let _ticket = disk.order.enter(Vec::new(), false, 0);
            if let Err(cause) = disk.look_over(&header, bytes, layout_index).await {
                disk.fail(cause);
            }
            *disk.patrol.0.lock() = Some(now + PATROL_EVERY);
        });
    }

    async fn look_over(
        &self,
        header: &Header,
        bytes: u64,
        layout_index: u64,
    ) -> Result<(), String> {
        let device = self.device();
        let present = self.examine().await?;
        if present < bytes {
            return Err(shrunk(bytes, present));
        }
        let label = Label::read(device).await.map_err(|error| {
            self.record().read_errors.fetch_add(1, Relaxed);
            format!("a read failed: {error}")
        })?;
        let mut writes = match label {
            Label::Disk {
                header: found,
                intact,
            } if found == *header => match intact {
                true => Vec::new(),
                false => header.writes(),
            },
            _ => return Err("its header was overwritten".to_owned()),
        };
        let known = self.record().stamp.load(Relaxed);
        let slots = Slots::read(device, header).await;
        if slots.are_older_than(known) {
            return Err("it was overwritten with an old copy of itself".to_owned());
        }
        let last = slots.highest().unwrap_or(0).max(known);
        if self.take_written() || slots.assured() < last || slots.layout_index() < layout_index {
            writes.extend(stamp::writes(
                header,
                last.saturating_add(1),
                layout_index.max(slots.layout_index()),
            ));
        }
        if writes.is_empty() {
            return Ok(());
        }
        self.label(header, writes).await
    }

    /// Writes header or stamp, and notes the stamp that can then be relied on.
    pub(super) async fn label(
        &self,
        header: &Header,
        writes: Vec<(u64, bytes::Bytes)>,
    ) -> Result<(), String> {
        self.submit(false, writes)
            .await
            .map_err(|error| error.to_string())?;
        self.examine().await?;
        let slots = Slots::read(self.device(), header).await;
        self.record().stamp.fetch_max(slots.assured(), Relaxed);
        self.record()
            .layout_index
            .store(slots.layout_index(), Relaxed);
        Ok(())
    }

    async fn examine(&self) -> Result<u64, String> {
        self.device().examine().await.map_err(|error| {
            if error.kind() == io::ErrorKind::NotFound {
                self.deleted.store(true, Relaxed);
            }
            error.to_string()
        })
    }
}

pub(super) fn shrunk(from: u64, to: u64) -> String {
    let (from, to) = (size::format(from), size::format(to));
    format!("it has shrunk from {from} to {to}")
}
