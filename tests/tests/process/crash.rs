//! `kill -9` under load.

use std::time::Duration;

use anyhow::Result;
use ashlar_tests::{
    bank::Bank,
    dev::{Dev, PATIENCE},
    integers,
};

#[tokio::test]
async fn killing_everything_keeps_every_commit_and_nothing_else() -> Result<()> {
    let dev = Dev::start()?;
    let client = dev.connect(0).await?;
    let bank = Bank::open(&client, 1, Duration::ZERO).await?;
    client
        .batch_execute("create table drafts (n integer)")
        .await?;

    for round in 0..2 {
        // A checkpoint puts this open transaction's rows on the disks.
        let unfinished = dev.connect(round).await?;
        let draft = "begin; insert into drafts select * from generate_series(1, 5000)";
        unfinished.batch_execute(draft).await?;
        dev.connect(round)
            .await?
            .batch_execute("checkpoint")
            .await?;
        let script = async {
            bank.progress(&[0, 1], 100, PATIENCE).await?;
            dev.kill_everything();
            Ok(())
        };
        bank.run_during(&dev, script).await?;

        dev.open()?;
        for instance in 0..2 {
            let client = dev.connect(instance).await?;
            bank.check(&client).await?;
            assert_eq!(
                integers(&client, "select count(*) from drafts").await?,
                [[0]]
            );
        }
    }
    crate::run(&dev, &["group", "check", "DATA"]).map(drop)
}
