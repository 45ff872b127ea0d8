//! What the `main` of every server does: read a configuration file, log, and stop on a signal.
//! Nothing here runs under the simulator.

use std::{
    fmt::Display,
    fs,
    io::{self, IsTerminal},
    path::{Path, PathBuf},
    process::ExitCode,
};

use serde::de::DeserializeOwned;
use tokio::{
    runtime::Builder,
    signal::unix::{SignalKind, signal},
};
use tokio_util::sync::CancellationToken;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::{filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

/// The environment variable that chooses what is logged, such as `debug` or `ashlar_engine=trace`.
const LOG_VARIABLE: &str = "ASHLAR_LOG";

/// Why a file of settings could not be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConfigError {
    #[error("cannot read {path}: {cause}; check the path and its permissions")]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("{path} is not UTF-8 text; save it as UTF-8")]
    NotUtf8 { path: PathBuf },
    #[error("{path} holds no password; write one on its first line")]
    NoPassword { path: PathBuf },
    #[error("{path}, line {line}: {cause}; correct that file")]
    Invalid {
        path: PathBuf,
        line: usize,
        cause: String,
    },
}

/// Reads a UTF-8 file, without the byte-order mark that some editors add.
pub fn read_text(path: &Path) -> Result<String, ConfigError> {
    let path = path.to_owned();
    let bytes = match fs::read(&path) {
        Ok(bytes) => bytes,
        Err(cause) => return Err(ConfigError::Unreadable { path, cause }),
    };
    match str::from_utf8(&bytes) {
        // UTF-16 without a mark is valid UTF-8, full of zeros.
        Ok(text) if !text.contains('\0') => Ok(text.trim_start_matches('\u{feff}').to_owned()),
        _ => Err(ConfigError::NotUtf8 { path }),
    }
}

/// Reads a password from the first line of a file.
pub fn read_password(path: &Path) -> Result<String, ConfigError> {
    match read_text(path)?.lines().next() {
        Some(line) if !line.is_empty() => Ok(line.to_owned()),
        _ => Err(ConfigError::NoPassword {
            path: path.to_owned(),
        }),
    }
}

/// Reads a TOML file. An error gives the line's number and not its text, which may be a secret.
pub fn read_config<T: DeserializeOwned>(path: &Path) -> Result<T, ConfigError> {
    let text = read_text(path)?;
    toml::from_str(&text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        ConfigError::Invalid {
            path: path.to_owned(),
            line: 1 + text.bytes().take(offset).filter(|&b| b == b'\n').count(),
            cause: error.message().trim_end().to_owned(),
        }
    })
}

/// A token that SIGINT or SIGTERM cancels. Call it inside a runtime.
pub fn stop_signal() -> io::Result<CancellationToken> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let stop = CancellationToken::new();
    let signalled = stop.clone();
    tokio::spawn(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
        signalled.cancel();
    });
    Ok(stop)
}

/// Runs a server as the whole of this process, handing it the token of [`stop_signal`]. A panic in
/// any task ends the process, since it means that an invariant is broken.
pub fn run<F, E>(server: impl FnOnce(CancellationToken) -> F) -> ExitCode
where
    F: Future<Output = Result<(), E>>,
    E: Display,
{
    run_on(Builder::new_multi_thread(), server)
}

/// Like [`run`], with this many worker threads instead of one for each core. It must not be 0.
pub fn run_with<F, E>(threads: usize, server: impl FnOnce(CancellationToken) -> F) -> ExitCode
where
    F: Future<Output = Result<(), E>>,
    E: Display,
{
    let mut runtime = Builder::new_multi_thread();
    runtime.worker_threads(threads);
    run_on(runtime, server)
}

fn run_on<F, E>(mut runtime: Builder, server: impl FnOnce(CancellationToken) -> F) -> ExitCode
where
    F: Future<Output = Result<(), E>>,
    E: Display,
{
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    let outcome = start_logging().and_then(|()| {
        let runtime = runtime
            .enable_all()
            .build()
            .map_err(|error| error.to_string())?;
        let outcome = runtime.block_on(async {
            let stop = stop_signal().map_err(|error| error.to_string())?;
            server(stop).await.map_err(|error| error.to_string())
        });
        // A hung disk must not keep the process from ending.
        runtime.shutdown_background();
        outcome
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

/// The filter that `ASHLAR_LOG` asks for, if it is set.
pub fn log_filter() -> Result<Option<Targets>, String> {
    let Ok(text) = std::env::var(LOG_VARIABLE) else {
        return Ok(None);
    };
    text.parse().map(Some).map_err(|error| {
        format!("{LOG_VARIABLE} is not a filter ({error}); try ashlar=debug or warn")
    })
}

fn start_logging() -> Result<(), String> {
    let filter = log_filter()?.unwrap_or_else(|| {
        Targets::new()
            .with_default(LevelFilter::WARN)
            .with_target("ashlar", LevelFilter::INFO)
    });
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal());
    tracing_subscriber::registry()
        .with(lines)
        .with(filter)
        .try_init()
        .map_err(|error| error.to_string())
}
