//! Reads a request's headers, and tells from them how its body is framed.

use std::borrow::Cow;

use http::HeaderMap;

use super::error::{Code, Result};

pub const AMZ: &str = "x-amz-";
pub const PAYLOAD_HASH: &str = "x-amz-content-sha256";

/// Returns a header's value as text. Repeated headers are joined with commas, as HTTP specifies.
pub fn header<'a>(headers: &'a HeaderMap, name: &str) -> Result<Option<Cow<'a, str>>> {
    headers.get_all(name).iter().try_fold(None, |earlier, value| {
        let text = str::from_utf8(value.as_bytes())
            .map_err(|_| Code::InvalidArgument.because(format!("the header {name} is not UTF-8")))?;
        Ok(Some(earlier.map_or(Cow::Borrowed(text), |earlier| Cow::Owned(format!("{earlier},{text}")))))
    })
}

pub fn is_aws_chunked(headers: &HeaderMap) -> bool {
    headers.get(PAYLOAD_HASH).is_some_and(|hash| hash.as_bytes().starts_with(b"STREAMING-"))
}

pub fn has_signed_chunks(headers: &HeaderMap) -> bool {
    headers.get(PAYLOAD_HASH).is_some_and(|hash| hash.as_bytes().starts_with(b"STREAMING-AWS4-"))
}
