//! Tests renames in both layouts, and with appends against a model that knows the blocks of every key and snapshot.

use std::collections::{BTreeMap, BTreeSet};

use ozone_consensus::COUNTERS;
use ozone_core::clock::millis;
use ozone_core::limits::MIN_PART_BYTES as OBJECT;
use ozone_proto::om_command::{Command, NamedSnapshot};
use ozone_proto::write_request::{Operation, PutKey, SetTags};
use ozone_proto::{
    Block, Counter, Empty, KeyRow, Layout, ListRequest, Pair, Reason, Rename, RenameCondition, Target, TenantLimits,
    WriteRequest,
};
use ozone_tables::Table;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::appends::append;
use super::sharing::{blocks_of, content_of};
use super::snapshots::request;
use super::{FIRST_ID, Fixture};
use crate::blocks::census::Census;
use crate::ids::Generation;
use crate::namespace::key_pages::{self, List};
use crate::namespace::rename_tokens::{TOKEN_LIFETIME, TOKEN_SEQUENCE, TOKEN_SLOTS};
use crate::namespace::{listing, paths};
use crate::tables::{GARBAGE, KEY_HEADS, KEY_PAGES, KEYS, RENAME_TOKENS};

pub const LAYOUTS: [Layout; 2] = [Layout::Flat, Layout::Directory];

/// A finalized OM whose bucket has this layout.
pub fn with_layout(layout: Layout) -> Fixture {
    let om = Fixture::finalized();
    om.write("", Operation::DeleteBucket(Empty {})).unwrap();
    let create = WriteRequest {
        target: Some(Target::new("owner", "bucket", "")),
        operation: Some(Operation::CreateBucket(Empty {})),
        layout: layout.into(),
        ..WriteRequest::default()
    };
    om.run(Command::Write(create.try_into().unwrap())).unwrap();
    om
}

pub fn from(source: &str) -> Rename {
    Rename { source: source.into(), ..Rename::default() }
}

pub fn rename(om: &Fixture, rename: Rename, target: &str) -> Result<(), Reason> {
    om.write(target, Operation::Rename(rename)).map(drop)
}

fn listed(om: &Fixture) -> Vec<String> {
    let request = ListRequest { limit: 1000, ..ListRequest::default() };
    listing::keys(&om.database, om.bucket(), &request).unwrap().keys.into_iter().map(|key| key.key).collect()
}

fn rows_of(om: &Fixture, table: &'static str) -> Vec<Vec<u8>> {
    om.database.scan(&Table::<Empty>::new(table), []).unwrap().map(|entry| entry.unwrap().0).collect()
}

#[test]
fn a_rename_keeps_the_object_as_it_is_and_frees_only_what_it_replaces() {
    for layout in LAYOUTS {
        let mut om = with_layout(layout);
        om.put("old/a").unwrap();
        om.put("new/b").unwrap();
        let tags = vec![Pair { name: "team".into(), value: "web".into() }];
        om.write("old/a", Operation::SetTags(SetTags { tags })).unwrap();
        let before = om.key("old/a");
        om.now_ms = 500;
        rename(&om, from("old/a"), "old/a").unwrap();
        rename(&om, from("old/a"), "new/b").unwrap();

        assert_eq!(KeyRow { mark: None, ..om.key("new/b") }, KeyRow { mark: None, ..before });
        assert_eq!(listed(&om), ["new/b"]);
        assert_eq!((om.bucket().key_count, om.bucket().used_bytes, om.drain(None)), (1, OBJECT, vec![FIRST_ID + 1]));
        assert_eq!(rename(&om, from("old/a"), "c"), Err(Reason::NoSuchKey));
        assert_eq!(rename(&om, from("new/b"), ".snapshot/s/b"), Err(Reason::AccessDenied));
    }
    let mut om = Fixture::versioned();
    om.put("a").unwrap();
    assert_eq!(rename(&om, from("a"), "b"), Err(Reason::NotInThisBucket));
}

#[test]
fn each_condition_is_judged_on_its_own_side() {
    let any = RenameCondition::default;
    let matching = |etag: &str| RenameCondition { if_match: vec![etag.into()], ..any() };
    let other_than = |etag: &str| RenameCondition { if_none_match: vec![etag.into()], ..any() };
    let modified = |seconds| RenameCondition { modified_since_seconds: Some(seconds), ..any() };
    let unmodified = |seconds| RenameCondition { unmodified_since_seconds: Some(seconds), ..any() };
    let mut om = with_layout(Layout::Flat);
    om.now_ms = 5_900;
    for (condition, holds, holds_if_missing) in [
        (matching("etag"), true, false),
        (matching("other"), false, false),
        (other_than("*"), false, true),
        (other_than("other"), true, true),
        (modified(4), true, false),
        (modified(5), false, false),
        (unmodified(5), true, true),
        (unmodified(-1), false, true),
    ] {
        let mut attempt = |source_condition, target_condition, target| {
            om.delete("free");
            ["a", "taken"].into_iter().for_each(|key| drop(om.put(key).unwrap()));
            rename(&om, Rename { source_condition, target_condition, ..from("a") }, target).err()
        };
        let given = || Some(condition.clone());
        assert_eq!(
            [attempt(given(), None, "free"), attempt(None, given(), "taken"), attempt(None, given(), "free")],
            [
                (!holds).then_some(Reason::SourcePreconditionFailed),
                (!holds).then_some(Reason::PreconditionFailed),
                (!holds_if_missing).then_some(Reason::PreconditionFailed),
            ],
            "{condition:?}"
        );
    }
}

#[test]
fn a_token_makes_a_repeat_harmless_until_it_expires_or_its_slot_is_needed() {
    let mut om = with_layout(Layout::Flat);
    let with = |token: &str, source| Rename { client_token: token.into(), ..from(source) };
    assert_eq!(rename(&om, with("first", "a"), "other"), Err(Reason::NoSuchKey));
    om.put("a").unwrap();
    rename(&om, with("first", "a"), "b").unwrap();
    om.put("a").unwrap();
    om.now_ms = millis(TOKEN_LIFETIME) - 1;
    rename(&om, with("first", "a"), "b").unwrap();
    assert_eq!(listed(&om), ["a", "b"]);
    let conditional = Rename { target_condition: Some(RenameCondition::default()), ..with("first", "a") };
    let kept = Rename { keeps_directory: true, ..conditional };
    assert_eq!([rename(&om, with("first", "a"), "c"), rename(&om, kept, "b")], [Err(Reason::TokenReused); 2]);
    om.now_ms += 1;
    rename(&om, with("first", "a"), "c").unwrap();

    // The ring comes round to the token's old slot, and then to its present one.
    let mut tables = om.database.transaction();
    tables.put(&COUNTERS, TOKEN_SEQUENCE, &Counter { value: TOKEN_SLOTS });
    tables.commit().unwrap();
    rename(&om, with("second", "b"), "d").unwrap();
    assert_eq!(rename(&om, with("first", "d"), "e"), Err(Reason::TokenReused));
    rename(&om, with("third", "d"), "e").unwrap();
    assert_eq!(rows_of(&om, RENAME_TOKENS.name).len(), 2);
}

#[test]
fn a_directory_moves_by_its_own_row_alone_and_never_into_itself_or_onto_another() {
    let mut om = with_layout(Layout::Directory);
    ["top/a/x", "top/a/sub/y", "taken/z", "file"].into_iter().for_each(|key| drop(om.put(key).unwrap()));
    let too_long = format!("{}/", "n".repeat(1020));
    for (source, target, expected) in [
        ("top/a/", "top/a/sub/a/", Reason::InvalidPath),
        ("top/a/", "top/b", Reason::InvalidPath),
        ("top/a/", "top/../", Reason::InvalidPath),
        ("top/a/", too_long.as_str(), Reason::InvalidPath),
        ("top/a/", "taken/", Reason::DirectoryNotEmpty),
        ("top/a/", "file/", Reason::NotADirectory),
        ("top/a", "top/b", Reason::IsADirectory),
        ("file", "taken", Reason::IsADirectory),
        ("file", "file/inside", Reason::NotADirectory),
    ] {
        assert_eq!(rename(&om, from(source), target), Err(expected), "{source} to {target}");
    }
    let before = rows_of(&om, KEYS.name);
    rename(&om, from("top/a/"), "top/ab/").unwrap();
    assert_eq!(rows_of(&om, KEYS.name).iter().filter(|row| !before.contains(row)).count(), 1);

    rename(&om, from("top/ab/"), "new/deep/a/").unwrap();
    assert_eq!(paths::entry::<KeyRow>(&om.database, &om.bucket(), "top/").unwrap(), None);
    rename(&om, Rename { keeps_directory: true, ..from("taken/z") }, "z").unwrap();
    assert_eq!(listed(&om), ["file", "new/deep/a/sub/y", "new/deep/a/x", "taken/", "z"]);
}

#[test]
fn the_pages_of_a_large_object_follow_its_renames_and_appends() {
    let mut om = with_layout(Layout::Flat);
    let blocks: Vec<_> = (0..70).flat_map(|_| om.fresh_content().unwrap().blocks).collect();
    om.write("a", Operation::PutKey(PutKey { content: content_of(blocks), ..PutKey::default() })).unwrap();
    rename(&om, from("a"), "b").unwrap();
    append(&mut om, "b", 70 * OBJECT).unwrap();
    rename(&om, from("b"), "c").unwrap();

    let head = key_pages::find_head(&om.database, &om.bucket(), "c", "").unwrap().unwrap();
    let generation = Generation::of(&head.key.unwrap());
    let paged = key_pages::read(&om.database, generation, List::Blocks, &(0..71 * OBJECT)).unwrap();
    assert_eq!((head.part_count, &paged.blocks[..]), (2, blocks_of(&om.key("c"))));
    om.delete("c");
    assert!(rows_of(&om, KEY_HEADS.name).is_empty() && rows_of(&om, KEY_PAGES.name).is_empty());
}

#[test]
fn a_tenant_at_its_limit_can_still_rename_what_a_snapshot_holds() {
    let mut om = Fixture::with_tenant();
    let content = om.fresh_content();
    let write = |key, operation| om.write_as("one@team", "one", key, operation).map(drop);
    write("a", Operation::PutKey(PutKey { content, ..PutKey::default() })).unwrap();
    om.limit(TenantLimits { bytes: Some(OBJECT), keys: Some(1), ..TenantLimits::default() });
    om.run(Command::CreateSnapshot(NamedSnapshot { bucket: "one".into(), name: "first".into() })).unwrap();
    assert_eq!(write("b", Operation::Rename(from("a"))), Ok(()));
}

/// The blocks of each key.
type Keys = BTreeMap<String, Vec<u64>>;

const FILES: [&str; 4] = ["a", "b", "d/a", "e/a"];

fn ids(blocks: &[Block]) -> Vec<u64> {
    blocks.iter().map(|block| block.local_id).collect()
}

/// Takes one step in the store and in the model.
fn take_step(om: &mut Fixture, keys: &mut Keys, snapshots: &mut Vec<(String, Keys)>, step: (usize, u8, usize, usize)) {
    let (number, action, slot, choice) = step;
    let name = FILES[slot];
    match action {
        0 => {
            om.put(name).unwrap();
            keys.insert(name.into(), vec![om.next_id - 1]);
        }
        1 => {
            om.delete(name);
            keys.remove(name);
        }
        2..=4 => {
            let blocks = keys.entry(name.into()).or_default();
            append(om, name, blocks.len() as u64 * OBJECT).unwrap();
            blocks.push(om.next_id - 1);
        }
        5..=8 => {
            let target = FILES[choice % FILES.len()];
            let moved = keys.remove(name);
            assert_eq!(rename(om, from(name), target).is_ok(), moved.is_some());
            keys.extend(moved.map(|blocks| (target.to_owned(), blocks)));
        }
        9 => {
            let [source, target] = if slot % 2 == 0 { ["d/", "e/"] } else { ["e/", "d/"] };
            let [old, new] = [source, target].map(|directory| format!("{directory}a"));
            let can_move = om.bucket().has_directories() && !keys.contains_key(&new);
            let moved = can_move.then(|| keys.remove(&old)).flatten();
            assert_eq!(rename(om, from(source), target).is_ok(), moved.is_some());
            keys.extend(moved.map(|blocks| (new, blocks)));
        }
        10 | 11 => {
            snapshots.push((format!("s{number}"), keys.clone()));
            om.take_snapshot(&format!("s{number}")).unwrap();
        }
        12 if !snapshots.is_empty() => {
            let (name, _) = snapshots.remove(choice % snapshots.len());
            om.run(Command::DeleteSnapshot(request(&name))).unwrap();
        }
        _ => drop(om.purge(choice)),
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_block_is_deleted_once_and_only_when_no_key_and_no_snapshot_has_it(
        layout in 0..LAYOUTS.len(),
        steps in prop::collection::vec((0..15u8, 0..FILES.len(), 0..60usize), 1..100),
    ) {
        let mut om = with_layout(LAYOUTS[layout]);
        let mut keys = Keys::new();
        let mut snapshots = Vec::new();
        let mut deleted = Vec::new();
        let mut needed = BTreeSet::new();
        for (number, (action, slot, choice)) in steps.into_iter().enumerate() {
            take_step(&mut om, &mut keys, &mut snapshots, (number, action, slot, choice));
            deleted.extend(om.drain(None));
            let all = snapshots.iter().map(|(_, keys)| keys).chain([&keys]);
            needed = all.flat_map(Keys::values).flatten().copied().collect();
            prop_assert!(!deleted.iter().any(|block| needed.contains(block)));
            prop_assert_eq!(Census::take(&om.database).unwrap().miscounted, 0);
        }
        let stored: Keys = listed(&om).into_iter().map(|key| (key.clone(), ids(blocks_of(&om.key(&key))))).collect();
        let used_bytes = keys.values().flatten().count() as u64 * OBJECT;
        prop_assert_eq!((om.bucket().key_count, om.bucket().used_bytes), (keys.len() as u64, used_bytes));
        prop_assert_eq!(stored, keys);

        while om.purge(0) {}
        while !rows_of(&om, GARBAGE.name).is_empty() {
            deleted.extend(om.drain(None));
        }
        deleted.extend(needed);
        deleted.sort_unstable();
        prop_assert_eq!(deleted, (FIRST_ID..om.next_id).collect::<Vec<_>>());
    }
}
