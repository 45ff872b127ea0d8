//! Clients on every instance race to insert the same keys. Each key has exactly one winner.

use std::{cell::RefCell, collections::BTreeMap};

use anyhow::{Result, ensure};
use async_trait::async_trait;
use tokio_postgres::{Client, error::SqlState};

use super::{Fate, Workload};
use crate::{Random, integers};

/// About this many clients try each key.
const RIVALS: usize = 3;

struct Attempt {
    key: i64,
    fate: Fate,
    was_duplicate: bool,
}

/// Indexed by the token that each inserts.
pub struct Unique(RefCell<Vec<Attempt>>);

impl Unique {
    pub async fn open(client: &Client) -> Result<Unique> {
        let schema = "create table claims (name text primary key, key bigint, token bigint unique)";
        client.batch_execute(schema).await?;
        Ok(Unique(RefCell::default()))
    }
}

#[async_trait(?Send)]
impl Workload for Unique {
    async fn step(&self, client: &Client, random: &Random) -> Result<()> {
        let token = self.0.borrow().len();
        let key = (token / RIVALS + random.index(2)) as i64;
        self.0.borrow_mut().push(Attempt {
            key,
            fate: Fate::Unknown,
            was_duplicate: false,
        });
        // Long names in no order keep the index splitting everywhere.
        let name = format!("{:016x}", Random::new(key as u64).any()).repeat(30);
        let insert = format!("insert into claims values ('{name}', {key}, {token})");
        let outcome = client.batch_execute(&insert).await;
        let was_duplicate = outcome
            .as_ref()
            .is_err_and(|error| error.code() == Some(&SqlState::UNIQUE_VIOLATION));
        self.0.borrow_mut()[token] = Attempt {
            key,
            fate: Fate::of(&outcome),
            was_duplicate,
        };
        Ok(if was_duplicate { Ok(()) } else { outcome }?)
    }

    async fn check(&self, client: &Client) -> Result<()> {
        let mut winners = BTreeMap::new();
        let stored = integers(client, "select key, token from claims").await?;
        let attempts = self.0.borrow();
        for row in stored {
            let (key, token) = (row[0], row[1] as usize);
            ensure!(
                winners.insert(key, token).is_none(),
                "key {key} is there twice"
            );
            let attempt = attempts
                .get(token)
                .filter(|it| it.key == key && it.fate != Fate::Undone);
            ensure!(
                attempt.is_some(),
                "key {key} has token {token}, which was never committed"
            );
        }
        for (
            token,
            Attempt {
                key,
                fate,
                was_duplicate,
            },
        ) in attempts.iter().enumerate()
        {
            let winner = winners.get(key);
            ensure!(
                *fate != Fate::Committed || winner == Some(&token),
                "token {token} won key {key}, and is lost"
            );
            ensure!(
                !was_duplicate || winner.is_some(),
                "key {key} was refused as a duplicate, and is not there"
            );
        }
        Ok(())
    }
}
