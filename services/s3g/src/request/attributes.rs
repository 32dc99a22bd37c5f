//! The attributes that a client stores with an object: its headers, metadata, tags, ACL, storage class and lock.

use std::collections::HashSet;

use http::HeaderName;
use http::header::CONTENT_TYPE;
use ozone_core::limits::IMPORT_MARK;
use ozone_proto::{Acl, Attributes, Pair};

use super::call::Call;
use super::grants;
use super::object_lock::{self, Lock};
use crate::protocol::error::{Code, Result};
use crate::protocol::operations::{METADATA_PREFIX, Scope, TAGGING, WEBSITE_REDIRECT};
use crate::protocol::reply::{self, Reply};
use crate::protocol::storage_class;

/// The standard headers that are stored with an object. A read can override each with a `response-` parameter.
pub const STORED_HEADERS: [&str; 6] =
    ["cache-control", "content-disposition", "content-encoding", "content-language", "content-type", "expires"];
pub const DEFAULT_CONTENT_TYPE: &str = "binary/octet-stream";
const MAX_METADATA_BYTES: usize = 2 << 10;
const MAX_REDIRECT_BYTES: usize = 2 << 10;
pub const MAX_OBJECT_TAGS: usize = 10;
const MAX_TAG_NAME_CHARS: usize = 128;
const MAX_TAG_VALUE_CHARS: usize = 256;

/// Reads every attribute but the encryption, which also depends on the bucket.
pub fn from_request(call: &Call) -> Result<Attributes> {
    let Lock { retention, legal_hold } = Lock::from_headers(&call.headers)?;
    Ok(Attributes {
        headers: headers(call)?,
        metadata: metadata(call)?,
        tags: tags(call)?,
        acl: grants::from_headers(call, Scope::Object)?.map(|grants| Acl { grants, ..Acl::default() }),
        storage_class: storage_class::to_stored(&call.header(storage_class::HEADER)?.unwrap_or_default())?,
        retention,
        legal_hold: legal_hold.into(),
        encryption: None,
    })
}

fn headers(call: &Call) -> Result<Vec<Pair>> {
    let mut pairs = Vec::new();
    for name in STORED_HEADERS.into_iter().chain([IMPORT_MARK]) {
        let mut value = call.header(name)?.unwrap_or_default().into_owned();
        if name == "content-encoding" {
            // `aws-chunked` describes the request's framing and not the object, so it is not stored.
            let kept = value.split(',').filter(|coding| !coding.trim().eq_ignore_ascii_case("aws-chunked"));
            value = kept.collect::<Vec<_>>().join(",").trim().to_owned();
        }
        if !value.is_empty() {
            pairs.push(Pair { name: name.to_owned(), value });
        }
    }
    pairs.extend(website_redirect(call)?);
    Ok(pairs)
}

/// Reads the redirect that a website would answer with. No bucket is a website, so it is only stored, as on AWS.
fn website_redirect(call: &Call) -> Result<Option<Pair>> {
    let Some(location) = call.header(WEBSITE_REDIRECT)?.filter(|location| !location.is_empty()) else {
        return Ok(None);
    };
    if location.len() > MAX_REDIRECT_BYTES
        || !["/", "http://", "https://"].iter().any(|start| location.starts_with(start))
    {
        let rule = format!("start with /, http:// or https://, and take at most {MAX_REDIRECT_BYTES} bytes");
        return Err(Code::InvalidRedirectLocation.because(format!("{WEBSITE_REDIRECT} must {rule}")));
    }
    Ok(Some(Pair { name: WEBSITE_REDIRECT.to_owned(), value: location.into_owned() }))
}

fn metadata(call: &Call) -> Result<Vec<Pair>> {
    let mut pairs = Vec::new();
    for header in call.headers.keys().map(HeaderName::as_str) {
        if let Some(name) = header.strip_prefix(METADATA_PREFIX) {
            pairs.push(Pair { name: name.to_owned(), value: call.header(header)?.unwrap_or_default().into_owned() });
        }
    }
    let size: usize = pairs.iter().map(|pair| pair.name.len() + pair.value.len()).sum();
    if size > MAX_METADATA_BYTES {
        return Err(Code::MetadataTooLarge
            .because(format!("metadata may take at most {MAX_METADATA_BYTES} bytes"))
            .with("Size", size)
            .with("MaxSizeAllowed", MAX_METADATA_BYTES));
    }
    Ok(pairs)
}

fn tags(call: &Call) -> Result<Vec<Pair>> {
    let text = call.header(TAGGING)?.unwrap_or_default();
    checked_tags(form_urlencoded::parse(text.as_bytes()).into_owned(), MAX_OBJECT_TAGS)
}

/// Validates the tags of an object or a bucket, and returns them sorted by name.
pub fn checked_tags(tags: impl Iterator<Item = (String, String)>, max_tags: usize) -> Result<Vec<Pair>> {
    let mut tags: Vec<_> = tags.map(|(name, value)| Pair { name, value }).collect();
    let fits = |text: &str, most| text.chars().count() <= most && !text.contains(char::is_control);
    let fault = if tags.len() > max_tags {
        format!("there may be at most {max_tags} tags")
    } else if !tags.iter().all(|tag| !tag.name.is_empty() && fits(&tag.name, MAX_TAG_NAME_CHARS)) {
        format!("a tag's key takes 1 to {MAX_TAG_NAME_CHARS} printable characters")
    } else if !tags.iter().all(|tag| fits(&tag.value, MAX_TAG_VALUE_CHARS)) {
        format!("a tag's value takes at most {MAX_TAG_VALUE_CHARS} printable characters")
    } else if tags.iter().map(|tag| &tag.name).collect::<HashSet<_>>().len() < tags.len() {
        "two tags have the same key".to_owned()
    } else {
        tags.sort_by(|a, b| a.name.cmp(&b.name));
        return Ok(tags);
    };
    Err(Code::InvalidTag.because(fault))
}

/// Writes tags in the form of the header `x-amz-tagging`.
pub fn tags_text(tags: &[Pair]) -> String {
    let pairs = tags.iter().map(|tag| (&tag.name, &tag.value));
    form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish()
}

/// Sets the response headers that carry an object's attributes.
pub fn set_headers(reply: &mut Reply, attributes: &Attributes) -> Result {
    reply::set(reply, CONTENT_TYPE, DEFAULT_CONTENT_TYPE)?;
    for (prefix, pairs) in [("", &attributes.headers), (METADATA_PREFIX, &attributes.metadata)] {
        for Pair { name, value } in pairs {
            let name = HeaderName::try_from(format!("{prefix}{name}"));
            reply::set(reply, name.map_err(|cause| Code::InternalError.because(cause))?, value)?;
        }
    }
    if !attributes.storage_class.is_empty() {
        reply::set(reply, storage_class::HEADER, &attributes.storage_class)?;
    }
    if !attributes.tags.is_empty() {
        reply::set(reply, "x-amz-tagging-count", attributes.tags.len().to_string())?;
    }
    object_lock::set_headers(reply, attributes)
}
