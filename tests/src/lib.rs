//! What Ashlar's suites share: a simulated cluster, a cluster of real processes, and the workloads
//! that run on both. `docs/testing.md` says how to run and extend them.

pub mod bank;
pub mod dev;
mod random;
pub mod sim;
pub mod transcript;

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
pub use random::Random;
use tokio_postgres::{Client, SimpleQueryMessage};

/// A cluster, as a workload sees it.
pub trait Instances {
    fn instance_count(&self) -> usize;

    /// One attempt to log in to the instance with this index, which starts at 0.
    fn try_connect(&self, instance: usize) -> impl Future<Output = Result<Client>>;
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
