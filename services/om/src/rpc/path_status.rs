//! Says whether a path names a file or a directory, in a bucket of either layout or in one of its snapshots.

use ozone_consensus::Fault;
use ozone_policy::Action;
use ozone_proto::key_summary::Head;
use ozone_proto::{
    BucketRow, Caller, Content, Key, KeySummary, ListKeysResponse, ListRequest, PathStatus, Reason, Refusal, Target,
    VersionRow, Wanted,
};
use ozone_tables::{Source, View};

use crate::authorization::Check;
use crate::cached_reads;
use crate::handle::Om;
use crate::namespace::keys::{is_missing, no_such_key};
use crate::namespace::{access, listing, paths};
use crate::tables::{find_bucket, in_snapshots};

/// When a directory was made, which is zero if that is not known.
type MadeAtMs = u64;

fn summary_of(key: Key) -> KeySummary {
    KeySummary {
        modified_at_ms: key.modified_at_ms,
        content: key.content.map(|Content { size, etag, checksum, .. }| Head { size, etag, checksum }),
        storage_class: key.attributes.map_or(String::new(), |attributes| attributes.storage_class),
    }
}

fn first_entry(prefix: &str) -> ListRequest {
    ListRequest { prefix: prefix.to_owned(), delimiter: "/".to_owned(), limit: 1, ..ListRequest::default() }
}

/// The directory that the first entry under `prefix` proves to exist.
fn listed_directory(prefix: &str, page: ListKeysResponse) -> Option<MadeAtMs> {
    let marker = page.keys.first().filter(|listed| listed.key == prefix).and_then(|listed| listed.summary.as_ref());
    (!page.last.is_empty()).then(|| marker.map_or(0, |summary| summary.modified_at_ms))
}

fn live_directory(source: &impl Source, bucket: BucketRow, prefix: &str) -> Result<Option<MadeAtMs>, Fault> {
    if bucket.has_directories() {
        return Ok(paths::entry::<VersionRow>(source, &bucket, prefix)?.map(|(_, row)| row.modified_at_ms));
    }
    Ok(listed_directory(prefix, listing::keys(source, bucket, &first_entry(prefix))?))
}

/// What a caller may learn about a path without the right to read an object there.
struct Sight {
    sees_file: bool,
    /// The refusal, if the caller may not learn whether the directory exists.
    of_directory: Result<(), Refusal>,
}

impl Om {
    pub(super) async fn path_status(&self, target: Target, by_admin: bool) -> Result<PathStatus, Refusal> {
        let database = self.read_linearizable().await?;
        // The file and the directory are looked for in one view, since a write may turn one into the other.
        let view = database.view();
        let path = target.key.as_str();
        let names_directory = path.is_empty() || path.ends_with('/');
        let prefix = if names_directory { path.to_owned() } else { format!("{path}/") };
        let sight = self.sight(&view, &target, &prefix, by_admin)?;
        let bucket = find_bucket(&view, &target.bucket)?;
        let status = PathStatus { layout: bucket.layout, bucket_owner: bucket.owner.clone(), ..PathStatus::default() };
        if !names_directory && let Some(file) = self.visible_file(&view, &bucket, &target, sight.sees_file).await? {
            return Ok(PathStatus { file: Some(file), ..status });
        }
        sight.of_directory?;
        let made_at_ms = if prefix.is_empty() {
            Some(bucket.created_at_ms)
        } else if in_snapshots(&bucket, &prefix) {
            listed_directory(&prefix, self.list_snapshot_keys(&view, &bucket, &first_entry(&prefix)).await?)
        } else {
            let prefetch = || {
                let (database, bucket, prefix) = (database.clone(), bucket.clone(), prefix.clone());
                move || live_directory(&*database, bucket, &prefix)
            };
            cached_reads::read(&view, |view| live_directory(view, bucket.clone(), &prefix), prefetch).await?
        };
        Ok(PathStatus { directory_made_at_ms: made_at_ms.ok_or_else(|| no_such_key(path))?, ..status })
    }

    /// A caller sees what a listing would show it: one of the path, or for a directory also one of its `prefix`.
    fn sight(&self, view: &View<'_>, target: &Target, prefix: &str, by_admin: bool) -> Result<Sight, Fault> {
        if by_admin {
            access::authorize_read(view, &target.actor, &target.bucket, prefix)?;
            return Ok(Sight { sees_file: true, of_directory: Ok(()) });
        }
        let check = Check::new(view, &self.0.rules, target)?;
        if prefix.is_empty() {
            return Ok(Sight { sees_file: false, of_directory: check.require_to_see() });
        }
        let sees_file = check.require_listing(Action::ListBucket, &target.key).is_ok();
        // A listing of `.snapshot` without its slash shows no snapshots.
        let is_covered = sees_file && !check.is_in_snapshots(prefix);
        let of_directory = if is_covered { Ok(()) } else { check.require_listing(Action::ListBucket, prefix) };
        Ok(Sight { sees_file, of_directory })
    }

    /// Finds the target's object. One that the caller may neither list nor read counts as missing.
    async fn visible_file(
        &self,
        view: &View<'_>,
        bucket: &BucketRow,
        target: &Target,
        is_listable: bool,
    ) -> Result<Option<KeySummary>, Refusal> {
        let action = Action::GetObject.name().to_owned();
        let head = Target {
            caller: target.caller.clone().map(|caller| Caller { action, ..caller }),
            wanted: Some(Wanted::default()),
            ..Target::new(&target.actor, &target.bucket, &target.key)
        };
        let found = match is_listable {
            true => self.find_wanted(view, bucket, &head).await.map(|found| found.row.into()),
            false => self.readable_key(view, &head, false).await,
        };
        match found {
            Ok(key) => Ok(Some(summary_of(key))),
            Err(refusal) if is_missing(&refusal) || refusal.reason() == Reason::AccessDenied => Ok(None),
            Err(refusal) => Err(refusal),
        }
    }
}
