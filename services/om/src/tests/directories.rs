//! Tests the directory layout, chiefly against a flat bucket that gets the same keys.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};

use ozone_core::limits::{MAX_KEY_BYTES, MAX_PATH_PARTS, MIN_PART_BYTES};
use ozone_core::version::Feature;
use ozone_proto::config_change::Config;
use ozone_proto::om_command::{Command, Write};
use ozone_proto::write_request::{
    ChosenPart, CompleteUpload, CreateUpload, DeleteKey, DeleteKeys, Operation, PutKey, PutPart, SetTags,
};
use ozone_proto::{
    BucketRow, Condition, ConfigChange, Content, Counter, Empty, KeyRow, Layout, ListRequest, ObjectLock, Pair, Quota,
    Reason, Refusal, Remove, Rename, Target, Versioning, Wanted, WriteRequest,
};
use ozone_tables::{Database, Scan, Source, Table, TableError, number_at};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use prost::Message;

use super::sharing::copy_of;
use super::{FIRST_ID, Fixture};
use crate::authorization::{RuleCache, decide_write};
use crate::command::needed_feature;
use crate::ids::DirectoryId;
use crate::namespace::directories::EMPTY_ETAG;
use crate::namespace::directory_cache::DirectoryCache;
use crate::namespace::history::Version;
use crate::namespace::removal::{PURGE_ROWS, next_purge};
use crate::namespace::{listing, lookup, paths, version_listing};
use crate::tables::{DETACHED, DIRECTORIES, KEYS, find_bucket};

fn entry(path: &str, operation: Operation) -> Write {
    let target = Some(Target::new("owner", "bucket", path));
    WriteRequest { target, operation: Some(operation), ..WriteRequest::default() }.try_into().unwrap()
}

fn creation() -> Command {
    Command::Write(Write { layout: Layout::Directory.into(), ..entry("", Operation::CreateBucket(Empty {})) })
}

fn directory_bucket() -> Fixture {
    let om = Fixture::finalized();
    om.write("", Operation::DeleteBucket(Empty {})).unwrap();
    om.run(creation()).unwrap();
    om
}

fn empty_object() -> PutKey {
    PutKey { content: Some(Content { etag: EMPTY_ETAG.into(), ..Content::default() }), ..PutKey::default() }
}

fn touch() -> Operation {
    Operation::PutKey(empty_object())
}

fn delete(path: &str) -> Operation {
    let keys = vec![DeleteKey { key: path.into(), ..DeleteKey::default() }];
    Operation::DeleteKeys(DeleteKeys { keys, bypass_governance: false })
}

fn remove(recursive: bool) -> Operation {
    Operation::Remove(Remove { recursive })
}

fn rename_from(source: &str) -> Operation {
    Operation::Rename(Rename { source: source.into(), ..Rename::default() })
}

/// Makes a write as the leader makes a gateway's, so that its entry has a known parent.
fn decided(om: &Fixture, cache: &RuleCache, path: &str, operation: Operation) -> Result<Command, Reason> {
    let mut write = entry(path, operation);
    let decision = decide_write(&om.database.view(), cache, &Target::new("owner", "bucket", path), &mut write);
    decision.map(|()| Command::Write(write)).map_err(|fault| Refusal::from(fault).reason())
}

/// Purges until nothing is left, and returns how many rows each step has freed.
fn purge(om: &Fixture) -> Vec<u64> {
    let steps = std::iter::from_fn(|| next_purge(&om.database).unwrap()).take(100);
    steps.map(|step| Counter::decode(&om.run(Command::PurgeDirectories(step)).unwrap()[..]).unwrap().value).collect()
}

fn all_keys(om: &Fixture) -> Vec<String> {
    let page = listing::keys(&om.database, om.bucket(), &ListRequest { limit: 1000, ..ListRequest::default() });
    page.unwrap().keys.into_iter().map(|listed| listed.key).collect()
}

fn row_counts(om: &Fixture) -> [usize; 3] {
    [KEYS.name, DIRECTORIES.name, DETACHED.name]
        .map(|name| om.database.scan(&Table::<Empty>::new(name), []).unwrap().count())
}

/// Each page of a listing, as its keys, its prefixes and its last entry.
fn pages(om: &Fixture, bucket: &BucketRow, mut request: ListRequest) -> Vec<(Vec<String>, Vec<String>, String)> {
    let mut pages = Vec::new();
    loop {
        let page = listing::keys(&om.database.view(), bucket.clone(), &request).unwrap();
        request.after.clone_from(&page.last);
        pages.push((page.keys.into_iter().map(|listed| listed.key).collect(), page.prefixes, page.last));
        if !page.truncated || pages.len() > 1000 {
            return pages;
        }
    }
}

/// The keys that S3 should show, with the rules of a directory bucket written out on them.
#[derive(Default)]
struct Model(BTreeSet<String>);

impl Model {
    /// The keys that a path stands for: a file's own, or all in a directory.
    fn at(&self, path: &str) -> Vec<String> {
        self.0
            .iter()
            .filter(|key| if path.ends_with('/') { key.starts_with(path) } else { *key == path })
            .cloned()
            .collect()
    }

    fn obstacle(&self, path: &str) -> Result<(), Reason> {
        if path.match_indices('/').any(|(at, _)| self.0.contains(&path[..at])) {
            return Err(Reason::NotADirectory);
        }
        if self.at(&format!("{path}/")).is_empty() { Ok(()) } else { Err(Reason::IsADirectory) }
    }

    /// Takes out the keys at `path`, and returns what follows the path in each.
    fn take(&mut self, path: &str) -> Vec<String> {
        let keys = self.at(path);
        self.0.retain(|key| !keys.contains(key));
        keys.iter().map(|key| key[path.len()..].to_owned()).collect()
    }
}

/// Paths whose characters sort on both sides of the slash.
fn any_path() -> impl Strategy<Value = String> {
    "((a|a|b|a\\.|a0)/){0,3}(a|b|a\\.|a0|a\\x00|한)/?"
}

fn requests() -> impl Strategy<Value = ListRequest> {
    (
        "|[ab/.]{0,4}|(a/){1,2}a?",
        "|/|/|/a|a/|a|\\.|//",
        prop_oneof![Just(String::new()), any_path(), "[ab/.0]{1,5}"],
        1..5u32,
    )
        .prop_map(|(prefix, delimiter, after, limit)| ListRequest {
            prefix,
            delimiter,
            after,
            limit,
            ..Default::default()
        })
}

fn check_structure(om: &Fixture) {
    let bucket = om.bucket();
    let mut entries = BTreeMap::<DirectoryId, u64>::new();
    let mut directories = BTreeMap::new();
    for (row_key, row) in om.database.scan(&KEYS, bucket.id.to_be_bytes()).unwrap().map(Result::unwrap) {
        let name = std::str::from_utf8(&row_key[8..]).unwrap();
        *entries.entry(paths::split(name).unwrap().0).or_default() += 1;
        let path = paths::path_of(&om.database, &bucket, name).unwrap().expect("the row is reachable");
        assert_eq!(paths::resolve(&om.database, &bucket, &path).unwrap().as_deref(), Some(name));
        directories.extend(row.directory().map(|id| (id, row.is_implicit_directory())));
    }
    for (row_key, row) in om.database.scan(&DIRECTORIES, []).unwrap().map(Result::unwrap) {
        let id = DirectoryId(number_at(&row_key, 1));
        assert_eq!(row.entries, entries.get(&id).copied().unwrap_or(0));
        let is_implicit = directories.remove(&id).expect("the directory has a name");
        assert!(!is_implicit || row.entries > 0, "an implicit directory is empty");
    }
    assert_eq!(directories, BTreeMap::new());
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_directory_bucket_lists_as_a_flat_one_with_the_same_keys(
        steps in prop::collection::vec((0..12, any_path(), any::<prop::sample::Index>(), 1..5usize), 1..80),
        requests in prop::collection::vec(requests(), 40),
    ) {
        let om = directory_bucket();
        let cache = RuleCache::default();
        let write = |path: &str, operation| om.run(decided(&om, &cache, path, operation)?).map(drop);
        let mut model = Model::default();
        for (action, path, pick, depth) in steps {
            let keys: Vec<_> = model.0.iter().collect();
            let existing: String = if keys.is_empty() { path.clone() } else { paths::parts(keys[pick.index(keys.len())]).take(depth).collect() };
            match action {
                0..7 => {
                    let expected = model.obstacle(&path);
                    prop_assert_eq!(write(&path, touch()), expected, "{:?}", path);
                    model.0.extend(expected.ok().map(|()| path.clone()));
                }
                7 | 8 => {
                    write("", delete(&existing)).unwrap();
                    model.0.remove(&existing);
                }
                9 => {
                    let is_removed = !model.take(&existing).is_empty();
                    prop_assert_eq!(write(&existing, remove(true)).is_ok(), is_removed);
                    let parent = paths::split_path(&existing).0;
                    if is_removed && !parent.is_empty() && model.at(parent).is_empty() {
                        model.0.insert(parent.to_owned());
                    }
                }
                _ => {
                    let target = format!("{}{}", path.trim_end_matches('/'), if existing.ends_with('/') { "/" } else { "" });
                    if write(&target, rename_from(&existing)).is_ok() {
                        let moved = model.take(&existing);
                        model.0.extend(moved.into_iter().map(|rest| format!("{target}{rest}")));
                    }
                }
            }
            for path in model.0.iter().chain([&path, &existing]) {
                let target = Target { wanted: Some(Wanted::default()), ..Target::new("owner", "bucket", path) };
                let found = lookup::find(&om.database, &cache.directories, &om.bucket(), &target);
                prop_assert_eq!(found.is_ok(), model.0.contains(path), "{:?}", path);
            }
        }

        om.write_as("owner", "flat", "", Operation::CreateBucket(Empty {})).unwrap();
        model.0.iter().for_each(|key| drop(om.write_as("owner", "flat", key, touch()).unwrap()));
        let flat = find_bucket(&om.database, "flat").unwrap();
        for request in requests {
            prop_assert_eq!(pages(&om, &om.bucket(), request.clone()), pages(&om, &flat, request.clone()), "{:?}", request);
            let versions = version_listing::of_keys(listing::keys(&om.database, om.bucket(), &request).unwrap());
            prop_assert_eq!(versions, version_listing::versions(&om.database, &flat, &request, |_| Ok(true)).unwrap());
        }
        purge(&om);
        prop_assert_eq!(om.bucket().key_count, flat.key_count);
        check_structure(&om);
    }
}

#[test]
fn a_refused_write_names_its_cause_and_leaves_no_directory_behind() {
    let mut om = directory_bucket();
    om.put("dir/file").unwrap();
    om.write("", Operation::SetQuota(Quota { keys: 1, ..Quota::default() })).unwrap();
    let before = (row_counts(&om), om.bucket());
    let too_deep = "d/".repeat(MAX_PATH_PARTS) + "file";
    let condition = Some(Condition { if_match: vec!["*".into()], ..Condition::default() });
    let with_body = Operation::PutKey(PutKey { content: om.fresh_content(), ..PutKey::default() });
    let upload = || Operation::CreateUpload(CreateUpload::default());
    let configure = |config| Operation::SetConfig(ConfigChange { config: Some(config) });
    let cases = [
        ("new//file", touch(), Reason::InvalidPath),
        ("/file", touch(), Reason::InvalidPath),
        ("new/./file", touch(), Reason::InvalidPath),
        ("new/..", touch(), Reason::InvalidPath),
        (&too_deep, touch(), Reason::InvalidPath),
        (&too_deep[2..], touch(), Reason::QuotaExceeded),
        ("new/dir/", with_body, Reason::InvalidPath),
        ("new/dir/", upload(), Reason::InvalidPath),
        ("dir", touch(), Reason::IsADirectory),
        ("dir", upload(), Reason::IsADirectory),
        ("dir/file/", touch(), Reason::NotADirectory),
        ("dir/file/below/file", touch(), Reason::NotADirectory),
        ("dir/file/below", upload(), Reason::NotADirectory),
        ("new/file", Operation::PutKey(PutKey { condition: condition.clone(), ..empty_object() }), Reason::NoSuchKey),
        ("dir/", Operation::PutKey(PutKey { condition, ..empty_object() }), Reason::NoSuchKey),
        ("dir/", Operation::SetTags(SetTags::default()), Reason::NoSuchKey),
        ("dir/", remove(false), Reason::DirectoryNotEmpty),
        ("dir", remove(true), Reason::IsADirectory),
        ("dir/file/", remove(true), Reason::NotADirectory),
        ("dir/other", remove(false), Reason::NoSuchKey),
        ("", remove(true), Reason::InvalidArgument),
        ("", Operation::DeleteBucket(Empty {}), Reason::BucketNotEmpty),
        ("", configure(Config::Versioning(Versioning::Enabled.into())), Reason::NotInThisBucket),
        ("", configure(Config::ObjectLock(ObjectLock::default())), Reason::NotInThisBucket),
    ];
    for (path, operation, reason) in cases {
        assert_eq!(om.write(path, operation), Err(reason), "{path}");
    }
    assert_eq!((row_counts(&om), om.bucket()), before);
    assert_eq!(Fixture::finalized().write("file", remove(false)), Err(Reason::NotInThisBucket));
}

#[test]
fn the_layout_and_its_commands_wait_for_finalization() {
    let purge = Command::PurgeDirectories(Default::default());
    for command in [creation(), Command::Write(entry("dir/", remove(true))), purge] {
        assert_eq!(needed_feature(&command).map(|feature| feature.name), Some(Feature::DIRECTORIES.name));
    }
}

#[test]
fn tags_copies_and_uploads_go_by_the_path_that_a_key_has_now() {
    let mut om = directory_bucket();
    om.put("old/file").unwrap();
    let upload_id = om.start_upload("old/uploaded");
    let content = om.fresh_content();
    om.write("old/uploaded", Operation::PutPart(PutPart { upload_id: upload_id.clone(), number: 1, content })).unwrap();
    om.write("new/", rename_from("old/")).unwrap();

    let tags = vec![Pair { name: "name".into(), value: "value".into() }];
    om.write("new/file", Operation::SetTags(SetTags { tags: tags.clone() })).unwrap();
    let file: KeyRow = om.key("new/file");
    assert_eq!(file.attributes.as_ref().unwrap().tags, tags);
    assert_eq!(om.write("copies/file", copy_of("old/file", &file)), Err(Reason::NotShareable));
    om.write("copies/file", copy_of("new/file", &file)).unwrap();
    let parts = vec![ChosenPart { number: 1, etag: "etag".into() }];
    let complete = CompleteUpload { upload_id, parts, etag: "all".into(), ..CompleteUpload::default() };
    for _ in 0..2 {
        om.write("old/uploaded", Operation::CompleteUpload(complete.clone())).unwrap();
    }
    assert_eq!(all_keys(&om), ["copies/file", "new/file", "old/uploaded"]);
    assert_eq!((om.bucket().key_count, om.bucket().used_bytes), (3, 3 * MIN_PART_BYTES));
    check_structure(&om);
}

#[test]
fn a_write_that_was_decided_before_its_directory_moved_or_went_still_lands_at_its_path() {
    let changes = [("moved/", rename_from("dir/")), ("dir/", remove(true)), ("", delete("dir/sub/first"))];
    for (path, change) in changes {
        let om = directory_bucket();
        om.write("dir/sub/first", touch()).unwrap();
        let late = decided(&om, &RuleCache::default(), "dir/sub/late", touch()).unwrap();
        assert!(matches!(&late, Command::Write(write) if write.parent.is_some()));
        om.write(path, change).unwrap();
        om.run(late).unwrap();
        purge(&om);
        assert!(all_keys(&om).contains(&"dir/sub/late".to_owned()), "{path}");
        check_structure(&om);
    }
}

#[test]
fn a_directory_is_deleted_in_one_step_and_freed_in_bounded_ones_even_after_its_bucket() {
    for deletes_bucket in [false, true] {
        let mut om = directory_bucket();
        (0..3).for_each(|number| drop(om.put(&format!("top/{number}/file")).unwrap()));
        (0..PURGE_ROWS).for_each(|number| drop(om.write(&format!("top/1/{number}"), touch()).unwrap()));
        let [rows, ..] = row_counts(&om);
        om.write("top/", remove(true)).unwrap();
        assert_eq!((all_keys(&om), row_counts(&om)), (Vec::new(), [rows - 1, 3, 1]));
        if deletes_bucket {
            om.write("", Operation::DeleteBucket(Empty {})).unwrap();
            om.run(creation()).unwrap();
        }
        om.put("top/1/file").unwrap();

        assert_eq!(purge(&om), [PURGE_ROWS, 6]);
        assert_eq!((all_keys(&om), row_counts(&om)), (vec!["top/1/file".to_owned()], [3, 2, 0]));
        assert_eq!((om.bucket().key_count, om.bucket().used_bytes), (1, MIN_PART_BYTES));
        assert_eq!(BTreeSet::from_iter(om.garbage()), (FIRST_ID..FIRST_ID + 3).collect());
    }
}

#[test]
fn a_bucket_at_its_quota_can_remove_a_directory_although_the_emptied_parent_becomes_a_key() {
    let om = directory_bucket();
    om.write("parent/dir/file", touch()).unwrap();
    om.write("", Operation::SetQuota(Quota { keys: 1, ..Quota::default() })).unwrap();
    om.write("parent/dir/", remove(true)).unwrap();
    purge(&om);
    assert_eq!((all_keys(&om), om.bucket().key_count), (vec!["parent/".to_owned()], 1));
}

#[test]
fn a_directory_moves_only_where_every_path_in_it_can_still_be_named() {
    let longest = format!("a/b/{}", "x".repeat(MAX_KEY_BYTES - 5));
    let deepest = "a/".repeat(MAX_PATH_PARTS - 1);
    for (path, fits, too_large) in [(longest, "cc/", "ccc/"), (deepest, "c/c/", "c/c/c/")] {
        let om = directory_bucket();
        // The directories exist first, so the path must widen the reach of each.
        om.write("a/b/short", touch()).unwrap();
        om.write(&path, touch()).unwrap();
        assert_eq!(om.write(too_large, rename_from("a/")), Err(Reason::InvalidPath));
        om.write(fits, rename_from("a/")).unwrap();
        om.key(&path.replacen("a/", fits, 1));
        // The new parents have learned the reach too.
        let top = paths::parts(fits).next().unwrap();
        assert_eq!(om.write(&format!("d/{top}"), rename_from(top)), Err(Reason::InvalidPath));
        check_structure(&om);
    }
}

/// Counts the lookups and the scans of a query.
struct Counting<'a>(&'a Database, Cell<usize>);

impl Source for Counting<'_> {
    fn get<M: Message + Default>(&self, table: &Table<M>, key: impl AsRef<[u8]>) -> Result<Option<M>, TableError> {
        self.1.update(|count| count + 1);
        self.0.get(table, key)
    }

    fn scan<M: Message + Default>(&self, table: &Table<M>, key: impl AsRef<[u8]>) -> Result<Scan<'_, M>, TableError> {
        self.1.update(|count| count + 1);
        self.0.scan(table, key)
    }
}

#[test]
fn a_deep_key_costs_the_reads_of_a_flat_one_once_its_directory_is_cached() {
    let path = "d/".repeat(10) + "file";
    let target = Target { wanted: Some(Wanted::default()), ..Target::new("owner", "bucket", &path) };
    let reads = [Fixture::finalized(), directory_bucket()].map(|om| {
        om.write(&path, touch()).unwrap();
        let cache = DirectoryCache::default();
        let source = Counting(&om.database, Cell::new(0));
        [(); 2].map(|()| {
            assert!(lookup::find(&source, &cache, &om.bucket(), &target).is_ok());
            source.1.take()
        })
    });
    assert_eq!(reads, [[2, 2], [12, 2]]);
}

#[test]
fn a_page_enters_only_the_directories_that_it_lists() {
    let om = directory_bucket();
    (100..200).for_each(|number| drop(om.write(&format!("top/{number}/file"), touch()).unwrap()));
    let reads = |delimiter: &str| {
        let source = Counting(&om.database, Cell::new(0));
        let (prefix, after) = ("top/".into(), "top/150/file".into());
        let request = ListRequest { prefix, delimiter: delimiter.into(), after, limit: 2, ..ListRequest::default() };
        (listing::keys(&source, om.bucket(), &request).unwrap().last, source.1.get())
    };
    // Five reads lead to the marker. Without a delimiter, the page and the entry after it are in three directories.
    assert_eq!([reads("/"), reads("")], [("top/152/".to_owned(), 5), ("top/152/file".to_owned(), 8)]);
}
