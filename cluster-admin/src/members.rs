//! `node` and `instance`: the cluster's servers.

use anyhow::Result;
use ashlar_asm_client::ClusterStatus;
use serde::Serialize;

use crate::{
    config::Config,
    output::{self, Listed},
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List them, and whether each is up
    List,
}

pub async fn list_nodes(config: &Config, as_json: bool) -> Result<()> {
    output::list(&nodes(&config.admin()?.status().await?), as_json)
}

pub async fn list_instances(config: &Config, as_json: bool) -> Result<()> {
    let cluster = config.admin()?.status().await?;
    output::list(&instances(config, &cluster), as_json)
}

#[derive(Serialize)]
pub struct Node {
    name: String,
    up: bool,
    role: &'static str,
    address: String,
}

impl Listed for Node {
    const HEADINGS: &[&str] = &["NODE", "STATE", "ROLE", "ADDRESS"];

    fn cells(&self) -> Vec<String> {
        let cells = [&self.name, state(self.up), self.role, &self.address];
        cells.map(str::to_owned).into()
    }
}

pub fn nodes(cluster: &ClusterStatus) -> Vec<Node> {
    let nodes = cluster.nodes.iter().map(|node| Node {
        name: node.name.clone(),
        up: node.up,
        role: match node.voter {
            _ if node.name == cluster.leader => "leader",
            true => "voter",
            false => "learner",
        },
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
pub fn instances(config: &Config, cluster: &ClusterStatus) -> Vec<Instance> {
    let mut instances = Vec::new();
    if let Some(database) = &config.database {
        instances.extend(database.instances.iter().map(|expected| Instance {
            name: expected.name.clone(),
            up: false,
            database: database.name.clone(),
            number: expected.number,
            sql_address: Some(expected.address.clone()),
            interconnect_address: None,
        }));
    }
    for session in cluster.sessions.iter().filter(|session| !session.ending) {
        let Some(member) = &session.instance else {
            continue;
        };
        let mut joined = Instance {
            name: session.name.clone(),
            up: true,
            database: member.database.clone(),
            number: member.number,
            sql_address: None,
            interconnect_address: Some(member.address.clone()),
        };
        match instances.iter_mut().find(|expected| {
            expected.number == member.number
                && expected.database.eq_ignore_ascii_case(&member.database)
        }) {
            Some(expected) => {
                expected.up = true;
                expected.interconnect_address = joined.interconnect_address.take();
            }
            None => instances.push(joined),
        }
    }
    instances
}

fn state(up: bool) -> &'static str {
    if up { "UP" } else { "DOWN" }
}
