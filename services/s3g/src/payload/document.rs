//! Reads an XML or JSON body, within limits of size, time and memory.

use bytes::Bytes;
use ozone_core::limits::{KIB, MIB};
use s3s::xml::{Deserialize, Deserializer};
use tokio::time::{Duration, Instant, timeout_at};

use super::declared_checksums::DeclaredChecksums;
use super::digests::Digester;
use super::upload::{BodyReader, Payload};
use super::xml_text;
use crate::protocol::element::{self, Element};
use crate::protocol::error::{Code, Result};
use crate::request::call::Call;

const DOCUMENT_TIMEOUT: Duration = Duration::from_secs(120);
/// The largest XML body. It has room for 10,000 parts with their checksums.
const MAX_DOCUMENT_BYTES: u64 = 4 * MIB;
/// Documents up to this size are read without reserving memory from the gateway's budget.
const SMALL_DOCUMENT_BYTES: u64 = 64 * KIB;

/// Reads, verifies and parses an XML body. Returns `None` if the body is empty.
pub async fn read<T>(call: &Call, payload: Payload, declared: &DeclaredChecksums) -> Result<Option<T>>
where
    T: for<'xml> Deserialize<'xml>,
{
    read_with(call, payload, declared, MAX_DOCUMENT_BYTES, |text| (!text.is_empty()).then(|| parse(&text)).transpose())
        .await
}

/// Reads, verifies and parses an XML body that must not be empty.
pub async fn read_required<T>(call: &Call, payload: Payload) -> Result<T>
where
    T: for<'xml> Deserialize<'xml>,
{
    let document = read(call, payload, &DeclaredChecksums::of(call)?).await?;
    document.ok_or_else(|| Code::MalformedXML.because(format!("{} needs an XML body", call.operation.name())))
}

/// Reads and verifies an XML body whose root has one of the names in `roots`. Any element that `read` does not take is
/// refused.
pub async fn read_strictly<T>(
    call: &Call,
    payload: Payload,
    roots: &[&str],
    read: impl FnOnce(&mut Element) -> Result<T>,
) -> Result<T> {
    let declared = DeclaredChecksums::of(call)?;
    read_with(call, payload, &declared, MAX_DOCUMENT_BYTES, |text| element::read(&text, roots, read)).await
}

/// Reads and verifies a body of at most `max_bytes`, and hands it to `parse` while its memory is still reserved.
pub async fn read_with<T>(
    call: &Call,
    payload: Payload,
    declared: &DeclaredChecksums,
    max_bytes: u64,
    parse: impl FnOnce(Bytes) -> Result<T>,
) -> Result<T> {
    let too_long = || {
        Code::MaxMessageLengthExceeded
            .because(format!("this body may take at most {} KiB", max_bytes / KIB))
            .with("MaxMessageLengthBytes", max_bytes)
    };
    let at_most = declared.length.or(http_body::Body::size_hint(&payload.body).exact()).unwrap_or(max_bytes);
    let _budget = match at_most {
        0..=SMALL_DOCUMENT_BYTES => None,
        large if large <= max_bytes => {
            Some(call.gateway.reserve_document_memory(&call.target.actor, large as u32).await?)
        }
        _ => return Err(too_long()),
    };
    let mut pieces = BodyReader { body: payload.body, left: declared.length };
    let mut text = Vec::with_capacity(at_most as usize);
    let deadline = Instant::now() + DOCUMENT_TIMEOUT;
    let late = |_| Code::RequestTimeout.because("a document may take 2 minutes to arrive");
    while let Some(piece) = timeout_at(deadline, pieces.next()).await.map_err(late)?? {
        if (text.len() + piece.len()) as u64 > at_most {
            return Err(too_long());
        }
        text.extend_from_slice(&piece);
    }
    let text = Bytes::from(text);
    let mut digester = Digester::new(declared.algorithm.unwrap_or_default());
    digester.update(text.clone()).await;
    declared.check(&digester.finish().await, payload.trailers.as_ref())?;
    parse(text)
}

pub fn parse<T: for<'xml> Deserialize<'xml>>(text: &[u8]) -> Result<T> {
    let text = xml_text::normalize(text, MAX_DOCUMENT_BYTES as usize)?;
    let mut reader = Deserializer::new(&text);
    let document = T::deserialize(&mut reader).and_then(|document| reader.expect_eof().map(|()| document));
    document.map_err(|cause| Code::MalformedXML.because(format!("the body is not the XML of this operation: {cause}")))
}
