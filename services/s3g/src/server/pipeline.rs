//! Takes one request through validation and authentication to its handler, and records how it ended.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use futures::Stream;
use http::header::{EXPECT, HOST};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode};
use http_body::Body as _;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use ozone_core::audit::{Audit, Record};
use ozone_core::clock::now_ms;
use ozone_core::limits::IMPORT_MARK;
use ozone_core::node::Node;
use ozone_core::telemetry::{Hop, Outcome, S3RequestId};
use parking_lot::Mutex;
use s3s::Body;
use tracing::Instrument;

use super::address::{self, Domains};
use super::body_monitor::watch;
use super::cors::CorsRequest;
use super::proxies::{Client, Peer, TrustedProxies};
use super::sts_route;
use super::traced_body::TracedBody;
use crate::connection::min_rate::{MinRate, STALL_TIMEOUT};
use crate::connection::slots::Admission;
use crate::gateway::Gateway;
use crate::payload::upload::Payload;
use crate::protocol::error::{Code, Error, Result};
use crate::protocol::operations::{COPY_SOURCE, KEEP_DIRECTORY, Operation};
use crate::protocol::reply::{self, Reply};
use crate::protocol::routing::route;
use crate::request::call::Call;
use crate::request::context::{BodyOutcome, RequestContext};
use crate::signature::{BodyCheck, Claim, SESSION_TOKEN, Signer};
use crate::sts::{self, Sts};
use crate::validation::{Validated, validate};
use crate::{api, form};

pub(super) const REQUEST_ID: HeaderName = HeaderName::from_static("x-amz-request-id");

/// Writes a request's audit record when it is dropped, so the request is recorded even if its client hangs up.
pub(super) struct AuditGuard<'a>(pub(super) &'a Audit, pub(super) Arc<Mutex<Record>>);

impl Drop for AuditGuard<'_> {
    fn drop(&mut self) {
        self.0.write(&self.1.lock());
    }
}

/// A request whose head is valid, and whose sender is not known yet.
struct Routed {
    context: Arc<RequestContext>,
    /// The operation, or the refusal that follows once the signature has been checked.
    operation: Result<Operation>,
    claim: Result<Option<Claim>>,
}

/// The steps that every request passes: validation, CORS, authentication, its handler, metrics and the audit log.
pub struct Pipeline {
    pub gateway: Arc<Gateway>,
    sts: Sts,
    domains: Domains,
    pub(super) proxies: TrustedProxies,
    pub(super) audit: Audit,
}

impl Pipeline {
    pub fn new(node: &Node, gateway: Arc<Gateway>) -> Self {
        Self {
            gateway,
            sts: Sts::new(&node.telemetry),
            domains: Domains(node.settings.s3g_domains.clone()),
            proxies: TrustedProxies(node.settings.s3g_trusted_proxies.clone()),
            audit: node.audit.clone(),
        }
    }

    /// Answers one request. Also returns whether its body was read to the end; if not, the connection cannot be reused.
    pub async fn answer(
        &self,
        request: Request<Incoming>,
        peer: Peer,
        admission: &Arc<Admission>,
    ) -> (Response<TracedBody<Body>>, bool) {
        let id = S3RequestId::generate();
        let mut hop = Hop::of_request(id);
        let span = hop.span().clone();
        let (reply, body_was_read) =
            self.run_steps(request, id.to_string(), &mut hop, peer, admission).instrument(span).await;
        hop.set_outcome(Outcome::Http(reply.status()));
        (reply.map(|body| TracedBody { body, hop }), body_was_read)
    }

    /// Does the work of `answer`, within the request's span.
    async fn run_steps(
        &self,
        request: Request<Incoming>,
        id: String,
        hop: &mut Hop,
        peer: Peer,
        admission: &Arc<Admission>,
    ) -> (Reply, bool) {
        let started = Instant::now();
        let (mut head, body) = request.into_parts();
        // With an empty body, `Expect: 100-continue` gets no 100 Continue. Some clients then misread later responses on
        // the connection, so it is not reused.
        let nothing_to_read = body.is_end_stream() && !head.headers.contains_key(EXPECT);
        let body_outcome = Arc::new(BodyOutcome::default());
        let method = head.method.clone();
        let client = self.proxies.client_of(peer, &head.headers);
        let operation = if method == Method::OPTIONS { "Preflight" } else { "Other" };
        let record =
            Record { api: "s3", operation, client: Some(client.address), request_id: id.clone(), ..Record::default() };
        let audit_guard = AuditGuard(&self.audit, Arc::new(record.into()));
        let routed = self.begin(&mut head, client, body_outcome.clone(), &audit_guard, admission.clone());
        hop.set_operation(audit_guard.1.lock().operation);
        let is_for_sts = matches!(routed, Ok(Routed { operation: Ok(Operation::Sts), .. }));
        let allowed = match (&routed, CorsRequest::of(&head)) {
            (Ok(Routed { context, .. }), Some(cors_request)) => {
                self.gateway.cors(&context.bucket).await.map(|cors| cors_request.answer(&cors))
            }
            _ => Ok(None),
        };
        let reply = match routed {
            Ok(_) if method == Method::OPTIONS => preflight(&head, &allowed),
            Ok(routed) => tokio::select! {
                biased;
                reply = self.handle(head, body, routed) => reply,
                () = admission.connection.displaced.cancelled() => Err(displaced()),
            },
            Err(error) => Err(error),
        };
        let has_bad_token =
            reply.as_ref().is_err_and(|error| matches!(error.code, Code::ExpiredToken | Code::InvalidToken));
        let mut reply = reply.unwrap_or_else(|error| {
            error.log(&id);
            if is_for_sts { sts::error(&error, &id) } else { reply::error(&error, &id) }
        });
        let status = reply.status();
        let mut record = audit_guard.1.lock();
        record.outcome = Some(status.as_str().to_owned());
        record.is_allowed_read = method.is_safe() && !is_for_sts && status != StatusCode::FORBIDDEN && !has_bad_token;
        self.gateway.metrics.answered(record.operation, status, started.elapsed());
        if body_outcome.fault().is_some_and(|fault| fault.code == Code::RequestTimeout) {
            self.gateway.metrics.slow_clients.inc();
        }
        reply.headers_mut().extend(allowed.ok().flatten().unwrap_or_default());
        reply.headers_mut().extend(HeaderValue::try_from(id).map(|id| (REQUEST_ID, id)));
        (reply, nothing_to_read || body_outcome.is_complete())
    }

    /// Validates a request's head, and works out its bucket, key and operation.
    fn begin(
        &self,
        head: &mut Parts,
        client: Client,
        body_outcome: Arc<BodyOutcome>,
        audit_guard: &AuditGuard<'_>,
        admission: Arc<Admission>,
    ) -> Result<Routed> {
        let host_bucket = self.domains.host_bucket(head);
        let (scope, bucket, key) = address::resolve(host_bucket.as_deref(), head.uri.path())?;
        let mut record = audit_guard.1.lock();
        (record.bucket, record.key) = (bucket.clone(), key.clone());
        let Validated { query, claim } = validate(head, now_ms())?;
        let operation = route(&head.method, scope, &query, &head.headers);
        let name = operation.as_ref().map_or_else(|refused| refused.name, |operation| Some(operation.name()));
        record.operation = name.unwrap_or(record.operation);
        record.details.extend(head.headers.get(COPY_SOURCE).and_then(|source| Some(source.to_str().ok()?.to_owned())));
        let context = RequestContext {
            id: record.request_id.clone(),
            query,
            body_outcome,
            record: audit_guard.1.clone(),
            bucket,
            key,
            client_ip: client.address.ip().to_canonical(),
            is_secure: client.is_secure,
            tls_version: client.tls_version,
            scheme: client.scheme,
            host: head.headers.get(HOST).cloned(),
            is_virtual_hosted: host_bucket.is_some(),
            _in_progress: admission.connection.begin_request(),
            admission,
        };
        Ok(Routed { context: context.into(), operation: operation.map_err(|refused| refused.error), claim })
    }

    async fn handle(&self, head: Parts, body: Incoming, routed: Routed) -> Result<Reply> {
        let Routed { context, operation, claim } = routed;
        // These two are signed in their bodies. Their futures are boxed to keep that of every other request small.
        match operation {
            Ok(Operation::Sts) => Box::pin(self.handle_sts(head, body, context, claim?)).await,
            Ok(Operation::PostObject) if claim.as_ref().is_ok_and(Option::is_none) => {
                let body = Box::pin(monitored(body, BodyCheck::unsigned(&head.headers)?, &context));
                Box::pin(form::upload(self.gateway.clone(), context, &head.headers, body)).await
            }
            Ok(Operation::PostObject) => {
                Err(Code::InvalidArgument.because("a form is signed in its fields, and not in a header or in its URL"))
            }
            operation => self.handle_s3(head, body, context, operation, claim?).await,
        }
    }

    async fn handle_sts(
        &self,
        head: Parts,
        body: Incoming,
        context: Arc<RequestContext>,
        claim: Option<Claim>,
    ) -> Result<Reply> {
        let body = Box::pin(monitored(body, BodyCheck::unsigned(&head.headers)?, &context));
        let (signer, parameters) = sts_route::read_call(&self.gateway, &context, &head, claim, body).await?;
        Ok(sts::answer(&self.gateway, &self.sts, &signer, &parameters, &context.id, &context.record).await)
    }

    async fn handle_s3(
        &self,
        mut head: Parts,
        body: Incoming,
        context: Arc<RequestContext>,
        operation: Result<Operation>,
        claim: Option<Claim>,
    ) -> Result<Reply> {
        // An import overwrites the objects that have its mark, so the holder of a presigned URL must not set it.
        if head.headers.contains_key(IMPORT_MARK)
            && !claim.as_ref().is_some_and(|claim| claim.covers_header(IMPORT_MARK))
        {
            head.headers.remove(IMPORT_MARK);
        }
        if head.headers.contains_key(KEEP_DIRECTORY)
            && claim.as_ref().is_some_and(|claim| !claim.covers_header(KEEP_DIRECTORY))
        {
            return Err(Code::AccessDenied.because(format!("the header {KEEP_DIRECTORY} is present but not signed")));
        }
        let (signer, check) = match claim {
            Some(claim) => {
                let credentials = self.gateway.credentials(claim.access_key()).await?;
                claim.verify(&credentials, &head, context.is_virtual_hosted.then_some(&context.bucket), now_ms())?
            }
            None if may_be_anonymous(&operation, &context) => (Signer::default(), BodyCheck::unsigned(&head.headers)?),
            None => return Err(Code::AccessDenied.because("this request must be signed")),
        };
        context.admit(&signer)?;
        // No handler needs the token, so none gets the chance to store it or to quote it.
        head.headers.remove(SESSION_TOKEN);
        let trailers = check.trailers();
        let is_empty = body.is_end_stream() && check.allows_empty();
        let body = if is_empty { Body::empty() } else { reply::stream(monitored(body, check, &context)) };
        let key = context.key.clone();
        let call = Call::new(self.gateway.clone(), context, &signer, operation?, key, head.headers)?;
        api::dispatch(call, Payload { body, trailers }).await
    }
}

/// The refusal of a request whose connection has lost its slot.
pub(super) fn displaced() -> Error {
    Code::SlowDown.because("the gateway is at its limit, s3g.max-connections, and you hold more than your share")
}

fn monitored(body: Incoming, check: BodyCheck, context: &RequestContext) -> impl Stream<Item = Result<Bytes>> + use<> {
    watch(body.into_data_stream(), MinRate::new(STALL_TIMEOUT), check, context.body_outcome.clone())
}

/// Whether a request without a signature may go on. OM then decides whether it is allowed.
fn may_be_anonymous(operation: &Result<Operation>, context: &RequestContext) -> bool {
    // The `response-` parameters need a signature. Otherwise anyone could have a public object served with headers of
    // their choosing, for example as a web page.
    let overrides = context.query.names().any(|name| name.starts_with("response-"));
    operation.as_ref().ok().is_none_or(|operation| operation.can_be_anonymous()) && !overrides
}

fn preflight(head: &Parts, allowed: &Result<Option<HeaderMap>>) -> Result<Reply> {
    match allowed {
        Ok(Some(_)) => Ok(reply::empty(StatusCode::OK)),
        Ok(None) if CorsRequest::of(head).is_none() => {
            Err(Code::InvalidRequest.because("a preflight needs Origin and Access-Control-Request-Method"))
        }
        Ok(None) => {
            Err(Code::AccessForbidden.because("no CORS rule of the bucket allows this origin, method and headers"))
        }
        Err(error) => Err(error.clone()),
    }
}
