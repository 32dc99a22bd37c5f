//! Adds bytes to the end of an object, as one more part.
//!
//! The longer row takes over the blocks of the shorter one, so an append releases nothing. It keeps the rank, and its
//! generation stays in the same [lineage](Generation::lineage).

use crc_fast::CrcAlgorithm;
use ozone_consensus::Fault;
use ozone_core::limits::{MAX_OBJECT_BYTES, MAX_PARTS};
use ozone_proto::key_summary::Head;
use ozone_proto::om_command::write::{AppendKey, PutKey};
use ozone_proto::{
    Attributes, BucketRow, ChecksumAlgorithm, Condition, Content, Encryption, KeyRow, ObjectChecksum, PartRow, Reason,
    Refusal, WriteResponse, required,
};
use ozone_tables::{Source, TableError};

use super::history::Version;
use super::in_place::{check_unversioned, forget_import};
use super::keys::{check_encryption, check_writable, meets_condition, no_such_key};
use super::paths::{self, StoredName};
use super::rename_tokens::digest;
use super::versions::mark_of;
use crate::applier::Applier;
use crate::ids::Generation;
use crate::tables::{BUCKETS, HasContent, KEYS};

/// Finds the object that an append would extend, or `None` if it would create one. This gives every refusal that does not
/// depend on the added bytes.
pub fn find_base(
    source: &impl Source,
    bucket: &BucketRow,
    path: &str,
    offset: u64,
    condition: Option<&Condition>,
) -> Result<Option<(StoredName, KeyRow)>, Fault> {
    check_unversioned(bucket, "an append")?;
    check_writable(bucket, path)?;
    if bucket.has_directories() && path.ends_with('/') {
        return Err(Reason::IsADirectory.because("an append needs a file, and the key names a directory").into());
    }
    let Some((name, row)) = paths::entry::<KeyRow>(source, bucket, path)? else {
        paths::check_free(source, bucket, path)?;
        let needs_object = offset > 0 || condition.is_some_and(|condition| !condition.if_match.is_empty());
        return if needs_object { Err(no_such_key(path).into()) } else { Ok(None) };
    };
    if !condition.map_or(Ok(true), |condition| meets_condition(condition, &row))? {
        return Err(Reason::PreconditionFailed.because("the key does not meet the condition").into());
    }
    // The message leaves the size out, because the caller may have no right to read it.
    if row.content()?.size != offset {
        return Err(Reason::InvalidWriteOffset.because(format!("the object does not end at offset {offset}")).into());
    }
    if row.parts.len() >= MAX_PARTS as usize {
        let message = format!("an object may have {MAX_PARTS} parts, and each append adds one; write it anew");
        return Err(Reason::TooManyAppends.because(message).into());
    }
    Ok(Some((name, row)))
}

fn encryption_of(attributes: Option<&Attributes>) -> Option<&Encryption> {
    attributes?.encryption.as_ref()
}

fn changed_meanwhile() -> Refusal {
    Reason::InvalidWriteOffset.because("the object was replaced or deleted while the append was on its way")
}

/// The checksum of two pieces in a row. Only a CRC of all the bytes can be extended without reading them.
fn joined_checksum(first: &Content, second: &Content) -> Option<ObjectChecksum> {
    if first.size == 0 {
        return second.checksum.clone();
    }
    let [earlier, added] = [first.checksum.as_ref()?, second.checksum.as_ref()?];
    if earlier.algorithm != added.algorithm || earlier.composite || added.composite {
        return None;
    }
    let (crc, width) = match earlier.algorithm() {
        ChecksumAlgorithm::Crc32 => (CrcAlgorithm::Crc32IsoHdlc, 4),
        ChecksumAlgorithm::Crc32c => (CrcAlgorithm::Crc32Iscsi, 4),
        ChecksumAlgorithm::Crc64nvme => (CrcAlgorithm::Crc64Nvme, 8),
        ChecksumAlgorithm::None | ChecksumAlgorithm::Sha1 | ChecksumAlgorithm::Sha256 => return None,
    };
    let value = |checksum: &ObjectChecksum| checksum.digest.iter().fold(0, |value, byte| value << 8 | u64::from(*byte));
    let whole = crc_fast::checksum_combine(crc, value(earlier), value(added), second.size);
    Some(ObjectChecksum { digest: whole.to_be_bytes()[8 - width..].to_vec(), ..earlier.clone() })
}

/// Describes bytes as a part. Their blocks and runs belong to the object's content.
fn part_of(content: &Content, number: u32, modified_at_ms: u64) -> PartRow {
    let checksum = content.checksum.clone().filter(|checksum| !checksum.composite);
    let content = Content { size: content.size, etag: content.etag.clone(), checksum, ..Content::default() };
    PartRow { number, modified_at_ms, content: Some(content) }
}

/// Adds a piece to the row's content and parts.
fn extend(row: &mut KeyRow, piece: Content, now_ms: u64) -> Result<(), TableError> {
    let content = row.content.as_mut().ok_or_else(|| KEYS.lacks("the content of a key"))?;
    if content.size == 0 {
        row.parts.clear();
    } else if row.parts.is_empty() {
        row.parts.push(part_of(content, 1, row.modified_at_ms));
    }
    let number = row.parts.last().map_or(0, |last| last.number).saturating_add(1);
    row.parts.push(part_of(&piece, number, now_ms));
    // As in the ETag of a multipart upload, the suffix tells clients that this is not the MD5 of the bytes.
    let hash = hex::encode(digest(&[content.etag.as_bytes(), piece.etag.as_bytes()]));
    content.etag = format!("{hash}-{}", row.parts.len());
    content.checksum = joined_checksum(content, &piece);
    content.size += piece.size;
    content.blocks.extend(piece.blocks);
    content.runs.extend(piece.runs);
    row.modified_at_ms = now_ms;
    row.upload_id.clear();
    Ok(())
}

/// The checksum is left out, because it would tell a caller who may only write about the earlier bytes.
fn head_of(content: &Content) -> Option<Head> {
    Some(Head { size: content.size, etag: content.etag.clone(), checksum: None })
}

impl Applier<'_, '_> {
    pub fn append_key(
        &mut self,
        mut bucket: BucketRow,
        path: &str,
        append: AppendKey,
        response: &mut WriteResponse,
    ) -> Result<(), Fault> {
        let AppendKey { offset, content, attributes, condition, generation } = append;
        let piece = required(content, "content")?;
        let Some((name, mut row)) = find_base(self.tables, &bucket, path, offset, condition.as_ref())? else {
            // An append that set out to extend an object was not checked against the rules for a new one.
            if generation != 0 {
                return Err(changed_meanwhile().into());
            }
            response.appended = head_of(&piece);
            return self.put_key(bucket, path, PutKey { content: Some(piece), attributes, condition }).map(drop);
        };
        // Another generation alone is no obstacle: the object has the right size, and blocks of any code can follow.
        if encryption_of(attributes.as_ref()) != encryption_of(row.attributes.as_ref()) {
            let mismatch = Reason::InvalidRequest.because("an append must be encrypted as its object is");
            return Err(if generation == row.generation { mismatch } else { changed_meanwhile() }.into());
        }
        if piece.size == 0 {
            return Err(Reason::InvalidArgument.because("an append to an object needs at least one byte").into());
        }
        if offset.saturating_add(piece.size) > MAX_OBJECT_BYTES {
            return Err(Reason::InvalidArgument.because(format!("an object may have {MAX_OBJECT_BYTES} bytes")).into());
        }
        check_encryption(row.attributes.as_ref(), &piece)?;
        self.commit_blocks(&piece)?;

        let successor = Generation::of(&row).after_append();
        self.vacate(&mut bucket, &name, &row, Some(successor))?;
        let rank = row.rank();
        row.generation = successor.0;
        let mark = mark_of(&mut row);
        mark.rank = rank;
        mark.written_clock_ms = self.clock_ms()?;
        mark.had_predecessor = true;
        forget_import(&mut row);
        extend(&mut row, piece, self.now_ms)?;
        self.insert(&mut bucket, &name, &row)?;
        self.tables.put(&BUCKETS, bucket.name.as_str(), &bucket);
        response.appended = head_of(row.content()?);
        Ok(())
    }
}
