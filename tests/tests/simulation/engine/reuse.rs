//! Index blocks are used again, and extent maps outgrow their header, while readers carry on.

use std::ops::{Bound, Range};
use std::time::Duration;

use anyhow::Result;
use ashlar_engine::{
    Allocation, Contents, DataFileSpec, Database, Entries, Isolation, SegmentKind, TablespaceSpec,
};
use ashlar_tests::sim::storage_scenario;
use tokio::time::sleep;

use super::{Table, contents, open, open_pair};

/// Long enough for the instances to learn that no snapshot is old.
const SETTLING: Duration = Duration::from_secs(1);

async fn delete(table: Table, database: &Database, keys: impl Iterator<Item = u32>) -> Result<()> {
    let mut txn = database.begin(Isolation::ReadCommitted);
    let snapshot = txn.snapshot().await?;
    for key in keys {
        table.set(&mut txn, &snapshot, key, None).await?;
    }
    Ok(txn.commit().await?)
}

async fn index_blocks(table: Table, database: &Database) -> Result<u32> {
    Ok(database.segment_info(table.index).await?.high_water)
}

async fn audit(table: Table, database: &Database) -> Result<()> {
    for (segment, kind) in [
        (table.heap, SegmentKind::Table),
        (table.index, SegmentKind::Index),
    ] {
        assert_eq!(database.check_segment(segment, kind).await?.problem, None);
    }
    let mut check = database
        .begin(Isolation::ReadCommitted)
        .snapshot()
        .await?
        .check_index(table.index);
    while check.next(&mut Entries::default(), &mut Vec::new()).await? {}
    Ok(())
}

fn batch(number: u32) -> Range<u32> {
    number * 300..(number + 1) * 300
}

#[test]
fn a_queue_keeps_its_index_level_once_no_snapshot_is_old() -> Result<()> {
    storage_scenario(async |cluster| {
        let (one, two) = open_pair(&cluster).await?;
        let table = Table::create(&one, "users").await?;
        table.fill(&one, &contents(batch(0), 8)).await?;
        let each = index_blocks(table, &one).await?;
        let mut old = Some(two.begin(Isolation::ReadCommitted).snapshot().await?);
        for round in 1..16 {
            table.fill(&one, &contents(batch(round), 8)).await?;
            delete(table, &two, batch(round - 1)).await?;
            if let Some(old) = old.take_if(|_| round == 3) {
                table.check(&old, &contents(batch(0), 8)).await?;
            }
            sleep(SETTLING).await;
        }
        table.check_now(&one, &contents(batch(15), 8)).await?;
        // The old snapshot made it hold four batches. Without reuse it would hold sixteen.
        assert!(index_blocks(table, &two).await? <= 4 * each);
        audit(table, &two).await
    })
}

#[test]
fn the_leaves_of_a_rolled_back_load_are_used_again() -> Result<()> {
    storage_scenario(async |cluster| {
        let database = open(&cluster, 0).await?;
        let table = Table::create(&database, "users").await?;
        let mut sizes = Vec::new();
        for round in 0..6 {
            let mut txn = database.begin(Isolation::ReadCommitted);
            table.insert(&mut txn, &contents(batch(round), 8)).await?;
            txn.rollback().await?;
            sizes.push(index_blocks(table, &database).await?);
        }
        assert!(sizes[5] < 2 * sizes[0], "{sizes:?}");
        table.check_now(&database, &contents(0..0, 8)).await?;
        audit(table, &database).await
    })
}

#[test]
fn a_scan_and_a_rollback_find_entries_that_were_coalesced_meanwhile() -> Result<()> {
    storage_scenario(async |cluster| {
        let (one, two) = open_pair(&cluster).await?;
        let (table, mut rows) = (Table::create(&one, "users").await?, contents(0..1200, 8));
        table.fill(&one, &rows).await?;
        let full = index_blocks(table, &one).await?;
        rows.retain(|key, _| key % 4 == 0);
        delete(table, &one, (0..1200).filter(|key| key % 4 != 0)).await?;
        sleep(SETTLING).await;

        let mut undecided = one.begin(Isolation::ReadCommitted);
        let snapshot = undecided.snapshot().await?;
        table.set(&mut undecided, &snapshot, 600, None).await?;
        table.insert(&mut undecided, &contents(601..602, 8)).await?;
        let mut scan = snapshot.index_scan(table.index, Bound::Unbounded, Bound::Unbounded);
        let (mut entries, mut keys) = (Entries::default(), Vec::new());
        while scan.next(&mut entries).await? {
            if keys.is_empty() {
                two.coalesce_index(table.index).await?;
                // Three quarters of the leaves are free, so half as many keys again need no more.
                table.fill(&two, &contents(2000..2600, 8)).await?;
            }
            keys.extend(
                entries
                    .iter()
                    .map(|(key, _)| u32::from_be_bytes(key[..4].try_into().unwrap())),
            );
        }
        keys.retain(|key| *key < 2000 && *key != 601);
        assert!(keys.iter().eq(rows.keys()));
        assert_eq!(index_blocks(table, &one).await?, full);
        undecided.rollback().await?;
        rows.extend(contents(2000..2600, 8));
        table.check_now(&two, &rows).await?;
        audit(table, &one).await
    })
}

#[test]
fn an_extent_map_goes_on_in_pages_through_a_crash_and_a_truncation() -> Result<()> {
    const UNIT: u64 = 64 << 10;
    storage_scenario(async |cluster| {
        let database = open(&cluster, 0).await?;
        let file = DataFileSpec {
            group: None,
            bytes: 20 << 20,
            autoextend: None,
        };
        let allocation = Allocation::Uniform { bytes: UNIT };
        database
            .create_tablespace(TablespaceSpec {
                name: "t".to_owned(),
                contents: Contents::Permanent,
                block_size: Some(2048),
                allocation,
                files: vec![file],
            })
            .await?;
        let mut table = Table::create(&database, "t").await?;
        // The header lists 48 extents and a page 201, so 260 need two pages. The rows, one to a block, reach into the second.
        database
            .allocate_extents(table.heap, Some(259 * UNIT))
            .await?;
        let rows = contents(0..8000, 1200);
        table.fill(&database, &rows).await?;
        drop(database);
        sleep(Duration::from_millis(20)).await;

        let database = open(&cluster, 0).await?;
        let extents = async |table: Table| database.extents(table.heap).await.map(|all| all.len());
        assert_eq!(extents(table).await?, 260);
        // With the header, 8 space maps and 2 pages, that is 8,011 blocks, and 32 make an extent.
        database.deallocate_unused(table.heap, None).await?;
        assert_eq!(extents(table).await?, 251);
        table.check_now(&database, &rows).await?;
        audit(table, &database).await?;

        for (reuse, left, rows) in [
            (true, 251, contents(0..1700, 1200)),
            (false, 1, contents(0..20, 1200)),
        ] {
            let mut txn = database.begin(Isolation::ReadCommitted);
            table = Table {
                heap: txn.truncate_segment(table.heap, reuse).await?,
                index: txn.truncate_segment(table.index, reuse).await?,
            };
            txn.commit().await?;
            table.fill(&database, &rows).await?;
            table.check_now(&database, &rows).await?;
            assert_eq!(extents(table).await?, left);
            let files = database
                .check_data_files(&[database.root_table(), table.heap, table.index])
                .await?;
            assert!(
                files.iter().all(|(_, verdict)| verdict.problem.is_none()),
                "{files:?}"
            );
        }
        Ok(())
    })
}
