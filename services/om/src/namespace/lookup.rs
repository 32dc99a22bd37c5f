//! Finds what a GET or a HEAD needs in a live bucket, from the path to the row.

use ozone_consensus::Fault;
use ozone_proto::{BucketRow, Target};
use ozone_tables::Source;

use super::directory_cache::DirectoryCache;
use super::excerpts::Found;
use super::{key_pages, keys};

/// Finds the target's version. Of a large one it reads only the head, unless the target wants the whole record.
pub fn find(
    source: &impl Source,
    directories: &DirectoryCache,
    bucket: &BucketRow,
    target: &Target,
) -> Result<Found, Fault> {
    let Target { key: path, version_id, wanted, .. } = target;
    keys::check_name(path)?;
    let name = directories.resolve(source, bucket, path)?.ok_or_else(|| keys::no_such_key(path))?;
    if wanted.is_some()
        && let Some(head) = key_pages::find_head(source, bucket, &name, version_id)?
    {
        return Ok(Found::by_head(head)?);
    }
    Ok(Found::whole(keys::find_stored(source, bucket, path, &name, version_id)?)?)
}
