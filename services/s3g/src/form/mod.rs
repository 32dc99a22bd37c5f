//! Uploads from a browser's form (PostObject).
//!
//! The fields come before the file. So the signature, the form's policy and the sender's access are all checked first,
//! and the file then streams to the datanodes as the body of a PUT does.

mod fields;
mod multipart;
mod policy;
mod success;

use std::ops::RangeInclusive;
use std::sync::Arc;

use bytes::Bytes;
use futures::{Stream, stream};
use http::HeaderMap;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use ozone_core::clock::now_ms;

use self::fields::Fields;
use self::multipart::{FormReader, MAX_BYTES_AROUND_FILE, Source};
use self::policy::FormPolicy;
use crate::gateway::Gateway;
use crate::payload::checksums;
use crate::payload::declared_checksums::{DeclaredChecksums, MAX_BODY_BYTES};
use crate::payload::new_object::NewObject;
use crate::payload::upload::{self, Payload};
use crate::protocol::error::{Code, Error, Result};
use crate::protocol::headers::header;
use crate::protocol::operations::Operation;
use crate::protocol::reply::{self, Reply};
use crate::request::call::Call;
use crate::request::context::RequestContext;
use crate::signature::{FormClaim, Signer};

pub async fn upload(
    gateway: Arc<Gateway>,
    context: Arc<RequestContext>,
    request_headers: &HeaderMap,
    body: impl Source + 'static,
) -> Result<Reply> {
    Operation::PostObject.check_supported(&context.query, request_headers)?;
    let mut reader = FormReader::new(body, &header(request_headers, CONTENT_TYPE.as_str())?.unwrap_or_default())?;
    let fields = Fields::read(&mut reader, &context.bucket).await?;
    let key = fields.key()?.to_owned();
    context.record.lock().key.clone_from(&key);

    let signer = authenticate(&gateway, &fields).await?;
    context.admit(&signer)?;
    let sizes = allowed_sizes(&fields)?;
    let length = header(request_headers, CONTENT_LENGTH.as_str())?.and_then(|text| text.parse::<u64>().ok());
    // The file's size is not declared, but the rest of the form has a limit.
    let most_file_bytes = length.map(|length| length.saturating_sub(reader.bytes_read()));
    if most_file_bytes.is_some_and(|bytes| bytes.saturating_sub(MAX_BYTES_AROUND_FILE) > *sizes.end()) {
        return Err(too_large(*sizes.end()));
    }

    let headers = fields.put_headers(request_headers)?;
    Operation::PostObject.check_supported(&context.query, &headers)?;
    let call = Call::new(gateway, context, &signer, Operation::PostObject, key, headers)?;
    let payload = Payload { body: reply::stream(file(reader, sizes)), trailers: None };
    store(&call, &fields, payload, most_file_bytes).await.map_err(|error| call.explain(error))
}

async fn authenticate(gateway: &Gateway, fields: &Fields) -> Result<Signer> {
    let Some(claim) = FormClaim::of(|name| fields.get(name), now_ms())? else { return Ok(Signer::default()) };
    let credentials = gateway.credentials(claim.access_key()).await?;
    claim.verify(&credentials, now_ms())
}

/// Checks the fields against the form's policy, if it has one, and returns the sizes that the file may have.
fn allowed_sizes(fields: &Fields) -> Result<RangeInclusive<u64>> {
    let Some(policy) = fields.get("policy") else { return Ok(0..=MAX_BODY_BYTES) };
    let policy = FormPolicy::decode(policy)?;
    policy.check(fields, now_ms())?;
    Ok(policy.min_bytes..=policy.max_bytes.min(MAX_BODY_BYTES))
}

/// Streams the file. The stream ends well only if the file has an allowed size and the form is complete.
fn file(reader: FormReader<impl Source>, sizes: RangeInclusive<u64>) -> impl Stream<Item = Result<Bytes>> {
    let (min_bytes, max_bytes) = sizes.into_inner();
    stream::try_unfold((reader, 0), move |(mut reader, size)| async move {
        let Some(piece) = reader.next_piece().await? else {
            reader.finish().await?;
            return if size < min_bytes { Err(too_small(size, min_bytes)) } else { Ok(None) };
        };
        let size = size + piece.len() as u64;
        if size > max_bytes { Err(too_large(max_bytes)) } else { Ok(Some((piece, (reader, size)))) }
    })
}

async fn store(call: &Call, fields: &Fields, payload: Payload, most_bytes: Option<u64>) -> Result<Reply> {
    let declared = DeclaredChecksums::of(call)?;
    // Many strangers may hold one signer's forms, so no length is given, and OM is asked even about a small file.
    let object = NewObject::of_request(call, None).await?;
    let code = object.code_for(call, most_bytes.unwrap_or(u64::MAX));
    let stored = upload::store_body(call, payload, &declared, &object.protection, code).await?;
    let content = &stored.content;
    let mut reply = success::reply(fields, &call.target, &call.object_url(), &reply::quoted(&content.etag))?;
    checksums::set_headers(&mut reply, content.checksum.as_ref(), &content.etag)?;
    object.commit(call, stored).await?.set_headers(call, &mut reply)?;
    Ok(reply)
}

fn too_large(max_bytes: u64) -> Error {
    let error = Code::EntityTooLarge.because(format!("the form allows a file of at most {max_bytes} bytes"));
    error.with("MaxSizeAllowed", max_bytes)
}

fn too_small(size: u64, min_bytes: u64) -> Error {
    let error = Code::EntityTooSmall.because(format!("the form needs a file of at least {min_bytes} bytes"));
    error.with("ProposedSize", size).with("MinSizeAllowed", min_bytes)
}
