//! Tests what an append makes of an object, and when it is refused.

use ozone_core::checksum::crc32c;
use ozone_core::limits::{MAX_PARTS, MIN_PART_BYTES as PIECE};
use ozone_proto::write_request::{AppendKey, Operation, PutKey};
use ozone_proto::{
    Attributes, Block, ChecksumAlgorithm, Condition, Content, Encryption, EncryptionKind, KeyRow, Layout,
    ObjectChecksum, PartRow, Quota, Reason, WriteResponse,
};

use super::renames::{LAYOUTS, from, rename, with_layout};
use super::sharing::content_of;
use super::{FIRST_ID, Fixture};
use crate::blocks::garbage;
use crate::ids::{BucketId, Generation};
use crate::tables::{KEYS, name_key};

/// An append of one new block, from a gateway that has found no object.
pub fn piece(om: &mut Fixture, offset: u64) -> AppendKey {
    AppendKey { offset, content: om.fresh_content(), ..AppendKey::default() }
}

pub fn append(om: &mut Fixture, key: &str, offset: u64) -> Result<WriteResponse, Reason> {
    let piece = piece(om, offset);
    om.write(key, Operation::AppendKey(piece))
}

#[test]
fn of_two_appends_at_one_offset_one_wins_and_adds_a_part_and_a_new_etag() {
    for layout in LAYOUTS {
        let mut om = with_layout(layout);
        assert_eq!(append(&mut om, "logs/a", PIECE), Err(Reason::NoSuchKey));
        let mut etags = Vec::new();
        for count in 0..3 {
            om.now_ms = count;
            let head = append(&mut om, "logs/a", count * PIECE).unwrap().appended.unwrap();
            assert_eq!(append(&mut om, "logs/a", count * PIECE), Err(Reason::InvalidWriteOffset));
            assert!(head.size == (count + 1) * PIECE && !etags.contains(&head.etag));
            etags.push(head.etag);
        }
        let row = om.key("logs/a");
        let parts: Vec<_> = row.parts.iter().map(|part| (part.number, part.content.as_ref().unwrap().size)).collect();
        assert_eq!((parts, row.modified_at_ms), (vec![(1, PIECE), (2, PIECE), (3, PIECE)], 2));
        assert!(etags[2].ends_with("-3") && row.content.unwrap().etag == etags[2]);
        assert_eq!((om.bucket().key_count, om.bucket().used_bytes, om.drain(None)), (1, 3 * PIECE, vec![]));
    }
}

#[test]
fn an_append_that_does_not_suit_its_object_or_its_bucket_is_refused() {
    let mut om = with_layout(Layout::Flat);
    om.put("a").unwrap();
    let row = om.key("a");
    let generation = row.generation;
    let encryption = Some(Encryption { kind: EncryptionKind::Store.into(), ..Encryption::default() });
    let encrypted = Some(Attributes { encryption, ..Attributes::default() });
    let if_absent = Some(Condition { if_none_match: vec!["*".into()], ..Condition::default() });
    let good = AppendKey { generation, ..piece(&mut om, PIECE) };
    for (key, append, expected) in [
        ("a", AppendKey { condition: if_absent, ..good.clone() }, Reason::PreconditionFailed),
        ("a", AppendKey { content: Some(Content::default()), ..good.clone() }, Reason::InvalidArgument),
        ("a", AppendKey { content: row.content.clone(), ..good.clone() }, Reason::InvalidArgument),
        ("a", AppendKey { attributes: encrypted.clone(), ..good.clone() }, Reason::InvalidRequest),
        ("a", AppendKey { attributes: encrypted, generation: 99, ..good.clone() }, Reason::InvalidWriteOffset),
        ("deleted", AppendKey { offset: 0, ..good.clone() }, Reason::InvalidWriteOffset),
    ] {
        assert_eq!(om.write(key, Operation::AppendKey(append)), Err(expected));
    }

    let attempt = || om.write("a", Operation::AppendKey(good.clone())).map(drop);
    let set_parts = |count: u32| {
        let parts = vec![PartRow::default(); count as usize];
        let mut tables = om.database.transaction();
        tables.put(&KEYS, name_key(BucketId::of(&om.bucket()), "a"), &KeyRow { parts, ..row.clone() });
        tables.commit().unwrap();
    };
    let set_quota = |bytes| om.write("", Operation::SetQuota(Quota { bytes, ..Quota::default() })).unwrap();
    set_parts(MAX_PARTS);
    assert_eq!(attempt(), Err(Reason::TooManyAppends));
    set_parts(MAX_PARTS - 1);
    set_quota(2 * PIECE - 1);
    assert_eq!(attempt(), Err(Reason::QuotaExceeded));
    set_quota(2 * PIECE);
    assert_eq!(attempt(), Ok(()));

    assert_eq!(append(&mut Fixture::versioned(), "a", 0), Err(Reason::NotInThisBucket));
    assert_eq!(append(&mut with_layout(Layout::Directory), "a/", 0), Err(Reason::IsADirectory));
}

#[test]
fn an_object_keeps_its_checksum_only_while_each_piece_has_the_same_crc() {
    let mut om = with_layout(Layout::Flat);
    om.write("a", Operation::PutKey(PutKey { content: content_of(Vec::new()), ..PutKey::default() })).unwrap();
    let checksum = |algorithm: ChecksumAlgorithm, bytes: &[u8]| {
        let digest = crc32c(bytes).to_be_bytes().to_vec();
        Some(ObjectChecksum { algorithm: algorithm.into(), digest, composite: false })
    };
    let mut whole = Vec::new();
    for (algorithm, bytes, is_kept) in [
        (ChecksumAlgorithm::Crc32c, "one", true),
        (ChecksumAlgorithm::Crc32c, ", and two", true),
        (ChecksumAlgorithm::Crc32, "three", false),
        (ChecksumAlgorithm::Crc32c, "four", false),
    ] {
        let mut append = piece(&mut om, whole.len() as u64);
        let block = Block { length: bytes.len() as u64, ..append.content.take().unwrap().blocks[0] };
        let of_piece = checksum(algorithm, bytes.as_bytes());
        append.content = content_of(vec![block]).map(|content| Content { checksum: of_piece.clone(), ..content });
        om.write("a", Operation::AppendKey(append)).unwrap();
        whole.extend(bytes.bytes());
        let KeyRow { content, mut parts, .. } = om.key("a");
        assert_eq!(content.unwrap().checksum, checksum(algorithm, &whole).filter(|_| is_kept), "{bytes}");
        assert_eq!(parts.pop().unwrap().content.unwrap().checksum, of_piece);
    }
    assert_eq!(om.key("a").parts.len(), 4);
}

#[test]
fn a_reader_of_an_earlier_state_still_holds_the_blocks_after_appends_a_rename_and_a_delete() {
    let mut om = with_layout(Layout::Flat);
    om.put("a").unwrap();
    append(&mut om, "a", PIECE).unwrap();
    let being_read = Generation::of(&om.key("a"));
    append(&mut om, "a", 2 * PIECE).unwrap();
    assert_ne!(Generation::of(&om.key("a")), being_read);
    rename(&om, from("a"), "b").unwrap();
    om.put("b").unwrap();
    om.delete("b");

    let is_held = |generation: Generation| generation.lineage() == being_read.lineage();
    let batch = garbage::due_entries(&om.database.view(), u64::MAX, 0, &mut Default::default(), is_held).unwrap();
    assert_eq!(om.finish(batch), [FIRST_ID + 3]);
    assert_eq!(om.drain(None), [FIRST_ID, FIRST_ID + 1, FIRST_ID + 2]);
}
