//! The planner against a catalog whose moves finish at once, with no runtime.

use std::time::Duration;

use ashlar_asm_client::CopyState;
use ashlar_proto::asm::operation::{Pass, State};
use ashlar_proto::asm::{self, DiskState, command::Action};
use proptest::prelude::*;

use super::Planner;
use crate::catalog::Catalog;

const STEP: Duration = Duration::from_millis(100);

struct Scene {
    catalog: Catalog,
    planner: Planner,
    now: Duration,
    /// The units that have been copied.
    moved: u32,
    /// Whether the nodes carry moves out.
    working: bool,
}

impl Scene {
    /// Disks in MB by node, and files of so many units.
    fn new(copies: u32, disks: &[&[u64]], files: &[u64]) -> Scene {
        let mut catalog = Catalog::example(copies, disks);
        let session = catalog.open_instance(1);
        files
            .iter()
            .for_each(|&aus| _ = catalog.sized_file(session, aus));
        let mut scene = Scene {
            catalog,
            planner: Planner::default(),
            now: Duration::ZERO,
            moved: 0,
            working: true,
        };
        scene.set_power(1024);
        scene
    }

    fn order(&mut self, action: Action) -> Result<(), String> {
        self.catalog
            .run(0, action)
            .failure
            .map_or(Ok(()), |failure| Err(failure.message))
    }

    fn set_power(&mut self, power: u32) {
        self.order(Action::SetGroup(asm::SetGroup {
            group: "DATA".into(),
            power: Some(power),
            ..Default::default()
        }))
        .unwrap();
    }

    fn add(&mut self, node: u32, megabytes: u64, replaces: &str) -> u32 {
        let path = format!("/new{}", self.catalog.applied);
        let disk = asm::NewDisk {
            node: format!("n{node}"),
            path,
            bytes: megabytes << 20,
            replaces: replaces.into(),
            ..Default::default()
        };
        self.order(Action::AddDisks(asm::AddDisks {
            group: "DATA".into(),
            disks: vec![disk],
        }))
        .unwrap();
        let id = *self.catalog.disks.keys().last().unwrap();
        self.catalog.set_state(id, DiskState::Online);
        id
    }

    fn drop(&mut self, disks: &[u32]) -> Result<(), String> {
        let disks = disks
            .iter()
            .map(|disk| self.catalog.disks[disk].name.clone())
            .collect();
        self.order(Action::DropDisks(asm::DropDisks {
            group: "DATA".into(),
            disks,
        }))
    }

    fn lose(&mut self, disk: u32) {
        self.catalog.set_state(disk, DiskState::Closing);
        self.catalog.set_state(disk, DiskState::Offline);
    }

    fn copies_in(&self, state: CopyState) -> Vec<asm::Build> {
        let builds = self.catalog.moving().flat_map(|(file, extent, map)| {
            map.disks_in(state).map(move |disk| asm::Build {
                file: file.record.id,
                extent,
                disk,
                version: map.version,
            })
        });
        builds.take(64).collect()
    }

    fn step(&mut self) {
        self.now += STEP;
        for action in self.planner.step(self.now, &self.catalog) {
            self.order(action).unwrap();
        }
        while self.working && self.catalog.moving().next().is_some() {
            let builds = self.copies_in(CopyState::Stale);
            self.order(Action::BeginBuilds(asm::BeginBuilds { builds }))
                .unwrap();
            let builds = self.copies_in(CopyState::Building);
            self.moved += builds
                .iter()
                .map(|it| self.catalog.files[&it.file].layout.extent_aus(it.extent))
                .sum::<u32>();
            self.order(Action::FinishBuilds(asm::FinishBuilds { builds }))
                .unwrap();
            let copies = self.copies_in(CopyState::Leaving);
            self.order(Action::ReleaseCopies(asm::ReleaseCopies { copies }))
                .unwrap();
        }
    }

    fn run(&mut self, seconds: u32) {
        (0..seconds * 10).for_each(|_| self.step());
    }

    fn operation(&self) -> Option<asm::Operation> {
        let group = &self.catalog.groups[&1];
        group.rebalance?;
        Some(
            self.planner.groups[&1]
                .job
                .as_ref()?
                .report(&self.catalog, group),
        )
    }

    /// Runs until the rebalance ends or is blocked, and gives how many units it has moved.
    fn settle(&mut self) -> u32 {
        for _ in 0..3000 {
            self.step();
            if self.catalog.groups[&1].rebalance.is_none()
                || self
                    .operation()
                    .is_some_and(|it| it.state() == State::Blocked)
            {
                assert_eq!(self.catalog.audit().problems, [""; 0]);
                return std::mem::take(&mut self.moved);
            }
        }
        panic!("it does not end: {:?}", self.operation());
    }

    fn used(&self, disk: u32) -> u32 {
        self.catalog.space.bitmap(disk).used()
    }

    fn percent(&self, disk: u32) -> f64 {
        100.0 * f64::from(self.used(disk)) / f64::from(self.catalog.disks[&disk].aus)
    }

    fn points_apart(&self, disks: impl Iterator<Item = u32> + Clone) -> f64 {
        let percents = disks.map(|disk| self.percent(disk));
        percents.clone().fold(0.0, f64::max) - percents.fold(100.0, f64::min)
    }

    #[track_caller]
    fn assert_even(&self) {
        let apart = self.points_apart(self.catalog.disks.keys().copied());
        assert!(
            apart < 3.0 && self.operation().is_none(),
            "{apart} {:?}",
            self.operation()
        );
    }
}

const SIX: [&[u64]; 3] = [&[400, 400], &[400, 400], &[400, 400]];

#[test]
fn adding_dropping_and_replacing_move_close_to_the_minimum() {
    let mut scene = Scene::new(
        2,
        &[&[900, 300], &[600, 600], &[400], &[800]],
        &[500, 3, 397],
    );
    let new = scene.add(3, 900, "");
    scene.step();
    let estimate = scene.operation().unwrap().remaining_aus as u32 + scene.moved;
    let moved = scene.settle();
    assert!(
        moved <= scene.used(new) + 4 && estimate.abs_diff(moved) <= 8,
        "{moved} {estimate}"
    );
    scene.assert_even();

    let least = scene.used(1);
    scene.drop(&[1]).unwrap();
    let moved = scene.settle();
    assert!(
        moved <= least * 11 / 10 && !scene.catalog.disks.contains_key(&1),
        "{moved} for {least}"
    );
    scene.assert_even();

    let least = scene.used(3);
    scene.add(2, 600, "DATA_0002");
    let moved = scene.settle();
    assert!(moved <= least + 4, "{moved} for {least}");
    scene.assert_even();
}

#[test]
fn a_failure_group_that_is_too_large_takes_one_copy_of_everything() {
    let mut scene = Scene::new(2, &[&[300], &[300], &[200]], &[240]);
    let large = scene.add(1, 2700, "");
    scene.settle();
    assert!(scene.used(1) + scene.used(large) >= 237 && scene.operation().is_none());
    assert!(scene.points_apart([1, large].into_iter()) < 3.0 && scene.points_apart(2..=3) < 3.0);
    scene.run(60);
    assert_eq!(scene.moved, 0);
}

#[test]
fn power_sets_the_pace_and_0_pauses() {
    let mut scene = Scene::new(2, &SIX, &[900]);
    scene.set_power(0);
    scene.drop(&[1]).unwrap();
    scene.run(5);
    assert_eq!(
        (scene.moved, scene.operation().unwrap().state()),
        (0, State::Paused)
    );
    scene.set_power(2);
    scene.run(10);
    assert!(scene.moved.abs_diff(160) <= 4, "{}", scene.moved);
    let operation = scene.operation().unwrap();
    assert!(
        operation.aus_per_minute.abs_diff(960) < 40 && operation.pass() == Pass::Evacuate,
        "{operation:?}"
    );
}

#[test]
fn a_missing_disk_is_waited_for_and_then_rebuilt_before_anything_else() {
    let mut scene = Scene::new(2, &SIX, &[600]);
    scene.lose(1);
    // The count outlasts leaders, each of which can lose a step of it.
    for _ in 0..2 {
        scene.planner = Planner::default();
        scene.run(295);
    }
    assert_eq!(
        (scene.moved, scene.catalog.disks[&1].away_seconds),
        (0, 580)
    );
    scene.set_power(0);
    scene.add(2, 400, "");
    scene.run(16);
    scene.set_power(4);
    let lost = scene.used(1);
    while scene.used(1) > 0 {
        assert_eq!(
            (scene.moved, scene.operation().unwrap().pass()),
            (lost - scene.used(1), Pass::Rebuild)
        );
        scene.step();
    }
    scene.settle();
    assert_eq!(
        scene
            .catalog
            .exposure(&scene.catalog.groups[&1])
            .degraded_extents,
        0
    );

    scene.catalog.set_state(1, DiskState::Online);
    scene.run(16);
    scene.settle();
    scene.assert_even();
}

#[test]
fn a_rebuild_with_no_room_says_so_and_goes_on_when_there_is_some() {
    let mut scene = Scene::new(2, &[&[100], &[100], &[100]], &[135]);
    scene.lose(1);
    scene.run(610);
    let operation = scene.operation().unwrap();
    assert!(
        operation.state() == State::Blocked && operation.obstacle.contains("add disks"),
        "{operation:?}"
    );
    scene.add(1, 100, "");
    scene.settle();
    assert_eq!((scene.used(1), scene.operation()), (0, None));
}

#[test]
fn a_move_that_does_not_get_through_is_called_off_and_tried_again() {
    let mut scene = Scene::new(2, &SIX, &[6]);
    let before = scene.catalog.space.open_room(1) - u64::from(399 - scene.used(1));
    scene.working = false;
    scene.drop(&[1]).unwrap();
    scene.run(65);
    let operation = scene.operation().unwrap();
    assert!(
        operation.obstacle.contains("cannot be copied"),
        "{operation:?}"
    );
    assert_eq!(scene.catalog.space.open_room(1), before);
    scene.working = true;
    scene.run(10);
    assert_eq!((scene.catalog.disks.len(), scene.operation()), (5, None));
}

#[test]
fn a_drop_that_cannot_be_carried_out_is_refused() {
    let mut scene = Scene::new(2, &SIX, &[900]);
    assert!(
        scene
            .drop(&[1, 2, 3, 4])
            .unwrap_err()
            .contains("1 failure groups")
    );
    assert!(scene.drop(&[1, 3]).unwrap_err().contains("would fit"));
    scene.run(1);
    assert_eq!((scene.moved, scene.operation()), (0, None));

    let mut scene = Scene::new(1, &SIX, &[60]);
    scene.lose(1);
    assert!(scene.drop(&[1]).unwrap_err().contains("no other copy"));
}

#[test]
fn disks_keep_to_few_partners_as_a_large_group_changes() {
    let mut scene = Scene::new(2, &[&[400u64; 4][..]; 10], &[4000]);
    scene.add(1, 400, "");
    scene.drop(&[9]).unwrap();
    scene.settle();
    scene.assert_even();
    let partners = scene
        .catalog
        .disks
        .keys()
        .map(|&disk| scene.catalog.tally.partners(disk).count());
    assert!(
        partners.clone().all(|count| count <= 16),
        "{:?}",
        partners.collect::<Vec<_>>()
    );
}

#[test]
fn long_extents_move_whole() {
    let mut scene = Scene::new(1, &[&[15_000], &[15_000]], &[22_000]);
    scene
        .order(Action::ResizeDisk(asm::ResizeDisk {
            group: "DATA".into(),
            disk: "DATA_0000".into(),
            bytes: 10_500 << 20,
        }))
        .unwrap();
    scene.settle();
    scene.assert_even();
    assert_eq!(
        (scene.catalog.disks[&1].aus, scene.used(1) + scene.used(2)),
        (10_500, 22_000)
    );
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn unequal_disks_end_within_3_points(
        copies in 1..=3u32,
        sizes in prop::collection::vec(prop::collection::vec(100..400u64, 1..3), 5),
        (node, size, dropped) in (1..=5u32, 100..600u64, 1..=5u32),
    ) {
        let sizes: Vec<&[u64]> = sizes.iter().map(Vec::as_slice).collect();
        let mut scene = Scene::new(copies, &sizes, &[200 / u64::from(copies), 7]);
        scene.add(node, size, "");
        scene.run(1);
        scene.drop(&[dropped]).unwrap();
        scene.planner = Planner::default();
        scene.settle();
        prop_assert!(scene.operation().is_none() && !scene.catalog.disks.contains_key(&dropped));
        // A disk may lag behind only if its failure group has a copy of nearly every extent.
        let one_copy = 200 / copies + 7;
        let has_room = |disk: &&asm::Disk| {
            let kin = scene.catalog.disks.values().filter(|it| it.node == disk.node);
            kin.map(|it| scene.used(it.id)).sum::<u32>() < one_copy * 9 / 10
        };
        let apart = scene.points_apart(scene.catalog.disks.values().filter(has_room).map(|it| it.id));
        prop_assert!(apart < 3.0, "{apart}");
    }
}
