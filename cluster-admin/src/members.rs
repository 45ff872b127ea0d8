//! `instance`, and how the cluster's servers are shown.

use std::time::Duration;

use anyhow::Result;
use ashlar_asm_client::ClusterStatus;
use futures::future::join_all;
use serde::Serialize;

use crate::{
    config::{self, Config},
    output::{self, Listed},
    sql::Client,
};

const PROBE_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(clap::Subcommand)]
pub enum Command {
    /// List them, and whether each is up
    List,
}

pub async fn list_instances(config: &Config, as_json: bool) -> Result<()> {
    let cluster = config.admin()?.status().await?;
    output::list(&instances(config, &cluster).await, as_json)
}

#[derive(Serialize)]
pub struct Node {
    name: String,
    up: bool,
    state: &'static str,
    role: &'static str,
    address: String,
}

impl Listed for Node {
    const HEADINGS: &[&str] = &["NODE", "STATE", "ROLE", "ADDRESS"];

    fn cells(&self) -> Vec<String> {
        let cells = [&self.name, self.state, self.role, &self.address];
        cells.map(str::to_owned).into()
    }
}

pub fn nodes(cluster: &ClusterStatus) -> Vec<Node> {
    let nodes = cluster.nodes.iter().map(|node| Node {
        name: node.name.clone(),
        up: node.up,
        state: node.state(),
        role: cluster.role_of(node),
        address: node.address.clone(),
    });
    nodes.collect()
}

#[derive(Serialize)]
pub struct Instance {
    pub name: String,
    pub up: bool,
    database: String,
    number: u32,
    sql_address: Option<String>,
    interconnect_address: Option<String>,
    /// Why it serves no SQL.
    pub problem: Option<String>,
}

impl Listed for Instance {
    const HEADINGS: &[&str] = &[
        "INSTANCE",
        "STATE",
        "DATABASE",
        ">NUMBER",
        "SQL",
        "INTERCONNECT",
    ];

    fn cells(&self) -> Vec<String> {
        let known = |address: &Option<String>| address.as_deref().unwrap_or("-").to_owned();
        vec![
            self.name.clone(),
            state(self.up).to_owned(),
            self.database.clone(),
            self.number.to_string(),
            known(&self.sql_address),
            known(&self.interconnect_address),
        ]
    }
}

/// The instances that the configuration expects, and any others that have joined a database.
pub async fn instances(config: &Config, cluster: &ClusterStatus) -> Vec<Instance> {
    let mut instances = Vec::new();
    if let Some(database) = &config.database {
        let probes = (database.instances.iter()).map(|expected| probe(config, database, expected));
        instances = join_all(probes).await;
    }
    for session in cluster.sessions.iter().filter(|session| !session.ending) {
        let Some(member) = &session.instance else {
            continue;
        };
        match instances.iter_mut().find(|expected| {
            expected.number == member.number
                && expected.database.eq_ignore_ascii_case(&member.database)
        }) {
            Some(expected) => {
                expected.up = expected.problem.is_none();
                expected.interconnect_address = Some(member.address.clone());
            }
            None => instances.push(Instance {
                name: session.name.clone(),
                up: true,
                database: member.database.clone(),
                number: member.number,
                sql_address: None,
                interconnect_address: Some(member.address.clone()),
                problem: None,
            }),
        }
    }
    instances
}

/// An expected instance is up only if it serves SQL and is also found to be a member.
async fn probe(
    config: &Config,
    database: &config::Database,
    expected: &config::Instance,
) -> Instance {
    let knock = Client::knock(
        &config.transport,
        &expected.address,
        &database.name,
        &database.user,
    );
    Instance {
        name: expected.name.clone(),
        up: false,
        database: database.name.clone(),
        number: expected.number,
        sql_address: Some(expected.address.clone()),
        interconnect_address: None,
        problem: match tokio::time::timeout(PROBE_TIMEOUT, knock).await {
            Ok(answer) => answer.err().map(|error| format!("{error:#}")),
            Err(_) => Some(format!("{} does not answer", expected.address)),
        },
    }
}

pub fn state(up: bool) -> &'static str {
    if up { "UP" } else { "DOWN" }
}
