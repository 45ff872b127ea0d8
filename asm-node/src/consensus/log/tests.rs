//! The log's records, across restarts and against literal bytes.

use ashlar_proto::asm;
use raft::Storage as _;

use super::*;
use crate::MemoryStorage;

fn entries(indexes: std::ops::RangeInclusive<u64>, term: u64) -> Vec<Entry> {
    indexes
        .map(|index| Entry {
            index,
            term,
            ..Default::default()
        })
        .collect()
}

fn save(log: &mut Log, records: &mut Records) {
    for (number, record) in log.take_unsaved() {
        match record {
            Some(record) => records.insert(number, record),
            None => records.remove(&number),
        };
    }
}

async fn founded() -> (Log, Catalog, Records) {
    let node = |(id, name): (u64, &str)| asm::Node {
        id,
        name: name.into(),
        voter: true,
        ..Default::default()
    };
    let catalog = Catalog::founded((1..).zip(["a", "b"]).map(node));
    let identity = StoreIdentity {
        name: "b".into(),
        node: 2,
        store_id: 9,
        founders: vec!["a".into(), "b".into()],
        ..Default::default()
    };
    let (storage, dir) = (MemoryStorage::new(), Path::new("/raft"));
    let (store, blank) = open_store(&storage, dir).await.unwrap();
    let log = Log::create(&*store, &blank, identity, &catalog)
        .await
        .unwrap();
    drop(store);
    (log, catalog, open_store(&storage, dir).await.unwrap().1)
}

#[tokio::test]
async fn a_new_store_is_pinned() {
    let (mut log, _, mut records) = founded().await;
    log.append(&entries(2..=2, 3));
    save(&mut log, &mut records);
    let expected: [(u64, &[u8]); 5] = [
(0, b"\x08\x01\x12\x01b\x18\x02\x20\x09\x28\x01\x32\x01a\x32\x01b"),
(1, b"\x08\x01\x18\x01"),
(2, b"\x0a\x0d\x08\x80\x80\x80\x80\x80\x80\x80\x80\x80\x01\x10\x01\x12\x0a\x0a\x04\x08\x01\x08\x02\x10\x01\x18\x01"),
(18, b"\x10\x03\x18\x02"),
(PARTS, b"\x08\x01\x10\x01\x20\x01\x3a\x07\x08\x01\x12\x01a\x20\x01\x3a\x07\x08\x02\x12\x01b\x20\x01"),
];
    assert_eq!(
        records,
        expected
            .map(|(number, record)| (number, record.into()))
            .into()
    );
}

#[tokio::test]
async fn truncation_and_compaction_survive_a_restart_at_any_step() {
    let (mut log, mut catalog, mut records) = founded().await;
    log.append(&entries(2..=12, 2));
    save(&mut log, &mut records);
    log.append(&entries(9..=10, 3));
    catalog.applied = 7;
    let mut writing = log.begin_writing(catalog.freeze());
    assert!(log.write_part(&mut writing));
    save(&mut log, &mut records);
    assert_eq!(Log::load(&records, "b").unwrap().1.applied, 1);

    log.compact(metadata(&catalog, 2), writing, 2);
    assert_eq!(
        (log.first_index(), log.term(5), log.term(9)),
        (Ok(6), Ok(2), Ok(3))
    );
    save(&mut log, &mut records);
    let (mut log, loaded) = Log::load(&records, "b").unwrap();
    assert_eq!(
        (log.first_index(), log.last_index(), log.term(7)),
        (Ok(8), Ok(10), Ok(2))
    );
    assert_eq!((log.hard_state.commit, loaded), (7, catalog));
    log.sweep();
    save(&mut log, &mut records);
    assert_eq!(
        Vec::from_iter(records.keys().copied()),
        [0, 1, 2, 24, 25, 26, PARTS + 1]
    );

    assert!(matches!(Log::load(&records, "a"), Err(Error::Config(_))));
    for missing in [1, 2, 25, PARTS + 1] {
        let mut damaged = records.clone();
        damaged.remove(&missing);
        assert!(matches!(Log::load(&damaged, "b"), Err(Error::Damaged(_))));
    }
    records.insert(0, Bytes::from_static(b"\x08\x02"));
    assert!(matches!(
        Log::load(&records, "b"),
        Err(Error::UnknownFormat { found: 2, .. })
    ));
}
