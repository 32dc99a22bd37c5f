//! Creates a bucket, with the layout, the ACL, the ownership, the tags and the object lock that the request gives it.

use http::StatusCode;
use http::header::LOCATION;
use ozone_core::version::Feature;
use ozone_proto::config_change::Config;
use ozone_proto::write_request::Operation as Write;
use ozone_proto::{BucketAccess, Empty, Layout, ObjectLock, Ownership, Versioning};
use s3s::dto;
use s3s::xml::{DeResult, Deserialize, Deserializer};

use super::{acl, ownership, tags};
use crate::payload::declared_checksums::DeclaredChecksums;
use crate::payload::document;
use crate::payload::upload::Payload;
use crate::protocol::error::{Code, Result};
use crate::protocol::operations::{BUCKET_LOCK, Scope};
use crate::protocol::reply::{self, Reply};
use crate::request::call::{Call, config_write};
use crate::request::facts::fact;
use crate::request::grants;

/// The body of the request. s3s's type for it would drop the tags.
#[derive(Default)]
struct Configuration {
    /// Clients send whichever region they are configured with. Any region is accepted, here as in a signature.
    region: Option<String>,
    /// The `Type` in `Bucket`. The redundancy beside it and the `Location` describe AWS's zones, and are ignored.
    kind: Option<dto::BucketType>,
    tags: Vec<dto::Tag>,
}

impl<'xml> Deserialize<'xml> for Configuration {
    fn deserialize(reader: &mut Deserializer<'xml>) -> DeResult<Self> {
        let mut found = Self::default();
        reader.named_element("CreateBucketConfiguration", |reader| {
            reader.for_each_element(|reader, name| {
                match name {
                    b"LocationConstraint" => found.region = Some(reader.content()?),
                    b"Tags" => found.tags.extend(reader.list_content("Tag")?),
                    b"Bucket" => found.kind = reader.content::<dto::BucketInfo>()?.type_,
                    b"Location" => reader.content::<dto::LocationInfo>().map(drop)?,
                    // Other stores have elements of their own here, which hold only text.
                    _ => reader.content::<String>().map(drop)?,
                }
                Ok(())
            })
        })?;
        Ok(found)
    }
}

pub async fn create(call: &mut Call, payload: Payload) -> Result<Reply> {
    let document = document::read(call, payload, &DeclaredChecksums::of(call)?).await?;
    let Configuration { region, kind, tags } = document.unwrap_or_default();
    let layout = match kind.as_ref().map(dto::BucketType::as_str) {
        None => Layout::Flat,
        Some(dto::BucketType::DIRECTORY) => Layout::Directory,
        Some(other) => {
            let invalid = Code::InvalidArgument.because("a bucket's Type must be Directory, or be left out");
            return Err(invalid.with_argument("Type", other));
        }
    };
    call.add_facts(region.filter(|region| !region.is_empty()).map(|region| fact("s3:locationconstraint", region)));
    let settings = settings(call, tags).await?;
    call.gateway.om.create_bucket(call.target.clone(), None, layout).await?;
    for write in settings {
        if let Err(error) = call.write(write).await {
            undo_creation(call).await;
            return Err(error);
        }
    }
    let mut reply = reply::empty(StatusCode::OK);
    reply::set(&mut reply, LOCATION, format!("/{}", call.target.bucket))?;
    Ok(reply)
}

/// The writes that follow the bucket's creation. OM checks each of them as an operation of its own.
async fn settings(call: &Call, tags: Vec<dto::Tag>) -> Result<Vec<Write>> {
    let mut access = None;
    if let Some(grants) = grants::from_headers(call, Scope::Bucket)? {
        access = Some(acl::access_of_bucket(call, grants, &call.target.actor).await?);
    }
    let access = access.filter(|access| *access != BucketAccess::default());
    let mut ownership = ownership::from_header(call)?;
    if ownership == Some(Ownership::BucketOwnerEnforced) {
        if !call.gateway.om.has_feature(Feature::POLICIES).await? {
            // Before finalization, every object belongs to its bucket's owner anyway.
            ownership = None;
        } else if access.is_some() {
            return Err(Code::InvalidBucketAclWithObjectOwnership
                .because("a bucket whose ownership is BucketOwnerEnforced cannot have an ACL"));
        }
    }

    let mut settings = Vec::new();
    if call.flag(BUCKET_LOCK)? {
        call.audit(BUCKET_LOCK);
        settings.push(config_write(Config::Versioning(Versioning::Enabled.into())));
        settings.push(config_write(Config::ObjectLock(ObjectLock::default())));
    }
    settings.extend(ownership.map(|ownership| config_write(Config::Ownership(ownership.into()))));
    if !tags.is_empty() {
        settings.push(config_write(tags::bucket_config(tags)?));
    }
    settings.extend(access.map(Write::SetAccess));
    Ok(settings)
}

/// Deletes the bucket that this request has just created, so that the client can repeat the request. OM keeps a bucket
/// that already has an object.
async fn undo_creation(call: &Call) {
    if let Err(error) = call.write(Write::DeleteBucket(Empty {})).await {
        let bucket = &call.target.bucket;
        tracing::warn!(request_id = call.context.id, bucket, %error, "a new bucket was left without its settings");
    }
}
