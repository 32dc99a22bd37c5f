//! Tests of the state machine on a real RocksDB, without Raft.

mod appends;
mod authorization;
mod configs;
mod deletion_holds;
mod directories;
mod identities;
mod lifecycle;
mod moving_bucket;
mod rename_access;
mod rename_diffs;
mod rename_lifecycle;
mod rename_scans;
mod renames;
mod schedules;
mod sharing;
mod snapshots;
mod tenants;
mod versions;

use std::collections::BTreeSet;

use ozone_consensus::{COUNTERS, Fault, RETAINED_CHECKPOINTS};
use ozone_core::limits::{LEASE_IDS, MIN_PART_BYTES};
use ozone_proto::om_command::{AddLease, Command, CreateUser, Ids, NewAccessKey, ReleaseLease, RenewLease, Write};
use ozone_proto::write_request::{
    AbortUpload, ChosenPart, CompleteUpload, CreateUpload, DeleteKey, DeleteKeys, Operation, PutKey, PutPart,
};
use ozone_proto::{
    Block, BucketRow, Content, Counter, Empty, ListRequest, OmCommand, Reason, Target, WriteRequest, WriteResponse,
};
use ozone_tables::{Database, Source, Tuning};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use prost::Message;

use crate::blocks::garbage;
use crate::machine::MACHINE;
use crate::namespace::listing;
use crate::tables::{BUCKETS, KEYS, NAMES, PARTS};

pub const FIRST_ID: u64 = LEASE_IDS as u64;
const LEASE_MS: u64 = 1000;

/// An OM database to which a test applies commands directly.
pub struct Fixture {
    pub database: Database,
    now_ms: u64,
    pub next_id: u64,
    _dir: tempfile::TempDir,
}

impl Fixture {
    /// Creates a database with one user, one bucket and one lease.
    pub fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let database =
            Database::open(dir.path(), &[NAMES, &[COUNTERS.name, RETAINED_CHECKPOINTS.name]].concat(), Tuning::STATE)
                .unwrap();
        let om = Self { database, now_ms: 0, next_id: FIRST_ID, _dir: dir };
        om.add_user("owner");
        om.write("", Operation::CreateBucket(Empty {})).unwrap();
        let lease = AddLease { container: 1, first_local_id: FIRST_ID, count: LEASE_IDS, duration_ms: LEASE_MS };
        om.run(Command::AddLease(lease)).unwrap();
        om
    }

    fn add_user(&self, name: &str) {
        let key = NewAccessKey { id: name.into(), secret: "secret".into(), user: name.into(), wrapped_secret: None };
        self.run(Command::CreateUser(CreateUser { key: Some(key), ..CreateUser::default() })).unwrap();
    }

    fn finalize(&self) {
        let mut tables = self.database.transaction();
        tables.put(&COUNTERS, "apparent-version", &Counter { value: 102 });
        tables.commit().unwrap();
    }

    pub fn run(&self, command: Command) -> Result<Vec<u8>, Reason> {
        let mut transaction = self.database.transaction();
        match (MACHINE.apply)(&mut transaction, self.now_ms, &OmCommand { command: Some(command) }.encode_to_vec()) {
            Ok(reply) => Ok(transaction.commit().map(|()| reply).unwrap()),
            Err(Fault::Refused(refusal)) => Err(refusal.reason()),
            Err(fault) => panic!("{fault}"),
        }
    }

    pub fn write(&self, key: &str, operation: Operation) -> Result<WriteResponse, Reason> {
        self.write_as("owner", "bucket", key, operation)
    }

    fn write_as(&self, actor: &str, bucket: &str, key: &str, operation: Operation) -> Result<WriteResponse, Reason> {
        let target = Target::new(actor, bucket, key);
        let request = WriteRequest { target: Some(target), operation: Some(operation), ..WriteRequest::default() };
        let write = request.try_into().map_err(|refusal: ozone_proto::Refusal| refusal.reason())?;
        self.run(Command::Write(write)).map(|reply| WriteResponse::decode(&reply[..]).unwrap())
    }

    fn fresh_content(&mut self) -> Option<Content> {
        let block =
            Block { container: 1, local_id: self.next_id, length: MIN_PART_BYTES, chunk_size: 1, ..Block::default() };
        self.next_id += 1;
        Some(Content { size: block.length, etag: "etag".into(), blocks: vec![block], ..Content::default() })
    }

    pub fn put(&mut self, key: &str) -> Result<WriteResponse, Reason> {
        let content = self.fresh_content();
        self.write(key, Operation::PutKey(PutKey { content, ..PutKey::default() }))
    }

    fn start_upload(&self, key: &str) -> String {
        self.write(key, Operation::CreateUpload(CreateUpload::default())).unwrap().upload_id
    }

    pub fn bucket(&self) -> BucketRow {
        self.database.get(&BUCKETS, "bucket").unwrap().unwrap()
    }

    pub fn garbage(&self) -> Vec<u64> {
        let batch =
            garbage::due_entries(&self.database.view(), u64::MAX, 0, &mut Default::default(), |_| false).unwrap();
        batch.deletions.into_iter().flat_map(|deletion| deletion.local_ids).collect()
    }
}

#[test]
fn a_block_is_committed_once_and_only_under_a_live_lease() {
    let mut om = Fixture::new();
    om.put("a").unwrap();
    om.next_id = FIRST_ID;
    assert_eq!(om.put("b"), Err(Reason::InvalidArgument));

    om.now_ms = LEASE_MS;
    om.run(Command::RenewLease(RenewLease { first_local_id: FIRST_ID, duration_ms: LEASE_MS })).unwrap();
    om.run(Command::ExpireLeases(Ids { ids: vec![FIRST_ID] })).unwrap();
    om.put("c").unwrap();

    om.now_ms = 2 * LEASE_MS;
    om.run(Command::ExpireLeases(Ids { ids: vec![FIRST_ID] })).unwrap();
    assert_eq!(om.put("d"), Err(Reason::LeaseExpired));
    assert_eq!(om.garbage(), (FIRST_ID + 2..2 * FIRST_ID).collect::<Vec<_>>());
}

#[test]
fn garbage_waits_for_its_delay_and_for_its_readers() {
    let mut om = Fixture::new();
    om.now_ms = 50;
    (0..3).for_each(|_| drop(om.put("a").unwrap()));
    let due = |queued_by_ms, held| {
        garbage::due_entries(&om.database.view(), queued_by_ms, 0, &mut Default::default(), |generation| {
            generation.0 == held
        })
        .unwrap()
        .entries
    };
    assert_eq!((due(49, 0), due(50, 0), due(50, 1)), (vec![], vec![1, 2], vec![2]));
}

#[test]
fn garbage_from_a_clock_that_was_ahead_waits_for_its_delay_and_not_for_that_date() {
    let mut om = Fixture::new();
    let mut wait_tracker = garbage::WaitTracker::default();
    let start = std::time::Instant::now();
    om.now_ms = u64::MAX / 2;
    om.put("a").unwrap();
    let due = [0, 59, 60, 119, 120].map(|second| {
        om.put("a").unwrap();
        let [elapsed, delay] = [second, 60].map(std::time::Duration::from_secs);
        let waited_through = wait_tracker.advance(&om.database, start + elapsed, delay).unwrap();
        garbage::due_entries(&om.database.view(), 0, waited_through, &mut Default::default(), |_| false)
            .unwrap()
            .entries
            .len()
    });
    assert_eq!(due, [0, 0, 1, 1, 3]);
}

fn names() -> impl Strategy<Value = String> {
    "[ab/\\x00한]{1,4}"
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn every_written_block_ends_in_exactly_one_place(steps in prop::collection::vec((0..7, 0..3usize, 1..4u32), 1..80)) {
        let mut om = Fixture::new();
        let mut uploads: Vec<_> = (0..3).map(|key| om.start_upload(&key.to_string())).collect();
        for (action, slot, number) in steps {
            let key = slot.to_string(); let upload_id = uploads[slot].clone();
            let operation = match action {
                0 => Operation::PutKey(PutKey { content: om.fresh_content(), ..PutKey::default() }),
                1 => Operation::DeleteKeys(DeleteKeys { keys: vec![DeleteKey { key: key.clone(), ..DeleteKey::default() }; 2], bypass_governance: false }),
                2 | 3 => Operation::PutPart(PutPart { upload_id, number, content: om.fresh_content() }),
                4 => {
                    let parts = (1..=number).map(|number| ChosenPart { number, etag: "etag".into() }).collect();
                    Operation::CompleteUpload(CompleteUpload { upload_id, parts, etag: "all".into(), ..Default::default() })
                }
                5 => Operation::AbortUpload(AbortUpload { upload_id }),
                _ => {
                    uploads[slot] = om.start_upload(&key);
                    continue;
                }
            };
            // The write may be refused. That is part of the test: the blocks of a refused write must become garbage.
            let _ = om.write(&key, operation);
        }
        om.run(Command::ReleaseLease(ReleaseLease { first_local_id: FIRST_ID, used: (om.next_id - FIRST_ID) as u32 })).unwrap();

        let keys: Vec<_> = om.database.scan(&KEYS, []).unwrap().values().map(|key| key.unwrap().content.unwrap()).collect();
        prop_assert_eq!(om.bucket().key_count, keys.len() as u64);
        prop_assert_eq!(om.bucket().used_bytes, keys.iter().map(|content| content.size).sum::<u64>());
        let parts = om.database.scan(&PARTS, []).unwrap().values().map(|part| part.unwrap().content.unwrap());
        let live = keys.into_iter().chain(parts).flat_map(|content| content.blocks).map(|block| block.local_id);
        let mut all: Vec<_> = live.chain(om.garbage()).collect();
        all.sort_unstable();
        prop_assert_eq!(all, (FIRST_ID..om.next_id).collect::<Vec<_>>());
    }

    #[test]
    fn pages_of_keys_and_uploads_add_up_to_the_whole_listing(
        keys in prop::collection::btree_set(names(), 0..30),
        prefix in "[a/]{0,1}",
        delimiter in "|/|/a|\\x00",
        after in prop_oneof![Just(String::new()), names()],
        limit in 1..5u32,
    ) {
        let mut om = Fixture::new();
        for key in &keys {
            om.put(key).unwrap();
            om.start_upload(key);
            om.start_upload(key);
        }
        let rolled_up = keys.iter().filter_map(|key| {
            let cut = key.strip_prefix(&prefix)?.find(&delimiter).filter(|_| !delimiter.is_empty());
            Some((key[..cut.map_or(key.len(), |at| prefix.len() + at + delimiter.len())].to_owned(), cut.is_some()))
        });
        let expected: BTreeSet<_> = rolled_up.filter(|(name, _)| *name > after).collect();
        let first = ListRequest { prefix, delimiter, after, limit, ..ListRequest::default() };

        let mut request = first.clone(); let mut listed = Vec::new();
        loop {
            let page = listing::keys(&om.database, om.bucket(), &request).unwrap();
            listed.extend(page.keys.into_iter().map(|key| key.key).chain(page.prefixes));
            request.after = page.last;
            if !page.truncated {
                break;
            }
        }
        listed.sort();
        prop_assert_eq!(listed, expected.iter().map(|(name, _)| name.clone()).collect::<Vec<_>>());

        let mut request = first; let mut listed = Vec::new();
        loop {
            let page = listing::uploads(&om.database, om.bucket(), &request).unwrap();
            listed.extend(page.uploads.into_iter().map(|upload| upload.key).chain(page.prefixes));
            (request.after, request.after_upload_id) = (page.last, page.last_upload_id);
            if !page.truncated {
                break;
            }
        }
        listed.sort();
        let twice = expected.into_iter().flat_map(|(name, is_prefix)| vec![name; if is_prefix { 1 } else { 2 }]);
        prop_assert_eq!(listed, twice.collect::<Vec<_>>());
    }
}

#[test]
fn a_logged_write_without_an_operation_is_refused_as_versions_100_and_101_refused_it() {
    let om = Fixture::new();
    let write = Write { target: Some(Default::default()), by_admin: true, ..Write::default() };
    let command = OmCommand { command: Some(Command::Write(write)) }.encode_to_vec();
    let Err(Fault::Refused(refusal)) = (MACHINE.apply)(&mut om.database.transaction(), 0, &command) else {
        panic!("the write was not refused");
    };
    assert_eq!(refusal, Reason::InvalidArgument.because("the message lacks its operation"));
}
