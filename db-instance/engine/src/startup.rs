//! Wires the layers together, joins the cluster, and creates the database if it is new.

use std::sync::Arc;
use std::time::Duration;

use ashlar_asm_client::{Admin, Membership, Session};
use ashlar_proto::interconnect::Party;
use ashlar_proto::{Listener, Transport};
use tokio::time::{Instant, sleep};
use tokio_util::task::TaskTracker;

use crate::cache::Cache;
use crate::clock::Clock;
use crate::cluster::{Acceptor, Cluster, View, maintain_link};
use crate::control;
use crate::error::{Error, Result};
use crate::files::{Files, NewFile, Role};
use crate::ids::{Segment, Xid};
use crate::life::Life;
use crate::options::Options;
use crate::recovery::{Recovery, orphans};
use crate::redo::checkpoint::CheckpointWriter;
use crate::redo::double_write::DoubleWrite;
use crate::redo::{LOG_BLOCK, Redo};
use crate::service::Service;
use crate::space::segment::{NewSegment, Purpose};
use crate::space::{Allocation, Autoextend, Contents, DataFileSpec, Space, TablespaceSpec};
use crate::txn::{LockMode, Transactions, Wanted, Writer};

/// The tablespaces of a new database, and their first sizes in megabytes. They extend by as much.
pub(crate) const BUILT_IN: [(&str, Contents, u64); 5] = [
    (SYSTEM, Contents::Permanent, 8),
    ("sysaux", Contents::Permanent, 2),
    (UNDO, Contents::Undo, 16),
    ("temp", Contents::Temporary, 2),
    ("users", Contents::Permanent, 32),
];
const JOIN_PATIENCE: Duration = Duration::from_secs(15);
const JOIN_POLL: Duration = Duration::from_millis(100);
const SYSTEM: &str = "system";
const UNDO: &str = "undo";
/// The table lock under which a new database is filled in.
const CREATION_LOCK: u64 = u64::MAX;

pub(crate) struct Startup<'a> {
    pub(crate) transport: &'a Transport,
    pub(crate) options: &'a Options,
    pub(crate) session: &'a Session,
    pub(crate) life: &'a Life,
    /// Takes the tasks that must be over before the instance can be opened again.
    pub(crate) tracker: &'a TaskTracker,
}

impl Startup<'_> {
    /// Gives the running layers and the root table.
    pub(crate) async fn run(self, listener: Listener) -> Result<(Arc<Transactions>, Segment)> {
        let Startup {
            options,
            session,
            life,
            ..
        } = self;
        let membership = session.membership().expect("the session is an instance's");
        let (clock, redo) = (Arc::new(Clock::default()), Arc::new(Redo::new()));
        let view = View::new(
            &membership.watch().borrow(),
            session.id(),
            clock.clone(),
            life,
        )?;
        let cluster = Arc::new(Cluster::new(view.clone()));
        let files = Arc::new(Files::new(
            session.clone(),
            options.database.clone(),
            options.group.clone(),
        ));
        let cache = Cache::new(
            options,
            view,
            clock.clone(),
            redo.clone(),
            files.clone(),
            life.clone(),
        );
        let space = Space::new(cache.clone(), files.clone(), cluster.clone(), clock.clone());
        let txns = Arc::new(Transactions::new(
            cache,
            space,
            cluster.clone(),
            clock,
            redo.clone(),
            options.undo_retention,
        ));
        let service = Service {
            txns: txns.clone(),
            life: life.clone(),
        };

        let (served, stopper) = (
            listener.serve(Acceptor::routes(cluster), life.token()),
            life.clone(),
        );
        self.tracker.spawn(async move {
            served
                .await
                .unwrap_or_else(|error| stopper.stop(Error::Unavailable(error.to_string())))
        });
        life.spawn(follow_membership(
            service.clone(),
            membership.clone(),
            self.transport.clone(),
        ));

        let double_write = Arc::new(DoubleWrite::new(files.clone(), options.instance));
        double_write.ensure_file().await?;
        let own_thread = tokio::sync::Mutex::new(());
        let recovery = Arc::new(Recovery {
            service,
            files: files.clone(),
            membership,
            double_write: double_write.clone(),
            block_size: options.block_size,
            own_thread,
        });
        spawn(life, &recovery, async |recovery| recovery.run().await);

        self.ensure_logs(&files).await?;
        let (generation, sequence) = recovery.open_thread().await?;
        let logs = files.logs(options.instance).await?;
        let checkpoints = CheckpointWriter::new(
            files.get(Role::CONTROL).await?,
            options.instance,
            generation,
        );
        redo.open(&logs, sequence);
        life.spawn(async move { redo.write_batches(&logs, generation).await });
        spawn(life, &txns, async move |txns| {
            txns.cache.write_blocks(&double_write, checkpoints).await
        });
        spawn(life, &txns, async |txns| txns.cache.ship().await);
        spawn(life, &txns, async |txns| txns.break_deadlocks().await);
        spawn(life, &txns, async |txns| {
            orphans::finish_orphans(&txns).await
        });

        let root = match root_table(&txns).await? {
            Some(root) => root,
            None => {
                fill_new_database(
                    &txns,
                    Party {
                        session: session.id().0,
                        number: 0,
                    },
                )
                .await?
            }
        };
        let wanted = Wanted {
            named: &options.rollback_segments,
            count: options.rollback_segment_count() as usize,
            tablespace: UNDO,
        };
        txns.acquire_rollback_segments(wanted).await?;
        Ok((txns, root))
    }

    async fn ensure_logs(&self, files: &Files) -> Result<()> {
        let (thread, blocks) = (
            self.options.instance,
            self.options.log_bytes / LOG_BLOCK as u64,
        );
        for group in 1..=self.options.log_groups as u16 {
            let (role, label) = (
                Role::Log { thread, group },
                format!("thread_{thread}_group_{group}"),
            );
            files
                .ensure(NewFile {
                    role,
                    group: None,
                    label,
                    block_size: LOG_BLOCK,
                    blocks,
                })
                .await?;
        }
        Ok(())
    }
}

/// Waits until every other member takes a connection. Joining without that would hold up their
/// commits until they had evicted us again.
pub(crate) async fn await_reachable(transport: &Transport, options: &Options) -> Result<()> {
    let admin = Admin::new(transport.clone(), &options.nodes, JOIN_PATIENCE)?;
    let deadline = Instant::now() + JOIN_PATIENCE;
    loop {
        let mut refusal = None;
        let staying = admin
            .status()
            .await?
            .sessions
            .into_iter()
            .filter(|session| !session.ending);
        for other in staying
            .filter_map(|session| session.instance)
            .collect::<Vec<_>>()
        {
            if other.database.eq_ignore_ascii_case(&options.database)
                && other.number != options.instance
                && let Err(error) = transport.connect(&other.address).await
            {
                refusal = Some(format!(
                    "instance {} cannot be reached: {error}",
                    other.number
                ));
            }
        }
        match refusal {
            None => return Ok(()),
            Some(refusal) if Instant::now() >= deadline => return Err(Error::Unavailable(refusal)),
            // If it is dead, its lease will soon run out.
            Some(_) => sleep(JOIN_POLL).await,
        }
    }
}

fn spawn<T, Task: Future<Output = Result<()>> + Send + 'static>(
    life: &Life,
    shared: &Arc<T>,
    task: impl FnOnce(Arc<T>) -> Task,
) {
    life.spawn(task(shared.clone()));
}

/// Moves every layer to each new epoch, and brings up its links.
async fn follow_membership(
    service: Service,
    membership: Membership,
    transport: Transport,
) -> Result<()> {
    let (txns, life) = (&service.txns, &service.life);
    let (mut states, mut view) = (membership.watch(), txns.cluster.view());
    loop {
        for peer in view.peers() {
            life.spawn(maintain_link(
                txns.cluster.clone(),
                view.clone(),
                peer,
                transport.clone(),
                membership.clone(),
                Arc::new(service.clone()),
            ));
        }
        let state = states.wait_for(|state| state.epoch > view.epoch).await;
        let state = state
            .map_err(|_| Error::Stopped("its session with the ASM nodes is over".to_owned()))?
            .clone();
        view.end();
        view = View::new(&state, view.myself().session, txns.clock.clone(), life)?;
        txns.cache.freeze(view.clone());
        txns.locks.begin_epoch(view.clone());
        txns.cluster.publish(view.clone());
    }
}

async fn root_table(txns: &Transactions) -> Result<Option<Segment>> {
    Ok(Segment::from_bytes(
        &txns.cache.view(control::header).await?.root,
    ))
}

/// Every step may have been done already, by another instance or before a crash.
async fn fill_new_database(txns: &Arc<Transactions>, party: Party) -> Result<Segment> {
    Writer {
        txns: txns.clone(),
        party,
        started: None,
    }
    .lock(CREATION_LOCK, LockMode::Exclusive)
    .await?;
    for (name, contents, megabytes) in BUILT_IN {
        let bytes = megabytes << 20;
        let file = DataFileSpec {
            group: None,
            bytes,
            autoextend: Some(Autoextend {
                next_bytes: bytes,
                max_bytes: None,
            }),
        };
        let spec = TablespaceSpec {
            name: name.to_owned(),
            contents,
            block_size: None,
            allocation: match contents {
                Contents::Temporary => Allocation::Uniform { bytes: 1 << 20 },
                _ => Allocation::Auto,
            },
            files: vec![file],
        };
        match txns.space.create_tablespace(&spec).await {
            Ok(()) | Err(Error::Exists(_)) => {}
            Err(error) => return Err(error),
        }
    }
    let new = NewSegment::plain(Purpose::Table, SYSTEM);
    let root = txns
        .cache
        .change_durably(|change| {
            let before = control::header(**change)?;
            if let Some(root) = Segment::from_bytes(&before.root) {
                return Ok(root);
            }
            let root = new
                .create(change, Xid::NONE)?
                .ok_or_else(|| Error::Corrupt("the new SYSTEM tablespace is full".to_owned()))?;
            control::set_root(change, root);
            Ok(root)
        })
        .await?;
    txns.locks
        .release(party, CREATION_LOCK, LockMode::Exclusive);
    Ok(root)
}
