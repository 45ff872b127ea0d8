//! Mistakes in flags and configuration: each is refused with its cause and a remedy.

use std::{fs, net::TcpListener};

use anyhow::Result;
use ashlar_tests::dev::{self, Dev};

use crate::{assert_refused, run};

#[test]
fn dev_refuses_a_taken_port_and_wrong_flags() -> Result<()> {
    let dev = Dev::new(&dev::program()?, &[])?;
    let base = dev.ports.base.to_string();
    let start = |flags: &[&str]| dev.admin(&[&["dev", "--base-port", &base], flags].concat());

    let squatter = TcpListener::bind(("127.0.0.1", dev.ports.base + 1))?;
    assert_refused(
        start(&[])?,
        &[&squatter.local_addr()?.to_string(), "--base-port"],
    );
    drop(squatter);
    assert_refused(start(&["--disk-size", "2X"])?, &["2X", "512M"]);
    assert_refused(start(&["--nodes", "0"])?, &["--nodes"]);
    assert_refused(
        dev.admin(&["dev", "--base-port", "65500"])?,
        &["--base-port"],
    );
    fs::write(dev.folder().join("password"), "somebody else's")?;
    assert_refused(start(&["--dir", "."])?, &["password", "--dir"]);

    // None of that has spoilt the folder.
    dev.open()?;
    assert_refused(start(&[])?, &["another `dev`"]);
    run(&dev, &["status"])?;
    dev.stop()?;
    assert_refused(start(&["--nodes", "5"])?, &["3 nodes"]);
    fs::write(dev.dir().join("dev.toml"), "format = 2\nlayout = 'new'")?;
    assert_refused(start(&[])?, &["format 2"]);
    Ok(())
}

#[test]
fn an_instance_refuses_a_wrong_configuration() -> Result<()> {
    let dev = Dev::new(&dev::program()?, &[])?;
    let squatter = TcpListener::bind("127.0.0.1:0")?;
    let taken = squatter.local_addr()?.to_string();
    let good = format!(
        "database = 'ashlar'\ninstance = 1\nnodes = ['127.0.0.1:{}']\nlisten = '127.0.0.1:0'\n\
         sql_listen = '{taken}'\npassword_file = 'secret'\n",
        dev.ports.base
    );
    fs::write(dev.folder().join("secret"), "hunter2\n")?;
    for (text, phrases) in [
        (
            good.clone() + "cache_sise = '1G'",
            &["cache_sise", "cache_size", "line 7"][..],
        ),
        (good.clone() + "cache_size = 'lots'", &["lots", "512M"]),
        (good.replace("instance = 1\n", ""), &["`instance`"]),
        (
            good.replace("127.0.0.1:0", "nowhere"),
            &["`listen`", "host:port"],
        ),
        (good.replace("'secret'", "'absent'"), &["absent"]),
        (good.clone(), &[&taken, "already in use"]),
    ] {
        fs::write(dev.folder().join("db.toml"), text)?;
        assert_refused(
            dev.admin(&["serve", "instance", "db.toml", "--insecure"])?,
            phrases,
        );
    }
    Ok(())
}

#[test]
fn commands_say_how_to_find_a_cluster() -> Result<()> {
    let dev = Dev::new(&dev::program()?, &[])?;
    assert_refused(dev.admin(&["ls"])?, &["--config", "ASHLAR_CONFIG", "dev"]);
    assert_eq!(dev.admin(&["status"])?.status.code(), Some(2));
    fs::write(dev.folder().join("admin.toml"), "node = ['127.0.0.1:1']")?;
    assert_refused(
        dev.admin(&["ls", "--config", "admin.toml"])?,
        &["`node`", "`nodes`"],
    );
    Ok(())
}
