//! Completes a multipart upload: works out the object's ETag and checksum from those of its parts.

use ozone_core::limits::MAX_PARTS;
use ozone_core::node::blocking;
use ozone_proto::write_request::{ChosenPart, CompleteUpload, Operation};
use ozone_proto::{ChecksumAlgorithm as Algorithm, Content, ListPartsResponse, ObjectChecksum, Part};
use s3s::crypto::{Checksum, Md5};
use s3s::dto;

use super::multipart::{check_customer_key, parts, upload_id};
use crate::encryption;
use crate::payload::checksums::{self, with_checksum};
use crate::payload::declared_checksums::DeclaredChecksums;
use crate::payload::document;
use crate::payload::upload::Payload;
use crate::protocol::error::{Code, Result, required};
use crate::protocol::reply::{self, Reply};
use crate::protocol::version_headers;
use crate::request::call::Call;
use crate::request::conditions;

/// A part as the client names it.
struct RequestedPart {
    part: ChosenPart,
    checksums: Vec<(Algorithm, String)>,
}

pub async fn upload(call: &Call, payload: Payload) -> Result<Reply> {
    let condition = conditions::for_write(call)?;
    let document = document::read(call, payload, &DeclaredChecksums::without_checksum(call)?).await?;
    let requested_parts = requested_parts(document.unwrap_or_default())?;
    let chosen = requested_parts.iter().map(|requested| requested.part.clone()).collect();
    let whole = match parts(call, 0, MAX_PARTS).await {
        Ok(stored) => {
            let has_checksums = stored.parts.iter().flat_map(|part| &part.content).any(|part| part.checksum.is_some());
            let attributes = required(stored.upload.as_ref(), "upload")?.attributes.as_ref();
            check_customer_key(call, attributes.and_then(|it| it.encryption.as_ref()), has_checksums)?;
            // Combining thousands of CRCs is too slow for an async thread.
            let whole = blocking(move || assemble(&requested_parts, stored)).await?;
            check_declared(call, &whole)?;
            whole
        }
        // The upload may be gone because this is a retry of a completion that succeeded. OM recognizes such a retry, so
        // the request is still sent to it.
        Err(error) if error.code == Code::NoSuchUpload => Content::default(),
        Err(error) => return Err(error),
    };
    let Content { etag, checksum, .. } = whole;
    let complete = CompleteUpload { upload_id: upload_id(call), parts: chosen, etag, checksum, condition };
    let mut response = call.write(Operation::CompleteUpload(complete)).await?;
    let object = required(response.completed.take(), "completed object")?;
    // A repeated completion has found no upload to check the key against. It changes nothing, so this is early enough.
    check_customer_key(call, response.encryption.as_ref(), object.checksum.is_some())?;

    let output = dto::CompleteMultipartUploadOutput {
        location: Some(call.object_url()),
        bucket: Some(call.target.bucket.clone()),
        key: Some(call.target.key.clone()),
        e_tag: reply::etag(object.etag.clone()),
        checksum_type: checksums::xml_type(object.checksum.as_ref()),
        ..Default::default()
    };
    let mut reply = reply::xml(&with_checksum!(output, &object.checksum, &object.etag))?;
    version_headers::set_of_write(&mut reply, &response)?;
    encryption::set_headers(call, &mut reply, response.encryption.as_ref())?;
    Ok(reply)
}

fn requested_parts(document: dto::CompletedMultipartUpload) -> Result<Vec<RequestedPart>> {
    let malformed =
        || Code::MalformedXML.because(format!("the body must name 1 to {MAX_PARTS} parts by number and ETag"));
    let listed =
        document.parts.filter(|parts| (1..=MAX_PARTS as usize).contains(&parts.len())).ok_or_else(malformed)?;
    let requested = |part: dto::CompletedPart| {
        let number = u32::try_from(part.part_number?).ok()?;
        let etag = part.e_tag?.into_value();
        let texts = [
            part.checksum_crc32,
            part.checksum_crc32c,
            part.checksum_crc64nvme,
            part.checksum_sha1,
            part.checksum_sha256,
        ];
        let given = checksums::ALL.into_iter().zip(texts).filter_map(|(algorithm, text)| Some((algorithm, text?)));
        Some(RequestedPart {
            part: ChosenPart { number, etag },
            checksums: given.filter(|(_, text)| !text.is_empty()).collect(),
        })
    };
    let requested_parts: Vec<_> = listed.into_iter().map(requested).collect::<Option<_>>().ok_or_else(malformed)?;
    if !requested_parts.is_sorted_by(|a, b| a.part.number < b.part.number) {
        return Err(Code::InvalidPartOrder.because("the parts must be listed in ascending order, each once"));
    }
    Ok(requested_parts)
}

/// Computes the size, ETag and checksum of the object that these parts make. The blocks are left empty.
fn assemble(requested_parts: &[RequestedPart], stored: ListPartsResponse) -> Result<Content> {
    let parts: Vec<_> =
        requested_parts.iter().map(|requested| requested.find_in(&stored.parts)).collect::<Result<_>>()?;
    let mut md5 = Md5::new();
    for part in &parts {
        md5.update(&hex::decode(&part.etag).map_err(|cause| Code::InternalError.because(cause))?);
    }
    let checksum = match required(stored.upload, "upload")?.checksum {
        Some(kind) => checksums::combine(kind.algorithm(), kind.composite, &parts),
        // The upload asked for no checksum, but the parts' CRCs can often be combined into one without reading any
        // data.
        None => checksums::ALL.into_iter().find_map(|algorithm| checksums::combine(algorithm, false, &parts)),
    };
    let etag = format!("{}-{}", hex::encode(md5.finalize()), parts.len());
    Ok(Content { size: parts.iter().map(|part| part.size).sum(), etag, checksum, ..Content::default() })
}

impl RequestedPart {
    fn find_in<'a>(&self, stored: &'a [Part]) -> Result<&'a Content> {
        let ChosenPart { number, etag } = &self.part;
        let invalid = |fault: &str| {
            Code::InvalidPart.because(format!("part {number} {fault}")).with("PartNumber", number).with("ETag", etag)
        };
        let found =
            stored.binary_search_by_key(number, |part| part.number).ok().and_then(|at| stored[at].content.as_ref());
        let content = found.ok_or_else(|| invalid("was not uploaded"))?;
        if content.etag != *etag {
            return Err(invalid("has another ETag"));
        }
        if !self.checksums.iter().all(|(algorithm, text)| is_checksum_of(content, *algorithm, text)) {
            return Err(invalid("has another checksum"));
        }
        Ok(content)
    }
}

/// Checks the assembled object against the size, checksum type and checksum that the request's headers declare.
fn check_declared(call: &Call, whole: &Content) -> Result {
    if call.header("x-amz-mp-object-size")?.is_some_and(|size| size.parse() != Ok(whole.size)) {
        let size = whole.size;
        return Err(Code::InvalidRequest.because(format!("the parts make {size} bytes, not x-amz-mp-object-size")));
    }
    if let Some(claimed) = call.header(checksums::TYPE_HEADER)?
        && !whole.checksum.as_ref().is_some_and(|checksum| claimed.eq_ignore_ascii_case(checksums::type_name(checksum)))
    {
        return Err(
            Code::InvalidRequest.because(format!("the upload was not created with the checksum type {claimed}"))
        );
    }
    match checksums::given_in_header(call)? {
        Some((algorithm, text)) if !is_checksum_of(whole, algorithm, &text) => {
            Err(Code::BadDigest.because(format!("the parts do not make the given {}", checksums::name(algorithm))))
        }
        _ => Ok(()),
    }
}

/// Whether `text` is the content's checksum. A composite checksum may be given with or without its number of parts.
fn is_checksum_of(content: &Content, algorithm: Algorithm, text: &str) -> bool {
    let matches =
        |own: &ObjectChecksum| text == checksums::digest_text(own) || text == checksums::text(own, &content.etag);
    content.checksum.as_ref().is_some_and(|own| own.algorithm() == algorithm && matches(own))
}
