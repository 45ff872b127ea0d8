//! Transactions that read lists and append to them, under both isolation levels. [`History`]
//! checks what they saw.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
};

use anyhow::Result;
use async_trait::async_trait;
use tokio_postgres::Client;

use super::{
    Workload, begin, end,
    history::{History, Operation},
    unless_conflict,
};
use crate::{Random, rows};

/// The lists in use at one time. They move on as elements are appended.
const ACTIVE_LISTS: u64 = 4;
const ELEMENTS_PER_LIST: u64 = 16;

#[derive(Default)]
pub struct Append {
    history: RefCell<History>,
    last_element: Cell<u64>,
}

impl Append {
    pub async fn open(client: &Client) -> Result<Append> {
        (client.batch_execute("create table lists (id bigint primary key, elements text)")).await?;
        Ok(Append::default())
    }
}

fn parse(elements: &str) -> Result<Vec<u64>> {
    Ok(elements
        .split_whitespace()
        .map(str::parse)
        .collect::<Result<_, _>>()?)
}

#[async_trait(?Send)]
impl Workload for Append {
    async fn step(&self, client: &Client, random: &Random) -> Result<()> {
        let number = self.history.borrow_mut().begin();
        let repeatable = begin(client, random).await?;
        self.history.borrow_mut().set_repeatable(number, repeatable);
        let record = |operation| self.history.borrow_mut().record(number, operation);
        for _ in 0..=random.below(4) {
            let list = self.last_element.get() / ELEMENTS_PER_LIST + random.below(ACTIVE_LISTS);
            if random.below(2) == 0 {
                let select = format!("select elements from lists where id = {list}");
                let Some(found) = unless_conflict(client, &select).await? else {
                    return Ok(());
                };
                record(Operation::Read(list, parse(&found.concat().concat())?));
            } else {
                self.last_element.update(|last| last + 1);
                let element = self.last_element.get();
                record(Operation::Append(list, element));
                let upsert = format!(
                    "insert into lists values ({list}, ' {element}')
                     on conflict (id) do update set elements = lists.elements || excluded.elements"
                );
                if unless_conflict(client, &upsert).await?.is_none() {
                    return Ok(());
                }
            }
        }
        end(client, random, |fate| {
            self.history.borrow_mut().settle(number, fate)
        })
        .await
    }

    async fn check(&self, client: &Client) -> Result<()> {
        let mut lists = BTreeMap::new();
        for row in rows(client, "select id, elements from lists").await? {
            lists.insert(row[0].parse()?, parse(&row[1])?);
        }
        self.history.borrow().check(&lists)
    }
}
