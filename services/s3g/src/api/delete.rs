//! Deletes one object or version, or up to a thousand in one write.

use http::StatusCode;
use ozone_core::limits::{MAX_KEY_BYTES, MAX_PAGE_ENTRIES};
use ozone_proto::write_request::{DeleteKey, DeleteKeys, Operation};
use ozone_proto::write_response::Deleted;
use ozone_proto::{Condition, Target, WriteResponse};
use s3s::dto;
use time::OffsetDateTime;

use crate::payload::declared_checksums::DeclaredChecksums;
use crate::payload::document;
use crate::payload::upload::Payload;
use crate::protocol::error::{Code, DELETE_MARKER, Error, Result};
use crate::protocol::reply::{self, Reply};
use crate::protocol::version_headers::{self, checked_version};
use crate::request::call::Call;
use crate::request::conditions;

pub async fn object(call: &Call) -> Result<Reply> {
    let Target { key, version_id, .. } = &call.target;
    let keys =
        vec![DeleteKey { key: key.clone(), condition: conditions::for_delete(call)?, version_id: version_id.clone() }];
    let bypass_governance = call.bypasses_governance()?;
    let response = call.write(Operation::DeleteKeys(DeleteKeys { keys, bypass_governance })).await?;
    if let Some(error) = refusal_at(0, &response) {
        return Err(error);
    }
    let marker = marker_at(0, &response);
    let mut reply = version_headers::empty_reply(StatusCode::NO_CONTENT, marker.unwrap_or(version_id))?;
    if marker.is_some() {
        reply::set(&mut reply, DELETE_MARKER, "true")?;
    }
    Ok(reply)
}

pub async fn objects(call: &Call, payload: Payload) -> Result<Reply> {
    let document = document::read::<dto::Delete>(call, payload, &DeclaredChecksums::of(call)?).await?;
    let dto::Delete { objects, quiet } = document
        .filter(|delete| (1..=MAX_PAGE_ENTRIES as usize).contains(&delete.objects.len()))
        .ok_or_else(|| Code::MalformedXML.because(format!("the body must name 1 to {MAX_PAGE_ENTRIES} objects")))?;

    let bypass_governance = call.bypasses_governance()?;
    objects.iter().for_each(|object| call.audit_version(&object.key, object.version_id.as_deref()));
    let mut keys = Vec::new();
    let mut sent = Vec::new();
    let mut failed = Vec::new();
    for object in objects {
        match to_delete_key(&object) {
            Ok(key) => {
                keys.push(key);
                sent.push(object);
            }
            Err(error) => failed.push((object, error)),
        }
    }
    let response = call.write(Operation::DeleteKeys(DeleteKeys { keys, bypass_governance })).await?;
    let mut deleted = Vec::new();
    for (position, object) in (0..).zip(sent) {
        if let Some(error) = refusal_at(position, &response) {
            failed.push((object, error));
        } else if quiet != Some(true) {
            let marker = marker_at(position, &response);
            deleted.push(dto::DeletedObject {
                key: Some(object.key),
                version_id: object.version_id,
                delete_marker: marker.map(|_| true),
                delete_marker_version_id: marker.map(str::to_owned),
            });
        }
    }
    let errors = failed.into_iter().map(|(object, error)| dto::Error {
        key: Some(object.key),
        version_id: object.version_id,
        code: Some(error.code.name().to_owned()),
        message: Some(error.message),
    });
    reply::xml(&dto::DeleteObjectsOutput {
        deleted: Some(deleted),
        errors: Some(errors.collect()),
        request_charged: None,
    })
}

fn to_delete_key(object: &dto::ObjectIdentifier) -> Result<DeleteKey> {
    let dto::ObjectIdentifier { key, e_tag, version_id, last_modified_time, size } = object;
    match key.len() {
        0 => return Err(Code::InvalidArgument.because("a key cannot be empty")),
        1..=MAX_KEY_BYTES => {}
        _ => return Err(Code::KeyTooLongError.because(format!("a key may take at most {MAX_KEY_BYTES} bytes"))),
    }
    let version_id = checked_version("VersionId", version_id.as_deref())?;
    let negative = |_| Code::InvalidArgument.because("a size cannot be negative");
    let condition = Condition {
        if_match: Vec::from_iter(e_tag.as_ref().map(|etag| etag.value().to_owned())),
        if_none_match: Vec::new(),
        size: size.map(u64::try_from).transpose().map_err(negative)?,
        modified_at_seconds: last_modified_time.clone().map(|time| OffsetDateTime::from(time).unix_timestamp()),
    };
    Ok(DeleteKey { key: key.clone(), condition: (condition != Condition::default()).then_some(condition), version_id })
}

/// The id of the delete marker that OM has added or removed for the key at this position of the write, if it has.
fn marker_at(position: u32, response: &WriteResponse) -> Option<&str> {
    let index = response.deleted.binary_search_by_key(&position, |deleted| deleted.position).ok()?;
    let Deleted { version_id, is_marker, .. } = response.deleted.get(index)?;
    is_marker.then_some(version_id.as_str())
}

/// Why OM left the key at this position of the write, if it did.
fn refusal_at(position: u32, response: &WriteResponse) -> Option<Error> {
    if response.denied.contains(&position) {
        return Some(Code::AccessDenied.because("you may not delete this key"));
    }
    if response.locked.contains(&position) {
        return Some(
            Code::AccessDenied.because("the version is protected by object lock: a retention or a legal hold"),
        );
    }
    let unmet = || Code::PreconditionFailed.because("the object does not meet the request's condition");
    response.unmet.contains(&position).then(unmet)
}
