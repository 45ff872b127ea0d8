//! What a process needs around its work: reading files of settings, logging, and stopping on a signal.
//! Nothing here runs under the simulator.

use std::{
    fmt::Display,
    fs,
    io::{self, IsTerminal},
    path::{Path, PathBuf},
    process::ExitCode,
};

use rustix::process::{Resource, getrlimit, setrlimit};
use serde::{Deserialize, de::DeserializeOwned};
use tokio::{
    runtime::Builder,
    signal::unix::{SignalKind, signal},
};
use tokio_util::sync::CancellationToken;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::{Layer, filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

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
    #[error("{origin}: {cause}")]
    Setting { origin: String, cause: String },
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
    parse_config(path, &read_text(path)?)
}

pub(crate) fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&b| b == b'\n').count()
}

pub(crate) fn parse_config<T: DeserializeOwned>(path: &Path, text: &str) -> Result<T, ConfigError> {
    toml::from_str(text).map_err(|error| ConfigError::Invalid {
        path: path.to_owned(),
        line: line_at(text, error.span().map_or(0, |span| span.start)),
        cause: error.message().trim_end().to_owned(),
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

/// How log lines are written.
#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

/// Runs a server as the whole of this process, handing it the token of [`stop_signal`]. A panic in
/// any task ends the process, since it means that an invariant is broken. `threads` must not be 0.
pub fn run<E: Display>(
    threads: usize,
    format: LogFormat,
    server: impl AsyncFnOnce(CancellationToken) -> Result<(), E>,
) -> ExitCode {
    // The usual limit of 1,024 descriptors is below the limits on connections.
    let mut descriptors = getrlimit(Resource::Nofile);
    descriptors.current = descriptors.maximum;
    let _ = setrlimit(Resource::Nofile, descriptors);
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    let outcome = start_logging(format).and_then(|()| {
        let runtime = Builder::new_multi_thread()
            .worker_threads(threads)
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
            match format {
                LogFormat::Json if tracing::enabled!(tracing::Level::ERROR) => {
                    tracing::error!("{error}")
                }
                _ => eprintln!("error: {error}"),
            }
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

fn start_logging(format: LogFormat) -> Result<(), String> {
    let filter = log_filter()?.unwrap_or_else(|| {
        Targets::new()
            .with_default(LevelFilter::WARN)
            .with_target("ashlar", LevelFilter::INFO)
    });
    let lines = tracing_subscriber::fmt::layer().with_writer(io::stderr);
    let lines = match format {
        LogFormat::Text => lines.with_ansi(io::stderr().is_terminal()).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry()
        .with(lines)
        .with(filter)
        .try_init()
        .map_err(|error| error.to_string())
}
