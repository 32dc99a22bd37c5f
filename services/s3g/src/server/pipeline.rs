//! Takes one request through the screen and through s3s to its handler.
//!
//! s3s checks a version 4 signature and decodes the body. Its own dispatch is not used: that drops the parameters and
//! headers that it does not know, and refuses some that HTTP says to ignore, such as a backward range.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use http::header::EXPECT;
use http::request::Parts;
use http::{Extensions, HeaderMap, HeaderName, HeaderValue, Method, Request, StatusCode, Uri};
use http_body::Body as _;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use ozone_core::audit::{Audit, Record};
use ozone_core::node::Node;
use ozone_proto::Target;
use parking_lot::Mutex;
use s3s::auth::{S3Auth, SecretKey};
use s3s::route::S3Route;
use s3s::service::{S3Service, S3ServiceBuilder};
use s3s::{Body, S3, S3Error, S3ErrorCode, S3Request, S3Response, S3Result};

use super::address::Domains;
use super::aws_chunked::Chunks;
use super::body_monitor::{Check, watch};
use super::cors::Ask;
use crate::api;
use crate::connection::min_rate::{Pace, STALL_LIMIT};
use crate::connection::slots::Ticket;
use crate::gateway::Gateway;
use crate::payload::upload::Payload;
use crate::protocol::error::{Code, Error, Result};
use crate::protocol::headers::{has_signed_chunks, is_aws_chunked};
use crate::protocol::operations::{COPY_SOURCE, Operation};
use crate::protocol::reply::{self, Reply};
use crate::request::call::Call;
use crate::request::context::{Exchange, Progress};
use crate::validation::presigned_v2::declared_sha256;
use crate::validation::screen;

const REQUEST_ID: HeaderName = HeaderName::from_static("x-amz-request-id");

/// Writes a request's audit record when it is dropped, so a client that hangs up leaves one too.
struct Entry<'a>(&'a Audit, Arc<Mutex<Record>>);

impl Drop for Entry<'_> {
    fn drop(&mut self) {
        self.0.write(&self.1.lock());
    }
}

pub struct Front {
    pub gateway: Arc<Gateway>,
    signatures: S3Service,
    domains: Domains,
    audit: Audit,
}

impl Front {
    pub fn new(node: &Node, gateway: Arc<Gateway>) -> Self {
        let domains = Domains(node.settings.s3g_domains.clone().into());
        let mut builder = S3ServiceBuilder::new(Hooks(gateway.clone()));
        builder.set_auth(Hooks(gateway.clone()));
        builder.set_route(Hooks(gateway.clone()));
        builder.set_host(domains.clone());
        Self { gateway, signatures: builder.build(), domains, audit: node.audit.clone() }
    }

    fn begin(
        &self,
        head: &mut Parts,
        id: &str,
        progress: Arc<Progress>,
        entry: &Entry<'_>,
        ticket: Arc<Ticket>,
    ) -> Result<Exchange> {
        let (scope, bucket, key) = self.domains.address(head)?;
        let mut record = entry.1.lock();
        (record.bucket, record.key) = (bucket.clone(), key.clone());
        let (query, presigned_v2) = screen(head)?;
        let operation = Operation::of(&head.method, scope, &query, &head.headers);
        record.operation = operation.map_or(record.operation, Operation::name);
        record.details.extend(head.headers.get(COPY_SOURCE).and_then(|source| Some(source.to_str().ok()?.to_owned())));
        Ok(Exchange {
            id: id.to_owned(),
            query,
            progress,
            record: entry.1.clone(),
            operation,
            bucket,
            key,
            presigned_v2,
            _in_progress: ticket.connection.begin_request(),
            ticket,
        })
    }

    /// Also says whether the body was read, without which the connection cannot serve another request.
    pub async fn answer(&self, request: Request<Incoming>, client: SocketAddr, ticket: &Arc<Ticket>) -> (Reply, bool) {
        let (started, id) = (Instant::now(), format!("{:016X}", rand::random::<u64>()));
        let (mut head, body) = request.into_parts();
        // Some clients lose their place in a connection that skips the 100 Continue of an empty body.
        let nothing_to_read = body.is_end_stream() && !head.headers.contains_key(EXPECT);
        let (progress, method) = (Arc::new(Progress::default()), head.method.clone());
        let operation = if method == Method::OPTIONS { "Preflight" } else { "Other" };
        let record = Record { api: "s3", operation, client: Some(client), request_id: id.clone(), ..Record::default() };
        let entry = Entry(&self.audit, Arc::new(record.into()));
        let exchange = self.begin(&mut head, &id, progress.clone(), &entry, ticket.clone());
        let allowed = match (&exchange, Ask::of(&head)) {
            (Ok(exchange), Some(ask)) => self.gateway.cors(&exchange.bucket).await.map(|cors| ask.answer(&cors)),
            _ => Ok(None),
        };
        let reply = match exchange {
            Ok(_) if method == Method::OPTIONS => preflight(&head, &allowed),
            Ok(exchange) => tokio::select! {
                biased;
                reply = self.pass_on(head, body, exchange) => reply,
                () = ticket.connection.displaced.cancelled() => Err(Code::SlowDown
                    .because("the gateway is at its limit, s3g.max-connections, and you hold more than your share")),
            },
            Err(error) => Err(error),
        };
        let mut reply = reply.unwrap_or_else(|error| reply::error(&error, &id));
        let (status, mut record) = (reply.status(), entry.1.lock());
        record.outcome = Some(status.as_str().to_owned());
        record.is_allowed_read = method.is_safe() && status != StatusCode::FORBIDDEN;
        self.gateway.metrics.answered(record.operation, status, started.elapsed());
        if progress.fault().is_some_and(|fault| fault.code == Code::RequestTimeout) {
            self.gateway.metrics.slow_clients.inc();
        }
        reply.headers_mut().extend(allowed.ok().flatten().unwrap_or_default());
        reply.headers_mut().extend(HeaderValue::try_from(id).map(|id| (REQUEST_ID, id)));
        (reply, nothing_to_read || progress.is_complete())
    }

    async fn pass_on(&self, mut head: Parts, body: Incoming, exchange: Exchange) -> Result<Reply> {
        let mut check = match is_aws_chunked(&head.headers) {
            true => Check::Framing(Chunks::new(has_signed_chunks(&head.headers))),
            false => Check::Nothing,
        };
        if let Some(presigned) = &exchange.presigned_v2 {
            let key = self.gateway.access_key(&presigned.access_key).await;
            let key = key.inspect_err(|error| error.log(&exchange.id))?;
            presigned.verify(&key.secret, &head, &exchange.query, self.domains.host_bucket(&head).as_deref())?;
            check = declared_sha256(&head.headers)?.map_or(check, Check::sha256);
            // Without the query, s3s finds no signature to check again.
            head.uri = head.uri.path().parse().map_err(|_| Code::InvalidURI.because("the path must be /BUCKET/KEY"))?;
        }
        let body = if body.is_end_stream() && matches!(check, Check::Nothing) {
            Body::empty()
        } else {
            reply::stream(watch(body.into_data_stream(), Pace::new(STALL_LIMIT), check, exchange.progress.clone()))
        };
        head.extensions.insert(Arc::new(exchange));
        let reply = self.signatures.call(Request::from_parts(head, body)).await;
        reply.map_err(|cause| Code::InternalError.because(s3s::StdError::from(cause)))
    }
}

fn preflight(head: &Parts, allowed: &Result<Option<HeaderMap>>) -> Result<Reply> {
    match allowed {
        Ok(Some(_)) => Ok(reply::empty(StatusCode::OK)),
        Ok(None) if Ask::of(head).is_none() => {
            Err(Code::InvalidRequest.because("a preflight needs Origin and Access-Control-Request-Method"))
        }
        Ok(None) => {
            Err(Code::AccessForbidden.because("no CORS rule of the bucket allows this origin, method and headers"))
        }
        Err(error) => Err(error.clone()),
    }
}

/// What s3s calls back.
struct Hooks(Arc<Gateway>);

impl Hooks {
    /// Empty for an anonymous request.
    async fn actor(&self, request: &S3Request<Body>, exchange: &Exchange) -> Result<String> {
        let access_key = match (&request.credentials, &exchange.presigned_v2) {
            (Some(_), _) if request.service.as_deref() != Some("s3") => {
                return Err(Code::AccessDenied.because("the request is not signed for S3"));
            }
            (Some(credentials), _) => &credentials.access_key,
            // `pass_on` has verified this signature.
            (None, Some(presigned)) => &presigned.access_key,
            (None, None) => {
                // Or anyone could have a public object served as a page of their choosing.
                let overrides = exchange.query.names().any(|name| name.starts_with("response-"));
                return match exchange.operation.is_some_and(Operation::can_be_anonymous) && !overrides {
                    true => Ok(String::new()),
                    false => Err(Code::AccessDenied.because("this request must be signed")),
                };
            }
        };
        let key = self.0.access_key(access_key).await?;
        let mut record = exchange.record.lock();
        (record.user, record.access_key) = (Some(key.user.clone()), key.id.clone());
        Ok(key.user.clone())
    }

    async fn handle(&self, request: S3Request<Body>, exchange: Arc<Exchange>) -> Result<Reply> {
        let actor = self.actor(&request, &exchange).await?;
        exchange.ticket.claim_for(&actor)?;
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

    /// `actor` and OM decide.
    async fn check_access(&self, _: &mut S3Request<Body>) -> S3Result<()> {
        Ok(())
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
