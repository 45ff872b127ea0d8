//! Who waits for whom, across instances.

use std::time::Duration;

use anyhow::Result;
use ashlar_engine::{Database, Error, Isolation, LockMode, Transaction};
use ashlar_tests::sim::storage_scenario;
use futures::future::try_join_all;
use tokio::time::{sleep, timeout};

use super::{Table, contents, open, open_pair};

const WHILE: Duration = Duration::from_secs(3);

fn begin(database: &Database) -> Transaction {
    database.begin(Isolation::ReadCommitted)
}

/// Ends the transaction as its last step's outcome demands, and passes that on.
async fn conclude(txn: Transaction, outcome: Result<(), Error>) -> Result<(), Error> {
    if outcome.is_ok() {
        txn.commit().await
    } else {
        txn.rollback().await.and(outcome)
    }
}

#[test]
fn contended_increments_all_count_and_restart_at_most_once() -> Result<()> {
    storage_scenario(async |cluster| {
        let (one, two) = open_pair(&cluster).await?;
        let table = Table::create(&one, "users").await?;
        table.fill(&one, &contents(0..1, 1)).await?;
        let client = async |database| {
            for _ in 0..20 {
                let mut txn = begin(database);
                let savepoint = txn.savepoint();
                for restarted in [false, true] {
                    let snapshot = txn.snapshot().await?;
                    let count = table.scan(&snapshot).await?[0].1[0];
                    match table.set(&mut txn, &snapshot, 0, Some(&[count + 1])).await {
                        Err(Error::RowChanged) if !restarted => txn.restart_from(savepoint).await?,
                        Err(error) => return Err(error),
                        Ok(()) => break,
                    }
                }
                txn.commit().await?;
            }
            Ok(())
        };
        try_join_all([&one, &two].repeat(5).into_iter().map(client)).await?;
        table.check_now(&two, &[(0, vec![200])].into()).await
    })
}

#[test]
fn a_cycle_through_a_row_and_a_table_lock_loses_one_transaction() -> Result<()> {
    storage_scenario(async |cluster| {
        let (one, two) = open_pair(&cluster).await?;
        let table = Table::create(&one, "users").await?;
        table.fill(&one, &contents(0..1, 1)).await?;
        let (mut first, mut second) = (begin(&one), begin(&two));
        table.put(&mut first, 0, b"first").await?;
        second.lock(7, LockMode::Shared).await?;
        let outcomes = tokio::join!(
            async {
                let outcome = first.lock(7, LockMode::Exclusive).await;
                conclude(first, outcome).await
            },
            async {
                let outcome = table.put(&mut second, 0, b"second").await;
                conclude(second, outcome).await
            },
        );
        let winner: &[u8] = match outcomes {
            (Ok(()), Err(Error::Deadlock)) => b"first",
            (Err(Error::Deadlock), Ok(())) => b"second",
            other => panic!("{other:?}"),
        };
        table.check_now(&one, &[(0, winner.to_vec())].into()).await
    })
}

#[test]
fn inserters_of_one_key_queue_and_exactly_one_succeeds() -> Result<()> {
    storage_scenario(async |cluster| {
        let (one, two) = open_pair(&cluster).await?;
        let (table, rows) = (Table::create(&one, "users").await?, contents(0..1, 1));
        let mut first = begin(&one);
        table.insert(&mut first, &rows).await?;
        let rival = async |database| {
            let mut txn = begin(database);
            let duplicated = table.insert(&mut txn, &rows).await?;
            if duplicated {
                txn.rollback().await?
            } else {
                txn.commit().await?
            }
            Ok::<_, Error>(duplicated)
        };
        let giving_up = async {
            sleep(WHILE).await;
            first.rollback().await
        };
        let (duplicated, ()) =
            tokio::try_join!(try_join_all([&one, &two, &two].map(rival)), giving_up)?;
        assert_eq!(
            duplicated.iter().filter(|duplicated| !**duplicated).count(),
            1
        );
        table.check_now(&two, &rows).await
    })
}

#[test]
fn an_exclusive_lock_binds_an_instance_that_joins_later() -> Result<()> {
    storage_scenario(async |cluster| {
        let one = open(&cluster, 0).await?;
        let mut holder = begin(&one);
        holder.lock(7, LockMode::Exclusive).await?;
        let two = open(&cluster, 1).await?;
        let (mut reader, version) = (begin(&two), two.ddl_version());
        assert!(
            timeout(WHILE, reader.lock(7, LockMode::Shared))
                .await
                .is_err()
        );
        holder.commit().await?;
        reader.lock(7, LockMode::Shared).await?;
        assert_ne!(two.ddl_version(), version);

        // A request that is given up leaves nothing behind on either instance.
        let mut impatient = begin(&one);
        assert!(
            timeout(WHILE, impatient.lock(7, LockMode::Exclusive))
                .await
                .is_err()
        );
        timeout(WHILE, begin(&one).lock(7, LockMode::Shared)).await??;
        timeout(WHILE, begin(&two).lock(7, LockMode::Shared)).await??;
        Ok(())
    })
}
