//! Lists a bucket's objects, versions and uploads. OM finds the entries; markers, tokens and URL encoding are made here.

mod entries;
pub mod versions;
mod with_attributes;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use ozone_core::limits::MAX_PAGE_ENTRIES;
use ozone_proto::{ListKeysResponse, ListRequest, ListUploadsResponse, ListedKey};
use s3s::dto;
use s3s::xml::SerializeContent;

use self::entries::{Entry, Page};
use super::acl;
use crate::payload::checksums;
use crate::protocol::error::{Code, Result};
use crate::protocol::reply::{self, Reply, url_encode};
use crate::protocol::storage_class;
use crate::request::call::{Call, number};

pub const MAX_COUNT: u32 = i32::MAX as u32;

pub fn encode_token(last: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(last)
}

pub fn decode_token(token: &str) -> Result<String> {
    let last = BASE64_URL_SAFE_NO_PAD.decode(token).ok().and_then(|bytes| String::from_utf8(bytes).ok());
    last.ok_or_else(|| Code::InvalidArgument.because("the continuation token is not one that a listing gave out"))
}

/// Parses a parameter such as `max-keys`. A client may ask for any number of entries, but gets at most one page.
pub fn page_size(name: &str, text: Option<&str>) -> Result<u32> {
    let wanted = text.filter(|text| !text.is_empty()).map(|text| number(name, text, 0..=MAX_COUNT));
    Ok(wanted.transpose()?.unwrap_or(MAX_COUNT).min(MAX_PAGE_ENTRIES))
}

/// The parameters that all listings share.
struct Listing<'a> {
    call: &'a Call,
    limit: u32,
    url_encoded: bool,
}

impl<'a> Listing<'a> {
    fn of(call: &'a Call, limit_name: &str) -> Result<Self> {
        let url_encoded = match call.query("encoding-type") {
            None | Some("") => false,
            Some(dto::EncodingType::URL) => true,
            Some(other) => {
                return Err(Code::InvalidArgument
                    .because("the only encoding-type is url")
                    .with_argument("encoding-type", other));
            }
        };
        Ok(Self { call, limit: page_size(limit_name, call.query(limit_name))?, url_encoded })
    }

    fn given(&self, name: &str) -> String {
        self.call.query(name).unwrap_or_default().to_owned()
    }

    /// Builds the request to OM. Even a listing with a limit of zero is sent, so that OM checks the bucket and the
    /// user.
    fn request(&self, after: String) -> ListRequest {
        ListRequest {
            target: Some(self.call.target.clone()),
            prefix: self.given("prefix"),
            delimiter: self.given("delimiter"),
            after,
            after_upload_id: self.given("upload-id-marker"),
            limit: self.limit.max(1),
            with_attributes: self.call.query("metadata") == Some("true") && self.call.operation.accepts("metadata"),
            after_version_id: String::new(),
        }
    }

    async fn keys(&self, after: String) -> Result<ListKeysResponse> {
        let page = self.call.gateway.om.list_keys(self.request(after)).await?;
        Ok(if self.limit == 0 { ListKeysResponse::default() } else { page })
    }

    fn encode(&self, text: String) -> Option<String> {
        Some(if self.url_encoded { url_encode(&text) } else { text })
    }

    fn echo(&self, name: &str) -> Option<String> {
        self.encode(self.given(name))
    }

    fn delimiter(&self) -> Option<String> {
        self.echo("delimiter").filter(|delimiter| !delimiter.is_empty())
    }

    fn encoding_type(&self) -> Option<dto::EncodingType> {
        self.url_encoded.then(|| dto::EncodingType::from_static(dto::EncodingType::URL))
    }

    fn prefixes(&self, prefixes: Vec<String>) -> Option<Vec<dto::CommonPrefix>> {
        Some(prefixes.into_iter().map(|prefix| dto::CommonPrefix { prefix: self.encode(prefix) }).collect())
    }

    /// Answers with a page of objects. `head` is the document without them.
    fn reply(&self, head: impl SerializeContent, keys: &[ListedKey], owner: Option<&str>) -> Result<Reply> {
        let entries = keys.iter().map(Entry::of_object).collect::<Result<_>>()?;
        reply::xml(&Page { root_name: "ListBucketResult", head, entries, owner, url_encoded: self.url_encoded })
    }
}

pub async fn objects(call: &Call) -> Result<Reply> {
    let listing = Listing::of(call, "max-keys")?;
    let page = listing.keys(listing.given("marker")).await?;
    let head = dto::ListObjectsOutput {
        name: Some(call.target.bucket.clone()),
        prefix: listing.echo("prefix"),
        delimiter: listing.delimiter(),
        marker: listing.echo("marker"),
        max_keys: Some(listing.limit as i32),
        encoding_type: listing.encoding_type(),
        is_truncated: Some(page.truncated),
        next_marker: listing.encode(page.last).filter(|_| page.truncated),
        common_prefixes: listing.prefixes(page.prefixes),
        ..Default::default()
    };
    listing.reply(head, &page.keys, Some(&page.owner))
}

pub async fn objects_v2(call: &Call) -> Result<Reply> {
    if call.query("list-type") != Some("2") {
        return Err(Code::InvalidArgument.because("the only list-type is 2"));
    }
    let listing = Listing::of(call, "max-keys")?;
    let token = call.query("continuation-token");
    let after = token.filter(|token| !token.is_empty()).map(decode_token).transpose()?;
    let page = listing.keys(after.unwrap_or_else(|| listing.given("start-after"))).await?;
    let owner = call.query("fetch-owner").filter(|fetch| fetch.eq_ignore_ascii_case("true")).map(|_| &*page.owner);
    let head = dto::ListObjectsV2Output {
        name: Some(call.target.bucket.clone()),
        prefix: listing.echo("prefix"),
        delimiter: listing.delimiter(),
        start_after: call.query("start-after").and_then(|_| listing.echo("start-after")),
        continuation_token: token.map(str::to_owned),
        max_keys: Some(listing.limit as i32),
        encoding_type: listing.encoding_type(),
        key_count: Some((page.keys.len() + page.prefixes.len()) as i32),
        is_truncated: Some(page.truncated),
        next_continuation_token: page.truncated.then(|| encode_token(&page.last)),
        common_prefixes: listing.prefixes(page.prefixes),
        ..Default::default()
    };
    listing.reply(head, &page.keys, owner)
}

pub async fn uploads(call: &Call) -> Result<Reply> {
    let listing = Listing::of(call, "max-uploads")?;
    let page = call.gateway.om.list_uploads(listing.request(listing.given("key-marker"))).await?;
    let page = if listing.limit == 0 { ListUploadsResponse::default() } else { page };
    let uploads = page.uploads.into_iter().map(|upload| {
        let attributes = upload.attributes.unwrap_or_default();
        dto::MultipartUpload {
            key: listing.encode(upload.key),
            upload_id: Some(upload.id),
            initiated: Some(reply::timestamp(upload.created_at_ms)),
            initiator: reply::initiator(upload.initiator),
            owner: reply::owner(acl::owner_of(attributes.acl.as_ref(), &page.owner)),
            checksum_algorithm: checksums::xml_algorithm(upload.checksum.as_ref()),
            checksum_type: checksums::xml_type(upload.checksum.as_ref()),
            storage_class: storage_class::to_xml(&attributes.storage_class),
        }
    });
    reply::xml(&dto::ListMultipartUploadsOutput {
        bucket: Some(call.target.bucket.clone()),
        prefix: listing.echo("prefix"),
        delimiter: listing.delimiter(),
        key_marker: listing.echo("key-marker"),
        upload_id_marker: Some(listing.given("upload-id-marker")),
        max_uploads: Some(listing.limit as i32),
        encoding_type: listing.encoding_type(),
        is_truncated: Some(page.truncated),
        next_key_marker: listing.encode(page.last).filter(|_| page.truncated),
        next_upload_id_marker: page.truncated.then_some(page.last_upload_id),
        uploads: Some(uploads.collect()),
        common_prefixes: listing.prefixes(page.prefixes),
        request_charged: None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fuzzed_continuation_token_is_refused_or_the_one_for_its_key() {
        let samples = ["a", "photos/한/+ %41"].map(encode_token);
        ozone_fuzz::fuzz(50_000, &samples.each_ref().map(|token| token.as_bytes()), |input| {
            let token = String::from_utf8_lossy(input);
            decode_token(&token).inspect(|key| assert_eq!(encode_token(key), token)).is_ok()
        });
    }
}
