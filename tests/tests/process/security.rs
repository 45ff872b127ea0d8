//! Roles, certificates and the HTTP port, on real servers.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    os::unix::fs::PermissionsExt,
    time::Duration,
};

use anyhow::{Context, Result};
use ashlar_asm_client::{Admin, InstanceIdentity, Session, SessionOptions};
use ashlar_proto::{
    Transport,
    asm::{
        self, control_client::ControlClient, disks_client::DisksClient, peers_client::PeersClient,
    },
    security::{Role, Security},
};
use ashlar_tests::{
    Instances,
    dev::{self, Dev, wait_for},
};
use base64::{Engine, prelude::BASE64_STANDARD};
use tonic::Code;
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};

use crate::{assert_refused, json, run};

fn get(address: &str, path: &str, password: Option<&str>) -> Result<String> {
    let login = password.map(|it| {
        format!(
            "authorization: Basic {}\r\n",
            BASE64_STANDARD.encode(format!("monitor:{it}"))
        )
    });
    let (mut stream, mut reply) = (TcpStream::connect(address)?, String::new());
    write!(
        stream,
        "GET {path} HTTP/1.0\r\n{}\r\n",
        login.unwrap_or_default()
    )?;
    stream.read_to_string(&mut reply)?;
    Ok(reply)
}

async fn health(
    transport: &Transport,
    address: &str,
    role: Role,
) -> Result<ServingStatus, tonic::Status> {
    let mut client = HealthClient::new(transport.dial(address, role).unwrap());
    Ok(client
        .check(HealthCheckRequest::default())
        .await?
        .get_ref()
        .status())
}

/// Each role is refused what only another may do.
async fn check_roles(node: &str, transport: impl Fn(Role) -> Transport) -> Result<()> {
    for role in Role::ALL {
        let (transport, nodes) = (transport(role), vec![node.to_owned()]);
        let channel = transport.dial(node, Role::Node)?;
        let (mut control, mut disks) = (
            ControlClient::new(channel.clone()),
            DisksClient::new(channel.clone()),
        );
        for (allowed, outcome) in [
            (
                Role::Node,
                PeersClient::new(channel)
                    .join(asm::JoinRequest::default())
                    .await
                    .map(drop),
            ),
            (
                Role::Node,
                disks.fetch(asm::IoRequest::default()).await.map(drop),
            ),
            (
                Role::Administrator,
                disks.probe(asm::ProbeRequest::default()).await.map(drop),
            ),
            (
                Role::Administrator,
                control.backup(asm::question::Nothing {}).await.map(drop),
            ),
        ] {
            let is_denied = outcome
                .as_ref()
                .is_err_and(|status| status.code() == Code::PermissionDenied);
            assert_eq!(is_denied, role != allowed, "{role}: {outcome:?}");
        }
        let admin = Admin::new(transport.clone(), &nodes, dev::PATIENCE)?;
        admin.status().await?;
        let refusal = admin.drop_group("NONE").await.unwrap_err().to_string();
        assert_eq!(
            refusal.contains("may not do that"),
            role != Role::Administrator,
            "{refusal}"
        );
        let instance = Some(InstanceIdentity {
            database: "other".into(),
            number: 1,
            address: "127.0.0.1:1".into(),
        });
        match Session::open(
            transport,
            SessionOptions {
                nodes,
                name: "test".into(),
                instance,
            },
        )
        .await
        {
            Ok(session) if role != Role::Node => session.close().await,
            Err(refusal) if role == Role::Node => {
                assert!(refusal.to_string().contains("may not do that"))
            }
            other => panic!("{role}: {other:?}"),
        }
    }
    Ok(())
}

#[tokio::test]
async fn dev_lets_in_only_its_own_tokens_and_passwords() -> Result<()> {
    let dev = Dev::start()?;
    let (manifest, node) = (dev.manifest(), dev.storage_nodes().1.remove(0));
    let interconnect = format!("127.0.0.1:{}", dev.ports.base + 64);
    // More of each than may wait to be known, and none ever says anything.
    let sql = format!("127.0.0.1:{}", dev.ports.base + 32);
    let crowd = [(&node, 520), (&sql, 520), (&manifest.nodes[0].http, 130)]
        .map(|(address, count)| std::iter::repeat_n(address, count));
    let mut descriptors = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    descriptors.current = descriptors.maximum;
    rustix::process::setrlimit(rustix::process::Resource::Nofile, descriptors)?;
    let _silent = crowd
        .into_iter()
        .flatten()
        .map(TcpStream::connect)
        .collect::<Result<Vec<_>, _>>()?;
    tokio::time::timeout(Duration::from_secs(9), dev.try_connect(0)).await??;

    check_roles(&node, |role| dev.transport(role)).await?;
    for (address, role) in [(&node, Role::Node), (&interconnect, Role::Instance)] {
        assert_eq!(
            health(&Transport::system(), address, role)
                .await
                .unwrap_err()
                .code(),
            Code::Unauthenticated
        );
        assert_eq!(
            health(&dev.transport(Role::Administrator), address, role).await?,
            ServingStatus::Serving
        );
    }
    fs::write(
        dev.folder().join("bare.toml"),
        format!("nodes = ['{node}']"),
    )?;
    assert_refused(
        dev.admin(&["ls", "--config", "bare.toml"])?,
        &["check `credentials`"],
    );

    let password = dev.monitor_password()?;
    for member in manifest.nodes.iter().chain(&manifest.instances) {
        for (path, given, status) in [
            ("/health/live", None, 200),
            ("/health/ready", None, 200),
            ("/metrics", None, 401),
            ("/", Some("guess"), 401),
            ("/metrics", Some(&*password), 200),
            ("/../admin.toml", Some(&*password), 404),
        ] {
            let reply = get(&member.http, path, given)?;
            assert!(
                reply.starts_with(&format!("HTTP/1.0 {status}")),
                "{path}: {reply}"
            );
        }
        run(
            &dev,
            &[
                Vec::from_iter(member.argv[1..].iter().map(String::as_str)),
                vec!["--probe"],
            ]
            .concat(),
        )?;
    }
    let top = json(&dev, &["top", "--interval", "500ms"])?;
    assert!(
        top["healthy"] == true && top["instances"][1]["up"] == true,
        "{top:#}"
    );

    let shown = dev.logs()
        + &manifest.instances[0].argv.concat()
        + &get(&manifest.nodes[0].http, "/", Some(&password))?;
    assert!(shown.contains("DATA_0005"));
    for secret in [
        "password",
        "credentials/node/token",
        "credentials/instance/token",
        "credentials/administrator/token",
        "credentials/node/monitor-password",
    ] {
        let path = dev.dir().join(secret);
        assert_eq!(fs::metadata(&path)?.permissions().mode() & 0o077, 0);
        assert!(
            !shown.contains(fs::read_to_string(path)?.trim()),
            "{secret} is shown"
        );
    }
    Ok(())
}

#[test]
fn a_server_without_tls_stays_on_loopback() -> Result<()> {
    let dev = Dev::new(
        &dev::program()?,
        &["--nodes", "1", "--instances", "1", "--disk-size", "512M"],
    )?;
    dev.open()?;
    dev.stop()?;
    let serve = |role: &str, flags: &str| {
        dev.admin(&[vec!["serve", role], flags.split(' ').collect()].concat())
    };
    assert_refused(
        serve("node", "ashlar-dev/asm1.toml --listen 0.0.0.0:0")?,
        &["0.0.0.0:0", "TLS", "--insecure"],
    );
    assert_refused(
        serve("instance", "ashlar-dev/db1.toml --sql-listen 0.0.0.0:0")?,
        &["0.0.0.0:0", "TLS"],
    );
    assert_refused(
        serve("node", "ashlar-dev/asm1.toml --http-listen [::]:0")?,
        &["[::]:0", "TLS"],
    );
    assert_refused(
        serve(
            "node",
            "--name a --listen 127.0.0.1:0 --dir a --peers a=127.0.0.1:1",
        )?,
        &["certs create", "--insecure"],
    );
    assert_refused(
        serve(
            "node",
            "ashlar-dev/asm1.toml --credentials ashlar-dev/credentials/instance",
        )?,
        &["not the node's"],
    );
    assert_refused(
        serve("node", "ashlar-dev/asm1.toml --lisen x")?,
        &["--lisen"],
    );
    assert_refused(
        serve("instance", "ashlar-dev/db1.toml --probe")?,
        &["cannot connect"],
    );

    fs::set_permissions(
        dev.dir().join("credentials/node/token"),
        fs::Permissions::from_mode(0o644),
    )?;
    let refusal = serve("node", "ashlar-dev/asm1.toml --log-format json")?;
    let line: serde_json::Value = serde_json::from_slice(&refusal.stderr)?;
    assert!(
        line["level"] == "ERROR"
            && line["message"]
                .as_str()
                .context("no message")?
                .contains("chmod"),
        "{line}"
    );
    Ok(())
}

#[tokio::test]
async fn certificates_carry_roles_and_are_renewed_in_place() -> Result<()> {
    let dev = Dev::new(
        &dev::program()?,
        &["--nodes", "1", "--instances", "1", "--disk-size", "512M"],
    )?;
    dev.open()?;
    dev.stop()?;
    // The same cluster, with certificates where its tokens were.
    let created = run(
        &dev,
        &["certs", "create", "ashlar-dev/credentials", "--days", "40"],
    )?;
    let certificate = fs::read(dev.dir().join("credentials/node/tls.crt"))?;
    assert_eq!(
        run(&dev, &["certs", "create", "ashlar-dev/credentials"])?,
        created
    );
    assert_eq!(
        fs::read(dev.dir().join("credentials/node/tls.crt"))?,
        certificate
    );
    assert_refused(
        dev.admin(&[
            "certs",
            "create",
            "x",
            "--host",
            "administrator.ashlar.invalid",
        ])?,
        &["roles"],
    );
    dev.open()?;
    run(&dev, &["sql", "create table t (n integer)"])?;
    let node = dev.storage_nodes().1.remove(0);
    check_roles(&node, |role| dev.transport(role)).await?;

    run(&dev, &["certs", "create", "foreign"])?;
    let foreign = dev.folder().join("foreign/administrator");
    let read = || {
        Transport::system()
            .secured(Security::read(Some(&foreign), Role::Administrator, false).unwrap())
    };
    let doubting = read();
    // This one trusts the server, so that only the server's check can refuse it.
    let authorities = [
        foreign.join("ca.crt"),
        dev.dir().join("credentials/node/ca.crt"),
    ]
    .map(|it| fs::read_to_string(it).unwrap());
    fs::write(foreign.join("ca.crt"), authorities.concat())?;
    let own = dev.transport(Role::Administrator);
    for (transport, expected) in [
        (&doubting, Role::Node),
        (&read(), Role::Node),
        (&Transport::system(), Role::Node),
        (&own, Role::Instance),
    ] {
        assert!(health(transport, &node, expected).await.is_err());
    }
    assert_eq!(
        health(&own, &node, Role::Node).await?,
        ServingStatus::Serving
    );

    run(&dev, &["certs", "renew", "ashlar-dev/credentials"])?;
    wait_for("the node to take up its new certificate", || {
        run(&dev, &["status"])?;
        Ok(fs::read_to_string(dev.dir().join("logs/asm1.log"))?
            .contains("using a new certificate")
            .then_some(()))
    })?;
    fs::write(dev.dir().join("credentials/node/tls.crt"), "half a file")?;
    wait_for("the node to complain", || {
        run(&dev, &["status"])?;
        Ok(fs::read_to_string(dev.dir().join("logs/asm1.log"))?
            .contains("tls.crt is not what")
            .then_some(()))
    })?;
    run(&dev, &["status"]).map(drop)
}
