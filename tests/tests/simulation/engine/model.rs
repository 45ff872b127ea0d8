//! Random transactions on three instances, with crashes, against a map in memory.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ashlar_engine::{Database, Error, Isolation, Savepoint, Snapshot, Transaction};
use ashlar_tests::Random;
use ashlar_tests::sim::{Cluster, Simulation, chosen_seed};
use tokio::time::{sleep, timeout};

use super::{Contents, Table, contents, open};

const INSTANCES: usize = 3;
const KEYS: u64 = 300;
const STEPS: usize = 1000;

type Changes = std::collections::BTreeMap<u32, Option<Vec<u8>>>;

struct Client {
    instance: usize,
    txn: Transaction,
    /// Under REPEATABLE READ: what had committed at its snapshot, and the keys changed by others since.
    fixed: Option<(Contents, BTreeSet<u32>)>,
    changes: Changes,
    /// Keys that it has ever touched. Others leave them alone, since one task cannot wait for itself.
    touched: BTreeSet<u32>,
    savepoints: Vec<(Savepoint, Changes)>,
    /// A snapshot of an earlier statement, and what it must go on showing.
    cursor: Option<(Snapshot, Contents)>,
}

struct World {
    cluster: Cluster,
    random: Random,
    instances: Vec<Database>,
    table: Table,
    committed: Contents,
    clients: Vec<Client>,
}

fn changed(base: &Contents, changes: &Changes) -> Contents {
    let mut contents = base.clone();
    for (key, value) in changes {
        match value {
            Some(value) => contents.insert(*key, value.clone()),
            None => contents.remove(key),
        };
    }
    contents
}

impl World {
    fn value(&self) -> Vec<u8> {
        let longest = [4, 4, 40, 40, 40, 300, 300, 1900, 7000][self.random.index(9)];
        let (length, start) = (self.random.below(longest), self.random.any());
        (0..length)
            .map(|place| (place / 16).wrapping_add(start) as u8)
            .collect()
    }

    fn seen_by(&self, client: &Client) -> Contents {
        changed(
            client
                .fixed
                .as_ref()
                .map_or(&self.committed, |(contents, _)| contents),
            &client.changes,
        )
    }

    async fn begin(&self) -> Result<Client> {
        let (instance, repeatable) = (self.random.index(INSTANCES), self.random.below(3) == 0);
        let mut txn = self.instances[instance].begin(if repeatable {
            Isolation::RepeatableRead
        } else {
            Isolation::ReadCommitted
        });
        txn.snapshot().await?;
        let fixed = repeatable.then(|| (self.committed.clone(), BTreeSet::new()));
        Ok(Client {
            instance,
            txn,
            fixed,
            changes: Changes::new(),
            touched: BTreeSet::new(),
            savepoints: Vec::new(),
            cursor: None,
        })
    }

    /// One statement on a run of keys, which may restart, be cancelled or meet a conflict.
    async fn statement(&self, client: &mut Client) -> Result<()> {
        let (seen, first) = (self.seen_by(client), self.random.below(KEYS) as u32);
        let is_stale = |key: &u32| {
            client
                .fixed
                .as_ref()
                .is_some_and(|(_, stale)| stale.contains(key))
        };
        let mut changes = Changes::new();
        for key in first..=first + [0, 2, 12][self.random.index(3)] {
            if !self
                .clients
                .iter()
                .any(|other| other.touched.contains(&key))
                && (seen.contains_key(&key) || !is_stale(&key))
            {
                changes.insert(
                    key,
                    (!seen.contains_key(&key) || self.random.below(3) > 0).then(|| self.value()),
                );
            }
        }
        let conflicts = changes.keys().any(is_stale);
        client.touched.extend(changes.keys());
        let (savepoint, txn) = (client.txn.savepoint(), &mut client.txn);
        let run = async {
            for attempt in 0..[1, 1, 1, 3][self.random.index(4)] {
                if attempt > 0 {
                    txn.restart_from(savepoint).await?;
                }
                let (snapshot, mut new) = (txn.snapshot().await?, Contents::new());
                for (key, value) in &changes {
                    if seen.contains_key(key) {
                        self.table
                            .set(txn, &snapshot, *key, value.as_deref())
                            .await?;
                    } else {
                        new.extend(value.clone().map(|value| (*key, value)));
                    }
                }
                assert!(!self.table.insert(txn, &new).await?);
            }
            Ok::<_, Error>(())
        };
        // The long limit ends waits for an ITL entry, and the short one drops futures anywhere.
        let limit = if self.random.below(10) == 0 {
            self.random.below(20)
        } else {
            3000
        };
        match timeout(Duration::from_millis(limit), run).await {
            Ok(Ok(())) if !conflicts => client.changes.extend(changes),
            Ok(Err(Error::Serialization)) if conflicts => client.txn.rollback_to(savepoint).await?,
            Err(_) => client.txn.rollback_to(savepoint).await?,
            Ok(outcome) => {
                anyhow::bail!("a statement gave {outcome:?}, where a conflict is {conflicts}")
            }
        }
        Ok(())
    }

    async fn step(&mut self) -> Result<()> {
        if self.clients.len() < 6 {
            let client = self.begin().await?;
            self.clients.push(client);
        }
        let mut client = self
            .clients
            .swap_remove(self.random.index(self.clients.len()));
        match self.random.below(100) {
            0..55 => self.statement(&mut client).await?,
            55..70 => {
                client.txn.commit().await?;
                self.committed = changed(&self.committed, &client.changes);
                let others = self
                    .clients
                    .iter_mut()
                    .filter_map(|other| other.fixed.as_mut());
                others.for_each(|(_, stale)| stale.extend(client.changes.keys()));
                return Ok(());
            }
            70..74 => return Ok(client.txn.rollback().await?),
            74 => return Ok(()),
            75..80 => client
                .savepoints
                .push((client.txn.savepoint(), client.changes.clone())),
            80..85 => {
                if let Some((savepoint, changes)) = client.savepoints.pop() {
                    client.txn.rollback_to(savepoint).await?;
                    (client.changes, client.cursor) = (changes, None);
                }
            }
            85..88 => {
                // A statement may see a commit that overlaps it, but only until it has looked.
                let (snapshot, seen) = (client.txn.snapshot().await?, self.seen_by(&client));
                self.table.check(&snapshot, &seen).await?;
                if let Some((snapshot, seen)) = client.cursor.replace((snapshot, seen)) {
                    self.table
                        .check(&snapshot, &seen)
                        .await
                        .context("in an earlier statement's snapshot")?;
                }
            }
            _ => {
                let first = self.random.below(KEYS) as u32;
                let found = self
                    .table
                    .range(&client.txn.snapshot().await?, first, first + 30)
                    .await?;
                let seen = self.seen_by(&client);
                ensure!(
                    found
                        .iter()
                        .map(|(_, key, value)| (key, value))
                        .eq(seen.range(first..=first + 30)),
                    "wrong rows from {first}"
                );
            }
        }
        self.clients.push(client);
        Ok(())
    }

    /// Stops some instances with their caches unwritten and their transactions open.
    async fn crash(&mut self) -> Result<()> {
        let chosen = 1 + self.random.index((1 << INSTANCES) - 1);
        let victims: Vec<usize> = (0..INSTANCES)
            .filter(|instance| chosen >> instance & 1 == 1)
            .collect();
        tracing::info!(?victims, "crashing instances");
        self.clients
            .retain(|client| !victims.contains(&client.instance));
        for victim in victims.iter().rev() {
            self.instances.remove(*victim);
            // The next may die while it recovers this one.
            sleep(Duration::from_millis(
                self.random.below(3) * self.random.below(100),
            ))
            .await;
        }
        if let Some(survivor) = self.instances.first() {
            self.table
                .check_now(survivor, &self.committed)
                .await
                .context("on a survivor")?;
        }
        sleep(Duration::from_millis(20)).await;
        let reopened = futures::future::try_join_all(
            victims.iter().map(|victim| open(&self.cluster, *victim)),
        )
        .await?;
        for (victim, database) in victims.into_iter().zip(reopened) {
            self.table
                .check_now(&database, &self.committed)
                .await
                .context("after a restart")?;
            self.instances.insert(victim, database);
        }
        Ok(())
    }
}

fn run(seed: u64) -> Result<()> {
    let simulation = Simulation {
        seed,
        instances: 0,
        ..Simulation::default()
    };
    simulation
        .run(async move |cluster| {
            let instances = futures::future::try_join_all(
                (0..INSTANCES).map(|instance| open(&cluster, instance)),
            )
            .await?;
            let (table, committed) = (
                Table::create(&instances[0], "users").await?,
                contents(0..KEYS as u32 / 2, 60),
            );
            table.fill(&instances[1], &committed).await?;
            let mut world = World {
                cluster,
                random: Random::new(seed),
                instances,
                table,
                committed,
                clients: Vec::new(),
            };
            for step in 1..=STEPS {
                world
                    .step()
                    .await
                    .with_context(|| format!("at step {step}"))?;
                if step % 250 == 0 {
                    world
                        .crash()
                        .await
                        .with_context(|| format!("at step {step}"))?;
                }
            }
            Ok(())
        })
        .map(drop)
}

/// `ASHLAR_SEED` chooses another seed.
#[test]
fn random_transactions_agree_with_a_model() -> Result<()> {
    chosen_seed()
        .map_or(1..=2, |seed| seed..=seed)
        .try_for_each(run)
}
