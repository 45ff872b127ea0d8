use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::piece::{Assembly, Piece, cut};
use super::row::Row;
use super::*;
use crate::ids::RowId;

const ADDRESS: BlockAddress = BlockAddress::new(3, 0x0102);

fn run(block: &mut Option<Block>, ops: &[Op<'_>]) -> Result<(), Malformed> {
    let mut encoded = Vec::new();
    ops.iter().for_each(|op| op.encode(&mut encoded));
    apply(block, ADDRESS, Scn(7), &encoded)
}

fn row(columns: &[Option<Vec<u8>>]) -> Row {
    let mut row = Row::default();
    columns
        .iter()
        .for_each(|column| row.push(column.as_deref()));
    row
}

fn heap_with_one_row() -> Block {
    let row = row(&[Some(b"ab".to_vec()), None, Some(b"c".to_vec()), None]);
    let cell = [vec![1], Piece::whole(row.view(), 100).unwrap().body()].concat();
    let mut block = None;
    run(
        &mut block,
        &[
            Op::Format {
                size: 2048,
                kind: Kind::Heap,
                segment: 9,
            },
            Op::PutCell {
                slot: 0,
                cell: &cell,
            },
        ],
    )
    .unwrap();
    block.unwrap()
}

#[test]
fn heap_block_bytes_are_pinned() {
    let block = heap_with_one_row();
    let bytes = block.bytes();
    assert_eq!(
        bytes[..24],
        [
            2, 7, 0, 0, 0, 0, 3, 0, 2, 1, 0, 0, 9, 0, 0, 0, 7, 0, 0, 0, 0, 0, 0, 0
        ]
    );
    // Two ITL entries, one table, one cell, which starts at 2025, and 1905 bytes free.
    assert_eq!(bytes[40..48], [2, 1, 1, 0, 0xE9, 0x07, 0x71, 0x07]);
    assert_eq!(bytes[112..120], [0, 0, 1, 0, 0xE9, 0x07, 11, 0]);
    assert_eq!(
        bytes[2025..2036],
        [1, 1, 3, 2, b'a', b'b', 0xFF, 1, b'c', 0, 0]
    );
    assert_eq!(
        block.free() + 11 + CELL_OVERHEAD,
        empty_room(2048, Kind::Heap)
    );
}

#[test]
fn op_bytes_are_pinned() {
    let mut bytes = Vec::new();
    for op in [
        Op::Format {
            size: 8192,
            kind: Kind::Undo,
            segment: 5,
        },
        Op::Patch {
            offset: 24,
            bytes: b"p",
        },
        Op::PutCell {
            slot: 1,
            cell: b"a",
        },
        Op::InsertCell {
            slot: 2,
            cell: b"b",
        },
        Op::RemoveCells { slot: 3, count: 4 },
        Op::SpliceCell {
            slot: 5,
            delta: Delta::between(b"axcc", b"aycc"),
        },
        Op::GrowItl,
        Op::CleanItl {
            index: 1,
            ended_by: Scn(6),
        },
    ] {
        op.encode(&mut bytes);
    }
    let expected: &[&[u8]] = &[
        b"\x01\x00\x20\x0a\x05\0\0\0",
        b"\x02\x18\0\x01\0p",
        b"\x03\x01\0\x01\0a",
        b"\x04\x02\0\x01\0b",
        b"\x05\x03\0\x04\0",
        b"\x06\x05\0\x01\0\x02\0\x01\0y",
        b"\x07",
        b"\x08\x01\x06\0\0\0\0\0\0\0",
    ];
    assert_eq!(bytes, expected.concat());
}

#[test]
fn fuzzed_redo_is_refused_or_leaves_a_block_that_can_be_read() {
    let ops = [
        Op::Format {
            size: 2048,
            kind: Kind::Index,
            segment: 5,
        },
        Op::Patch {
            offset: 40,
            bytes: b"p",
        },
        Op::PutCell {
            slot: 1,
            cell: &[0, 1, 1, 1, b'a'],
        },
        Op::InsertCell {
            slot: 0,
            cell: b"b",
        },
        Op::RemoveCells { slot: 0, count: 1 },
        Op::SpliceCell {
            slot: 0,
            delta: Delta::between(b"axcc", b"aycc"),
        },
        Op::GrowItl,
        Op::CleanItl {
            index: 0,
            ended_by: Scn(6),
        },
    ];
    let record = |pair: &[Op<'_>]| {
        let mut bytes = Vec::new();
        pair.iter().for_each(|op| op.encode(&mut bytes));
        bytes
    };
    for input in ashlar_fuzz::bytes(30_000, ops.windows(2).map(record).collect()) {
        let mut block = Some(heap_with_one_row());
        if apply(&mut block, ADDRESS, Scn(8), &input.0).is_ok()
            && let Some(Ok(block)) = block.map(|block| Block::decode(ADDRESS, block.bytes()))
            && block.is_slotted()
        {
            assert!(block.cells().map(<[u8]>::len).sum::<usize>() + block.free() < block.size());
        }
    }
}

#[test]
fn an_unknown_format_is_refused_by_name() {
    let mut bytes = heap_with_one_row().bytes().to_vec();
    bytes[0] = 9;
    let error = Block::decode(ADDRESS, &bytes).err().unwrap().to_string();
    assert!(
        error.contains("block 258 of file 3") && error.contains("format version 9"),
        "{error}"
    );
}

#[test]
fn a_lost_block_is_never_read() {
    let mut block = heap_with_one_row();
    block.mark_lost(Scn(8));
    assert!(matches!(
        Block::decode(ADDRESS, block.bytes()),
        Err(Error::Corrupt(_))
    ));
}

#[test]
fn cleanout_unlocks_rows_and_frees_tombstones() {
    let mut block = Some(heap_with_one_row());
    let tombstones = [
        Op::PutCell {
            slot: 1,
            cell: &[1, 2],
        },
        Op::PutCell {
            slot: 2,
            cell: &[2, 2],
        },
    ];
    run(&mut block, &tombstones).unwrap();
    run(
        &mut block,
        &[
            Op::GrowItl,
            Op::CleanItl {
                index: 0,
                ended_by: Scn(5),
            },
        ],
    )
    .unwrap();
    let block = block.unwrap();
    assert_eq!(
        (block.cell(0)[0], block.cell(1), block.cell(2)),
        (0, &[][..], &[2, 2][..])
    );
    assert_eq!((block.cleaned(), block.itls().len()), (Scn(5), 3));
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn cells_behave_as_a_list(steps in vec((0..4u8, any::<u16>(), vec(any::<u8>(), 0..300)), 0..120)) {
        let mut block = Some(Block::new(ADDRESS, 2048, Kind::Index, 1, Scn(1)));
        let mut model: Vec<Vec<u8>> = Vec::new();
        for (choice, slot, cell) in steps {
            let mut next = model.clone();
            let at = usize::from(slot) % (model.len() + 1);
            let slot = at as u16;
            let op = match (choice, model.get(at)) {
                (0, Some(_)) => { next[at] = cell.clone(); Op::PutCell { slot, cell: &cell } }
                (1, Some(_)) => { next.remove(at); Op::RemoveCells { slot, count: 1 } }
                (2, Some(old)) => { next[at] = cell.clone(); Op::SpliceCell { slot, delta: Delta::between(old, &cell) } }
                _ => { next.insert(at, cell.clone()); Op::InsertCell { slot, cell: &cell } }
            };
            let used: usize = next.iter().map(|cell| cell.len() + CELL_OVERHEAD).sum();
            let mut changed = block.clone();
            prop_assert_eq!(run(&mut changed, &[op]).is_ok(), used <= empty_room(2048, Kind::Index));
            if used <= empty_room(2048, Kind::Index) {
                (block, model) = (changed, next);
            }
            let checked = Block::decode(ADDRESS, block.as_ref().unwrap().bytes()).unwrap();
            prop_assert_eq!(checked.cells().collect::<Vec<_>>(), model.iter().map(Vec::as_slice).collect::<Vec<_>>());
        }
    }

    #[test]
    fn rows_survive_being_cut(lengths in vec(proptest::option::of(prop_oneof![20 => 0..8usize, 1 => 240..700usize]), 0..600), limit in 40..2000usize) {
        let columns: Vec<_> = lengths.iter().map(|length| length.map(|length| (0..length).map(|byte| byte as u8).collect())).collect();
        let original = row(&columns);
        let mut assembly = Assembly::default();
        for part in cut(original.view(), limit) {
            let cell = [vec![0], part.piece(false, Some(RowId::default())).body()].concat();
            prop_assert!(cell.len() <= limit);
            piece::check(&cell, 0).unwrap();
            assembly.add(&Piece::parse(&cell[1..]).unwrap().unwrap());
        }
        let assembled = assembly.finish();
        prop_assert_eq!(assembled.view(), original.view());
        for (index, column) in columns.iter().enumerate().step_by(17) {
            prop_assert_eq!(assembled.view().get(index), column.as_deref());
        }
    }

    #[test]
    fn damage_is_an_error_or_leaves_a_sound_block(damage in vec((prop_oneof![0..120usize, 2020..2036usize], any::<u8>()), 1..4), ops in vec(0..9u8, 0..24)) {
        let mut bytes = heap_with_one_row().bytes().to_vec();
        damage.into_iter().for_each(|(offset, byte)| bytes[offset] = byte);
        let mut block = Block::decode(ADDRESS, &bytes).ok();
        if apply(&mut block, ADDRESS, Scn(8), &ops).is_ok() && let Some(block) = block.filter(Block::is_slotted) {
            let used: usize = block.cells().map(<[u8]>::len).sum();
            prop_assert!(used + block.free() < block.size());
        }
    }
}
