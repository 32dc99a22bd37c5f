//! Tests copies against a model that knows the blocks of every key, part and snapshot.

use std::collections::{BTreeMap, BTreeSet};

use ozone_core::limits::MIN_PART_BYTES;
use ozone_proto::om_command::{Command, HoldDeletions, Ids, Write};
use ozone_proto::write_request::{
    AbortUpload, ChosenPart, CompleteUpload, CopyKey, CopyPart, CopySource, DeleteKey, DeleteKeys, Operation, PutKey,
    SetTags,
};
use ozone_proto::{Block, BlockSlice, Content, Counter, Empty, ErasureCode, KeyRow, Quota, Reason, om_command};
use ozone_tables::{Source, number_at};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::snapshots::request;
use super::{FIRST_ID, Fixture};
use crate::blocks::census::Census;
use crate::blocks::garbage;
use crate::ids::{BlockId, BucketId, Generation};
use crate::namespace::keys;
use crate::tables::{CHANGES, EXTRA_REFERENCES, GARBAGE, KEYS, PARTS, block_key, name_key};

fn source(path: &str, key: &KeyRow) -> Option<CopySource> {
    Some(CopySource { bucket: "bucket".into(), key: path.into(), generation: key.generation, ..CopySource::default() })
}

pub fn copy_of(path: &str, key: &KeyRow) -> Operation {
    Operation::CopyKey(CopyKey { source: source(path, key), content: key.content.clone(), ..CopyKey::default() })
}

pub fn content_of(blocks: Vec<Block>) -> Option<Content> {
    Some(Content {
        size: blocks.iter().map(Block::used_length).sum(),
        etag: "etag".into(),
        blocks,
        ..Content::default()
    })
}

pub fn blocks_of(key: &KeyRow) -> &[Block] {
    &key.content.as_ref().unwrap().blocks
}

impl Fixture {
    pub fn finalized() -> Self {
        let om = Self::new();
        om.finalize();
        om
    }

    pub fn key(&self, name: &str) -> KeyRow {
        keys::find(&self.database, &self.bucket(), name, "").unwrap()
    }

    /// Does one pass over the garbage queue as the leader does, and returns the blocks that it would have SCM delete.
    pub fn drain(&self, held: Option<Generation>) -> Vec<u64> {
        let batch = garbage::due_entries(&self.database.view(), u64::MAX, 0, &mut Default::default(), |generation| {
            Some(generation) == held
        })
        .unwrap();
        self.finish(batch)
    }

    /// Does what a leader does with a batch that it has read, and returns the blocks that it has SCM delete.
    pub fn finish(&self, batch: garbage::Batch) -> Vec<u64> {
        self.run(Command::DropSharedReferences(Ids { ids: batch.sharing_entries })).unwrap();
        self.run(Command::ForgetGarbage(Ids { ids: batch.entries })).unwrap();
        batch.deletions.into_iter().flat_map(|deletion| deletion.local_ids).collect()
    }

    /// Counts the references to each block directly from the rows, as an independent check of `Census`.
    fn references(&self) -> BTreeMap<u64, u64> {
        let database = &self.database;
        let keys = database.scan(&KEYS, []).unwrap().values().map(|key| key.unwrap().content.unwrap().blocks);
        let parts = database.scan(&PARTS, []).unwrap().values().map(|part| part.unwrap().content.unwrap().blocks);
        let changes = database.scan(&CHANGES, []).unwrap().values().map(|change| change.unwrap().blocks);
        let queued = database.scan(&GARBAGE, []).unwrap().values().flat_map(|garbage| garbage.unwrap().blocks);
        let readable = keys.chain(parts).chain(changes).flatten().map(|block| block.local_id);
        let mut counts = BTreeMap::new();
        for id in readable.chain(queued.flat_map(|deletion| deletion.local_ids)) {
            *counts.entry(id).or_default() += 1;
        }
        counts
    }

    fn stored_extra_references(&self) -> BTreeMap<u64, u64> {
        let rows = self.database.scan(&EXTRA_REFERENCES, []).unwrap().map(Result::unwrap);
        rows.map(|(key, count)| (number_at(&key, 1), count.value)).collect()
    }
}

/// What users can read.
#[derive(Default)]
struct Model {
    keys: BTreeMap<String, KeyRow>,
    snapshots: BTreeMap<String, BTreeMap<String, KeyRow>>,
    /// The blocks of each part of the one upload, by part number.
    parts: BTreeMap<u32, Vec<Block>>,
}

impl Model {
    /// Every object with its path, those in snapshots included.
    fn objects(&self) -> Vec<(String, KeyRow)> {
        let in_snapshots = self.snapshots.iter().flat_map(|(snapshot, keys)| {
            keys.iter().map(move |(name, key)| (format!(".snapshot/{snapshot}/{name}"), key.clone()))
        });
        self.keys.clone().into_iter().chain(in_snapshots).collect()
    }

    fn needed(&self) -> BTreeSet<u64> {
        let objects = self.objects();
        let blocks = objects.iter().flat_map(|(_, key)| blocks_of(key)).chain(self.parts.values().flatten());
        blocks.map(|block| block.local_id).collect()
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 96, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn every_block_has_exactly_its_count_and_is_deleted_after_its_last_reference_and_hold(
        steps in prop::collection::vec((0..22, 0..4u32, 0..60usize), 1..120),
    ) {
        const UPLOADED: &str = "0";
        let mut om = Fixture::finalized();
        let mut model = Model::default();
        let mut upload_id = om.start_upload(UPLOADED);
        let mut deleted = BTreeSet::new();
        let mut stale_batch = garbage::Batch::default();
        // For each deletion hold, the blocks that have been readable since its start.
        let mut held = BTreeMap::<String, BTreeSet<u64>>::new();
        let mut held_prefix = garbage::HeldPrefix::default();
        for (step, (action, slot, choice)) in steps.into_iter().enumerate() {
            let name = slot.to_string();
            let objects = model.objects();
            match (action, objects.get(choice % objects.len().max(1))) {
                (0 | 1, _) => {
                    om.put(&name).unwrap();
                    model.keys.insert(name.clone(), om.key(&name));
                }
                (2..5, Some((path, key))) => {
                    om.write(&name, copy_of(path, key)).unwrap();
                    prop_assert_eq!(&om.key(&name).content, &key.content);
                    model.keys.insert(name.clone(), om.key(&name));
                }
                (5 | 6, Some((path, key))) => {
                    let blocks: Vec<_> = blocks_of(key).iter().take(2).copied().collect();
                    let copy = CopyPart { source: source(path, key), upload_id: upload_id.clone(), number: slot + 1, content: content_of(blocks.clone()) };
                    om.write(UPLOADED, Operation::CopyPart(copy)).unwrap();
                    model.parts.insert(slot + 1, blocks);
                }
                (7, _) => {
                    let numbers = std::mem::take(&mut model.parts).into_keys().take(slot as usize);
                    let parts: Vec<_> = numbers.map(|number| ChosenPart { number, etag: "etag".into() }).collect();
                    if parts.is_empty() {
                        om.write(UPLOADED, Operation::AbortUpload(AbortUpload { upload_id })).unwrap();
                    } else {
                        let complete = CompleteUpload { upload_id, parts, etag: "all".into(), ..Default::default() };
                        om.write(UPLOADED, Operation::CompleteUpload(complete)).unwrap();
                        model.keys.insert(UPLOADED.into(), om.key(UPLOADED));
                    }
                    upload_id = om.start_upload(UPLOADED);
                }
                (8 | 9, _) => {
                    om.delete(&name);
                    model.keys.remove(&name);
                }
                (10, _) => drop(om.write(&name, Operation::SetTags(SetTags::default()))),
                (11, _) => {
                    om.take_snapshot(&format!("s{step}")).unwrap();
                    model.snapshots.insert(format!("s{step}"), model.keys.clone());
                }
                (12, _) => {
                    if let Some(snapshot) = model.snapshots.keys().nth(choice % model.snapshots.len().max(1)).cloned() {
                        om.run(Command::DeleteSnapshot(request(&snapshot))).unwrap();
                        model.snapshots.remove(&snapshot);
                    }
                }
                (13, _) => drop(om.purge(choice)),
                // A leader may act on a batch long after it read it, and after another leader has acted on the same
                // entries.
                (14, _) => stale_batch = garbage::due_entries(&om.database.view(), u64::MAX, 0, &mut Default::default(), |_| false).unwrap(),
                (15, _) => deleted.extend(om.finish(std::mem::take(&mut stale_batch))),
                (16, _) => {
                    om.run(Command::HoldDeletions(HoldDeletions { name: name.clone(), duration_ms: 1 })).unwrap();
                    held.entry(name).or_default();
                }
                (17 | 18, _) => {
                    om.run(Command::ReleaseDeletions(name.clone())).unwrap();
                    held.remove(&name);
                }
                _ => {
                    let batch = garbage::due_entries(&om.database.view(), u64::MAX, 0, &mut held_prefix, |_| false);
                    deleted.extend(om.finish(batch.unwrap()));
                }
            }
            held.values_mut().for_each(|blocks| blocks.extend(model.needed()));
            prop_assert!(held.values().all(|blocks| blocks.is_disjoint(&deleted)), "held, yet deleted at step {step}");
            let references = om.references();
            prop_assert!(model.needed().iter().all(|block| references.contains_key(block)), "step {step}");
            prop_assert!(deleted.iter().all(|block| !references.contains_key(block)), "deleted early at step {step}");
            let extra: BTreeMap<_, _> = references.into_iter().filter(|(_, count)| *count > 1).map(|(id, count)| (id, count - 1)).collect();
            let census = Census::take(&om.database).unwrap();
            prop_assert_eq!((census.shared, census.miscounted), (extra.len() as u64, 0));
            prop_assert_eq!(om.stored_extra_references(), extra, "step {}", step);
            let used: u64 = model.keys.values().map(|key| key.content.as_ref().unwrap().size).sum();
            prop_assert_eq!(om.bucket().used_bytes, used);
        }
        held.into_keys().for_each(|name| drop(om.run(Command::ReleaseDeletions(name)).unwrap()));
        model.keys.keys().for_each(|name| om.delete(name));
        for snapshot in model.snapshots.keys() {
            om.run(Command::DeleteSnapshot(request(snapshot))).unwrap();
        }
        om.write("", Operation::DeleteBucket(Empty {})).unwrap();
        while om.purge(0) {}
        deleted.extend([om.drain(None), om.drain(None)].concat());
        prop_assert_eq!(deleted, BTreeSet::from_iter(FIRST_ID..om.next_id));
        prop_assert!(om.references().is_empty() && om.stored_extra_references().is_empty());
    }
}

#[test]
fn a_reader_of_a_deleted_source_keeps_the_blocks_after_the_copy_is_deleted_too() {
    let mut om = Fixture::finalized();
    om.put("a").unwrap();
    let read = om.key("a");
    om.write("b", copy_of("a", &read)).unwrap();
    ["a", "b"].into_iter().for_each(|name| om.delete(name));
    let held = Some(Generation::of(&read));
    assert_eq!([om.drain(held), om.drain(held), om.drain(None)], [vec![], vec![], vec![FIRST_ID]]);
}

#[test]
fn a_copy_shares_only_after_finalization_and_only_while_its_source_is_held() {
    let mut om = Fixture::new();
    om.put("a").unwrap();
    let first = om.key("a");
    assert_eq!(om.write("b", copy_of("a", &first)), Err(Reason::NotFinalized));
    om.finalize();
    om.take_snapshot("then").unwrap();
    om.put("a").unwrap();
    let second = om.key("a");
    om.delete("a");
    assert_eq!(om.write("b", copy_of("a", &first)), Err(Reason::NotShareable));
    assert_eq!(om.write("b", copy_of("a", &second)), Err(Reason::NotShareable));
    assert_eq!(om.write("b", copy_of(".snapshot/then/a", &second)), Err(Reason::NotShareable));
    om.write("b", copy_of(".snapshot/then/a", &first)).unwrap();
    om.run(Command::DeleteSnapshot(request("then"))).unwrap();
    assert_eq!(om.write("c", copy_of(".snapshot/then/a", &first)), Err(Reason::NoSuchSnapshot));
    assert_eq!(om.stored_extra_references(), [(FIRST_ID, 1)].into());
}

#[test]
fn a_copy_needs_the_right_to_read_its_source_the_same_replication_and_room_in_the_quota() {
    let mut om = Fixture::finalized();
    om.put("a").unwrap();
    om.take_snapshot("then").unwrap();
    let key = om.key("a");
    om.add_user("other");
    om.write_as("other", "theirs", "", Operation::CreateBucket(Empty {})).unwrap();
    let copy = |path| om.write_as("other", "theirs", "b", copy_of(path, &key)).map(drop);
    assert_eq!(copy("a"), Err(Reason::AccessDenied));
    om.write("", Operation::SetPublicRead(true)).unwrap();
    assert_eq!([copy("a"), copy(".snapshot/then/a")], [Ok(()), Err(Reason::AccessDenied)]);
    om.grant_read("other", true);
    assert_eq!(om.write_as("other", "bucket", "b", copy_of("a", &key)), Err(Reason::AccessDenied));

    let target = om_command::write::Target { actor: "owner".into(), bucket: "coded".into(), ..Default::default() };
    let operation = Some(om_command::write::Operation::CreateBucket(Empty {}));
    let code = Some(ErasureCode::Rs32.into());
    om.run(Command::Write(Write { target: Some(target), operation, by_admin: false, code, ..Write::default() }))
        .unwrap();
    assert_eq!(om.write_as("owner", "coded", "b", copy_of("a", &key)), Err(Reason::NotShareable));

    om.write("", Operation::SetQuota(Quota { bytes: 2 * MIN_PART_BYTES - 1, ..Quota::default() })).unwrap();
    assert_eq!(om.write("b", copy_of("a", &key)), Err(Reason::QuotaExceeded));
    assert_eq!(om.stored_extra_references(), [(FIRST_ID, 1)].into());
}

#[test]
fn a_copy_reaches_no_byte_outside_its_source_and_neither_a_put_nor_a_bucket_with_a_quota_takes_slices() {
    let mut om = Fixture::finalized();
    om.put("a").unwrap();
    om.put("unrelated").unwrap();
    let whole = blocks_of(&om.key("a"))[0];
    let slice = |offset, length| Block { slice: Some(BlockSlice { offset, length }), ..whole };
    let copy = |from: &str, blocks| {
        om.write("b", copy_of(from, &KeyRow { content: content_of(blocks), ..om.key(from) })).map(drop)
    };
    let longer = Block { length: whole.length + 1, ..slice(0, 1) };
    for outside in [blocks_of(&om.key("unrelated"))[0], slice(whole.length, 1), slice(u64::MAX, 2), longer] {
        assert_eq!(copy("a", vec![outside]), Err(Reason::InvalidArgument), "{outside:?}");
    }
    assert_eq!(copy("a", vec![slice(0, 1); 65]), Err(Reason::NotShareable));
    copy("a", vec![slice(100, 50)]).unwrap();
    for outside in [whole, slice(99, 2), slice(149, 2)] {
        assert_eq!(copy("b", vec![outside]), Err(Reason::InvalidArgument), "{outside:?}");
    }
    copy("b", vec![slice(110, 40)]).unwrap();
    om.write("", Operation::SetQuota(Quota { bytes: u64::MAX, ..Quota::default() })).unwrap();
    assert_eq!([copy("a", vec![slice(0, 1)]), copy("a", vec![whole])], [Err(Reason::NotShareable), Ok(())]);

    let fresh = Block { local_id: om.next_id, ..slice(0, whole.length) };
    let put = PutKey { content: content_of(vec![fresh]), ..PutKey::default() };
    assert_eq!(om.write("c", Operation::PutKey(put)), Err(Reason::InvalidArgument));
}

#[test]
fn an_upload_shares_a_bounded_number_of_blocks() {
    let mut om = Fixture::finalized();
    om.put("a").unwrap();
    let key = om.key("a");
    let upload_id = om.start_upload("b");
    let copy = |number, blocks| {
        let content = content_of(vec![blocks_of(&key)[0]; blocks]);
        let part = CopyPart { source: source("a", &key), upload_id: upload_id.clone(), number, content };
        om.write("b", Operation::CopyPart(part)).map(drop)
    };
    assert_eq!([copy(1, 49_999), copy(2, 2), copy(2, 1)], [Ok(()), Err(Reason::NotShareable), Ok(())]);
}

#[test]
fn a_large_delete_of_too_many_blocks_is_refused_and_a_small_one_never_is() {
    let mut om = Fixture::finalized();
    om.put("source").unwrap();
    let large = KeyRow { content: content_of(vec![blocks_of(&om.key("source"))[0]; 51_000]), ..om.key("source") };
    let mut tables = om.database.transaction();
    (0..9).for_each(|name| tables.put(&KEYS, name_key(BucketId::of(&om.bucket()), &name.to_string()), &large));
    tables.commit().unwrap();
    let delete = |count: u32| {
        let keys = (0..count).map(|name| DeleteKey { key: name.to_string(), ..DeleteKey::default() }).collect();
        om.write("", Operation::DeleteKeys(DeleteKeys { keys, bypass_governance: false })).map(drop)
    };
    assert_eq!([delete(9), delete(8), delete(9)], [Err(Reason::TooManyBlocks), Ok(()), Ok(())]);
}

#[test]
fn the_census_finds_a_count_that_is_too_high_and_one_that_is_missing() {
    let mut om = Fixture::finalized();
    om.put("a").unwrap();
    om.put("b").unwrap();
    om.write("c", copy_of("a", &om.key("a"))).unwrap();
    let [shared, unshared] = ["a", "b"].map(|name| block_key(BlockId::of(&blocks_of(&om.key(name))[0])));
    assert_eq!(om.database.get(&EXTRA_REFERENCES, &shared).unwrap(), Some(Counter { value: 1 }));
    let mut tables = om.database.transaction();
    tables.delete(&EXTRA_REFERENCES, shared);
    assert_eq!(Census::take(&tables).unwrap().miscounted, 1);
    tables.put(&EXTRA_REFERENCES, unshared, &Counter { value: 1 });
    assert_eq!(Census::take(&tables).unwrap().miscounted, 2);
}
