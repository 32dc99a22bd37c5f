//! Tests the diffs of buckets that have directories or renamed objects.

use std::collections::BTreeSet;

use ozone_proto::{Change, DiffEntry, DiffRequest, Layout};
use ozone_tables::Database;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::moving_bucket::{MovingBucket, Objects, Taken, identity, steps};
use crate::namespace::snapshot_comparison::Comparison;
use crate::tables::KEYS;

impl MovingBucket {
    fn diff(&self, from: &Taken, to: &Taken, limit: usize) -> Vec<DiffEntry> {
        let mut request = DiffRequest { bucket: "bucket".into(), from: from.id, to: to.id, after: String::new() };
        let mut entries = Vec::new();
        loop {
            let comparison = Comparison::plan(&self.om.database, self.om.bucket(), &request, limit).unwrap();
            let page = comparison.run(&from.checkpoint, &to.checkpoint).unwrap();
            // One name gives at most a deletion, a rename and a modification.
            assert!(page.entries.len() <= 3 * limit);
            entries.extend(page.entries);
            if page.next.is_empty() {
                return entries;
            }
            request.after = page.next;
        }
    }

    /// The diff between the snapshots at these positions, as sorted lines.
    fn diff_lines(&self, from: usize, to: usize) -> Vec<String> {
        let line = |entry: DiffEntry| format!("{} {}>{}", entry.change().name(), entry.renamed_from, entry.key);
        let entries = self.diff(&self.snapshots[from], &self.snapshots[to], 2);
        let mut lines: Vec<_> = entries.into_iter().map(line).collect();
        lines.sort();
        lines
    }
}

/// Checks that the entries turn `from` into `to`, and that each of them is needed.
fn check_meaning(entries: &[DiffEntry], from: &Objects, to: &Objects) {
    let of = |change| entries.iter().filter(move |entry| entry.change() == change);
    let keys = |change| BTreeSet::from_iter(of(change).map(|entry| entry.key.clone()));
    let [created, modified, deleted, renamed] =
        [Change::Created, Change::Modified, Change::Deleted, Change::Renamed].map(keys);
    assert_eq!(created.len() + modified.len() + deleted.len() + renamed.len(), entries.len(), "{entries:?}");
    let moved = |path: &String| {
        let covers = |entry: &&DiffEntry| {
            let old = &entry.renamed_from;
            old == path || (old.ends_with('/') && path.starts_with(old))
        };
        let nearest = of(Change::Renamed).filter(covers).max_by_key(|entry| entry.renamed_from.len());
        nearest.map_or(path.clone(), |entry| format!("{}{}", entry.key, &path[entry.renamed_from.len()..]))
    };
    let mut result = Objects::new();
    for (path, row) in from.iter().filter(|(path, _)| !deleted.contains(*path)) {
        assert!(result.insert(moved(path), row.clone()).is_none(), "{path} collides: {entries:?}");
    }
    for path in &modified {
        let before = result.insert(path.clone(), to[path].clone());
        assert_ne!(before.unwrap().generation, to[path].generation, "{path}: {entries:?}");
    }
    for path in &created {
        assert!(result.insert(path.clone(), to[path].clone()).is_none(), "{path}: {entries:?}");
    }
    let generations =
        |objects: &Objects| Vec::from_iter(objects.iter().map(|(path, row)| (path.clone(), row.generation)));
    assert_eq!(generations(&result), generations(to), "{entries:?}");
    for (paths, here, there) in [(&created, to, from), (&deleted, from, to)] {
        for block in paths.iter().filter_map(|path| identity(&here[path])) {
            assert!(there.values().all(|row| identity(row) != Some(block)), "a rename is missed: {entries:?}");
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, rng_seed: RngSeed::Fixed(1), failure_persistence: None, max_shrink_iters: 100, ..ProptestConfig::default() })]

    #[test]
    fn a_diff_turns_one_snapshot_into_the_other_in_pages_of_any_size(steps in steps(90), is_flat in prop::bool::weighted(0.25)) {
        let mut bucket = MovingBucket::new(if is_flat { Layout::Flat } else { Layout::Directory });
        steps.into_iter().for_each(|step| bucket.step(step));
        bucket.take_snapshot();
        for (from, to) in bucket.snapshots.iter().flat_map(|from| bucket.snapshots.iter().map(move |to| (from, to))) {
            let entries = bucket.diff(from, to, 1000);
            check_meaning(&entries, &from.objects, &to.objects);
            for limit in [1, 3] {
                prop_assert_eq!(&bucket.diff(from, to, limit), &entries);
            }
        }
    }
}

#[test]
fn a_renamed_directory_is_one_entry_and_changes_in_it_have_the_path_of_their_snapshot() {
    let mut bucket = MovingBucket::with(Layout::Directory, &["old/kept", "old/deep/kept", "old/gone", "old/grown"]);
    bucket.take_snapshot();
    bucket.rename("old/", "up/new/").unwrap();
    bucket.om.delete("up/new/gone");
    bucket.append("up/new/grown");
    bucket.take_snapshot();
    bucket.rename("up/", "later/").unwrap();
    assert_eq!(bucket.diff_lines(0, 1), ["DELETED >old/gone", "MODIFIED >up/new/grown", "RENAMED old/>up/new/"]);
    assert_eq!(bucket.diff_lines(1, 0), ["CREATED >old/gone", "MODIFIED >old/grown", "RENAMED up/new/>old/"]);
}

#[test]
fn a_deleted_directory_shows_each_of_its_objects_before_and_after_its_purge() {
    let mut bucket = MovingBucket::with(Layout::Directory, &["d/a", "d/e/b", "d/e/f/c", "d/saved/x", "d/z"]);
    bucket.take_snapshot();
    bucket.rename("d/saved/", "saved/").unwrap();
    bucket.om.put("d/e/never-seen").unwrap();
    bucket.remove_tree("d/").unwrap();
    bucket.take_snapshot();
    while bucket.purge_directories() {}
    bucket.take_snapshot();
    let expected = ["DELETED >d/a", "DELETED >d/e/b", "DELETED >d/e/f/c", "DELETED >d/z", "RENAMED d/saved/>saved/"];
    assert_eq!(bucket.diff_lines(0, 1), expected);
    assert_eq!(bucket.diff_lines(0, 2), expected);
    assert_eq!(bucket.diff_lines(1, 2), [""; 0]);
}

#[test]
fn a_key_that_returns_to_its_path_is_unchanged_although_its_directory_was_made_anew() {
    let mut bucket = MovingBucket::with(Layout::Directory, &["back/x", "rewritten/x"]);
    bucket.take_snapshot();
    bucket.rename("back/x", "away").unwrap();
    bucket.rename("away", "back/x").unwrap();
    bucket.om.delete("rewritten/x");
    bucket.om.put("rewritten/x").unwrap();
    bucket.take_snapshot();
    assert_eq!(bucket.diff_lines(0, 1), ["MODIFIED >rewritten/x"]);
}

#[test]
fn a_chain_of_renames_is_one_entry_even_from_a_checkpoint_that_lacks_the_newer_tables() {
    let mut bucket = MovingBucket::with(Layout::Flat, &["first", "last"]);
    let dir = tempfile::tempdir().unwrap();
    bucket.om.database.checkpoint(&dir.path().join("old")).unwrap();
    bucket.take_snapshot();
    bucket.snapshots[0].checkpoint =
        Database::open_read_only(&dir.path().join("old"), &[KEYS.name, "unknown"]).unwrap();
    bucket.rename("first", "second").unwrap();
    bucket.take_snapshot();
    bucket.rename("second", "last").unwrap();
    bucket.take_snapshot();
    assert_eq!(bucket.diff_lines(0, 2), ["DELETED >last", "RENAMED first>last"]);
    assert_eq!(bucket.diff_lines(2, 0), ["CREATED >last", "RENAMED last>first"]);
}
