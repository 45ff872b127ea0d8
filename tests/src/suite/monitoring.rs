//! Every server's metrics and the example rules under `promtool`, and the status page in Chromium.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Result, ensure};
use ashlar_tests::dev::{Dev, succeeded, wait_for};

use crate::{administer, execute, on_cluster, pgbench, repository};

const MARKUP: &str = "<img src=x onerror=document.title='struck'>&amp;\"";

#[derive(clap::Args)]
pub struct Arguments {
    /// Save pictures of the pages in this folder
    #[arg(long)]
    screenshots: Option<PathBuf>,
}

/// A headless Chromium that can reach only loopback.
pub fn browser(profile: &Path) -> Command {
    let mut command = Command::new("chromium");
    command.args([
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--disable-background-networking",
        "--no-proxy-server",
    ]);
    command.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
    command.arg(format!(
        "--user-data-dir={}",
        profile.join("browser").display()
    ));
    command
}

pub fn run(program: &Path, arguments: &Arguments) -> Result<()> {
    on_cluster(
        Dev::new(program, &["--cache-size", "64M", "--disk-size", "512M"])?,
        |dev| {
            dev.open()?;
            pgbench::initialize(&dev.url(0), 1)?;
            let password = dev.monitor_password()?;
            check_metrics(dev, &password)?;
            check_pages(dev, &password, arguments.screenshots.as_deref())
        },
    )
}

fn check_metrics(dev: &Dev, password: &str) -> Result<()> {
    let (manifest, saved, mut all) = (dev.manifest(), dev.folder().join("metrics"), String::new());
    for member in manifest.nodes.iter().chain(&manifest.instances) {
        let url = format!("http://monitor:{password}@{}/metrics", member.http);
        let metrics = execute(Command::new("curl").args(["-sSf", "--noproxy", "*", &url]))?;
        fs::write(&saved, &metrics)?;
        execute(
            Command::new("promtool")
                .args(["check", "metrics"])
                .stdin(File::open(&saved)?),
        )?;
        all += &metrics;
    }
    let rules = repository("deploy/alerts.yaml");
    execute(
        Command::new("promtool")
            .args(["check", "rules"])
            .arg(&rules),
    )?;
    execute(
        Command::new("promtool")
            .args(["check", "config", "--syntax-only"])
            .arg(repository("deploy/prometheus.yaml")),
    )?;
    let rules = fs::read_to_string(rules)?;
    let words = rules.split(|it: char| !it.is_ascii_lowercase() && it != '_');
    // `dev` has no certificates. The container suite sees that one.
    for name in words.filter(|word| word.starts_with("ashlar_") && !word.contains("certificate")) {
        ensure!(
            all.contains(&format!("# TYPE {name} ")),
            "a rule uses {name}, which no server reports"
        );
    }
    println!("promtool accepts the metrics of all five servers, and the rules");
    Ok(())
}

fn check_pages(dev: &Dev, password: &str, screenshots: Option<&Path>) -> Result<()> {
    fs::write(dev.folder().join("sent"), vec![7; 40 << 20])?;
    succeeded(dev.admin(&["cp", "sent", &format!("+DATA/{MARKUP}")])?)?;
    administer(dev, "group set DATA --power 1")?;
    administer(dev, "disk add DATA --node asm2 --path extra --size 512M")?;

    let node = dev.manifest().nodes[0].http.clone();
    let show = |login: &str, path: &str, picture: Option<&str>| {
        let mut command = browser(dev.folder());
        if let Some((folder, name)) = screenshots.zip(picture) {
            command
                .args(["--window-size=1180,760", "--hide-scrollbars"])
                .arg(format!("--screenshot={}", folder.join(name).display()));
        }
        execute(
            command
                .arg("--dump-dom")
                .arg(format!("http://{login}{node}{path}")),
        )
    };
    ensure!(
        !show("", "/", None)?.contains("DATA"),
        "the page opens with no password"
    );
    let login = format!("monitor:{password}@");
    let expect = |path: &str, picture, phrases: &[&str]| {
        let page = show(&login, path, Some(picture))?;
        for phrase in phrases {
            ensure!(page.contains(phrase), "{path} lacks {phrase}:\n{page}");
        }
        ensure!(
            !page.contains("<img") && page.contains("<title>Ashlar"),
            "a name has become markup:\n{page}"
        );
        anyhow::Ok(page)
    };
    expect(
        "/",
        "cluster.png",
        &["is healthy", "asm3", "DATA_0006", "<meter", "ashlar 2"],
    )?;
    let files = expect(
        "/files",
        "files.png",
        &["&lt;img src=x onerror=document.title='struck'&gt;&amp;amp;"],
    )?;
    let link = files
        .rsplit("<a href=\"")
        .next()
        .and_then(|rest| rest.split('"').next());
    let link = link.unwrap_or_default().replace("&amp;", "&");
    expect(
        &link,
        "map.png",
        &["41 extents", "copy first", "copy mirror"],
    )?;
    expect(
        "/file?name=%2BDATA/%3Cimg%20src=y%3E",
        "missing.png",
        &["there is no file", "&lt;img src=y&gt;"],
    )?;

    administer(dev, "group set DATA --power 0")?;
    administer(dev, "disk drop DATA DATA_0000 --yes")?;
    dev.kill("db2")?;
    dev.kill("asm3")?;
    wait_for("both to be missed", || {
        let status = String::from_utf8(dev.admin(&["status"])?.stdout)?;
        Ok((status.contains("asm3 is down")
            && !status.contains(&format!(":{}", dev.ports.base + 65)))
        .then_some(()))
    })?;
    expect(
        "/",
        "degraded.png",
        &[
            "is degraded",
            "node asm3 is down",
            "not a member now",
            "OFFLINE",
            "EVACUATE of DATA",
            "<progress",
        ],
    )?;
    println!(
        "Chromium shows the cluster, its files, an extent map and an operation, with names as text"
    );
    Ok(())
}
