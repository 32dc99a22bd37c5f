//! A small S3 client for tests. It never retries, so every failure of the store shows.

mod chunked;
mod form;
mod paths;
mod request;
mod signer;
mod versions;
pub mod xml;

use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt};
use http::{HeaderMap, Method};
use http_body_util::BodyExt;
use http_body_util::combinators::UnsyncBoxBody;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};

pub use chunked::Chunked;
pub use form::Form;
pub use paths::PathStatus;
pub use request::Request;
pub use versions::ListedVersion;

type Body = UnsyncBoxBody<Bytes, io::Error>;

/// How long an idle connection is kept. It is below the gateway's idle limit, so the client always closes first.
const IDLE_CONNECTION: Duration = Duration::from_secs(10);

/// A client for one endpoint and one access key.
#[derive(Clone)]
pub struct S3Client {
    http: Client<HttpConnector, Body>,
    /// The endpoint's `host:port`.
    authority: Arc<str>,
    access_key: Arc<str>,
    secret_key: Arc<str>,
    session_token: Option<Arc<str>>,
}

/// An error response, or a failure to get a response.
#[derive(Clone, Debug)]
pub struct S3Error {
    /// The HTTP status, or zero if the transport failed.
    pub status: u16,
    pub code: String,
    pub message: String,
}

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

/// The XML body of a CompleteMultipartUpload request for these part numbers and ETags.
pub fn completion(parts: &[(u32, String)]) -> String {
    let element =
        |(number, etag): &(u32, String)| format!("<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>");
    format!("<CompleteMultipartUpload>{}</CompleteMultipartUpload>", parts.iter().map(element).collect::<String>())
}

impl S3Client {
    /// `endpoint` is `http://host:port`.
    pub fn new(endpoint: impl AsRef<str>, access_key: impl AsRef<str>, secret_key: impl AsRef<str>) -> Self {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        let http = Client::builder(TokioExecutor::new())
            .retry_canceled_requests(false)
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_CONNECTION)
            .build(connector);
        let authority = endpoint.as_ref().strip_prefix("http://").expect("an endpoint starts with http://");
        Self {
            http,
            authority: authority.trim_end_matches('/').into(),
            access_key: access_key.as_ref().into(),
            secret_key: secret_key.as_ref().into(),
            session_token: None,
        }
    }

    /// Sends this session token with each signature, as a temporary key must.
    pub fn with_token(self, token: impl AsRef<str>) -> Self {
        Self { session_token: Some(token.as_ref().into()), ..self }
    }

    /// The endpoint's `host:port`.
    pub fn authority(&self) -> &str {
        &self.authority
    }

    /// Begins a request. An empty key addresses the bucket, and an empty bucket addresses the service.
    pub fn request(&self, method: Method, bucket: &str, key: &str) -> Request {
        Request::new(self.clone(), method, bucket, key)
    }

    pub async fn create_bucket(&self, bucket: &str) -> Result<(), S3Error> {
        self.request(Method::PUT, bucket, "").send().await.map(drop)
    }

    pub async fn put(&self, bucket: &str, key: &str, body: Bytes) -> Result<(), S3Error> {
        self.request(Method::PUT, bucket, key).body(body).send().await.map(drop)
    }

    pub async fn put_stream(
        &self,
        bucket: &str,
        key: &str,
        length: u64,
        body: impl Stream<Item = Bytes> + Send + 'static,
    ) -> Result<(), S3Error> {
        self.request(Method::PUT, bucket, key).send_stream(length, body).await.map(drop)
    }

    pub async fn get(&self, bucket: &str, key: &str) -> Result<Bytes, S3Error> {
        Ok(self.request(Method::GET, bucket, key).send().await?.body)
    }

    /// Starts a multipart upload and sends its parts. Returns the unsent request that completes it.
    pub async fn upload_parts(&self, bucket: &str, key: &str, parts: &[Bytes]) -> Result<Request, S3Error> {
        let id = self.request(Method::POST, bucket, key).query("uploads", "").send().await?.first("UploadId").unwrap();
        let mut listed = Vec::new();
        for (number, part) in (1..).zip(parts) {
            let put = self.request(Method::PUT, bucket, key).query("uploadId", &id).query("partNumber", number);
            let etag = put.body(part.clone()).send().await?.header("etag").unwrap().to_owned();
            listed.push((number, etag));
        }
        Ok(self.request(Method::POST, bucket, key).query("uploadId", id).body(completion(&listed)))
    }

    pub async fn get_stream(
        &self,
        bucket: &str,
        key: &str,
    ) -> Result<BoxStream<'static, Result<Bytes, S3Error>>, S3Error> {
        let response = self.request(Method::GET, bucket, key).start().await?;
        if !response.status().is_success() {
            return Err(Response::collect(response).await?.error());
        }
        Ok(response.into_body().into_data_stream().map_err(S3Error::transport).boxed())
    }

    pub async fn delete(&self, bucket: &str, key: &str) -> Result<(), S3Error> {
        self.request(Method::DELETE, bucket, key).send().await.map(drop)
    }

    /// Every key of the bucket, from all pages.
    pub async fn list(&self, bucket: &str) -> Result<Vec<String>, S3Error> {
        let mut keys = Vec::new();
        let mut token = None;
        loop {
            let mut request = self.request(Method::GET, bucket, "").query("list-type", "2");
            if let Some(token) = token {
                request = request.query("continuation-token", token);
            }
            let page = request.send().await?;
            keys.extend(page.all("Key"));
            token = page.first("NextContinuationToken");
            if token.is_none() {
                return Ok(keys);
            }
        }
    }
}

impl Response {
    async fn collect(response: http::Response<hyper::body::Incoming>) -> Result<Self, S3Error> {
        let (head, body) = response.into_parts();
        let body = body.collect().await.map_err(S3Error::transport)?.to_bytes();
        Ok(Self { status: head.status.as_u16(), headers: head.headers, body })
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| std::str::from_utf8(value.as_bytes()).unwrap())
    }

    pub fn text(&self) -> &str {
        std::str::from_utf8(&self.body).expect("the body is text")
    }

    /// The text of every XML element of this name.
    pub fn all(&self, element: &str) -> Vec<String> {
        xml::texts(self.text(), element)
    }

    pub fn first(&self, element: &str) -> Option<String> {
        self.all(element).into_iter().next()
    }

    fn error(&self) -> S3Error {
        // The response to a HEAD has no body, so it has neither field.
        let field = |name| self.first(name).unwrap_or_default();
        S3Error { status: self.status, code: field("Code"), message: field("Message") }
    }
}

impl S3Error {
    fn transport(error: impl std::error::Error) -> Self {
        let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |cause| (*cause).source());
        let message = causes.map(ToString::to_string).collect::<Vec<_>>().join(": ");
        Self { status: 0, code: "Transport".into(), message }
    }
}

impl fmt::Display for S3Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}: {}", self.status, self.code, self.message)
    }
}

impl std::error::Error for S3Error {}
