//! Sends signed requests, and repeats those that fail for a passing reason.

use std::convert::Infallible;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use backon::{ExponentialBuilder, Retryable};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use http::{Method, Uri};
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::Incoming;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use md5::{Digest, Md5};
use ozone_core::clock::now_ms;
use rustls::RootCertStore;
use serde::de::DeserializeOwned;

use crate::error::Error;
use crate::request::{Answer, Request, parse};
use crate::signature::{Credentials, Signer, sha256};

/// The largest answer that is read into memory.
pub const MAX_ANSWER_BYTES: usize = 8 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
pub(crate) const REQUEST_TIMEOUT: Duration = Duration::from_secs(300);

pub(crate) type Body = BoxBody<Bytes, Infallible>;

/// The scheme, host and port of a store.
#[derive(Clone)]
pub struct Endpoint {
    is_https: bool,
    host: String,
}

impl Endpoint {
    /// Splits `http(s)://HOST/PATH` into the endpoint and the path. The URL may have no user, query or escapes.
    pub fn split(url: &str) -> Option<(Self, String)> {
        let uri: Uri = url.parse().ok().filter(|_| !url.contains(['@', '?', '#', '%']))?;
        let scheme = uri.scheme_str().filter(|scheme| ["http", "https"].contains(scheme))?;
        Some((Self { is_https: scheme == "https", host: uri.authority()?.to_string() }, uri.path().to_owned()))
    }
}

impl std::fmt::Display for Endpoint {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}://{}", if self.is_https { "https" } else { "http" }, self.host)
    }
}

#[derive(Clone)]
pub struct S3Client {
    http: Client<HttpsConnector<HttpConnector>, Body>,
    endpoint: Endpoint,
    signer: Arc<Signer>,
    retries: usize,
}

fn authorities(ca_file: Option<&Path>) -> anyhow::Result<RootCertStore> {
    let certificates = match ca_file {
        Some(path) => {
            let read = || anyhow::Ok(ozone_core::tls::certificates(&std::fs::read_to_string(path)?)?);
            read().with_context(|| format!("cannot read the CA certificates in {}", path.display()))?
        }
        None => rustls_native_certs::load_native_certs().certs,
    };
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates);
    ensure!(!roots.is_empty(), "there is no CA certificate to check the S3 store with; name a file that has one");
    Ok(roots)
}

/// Reads an answer into memory, and fails if it is a refusal.
pub(crate) async fn collect(response: http::Response<Incoming>, may_fail_late: bool) -> Result<Answer, Error> {
    let (head, body) = response.into_parts();
    let body = match Limited::new(body, MAX_ANSWER_BYTES).collect().await {
        Ok(body) => body.to_bytes(),
        Err(error) if error.is::<LengthLimitError>() => return Err(Error::Malformed("it is larger than 8 MiB")),
        Err(error) => return Err(Error::no_answer(error)),
    };
    Error::in_answer(head.status, &body, may_fail_late).map_or(Ok(Answer::from_parts(head, body)), Err)
}

impl S3Client {
    /// Without `ca_file`, the client trusts this system's certificate authorities.
    pub fn new(
        endpoint: Endpoint,
        credentials: Credentials,
        region: &str,
        ca_file: Option<&Path>,
    ) -> anyhow::Result<Self> {
        let roots = if endpoint.is_https { authorities(ca_file)? } else { RootCertStore::empty() };
        let tls = ozone_core::tls::client_config(roots)?;
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let connector =
            HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http().enable_http1().wrap_connector(tcp);
        Ok(Self {
            http: Client::builder(TokioExecutor::new()).build(connector),
            endpoint,
            signer: Arc::new(Signer { credentials, region: region.to_owned() }),
            retries: 3,
        })
    }

    /// Sets how often a request is repeated. The default is 3.
    pub fn with_retries(self, retries: usize) -> Self {
        Self { retries, ..self }
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    /// The pauses before the repeats of a request. The first takes a second, and each is twice the one before.
    pub fn backoff(&self) -> ExponentialBuilder {
        ExponentialBuilder::new().with_max_times(self.retries)
    }

    /// Returns the answer if it is a success.
    pub async fn send(&self, request: &Request) -> Result<Answer, Error> {
        (|| self.send_once(request)).retry(self.backoff()).when(Error::is_transient).await
    }

    /// Sends a request, and parses the XML of its answer.
    pub async fn fetch<T: DeserializeOwned>(&self, request: &Request) -> Result<T, Error> {
        parse(&self.send(request).await?)
    }

    pub async fn send_once(&self, request: &Request) -> Result<Answer, Error> {
        let exchange = async { collect(self.start(request).await?, request.has_body()).await };
        tokio::time::timeout(REQUEST_TIMEOUT, exchange).await.map_err(|_| Error::timed_out(REQUEST_TIMEOUT))?
    }

    /// Sends a request whose body is in memory, and waits for the head of the answer.
    pub(crate) async fn start(&self, request: &Request) -> Result<http::Response<Incoming>, Error> {
        let body = request.body.clone();
        let mut request = request.clone();
        if request.method == Method::PUT {
            // A bucket with Object Lock refuses a part without this, and most configurations need it too.
            request = request.header("content-md5", BASE64_STANDARD.encode(Md5::digest(&body)));
        }
        if request.has_body() {
            request = request.header("content-length", body.len());
        }
        self.sign_and_start(request, &sha256(&body), Full::new(body).boxed()).await
    }

    pub(crate) async fn sign_and_start(
        &self,
        request: Request,
        payload: &str,
        body: Body,
    ) -> Result<http::Response<Incoming>, Error> {
        let request = self.signer.sign(request.header("host", &self.endpoint.host), payload, now_ms());
        let url = format!("{}{}?{}", self.endpoint, request.path, request.encoded_query());
        let mut head = http::Request::builder().method(request.method).uri(url.trim_end_matches('?'));
        for (name, value) in request.headers {
            head = head.header(name, value.into_bytes());
        }
        let request = head.body(body).map_err(|error| Error::Unsendable(error.to_string()))?;
        self.http.request(request).await.map_err(Error::no_answer)
    }
}
