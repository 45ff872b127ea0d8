//! A session: the lease under which a client uses the storage.
//!
//! Three tasks run for as long as any handle to the session or its files exists.
//! One renews the lease, on connections that carry nothing else. One follows changes
//! to the disks and to the database's membership, and one releases dropped files.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use ashlar_proto::Transport;
use ashlar_proto::asm::{self, command::Action, failure::Code, question::About};
use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::holds::{self, Hold, Holds};
use crate::internal::{Control, Lease};
use crate::link::Dialer;
use crate::routes::Routes;
use crate::suspects::Suspects;
use crate::{DatabaseState, Error, File, FileInfo, FileSpec, Membership, SessionId};

/// How long work waits for a leader or a current copy before it fails.
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);
const RENEW_EVERY: Duration = Duration::from_millis(400);
/// The longest that the leader holds a watch.
const WATCH_HOLD: Duration = Duration::from_millis(600);
/// How long closing tries to give the lease back. Failing that, it runs out.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

/// How to open a [`Session`].
#[derive(Clone, Debug)]
pub struct SessionOptions {
    /// The `host:port` of storage nodes. Give them all, so that any may be down.
    pub nodes: Vec<String>,
    /// Shown to operators.
    pub name: String,
    /// Set to join a database's membership.
    pub instance: Option<InstanceIdentity>,
}

/// An instance of a database.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InstanceIdentity {
    pub database: String,
    pub number: u32,
    /// Where its peers reach it.
    pub address: String,
}

/// A client's lease on the storage. Clones share it.
///
/// If the last clone and its files are dropped without [`Session::close`], the
/// lease runs out as it would after a crash.
#[derive(Clone)]
pub struct Session {
    pub(crate) shared: Arc<Shared>,
    _stop_tasks: Arc<DropGuard>,
}

pub(crate) struct Shared {
    pub id: u64,
    /// Empty unless the session is an instance.
    database: String,
    pub control: Arc<Control>,
    pub holds: Holds,
    pub dialer: Arc<Dialer>,
    lease: Lease,
    pub routes: RwLock<Routes>,
    pub state: watch::Sender<DatabaseState>,
    /// To go with the next renewal, by disk.
    pub complaints: Mutex<BTreeMap<u32, asm::Complaint>>,
    pub suspects: Suspects,
}

impl Session {
    /// Opens a session, waiting up to 30 seconds for the nodes.
    ///
    /// If the instance number is taken, this waits for its holder to expire and
    /// be fenced, and fails with [`Error::InstanceRunning`] if that keeps renewing.
    pub async fn open(transport: Transport, options: SessionOptions) -> Result<Session, Error> {
        let control = Control::new(&transport, &options.nodes, PATIENCE)?;
        let renewals = control.for_leases();
        let mut request = asm::OpenSession {
            name: options.name,
            ..Default::default()
        };
        if let Some(instance) = options.instance {
            if instance.database.is_empty() {
                return Err(Error::invalid("the database's name is empty; give it one"));
            }
            request.database = instance.database;
            request.instance = instance.number;
            request.address = instance.address;
        }
        let id = register(&control, &request).await?;
        let cluster_id = control.cluster_id();
        renewals.saw_cluster(cluster_id);
        let stop = CancellationToken::new();
        let shared = Arc::new(Shared {
            id,
            database: request.database,
            control: Arc::new(control),
            holds: Holds::default(),
            dialer: Arc::new(Dialer {
                transport,
                cluster_id,
                session: id,
                generations: AtomicU64::new(0),
                stop: stop.clone(),
            }),
            lease: Lease::default(),
            routes: RwLock::default(),
            state: watch::Sender::default(),
            complaints: Mutex::default(),
            suspects: Suspects::default(),
        });
        let session = Session {
            shared: shared.clone(),
            _stop_tasks: Arc::new(stop.drop_guard()),
        };
        shared.renew(&renewals).await?;
        tokio::spawn(shared.clone().keep_lease(renewals));
        shared.refresh_view().await?;
        tokio::spawn(holds::release_dropped(shared.clone()));
        tokio::spawn(shared.follow_view());
        Ok(session)
    }

    pub fn id(&self) -> SessionId {
        SessionId(self.shared.id)
    }

    /// Whether the lease holds at this instant. It can lapse and then hold again.
    pub fn lease_valid(&self) -> bool {
        self.shared.lease.valid(self.shared.control.env().now())
    }

    /// Resolves once the session is evicted or closed, which is for good.
    pub async fn lost(&self) {
        self.shared.dialer.stop.cancelled().await;
    }

    /// Stops all I/O, then gives the lease back, so that nobody waits for it to run out.
    pub async fn close(&self) {
        self.shared.give_back().await;
    }

    /// Creates a file. Until [`File::complete`] it has no name, and it is deleted if the session ends.
    pub async fn create_file(&self, spec: FileSpec) -> Result<File, Error> {
        let created = self
            .shared
            .control
            .env()
            .wall()
            .duration_since(std::time::UNIX_EPOCH);
        let hold = spec
            .database
            .is_none()
            .then(|| self.shared.holds.next_number());
        let create = asm::CreateFile {
            group: spec.group,
            file_type: asm::FileType::from(spec.file_type).into(),
            block_size: spec.block_size,
            database: spec.database.unwrap_or_default(),
            tag: spec.tag,
            label: spec.label,
            alias: spec.alias.unwrap_or_default(),
            salt: self.shared.control.env().random(),
            created_unix_seconds: created.unwrap_or_default().as_secs(),
            hold: hold.unwrap_or(0),
        };
        let id = self.shared.change(Action::CreateFile(create)).await?;
        let hold = hold.map(|number| Arc::new(Hold::adopt(&self.shared, id, number)));
        let file = File {
            hold,
            ..File::open(self, String::new(), id).await?
        };
        if let Err(error) = file.grow(spec.blocks).await {
            // Should this fail too, the space comes back when the session ends.
            let _ = file.discard().await;
            return Err(error);
        }
        Ok(file)
    }

    /// Opens a complete file by its system name or alias, in any letter case.
    ///
    /// Unless it is a database's, no other session can delete it until shortly after the last
    /// clone of the result is dropped, or this session ends.
    pub async fn open_file(&self, name: &str) -> Result<File, Error> {
        let mut file = File::open(self, name.to_owned(), 0).await?;
        let record = &file.inner.record;
        if record.database.is_empty() {
            file.hold = Some(Arc::new(Hold::take(&self.shared, record.id).await?));
        }
        Ok(file)
    }

    /// Deletes a file. Fails with [`Error::InUse`] if another session has it open. A database's
    /// files can be deleted only by its instances.
    pub async fn delete_file(&self, name: &str) -> Result<(), Error> {
        let which = Some(asm::delete_file::Which::Name(name.to_owned()));
        self.shared
            .change(Action::DeleteFile(asm::DeleteFile { which }))
            .await
            .map(drop)
    }

    /// The database's complete files, oldest first. Linearizable.
    pub async fn database_files(&self, database: &str) -> Result<Vec<FileInfo>, Error> {
        let files = self
            .shared
            .while_open(self.shared.control.files(database, ""))
            .await?;
        Ok(files.iter().map(FileInfo::new).collect())
    }

    /// Reads from disks in these failure groups, the first for choice, whenever they have a
    /// current copy and answer.
    pub fn prefer_reads_from(&self, failure_groups: &[String]) {
        let mut routes = self.shared.routes.write();
        for name in failure_groups
            .iter()
            .filter(|name| !routes.knows_failure_group(name))
        {
            tracing::warn!(
                failure_group = name,
                "no disk is in a failure group that is preferred for reads; see `cluster-admin disk list`"
            );
        }
        routes.preferred = failure_groups.to_vec();
    }

    /// The session's place in its database, if it is an instance.
    pub fn membership(&self) -> Option<Membership> {
        (!self.shared.database.is_empty()).then(|| Membership::new(self.clone()))
    }
}

impl std::fmt::Debug for Session {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Session").field(&self.shared.id).finish()
    }
}

/// Enters the session in the catalog, waiting out a dead holder of its instance number.
async fn register(control: &Control, request: &asm::OpenSession) -> Result<u64, Error> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        let outcome = control
            .propose(0, Action::OpenSession(request.clone()))
            .await?;
        let taken = outcome
            .failure
            .as_ref()
            .is_some_and(|it| it.code() == Code::InstanceRunning);
        if !taken || !await_fencing(control, outcome.value, deadline).await? {
            return Error::check(outcome.failure).map(|()| outcome.value);
        }
    }
}

/// Returns true once `holder` is fenced, and false if it proves to be alive.
async fn await_fencing(control: &Control, holder: u64, deadline: Instant) -> Result<bool, Error> {
    /// One or two renewals may have been on their way when it died.
    const PROOF_OF_LIFE: u64 = 3;
    let mut fewest = u64::MAX;
    while let Some(renewals) = control.query(About::Session(holder)).await?.renewals {
        fewest = fewest.min(renewals);
        if renewals - fewest >= PROOF_OF_LIFE {
            return Ok(false);
        }
        if Instant::now() >= deadline {
            let message = format!(
                "session {holder}, which last ran this instance, could not be fenced within \
                 {PATIENCE:?}; look for a hung disk with `cluster-admin status`"
            );
            return Err(Error::Unavailable { message });
        }
        sleep(Duration::from_millis(40)).await;
    }
    Ok(true)
}

impl Shared {
    /// Runs `work` unless the session is lost first, and notes it if `work` finds that it is.
    pub async fn while_open<T>(
        &self,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let result = self.dialer.stop.run_until_cancelled(Box::pin(work)).await;
        let result = result.unwrap_or(Err(Error::SessionLost));
        if matches!(result, Err(Error::SessionLost)) {
            self.lose();
        }
        result
    }

    pub async fn change(&self, action: Action) -> Result<u64, Error> {
        self.while_open(self.control.change(self.id, action)).await
    }

    pub async fn query(&self, about: About) -> Result<asm::Answer, Error> {
        self.while_open(self.control.query(about)).await
    }

    pub fn lose(&self) {
        self.lease.surrender();
        self.dialer.stop.cancel();
    }

    async fn give_back(&self) {
        self.lose();
        let close = self
            .control
            .change(self.id, Action::CloseSession(asm::CloseSession {}));
        if !matches!(timeout(CLOSE_TIMEOUT, close).await, Ok(Ok(_))) {
            tracing::debug!(
                session = self.id,
                "could not give the lease back; it will run out"
            );
        }
    }

    /// Brings the routes and the membership up to date, linearizably.
    pub async fn refresh_view(&self) -> Result<(), Error> {
        let answer = self.query(About::View(self.database.clone())).await?;
        self.install(answer.view.ok_or_else(|| Error::garbled("view"))?);
        Ok(())
    }

    fn install(&self, view: asm::View) {
        self.control.saw_index(view.index);
        // Held to the end, so that views are published in order.
        let mut routes = self.routes.write();
        if view.index <= routes.index {
            return;
        }
        self.control.follow(view.nodes.iter().cloned());
        routes.update(&view, &self.dialer);
        let state = DatabaseState::new(view);
        if !self.database.is_empty()
            && state
                .members
                .iter()
                .all(|member| member.session.0 != self.id)
        {
            self.lose();
        }
        self.state
            .send_if_modified(|known| std::mem::replace(known, state) != *known);
    }

    async fn follow_view(self: Arc<Self>) {
        loop {
            let watch = self.control.call(WATCH_HOLD, |mut client| {
                let request = asm::WatchRequest {
                    database: self.database.clone(),
                    known_index: self.routes.read().index,
                };
                async move { client.watch(request).await }
            });
            match self.while_open(watch).await {
                Ok(reply) => reply.view.into_iter().for_each(|view| self.install(view)),
                Err(Error::SessionLost) => return,
                Err(_) => sleep(RENEW_EVERY).await,
            }
        }
    }

    async fn renew(&self, renewals: &Control) -> Result<(), Error> {
        let (asked, grant) = renewals
            .call(Duration::ZERO, |mut client| {
                let asked = self.control.env().now();
                let complaints = std::mem::take(&mut *self.complaints.lock())
                    .into_values()
                    .collect();
                let request = asm::RenewRequest {
                    session: self.id,
                    complaints,
                };
                async move { Ok(client.renew(request).await?.map(|grant| (asked, grant))) }
            })
            .await?;
        if grant.ended {
            return Err(Error::SessionLost);
        }
        self.control.saw_index(grant.index);
        self.lease.extend(asked, grant.lease_ms);
        Ok(())
    }

    async fn keep_lease(self: Arc<Self>, renewals: Control) {
        let until_evicted = async {
            loop {
                sleep(RENEW_EVERY).await;
                match self.renew(&renewals).await {
                    Ok(()) => {}
                    Err(Error::SessionLost) => return,
                    Err(error) => {
                        tracing::warn!(session = self.id, "cannot renew the storage lease: {error}")
                    }
                }
            }
        };
        self.dialer.stop.run_until_cancelled(until_evicted).await;
        // The lease is surrendered already if a refused request brought the news first.
        if !self.dialer.stop.is_cancelled() {
            tracing::warn!(session = self.id, "the storage session was evicted");
            self.give_back().await;
        }
    }
}
