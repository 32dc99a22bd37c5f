//! Everything about an object but its bytes.

use std::collections::BTreeMap;

use http::HeaderMap;
use ozone_core::limits::IMPORT_MARK;
use ozone_s3_client::{Error, Request, S3Client, bare_etag, encode_value};

use super::lock::Lock;
use crate::import::acl::PublicGrants;
use crate::import::report::Loss;
use crate::import::settings::Tagging;

const METADATA_PREFIX: &str = "x-amz-meta-";
pub const ENCRYPTION_HEADER: &str = "x-amz-server-side-encryption";
pub const CLASS_HEADER: &str = "x-amz-storage-class";
const CARRIED_HEADERS: [&str; 8] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
    "x-amz-website-redirect-location",
    CLASS_HEADER,
];
/// The storage classes that are kept. The gateway refuses those for archives.
const CARRIED_CLASSES: [&str; 5] =
    ["GLACIER_IR", "INTELLIGENT_TIERING", "ONEZONE_IA", "REDUCED_REDUNDANCY", "STANDARD_IA"];

#[derive(Clone, Debug, Default)]
pub struct Description {
    /// The ETag has no quotes.
    pub etag: String,
    pub size: u64,
    /// The header Last-Modified, as the store has sent it.
    pub modified: String,
    /// The standard headers, the metadata and the storage class.
    pub headers: BTreeMap<String, String>,
    pub tags: BTreeMap<String, String>,
    pub grants: PublicGrants,
    /// The value of [`IMPORT_MARK`], or an empty string.
    pub mark: String,
    pub lock: Lock,
    pub is_encrypted: bool,
    /// Whether the object is encrypted with a KMS key, which makes its ETag random. Under AES256 it stays an MD5.
    pub has_random_etag: bool,
    pub losses: Vec<Loss>,
}

/// Returns a header's values joined by commas, or `None` if they are not UTF-8. An absent header is empty.
pub fn header_text(headers: &HeaderMap, name: &str) -> Option<String> {
    let values = headers.get_all(name).iter().map(|value| str::from_utf8(value.as_bytes()).ok());
    Some(values.collect::<Option<Vec<_>>>()?.join(","))
}

impl Description {
    /// Describes the object by HEAD, which shows neither its tags nor its ACL. Returns `None` if it does not exist.
    pub async fn head(client: &S3Client, head: &Request) -> Result<Option<Self>, Error> {
        match client.send(head).await {
            Err(error) if error.status() == Some(404) => Ok(None),
            answer => Self::from_headers(answer?.headers()).map(Some),
        }
    }

    fn from_headers(headers: &HeaderMap) -> Result<Self, Error> {
        let text = |name: &str| header_text(headers, name).unwrap_or_default();
        let mut description = Self {
            etag: Some(bare_etag(&text("etag")))
                .filter(|etag| !etag.is_empty())
                .ok_or(Error::Malformed("an object has no ETag"))?,
            size: text("content-length").parse().map_err(|_| Error::Malformed("an object has no length"))?,
            modified: text("last-modified"),
            mark: text(IMPORT_MARK),
            lock: Lock::from_headers(text)?,
            is_encrypted: !text(ENCRYPTION_HEADER).is_empty(),
            has_random_etag: text(ENCRYPTION_HEADER).starts_with("aws:kms"),
            ..Self::default()
        };
        for name in headers.keys().map(http::HeaderName::as_str) {
            if name.starts_with(METADATA_PREFIX) || CARRIED_HEADERS.contains(&name) {
                description.add_header(name, header_text(headers, name));
            }
        }
        if !text("x-amz-missing-meta").is_empty() {
            description.losses.push(Loss::new("headers", "the source does not show some of its metadata"));
        }
        Ok(description)
    }

    fn add_header(&mut self, name: &str, value: Option<String>) {
        let Some(mut value) = value else {
            return self.losses.push(Loss::new("headers", format!("{name} is left out, because it is not UTF-8")));
        };
        if name == "content-encoding" {
            // Some stores keep `aws-chunked`, which only described the request that wrote the object.
            let codings = value.split(',').filter(|coding| !coding.trim().eq_ignore_ascii_case("aws-chunked"));
            value = codings.collect::<Vec<_>>().join(",").trim().to_owned();
        }
        if name == CLASS_HEADER && !CARRIED_CLASSES.contains(&&*value) {
            let detail = format!("it has the class {value} at the source, and STANDARD here");
            self.losses.extend((value != "STANDARD").then(|| Loss::new("storage-class", detail)));
        } else if !value.is_empty() || name.starts_with(METADATA_PREFIX) {
            self.headers.insert(name.to_owned(), value);
        }
    }

    /// The headers that give an object these headers, tags and grants.
    pub fn to_headers(&self) -> Vec<(String, String)> {
        let tags = self.tags.iter().map(|(key, value)| format!("{}={}", encode_value(key), encode_value(value)));
        let tags = (!self.tags.is_empty()).then(|| ("x-amz-tagging".to_owned(), tags.collect::<Vec<_>>().join("&")));
        self.headers.clone().into_iter().chain(tags).chain(self.grants.headers()).collect()
    }
}

/// Always asks, because not every store says in the answer to a HEAD whether an object has tags.
pub async fn read_tags(client: &S3Client, get: Request) -> Result<BTreeMap<String, String>, Error> {
    match client.fetch::<Tagging>(&get.query("tagging", "")).await {
        Err(error) if error.is_unsupported() => Ok(BTreeMap::new()),
        Err(Error::Refused { code, .. }) if code == "NoSuchTagSet" => Ok(BTreeMap::new()),
        read => read.map(Tagging::pairs),
    }
}

#[cfg(test)]
mod tests {
    use http::HeaderValue;

    use super::*;

    #[test]
    fn a_header_is_carried_over_or_reported_or_of_no_interest() {
        for (name, value, carried, lost) in [
            ("x-amz-meta-note", "é  x".as_bytes(), Some("é  x"), None),
            ("x-amz-meta-note", b"", Some(""), None),
            ("x-amz-meta-note", b"\xe9", None, Some("headers")),
            ("content-encoding", b"aws-chunked, gzip", Some("gzip"), None),
            ("content-encoding", b"aws-chunked", None, None),
            (CLASS_HEADER, b"STANDARD", None, None),
            (CLASS_HEADER, b"REDUCED_REDUNDANCY", Some("REDUCED_REDUNDANCY"), None),
            (CLASS_HEADER, b"WARM-TIER", None, Some("storage-class")),
            (CLASS_HEADER, b"GLACIER_IR", Some("GLACIER_IR"), None),
            (CLASS_HEADER, b"GLACIER", None, Some("storage-class")),
            ("x-amz-missing-meta", b"1", None, Some("headers")),
            ("x-amz-request-id", b"1", None, None),
        ] {
            let mut headers = HeaderMap::new();
            for (name, value) in [("etag", &b"\"e\""[..]), ("content-length", b"3"), (name, value)] {
                headers.insert(name, HeaderValue::from_bytes(value).unwrap());
            }
            let description = Description::from_headers(&headers).unwrap();
            let kinds: Vec<_> = description.losses.iter().map(|loss| loss.kind).collect();
            assert_eq!(description.headers.get(name).map(String::as_str), carried, "{name}");
            assert_eq!(kinds, Vec::from_iter(lost), "{name}");
        }
    }
}
