//! Takes one request through the screen and through s3s to its handler.
//!
//! s3s checks the signature and decodes the body. Its own dispatch is not used: that drops the parameters and headers
//! that it does not know, and refuses some that HTTP says to ignore, such as a backward range.

use std::sync::Arc;
use std::time::Instant;

use http::header::EXPECT;
use http::request::Parts;
use http::{Extensions, HeaderMap, HeaderName, HeaderValue, Method, Request, Uri};
use http_body::Body as _;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use ozone_proto::Target;
use percent_encoding::percent_decode_str;
use s3s::auth::{S3Auth, SecretKey};
use s3s::path::{ParseS3PathError, S3Path, parse_path_style};
use s3s::route::S3Route;
use s3s::service::{S3Service, S3ServiceBuilder};
use s3s::{Body, S3, S3Error, S3ErrorCode, S3Request, S3Response, S3Result};

use super::body::{Progress, watch};
use super::chunks::Chunks;
use super::screen::{has_signed_chunks, is_aws_chunked, screen};
use super::{Query, STALL_LIMIT};
use crate::api;
use crate::call::Call;
use crate::error::{Code, Error, Result};
use crate::gateway::Gateway;
use crate::operations::{Operation, Scope};
use crate::reply::{self, Reply};
use crate::upload::Payload;

const REQUEST_ID: HeaderName = HeaderName::from_static("x-amz-request-id");

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Admission {
    Served,
    /// The connection is past the limit.
    Surplus,
}

/// What is known of a request before its signature is checked.
pub struct Exchange {
    pub id: String,
    pub query: Query,
    pub progress: Arc<Progress>,
    operation: Option<Operation>,
    bucket: String,
    key: String,
}

impl Exchange {
    fn begin(head: &mut Parts, id: &str, progress: Arc<Progress>) -> Result<Self> {
        let query = screen(head)?;
        let (scope, bucket, key) = address(head.uri.path())?;
        let operation = Operation::of(&head.method, scope, &query, &head.headers);
        Ok(Self { id: id.to_owned(), query, progress, operation, bucket, key })
    }
}

/// The Host header never names the bucket.
fn address(path: &str) -> Result<(Scope, String, String)> {
    let path = percent_decode_str(path).decode_utf8().map_err(|_| Code::InvalidURI.because("the path is not UTF-8"))?;
    match parse_path_style(&path) {
        Ok(S3Path::Root) => Ok((Scope::Service, String::new(), String::new())),
        Ok(S3Path::Bucket { bucket }) => Ok((Scope::Bucket, bucket.into(), String::new())),
        Ok(S3Path::Object { bucket, key }) => Ok((Scope::Object, bucket.into(), key.into())),
        Err(ParseS3PathError::InvalidPath) => Err(Code::InvalidURI.because("the path must be /BUCKET/KEY")),
        Err(ParseS3PathError::KeyTooLong) => Err(Code::KeyTooLongError.because("a key may take at most 1024 bytes")),
        Err(ParseS3PathError::InvalidBucketName) => Err(Code::InvalidBucketName
            .because("the path must start with a bucket's name: 3 to 63 lower-case letters, digits, dots and hyphens")),
    }
}

pub struct Front {
    pub gateway: Arc<Gateway>,
    signatures: S3Service,
}

impl Front {
    pub fn new(gateway: Arc<Gateway>) -> Self {
        let mut builder = S3ServiceBuilder::new(Hooks(gateway.clone()));
        builder.set_auth(Hooks(gateway.clone()));
        builder.set_route(Hooks(gateway.clone()));
        Self { gateway, signatures: builder.build() }
    }

    /// Also says whether the body was read, without which the connection cannot serve another request.
    pub async fn answer(&self, request: Request<Incoming>, admission: Admission) -> (Reply, bool) {
        let (started, id) = (Instant::now(), format!("{:016X}", rand::random::<u64>()));
        let (mut head, body) = request.into_parts();
        // Some clients lose their place in a connection that skips the 100 Continue of an empty body.
        let nothing_to_read = body.is_end_stream() && !head.headers.contains_key(EXPECT);
        let progress = Arc::new(Progress::default());
        let exchange = match admission {
            Admission::Served => Exchange::begin(&mut head, &id, progress.clone()),
            Admission::Surplus => Err(Code::SlowDown.because("the gateway is at its limit, s3g.max-connections")),
        };
        let operation = exchange.as_ref().ok().and_then(|exchange| exchange.operation).map_or("Other", Operation::name);
        let reply = match exchange {
            Ok(exchange) => self.pass_on(head, body, exchange).await,
            Err(error) => Err(error),
        };
        let mut reply = reply.unwrap_or_else(|error| reply::error(&error, &id));
        self.gateway.metrics.answered(operation, reply.status(), started.elapsed());
        tracing::debug!(request_id = id, operation, status = reply.status().as_u16(), "answered");
        reply.headers_mut().extend(HeaderValue::try_from(id).map(|id| (REQUEST_ID, id)));
        (reply, nothing_to_read || progress.is_complete())
    }

    async fn pass_on(&self, mut head: Parts, body: Incoming, exchange: Exchange) -> Result<Reply> {
        let chunks = is_aws_chunked(&head.headers).then(|| Chunks::new(has_signed_chunks(&head.headers)));
        let body = if body.is_end_stream() && chunks.is_none() {
            Body::empty()
        } else {
            reply::stream(watch(body.into_data_stream(), STALL_LIMIT, chunks, exchange.progress.clone()))
        };
        head.extensions.insert(Arc::new(exchange));
        let reply = self.signatures.call(Request::from_parts(head, body)).await;
        reply.map_err(|cause| Code::InternalError.because(s3s::StdError::from(cause)))
    }
}

/// What s3s calls back.
struct Hooks(Arc<Gateway>);

impl Hooks {
    async fn handle(&self, request: S3Request<Body>, exchange: Arc<Exchange>) -> Result<Reply> {
        let credentials = request.credentials.filter(|_| request.service.as_deref() == Some("s3"));
        let credentials = credentials.ok_or_else(|| Code::AccessDenied.because("the request is not signed for S3"))?;
        let actor = self.0.access_key(&credentials.access_key).await?.user.clone();
        let operation = exchange.operation.ok_or_else(|| Error::unsupported("this operation"))?;
        let target = Target { actor, bucket: exchange.bucket.clone(), key: exchange.key.clone() };
        let call = Call { gateway: self.0.clone(), exchange, target, headers: request.headers };
        api::dispatch(operation, call, Payload { body: request.input, trailers: request.trailing_headers }).await
    }
}

/// Never reached, since the route below takes every request.
impl S3 for Hooks {}

#[async_trait::async_trait]
impl S3Auth for Hooks {
    async fn get_secret_key(&self, access_key: &str) -> S3Result<SecretKey> {
        self.0.access_key(access_key).await.map(|key| key.secret.as_str().into()).map_err(|error| {
            error.log("");
            let mut translated = S3Error::with_message(S3ErrorCode::Custom(error.code.name().into()), error.message);
            translated.set_status_code(error.code.status());
            translated
        })
    }
}

#[async_trait::async_trait]
impl S3Route for Hooks {
    fn is_match(&self, _: &Method, _: &Uri, _: &HeaderMap, _: &mut Extensions) -> bool {
        true
    }

    async fn call(&self, mut request: S3Request<Body>) -> S3Result<S3Response<Body>> {
        let exchange = request.extensions.remove::<Arc<Exchange>>().ok_or(S3ErrorCode::InternalError)?;
        let reply = self.handle(request, exchange.clone()).await.unwrap_or_else(|error| {
            error.log(&exchange.id);
            reply::error(&error, &exchange.id)
        });
        let (head, output) = reply.into_parts();
        Ok(S3Response { output, status: Some(head.status), headers: head.headers, extensions: head.extensions })
    }
}
