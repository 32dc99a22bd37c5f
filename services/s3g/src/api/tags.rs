//! Reads and replaces an object's tags.

use http::StatusCode;
use ozone_proto::write_request::{Operation, SetTags};
use s3s::dto;

use crate::payload::declared_checksums::DeclaredChecksums;
use crate::payload::document;
use crate::payload::upload::Payload;
use crate::protocol::error::{Code, Result};
use crate::protocol::reply::{self, Reply};
use crate::request::attributes::checked_tags;
use crate::request::call::Call;

pub async fn get(call: &Call) -> Result<Reply> {
    let tags = call.gateway.om.key(call.target.clone()).await?.attributes.unwrap_or_default().tags;
    let tag_set = tags.into_iter().map(|tag| dto::Tag { key: Some(tag.name), value: Some(tag.value) }).collect();
    reply::xml(&dto::GetObjectTaggingOutput { tag_set, version_id: None })
}

pub async fn put(call: &Call, payload: Payload) -> Result<Reply> {
    let document = document::read::<dto::Tagging>(call, payload, &DeclaredChecksums::of(call)?).await?;
    let tags = document.ok_or_else(|| Code::MalformedXML.because("the body must be a Tagging document"))?.tag_set;
    let tags = checked_tags(tags.into_iter().map(|tag| (tag.key.unwrap_or_default(), tag.value.unwrap_or_default())))?;
    call.write(Operation::SetTags(SetTags { tags })).await?;
    Ok(reply::empty(StatusCode::OK))
}

pub async fn delete(call: &Call) -> Result<Reply> {
    call.write(Operation::SetTags(SetTags::default())).await?;
    Ok(reply::empty(StatusCode::NO_CONTENT))
}
