//! Bytes that travel beside the message of a direct call, so that protobuf does not copy them.

use std::fs::File;
use std::sync::Arc;

use bytes::Bytes;
use ozone_proto::{Reason, Refusal};
use tokio::sync::{mpsc, oneshot};

/// The bytes that follow a message. A sender puts them in the extensions of its request or response, and a caller finds
/// those of the response there.
#[derive(Clone)]
pub struct Attachment(pub Bytes);

/// Takes the place of a response's [`Attachment`], where [`DirectCall::can_send_files`] allows it. The kernel sends the
/// range from an async thread, so it must be in the page cache already.
#[derive(Clone)]
pub struct FileRange {
    pub file: Arc<File>,
    pub start: u64,
    pub length: usize,
}

/// A service finds this in the extensions of a request that came over a direct connection.
#[derive(Clone)]
pub struct DirectCall {
    /// Asks the connection to read the request's attachment. It is `None` if the request has none.
    pub(super) attachment: Option<mpsc::Sender<oneshot::Sender<Bytes>>>,
    pub(super) is_encrypted: bool,
}

impl DirectCall {
    /// Receives the request's attachment, if it has one. The bytes stay in the socket until then, so that a caller
    /// without a token cannot make the server buffer them.
    pub async fn attachment(self) -> Result<Option<Bytes>, Refusal> {
        let Some(connection) = self.attachment else { return Ok(None) };
        let closed = || Reason::Unavailable.because("the connection ended within the call");
        let (sender, bytes) = oneshot::channel();
        connection.send(sender).await.map_err(|_| closed())?;
        bytes.await.map(Some).map_err(|_| closed())
    }

    /// Whether the response may carry a [`FileRange`]. TLS needs the bytes in memory.
    pub fn can_send_files(&self) -> bool {
        !self.is_encrypted
    }
}
