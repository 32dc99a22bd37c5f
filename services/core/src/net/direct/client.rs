//! The calling side of direct calls. Both types here can stand in for a `Channel` in any generated client.

use std::io;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes};
use futures::FutureExt;
use futures::future::BoxFuture;
use http::header::{CONTENT_TYPE, TE, USER_AGENT};
use http::{HeaderValue, Request, Response};
use http_body_util::{BodyExt, Full};
use tonic::body::Body;
use tonic::transport::Channel;
use tower::{BoxError, Service, ServiceExt};

use super::attachment::Attachment;
use super::pool::{Pool, Pooled};
use super::wire::{MAX_REQUEST_BYTES, encode_head};
use crate::net::dial::Dialer;
use crate::version::{Software, user_agent};

type Answer = BoxFuture<'static, Result<Response<Body>, BoxError>>;

struct Shared {
    pool: Arc<Pool>,
    http2: Channel,
    user_agent: Option<HeaderValue>,
}

/// Makes unary calls to one node, each on a direct connection if one is free and by HTTP/2 otherwise. Clones share
/// their connections.
#[derive(Clone)]
pub struct DirectChannel(Arc<Shared>);

/// A direct connection that is set aside for one call. Only such a call may have an [`Attachment`].
pub struct DirectConnection {
    shared: Arc<Shared>,
    connection: Option<Pooled>,
}

impl DirectChannel {
    pub(in crate::net) fn new(dialer: Dialer, http2: Channel) -> Self {
        let user_agent = user_agent(Software::RELEASE.client).try_into().ok();
        Self(Arc::new(Shared { pool: Pool::new(dialer), http2, user_agent }))
    }

    /// Sets a direct connection aside, if one is free.
    pub fn reserve(&self) -> Option<DirectConnection> {
        self.0.pool.take().map(|connection| DirectConnection { shared: self.0.clone(), connection: Some(connection) })
    }
}

async fn with_whole_body(request: Request<Body>) -> Result<Request<Bytes>, BoxError> {
    let (parts, body) = request.into_parts();
    Ok(Request::from_parts(parts, body.collect().await?.to_bytes()))
}

impl Shared {
    /// Makes one call. The connection goes back to the pool only after a whole response, so a call that fails or is
    /// cancelled closes it, and no response can reach the wrong call.
    async fn call(&self, mut connection: Pooled, request: Request<Bytes>) -> Result<Response<Body>, BoxError> {
        let response = self.exchange(&mut connection, request).await.inspect_err(|_| self.pool.clear())?;
        self.pool.put_back(connection);
        Ok(response)
    }

    async fn exchange(&self, Pooled { wire, .. }: &mut Pooled, request: Request<Bytes>) -> io::Result<Response<Body>> {
        let (mut parts, message) = request.into_parts();
        let attachment = parts.extensions.remove().map_or_else(Bytes::new, |Attachment(bytes)| bytes);
        // These two have a meaning only in HTTP/2.
        parts.headers.remove(TE);
        parts.headers.remove(CONTENT_TYPE);
        parts.headers.extend(self.user_agent.clone().map(|agent| (USER_AGENT, agent)));
        let head = encode_head(parts.uri.path(), &parts.headers, message.len(), attachment.len())?;
        wire.write(head.chain(message).chain(attachment)).await?;

        let frame = wire.read_response().await?;
        let mut response = Response::new(Body::new(Full::new(frame.message)));
        *response.headers_mut() = frame.headers;
        if frame.attachment_bytes > 0 {
            response.extensions_mut().insert(Attachment(wire.read_attachment(frame.attachment_bytes).await?));
        }
        Ok(response)
    }
}

impl Service<Request<Body>> for DirectChannel {
    type Response = Response<Body>;
    type Error = BoxError;
    type Future = Answer;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Answer {
        let shared = self.0.clone();
        async move {
            let request = with_whole_body(request).await?;
            if request.body().len() <= MAX_REQUEST_BYTES
                && let Some(connection) = shared.pool.take()
            {
                return shared.call(connection, request).await;
            }
            let request = request.map(|message| Body::new(Full::new(message)));
            Ok(shared.http2.clone().oneshot(request).await?)
        }
        .boxed()
    }
}

impl Service<Request<Body>> for DirectConnection {
    type Response = Response<Body>;
    type Error = BoxError;
    type Future = Answer;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Answer {
        let shared = self.shared.clone();
        let connection = self.connection.take();
        async move {
            let connection = connection.ok_or("the connection was set aside for only one call")?;
            shared.call(connection, with_whole_body(request).await?).await
        }
        .boxed()
    }
}
