//! Bank transfers with a ledger, on every instance at once.
//!
//! While it runs, every sum of the balances must be the total that the bank opened with, and a
//! transfer that one instance acknowledged must show on the others. Afterwards the ledger must hold
//! every acknowledged transfer and none that was refused or rolled back, and must explain every
//! balance. A transfer whose commit got no answer may be there or not.

use std::{cell::RefCell, collections::BTreeMap};

use anyhow::{Result, ensure};
use async_trait::async_trait;
use tokio_postgres::Client;

use super::{Fate, Workload, begin, end, unless_conflict};
use crate::{Random, integers};

const ACCOUNTS: i64 = 200;
/// Half of all transfers stay among this many accounts, so that they wait and deadlock.
const BUSY_ACCOUNTS: i64 = 6;
const OPENING_BALANCE: i64 = 1000;

#[derive(Clone, Copy)]
struct Transfer {
    source: i64,
    target: i64,
    amount: i64,
    fate: Fate,
}

pub struct Bank {
    /// Indexed by ledger id.
    transfers: RefCell<Vec<Transfer>>,
}

impl Bank {
    pub async fn open(client: &Client) -> Result<Bank> {
        let schema = format!(
            "create table accounts (id integer primary key, balance bigint not null, memo text);
             create table ledger (id bigint primary key, source integer not null,
                                  target integer not null, amount bigint not null);
             insert into accounts (id, balance)
                 select n, {OPENING_BALANCE} from generate_series(1, {ACCOUNTS}) as n"
        );
        client.batch_execute(&schema).await?;
        Ok(Bank {
            transfers: RefCell::default(),
        })
    }

    async fn transfer(&self, client: &Client, random: &Random) -> Result<()> {
        let below = |limit: i64| random.below(limit as u64) as i64;
        let among = random.pick(&[BUSY_ACCOUNTS, ACCOUNTS]);
        let (source, target, amount) = (1 + below(among), 1 + below(among), 1 + below(50));
        let id = self.transfers.borrow().len();
        self.transfers.borrow_mut().push(Transfer {
            source,
            target,
            amount,
            fate: Fate::Undone,
        });
        // A memo of changing length makes rows grow and move.
        let memo = "m".repeat(below(300) as usize);
        let statements = [
            format!("update accounts set balance = balance - {amount} where id = {source}"),
            format!("insert into ledger values ({id}, {source}, {target}, {amount})"),
            format!(
                "update accounts set balance = balance + {amount}, memo = '{memo}' where id = {target}"
            ),
        ];
        begin(client, random).await?;
        for statement in statements {
            if unless_conflict(client, &statement).await?.is_none() {
                return Ok(());
            }
        }
        end(client, random, |fate| {
            self.transfers.borrow_mut()[id].fate = fate
        })
        .await
    }

    async fn audit(&self, client: &Client) -> Result<()> {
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
}

#[async_trait(?Send)]
impl Workload for Bank {
    async fn step(&self, client: &Client, random: &Random) -> Result<()> {
        match random.below(5) {
            0 => self.audit(client).await,
            _ => self.transfer(client, random).await,
        }
    }

    async fn check(&self, client: &Client) -> Result<()> {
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
