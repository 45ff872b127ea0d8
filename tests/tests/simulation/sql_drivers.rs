//! What drivers rely on: binary values, cached plans, portals, and the end of a deadlock.

use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;
use ashlar_tests::{integers, rows, sim};
use tokio_postgres::{AsyncMessage, NoTls, types::Type};

use crate::protocol::sqlstate;

#[test]
fn binary_values_mean_what_their_text_does() -> Result<()> {
    sim::scenario(async |cluster| {
        let client = cluster.connect(0).await?;
        client.batch_execute("create table t (a int2, b int4, c int8, d real, e float8, f char(3), g bool, h bytea, i timestamp, j timestamptz)").await?;
        let (bytes, time) = (
            vec![0u8, 255],
            UNIX_EPOCH + Duration::from_micros(86_400_000_001),
        );
        let insert = "insert into t values ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)";
        client
            .execute(
                insert,
                &[
                    &-2i16,
                    &i32::MAX,
                    &i64::MIN,
                    &0.1f32,
                    &-1e300,
                    &"é",
                    &true,
                    &bytes,
                    &time,
                    &time,
                ],
            )
            .await?;
        assert_eq!(
            rows(&client, "select * from t").await?[0].join("|"),
            "-2|2147483647|-9223372036854775808|0.1|-1e+300|é  |t|\\x00ff|1970-01-02 00:00:00.000001|1970-01-02 00:00:00.000001+00"
        );
        let row = client
            .query_one(
                "select *, array[b, null] from t where b = any($1)",
                &[&vec![7, i32::MAX]],
            )
            .await?;
        assert_eq!(
            (row.get(0), row.get(1), row.get(2)),
            (-2i16, i32::MAX, i64::MIN)
        );
        assert_eq!(
            (row.get(3), row.get(4), row.get(5), row.get(6)),
            (0.1f32, -1e300, "é  ", true)
        );
        assert_eq!((row.get(7), row.get(8), row.get(9)), (bytes, time, time));
        assert_eq!(row.get::<_, Vec<Option<i32>>>(10), [Some(i32::MAX), None]);
        Ok(())
    })
}

#[test]
fn a_prepared_statement_follows_ddl_on_another_instance() -> Result<()> {
    sim::scenario(async |cluster| {
        let (user, definer) = (cluster.connect(0).await?, cluster.connect(1).await?);
        definer
            .batch_execute("create table t (id int, v int); insert into t values (1, 10)")
            .await?;
        let insert = user.prepare("insert into t values ($1, $2)").await?;
        let find = user
            .prepare_typed("select v from t where id = $1", &[Type::INT8])
            .await?;
        let all = user.prepare("select * from t").await?;
        user.execute(&insert, &[&2, &20]).await?;

        definer
            .batch_execute("alter table t add primary key (id)")
            .await?;
        assert_eq!(sqlstate(user.execute(&insert, &[&2, &21]).await), "23505");
        user.execute(&insert, &[&3, &30]).await?;
        assert_eq!(
            integers(&definer, "select v from t where id = 3").await?,
            [[30]]
        );
        assert_eq!(user.query_one(&find, &[&3i64]).await?.get::<_, i32>(0), 30);
        assert!(user.query(&find, &[&(1i64 << 32 | 3)]).await?.is_empty());

        definer.batch_execute("truncate t").await?;
        assert!(user.query(&all, &[]).await?.is_empty());
        definer.batch_execute("alter table t add w int").await?;
        assert_eq!(sqlstate(user.query(&all, &[]).await), "0A000");
        definer.batch_execute("drop table t").await?;
        assert_eq!(sqlstate(user.query(&find, &[&3i64]).await), "42P01");
        Ok(())
    })
}

#[test]
fn ddl_warns_only_when_it_commits_changes_of_a_block() -> Result<()> {
    sim::scenario(async |cluster| {
        let (client, mut connection) = cluster
            .login()
            .connect_raw(cluster.socket(0).await?, NoTls)
            .await?;
        let notices = tokio::spawn(async move {
            let mut states = Vec::new();
            while let Some(Ok(message)) =
                std::future::poll_fn(|task| connection.poll_message(task)).await
            {
                if let AsyncMessage::Notice(notice) = message {
                    states.push(format!("{} {}", notice.severity(), notice.code().code()));
                }
            }
            states
        });
        client
            .batch_execute("create table t (n int); insert into t values (1); truncate t")
            .await?;
        client.batch_execute("begin; table t; truncate t; insert into t values (1); drop table if exists missing; commit").await?;
        drop(client);
        assert_eq!(notices.await?, ["WARNING 01000", "NOTICE 00000"]);
        Ok(())
    })
}

#[test]
fn a_portal_keeps_its_snapshot() -> Result<()> {
    sim::scenario(async |cluster| {
        let (mut reader, writer) = (cluster.connect(0).await?, cluster.connect(1).await?);
        writer
            .batch_execute(
                "create table t as select n, repeat('x', 100) pad from generate_series(1, 3000) n",
            )
            .await?;
        let transaction = reader.transaction().await?;
        let portal = transaction.bind("select n from t", &[]).await?;
        let mut read = transaction.query_portal(&portal, 10).await?;
        writer
            .batch_execute("delete from t where n % 2 = 0")
            .await?;
        transaction.batch_execute("update t set n = 0").await?;
        read.extend(transaction.query_portal(&portal, 0).await?);
        assert_eq!(
            read.iter().map(|row| row.get::<_, i32>(0)).sum::<i32>(),
            3000 * 3001 / 2
        );
        Ok(())
    })
}

#[test]
fn a_deadlock_across_instances_has_one_victim() -> Result<()> {
    sim::scenario(async |cluster| {
        let clients = [cluster.connect(0).await?, cluster.connect(1).await?];
        clients[0]
            .batch_execute(
                "create table t (id int primary key, v int); insert into t values (0, 0), (1, 0)",
            )
            .await?;
        let cycles = [
            [
                "update t set v = v + 1 where id = 0",
                "update t set v = v + 1 where id = 1",
            ],
            ["insert into t values (2, 1)", "insert into t values (3, 1)"],
        ];
        for [first, second] in cycles {
            clients[0].batch_execute(&format!("begin; {first}")).await?;
            clients[1]
                .batch_execute(&format!("begin; {second}"))
                .await?;
            let outcomes = tokio::join!(
                clients[0].batch_execute(second),
                clients[1].batch_execute(first)
            );
            let failures: Vec<_> = [outcomes.0, outcomes.1]
                .into_iter()
                .filter(Result::is_err)
                .map(sqlstate)
                .collect();
            assert_eq!(failures, ["40P01"]);
            for client in &clients {
                client.batch_execute("commit").await?;
            }
        }
        assert_eq!(integers(&clients[1], "select v from t").await?, [[1]; 4]);
        Ok(())
    })
}

#[test]
fn a_sequence_never_repeats_across_instances_and_crashes() -> Result<()> {
    sim::scenario(async |cluster| {
        cluster
            .connect(0)
            .await?
            .batch_execute("create table t (id serial, round int)")
            .await?;
        for round in 0..2 {
            let (first, second) = (cluster.connect(0).await?, cluster.connect(1).await?);
            let insert =
                format!("insert into t (round) select {round} from generate_series(1, 150)");
            tokio::try_join!(first.batch_execute(&insert), second.batch_execute(&insert))?;
            let instances = [sim::Host::Instance(0), sim::Host::Instance(1)];
            cluster.crash(&instances).await;
            cluster.start(&instances).await;
        }
        assert_eq!(
            integers(
                &cluster.connect(1).await?,
                "select count(distinct id) from t"
            )
            .await?,
            [[600]]
        );
        Ok(())
    })
}

/// Gives each statement ever more time, so that the time runs out at each of its steps.
#[test]
fn storage_ddl_that_is_cancelled_has_done_nothing() -> Result<()> {
    sim::scenario(async |cluster| {
        let (client, observer) = (cluster.connect(0).await?, cluster.connect(1).await?);
        let state = "select (select count(*) from dba_data_files), (select count(*) from dba_tables), \
                     (select count(*) from dba_rollback_segs)";
        for sql in [
            "create tablespace brief datafile size 2m",
            "alter tablespace brief add datafile size 2m",
            "create table t (n int) tablespace brief",
            "drop tablespace brief including contents",
            "create rollback segment spare",
        ] {
            let before = integers(&observer, state).await?;
            for limit_ms in 1.. {
                client
                    .batch_execute(&format!("set statement_timeout = {limit_ms}"))
                    .await?;
                let outcome = client.batch_execute(sql).await;
                if outcome.is_ok() {
                    break;
                }
                assert_eq!(sqlstate(outcome), "57014", "{sql}");
                tokio::time::sleep(Duration::from_millis(100)).await;
                assert_eq!(
                    integers(&observer, state).await?,
                    before,
                    "{sql} in {limit_ms} ms"
                );
            }
            assert_ne!(integers(&observer, state).await?, before, "{sql}");
        }
        Ok(())
    })
}
