//! Tests versions against a model of each key's history, with snapshots, rewinds and rewrites among the steps.

use std::collections::{BTreeMap, BTreeSet};

use ozone_core::limits::MIN_PART_BYTES;
use ozone_proto::config_change::Config;
use ozone_proto::om_command::write::{Operation as Logged, SetRetention, Stamp, Target};
use ozone_proto::om_command::{Command, PurgeSnapshot, ReleaseLease, Write};
use ozone_proto::write_request::{DeleteKey, DeleteKeys, Operation, PutKey, SetTags};
use ozone_proto::{
    Attributes, ConfigChange, Content, Encryption, KeyBlocksRequest, KeyRow, ListRequest, NULL_VERSION, ObjectLock,
    Reason, Retention, RetentionMode, RewindRequest, Rewound, Versioning, WriteResponse,
};
use ozone_tables::number_at;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::sharing::blocks_of;
use super::snapshots::request;
use super::{FIRST_ID, Fixture};
use crate::applier::Applier;
use crate::blocks::census::Census;
use crate::namespace::{history, key_blocks, keys, rewind, version_listing};
use crate::tables::{BUCKETS, PURGES};

/// Names of which one starts another, with the byte that row keys escape.
const NAMES: [&str; 4] = ["a", "a\0", "a/b", "b"];

impl Fixture {
    pub fn configure(&self, config: Config) -> Result<WriteResponse, Reason> {
        self.write("", Operation::SetConfig(ConfigChange { config: Some(config) }))
    }

    pub fn versioned() -> Self {
        let om = Self::finalized();
        om.configure(Config::Versioning(Versioning::Enabled.into())).unwrap();
        om
    }

    pub fn delete_version(&self, key: &str, version_id: &str) -> WriteResponse {
        let keys = vec![DeleteKey { key: key.into(), version_id: version_id.into(), condition: None }];
        self.write("", Operation::DeleteKeys(DeleteKeys { keys, bypass_governance: false })).unwrap()
    }

    /// Lists every version in pages of `limit`, each as its key, its id and whether it is the latest.
    pub fn versions(&self, limit: u32) -> Vec<(String, String, bool)> {
        let mut request = ListRequest { limit, ..ListRequest::default() };
        let mut all = Vec::new();
        loop {
            let page = version_listing::versions(&self.database, &self.bucket(), &request, |_| Ok(true)).unwrap();
            all.extend(page.versions.into_iter().map(|each| (each.key.unwrap().key, each.version_id, each.is_latest)));
            (request.after, request.after_version_id) = (page.last, page.last_version_id);
            if !page.truncated {
                return all;
            }
        }
    }

    /// Puts an object whose ETag no other has, so that a rewind can tell them apart.
    fn put_distinct(&mut self, key: &str) -> Result<WriteResponse, Reason> {
        let content = self.fresh_content().map(|content| Content { etag: self.next_id.to_string(), ..content });
        self.write(key, Operation::PutKey(PutKey { content, ..PutKey::default() }))
    }

    fn purge_all(&self) {
        while let Some(entry) = self.database.scan(&PURGES, []).unwrap().next() {
            let key = entry.unwrap().0;
            self.run(Command::PurgeSnapshot(PurgeSnapshot { bucket_id: number_at(&key, 0), id: number_at(&key, 1) }))
                .unwrap();
        }
    }

    /// Gives a version one new block, and returns its id.
    fn rewrite(&mut self, name: &str, version_id: &str) -> u64 {
        let mut bucket = self.bucket();
        let content: Content = self.fresh_content().unwrap();
        let old = keys::find(&self.database, &bucket, name, version_id).unwrap();
        let mut tables = self.database.transaction();
        let mut applier = Applier::new(&mut tables, self.now_ms);
        applier.commit_blocks(&content).unwrap();
        applier
            .replace_version(
                &mut bucket,
                name,
                old.clone(),
                KeyRow { content: Some(Content { blocks: content.blocks, ..old.content.unwrap() }), ..old },
            )
            .unwrap();
        tables.put(&BUCKETS, "bucket", &bucket);
        tables.commit().unwrap();
        self.next_id - 1
    }

    /// The blocks that the scan for missing keys is told of, in pages of two keys.
    fn scanned_blocks(&self) -> BTreeSet<u64> {
        let mut request = KeyBlocksRequest { bucket: "bucket".into(), cursor: Vec::new() };
        let mut blocks = BTreeSet::new();
        loop {
            let page = key_blocks::page(&self.database, &request, 2).unwrap().page;
            blocks.extend(page.keys.iter().flat_map(|key| &key.blocks).map(|block| block.local_id));
            request.cursor = page.next;
            if request.cursor.is_empty() {
                return blocks;
            }
        }
    }
}

/// Each key's versions, oldest first, as their ids and blocks. A delete marker has no block.
#[derive(Default)]
struct Model {
    keys: BTreeMap<&'static str, Vec<(String, Option<u64>)>>,
    snapshots: Vec<(String, BTreeSet<u64>)>,
}

impl Model {
    fn add(&mut self, name: &'static str, id: &str, block: Option<u64>) {
        let id = if id.is_empty() { NULL_VERSION } else { id };
        let versions = self.keys.entry(name).or_default();
        versions.retain(|(other, _)| other != id);
        versions.push((id.to_owned(), block));
    }

    fn current(&self) -> impl Iterator<Item = u64> {
        self.keys.values().filter_map(|versions| versions.last()?.1)
    }

    fn objects(&self) -> impl Iterator<Item = u64> {
        self.keys.values().flatten().filter_map(|(_, block)| *block)
    }

    fn needed(&self) -> BTreeSet<u64> {
        self.objects().chain(self.snapshots.iter().flat_map(|(_, blocks)| blocks.clone())).collect()
    }

    fn listing(&self) -> Vec<(String, String, bool)> {
        let of_key = |(name, versions): (&&str, &Vec<(String, _)>)| -> Vec<_> {
            versions.iter().rev().enumerate().map(|(age, (id, _))| (name.to_string(), id.clone(), age == 0)).collect()
        };
        self.keys.iter().flat_map(of_key).collect()
    }
}

fn rewind_to(om: &Fixture, model: &mut Model, to_ms: u64) {
    let request = RewindRequest { to_ms, ..RewindRequest::default() };
    let Ok((page, steps)) = rewind::plan(&om.database, &om.bucket(), &request) else { return };
    let target = Target { actor: "owner".into(), bucket: "bucket".into(), ..Target::default() };
    om.run(Command::Write(Write { target: Some(target), operation: Some(Logged::Rewind(steps)), ..Write::default() }))
        .unwrap();
    for key in page.keys.iter().filter(|key| key.outcome() != Rewound::Gone) {
        let name = NAMES.into_iter().find(|name| *name == key.key).unwrap();
        let block = model.keys[name].iter().find(|(id, _)| *id == key.version_id).and_then(|(_, block)| *block);
        let latest: KeyRow = history::latest(&om.database, &om.bucket(), name).unwrap().unwrap();
        model.add(name, &latest.mark.unwrap().id, block);
    }
    assert_eq!(rewind::plan(&om.database, &om.bucket(), &request).unwrap().1.steps, []);
}

fn take_step(om: &mut Fixture, model: &mut Model, (action, slot, choice): (u8, usize, usize)) {
    om.now_ms += 1;
    let name = NAMES[slot];
    let versions = model.keys.entry(name).or_default();
    // The newest version is chosen often, because removing it brings another one back.
    let position = versions.len().checked_sub(1).map(|last| last - (choice / 2).saturating_sub(1).min(last));
    match (action, position.map(|at| (at, versions[at].clone()))) {
        (0..=3, _) => model.add(name, &om.put_distinct(name).unwrap().version_id, Some(om.next_id - 1)),
        (4, _) => match om.delete_version(name, "").deleted.first() {
            Some(marker) => model.add(name, &marker.version_id, None),
            None => versions.clear(),
        },
        (5..=7, Some((at, (id, _)))) => drop((om.delete_version(name, &id), versions.remove(at))),
        (8, Some((at, (id, Some(_))))) => versions[at].1 = Some(om.rewrite(name, &id)),
        (9, _) => drop(om.write(name, Operation::SetTags(SetTags::default()))),
        (10, _) => {
            let state = if choice < 2 { Versioning::Suspended } else { Versioning::Enabled };
            om.configure(Config::Versioning(state.into())).unwrap();
        }
        (11, _) => {
            let snapshot = format!("s{}", om.now_ms);
            om.run(Command::CreateSnapshot(request(&snapshot))).unwrap();
            model.snapshots.push((snapshot, model.current().collect()));
        }
        (12, _) if !model.snapshots.is_empty() => {
            let (snapshot, _) = model.snapshots.remove(choice % model.snapshots.len());
            om.run(Command::DeleteSnapshot(request(&snapshot))).unwrap();
        }
        (13, _) => om.purge_all(),
        (14, _) => rewind_to(om, model, om.now_ms.saturating_sub(3 * choice as u64 + 1)),
        _ => {}
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 40, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn histories_match_the_model_and_a_block_is_deleted_exactly_when_nothing_needs_it(
        steps in prop::collection::vec((0..15u8, prop_oneof![Just(0), 0..NAMES.len()], 0..8usize), 1..120),
    ) {
        let mut om = Fixture::finalized();
        let mut model = Model::default();
        let mut deleted = Vec::new();
        for step in steps {
            take_step(&mut om, &mut model, step);
            deleted.extend(om.drain(None));
            let needed = model.needed();
            prop_assert!(deleted.iter().all(|block| !needed.contains(block)));
            prop_assert!(om.scanned_blocks().is_superset(&needed));
            prop_assert_eq!(om.versions(step.2 as u32 + 1), model.listing());
            for (name, versions) in &model.keys {
                let read = |id: &str| keys::find(&om.database, &om.bucket(), name, id).ok().map(|key| blocks_of(&key)[0].local_id);
                prop_assert_eq!(read(""), versions.last().and_then(|(_, block)| *block));
                prop_assert!(versions.iter().all(|(id, block)| read(id) == *block));
            }
            let bucket = om.bucket();
            let [current, objects] = [model.current().count() as u64, model.objects().count() as u64];
            prop_assert_eq!([bucket.key_count, bucket.objects()], [current, objects]);
            prop_assert_eq!(bucket.delete_markers, model.listing().len() as u64 - objects);
            prop_assert_eq!([bucket.used_bytes, bucket.noncurrent_bytes], [objects, objects - current].map(|count| count * MIN_PART_BYTES));
        }
        prop_assert_eq!(Census::take(&om.database).unwrap().miscounted, 0);

        model.snapshots.iter().for_each(|(snapshot, _)| drop(om.run(Command::DeleteSnapshot(request(snapshot))).unwrap()));
        om.purge_all();
        model.listing().iter().for_each(|(name, id, _)| drop(om.delete_version(name, id)));
        om.run(Command::ReleaseLease(ReleaseLease { first_local_id: FIRST_ID, used: 0 })).unwrap();
        deleted.extend([om.drain(None), om.drain(None)].concat());
        deleted.sort_unstable();
        prop_assert_eq!(deleted, (FIRST_ID..om.next_id).collect::<Vec<_>>());
        prop_assert_eq!(om.bucket().snapshot_bytes, 0);
    }
}

#[test]
fn a_listing_goes_on_after_a_null_version_that_is_deleted_between_its_pages() {
    let mut om = Fixture::versioned();
    let oldest = om.put_distinct("a").unwrap().version_id;
    om.configure(Config::Versioning(Versioning::Suspended.into())).unwrap();
    om.put_distinct("a").unwrap();
    let page =
        |request: &ListRequest| version_listing::versions(&om.database, &om.bucket(), request, |_| Ok(true)).unwrap();
    let first = page(&ListRequest { limit: 1, ..ListRequest::default() });
    assert_eq!(first.versions[0].version_id, NULL_VERSION);
    om.delete_version("a", NULL_VERSION);
    let second = page(&ListRequest {
        limit: 9,
        after: first.last,
        after_version_id: first.last_version_id,
        ..Default::default()
    });
    assert_eq!(second.versions.into_iter().map(|each| each.version_id).collect::<Vec<_>>(), [oldest]);
}

#[test]
fn a_rewind_restores_a_version_that_differs_only_in_its_encryption() {
    let mut om = Fixture::versioned();
    for (now_ms, kms_key) in [(10, "ours"), (20, "theirs")] {
        om.now_ms = now_ms;
        let encryption = Some(Encryption { kms_key: kms_key.into(), ..Encryption::default() });
        let attributes = Some(Attributes { encryption, ..Attributes::default() });
        om.write("a", Operation::PutKey(PutKey { content: Some(Content::default()), attributes, condition: None }))
            .unwrap();
    }
    let (page, _) =
        rewind::plan(&om.database, &om.bucket(), &RewindRequest { to_ms: 15, ..Default::default() }).unwrap();
    assert_eq!(page.keys.iter().map(|key| key.outcome()).collect::<Vec<_>>(), [Rewound::Restored]);
}

#[test]
fn a_retention_is_measured_by_the_senders_clock_when_the_leaders_is_behind() {
    let mut om = Fixture::versioned();
    om.configure(Config::ObjectLock(ObjectLock::default())).unwrap();
    om.now_ms = 1000;
    om.put_distinct("a").unwrap();
    let retention = Some(Retention { mode: RetentionMode::Compliance.into(), until_ms: 900_500, until_clock_ms: 0 });
    let write = Write {
        target: Some(Target { actor: "owner".into(), bucket: "bucket".into(), key: "a".into(), ..Target::default() }),
        operation: Some(Logged::SetRetention(SetRetention { retention, bypass_governance: false })),
        stamp: Some(Stamp { nonce: 0, sender_ms: 900_000 }),
        ..Write::default()
    };
    om.run(Command::Write(write)).unwrap();
    assert_eq!(om.key("a").attributes.unwrap().retention.unwrap().until_clock_ms, 1500);
}

#[test]
fn a_rewind_leaves_a_key_alone_whose_version_of_that_time_is_gone() {
    let mut om = Fixture::versioned();
    let ids = [10, 20, 30].map(|now_ms| {
        om.now_ms = now_ms;
        om.put_distinct("a").unwrap().version_id
    });
    let outcome = |om: &Fixture, to_ms| {
        let request = RewindRequest { to_ms, ..RewindRequest::default() };
        rewind::plan(&om.database, &om.bucket(), &request).unwrap().0.keys.first().map(|key| key.outcome())
    };
    let at_each_time = |om: &Fixture| [9, 10, 25, 30].map(|to_ms| outcome(om, to_ms));
    assert_eq!(at_each_time(&om), [Some(Rewound::Deleted), Some(Rewound::Restored), Some(Rewound::Restored), None]);
    om.delete_version("a", &ids[1]);
    assert_eq!(at_each_time(&om), [Some(Rewound::Deleted), Some(Rewound::Restored), Some(Rewound::Gone), None]);
    om.now_ms = 40;
    om.delete_version("a", &ids[2]);
    assert_eq!(at_each_time(&om), [Some(Rewound::Deleted), None, Some(Rewound::Gone), Some(Rewound::Gone)]);
    om.put_distinct("a").unwrap();
    om.delete_version("a", &ids[0]);
    assert_eq!(at_each_time(&om), [Some(Rewound::Gone); 4]);
}
