//! What is sent on a direct connection.
//!
//! Each side begins with the greeting. Then requests and responses take turns, and each is one frame:
//!
//! | Part | Holds |
//! |---|---|
//! | Prefix | The lengths of the next three parts, as little-endian 32-bit numbers |
//! | Head | The method's path, then the name and value of each header. Each follows its 16-bit length |
//! | Message | The body of the gRPC call |
//! | Attachment | Any bytes |
//!
//! While a server works on a call, it sends a prefix of zeros at each ping interval.

use std::io;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use http::{HeaderMap, HeaderName, HeaderValue};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::limits::{MAX_CHUNK_BYTES, MAX_MESSAGE_BYTES};
use crate::net::grpc::{FRAME_BYTES, PING_INTERVAL, PING_TIMEOUT};

/// This differs from the preface of HTTP/2 in its first byte. It is as long, so an older server rejects it at once.
pub const GREETING: &[u8; 24] = b"ozone-rs direct calls 1\n";
/// A server reads a request's message before it checks the token. So the message may be no larger than the HTTP/2 frame
/// that the server would read from anyone. A larger one goes by HTTP/2.
pub const MAX_REQUEST_BYTES: usize = FRAME_BYTES as usize;
/// gRPC puts five bytes before each message.
const MAX_RESPONSE_BYTES: usize = 5 + MAX_MESSAGE_BYTES;
/// How long a peer may send or take nothing within a call. HTTP/2's pings give up after the same time.
pub const SILENCE_LIMIT: Duration = PING_INTERVAL.saturating_add(PING_TIMEOUT);
const MAX_HEAD_BYTES: usize = 16 << 10;
const MAX_HEADERS: usize = 64;
const PREFIX_BYTES: usize = 12;
/// One read of this size takes in a whole frame with a small object.
const BUFFER_BYTES: usize = 8 << 10;

/// A frame that has been read up to its attachment.
pub struct Frame {
    pub path: Bytes,
    pub headers: HeaderMap,
    pub message: Bytes,
    pub attachment_bytes: usize,
}

/// One end of a direct connection.
pub struct Wire<S> {
    pub stream: S,
    /// The bytes that have been read, and not yet used.
    buffer: BytesMut,
}

pub fn malformed(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("a direct call has {what}"))
}

/// Waits for one step of reading or writing, for at most the silence limit.
pub async fn unless_silent<T>(step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let silent = |_| Err(io::Error::new(io::ErrorKind::TimedOut, format!("the peer was silent for {SILENCE_LIMIT:?}")));
    tokio::time::timeout(SILENCE_LIMIT, step).await.unwrap_or_else(silent)
}

fn closed() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed")
}

/// Encodes the prefix and the head of a frame.
pub fn encode_head(
    path: &str,
    headers: &HeaderMap,
    message_bytes: usize,
    attachment_bytes: usize,
) -> io::Result<Bytes> {
    let pairs = headers.iter().flat_map(|(name, value)| [name.as_str().as_bytes(), value.as_bytes()]);
    let fields = std::iter::once(path.as_bytes()).chain(pairs);
    let mut head = Vec::with_capacity(512);
    head.resize(PREFIX_BYTES, 0);
    for field in fields {
        head.put_u16_le(u16::try_from(field.len()).map_err(|_| malformed("too long a header"))?);
        head.put_slice(field);
    }
    let lengths = [head.len() - PREFIX_BYTES, message_bytes, attachment_bytes];
    let mut prefix = &mut head[..PREFIX_BYTES];
    for length in lengths {
        prefix.put_u32_le(u32::try_from(length).map_err(|_| malformed("too long a part"))?);
    }
    Ok(head.into())
}

pub fn decode_head(mut head: Bytes) -> io::Result<(Bytes, HeaderMap)> {
    let next_field = |head: &mut Bytes| {
        let length = head.try_get_u16_le().ok().map(usize::from).filter(|length| *length <= head.len());
        length.map(|length| head.split_to(length)).ok_or_else(|| malformed("a head that is cut short"))
    };
    let path = next_field(&mut head)?;
    let mut headers = HeaderMap::new();
    while !head.is_empty() {
        if headers.len() == MAX_HEADERS {
            return Err(malformed("too many headers"));
        }
        let name = HeaderName::from_bytes(&next_field(&mut head)?).map_err(|_| malformed("a bad header name"))?;
        let value = HeaderValue::from_maybe_shared(next_field(&mut head)?).map_err(|_| malformed("a bad header"))?;
        headers.append(name, value);
    }
    Ok((path, headers))
}

impl<S: AsyncRead + AsyncWrite + Unpin> Wire<S> {
    pub fn new(stream: S) -> Self {
        Self { stream, buffer: BytesMut::new() }
    }

    /// Returns once there are unused bytes, however long that takes. Cancelling it loses none.
    pub async fn wait_for_bytes(&mut self) -> io::Result<()> {
        if self.buffer.is_empty() {
            self.buffer.reserve(BUFFER_BYTES);
            if self.stream.read_buf(&mut self.buffer).await? == 0 {
                return Err(closed());
            }
        }
        Ok(())
    }

    /// Takes the next `length` bytes, which share the buffer.
    async fn take(&mut self, length: usize) -> io::Result<Bytes> {
        while self.buffer.len() < length {
            self.buffer.reserve((length - self.buffer.len()).max(BUFFER_BYTES));
            if unless_silent(self.stream.read_buf(&mut self.buffer)).await? == 0 {
                return Err(closed());
            }
        }
        let taken = self.buffer.split_to(length).freeze();
        if length > 2 * BUFFER_BYTES {
            // An idle connection must not keep the memory of its largest message.
            self.buffer = BytesMut::from(&self.buffer[..]);
        }
        Ok(taken)
    }

    /// Sends the greeting, and checks the peer's.
    pub async fn greet(&mut self) -> io::Result<()> {
        self.write(&GREETING[..]).await?;
        match self.take(GREETING.len()).await? == GREETING[..] {
            true => Ok(()),
            false => Err(malformed("an unknown greeting")),
        }
    }

    /// Reads a request up to its attachment. Only a server sends pings, so one here is refused for its empty head.
    pub async fn read_request(&mut self) -> io::Result<Frame> {
        let lengths = self.read_prefix().await?;
        self.read_frame(lengths, MAX_REQUEST_BYTES).await
    }

    /// Reads a response up to its attachment, and skips the pings before it.
    pub async fn read_response(&mut self) -> io::Result<Frame> {
        loop {
            let lengths = self.read_prefix().await?;
            if lengths != [0; 3] {
                return self.read_frame(lengths, MAX_RESPONSE_BYTES).await;
            }
        }
    }

    async fn read_prefix(&mut self) -> io::Result<[usize; 3]> {
        let mut prefix = self.take(PREFIX_BYTES).await?;
        Ok([(); 3].map(|()| prefix.get_u32_le() as usize))
    }

    async fn read_frame(&mut self, lengths: [usize; 3], max_message_bytes: usize) -> io::Result<Frame> {
        let [head_bytes, message_bytes, attachment_bytes] = lengths;
        if head_bytes > MAX_HEAD_BYTES || message_bytes > max_message_bytes || attachment_bytes > MAX_CHUNK_BYTES {
            return Err(malformed("too long a part"));
        }
        let (path, headers) = decode_head(self.take(head_bytes).await?)?;
        Ok(Frame { path, headers, message: self.take(message_bytes).await?, attachment_bytes })
    }

    /// Reads an attachment into a buffer of its own, which its receiver can therefore change in place.
    pub async fn read_attachment(&mut self, length: usize) -> io::Result<Bytes> {
        let mut bytes = Vec::with_capacity(length);
        bytes.put((&mut self.buffer).take(length));
        while bytes.len() < length {
            let missing = length - bytes.len();
            if unless_silent(self.stream.read_buf(&mut (&mut bytes).limit(missing))).await? == 0 {
                return Err(closed());
            }
        }
        Ok(bytes.into())
    }

    pub async fn skip(&mut self, mut length: usize) -> io::Result<()> {
        while length > 0 {
            length -= self.take(length.min(BUFFER_BYTES)).await?.len();
        }
        Ok(())
    }

    pub async fn ping(&mut self) -> io::Result<()> {
        self.write(&[0; PREFIX_BYTES][..]).await
    }

    pub async fn write(&mut self, mut bytes: impl Buf) -> io::Result<()> {
        while bytes.has_remaining() {
            if unless_silent(self.stream.write_buf(&mut bytes)).await? == 0 {
                return Err(closed());
            }
        }
        unless_silent(self.stream.flush()).await
    }
}
