//! Sends signed requests to another S3 store, and repeats those that fail for a passing reason.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use http::{Method, Response, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use md5::{Digest, Md5};
use ozone_core::clock::now_ms;
use rustls::{ClientConfig, RootCertStore};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio::runtime::Handle;

use super::signature::{Signer, encode_path, encode_query};
use crate::exit::ExitError;

/// The largest answer that is read. It is also the size of the ranges in which an object is read.
pub const MAX_ANSWER_BYTES: usize = 8 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(300);
/// The pause before each further attempt at a request, in seconds.
const RETRY_PAUSES: [u64; 3] = [1, 2, 4];

/// One request. `path` is `/BUCKET` or `/BUCKET/KEY`, not yet encoded.
#[derive(Default)]
pub struct Call<'a> {
    pub method: Method,
    pub path: &'a str,
    pub query: &'a [(&'a str, &'a str)],
    pub range: Option<String>,
    pub body: Bytes,
}

pub struct S3Client {
    http: Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
    scheme: String,
    host: String,
    signer: Signer,
    session_token: Option<String>,
    runtime: Handle,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct ErrorDocument {
    code: String,
}

pub fn parse<T: DeserializeOwned>(answer: &Response<Bytes>) -> io::Result<T> {
    quick_xml::de::from_reader(&answer.body()[..]).map_err(|_| io::Error::other("the answer is not one of S3"))
}

/// Describes a refusal by its code alone. The rest of the document can quote the access key.
pub fn refusal(answer: &Response<Bytes>) -> io::Error {
    let code = parse::<ErrorDocument>(answer).map(|error| error.code).unwrap_or_default();
    let code: String = code.chars().filter(char::is_ascii_alphanumeric).take(64).collect();
    io::Error::other(format!("the S3 store answers {} {code}", answer.status().as_u16()).trim_end().to_owned())
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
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
    ensure!(!roots.is_empty(), "there is no CA certificate to check the S3 store with; give one with --ca-file");
    Ok(roots)
}

impl S3Client {
    /// Takes the access key from the environment.
    pub fn new(scheme: &str, host: &str, region: &str, ca_file: Option<&Path>) -> anyhow::Result<Self> {
        let required =
            |name| variable(name).ok_or_else(|| ExitError::Usage(format!("an S3 location needs {name} to be set")));
        let signer = Signer {
            access_key: required("AWS_ACCESS_KEY_ID")?,
            secret_key: required("AWS_SECRET_ACCESS_KEY")?,
            region: region.to_owned(),
        };
        let roots = if scheme == "https" { authorities(ca_file)? } else { RootCertStore::empty() };
        #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but it is the one provider in the build")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let tls = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth();
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let connector =
            HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http().enable_http1().wrap_connector(tcp);
        Ok(Self {
            http: Client::builder(TokioExecutor::new()).build(connector),
            scheme: scheme.to_owned(),
            host: host.to_owned(),
            signer,
            session_token: variable("AWS_SESSION_TOKEN"),
            runtime: Handle::current(),
        })
    }

    /// Returns the answer if it is a success.
    pub fn send(&self, call: &Call<'_>) -> io::Result<Response<Bytes>> {
        tokio::task::block_in_place(|| self.runtime.block_on(self.send_with_retries(call)))
    }

    async fn send_with_retries(&self, call: &Call<'_>) -> io::Result<Response<Bytes>> {
        let mut pauses = RETRY_PAUSES.into_iter();
        loop {
            let error = match tokio::time::timeout(REQUEST_TIMEOUT, self.attempt(call)).await {
                Ok(Ok(answer)) if answer.status().is_success() => return Ok(answer),
                Ok(Ok(answer))
                    if answer.status().is_server_error() || answer.status() == StatusCode::TOO_MANY_REQUESTS =>
                {
                    refusal(&answer)
                }
                Ok(Ok(answer)) => return Err(refusal(&answer)),
                Ok(Err(error)) => io::Error::other(format!("no answer from the S3 store: {}", error.root_cause())),
                Err(_) => io::Error::other(format!("no answer from the S3 store in {} s", REQUEST_TIMEOUT.as_secs())),
            };
            tokio::time::sleep(Duration::from_secs(pauses.next().ok_or(error)?)).await;
        }
    }

    async fn attempt(&self, call: &Call<'_>) -> anyhow::Result<Response<Bytes>> {
        let path = encode_path(call.path);
        let query = encode_query(call.query);
        let mut headers = BTreeMap::from([("host", self.host.clone())]);
        headers.extend(call.range.clone().map(|range| ("range", range)));
        headers.extend(self.session_token.clone().map(|token| ("x-amz-security-token", token)));
        if call.method == Method::PUT {
            // A bucket with Object Lock refuses a part without this.
            headers.insert("content-md5", BASE64_STANDARD.encode(Md5::digest(&call.body)));
        }
        if [Method::PUT, Method::POST].contains(&call.method) {
            headers.insert("content-length", call.body.len().to_string());
        }
        self.signer.sign((call.method.as_str(), &path, &query), &mut headers, &call.body, now_ms());

        let url = format!("{}://{}{path}?{query}", self.scheme, self.host);
        let request = http::Request::builder().method(&call.method).uri(url.trim_end_matches('?'));
        let request = headers.into_iter().fold(request, |request, (name, value)| request.header(name, value));
        let (head, body) = self.http.request(request.body(Full::new(call.body.clone()))?).await?.into_parts();
        let body = Limited::new(body, MAX_ANSWER_BYTES).collect().await.map_err(anyhow::Error::from_boxed)?;
        Ok(Response::from_parts(head, body.to_bytes()))
    }
}
