//! Tests of what each kind of reader sees.

use std::collections::BTreeMap;

use ozone_proto::Counter;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const TABLE: Table<Counter> = Table::new("t");
const OTHER: Table<Counter> = Table::new("u");

fn open(dir: &tempfile::TempDir) -> Database {
    Database::open(dir.path(), &[TABLE.name, OTHER.name], Tuning::STATE).unwrap()
}

#[test]
fn a_transaction_sees_its_writes_and_others_see_them_after_the_commit() {
    let dir = tempfile::tempdir().unwrap();
    let database = open(&dir);
    let mut transaction = database.transaction();
    for key in [&[1, 254][..], &[1, 255], &[1, 255, 255], &[2]] {
        transaction.put(&TABLE, key, &Counter { value: key.len() as u64 });
    }
    assert_eq!(transaction.get(&TABLE, [2]).unwrap(), Some(Counter { value: 1 }));
    assert_eq!(database.get(&TABLE, [2]).unwrap(), None);
    transaction.commit().unwrap();

    let keys: Vec<_> = database.scan(&TABLE, [1, 255]).unwrap().map(|entry| entry.unwrap().0).collect();
    assert_eq!(keys, [vec![1, 255], vec![1, 255, 255]]);
}

#[test]
fn a_view_sees_no_later_commit_in_any_table() {
    let dir = tempfile::tempdir().unwrap();
    let database = open(&dir);
    let write = |value| {
        let mut transaction = database.transaction();
        transaction.put(&TABLE, "key", &Counter { value });
        transaction.put(&OTHER, number_key(value), &Counter { value });
        transaction.commit().unwrap();
    };
    write(1);
    let view = database.view();
    write(2);
    database.flush().unwrap();
    assert_eq!(view.get(&TABLE, "key").unwrap(), Some(Counter { value: 1 }));
    assert_eq!(view.scan(&OTHER, []).unwrap().count(), 1);
    assert_eq!(database.view().scan(&OTHER, []).unwrap().count(), 2);
}

#[test]
fn a_cached_lookup_tells_what_is_absent_from_what_is_on_the_disk() {
    let dir = tempfile::tempdir().unwrap();
    let database = open(&dir);
    let mut transaction = database.transaction();
    (0..20_000).for_each(|value| transaction.put(&TABLE, number_key(2 * value), &Counter { value }));
    transaction.commit().unwrap();
    assert_eq!(database.get_cached(&TABLE, number_key(2)).unwrap(), Cached::Found(Counter { value: 1 }));
    assert_eq!(database.get_cached(&TABLE, number_key(3)).unwrap(), Cached::Absent);
    database.flush().unwrap();

    // This database has a cache of its own, which is empty.
    let database = Database::inspect(dir.path(), Tuning::STATE).unwrap().unwrap();
    for value in [1, 10_000, 19_999] {
        let key = number_key(2 * value);
        assert_eq!(database.get_cached(&TABLE, key).unwrap(), Cached::Unknown);
        let cached = database.view().cached();
        assert!(cached.get(&TABLE, key).unwrap_err().is_not_cached());
        assert!(cached.scan(&TABLE, key).unwrap().next().unwrap().unwrap_err().is_not_cached());
        assert_eq!(database.get(&TABLE, key).unwrap(), Some(Counter { value }));
        assert_eq!(database.get_cached(&TABLE, key).unwrap(), Cached::Found(Counter { value }));
        assert_eq!(database.get_cached(&TABLE, number_key(2 * value + 1)).unwrap(), Cached::Absent);
    }
}

#[test]
fn the_settings_of_versions_100_and_101_read_our_files_and_write_files_that_we_read() {
    let dir = tempfile::tempdir().unwrap();
    let database = open(&dir);
    let mut transaction = database.transaction();
    (0..20_000).for_each(|value| transaction.put(&TABLE, number_key(value), &Counter { value }));
    transaction.commit().unwrap();
    database.flush().unwrap();
    drop(database);

    let mut blocks = rocksdb::BlockBasedOptions::default();
    blocks.set_bloom_filter(10.0, false);
    blocks.set_cache_index_and_filter_blocks(true);
    blocks.set_pin_l0_filter_and_index_blocks_in_cache(true);
    blocks.set_format_version(6);
    let mut options = rocksdb::Options::default();
    options.set_block_based_table_factory(&blocks);
    let families = [TABLE.name, OTHER.name].map(|name| (name, options.clone()));
    let released = rocksdb::DB::open_cf_with_opts(&options, dir.path(), families).unwrap();
    let family = released.cf_handle(TABLE.name).unwrap();
    for value in 0..20_000 {
        assert_eq!(released.get_cf(family, number_key(value)).unwrap(), Some(Counter { value }.encode_to_vec()));
    }
    released.put_cf(family, "released", Counter { value: 1 }.encode_to_vec()).unwrap();
    released.flush_cf(family).unwrap();
    drop(released);
    assert_eq!(open(&dir).get(&TABLE, "released").unwrap(), Some(Counter { value: 1 }));
}

#[test]
fn a_batch_reads_and_writes_a_row_once_for_all_of_its_commands() {
    let dir = tempfile::tempdir().unwrap();
    let database = open(&dir);
    let mut batch = database.batch();
    assert_eq!(batch.get(&OTHER, "epoch").unwrap(), None);
    // Only a second writer can show that the batch does not read the row again.
    let mut second_writer = database.transaction();
    second_writer.put(&OTHER, "epoch", &Counter { value: 1 });
    second_writer.commit().unwrap();
    let written_before = database.rocks.latest_sequence_number();
    for value in 0..10 {
        assert_eq!(batch.get(&OTHER, "epoch").unwrap(), None);
        batch.put(&TABLE, "count", &Counter { value });
        assert_eq!(batch.written(&TABLE).count(), 1);
        batch.keep();
        assert_eq!(batch.written(&TABLE).count(), 0);
    }
    batch.commit().unwrap();
    assert_eq!(database.rocks.latest_sequence_number() - written_before, 1);
    assert_eq!(database.get(&TABLE, "count").unwrap(), Some(Counter { value: 9 }));
}

fn keys() -> impl Strategy<Value = Vec<u8>> {
    prop::collection::vec(prop::sample::select(vec![0, 1, 255]), 0..4)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 32, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn reads_in_a_transaction_agree_with_a_map_that_took_the_same_writes(
        steps in prop::collection::vec((0..13, keys(), keys()), 1..150),
    ) {
        let dir = tempfile::tempdir().unwrap();
        let database = open(&dir);
        let mut transaction = database.batch();
        let mut model = BTreeMap::new();
        let mut kept = model.clone();
        for (value, (action, key, second_key)) in (1..).zip(steps) {
            match action {
                0..4 => {
                    transaction.put(&TABLE, key.clone(), &Counter { value });
                    model.insert(key.clone(), Counter { value });
                }
                4 | 5 => {
                    transaction.delete(&TABLE, key.clone());
                    transaction.put(&OTHER, key.clone(), &Counter { value });
                    model.remove(&key);
                }
                6 if key < second_key => {
                    transaction.delete_range(&TABLE, key.clone(), second_key.clone());
                    model.retain(|other, _| !(&key..&second_key).contains(&other));
                }
                7..=9 => {
                    transaction.keep();
                    kept = model.clone();
                }
                10 => {
                    transaction.discard();
                    model = kept.clone();
                }
                11 => {
                    transaction.commit_kept().unwrap();
                    let stored: BTreeMap<_, _> = database.scan(&TABLE, []).unwrap().map(Result::unwrap).collect();
                    prop_assert_eq!(&stored, &kept);
                }
                _ => {
                    std::mem::replace(&mut transaction, database.batch()).commit().unwrap();
                    kept = model.clone();
                }
            }
            prop_assert_eq!(transaction.get(&TABLE, &second_key).unwrap(), model.get(&second_key).copied());
            let prefix = &second_key[..second_key.len().min(value as usize % 2)];
            let expected: Vec<_> = model.clone().into_iter().filter(|(key, _)| key.starts_with(prefix)).collect();
            let scan = || transaction.scan(&TABLE, prefix).unwrap();
            prop_assert_eq!(&scan().map(Result::unwrap).collect::<Vec<_>>(), &expected);
            prop_assert_eq!(scan().last_key().unwrap(), expected.last().map(|(key, _)| key.clone()));
            let rest: Vec<_> = expected.into_iter().filter(|(other, _)| *other >= key).collect();
            prop_assert_eq!(scan().starting_at(key).map(Result::unwrap).collect::<Vec<_>>(), rest);
        }
    }
}
