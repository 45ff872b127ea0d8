//! An instance's life: join the database, serve it, and after an eviction drop everything and join
//! again.
//!
//! The SQL port is held throughout. While no database is open, clients are refused with the
//! reason. No session outlives the [`Database`] that it was opened on.

use std::{sync::Arc, time::Duration};

use ashlar_engine::{Database, Error as EngineError, Options};
use ashlar_proto::Transport;
use ashlar_sql::{Server, ServerOptions};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::{Config, Error, protocol::Frontend};

const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// After serving for this long, an instance that is evicted rejoins at the shortest pause.
const STABLE_AFTER: Duration = Duration::from_secs(30);
/// How long a clean stop waits for transactions in progress.
const STOP_GRACE: Duration = Duration::from_secs(3);

/// Runs an instance until `stop`. `password` becomes the administrator's if this instance creates
/// the database. An error means that it could not start; once it has served, it never gives up.
pub async fn run(
    transport: Transport,
    config: Config,
    password: String,
    stop: CancellationToken,
) -> Result<(), Error> {
    run_observed(transport, config, password, stop, |_| {}).await
}

pub(crate) async fn run_observed(
    transport: Transport,
    config: Config,
    password: String,
    stop: CancellationToken,
    observe: impl FnOnce(&Arc<Frontend>),
) -> Result<(), Error> {
    let options = config.engine_options()?;
    let listener = transport.listen(&config.sql_listen).await?;
    let instance = Instance {
        frontend: Frontend::new(transport.clone(), config.max_connections()),
        sql_address: listener.address(),
        transport,
        options,
        config,
        password,
        stop,
    };
    observe(&instance.frontend);
    tokio::select! {
        never = instance.frontend.accept(listener) => match never {},
        outcome = instance.stay_joined() => outcome,
    }
}

/// Creates the database unless it exists, by joining it as `config`'s instance for a moment.
pub async fn create(transport: Transport, config: &Config, password: &str) -> Result<(), Error> {
    let database = Database::open(transport, config.engine_options()?).await?;
    let options = ServerOptions::new(config.administrator(), password);
    let opened = Server::open(database.clone(), options).await.map(drop);
    database.close().await;
    Ok(opened?)
}

struct Instance {
    transport: Transport,
    options: Options,
    config: Config,
    password: String,
    frontend: Arc<Frontend>,
    sql_address: String,
    stop: CancellationToken,
}

impl Instance {
    async fn stay_joined(&self) -> Result<(), Error> {
        let env = self.transport.env();
        let mut pause = SHORTEST_PAUSE;
        let (mut has_served, mut options) = (false, self.options.clone());
        loop {
            let began = env.now();
            let Err(error) = self.join_and_serve(&mut options, &mut has_served).await else {
                tracing::info!("stopped");
                return Ok(());
            };
            if !has_served && needs_an_operator(&error) {
                return Err(error);
            }
            if env.now() - began > STABLE_AFTER {
                pause = SHORTEST_PAUSE;
            }
            tracing::warn!(%error, "the database is not open here; joining it again shortly");
            self.frontend.explain(&error);
            // Instances that failed together should not all return together.
            let jitter = pause.mul_f64((env.random() % 512) as f64 / 1024.0);
            tokio::select! {
                () = sleep(pause + jitter) => {}
                () = self.stop.cancelled() => return Ok(()),
            }
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }

    /// One membership of the database. `Ok` means that the instance was told to stop.
    async fn join_and_serve(
        &self,
        options: &mut Options,
        has_served: &mut bool,
    ) -> Result<(), Error> {
        let opening = Database::open(self.transport.clone(), options.clone());
        let Some(opened) = self.stop.run_until_cancelled(opening).await else {
            return Ok(());
        };
        let database = opened?;
        let serve = async {
            let options = ServerOptions::new(self.config.administrator(), &self.password);
            match Server::open(database.clone(), options).await {
                Ok(server) => self.frontend.open(server),
                Err(error) => return error.into(),
            }
            *has_served = true;
            tracing::info!(
                database = self.config.database,
                instance = self.config.instance,
                address = self.sql_address,
                "serving SQL"
            );
            std::future::pending().await
        };
        let (outcome, grace) = tokio::select! {
            biased;
            () = self.stop.cancelled() => (Ok(()), STOP_GRACE),
            error = database.stopped() => (Err(error.into()), Duration::ZERO),
            error = serve => (Err(error), Duration::ZERO),
        };
        let reason = match &outcome {
            Ok(()) => "this instance is shutting down".to_owned(),
            Err(error) => format!("this instance has left the database: {error}"),
        };
        self.frontend.close(reason, grace).await;
        // The configured nodes may all have been replaced by now.
        options.nodes = database.storage().addresses();
        database.close().await;
        outcome
    }
}

/// Whether trying again is pointless.
fn needs_an_operator(error: &Error) -> bool {
    matches!(
        error,
        Error::Database(
            EngineError::Invalid(_)
                | EngineError::Exists(_)
                | EngineError::Limit(_)
                | EngineError::Corrupt(_)
                | EngineError::GroupFull(_)
        )
    )
}
