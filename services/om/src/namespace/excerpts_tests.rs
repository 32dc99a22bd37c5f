//! Tests that a read from pages gives what a read from the whole row gives, through all changes of a key.

use ozone_proto::config_change::Config;
use ozone_proto::wanted::Bytes;
use ozone_proto::write_request::{Operation, SetTags};
use ozone_proto::{
    Attributes, Block, Condition, Content, Empty, EncryptedRun, Encryption, Excerpt, Key, KeyRow, NULL_VERSION, Pair,
    PartRow, VersionRow, Versioning, Wanted,
};
use ozone_tables::{TableError, number_at};
use prost::Message;

use super::excerpts::Found;
use super::{key_pages, keys};
use crate::applier::Applier;
use crate::tables::{BUCKETS, KEY_HEADS, KEY_PAGES};
use crate::tests::Fixture;

const NAME: &str = "large";

fn part_size(number: u32) -> u64 {
    40_000 + u64::from(number % 7)
}

/// An object in which each part has two blocks, and one run if it is encrypted.
fn object(parts: u32, is_encrypted: bool) -> KeyRow {
    let mut content = Content { etag: "whole".into(), ..Content::default() };
    let mut row = KeyRow::default();
    for number in 1..=parts {
        let size = part_size(number);
        let key = number.to_be_bytes().to_vec();
        let run = EncryptedRun { key, length: size, used_length: size, ..EncryptedRun::default() };
        let stored = if is_encrypted { run.stored_range().unwrap().end } else { size };
        content.size += size;
        content.runs.extend(is_encrypted.then_some(run));
        for length in [1000, stored - 1000] {
            content.blocks.push(Block { local_id: content.blocks.len() as u64, length, ..Block::default() });
        }
        let part = Content { size, etag: number.to_string(), ..Content::default() };
        row.parts.push(PartRow { number, modified_at_ms: 1, content: Some(part) });
    }
    let attributes = Attributes { encryption: is_encrypted.then(Encryption::default), ..Attributes::default() };
    KeyRow { content: Some(content), attributes: Some(attributes), ..row }
}

fn apply<T>(om: &Fixture, change: impl FnOnce(&mut Applier<'_, '_>) -> T) -> T {
    let mut tables = om.database.transaction();
    let outcome = change(&mut Applier::new(&mut tables, 0));
    tables.commit().unwrap();
    outcome
}

/// Stores the object, and returns its version id.
fn store(om: &Fixture, row: KeyRow) -> String {
    apply(om, |applier| applier.store_key(om.bucket(), NAME, row, &Condition::default()).unwrap())
}

fn from_pages(om: &Fixture, version_id: &str, wanted: Wanted) -> Result<(KeyRow, Option<Excerpt>), TableError> {
    let head = key_pages::find_head(&om.database, &om.bucket(), NAME, version_id)?.expect("the version has no head");
    Found::by_head(head)?.cut(&om.database, Some(wanted))
}

fn from_row(om: &Fixture, version_id: &str, wanted: Wanted) -> (KeyRow, Option<Excerpt>) {
    let row = keys::find(&om.database, &om.bucket(), NAME, version_id).unwrap();
    Found::whole(row).unwrap().cut(&om.database, Some(wanted)).unwrap()
}

fn part(number: u32) -> Wanted {
    Wanted { skipped_parts: number - 1, parts: 1, bytes: Some(Bytes::OfParts(Empty {})) }
}

#[test]
fn pages_give_the_same_excerpts_as_the_whole_row() {
    for is_encrypted in [false, true] {
        let om = Fixture::finalized();
        store(&om, object(200, is_encrypted));
        let start_of = |number: u32| (1..number).map(part_size).sum::<u64>();
        let size = start_of(201);
        let mut edges = vec![0, size - 1, size, u64::MAX, size / 7, size / 2 + 16_368];
        edges.extend([33, 65, 129].into_iter().flat_map(|number| start_of(number) - 1..=start_of(number) + 1));
        let ranges = edges.iter().flat_map(|start| edges.iter().map(|end| Wanted::range(*start, *end)));
        let suffixes = edges.iter().map(|length| Wanted { bytes: Some(Bytes::Suffix(*length)), ..Wanted::default() });
        let part_pages = [(0, 1000), (63, 2), (64, 64), (199, 5), (200, 5), (u32::MAX, u32::MAX)]
            .map(|(skipped_parts, parts)| Wanted { skipped_parts, parts, bytes: None });
        for wanted in ranges.chain(suffixes).chain(part_pages).chain([part(201), Wanted::default()]) {
            assert_eq!(from_pages(&om, "", wanted).unwrap(), from_row(&om, "", wanted), "{wanted:?}");
        }

        let whole = om.key(NAME).content.unwrap();
        for number in [1, 64, 65, 200] {
            let (row, excerpt) = from_pages(&om, "", part(number)).unwrap();
            let Excerpt { start, end, part_count, .. } = excerpt.unwrap();
            assert_eq!((start, end, part_count), (start_of(number), start_of(number + 1), 200));
            assert_eq!(Vec::from_iter(row.parts.iter().map(|part| part.number)), [number]);
            let content = row.content.unwrap();
            let position = number as usize - 1;
            assert_eq!(content.blocks, whole.blocks[2 * position..][..2]);
            assert_eq!(content.runs, Vec::from_iter(whole.runs.get(position).cloned()));
        }
    }
}

#[test]
fn a_head_or_one_byte_takes_about_as_many_bytes_at_any_number_of_parts() {
    let om = Fixture::finalized();
    let reply_bytes = |(row, excerpt): (KeyRow, _)| Key { excerpt, ..row.into() }.encoded_len();
    store(&om, object(1, true));
    let of_one = [Wanted::default(), Wanted::range(20_000, 20_001)].map(|it| reply_bytes(from_row(&om, "", it)));
    store(&om, object(10_000, true));
    for (wanted, of_one) in [Wanted::default(), Wanted::range(300_000_000, 300_000_001)].into_iter().zip(of_one) {
        let of_many = reply_bytes(from_pages(&om, "", wanted).unwrap());
        assert!(of_many < of_one + 40, "{of_many} bytes, against {of_one} for one part");
    }
    let heads = om.database.scan(&KEY_HEADS, []).unwrap().values().map(|head| head.unwrap().encoded_len());
    let pages = om.database.scan(&KEY_PAGES, []).unwrap().values().map(|page| page.unwrap().encoded_len());
    assert!(heads.chain(pages).max().unwrap() < 2048);
}

#[test]
fn heads_and_pages_follow_each_change_of_a_keys_versions_and_end_with_them() {
    let om = Fixture::finalized();
    let check = |version_ids: &[&str]| {
        let everything = Wanted { parts: u32::MAX, ..Wanted::range(0, u64::MAX) };
        let mut generations = Vec::new();
        for id in version_ids {
            let row = keys::find(&om.database, &om.bucket(), NAME, id).unwrap();
            assert_eq!(from_pages(&om, id, everything).unwrap().0, row);
            assert_eq!(VersionRow::from(&row), VersionRow::decode(&row.encode_to_vec()[..]).unwrap());
            generations.push(row.generation);
        }
        let current = key_pages::find_head(&om.database, &om.bucket(), NAME, "").unwrap();
        let row = keys::find(&om.database, &om.bucket(), NAME, "").ok().filter(|row| row.parts.len() > 1);
        assert_eq!(current.map(|head| head.key.unwrap().generation), row.map(|row| row.generation));
        assert_eq!(om.database.scan(&KEY_HEADS, []).unwrap().count(), version_ids.len());
        let mut paged: Vec<_> =
            om.database.scan(&KEY_PAGES, []).unwrap().map(|it| number_at(&it.unwrap().0, 0)).collect();
        paged.dedup();
        generations.sort_unstable();
        assert_eq!(paged, generations);
    };
    store(&om, object(70, false));
    store(&om, object(80, true));
    check(&[NULL_VERSION]);
    om.configure(Config::Versioning(Versioning::Enabled.into())).unwrap();
    let second = store(&om, object(90, false));
    check(&[NULL_VERSION, &second]);
    let tags = vec![Pair { name: "a".into(), value: "b".into() }];
    om.write(NAME, Operation::SetTags(SetTags { tags })).unwrap();
    check(&[NULL_VERSION, &second]);
    let small = store(&om, object(1, false));
    check(&[NULL_VERSION, &second]);
    apply(&om, |applier| {
        let mut bucket = om.bucket();
        let old = keys::find(&om.database, &bucket, NAME, &second).unwrap();
        let new = KeyRow { mark: old.mark.clone(), ..object(90, true) };
        applier.replace_version(&mut bucket, NAME, old, new).unwrap();
        applier.tables.put(&BUCKETS, bucket.name.as_str(), &bucket);
    });
    check(&[NULL_VERSION, &second]);
    om.delete_version(NAME, &small);
    check(&[NULL_VERSION, &second]);
    om.delete_version(NAME, "");
    check(&[NULL_VERSION, &second]);
    om.delete_version(NAME, &second);
    check(&[NULL_VERSION]);
    om.delete_version(NAME, NULL_VERSION);
    check(&[]);
}

#[test]
fn a_lost_page_fails_a_read_and_does_not_shift_its_bytes() {
    let om = Fixture::finalized();
    store(&om, object(200, false));
    let pages = om.database.scan(&KEY_PAGES, []).unwrap().map(Result::unwrap);
    let (row_key, page) = pages.filter(|(_, page)| !page.blocks.is_empty()).nth(1).unwrap();
    apply(&om, |applier| applier.tables.delete(&KEY_PAGES, row_key));
    assert!(from_pages(&om, "", Wanted::range(0, page.start)).is_ok());
    for start in [0, page.start] {
        assert!(from_pages(&om, "", Wanted::range(start, page.start + 1)).is_err(), "from {start}");
    }
}

#[test]
fn nothing_is_paged_before_finalization() {
    let om = Fixture::new();
    store(&om, object(200, false));
    assert_eq!(
        om.database.scan(&KEY_HEADS, []).unwrap().count() + om.database.scan(&KEY_PAGES, []).unwrap().count(),
        0
    );
}
