//! TLS with both ends authenticated (RFC 6733 §13.1).

use std::fmt;
use std::io;
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use rustls::client::{Resumption, verify_server_name};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::{NoServerSessionStorage, ParsedCertificate, WebPkiClientVerifier};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use super::Error;
use super::certificates::{Certificates, USABLE_KEYS, key_fault};
use super::tcp::Tcp;
use super::tls_failure::explain;

/// This node's certificate and key, and the authorities that it trusts.
#[derive(Clone)]
pub struct Tls {
    client: Arc<ClientConfig>,
    server: Arc<ServerConfig>,
    certificates: Arc<Certificates>,
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tls").finish_non_exhaustive()
    }
}

impl Tls {
    /// Reads three PEM files: the certificate with any intermediates after it, its key, and the CAs.
    pub fn load(certificate: &Path, key: &Path, ca: &Path) -> Result<Tls, Error> {
        let unusable = |role, path: &Path, cause| Error::TlsFile { role, path: path.to_owned(), cause };
        let bad_certificate = |cause| unusable("certificate", certificate, cause);
        let bad_key = |cause| unusable("key", key, cause);
        let bad_ca = |cause| unusable("CA", ca, cause);

        let chain = read_certificates(certificate).map_err(bad_certificate)?;
        let private = PrivateKeyDer::from_pem_file(key)
            .map_err(|error| bad_key(describe_pem_error(error, "unencrypted private key")))?;
        let authorities = read_certificates(ca).map_err(bad_ca)?;
        let certificates = Arc::new(Certificates::new(certificate, &chain, ca, &authorities));
        let key_fault =
            key_fault(&chain[0]).unwrap_or_else(|| "it is damaged, or of an unsupported type or size".into());
        let mut roots = RootCertStore::empty();
        for root in authorities {
            roots.add(root).map_err(|error| bad_ca(format!("a certificate in it cannot be read ({error})")))?;
        }
        let roots = Arc::new(roots);
        #[expect(deprecated, reason = "ring has no post-quantum key exchange, but builds far faster than aws-lc")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone())
            .build()
            .map_err(|error| bad_ca(error.to_string()))?;
        let bad_pair = |error| match error {
            rustls::Error::InconsistentKeys(_) => bad_key(format!("it is not the key of {}", certificate.display())),
            rustls::Error::InvalidCertificate(_) => {
                let remedy = "issue it with a subjectAltName, and with no unusual critical extension";
                bad_certificate(format!("it is not a well-formed X.509 version 3 certificate; {remedy}"))
            }
            _ => bad_key(format!("{key_fault}; {USABLE_KEYS}")),
        };

        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .and_then(|server| {
                server.with_client_cert_verifier(verifier).with_single_cert(chain.clone(), private.clone_key())
            })
            .map_err(bad_pair)?;
        let mut client = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|client| client.with_root_certificates(roots).with_client_auth_cert(chain, private))
            .map_err(bad_pair)?;
        // A resumed session skips the certificate's checks, and connections last too long to gain from one.
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
        client.resumption = Resumption::disabled();
        Ok(Tls { client: Arc::new(client), server: Arc::new(server), certificates })
    }

    pub fn certificates(&self) -> &Certificates {
        &self.certificates
    }

    pub(super) async fn accept(&self, socket: Tcp) -> Result<Session, Error> {
        let stream = TlsAcceptor::from(self.server.clone()).accept(socket).await;
        Ok(Session(Box::new(stream.map_err(|error| Error::Handshake(explain(error)))?.into())))
    }

    pub(super) async fn connect(&self, socket: Tcp, host: &str) -> Result<Session, Error> {
        let name = ServerName::try_from(host.to_owned()).map_err(|_| {
            Error::Handshake(io::Error::other(format!("no certificate can be valid for {host:?}: it is no DNS name")))
        })?;
        let stream = TlsConnector::from(self.client.clone()).connect(name, socket).await;
        Ok(Session(Box::new(stream.map_err(|error| Error::Handshake(explain(error)))?.into())))
    }
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect::<Result<Vec<_>, _>>)
        .and_then(|found| if found.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(found) })
        .map_err(|error| describe_pem_error(error, "certificate"))
}

fn describe_pem_error(error: pem::Error, wanted: &str) -> String {
    match error {
        pem::Error::Io(cause) => cause.to_string(),
        pem::Error::NoItemsFound => format!("it holds no {wanted} in PEM form"),
        // The parser's own words quote the file, which may hold a key.
        _ => format!("it is damaged, or holds no {wanted} in PEM form"),
    }
}

/// Whether a subjectAltName matches. The common name does not count (RFC 9525).
pub(super) fn is_valid_for(certificate: &CertificateDer, host: &str) -> bool {
    match (ParsedCertificate::try_from(certificate), ServerName::try_from(host)) {
        (Ok(certificate), Ok(name)) => verify_server_name(&certificate, &name).is_ok(),
        _ => false,
    }
}

/// A peer's certificate, whose chain and dates the handshake has checked.
#[derive(Clone, Debug)]
pub struct PeerCertificate(CertificateDer<'static>);

impl PeerCertificate {
    pub fn is_valid_for(&self, origin_host: &str) -> bool {
        is_valid_for(&self.0, origin_host)
    }
}

/// A connection whose handshake is done.
pub struct Session(Box<TlsStream<Tcp>>);

impl Session {
    pub fn tcp(&self) -> &Tcp {
        self.0.get_ref().0
    }

    pub fn tcp_mut(&mut self) -> &mut Tcp {
        self.0.get_mut().0
    }

    pub fn certificate(&self) -> Option<PeerCertificate> {
        Some(PeerCertificate(self.0.get_ref().1.peer_certificates()?.first()?.clone()))
    }
}

impl Drop for Session {
    /// Sends close_notify if the socket has room for it.
    fn drop(&mut self) {
        let _ = Pin::new(&mut self.0).poll_shutdown(&mut Context::from_waker(Waker::noop()));
    }
}

impl AsyncRead for Session {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buf).map(|result| match result {
            // Many peers omit close_notify. Messages carry their length, so none can be cut short unnoticed.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(()),
            // In TLS 1.3 a dialler learns only here that its certificate was refused.
            other => other.map_err(explain),
        })
    }
}

impl AsyncWrite for Session {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, buf)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
