//! TLS for clients and servers. Certificates can be replaced at any time; open connections stay.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};
use tokio_util::either::Either;

use crate::live::Live;

const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);
/// The first byte of every TLS handshake. No HTTP request starts with it.
const HANDSHAKE_RECORD: u8 = 22;
const HTTPS_ONLY: &[u8] =
    b"HTTP/1.1 400 Bad Request\r\nConnection: close\r\nContent-Length: 28\r\n\r\nThis port takes HTTPS only.\n";

/// Why a certificate or a key cannot be used. No message quotes the input, which may be a private key.
#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error("there is no certificate in PEM form")]
    NoCertificate,
    #[error("there is no unencrypted private key in PEM form")]
    NoKey,
    #[error("the private key is not that of the certificate")]
    KeyMismatch,
    #[error("the certificate is not that of a certificate authority")]
    NotAnAuthority,
    #[error("the certificate or its key cannot be used: {0}")]
    Unusable(String),
}

pub(crate) fn unusable(cause: impl ToString) -> TlsError {
    TlsError::Unusable(cause.to_string())
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but the Kubernetes client brings it anyway")]
fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

fn without_bom(pem: &str) -> &[u8] {
    pem.trim_start_matches('\u{feff}').as_bytes()
}

/// Parses the certificates in a PEM text. Fails if there is none.
pub fn certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let all = CertificateDer::pem_slice_iter(without_bom(pem)).collect::<Result<Vec<_>, _>>();
    all.ok().filter(|all| !all.is_empty()).ok_or(TlsError::NoCertificate)
}

pub(crate) fn private_key(pem: &str) -> Result<PrivateKeyDer<'static>, TlsError> {
    PrivateKeyDer::from_pem_slice(without_bom(pem)).map_err(|_| TlsError::NoKey)
}

/// The start and end of the first certificate's validity, in seconds since the Unix epoch.
pub fn validity(pem: &str) -> Result<(i64, i64), TlsError> {
    let chain = certificates(pem)?;
    let (_, parsed) = x509_parser::parse_x509_certificate(&chain[0]).map_err(unusable)?;
    Ok((parsed.validity().not_before.timestamp(), parsed.validity().not_after.timestamp()))
}

/// Reads the certificates of one or more authorities.
pub fn roots(pem: &str) -> Result<RootCertStore, TlsError> {
    let mut roots = RootCertStore::empty();
    certificates(pem)?.into_iter().try_for_each(|root| roots.add(root)).map_err(unusable)?;
    Ok(roots)
}

/// Whether a client that trusts `authority` would accept the certificate.
pub(crate) fn check_chain(certificate: &str, authority: &str) -> Result<(), TlsError> {
    let chain = certificates(certificate)?;
    let algorithms = provider().signature_verification_algorithms.all;
    let parsed = ParsedCertificate::try_from(&chain[0]).map_err(unusable)?;
    verify_server_cert_signed_by_trust_anchor(&parsed, &roots(authority)?, &[], UnixTime::now(), algorithms)
        .map_err(unusable)
}

/// The configuration of a client that trusts these authorities, and has no certificate of its own.
pub fn client_config(roots: RootCertStore) -> Result<ClientConfig, TlsError> {
    let builder = ClientConfig::builder_with_provider(provider());
    let builder = builder.with_safe_default_protocol_versions().map_err(unusable)?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}

/// The authorities whose servers a client accepts.
#[derive(Clone)]
pub struct Trust(Live<ClientConfig>);

impl Trust {
    pub fn parse(pem: &str) -> Result<Self, TlsError> {
        Ok(Self(Live::new(client_config(roots(pem)?)?)))
    }

    pub fn replace(&self, new: &Self) {
        self.0.set(new.0.get());
    }

    /// Makes the handshake, in which the server must prove that it is `host`. An IPv6 host may be in brackets.
    pub async fn secure(&self, host: &str, stream: TcpStream) -> io::Result<client::TlsStream<TcpStream>> {
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned()).map_err(io::Error::other)?;
        TlsConnector::from(self.0.get()).connect(name, stream).await
    }
}

/// A server's certificate chain and private key.
#[derive(Clone)]
pub struct Certificate(Live<ServerConfig>);

impl Certificate {
    pub fn parse(chain_pem: &str, key_pem: &str) -> Result<Self, TlsError> {
        let builder = ServerConfig::builder_with_provider(provider());
        let builder = builder.with_safe_default_protocol_versions().map_err(unusable)?.with_no_client_auth();
        match builder.with_single_cert(certificates(chain_pem)?, private_key(key_pem)?) {
            Ok(config) => Ok(Self(Live::new(config))),
            Err(rustls::Error::InconsistentKeys(_)) => Err(TlsError::KeyMismatch),
            Err(error) => Err(unusable(error)),
        }
    }

    pub fn replace(&self, new: &Self) {
        self.0.set(new.0.get());
    }

    pub async fn accept(&self, stream: TcpStream) -> io::Result<server::TlsStream<TcpStream>> {
        timeout(HANDSHAKE_LIMIT, TlsAcceptor::from(self.0.get()).accept(stream)).await?
    }
}

/// The protocols that a web port accepts.
#[derive(Clone)]
pub enum Web {
    Http,
    Https(Certificate),
    /// HTTP and HTTPS on one port, so that clients can move over one by one.
    Both(Certificate),
}

pub type WebStream = Either<TcpStream, Box<server::TlsStream<TcpStream>>>;

impl Web {
    /// Makes the TLS handshake if the port and the client use TLS. The wait for the client's first byte has no time
    /// limit, so the caller must set one.
    pub async fn open(&self, mut stream: TcpStream) -> io::Result<WebStream> {
        let (Self::Https(certificate) | Self::Both(certificate)) = self else { return Ok(Either::Left(stream)) };
        let mut first = [0];
        stream.peek(&mut first).await?;
        if first == [HANDSHAKE_RECORD] {
            return Ok(Either::Right(Box::new(certificate.accept(stream).await?)));
        }
        if matches!(self, Self::Both(_)) {
            return Ok(Either::Left(stream));
        }
        stream.write_all(HTTPS_ONLY).await?;
        stream.shutdown().await?;
        // Closing with unread bytes would reset the connection, and the client would not see the answer.
        timeout(HANDSHAKE_LIMIT, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await??;
        Err(io::Error::other("the client does not speak HTTPS"))
    }
}
