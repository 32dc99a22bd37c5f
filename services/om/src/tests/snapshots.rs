//! Tests snapshots against a model in which each snapshot is a whole copy of the bucket.

use std::collections::{BTreeMap, BTreeSet};

use ozone_core::limits::MIN_PART_BYTES;
use ozone_proto::om_command::{Command, NamedSnapshot};
use ozone_proto::write_request::{DeleteKey, DeleteKeys, Operation, SetTags};
use ozone_proto::{Change, DiffRequest, Empty, KeyBlocksRequest, Reason, Snapshot};
use ozone_tables::number_at;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use prost::Message;

use super::{FIRST_ID, Fixture};
use crate::applier::Applier;
use crate::background::purging::next_purge;
use crate::ids::{BucketId, SnapshotId};
use crate::namespace::key_blocks;
use crate::snapshots::{MAX_SNAPSHOTS, diff, split_path};
use crate::tables::{CHANGES, PURGES, SNAPSHOT_NAMES, SNAPSHOTS, name_key, snapshot_key};

/// For each key, the id of its block and the number of times that its tags were set.
type Keys = BTreeMap<String, (u64, u32)>;

pub fn request(name: &str) -> NamedSnapshot {
    NamedSnapshot { bucket: "bucket".into(), name: name.into() }
}

impl Fixture {
    pub fn take_snapshot(&self, name: &str) -> Result<u64, Reason> {
        self.run(Command::CreateSnapshot(request(name))).map(|reply| Snapshot::decode(&reply[..]).unwrap().id)
    }

    pub fn delete(&self, key: &str) {
        let keys = vec![DeleteKey { key: key.into(), ..DeleteKey::default() }];
        self.write("", Operation::DeleteKeys(DeleteKeys { keys, bypass_governance: false })).unwrap();
    }

    /// Applies a small batch of the purge that `choice` picks, so that purges interleave with each other and with other
    /// commands. Returns false if no purge is pending.
    pub fn purge(&self, choice: usize) -> bool {
        let purges: Vec<_> = self.database.scan(&PURGES, []).unwrap().map(|entry| entry.unwrap().0).collect();
        let Some(key) = purges.get(choice % purges.len().max(1)) else { return false };
        let mut tables = self.database.transaction();
        Applier::new(&mut tables, 0)
            .purge_snapshot(BucketId(number_at(key, 0)), SnapshotId(number_at(key, 1)), 2)
            .unwrap();
        tables.commit().is_ok()
    }

    fn diff(&self, from: u64, to: u64) -> Vec<(String, Change)> {
        let mut request = DiffRequest { bucket: "bucket".into(), from, to, after: String::new() };
        let mut all = Vec::new();
        loop {
            let page = diff(&self.database, &request, 2).unwrap();
            all.extend(page.entries.into_iter().map(|entry| (entry.key.clone(), entry.change())));
            if page.next.is_empty() {
                return all;
            }
            request.after = page.next;
        }
    }

    fn listed_blocks(&self) -> Vec<(String, u64)> {
        let mut request = KeyBlocksRequest { bucket: "bucket".into(), cursor: Vec::new() };
        let mut all = Vec::new();
        loop {
            let page = key_blocks::page(&self.database, &request, 2).unwrap().page;
            all.extend(page.keys.into_iter().map(|key| (key.key, key.blocks[0].local_id)));
            if page.next.is_empty() {
                return all;
            }
            request.cursor = page.next;
        }
    }
}

/// What the bucket and each of its snapshots should contain.
#[derive(Default)]
struct Model {
    current: Keys,
    snapshots: BTreeMap<u64, (String, Keys)>,
}

impl Model {
    fn needed(&self) -> BTreeSet<u64> {
        let all = self.snapshots.values().map(|(_, keys)| keys).chain([&self.current]);
        all.flat_map(BTreeMap::values).map(|(block, _)| *block).collect()
    }

    fn block_of(&self, key: &str) -> Option<u64> {
        let in_snapshot = |(name, rest): (&str, &str)| self.snapshots.values().find(|(it, _)| it == name)?.1.get(rest);
        split_path(&Default::default(), key).map_or(self.current.get(key), in_snapshot).map(|(block, _)| *block)
    }

    fn check_diffs(&self, om: &Fixture) {
        for ((from, (_, old)), (to, (_, new))) in
            self.snapshots.iter().flat_map(|from| self.snapshots.iter().map(move |to| (from, to)))
        {
            let change = |key: &String| match (old.get(key), new.get(key)) {
                (None, _) => Some((key.clone(), Change::Created)),
                (_, None) => Some((key.clone(), Change::Deleted)),
                (old, new) => (old != new).then(|| (key.clone(), Change::Modified)),
            };
            let keys: BTreeSet<_> = old.keys().chain(new.keys()).collect();
            assert_eq!(om.diff(*from, *to), keys.into_iter().filter_map(change).collect::<Vec<_>>());
        }
    }

    fn check_listing(&self, om: &Fixture) {
        let confirmed = om.listed_blocks().into_iter().filter(|(key, block)| self.block_of(key) == Some(*block));
        assert_eq!(confirmed.map(|(_, block)| block).collect::<BTreeSet<_>>(), self.needed());
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 96, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_block_is_freed_early_and_none_leaks_and_diffs_are_exact(steps in prop::collection::vec((0..11, 0..6usize), 1..120), finalized_at in 0..80usize) {
        let mut om = Fixture::new(); let mut model = Model::default();
        for (number, (action, choice)) in steps.into_iter().enumerate() {
            if number == finalized_at {
                om.finalize();
            }
            let key = choice.to_string();
            match action {
                0..4 => {
                    model.current.insert(key.clone(), (om.next_id, 0));
                    om.put(&key).unwrap();
                }
                4 => {
                    model.current.remove(&key);
                    om.delete(&key);
                }
                5 => {
                    let tagged = om.write(&key, Operation::SetTags(SetTags::default()));
                    prop_assert_eq!(tagged.is_ok(), model.current.get_mut(&key).map(|(_, tags)| *tags += 1).is_some());
                }
                6 | 7 => drop(model.snapshots.insert(om.take_snapshot(&format!("s{number}")).unwrap(), (format!("s{number}"), model.current.clone()))),
                8 => {
                    if let Some(id) = model.snapshots.keys().nth(choice % model.snapshots.len().max(1)).copied() {
                        om.run(Command::DeleteSnapshot(request(&model.snapshots.remove(&id).unwrap().0))).unwrap();
                    }
                }
                _ => drop(om.purge(choice)),
            }
            let needed = model.needed();
            prop_assert!(om.garbage().iter().all(|block| !needed.contains(block)), "freed early at step {number}");
            let kept = om.database.scan(&CHANGES, []).unwrap().values().map(|change| change.unwrap().counted_bytes);
            prop_assert_eq!(om.bucket().snapshot_bytes, kept.sum::<u64>(), "step {}", number);
        }
        model.check_diffs(&om);
        model.check_listing(&om);
        while om.purge(0) {}
        model.check_diffs(&om);
        prop_assert_eq!(om.listed_blocks().len(), model.needed().len());
        let only_in_snapshots = (model.needed().len() - model.current.len()) as u64 * MIN_PART_BYTES;
        prop_assert!(om.bucket().snapshot_bytes <= only_in_snapshots);
        loop {
            let mut all = [om.garbage(), Vec::from_iter(model.needed())].concat();
            all.sort_unstable();
            prop_assert_eq!(all, Vec::from_iter(FIRST_ID..om.next_id));
            let Some((_, (name, _))) = model.snapshots.pop_last() else { break };
            om.run(Command::DeleteSnapshot(request(&name))).unwrap();
            while om.purge(0) {}
        }
        let left = (om.database.scan(&CHANGES, []).unwrap().count(), om.database.scan(&SNAPSHOTS, []).unwrap().count());
        prop_assert_eq!((left, om.bucket().last_snapshot), ((0, 0), 0));
    }
}

#[test]
fn a_purge_ends_although_its_bucket_is_written_faster_than_it_steps_but_only_after_finalization() {
    let mut om = Fixture::new();
    om.take_snapshot("only").unwrap();
    om.run(Command::DeleteSnapshot(request("only"))).unwrap();
    let ends = |om: &mut Fixture| {
        (0..10).any(|_| {
            ["a", "b", "c", "d", "e"].iter().for_each(|key| drop(om.put(key).unwrap()));
            !om.purge(0)
        })
    };
    assert!(!ends(&mut om));
    om.finalize();
    assert!(ends(&mut om));
    assert_eq!(om.garbage().len() as u64, om.next_id - FIRST_ID - 5);
}

#[test]
fn the_buckets_take_turns_at_purging() {
    let om = Fixture::new();
    let mut tables = om.database.transaction();
    for (bucket_id, id) in [(1, 4), (1, 5), (7, 2)] {
        tables.put(&PURGES, snapshot_key(BucketId(bucket_id), SnapshotId(id)), &Default::default());
    }
    tables.commit().unwrap();
    let next = |last_bucket| next_purge(&om.database, last_bucket).unwrap().unwrap().id;
    assert_eq!([0, 1, 7].map(next), [4, 2, 4]);
}

#[test]
fn a_bucket_can_go_as_soon_as_its_last_snapshot_has_and_its_blocks_are_still_freed() {
    let mut om = Fixture::new();
    om.put("a").unwrap();
    om.take_snapshot("only").unwrap();
    om.delete("a");
    assert_eq!(om.write("", Operation::DeleteBucket(Empty {})), Err(Reason::BucketNotEmpty));
    om.run(Command::DeleteSnapshot(request("only"))).unwrap();
    om.write("", Operation::DeleteBucket(Empty {})).unwrap();
    om.write("", Operation::CreateBucket(Empty {})).unwrap();
    let id = om.take_snapshot("only").unwrap();
    while om.purge(0) {}
    assert_eq!((om.garbage(), om.bucket().last_snapshot), (vec![FIRST_ID], id));
}

#[test]
fn bad_names_repeated_names_writes_and_one_snapshot_too_many_are_refused() {
    let mut om = Fixture::new();
    for name in ["", "a/b", ".hidden", "..", "-x", "a b", "é", &"a".repeat(64)] {
        assert_eq!(om.take_snapshot(name), Err(Reason::InvalidArgument), "{name}");
    }
    om.take_snapshot("2026-12-21T10:00").unwrap();
    assert_eq!(om.take_snapshot("2026-12-21T10:00"), Err(Reason::SnapshotExists));
    assert_eq!(om.put(".snapshot/2026-12-21T10:00/a"), Err(Reason::AccessDenied));

    let mut tables = om.database.transaction();
    (2..MAX_SNAPSHOTS).for_each(|number| {
        tables.put(&SNAPSHOT_NAMES, name_key(BucketId(9), &number.to_string()), &Default::default())
    });
    tables.commit().unwrap();
    assert_eq!((om.take_snapshot("last").is_ok(), om.take_snapshot("more")), (true, Err(Reason::InvalidArgument)));
}
