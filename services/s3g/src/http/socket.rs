//! A client's socket: it fails a write that the client does not take, and closes without losing the last response.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep, timeout};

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
    stall_limit: Duration,
    /// Runs while a write waits for the client.
    stall: Option<Pin<Box<Sleep>>>,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Socket<S> {
    pub fn new(stream: S, stall_limit: Duration) -> Self {
        Self { stream, stall_limit, stall: None }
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
            self.stall = None;
            return write;
        }
        ready!(self.stall.get_or_insert_with(|| Box::pin(sleep(self.stall_limit))).as_mut().poll(cx));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Socket<S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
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
        self.limit(cx, write)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_write_that_the_client_never_takes_fails() {
        let (stream, _client) = tokio::io::duplex(4);
        let mut socket = Socket::new(stream, Duration::from_millis(1));
        let write = timeout(Duration::from_secs(10), socket.write_all(b"more than four")).await;
        assert_eq!(write.unwrap().unwrap_err().kind(), io::ErrorKind::TimedOut);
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
