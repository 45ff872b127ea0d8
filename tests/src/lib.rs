//! What Ashlar's suites share: a simulated cluster, a cluster of real processes, and the workloads
//! that run on both. `docs/testing.md` says how to run and extend them.

pub mod dev;

pub mod sim;
pub mod transcript;
pub mod workload;

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use ashlar_asm_client::{Admin, Session, SessionId, SessionOptions};
pub use ashlar_fuzz::Random;
use ashlar_proto::Transport;
use tokio_postgres::{Client, SimpleQueryMessage};

/// The disk group of every cluster under test.
pub const GROUP: &str = "DATA";

/// A cluster, as a workload sees it.
pub trait Instances {
    fn instance_count(&self) -> usize;

    /// The way to the storage nodes, and their addresses.
    fn storage_nodes(&self) -> (Transport, Vec<String>);

    /// One attempt to log in to the instance with this index, which starts at 0.
    fn try_connect(&self, instance: usize) -> impl Future<Output = Result<Client>>;
}

/// An administrator's connection to the storage.
pub fn admin(cluster: &impl Instances) -> Result<Admin> {
    let (transport, nodes) = cluster.storage_nodes();
    Ok(Admin::new(transport, &nodes, dev::PATIENCE)?)
}

/// The instances' storage sessions, which an eviction would replace.
pub async fn instance_sessions(cluster: &impl Instances) -> Result<Vec<SessionId>> {
    let sessions = admin(cluster)?.status().await?.sessions.into_iter();
    Ok(sessions
        .filter(|it| it.instance.is_some() && !it.ending)
        .map(|it| it.id)
        .collect())
}

pub async fn open_session(cluster: &impl Instances) -> Result<Session, ashlar_asm_client::Error> {
    let (transport, nodes) = cluster.storage_nodes();
    let options = SessionOptions {
        nodes,
        name: "test".to_owned(),
        instance: None,
    };
    Session::open(transport, options).await
}

/// Does `work` in a storage session of its own.
pub async fn in_session<T>(
    cluster: &impl Instances,
    work: impl AsyncFnOnce(&Session) -> Result<T>,
) -> Result<T> {
    let session = open_session(cluster).await?;
    let outcome = work(&session).await;
    session.close().await;
    outcome
}

async fn connect_within(
    cluster: &impl Instances,
    instance: usize,
    limit: Duration,
) -> Result<Client> {
    let mut refusal = anyhow!("no answer");
    let attempts = async {
        loop {
            match cluster.try_connect(instance).await {
                Ok(client) => return client,
                Err(error) => refusal = error,
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    };
    let outcome = tokio::time::timeout(limit, attempts).await;
    (outcome.map_err(|_| refusal))
        .with_context(|| format!("instance {instance} let nobody in for {limit:?}"))
}

/// The rows of a simple query as text, with NULL as `NULL`.
pub async fn rows(client: &Client, sql: &str) -> Result<Vec<Vec<String>>, tokio_postgres::Error> {
    let mut rows = Vec::new();
    for message in client.simple_query(sql).await? {
        if let SimpleQueryMessage::Row(row) = message {
            let cell = |column| row.get(column).unwrap_or("NULL").to_owned();
            rows.push((0..row.len()).map(cell).collect());
        }
    }
    Ok(rows)
}

/// The rows of a simple query whose values are all integers.
pub async fn integers(client: &Client, sql: &str) -> Result<Vec<Vec<i64>>> {
    let parse = |row: Vec<String>| row.iter().map(|cell| Ok(cell.parse()?)).collect();
    rows(client, sql).await?.into_iter().map(parse).collect()
}
