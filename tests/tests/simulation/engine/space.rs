//! Space is taken as the rules say, and comes back.

use std::time::Duration;

use anyhow::Result;
use ashlar_engine::{
    Allocation, Autoextend, Contents, DataFileSpec, Database, Entries, Error, Isolation, LockMode,
    Rows, SegmentKind, TablespaceChange, TablespaceSpec,
};
use ashlar_tests::sim::storage_scenario;
use tokio::time::sleep;

use super::{Table, contents, index_key, open, open_pair, options, row, spec};

const KB: u64 = 1 << 10;
const MB: u64 = 1 << 20;

fn file(bytes: u64) -> DataFileSpec {
    DataFileSpec {
        group: None,
        bytes,
        autoextend: None,
    }
}

fn tablespace(
    name: &str,
    block_size: u32,
    allocation: Allocation,
    file: DataFileSpec,
) -> TablespaceSpec {
    TablespaceSpec {
        name: name.to_owned(),
        contents: Contents::Permanent,
        block_size: Some(block_size),
        allocation,
        files: vec![file],
    }
}

async fn used_bytes(database: &Database, tablespace: &str) -> Result<u64> {
    let files = database
        .data_files()
        .await?
        .into_iter()
        .filter(|file| file.tablespace == tablespace);
    Ok(files
        .map(|file| file.bytes - file.free_bytes - 128 * KB)
        .sum())
}

#[test]
fn extents_grow_with_the_segment_and_return_when_it_is_dropped() -> Result<()> {
    storage_scenario(async |cluster| {
        let (one, two) = open_pair(&cluster).await?;
        let growing = DataFileSpec {
            autoextend: Some(Autoextend {
                next_bytes: MB,
                max_bytes: None,
            }),
            ..file(MB)
        };
        one.create_tablespace(tablespace("t", 2048, Allocation::Auto, growing))
            .await?;
        // One row to a block: three times the cache, and more blocks than one space map covers.
        let (table, rows) = (Table::create(&one, "t").await?, contents(0..1400, 1200));
        table.fill(&two, &rows).await?;
        table.check_now(&one, &rows).await?;
        let sizes: Vec<u64> = one
            .extents(table.heap)
            .await?
            .iter()
            .map(|extent| extent.bytes)
            .collect();
        assert_eq!(sizes, [vec![64 * KB; 16], vec![MB; 2]].concat());

        let mut txn = one.begin(Isolation::ReadCommitted);
        txn.drop_segment(table.heap).await?;
        txn.create_segment(spec(SegmentKind::Table, "t")).await?;
        txn.rollback().await?;
        table.check_now(&two, &rows).await?;
        let mut txn = one.begin(Isolation::ReadCommitted);
        txn.drop_segment(table.heap).await?;
        txn.drop_segment(table.index).await?;
        txn.commit().await?;
        assert_eq!(used_bytes(&two, "t").await?, 0);
        let snapshot = two.begin(Isolation::ReadCommitted).snapshot().await?;
        assert_eq!(table.scan(&snapshot).await, Err(Error::SegmentGone));

        // Both caches, and the redo, still mention the dropped file.
        two.drop_tablespace("t").await?;
        drop((one, two, snapshot));
        sleep(Duration::from_millis(20)).await;
        assert_eq!(open(&cluster, 0).await?.data_files().await?.len(), 5);
        Ok(())
    })
}

#[test]
fn a_full_tablespace_refuses_until_it_gets_space() -> Result<()> {
    storage_scenario(async |cluster| {
        let database = open(&cluster, 0).await?;
        database
            .create_tablespace(tablespace(
                "t",
                32768,
                Allocation::Uniform { bytes: 256 * KB },
                file(MB + 128 * KB),
            ))
            .await?;
        let (table, mut rows) = (
            Table::create(&database, "t").await?,
            contents(0..10, 20_000),
        );
        table.fill(&database, &rows).await?;
        let more = contents(10..30, 40_000);
        let full = Error::TablespaceFull {
            tablespace: "t".to_owned(),
            kind: "table",
        };
        assert_eq!(table.fill(&database, &more).await, Err(full));
        table.check_now(&database, &rows).await?;

        assert!(matches!(
            database
                .alter_tablespace("t", TablespaceChange::AddFiles(vec![file(20 << 30)]))
                .await,
            Err(Error::GroupFull(_))
        ));
        database
            .alter_tablespace("t", TablespaceChange::AddFiles(vec![file(2 * MB)]))
            .await?;
        table.fill(&database, &more).await?;
        rows.extend(more);
        table.check_now(&database, &rows).await?;
        assert!(
            database
                .extents(table.heap)
                .await?
                .iter()
                .all(|extent| extent.bytes == 256 * KB)
        );
        Ok(())
    })
}

#[test]
fn a_dead_instances_uncommitted_segment_is_freed_before_ddl_runs() -> Result<()> {
    storage_scenario(async |cluster| {
        let (one, two) = open_pair(&cluster).await?;
        let mut txn = two.begin(Isolation::ReadCommitted);
        txn.lock(7, LockMode::Exclusive).await?;
        txn.create_segment(spec(SegmentKind::Table, "sysaux"))
            .await?;
        assert_eq!(used_bytes(&one, "sysaux").await?, 64 * KB);
        drop((txn, two));
        one.begin(Isolation::ReadCommitted)
            .lock(7, LockMode::Exclusive)
            .await?;
        assert_eq!(used_bytes(&one, "sysaux").await?, 0);
        Ok(())
    })
}

#[test]
fn churn_at_a_constant_row_count_leaves_table_index_and_undo_level() -> Result<()> {
    storage_scenario(async |cluster| {
        let (one, two) = open_pair(&cluster).await?;
        let table = Table::create(&one, "users").await?;
        table.fill(&one, &contents(0..200, 100)).await?;
        let mut sizes = Vec::new();
        for round in 0..40 {
            let mut txn = [&one, &two][round % 2].begin(Isolation::ReadCommitted);
            let snapshot = txn.snapshot().await?;
            for key in 0..200 {
                table.set(&mut txn, &snapshot, key, None).await?;
            }
            assert!(!table.insert(&mut txn, &contents(0..200, 100)).await?);
            txn.commit().await?;
            drop(snapshot);
            sleep(Duration::from_millis(300)).await;
            sizes.push((
                used_bytes(&one, "users").await?,
                used_bytes(&one, "undo").await?,
            ));
        }
        assert_eq!(sizes[19], sizes[39], "{sizes:?}");
        table.check_now(&two, &contents(0..200, 100)).await
    })
}

#[test]
fn undo_is_kept_for_the_retention_and_then_gives_too_old_never_a_wrong_row() -> Result<()> {
    storage_scenario(async |cluster| {
        let mut brief = options(&cluster, 0);
        (brief.undo_retention, brief.transactions) = (Duration::from_secs(20), 1);
        let (writer, reader) = (
            Database::open(cluster.transport(), brief).await?,
            open(&cluster, 1).await?,
        );
        let (table, rows) = (Table::create(&writer, "users").await?, contents(0..5, 900));
        table.fill(&writer, &rows).await?;
        let snapshot = reader.begin(Isolation::ReadCommitted).snapshot().await?;
        let churn = async || {
            for round in 0..200 {
                let mut txn = writer.begin(Isolation::ReadCommitted);
                table.put(&mut txn, 3, &[round; 900]).await?;
                txn.commit().await?;
            }
            Ok::<_, Error>(())
        };
        churn().await?;
        table.check(&snapshot, &rows).await?;
        sleep(Duration::from_secs(21)).await;
        churn().await?;
        assert_eq!(table.scan(&snapshot).await, Err(Error::SnapshotTooOld));
        Ok(())
    })
}

#[test]
fn a_private_rollback_segment_is_acquired_by_name_and_by_one_instance() -> Result<()> {
    storage_scenario(async |cluster| {
        let first = open(&cluster, 0).await?;
        first.create_rollback_segment("mine", "undo", false).await?;
        let open_with = async |instance, name: &str| {
            let mut options = options(&cluster, instance);
            options.rollback_segments = vec![name.to_owned()];
            Database::open(cluster.transport(), options).await
        };
        assert!(
            matches!(open_with(1, "other").await, Err(Error::Invalid(why)) if why.ends_with("(ORA-01534)"))
        );
        let second = open_with(1, "mine").await?;
        assert!(
            matches!(open_with(2, "mine").await, Err(Error::Invalid(why)) if why.ends_with("(ORA-01637)"))
        );
        let owners = async || {
            Ok::<_, Error>(
                first
                    .rollback_segments()
                    .await?
                    .iter()
                    .map(|segment| (segment.public, segment.instance))
                    .collect::<Vec<_>>(),
            )
        };
        assert_eq!(
            owners().await?,
            [
                (true, Some(1)),
                (true, Some(1)),
                (false, Some(2)),
                (true, Some(2))
            ]
        );

        // A stopped instance's public segment goes back to the pool, and its private one to nobody.
        second.close().await;
        let _third = open(&cluster, 2).await?;
        assert_eq!(
            owners().await?,
            [
                (true, Some(1)),
                (true, Some(1)),
                (false, None),
                (true, Some(3)),
                (true, Some(3))
            ]
        );
        Ok(())
    })
}

#[test]
fn an_index_loads_from_interleaved_batches() -> Result<()> {
    storage_scenario(async |cluster| {
        let database = open(&cluster, 0).await?;
        let (table, expected) = (
            Table::create(&database, "users").await?,
            contents(0..3000, 1),
        );
        let (mut txn, mut rows) = (database.begin(Isolation::ReadCommitted), Rows::default());
        expected
            .iter()
            .for_each(|(key, value)| rows.push(row(*key, value).view()));
        txn.insert(table.heap, &mut rows).await?;
        for batch in [1, 0, 2] {
            let mut entries = Entries::default();
            (batch..3000)
                .step_by(3)
                .for_each(|key| entries.push(&index_key(key as u32), rows.get(key).0));
            txn.index_load(table.index, &entries).await?;
        }
        table.check(&txn.snapshot().await?, &expected).await?;
        let too_long = txn
            .index_insert(table.index, &[0; 700], rows.get(0).0, false)
            .await;
        assert_eq!(
            too_long,
            Err(Error::KeyTooLong {
                length: 700,
                limit: 641
            })
        );
        Ok(())
    })
}

#[test]
fn a_database_works_at_every_block_size() -> Result<()> {
    storage_scenario(async |cluster| {
        for block_size in [2048, 4096, 8192, 16384, 32768] {
            let mut options = options(&cluster, 0);
            (options.database, options.block_size) = (format!("blocks{block_size}"), block_size);
            let database = Database::open(cluster.transport(), options).await?;
            let (table, rows) = (
                Table::create(&database, "users").await?,
                contents(0..4, 30_000),
            );
            table.fill(&database, &rows).await?;
            let mut txn = database.begin(Isolation::ReadCommitted);
            table.put(&mut txn, 1, &[0; 70_000]).await?;
            txn.rollback().await?;
            table.check_now(&database, &rows).await?;
            database.close().await;
        }
        Ok(())
    })
}

#[test]
fn long_rows_fit_where_short_ones_were_deleted() -> Result<()> {
    storage_scenario(async |cluster| {
        let database = open(&cluster, 0).await?;
        database
            .create_tablespace(tablespace("t", 8192, Allocation::Auto, file(MB)))
            .await?;
        let table = Table {
            index: Table::create(&database, "users").await?.index,
            ..Table::create(&database, "t").await?
        };
        // 832 KB are left for the table, and each load takes three quarters of that.
        table.fill(&database, &contents(0..2000, 300)).await?;
        let mut txn = database.begin(Isolation::ReadCommitted);
        let snapshot = txn.snapshot().await?;
        for key in 0..2000 {
            table.set(&mut txn, &snapshot, key, None).await?;
        }
        txn.commit().await?;
        table.fill(&database, &contents(0..72, 8300)).await?;
        table.check_now(&database, &contents(0..72, 8300)).await
    })
}

#[test]
fn a_snapshot_sees_a_segment_only_if_it_sees_the_commit_that_made_it() -> Result<()> {
    storage_scenario(async |cluster| {
        let (one, two) = open_pair(&cluster).await?;
        let mut creator = one.begin(Isolation::RepeatableRead);
        creator.snapshot().await?;
        let segment = creator
            .create_segment(spec(SegmentKind::Table, "users"))
            .await?;
        assert!(creator.snapshot().await?.sees(segment).await?);
        two.extents(segment).await?;
        let during = two.begin(Isolation::RepeatableRead).snapshot().await?;
        creator.commit().await?;
        assert!(!during.sees(segment).await?);
        assert!(
            two.begin(Isolation::RepeatableRead)
                .snapshot()
                .await?
                .sees(segment)
                .await?
        );
        Ok(())
    })
}
