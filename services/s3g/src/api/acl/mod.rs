//! Reads and replaces the ACL of a bucket or of an object.

mod bucket_access;

use http::StatusCode;
use ozone_core::version::Feature;
use ozone_proto::write_request::Operation;
use ozone_proto::{Acl, BucketAccess, Grant, Grantee};
use s3s::dto::{self, Type};

use crate::payload::declared_checksums::DeclaredChecksums;
use crate::payload::document;
use crate::payload::upload::Payload;
use crate::protocol::error::{Code, Result};
use crate::protocol::operations::Scope;
use crate::protocol::reply::{self, Reply};
use crate::protocol::version_headers;
use crate::request::call::Call;
use crate::request::grants::{self, GROUPS, PERMISSIONS};

/// The names of the users that an ACL refers to by their role.
#[derive(Clone, Copy)]
struct Owners<'a> {
    resource: &'a str,
    bucket: &'a str,
}

pub async fn get_bucket(call: &Call) -> Result<Reply> {
    let om = &call.gateway.om;
    let (access, bucket) = tokio::try_join!(om.bucket_access(call.target.clone()), om.bucket(call.target.clone()))?;
    answer(&bucket_access::to_grants(access), Owners { resource: &bucket.owner, bucket: &bucket.owner })
}

pub async fn put_bucket(call: &Call, payload: Payload) -> Result<Reply> {
    let grants = read_grants(call, payload, Scope::Bucket).await?;
    let owner = call.gateway.om.bucket(call.target.clone()).await?.owner;
    call.write(Operation::SetAccess(access_of_bucket(call, grants, &owner).await?)).await?;
    Ok(reply::empty(StatusCode::OK))
}

/// Converts a bucket's grants into the form that OM stores.
pub async fn access_of_bucket(call: &Call, grants: Vec<Grant>, owner: &str) -> Result<BucketAccess> {
    let mut access = bucket_access::from_grants(grants, owner);
    let is_new_form = access.omits_owner || !access.others.is_empty();
    if is_new_form && !call.gateway.om.has_feature(Feature::POLICIES).await? {
        // The owner keeps all rights anyway, so an ACL that differs only in the owner's grants needs no finalization.
        access.others.retain(|grant| grant.grantee() != Grantee::Owner);
        access.omits_owner = false;
    }
    Ok(access)
}

pub async fn get_object(call: &Call) -> Result<Reply> {
    let key = call.gateway.om.key_head(call.target.clone()).await?;
    let acl = key.attributes.and_then(|attributes| attributes.acl).unwrap_or_else(Acl::private);
    let owners = Owners { resource: owner_of(Some(&acl), &key.bucket_owner), bucket: &key.bucket_owner };
    let mut reply = answer(&acl.grants, owners)?;
    version_headers::set_version(&mut reply, &key.version_id)?;
    Ok(reply)
}

pub async fn put_object(call: &Call, payload: Payload) -> Result<Reply> {
    let grants = read_grants(call, payload, Scope::Object).await?;
    let changed = call.write(Operation::SetObjectAcl(Acl { grants, ..Acl::default() })).await?;
    version_headers::empty_reply(StatusCode::OK, &changed.version_id)
}

/// The name of the user who owns an object or an upload with this ACL.
pub fn owner_of<'a>(acl: Option<&'a Acl>, bucket_owner: &'a str) -> &'a str {
    acl.map(|acl| acl.owner.as_str()).filter(|owner| !owner.is_empty()).unwrap_or(bucket_owner)
}

/// Reads the grants from the body or from the headers, and records them in the audit log.
async fn read_grants(call: &Call, payload: Payload, scope: Scope) -> Result<Vec<Grant>> {
    let document = document::read(call, payload, &DeclaredChecksums::of(call)?).await?;
    let grants = match (document, grants::from_headers(call, scope)?) {
        (Some(document), None) => grants::from_document(document)?,
        (None, Some(grants)) => grants,
        _ => return Err(Code::InvalidRequest.because("give the ACL either in the body or in headers")),
    };
    for grant in &grants {
        let grantee = grantee(grant, Owners { resource: "the owner", bucket: "the bucket's owner" });
        call.audit(&format!("{} to {}", permission(grant), grantee.uri.or(grantee.id).unwrap_or_default()));
    }
    Ok(grants)
}

fn answer(grants: &[Grant], owners: Owners<'_>) -> Result<Reply> {
    let element = |grant| dto::Grant {
        grantee: Some(grantee(grant, owners)),
        permission: Some(dto::Permission::from_static(permission(grant))),
    };
    // An object's owner often owns its bucket too, and then has one entry and not two.
    let is_own_bucket = |grant: &&Grant| grant.grantee() == Grantee::BucketOwner && owners.resource == owners.bucket;
    let mut elements: Vec<_> = grants.iter().filter(|grant| !is_own_bucket(grant)).map(element).collect();
    elements.sort_by_key(|element| element.grantee.as_ref().is_some_and(|grantee| grantee.uri.is_none()));
    reply::xml(&dto::GetBucketAclOutput { grants: Some(elements), owner: reply::owner(owners.resource) })
}

fn grantee(grant: &Grant, owners: Owners<'_>) -> dto::Grantee {
    let uri = GROUPS.into_iter().find(|(group, _)| *group == grant.grantee()).map(|(_, uri)| uri.to_owned());
    let user = match grant.grantee() {
        Grantee::User => Some(grant.user.clone()),
        Grantee::Owner => Some(owners.resource.to_owned()),
        Grantee::BucketOwner => Some(owners.bucket.to_owned()),
        Grantee::Everyone | Grantee::SignedIn | Grantee::LogDelivery => None,
    };
    let type_ = Type::from_static(if user.is_some() { Type::CANONICAL_USER } else { Type::GROUP });
    dto::Grantee { type_, id: user.clone(), display_name: user, uri, email_address: None }
}

fn permission(grant: &Grant) -> &'static str {
    PERMISSIONS.into_iter().find(|(known, _)| *known == grant.permission()).map_or("", |(_, name)| name)
}
