//! Bank transfers with a ledger, on every instance at once.
//!
//! While it runs, every sum of the balances must be the total that the bank opened with, and a
//! transfer that one instance acknowledged must show on the others. Afterwards the ledger must hold
//! every acknowledged transfer and none that was refused or rolled back, and must explain every
//! balance. A transfer whose commit got no answer may be there or not.

use std::{cell::RefCell, collections::BTreeMap, time::Duration};

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use tokio::time::sleep;
use tokio_postgres::{
    Client,
    error::{Severity, SqlState},
};

use crate::{Instances, Random, integers};

const ACCOUNTS: i64 = 200;
/// Half of all transfers stay among this many accounts, so that they wait and deadlock.
const BUSY_ACCOUNTS: i64 = 6;
const OPENING_BALANCE: i64 = 1000;
const TELLERS_PER_INSTANCE: usize = 3;
const RECONNECT_PAUSE: Duration = Duration::from_millis(200);
const AUDIT_PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fate {
    /// COMMIT was never sent, or was refused.
    Undone,
    Unknown,
    Committed,
}

#[derive(Clone, Copy)]
struct Transfer {
    source: i64,
    target: i64,
    amount: i64,
    instance: usize,
    fate: Fate,
}

pub struct Bank {
    random: Random,
    /// Indexed by ledger id.
    transfers: RefCell<Vec<Transfer>>,
    /// The longest that a teller rests between transfers.
    pause: Duration,
}

impl Bank {
    /// Creates the tables.
    pub async fn open(client: &Client, seed: u64, pause: Duration) -> Result<Bank> {
        let schema = format!(
            "create table accounts (id integer primary key, balance bigint not null, memo text);
             create table ledger (id bigint primary key, source integer not null,
                                  target integer not null, amount bigint not null);
             insert into accounts (id, balance)
                 select n, {OPENING_BALANCE} from generate_series(1, {ACCOUNTS}) as n"
        );
        client.batch_execute(&schema).await?;
        Ok(Bank {
            random: Random::new(seed),
            transfers: RefCell::default(),
            pause,
        })
    }

    /// How many transfers an instance has acknowledged.
    pub fn acknowledged(&self, instance: usize) -> usize {
        (self.transfers.borrow().iter())
            .filter(|transfer| transfer.instance == instance && transfer.fate == Fate::Committed)
            .count()
    }

    /// Waits until each of `instances` has acknowledged `count` more transfers.
    pub async fn progress(&self, instances: &[usize], count: usize, limit: Duration) -> Result<()> {
        let waits = instances.iter().map(|&instance| async move {
            let goal = self.acknowledged(instance) + count;
            let reached = async {
                while self.acknowledged(instance) < goal {
                    sleep(AUDIT_PAUSE).await;
                }
            };
            tokio::time::timeout(limit, reached).await.with_context(|| {
                format!("instance {instance} did not commit {count} transfers in {limit:?}")
            })
        });
        try_join_all(waits).await.map(drop)
    }

    /// Runs tellers and auditors for as long as `script` takes, reconnecting as needed.
    pub async fn run_during<T>(
        &self,
        cluster: &impl Instances,
        script: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let clerks = (0..cluster.instance_count()).flat_map(|instance| {
            (0..=TELLERS_PER_INSTANCE).map(move |desk| self.clerk(cluster, instance, desk == 0))
        });
        tokio::select! {
            outcome = script => outcome,
            Err(violation) = try_join_all(clerks) => Err(violation),
        }
    }

    async fn clerk(&self, cluster: &impl Instances, instance: usize, audits: bool) -> Result<()> {
        loop {
            if let Ok(client) = cluster.try_connect(instance).await {
                let error = loop {
                    let step = match audits {
                        true => self.audit(&client).await,
                        false => self.transfer(&client, instance).await,
                    };
                    if let Err(error) = step {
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

    async fn transfer(&self, client: &Client, instance: usize) -> Result<()> {
        let below = |limit: i64| self.random.below(limit as u64) as i64;
        sleep(self.pause.mul_f64(below(100) as f64 / 100.0)).await;
        let among = [BUSY_ACCOUNTS, ACCOUNTS][self.random.index(2)];
        let (source, target, amount) = (1 + below(among), 1 + below(among), 1 + below(50));
        let id = self.transfers.borrow().len();
        self.transfers.borrow_mut().push(Transfer {
            source,
            target,
            amount,
            instance,
            fate: Fate::Undone,
        });
        let settle = |fate| self.transfers.borrow_mut()[id].fate = fate;

        let isolation = ["repeatable read", "read committed"][usize::from(below(4) > 0)];
        // A memo of changing length makes rows grow and move.
        let memo = "m".repeat(below(300) as usize);
        let statements = [
            format!("begin isolation level {isolation}"),
            format!("update accounts set balance = balance - {amount} where id = {source}"),
            format!("insert into ledger values ({id}, {source}, {target}, {amount})"),
            format!(
                "update accounts set balance = balance + {amount}, memo = '{memo}' where id = {target}"
            ),
        ];
        for statement in statements {
            match client.batch_execute(&statement).await {
                Ok(()) => {}
                Err(error) if is_conflict(&error) => {
                    return Ok(client.batch_execute("rollback").await?);
                }
                Err(error) => return Err(error).context(statement),
            }
        }
        if below(8) == 0 {
            return Ok(client.batch_execute("rollback").await?);
        }
        settle(Fate::Unknown);
        let committed = client.batch_execute("commit").await;
        settle(match &committed {
            Ok(()) => Fate::Committed,
            Err(error) if severity(error) == Some(Severity::Error) => Fate::Undone,
            Err(_) => Fate::Unknown,
        });
        committed.context("commit")
    }

    async fn audit(&self, client: &Client) -> Result<()> {
        sleep(AUDIT_PAUSE + self.pause).await;
        let newest = (self.transfers.borrow().iter()).rposition(|t| t.fate == Fate::Committed);
        if let Some(id) = newest {
            let found = integers(client, &format!("select id from ledger where id = {id}")).await?;
            ensure!(
                found == [[id as i64]],
                "transfer {id} was acknowledged, but a later read found {found:?}"
            );
        }
        let totals = integers(client, "select count(*), sum(balance) from accounts").await?;
        ensure!(
            totals == [[ACCOUNTS, ACCOUNTS * OPENING_BALANCE]],
            "the number of accounts and their sum are {totals:?}"
        );
        Ok(())
    }

    /// Compares what `client` sees with what the tellers were told.
    pub async fn check(&self, client: &Client) -> Result<()> {
        (client.batch_execute("begin isolation level repeatable read")).await?;
        let ledger = integers(client, "select id, source, target, amount from ledger").await?;
        let stored = integers(client, "select id, balance from accounts order by id").await?;
        client.batch_execute("commit").await?;

        let mut entries = BTreeMap::new();
        for row in &ledger {
            let twin = entries.insert(row[0] as usize, &row[1..]);
            ensure!(twin.is_none(), "transfer {} is there twice", row[0]);
        }
        let mut expected: Vec<_> = (1..=ACCOUNTS).map(|id| [id, OPENING_BALANCE]).collect();
        for (id, transfer) in self.transfers.borrow().iter().enumerate() {
            let Some(entry) = entries.remove(&id) else {
                ensure!(
                    transfer.fate != Fate::Committed,
                    "transfer {id} was acknowledged, and is lost"
                );
                continue;
            };
            ensure!(
                transfer.fate != Fate::Undone,
                "transfer {id} was never committed, and is in the ledger"
            );
            ensure!(
                entry == [transfer.source, transfer.target, transfer.amount],
                "transfer {id} has changed to {entry:?}"
            );
            expected[transfer.source as usize - 1][1] -= transfer.amount;
            expected[transfer.target as usize - 1][1] += transfer.amount;
        }
        ensure!(entries.is_empty(), "nobody made the transfers {entries:?}");
        ensure!(
            stored.len() == expected.len(),
            "there are {} accounts",
            stored.len()
        );
        for (stored, expected) in stored.iter().zip(expected) {
            ensure!(
                *stored == expected,
                "an account is {stored:?}, and by the ledger should be {expected:?}"
            );
        }
        Ok(())
    }
}

fn severity(error: &tokio_postgres::Error) -> Option<Severity> {
    error.as_db_error()?.parsed_severity()
}

fn is_conflict(error: &tokio_postgres::Error) -> bool {
    [
        Some(&SqlState::T_R_SERIALIZATION_FAILURE),
        Some(&SqlState::T_R_DEADLOCK_DETECTED),
    ]
    .contains(&error.code())
}

/// A lost connection, or one of the classes of error that a fault may cause: connection
/// exceptions, operator intervention and system errors.
fn is_outage(error: &tokio_postgres::Error) -> bool {
    (error.code()).is_none_or(|state| matches!(&state.code()[..2], "08" | "57" | "58"))
}
