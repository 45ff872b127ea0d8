//! No command from a client, and no snapshot, makes a node panic or leaves the catalog unsound.

use ashlar_proto::asm::{self, DiskState, command::Action};
use prost::Message;

use super::{Catalog, is_leaders_own};

/// A catalog with stale copies, and commands that it would take.
fn example() -> (Catalog, Vec<Vec<u8>>) {
    let mut catalog = Catalog::example(2, &[&[32, 32], &[32], &[64]]);
    let session = catalog.open_instance(1);
    let file = catalog.sized_file(session, 9);
    catalog.run(session, Action::CompleteFile(asm::CompleteFile { file }));
    catalog.set_state(1, DiskState::Closing);
    catalog.set_state(1, DiskState::Offline);
    let mark = Action::MarkStale(asm::MarkStale {
        file,
        extents: (0..9).collect(),
        void_builds: true,
    });
    catalog.run(session, mark.clone());
    catalog.set_state(1, DiskState::Online);

    let (group, disks, name) = (
        || "DATA".to_owned(),
        || vec!["DATA_0001".to_owned()],
        catalog.files[&file].record.name.clone(),
    );
    let builds = || {
        (0..4)
            .map(|extent| asm::Build {
                file,
                extent,
                disk: 1,
                version: 1 + extent % 2,
            })
            .collect()
    };
    let new = asm::NewDisk {
        node: "n1".into(),
        path: "/new".into(),
        bytes: 32 << 20,
        replaces: "DATA_0002".into(),
        ..Default::default()
    };
    let actions = [
        mark,
        Action::BeginBuilds(asm::BeginBuilds { builds: builds() }),
        Action::FinishBuilds(asm::FinishBuilds { builds: builds() }),
        Action::ReleaseCopies(asm::ReleaseCopies { copies: builds() }),
        Action::CreateFile(asm::CreateFile {
            group: group(),
            block_size: 4096,
            alias: "a/b".into(),
            hold: 1,
            ..Default::default()
        }),
        Action::GrowFile(asm::GrowFile { file, blocks: 2000 }),
        Action::ShrinkFile(asm::ShrinkFile { file, blocks: 200 }),
        Action::DeleteFile(asm::DeleteFile {
            which: Some(asm::delete_file::Which::Name(name.clone())),
        }),
        Action::SetAlias(asm::SetAlias {
            name,
            alias: "+DATA/a/../b".into(),
        }),
        Action::MakeDirectory(asm::MakeDirectory {
            path: "+DATA/é/f".into(),
        }),
        Action::RemoveDirectory(asm::RemoveDirectory {
            path: "+DATA/asm".into(),
        }),
        Action::CreateGroup(asm::CreateGroup {
            name: "B".into(),
            copies: 1,
            au_bytes: 4 << 20,
            disks: vec![asm::NewDisk {
                replaces: String::new(),
                ..new.clone()
            }],
        }),
        Action::AddDisks(asm::AddDisks {
            group: group(),
            disks: vec![new],
        }),
        Action::DropDisks(asm::DropDisks {
            group: group(),
            disks: disks(),
        }),
        Action::UndropDisks(asm::UndropDisks {
            group: group(),
            disks: disks(),
        }),
        Action::OfflineDisks(asm::OfflineDisks {
            group: group(),
            disks: disks(),
        }),
        Action::OnlineDisks(asm::OnlineDisks {
            group: group(),
            disks: disks(),
            force: true,
        }),
        Action::ResizeDisk(asm::ResizeDisk {
            group: group(),
            disk: "DATA_0003".into(),
            bytes: 5 << 20,
        }),
        Action::SetGroup(asm::SetGroup {
            group: group(),
            power: Some(3),
            repair_seconds: Some(9),
            rebalance: true,
        }),
        Action::SetThread(asm::SetThread {
            epoch: 1,
            thread: 1,
            ..Default::default()
        }),
        Action::AddNode(asm::AddNode {
            name: "n9".into(),
            address: "n9:1".into(),
        }),
        Action::DrainNode(asm::DrainNode {
            name: "n2".into(),
            drained: true,
        }),
    ];
    let encode = |action| {
        asm::Command {
            session,
            action: Some(action),
            ..Default::default()
        }
        .encode_to_vec()
    };
    (catalog, actions.map(encode).into())
}

#[test]
fn fuzzed_commands_leave_the_catalog_sound() {
    let (start, commands) = example();
    let (mut catalog, mut taken) = (start.clone(), 0);
    for input in ashlar_fuzz::bytes(30_000, commands) {
        let Ok(command) = asm::Command::decode(&input.0[..]) else {
            continue;
        };
        if command.action.as_ref().is_none_or(is_leaders_own)
            || catalog
                .apply(catalog.applied + 1, command)
                .failure
                .is_some()
        {
            continue;
        }
        taken += 1;
        let mut auditor = catalog.auditor(1);
        assert_eq!(
            std::iter::repeat_with(|| auditor.step())
                .flatten()
                .next()
                .unwrap()
                .problems,
            [""; 0]
        );
        let names = catalog
            .files
            .values()
            .flat_map(|file| [&file.record.name, &file.record.alias]);
        for name in names.filter(|name| !name.is_empty()) {
            assert!(
                name.starts_with("+DATA/") && !name.split('/').any(|part| part == ".."),
                "{name}"
            );
        }
        if taken % 8 == 0 {
            assert!(Catalog::from_image(&catalog.to_image()).unwrap() == catalog);
            catalog = start.clone();
        }
    }
    assert!(taken > 500, "only {taken} commands were taken");
}

#[test]
fn a_fuzzed_snapshot_is_refused_or_can_be_reported_on() {
    for input in ashlar_fuzz::bytes(10_000, vec![example().0.to_image().to_vec()]) {
        if let Ok(catalog) = Catalog::from_image(&input.0) {
            assert!(
                catalog
                    .answer(&asm::question::About::Cluster(asm::question::Nothing {}))
                    .cluster
                    .is_some()
            );
        }
    }
}
