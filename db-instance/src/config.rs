//! An instance's settings. Those left out take the engine's defaults.

use std::{path::PathBuf, time::Duration};

use ashlar_engine::Options;
use ashlar_proto::{Transport, size};
use serde::{Deserialize, Deserializer, Serialize};

use crate::Error;

const DEFAULT_ADMINISTRATOR: &str = "system";
const DEFAULT_MAX_CONNECTIONS: u32 = 200;

/// The contents of an instance's TOML file. `docs/administration.md` describes each key.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    pub database: String,
    /// This instance's number, from 1 to 31.
    pub instance: u32,
    /// The addresses of the storage nodes.
    pub nodes: Vec<String>,
    /// Where SQL clients connect.
    pub sql_listen: String,
    /// Where the other instances connect.
    pub listen: String,
    /// The address that they dial, if it is not `listen`.
    pub advertise: Option<String>,
    /// Holds the password that the administrator gets when the database is created.
    pub password_file: PathBuf,
    pub administrator: Option<String>,
    pub max_connections: Option<u32>,
    #[serde(default, deserialize_with = "some_size")]
    pub cache_size: Option<u64>,
    pub group: Option<String>,
    pub preferred_read_failure_groups: Option<Vec<String>>,
    #[serde(default, deserialize_with = "some_size")]
    pub block_size: Option<u64>,
    #[serde(default, deserialize_with = "some_size")]
    pub log_size: Option<u64>,
    pub log_groups: Option<u32>,
    pub recovery_blocks: Option<u32>,
    pub rollback_segments: Option<Vec<String>>,
    pub transactions: Option<u32>,
    pub transactions_per_rollback_segment: Option<u32>,
    pub undo_retention_seconds: Option<u32>,
}

fn some_size<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    size::deserialize(deserializer).map(Some)
}

impl Config {
    /// The settings that have no default, apart from `password_file`.
    pub fn new(
        database: &str,
        instance: u32,
        nodes: Vec<String>,
        listen: &str,
        sql_listen: &str,
    ) -> Config {
        Config {
            database: database.to_owned(),
            instance,
            nodes,
            listen: listen.to_owned(),
            sql_listen: sql_listen.to_owned(),
            ..Config::default()
        }
    }

    pub(crate) fn administrator(&self) -> &str {
        (self.administrator.as_deref()).unwrap_or(DEFAULT_ADMINISTRATOR)
    }

    pub(crate) fn max_connections(&self) -> u32 {
        self.max_connections.unwrap_or(DEFAULT_MAX_CONNECTIONS)
    }

    /// Checks what this program uses itself, and gathers the rest for the engine to check.
    pub(crate) fn engine_options(&self) -> Result<Options, Error> {
        if self.nodes.is_empty() {
            return Err(wrong("nodes", "list at least one storage node's address"));
        }
        if self.max_connections() == 0 {
            return Err(wrong("max_connections", "allow at least one"));
        }
        let addresses = [("listen", &self.listen), ("sql_listen", &self.sql_listen)]
            .into_iter()
            .chain(self.advertise.iter().map(|address| ("advertise", address)))
            .chain(self.nodes.iter().map(|address| ("nodes", address)));
        for (key, address) in addresses {
            Transport::check_address(address).map_err(|error| wrong(key, error))?;
        }

        let mut options = Options::new(
            self.nodes.clone(),
            &self.database,
            self.instance,
            &self.listen,
        );
        let block_size = (self.block_size.map(u32::try_from).transpose())
            .map_err(|_| wrong("block_size", "choose 2K, 4K, 8K, 16K or 32K"))?;
        let undo_retention =
            (self.undo_retention_seconds).map(|seconds| Duration::from_secs(seconds.into()));
        options.advertise = self.advertise.clone();
        set(&mut options.cache_bytes, self.cache_size);
        set(&mut options.group, self.group.clone());
        set(
            &mut options.preferred_read_failure_groups,
            self.preferred_read_failure_groups.clone(),
        );
        set(&mut options.block_size, block_size);
        set(&mut options.log_bytes, self.log_size);
        set(&mut options.log_groups, self.log_groups);
        set(&mut options.recovery_blocks, self.recovery_blocks);
        set(
            &mut options.rollback_segments,
            self.rollback_segments.clone(),
        );
        set(&mut options.transactions, self.transactions);
        set(
            &mut options.transactions_per_rollback_segment,
            self.transactions_per_rollback_segment,
        );
        set(&mut options.undo_retention, undo_retention);
        Ok(options)
    }
}

fn set<T>(option: &mut T, setting: Option<T>) {
    if let Some(value) = setting {
        *option = value;
    }
}

fn wrong(key: &'static str, problem: impl ToString) -> Error {
    Error::Setting {
        key,
        problem: problem.to_string(),
    }
}
