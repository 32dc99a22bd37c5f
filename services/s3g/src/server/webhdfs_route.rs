//! Takes one request on the WebHDFS port to its handler, and records how it ended, as the pipeline does for S3.

use std::sync::Arc;
use std::time::Instant;

use futures::StreamExt;
use http::header::{EXPECT, HOST};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode};
use http_body::Body as _;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use ozone_core::audit::Record;
use ozone_core::telemetry::{Hop, Outcome, S3RequestId};
use s3s::Body;
use tracing::Instrument;

use super::body_monitor::watch;
use super::pipeline::{AuditGuard, Pipeline, REQUEST_ID, displaced};
use super::proxies::{FORWARDED_PROTO, Peer};
use super::traced_body::TracedBody;
use crate::connection::min_rate::{MinRate, STALL_TIMEOUT};
use crate::connection::slots::Admission;
use crate::gateway::Gateway;
use crate::protocol::error::Code;
use crate::protocol::query::Query;
use crate::protocol::reply::Reply;
use crate::request::context::{BodyOutcome, RequestContext};
use crate::signature::BodyCheck;
use crate::validation::check_size;
use crate::webhdfs::{self, Path, RequestBody};

/// What a request asks for.
enum Route {
    Token,
    Operation(webhdfs::Request),
}

fn route(head: &Parts) -> webhdfs::Result<Route> {
    check_size(head)?;
    if head.method == Method::POST && head.uri.path() == webhdfs::TOKEN_ENDPOINT {
        return Ok(Route::Token);
    }
    webhdfs::Request::parse(head).map(Route::Operation)
}

/// The scheme of a redirect. If a proxy ends TLS and does not say so, the gateway sees plain HTTP. A redirect to that would
/// make the client send its token and its file unencrypted.
fn redirect_scheme(seen: &'static str, headers: &HeaderMap, proxy_ends_tls: bool) -> &'static str {
    if proxy_ends_tls && !headers.contains_key(FORWARDED_PROTO) { "https" } else { seen }
}

/// Answers one request. Also returns whether its body was read to the end; if not, the connection cannot be reused.
pub async fn answer(
    pipeline: &Pipeline,
    request: Request<Incoming>,
    peer: Peer,
    admission: &Arc<Admission>,
) -> (Response<TracedBody<Body>>, bool) {
    let started = Instant::now();
    let id = S3RequestId::generate();
    let mut hop = Hop::of_request(id);
    let (head, body) = request.into_parts();
    let nothing_to_read = body.is_end_stream() && !head.headers.contains_key(EXPECT);
    let route = route(&head);
    let (operation, path) = match &route {
        Ok(Route::Operation(request)) => (request.op.name(), request.path.clone()),
        Ok(Route::Token) => ("OAUTH2TOKEN", Path::default()),
        Err(_) => ("Other", Path::default()),
    };
    hop.set_operation(operation);

    let client = pipeline.proxies.client_of(peer, &head.headers);
    let record = Record {
        api: "webhdfs",
        operation,
        client: Some(client.address),
        bucket: path.bucket.clone(),
        key: path.key.clone(),
        request_id: id.to_string(),
        ..Record::default()
    };
    let audit_guard = AuditGuard(&pipeline.audit, Arc::new(record.into()));
    let context = Arc::new(RequestContext {
        id: id.to_string(),
        // S3's handlers must not see the parameters, among which are the token and names that mean something to S3.
        query: Query::default(),
        body_outcome: Arc::new(BodyOutcome::default()),
        record: audit_guard.1.clone(),
        bucket: path.bucket,
        key: path.key,
        client_ip: client.address.ip().to_canonical(),
        is_secure: client.is_secure,
        tls_version: client.tls_version,
        scheme: redirect_scheme(client.scheme, &head.headers, pipeline.gateway.proxy_ends_tls),
        host: head.headers.get(HOST).cloned(),
        is_virtual_hosted: false,
        _in_progress: admission.connection.begin_request(),
        admission: admission.clone(),
    });
    let reply = tokio::select! {
        biased;
        reply = handle(&pipeline.gateway, &context, route, &head, body).instrument(hop.span().clone()) => reply,
        () = admission.connection.displaced.cancelled() => Err(displaced().into()),
    };
    let mut reply = reply.unwrap_or_else(|exception| {
        hop.span().in_scope(|| exception.log(&context.id));
        exception.reply()
    });
    webhdfs::set_safety_headers(&mut reply);
    reply.headers_mut().extend(HeaderValue::try_from(&context.id).map(|id| (REQUEST_ID, id)));

    let status = reply.status();
    let mut record = audit_guard.1.lock();
    record.outcome = Some(status.as_str().to_owned());
    record.is_allowed_read = head.method.is_safe() && status != StatusCode::FORBIDDEN;
    hop.set_outcome(Outcome::Http(status));
    let metrics = &pipeline.gateway.metrics;
    metrics.answered(operation, status, started.elapsed());
    if context.body_outcome.fault().is_some_and(|fault| fault.code == Code::RequestTimeout) {
        metrics.slow_clients.inc();
    }
    (reply.map(|body| TracedBody { body, hop }), nothing_to_read || context.body_outcome.is_complete())
}

async fn handle(
    gateway: &Arc<Gateway>,
    context: &Arc<RequestContext>,
    route: webhdfs::Result<Route>,
    head: &Parts,
    body: Incoming,
) -> webhdfs::Result<Reply> {
    let length = body.size_hint().exact();
    let monitored = |stall_timeout| {
        let outcome = context.body_outcome.clone();
        watch(body.into_data_stream(), MinRate::new(stall_timeout), BodyCheck::Nothing, outcome).boxed()
    };
    match route? {
        // This body is read before its sender is known, so it does not get the longer pause of a file.
        Route::Token => webhdfs::answer_token_request(gateway, context, monitored(STALL_TIMEOUT)).await,
        Route::Operation(request) => {
            let body = RequestBody { pieces: monitored(webhdfs::STALL_TIMEOUT), length };
            webhdfs::answer(gateway.clone(), context.clone(), &head.headers, request, body).await
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::signature::examples::head;

    #[test]
    fn a_redirect_keeps_to_https_behind_a_proxy_that_ends_tls_and_adds_no_header() {
        for (headers, proxy_ends_tls, expected) in
            [("", false, "http"), ("", true, "https"), ("x-forwarded-proto: http", true, "http")]
        {
            let headers = head(&format!("GET /\n{headers}")).headers;
            assert_eq!(redirect_scheme("http", &headers, proxy_ends_tls), expected);
        }
    }
}
