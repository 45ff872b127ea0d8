//! The `main` of a server: its settings, credentials, log and HTTP port.

use std::{error::Error, ffi::OsString, process::ExitCode, sync::Arc};

use serde::de::DeserializeOwned;
use tokio_util::sync::CancellationToken;

use crate::{
    Transport,
    monitor::{self, Monitor, Monitored},
    program,
    settings::Program,
};

impl Program {
    /// Runs `server` as the whole of this process, with so many worker threads. `arguments` do not
    /// include the program's name.
    pub fn run<T: DeserializeOwned, E: Error + 'static>(
        &self,
        arguments: impl IntoIterator<Item = OsString>,
        threads: usize,
        monitored: Arc<dyn Monitored>,
        server: impl AsyncFnOnce(Transport, T, CancellationToken) -> Result<(), E>,
    ) -> ExitCode {
        let invocation = self.invocation(arguments);
        let settings = self.gather(
            invocation.file.as_deref(),
            std::env::vars_os(),
            &invocation.flags,
        );
        let format = settings
            .as_ref()
            .map(|(_, common)| common.log_format)
            .unwrap_or_default();
        program::run(
            threads,
            format,
            async |stop| -> Result<(), Box<dyn Error>> {
                let (config, common) = settings?;
                let transport = self.transport(&common)?;
                if invocation.probes {
                    let address = common
                        .http_listen
                        .ok_or("--probe needs `http_listen`; set that")?;
                    return Ok(monitor::probe(&transport, &address, self.role).await?);
                }
                if transport.security().is_insecure() {
                    tracing::warn!(
                        "`insecure` is set, so connections may be unencrypted or unauthenticated"
                    );
                }
                if let Some(address) = &common.http_listen {
                    let monitor = Arc::new(Monitor::new(transport.clone(), monitored)?);
                    tokio::spawn(monitor.serve(transport.listen(address).await?));
                }
                Ok(server(transport, config, stop).await?)
            },
        )
    }
}
