//! Making a device ready to become a disk, and making a disk larger.
//!
//! A device that holds anything is wiped only if it was once a disk of this cluster, or by force.
//! One that bears the header of a disk still in the catalog is never wiped: it may be a second
//! path to that very disk. Each problem finishes the sentence "the path on the node ...".

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ashlar_proto::asm::{self, ProbeReply};
use ashlar_proto::size;
use bytes::Bytes;
use tokio::time::{Instant, sleep};

use super::Disks;
use super::header::{BLANK_BYTES, Label, is_zero};
use super::search::{has_only_labels, inspect, unless_hung};
use crate::catalog::Standing;
use crate::storage::{ALIGNMENT, Create, Device, Queue, WriteBatch};

/// How many places between its ends must be zero too, for a device to count as blank.
const SAMPLES: u64 = 64;
const SAMPLE_BYTES: u64 = 64 << 10;
/// How long this node may itself hold a device, to search it or after it was dropped.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);

fn unusable(error: io::Error) -> String {
    format!("cannot be used: {error}; mend that, or choose another path or size")
}

/// Where the last megabyte starts, in which RAID and partition tables keep their marks.
fn tail(device: &dyn Device) -> u64 {
    device.bytes().saturating_sub(BLANK_BYTES) / ALIGNMENT as u64 * ALIGNMENT as u64
}

async fn is_blank_past_label(device: &dyn Device) -> io::Result<bool> {
    let tail = tail(device);
    let sample = |number| {
        (
            tail / SAMPLE_BYTES * number / SAMPLES * SAMPLE_BYTES,
            SAMPLE_BYTES,
        )
    };
    let samples = (1..SAMPLES).map(sample).chain([(tail, BLANK_BYTES)]);
    let is_blank = async |(offset, bytes)| {
        device
            .read(offset, bytes as usize)
            .await
            .map(|data| is_zero(&data))
    };
    let blank = futures::future::join_all(samples.map(is_blank)).await;
    blank.into_iter().try_fold(true, |all, one| Ok(one? && all))
}

async fn wipe(device: &dyn Device) -> io::Result<()> {
    let zeros = Bytes::from(vec![0; BLANK_BYTES as usize]);
    // The label goes last, so that a wipe that was cut short can be repeated.
    for offset in [tail(device), 0] {
        let writes = vec![(offset, zeros.clone())];
        device
            .write(WriteBatch {
                queue: Queue::Bulk,
                writes,
                sync: true,
            })
            .await?;
    }
    Ok(())
}

fn describe(device: &dyn Device, needs_wipe: bool) -> Result<ProbeReply, String> {
    let path =
        (device.path().to_str()).ok_or("leads to a path that is not UTF-8; choose another")?;
    Ok(ProbeReply {
        failure: None,
        path: path.to_owned(),
        bytes: device.bytes(),
        needs_wipe,
    })
}

impl Disks {
    /// Checks that a path can become a disk, and wipes it if that is asked for and needed.
    /// `standing` tells what the catalog knows of a disk number.
    pub async fn probe(
        &self,
        request: &asm::ProbeRequest,
        standing: impl Fn(u32) -> Standing,
    ) -> Result<ProbeReply, String> {
        let (device, label) = self.claim(request).await?;
        let holds = |what: &str| match request.force {
            true => Ok(true),
            false => Err(format!(
                "{what}; choose another path, or add --force if its contents may be destroyed"
            )),
        };
        let needs_wipe = match label {
            Label::Blank => match unless_hung(is_blank_past_label(&*device))
                .await
                .map_err(unusable)?
            {
                true => false,
                false => holds(&Label::Foreign.describe(request.cluster_id))?,
            },
            Label::Disk { header, intact } if header.cluster_id == request.cluster_id => {
                match standing(header.disk) {
                    Standing::Member(name) => {
                        return Err(format!(
                            "holds disk {name}, or a copy of it, and even --force does not overwrite that; choose another path, or drop that disk first"
                        ));
                    }
                    Standing::Former
                        if intact && has_only_labels(&*device).await.map_err(unusable)? =>
                    {
                        true
                    }
                    Standing::Former => {
                        holds("was a disk of this cluster, and has been written to since")?
                    }
                    Standing::Unknown => {
                        holds("holds a disk of this cluster that its catalog does not know")?
                    }
                }
            }
            _ => holds(&label.describe(request.cluster_id))?,
        };
        if device.bytes() < request.least_bytes {
            let bytes = size::format(device.bytes());
            return Err(format!(
                "exists, and is only {bytes}; ask for no more, or remove it"
            ));
        }
        let reply = describe(&*device, needs_wipe)?;
        if needs_wipe && request.wipe {
            tracing::warn!(path = reply.path, "wiping a device to make a disk of it");
            unless_hung(wipe(&*device)).await.map_err(unusable)?;
        }
        Ok(reply)
    }

    async fn claim(&self, request: &asm::ProbeRequest) -> Result<(Arc<dyn Device>, Label), String> {
        let path = Path::new(&request.path);
        if !path.is_absolute() {
            return Err("is not an absolute path; give one".to_owned());
        }
        let create = (request.create_bytes > 0).then_some(Create {
            bytes: request.create_bytes,
            sparse: request.sparse,
        });
        let deadline = Instant::now() + LOCK_PATIENCE;
        loop {
            let error = match inspect(&*self.storage, path, create).await {
                Ok(found) => return Ok(found),
                Err(error) => error,
            };
            match error.kind() {
                io::ErrorKind::ResourceBusy if Instant::now() < deadline => {
                    sleep(LOCK_PATIENCE / 40).await
                }
                io::ErrorKind::NotFound if create.is_none() => {
                    return Err("does not exist; give a size to have it created".to_owned());
                }
                _ => return Err(unusable(error)),
            }
        }
    }

    /// Sees that an open disk's device has at least `bytes`.
    pub async fn grow(&self, disk: u32, bytes: u64) -> Result<ProbeReply, String> {
        let disk = (self.get(disk)).ok_or("is not open; bring the disk online first")?;
        unless_hung(disk.device().grow(bytes))
            .await
            .map_err(|error| {
                format!(
                    "cannot grow to {}: {error}; make room, or choose a smaller size",
                    size::format(bytes)
                )
            })?;
        describe(disk.device(), false)
    }
}
