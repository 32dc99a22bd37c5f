//! Answers CopyObject and UploadPartCopy. A copy shares the blocks of its source where it can, and otherwise moves the
//! bytes through the gateway into new blocks.

mod plan;
mod sharing;
mod source;

use std::ops::Range;
use std::time::Duration;

use ozone_cipher::{RunsOfRange, runs_of_range};
use ozone_proto::write_request::{CopyKey, Operation};
use ozone_proto::{Attributes, Block, ChecksumAlgorithm, Content, ObjectChecksum};
use s3s::dto;

use self::source::Source;
use super::multipart::PartDestination;
use crate::encryption::{self, Requested, StoredBody};
use crate::gateway::metrics::CopyMethod;
use crate::payload::checksums::{self, with_checksum};
use crate::payload::declared_checksums::MAX_BODY_BYTES;
use crate::payload::new_object::{Committed, NewObject};
use crate::payload::upload;
use crate::protocol::error::{Code, Result};
use crate::protocol::operations::{METADATA_DIRECTIVE, TAGGING_DIRECTIVE, WEBSITE_REDIRECT};
use crate::protocol::range::ByteRange;
use crate::protocol::reply::{self, Reply};
use crate::protocol::{storage_class, version_headers};
use crate::request::call::Call;
use crate::request::{attributes, conditions, facts};

/// How often a slow copy sends its client a byte to keep it waiting. This is well within the SDKs' read timeouts.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(15);

/// The object that CopyObject is to write.
struct ObjectDestination {
    object: NewObject,
    /// The checksum algorithm that the request asks for.
    algorithm: Option<ChecksumAlgorithm>,
}

/// A copy that OM has committed.
struct Copied {
    method: CopyMethod,
    content: Content,
    committed: Committed,
}

pub async fn object(mut call: Call) -> Result<Reply> {
    let (source, destination) = prepare_object(&mut call).await.map_err(|error| call.explain(error))?;
    let request_id = call.context.id.clone();
    let work = async move { copy_object(&call, source, destination).await.map_err(|error| call.explain(error)) };
    reply::with_keepalive(KEEPALIVE_INTERVAL, request_id, work).await
}

pub async fn part(call: Call) -> Result<Reply> {
    let (source, range, destination) = prepare_part(&call).await.map_err(|error| call.explain(error))?;
    let request_id = call.context.id.clone();
    let work = async move { copy_part(&call, source, range, destination).await.map_err(|error| call.explain(error)) };
    reply::with_keepalive(KEEPALIVE_INTERVAL, request_id, work).await
}

/// Checks a CopyObject request, and finds its source.
async fn prepare_object(call: &mut Call) -> Result<(Source, ObjectDestination)> {
    let replace_metadata = directive_is_replace(call, METADATA_DIRECTIVE)?;
    let replace_tags = directive_is_replace(call, TAGGING_DIRECTIVE)?;
    let mut attributes = attributes::from_request(call)?;
    let condition = conditions::for_write(call)?;
    let algorithm = checksums::named_in(call, "x-amz-checksum-algorithm")?;
    let (bucket, source) = tokio::join!(call.check_allowed(), Source::look_up(call));
    let bucket = match &source {
        // A policy may demand a tag, so the write is judged again with those that it takes along.
        Ok(source) if !replace_tags && !source.attributes.tags.is_empty() => {
            call.add_facts(source.attributes.tags.iter().flat_map(|tag| facts::of_tag(&tag.name, &tag.value)));
            tokio::try_join!(call.check_allowed(), source.check_tags_readable(call))?.0
        }
        _ => bucket?,
    };
    let mut source = source?;
    let requested = Requested::of(call)?;
    // A copy of a named version onto its own key is how that version is restored.
    let names_version = !source.target.version_id.is_empty() && !source.version_id.is_empty();
    let is_onto_itself =
        source.target.bucket == call.target.bucket && source.target.key == call.target.key && !names_version;
    let names_a_setting = [storage_class::HEADER, WEBSITE_REDIRECT].iter().any(|name| call.headers.contains_key(*name))
        || !matches!(requested, Requested::Default);
    let needs_other_encryption =
        is_onto_itself && !replace_metadata && !replace_tags && !names_a_setting && algorithm.is_none();
    check_length(source.content.size)?;

    // As in S3, the ACL, the lock, the encryption, the storage class and the website redirect never come from the source.
    let Attributes { headers, metadata, tags, .. } = std::mem::take(&mut source.attributes);
    if !replace_metadata {
        attributes.headers.retain(|header| header.name == WEBSITE_REDIRECT);
        attributes.headers.extend(headers.into_iter().filter(|header| header.name != WEBSITE_REDIRECT));
        attributes.metadata = metadata;
    }
    if !replace_tags {
        attributes.tags = tags;
    }
    let object = NewObject::new(call, &bucket, attributes, condition, requested).await?;
    // A request that names no encryption still changes it, if the bucket's default differs from the source's.
    if needs_other_encryption && object.protection.can_share_with(&source.protection) {
        let changes = "its metadata, tags, storage class, website redirect, encryption or checksum";
        return Err(Code::InvalidRequest.because(format!("a copy of an object onto itself must set {changes}")));
    }
    Ok((source, ObjectDestination { object, algorithm }))
}

async fn copy_object(call: &Call, source: Source, destination: ObjectDestination) -> Result<Reply> {
    let _hold = source.hold(call);
    let Copied { method, content, committed } = match share_object(call, &source, &destination).await? {
        Some(copied) => copied,
        None => move_object(call, &source, destination).await?,
    };
    call.gateway.metrics.copied(method, content.size);
    let result = dto::CopyObjectResult {
        e_tag: reply::etag(content.etag.clone()),
        checksum_type: checksums::xml_type(content.checksum.as_ref()),
        last_modified: Some(reply::timestamp(committed.response.modified_at_ms)),
        ..Default::default()
    };
    let mut reply = reply::xml(&with_checksum!(result, &content.checksum, &content.etag))?;
    committed.set_headers(call, &mut reply)?;
    version_headers::set_source_version(&mut reply, &source.version_id)?;
    Ok(reply)
}

/// Checks an UploadPartCopy request, and finds its source and the range to copy.
async fn prepare_part(call: &Call) -> Result<(Source, Range<u64>, PartDestination)> {
    let destination = PartDestination::look_up(call).await?;
    let source = Source::look_up(call).await?;
    let range = source_range(call.header("x-amz-copy-source-range")?.as_deref(), source.content.size)?;
    check_length(range.end - range.start)?;
    Ok((source, range, destination))
}

async fn copy_part(call: &Call, source: Source, range: Range<u64>, destination: PartDestination) -> Result<Reply> {
    let _hold = source.hold(call);
    let Copied { method, content, committed } = match share_part(call, &source, &range, &destination).await? {
        Some(copied) => copied,
        None => move_part(call, &source, range, &destination).await?,
    };
    call.gateway.metrics.copied(method, content.size);
    let result = dto::CopyPartResult {
        e_tag: reply::etag(content.etag),
        last_modified: Some(reply::timestamp(committed.response.modified_at_ms)),
        ..Default::default()
    };
    let mut reply = reply::xml(&with_checksum!(result, destination.algorithm.and(content.checksum.as_ref()), ""))?;
    encryption::set_headers(call, &mut reply, committed.protection.encryption())?;
    version_headers::set_source_version(&mut reply, &source.version_id)?;
    Ok(reply)
}

/// Writes an object that shares the source's blocks. Returns `None` if they cannot be shared. Nothing was written then,
/// and the caller must copy the bytes.
async fn share_object(call: &Call, source: &Source, destination: &ObjectDestination) -> Result<Option<Copied>> {
    let ObjectDestination { object, algorithm } = destination;
    let size = source.content.size;
    // A tiny object is replicated even in an erasure-coded bucket, unless it was uploaded as a part.
    let codes = [object.code, object.code_for(call, size)];
    let is_alike = object.protection.can_share_with(&source.protection)
        && source.content.blocks.iter().all(|block| codes.contains(&block.code()));
    if !is_alike || !sharing::is_enabled(call).await? {
        return Ok(None);
    }
    let is_stored = |wanted| {
        source.content.checksum.as_ref().is_some_and(|stored| stored.algorithm() == wanted && !stored.composite)
    };
    let (mut content, parts) = match algorithm.filter(|wanted| !is_stored(*wanted)) {
        None => (source.content.clone(), source.parts.clone()),
        // The request wants a checksum that is not stored, so it is computed. The stored checksums of the parts would
        // not match it, so the copy has no parts, as on AWS.
        Some(wanted) => {
            let Content { etag, checksum, .. } = source.hash(call, 0..size, wanted, &object.protection).await?;
            (Content { etag, checksum, ..source.content.clone() }, Vec::new())
        }
    };
    content.runs = object.protection.adopt(&source.protection, content.runs).await?;
    let copy = CopyKey {
        source: Some(source.reference()),
        content: Some(content.clone()),
        attributes: Some(object.attributes.clone()),
        condition: object.condition.clone(),
        parts,
    };
    let Some(response) = sharing::commit(call, Operation::CopyKey(copy)).await? else { return Ok(None) };
    let committed = Committed { response, protection: object.protection.clone() };
    Ok(Some(Copied { method: CopyMethod::Shared, content, committed }))
}

/// Writes a part that shares the source's blocks, or slices of them. Returns `None` if they cannot be shared. Nothing
/// was written then, and the caller must copy the bytes.
async fn share_part(
    call: &Call,
    source: &Source,
    range: &Range<u64>,
    destination: &PartDestination,
) -> Result<Option<Copied>> {
    let protection = &destination.protection;
    if !protection.can_share_with(&source.protection) {
        return Ok(None);
    }
    // An encrypted part refers to the whole segments that cover its range.
    let RunsOfRange { runs, stored } = match source.content.runs.is_empty() {
        true => RunsOfRange { runs: Vec::new(), stored: range.clone() },
        false => runs_of_range(&source.content.runs, range).map_err(|cause| Code::InternalError.because(cause))?,
    };
    let blocks = Block::of_range(&source.content.blocks, &stored);
    if !plan::should_share_part(&blocks, destination.code) || !sharing::is_enabled(call).await? {
        return Ok(None);
    }
    let algorithm = part_algorithm(source, destination);
    let digests = match plan::stored_digests(&source.content, &source.parts, range, algorithm) {
        Some(stored) => Content {
            size: stored.size,
            etag: stored.etag.clone(),
            checksum: stored.checksum.clone(),
            ..Content::default()
        },
        None => source.hash(call, range.clone(), algorithm, protection).await?,
    };
    let content = Content { blocks, runs: protection.adopt(&source.protection, runs).await?, ..digests };
    let copy = destination.copy_operation(source.reference(), content.clone());
    let Some(response) = sharing::commit(call, copy).await? else { return Ok(None) };
    let committed = Committed { response, protection: protection.clone() };
    Ok(Some(Copied { method: CopyMethod::Shared, content, committed }))
}

fn part_algorithm(source: &Source, destination: &PartDestination) -> ChecksumAlgorithm {
    destination.protection.checksum_algorithm(destination.algorithm, plan::part_algorithm(&source.content))
}

async fn move_object(call: &Call, source: &Source, destination: ObjectDestination) -> Result<Copied> {
    let ObjectDestination { mut object, algorithm } = destination;
    // OM may have refused to share the blocks because the bucket has just begun to encrypt. The bytes must then not be
    // written as plaintext first.
    if object.protection.encryption().is_none() {
        object = Box::pin(object.with_present_default(call)).await?;
    }
    let size = source.content.size;
    let of_source = source.content.checksum.as_ref().map(ObjectChecksum::algorithm);
    let algorithm = object.protection.checksum_algorithm(algorithm, of_source.unwrap_or(checksums::DEFAULT));
    let code = object.code_for(call, size);
    let stored =
        upload::store_copy(call, source.read(call, 0..size), size, &object.protection, algorithm, code).await?;
    let content = stored.content.clone();
    Ok(Copied { method: CopyMethod::Moved, content, committed: object.commit(call, stored).await? })
}

async fn move_part(call: &Call, source: &Source, range: Range<u64>, destination: &PartDestination) -> Result<Copied> {
    let PartDestination { protection, code, .. } = destination;
    let length = range.end - range.start;
    let algorithm = part_algorithm(source, destination);
    let StoredBody { content, written } =
        upload::store_copy(call, source.read(call, range), length, protection, algorithm, *code).await?;
    let response = call.write(destination.put_operation(content.clone())).await?;
    drop(written);
    Ok(Copied { method: CopyMethod::Moved, content, committed: Committed { response, protection: protection.clone() } })
}

fn directive_is_replace(call: &Call, directive: &str) -> Result<bool> {
    match call.header(directive)?.as_deref() {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(_) => Err(Code::InvalidArgument.because(format!("{directive} must be COPY or REPLACE"))),
    }
}

/// Parses the range of a part copy. Unlike the range of a read, it must be well formed and lie within the object.
fn source_range(text: Option<&str>, size: u64) -> Result<Range<u64>> {
    match text.map(ByteRange::parse) {
        None => Ok(0..size),
        Some(Some(ByteRange::From { first, last: Some(last) })) if last < size => Ok(first..last + 1),
        Some(Some(ByteRange::From { last: Some(_), .. })) => Err(Code::InvalidRange
            .because(format!("the range goes past the source's {size} bytes"))
            .with("RangeRequested", text.unwrap_or_default())
            .with("ActualObjectSize", size)),
        Some(_) => Err(Code::InvalidArgument.because("x-amz-copy-source-range must have the form bytes=FIRST-LAST")),
    }
}

/// Refuses a copy of more than 5 GiB. The limit also applies to a copy that could share its blocks, so that a request's
/// validity does not depend on how it is carried out.
fn check_length(length: u64) -> Result {
    if length > MAX_BODY_BYTES {
        return Err(Code::InvalidRequest.because("one request copies at most 5 GiB: use a multipart upload"));
    }
    Ok(())
}
