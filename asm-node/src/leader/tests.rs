//! The lease rules, with no runtime.

use std::time::Duration;

use ashlar_proto::asm::{self, DiskState, command::Action, heartbeat_request::OpenDisk};

use super::Leases;
use crate::catalog::Catalog;

/// A leader with three nodes of one disk each, and one instance.
struct Scene {
    now_ms: u64,
    leases: Leases,
    catalog: Catalog,
    session: u64,
    /// The nodes that send heartbeats, and the log index at which each one's disk is stuck.
    beating: Vec<(u64, Option<u64>)>,
    renewing: bool,
}

impl Scene {
    fn new() -> Scene {
        let mut catalog = Catalog::example(2, &[&[8], &[8], &[8]]);
        let session = catalog.open_instance(1);
        let beating = vec![(1, None), (2, None), (3, None)];
        Scene {
            now_ms: 0,
            leases: Leases::new(Duration::ZERO),
            catalog,
            session,
            beating,
            renewing: true,
        }
    }

    fn now(&self) -> Duration {
        Duration::from_millis(self.now_ms)
    }

    fn renew(&mut self, complaints: Vec<asm::Complaint>) -> bool {
        self.leases.renew(
            self.now(),
            &self.catalog,
            &asm::RenewRequest {
                session: self.session,
                complaints,
            },
        )
    }

    fn complain(&mut self, disk: u32, unreachable: bool) {
        let since_index = self.catalog.disks[&disk].since_index;
        self.renew(vec![asm::Complaint {
            disk,
            since_index,
            unreachable,
        }]);
    }

    fn heartbeat(&self, node: u64, stuck: Option<u64>) -> asm::HeartbeatRequest {
        let applied_index = self.catalog.applied;
        let open = vec![OpenDisk {
            disk: node as u32,
            path: "/0".into(),
            drained_index: stuck.unwrap_or(applied_index),
        }];
        asm::HeartbeatRequest {
            node,
            store_id: 7,
            boot: 1,
            applied_index,
            open,
            ..Default::default()
        }
    }

    fn send(&mut self, heartbeat: asm::HeartbeatRequest) -> bool {
        self.leases.heartbeat(self.now(), &self.catalog, heartbeat)
    }

    /// Sends what is due and reviews, every 100 ms up to and including `until_ms`.
    fn run(&mut self, until_ms: u64) {
        while self.now_ms <= until_ms {
            for (node, stuck) in self.beating.clone() {
                self.send(self.heartbeat(node, stuck));
            }
            if self.renewing {
                self.renew(Vec::new());
            }
            for action in self.leases.review(self.now(), &self.catalog) {
                self.catalog.run(0, action);
            }
            self.now_ms += 100;
        }
    }

    fn is_live(&self) -> bool {
        self.catalog.live_session(self.session).is_ok()
    }

    fn is_listed(&self) -> bool {
        self.catalog.sessions.contains_key(&self.session)
    }
}

#[test]
fn a_new_leader_waits_one_lease_and_grants_nothing_once_it_has_decided() {
    let mut scene = Scene::new();
    scene.renewing = false;
    scene.beating.pop();
    scene.run(2900);
    assert!(scene.is_live() && scene.catalog.nodes[&3].up);
    assert_eq!(scene.leases.review(scene.now(), &scene.catalog).len(), 2);
    assert!(!scene.renew(Vec::new()));
    assert!(!scene.send(scene.heartbeat(3, None)));
}

#[test]
fn the_leaders_own_stall_counts_against_nobody() {
    let mut scene = Scene::new();
    scene.run(1000);
    scene.now_ms += 60_000;
    assert_eq!(scene.leases.review(scene.now(), &scene.catalog), []);
    scene.renewing = false;
    scene.run(64_200);
    assert!(!scene.is_listed());
}

#[test]
fn fencing_takes_offline_a_disk_that_does_not_drain_and_keeps_it_so() {
    let mut scene = Scene::new();
    scene.beating[1].1 = Some(scene.catalog.applied);
    scene
        .catalog
        .run(scene.session, Action::CloseSession(asm::CloseSession {}));
    scene.run(3900);
    assert!(scene.is_listed());
    scene.run(4200);
    assert!(!scene.is_listed());
    scene.run(20_000);
    assert!(scene.catalog.disk_is(2, DiskState::Offline));
    scene.beating[1].1 = None;
    scene.run(20_100);
    assert!(scene.catalog.disk_is(2, DiskState::Online));
}

#[test]
fn a_closing_disk_is_offline_only_once_its_node_knows_or_has_no_lease() {
    let mut scene = Scene::new();
    scene.run(0);
    let lagging = scene.heartbeat(3, None);
    scene.beating.pop();
    scene.catalog.set_state(3, DiskState::Closing);
    while scene.now_ms <= 3000 {
        assert!(scene.catalog.disk_is(3, DiskState::Closing));
        assert!(!scene.send(lagging.clone()));
        scene.run(scene.now_ms);
    }
    assert!(scene.catalog.disk_is(3, DiskState::Offline));
}

#[test]
fn an_earlier_process_cannot_give_back_a_later_ones_lease() {
    let mut scene = Scene::new();
    scene.beating.pop();
    let restarted = asm::HeartbeatRequest {
        boot: 2,
        ..scene.heartbeat(3, None)
    };
    assert!(!scene.send(restarted.clone()));
    scene.run(0);
    assert!(scene.send(restarted.clone()));
    scene.leases = Leases::new(scene.now());
    scene.send(asm::HeartbeatRequest {
        leaving: true,
        ..scene.heartbeat(3, None)
    });
    assert!(!scene.send(asm::HeartbeatRequest {
        store_id: 8,
        ..restarted
    }));
    scene.run(1000);
    assert!(scene.catalog.nodes[&3].up);
}

#[test]
fn a_complaint_costs_the_disk_if_it_can_be_spared_and_else_the_writer() {
    let mut scene = Scene::new();
    scene.complain(1, true);
    scene.run(3000);
    assert!(scene.catalog.disk_is(1, DiskState::Online));
    scene.complain(1, true);
    scene.run(3500);
    assert!(scene.catalog.disk_is(1, DiskState::Offline));
    scene.complain(2, false);
    scene.run(4000);
    assert!(scene.is_live());
    scene.complain(2, true);
    scene.run(4500);
    assert!(!scene.is_live() && scene.catalog.disk_is(2, DiskState::Online));
    scene.run(8200);
    assert!(scene.catalog.disk_is(1, DiskState::Online));
}

#[test]
fn a_disk_stays_offline_while_its_node_is_out_of_reach_unless_it_is_needed() {
    let mut scene = Scene::new();
    scene.run(3000);
    for second in 4..30 {
        scene.complain(1, true);
        scene.run(second * 1000);
        assert!(
            scene.catalog.disk_is(1, DiskState::Offline),
            "at {second} s"
        );
    }
    scene.beating.pop();
    scene.complain(1, true);
    scene.run(31_500);
    scene.complain(1, true);
    scene.run(33_000);
    assert!(scene.catalog.disk_is(1, DiskState::Online));
}
