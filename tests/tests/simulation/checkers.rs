//! The checkers must be able to fail.

use std::time::Duration;

use anyhow::Result;
use ashlar_tests::{
    sim,
    workload::{
        Fate, Load,
        history::{
            History,
            Operation::{self, Append, Read},
        },
    },
};

/// Checks transactions that all overlap, and all commit.
fn verdict(repeatable: bool, transactions: &[&[Operation]], lists: &[&[u64]]) -> Result<()> {
    let mut history = History::default();
    for operations in transactions {
        let number = history.begin();
        history.set_repeatable(number, repeatable);
        operations
            .iter()
            .for_each(|operation| history.record(number, operation.clone()));
    }
    (0..transactions.len()).for_each(|number| history.settle(number, Fate::Committed));
    history.check(&(0..).zip(lists.iter().map(|list| list.to_vec())).collect())
}

#[test]
fn each_level_forbids_its_anomalies_and_no_others() {
    let read = |list, seen: &[u64]| Read(list, seen.to_vec());
    type Case<'a> = (&'a str, [&'a [Operation]; 2], [&'a [u64]; 2], [bool; 2]);
    // Whether READ COMMITTED and REPEATABLE READ allow it.
    #[rustfmt::skip]
    let cases: [Case<'_>; 9] = [
        ("serial", [&[Append(0, 1)], &[read(0, &[1]), Append(0, 2), read(0, &[1, 2])]], [&[1, 2], &[]], [true, true]),
        ("write skew", [&[read(1, &[]), Append(0, 1)], &[read(0, &[]), Append(1, 2)]], [&[1], &[2]], [true, true]),
        ("lost update", [&[Append(0, 1)], &[read(0, &[]), Append(0, 2)]], [&[1, 2], &[]], [true, false]),
        ("read skew", [&[Append(0, 1), Append(1, 2)], &[read(0, &[]), read(1, &[2])]], [&[1], &[2]], [true, false]),
        ("dirty write", [&[Append(0, 1), Append(1, 2)], &[Append(0, 3), Append(1, 4)]], [&[1, 3], &[4, 2]], [false, false]),
        ("circular flow", [&[Append(0, 1), read(1, &[2])], &[Append(1, 2), read(0, &[1])]], [&[1], &[2]], [false, false]),
        ("intermediate read", [&[Append(0, 1), Append(0, 2)], &[read(0, &[1])]], [&[1, 2], &[]], [false, false]),
        ("dirty read", [&[], &[read(0, &[7])]], [&[], &[]], [false, false]),
        ("lost write", [&[Append(0, 1)], &[]], [&[], &[]], [false, false]),
    ];
    for (name, transactions, lists, allowed) in cases {
        let found =
            [false, true].map(|repeatable| verdict(repeatable, &transactions, &lists).is_ok());
        assert_eq!(found, allowed, "{name}");
    }
}

#[test]
fn a_read_that_misses_an_acknowledged_commit_is_stale() {
    let mut history = History::default();
    let writer = history.begin();
    history.record(writer, Append(0, 1));
    history.settle(writer, Fate::Committed);
    let reader = history.begin();
    history.record(reader, Read(0, Vec::new()));
    let error = history.check(&[(0, vec![1])].into()).unwrap_err();
    assert!(error.to_string().contains("cycle"), "{error}");
}

#[test]
fn every_workload_notices_tampering() -> Result<()> {
    sim::scenario(async |cluster| {
        let client = cluster.connect(0).await?;
        let load = Load::open(&cluster, &client, 1, Duration::from_millis(50)).await?;
        load.run_during(&cluster, load.rush(load.progress(Duration::from_secs(60))))
            .await?;
        load.check(&client).await?;
        // Last checker first, since the first complaint hides the rest.
        for (damage, complaint) in [
            ("update register set value = 0", "register: a stale answer"),
            (
                "drop table if exists table0; create table table0 as select 5 as n",
                "DDL: table0",
            ),
            ("delete from claims", "unique: "),
            ("update lists set elements = ''", "is lost from"),
            (
                "update accounts set balance = balance + 1 where id = 9",
                "by the ledger",
            ),
            ("delete from ledger", "was acknowledged, and is lost"),
        ] {
            client.batch_execute(damage).await?;
            let error = format!("{:#}", load.check(&client).await.unwrap_err());
            assert!(error.contains(complaint), "{error}");
        }
        Ok(())
    })
}
