//! Catalogs made to order, for tests and for the benchmark.

use ashlar_proto::asm::{self, DiskState, Outcome, command::Action};

use super::Catalog;

impl Catalog {
    /// Nodes 1, 2, ... that are up, with online disks of these sizes in MB in the group `DATA`.
    pub fn example(copies: u32, disks: &[&[u64]]) -> Catalog {
        let node = |id| asm::Node {
            id,
            name: format!("n{id}"),
            voter: true,
            ..Default::default()
        };
        let mut catalog = Catalog::founded((1..=disks.len() as u64).map(node));
        let mut new = Vec::new();
        for (node, sizes) in (1..).zip(disks) {
            catalog.run(
                0,
                Action::NodeUp(asm::NodeUp {
                    node,
                    address: String::new(),
                    store_id: 7,
                    boot: 1,
                    run: 0,
                }),
            );
            new.extend(
                sizes
                    .iter()
                    .enumerate()
                    .map(|(number, megabytes)| asm::NewDisk {
                        node: format!("n{node}"),
                        path: format!("/{number}"),
                        bytes: megabytes << 20,
                        ..Default::default()
                    }),
            );
        }
        let create = asm::CreateGroup {
            name: "DATA".into(),
            copies,
            au_bytes: 1 << 20,
            disks: new,
        };
        assert_eq!(catalog.run(0, Action::CreateGroup(create)).failure, None);
        (1..=catalog.last_disk).for_each(|disk| catalog.set_state(disk, DiskState::Online));
        catalog
    }

    pub fn run(&mut self, session: u64, action: Action) -> Outcome {
        self.apply(
            self.applied + 1,
            asm::Command {
                session,
                action: Some(action),
                ..Default::default()
            },
        )
    }

    pub fn open_instance(&mut self, instance: u32) -> u64 {
        self.run(
            0,
            Action::OpenSession(asm::OpenSession {
                database: "db".into(),
                instance,
                ..Default::default()
            }),
        )
        .value
    }

    pub fn set_state(&mut self, disk: u32, state: DiskState) {
        let since_index = self.disks[&disk].since_index;
        self.run(
            0,
            Action::SetDiskState(asm::SetDiskState {
                disk,
                since_index,
                state: state.into(),
                path: String::new(),
            }),
        );
    }

    /// A nameless file of this many units, with blocks of 8 KB.
    pub fn sized_file(&mut self, session: u64, aus: u64) -> u64 {
        let file = self
            .run(
                session,
                Action::CreateFile(asm::CreateFile {
                    group: "DATA".into(),
                    block_size: 8192,
                    ..Default::default()
                }),
            )
            .value;
        let grow = Action::GrowFile(asm::GrowFile {
            file,
            blocks: aus * 128,
        });
        while self.files[&file].record.blocks < aus * 128 {
            assert_eq!(self.run(session, grow.clone()).failure, None);
        }
        file
    }
}
