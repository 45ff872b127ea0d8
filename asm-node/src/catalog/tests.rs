//! The catalog against a simple model, and its stored forms against literal bytes.

use std::collections::{BTreeMap, BTreeSet};

use ashlar_asm_client::CopyState;
use ashlar_asm_client::internal::extent::FileExtent;
use ashlar_proto::asm::{self, DiskState, Outcome, command::Action, failure::Code};
use proptest::prelude::*;
use prost::Message;

use super::{Catalog, REMEMBERED_REQUESTS};

/// How many 8 KB blocks an extent has.
const EXTENT: u64 = 128;

impl Catalog {
    pub fn audit(&self) -> asm::AuditReport {
        let mut auditor = self.auditor(1);
        std::iter::repeat_with(|| auditor.step())
            .flatten()
            .next()
            .unwrap()
    }
}

fn create(alias: &str) -> Action {
    Action::CreateFile(asm::CreateFile {
        group: "DATA".into(),
        block_size: 8192,
        alias: alias.into(),
        ..Default::default()
    })
}

fn code(outcome: &Outcome) -> Option<Code> {
    outcome.failure.as_ref().map(asm::Failure::code)
}

#[test]
fn unequal_disks_fill_evenly_and_share_the_reads() {
    let mut catalog = Catalog::example(2, &[&[9000, 3000], &[6000, 6000], &[4000], &[8000]]);
    let session = catalog.open_instance(1);
    let file = catalog.sized_file(session, 9000);
    for disk in catalog.disks.values() {
        assert!(
            catalog.space.bitmap(disk.id).room().abs_diff(disk.aus / 2) <= 3,
            "{disk:?}"
        );
        let read_first = catalog.files[&file]
            .extents
            .iter()
            .filter(|it| it.copies()[0].disk == disk.id)
            .count();
        assert!(
            (read_first as u32).abs_diff(disk.aus / 4) < disk.aus / 40,
            "{read_first} of {disk:?}"
        );
    }
}

#[test]
fn space_that_lies_in_too_few_failure_groups_is_refused_whole() {
    let mut catalog = Catalog::example(2, &[&[100], &[11]]);
    let session = catalog.open_instance(1);
    let file = catalog.run(session, create("")).value;
    let refused = catalog.run(
        session,
        Action::GrowFile(asm::GrowFile {
            file,
            blocks: 11 * EXTENT,
        }),
    );
    assert!(
        refused
            .failure
            .unwrap()
            .message
            .contains("not in 2 failure groups")
    );
    assert_eq!(catalog.room(1), 109);
}

#[test]
fn a_retry_applies_once_or_is_refused_as_too_old() {
    let mut catalog = Catalog::example(1, &[&[8]]);
    let open = |low, begun_index| asm::Command {
        request: Some(asm::RequestId {
            high: 0,
            low,
            begun_index,
        }),
        action: (low == 0).then(|| Action::OpenSession(asm::OpenSession::default())),
        ..Default::default()
    };
    let command = open(0, catalog.applied);
    let first = catalog.apply(catalog.applied + 1, command.clone());
    let mut catalog = Catalog::from_image(&catalog.to_image()).unwrap();
    assert_eq!(catalog.apply(catalog.applied + 1, command.clone()), first);
    for low in 1..=REMEMBERED_REQUESTS as u64 {
        catalog.apply(catalog.applied + 1, open(low, catalog.applied));
    }
    assert_eq!(
        code(&catalog.apply(catalog.applied + 1, command)),
        Some(Code::Unavailable)
    );
    assert_eq!(catalog.sessions.len(), 1);
}

#[test]
fn the_audit_finds_leaks_and_double_ownership() {
    let mut catalog = Catalog::example(2, &[&[8], &[8]]);
    let session = catalog.open_instance(1);
    let file = catalog.sized_file(session, 2);
    let extents = &mut catalog.files.get_mut(&file).unwrap().extents;
    *extents.get_mut(1).unwrap() = *extents.get(0).unwrap();
    let problems = catalog.audit().problems.join("\n");
    assert!(
        problems.contains("owned twice")
            && problems.contains("unit 2 of DATA_0001 is allocated, and no file"),
        "{problems}"
    );
    assert!(Catalog::from_image(&catalog.to_image()).is_err());
}

/// A catalog with one node, disk, session and file, as format 1 stores it.
const IMAGE: &[u8] = b"\x08\x01\x10\x07\x20\x05\x28\x01\x30\x01\
    \x3a\x0e\x08\x01\x12\x02n1\x20\x01\x28\x07\x30\x01\x38\x01\
    \x42\x1b\x08\x01\x12\x04DATA\x18\x01\x20\x80\x80\x40\x28\x81\x02\xa0\x01\x08\xa8\x01\xd8\x04\xb8\x01\x01\
    \x4a\x1f\x08\x01\x10\x01\x1a\x09DATA_0000\x20\x01\x2a\x02/0\x32\x02n1\x38\x08\x40\x01\x48\x04\
    \x52\x49\x0a\x33\x08\x06\x10\x01\x1a\x19+DATA/asm/file/file.256.1\x28\x80\x40\x30\x80\x01\
    \x58\x01\x60\x80\x80\x40\x68\x80\x80\x40\x70\x01\x78\x05\
    \x12\x12\0\0\0\0\0\0\0\0\x01\x01\0\0\0\x01\0\0\0\0\
    \x5a\x08\x08\x05\x1a\x02db\x20\x01\
    \x62\x06\x0a\x02db\x10\x01\xf0\x03\x07";

#[test]
fn stored_forms_are_pinned() {
    let mut catalog = Catalog::example(1, &[&[8]]);
    let session = catalog.open_instance(1);
    let file = catalog.run(session, create("")).value;
    let grow = asm::Command::decode(&b"\x08\x01\x18\x05\x6a\x05\x08\x06\x10\x80\x01"[..]).unwrap();
    assert_eq!(
        grow.action,
        Some(Action::GrowFile(asm::GrowFile {
            file,
            blocks: EXTENT
        }))
    );
    catalog.apply(7, grow);
    assert_eq!(catalog.to_image(), IMAGE);
    assert_eq!(Catalog::from_image(IMAGE).unwrap(), catalog);

    let later = [b"\x08\x02", &IMAGE[2..]].concat();
    assert!(
        Catalog::from_image(&later)
            .unwrap_err()
            .to_string()
            .contains("has format 2")
    );
    for position in 0..IMAGE.len() {
        let mut damaged = IMAGE.to_vec();
        damaged[position] ^= 0x01;
        assert!(
            Catalog::from_image(&damaged)
                .ok()
                .is_none_or(|loaded| loaded != catalog),
            "byte {position}"
        );
    }
}

/// What the catalog should hold, with no thought for where.
#[derive(Default)]
struct Model {
    sessions: Vec<u64>,
    ended: BTreeSet<u64>,
    files: BTreeMap<u64, ModelFile>,
}

struct ModelFile {
    alias: String,
    creator: Option<u64>,
    extents: u64,
}

/// A kind of command, and three numbers from which to choose its session, file and details.
type Step = (u8, usize, usize, u64);

const MODEL_DISKS: [&[u64]; 3] = [&[9, 9], &[17], &[5, 13]];
const MODEL_AUS: u64 = 48;

impl Model {
    fn holder(&self, alias: &str) -> Option<u64> {
        self.files
            .iter()
            .find(|(_, file)| file.creator.is_none() && file.alias == alias)
            .map(|(&id, _)| id)
    }

    fn free_aus(&self) -> u64 {
        MODEL_AUS - 2 * self.files.values().map(|file| file.extents).sum::<u64>()
    }

    fn step(&mut self, catalog: &mut Catalog, (kind, who, which, number): Step) {
        if self.sessions.len() < 2 {
            self.sessions
                .push(catalog.open_instance(catalog.applied as u32));
        }
        let session = self.sessions[who % self.sessions.len()];
        let file = self
            .files
            .keys()
            .nth(which % (self.files.len() + 1))
            .copied()
            .unwrap_or(0);
        let alias = format!("+DATA/{}", number % 4);
        let lost = self.ended.contains(&session).then_some(Code::SessionLost);
        let missing = lost.or((file == 0).then_some(Code::NotFound));
        let expect = |outcome: &Outcome, expected| {
            assert_eq!(code(outcome), expected);
            expected.is_none()
        };
        match kind {
            0..3 => {
                let outcome = catalog.run(session, create(&alias));
                if expect(&outcome, lost.or(self.holder(&alias).map(|_| Code::Exists))) {
                    self.files.insert(
                        outcome.value,
                        ModelFile {
                            alias,
                            creator: Some(session),
                            extents: 0,
                        },
                    );
                }
            }
            3..6 => {
                let outcome = catalog.run(
                    session,
                    Action::GrowFile(asm::GrowFile {
                        file,
                        blocks: number * EXTENT,
                    }),
                );
                let wanted = self
                    .files
                    .get(&file)
                    .map_or(0, |file| number.saturating_sub(file.extents));
                // The space may also be there, and in too few failure groups.
                let full = 2 * wanted > self.free_aus()
                    || (code(&outcome) == Some(Code::GroupFull)
                        && 2 * wanted + 16 > self.free_aus());
                if expect(&outcome, missing.or(full.then_some(Code::GroupFull))) {
                    self.files.get_mut(&file).unwrap().extents += wanted;
                }
            }
            6..8 => {
                let refusal = self.files.get(&file).and_then(|file| match file.creator? {
                    creator if creator == session => self.holder(&file.alias).map(|_| Code::Exists),
                    _ => Some(Code::Invalid),
                });
                if expect(
                    &catalog.run(session, Action::CompleteFile(asm::CompleteFile { file })),
                    missing.or(refusal),
                ) {
                    self.files.get_mut(&file).unwrap().creator = None;
                }
            }
            8 => {
                let holder = self.holder(&alias);
                let which = Some(asm::delete_file::Which::Name(alias.to_lowercase()));
                if expect(
                    &catalog.run(session, Action::DeleteFile(asm::DeleteFile { which })),
                    lost.or(holder.is_none().then_some(Code::NotFound)),
                ) {
                    self.files.remove(&holder.unwrap());
                }
            }
            9 if self.ended.insert(session) => {
                drop(catalog.run(session, Action::CloseSession(asm::CloseSession {})))
            }
            9 => {
                catalog.run(0, Action::RemoveSession(asm::RemoveSession { session }));
                self.sessions.retain(|&other| other != session);
                self.files.retain(|_, file| file.creator != Some(session));
            }
            _ => disturb(catalog, session, file, (kind, who, which, number)),
        }
    }
}

/// Changes the states of disks and copies, and checks the rules for each copy that changed.
fn disturb(catalog: &mut Catalog, session: u64, file: u64, (kind, who, which, number): Step) {
    let before = catalog
        .files
        .get(&file)
        .map(|file| file.extents.clone())
        .unwrap_or_default();
    let disk = which as u32 % 5 + 1;
    let build = |(extent, map): (u32, &FileExtent)| asm::Build {
        file,
        extent,
        disk,
        version: map.version + u32::from(number == 0),
    };
    let builds = (0..).zip(before.iter()).map(build).collect();
    match kind {
        10..13 => {
            let states: &[_] = if who % 2 == 0 {
                &[DiskState::Online]
            } else {
                &[DiskState::Closing, DiskState::Offline]
            };
            states
                .iter()
                .take(number as usize)
                .for_each(|&state| catalog.set_state(disk, state));
        }
        13..15 => drop(catalog.run(
            session,
            Action::MarkStale(asm::MarkStale {
                file,
                extents: (0..9).collect(),
                void_builds: number == 1,
            }),
        )),
        15..17 => drop(catalog.run(0, Action::BeginBuilds(asm::BeginBuilds { builds }))),
        _ => drop(catalog.run(0, Action::FinishBuilds(asm::FinishBuilds { builds }))),
    }
    for (old, new) in before.iter().zip(
        catalog
            .files
            .get(&file)
            .iter()
            .flat_map(|file| file.extents.iter()),
    ) {
        assert!(old.copies() == new.copies() || new.version > old.version);
        for (was, is) in old
            .copies()
            .iter()
            .zip(new.copies())
            .filter(|(was, is)| was.state != is.state)
        {
            let sound = match (was.state, is.state) {
                (CopyState::Current, CopyState::Stale) => {
                    catalog.disk_is(is.disk, DiskState::Offline)
                        && new
                            .disks_in(CopyState::Current)
                            .any(|disk| catalog.disk_is(disk, DiskState::Online))
                }
                (CopyState::Stale, CopyState::Building)
                | (CopyState::Building, CopyState::Current) => {
                    number != 0 && catalog.disk_is(is.disk, DiskState::Online)
                }
                (was, is) => (was, is) == (CopyState::Building, CopyState::Stale),
            };
            assert!(sound, "{old:?} became {new:?}");
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn the_catalog_follows_its_model(steps in prop::collection::vec((0..19u8, 0..4usize, 0..60usize, 0..10u64), 0..200)) {
        let (mut catalog, mut model) = (Catalog::example(2, &MODEL_DISKS), Model::default());
        for step in steps {
            model.step(&mut catalog, step);
            let sizes: Vec<_> = catalog.files.iter().map(|(&id, file)| (id, file.extents.len() as u64)).collect();
            prop_assert_eq!(sizes, model.files.iter().map(|(&id, file)| (id, file.extents)).collect::<Vec<_>>());
            prop_assert_eq!(catalog.room(1), model.free_aus());
            prop_assert_eq!(catalog.audit().problems, Vec::<String>::new());
            prop_assert_eq!(&Catalog::from_image(&catalog.to_image()).unwrap(), &catalog);
        }
    }
}
