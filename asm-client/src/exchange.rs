//! One request to one disk, and the bookkeeping of the retries around it.
//!
//! An [`Effort`] spans every attempt at one read or write. It bounds the wait,
//! and complains to the leader about a disk that keeps the work waiting (S2).

use std::pin::pin;
use std::time::Duration;

use ashlar_proto::asm::{Complaint, IoKind, IoRequest, IoStatus, Lane, Piece};
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use crate::CopyState;
use crate::Error;
use crate::file::OpenFile;
use crate::internal::extent::FileExtent;
use crate::internal::{Span, is_urgent};
use crate::routes::Route;
use crate::session::PATIENCE;

/// How often a request that has no answer looks at its disk's state.
const LOOK_EVERY: Duration = Duration::from_millis(250);
/// Longer than a lease, so that a dead node's disks go offline without a complaint.
const COMPLAIN_AFTER: Duration = Duration::from_millis(3300);
/// Long enough for the search for a leader to get past a silent node.
const RELOAD_TIMEOUT: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

/// Why an attempt failed.
pub(crate) enum Fault {
    /// The map was old, and has been brought up to date.
    OldMap,
    /// Worth another attempt after a pause.
    Transient(String),
    /// The same, but the disk answered that it cannot read those blocks.
    Unreadable(String),
    Final(Error),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Fault {
        Fault::Final(error)
    }
}

pub(crate) struct Effort<'a> {
    pub file: &'a OpenFile,
    /// What it concerns. Never empty.
    spans: &'a [Span],
    started: Instant,
    troubles: Mutex<Vec<Trouble>>,
}

/// A disk that has not served this effort since `began`.
struct Trouble {
    disk: u32,
    since_index: u64,
    began: Instant,
}

impl<'a> Effort<'a> {
    pub fn new(file: &'a OpenFile, spans: &'a [Span]) -> Effort<'a> {
        Effort {
            file,
            spans,
            started: Instant::now(),
            troubles: Mutex::default(),
        }
    }

    /// Repeats `attempt` until it succeeds, fails for good, or patience runs out.
    pub async fn persist<T, F>(&self, verb: &str, attempt: impl Fn() -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        let (mut pause, mut reloaded) = (Duration::ZERO, self.started);
        loop {
            let cause = match attempt().await {
                Ok(value) => return Ok(value),
                Err(Fault::Final(error)) => return Err(error),
                Err(Fault::OldMap) => "its extent map keeps changing".to_owned(),
                Err(Fault::Transient(cause) | Fault::Unreadable(cause)) => cause,
            };
            if self.started.elapsed() >= PATIENCE {
                let message = format!(
                    "cannot {verb} block {} of {} after trying for {PATIENCE:?}: {cause}; bring back \
                     the nodes or disks that `cluster-admin status` shows as down",
                    self.spans[0].first, self.file.record.name,
                );
                return Err(Error::Unavailable { message });
            }
            // A copy that these maps call stale may have become current, and no node will say so unasked.
            if reloaded.elapsed() >= LOOK_EVERY {
                if let Ok(Err(
                    error
                    @ (Error::NotFound { .. } | Error::OutOfRange { .. } | Error::SessionLost),
                )) = timeout(RELOAD_TIMEOUT, self.reload()).await
                {
                    return Err(error);
                }
                reloaded = Instant::now();
            }
            if !pause.is_zero() {
                sleep(pause).await;
            }
            pause = LONGEST_PAUSE.min(pause * 2 + Duration::from_millis(2));
        }
    }

    async fn reload(&self) -> Result<(), Error> {
        self.file
            .reload(self.spans.iter().map(|span| span.extent).collect())
            .await?;
        for span in self.spans {
            self.file
                .check_range(span.first, span.blocks.into())
                .await?;
        }
        Ok(())
    }

    /// Whether a copy of the extent is in the way on an offline disk, and can be done without.
    pub fn can_bypass(&self, extent: &FileExtent) -> bool {
        let routes = self.file.shared().routes.read();
        extent.written_disks().any(|disk| routes.is_offline(disk))
            && extent
                .disks_in(CopyState::Current)
                .any(|disk| routes.online(disk).is_some())
    }

    /// Finds the way to a disk, if it is online.
    pub async fn route(&self, disk: u32) -> Result<Route, Fault> {
        let shared = self.file.shared();
        if shared.dialer.stop.is_cancelled() {
            return Err(Error::SessionLost.into());
        }
        let online = || shared.routes.read().online(disk).cloned();
        if let Some(route) = online() {
            return Ok(route);
        }
        if !shared.routes.read().knows(disk) {
            shared.refresh_view().await?;
            if !shared.routes.read().knows(disk) {
                // It has been dropped.
                Box::pin(self.reload()).await?;
                return Err(Fault::OldMap);
            }
        }
        online().ok_or_else(|| Fault::Transient(format!("disk {disk} is offline")))
    }

    /// Sends one request, and waits for its answer for `limit`, or while the disk stays online.
    pub async fn exchange(
        &self,
        disk: u32,
        kind: IoKind,
        pieces: Vec<Piece>,
        limit: Duration,
    ) -> Result<Bytes, Fault> {
        let (file, shared) = (self.file, self.file.shared());
        let route = self.route(disk).await?;
        let lane = match kind {
            IoKind::Read | IoKind::Trailers => Lane::Read,
            _ if is_urgent(file.record.file_type()) => Lane::Urgent,
            _ => Lane::Bulk,
        };
        let request = IoRequest {
            kind: kind.into(),
            disk,
            file: file.record.id,
            pieces,
            known_index: shared.control.known_index(),
            ..Default::default()
        };
        let sent = Instant::now();
        let trouble = |cause: &str| {
            self.note_trouble(disk, &route, sent);
            format!("disk {disk} at {}: {cause}", route.node.address)
        };
        let silence = |cause: &str| {
            self.file.session.shared.suspect(&route.node.address);
            Fault::Transient(trouble(cause))
        };
        let mut call = pin!(route.node.lane(lane).call(request));
        let reply = loop {
            if let Ok(result) = timeout(LOOK_EVERY, &mut call).await {
                break result.map_err(|cause| silence(&cause))?;
            }
            let silence = silence("no answer");
            self.route(disk).await?;
            if sent.elapsed() >= limit || self.started.elapsed() >= PATIENCE {
                return Err(silence);
            }
        };
        match reply.status() {
            IoStatus::Done => {
                self.troubles.lock().retain(|trouble| trouble.disk != disk);
                Ok(reply.data)
            }
            IoStatus::OldMap => {
                shared.control.saw_index(reply.index);
                for map in &reply.maps {
                    file.learn(map.extent, &map.packed)?;
                }
                Err(Fault::OldMap)
            }
            IoStatus::SessionEnded => {
                shared.lose();
                Err(Error::SessionLost.into())
            }
            IoStatus::NoFile => Err(Error::NotFound {
                message: format!("{} has been deleted", file.record.name),
            }
            .into()),
            IoStatus::PastEnd => {
                Box::pin(file.check_remains(self.spans)).await?;
                Err(Fault::OldMap)
            }
            IoStatus::Unavailable => Err(Fault::Transient(trouble(&reply.message))),
            IoStatus::Unreadable => Err(Fault::Unreadable(trouble(&reply.message))),
            IoStatus::Malformed => Err(Error::invalid(reply.message).into()),
            IoStatus::Unknown => Err(Error::garbled("I/O reply").into()),
        }
    }

    /// Whether the disk has failed this effort, and not served it since.
    pub fn is_troubled(&self, disk: u32) -> bool {
        self.troubles
            .lock()
            .iter()
            .any(|trouble| trouble.disk == disk)
    }

    fn note_trouble(&self, disk: u32, route: &Route, sent: Instant) {
        let since_index = route.since_index;
        let mut troubles = self.troubles.lock();
        troubles.retain(|trouble| trouble.disk != disk || trouble.since_index == since_index);
        match troubles.iter().find(|trouble| trouble.disk == disk) {
            None => troubles.push(Trouble {
                disk,
                since_index,
                began: sent,
            }),
            Some(trouble) if trouble.began.elapsed() >= COMPLAIN_AFTER => {
                let complaint = Complaint {
                    disk,
                    since_index,
                    unreachable: false,
                };
                self.file
                    .shared()
                    .complaints
                    .lock()
                    .entry(disk)
                    .or_insert(complaint);
            }
            Some(_) => {}
        }
    }
}
