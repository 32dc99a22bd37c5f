//! The header that names the source of a rename.
//!
//! Clients write it as `/BUCKET/KEY`, `BUCKET/KEY`, `/KEY` or `KEY`, and SDKs leave the encoding to their callers. The
//! reading never depends on which objects exist. Otherwise a repeated request could move a second object.

use std::borrow::Cow;

use ozone_core::limits::MAX_KEY_BYTES;
use percent_encoding::percent_decode_str;

use super::call::Call;
use crate::protocol::error::{Code, Result};
use crate::protocol::operations::RENAME_SOURCE;

/// The product in Mountpoint's `User-Agent`. Mountpoint sends the bare key, whatever it looks like.
const MOUNTPOINT: &[u8] = b"mountpoint-s3-client/";

/// Returns the key that the request renames.
pub fn parse(call: &Call) -> Result<String> {
    let text = call.header(RENAME_SOURCE)?.unwrap_or_default();
    let agent = call.headers.get("user-agent").map_or(&[][..], |agent| agent.as_bytes());
    // The holder of a presigned URL chooses the `User-Agent`, and must not choose the source with it.
    let is_bare = !call.is_presigned && agent.split(|byte| *byte == b' ').any(|word| word.starts_with(MOUNTPOINT));
    let key = if is_bare { text.into_owned() } else { key_in(&text, &call.target.bucket) };
    match key.len() {
        0 => Err(Code::InvalidArgument
            .because(format!("{RENAME_SOURCE} must name a key of this bucket, as /BUCKET/KEY, URL-encoded"))
            .with("ArgumentName", RENAME_SOURCE)),
        1..=MAX_KEY_BYTES => Ok(key),
        _ => Err(Code::KeyTooLongError.because(format!("the source's key may take at most {MAX_KEY_BYTES} bytes"))),
    }
}

/// Where two readings are possible, the one that AWS documents wins: encoded, and with the bucket.
fn key_in(text: &str, bucket: &str) -> String {
    let decoded = decode(text).unwrap_or(Cow::Borrowed(text));
    let path = decoded.strip_prefix('/').unwrap_or(&decoded);
    path.strip_prefix(bucket).and_then(|rest| rest.strip_prefix('/')).unwrap_or(path).to_owned()
}

/// Decodes the text, unless no encoder could have written it. A plus stays a plus, as in a URL's path.
fn decode(text: &str) -> Option<Cow<'_, str>> {
    let is_escape = |rest: &str| rest.as_bytes().get(..2).is_some_and(|pair| pair.iter().all(u8::is_ascii_hexdigit));
    let is_encoded = text.bytes().all(|byte| byte.is_ascii_graphic()) && text.split('%').skip(1).all(is_escape);
    percent_decode_str(text).decode_utf8().ok().filter(|_| is_encoded)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::reply::url_encode;

    #[test]
    fn a_source_is_read_with_or_without_its_bucket_and_its_encoding() {
        for (text, expected) in [
            ("a/b", "a/b"),
            ("/a/b", "a/b"),
            ("data/a/b", "a/b"),
            ("/data/a/b/", "a/b/"),
            ("data%2Fa%2Fb", "a/b"),
            ("data", "data"),
            ("database/a", "database/a"),
            ("/data/", ""),
            ("a+b", "a+b"),
            ("a%20b%2B", "a b+"),
            ("%2541", "%41"),
            // No encoder writes these, so they are taken as they are.
            ("100%", "100%"),
            ("%test%20", "%test%20"),
            ("at=2030-01-31 00%3A00", "at=2030-01-31 00%3A00"),
            ("한%20", "한%20"),
            ("%ff", "%ff"),
        ] {
            assert_eq!(key_in(text, "data"), expected, "{text}");
        }
    }

    #[test]
    fn the_full_form_names_any_key() {
        for key in ["data/a", "/a", "/data/a", "a%20b", "a +b", "한/x", "a?versionId=null", " "] {
            assert_eq!(key_in(&url_encode(&format!("/data/{key}")), "data"), key);
        }
    }
}
