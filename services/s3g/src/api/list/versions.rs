//! Lists the versions and delete markers of a bucket's keys.

use ozone_proto::{ListRequest, ListVersionsResponse, NULL_VERSION};
use s3s::dto;

use super::Listing;
use super::entries::{Entry, Page};
use crate::protocol::error::{Code, Result};
use crate::protocol::reply::{self, Reply};
use crate::protocol::version_headers::checked_version;
use crate::request::call::Call;

const MARKER: &str = "version-id-marker";

pub async fn list(call: &Call) -> Result<Reply> {
    let listing = Listing::of(call, "max-keys")?;
    let after = listing.given("key-marker");
    let after_version_id = checked_version(MARKER, call.query(MARKER).filter(|marker| !marker.is_empty()))?;
    if after.is_empty() && !["", NULL_VERSION].contains(&after_version_id.as_str()) {
        return Err(Code::InvalidArgument
            .because(format!("a {MARKER} needs a key-marker"))
            .with_argument(MARKER, &after_version_id));
    }
    let page = call.gateway.om.list_versions(ListRequest { after_version_id, ..listing.request(after) }).await?;
    let page = if listing.limit == 0 { ListVersionsResponse::default() } else { page };
    let head = dto::ListObjectVersionsOutput {
        name: Some(call.target.bucket.clone()),
        prefix: listing.echo("prefix"),
        delimiter: listing.delimiter(),
        key_marker: listing.echo("key-marker"),
        version_id_marker: Some(listing.given(MARKER)),
        max_keys: Some(listing.limit as i32),
        encoding_type: listing.encoding_type(),
        is_truncated: Some(page.truncated),
        next_key_marker: listing.encode(page.last).filter(|_| page.truncated),
        next_version_id_marker: Some(page.last_version_id).filter(|id| page.truncated && !id.is_empty()),
        common_prefixes: listing.prefixes(page.prefixes),
        ..Default::default()
    };
    let entries = page.versions.iter().map(Entry::of_version).collect::<Result<_>>()?;
    let url_encoded = listing.url_encoded;
    reply::xml(&Page { root_name: "ListVersionsResult", head, entries, owner: Some(&page.owner), url_encoded })
}
