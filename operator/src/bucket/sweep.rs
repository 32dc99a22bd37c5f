//! Empties the bucket of a deleted OzoneBucket, some pages in each pass. OM keeps the versions that are locked, so a
//! sweep has a cursor, which takes it past any number of them.

use ozone_client::Om;
use ozone_core::limits::MAX_PAGE_ENTRIES;
use ozone_proto::write_request::{DeleteKey, DeleteKeys, Operation};
use ozone_proto::{Bucket, ListRequest, ListedKey, ListedVersion, Refusal, Target, Versioning};

use crate::resources::BucketSweep;

const PAGES_PER_PASS: usize = 100;

struct Page {
    /// The keys that get a delete marker first.
    hides: Vec<DeleteKey>,
    deletes: Vec<DeleteKey>,
    last_key: String,
    last_version_id: String,
    truncated: bool,
}

/// Deletes up to `PAGES_PER_PASS` pages of objects, versions and delete markers, and moves `sweep` past them. Returns
/// true if it has reached the end of the bucket.
pub async fn advance(om: &Om, target: &Target, bucket: &Bucket, sweep: &mut BucketSweep) -> Result<bool, Refusal> {
    for _ in 0..PAGES_PER_PASS {
        let page = next_page(om, target, bucket, sweep).await?;
        for keys in [page.hides, page.deletes].into_iter().filter(|keys| !keys.is_empty()) {
            // A retention in governance mode holds against the operator too.
            let delete = DeleteKeys { keys, bypass_governance: false };
            let locked = om.write(target.clone(), Operation::DeleteKeys(delete)).await?.locked.len();
            sweep.locked_versions = sweep.locked_versions.saturating_add(locked as i64);
        }
        if !page.last_key.is_empty() {
            sweep.last_key = page.last_key;
            sweep.last_version_id = page.last_version_id;
        }
        if !page.truncated {
            return Ok(true);
        }
    }
    Ok(false)
}

async fn next_page(om: &Om, target: &Target, bucket: &Bucket, sweep: &BucketSweep) -> Result<Page, Refusal> {
    let request = ListRequest {
        target: Some(target.clone()),
        after: sweep.last_key.clone(),
        limit: MAX_PAGE_ENTRIES,
        ..ListRequest::default()
    };
    // An OM of the previous release cannot list versions, and none of its buckets has any.
    if bucket.versioning() == Versioning::Off {
        let page = om.list_keys(request).await?;
        let deletes = page.keys.into_iter().map(|listed| DeleteKey { key: listed.key, ..DeleteKey::default() });
        let last_version_id = String::new();
        return Ok(Page {
            hides: Vec::new(),
            deletes: deletes.collect(),
            last_key: page.last,
            last_version_id,
            truncated: page.truncated,
        });
    }
    let page = om.list_versions(ListRequest { after_version_id: sweep.last_version_id.clone(), ..request }).await?;
    let (hides, deletes) = plan(page.versions, bucket.object_lock.is_some() && !sweep.is_final);
    Ok(Page { hides, deletes, last_key: page.last, last_version_id: page.last_version_id, truncated: page.truncated })
}

/// Returns the keys to hide, and the versions to remove. If a version may be locked, each key keeps or gets a delete
/// marker on top. Otherwise a locked version that was deleted or replaced would be served again, perhaps to the public.
fn plan(versions: Vec<ListedVersion>, may_be_locked: bool) -> (Vec<DeleteKey>, Vec<DeleteKey>) {
    let mut hides = Vec::new();
    let mut deletes = Vec::new();
    for ListedVersion { key, version_id, is_latest, is_delete_marker } in versions {
        let Some(ListedKey { key, .. }) = key else { continue };
        if may_be_locked && is_latest {
            if is_delete_marker {
                continue;
            }
            hides.push(DeleteKey { key: key.clone(), ..DeleteKey::default() });
        }
        deletes.push(DeleteKey { key, condition: None, version_id });
    }
    (hides, deletes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_that_may_be_locked_is_never_uncovered() {
        let listed = |(key, id, is_latest, is_delete_marker): (&str, &str, bool, bool)| ListedVersion {
            key: Some(ListedKey { key: key.into(), ..ListedKey::default() }),
            version_id: id.into(),
            is_latest,
            is_delete_marker,
        };
        let page = [("a", "3", true, true), ("a", "2", false, true), ("a", "1", false, false), ("b", "4", true, false)];
        for (may_be_locked, expected) in [(true, "b a2 a1 b4"), (false, "a3 a2 a1 b4")] {
            let (hides, deletes) = plan(page.map(listed).into(), may_be_locked);
            let shown: Vec<_> = hides.into_iter().chain(deletes).map(|it| it.key + &it.version_id).collect();
            assert_eq!(shown.join(" "), expected);
        }
    }
}
