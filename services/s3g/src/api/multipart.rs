//! Starts and aborts multipart uploads, and finds their parts.

use http::StatusCode;
use ozone_core::limits::MAX_PARTS;
use ozone_proto::write_request::{AbortUpload, CopyPart, CopySource, CreateUpload, Operation, PutPart};
use ozone_proto::{
    ChecksumAlgorithm, Content, Encryption, ErasureCode, ListPartsRequest, ListPartsResponse, Reason, Upload,
};
use s3s::dto;

use super::acl;
use super::list::{MAX_COUNT, page_size};
use crate::encryption::{self, Protection};
use crate::payload::checksums::{self, with_checksum};
use crate::payload::new_object::NewObject;
use crate::protocol::dates::whole_seconds;
use crate::protocol::error::{Code, Result, required};
use crate::protocol::operations::{IF_INITIATED_AT, SSE_CUSTOMER};
use crate::protocol::reply::{self, Reply};
use crate::protocol::{storage_class, version_headers};
use crate::request::call::{Call, number};
use crate::request::conditions;

/// The destination of a part, in an upload that is known to exist.
pub struct PartDestination {
    upload_id: String,
    number: u32,
    /// The checksum algorithm that the upload was created with.
    pub algorithm: Option<ChecksumAlgorithm>,
    /// The upload's erasure code. Even a small part uses it, because a replicated part would be the least durable piece
    /// of a large object.
    pub code: ErasureCode,
    pub protection: Protection,
}

impl PartDestination {
    pub async fn look_up(call: &Call) -> Result<Self> {
        let number = number("partNumber", call.query("partNumber").unwrap_or_default(), 1..=MAX_PARTS)?;
        let page = parts(call, 0, 0).await?;
        let code = page.code();
        let Upload { checksum, attributes, .. } = required(page.upload, "upload")?;
        let of_upload = attributes.and_then(|it| it.encryption);
        encryption::check_part_headers(call, of_upload.as_ref())?;
        let protection = Protection::unlock(call, SSE_CUSTOMER, of_upload).await?;
        let algorithm = checksum.map(|checksum| checksum.algorithm());
        Ok(Self { upload_id: upload_id(call), number, algorithm, code, protection })
    }

    pub fn put_operation(&self, content: Content) -> Operation {
        Operation::PutPart(PutPart { upload_id: self.upload_id.clone(), number: self.number, content: Some(content) })
    }

    /// The operation that stores a part whose blocks belong to `source`.
    pub fn copy_operation(&self, source: CopySource, content: Content) -> Operation {
        let upload_id = self.upload_id.clone();
        Operation::CopyPart(CopyPart { source: Some(source), upload_id, number: self.number, content: Some(content) })
    }
}

pub fn upload_id(call: &Call) -> String {
    call.query("uploadId").unwrap_or_default().to_owned()
}

pub async fn parts(call: &Call, after: u32, limit: u32) -> Result<ListPartsResponse> {
    let request = ListPartsRequest { target: Some(call.target.clone()), upload_id: upload_id(call), after, limit };
    Ok(call.gateway.om.list_parts(request).await?)
}

/// Checks the customer's key of a request that writes no bytes into an upload. It needs the key only if its response
/// shows checksums, which tell something about the plaintext.
pub fn check_customer_key(call: &Call, encryption: Option<&Encryption>, shows_checksums: bool) -> Result {
    if shows_checksums || SSE_CUSTOMER.iter().any(|name| call.headers.contains_key(*name)) {
        encryption::check_customer_key(call, SSE_CUSTOMER, encryption)?;
    }
    Ok(())
}

pub async fn create(call: &Call) -> Result<Reply> {
    let checksum = checksums::for_upload(call)?;
    let mut object = NewObject::of_request(call, None).await?;
    let create = |object: &NewObject| {
        let create = CreateUpload { attributes: Some(object.attributes.clone()), checksum: checksum.clone() };
        call.gateway.write(call.target.clone(), Operation::CreateUpload(create))
    };
    let created = match create(&object).await {
        Err(refusal) if refusal.reason() == Reason::EncryptionRequired => {
            object = object.with_present_default(call).await?;
            create(&object).await?
        }
        created => created?,
    };
    let mut reply = reply::xml(&dto::CreateMultipartUploadOutput {
        bucket: Some(call.target.bucket.clone()),
        key: Some(call.target.key.clone()),
        upload_id: Some(created.upload_id),
        ..Default::default()
    })?;
    version_headers::set_abort(&mut reply, created.expiry.as_ref())?;
    encryption::set_headers(call, &mut reply, object.protection.encryption())?;
    if let Some(checksum) = checksum {
        reply::set(&mut reply, "x-amz-checksum-algorithm", checksums::name(checksum.algorithm()))?;
        reply::set(&mut reply, checksums::TYPE_HEADER, checksums::type_name(&checksum))?;
    }
    Ok(reply)
}

pub async fn abort(call: &Call) -> Result<Reply> {
    // The time of an upload never changes, so it can be checked before the write.
    if let Some(expected) = conditions::expected_time(call, IF_INITIATED_AT)? {
        let upload = match parts(call, 0, 0).await {
            Err(error) if error.code == Code::NoSuchUpload => return Ok(reply::empty(StatusCode::NO_CONTENT)),
            page => required(page?.upload, "upload")?,
        };
        if whole_seconds(upload.created_at_ms) != expected {
            return Err(conditions::failed(IF_INITIATED_AT));
        }
    }
    call.write(Operation::AbortUpload(AbortUpload { upload_id: upload_id(call) })).await?;
    Ok(reply::empty(StatusCode::NO_CONTENT))
}

pub async fn list_parts(call: &Call) -> Result<Reply> {
    let limit = page_size("max-parts", call.query("max-parts"))?;
    let after = call.query_number("part-number-marker", 0..=MAX_COUNT)?.unwrap_or(0);
    let page = parts(call, after, limit).await?;
    let upload = required(page.upload, "upload")?;
    let attributes = upload.attributes.unwrap_or_default();
    check_customer_key(call, attributes.encryption.as_ref(), upload.checksum.is_some())?;
    let last = page.parts.last().map_or(after, |part| part.number);
    let parts = page.parts.into_iter().map(|part| {
        let content = required(part.content, "part's content")?;
        let element = dto::Part {
            part_number: Some(part.number as i32),
            last_modified: Some(reply::timestamp(part.modified_at_ms)),
            size: Some(content.size as i64),
            e_tag: reply::etag(content.etag),
            ..Default::default()
        };
        Ok(with_checksum!(element, upload.checksum.as_ref().and(content.checksum.as_ref()), ""))
    });
    let mut reply = reply::xml(&dto::ListPartsOutput {
        bucket: Some(call.target.bucket.clone()),
        key: Some(call.target.key.clone()),
        upload_id: Some(upload_id(call)),
        parts: Some(parts.collect::<Result<_>>()?),
        initiator: reply::initiator(upload.initiator),
        owner: reply::owner(acl::owner_of(attributes.acl.as_ref(), &page.owner)),
        storage_class: storage_class::to_xml(&attributes.storage_class),
        checksum_algorithm: checksums::xml_algorithm(upload.checksum.as_ref()),
        checksum_type: checksums::xml_type(upload.checksum.as_ref()),
        max_parts: Some(limit as i32),
        part_number_marker: Some(after as i32),
        next_part_number_marker: Some(last as i32),
        is_truncated: Some(page.truncated && limit > 0),
        ..Default::default()
    })?;
    version_headers::set_abort(&mut reply, page.abort.as_ref())?;
    Ok(reply)
}
