//! Empties the bucket of a deleted OzoneBucket, some pages in each pass. OM keeps the versions that are locked, so a
//! sweep has a cursor, which takes it past any number of them.

use ozone_client::Om;
use ozone_core::limits::MAX_PAGE_ENTRIES;
use ozone_proto::write_request::{DeleteKey, DeleteKeys, Operation};
use ozone_proto::{Bucket, ListRequest, ListedVersion, Refusal, Target, Versioning};

use crate::resources::BucketSweep;

const PAGES_PER_PASS: usize = 100;

struct Page {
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
        if !page.deletes.is_empty() {
            // A retention in governance mode holds against the operator too.
            let delete = DeleteKeys { keys: page.deletes, bypass_governance: false };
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
            deletes: deletes.collect(),
            last_key: page.last,
            last_version_id,
            truncated: page.truncated,
        });
    }
    let page = om.list_versions(ListRequest { after_version_id: sweep.last_version_id.clone(), ..request }).await?;
    let delete = |ListedVersion { key, version_id, .. }| Some(DeleteKey { key: key?.key, condition: None, version_id });
    Ok(Page {
        deletes: page.versions.into_iter().filter_map(delete).collect(),
        last_key: page.last,
        last_version_id: page.last_version_id,
        truncated: page.truncated,
    })
}
