//! Makes a bucket's keys as they were at a time. It only adds versions and delete markers, so it can itself be undone.

use ozone_consensus::Fault;
use ozone_core::limits::{MAX_PAGE_ENTRIES, MIN_PART_BYTES};
use ozone_proto::om_command::write::Rewind;
use ozone_proto::om_command::write::rewind::Step;
use ozone_proto::{
    Attributes, BucketRow, KeyRow, LegalHold, Reason, Refusal, RewindPage, RewindRequest, Rewound, RewoundKey,
    VersionRow, Versioning,
};
use ozone_tables::{Source, TableError};

use super::history::{self, Version, Walk};
use super::paths;
use super::versions::delete_marker;
use crate::applier::Applier;
use crate::tables::{BUCKETS, HasContent};

/// A page ends once it changes this many keys, or once the versions that it restores and replaces could have this many blocks.
const PAGE_STEPS: usize = 200;
const PAGE_BLOCKS: u64 = 20_000;

/// What a key was at some time.
enum Then {
    Object(Box<VersionRow>),
    Absent,
    /// The version of that time has been removed for good.
    Unknown,
}

fn check_enabled(bucket: &BucketRow) -> Result<(), Refusal> {
    paths::require_flat(bucket, "the versions that a rewind needs")?;
    if bucket.versioning() != Versioning::Enabled {
        let message = format!("the bucket {} can be rewound only while its versioning is enabled", bucket.name);
        return Err(Reason::BucketState.because(message));
    }
    Ok(())
}

/// Reads a key's versions from `latest` back to the time `at_ms`, and leaves the walk at the next key.
fn state_at(walk: &mut Walk<'_, VersionRow>, name: &str, latest: VersionRow, at_ms: u64) -> Result<Then, TableError> {
    let mut row = latest;
    while row.modified_at_ms > at_ms {
        match if walk.has_more_of(name)? { walk.take()? } else { None } {
            Some((_, older)) => row = older,
            None if row.mark().is_none_or(|mark| mark.had_predecessor) => return Ok(Then::Unknown),
            None => return Ok(Then::Absent),
        }
    }
    if walk.has_more_of(name)? {
        walk.seek_past(name, 0)?;
    }
    let was_replaced = row.replaced_at().is_some_and(|replaced| replaced.wall_ms <= at_ms);
    let was_displaced =
        row.mark().is_some_and(|mark| (mark.displaced_from_ms..mark.displaced_until_ms).contains(&at_ms));
    if was_replaced || was_displaced {
        return Ok(Then::Unknown);
    }
    Ok(if row.is_marker() { Then::Absent } else { Then::Object(Box::new(row)) })
}

/// The attributes that a restored version takes from the old one. The lock stays with the old version.
fn without_lock(attributes: Option<Attributes>) -> Attributes {
    Attributes { retention: None, legal_hold: LegalHold::Unset.into(), ..attributes.unwrap_or_default() }
}

/// Whether the key's current version reads just like the one of this rank, as it does after an earlier rewind.
fn is_restored(source: &impl Source, bucket: &BucketRow, name: &str, rank: u64) -> Result<bool, TableError> {
    let look = |row: KeyRow| {
        let Attributes { headers, metadata, tags, acl, encryption, .. } = row.attributes.unwrap_or_default();
        (row.content.map(|content| (content.size, content.etag)), headers, metadata, tags, acl, encryption)
    };
    Ok(history::current(source, bucket, name)?.map(look) == history::by_rank(source, bucket, name, rank)?.map(look))
}

/// Works out one page. Its keys that are restored or deleted are those of the steps, in the same order.
pub fn plan(source: &impl Source, bucket: &BucketRow, request: &RewindRequest) -> Result<(RewindPage, Rewind), Fault> {
    check_enabled(bucket)?;
    let mut walk = Walk::<VersionRow>::new(source, bucket, &request.prefix)?;
    walk.seek_past(&request.after, 0)?;
    let mut page = RewindPage::default();
    let mut steps = Vec::new();
    let mut blocks = 0;
    for _ in 0..MAX_PAGE_ENTRIES {
        let Some((key, latest)) = walk.take()? else {
            page.next.clear();
            break;
        };
        page.next.clone_from(&key);
        let mut step = Step { key: key.clone(), latest: latest.generation, rank: 0 };
        let mut rewound = RewoundKey { key, ..RewoundKey::default() };
        let exists = latest.is_current();
        let latest_size = latest.content.as_ref().map_or(0, |content| content.size);
        match state_at(&mut walk, &step.key, latest, request.to_ms)? {
            Then::Unknown => rewound.set_outcome(Rewound::Gone),
            Then::Absent if exists => rewound.set_outcome(Rewound::Deleted),
            Then::Object(row) if !row.is_latest() && !is_restored(source, bucket, &step.key, row.rank())? => {
                rewound.set_outcome(Rewound::Restored);
                rewound.version_id = row.id().to_owned();
                rewound.size = row.content.as_ref().map_or(0, |content| content.size);
                step.rank = row.rank();
            }
            Then::Absent | Then::Object(_) => {
                page.unchanged += 1;
                continue;
            }
        }
        blocks += (rewound.size + latest_size) / MIN_PART_BYTES;
        steps.extend((rewound.outcome() != Rewound::Gone).then_some(step));
        page.keys.push(rewound);
        if steps.len() == PAGE_STEPS || blocks >= PAGE_BLOCKS {
            break;
        }
    }
    Ok((page, Rewind { steps }))
}

impl Applier<'_, '_> {
    /// Takes the steps of a rewind, and returns the positions of those whose keys have changed since they were planned.
    pub fn rewind(&mut self, mut bucket: BucketRow, rewind: Rewind) -> Result<Vec<u32>, Fault> {
        check_enabled(&bucket)?;
        let mut raced = Vec::new();
        for (position, Step { key: name, latest, rank }) in (0..).zip(rewind.steps) {
            let latest = history::latest::<KeyRow>(self.tables, &bucket, &name)?.filter(|row| row.generation == latest);
            let new =
                if rank == 0 { Some(delete_marker()) } else { history::by_rank(self.tables, &bucket, &name, rank)? };
            let (Some(latest), Some(mut new)) = (latest, new) else {
                raced.push(position);
                continue;
            };
            if !new.is_marker() {
                self.add_references(&new.content()?.blocks)?;
                new.attributes = Some(without_lock(new.attributes));
                new.upload_id.clear();
                self.start_retention(&bucket, &mut new)?;
            }
            self.add_version(&mut bucket, &name, Some(latest), new)?;
        }
        self.tables.put(&BUCKETS, bucket.name.as_str(), &bucket);
        Ok(raced)
    }
}
