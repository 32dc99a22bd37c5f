//! Computes the difference between two snapshots from the changes recorded between them. The cost does not depend on
//! the size of the bucket.

use std::collections::BTreeMap;

use ozone_consensus::Fault;
use ozone_proto::{Change, DiffEntry, DiffPage, DiffRequest, KeyChangeSummary, Reason, Refusal};
use ozone_tables::{Source, number_at, number_key};

use crate::ids::{BucketId, SnapshotId};
use crate::tables::{CHANGE_SUMMARIES, SNAPSHOTS, change_key, find_bucket, name_in_change_key, snapshot_key};

/// Merges the changes between the request's snapshots, for up to `limit` stored names after `after`. Also returns
/// whether there are more.
pub fn changes_between(
    source: &impl Source,
    bucket: BucketId,
    request: &DiffRequest,
    after: &str,
    limit: usize,
) -> Result<(BTreeMap<Vec<u8>, KeyChangeSummary>, bool), Fault> {
    let older = SnapshotId(request.from.min(request.to));
    let newer = SnapshotId(request.from.max(request.to));
    let mut scan = source.scan(&CHANGE_SUMMARIES, number_key(bucket.0))?;
    for id in [older, newer] {
        if source.get(&SNAPSHOTS, snapshot_key(bucket, id))?.is_none_or(|snapshot| snapshot.deleted) {
            return Err(snapshot_deleted().into());
        }
    }

    let first = format!("{after}\0").into_bytes();
    let mut keys = BTreeMap::<Vec<u8>, KeyChangeSummary>::new();
    let mut more = false;
    scan.seek(change_key(bucket, older, &first));
    while let Some((row_key, change)) = scan.next().transpose()? {
        let snapshot = SnapshotId(number_at(&row_key, 1));
        let name = name_in_change_key(&row_key);
        if snapshot >= newer {
            break;
        } else if name < &first[..] {
            scan.seek(change_key(bucket, snapshot, &first));
        } else if keys.len() == limit && keys.last_key_value().is_some_and(|(last, _)| name > &last[..]) {
            more = true;
            scan.seek(change_key(bucket, SnapshotId(snapshot.0 + 1), &first));
        } else {
            keys.entry(name.to_vec()).or_insert(change).after = change.after;
            more |= keys.len() > limit && keys.pop_last().is_some();
        }
    }
    Ok((keys, more))
}

pub fn snapshot_deleted() -> Refusal {
    Reason::NoSuchSnapshot.because("one of the two snapshots has been deleted")
}

/// Returns one page of the difference, in a flat bucket without renames. It examines up to `limit` keys and may have
/// fewer entries, because a key that was created and deleted again between the snapshots is left out.
pub fn diff(source: &impl Source, request: &DiffRequest, limit: usize) -> Result<DiffPage, Fault> {
    let bucket = BucketId::of(&find_bucket(source, &request.bucket)?);
    let (keys, more) = changes_between(source, bucket, request, &request.after, limit)?;
    let text = |name: &[u8]| String::from_utf8_lossy(name).into_owned();
    let describe = |(name, change): (&Vec<u8>, &KeyChangeSummary)| {
        let (in_older, in_newer) = (change.before != 0, change.after != 0);
        let change = match if request.from < request.to { (in_older, in_newer) } else { (in_newer, in_older) } {
            (false, false) => return None,
            (false, true) => Change::Created,
            (true, false) => Change::Deleted,
            (true, true) => Change::Modified,
        };
        Some(DiffEntry { key: text(name), change: change.into(), renamed_from: String::new() })
    };
    let next = keys.last_key_value().filter(|_| more).map(|(name, _)| text(name)).unwrap_or_default();
    Ok(DiffPage { entries: keys.iter().filter_map(describe).collect(), next })
}
