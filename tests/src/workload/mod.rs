//! The workloads that the simulation and process suites share, and their checkers.
//!
//! Clients on every instance take steps of all the workloads at random, and reconnect after an
//! outage. Each workload remembers what its clients were told, checks what it can at once, and
//! checks the rest against the database at the end.

mod append;
mod bank;
mod definitions;
mod files;
pub mod history;
mod pulse;
mod register;
mod unique;

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use async_trait::async_trait;
use futures::{TryFutureExt, future::try_join_all};
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};
use tokio_postgres::{
    Client,
    error::{Severity, SqlState},
};

use self::{files::Files, pulse::Pulse, register::Register};
use crate::{GROUP, Instances, Random, rows};

/// How long commits may stall on the other instances when one server is lost.
pub const STALL_LIMIT: Duration = Duration::from_secs(5);

const CLERKS_PER_INSTANCE: usize = 4;
const RECONNECT_PAUSE: Duration = Duration::from_millis(200);
const LOGIN_TIMEOUT: Duration = Duration::from_secs(20);

#[async_trait(?Send)]
trait Workload {
    /// One transaction or a few. An error is a violation, unless it is an outage.
    async fn step(&self, client: &Client, random: &Random) -> Result<()>;

    /// Compares what `client` sees with what the steps were told. No step is running.
    async fn check(&self, client: &Client) -> Result<()>;
}

/// What a client knows of a transaction.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fate {
    /// COMMIT was never sent, or was refused.
    Undone,
    Unknown,
    Committed,
}

impl Fate {
    /// From the answer to a statement that commits.
    fn of<T>(outcome: &Result<T, tokio_postgres::Error>) -> Fate {
        match outcome
            .as_ref()
            .map_err(|error| error.as_db_error()?.parsed_severity())
        {
            Ok(_) => Fate::Committed,
            Err(Some(Severity::Error)) => Fate::Undone,
            Err(_) => Fate::Unknown,
        }
    }
}

/// What one connection does.
#[derive(Clone, Copy)]
enum Desk {
    Clerk,
    Pulse,
    /// Only reads, and so keeps asking an instance that can no longer commit.
    Reader,
}

/// Every workload at once.
pub struct Load {
    random: Random,
    /// The longest that a client rests between steps.
    rest: Duration,
    /// While this is true, they do not rest.
    rushing: watch::Sender<bool>,
    /// Each with its name, and how many times in ten it is drawn.
    mix: [(&'static str, usize, Box<dyn Workload>); 4],
    register: Register,
    pulse: Pulse,
    files: Files,
}

impl Load {
    /// Creates the tables.
    pub async fn open(
        cluster: &impl Instances,
        client: &Client,
        seed: u64,
        rest: Duration,
    ) -> Result<Load> {
        Ok(Load {
            random: Random::new(seed),
            rest,
            rushing: watch::Sender::default(),
            mix: [
                ("bank", 4, Box::new(bank::Bank::open(client).await?)),
                (
                    "list-append",
                    3,
                    Box::new(append::Append::open(client).await?),
                ),
                ("unique", 1, Box::new(unique::Unique::open(client).await?)),
                ("DDL", 1, Box::new(definitions::Definitions::default())),
            ],
            register: Register::open(client).await?,
            pulse: Pulse::open(client, cluster.instance_count()).await?,
            files: Files::default(),
        })
    }

    /// Runs the clients for as long as `script` takes, or until one meets a violation.
    pub async fn run_during<T>(
        &self,
        cluster: &impl Instances,
        script: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let desks = [Desk::Pulse, Desk::Reader]
            .into_iter()
            .chain([Desk::Clerk; CLERKS_PER_INSTANCE]);
        let clients = (0..cluster.instance_count()).flat_map(|instance| {
            desks
                .clone()
                .map(move |desk| self.attend(cluster, instance, desk))
        });
        let clients: futures::stream::FuturesUnordered<_> = clients.collect();
        let files = self
            .files
            .copy_for_ever(cluster, &self.random)
            .map_err(|error| error.context("file copies"));
        tokio::select! {
            outcome = script => outcome,
            Err(violation) = futures::TryStreamExt::try_collect::<()>(clients) => Err(violation),
            Err(violation) = files => Err(violation),
        }
    }

    /// Runs only the clients that measure stalls, for as long as `script` takes.
    pub async fn beat_during<T>(
        &self,
        cluster: &impl Instances,
        script: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let pulses = (0..cluster.instance_count())
            .map(|instance| self.attend(cluster, instance, Desk::Pulse));
        tokio::select! {
            outcome = script => outcome,
            Err(violation) = try_join_all(pulses) => Err(violation),
        }
    }

    async fn attend(&self, cluster: &impl Instances, instance: usize, desk: Desk) -> Result<()> {
        loop {
            if let Ok(Ok(client)) = timeout(LOGIN_TIMEOUT, cluster.try_connect(instance)).await {
                let error = loop {
                    if let Err(error) = self.step(&client, instance, desk).await {
                        break error;
                    }
                };
                if !error.downcast_ref().is_some_and(is_outage) {
                    return Err(error.context(format!("on instance {instance}")));
                }
            }
            sleep(RECONNECT_PAUSE).await;
        }
    }

    async fn step(&self, client: &Client, instance: usize, desk: Desk) -> Result<()> {
        let random = &self.random;
        match desk {
            Desk::Pulse => return self.pulse.beat(client, instance).await,
            Desk::Reader => return self.register.watch(client).await.context("register"),
            Desk::Clerk => {
                let rest = self.rest * random.below(100) as u32 / 100;
                let _ = timeout(rest, self.rushing.subscribe().wait_for(|&rushing| rushing)).await;
            }
        }
        let mut tickets = self
            .mix
            .iter()
            .flat_map(|entry| std::iter::repeat_n(entry, entry.1));
        match tickets.nth(random.index(10)) {
            Some((name, _, workload)) => workload.step(client, random).await.context(*name),
            None => self.register.step(client, random).await.context("register"),
        }
    }

    /// Keeps every client busy for as long as `script` takes.
    pub async fn rush<T>(&self, script: impl Future<Output = T>) -> T {
        self.rushing.send_replace(true);
        let outcome = script.await;
        self.rushing.send_replace(false);
        outcome
    }

    /// Waits until every instance has committed a few more times.
    pub async fn progress(&self, limit: Duration) -> Result<()> {
        let waits = (0..self.pulse.instances()).map(|instance| self.progress_of(instance, limit));
        try_join_all(waits).await.map(drop)
    }

    pub async fn progress_of(&self, instance: usize, limit: Duration) -> Result<()> {
        let beaten = timeout(limit, self.pulse.await_beats(instance)).await;
        beaten.with_context(|| format!("instance {instance} made no progress in {limit:?}"))
    }

    /// The longest that an instance has gone without a commit, from `since` until now.
    pub fn longest_stall(&self, instance: usize, since: Instant) -> Duration {
        self.pulse.longest_gap(instance, since)
    }

    /// Takes a step of each workload, with no outage excused.
    pub async fn rehearse(&self, client: &Client) -> Result<()> {
        for (name, _, workload) in &self.mix {
            workload.step(client, &self.random).await.context(*name)?;
        }
        self.register
            .step(client, &self.random)
            .await
            .context("register")
    }

    /// Runs every workload's checker, and then the database's own.
    pub async fn check(&self, client: &Client) -> Result<()> {
        for (name, _, workload) in &self.mix {
            workload.check(client).await.context(*name)?;
        }
        self.register.check(client).await.context("register")?;
        let mut objects = rows(client, "validate database").await?;
        objects.retain(|object| object[3] != "NULL");
        ensure!(objects.is_empty(), "the database is not sound: {objects:?}");
        Ok(())
    }

    /// Checks the files that were copied, the group's allocation, and that all copies agree.
    pub async fn check_storage(&self, cluster: &impl Instances) -> Result<()> {
        let audit = crate::admin(cluster)?.check_group(GROUP).await?;
        ensure!(
            audit.problems.is_empty(),
            "the group is not sound: {:?}",
            audit.problems
        );
        crate::in_session(cluster, async |session| {
            let scrub = session.scrub(GROUP, false).await?;
            ensure!(
                scrub.bad == 0,
                "{} copies of blocks are bad: {:?}",
                scrub.bad,
                &scrub.problems[..1]
            );
            self.files.check(session).await.context("file copies")
        })
        .await
    }
}

/// Starts a transaction. Gives whether it is REPEATABLE READ.
async fn begin(client: &Client, random: &Random) -> Result<bool> {
    let repeatable = random.below(3) == 0;
    let level = if repeatable {
        "repeatable read"
    } else {
        "read committed"
    };
    client
        .batch_execute(&format!("begin isolation level {level}"))
        .await?;
    Ok(repeatable)
}

/// Runs a statement of an open transaction. After a conflict, rolls back and gives `None`.
async fn unless_conflict(client: &Client, statement: &str) -> Result<Option<Vec<Vec<String>>>> {
    let conflicts = [
        Some(&SqlState::T_R_SERIALIZATION_FAILURE),
        Some(&SqlState::T_R_DEADLOCK_DETECTED),
    ];
    match rows(client, statement).await {
        Ok(rows) => Ok(Some(rows)),
        Err(error) if conflicts.contains(&error.code()) => {
            Ok(client.batch_execute("rollback").await.map(|()| None)?)
        }
        Err(error) => Err(error).context(statement.chars().take(80).collect::<String>()),
    }
}

/// Usually commits, and sometimes rolls back. `settle` is kept told what the client knows.
async fn end(client: &Client, random: &Random, settle: impl Fn(Fate)) -> Result<()> {
    if random.below(8) == 0 {
        return Ok(client.batch_execute("rollback").await?);
    }
    settle(Fate::Unknown);
    let committed = client.batch_execute("commit").await;
    settle(Fate::of(&committed));
    committed.context("commit")
}

/// A lost connection, or one of the classes of error that a fault may cause: connection
/// exceptions, operator intervention and system errors.
fn is_outage(error: &tokio_postgres::Error) -> bool {
    (error.code()).is_none_or(|state| {
        *state != SqlState::PROTOCOL_VIOLATION && matches!(&state.code()[..2], "08" | "57" | "58")
    })
}
