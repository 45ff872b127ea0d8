//! `top`: the cluster's members, disks and work, redrawn as they change.

mod frame;
mod screen;

use std::{collections::BTreeMap, io::IsTerminal, time::Duration};

use anyhow::{Context, Result};
use ashlar_asm_client::{Admin, ClusterStatus};
use ashlar_proto::program;
use futures::future::join_all;
use tokio::time::{Instant, sleep_until, timeout};

use self::{frame::Frame, screen::Screen};
use crate::{config::Config, group, output, sql};

const INSTANCE_TIMEOUT: Duration = Duration::from_secs(2);
/// Disks' counts come with their nodes' heartbeats.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(500);
const LONGEST_INTERVAL: Duration = Duration::from_secs(3600);

#[derive(clap::Args)]
#[command(
    after_help = "Press q to leave. Off a terminal it prints one frame, unless --count says otherwise.

Examples:
  cluster-admin top
  cluster-admin top --interval 10s --count 6 --json"
)]
pub struct Arguments {
    /// The time between frames, over which rates are taken
    #[arg(long, short, default_value = "2s", value_name = "TIME", value_parser = group::parse_time)]
    interval: Duration,
    /// Stop after this many frames
    #[arg(long, short = 'n')]
    count: Option<u64>,
}

/// An instance's `v$sysstat`.
type Counts = BTreeMap<String, u64>;

/// Everything at one moment.
struct Sample {
    at: Instant,
    cluster: Result<ClusterStatus, String>,
    /// By the instance's name, for those that answered.
    counts: BTreeMap<String, Counts>,
    /// Why the others did not.
    refusals: BTreeMap<String, String>,
}

struct Sampler<'a> {
    config: &'a Config,
    admin: Admin,
    clients: Vec<(&'a str, Option<sql::Client>)>,
}

impl Sampler<'_> {
    async fn sample(&mut self) -> Sample {
        let (config, at) = (self.config, Instant::now());
        let ask = async |(name, slot): &mut (&str, Option<sql::Client>)| {
            let answer = timeout(INSTANCE_TIMEOUT, counts(config, name, slot)).await;
            (
                (*name).to_owned(),
                answer.context("it does not answer").flatten(),
            )
        };
        let (cluster, answers) = tokio::join!(
            self.admin.status(),
            join_all(self.clients.iter_mut().map(ask))
        );
        let cluster = cluster.map_err(|error| error.to_string());
        let mut sample = Sample {
            at,
            cluster,
            counts: BTreeMap::new(),
            refusals: BTreeMap::new(),
        };
        for (name, answer) in answers {
            match answer {
                Ok(counts) => drop(sample.counts.insert(name, counts)),
                Err(error) => drop(
                    sample.refusals.insert(
                        name,
                        error
                            .to_string()
                            .lines()
                            .last()
                            .unwrap_or_default()
                            .to_owned(),
                    ),
                ),
            }
        }
        sample
    }
}

/// The connection is kept only if it has worked.
async fn counts(config: &Config, instance: &str, slot: &mut Option<sql::Client>) -> Result<Counts> {
    let mut client = match slot.take() {
        Some(client) => client,
        None => sql::connect(config, Some(instance)).await?,
    };
    let rows = sql::rows(&mut client, "select name, value from v$sysstat").await?;
    *slot = Some(client);
    let count = |row: Vec<Option<String>>| {
        Some((row.first()?.clone()?, row.get(1)?.as_ref()?.parse().ok()?))
    };
    Ok(rows.into_iter().filter_map(count).collect())
}

pub async fn run(config: &Config, arguments: Arguments, as_json: bool) -> Result<()> {
    let stop = program::stop_signal()?;
    let is_live = !as_json && std::io::stdout().is_terminal();
    let frames = arguments
        .count
        .unwrap_or(if is_live { u64::MAX } else { 1 });
    let instances = config
        .database
        .iter()
        .flat_map(|database| &database.instances);
    let mut sampler = Sampler {
        config,
        admin: config.admin()?,
        clients: instances.map(|it| (&*it.name, None)).collect(),
    };
    let quit = stop.clone();
    let screen = is_live
        .then(|| Screen::open(move || quit.cancel()))
        .transpose()?;
    let show = async {
        let mut before = sampler.sample().await;
        if let Some(screen) = &screen {
            screen.draw(&Frame::new(&before, &before).text())?;
        }
        for _ in 0..frames {
            sleep_until(
                before.at
                    + arguments
                        .interval
                        .clamp(SHORTEST_INTERVAL, LONGEST_INTERVAL),
            )
            .await;
            let now = sampler.sample().await;
            let frame = Frame::new(&before, &now);
            match &screen {
                Some(screen) => screen.draw(&frame.text()),
                None if as_json => output::json(&frame),
                None => output::line(frame.text()),
            }?;
            before = now;
        }
        // A live view outlasts an outage, and a script is told of one.
        before.cluster.map(drop).map_err(anyhow::Error::msg)
    };
    stop.run_until_cancelled(show).await.unwrap_or(Ok(()))
}
