//! Pages of keys and of uploads, in byte order, rolled up into common prefixes.

use ozone_consensus::Fault;
use ozone_core::limits::MAX_PAGE_ENTRIES;
use ozone_proto::{
    Acl, Attributes, BucketRow, KeySummaryRow, ListKeysResponse, ListRequest, ListUploadsResponse, ListedKey, Upload,
    UploadRow,
};
use ozone_tables::{Scan, Source, TableError, after_prefix};
use prost::Message;

use super::tree_walk::TreeWalk;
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

/// The entries of a listing, in the order of their paths.
trait Entries {
    type Row: Default;

    fn take(&mut self) -> Result<Option<(String, Self::Row)>, TableError>;

    /// Goes on after every entry that has this prefix, at the cost of a seek.
    fn skip_prefix(&mut self, prefix: &str) -> Result<(), TableError>;
}

/// The rows of a table that is ordered by path.
struct Ordered<'a, M> {
    scan: Scan<'a, M>,
    bucket: BucketId,
    /// Turns a prefix of paths into the prefix of their row keys.
    row_prefix: fn(BucketId, &str) -> Vec<u8>,
    path_of: fn(&[u8], &M) -> String,
}

/// The first bytes after all that start with `prefix`. Text never contains the byte 0xff, so there always are some.
fn past(prefix: &[u8]) -> Vec<u8> {
    after_prefix(prefix).unwrap_or_default()
}

impl<M: Message + Default> Entries for Ordered<'_, M> {
    type Row = M;

    fn take(&mut self) -> Result<Option<(String, M)>, TableError> {
        Ok(self.scan.next_borrowed().transpose()?.map(|(row_key, row)| ((self.path_of)(row_key, &row), row)))
    }

    fn skip_prefix(&mut self, prefix: &str) -> Result<(), TableError> {
        self.scan.seek(past(&(self.row_prefix)(self.bucket, prefix)));
        Ok(())
    }
}

/// The rows of a directory bucket, as S3 shows them.
struct Tree<'a, S> {
    walk: TreeWalk<'a, S>,
    request: &'a ListRequest,
}

impl<S: Source> Entries for Tree<'_, S> {
    type Row = KeySummaryRow;

    fn take(&mut self) -> Result<Option<(String, KeySummaryRow)>, TableError> {
        while let Some((path, row)) = self.walk.take()? {
            // An implicit directory is no object. But it is never empty, so it does prove a common prefix.
            if !row.directory.is_some_and(|mark| mark.is_implicit) || common_prefix(self.request, &path).is_some() {
                return Ok(Some((path, row)));
            }
        }
        Ok(None)
    }

    fn skip_prefix(&mut self, prefix: &str) -> Result<(), TableError> {
        self.walk.seek(&past(prefix.as_bytes()))
    }
}

/// Reads one page from entries that start after the request's marker.
///
/// A whole common prefix is skipped with one seek, so the cost depends on the size of the page and not of the bucket.
fn page<E: Entries>(mut entries: E, request: &ListRequest) -> Result<Page<E::Row>, TableError> {
    if let Some(prefix) = common_prefix(request, &request.after) {
        entries.skip_prefix(prefix)?;
    }
    let mut page = Page::default();
    let limit = request.limit.min(MAX_PAGE_ENTRIES) as usize;
    while limit > 0
        && let Some((name, value)) = entries.take()?
    {
        page.truncated = page.entries.len() + page.prefixes.len() == limit;
        if page.truncated {
            break;
        }
        match common_prefix(request, &name) {
            Some(prefix) => {
                entries.skip_prefix(prefix)?;
                page.prefixes.push(prefix.to_owned());
            }
            None => page.entries.push((name, value)),
        }
    }
    page.last = page.entries.last().map(|(name, _)| name).max(page.prefixes.last()).cloned().unwrap_or_default();
    Ok(page)
}

pub fn keys(source: &impl Source, bucket: BucketRow, request: &ListRequest) -> Result<ListKeysResponse, Fault> {
    let first = format!("{}\0", request.after);
    let Page { entries, prefixes, truncated, last } = if bucket.has_directories() {
        let mut walk = TreeWalk::new(source, &bucket, &request.prefix)?;
        walk.seek(first.as_bytes())?;
        page(Tree { walk, request }, request)?
    } else {
        let id = BucketId::of(&bucket);
        let scan = source.scan(&KEY_SUMMARIES, name_key(id, &request.prefix))?.starting_at(name_key(id, &first));
        let path_of = |row_key: &[u8], _: &_| String::from_utf8_lossy(&row_key[size_of::<u64>()..]).into_owned();
        page(Ordered { scan, bucket: id, row_prefix: name_key, path_of }, request)?
    };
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
    let path_of = |_: &[u8], upload: &UploadRow| upload.key.clone();
    let Page { entries, prefixes, truncated, last } =
        page(Ordered { scan, bucket: BucketId::of(&bucket), row_prefix: escaped_key, path_of }, request)?;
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
