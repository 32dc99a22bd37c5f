//! Lists the versions and delete markers of a bucket's keys.

use std::io::Write;

use ozone_proto::{ListRequest, ListVersionsResponse, ListedVersion, NULL_VERSION};
use s3s::dto;
use s3s::xml::{SerResult, SerializeContent, Serializer};

use super::Listing;
use super::with_attributes::{Entry, Page};
use crate::protocol::error::{Code, Result, required};
use crate::protocol::reply::{self, Reply};
use crate::protocol::storage_class;
use crate::protocol::version_headers::checked_version;
use crate::request::call::Call;

const MARKER: &str = "version-id-marker";

/// s3s would write all delete markers apart from the versions, but clients rely on one order for both.
enum Listed {
    Version(dto::ObjectVersion),
    DeleteMarker(dto::DeleteMarkerEntry),
}

impl SerializeContent for Listed {
    fn serialize_content<W: Write>(&self, out: &mut Serializer<W>) -> SerResult {
        match self {
            Self::Version(version) => version.serialize_content(out),
            Self::DeleteMarker(marker) => marker.serialize_content(out),
        }
    }
}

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
    let entries =
        page.versions.into_iter().map(|listed| entry(&listing, listed, &page.owner)).collect::<Result<_>>()?;
    reply::xml(&Page { root_name: "ListVersionsResult", head, entries })
}

fn entry(listing: &Listing<'_>, listed: ListedVersion, owner: &str) -> Result<Entry<Listed>> {
    let key = required(listed.key, "version's key")?;
    let is_latest = Some(listed.is_latest);
    let version_id = Some(listed.version_id);
    if listed.is_delete_marker {
        let marker = dto::DeleteMarkerEntry {
            key: listing.encode(key.key),
            last_modified: Some(reply::timestamp(required(key.summary, "delete marker's time")?.modified_at_ms)),
            owner: reply::owner(owner),
            is_latest,
            version_id,
        };
        return Ok(Entry { name: "DeleteMarker", content: Listed::DeleteMarker(marker), attributes: None });
    }
    let Entry { content: object, attributes, .. } = listing.object(key, Some(owner))?;
    let dto::Object { checksum_algorithm, checksum_type, e_tag, key, last_modified, owner, size, .. } = object;
    let version = dto::ObjectVersion {
        checksum_algorithm,
        checksum_type,
        e_tag,
        key,
        last_modified,
        owner,
        size,
        is_latest,
        version_id,
        storage_class: object.storage_class.and_then(|class| storage_class::to_xml(class.as_str())),
        restore_status: None,
    };
    Ok(Entry { name: "Version", content: Listed::Version(version), attributes })
}
