//! Multipart uploads. An upload is kept under its path in either layout, and makes no directory until it is completed.

use std::collections::BTreeMap;

use ozone_consensus::{Fault, replicated_ms, take_numbers};
use ozone_core::limits::{MAX_OBJECT_BYTES, MAX_PARTS, MIN_PART_BYTES};
use ozone_proto::key_summary::Head;
use ozone_proto::om_command::write::{ChosenPart, CompleteUpload, CreateUpload, PutPart, Target};
use ozone_proto::{
    BucketRow, Content, KeyRow, ListPartsRequest, ListPartsResponse, Pair, Part, PartRow, Reason, Refusal, UploadRow,
    WriteResponse, required,
};
use ozone_tables::{Source, TableError};

use super::history::Version;
use super::{keys, paths};
use crate::applier::Applier;
use crate::ids::BucketId;
use crate::tables::{BUCKETS, HasContent, PARTS, UPLOADS, part_key, upload_key};

fn no_such_upload() -> Refusal {
    Reason::NoSuchUpload.because("the upload does not exist; it may have been completed or aborted")
}

pub fn find(source: &impl Source, bucket: &BucketRow, name: &str, id: &str) -> Result<UploadRow, Fault> {
    Ok(source
        .get(&UPLOADS, upload_key(BucketId::of(bucket), name, id))?
        .filter(|upload| upload.id == id)
        .ok_or_else(no_such_upload)?)
}

/// The facts of the request that created an upload. An upload that does not exist has none.
pub fn facts_of(source: &impl Source, bucket: &BucketRow, name: &str, id: &str) -> Result<Vec<Pair>, TableError> {
    Ok(source.get(&UPLOADS, upload_key(BucketId::of(bucket), name, id))?.map_or(Vec::new(), |upload| upload.facts))
}

fn is_chosen(part: &PartRow, chosen: &ChosenPart) -> bool {
    part.number == chosen.number && part.content.as_ref().is_some_and(|content| content.etag == chosen.etag)
}

/// Describes a completed upload's object in a response.
fn describe(key: &KeyRow, response: &mut WriteResponse) -> Result<(), TableError> {
    let Content { size, etag, checksum, .. } = key.content()?;
    response.completed = Some(Head { size: *size, etag: etag.clone(), checksum: checksum.clone() });
    response.encryption = key.attributes.as_ref().and_then(|attributes| attributes.encryption.clone());
    Ok(())
}

/// Lists an upload's parts. The caller fills in what depends on the bucket.
pub fn list_parts(
    source: &impl Source,
    upload: UploadRow,
    request: &ListPartsRequest,
) -> Result<ListPartsResponse, Fault> {
    let id = &request.upload_id;
    let scan = source.scan(&PARTS, id)?.starting_at(part_key(id, request.after.saturating_add(1)));
    let limit = request.limit.min(MAX_PARTS) as usize;
    let mut parts = scan.values().take(limit + 1).map(|part| part.map(Part::from)).collect::<Result<Vec<_>, _>>()?;
    let truncated = parts.len() > limit;
    parts.truncate(limit);
    for content in parts.iter_mut().flat_map(|part| &mut part.content) {
        content.blocks.clear();
        content.runs.clear();
    }
    Ok(ListPartsResponse { upload: Some(upload.into()), parts, truncated, ..ListPartsResponse::default() })
}

impl Applier<'_, '_> {
    pub fn create_upload(
        &mut self,
        bucket: &BucketRow,
        target: &Target,
        create: CreateUpload,
    ) -> Result<String, Fault> {
        self.check_new(bucket, &target.key, create.attributes.as_ref())?;
        keys::check_takes_bytes(bucket, &target.key)?;
        // The completion checks this again, but by then every byte has been sent.
        paths::check_free(self.tables, bucket, &target.key)?;
        // The sequence number makes a key's uploads sort by age, as S3 lists them.
        let id = hex::encode([take_numbers(self.tables, "upload", 1)?, self.now_ms].map(u64::to_be_bytes).concat());
        let upload = UploadRow {
            id: id.clone(),
            key: target.key.clone(),
            initiator: target.actor.clone(),
            created_at_ms: self.now_ms,
            attributes: create.attributes,
            checksum: create.checksum,
            copied_blocks: 0,
            facts: create.facts,
            created_clock_ms: replicated_ms(self.tables)?.unwrap_or(0),
        };
        self.tables.put(&UPLOADS, upload_key(BucketId::of(bucket), &target.key, &id), &upload);
        Ok(id)
    }

    /// Finds the upload to which a part is to be added, and checks the part's number.
    pub(super) fn upload_for_part(
        &self,
        bucket: &BucketRow,
        name: &str,
        id: &str,
        number: u32,
    ) -> Result<UploadRow, Fault> {
        if !(1..=MAX_PARTS).contains(&number) {
            return Err(Reason::InvalidArgument.because(format!("a part number is from 1 to {MAX_PARTS}")).into());
        }
        find(self.tables, bucket, name, id)
    }

    pub fn put_part(&mut self, bucket: BucketRow, name: &str, put: PutPart) -> Result<(), Fault> {
        let upload = self.upload_for_part(&bucket, name, &put.upload_id, put.number)?;
        let content = required(put.content, "content")?;
        self.commit_blocks(&content)?;
        self.store_part(bucket, &upload, put.number, content)
    }

    /// Stores a part, replacing any of that number. The caller hands over one reference to each of its blocks.
    pub(super) fn store_part(
        &mut self,
        mut bucket: BucketRow,
        upload: &UploadRow,
        number: u32,
        content: Content,
    ) -> Result<(), Fault> {
        keys::check_encryption(upload.attributes.as_ref(), &content)?;
        let row_key = part_key(&upload.id, number);
        if let Some(replaced) = self.tables.get(&PARTS, &row_key)? {
            let replaced = replaced.into_content()?;
            self.release_blocks(None, &replaced.blocks)?;
            bucket.upload_bytes = bucket.upload_bytes.saturating_sub(replaced.size);
        }
        bucket.upload_bytes = bucket.upload_bytes.saturating_add(content.size);
        self.tables.put(&BUCKETS, bucket.name.as_str(), &bucket);
        self.tables.put(&PARTS, row_key, &PartRow { number, modified_at_ms: self.now_ms, content: Some(content) });
        Ok(())
    }

    pub fn complete_upload(
        &mut self,
        mut bucket: BucketRow,
        name: &str,
        complete: CompleteUpload,
        response: &mut WriteResponse,
    ) -> Result<(), Fault> {
        let CompleteUpload { upload_id, parts: chosen, etag, checksum, condition } = complete;
        // Repeating a completion that already succeeded gives the same result.
        if let Some(key) = paths::object::<KeyRow>(self.tables, &bucket, name, "")?
            && !upload_id.is_empty()
            && key.upload_id == upload_id
            && key.parts.len() == chosen.len()
            && key.parts.iter().zip(&chosen).all(|(part, chosen)| is_chosen(part, chosen))
        {
            response.version_id = key.id_in(&bucket);
            return Ok(describe(&key, response)?);
        }
        let (upload, mut stored) = self.remove_upload(&mut bucket, name, &upload_id)?;
        if chosen.is_empty() || etag.is_empty() {
            return Err(Reason::InvalidArgument
                .because("an upload is completed with at least one part, and an ETag")
                .into());
        }
        if !chosen.is_sorted_by(|earlier, later| earlier.number < later.number) {
            return Err(Reason::InvalidPartOrder.because("the parts are not in ascending order").into());
        }
        let take = |chosen: &ChosenPart| {
            let part = stored.remove(&chosen.number).filter(|part| is_chosen(part, chosen));
            part.ok_or_else(|| {
                Reason::InvalidPart.because(format!("part {} is missing or has another ETag", chosen.number))
            })
        };
        let mut parts = chosen.iter().map(take).collect::<Result<Vec<_>, _>>()?;

        let mut content = Content { etag, checksum, ..Content::default() };
        for (position, part) in parts.iter_mut().enumerate() {
            let piece = part.content.as_mut().ok_or_else(|| PARTS.lacks("the content of a part"))?;
            if piece.size < MIN_PART_BYTES && position + 1 < chosen.len() {
                let message = format!("part {} is not the last, and has less than {MIN_PART_BYTES} bytes", part.number);
                return Err(Reason::PartTooSmall.because(message).into());
            }
            content.size = content.size.saturating_add(piece.size);
            content.blocks.append(&mut piece.blocks);
            content.runs.append(&mut piece.runs);
        }
        if content.size > MAX_OBJECT_BYTES {
            return Err(Reason::InvalidArgument.because(format!("an object may have {MAX_OBJECT_BYTES} bytes")).into());
        }
        self.discard_parts(stored)?;
        let key =
            KeyRow { content: Some(content), attributes: upload.attributes, parts, upload_id, ..KeyRow::default() };
        describe(&key, response)?;
        response.version_id = self.store_key(bucket, name, key, &condition.unwrap_or_default())?;
        Ok(())
    }

    pub fn abort_upload(&mut self, bucket: &mut BucketRow, name: &str, id: &str) -> Result<(), Fault> {
        let (_, parts) = self.remove_upload(bucket, name, id)?;
        self.tables.put(&BUCKETS, bucket.name.as_str(), bucket);
        self.discard_parts(parts)
    }

    /// Removes an upload and its parts from their tables. The caller becomes the owner of the parts' blocks, and must
    /// store the updated bucket.
    fn remove_upload(
        &mut self,
        bucket: &mut BucketRow,
        name: &str,
        id: &str,
    ) -> Result<(UploadRow, BTreeMap<u32, PartRow>), Fault> {
        let upload = find(self.tables, bucket, name, id)?;
        self.tables.delete(&UPLOADS, upload_key(BucketId::of(bucket), name, id));
        let mut parts = BTreeMap::new();
        for record in self.tables.scan(&PARTS, id)? {
            let (row_key, part) = record?;
            self.tables.delete(&PARTS, row_key);
            bucket.upload_bytes = bucket.upload_bytes.saturating_sub(part.content()?.size);
            parts.insert(part.number, part);
        }
        Ok((upload, parts))
    }

    fn discard_parts(&mut self, parts: BTreeMap<u32, PartRow>) -> Result<(), Fault> {
        let mut blocks = Vec::new();
        for part in parts.into_values() {
            blocks.extend(part.into_content()?.blocks);
        }
        Ok(self.release_blocks(None, &blocks)?)
    }
}
