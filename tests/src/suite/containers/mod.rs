//! The Compose cluster, used as `docs/deployment.md` says, and then put through faults.

mod compose;
mod faults;

use std::{path::Path, process::Command, sync::Arc};

use anyhow::{Result, ensure};
use ashlar_tests::{
    Instances,
    dev::{succeeded, wait_for},
};

use self::compose::{Compose, INSTANCES, docker, members};
use crate::{
    block_on, execute, monitoring,
    pgbench::{self, Run},
};

#[derive(clap::Args)]
pub struct Arguments {
    /// The Compose command
    #[arg(long, default_value = "docker-compose")]
    compose: String,
    /// Leave out three of the four partitions
    #[arg(long)]
    short: bool,
}

pub fn run(program: &Path, arguments: &Arguments) -> Result<()> {
    ensure!(
        rustix::process::geteuid().is_root(),
        "this suite drops packets inside its containers; run it as root"
    );
    let compose = Arc::new(Compose::new(program, &arguments.compose)?);
    exercise(&compose, arguments.short).inspect_err(|_| {
        eprint!(
            "{}",
            compose.run("logs --no-color --tail 40").unwrap_or_default()
        )
    })
}

fn exercise(compose: &Arc<Compose>, short: bool) -> Result<()> {
    let up = || {
        compose
            .run("up -d --no-build")
            .and_then(|_| compose.await_healthy(members()))
    };
    up()?;
    compose.fetch_credentials()?;
    check_security(compose)?;
    pgbench::initialize(&compose.url(&["db1"])?, 1)?;
    stop_a_node(compose)?;
    restart_in_turn(compose)?;
    let load = faults::run(compose, short)?;

    let transactions = pgbench::audited_transactions(&compose.url(&["db2"])?)?;
    compose.run("down")?;
    up()?;
    ensure!(
        pgbench::audited_transactions(&compose.url(&["db1"])?)? == transactions,
        "the history has changed"
    );
    block_on(async {
        load.check(&compose.try_connect(1).await?).await?;
        load.check_storage(&**compose).await
    })?;
    ensure!(
        compose.inspect("init", "{{.State.Status}} {{.State.ExitCode}}")? == "exited 0",
        "init failed on a cluster that exists"
    );
    println!(
        "after down and up: {transactions} transactions, and every workload's data, are there"
    );
    Ok(())
}

fn check_security(compose: &Compose) -> Result<()> {
    for (item, file) in [("authority", "ca.crt"), ("password", "password")] {
        let printed = succeeded(compose.admin(&format!("certs print {item}"))?)?;
        ensure!(
            printed.trim() == compose.secret(file)?,
            "`certs print {item}` gives something else"
        );
    }
    let plain = compose
        .url(&["db1"])?
        .replace("verify-full&channel_binding=require", "disable");
    let refusal = pgbench::psql(&plain, "select 1").unwrap_or_else(|error| format!("{error:#}"));
    ensure!(
        refusal.contains("needs TLS"),
        "without TLS, psql got: {refusal}"
    );
    ensure!(
        compose.inspect("asm1", "{{.Config.User}}")? == "65532:65532",
        "it runs as another user"
    );
    let shown = compose.run("logs --no-color")?
        + &compose.inspect("db1", "{{json .}}")?
        + &compose.inspect("asm1", "{{json .}}")?;
    for secret in ["password", "monitor-password"] {
        ensure!(
            !shown.contains(&compose.secret(secret)?),
            "{secret} is in a log or a container's settings"
        );
    }
    let megabytes = docker(&[
        "image",
        "inspect",
        "--format",
        "{{.Size}}",
        &compose.inspect("asm1", "{{.Image}}")?,
    ])?
    .parse::<u64>()?
        >> 20;
    println!("the cluster is up, from an image of {megabytes} MiB, and refuses SQL without TLS");
    Ok(())
}

fn await_more_commits(compose: &Compose) -> Result<()> {
    let url = compose.url(&INSTANCES)?;
    let before = pgbench::history(&url)?;
    wait_for("more commits", || {
        Ok((pgbench::history(&url)? > before).then_some(()))
    })
}

fn stop_a_node(compose: &Compose) -> Result<()> {
    let mut run = Run::start(&compose.url(&["db1"])?, "prepared", 4, 3600)?;
    compose.run("stop asm3")?;
    let status = compose.admin("status")?;
    ensure!(
        status.status.code() == Some(1),
        "status does not say degraded: {status:?}"
    );
    let site = format!(
        "https://monitor:{}@127.0.0.1:{}",
        compose.secret("monitor-password")?,
        compose.port("asm1")
    );
    let mut browser = monitoring::browser(compose.folder.path());
    for (place, text) in [
        ("status", String::from_utf8(status.stdout)?),
        ("top", succeeded(compose.admin("top --interval 1s")?)?),
        (
            "the page",
            execute(browser.args(["--ignore-certificate-errors", "--dump-dom", &site]))?,
        ),
    ] {
        ensure!(
            text.contains("DOWN") && text.contains("OFFLINE"),
            "{place} does not show the stopped node:\n{text}"
        );
    }
    let mut curl = Command::new("curl");
    curl.args(["-sSf", "--noproxy", "*", "--cacert"])
        .arg(compose.credentials().join("ca.crt"));
    let metrics = execute(curl.arg(format!("{site}/metrics")))?;
    ensure!(
        metrics.contains("ashlar_certificate_expiry_timestamp_seconds "),
        "{metrics}"
    );
    await_more_commits(compose)?;
    run.check_running()?;
    docker(&["start", &compose.container("asm3")?])?;
    compose.await_healthy(["asm3"])?;
    println!("a stopped node shows in status, top and the page, while pgbench goes on over TLS");
    run.stop()
}

/// pgbench connects for each transaction, to whichever instance lets it in, and must see no error.
fn restart_in_turn(compose: &Compose) -> Result<()> {
    compose.run("run --rm -T certs renew /ashlar/secrets")?;
    let mut run = Run::with_flags(&compose.url(&INSTANCES)?, "simple", 2, 3600, &["--connect"])?;
    for member in members() {
        docker(&["restart", "--time", "30", &compose.container(member)?])?;
        compose.await_healthy([member])?;
        await_more_commits(compose)?;
        run.check_running()?;
    }
    println!(
        "all five were restarted in turn, with renewed certificates, and pgbench saw no error"
    );
    run.stop()
}
