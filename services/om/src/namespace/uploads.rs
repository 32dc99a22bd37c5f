//! Multipart uploads.

use std::collections::BTreeMap;

use ozone_consensus::{Fault, take_numbers};
use ozone_core::limits::{MAX_OBJECT_BYTES, MAX_PARTS, MIN_PART_BYTES};
use ozone_proto::key_summary::Head;
use ozone_proto::write_request::{ChosenPart, CompleteUpload, CreateUpload, PutPart};
use ozone_proto::{
    Bucket, Content, Key, ListPartsRequest, ListPartsResponse, Part, Reason, Refusal, Target, Upload, required,
};
use ozone_tables::{Database, Source};

use super::keys;
use crate::applier::Applier;
use crate::tables::{BUCKETS, KEYS, PARTS, UPLOADS, name_key, part_key, upload_key};

fn no_such_upload() -> Refusal {
    Reason::NoSuchUpload.because("the upload does not exist; it may have been completed or aborted")
}

fn find(source: &impl Source, bucket: &Bucket, name: &str, id: &str) -> Result<Upload, Fault> {
    Ok(source
        .get(&UPLOADS, upload_key(bucket.id, name, id))?
        .filter(|upload| upload.id == id)
        .ok_or_else(no_such_upload)?)
}

fn is_chosen(part: &Part, chosen: &ChosenPart) -> bool {
    part.number == chosen.number && part.content.as_ref().is_some_and(|content| content.etag == chosen.etag)
}

fn head(content: &Content) -> Head {
    Head { size: content.size, etag: content.etag.clone(), checksum: content.checksum.clone() }
}

pub fn list_parts(
    database: &Database,
    bucket: Bucket,
    name: &str,
    request: &ListPartsRequest,
) -> Result<ListPartsResponse, Fault> {
    let id = &request.upload_id;
    // The scan sees the table as it is when the scan is opened. Opening it first means that, if the upload is still
    // found below, no completion or abort had removed its parts.
    let scan = database.scan(&PARTS, id)?.starting_at(part_key(id, request.after.saturating_add(1)));
    let upload = find(database, &bucket, name, id)?;
    let limit = request.limit.min(MAX_PARTS) as usize;
    let mut parts = scan.values().take(limit + 1).collect::<Result<Vec<_>, _>>()?;
    let truncated = parts.len() > limit;
    parts.truncate(limit);
    parts.iter_mut().flat_map(|part| &mut part.content).for_each(|content| content.blocks.clear());
    Ok(ListPartsResponse { upload: Some(upload), parts, truncated, owner: bucket.owner })
}

impl Applier<'_, '_> {
    pub fn create_upload(&mut self, bucket: &Bucket, target: &Target, create: CreateUpload) -> Result<String, Fault> {
        keys::check_writable(&target.key)?;
        keys::check_attributes(create.attributes.as_ref())?;
        // The sequence number makes a key's uploads sort by age, as S3 lists them.
        let id = hex::encode([take_numbers(self.tables, "upload", 1)?, self.now_ms].map(u64::to_be_bytes).concat());
        let upload = Upload {
            id: id.clone(),
            key: target.key.clone(),
            initiator: target.actor.clone(),
            created_at_ms: self.now_ms,
            attributes: create.attributes,
            checksum: create.checksum,
        };
        self.tables.put(&UPLOADS, upload_key(bucket.id, &target.key, &id), &upload);
        Ok(id)
    }

    pub fn put_part(&mut self, mut bucket: Bucket, name: &str, put: PutPart) -> Result<(), Fault> {
        if !(1..=MAX_PARTS).contains(&put.number) {
            return Err(Reason::InvalidArgument.because(format!("a part number is from 1 to {MAX_PARTS}")).into());
        }
        let upload = find(self.tables, &bucket, name, &put.upload_id)?;
        let content = required(put.content, "content")?;
        self.commit_blocks(&content)?;
        let row_key = part_key(&upload.id, put.number);
        if let Some(replaced) = self.tables.get(&PARTS, &row_key)?.and_then(|part| part.content) {
            self.queue_garbage(0, &replaced.blocks)?;
            bucket.upload_bytes = bucket.upload_bytes.saturating_sub(replaced.size);
        }
        bucket.upload_bytes = bucket.upload_bytes.saturating_add(content.size);
        self.tables.put(&BUCKETS, bucket.name.as_str(), &bucket);
        self.tables.put(
            &PARTS,
            row_key,
            &Part { number: put.number, modified_at_ms: self.now_ms, content: Some(content) },
        );
        Ok(())
    }

    pub fn complete_upload(&mut self, mut bucket: Bucket, name: &str, complete: CompleteUpload) -> Result<Head, Fault> {
        let CompleteUpload { upload_id, parts: chosen, etag, checksum, condition } = complete;
        // Repeating a completion that already succeeded gives the same result.
        if let Some(key) = self.tables.get(&KEYS, name_key(bucket.id, name))?
            && !upload_id.is_empty()
            && key.upload_id == upload_id
            && key.parts.len() == chosen.len()
            && key.parts.iter().zip(&chosen).all(|(part, chosen)| is_chosen(part, chosen))
        {
            return Ok(head(&key.content.unwrap_or_default()));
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
            let piece = part.content.get_or_insert_default();
            if piece.size < MIN_PART_BYTES && position + 1 < chosen.len() {
                let message = format!("part {} is not the last, and has less than {MIN_PART_BYTES} bytes", part.number);
                return Err(Reason::PartTooSmall.because(message).into());
            }
            content.size = content.size.saturating_add(piece.size);
            content.blocks.append(&mut piece.blocks);
        }
        if content.size > MAX_OBJECT_BYTES {
            return Err(Reason::InvalidArgument.because(format!("an object may have {MAX_OBJECT_BYTES} bytes")).into());
        }
        self.discard_parts(stored)?;
        let completed = head(&content);
        let key = Key { content: Some(content), attributes: upload.attributes, parts, upload_id, ..Key::default() };
        self.store_key(bucket, name, key, &condition.unwrap_or_default())?;
        Ok(completed)
    }

    pub fn abort_upload(&mut self, bucket: &mut Bucket, name: &str, id: &str) -> Result<(), Fault> {
        let (_, parts) = self.remove_upload(bucket, name, id)?;
        self.tables.put(&BUCKETS, bucket.name.as_str(), bucket);
        self.discard_parts(parts)
    }

    /// Removes an upload and its parts from their tables. The caller becomes the owner of the parts' blocks, and must
    /// store the updated bucket.
    fn remove_upload(
        &mut self,
        bucket: &mut Bucket,
        name: &str,
        id: &str,
    ) -> Result<(Upload, BTreeMap<u32, Part>), Fault> {
        let upload = find(self.tables, bucket, name, id)?;
        self.tables.delete(&UPLOADS, upload_key(bucket.id, name, id));
        let mut parts = BTreeMap::new();
        for record in self.tables.database().scan(&PARTS, id)? {
            let (row_key, part) = record?;
            self.tables.delete(&PARTS, row_key);
            bucket.upload_bytes = bucket.upload_bytes.saturating_sub(part.content.as_ref().map_or(0, |it| it.size));
            parts.insert(part.number, part);
        }
        Ok((upload, parts))
    }

    fn discard_parts(&mut self, parts: BTreeMap<u32, Part>) -> Result<(), Fault> {
        let blocks: Vec<_> =
            parts.into_values().filter_map(|part| part.content).flat_map(|content| content.blocks).collect();
        self.queue_garbage(0, &blocks)
    }
}
