//! The catalog and leases, served by the leader.
//!
//! A lease is granted only after a ReadIndex that began after its request was
//! noted, in the same term. So no later leader was elected before the request arrived.

use std::sync::Arc;
use std::time::Duration;

use ashlar_asm_client::internal::{CATALOG_FORMAT, CLUSTER_KEY, LEADER_KEY, LEASE};
use ashlar_proto::asm::control_server::{Control, ControlServer};
use ashlar_proto::asm::{self, Answer, Command, Grant, Outcome, command::Action, question::About};
use ashlar_proto::security::{Caller, Role};
use prost::Message;
use tokio::time::timeout;
use tonic::service::{Interceptor, interceptor::InterceptedService};
use tonic::{Request, Response, Status, async_trait};

use super::members;
use crate::catalog::{Catalog, Process, is_leaders_own};
use crate::consensus::NotLeader;
use crate::leader::Leases;
use crate::node::Node;

const WATCH_HOLD: Duration = Duration::from_millis(500);
const MAX_COMMAND_BYTES: usize = 512 << 10;

struct ControlService(Arc<Node>);

/// The service, behind a check that the caller means this cluster.
pub fn control_server(
    node: Arc<Node>,
) -> InterceptedService<ControlServer<impl Control>, impl Interceptor + Clone> {
    let service = ControlService(node.clone());
    ControlServer::with_interceptor(service, move |request: Request<()>| {
        if let Some(named) = request.metadata().get(CLUSTER_KEY) {
            node.check_cluster(
                named
                    .to_str()
                    .ok()
                    .and_then(|id| id.parse().ok())
                    .unwrap_or(0),
            )?;
        }
        Ok(request)
    })
}

/// Who may propose a command. One that is not listed is the administrator's.
fn roles_for(action: &Action) -> &'static [Role] {
    use Action::*;
    match action {
        BeginBuilds(_) | FinishBuilds(_) | ReleaseCopies(_) => &[Role::Node],
        // A node opens sessions to scrub, and an administrator joins a database to create it.
        OpenSession(open) if open.database.is_empty() => &Role::ALL,
        CloseSession(_) | MarkStale(_) | HoldFile(_) | ReleaseFiles(_) => &Role::ALL,
        RecordScrub(_) => &[Role::Administrator, Role::Node],
        OpenSession(_) | SetThread(_) | RaiseEpoch(_) | Evict(_) | CreateFile(_) | GrowFile(_)
        | ShrinkFile(_) | CompleteFile(_) | DeleteFile(_) => &[Role::Administrator, Role::Instance],
        _ => &[Role::Administrator],
    }
}

fn grant(granted: bool, ended: bool, catalog: &Catalog) -> Grant {
    let lease_ms = if granted && !ended {
        LEASE.as_millis() as u32
    } else {
        0
    };
    Grant {
        lease_ms,
        index: catalog.applied,
        ended,
        ..Grant::default()
    }
}

impl ControlService {
    /// Runs `work` for the current term. If this node does not lead, says who does.
    async fn as_leader<T>(
        &self,
        work: impl AsyncFnOnce(&Node, u64) -> Result<T, NotLeader>,
    ) -> Result<Response<T>, Status> {
        let node = &self.0;
        // Clients learn the cluster's id from their first answer, so it must have one by then.
        let named = node.consensus.catalog().cluster_id != 0;
        if named && let Ok(value) = work(node, node.consensus.role().term).await {
            return Ok(Response::new(value));
        }
        let leader = node.consensus.role().leader;
        let address = node
            .address_of(leader)
            .filter(|_| leader != node.identity.node);
        let mut status = Status::unavailable(match address {
            Some(_) => "it is not the leader",
            None => "it is running, but has no leader",
        });
        if let Ok(address) = address.unwrap_or_default().parse() {
            status.metadata_mut().insert(LEADER_KEY, address);
        }
        Err(status)
    }
}

#[async_trait]
impl Control for ControlService {
    async fn change(&self, request: Request<Command>) -> Result<Response<Outcome>, Status> {
        if let Some(action) = &request.get_ref().action {
            Caller::require(&request, roles_for(action))?;
        }
        let command = request.into_inner();
        if command.format != CATALOG_FORMAT {
            let found = command.format;
            return Err(Status::invalid_argument(format!(
                "the command has format {found}, not {CATALOG_FORMAT}; use a client of this node's release"
            )));
        }
        if command.request.is_none() || command.action.as_ref().is_none_or(is_leaders_own) {
            return Err(Status::invalid_argument(
                "that is not a command that this node takes from clients",
            ));
        }
        if command.encoded_len() > MAX_COMMAND_BYTES {
            return Err(Status::invalid_argument(
                "the command is too large; split it",
            ));
        }
        // When the log is slower than the client's timeout, this is how a retry ever succeeds.
        if let Some(outcome) = command
            .request
            .and_then(|id| self.0.consensus.catalog().outcome_of(&id))
        {
            return Ok(Response::new(outcome));
        }
        self.as_leader(async |node, term| node.consensus.propose(term, command).await)
            .await
    }

    async fn query(&self, request: Request<asm::Question>) -> Result<Response<Answer>, Status> {
        let about = request
            .into_inner()
            .about
            .ok_or_else(|| Status::invalid_argument("this node does not know that question"))?;
        self.as_leader(async |node, term| {
            node.consensus.confirm(term).await?;
            let mut answer = node.leader.with_leases(term, |leases, _, catalog| {
                answer(&about, leases, catalog, node, term)
            })?;
            if let About::Audit(group) = &about {
                answer.audit = audit(node, group).await;
            }
            Ok(answer)
        })
        .await
    }

    async fn watch(
        &self,
        request: Request<asm::WatchRequest>,
    ) -> Result<Response<asm::WatchReply>, Status> {
        let asm::WatchRequest {
            database,
            known_index,
        } = request.into_inner();
        self.as_leader(async |node, _| {
            if !node.consensus.role().leading {
                return Err(NotLeader);
            }
            let mut views = node.consensus.watch_view();
            let changed = timeout(WATCH_HOLD, views.wait_for(|&index| index > known_index))
                .await
                .is_ok();
            Ok(asm::WatchReply {
                view: changed.then(|| node.consensus.catalog().view(&database)),
            })
        })
        .await
    }

    async fn renew(&self, request: Request<asm::RenewRequest>) -> Result<Response<Grant>, Status> {
        let request = request.into_inner();
        self.as_leader(async |node, term| {
            let granted = node.leader.with_leases(term, |leases, now, catalog| {
                leases.renew(now, catalog, &request)
            })?;
            node.consensus.confirm(term).await?;
            let catalog = node.consensus.catalog();
            Ok(grant(
                granted,
                catalog.live_session(request.session).is_err(),
                &catalog,
            ))
        })
        .await
    }

    async fn heartbeat(
        &self,
        request: Request<asm::HeartbeatRequest>,
    ) -> Result<Response<Grant>, Status> {
        let heartbeat = request.into_inner();
        let process = Process::from(&heartbeat);
        self.as_leader(async |node, term| {
            let (granted, cloned) = node.leader.with_leases(term, |leases, now, catalog| {
                let granted = leases.heartbeat(now, catalog, heartbeat);
                (granted, leases.runs.is_clone(process.node, process.run))
            })?;
            node.leader.news.notify_one();
            node.consensus.confirm(term).await?;
            let stamps = node.disks.stamps();
            let catalog = node.consensus.catalog();
            let removed = catalog.has_retired(process.node);
            // A node with a higher id than any here is of a cluster that was rebuilt from this one.
            let disowned =
                catalog.nodes.contains_key(&process.node) && !catalog.recognizes(process);
            Ok(Grant {
                removed,
                cloned,
                stamps,
                ..grant(granted, removed || cloned || disowned, &catalog)
            })
        })
        .await
    }

    async fn hand_over(
        &self,
        request: Request<asm::HandOverRequest>,
    ) -> Result<Response<Outcome>, Status> {
        self.as_leader(async |node, term| {
            members::hand_over(node, term, request.into_inner()).await
        })
        .await
    }

    type BackupStream = members::Backup;

    async fn backup(
        &self,
        _: Request<asm::question::Nothing>,
    ) -> Result<Response<members::Backup>, Status> {
        self.as_leader(async |node, term| members::backup(node, term).await)
            .await
    }
}

/// Audits a copy of the catalog, in steps, so that a large group holds up nothing else.
async fn audit(node: &Node, group: &str) -> Option<asm::AuditReport> {
    let catalog = node.consensus.catalog().clone();
    let mut auditor = catalog.auditor(catalog.group_named(group).ok()?.id);
    loop {
        if let Some(report) = auditor.step() {
            return Some(report);
        }
        tokio::task::yield_now().await;
    }
}

/// The catalog's answer, with what only the leader knows.
fn answer(about: &About, leases: &Leases, catalog: &Catalog, node: &Node, term: u64) -> Answer {
    let mut answer = catalog.answer(about);
    if let (About::Session(session), Some(renewals)) = (about, &mut answer.renewals) {
        *renewals = leases.renewals(*session);
    }
    if let Some(report) = &mut answer.cluster {
        (report.leader, report.term) = (node.identity.node, term);
        report.operations = node.rebalancer.operations(term, catalog);
        for unheard in report.nodes.iter_mut().filter(|it| it.address.is_empty()) {
            unheard.address = node.links.configured(&unheard.name).unwrap_or_default();
        }
        for usage in &mut report.disks {
            usage.device = usage.disk.as_ref().and_then(|disk| leases.device(disk));
            usage.problem = usage
                .disk
                .as_ref()
                .and_then(|disk| leases.problem(catalog, disk))
                .unwrap_or_default();
        }
    }
    answer
}
