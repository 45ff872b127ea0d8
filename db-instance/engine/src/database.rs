//! An open database, as one instance has it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use ashlar_asm_client::{Admin, InstanceIdentity, Session, SessionOptions};
use ashlar_proto::interconnect::Party;
use ashlar_proto::{Env, Transport};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::TaskTracker;

use crate::clock::Reading;
use crate::control;
use crate::error::{Error, Result};
use crate::ids::Segment;
use crate::life::Life;
use crate::options::Options;

use crate::startup::{Startup, await_reachable};
use crate::statistics::Statistic;
use crate::txn::{Transactions, Writer};

/// How long a stopping instance writes its blocks. Recovery does whatever is left.
const CLOSING_CHECKPOINT: Duration = Duration::from_secs(8);
const LEASE_PATIENCE: Duration = Duration::from_secs(30);
const LEASE_POLL: Duration = Duration::from_millis(10);

/// A handle to a running instance, which stops when the last handle goes.
#[derive(Clone)]
pub struct Database(Arc<Instance>);

struct Instance {
    run: Run,
    session: Session,
    txns: Arc<Transactions>,
    env: Env,
    options: Options,
    root: Segment,
    last_party: AtomicU64,
}

#[derive(Default)]
struct Run {
    life: Life,
    tracker: TaskTracker,
}

impl Run {
    fn stop(&self) {
        self.life
            .stop(Error::Stopped("it was shut down".to_owned()));
    }

    /// Returns once the session is closed and the port is free.
    async fn close(&self) {
        self.stop();
        self.tracker.close();
        self.tracker.wait().await;
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Database {
    /// Joins the cluster, recovering or creating the database as need be. Instances may start at once.
    pub async fn open(transport: Transport, options: Options) -> Result<Database> {
        options.check()?;
        let listener = transport
            .listen(&options.listen)
            .await
            .map_err(|error| Error::Invalid(error.to_string()))?;
        let address = options
            .advertise
            .clone()
            .unwrap_or_else(|| listener.address());
        let instance = Some(InstanceIdentity {
            database: options.database.clone(),
            number: options.instance,
            address,
        });
        await_reachable(&transport, &options).await?;
        let name = format!("{}{}", options.database, options.instance);
        let session = Session::open(
            transport.clone(),
            SessionOptions {
                nodes: options.nodes.clone(),
                name,
                instance,
            },
        )
        .await?;
        session.prefer_reads_from(&options.preferred_read_failure_groups);

        let run = Run::default();
        run.tracker.spawn(tie(run.life.clone(), session.clone()));
        let startup = Startup {
            transport: &transport,
            options: &options,
            session: &session,
            life: &run.life,
            tracker: &run.tracker,
        };
        let started = tokio::select! {
            biased;
            cause = run.life.ended() => Err(cause),
            started = Box::pin(startup.run(listener)) => started,
        };
        if started.is_err() {
            run.close().await;
        }
        let (txns, root) = started?;
        let env = transport.env().clone();
        Ok(Database(Arc::new(Instance {
            run,
            session,
            txns,
            env,
            options,
            root,
            last_party: AtomicU64::new(0),
        })))
    }

    /// Waits until the instance is evicted, fails or is closed. Then close it, and open it anew.
    pub async fn stopped(&self) -> Error {
        self.life().ended().await
    }

    /// Stops the instance. Whoever opens next rolls back any transaction that is still open.
    pub async fn close(&self) {
        timeout(CLOSING_CHECKPOINT, self.checkpoint()).await.ok();
        self.0.run.close().await;
    }

    pub fn env(&self) -> &Env {
        &self.0.env
    }

    pub fn name(&self) -> &str {
        &self.0.options.database
    }

    pub fn instance(&self) -> u32 {
        self.0.options.instance
    }

    /// Whether the instance is sure, at this instant, that it has not been evicted.
    pub fn has_lease(&self) -> bool {
        self.0.session.lease_valid()
    }

    pub fn statistics(&self) -> Vec<Statistic> {
        self.0.txns.cache.statistics.read()
    }

    /// The cluster's storage, to be looked at.
    pub fn storage(&self) -> Admin {
        self.0.session.admin()
    }

    /// Changes whenever any instance is granted or releases an exclusive table lock. If it is
    /// unchanged once a statement has its locks, what was cached of the dictionary still holds.
    pub fn ddl_version(&self) -> u64 {
        self.0.txns.locks.version()
    }

    /// A table in SYSTEM that is made with the database, for the dictionary to start from.
    pub fn root_table(&self) -> Segment {
        self.0.root
    }

    /// A number that no other call, and no segment, has had.
    pub async fn next_object_id(&self) -> Result<u32> {
        self.life()
            .guard(self.0.txns.cache.change(control::next_object_id))
            .await
    }

    /// Writes every block that this instance has changed so far.
    pub async fn checkpoint(&self) -> Result<()> {
        self.life()
            .guard(async {
                self.0.txns.cache.checkpoint().await;
                Ok(())
            })
            .await
    }

    pub(crate) fn life(&self) -> &Life {
        &self.0.run.life
    }

    pub(crate) fn txns(&self) -> &Arc<Transactions> {
        &self.0.txns
    }

    pub(crate) fn new_writer(&self) -> Writer {
        let party = Party {
            session: self.0.session.id().0,
            number: self.0.last_party.fetch_add(1, Relaxed) + 1,
        };
        Writer {
            txns: self.0.txns.clone(),
            party,
            started: None,
        }
    }

    /// Reads the clock for a snapshot. If the lease holds afterwards, no commit anywhere was
    /// acknowledged without our clock having passed it (D7).
    pub(crate) async fn read_clock(&self) -> Result<Reading> {
        let mut deadline = None;
        loop {
            let reading = self.0.txns.clock.hold();
            if self.0.session.lease_valid() {
                return Ok(reading);
            }
            if *deadline.get_or_insert_with(|| Instant::now() + LEASE_PATIENCE) < Instant::now() {
                return Err(Error::Unavailable("this instance cannot renew its lease: check that most ASM nodes are up and reachable".to_owned()));
            }
            sleep(LEASE_POLL).await;
        }
    }
}

/// Ends the instance with its session, and its session with the instance.
async fn tie(life: Life, session: Session) {
    tokio::select! {
        biased;
        _ = life.ended() => {}
        () = session.lost() => life.stop(Error::Stopped("it was evicted from the cluster".to_owned())),
    }
    session.close().await;
}
