//! Pages of keys and of uploads, in byte order, rolled up into common prefixes.

use ozone_consensus::Fault;
use ozone_core::limits::MAX_PAGE_ENTRIES;
use ozone_proto::{
    Acl, Attributes, BucketRow, ListKeysResponse, ListRequest, ListUploadsResponse, ListedKey, Upload, UploadRow,
};
use ozone_tables::{Scan, Source, after_prefix};
use prost::Message;

use crate::ids::BucketId;
use crate::tables::{KEY_SUMMARIES, UPLOADS, escaped_key, name_key, upload_key};

/// One page of a listing, before it is turned into a response.
#[derive(Default)]
struct Page<M> {
    entries: Vec<(String, M)>,
    prefixes: Vec<String>,
    truncated: bool,
    /// The last name or common prefix of the page. The next page starts after it.
    last: String,
}

/// Returns the common prefix that `name` is rolled up into: its start, through the first delimiter after the request's
/// prefix.
pub fn common_prefix<'a>(request: &ListRequest, name: &'a str) -> Option<&'a str> {
    let rest = name.strip_prefix(&request.prefix).filter(|_| !request.delimiter.is_empty())?;
    name.get(..request.prefix.len() + rest.find(&request.delimiter)? + request.delimiter.len())
}

/// Reads one page from `scan`. `row_prefix` turns a prefix of names into the prefix of their row keys.
///
/// A whole common prefix is skipped with one seek, so the cost depends on the size of the page and not of the bucket.
fn page<M: Message + Default>(
    mut scan: Scan<'_, M>,
    request: &ListRequest,
    row_prefix: impl Fn(&str) -> Vec<u8>,
    name_of: impl Fn(&[u8], &M) -> String,
) -> Result<Page<M>, Fault> {
    // UTF-8 never contains the byte 0xff, so `after_prefix` always finds a row key.
    let past = |prefix: &str| after_prefix(&row_prefix(prefix)).unwrap_or_default();
    if let Some(prefix) = common_prefix(request, &request.after) {
        scan.seek(past(prefix));
    }
    let mut page = Page::default();
    let limit = request.limit.min(MAX_PAGE_ENTRIES) as usize;
    while limit > 0
        && let Some((key, value)) = scan.next_borrowed().transpose()?
    {
        page.truncated = page.entries.len() + page.prefixes.len() == limit;
        if page.truncated {
            break;
        }
        let name = name_of(key, &value);
        match common_prefix(request, &name) {
            Some(prefix) => {
                scan.seek(past(prefix));
                page.prefixes.push(prefix.to_owned());
            }
            None => page.entries.push((name, value)),
        }
    }
    page.last = page.entries.last().map(|(name, _)| name).max(page.prefixes.last()).cloned().unwrap_or_default();
    Ok(page)
}

pub fn keys(source: &impl Source, bucket: BucketRow, request: &ListRequest) -> Result<ListKeysResponse, Fault> {
    let row_prefix = |name: &str| name_key(BucketId::of(&bucket), name);
    let scan = source
        .scan(&KEY_SUMMARIES, row_prefix(&request.prefix))?
        .starting_at(row_prefix(&format!("{}\0", request.after)));
    let name_start = row_prefix("").len();
    let name_of = |key: &[u8], _: &_| String::from_utf8_lossy(key.get(name_start..).unwrap_or_default()).into_owned();
    let Page { entries, prefixes, truncated, last } = page(scan, request, row_prefix, name_of)?;
    let keys = entries
        .into_iter()
        .map(|(key, summary)| ListedKey { key, summary: Some(summary.into()), attributes: None })
        .collect();
    Ok(ListKeysResponse { keys, prefixes, truncated, last, owner: bucket.owner })
}

pub fn uploads(source: &impl Source, bucket: BucketRow, request: &ListRequest) -> Result<ListUploadsResponse, Fault> {
    let row_prefix = |name: &str| escaped_key(BucketId::of(&bucket), name);
    let start = match request.after_upload_id.as_str() {
        "" => row_prefix(&format!("{}\0", request.after)),
        id => upload_key(BucketId::of(&bucket), &request.after, &format!("{id}\0")),
    };
    let scan = source.scan(&UPLOADS, row_prefix(&request.prefix))?.starting_at(start);
    let Page { entries, prefixes, truncated, last } =
        page(scan, request, row_prefix, |_, upload: &UploadRow| upload.key.clone())?;
    let class_and_owner = |Attributes { storage_class, acl, .. }| {
        let acl = acl.map(|acl| Acl { owner: acl.owner, ..Acl::default() });
        Attributes { storage_class, acl, ..Attributes::default() }
    };
    let listed = |upload: Upload| Upload { attributes: upload.attributes.map(class_and_owner), ..upload };
    let uploads: Vec<_> = entries.into_iter().map(|(_, upload)| listed(upload.into())).collect();
    let last_upload_id =
        uploads.last().filter(|upload| upload.key == last).map(|upload| upload.id.clone()).unwrap_or_default();
    Ok(ListUploadsResponse { uploads, prefixes, truncated, last, last_upload_id, owner: bucket.owner })
}
