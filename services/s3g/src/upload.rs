//! Takes a request's body, and holds it to the length and the checksums that its headers promise.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use futures::{Stream, StreamExt};
use ozone_client::blocks::{ObjectWriter, Written};
use ozone_core::limits::{GIB, KIB, MIB};
use ozone_proto::{ChecksumAlgorithm as Algorithm, Content, ErasureCode};
use s3s::xml::{Deserialize, Deserializer};
use s3s::{Body, StdError, TrailingHeaders};
use tokio::time::{Duration, Instant, timeout_at};

use crate::call::{self, Call};
use crate::checksums;
use crate::digests::{Digester, Digests, Hasher};
use crate::error::{Code, Error, Result};
use crate::http::is_aws_chunked;

/// Of one PUT, one part or one copy.
pub const MAX_BODY_BYTES: u64 = 5 * GIB;
const DOCUMENT_LIMIT: Duration = Duration::from_secs(120);
/// Room for 10,000 parts with their checksums.
const MAX_DOCUMENT_BYTES: u64 = 4 * MIB;
/// Documents up to this size do not wait for the shared budget.
const SMALL_DOCUMENT_BYTES: u64 = 64 * KIB;

/// A body that s3s has freed of its framing.
pub struct Payload {
    pub body: Body,
    pub trailers: Option<TrailingHeaders>,
}

/// Durable bytes that OM does not know yet.
pub struct Stored {
    pub content: Content,
    /// Must outlive the commit, or the blocks' leases may end first.
    pub written: Written,
}

/// What the headers say about the body.
pub struct Promise {
    pub length: Option<u64>,
    md5: Option<Vec<u8>>,
    pub algorithm: Option<Algorithm>,
    checksum: Expected,
}

enum Expected {
    Nothing,
    Digest(Vec<u8>),
    InTrailer(Algorithm),
}

impl Promise {
    pub fn of(call: &Call) -> Result<Self> {
        let mut promise = Self::without_checksum(call)?;
        let in_trailer = call.header("x-amz-trailer")?.map(|name| {
            let known =
                checksums::ALL.into_iter().find(|known| name.eq_ignore_ascii_case(checksums::header_name(*known)));
            known.ok_or_else(|| Error::unsupported(format!("the trailer {name}")))
        });
        (promise.algorithm, promise.checksum) = match (checksums::given_in_header(call)?, in_trailer.transpose()?) {
            (Some((algorithm, text)), None) => (Some(algorithm), Expected::Digest(decode_digest(algorithm, &text)?)),
            (None, Some(algorithm)) => (Some(algorithm), Expected::InTrailer(algorithm)),
            (None, None) => (None, Expected::Nothing),
            _ => return Err(Code::InvalidRequest.because("a checksum goes in a header or in a trailer, not in both")),
        };
        for header in ["x-amz-sdk-checksum-algorithm", "x-amz-checksum-algorithm"] {
            if let Some(named) = checksums::named_in(call, header)?
                && *promise.algorithm.get_or_insert(named) != named
            {
                return Err(Code::InvalidRequest.because(format!("{header} is not the algorithm of the checksum")));
            }
        }
        Ok(promise)
    }

    /// For a request whose checksum headers are about something other than its body.
    pub fn without_checksum(call: &Call) -> Result<Self> {
        let name = if is_aws_chunked(&call.headers) { "x-amz-decoded-content-length" } else { "content-length" };
        let length = call.header(name)?.map(|text| text.parse()).transpose();
        let md5 = call.header("content-md5")?.map(|text| {
            let digest = BASE64_STANDARD.decode(&*text).ok().filter(|digest| digest.len() == 16);
            digest.ok_or_else(|| Code::InvalidDigest.because("Content-MD5 is not 16 bytes in Base64"))
        });
        Ok(Self {
            length: length.map_err(|_| Code::InvalidArgument.because(format!("{name} is not a length")))?,
            md5: md5.transpose()?,
            algorithm: None,
            checksum: Expected::Nothing,
        })
    }

    /// Like [`Self::of`], for the bytes of an object or a part.
    pub fn of_object(call: &Call) -> Result<Self> {
        let promise = Self::of(call)?;
        match promise.length {
            None => Err(Code::MissingContentLength.because("an upload needs a Content-Length")),
            Some(length) if length > MAX_BODY_BYTES => {
                Err(Code::EntityTooLarge.because("one request takes at most 5 GiB: use a multipart upload"))
            }
            Some(_) => Ok(promise),
        }
    }

    fn check(&self, digests: &Digests, trailers: Option<&TrailingHeaders>) -> Result {
        if self.md5.as_ref().is_some_and(|md5| *md5 != digests.md5) {
            return Err(Code::BadDigest.because("the body does not match its Content-MD5"));
        }
        let matches = match &self.checksum {
            Expected::Nothing => true,
            Expected::Digest(digest) => *digest == digests.checksum.digest,
            Expected::InTrailer(algorithm) => {
                let (name, trailers) = (checksums::header_name(*algorithm), trailers.and_then(TrailingHeaders::take));
                let trailers = trailers.unwrap_or_default();
                let text = call::header(&trailers, name)?
                    .ok_or_else(|| Code::MalformedTrailerError.because(format!("the trailer {name} is missing")))?;
                decode_digest(*algorithm, &text)? == digests.checksum.digest
            }
        };
        let name = checksums::name(digests.checksum.algorithm());
        if matches { Ok(()) } else { Err(Code::BadDigest.because(format!("the body does not match its {name}"))) }
    }
}

fn decode_digest(algorithm: Algorithm, text: &str) -> Result<Vec<u8>> {
    let width = Hasher::new(algorithm).finish().len();
    BASE64_STANDARD.decode(text).ok().filter(|digest| digest.len() == width).ok_or_else(|| {
        Code::InvalidRequest.because(format!("{} is not {width} bytes in Base64", checksums::header_name(algorithm)))
    })
}

/// The pieces of a body, ending in an error unless they make the promised length.
struct Pieces<'a> {
    call: &'a Call,
    body: Body,
    left: Option<u64>,
}

impl Pieces<'_> {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        let piece = self.body.next().await.transpose().map_err(|cause| self.explain(&cause))?;
        match (&mut self.left, &piece) {
            (Some(left), Some(piece)) => {
                let too_long = || Code::IncompleteBody.because("the body is longer than its declared length");
                *left = left.checked_sub(piece.len() as u64).ok_or_else(too_long)?;
            }
            (Some(left @ 1..), None) => {
                return Err(
                    Code::IncompleteBody.because(format!("the body ends {left} bytes before its declared length"))
                );
            }
            _ => {}
        }
        Ok(piece)
    }

    fn explain(&self, cause: &StdError) -> Error {
        if let Some(fault) = self.call.exchange.progress.fault() {
            return fault;
        }
        // s3s keeps the types of these errors to itself.
        match cause.to_string() {
            text if text.contains("Sha256Mismatch") => {
                Code::XAmzContentSHA256Mismatch.because("the body does not match its x-amz-content-sha256")
            }
            text if text.contains("SignatureMismatch") => {
                Code::SignatureDoesNotMatch.because("a chunk or the trailer does not match its signature")
            }
            text => Code::IncompleteBody.because(format!("the body is malformed ({text})")),
        }
    }
}

/// Hashes bytes on their way to the datanodes.
struct Sink {
    writer: ObjectWriter,
    digester: Digester,
}

impl Sink {
    fn new(writer: ObjectWriter, algorithm: Algorithm) -> Self {
        Self { writer, digester: Digester::new(algorithm) }
    }

    async fn write(mut self, piece: Bytes) -> Result<Self> {
        self.digester = self.digester.update(piece.clone()).await?;
        self.writer.write(piece).await?;
        Ok(self)
    }

    /// `check` comes before the last chunk is sent, so a small body that fails it reaches no datanode.
    async fn finish(self, check: impl FnOnce(&Digests) -> Result) -> Result<Stored> {
        let digests = self.digester.finish().await?;
        check(&digests)?;
        let mut written = self.writer.finish().await?;
        let (size, blocks) = (written.size, std::mem::take(&mut written.blocks));
        let content = Content { size, etag: hex::encode(digests.md5), checksum: Some(digests.checksum), blocks };
        Ok(Stored { content, written })
    }
}

pub async fn store_body(call: &Call, payload: Payload, promise: &Promise, code: ErasureCode) -> Result<Stored> {
    let mut pieces = Pieces { call, body: payload.body, left: promise.length };
    let mut sink = Sink::new(call.gateway.blocks.writer(code), promise.algorithm.unwrap_or(checksums::DEFAULT));
    while let Some(piece) = pieces.next().await? {
        call.gateway.metrics.received_bytes.inc_by(piece.len() as u64);
        sink = sink.write(piece).await?;
    }
    sink.finish(|digests| promise.check(digests, payload.trailers.as_ref())).await
}

pub async fn store_copy<E>(
    writer: ObjectWriter,
    mut source: impl Stream<Item = Result<Bytes, E>> + Unpin,
    algorithm: Algorithm,
) -> Result<Stored>
where
    Error: From<E>,
{
    let mut sink = Sink::new(writer, algorithm);
    while let Some(piece) = source.next().await.transpose()? {
        sink = sink.write(piece).await?;
    }
    sink.finish(|_| Ok(())).await
}

/// Reads an XML body. An empty one is None.
pub async fn document<T>(call: &Call, payload: Payload, promise: &Promise) -> Result<Option<T>>
where
    T: for<'xml> Deserialize<'xml>,
{
    let too_long = || Code::MaxMessageLengthExceeded.because("an XML body may take at most 4 MiB");
    let at_most = promise.length.or(http_body::Body::size_hint(&payload.body).exact()).unwrap_or(MAX_DOCUMENT_BYTES);
    let _budget = match at_most {
        0..=SMALL_DOCUMENT_BYTES => None,
        large if large <= MAX_DOCUMENT_BYTES => {
            Some(call.gateway.room_for_document(&call.target.actor, large as u32).await?)
        }
        _ => return Err(too_long()),
    };
    let mut pieces = Pieces { call, body: payload.body, left: promise.length };
    let mut text = Vec::with_capacity(at_most as usize);
    let (deadline, late) =
        (Instant::now() + DOCUMENT_LIMIT, |_| Code::RequestTimeout.because("an XML body may take 2 minutes"));
    while let Some(piece) = timeout_at(deadline, pieces.next()).await.map_err(late)?? {
        if (text.len() + piece.len()) as u64 > at_most {
            return Err(too_long());
        }
        text.extend_from_slice(&piece);
    }
    let text = Bytes::from(text);
    let digester = Digester::new(promise.algorithm.unwrap_or_default()).update(text.clone()).await?;
    promise.check(&digester.finish().await?, payload.trailers.as_ref())?;
    if text.is_empty() { Ok(None) } else { parse(&text).map(Some) }
}

fn parse<T: for<'xml> Deserialize<'xml>>(text: &[u8]) -> Result<T> {
    const CDATA: &[u8] = b"<![CDATA[";
    // s3s skips such a section, and what is left of a key would name another object.
    if text.windows(CDATA.len()).any(|window| window == CDATA) {
        return Err(Error::unsupported("CDATA in an XML body"));
    }
    let mut reader = Deserializer::new(text);
    let document = T::deserialize(&mut reader).and_then(|document| reader.expect_eof().map(|()| document));
    document.map_err(|cause| Code::MalformedXML.because(format!("the body is not the XML of this operation: {cause}")))
}
