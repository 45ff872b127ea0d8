//! Calls to the Raft leader: finding it, following it, and retrying.
//!
//! Every call may be sent more than once. A change keeps one request id across
//! its retries, so the catalog applies it once.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use ashlar_proto::asm::control_client::ControlClient;
use ashlar_proto::asm::{self, command::Action, question::About};
use ashlar_proto::security::Role;
use ashlar_proto::{Channel, Env, Transport};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout_at};
use tonic::service::{Interceptor, interceptor::InterceptedService};
use tonic::{Code, Request, Response, Status};

use super::CATALOG_FORMAT;
use crate::Error;

/// The metadata in which a node that does not lead names the one that does.
pub const LEADER_KEY: &str = "ashlar-leader";
/// The metadata in which a caller names its cluster, once it knows that.
pub const CLUSTER_KEY: &str = "ashlar-cluster";

/// How long the first try waits. Later ones wait longer, in case the leader is only slow.
const FIRST_TRY: Duration = Duration::from_millis(700);
const LONGEST_TRY: Duration = Duration::from_secs(4);
/// Well within a lease, so that a silent node cannot hide a new leader until that has run out.
const LONGEST_LEASE_TRY: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(25);

/// A route to the leader, on connections of its own.
pub struct Control {
    transport: Transport,
    patience: Duration,
    longest_try: Duration,
    configured: Vec<String>,
    /// The nodes that the cluster was last known to have.
    members: Arc<Mutex<Vec<String>>>,
    route: Mutex<Route>,
    known_index: AtomicU64,
    cluster_id: AtomicU64,
}

type Client = ControlClient<InterceptedService<Channel, NameCluster>>;

/// Keeps a call from being answered by another cluster that has taken over an address.
pub struct NameCluster(u64);

impl Interceptor for NameCluster {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if self.0 != 0 {
            request.metadata_mut().insert(CLUSTER_KEY, self.0.into());
        }
        Ok(request)
    }
}

#[derive(Default)]
struct Route {
    favourite: String,
    channels: BTreeMap<String, Channel>,
    /// How many times every member has been tried in vain.
    rounds: usize,
}

impl Route {
    fn to(favourite: &str) -> Mutex<Route> {
        Mutex::new(Route {
            favourite: favourite.to_owned(),
            ..Route::default()
        })
    }
}

/// A status's message, and the cause beneath it if it is the connection's.
fn explain(status: &Status) -> String {
    let causes = std::iter::successors(std::error::Error::source(status), |cause| cause.source());
    match causes.last().map(ToString::to_string) {
        Some(cause) if !status.message().contains(&cause) => {
            format!("{}: {cause}", status.message())
        }
        _ => status.message().to_owned(),
    }
}

impl Control {
    /// `patience` is how long a call keeps trying.
    pub fn new(
        transport: &Transport,
        addresses: &[String],
        patience: Duration,
    ) -> Result<Control, Error> {
        if addresses.is_empty() {
            return Err(Error::invalid(
                "no storage nodes are configured; give at least one host:port",
            ));
        }
        for address in addresses {
            Transport::check_address(address).map_err(|error| Error::invalid(error.to_string()))?;
        }
        Ok(Control {
            transport: transport.clone(),
            patience,
            longest_try: LONGEST_TRY,
            configured: addresses.to_vec(),
            members: Arc::new(Mutex::new(addresses.to_vec())),
            route: Route::to(&addresses[0]),
            known_index: AtomicU64::new(0),
            cluster_id: AtomicU64::new(0),
        })
    }

    /// A route for renewing a lease, on other connections. It shares what this one learns of the nodes.
    pub fn for_leases(&self) -> Control {
        Control {
            transport: self.transport.clone(),
            patience: self.patience,
            longest_try: LONGEST_LEASE_TRY,
            configured: self.configured.clone(),
            members: self.members.clone(),
            route: Route::to(&self.configured[0]),
            known_index: AtomicU64::new(0),
            cluster_id: AtomicU64::new(0),
        }
    }

    /// From now on, looks for the leader at these addresses first.
    pub fn follow(&self, addresses: impl IntoIterator<Item = String>) {
        let usable = |address: &String| Transport::check_address(address).is_ok();
        let addresses: Vec<String> = addresses.into_iter().filter(usable).collect();
        if !addresses.is_empty() {
            *self.members.lock() = addresses;
        }
    }

    /// Every address at which a node may be, the likeliest first.
    pub fn addresses(&self) -> Vec<String> {
        let members = self.members.lock();
        let others = self.configured.iter().filter(|it| !members.contains(it));
        members.iter().chain(others).cloned().collect()
    }

    pub fn env(&self) -> &Env {
        self.transport.env()
    }

    /// The highest log index known to be committed.
    pub fn known_index(&self) -> u64 {
        self.known_index.load(Ordering::Relaxed)
    }

    /// 0 until the first answer.
    pub fn cluster_id(&self) -> u64 {
        self.cluster_id.load(Ordering::Relaxed)
    }

    /// From now on, only this cluster is spoken to.
    pub fn saw_cluster(&self, cluster_id: u64) {
        let _ =
            self.cluster_id
                .compare_exchange(0, cluster_id, Ordering::Relaxed, Ordering::Relaxed);
    }

    pub fn saw_index(&self, index: u64) {
        self.known_index.fetch_max(index, Ordering::Relaxed);
    }

    /// Applies a command once, and returns its outcome, be that a failure.
    pub async fn propose(&self, session: u64, action: Action) -> Result<asm::Outcome, Error> {
        // A session learns of new indexes as it renews its lease; others must ask.
        if session == 0 {
            self.query(About::Index(asm::question::Nothing {})).await?;
        }
        let request = asm::RequestId {
            high: self.env().random(),
            low: self.env().random(),
            begun_index: self.known_index(),
        };
        let command = asm::Command {
            format: CATALOG_FORMAT,
            request: Some(request),
            session,
            action: Some(action),
        };
        let send = |mut client: Client| {
            let command = command.clone();
            async move { client.change(command).await }
        };
        let outcome = self.call(Duration::ZERO, send).await?;
        self.saw_index(outcome.index);
        Ok(outcome)
    }

    /// Applies a command once, and returns its value.
    pub async fn change(&self, session: u64, action: Action) -> Result<u64, Error> {
        let outcome = self.propose(session, action).await?;
        Error::check(outcome.failure)?;
        Ok(outcome.value)
    }

    /// Reads the catalog, linearizably.
    pub async fn query(&self, about: About) -> Result<asm::Answer, Error> {
        let send = |mut client: Client| {
            let question = asm::Question {
                about: Some(about.clone()),
            };
            async move { client.query(question).await }
        };
        let hold = match about {
            About::Audit(_) => self.patience / 2,
            _ => Duration::ZERO,
        };
        let mut answer = self.call(hold, send).await?;
        self.saw_index(answer.index);
        self.saw_cluster(answer.cluster_id);
        Error::check(answer.failure.take())?;
        Ok(answer)
    }

    /// Lists complete files. An empty `database` or `group` matches any.
    pub(crate) async fn files(&self, database: &str, group: &str) -> Result<Vec<asm::File>, Error> {
        let mut files: Vec<asm::File> = Vec::new();
        loop {
            let after_id = files.last().map_or(0, |file| file.id);
            let page = asm::question::Files {
                database: database.into(),
                group: group.into(),
                after_id,
            };
            let page = self.query(About::Files(page)).await?.files;
            if page.last().is_none_or(|file| file.id <= after_id) {
                return Ok(files);
            }
            files.extend(page);
        }
    }

    /// Sends until the leader answers. `hold` is how long it may keep the request on purpose.
    pub async fn call<T, F>(&self, hold: Duration, send: impl Fn(Client) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let deadline = Instant::now() + self.patience;
        let mut allowance = FIRST_TRY;
        let mut redirected = false;
        // A node that knows of no leader says more about the trouble than a silent one.
        let mut answered = None;
        loop {
            let (address, channel) = self.favourite()?;
            let limit = deadline.min(Instant::now() + hold + allowance);
            let mut leader = None;
            let trouble = match timeout_at(
                limit,
                send(ControlClient::new(InterceptedService::new(
                    channel,
                    NameCluster(self.cluster_id()),
                ))),
            )
            .await
            {
                Ok(Ok(response)) => return Ok(response.into_inner()),
                Ok(Err(status))
                    if matches!(
                        status.code(),
                        Code::InvalidArgument | Code::OutOfRange | Code::PermissionDenied
                    ) =>
                {
                    return Err(Error::invalid(format!(
                        "{address} refused the request: {}",
                        status.message()
                    )));
                }
                Ok(Err(status)) if status.code() == Code::Unimplemented => {
                    format!("{address}: it has not joined a cluster, or is not a storage node")
                }
                Ok(Err(status)) => {
                    let trouble = format!("{address}: {}", explain(&status));
                    if status.code() == Code::Unauthenticated {
                        answered = Some(trouble.clone());
                    }
                    if let Some(hint) = status.metadata().get(LEADER_KEY) {
                        leader = hint
                            .to_str()
                            .ok()
                            .filter(|hint| Transport::check_address(hint).is_ok())
                            .map(str::to_owned);
                        answered = leader.is_none().then(|| trouble.clone());
                    }
                    trouble
                }
                Err(_) => {
                    allowance = self.longest_try.min(allowance * 5 / 4);
                    // After a cut, TCP can take as long again to notice that it is over.
                    self.route.lock().channels.remove(&address);
                    format!("{address}: no answer")
                }
            };
            self.move_on(&address, leader.as_deref());
            if leader.is_none() || std::mem::replace(&mut redirected, true) {
                sleep(PAUSE).await;
            }
            if Instant::now() >= deadline {
                return Err(self.unreachable(&answered.unwrap_or(trouble)));
            }
        }
    }

    fn favourite(&self) -> Result<(String, Channel), Error> {
        let mut route = self.route.lock();
        let address = route.favourite.clone();
        if let Some(channel) = route.channels.get(&address) {
            return Ok((address, channel.clone()));
        }
        let channel = self
            .transport
            .dial(&address, Role::Node)
            .map_err(|error| Error::invalid(error.to_string()))?;
        let known = self.addresses();
        route.channels.retain(|address, _| known.contains(address));
        route.channels.insert(address.clone(), channel.clone());
        Ok((address, channel))
    }

    /// Turns to the leader if one was named, and else to the member after the one that failed.
    /// A round includes only one other configured address, since each may be silent for good.
    fn move_on(&self, failed: &str, leader: Option<&str>) {
        let mut route = self.route.lock();
        if let Some(leader) = leader {
            return leader.clone_into(&mut route.favourite);
        }
        if route.favourite != failed {
            return;
        }
        let members = self.members.lock();
        let next = members
            .iter()
            .rposition(|it| it == failed)
            .map_or(0, |position| position + 1);
        route.favourite = members.get(next).cloned().unwrap_or_else(|| {
            let others: Vec<_> = self
                .configured
                .iter()
                .filter(|it| !members.contains(it))
                .collect();
            route.rounds += 1;
            let other = others.get(route.rounds % others.len().max(1));
            other.copied().unwrap_or(&members[0]).clone()
        });
    }

    fn unreachable(&self, trouble: &str) -> Error {
        Error::Unavailable {
            message: format!(
                "no storage leader answered within {:?} ({trouble}); check that a majority of the \
                 nodes at {} are running and can reach each other",
                self.patience,
                self.addresses().join(", "),
            ),
        }
    }
}
