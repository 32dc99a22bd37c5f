//! Copies that share the blocks of their source, in place of moving its bytes.
//!
//! A gateway reads the source and names the blocks that it wants. The source may change before the command is applied,
//! so applying checks everything again. A copy that cannot share is refused as `NotShareable`, and the gateway then
//! moves the bytes.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use ozone_consensus::{Fault, apparent_version};
use ozone_core::limits::{MAX_PARTS, MIB};
use ozone_core::version::Feature;
use ozone_proto::om_command::write::{CopiedPart, CopyKey, CopyPart, CopySource, PutKey, PutPart};
use ozone_proto::{Block, BucketRow, Content, KeyRow, PartRow, Reason, Refusal, required};
use ozone_tables::Source;

use super::{access, history, paths};
use crate::applier::Applier;
use crate::ids::{BlockId, BucketId, Generation};
use crate::tables::{HasContent, UPLOADS, find_bucket, upload_key};
use crate::{snapshots, tenants};

/// The most blocks that the copied parts of one upload may share. Sharing costs a client almost nothing, so without
/// this limit nothing would bound the size of the finished object's row, or the work of completing it.
const MAX_COPIED_BLOCKS_PER_UPLOAD: u64 = 50_000;
/// A copy may share this many blocks, plus one for each MiB of its size. If the source is more fragmented, the gateway
/// copies its bytes instead, which merges the small blocks.
const SMALL_BLOCKS_ALLOWED: u64 = 64;

fn not_shareable(cause: &str) -> Refusal {
    Reason::NotShareable.because(format!("the copy cannot share the blocks of its source, {cause}"))
}

fn source_gone() -> Refusal {
    not_shareable("which has been replaced or deleted")
}

/// Returns the blocks of the source, if it still has the generation that the gateway read. `reader` is the user
/// whose right to read it must be checked, unless the leader has done that.
fn source_blocks(
    tables: &impl Source,
    reader: Option<&str>,
    source: &CopySource,
    target: &BucketRow,
) -> Result<Vec<Block>, Fault> {
    let bucket = match reader {
        Some(reader) => access::authorize_read(tables, reader, &source.bucket, &source.key)?,
        None => find_bucket(tables, &source.bucket)?,
    };
    if bucket.code != target.code {
        return Err(not_shareable("whose bucket is replicated differently").into());
    }
    let generation = Generation(source.generation);
    let in_snapshot = snapshots::split_path(&bucket, &source.key);
    let resolved;
    let name: &str = match in_snapshot {
        // The path may lead elsewhere by now, so the leader has resolved it in the snapshot.
        Some(_) if bucket.has_directories() => &source.stored_name,
        Some((_, path)) => path,
        None => {
            resolved = paths::resolve(tables, &bucket, &source.key)?.ok_or_else(source_gone)?;
            &resolved
        }
    };
    let snapshot = in_snapshot.map(|(snapshot, _)| snapshots::find_id(tables, &bucket, snapshot)).transpose()?;
    let version_id = if snapshot.is_some() { "" } else { &source.version_id };
    let current: Option<KeyRow> = history::named(tables, &bucket, name, version_id)?;
    let blocks = match (current.filter(|key| Generation::of(key) == generation), snapshot) {
        (Some(key), _) => Some(key.into_content()?.blocks),
        (None, Some(snapshot)) => snapshots::kept_blocks(tables, BucketId::of(&bucket), snapshot, name, generation)?,
        (None, None) => None,
    };
    Ok(blocks.ok_or_else(source_gone)?)
}

/// Checks that the content consists of bytes of the source. This is what keeps a reader of one object from reaching
/// another object's bytes in the same block.
fn check_within_source(content: &Content, source: &[Block]) -> Result<(), Refusal> {
    let invalid = |message| Err(Reason::InvalidArgument.because(message));
    if !content.blocks_add_up() {
        return invalid("the blocks do not add up to the object");
    }
    if content.blocks.len() as u64 > SMALL_BLOCKS_ALLOWED + content.size / MIB {
        return Err(not_shareable("which has too many small ones"));
    }
    let whole = |block: &Block| (BlockId::of(block), block.length, block.chunk_size, block.code);
    // The source may have far more blocks than the copy, so only those that the copy names are indexed.
    let mut source_ranges: HashMap<_, HashSet<Range<u64>>> =
        content.blocks.iter().map(|block| (whole(block), HashSet::new())).collect();
    for block in source {
        if let Some(ranges) = source_ranges.get_mut(&whole(block)) {
            ranges.insert(block.used_range());
        }
    }
    for block in &content.blocks {
        let wanted = block.used_range();
        let covers = |range: &Range<u64>| range.start <= wanted.start && wanted.end <= range.end;
        let ranges = source_ranges.get(&whole(block));
        if !ranges.is_some_and(|ranges| ranges.contains(&wanted) || ranges.iter().any(covers)) {
            return invalid("the copy names bytes that its source does not have");
        }
    }
    Ok(())
}

impl Applier<'_, '_> {
    /// Checks that `content` may be taken from the source, and counts the new references to its blocks.
    fn share(
        &mut self,
        reader: Option<&str>,
        source: Option<CopySource>,
        target: &BucketRow,
        content: &Content,
    ) -> Result<(), Fault> {
        Feature::SHARED_BLOCKS.require(apparent_version(self.tables)?)?;
        check_within_source(content, &source_blocks(self.tables, reader, &required(source, "source")?, target)?)?;
        // A slice keeps its whole block on disk, which would let a tenant take far more space than its quota.
        if content.blocks.iter().any(|block| block.slice.is_some())
            && (target.quota.is_some_and(|quota| quota.bytes != 0)
                || tenants::limits_on(self.tables, &target.owner)?.bytes.is_some())
        {
            return Err(not_shareable("because a bucket with a quota of bytes takes only whole blocks").into());
        }
        Ok(self.add_references(&content.blocks)?)
    }

    pub fn copy_key(
        &mut self,
        bucket: BucketRow,
        reader: Option<&str>,
        name: &str,
        copy: CopyKey,
    ) -> Result<String, Fault> {
        let PutKey { content, attributes, condition } = required(copy.key, "key")?;
        self.check_new(&bucket, name, attributes.as_ref())?;
        let content = required(content, "content")?;
        let size_of_parts = copy.parts.iter().try_fold(0u64, |total, part| total.checked_add(part.size));
        if !copy.parts.is_empty() && (copy.parts.len() > MAX_PARTS as usize || size_of_parts != Some(content.size)) {
            return Err(Reason::InvalidArgument.because("the parts do not add up to the object").into());
        }
        self.share(reader, copy.source, &bucket, &content)?;
        let parts = copy.parts.into_iter().map(|CopiedPart { number, size, etag, checksum }| {
            let content = Content { size, etag, checksum, ..Content::default() };
            PartRow { number, modified_at_ms: self.now_ms, content: Some(content) }
        });
        let key = KeyRow { content: Some(content), attributes, parts: parts.collect(), ..KeyRow::default() };
        self.store_key(bucket, name, key, &condition.unwrap_or_default())
    }

    pub fn copy_part(
        &mut self,
        bucket: BucketRow,
        reader: Option<&str>,
        name: &str,
        copy: CopyPart,
    ) -> Result<(), Fault> {
        let PutPart { upload_id, number, content } = required(copy.part, "part")?;
        let mut upload = self.upload_for_part(&bucket, name, &upload_id, number)?;
        let content = required(content, "content")?;
        self.share(reader, copy.source, &bucket, &content)?;
        upload.copied_blocks += content.blocks.len() as u64;
        if upload.copied_blocks > MAX_COPIED_BLOCKS_PER_UPLOAD {
            return Err(not_shareable("because the upload shares too many already").into());
        }
        self.tables.put(&UPLOADS, upload_key(BucketId::of(&bucket), name, &upload.id), &upload);
        self.store_part(bucket, &upload, number, content)
    }
}
