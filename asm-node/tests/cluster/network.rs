//! A network in memory, on tokio's clock, in which any two hosts can be cut apart.
//!
//! A cut holds bytes back and delivers them when it heals, as TCP would.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use ashlar_proto::network::{Acceptor, Connection, Network};
use ashlar_proto::{Env, EnvSource, Transport};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, ReadHalf, WriteHalf, duplex, split};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep};

const PIPE_BYTES: usize = 1 << 20;
const LATENCY: Duration = Duration::from_millis(1);

type Pair = [String; 2];

pub struct World {
    origin: Instant,
    seed: Mutex<u64>,
    listeners: Mutex<BTreeMap<String, mpsc::UnboundedSender<DuplexStream>>>,
    cuts: watch::Sender<BTreeSet<Pair>>,
}

fn pair(a: &str, b: &str) -> Pair {
    [a.min(b).to_owned(), a.max(b).to_owned()]
}

impl World {
    pub fn new(seed: u64) -> Arc<World> {
        Arc::new(World {
            origin: Instant::now(),
            seed: seed.into(),
            listeners: Mutex::default(),
            cuts: watch::Sender::default(),
        })
    }

    pub fn host(self: &Arc<Self>, name: &str) -> Transport {
        Transport::new(
            Env::new(self.clone()),
            Arc::new(Host {
                world: self.clone(),
                name: name.to_owned(),
            }),
        )
    }

    pub fn cut(&self, host: &str, others: &[&str]) {
        self.cuts.send_modify(|cuts| {
            cuts.extend(
                others
                    .iter()
                    .filter(|&&other| other != host)
                    .map(|other| pair(host, other)),
            )
        });
    }

    pub fn heal(&self) {
        self.cuts.send_replace(BTreeSet::new());
    }

    pub fn below(&self, limit: u64) -> u64 {
        self.random() % limit
    }

    async fn joined(&self, pair: &Pair) {
        drop(
            self.cuts
                .subscribe()
                .wait_for(|cuts| !cuts.contains(pair))
                .await,
        );
    }

    async fn carry(
        self: Arc<Self>,
        pair: Pair,
        mut from: ReadHalf<DuplexStream>,
        mut to: WriteHalf<DuplexStream>,
    ) {
        let mut bytes = Vec::with_capacity(PIPE_BYTES);
        loop {
            let more = from.read_buf(&mut bytes).await.is_ok_and(|read| read > 0);
            sleep(LATENCY).await;
            self.joined(&pair).await;
            if !more || to.write_all(&bytes).await.is_err() {
                return drop(to.shutdown().await);
            }
            bytes.clear();
        }
    }
}

impl EnvSource for World {
    fn now(&self) -> Duration {
        self.origin.elapsed()
    }

    fn wall(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000) + self.now()
    }

    /// SplitMix64.
    fn random(&self) -> u64 {
        let mut seed = self.seed.lock();
        *seed = seed.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (*seed ^ (*seed >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ (mixed >> 31)
    }
}

struct Host {
    world: Arc<World>,
    name: String,
}

impl Network for Host {
    fn connect<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Connection>> {
        Box::pin(async move {
            let pair = pair(&self.name, address.split(':').next().unwrap());
            self.world.joined(&pair).await;
            let ((client, near), (far, server)) = (duplex(PIPE_BYTES), duplex(PIPE_BYTES));
            let listener = self.world.listeners.lock().get(address).cloned();
            listener
                .and_then(|listener| listener.send(server).ok())
                .ok_or(io::ErrorKind::ConnectionRefused)?;
            let (near, far) = (split(near), split(far));
            tokio::spawn(self.world.clone().carry(pair.clone(), near.0, far.1));
            tokio::spawn(self.world.clone().carry(pair, far.0, near.1));
            Ok(Box::new(client) as Connection)
        })
    }

    fn bind<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Box<dyn Acceptor>>> {
        let (sender, arrivals) = mpsc::unbounded_channel();
        self.world
            .listeners
            .lock()
            .insert(address.to_owned(), sender);
        let port = Port {
            address: address.to_owned(),
            arrivals: arrivals.into(),
        };
        Box::pin(async { Ok(Box::new(port) as Box<dyn Acceptor>) })
    }
}

struct Port {
    address: String,
    arrivals: tokio::sync::Mutex<mpsc::UnboundedReceiver<DuplexStream>>,
}

impl Acceptor for Port {
    fn address(&self) -> String {
        self.address.clone()
    }

    fn accept(&self) -> BoxFuture<'_, io::Result<(Connection, SocketAddr)>> {
        Box::pin(async {
            let stream = self
                .arrivals
                .lock()
                .await
                .recv()
                .await
                .ok_or(io::ErrorKind::NotConnected)?;
            Ok((
                Box::new(stream) as Connection,
                SocketAddr::from(([127, 0, 0, 1], 0)),
            ))
        })
    }
}
