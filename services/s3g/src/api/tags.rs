//! Reads and replaces the tags of an object or of a bucket.

use http::StatusCode;
use ozone_proto::Pair;
use ozone_proto::config_change::{Config, Tags};
use ozone_proto::write_request::{Operation, SetTags};
use s3s::dto;

use crate::payload::document;
use crate::payload::upload::Payload;
use crate::protocol::error::{Code, Result};
use crate::protocol::reply::{self, Reply};
use crate::protocol::version_headers;
use crate::request::attributes::{MAX_OBJECT_TAGS, checked_tags};
use crate::request::call::Call;
use crate::request::facts;

const MAX_BUCKET_TAGS: usize = 50;

pub async fn get_object(call: &Call) -> Result<Reply> {
    let key = call.gateway.om.key_head(call.target.clone()).await?;
    let mut reply = answer(key.attributes.unwrap_or_default().tags)?;
    version_headers::set_version(&mut reply, &key.version_id)?;
    Ok(reply)
}

pub async fn put_object(call: &mut Call, payload: Payload) -> Result<Reply> {
    let document: dto::Tagging = document::read_required(call, payload).await?;
    let tags = checked(document.tag_set, MAX_OBJECT_TAGS)?;
    call.add_facts(tags.iter().flat_map(|tag| facts::of_tag(&tag.name, &tag.value)));
    let changed = call.write(Operation::SetTags(SetTags { tags })).await?;
    version_headers::empty_reply(StatusCode::OK, &changed.version_id)
}

pub async fn delete_object(call: &Call) -> Result<Reply> {
    let changed = call.write(Operation::SetTags(SetTags::default())).await?;
    version_headers::empty_reply(StatusCode::NO_CONTENT, &changed.version_id)
}

pub async fn get_bucket(call: &Call) -> Result<Reply> {
    let tags = call.bucket_configs().await?.tags;
    if tags.is_empty() { Err(Code::NoSuchTagSet.because("the bucket has no tags")) } else { answer(tags) }
}

pub async fn put_bucket(call: &Call, payload: Payload) -> Result<Reply> {
    let document: dto::Tagging = document::read_required(call, payload).await?;
    call.set_config(bucket_config(document.tag_set)?).await?;
    Ok(reply::empty(StatusCode::NO_CONTENT))
}

pub async fn delete_bucket(call: &Call) -> Result<Reply> {
    call.set_config(Config::Tags(Tags::default())).await?;
    Ok(reply::empty(StatusCode::NO_CONTENT))
}

/// Validates a bucket's tags, and converts them into the configuration that OM stores.
pub fn bucket_config(tags: Vec<dto::Tag>) -> Result<Config> {
    Ok(Config::Tags(Tags { tags: checked(tags, MAX_BUCKET_TAGS)? }))
}

fn checked(tags: Vec<dto::Tag>, most: usize) -> Result<Vec<Pair>> {
    checked_tags(tags.into_iter().map(|tag| (tag.key.unwrap_or_default(), tag.value.unwrap_or_default())), most)
}

fn answer(tags: Vec<Pair>) -> Result<Reply> {
    let tag_set = tags.into_iter().map(|tag| dto::Tag { key: Some(tag.name), value: Some(tag.value) }).collect();
    reply::xml(&dto::GetBucketTaggingOutput { tag_set })
}
