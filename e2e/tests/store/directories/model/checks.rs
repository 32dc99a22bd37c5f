//! Compares what the store shows with the model.

use futures::{StreamExt, stream};
use http::Method;
use ozone_core::limits::ADMIN_USER;
use ozone_e2e::s3::PathStatus;
use ozone_e2e::{BlockIds, eventually, ids_of, until};
use ozone_proto::{Change, DiffEntry, DiffRequest, Target};
use rand::RngExt;

use super::diffs::Diff;
use super::listings::{Call, Listing};
use super::tree::{NO_SUCH_KEY, Object, is_path};
use super::{Bucket, FLAT, LABEL, Model, Snapshot};
use crate::directories::outcome_of;

/// Prefixes that no key of a directory bucket can have. A listing takes them as text, and not as paths.
const ODD_PREFIXES: [&str; 6] = ["/", "a//", "a/./", "a/../", "./", "a/.."];
const DELIMITERS: [&str; 9] = ["/", "/", "/", "", "", "-", "a", "/a", "é/"];

impl Model<'_> {
    async fn check_object(&self, bucket: &str, key: &str, expected: Option<&Object>) {
        let request = self.s3.request(Method::GET, bucket, key);
        let read = request.clone().exchange().await.unwrap();
        let Some(object) = expected else { return assert_eq!(outcome_of(&read), NO_SUCH_KEY, "{bucket}/{key}") };
        assert_eq!(outcome_of(&read), "200", "{bucket}/{key}");
        assert!(read.body == object.body, "{bucket}/{key} has wrong bytes");
        assert_eq!(read.header("etag"), Some(object.etag.as_str()), "{bucket}/{key}");
        assert_eq!(read.header(LABEL).map(|label| label.parse().unwrap()), object.label, "{bucket}/{key}");
        // A range of an object that was appended to starts and ends in parts with data keys of their own.
        if object.origin != object.write && object.body.len() >= 3 {
            let range = object.body.len() / 3..=object.body.len() * 2 / 3;
            let header = format!("bytes={}-{}", range.start(), range.end());
            let read = request.header("range", header).send().await.unwrap();
            assert!(read.body == object.body.slice(range), "a range of {bucket}/{key} has wrong bytes");
        }
    }

    async fn check_status(&self, bucket: &Bucket, key: &str) {
        let path = key.trim_end_matches('/');
        if !is_path(path) {
            return;
        }
        let file = bucket.tree.objects.get(path);
        let exists = file.is_some() || bucket.tree.keys_under(&format!("{path}/")).next().is_some();
        let expected = exists.then(|| PathStatus {
            is_directory: file.is_none(),
            size: file.map_or(0, |file| file.body.len() as u64),
            etag: file.map(|file| file.etag.clone()),
            layout: if bucket.tree.has_directories { "directory" } else { "flat" }.to_owned(),
        });
        let seen = self.s3.path_status(bucket.name, path).await.map_err(|error| error.code);
        assert_eq!(seen, expected.ok_or("NoSuchKey".to_owned()), "the status of {}/{path}", bucket.name);
    }

    /// Returns the bucket's counts of keys and of bytes, and then the model's.
    async fn usage(&self, bucket: &Bucket) -> [[u64; 2]; 2] {
        let seen = self.om.bucket(Target::new(ADMIN_USER, bucket.name, "")).await.unwrap();
        let bytes = bucket.tree.objects.values().map(|object| object.body.len() as u64).sum();
        [[seen.key_count, seen.used_bytes], [bucket.tree.objects.len() as u64, bytes]]
    }

    /// The counts may be too high while a removed directory is being freed, and must be exact at any other time.
    async fn check_usage(&mut self) {
        let [seen, expected] = self.usage(self.bucket()).await;
        let bucket = self.bucket_mut();
        bucket.freeing.take_if(|_| seen == expected);
        let is_right = seen == expected || bucket.freeing.is_some() && seen[0] >= expected[0] && seen[1] >= expected[1];
        assert!(is_right, "{} counts {seen:?} keys and bytes, and has {expected:?}", bucket.name);
    }

    /// Some start of a key, which may end within a name, or a prefix that is not a path.
    fn any_prefix(&mut self) -> String {
        if self.random.random_bool(0.1) {
            return self.pick(&ODD_PREFIXES).to_owned();
        }
        let key = self.any_key();
        key.chars().take(self.random.random_range(0..=key.chars().count())).collect()
    }

    async fn check_any_listing(&mut self) {
        let snapshot = self.any_snapshot().filter(|_| self.random.random_bool(0.2));
        let calls = [Call::ListObjects, Call::ListObjectsV2, Call::ListObjectsV2, Call::ListObjectVersions];
        let listing = Listing {
            // A snapshot has no versions.
            call: self.pick(&calls[..if snapshot.is_some() { 3 } else { 4 }]),
            root: snapshot.as_ref().map(Snapshot::root).unwrap_or_default(),
            prefix: if self.random.random_bool(0.7) { self.any_prefix() } else { String::new() },
            delimiter: self.pick(&DELIMITERS),
            after: if self.random.random_bool(0.4) { self.any_prefix() } else { String::new() },
            page_size: self.pick(&[1, 2, 3, 7, 1000]),
        };
        let tree = snapshot.as_ref().map_or(self.tree(), |snapshot| &snapshot.tree);
        if listing.check(&self.s3, self.bucket().name, tree).await > 1 {
            self.cover(&format!("pages with the delimiter '{}'", listing.delimiter));
        }
    }

    /// Checks what is quick to check after a step: the listing, the counts, and the keys that the step named.
    pub async fn check_step(&mut self) {
        let named = std::mem::take(&mut self.named_keys);
        let bucket = self.bucket();
        Listing::of_all("").check(&self.s3, bucket.name, &bucket.tree).await;
        for key in &named {
            tokio::join!(
                self.check_object(bucket.name, key, bucket.tree.objects.get(key)),
                self.check_status(bucket, key)
            );
        }
        self.check_usage().await;
        self.check_any_listing().await;
    }

    async fn diff(&self, bucket: &str, from: &Snapshot, to: &Snapshot) -> Vec<DiffEntry> {
        let mut request = DiffRequest { bucket: bucket.into(), from: from.id, to: to.id, after: String::new() };
        let mut entries = Vec::new();
        loop {
            let page = self.om.diff_snapshots(request.clone()).await.unwrap();
            entries.extend(page.entries);
            if page.next.is_empty() {
                return entries;
            }
            request.after = page.next;
        }
    }

    /// Checks the diffs between all the bucket's snapshots, in both directions.
    pub async fn check_diffs(&mut self) {
        let bucket = self.bucket();
        let mut cases = Vec::new();
        for from in &bucket.snapshots {
            for to in bucket.snapshots.iter().filter(|to| to.id != from.id) {
                let entries = self.diff(bucket.name, from, to).await;
                let verdict = Diff { from: &from.tree, to: &to.tree, entries: &entries }.check();
                assert_eq!(verdict, Ok(()), "{} from {} to {}: {entries:#?}", bucket.name, from.name, to.name);
                let renamed = entries.iter().filter(|entry| entry.change() == Change::Renamed);
                cases.extend(
                    renamed.map(|entry| if to.tree.names_directory(&entry.key) { "directory" } else { "file" }),
                );
            }
        }
        cases.into_iter().for_each(|kind| self.cover(&format!("a diff with a renamed {kind}")));
    }

    /// Lists and reads every object, in the snapshots too.
    pub async fn check_everything(&self) {
        for bucket in &self.buckets {
            for (root, tree) in bucket.trees() {
                Listing::of_all(&root).check(&self.s3, bucket.name, tree).await;
                let check =
                    async |(key, object)| self.check_object(bucket.name, &format!("{root}{key}"), Some(object)).await;
                stream::iter(&tree.objects).for_each_concurrent(4, check).await;
            }
        }
        assert_eq!(eventually("OM recounts", async || self.om.orphans(false).await).await.miscounted_blocks, 0);
    }

    /// Waits until the counts are exact, and the disks hold exactly the blocks of the objects and of the snapshots.
    pub async fn check_disks(&mut self) {
        for bucket in &mut self.buckets {
            for upload in bucket.uploads.drain(..) {
                let abort = self.s3.request(Method::DELETE, bucket.name, &upload.key).query("uploadId", upload.id);
                abort.send().await.unwrap();
            }
        }
        let mut needed = BlockIds::new();
        for bucket in &self.buckets {
            until("the counts are exact", async || self.usage(bucket).await, |[seen, expected]| seen == expected).await;
            for (root, tree) in bucket.trees() {
                for key in tree.objects.keys() {
                    needed.extend(ids_of(&self.cluster.blocks_of(bucket.name, &format!("{root}{key}")).await));
                }
            }
        }
        self.cluster.drain_garbage(FLAT).await;
        let snapshots = self.buckets.iter().flat_map(|bucket| &bucket.snapshots);
        let allowed: BlockIds = snapshots.flat_map(|snapshot| &snapshot.hidden).chain(&needed).copied().collect();
        let leaked = async || &self.cluster.live_blocks().await - &allowed;
        until("the blocks without a reference are freed", leaked, BlockIds::is_empty).await;
        assert_eq!(&needed - &self.cluster.live_blocks().await, BlockIds::new(), "these blocks were freed too early");
        self.check_everything().await;
    }
}
