//! The B-tree against an ordered set, and the extent bitmap against a list of flags.

use std::collections::BTreeSet;
use std::ops::{Bound, RangeBounds};

use anyhow::Result;
use ashlar_engine::{
    Allocation, Contents, DataFileSpec, Database, Entries, Error, Isolation, RowId, Rows, Segment,
    SegmentKind, Snapshot, TablespaceSpec,
};
use ashlar_tests::{Random, sim};

use super::{open_pair, row, spec};

type Model = BTreeSet<(Vec<u8>, RowId)>;

/// Few enough to repeat, and of every length that three to a node allows.
fn draw_key(random: &Random) -> Vec<u8> {
    let stem = random.below(150);
    let length = [0, 1, 5, 60, 600][stem as usize % 5];
    [&[stem as u8][..], &vec![b'k'; length]].concat()
}

async fn assert_ranges(
    snapshot: &Snapshot,
    index: Segment,
    model: &Model,
    random: &Random,
) -> Result<()> {
    let bound = || match random.below(3) {
        0 => Bound::Unbounded,
        1 => Bound::Included(draw_key(random)),
        _ => Bound::Excluded(draw_key(random)),
    };
    for range in [
        (Bound::Unbounded, Bound::Unbounded),
        (bound(), bound()),
        (bound(), bound()),
    ] {
        let mut scan = snapshot.index_scan(index, range.0.clone(), range.1.clone());
        let (mut entries, mut found) = (Entries::default(), Vec::new());
        while scan.next(&mut entries).await? {
            found.extend(entries.iter().map(|(key, id)| (key.to_vec(), id)));
        }
        assert!(
            found
                .iter()
                .eq(model.iter().filter(|(key, _)| range.contains(key))),
            "in {range:?}"
        );
    }
    Ok(())
}

#[test]
fn an_index_behaves_as_an_ordered_set() -> Result<()> {
    sim::storage_scenario(async |cluster| {
        let random = Random::new(sim::chosen_seed().unwrap_or(1));
        let databases: [Database; 2] = open_pair(&cluster).await?.into();
        let mut txn = databases[0].begin(Isolation::ReadCommitted);
        let index = txn
            .create_segment(spec(SegmentKind::Index, "users"))
            .await?;
        txn.commit().await?;
        let mut model = Model::new();
        for round in 0..40 {
            let database = &databases[random.index(2)];
            let (mut txn, mut changed) = (database.begin(Isolation::ReadCommitted), model.clone());
            for _ in 0..random.below(80) {
                // It grows, shrinks, and grows again into the room that this left.
                let deletes = random.below(10) < [2, 9, 3, 5][round / 10];
                let old = changed.iter().nth(random.index(changed.len() + 1)).cloned();
                if let Some(entry) = old.filter(|_| deletes) {
                    txn.index_delete(index, &entry.0, entry.1).await?;
                    changed.remove(&entry);
                } else {
                    let entry = (
                        draw_key(&random),
                        RowId::from_bytes(random.below(50).to_be_bytes()),
                    );
                    if changed.insert(entry.clone()) {
                        txn.index_insert(index, &entry.0, entry.1, false).await?;
                    }
                }
            }
            if random.below(4) == 0 {
                txn.rollback().await?;
            } else {
                txn.commit().await?;
                model = changed;
            }
            // A deleted entry is a candidate until the reader's instance has heard of the commit.
            tokio::time::sleep(std::time::Duration::from_millis(600)).await;
            let snapshot = databases[random.index(2)]
                .begin(Isolation::ReadCommitted)
                .snapshot()
                .await?;
            assert_ranges(&snapshot, index, &model, &random).await?;
        }
        Ok(())
    })
}

#[test]
fn extents_are_the_first_free_units_and_all_come_back() -> Result<()> {
    const UNIT: u64 = 64 << 10;
    const HEADER_UNITS: u64 = 2;
    const UNITS: usize = 30;
    sim::storage_scenario(async |cluster| {
        let random = Random::new(sim::chosen_seed().unwrap_or(1));
        let databases: [Database; 2] = open_pair(&cluster).await?.into();
        let file = DataFileSpec {
            group: None,
            bytes: (HEADER_UNITS + UNITS as u64) * UNIT,
            autoextend: None,
        };
        let tablespace = TablespaceSpec {
            name: "small".to_owned(),
            contents: Contents::Permanent,
            block_size: None,
            allocation: Allocation::Uniform { bytes: UNIT },
            files: vec![file],
        };
        databases[0].create_tablespace(tablespace).await?;
        let mut owners: [Option<Segment>; UNITS] = [None; UNITS];
        let mut refusals = 0;
        for _ in 0..150 {
            let database = &databases[random.index(2)];
            let mut txn = database.begin(Isolation::ReadCommitted);
            let (mut after, mut free) = (owners, (0..UNITS).filter(|&unit| owners[unit].is_none()));
            if let Some(doomed) = owners[random.index(UNITS)].filter(|_| random.below(3) == 0) {
                txn.drop_segment(doomed).await?;
                after = owners.map(|owner| owner.filter(|&owner| owner != doomed));
            } else {
                let segment = match txn.create_segment(spec(SegmentKind::Table, "small")).await {
                    Err(Error::TablespaceFull { .. }) if free.next().is_none() => {
                        refusals += 1;
                        continue;
                    }
                    other => other?,
                };
                let mut rows = Rows::default();
                (0..random.pick(&[0, 0, 70]) as u32)
                    .for_each(|key| rows.push(row(key, &[0; 1500]).view()));
                match txn.insert(segment, &mut rows).await {
                    Ok(()) | Err(Error::TablespaceFull { .. }) => {}
                    Err(error) => return Err(error.into()),
                }
                for extent in database.extents(segment).await? {
                    let unit = free.next().expect("it took a unit that was not free");
                    assert_eq!(
                        (u64::from(extent.first_block) * 2048, extent.bytes),
                        ((HEADER_UNITS + unit as u64) * UNIT, UNIT)
                    );
                    after[unit] = Some(segment);
                }
            }
            if random.below(4) == 0 {
                txn.rollback().await?;
            } else {
                txn.commit().await?;
                owners = after;
            }
            let files = databases[random.index(2)].data_files().await?;
            let free_units = owners.iter().filter(|owner| owner.is_none()).count() as u64;
            assert_eq!(
                files.last().map(|file| file.free_bytes),
                Some(free_units * UNIT)
            );
        }
        assert!(refusals > 0, "the tablespace never filled");
        Ok(())
    })
}
