//! Copies an object, or a range of it into a part. The bytes pass through the gateway: keys never share blocks.

use std::ops::Range;
use std::time::Duration;

use ozone_proto::write_request::{Operation, PutKey};
use ozone_proto::{Attributes, ChecksumAlgorithm, Content, ErasureCode, ObjectChecksum, Target};
use s3s::dto;

use super::multipart::PartDestination;
use crate::payload::checksums::{self, with_checksum};
use crate::payload::declared_checksums::MAX_BODY_BYTES;
use crate::payload::upload::{self, Stored};
use crate::protocol::error::{Code, Error, Result};
use crate::protocol::operations::COPY_SOURCE;
use crate::protocol::reply::{self, Reply};
use crate::request::attributes;
use crate::request::call::{Call, check_version};
use crate::request::conditions::{self, Freshness};

/// How long a copy may leave its client without a byte. This is well within the read timeouts of the SDKs.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(15);

/// The object that a copy reads from.
struct Source {
    target: Target,
    generation: u64,
    content: Content,
    attributes: Attributes,
}

pub async fn object(call: Call) -> Result<Reply> {
    let replace_metadata = replaces(&call, "x-amz-metadata-directive")?;
    let replace_tags = replaces(&call, "x-amz-tagging-directive")?;
    let given = attributes::from_request(&call)?;
    let condition = conditions::for_write(&call)?;
    let algorithm = checksums::named_in(&call, "x-amz-checksum-algorithm")?;
    let code = call.gateway.check_bucket(&call.target).await?;
    let mut source = Source::look_up(&call).await?;
    if source.target == call.target && !replace_metadata && !replace_tags && algorithm.is_none() {
        return Err(
            Code::InvalidRequest.because("a copy of an object onto itself must replace its metadata or its tags")
        );
    }

    let mut attributes = std::mem::take(&mut source.attributes);
    if replace_metadata {
        (attributes.headers, attributes.metadata) = (given.headers, given.metadata);
    }
    if replace_tags {
        attributes.tags = given.tags;
    }
    let algorithm = algorithm.or(source.content.checksum.as_ref().map(ObjectChecksum::algorithm));
    reply::with_keepalive(KEEPALIVE_INTERVAL, call.context.id.clone(), async move {
        let range = 0..source.content.size;
        let code = call.gateway.blocks.code_for(code, source.content.size);
        let Stored { content, written } = source.copy(&call, range, algorithm, code).await?;
        let result = dto::CopyObjectResult {
            e_tag: reply::etag(content.etag.clone()),
            checksum_type: checksums::xml_type(content.checksum.as_ref()),
            ..Default::default()
        };
        let mut result = with_checksum!(result, &content.checksum, "");
        let put = PutKey { content: Some(content), attributes: Some(attributes), condition };
        result.last_modified = Some(reply::timestamp(call.write(Operation::PutKey(put)).await?.modified_at_ms));
        drop(written);
        reply::xml(&result)
    })
    .await
}

pub async fn part(call: Call) -> Result<Reply> {
    let part = PartDestination::look_up(&call).await?;
    let source = Source::look_up(&call).await?;
    let range = source_range(call.header("x-amz-copy-source-range")?.as_deref(), source.content.size)?;
    reply::with_keepalive(KEEPALIVE_INTERVAL, call.context.id.clone(), async move {
        let Stored { content, written } = source.copy(&call, range, part.algorithm, part.code).await?;
        let result = dto::CopyPartResult { e_tag: reply::etag(content.etag.clone()), ..Default::default() };
        let mut result = with_checksum!(result, part.algorithm.and(content.checksum.as_ref()), "");
        result.last_modified = Some(reply::timestamp(call.write(part.put_operation(content)).await?.modified_at_ms));
        drop(written);
        reply::xml(&result)
    })
    .await
}

fn replaces(call: &Call, directive: &str) -> Result<bool> {
    match call.header(directive)?.as_deref() {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(_) => Err(Code::InvalidArgument.because(format!("{directive} must be COPY or REPLACE"))),
    }
}

/// Parses the range of a part copy. Unlike the range of a read, it must be well formed and lie within the object.
fn source_range(text: Option<&str>, size: u64) -> Result<Range<u64>> {
    match text.map(dto::Range::parse) {
        None => Ok(0..size),
        Some(Ok(dto::Range::Int { first, last: Some(last) })) if last < size => Ok(first..last + 1),
        Some(Ok(dto::Range::Int { last: Some(_), .. })) => {
            Err(Code::InvalidRange.because(format!("the range goes past the source's {size} bytes")))
        }
        Some(_) => Err(Code::InvalidArgument.because("x-amz-copy-source-range must have the form bytes=FIRST-LAST")),
    }
}

impl Source {
    async fn look_up(call: &Call) -> Result<Self> {
        // AWS reads a plus as a space here, and s5cmd relies on that.
        let source = call.header(COPY_SOURCE)?.unwrap_or_default().replace('+', "%20");
        let (bucket, key) = match dto::CopySource::parse(&source) {
            Ok(dto::CopySource::Bucket { bucket, key, version_id }) if !key.is_empty() => {
                check_version(version_id.as_deref())?;
                (bucket.into(), key.into())
            }
            Ok(dto::CopySource::Bucket { .. }) | Err(_) => {
                return Err(Code::InvalidArgument.because(format!("{COPY_SOURCE} must be BUCKET/KEY, URL-encoded")));
            }
            Ok(_) => return Err(Error::unsupported("a copy from an access point")),
        };
        let target = Target { actor: call.target.actor.clone(), bucket, key };
        let key = call.gateway.om.key(target.clone()).await?;
        let content = key.content.unwrap_or_default();
        match conditions::check_read(call, "x-amz-copy-source-", &content.etag, key.modified_at_ms)? {
            Freshness::NotModified => Err(Code::PreconditionFailed.because("the source has not changed")),
            Freshness::Changed => {
                Ok(Self { target, generation: key.generation, content, attributes: key.attributes.unwrap_or_default() })
            }
        }
    }

    async fn copy(
        self,
        call: &Call,
        range: Range<u64>,
        algorithm: Option<ChecksumAlgorithm>,
        code: ErasureCode,
    ) -> Result<Stored> {
        let blocks = call.blocks();
        let length = range.end - range.start;
        if length > MAX_BODY_BYTES {
            return Err(Code::InvalidRequest.because("one request copies at most 5 GiB: use a multipart upload"));
        }
        let pieces = blocks.read(self.generation, self.content.blocks, range);
        let stored = upload::store_copy(blocks.writer(code), pieces, algorithm.unwrap_or(checksums::DEFAULT)).await?;
        if stored.content.size != length {
            return Err(Code::InternalError.because("the source lacks some of its blocks"));
        }
        Ok(stored)
    }
}
