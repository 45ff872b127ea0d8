//! Spilling changes no result, and its space comes back however the statement ends.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ashlar_engine::{
    Allocation, Contents, DataFileSpec, Database, Error, Piece, TablespaceSpec, TemporarySpace,
};
use ashlar_tests::{
    integers, rows,
    sim::{self, Host::Instance},
};
use tokio::time::{sleep, timeout};
use tokio_postgres::Client;

use crate::db_check::{bare_engine, problems};
use crate::protocol::sqlstate;

const MB: usize = 1 << 20;
/// Sorts some 4 MB, and then sleeps on each row while it holds the space.
const SLOW_SORT: &str = "set work_mem = '256kB';
    select (select 1 from pg_sleep(n)) from (select n, repeat('x', 1000) pad from generate_series(1, 4000) n order by pad, n) s";

async fn number(client: &Client, sql: &str) -> Result<i64> {
    Ok(integers(client, sql).await?[0][0])
}

async fn disk_sorts(client: &Client) -> Result<i64> {
    let sql = "select value::bigint from v$sysstat where name = 'sorts (disk)'";
    number(client, sql).await
}

/// The extents of TEMP, which have 1 MB each and follow 128 KB of header.
async fn used_extents(client: &Client) -> Result<i64> {
    let sql = "select (bytes - free_bytes - 131072)::bigint / 1048576 from dba_temp_files";
    number(client, sql).await
}

async fn await_extents(client: &Client, wanted: impl Fn(i64) -> bool) -> Result<()> {
    let poll = async {
        while !wanted(used_extents(client).await?) {
            sleep(Duration::from_millis(20)).await;
        }
        Ok(())
    };
    timeout(Duration::from_secs(60), poll).await?
}

#[test]
fn results_do_not_depend_on_work_mem() -> Result<()> {
    sim::scenario(async |cluster| {
        let (roomy, tight) = (cluster.connect(0).await?, cluster.connect(1).await?);
        roomy
            .batch_execute(
                "create table t as select n, nullif(n * n % 1511, 4) k, nullif(n % 3, 0) few, n / 7.0::float8 f,
                     round(n % 900, n % 3) spelled, md5((n % 2500)::text) h from generate_series(1, 4000) n",
            )
            .await?;
        tight.batch_execute("set work_mem = '64kB'").await?;
        for (sql, ordered) in [
            ("select * from t order by k desc nulls last, few", true),
            ("select * from t order by h limit 1500 offset 700", true),
            (
                "select distinct on (h) h, n from t order by h desc, k, n",
                true,
            ),
            ("select distinct h, few from t", false),
            ("select spelled, count(*), min(h) from t group by 1", false),
            (
                "select k, sum(f), avg(n), stddev(f), max(h), array_agg(few), count(distinct few),
                     count(*) filter (where few = 1) from t group by k",
                false,
            ),
            (
                "select k, string_agg(distinct h, '-' order by h desc) from t group by k",
                false,
            ),
            (
                "select few, count(distinct h), sum(distinct f), sum(n) from t group by few",
                false,
            ),
            (
                "select h, few from t except all select h, few from t where n > 900",
                false,
            ),
            ("select h, few from t intersect select h, 1 from t", false),
            (
                "select a.n, b.h from t a join t b on a.k = b.k and a.n < b.n",
                false,
            ),
            (
                "select a.n, b.h from t a left join t b on a.k = b.n and b.few = 1",
                false,
            ),
            (
                "select a.h, b.h from t a full join t b on a.k = b.k and a.few < b.few",
                false,
            ),
            (
                "select a.n, b.* from (select * from t where n < 30) a full join (select * from t where n < 4001) b
                     on a.few = b.few and b.n between a.n * 150 and a.n * 150 + 9",
                false,
            ),
            (
                "select a.h, count(distinct c.h) from t a join t b on a.h = b.h join t c on c.n = b.k group by 1 order by 2, 1",
                true,
            ),
        ] {
            let before = disk_sorts(&tight).await?;
            let mut results = [rows(&roomy, sql).await?, rows(&tight, sql).await?];
            if !ordered {
                results.iter_mut().for_each(|rows| rows.sort());
            }
            ensure!(results[0].len() > 2 && results[0] == results[1], "{sql}");
            ensure!(disk_sorts(&tight).await? > before, "no spill: {sql}");
            ensure!(used_extents(&tight).await? == 0, "space is kept: {sql}");
        }
        assert_eq!(disk_sorts(&roomy).await?, 0);
        Ok(())
    })
}

#[test]
fn space_returns_when_the_instance_dies() -> Result<()> {
    sim::scenario(async |cluster| {
        // First while the runs are being written, and then while they are being read.
        for extents in [2, 4] {
            let (victim, other) = (cluster.connect(0).await?, cluster.connect(1).await?);
            let sorting = tokio::spawn(async move { victim.batch_execute(SLOW_SORT).await });
            await_extents(&other, |used| used >= extents).await?;
            if extents == 4 {
                sleep(Duration::from_secs(5)).await;
                assert_eq!(problems(&other).await?, [""; 0]);
            }
            ensure!(used_extents(&other).await? >= extents && !sorting.is_finished());
            cluster.crash(&[Instance(0)]).await;
            sorting.abort();
            await_extents(&other, |used| used == 0).await?;
            let reuse = "set work_mem = '64kB'; select sum(n) from (select n, repeat('y', 1000) pad from generate_series(1, 3000) n order by pad) s";
            assert_eq!(number(&other, reuse).await?, 3000 * 3001 / 2);
            cluster.start(&[Instance(0)]).await;
            assert_eq!(problems(&other).await?, [""; 0]);
        }
        Ok(())
    })
}

#[test]
fn space_returns_after_a_power_cut_of_the_whole_cluster() -> Result<()> {
    sim::scenario(async |cluster| {
        let (victim, other) = (cluster.connect(0).await?, cluster.connect(0).await?);
        let sorting = tokio::spawn(async move { victim.batch_execute(SLOW_SORT).await });
        await_extents(&other, |used| used >= 3).await?;
        // The allocations are durable now, so only a rollback can undo them.
        other.batch_execute("checkpoint").await?;
        cluster.crash(&cluster.hosts()).await;
        sorting.abort();
        cluster.start(&cluster.hosts()).await;
        let client = cluster.connect(1).await?;
        await_extents(&client, |used| used == 0).await?;
        assert_eq!(problems(&client).await?, [""; 0]);
        Ok(())
    })
}

#[test]
fn space_returns_when_the_statement_is_cancelled() -> Result<()> {
    sim::scenario(async |cluster| {
        let client = cluster.connect(0).await?;
        for ms in [5, 20, 45, 110, 300, 20_000] {
            (client.batch_execute(&format!("set statement_timeout = {ms}"))).await?;
            assert_eq!(sqlstate(client.batch_execute(SLOW_SORT).await), "57014");
            client.batch_execute("reset statement_timeout").await?;
            await_extents(&client, |used| used == 0).await?;
        }
        assert!(disk_sorts(&client).await? > 1);
        Ok(())
    })
}

#[test]
fn a_statement_that_fills_temp_is_undone_and_succeeds_once_there_is_space() -> Result<()> {
    sim::scenario(async |cluster| {
        let client = cluster.connect(0).await?;
        client.batch_execute("create table t (n int)").await?;
        let mut ballast = Vec::new();
        for megabytes in (0..12).rev().map(|power| 1 << power) {
            let sql = format!("create tablespace b{megabytes} datafile size {megabytes}m");
            match client.batch_execute(&sql).await {
                Ok(()) => ballast.push(megabytes),
                full => assert_eq!(sqlstate(full), "53100"),
            }
        }
        let insert = "insert into t select n from generate_series(1, 2000) n union all
            select n from (select n, repeat('x', 4000) pad from generate_series(1, 2000) n order by pad) s";
        (client.batch_execute("set work_mem = '1MB'; set statement_rollback = on")).await?;
        (client.batch_execute("begin; insert into t values (0)")).await?;
        let error = client.batch_execute(insert).await.err();
        let error = (error.as_ref().and_then(|it| it.as_db_error())).context("TEMP had room")?;
        assert_eq!(error.code().code(), "53100");
        assert!(
            error
                .message()
                .contains("temp segment in tablespace \"temp\""),
            "{error}"
        );
        assert_eq!(used_extents(&client).await?, 0);
        client.batch_execute("commit").await?;
        assert_eq!(number(&client, "select count(*) from t").await?, 1);

        (client.batch_execute(&format!("drop tablespace b{}", ballast[0]))).await?;
        client.batch_execute(insert).await?;
        assert_eq!(number(&client, "select count(*) from t").await?, 4001);
        Ok(())
    })
}

fn fixed_file(bytes: usize) -> DataFileSpec {
    DataFileSpec {
        group: None,
        bytes: bytes as u64,
        autoextend: None,
    }
}

async fn create_scratch(engine: &Database, bytes: usize, allocation: Allocation) -> Result<()> {
    let spec = TablespaceSpec {
        name: "scratch".to_owned(),
        contents: Contents::Temporary,
        block_size: None,
        allocation,
        files: vec![fixed_file(bytes)],
    };
    Ok(engine.create_tablespace(spec).await?)
}

fn pattern(length: usize) -> Vec<u8> {
    (0..length).map(|place| (place % 251) as u8).collect()
}

async fn read_all(space: &TemporarySpace, pieces: &[Piece]) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    for piece in pieces {
        bytes.extend(space.read(piece).await?);
    }
    Ok(bytes)
}

#[test]
fn a_full_temporary_tablespace_is_named_and_can_be_given_a_file() -> Result<()> {
    sim::scenario(async |cluster| {
        let engine = bare_engine(&cluster).await?;
        create_scratch(&engine, MB, Allocation::Uniform { bytes: 64 << 10 }).await?;
        let space = engine.temporary_space("scratch");
        // Pieces that are dropped make room for the next.
        for _ in 0..5 {
            space.write(&pattern(MB / 2)).await?;
        }
        let full = Error::TablespaceFull {
            tablespace: "scratch".to_owned(),
            kind: "temp segment",
        };
        assert_eq!(space.write(&pattern(MB)).await.err(), Some(full));

        // This takes two files, and more extents than one segment is given.
        engine
            .alter_tablespace(
                "scratch",
                ashlar_engine::TablespaceChange::AddFiles(vec![fixed_file(10 * MB)]),
            )
            .await?;
        let pieces = space.write(&pattern(7 * MB)).await?;
        // The segments' headers reach the disk, and must land on no data.
        engine.checkpoint().await?;
        assert!(read_all(&space, &pieces).await? == pattern(7 * MB));
        space.release().await?;
        let files = engine.data_files().await?;
        let own = files.iter().filter(|file| file.tablespace == "scratch");
        assert!(
            own.map(|file| file.bytes - file.free_bytes)
                .eq([128 << 10; 2])
        );

        // Whoever has the space next overwrites it, and the old pieces notice.
        let next = engine.temporary_space("scratch");
        let _kept = next.write(&pattern(MB)).await?;
        assert!(matches!(
            space.read(&pieces[0]).await,
            Err(Error::Corrupt(_))
        ));
        let misplaced = engine.temporary_space("users").write(b"x").await;
        assert!(matches!(misplaced, Err(Error::Invalid(_))));
        Ok(())
    })
}

#[test]
fn dropping_a_temporary_tablespace_fails_only_those_who_use_it() -> Result<()> {
    sim::scenario(async |cluster| {
        let (engine, client) = (bare_engine(&cluster).await?, cluster.connect(0).await?);
        for crashes in [false, true] {
            create_scratch(&engine, 4 * MB, Allocation::Auto).await?;
            let space = engine.temporary_space("scratch");
            let pieces = space.write(&pattern(MB)).await?;
            client.batch_execute("drop tablespace scratch").await?;
            for error in [
                space.read(&pieces[0]).await.err(),
                space.write(&pattern(MB)).await.err(),
            ] {
                assert!(
                    matches!(&error, Some(Error::NotFound(text)) if text.contains("\"scratch\"")),
                    "{error:?}"
                );
            }
            if crashes {
                // The others must roll back a segment whose file has gone.
                engine.close().await;
            } else {
                space.release().await?;
                engine.checkpoint().await?;
            }
            assert_eq!(problems(&client).await?, [""; 0]);
        }
        Ok(())
    })
}
