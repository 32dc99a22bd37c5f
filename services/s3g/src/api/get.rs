//! Answers GetObject and HeadObject, for a whole object, a range of it or one of its parts.

use std::ops::Range;

use futures::{StreamExt, TryStreamExt, stream};
use http::StatusCode;
use http::header::{ACCEPT_RANGES, CACHE_CONTROL, CONTENT_LENGTH, CONTENT_RANGE, ETAG, EXPIRES, LAST_MODIFIED};
use ozone_core::limits::MAX_PARTS;
use ozone_proto::{Content, Empty, Encryption, Excerpt, Key, ObjectChecksum, Reason, Target, Wanted, wanted};

use crate::encryption::{self, Protection};
use crate::payload::checksums;
use crate::protocol::error::{Code, Result, required};
use crate::protocol::operations::{Operation, SSE_CUSTOMER, TAGGING, TAGGING_DIRECTIVE};
use crate::protocol::range::ByteRange;
use crate::protocol::reply::{self, Reply};
use crate::protocol::version_headers;
use crate::request::attributes::{self, STORED_HEADERS};
use crate::request::call::Call;
use crate::request::conditions::{self, Freshness};

/// An object that has been looked up, with the result of the request's `If-*` conditions.
pub struct FoundObject {
    pub key: Key,
    pub content: Content,
    /// Which of the object's parts `key` has, and which of its bytes the runs and blocks of `content` hold.
    pub excerpt: Excerpt,
    pub freshness: Freshness,
}

impl Drop for FoundObject {
    fn drop(&mut self) {
        ozone_cipher::wipe_keys(&mut self.content.runs);
    }
}

/// The bytes that a request asks for.
struct Selection<'a> {
    range: Range<u64>,
    is_partial: bool,
    /// The stored checksum of exactly these bytes, if there is one.
    checksum: Option<&'a ObjectChecksum>,
}

/// What OM must return for a GET with this `Range` and this `partNumber`. A malformed request wants nothing, and is
/// refused once the object has been found.
fn wanted_for(range: Option<ByteRange>, part_number: Result<Option<u32>>) -> Wanted {
    match (range, part_number) {
        (None, Ok(None)) => Wanted::range(0, u64::MAX),
        (None, Ok(Some(number))) => {
            Wanted { skipped_parts: number - 1, parts: 1, bytes: Some(wanted::Bytes::OfParts(Empty {})) }
        }
        (Some(ByteRange::From { first, last }), Ok(None)) => {
            Wanted::range(first, last.map_or(u64::MAX, |last| last.saturating_add(1)))
        }
        (Some(ByteRange::Suffix { length }), Ok(None)) => {
            Wanted { bytes: Some(wanted::Bytes::Suffix(length)), ..Wanted::default() }
        }
        (Some(_), Ok(Some(_))) | (_, Err(_)) => Wanted::default(),
    }
}

fn wanted_by(call: &Call) -> Wanted {
    let range = call.header("range").ok().flatten().and_then(|header| ByteRange::parse(&header));
    wanted_for(range, call.query_number("partNumber", 1..=MAX_PARTS))
}

pub async fn object(call: &Call) -> Result<Reply> {
    let mut found = FoundObject::look_up(call, wanted_by(call)).await?;
    let (mut reply, mut range) = found.response_head(call)?;
    if !range.is_empty() && found.within_excerpt(&range).is_none() {
        // `If-Range` names another version, so the whole object is sent. The object may change before this second
        // lookup, so the response rests on that one alone.
        found = Box::pin(FoundObject::look_up(call, Wanted::range(0, u64::MAX))).await?;
        (reply, range) = found.response_head(call)?;
    }
    found.add_tags_if_asked(call, &mut reply).await?;
    if found.freshness != Freshness::Changed {
        return Ok(reply);
    }
    let protection = Protection::unlock(call, SSE_CUSTOMER, encryption_of(&found.key).cloned()).await?;
    if range.is_empty() {
        return Ok(reply);
    }
    let length = range.end - range.start;
    let lacks_blocks = || Code::InternalError.because("the object lacks its blocks");
    let range = found.within_excerpt(&range).ok_or_else(lacks_blocks)?;
    let blocks = std::mem::take(&mut found.content.blocks);
    let mut pieces = protection.read(call, found.key.generation, blocks, &found.content.runs, range);
    // Fetch the first piece before sending the response's head, while lost data can still be reported as an S3 error.
    let first = pieces.try_next().await?.ok_or_else(lacks_blocks)?;
    let sent = call.gateway.metrics.sent_bytes.clone();
    if first.len() as u64 == length {
        sent.inc_by(length);
        return Ok(reply.map(|_| first.into()));
    }
    let broken = call.gateway.metrics.broken_reads.clone();
    let context = call.context.clone();
    let pieces = stream::iter([Ok(first)]).chain(pieces).inspect(move |piece| match piece {
        Ok(bytes) => drop(sent.inc_by(bytes.len() as u64)),
        Err(refusal) => {
            broken.inc();
            tracing::warn!(request_id = context.id, %refusal, "a read broke off");
        }
    });
    Ok(reply.map(|_| reply::stream(pieces)))
}

pub async fn head(call: &Call) -> Result<Reply> {
    let found = FoundObject::look_up(call, Wanted { bytes: None, ..wanted_by(call) }).await?;
    let (mut reply, _) = found.response_head(call)?;
    found.add_tags_if_asked(call, &mut reply).await?;
    Ok(reply)
}

fn encryption_of(key: &Key) -> Option<&Encryption> {
    key.attributes.as_ref()?.encryption.as_ref()
}

impl FoundObject {
    /// Finds the object. One that a customer's key encrypts is not even described without that key.
    pub async fn look_up(call: &Call, wanted: Wanted) -> Result<Self> {
        encryption::check_read_headers(call)?;
        let mut key = call.gateway.om.key(Target { wanted: Some(wanted), ..call.target.clone() }).await?;
        let content = required(key.content.take(), "object's content")?;
        let whole = Excerpt { end: content.size, part_count: key.parts.len() as u32, ..Excerpt::default() };
        let excerpt = key.excerpt.unwrap_or(whole);
        // This is built before the checks, so that the data keys of a refused read are wiped too.
        let mut found = Self { key, content, excerpt, freshness: Freshness::Changed };
        encryption::check_customer_key(call, SSE_CUSTOMER, encryption_of(&found.key))?;
        found.freshness = conditions::check_read(call, "", &found.content.etag, found.key.modified_at_ms)?;
        Ok(found)
    }

    /// Converts a range of the object into one of the bytes that the content's runs and blocks hold, if they hold it.
    fn within_excerpt(&self, range: &Range<u64>) -> Option<Range<u64>> {
        let Excerpt { start, end, .. } = self.excerpt;
        (start <= range.start && range.end <= end).then(|| range.start - start..range.end - start)
    }

    /// Serves MinIO's extension that returns the tags with a read, if the caller may read them. Without it, `mc mirror
    /// -a` would drop the tags of this store's objects.
    async fn add_tags_if_asked(&self, call: &Call, reply: &mut Reply) -> Result {
        let tags = self.key.attributes.as_ref().map_or(&[][..], |attributes| &attributes.tags);
        if tags.is_empty() || call.header(TAGGING_DIRECTIVE)?.as_deref() != Some("ACCESS") {
            return Ok(());
        }
        // The future is boxed to keep that of every other read small.
        match Box::pin(call.gateway.om.key_head(call.target_as(Operation::GetObjectTagging))).await {
            Ok(_) => reply::set(reply, TAGGING, attributes::tags_text(tags)),
            Err(refusal) if refusal.reason() == Reason::AccessDenied => Ok(()),
            Err(refusal) => Err(refusal.into()),
        }
    }

    fn with_validators(&self, status: StatusCode) -> Result<Reply> {
        let mut reply = reply::empty(status);
        reply::set(&mut reply, ETAG, reply::quoted(&self.content.etag))?;
        reply::set(&mut reply, LAST_MODIFIED, reply::http_date(self.key.modified_at_ms))?;
        version_headers::set_of_read(&mut reply, &self.key)?;
        Ok(reply)
    }

    pub fn not_modified(&self, call: &Call) -> Result<Reply> {
        let mut reply = self.with_validators(StatusCode::NOT_MODIFIED)?;
        for stored in self.key.attributes.iter().flat_map(|attributes| &attributes.headers) {
            if let Some(name) = [CACHE_CONTROL, EXPIRES].into_iter().find(|name| *name == *stored.name) {
                reply::set(&mut reply, name, &stored.value)?;
            }
        }
        apply_overrides(call, &mut reply, &["cache-control", "expires"])?;
        Ok(reply)
    }

    /// Returns the head of the response, and the range of the object that its body must contain.
    fn response_head(&self, call: &Call) -> Result<(Reply, Range<u64>)> {
        if self.freshness != Freshness::Changed {
            return Ok((self.not_modified(call)?, 0..0));
        }
        let size = self.content.size;
        let Selection { range, is_partial, checksum } = self.select(call)?;
        let mut reply = self.with_validators(StatusCode::OK)?;
        if is_partial && !range.is_empty() {
            *reply.status_mut() = StatusCode::PARTIAL_CONTENT;
            reply::set(&mut reply, CONTENT_RANGE, format!("bytes {}-{}/{size}", range.start, range.end - 1))?;
        }
        reply::set(&mut reply, CONTENT_LENGTH, (range.end - range.start).to_string())?;
        reply::set(&mut reply, ACCEPT_RANGES, "bytes")?;
        if call.query("partNumber").is_some() && self.excerpt.part_count > 0 {
            reply::set(&mut reply, "x-amz-mp-parts-count", self.excerpt.part_count.to_string())?;
        }
        if call.header("x-amz-checksum-mode")?.is_some_and(|mode| mode.eq_ignore_ascii_case("ENABLED")) {
            checksums::set_headers(&mut reply, checksum, &self.content.etag)?;
            if let (Some(_), Some(whole)) = (checksum, &self.content.checksum) {
                reply::set(&mut reply, checksums::TYPE_HEADER, checksums::type_name(whole))?;
            }
        }
        attributes::set_headers(&mut reply, self.key.attributes.as_ref().unwrap_or(&Default::default()))?;
        encryption::set_headers(call, &mut reply, encryption_of(&self.key))?;
        apply_overrides(call, &mut reply, &STORED_HEADERS)?;
        Ok((reply, range))
    }

    fn select(&self, call: &Call) -> Result<Selection<'_>> {
        let Content { size, etag, checksum, .. } = &self.content;
        let whole = Selection { range: 0..*size, is_partial: false, checksum: checksum.as_ref() };
        let header = call.header("range")?.unwrap_or_default();
        match (ByteRange::parse(&header), call.query_number("partNumber", 1..=MAX_PARTS)?) {
            (Some(_), Some(_)) => Err(Code::InvalidRequest.because("a read takes a Range or a partNumber, not both")),
            (Some(range), None) if conditions::range_applies(call, etag, self.key.modified_at_ms)? => {
                let range = range.within(*size).ok_or_else(|| {
                    Code::InvalidRange
                        .because(format!("the range has none of the object's {size} bytes"))
                        .with("RangeRequested", &header)
                        .with("ActualObjectSize", size)
                        .with_header(CONTENT_RANGE, format!("bytes */{size}"))
                })?;
                Ok(Selection { checksum: whole.checksum.filter(|_| range == whole.range), range, is_partial: true })
            }
            (None, Some(1)) if self.excerpt.part_count == 0 => Ok(Selection { is_partial: true, ..whole }),
            (None, Some(number)) => self.select_part(number),
            (_, None) => Ok(whole),
        }
    }

    fn select_part(&self, number: u32) -> Result<Selection<'_>> {
        let mut parts = self.key.parts.iter().map(|part| required(part.content.as_ref(), "part's content"));
        let earlier = parts.by_ref().take((number - 1).saturating_sub(self.excerpt.skipped_parts) as usize);
        let start = self.excerpt.skipped_part_bytes + earlier.map(|part| Ok(part?.size)).sum::<Result<u64>>()?;
        let part = parts.next().ok_or_else(|| {
            Code::InvalidPartNumber
                .because(format!("the object has no part {number}"))
                .with("PartNumberRequested", number)
                .with("ActualPartCount", self.excerpt.part_count.max(1))
        })??;
        Ok(Selection { range: start..start + part.size, is_partial: true, checksum: part.checksum.as_ref() })
    }
}

/// Replaces each of these headers for which the request has a `response-` parameter.
fn apply_overrides(call: &Call, reply: &mut Reply, headers: &[&'static str]) -> Result {
    for parameter in call.context.query.names() {
        if let Some(name) = headers.iter().find(|name| parameter.strip_prefix("response-") == Some(name)) {
            reply::set(reply, *name, call.query(parameter).unwrap_or_default())?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_asks_om_for_no_more_than_its_range_or_its_part() {
        let third_part = Wanted { skipped_parts: 2, parts: 1, bytes: Some(wanted::Bytes::OfParts(Empty {})) };
        for (header, part_number, expected) in [
            ("", None, Wanted::range(0, u64::MAX)),
            ("bytes=7-7", None, Wanted::range(7, 8)),
            ("bytes=7-", None, Wanted::range(7, u64::MAX)),
            ("bytes=7-18446744073709551615", None, Wanted::range(7, u64::MAX)),
            ("bytes=-8", None, Wanted { bytes: Some(wanted::Bytes::Suffix(8)), ..Wanted::default() }),
            ("", Some(3), third_part),
            ("bytes=7-7", Some(3), Wanted::default()),
        ] {
            assert_eq!(wanted_for(ByteRange::parse(header), Ok(part_number)), expected, "{header} {part_number:?}");
        }
    }
}
