//! Tests that the listing for the missing-key scan, and the census of references, lose nothing to a rename.

use std::collections::{BTreeMap, BTreeSet};

use ozone_proto::{KeyBlocks, KeyBlocksRequest, Layout};
use ozone_tables::Database;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::moving_bucket::{MovingBucket, identity, steps};
use super::sharing::blocks_of;
use crate::blocks::census::Census;
use crate::blocks::owners::OWNER_TABLES;
use crate::ids::{BucketId, Generation};
use crate::namespace::key_blocks::{self, Listed, Present};
use crate::namespace::snapshot_search::{Search, Sought};
use crate::snapshots;

impl MovingBucket {
    /// Searches the snapshots as OM's service does.
    fn search(&self, sought: Vec<Sought>) -> Vec<Option<String>> {
        let bucket = self.om.bucket();
        let mut search = Search::new(sought);
        for snapshot in snapshots::chain(&self.om.database, BucketId::of(&bucket)).unwrap().iter().rev() {
            if search.wants(snapshot) {
                let taken = self.snapshots.iter().find(|taken| taken.id == snapshot.id).unwrap();
                search = search.look_in(&taken.checkpoint, &bucket, snapshot).unwrap();
            }
        }
        search.paths
    }

    /// Returns a page of two keys, and the cursor after it.
    fn scan_page(&self, cursor: Vec<u8>) -> (Vec<KeyBlocks>, Vec<u8>) {
        let request = KeyBlocksRequest { bucket: "bucket".into(), cursor };
        let listing = key_blocks::page(&self.om.database, &request, 2).unwrap();
        let (sought, versions): (_, Vec<_>) = listing.pathless.into_iter().unzip();
        let found = self.search(sought).into_iter().zip(versions);
        let found = found.filter_map(|(path, version)| Some(KeyBlocks { key: path?, ..version }));
        (listing.page.keys.into_iter().chain(found).collect(), listing.page.next)
    }

    fn scan(&self) -> Vec<KeyBlocks> {
        let (mut all, mut cursor) = self.scan_page(Vec::new());
        while !cursor.is_empty() {
            let (keys, next) = self.scan_page(cursor);
            all.extend(keys);
            cursor = next;
        }
        all
    }

    /// The generation of everything that a client can read, by path.
    fn readable(&self) -> BTreeMap<String, u64> {
        let in_snapshots = self.snapshots.iter().flat_map(|taken| {
            taken.objects.iter().map(|(path, row)| (snapshots::root(&taken.name) + path, row.generation))
        });
        self.objects().into_iter().map(|(path, row)| (path, row.generation)).chain(in_snapshots).collect()
    }

    fn needed_blocks(&self) -> BTreeSet<u64> {
        let live = self.objects();
        let rows = self.snapshots.iter().flat_map(|taken| taken.objects.values()).chain(live.values());
        rows.flat_map(blocks_of).map(|block| block.local_id).collect()
    }

    fn identities(&self) -> BTreeSet<u64> {
        self.objects().values().filter_map(identity).collect()
    }
}

fn listed(key: &KeyBlocks) -> Listed {
    Listed {
        path: key.key.clone(),
        generation: Generation(key.generation),
        version_id: key.version_id.clone(),
        place: key.place.clone().unwrap(),
        faulty_block: Some(key.blocks[0].local_id),
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, rng_seed: RngSeed::Fixed(1), failure_persistence: None, max_shrink_iters: 100, ..ProptestConfig::default() })]

    #[test]
    fn a_scan_meets_each_object_once_while_the_bucket_changes(before in steps(70), during in steps(60), is_flat: bool) {
        let mut bucket = MovingBucket::new(if is_flat { Layout::Flat } else { Layout::Directory });
        before.into_iter().for_each(|step| bucket.step(step));
        let mut lasting_objects = bucket.identities();
        let mut lasting_blocks = bucket.needed_blocks();
        let mut live = Vec::new();
        let mut seen_blocks = BTreeSet::new();
        let mut cursor = Vec::new();
        let mut changes = during.into_iter();
        loop {
            let (keys, next) = bucket.scan_page(cursor);
            let readable = bucket.readable();
            for key in keys.into_iter().filter(|key| !key.blocks.is_empty()) {
                // A flat bucket lists what a deleted snapshot held under an older one, and leaves the check for later.
                let in_snapshot = key.key.starts_with(".snapshot/");
                prop_assert!(readable.get(&key.key) == Some(&key.generation) || (is_flat && in_snapshot), "{key:?}");
                seen_blocks.extend(key.blocks.iter().map(|block| block.local_id));
                live.extend((!in_snapshot).then_some(key));
            }
            if next.is_empty() {
                break;
            }
            cursor = next;
            for step in changes.by_ref().take(3) {
                bucket.step(step);
                lasting_objects = &lasting_objects & &bucket.identities();
                lasting_blocks = &lasting_blocks & &bucket.needed_blocks();
            }
        }
        let met = BTreeSet::from_iter(live.iter().map(|key| key.blocks[0].local_id));
        prop_assert_eq!(met.len(), live.len(), "an object is listed twice");
        prop_assert!(met.is_superset(&lasting_objects) && seen_blocks.is_superset(&lasting_blocks));

        let objects = bucket.objects();
        for key in &live {
            let path = objects.iter().find(|(_, row)| identity(row) == Some(key.blocks[0].local_id)).map(|(path, _)| path);
            match listed(key).present(&bucket.om.database, &bucket.om.bucket()).unwrap() {
                Present::Unchanged(found) => prop_assert_eq!(Some(&found), path),
                Present::Changed(_) => prop_assert_eq!(None, path),
            }
        }
    }

    #[test]
    fn no_block_that_can_be_read_is_freed_or_counted_as_unused(steps in steps(70), is_flat: bool) {
        let mut bucket = MovingBucket::new(if is_flat { Layout::Flat } else { Layout::Directory });
        let mut freed = BTreeSet::new();
        for step in steps {
            bucket.step(step);
            freed.extend(bucket.om.drain(None));
            prop_assert!(freed.is_disjoint(&bucket.needed_blocks()), "{step:?}");
            prop_assert_eq!(Census::take(&bucket.om.database).unwrap().miscounted, 0);
        }
        bucket.release_lease();
        let census = Census::take(&bucket.om.database).unwrap();
        prop_assert!(bucket.needed_blocks().into_iter().all(|block| census.accounts_for(block)));
    }
}

#[test]
fn a_key_under_a_deleted_directory_is_listed_only_in_the_snapshot_that_shows_it() {
    let mut bucket = MovingBucket::with(Layout::Directory, &["first/held", "kept"]);
    bucket.take_snapshot();
    bucket.rename("first/", "second/").unwrap();
    bucket.om.put("second/not-held").unwrap();
    let before = bucket.scan();
    bucket.remove_tree("second/").unwrap();
    bucket.take_snapshot();
    let chain = snapshots::chain(&bucket.om.database, BucketId::of(&bucket.om.bucket())).unwrap();
    loop {
        assert_eq!(Vec::from_iter(bucket.scan().into_iter().map(|key| key.key)), ["kept", ".snapshot/s0/first/held"]);
        let follow = |key: &KeyBlocks| {
            let row = bucket.om.bucket();
            let Present::Changed(name) = listed(key).present(&bucket.om.database, &row).unwrap() else { return None };
            let sought = listed(key).in_snapshots(&bucket.om.database, &row, &chain, name.as_deref()).unwrap()?;
            bucket.search(vec![sought]).remove(0)
        };
        assert_eq!(Vec::from_iter(before.iter().filter_map(follow)), [".snapshot/s0/first/held"]);
        if !bucket.purge_directories() {
            break;
        }
    }
}

/// The search for orphans and the recovery of SCM both read a checkpoint of these tables. So they are right if no
/// checkpoint can fall between the two halves of a rename.
#[test]
fn a_census_that_races_with_renames_finds_every_block() {
    let bucket = MovingBucket::with(Layout::Directory, &["a/file", "b/tree/file", "z/stays"]);
    bucket.release_lease();
    let needed = bucket.needed_blocks();
    let dir = tempfile::tempdir().unwrap();
    let database = &bucket.om.database;
    let take_censuses = || {
        for number in 0..10 {
            let path = dir.path().join(number.to_string());
            database.checkpoint(&path).unwrap();
            let census = Census::take(&Database::open_read_only(&path, OWNER_TABLES).unwrap()).unwrap();
            assert!(needed.iter().all(|block| census.accounts_for(*block)));
            assert_eq!((census.shared, census.miscounted), (0, 0));
        }
    };
    std::thread::scope(|scope| {
        let censuses = scope.spawn(take_censuses);
        while !censuses.is_finished() {
            for (from, to) in
                [("a/file", "z/file"), ("b/tree/", "z/tree/"), ("z/file", "a/file"), ("z/tree/", "b/tree/")]
            {
                bucket.rename(from, to).unwrap();
            }
        }
    });
}
