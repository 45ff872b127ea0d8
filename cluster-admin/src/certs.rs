//! `certs`: a cluster's own certificate authority, and a folder of credentials for each role.
//!
//! Renewing keeps the keys, so only `tls.crt` changes, and a server never sees half a change.

use std::{
    fs,
    path::{Path, PathBuf},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use anyhow::{Context, Result, ensure};
use ashlar_proto::{
    Env, program,
    security::{
        AUTHORITY_FILE, CERTIFICATE_FILE, Certificate, KEY_FILE, MONITOR_PASSWORD_FILE,
        ROLE_DOMAIN, Role,
    },
};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use serde::Serialize;

use crate::{
    config::Config,
    output::{self, Listed},
    secrets,
};

const AUTHORITY: &str = "authority";
const AUTHORITY_KEY_FILE: &str = "ca.key";
/// The hosts that were last asked for, one to a line.
const HOSTS_FILE: &str = "hosts";
const PASSWORD_FILE: &str = "password";
const LOCAL_HOSTS: [&str; 3] = ["localhost", "127.0.0.1", "::1"];
const AUTHORITY_DAYS: u32 = 20 * 365;
const DAY: Duration = Duration::from_secs(24 * 3600);
/// `create` renews a certificate that has no longer than this left.
const RENEWAL_DAYS: u32 = 30;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make an authority, and credentials for nodes, instances and administrators; keep what exists
    #[command(after_help = "Example:
  cluster-admin certs create secrets --host db1.example.com --host 10.0.0.4")]
    Create(Request),
    /// Issue the certificates again; servers take them up with no restart
    #[command(after_help = "Example:
  cluster-admin certs renew secrets")]
    Renew(Request),
    /// Show when the certificates expire
    #[command(after_help = "Example:
  cluster-admin certs list secrets")]
    List { folder: PathBuf },
    /// Print what a client needs, from this administrator's credentials
    #[command(after_help = "Example:
  cluster-admin certs print authority > ca.crt")]
    Print {
        #[arg(ignore_case = true)]
        item: Item,
    },
}

#[derive(clap::Args)]
pub struct Request {
    folder: PathBuf,
    /// A name or address by which SQL clients or browsers reach servers, beside localhost [default: as before]
    #[arg(long = "host", value_name = "HOST", value_delimiter = ',', value_parser = parse_host)]
    hosts: Vec<String>,
    /// How long the certificates last
    #[arg(long, default_value_t = 730, value_parser = clap::value_parser!(u32).range(1..=3650))]
    days: u32,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Item {
    /// The authority's certificate
    Authority,
    /// The database administrator's password
    Password,
    /// The password for metrics and the status page
    MonitorPassword,
}

fn parse_host(text: &str) -> Result<String> {
    let host = text.trim().trim_end_matches('.').to_ascii_lowercase();
    let is_label = |label: &str| {
        !label.is_empty()
            && label
                .bytes()
                .all(|it| it.is_ascii_alphanumeric() || b"-_".contains(&it))
    };
    let is_name = host
        .strip_prefix("*.")
        .unwrap_or(&host)
        .split('.')
        .all(is_label);
    ensure!(
        is_name || host.parse::<std::net::IpAddr>().is_ok(),
        "give a host name or an IP address, with no port"
    );
    ensure!(
        !host.ends_with(ROLE_DOMAIN),
        "names in {ROLE_DOMAIN} stand for roles; give a real host"
    );
    Ok(host)
}

pub fn run(config: Result<Config>, command: Command, as_json: bool) -> Result<()> {
    match command {
        Command::Create(request) => {
            issue(&request, false).and_then(|()| list(&request.folder, as_json))
        }
        Command::Renew(request) => {
            issue(&request, true).and_then(|()| list(&request.folder, as_json))
        }
        Command::List { folder } => list(&folder, as_json),
        Command::Print { item } => {
            let config = config?;
            let credential = |file| config.credentials.as_ref().map(|folder| folder.join(file));
            let path = match item {
                Item::Authority => credential(AUTHORITY_FILE),
                Item::MonitorPassword => credential(MONITOR_PASSWORD_FILE),
                Item::Password => config.database.as_ref().map(|it| it.password_file.clone()),
            };
            let path = path.context("the configuration names no such file; add `credentials`, or `password_file` under [database]")?;
            output::line(program::read_text(&path)?.trim_end())
        }
    }
}

fn key(path: &Path) -> Result<KeyPair> {
    if !path.exists() {
        secrets::write(path, &KeyPair::generate()?.serialize_pem())?;
    }
    let key = KeyPair::from_pem(&program::read_text(path)?).ok();
    key.with_context(|| format!("{} is not a private key in PEM; restore it", path.display()))
}

/// It is valid from long ago, so that a clock that is behind does no harm.
fn parameters(name: &str, hosts: Vec<String>, days: u32) -> Result<CertificateParams> {
    let mut parameters = CertificateParams::new(hosts)?;
    parameters
        .distinguished_name
        .push(DnType::CommonName, format!("Ashlar {name}"));
    parameters.not_after = rcgen::date_time_ymd(1970, 1, 1) + UNIX_EPOCH.elapsed()? + DAY * days;
    parameters.serial_number = Some(Env::system().random().into());
    Ok(parameters)
}

fn expiry(path: &Path) -> Option<SystemTime> {
    Some(Certificate::parse(&fs::read_to_string(path).ok()?)?.expires)
}

fn issue(request: &Request, renews: bool) -> Result<()> {
    let (root, home) = (&request.folder, request.folder.join(AUTHORITY));
    let file = |role: Role, name| root.join(role.name()).join(name);
    let is_in_use = renews
        || Role::ALL
            .iter()
            .any(|&role| file(role, CERTIFICATE_FILE).exists());
    ensure!(
        !is_in_use || home.join(AUTHORITY_KEY_FILE).exists(),
        "{} is missing; put it back, or make all new credentials with `certs create` in an empty folder",
        home.join(AUTHORITY_KEY_FILE).display()
    );
    let mut authority = parameters(AUTHORITY, Vec::new(), AUTHORITY_DAYS)?;
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    let authority_key = key(&home.join(AUTHORITY_KEY_FILE))?;
    if !home.join(AUTHORITY_FILE).exists() {
        secrets::write(
            &home.join(AUTHORITY_FILE),
            &authority.self_signed(&authority_key)?.pem(),
        )?;
    }
    let issuer = Issuer::new(authority, authority_key);

    let known = fs::read_to_string(home.join(HOSTS_FILE)).unwrap_or_default();
    let known: Vec<String> = known
        .lines()
        .map(parse_host)
        .collect::<Result<_>>()
        .context("the authority's file of hosts is wrong")?;
    let hosts = if request.hosts.is_empty() {
        &known
    } else {
        &request.hosts
    };
    for role in Role::ALL {
        let lasts =
            expiry(&file(role, CERTIFICATE_FILE)) > Some(SystemTime::now() + DAY * RENEWAL_DAYS);
        if renews || !lasts || *hosts != known || !file(role, KEY_FILE).exists() {
            let mut names = vec![role.dns_name()];
            if role != Role::Administrator {
                names.extend(
                    LOCAL_HOSTS
                        .map(str::to_owned)
                        .into_iter()
                        .chain(hosts.iter().cloned()),
                );
            }
            let mut member = parameters(role.name(), names, request.days)?;
            member.use_authority_key_identifier_extension = true;
            member.key_usages = vec![KeyUsagePurpose::DigitalSignature];
            member.extended_key_usages = vec![
                ExtendedKeyUsagePurpose::ServerAuth,
                ExtendedKeyUsagePurpose::ClientAuth,
            ];
            let certificate = member.signed_by(&key(&file(role, KEY_FILE))?, &issuer)?;
            secrets::write(&file(role, CERTIFICATE_FILE), &certificate.pem())?;
        }
        if !file(role, AUTHORITY_FILE).exists() {
            secrets::write(
                &file(role, AUTHORITY_FILE),
                &program::read_text(&home.join(AUTHORITY_FILE))?,
            )?;
        }
    }
    secrets::write(&home.join(HOSTS_FILE), &hosts.join("\n"))?;
    secrets::share(&[Role::Administrator, Role::Instance].map(|role| file(role, PASSWORD_FILE)))?;
    secrets::share_monitor_password(root)
}

#[derive(Serialize)]
struct Entry {
    role: &'static str,
    expires: String,
    folder: PathBuf,
}

impl Listed for Entry {
    const HEADINGS: &[&str] = &["ROLE", "EXPIRES", "FOLDER"];

    fn cells(&self) -> Vec<String> {
        vec![
            self.role.to_owned(),
            self.expires.clone(),
            self.folder.display().to_string(),
        ]
    }
}

fn list(root: &Path, as_json: bool) -> Result<()> {
    let files = [(AUTHORITY, AUTHORITY_FILE)]
        .into_iter()
        .chain(Role::ALL.map(|role| (role.name(), CERTIFICATE_FILE)));
    let entry = |(role, file)| {
        let folder = root.join(role);
        Some(Entry {
            role,
            expires: output::time(expiry(&folder.join(file))?),
            folder,
        })
    };
    let entries: Vec<Entry> = files.filter_map(entry).collect();
    ensure!(
        !entries.is_empty(),
        "{} has no certificates; name the folder that `certs create` made",
        root.display()
    );
    output::list(&entries, as_json)
}
