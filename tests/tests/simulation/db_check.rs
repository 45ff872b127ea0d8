//! VALIDATE DATABASE: it finds what a faulty instance leaves behind, and nothing in a busy, sound database.

use std::{cell::Cell, ops::Bound, time::Duration};

use anyhow::{Context, Result};
use ashlar_asm_client::{FileSpec, FileType, Session, SessionOptions};
use ashlar_engine::{
    Database, Entries, Isolation, Options, Row, RowId, Rows, Segment, SegmentKind, SegmentSpec,
};
use ashlar_tests::{
    Instances, rows,
    sim::{self, Cluster, Host},
    workload::Load,
};
use tokio::time::sleep;
use tokio_postgres::{
    Client,
    error::{DbError, Severity},
};

use crate::protocol::sqlstate;

/// Each unsound object as `kind name: problem`.
pub async fn problems(client: &Client) -> Result<Vec<String>> {
    let mut report = rows(client, "validate database").await?;
    report.retain(|row| row[3] != "NULL");
    Ok(report
        .iter()
        .map(|row| format!("{} {}: {}", row[0], row[1], row[3]))
        .collect())
}

#[track_caller]
fn assert_problems(found: Vec<String>, expected: &[(&str, &str)]) {
    let fits = |(found, (object, problem)): (&String, &(&str, &str))| {
        found.to_lowercase().starts_with(object) && found.contains(problem)
    };
    assert!(
        found.len() == expected.len() && found.iter().zip(expected).all(fits),
        "{found:#?}"
    );
}

/// A third instance with no SQL, through which a test can break the SQL layer's rules.
pub async fn bare_engine(cluster: &Cluster) -> Result<Database> {
    let mut options = Options::new(cluster.nodes(), sim::DATABASE, 3, "client:7500");
    (options.cache_bytes, options.log_bytes) = (4 << 20, 4 << 20);
    Ok(Database::open(cluster.transport(), options).await?)
}

async fn segment(client: &Client, name: &str) -> Result<Segment> {
    let row = client
        .query_one("select segment from sys.obj$ where name = $1", &[&name])
        .await?;
    Segment::from_bytes(row.get(0)).context("no segment")
}

fn table_spec() -> SegmentSpec {
    SegmentSpec {
        kind: SegmentKind::Table,
        tablespace: "users".to_owned(),
        settings: ashlar_engine::SegmentSettings {
            pct_free: 0,
            ..Default::default()
        },
        owner: None,
    }
}

async fn first_entry(engine: &Database, index: Segment) -> Result<(Vec<u8>, RowId)> {
    let snapshot = engine.begin(Isolation::ReadCommitted).snapshot().await?;
    let mut entries = Entries::default();
    snapshot
        .index_scan(index, Bound::Unbounded, Bound::Unbounded)
        .next(&mut entries)
        .await?;
    Ok((entries.get(0).0.to_vec(), entries.get(0).1))
}

#[test]
fn every_object_is_listed() -> Result<()> {
    sim::scenario(async |cluster| {
        let client = cluster.connect(0).await?;
        // With more than one space map, and an index of three levels.
        client
            .batch_execute(
                "create tablespace tiny datafile size 16m blocksize 2k;
             create table t (n int, pad char(300)) tablespace tiny;
             insert into t select nullif(n % 10, 0), n from generate_series(1, 6000) n;
             insert into t select null, 'same' from generate_series(1, 3);
             create index on t (n); create unique index on t (pad, n) tablespace tiny;
             delete from t where n = 3",
            )
            .await?;
        let statement = client.prepare("validate database").await?;
        let columns = statement
            .columns()
            .iter()
            .map(|column| format!("{} {}", column.name(), column.type_()));
        assert!(columns.eq(["kind text", "name text", "blocks numeric", "problem text"]));
        let listed = client.query(&statement, &[]).await?.len();

        let mut report = rows(&cluster.connect(1).await?, "validate database").await?;
        let mut expected = rows(&client,
            "select replace(lower(segment_type), 'rollback', 'rollback segment'),
                    lower(case segment_type when 'ROLLBACK' then segment_name else owner || '.' || segment_name end),
                    blocks, null::text from dba_segments
             union all select 'data file', file_name, blocks, null from dba_data_files
             union all select 'data file', file_name, blocks, null from dba_temp_files").await?;
        report.sort();
        expected.sort();
        assert_eq!((report.len(), report), (listed, expected));
        Ok(())
    })
}

#[test]
fn entries_that_are_missing_stray_or_duplicated_are_found() -> Result<()> {
    sim::scenario(async |cluster| {
        let (client, engine) = (cluster.connect(0).await?, bare_engine(&cluster).await?);
        for name in ["missing", "stray", "moved", "twice", "garbled", "sound"] {
            client.batch_execute(&format!(
                "create table {name} (id int primary key); insert into {name} select generate_series(1, 500)"
            )).await?;
        }
        let mut transaction = engine.begin(Isolation::ReadCommitted);
        let index = segment(&client, "missing_pkey").await?;
        let (key, id) = first_entry(&engine, index).await?;
        transaction.index_delete(index, &key, id).await?;

        let index = segment(&client, "stray_pkey").await?;
        let (_, id) = first_entry(&engine, index).await?;
        transaction
            .index_insert(index, b"no row's key", id, true)
            .await?;

        // As many entries as rows, so that no count shows it.
        let index = segment(&client, "moved_pkey").await?;
        let (key, id) = first_entry(&engine, index).await?;
        transaction.index_delete(index, &key, id).await?;
        transaction
            .index_insert(index, b"no row's key", id, true)
            .await?;

        let (table, index) = (
            segment(&client, "twice").await?,
            segment(&client, "twice_pkey").await?,
        );
        let ((key, id), mut row, mut batch) = (
            first_entry(&engine, index).await?,
            Row::default(),
            Rows::default(),
        );
        transaction
            .snapshot()
            .await?
            .fetch(table, id, &mut row)
            .await?;
        batch.push(row.view());
        transaction.insert(table, &mut batch).await?;
        transaction
            .index_insert(index, &key, batch.get(0).0, false)
            .await?;

        row.clear();
        row.push(Some(&[1; 40]));
        batch.clear();
        batch.push(row.view());
        transaction
            .insert(segment(&client, "garbled").await?, &mut batch)
            .await?;

        assert_problems(problems(&client).await?, &[]);
        transaction.commit().await?;
        assert_problems(
            problems(&client).await?,
            &[
                (
                    "index system.missing_pkey",
                    "entries for 499 rows, and should have them for 500",
                ),
                ("index system.stray_pkey", "is stray"),
                ("index system.moved_pkey", "is stray"),
                ("index system.twice_pkey", "has the same key as another"),
                ("table system.garbled", "value is damaged"),
                ("index system.garbled_pkey", "cannot be compared"),
            ],
        );
        Ok(())
    })
}

#[test]
fn space_that_is_leaked_or_wrongly_freed_is_found() -> Result<()> {
    sim::scenario(async |cluster| {
        let (client, engine) = (cluster.connect(0).await?, bare_engine(&cluster).await?);
        client.batch_execute("create table freed (n int)").await?;
        let mut transaction = engine.begin(Isolation::ReadCommitted);
        transaction.create_segment(table_spec()).await?;
        transaction
            .drop_segment(segment(&client, "freed").await?)
            .await?;
        transaction.commit().await?;

        let options = SessionOptions {
            nodes: cluster.nodes(),
            name: "test".to_owned(),
            instance: None,
        };
        let session = Session::open(cluster.transport(), options).await?;
        let file = FileSpec {
            group: sim::GROUP.to_owned(),
            file_type: FileType::Data,
            block_size: 8192,
            blocks: 16,
            database: Some(sim::DATABASE.to_owned()),
            tag: 999,
            label: "forgotten".to_owned(),
            alias: None,
        };
        session.create_file(file).await?.complete().await?;
        assert_problems(
            problems(&client).await?,
            &[
                ("table system.freed", "a block that is free"),
                (
                    "data file +data/",
                    "8 blocks from block 24 of file 5 on are leaked",
                ),
                ("data file +data/", "the control file does not record it"),
            ],
        );
        Ok(())
    })
}

/// Makes, grows, changes and drops objects until `done`, through whatever happens to its instance.
async fn churn(cluster: &Cluster, instance: usize, done: &Cell<bool>) -> usize {
    let (t, mut rounds) = (format!("t{instance}"), 0);
    let script = [
        format!("drop tablespace if exists s{instance} including contents"),
        format!(
            "create tablespace s{instance} datafile size 256k autoextend on next 256k blocksize 2k"
        ),
        format!("create table {t} (id serial, k int, pad char(200)) tablespace s{instance}"),
        format!("create index on {t} (pad, k) tablespace s{instance}"),
        format!("insert into {t} (k, pad) select n, n * 37 % 101 from generate_series(1, 300) n"),
        format!("alter table {t} add unique (k)"),
        format!("update {t} set k = k + 1, pad = k where k > 200"),
        format!(
            "begin; delete from {t} where k < 90; insert into {t} (k) values (1); select pg_sleep(0.2); rollback"
        ),
        format!("truncate {t}"),
    ];
    while !done.get() {
        let round = async {
            let client = cluster.try_connect(instance).await?;
            for sql in &script {
                if let Err(error) = client.batch_execute(sql).await {
                    let severity = error.as_db_error().and_then(DbError::parsed_severity);
                    assert_ne!(severity, Some(Severity::Error), "{sql}: {error:?}");
                    return Err(error.into());
                }
            }
            anyhow::Ok(())
        };
        // A connection to a host that has lost power never answers.
        let outcome = tokio::time::timeout(Duration::from_secs(20), round).await;
        rounds += usize::from(matches!(outcome, Ok(Ok(()))));
        sleep(Duration::from_millis(50)).await;
    }
    rounds
}

#[test]
fn load_and_failures_raise_no_false_alarm() -> Result<()> {
    sim::scenario(async |cluster| {
        let seed = sim::chosen_seed().unwrap_or(1);
        let load = Load::open(
            &cluster,
            &cluster.connect(0).await?,
            seed,
            Duration::from_millis(400),
        )
        .await?;
        let done = Cell::new(false);
        let audits = async {
            for (auditor, victim) in [(0, [Host::Instance(1)]), (1, [Host::Instance(0)])] {
                let client = cluster.connect(auditor).await?;
                for round in 0..14 {
                    let fault = async {
                        sleep(Duration::from_millis(seed * 7 % 50)).await;
                        match round {
                            9 => cluster.crash(&victim).await,
                            10 => cluster.start(&victim).await,
                            _ => {}
                        }
                    };
                    assert_problems(tokio::join!(problems(&client), fault).0?, &[]);
                    sleep(Duration::from_millis(100)).await;
                }
            }
            load.progress(Duration::from_secs(60)).await
        };
        let audits = async {
            let outcome = load.run_during(&cluster, audits).await;
            done.set(true);
            outcome
        };
        let (outcome, first, second) =
            tokio::join!(audits, churn(&cluster, 0, &done), churn(&cluster, 1, &done));
        outcome?;
        assert!(first > 0 && second > 0);
        load.check(&cluster.connect(0).await?).await
    })
}

/// An index that has been overwritten stops the rollback before it reaches the row of `t`.
#[test]
fn a_failed_rollback_to_leaves_nothing_to_commit() -> Result<()> {
    sim::scenario(async |cluster| {
        let (client, engine) = (cluster.connect(0).await?, bare_engine(&cluster).await?);
        client
            .batch_execute("create table t (n int); create table damaged (n int primary key)")
            .await?;
        let damaged = segment(&client, "damaged_pkey").await?;
        client.batch_execute(
            "set statement_rollback = on; begin; savepoint s; insert into t values (1); insert into damaged values (1)",
        ).await?;
        let mut transaction = engine.begin(Isolation::ReadCommitted);
        transaction.drop_segment(damaged).await?;
        transaction.commit().await?;
        let mut transaction = engine.begin(Isolation::ReadCommitted);
        transaction.create_segment(table_spec()).await?;
        transaction.commit().await?;
        assert_eq!(
            sqlstate(client.batch_execute("rollback to s").await),
            "40001"
        );
        client.batch_execute("commit").await.ok();
        assert!(
            rows(&cluster.connect(1).await?, "table t")
                .await?
                .is_empty()
        );
        Ok(())
    })
}
