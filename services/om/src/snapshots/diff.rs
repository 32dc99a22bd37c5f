//! The difference between two snapshots, from the changes recorded between them. The bucket's size plays no part.

use std::collections::BTreeMap;

use ozone_consensus::Fault;
use ozone_proto::{Change, DiffEntry, DiffPage, DiffRequest, KeyChangeSummary, Reason};
use ozone_tables::{Database, Source, number_in, number_key};

use crate::tables::{CHANGE_SUMMARIES, SNAPSHOTS, change_key, changed_name, find_bucket, snapshot_key};

/// A page looks at `limit` keys, and may have fewer entries: a key that came and went is no difference.
pub fn diff(database: &Database, request: &DiffRequest, limit: usize) -> Result<DiffPage, Fault> {
    let bucket = find_bucket(database, &request.bucket)?;
    let (older, newer) = (request.from.min(request.to), request.from.max(request.to));
    // One scan is one moment, so a purge cannot move a change past it.
    let mut scan = database.scan(&CHANGE_SUMMARIES, number_key(bucket.id))?;
    for id in [older, newer] {
        if database.get(&SNAPSHOTS, snapshot_key(bucket.id, id))?.is_none_or(|snapshot| snapshot.deleted) {
            return Err(Reason::NoSuchSnapshot.because("one of the two snapshots has been deleted").into());
        }
    }

    let first = format!("{}\0", request.after).into_bytes();
    let (mut keys, mut more) = (BTreeMap::<Vec<u8>, KeyChangeSummary>::new(), false);
    scan.seek(change_key(bucket.id, older, &first));
    while let Some((place, change)) = scan.next().transpose()? {
        let (snapshot, name) = (number_in(&place, 1), changed_name(&place));
        if snapshot >= newer {
            break;
        } else if name < &first[..] {
            scan.seek(change_key(bucket.id, snapshot, &first));
        } else if keys.len() == limit && keys.last_key_value().is_some_and(|(last, _)| name > &last[..]) {
            more = true;
            scan.seek(change_key(bucket.id, snapshot + 1, &first));
        } else {
            keys.entry(name.to_vec()).or_insert(change).after = change.after;
            more |= keys.len() > limit && keys.pop_last().is_some();
        }
    }

    let text = |name: &[u8]| String::from_utf8_lossy(name).into_owned();
    let describe = |(name, change): (&Vec<u8>, &KeyChangeSummary)| {
        let (in_older, in_newer) = (change.before != 0, change.after != 0);
        let change = match if request.from == older { (in_older, in_newer) } else { (in_newer, in_older) } {
            (false, false) => return None,
            (false, true) => Change::Created,
            (true, false) => Change::Deleted,
            (true, true) => Change::Modified,
        };
        Some(DiffEntry { key: text(name), change: change.into() })
    };
    let next = keys.last_key_value().filter(|_| more).map(|(name, _)| text(name)).unwrap_or_default();
    Ok(DiffPage { entries: keys.iter().filter_map(describe).collect(), next })
}
