//! A connection to a node, which ends when that node turns up at another IP address.

use std::io::{self, IoSlice};
use std::net::IpAddr;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures::FutureExt;
use futures::future::{BoxFuture, Fuse, FusedFuture};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;

use crate::net::address_book::{AddressBook, Listing};

pub(super) type Stream = Either<TcpStream, Box<TlsStream<TcpStream>>>;

pub(crate) struct Connection {
    stream: Stream,
    peer: IpAddr,
    /// Completes when the book lists the node at another IP address.
    moved: Fuse<BoxFuture<'static, ()>>,
}

impl Connection {
    /// `listing` is the book's entry for `address` at the time when the connection was made.
    pub(super) fn new(
        stream: Stream,
        peer: IpAddr,
        book: AddressBook,
        address: String,
        mut listing: Option<Listing>,
    ) -> Self {
        let moved = async move {
            loop {
                listing = book.changed(&address, listing).await;
                if listing.is_some_and(|listing| listing.ip() != peer) {
                    return;
                }
            }
        };
        Self { stream, peer, moved: moved.boxed().fuse() }
    }

    pub fn peer(&self) -> IpAddr {
        self.peer
    }

    fn check_not_moved(&mut self, context: &mut Context<'_>) -> io::Result<()> {
        if self.moved.is_terminated() || self.moved.poll_unpin(context).is_ready() {
            return Err(io::Error::other(format!("the node is no longer at {}", self.peer)));
        }
        Ok(())
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.check_not_moved(context)?;
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.check_not_moved(context)?;
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.check_not_moved(context)?;
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
