//! Pages of versions and delete markers, rolled up into common prefixes.

use ozone_consensus::Fault;
use ozone_core::limits::MAX_PAGE_ENTRIES;
use ozone_proto::key_summary::Head;
use ozone_proto::{
    BucketRow, KeySummary, ListKeysResponse, ListRequest, ListVersionsResponse, ListedKey, ListedVersion, NULL_VERSION,
    Reason, VersionRow, key_summary_row, rank_in, version_id,
};
use ozone_tables::Source;

use super::history::{self, Version, Walk};
use super::listing::common_prefix;

/// The rank after which a listing goes on within the key `after`. Zero skips the whole key.
fn rank_after(source: &impl Source, bucket: &BucketRow, request: &ListRequest) -> Result<u64, Fault> {
    Ok(match request.after_version_id.as_str() {
        "" => 0,
        NULL_VERSION => {
            history::named::<VersionRow>(source, bucket, &request.after, NULL_VERSION)?.map_or(0, |row| row.rank())
        }
        id => rank_in(id).ok_or_else(|| Reason::InvalidArgument.because("the marker is no version id"))?,
    })
}

fn listed(key: String, row: VersionRow) -> ListedVersion {
    let (version_id, is_latest, is_delete_marker) = (row.id().to_owned(), row.is_latest(), row.is_marker());
    let head = |key_summary_row::Head { size, etag, checksum }| Head { size, etag, checksum };
    let summary = KeySummary {
        modified_at_ms: row.modified_at_ms,
        content: row.content.map(head),
        storage_class: row.attributes.map_or(String::new(), |labels| labels.storage_class),
    };
    let key = Some(ListedKey { key, summary: Some(summary), attributes: None });
    ListedVersion { key, version_id, is_latest, is_delete_marker }
}

/// Reads one page. `complete` may add to each object's entry, and returns false once the page is large enough.
pub fn versions(
    source: &impl Source,
    bucket: &BucketRow,
    request: &ListRequest,
    mut complete: impl FnMut(&mut ListedVersion) -> Result<bool, Fault>,
) -> Result<ListVersionsResponse, Fault> {
    let mut walk = Walk::<VersionRow>::new(source, bucket, &request.prefix)?;
    match common_prefix(request, &request.after) {
        Some(prefix) => walk.skip_prefix(prefix),
        None => walk.seek_past(&request.after, rank_after(source, bucket, request)?)?,
    }
    let mut page = ListVersionsResponse { owner: bucket.owner.clone(), ..ListVersionsResponse::default() };
    let mut entries_left = request.limit.min(MAX_PAGE_ENTRIES);
    while request.limit > 0
        && let Some((name, row)) = walk.take()?
    {
        page.truncated = entries_left == 0;
        if page.truncated {
            break;
        }
        entries_left -= 1;
        if let Some(prefix) = common_prefix(request, &name) {
            walk.skip_prefix(prefix);
            page.prefixes.push(prefix.to_owned());
            (page.last, page.last_version_id) = (prefix.to_owned(), String::new());
            continue;
        }
        // The id `null` would lose its place among the key's other versions if that version were deleted or replaced
        // before the next page. An id that is made from its rank keeps the place.
        let needs_place = row.is_null() && (!row.is_latest() || walk.has_more_of(&name)?);
        page.last_version_id = if needs_place { version_id(row.rank(), 0) } else { row.id().to_owned() };
        page.last.clone_from(&name);
        let mut version = listed(name, row);
        if !version.is_delete_marker && !complete(&mut version)? {
            entries_left = 0;
        }
        page.versions.push(version);
    }
    Ok(page)
}

/// Shows a page of keys as `null` versions, for a snapshot or a directory bucket. Those have one version of each key.
pub fn of_keys(page: ListKeysResponse) -> ListVersionsResponse {
    let ListKeysResponse { keys, prefixes, truncated, last, owner } = page;
    let null = || NULL_VERSION.to_owned();
    let version = |key| ListedVersion { key: Some(key), version_id: null(), is_latest: true, is_delete_marker: false };
    let last_version_id = if keys.last().is_some_and(|listed| listed.key == last) { null() } else { String::new() };
    let versions = keys.into_iter().map(version).collect();
    ListVersionsResponse { versions, prefixes, truncated, last, last_version_id, owner }
}
