//! Blocks as SQL shows them, and TRUNCATE when its instance dies.

use std::time::Duration;

use anyhow::Result;
use ashlar_tests::{
    integers, rows,
    sim::{self, Host},
};
use tokio::time::sleep;
use tokio_postgres::{Client, error::SqlState};

/// What the dump of a block of file 6 says of these parts.
async fn dump<const N: usize>(
    client: &Client,
    block: u32,
    parts: [&str; N],
) -> Result<[String; N]> {
    let all = rows(
        client,
        &format!("alter system dump datafile 6 block {block}"),
    )
    .await?;
    Ok(parts.map(|part| {
        all.iter()
            .find(|row| row[0] == part)
            .map_or(String::new(), |row| row[1].clone())
    }))
}

#[test]
fn a_dump_shows_how_rows_are_stored() -> Result<()> {
    sim::scenario(async |cluster| {
        let (one, two) = (cluster.connect(0).await?, cluster.connect(1).await?);
        one.batch_execute(
            "create tablespace d datafile size 1m;
             create table t (a text, b text, c text) initrans 3 tablespace d;
             create index on t (b) tablespace d;
             insert into t values (repeat('x', 250), null, null), (repeat('x', 251), null, 'secret'), ('x', 'secret', null)",
        ).await?;
        one.batch_execute("insert into t values (repeat('x', 6000)); update t set a = repeat('y', 4000) where b = 'secret'").await?;
        assert_eq!(
            dump(&two, 0, ["kind", "blocks"]).await?,
            ["file header", "128"]
        );
        assert_eq!(dump(&two, 1, ["units in use"]).await?, ["2"]);
        assert_eq!(
            dump(&two, 16, ["purpose", "high water mark", "extent 0"]).await?,
            ["table", "8", "8 blocks, from block 16 of file 6"]
        );
        assert_eq!(dump(&two, 17, ["kind"]).await?, ["space map"]);
        // 3 bytes of header. A length takes 1 byte up to 250, and 3 above. Trailing nulls take none.
        let [first, second, moved, last_itl, no_itl] =
            dump(&two, 18, ["row 0", "row 1", "row 2", "ITL 3", "ITL 4"]).await?;
        assert!(
            first.starts_with("head of 254 bytes, column lengths (250)"),
            "{first}"
        );
        assert!(
            second.starts_with("head of 265 bytes, column lengths (251, null, 6)"),
            "{second}"
        );
        assert!(
            moved.contains("column lengths (), continued at row 0 in block 19 of file 6"),
            "{moved}"
        );
        assert_eq!([last_itl, no_itl], ["unused", ""]);
        let [kind, entry] = dump(&two, 25, ["kind", "entry 0"]).await?;
        assert!(
            kind == "index leaf"
                && entry.starts_with("live")
                && entry.contains("row 2 in block 18"),
            "{entry}"
        );
        assert!(dump(&two, 127, ["kind"]).await?[0].starts_with("never formatted"));
        let past = two
            .batch_execute("alter system dump datafile 6 block 128")
            .await
            .unwrap_err();
        assert_eq!(past.code(), Some(&SqlState::INVALID_PARAMETER_VALUE));

        let held = "select status from v$bh where file# = 6 and block# = 18";
        assert_eq!(rows(&two, held).await?, [["scur"]]);
        one.batch_execute("delete from t").await?;
        assert_eq!(rows(&one, held).await?, [["xcur"]]);
        assert!(rows(&two, held).await?.is_empty());

        one.batch_execute("create user ann password 'a'; grant create session to ann")
            .await?;
        let ann = cluster
            .connect_as(1, cluster.login().user("ann").password("a"))
            .await?;
        for sql in [
            "alter system dump datafile 1 block 18",
            "alter user ann quota unlimited on d",
            "alter database datafile 6 resize 2m",
            "alter table system.t move",
            "analyze table system.t compute statistics",
        ] {
            assert_eq!(
                ann.batch_execute(sql).await.unwrap_err().code(),
                Some(&SqlState::INSUFFICIENT_PRIVILEGE),
                "{sql}"
            );
        }
        Ok(())
    })
}

/// The instance dies at each moment of the statement in turn. The survivor reads at once, before it has finished the dead one's work.
#[test]
fn a_truncate_whose_instance_dies_is_whole_or_undone() -> Result<()> {
    sim::scenario(async |cluster| {
        let survivor = cluster.connect(0).await?;
        survivor
            .batch_execute("create table t (n int primary key, pad char(500))")
            .await?;
        let mut unacknowledged = 0;
        for delay in (0..).step_by(2) {
            survivor
                .batch_execute(
                    "truncate t; insert into t select n, 'x' from generate_series(1, 300) n",
                )
                .await?;
            let doomed = cluster.connect(1).await?;
            let acknowledged = tokio::select! {
                biased;
                done = doomed.batch_execute("truncate t") => done.map(|()| true)?,
                () = sleep(Duration::from_millis(delay)) => false,
            };
            cluster.crash(&[Host::Instance(1)]).await;
            let counts = integers(
                &survivor,
                "select (select count(*) from t), count(*) from t where n > 0",
            )
            .await?;
            assert!(
                counts[0] == [0, 0] || counts[0] == [300, 300] && !acknowledged,
                "{counts:?} after {delay} ms"
            );
            unacknowledged += usize::from(counts[0] == [0, 0] && !acknowledged);
            cluster.start(&[Host::Instance(1)]).await;
            if acknowledged {
                break;
            }
        }
        assert!(
            unacknowledged > 0,
            "no crash fell between the commit and its answer"
        );
        let findings = rows(&survivor, "validate database").await?;
        assert!(findings.iter().all(|row| row[3] == "NULL"), "{findings:?}");
        Ok(())
    })
}
