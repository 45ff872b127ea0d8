//! `admin.toml`, which tells this program where a cluster is.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use ashlar_asm_client::{Admin, Session, SessionOptions};
use ashlar_proto::{
    Transport, program,
    security::{Role, Security},
};
use serde::{Deserialize, Serialize};

/// The folder that `dev` uses unless told otherwise.
pub const DEFAULT_DEV_DIR: &str = "ashlar-dev";
pub const FILE_NAME: &str = "admin.toml";
/// How long a command looks for the storage nodes' leader.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// The addresses of the storage nodes.
    pub nodes: Vec<String>,
    /// The administrator's folder of credentials.
    pub credentials: Option<PathBuf>,
    /// Allows a token to be sent off loopback.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub insecure: bool,
    pub database: Option<Database>,
    #[serde(skip, default = "Transport::system")]
    pub transport: Transport,
}

/// The database that `sql` talks to, and whose instances `status` expects to find.
#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Database {
    pub name: String,
    pub user: String,
    pub password_file: PathBuf,
    pub instances: Vec<Instance>,
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Instance {
    pub name: String,
    pub number: u32,
    /// Where it serves SQL.
    pub address: String,
}

impl Config {
    /// Reads the file that was named, or else the one in the default `dev` folder.
    pub fn find(named: Option<&Path>) -> Result<Config> {
        let default = Path::new(DEFAULT_DEV_DIR).join(FILE_NAME);
        ensure!(
            named.is_some() || default.exists(),
            "no cluster was named, and there is no {} here; pass --config FILE, set ASHLAR_CONFIG, \
             or start a cluster with `cluster-admin dev`",
            default.display()
        );
        let path = named.unwrap_or(&default);
        let mut config: Config = program::read_config(path)?;
        ensure!(
            !config.nodes.is_empty(),
            "`nodes` is empty in {}; list at least one storage node's address",
            path.display()
        );
        for address in &config.nodes {
            Transport::check_address(address)
                .with_context(|| format!("`nodes` is wrong in {}", path.display()))?;
        }
        if let Some((database, folder)) = config.database.as_mut().zip(path.parent()) {
            database.password_file = folder.join(&database.password_file);
        }
        if let Some(credentials) = &mut config.credentials {
            *credentials = std::path::absolute(path.with_file_name("").join(&credentials))?;
            let security = Security::read(Some(credentials), Role::Administrator, config.insecure)?;
            config.transport = Transport::system().secured(security);
        }
        Ok(config)
    }

    pub fn admin(&self) -> Result<Admin> {
        Ok(Admin::new(self.transport.clone(), &self.nodes, PATIENCE)?)
    }

    /// Does `work` in a storage session. The session is closed however that ends, Ctrl-C included,
    /// which frees any file that was left incomplete.
    pub async fn in_session<T>(&self, work: impl AsyncFnOnce(&Session) -> Result<T>) -> Result<T> {
        // A session would wait far longer for a cluster that is not there.
        self.admin()?.status().await?;
        let options = SessionOptions {
            nodes: self.nodes.clone(),
            name: format!("cluster-admin (process {})", std::process::id()),
            instance: None,
        };
        let session = Session::open(self.transport.clone(), options).await?;
        let interrupted = program::stop_signal()?;
        let outcome = interrupted.run_until_cancelled(work(&session)).await;
        session.close().await;
        outcome.unwrap_or_else(|| bail!("interrupted"))
    }
}
