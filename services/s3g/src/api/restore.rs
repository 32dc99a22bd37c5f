//! Answers RestoreObject. Every class here can be read at once, so the answer is the one that AWS has for such objects.

use ozone_core::limits::KIB;

use crate::payload::declared_checksums::DeclaredChecksums;
use crate::payload::document;
use crate::payload::upload::Payload;
use crate::protocol::error::{Code, Result};
use crate::protocol::reply::Reply;
use crate::protocol::storage_class;
use crate::request::call::Call;

const MAX_BODY_BYTES: u64 = 64 * KIB;

pub async fn object(call: &Call, payload: Payload) -> Result<Reply> {
    // The body is read only so that the connection can be used again.
    document::read_with(call, payload, &DeclaredChecksums::of(call)?, MAX_BODY_BYTES, Ok).await?;
    let attributes = call.gateway.om.key_head(call.target.clone()).await?.attributes.unwrap_or_default();
    // The message starts with AWS's words, because the code also has other meanings there.
    Err(Code::InvalidObjectState
        .because("Restore is not allowed for the object's current storage class, which can be read at once")
        .with("StorageClass", storage_class::name(&attributes.storage_class)))
}
