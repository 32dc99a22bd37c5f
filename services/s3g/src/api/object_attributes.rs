//! Answers GetObjectAttributes: an object's size, checksum and parts.

use http::header::LAST_MODIFIED;
use ozone_proto::{Excerpt, Wanted};
use s3s::dto;
use s3s::xml::{SerResult, Serialize, SerializeContent, Serializer};

use super::get::FoundObject;
use super::list::{MAX_COUNT, page_size};
use crate::payload::checksums::{self, with_checksum};
use crate::protocol::error::{Code, Result, required};
use crate::protocol::reply::{self, NAMESPACE, Reply};
use crate::protocol::{storage_class, version_headers};
use crate::request::call::{Call, number};
use crate::request::conditions::Freshness;

pub async fn get(call: &Call) -> Result<Reply> {
    let wanted = call.header("x-amz-object-attributes")?.unwrap_or_default();
    // A malformed page is refused only once the object has been found, and only if its parts are asked for.
    let page = wanted_parts(call).ok().filter(|_| wanted.contains(dto::ObjectAttributes::OBJECT_PARTS));
    let found = FoundObject::look_up(call, page.unwrap_or_default()).await?;
    if found.freshness != Freshness::Changed {
        return found.not_modified(call);
    }
    let mut output = dto::GetObjectAttributesOutput::default();
    let content = &found.content;
    for name in wanted.split(',').map(str::trim) {
        match name {
            dto::ObjectAttributes::CHECKSUM => {
                let checksum = content.checksum.as_ref();
                let element = dto::Checksum { checksum_type: checksums::xml_type(checksum), ..Default::default() };
                // In this operation only, S3 omits the number of parts from a composite checksum.
                output.checksum = checksum.map(|_| with_checksum!(element, checksum, ""));
            }
            dto::ObjectAttributes::ETAG => output.e_tag = reply::etag(content.etag.clone()),
            dto::ObjectAttributes::OBJECT_PARTS => output.object_parts = object_parts(call, &found)?,
            dto::ObjectAttributes::OBJECT_SIZE => output.object_size = Some(content.size as i64),
            dto::ObjectAttributes::STORAGE_CLASS => {
                let stored = found.key.attributes.as_ref().map_or("", |attributes| &attributes.storage_class);
                output.storage_class = storage_class::to_xml(stored);
            }
            _ => {
                let names = "Checksum, ETag, ObjectParts, ObjectSize or StorageClass";
                return Err(Code::InvalidArgument.because(format!("x-amz-object-attributes must name {names}")));
            }
        }
    }
    let mut reply = reply::xml(&BareEtag(output))?;
    reply::set(&mut reply, LAST_MODIFIED, reply::http_date(found.key.modified_at_ms))?;
    version_headers::set_version(&mut reply, &found.key.version_id)?;
    Ok(reply)
}

/// Serializes the response with an unquoted ETag. S3 omits the quotes in this one document, but s3s always adds them.
struct BareEtag(dto::GetObjectAttributesOutput);

impl Serialize for BareEtag {
    fn serialize<W: std::io::Write>(&self, out: &mut Serializer<W>) -> SerResult {
        out.element_with_ns("GetObjectAttributesResponse", NAMESPACE, |out| {
            self.0.e_tag.iter().try_for_each(|etag| out.content("ETag", etag.value()))?;
            dto::GetObjectAttributesOutput { e_tag: None, ..self.0.clone() }.serialize_content(out)
        })
    }
}

fn wanted_parts(call: &Call) -> Result<Wanted> {
    let parts = page_size("x-amz-max-parts", call.header("x-amz-max-parts")?.as_deref())?;
    let marker = call.header("x-amz-part-number-marker")?;
    let skipped_parts = number("x-amz-part-number-marker", marker.as_deref().unwrap_or("0"), 0..=MAX_COUNT)?;
    Ok(Wanted { skipped_parts, parts, bytes: None })
}

/// Returns one page of the object's parts. They are numbered from 1 without gaps, whatever numbers they were uploaded
/// with.
fn object_parts(call: &Call, found: &FoundObject) -> Result<Option<dto::GetObjectAttributesParts>> {
    let Wanted { skipped_parts: after, parts: limit, .. } = wanted_parts(call)?;
    let Excerpt { part_count, skipped_parts, .. } = found.excerpt;
    let numbered = found.key.parts.iter().zip(skipped_parts + 1..);
    let page = numbered.skip_while(|(_, number)| *number <= after).take(limit as usize).map(|(part, number)| {
        let content = required(part.content.as_ref(), "part's content")?;
        let element =
            dto::ObjectPart { part_number: Some(number as i32), size: Some(content.size as i64), ..Default::default() };
        Ok(with_checksum!(element, &content.checksum, ""))
    });
    let page = page.collect::<Result<_>>()?;
    let end = part_count.min(after + limit);
    Ok((part_count > 0).then_some(dto::GetObjectAttributesParts {
        total_parts_count: Some(part_count as i32),
        max_parts: Some(limit as i32),
        part_number_marker: Some(after as i32),
        next_part_number_marker: Some(end as i32),
        is_truncated: Some(end < part_count),
        parts: Some(page),
    }))
}
