//! A client's socket: it fails a write that the client takes too slowly, and closes without losing the last response.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, sleep, timeout};

use super::min_rate::Pace;
use super::slots::Connection;

const LINGER_LIMIT: Duration = Duration::from_secs(10);
const LINGER_SILENCE: Duration = Duration::from_secs(1);
/// Left alone, the kernel queues 4 MiB for each client that does not read. A few hundred of them use up the memory
/// that it allows all of TCP, and every connection on the machine crawls.
const UNSENT_BYTES: u32 = 256 << 10;

/// This fails only on a connection that is broken already, which the first read shows.
pub fn tune(stream: &TcpStream) {
    let _ = (stream.set_nodelay(true), socket2::SockRef::from(stream).set_tcp_notsent_lowat(UNSENT_BYTES));
}

pub struct Socket<S> {
    stream: S,
    pace: Pace,
    /// While a write waits for the client, this holds the start of the wait and the timer that ends it.
    stall: Option<(Instant, Pin<Box<Sleep>>)>,
    was_too_slow: bool,
    connection: Arc<Connection>,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Socket<S> {
    pub fn new(stream: S, pace: Pace, connection: Arc<Connection>) -> Self {
        Self { stream, pace, stall: None, was_too_slow: false, connection }
    }

    pub fn was_too_slow(&self) -> bool {
        self.was_too_slow
    }

    /// Discards what the client is still sending. To close over unread bytes would reset the connection, and the
    /// client would see that in place of the error that it was sent.
    pub async fn linger(mut self) {
        let discard = async {
            let mut buffer = vec![0; 16 << 10];
            // The client may be gone already.
            let _ = self.stream.shutdown().await;
            while let Ok(Ok(1..)) = timeout(LINGER_SILENCE, self.stream.read(&mut buffer)).await {}
        };
        let _ = timeout(LINGER_LIMIT, discard).await;
    }

    fn limit<T>(&mut self, cx: &mut Context<'_>, write: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        if write.is_ready() {
            if let Some((since, _)) = self.stall.take() {
                self.pace.record(since.elapsed(), 0);
            }
            return write;
        }
        let (_, timer) = self.stall.get_or_insert_with(|| (Instant::now(), Box::pin(sleep(self.pace.allowance()))));
        ready!(timer.as_mut().poll(cx));
        self.was_too_slow = true;
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Socket<S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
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
        let bytes = ready!(self.limit(cx, write))?;
        self.pace.record(Duration::ZERO, bytes);
        self.connection.note_traffic();
        Poll::Ready(Ok(bytes))
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    /// TLS holds back the end of a response, so a flush waits for the client just as a write does.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flush = Pin::new(&mut self.stream).poll_flush(cx);
        self.limit(cx, flush)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let shutdown = Pin::new(&mut self.stream).poll_shutdown(cx);
        self.limit(cx, shutdown)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::BufWriter;

    use super::*;
    use crate::connection::slots::Places;

    async fn impatient<S: AsyncRead + AsyncWrite + Unpin>(stream: S) -> Socket<S> {
        let ticket = Places::new(1, Default::default()).admit().await;
        Socket::new(stream, Pace::new(Duration::from_millis(1)), ticket.connection.clone())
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
        tune(&stream);
        stream.writable().await.unwrap();
        let taken: usize = (0..1000).map_while(|_| stream.try_write(&[0; 16 << 10]).ok()).sum();
        assert!((1..2 * UNSENT_BYTES as usize).contains(&taken), "{taken}");
    }
}
