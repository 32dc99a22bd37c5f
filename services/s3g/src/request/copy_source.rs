//! The header that names the source of a copy.

use http::HeaderMap;
use ozone_proto::{Reason, Refusal, Target};
use s3s::dto;

use crate::protocol::error::{Code, Error, Result};
use crate::protocol::headers::header;
use crate::protocol::operations::COPY_SOURCE;
use crate::protocol::version_headers::checked_version;

/// The decoded names of the object that a copy reads.
pub struct SourceName {
    pub bucket: String,
    pub key: String,
    /// This is empty for the current version.
    pub version_id: String,
}

pub fn parse(headers: &HeaderMap) -> Result<SourceName> {
    // AWS reads a plus as a space here, and s5cmd relies on that.
    let source = header(headers, COPY_SOURCE)?.unwrap_or_default().replace('+', "%20");
    match dto::CopySource::parse(&source) {
        Ok(dto::CopySource::Bucket { bucket, key, version_id }) if !key.is_empty() => {
            let version_id = checked_version("versionId", version_id.as_deref())?;
            Ok(SourceName { bucket: bucket.into(), key: key.into(), version_id })
        }
        Ok(dto::CopySource::Bucket { .. }) | Err(_) => Err(Code::InvalidArgument
            .because(format!("{COPY_SOURCE} must be BUCKET/KEY, URL-encoded"))
            .with("ArgumentName", COPY_SOURCE)),
        Ok(_) => Err(Error::unsupported("a copy from an access point")),
    }
}

/// The error for a source that OM refuses. It has no headers about a delete marker, because a client would take those
/// for the copy's own.
pub fn explain(refusal: Refusal, source: &Target) -> Error {
    match refusal.reason() {
        Reason::DeleteMarker => Code::InvalidRequest.because("the source of a copy cannot be a delete marker"),
        _ => Error::from(Refusal { marker: None, ..refusal }).about(source),
    }
}
