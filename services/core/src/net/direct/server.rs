//! The answering side of a direct connection.

use std::io;
use std::os::unix::fs::FileExt;
use std::pin::pin;
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures::FutureExt;
use http::{Extensions, Method, Request, Response, Uri};
use http_body_util::{BodyExt, Full};
use tokio::io::Interest;
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;
use tonic::body::Body;
use tonic::service::Routes;
use tonic::transport::server::Connected;
use tower::Service;

use super::attachment::{Attachment, DirectCall, FileRange};
use super::pool::IDLE_LIMIT;
use super::wire::{Frame, Wire, encode_head, malformed};
use crate::net::grpc::PING_INTERVAL;
use crate::security::tls::WebStream;
use crate::telemetry::{DIRECT_CALLS, Traced};

/// For this long, a [`FileRange`] is trusted to stay in the page cache. What a slow caller has not taken by then is read
/// on a blocking thread, so that a hung disk cannot hold up an async one.
const CACHED_FOR: Duration = Duration::from_millis(100);

struct Connection {
    wire: Wire<WebStream>,
    routes: Traced<Routes>,
}

/// Answers the calls on one connection until it ends, or until `stop` finds it idle.
pub async fn serve_connection(stream: WebStream, routes: Routes, stop: CancellationToken) {
    let mut connection = Connection { wire: Wire::new(stream), routes: Traced(routes) };
    if let Err(error) = connection.serve(&stop).await {
        tracing::trace!(%error, "a direct connection ended");
    }
}

impl Connection {
    async fn serve(&mut self, stop: &CancellationToken) -> io::Result<()> {
        self.wire.greet().await?;
        let peer = self.socket().connect_info();
        let mut stopped = pin!(stop.cancelled());
        loop {
            tokio::select! {
                biased;
                () = &mut stopped => return Ok(()),
                // A client closes its idle connections long before this. So the limit ends only those of a client
                // that has vanished, and never one on which a call is on its way.
                arrived = timeout(3 * IDLE_LIMIT, self.wire.wait_for_bytes()) => arrived??,
            }
            let frame = self.wire.read_request().await?;
            DIRECT_CALLS.inc();
            let mut extensions = Extensions::new();
            extensions.insert(peer.clone());
            let response = self.answer(frame, extensions).await?;
            self.respond(response).await?;
        }
    }

    fn socket(&self) -> &TcpStream {
        match &self.wire.stream {
            Either::Left(plain) => plain,
            Either::Right(secured) => secured.get_ref().0,
        }
    }

    fn is_encrypted(&self) -> bool {
        matches!(self.wire.stream, Either::Right(_))
    }

    /// Runs the service. Meanwhile it pings the caller, and reads the attachment if the service asks for it. If the
    /// caller hangs up, the service's work is dropped, as in HTTP/2.
    async fn answer(&mut self, frame: Frame, mut extensions: Extensions) -> io::Result<Response<Body>> {
        let Frame { path, headers, message, attachment_bytes: mut unread } = frame;
        let (attachment, mut asked) = (unread > 0).then(|| mpsc::channel(1)).unzip();
        extensions.insert(DirectCall { attachment, is_encrypted: self.is_encrypted() });
        let mut request = Request::new(Full::new(message));
        *request.method_mut() = Method::POST;
        *request.uri_mut() = Uri::from_maybe_shared(path).map_err(|_| malformed("a bad path"))?;
        *request.headers_mut() = headers;
        *request.extensions_mut() = extensions;
        let mut answering = pin!(self.routes.call(request));
        loop {
            tokio::select! {
                biased;
                answer = &mut answering => {
                    let Ok(response) = answer;
                    self.wire.skip(unread).await?;
                    return Ok(response);
                }
                Some(service) = async { asked.as_mut()?.recv().await } => {
                    asked = None;
                    // A service that no longer waits for the bytes is about to answer.
                    let _ = service.send(self.wire.read_attachment(std::mem::take(&mut unread)).await?);
                }
                arrived = self.wire.wait_for_bytes(), if unread == 0 => {
                    return arrived.and(Err(malformed("a request before the last response")));
                }
                () = sleep(PING_INTERVAL) => self.wire.ping().await?,
            }
        }
    }

    async fn respond(&mut self, response: Response<Body>) -> io::Result<()> {
        let (mut parts, body) = response.into_parts();
        // A unary response is whole by now. A stream is not, and has no place on a direct connection.
        let body = tokio::task::unconstrained(first_message(body)).now_or_never();
        let (message, trailers) = body.ok_or_else(|| malformed("a streaming method"))??;
        parts.headers.remove(http::header::CONTENT_TYPE);
        parts.headers.extend(trailers);
        let file = parts.extensions.remove::<FileRange>();
        let attachment = parts.extensions.remove().map_or_else(Bytes::new, |Attachment(bytes)| bytes);
        let attachment_bytes = attachment.len() + file.as_ref().map_or(0, |range| range.length);
        let head = encode_head("", &parts.headers, message.len(), attachment_bytes)?;
        self.wire.write(head.chain(message).chain(attachment)).await?;
        match file {
            Some(_) if self.is_encrypted() => Err(io::Error::other("a file cannot be sent past TLS")),
            Some(range) => self.send_file(range).await,
            None => Ok(()),
        }
    }

    async fn send_file(&mut self, FileRange { file, start, length }: FileRange) -> io::Result<()> {
        let deadline = Instant::now() + CACHED_FOR;
        let socket = self.socket();
        let mut at = start;
        let mut left = length;
        while left > 0 && Instant::now() < deadline {
            let send = || Ok(rustix::fs::sendfile(socket, &*file, Some(&mut at), left)?);
            match timeout_at(deadline, socket.async_io(Interest::WRITABLE, send)).await {
                Ok(Ok(0)) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(sent) => left -= sent?,
                Err(_) => break,
            }
        }
        if left == 0 {
            return Ok(());
        }
        let mut rest = vec![0; left];
        let rest = spawn_blocking(move || file.read_exact_at(&mut rest, at).map(|()| rest)).await??;
        self.wire.write(&rest[..]).await
    }
}

/// Takes the one message of a body, and its trailers.
async fn first_message(mut body: Body) -> io::Result<(Bytes, http::HeaderMap)> {
    let mut message = None;
    while let Some(frame) = body.frame().await {
        match frame.map_err(io::Error::other)?.into_data() {
            Ok(_) if message.is_some() => return Err(malformed("a streaming method")),
            Ok(data) => message = Some(data),
            Err(last) => return Ok((message.unwrap_or_default(), last.into_trailers().unwrap_or_default())),
        }
    }
    Ok((message.unwrap_or_default(), http::HeaderMap::new()))
}
