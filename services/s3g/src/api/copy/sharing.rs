//! Asks OM whether keys may share blocks yet, and commits the copies that do.

use std::sync::atomic::Ordering;

use ozone_core::version::Feature;
use ozone_proto::write_request::Operation;
use ozone_proto::{Reason, WriteResponse};

use crate::protocol::error::Result;
use crate::request::call::Call;

/// Whether OM lets keys share blocks. Once it does, this makes no further calls.
pub async fn is_enabled(call: &Call) -> Result<bool> {
    if call.gateway.shares_blocks.load(Ordering::Relaxed) {
        return Ok(true);
    }
    let is_on = call.gateway.om.has_feature(Feature::SHARED_BLOCKS).await?;
    call.gateway.shares_blocks.fetch_or(is_on, Ordering::Relaxed);
    Ok(is_on)
}

/// Commits a copy that shares blocks. Returns `None` if OM refuses to share them.
///
/// An unknown outcome is an error and never `None`: the copy may have been applied, so moving the bytes could apply it
/// a second time.
pub async fn commit(call: &Call, copy: Operation) -> Result<Option<WriteResponse>> {
    match call.gateway.write(call.target.clone(), copy).await {
        Ok(response) => Ok(Some(response)),
        Err(refusal) if matches!(refusal.reason(), Reason::NotShareable | Reason::EncryptionRequired) => Ok(None),
        Err(refusal) if refusal.reason() == Reason::NotFinalized => {
            call.gateway.shares_blocks.store(false, Ordering::Relaxed);
            Ok(None)
        }
        Err(refusal) => Err(refusal.into()),
    }
}
