//! A client's socket. It fails a write if the client reads too slowly, and closes without losing the last response.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, sleep, timeout};

use super::min_rate::MinRate;
use super::slots::Connection;

const LINGER_TIMEOUT: Duration = Duration::from_secs(10);
const LINGER_SILENCE: Duration = Duration::from_secs(1);
/// The most unsent data that the kernel queues for a connection. By default it queues 4 MiB for each client that does
/// not read. A few hundred such clients exhaust the kernel's TCP memory, which slows every connection on the machine.
const UNSENT_BYTES: u32 = 256 << 10;

/// Sets the TCP options. Errors are ignored: they occur only on a broken connection, which the first read reveals.
pub fn set_tcp_options(stream: &TcpStream) {
    let _ = stream.set_nodelay(true);
    let _ = socket2::SockRef::from(stream).set_tcp_notsent_lowat(UNSENT_BYTES);
}

/// A client's stream, with the minimum data rate enforced on writes.
pub struct Socket<S> {
    stream: S,
    min_rate: MinRate,
    /// While a write waits for the client, this holds the start of the wait and the timer that ends it.
    stall: Option<(Instant, Pin<Box<Sleep>>)>,
    was_too_slow: bool,
    connection: Arc<Connection>,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Socket<S> {
    pub fn new(stream: S, min_rate: MinRate, connection: Arc<Connection>) -> Self {
        Self { stream, min_rate, stall: None, was_too_slow: false, connection }
    }

    pub fn was_too_slow(&self) -> bool {
        self.was_too_slow
    }

    /// Reads and discards what the client is still sending. Closing with unread bytes would reset the connection, and
    /// the client would see the reset instead of the error response.
    pub async fn linger(mut self) {
        let discard = async {
            let mut buffer = vec![0; 16 << 10];
            // The client may be gone already.
            let _ = self.stream.shutdown().await;
            while let Ok(Ok(1..)) = timeout(LINGER_SILENCE, self.stream.read(&mut buffer)).await {}
        };
        let _ = timeout(LINGER_TIMEOUT, discard).await;
    }

    /// Passes on the result of a write, or fails the write once it has waited longer than the client's allowance.
    fn enforce_min_rate<T>(&mut self, cx: &mut Context<'_>, write: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        if write.is_ready() {
            if let Some((since, _)) = self.stall.take() {
                self.min_rate.record(since.elapsed(), 0);
            }
            return write;
        }
        let (_, timer) = self.stall.get_or_insert_with(|| (Instant::now(), Box::pin(sleep(self.min_rate.allowance()))));
        ready!(timer.as_mut().poll(cx));
        self.was_too_slow = true;
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Socket<S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let limit = self.connection.read_limit() as u64;
        ready!(Pin::new(&mut (&mut self.stream).take(limit)).poll_read(cx, buffer))?;
        self.connection.note_traffic();
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for Socket<S> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let write = Pin::new(&mut self.stream).poll_write_vectored(cx, slices);
        let bytes = ready!(self.enforce_min_rate(cx, write))?;
        self.min_rate.record(Duration::ZERO, bytes);
        self.connection.note_traffic();
        Poll::Ready(Ok(bytes))
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    /// TLS buffers the end of a response, so a flush can wait for the client just as a write can, and has the same
    /// limit.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flush = Pin::new(&mut self.stream).poll_flush(cx);
        self.enforce_min_rate(cx, flush)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let shutdown = Pin::new(&mut self.stream).poll_shutdown(cx);
        self.enforce_min_rate(cx, shutdown)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::BufWriter;

    use super::*;
    use crate::connection::slots::ConnectionSlots;

    async fn impatient<S: AsyncRead + AsyncWrite + Unpin>(stream: S) -> Socket<S> {
        let admission = ConnectionSlots::new(1, Default::default()).admit().await;
        Socket::new(stream, MinRate::new(Duration::from_millis(1)), admission.connection.clone())
    }

    #[tokio::test]
    async fn reads_are_small_while_the_gateway_has_many_connections() {
        let slots = ConnectionSlots::new(1000, Default::default());
        let mut admissions = futures::future::join_all((0..1000).map(|_| slots.admit())).await;
        let (stream, mut client) = tokio::io::duplex(1 << 20);
        client.write_all(&vec![0; 1 << 20]).await.unwrap();
        let mut socket = Socket::new(stream, MinRate::new(Duration::ZERO), admissions[0].connection.clone());
        let mut buffer = vec![0; 256 << 10];
        assert!((1..32 << 10).contains(&socket.read(&mut buffer).await.unwrap()));
        admissions.truncate(4);
        assert_eq!(socket.read(&mut buffer).await.unwrap(), buffer.len());
    }

    #[tokio::test]
    async fn a_write_that_the_client_never_takes_fails() {
        let (stream, _client) = tokio::io::duplex(4);
        let mut socket = impatient(stream).await;
        let write = timeout(Duration::from_secs(10), socket.write_all(b"more than four")).await;
        assert_eq!(write.unwrap().unwrap_err().kind(), io::ErrorKind::TimedOut);
    }

    /// Like TLS, a `BufWriter` takes a write at once, and waits for the client only when it is flushed or shut down.
    #[tokio::test]
    async fn a_flush_or_a_shutdown_that_the_client_never_takes_fails() {
        for shuts_down in [false, true] {
            let (stream, _client) = tokio::io::duplex(4);
            let mut socket = impatient(BufWriter::new(stream)).await;
            socket.write_all(b"more than four").await.unwrap();
            let end = async { if shuts_down { socket.shutdown().await } else { socket.flush().await } };
            let ended = timeout(Duration::from_secs(10), end).await;
            assert_eq!(ended.unwrap().unwrap_err().kind(), io::ErrorKind::TimedOut);
        }
    }

    #[tokio::test]
    async fn the_kernel_takes_little_for_a_client_that_does_not_read() {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let client = tokio::net::TcpSocket::new_v4().unwrap();
        client.set_recv_buffer_size(16 << 10).unwrap();
        let _client = client.connect(listener.local_addr().unwrap()).await.unwrap();
        let (stream, _) = listener.accept().await.unwrap();
        set_tcp_options(&stream);
        stream.writable().await.unwrap();
        let taken: usize = (0..1000).map_while(|_| stream.try_write(&[0; 16 << 10]).ok()).sum();
        assert!((1..2 * UNSENT_BYTES as usize).contains(&taken), "{taken}");
    }
}
