//! Compares what the store shows with the model.

use std::collections::BTreeSet;

use futures::{StreamExt, stream};
use http::Method;
use ozone_core::clock::{millis, time_of};
use ozone_core::limits::ADMIN_USER;
use ozone_e2e::s3::{ListedVersion, Request, Response, xml};
use ozone_e2e::{BlockIds, ids_of, until};
use ozone_proto::{Change, DiffRequest, NULL_VERSION, Target, Versioning};

use super::history::{Bucket, Name, Object, Snapshot, Version};
use super::{KEYS, Model, PLAIN};
use crate::versions::{DAY, blocks_of_version, outcome, outcome_of};

/// How a listing must show a version that has `depth` newer ones.
pub fn listed((key, depth, version): (Name, usize, &Version)) -> ListedVersion {
    ListedVersion {
        key: key.to_owned(),
        id: version.id.clone(),
        is_latest: depth == 0,
        is_marker: version.object.is_none(),
        etag: version.object.as_ref().map(|object| object.etag.clone()),
        storage_class: version.object.as_ref().map(|object| object.storage_class().to_owned()),
    }
}

/// The keys and the common prefixes that a listing of these keys shows with the delimiter `/`.
fn folded<'a>(keys: impl Iterator<Item = &'a str>) -> [Vec<String>; 2] {
    let (nested, top): (Vec<_>, Vec<_>) = keys.partition(|key| key.contains('/'));
    let prefixes: BTreeSet<_> = nested.into_iter().filter_map(|key| key.split_inclusive('/').next()).collect();
    [top.into_iter().map(str::to_owned).collect(), prefixes.into_iter().map(str::to_owned).collect()]
}

async fn list_folded(request: Request) -> [Vec<String>; 2] {
    let page = request.query("delimiter", "/").send().await.unwrap();
    let prefixes = xml::elements(page.text(), "CommonPrefixes").into_iter().flat_map(|it| xml::texts(it, "Prefix"));
    [page.all("Key"), prefixes.collect()]
}

fn check_content(read: &Response, object: &Object, what: &str) {
    assert_eq!(outcome_of(read), "200", "{what}");
    assert!(read.body == object.body, "{what} has wrong bytes");
    assert_eq!(read.header("etag"), Some(object.etag.as_str()), "{what}");
    assert_eq!(read.header("x-amz-tagging-count"), object.tier.map(|_| "1"), "{what}");
}

impl Model<'_> {
    /// Compares a bucket's versions and uploads. Returns the listed versions, or else the difference.
    pub async fn compare_versions(&self, bucket: &Bucket) -> Result<Vec<ListedVersion>, Vec<String>> {
        let seen = self.s3.list_versions(bucket.name, "").await.unwrap();
        let mut expected: Vec<_> = bucket.versions().map(listed).collect();
        for (expected, seen) in expected.iter_mut().zip(&seen).filter(|(expected, _)| expected.id.is_empty()) {
            expected.id.clone_from(&seen.id);
        }
        let uploads = self.s3.request(Method::GET, bucket.name, "").query("uploads", "").send().await.unwrap();
        let uploads = BTreeSet::from_iter(uploads.all("UploadId"));
        if seen == expected && uploads == bucket.uploads.iter().map(|upload| upload.id.clone()).collect() {
            return Ok(seen);
        }
        let only_in = |side: &str, one: &[ListedVersion], other: &[ListedVersion]| -> Vec<_> {
            one.iter().filter(|it| !other.contains(it)).map(|it| format!("only in the {side}: {it:?}")).collect()
        };
        let counts =
            format!("{} has {} uploads, and {} in the model", bucket.name, uploads.len(), bucket.uploads.len());
        Err([vec![counts], only_in("store", &seen, &expected), only_in("model", &expected, &seen)].concat())
    }

    /// Checks the listing, and takes from it the ids of the versions that a rule or a rewind has added.
    pub async fn learn_ids(&mut self) {
        let seen = self.compare_versions(self.bucket()).await.unwrap();
        let places: Vec<_> = self.bucket().versions().map(|(key, depth, _)| (key, depth)).collect();
        for ((key, depth), seen) in places.into_iter().zip(seen) {
            self.learn_id(key, depth, &seen.id);
        }
    }

    fn check_read(&self, read: &Response, version: &Version, as_marker: &str, what: &str) {
        assert_eq!(read.version_id().unwrap_or(NULL_VERSION), version.id, "{what}");
        assert_eq!(read.header("x-amz-delete-marker") == Some("true"), version.object.is_none(), "{what}");
        let Some(object) = &version.object else { return assert_eq!(outcome_of(read), as_marker, "{what}") };
        check_content(read, object, what);
        assert_eq!(read.header("x-amz-storage-class").unwrap_or("STANDARD"), object.storage_class(), "{what}");
        assert_eq!(read.header("x-amz-object-lock-legal-hold") == Some("ON"), object.has_hold, "{what}");
        let days = read.header("x-amz-object-lock-retain-until-date").map(|date| {
            let left = humantime::parse_rfc3339(date).unwrap().duration_since(time_of(self.started_at_ms)).unwrap();
            millis(left + DAY / 2) / millis(DAY)
        });
        let retention = object.retention.map(|retention| (retention.mode.name(), u64::from(retention.days)));
        assert_eq!(read.header("x-amz-object-lock-mode").zip(days), retention, "{what}");
    }

    async fn check_listings(&self, bucket: &Bucket) {
        self.compare_versions(bucket).await.unwrap();
        let current = || KEYS.into_iter().filter(|key| bucket.current(key).is_some());
        assert_eq!(self.s3.list(bucket.name).await.unwrap(), current().collect::<Vec<_>>());
        let list = self.s3.request(Method::GET, bucket.name, "");
        assert_eq!(list_folded(list.clone().query("list-type", 2)).await, folded(current()));
        assert_eq!(list_folded(list.query("versions", "")).await, folded(bucket.versions().map(|(key, ..)| key)));
    }

    async fn check_usage(&self, bucket: &Bucket) {
        let sizes = |wanted: fn(usize) -> bool| {
            let objects = bucket.versions().filter(move |(_, depth, _)| wanted(*depth));
            objects.filter_map(|(_, _, version)| Some(version.object.as_ref()?.body.len()))
        };
        let seen = self.om.bucket(Target::new(ADMIN_USER, bucket.name, "")).await.unwrap();
        for (name, seen, expected) in [
            ("keys", seen.key_count, sizes(|depth| depth == 0).count()),
            ("bytes", seen.used_bytes, sizes(|_| true).sum()),
            ("noncurrent versions", seen.noncurrent_versions, sizes(|depth| depth > 0).count()),
            ("noncurrent bytes", seen.noncurrent_bytes, sizes(|depth| depth > 0).sum()),
            ("delete markers", seen.delete_markers, bucket.versions().count() - sizes(|_| true).count()),
            ("bytes of uploads", seen.upload_bytes, bucket.uploads.iter().map(|upload| upload.bytes).sum()),
        ] {
            assert_eq!(seen, expected as u64, "the {name} of {}", bucket.name);
        }
    }

    async fn check_current(&self, bucket: &Bucket) {
        for key in KEYS {
            let read = self.s3.request(Method::GET, bucket.name, key).exchange().await.unwrap();
            let what = format!("{}/{key}", bucket.name);
            match bucket.versions_of(key).first() {
                Some(version) => self.check_read(&read, version, "404 NoSuchKey", &what),
                None => assert_eq!((outcome_of(&read).as_str(), read.version_id()), ("404 NoSuchKey", None), "{what}"),
            }
        }
    }

    /// Reads every version by its id, and the last ones that were removed.
    async fn check_history(&self, bucket: &Bucket) {
        let get = |key, id: &str| self.s3.request(Method::GET, bucket.name, key).query("versionId", id);
        let check = async |(key, _, version): (Name, usize, &Version)| {
            let what = format!("{}/{key} {}", bucket.name, version.id);
            let read = get(key, &version.id).exchange().await.unwrap();
            self.check_read(&read, version, "405 MethodNotAllowed", &what);
            if let Some(tier) = version.object.as_ref().and_then(|object| object.tier) {
                let tags = get(key, &version.id).query("tagging", "").send().await.unwrap();
                assert_eq!(tags.all("Value"), [tier.to_string()], "{what}");
            }
        };
        stream::iter(bucket.versions()).for_each_concurrent(4, check).await;
        let gone = bucket.removed.iter().rev().filter(|(key, id)| !id.is_empty() && bucket.find(key, id).is_none());
        for (key, id) in gone.take(5).filter(|_| bucket.versioning != Versioning::Off) {
            assert_eq!(outcome(get(key, id)).await, "404 NoSuchVersion", "{}/{key} {id}", bucket.name);
        }
    }

    async fn check_diff(&self, bucket: &Bucket, from: &Snapshot, to: &Snapshot) {
        let mut request = DiffRequest { bucket: bucket.name.into(), from: from.id, to: to.id, after: String::new() };
        let mut entries = Vec::new();
        loop {
            let page = self.om.diff_snapshots(request.clone()).await.unwrap();
            entries.extend(page.entries);
            if page.next.is_empty() {
                break;
            }
            request.after = page.next;
        }
        for key in KEYS {
            let seen = entries.iter().find(|entry| entry.key == key).map(|entry| entry.change());
            let allowed: &[_] = match (from.versions.get(key), to.versions.get(key)) {
                (None, None) => &[None],
                (None, Some(_)) => &[Some(Change::Created)],
                (Some(_), None) => &[Some(Change::Deleted)],
                (Some(a), Some(b)) if (a.serial, a.taggings) != (b.serial, b.taggings) => &[Some(Change::Modified)],
                (Some(a), Some(b)) if (a.other_changes, a.returns) != (b.other_changes, b.returns) => {
                    &[None, Some(Change::Modified)]
                }
                (Some(_), Some(_)) => &[None],
            };
            assert!(allowed.contains(&seen), "{key} from {} to {} is {seen:?}, not {allowed:?}", from.name, to.name);
        }
    }

    pub async fn check_snapshots(&self, bucket: &Bucket) {
        for (index, snapshot) in bucket.snapshots.iter().enumerate() {
            for key in KEYS {
                let path = format!(".snapshot/{}/{key}", snapshot.name);
                let read = self.s3.request(Method::GET, bucket.name, &path).exchange().await.unwrap();
                match snapshot.versions.get(key).and_then(|version| version.object.as_ref()) {
                    Some(object) => check_content(&read, object, &path),
                    None => assert_eq!(outcome_of(&read), "404 NoSuchKey", "{path}"),
                }
            }
            for earlier in &bucket.snapshots[..index] {
                self.check_diff(bucket, earlier, snapshot).await;
            }
        }
    }

    /// Checks what is quick to check, in the bucket of the present step.
    pub async fn check_bucket(&self) {
        let bucket = self.bucket();
        tokio::join!(self.check_listings(bucket), self.check_usage(bucket), self.check_current(bucket));
    }

    pub async fn check_everything(&self) {
        for bucket in &self.buckets {
            tokio::join!(self.check_listings(bucket), self.check_usage(bucket), self.check_current(bucket));
            tokio::join!(self.check_history(bucket), self.check_snapshots(bucket));
        }
        assert_eq!(self.om.orphans(false).await.unwrap().miscounted_blocks, 0);
    }

    /// Waits until the disks hold exactly the blocks of the versions and of the snapshots, and then reads them all.
    pub async fn check_disks(&mut self) {
        for bucket in &mut self.buckets {
            for upload in bucket.uploads.drain(..) {
                let abort = self.s3.request(Method::DELETE, bucket.name, upload.key).query("uploadId", upload.id);
                abort.send().await.unwrap();
            }
        }
        let mut needed = BlockIds::new();
        for bucket in &self.buckets {
            for (key, _, version) in bucket.versions().filter(|(_, _, version)| version.object.is_some()) {
                needed.extend(blocks_of_version(&self.om, bucket.name, key, &version.id).await);
            }
            for snapshot in &bucket.snapshots {
                for key in snapshot.versions.keys() {
                    let path = format!(".snapshot/{}/{key}", snapshot.name);
                    needed.extend(ids_of(&self.cluster.blocks_of(bucket.name, &path).await));
                }
            }
        }
        self.cluster.drain_garbage(PLAIN).await;
        let leaked = async || &self.cluster.live_blocks().await - &needed;
        until("the blocks without a reference are freed", leaked, BlockIds::is_empty).await;
        assert_eq!(&needed - &self.cluster.live_blocks().await, BlockIds::new(), "these blocks were freed too early");
        self.check_everything().await;
    }
}
