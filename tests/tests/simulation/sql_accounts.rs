//! Users and privileges. The administrator works on one instance, and the users on the other.

use std::time::Duration;

use anyhow::Result;
use ashlar_tests::{
    rows,
    sim::{self, Cluster, Host},
};
use tokio::time::sleep;
use tokio_postgres::Client;

const DENIED: &str = "42501";

async fn log_in(cluster: &Cluster, user: &str, password: &str) -> Result<Client, String> {
    let outcome = cluster
        .connect_as(1, cluster.login().user(user).password(password))
        .await;
    outcome.map_err(|error| code(error.downcast_ref().unwrap()))
}

fn code(error: &tokio_postgres::Error) -> String {
    error
        .code()
        .map_or("closed", |state| state.code())
        .to_owned()
}

/// Each statement gives these rows, or this SQLSTATE.
async fn expect(client: &Client, cases: &[(&str, &str)]) {
    for (sql, expected) in cases {
        let answer = match rows(client, sql).await {
            Ok(rows) => rows
                .iter()
                .map(|row| row.join(","))
                .collect::<Vec<_>>()
                .join(" "),
            Err(error) => code(&error),
        };
        assert_eq!(answer, *expected, "{sql}");
    }
}

/// The administrator, `ann` with a table `t`, and `bob`.
async fn three_users(cluster: &Cluster) -> Result<[Client; 3]> {
    let system = cluster.connect(0).await?;
    system.batch_execute("create user ann identified by Tiger; create user bob password 'b'; grant create session to ann, bob").await?;
    let ann = log_in(cluster, "ann", "Tiger").await.unwrap();
    ann.batch_execute("create table t (id serial primary key, pay int check (pay > 0), note text); insert into t (pay, note) values (5, 'hidden')").await?;
    Ok([system, ann, log_in(cluster, "bob", "b").await.unwrap()])
}

#[test]
fn a_user_needs_a_password_and_create_session() -> Result<()> {
    sim::scenario(async |cluster| {
        let system = cluster.connect(0).await?;
        expect(
            &system,
            &[
                ("create user ann identified by Tiger", ""),
                ("create user ann password 'x'", "42710"),
                ("create user bob", "42601"),
                ("create user bob password ''", "22023"),
                ("create user sys password 'x'", "22023"),
                ("create user bob password 'x' superuser", "0A000"),
                ("grant resource to ann", "0A000"),
                ("grant dba to public", "0LP01"),
                ("grant dba to nobody", "42704"),
                ("revoke dba from system", "0LP01"),
                ("drop user system", "55006"),
                ("drop user if exists sys", ""),
            ],
        )
        .await;
        assert_eq!(
            log_in(&cluster, "ann", "Tiger").await.err().unwrap(),
            "28000"
        );
        system.batch_execute("grant connect to ann").await?;
        assert_eq!(
            log_in(&cluster, "ann", "tiger").await.err().unwrap(),
            "28P01"
        );
        let ann = log_in(&cluster, "ann", "Tiger").await.unwrap();

        // As psql's \password sends it.
        let verifier = postgres_protocol::password::scram_sha_256(b"Lion");
        expect(
            &ann,
            &[
                (&format!("alter user ann password '{verifier}'"), ""),
                ("alter user system password 'x'", DENIED),
                ("show is_superuser", "off"),
            ],
        )
        .await;
        assert_eq!(
            log_in(&cluster, "ann", "Tiger").await.err().unwrap(),
            "28P01"
        );
        log_in(&cluster, "ann", "Lion").await.unwrap();
        let mistake = ann
            .batch_execute("alter user ann password 'a' 'hunter2'")
            .await
            .unwrap_err();
        assert!(!format!("{mistake:?}").contains("hunter2"));
        system
            .batch_execute("revoke create session from ann")
            .await?;
        assert_eq!(
            log_in(&cluster, "ann", "Lion").await.err().unwrap(),
            "28000"
        );
        Ok(())
    })
}

#[test]
fn each_privilege_allows_only_its_own_statements() -> Result<()> {
    sim::scenario(async |cluster| {
        let [_, ann, bob] = three_users(&cluster).await?;
        #[rustfmt::skip]
        let statements = [
            ("select pay from ann.t where id = 0", "select"),
            ("select (select 1 from ann.t where id = 0) where false", "select"),
            ("explain select 1 from ann.t", "select"),
            ("create table copied as select * from ann.t; drop table copied", "select"),
            ("select 1 from ann.t where id = 0 for update", "select update"),
            ("insert into ann.t (pay) values (1)", "insert"),
            ("insert into ann.t (pay) values (1) returning id", "insert select"),
            ("insert into ann.t values (1) on conflict (id) do update set pay = 2", "insert update"),
            ("insert into ann.t values (1) on conflict (id) do update set pay = t.pay", "insert update select"),
            ("update ann.t set pay = 3", "update"),
            ("update ann.t set pay = pay + 1", "update select"),
            ("update ann.t set pay = 3 returning *", "update select"),
            ("delete from ann.t where exists (select where note = '')", "delete select"),
            ("delete from ann.t where false", "delete"),
            ("truncate ann.t", "owning"),
            ("create index on ann.t (pay)", "owning"),
            ("alter table ann.t add x int", "owning"),
            ("drop table ann.t", "owning"),
            ("create table ann.u (n int)", "owning"),
            ("grant select on ann.t to bob", "owning"),
            ("select nextval('ann.t_id_seq')", "owning"),
            ("create table u (n int default nextval('ann.t_id_seq'))", "owning"),
        ];
        for mask in 0..16 {
            let held = ["select", "insert", "update", "delete"]
                .into_iter()
                .enumerate()
                .filter(|(bit, _)| mask >> bit & 1 == 1);
            let held: Vec<&str> = held.map(|(_, privilege)| privilege).collect();
            ann.batch_execute("revoke all on t from bob").await?;
            if mask > 0 {
                ann.batch_execute(&format!("grant {} on t to bob", held.join(", ")))
                    .await?;
            }
            for (sql, needed) in statements {
                let expected =
                    (!needed.split(' ').all(|it| held.contains(&it))).then(|| DENIED.to_owned());
                assert_eq!(
                    bob.batch_execute(sql).await.err().map(|it| code(&it)),
                    expected,
                    "{sql}, with {held:?}"
                );
            }
        }
        ann.batch_execute("revoke select on t from bob").await?;
        let violation = bob
            .batch_execute("update ann.t set pay = 0")
            .await
            .unwrap_err();
        assert!(code(&violation) == "23514" && !format!("{violation:?}").contains("hidden"));
        ann.batch_execute("delete from t; create unique index on t (note, pay); insert into t (pay, note) values (1, 'hidden'), (2, 'hidden')").await?;
        for (client, may_read) in [(&bob, false), (&ann, true)] {
            let duplicate = client
                .batch_execute("update ann.t set pay = 1")
                .await
                .unwrap_err();
            assert_eq!(
                (
                    &*code(&duplicate),
                    format!("{duplicate:?}").contains("hidden")
                ),
                ("23505", may_read)
            );
        }

        // A statement that is denied leaves no lock behind.
        expect(&bob, &[("begin; savepoint s; table ann.t", DENIED)]).await;
        ann.batch_execute("set statement_timeout = '5s'; truncate t")
            .await?;
        Ok(())
    })
}

#[test]
fn a_revoke_reaches_prepared_statements_and_open_transactions_at_once() -> Result<()> {
    sim::scenario(async |cluster| {
        let [system, _, bob] = three_users(&cluster).await?;
        for (privilege, sql) in [
            ("select on ann.t", "select pay from ann.t"),
            ("dba", "select username from dba_users"),
        ] {
            system
                .batch_execute(&format!("grant {privilege} to bob"))
                .await?;
            let prepared = bob.prepare(sql).await?;
            bob.batch_execute("begin isolation level repeatable read")
                .await?;
            bob.query(&prepared, &[]).await?;
            system
                .batch_execute(&format!("revoke {privilege} from bob"))
                .await?;
            assert_eq!(code(&bob.query(&prepared, &[]).await.unwrap_err()), DENIED);
            bob.batch_execute("rollback").await?;
        }
        Ok(())
    })
}

#[test]
fn storage_and_the_dba_views_need_dba() -> Result<()> {
    sim::scenario(async |cluster| {
        let [system, ann, bob] = three_users(&cluster).await?;
        #[rustfmt::skip]
        let guarded = [
            "create tablespace s datafile size 2m", "alter tablespace s add datafile size 2m", "drop tablespace s",
            "create rollback segment r", "create table u (n int) tablespace system", "checkpoint", "validate database",
            "table dba_tables", "table sys.dba_users", "table all_data_files", "table user_rollback_segs", "table v$asm_disk",
            "table sys.obj$", "table sys.auth$", "create user cy password 'c'", "grant dba to cy", "drop user cy",
        ];
        expect(&bob, &guarded.map(|sql| (sql, DENIED))).await;
        let visible = "select table_name from all_tables union all select relname from pg_class union all select segment_name from all_segments";
        expect(
            &bob,
            &[
                (visible, ""),
                ("select username from user_users", "BOB"),
                ("table user_sys_privs", "BOB,CREATE SESSION"),
            ],
        )
        .await;
        ann.batch_execute("grant select on t to public; grant usage on sequence t_id_seq to bob")
            .await?;
        expect(
            &bob,
            &[
                ("select owner, table_name from all_tables", "ANN,T"),
                ("select ann.t_id_seq.nextval from dual", "2"),
                ("select * from user_tab_privs", "BOB,ANN,T_ID_SEQ,SELECT"),
            ],
        )
        .await;
        system.batch_execute("grant dba to bob").await?;
        for sql in guarded {
            bob.batch_execute(sql).await?;
        }
        expect(
            &bob,
            &[
                ("table sys.user$", "42P01"),
                (
                    "select grantee from dba_role_privs order by 1",
                    "BOB SYSTEM",
                ),
            ],
        )
        .await;
        Ok(())
    })
}

#[test]
fn a_dropped_user_leaves_nothing_to_a_namesake() -> Result<()> {
    sim::scenario(async |cluster| {
        let [system, ann, bob] = three_users(&cluster).await?;
        ann.batch_execute("grant all on t to bob; create sequence s")
            .await?;
        bob.batch_execute("create table b (n int); grant select on b to ann")
            .await?;
        expect(&system, &[("create table ann.u (id serial, n int); create index u_n on ann.u (n); insert into ann.u (n) values (7)", ""), ("select count(*) from dba_objects where owner = 'ANN'", "7"), ("drop user ann", "2BP01")]).await;
        expect(&ann, &[("table u", "1,7")]).await;
        system
            .batch_execute(
                "drop user ann cascade; create user ann password 'new'; grant connect to ann",
            )
            .await?;
        expect(&ann, &[("select 1", "28000"), ("select 1", "closed")]).await;
        expect(
            &log_in(&cluster, "ann", "new").await.unwrap(),
            &[("table user_objects", ""), ("table bob.b", DENIED)],
        )
        .await;
        expect(
            &system,
            &[("select count(*) from sys.auth$ where base# <> 0", "0")],
        )
        .await;
        assert!(
            rows(&system, "validate database")
                .await?
                .iter()
                .all(|row| row[3] == "NULL")
        );
        Ok(())
    })
}

#[test]
fn a_grant_that_waits_for_a_dead_instance_holds_up_no_other_statement() -> Result<()> {
    sim::scenario(async |cluster| {
        let [system, ann, bob] = three_users(&cluster).await?;
        system.batch_execute("create table big (n int primary key); begin; insert into big select generate_series(1, 20000)").await?;
        cluster.kill(&[Host::Instance(0)]).await;
        let grant = async {
            ann.batch_execute("grant select on t to bob")
                .await
                .map(|()| sim::now())
        };
        let work = async {
            // Recovery is over once this answers, and the rollback has begun.
            bob.batch_execute("select 1").await?;
            sleep(Duration::from_millis(20)).await;
            bob.batch_execute("select 1").await.map(|()| sim::now())
        };
        let (granted, worked) = tokio::try_join!(grant, work)?;
        assert!(worked < granted, "{worked:?}, {granted:?}");
        expect(&bob, &[("select pay from ann.t", "5")]).await;
        Ok(())
    })
}
