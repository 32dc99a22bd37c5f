//! The header that names the source of a rename.
//!
//! Clients write it as `/BUCKET/KEY`, `BUCKET/KEY`, `/KEY` or `KEY`, and SDKs leave the encoding to their callers, so one
//! value can stand for several keys. The key that moves never depends on which objects exist, or a repeated request could
//! move a second object. But the rename is refused if another of those keys exists, since the caller may have meant it.

use std::borrow::Cow;

use ozone_core::limits::MAX_KEY_BYTES;
use ozone_proto::Reason;
use percent_encoding::percent_decode_str;

use super::call::Call;
use super::copy_source::SourceName;
use crate::protocol::error::{Code, Error, Result};
use crate::protocol::operations::{Operation, RENAME_SOURCE};

/// The product in Mountpoint's `User-Agent`. Mountpoint sends the bare key, whatever it looks like.
const MOUNTPOINT: &[u8] = b"mountpoint-s3-client/";

pub struct RenameSource {
    /// The key that the request renames.
    pub key: String,
    /// The keys for which a client could have sent the same value. There are at most three.
    other_keys: Vec<String>,
}

fn invalid(message: String) -> Error {
    Code::InvalidArgument.because(message).with("ArgumentName", RENAME_SOURCE)
}

impl RenameSource {
    pub fn of(call: &Call) -> Result<Self> {
        let text = call.header(RENAME_SOURCE)?.unwrap_or_default();
        let agent = call.headers.get("user-agent").map_or(&[][..], |agent| agent.as_bytes());
        // The holder of a presigned URL chooses the `User-Agent`, and must not choose the source with it.
        let is_bare = !call.is_presigned && agent.split(|byte| *byte == b' ').any(|word| word.starts_with(MOUNTPOINT));
        let source = match is_bare {
            true => Self { key: text.into_owned(), other_keys: Vec::new() },
            false => Self::read(&text, &call.target.bucket),
        };
        match source.key.len() {
            0 => Err(invalid(format!("{RENAME_SOURCE} must name a key of this bucket, as /BUCKET/KEY, URL-encoded"))),
            1..=MAX_KEY_BYTES => Ok(source),
            _ => Err(Code::KeyTooLongError.because(format!("the source's key may take at most {MAX_KEY_BYTES} bytes"))),
        }
    }

    /// The reading that AWS documents comes first: encoded, and with the bucket.
    fn read(text: &str, bucket: &str) -> Self {
        let decoded = decode(text).unwrap_or(Cow::Borrowed(text));
        let (key, whole) = keys_in(&decoded, bucket);
        let mut others = Vec::from_iter(whole);
        // If even the slash before the bucket is encoded, the caller has certainly used an encoder.
        if text.starts_with('/') || whole.is_some() {
            let (literal, whole) = keys_in(text, bucket);
            others.extend([literal].into_iter().chain(whole));
        }
        others.retain(|other| *other != key && (1..=MAX_KEY_BYTES).contains(&other.len()));
        others.sort_unstable();
        others.dedup();
        Self { key: key.to_owned(), other_keys: others.into_iter().map(str::to_owned).collect() }
    }

    /// Fails if the value can also stand for another key that exists. That key is looked up with the caller's rights, so
    /// the refusal reveals nothing.
    pub async fn check_unambiguous(&self, call: &Call) -> Result {
        for other in &self.other_keys {
            let name = SourceName { bucket: call.target.bucket.clone(), key: other.clone(), version_id: String::new() };
            let exists = match call.gateway.om.path(call.source_target(Operation::GetPath, name)?).await {
                Ok(status) => status.file.is_some() || other.ends_with('/'),
                Err(refusal) if matches!(refusal.reason(), Reason::NoSuchKey | Reason::AccessDenied) => false,
                Err(refusal) => return Err(refusal.into()),
            };
            if exists {
                return Err(invalid(format!(
                    "{RENAME_SOURCE} can mean the key \"{}\" or the key \"{other}\": send /BUCKET/KEY URL-encoded, with \
                     each slash as %2F",
                    self.key
                )));
            }
        }
        Ok(())
    }
}

/// Returns the key after any leading slash and bucket. Unless the path has both, it also returns the whole path, which
/// may be a bare key.
fn keys_in<'a>(path: &'a str, bucket: &str) -> (&'a str, Option<&'a str>) {
    let relative = path.strip_prefix('/').unwrap_or(path);
    match relative.strip_prefix(bucket).and_then(|rest| rest.strip_prefix('/')) {
        Some(key) if path.starts_with('/') => (key, None),
        key => (key.unwrap_or(relative), Some(path)),
    }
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
            assert_eq!(RenameSource::read(text, "data").key, expected, "{text}");
        }
    }

    #[test]
    fn the_other_keys_are_those_that_a_caller_without_an_encoder_or_a_bucket_could_mean() {
        for (text, expected) in [
            ("a/b", &[][..]),
            ("/data/a/b", &[]),
            ("100%", &[]),
            ("/a", &["/a"]),
            ("data/a", &["data/a"]),
            ("a%20b", &["a%20b"]),
            ("/data/a%20b", &["a%20b"]),
            ("data/a%20b", &["a%20b", "data/a b", "data/a%20b"]),
        ] {
            assert_eq!(RenameSource::read(text, "data").other_keys, expected, "{text}");
        }
    }

    #[test]
    fn the_full_form_names_any_key_and_with_encoded_slashes_no_other() {
        for key in ["data/a", "/a", "/data/a", "a%20b", "a +b", "한/x", "a?versionId=null", " "] {
            let text = url_encode(&format!("/data/{key}"));
            assert_eq!(RenameSource::read(&text, "data").key, key);
            let exact = RenameSource::read(&text.replace('/', "%2F"), "data");
            assert_eq!((exact.key.as_str(), exact.other_keys.len()), (key, 0));
        }
    }
}
