//! TLS with the cluster's own authority. The files are looked at again as connections are made, so
//! a renewed certificate needs no restart.

use std::{
    io,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use parking_lot::Mutex;
use rustls::{
    CertificateError, ClientConfig, RootCertStore, ServerConfig,
    client::{Resumption, verify_server_name},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::{NoServerSessionStorage, ParsedCertificate, WebPkiClientVerifier},
};
use tokio::time::Instant;
use tokio_rustls::{TlsAcceptor, TlsConnector};
use x509_cert::der::Decode;

use super::{
    AUTHORITY_FILE, CERTIFICATE_FILE, CredentialsError, KEY_FILE, Role, read_secret, unusable,
};
use crate::{network::Connection, program};

const LOOK_EVERY: Duration = Duration::from_secs(1);
const VERSIONS: &str = "ring supports TLS 1.2 and 1.3";

/// A certificate, with any intermediates.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Certificate {
    pub pem: Arc<str>,
    pub expires: SystemTime,
}

impl Certificate {
    pub fn parse(pem: &str) -> Option<Certificate> {
        let first = CertificateDer::from_pem_slice(pem.as_bytes()).ok()?;
        let parsed = x509_cert::Certificate::from_der(&first).ok()?;
        let expires = parsed
            .tbs_certificate()
            .validity()
            .not_after
            .to_system_time();
        Some(Certificate {
            pem: pem.into(),
            expires,
        })
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    /// Both ends show certificates.
    Grpc,
    /// For SQL and HTTP, whose clients have passwords.
    Public,
}

pub(crate) struct Tls {
    folder: PathBuf,
    role: Role,
    current: Mutex<Current>,
}

struct Current {
    configs: Arc<Configs>,
    /// As last read, be they usable or not.
    files: Files,
    read_at: Instant,
}

#[derive(PartialEq)]
struct Files {
    authority: String,
    certificate: String,
    key: String,
}

/// Each pair is by [`Purpose`].
struct Configs {
    certificate: Certificate,
    acceptors: [TlsAcceptor; 2],
    connectors: [TlsConnector; 2],
}

fn server_name(role: Role) -> ServerName<'static> {
    role.dns_name()
        .try_into()
        .expect("a role's name is a DNS name")
}

fn role_of(certificate: &CertificateDer<'_>) -> Option<Role> {
    let parsed = ParsedCertificate::try_from(certificate).ok()?;
    Role::ALL
        .into_iter()
        .find(|&role| verify_server_name(&parsed, &server_name(role)).is_ok())
}

impl Files {
    fn read(folder: &Path) -> Result<Files, CredentialsError> {
        Ok(Files {
            certificate: program::read_text(&folder.join(CERTIFICATE_FILE))?,
            authority: program::read_text(&folder.join(AUTHORITY_FILE))?,
            key: read_secret(folder.join(KEY_FILE))?,
        })
    }

    fn configs(&self, role: Role) -> Result<Configs, String> {
        let malformed =
            |file: &str| format!("{file} is not what its name says, in PEM; copy it again");
        let certificates = |pem: &str, file: &str| {
            let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
            all.ok()
                .filter(|all| !all.is_empty())
                .ok_or_else(|| malformed(file))
        };
        let chain = certificates(&self.certificate, CERTIFICATE_FILE)?;
        let certificate =
            Certificate::parse(&self.certificate).ok_or_else(|| malformed(CERTIFICATE_FILE))?;
        let key =
            PrivateKeyDer::from_pem_slice(self.key.as_bytes()).map_err(|_| malformed(KEY_FILE))?;
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates(&self.authority, AUTHORITY_FILE)?);
        let roots = Arc::new(roots);
        #[allow(
            deprecated,
            reason = "the provider with post-quantum exchange is a large C build"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone())
            .build()
            .map_err(|_| malformed(AUTHORITY_FILE))?;

        if role_of(&chain[0]) != Some(role) {
            return Err(format!(
                "its certificate is not for the {role} role; name the folder for that role"
            ));
        }
        verifier.verify_client_cert(&chain[0], &chain[1..], UnixTime::now()).map_err(|error| match error {
            rustls::Error::InvalidCertificate(CertificateError::Expired | CertificateError::ExpiredContext { .. }) => {
                "its certificate has expired; run `cluster-admin certs renew`, or set the clock".to_owned()
            }
            _ => format!("{AUTHORITY_FILE} does not vouch for {CERTIFICATE_FILE} ({error}); copy the whole folder again"),
        })?;

        let mismatch = |error| {
            format!(
                "{KEY_FILE} does not go with {CERTIFICATE_FILE} ({error}); copy the whole folder again"
            )
        };
        // No session is resumed, so every connection has its certificates checked.
        let acceptor = |verifier, protocols: &[&[u8]]| {
            let builder = ServerConfig::builder_with_provider(provider.clone())
                .with_safe_default_protocol_versions()
                .expect(VERSIONS)
                .with_client_cert_verifier(verifier);
            let mut config = builder
                .with_single_cert(chain.clone(), key.clone_key())
                .map_err(mismatch)?;
            config.alpn_protocols = protocols.iter().map(|it| it.to_vec()).collect();
            config.session_storage = Arc::new(NoServerSessionStorage {});
            config.send_tls13_tickets = 0;
            Ok::<_, String>(TlsAcceptor::from(Arc::new(config)))
        };
        let acceptors = [
            acceptor(verifier, &[b"h2"])?,
            acceptor(WebPkiClientVerifier::no_client_auth(), &[])?,
        ];
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .expect(VERSIONS)
            .with_root_certificates(roots);
        let mut mutual = builder
            .clone()
            .with_client_auth_cert(chain, key)
            .map_err(mismatch)?;
        mutual.alpn_protocols = vec![b"h2".to_vec()];
        let connectors = [mutual, builder.with_no_client_auth()].map(|mut config| {
            config.resumption = Resumption::disabled();
            TlsConnector::from(Arc::new(config))
        });
        Ok(Configs {
            certificate,
            acceptors,
            connectors,
        })
    }
}

impl Tls {
    pub fn read(folder: &Path, role: Role) -> Result<Tls, CredentialsError> {
        let files = Files::read(folder)?;
        let configs = Arc::new(
            files
                .configs(role)
                .map_err(|problem| unusable(folder, problem))?,
        );
        let current = Mutex::new(Current {
            configs,
            files,
            read_at: Instant::now(),
        });
        Ok(Tls {
            folder: folder.to_owned(),
            role,
            current,
        })
    }

    /// Files that are missing or unusable leave the last good ones in use.
    fn configs(&self) -> Arc<Configs> {
        let mut current = self.current.lock();
        if current.read_at.elapsed() >= LOOK_EVERY {
            current.read_at = Instant::now();
            if let Ok(files) = Files::read(&self.folder)
                && files != current.files
            {
                match files.configs(self.role) {
                    Ok(configs) => {
                        tracing::info!("using a new certificate");
                        current.configs = Arc::new(configs);
                    }
                    Err(problem) => tracing::warn!("{}", unusable(&self.folder, problem)),
                }
                current.files = files;
            }
        }
        current.configs.clone()
    }

    pub fn certificate(&self) -> Certificate {
        self.configs().certificate.clone()
    }

    /// Fails unless the server has this role.
    pub async fn connect(
        &self,
        connection: Connection,
        purpose: Purpose,
        role: Role,
    ) -> io::Result<Connection> {
        let handshake =
            self.configs().connectors[purpose as usize].connect(server_name(role), connection);
        Ok(Box::new(handshake.await?))
    }

    /// Also gives the client's role, if it showed one, and the certificate that it was shown.
    pub async fn accept(
        &self,
        connection: Connection,
        purpose: Purpose,
    ) -> io::Result<(Connection, Option<Role>, Certificate)> {
        let configs = self.configs();
        let stream = configs.acceptors[purpose as usize]
            .accept(connection)
            .await?;
        let role = stream
            .get_ref()
            .1
            .peer_certificates()
            .and_then(|chain| role_of(chain.first()?));
        Ok((Box::new(stream), role, configs.certificate.clone()))
    }
}
