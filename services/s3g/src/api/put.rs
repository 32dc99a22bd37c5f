//! Stores the body of a request as an object, at the end of one, or as a part.

use http::StatusCode;
use http::header::ETAG;
use ozone_proto::ObjectChecksum;

use super::append;
use super::multipart::PartDestination;
use crate::encryption::{self, StoredBody};
use crate::payload::checksums;
use crate::payload::declared_checksums::DeclaredChecksums;
use crate::payload::new_object::NewObject;
use crate::payload::upload::{self, Payload};
use crate::protocol::error::{Code, Result};
use crate::protocol::operations::WRITE_OFFSET;
use crate::protocol::reply::{self, Reply};
use crate::request::call::Call;

pub async fn object(call: &Call, payload: Payload) -> Result<Reply> {
    store(call, payload, DeclaredChecksums::of_object(call)?).await
}

/// Stores the body as the object, or appends it if the request has an offset. If the body has no declared length, the
/// caller must bound it.
pub async fn store(call: &Call, payload: Payload, declared: DeclaredChecksums) -> Result<Reply> {
    if call.headers.contains_key(WRITE_OFFSET) {
        // The future is boxed so that it does not enlarge that of every other PUT.
        return Box::pin(append::object(call, payload, declared)).await;
    }
    let object = NewObject::of_request(call, declared.length).await?;
    let code = object.code_for(call, declared.length.unwrap_or(u64::MAX));
    let stored = upload::store_body(call, payload, &declared, &object.protection, code).await?;
    let mut reply = response_for(&stored.content.etag, stored.content.checksum.as_ref())?;
    object.commit(call, stored).await?.set_headers(call, &mut reply)?;
    Ok(reply)
}

pub async fn part(call: &Call, payload: Payload) -> Result<Reply> {
    let mut declared = DeclaredChecksums::of_object(call)?;
    let part = PartDestination::look_up(call).await?;
    if let Some(required) = part.algorithm
        && *declared.algorithm.get_or_insert(required) != required
    {
        let name = checksums::name(required);
        return Err(
            Code::InvalidRequest.because(format!("the upload was created with {name}, so its parts need {name}"))
        );
    }
    let StoredBody { content, written } =
        upload::store_body(call, payload, &declared, &part.protection, part.code).await?;
    // A client sends each part's checksum back when it completes the upload, so the response has one only if the client
    // or the upload asked for it.
    let mut reply = response_for(&content.etag, declared.algorithm.and(content.checksum.as_ref()))?;
    encryption::set_headers(call, &mut reply, part.protection.encryption())?;
    call.write(part.put_operation(content)).await?;
    drop(written);
    Ok(reply)
}

fn response_for(etag: &str, checksum: Option<&ObjectChecksum>) -> Result<Reply> {
    let mut reply = reply::empty(StatusCode::OK);
    reply::set(&mut reply, ETAG, reply::quoted(etag))?;
    checksums::set_headers(&mut reply, checksum, etag)?;
    Ok(reply)
}
