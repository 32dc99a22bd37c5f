//! Creates, describes, lists and deletes buckets.

use http::StatusCode;
use http::header::LOCATION;
use ozone_core::limits::MAX_PAGE_ENTRIES;
use ozone_proto::write_request::Operation;
use ozone_proto::{Empty, ListBucketsRequest};
use s3s::dto;

use super::list::{decode_token, encode_token};
use crate::payload::declared_checksums::DeclaredChecksums;
use crate::payload::document;
use crate::payload::upload::Payload;
use crate::protocol::REGION;
use crate::protocol::error::{Error, Result};
use crate::protocol::reply::{self, Reply};
use crate::request::call::Call;

const MAX_LISTED_BUCKETS: u32 = 10_000;

pub async fn create(call: &Call, payload: Payload) -> Result<Reply> {
    let document = document::read(call, payload, &DeclaredChecksums::of(call)?).await?;
    // Clients send whichever region they are configured with. Any region is accepted, here as in a signature.
    let dto::CreateBucketConfiguration { bucket, location, location_constraint: _ } = document.unwrap_or_default();
    if bucket.is_some() || location.is_some() {
        return Err(Error::unsupported("a directory bucket"));
    }
    let access = super::acl::from_headers(call, &call.target.actor)?.filter(|access| *access != Default::default());
    call.write(Operation::CreateBucket(Empty {})).await?;
    if let Some(access) = access {
        // If this fails, the bucket stays private.
        call.write(Operation::SetAccess(access)).await?;
    }
    let mut reply = reply::empty(StatusCode::OK);
    reply::set(&mut reply, LOCATION, format!("/{}", call.target.bucket))?;
    Ok(reply)
}

pub async fn head(call: &Call) -> Result<Reply> {
    call.gateway.om.bucket(call.target.clone()).await?;
    let mut reply = reply::empty(StatusCode::OK);
    reply::set(&mut reply, "x-amz-bucket-region", REGION)?;
    Ok(reply)
}

pub async fn delete(call: &Call) -> Result<Reply> {
    call.write(Operation::DeleteBucket(Empty {})).await?;
    Ok(reply::empty(StatusCode::NO_CONTENT))
}

/// Answers with an empty location, which is how S3 reports us-east-1.
pub async fn location(call: &Call) -> Result<Reply> {
    call.gateway.om.bucket(call.target.clone()).await?;
    reply::xml(&dto::GetBucketLocationOutput::default())
}

/// Answers without a status, which means that versioning was never enabled.
pub async fn versioning(call: &Call) -> Result<Reply> {
    call.gateway.om.bucket(call.target.clone()).await?;
    reply::xml(&dto::GetBucketVersioningOutput::default())
}

pub async fn list(call: &Call) -> Result<Reply> {
    let wanted = call.query_number("max-buckets", 1..=MAX_LISTED_BUCKETS)?.unwrap_or(MAX_LISTED_BUCKETS);
    let prefix = call.query("prefix").map(str::to_owned);
    let mut after = decode_token(call.query("continuation-token").unwrap_or_default())?;
    let mut more = call.query("bucket-region").is_none_or(|region| region == REGION);
    let mut buckets = Vec::new();
    // Older clients never ask for a second page, so one response may combine several of OM's pages.
    while more && let limit @ 1.. = wanted.saturating_sub(buckets.len() as u32) {
        let actor = call.target.actor.clone();
        let prefix = prefix.clone().unwrap_or_default();
        let limit = limit.min(MAX_PAGE_ENTRIES);
        let page =
            call.gateway.om.list_buckets(ListBucketsRequest { actor, prefix, after, limit, all_owners: false }).await?;
        after = page.buckets.last().map(|bucket| bucket.name.clone()).unwrap_or_default();
        more = page.truncated && !page.buckets.is_empty();
        buckets.extend(page.buckets.into_iter().map(|bucket| dto::Bucket {
            name: Some(bucket.name),
            creation_date: Some(reply::timestamp(bucket.created_at_ms)),
            bucket_region: Some(REGION.to_owned()),
        }));
    }
    reply::xml(&dto::ListBucketsOutput {
        buckets: Some(buckets),
        continuation_token: more.then(|| encode_token(&after)),
        owner: reply::owner(&call.target.actor),
        prefix,
    })
}
