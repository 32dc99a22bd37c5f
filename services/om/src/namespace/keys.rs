//! Putting, tagging and deleting keys, with their `If-Match` and `If-None-Match` conditions.

use ozone_consensus::{Fault, take_numbers};
use ozone_core::limits::{MAX_ATTRIBUTE_BYTES, MAX_KEY_BYTES, MAX_PAGE_ENTRIES, SNAPSHOT_PREFIX};
use ozone_proto::write_request::{DeleteKey, PutKey};
use ozone_proto::{Attributes, Bucket, Condition, Key, Pair, Reason, Refusal, required};
use ozone_tables::Source;
use prost::Message;

use crate::applier::Applier;
use crate::tables::{BUCKETS, KEYS, name_key};

fn check_name(name: &str) -> Result<(), Refusal> {
    match name.len() {
        0 => Err(Reason::InvalidArgument.because("a key needs a name")),
        1..=MAX_KEY_BYTES => Ok(()),
        length => Err(Reason::KeyTooLong.because(format!("the key has {length} bytes, and may have {MAX_KEY_BYTES}"))),
    }
}

/// Checks that an object may be written under this name.
pub fn check_writable(name: &str) -> Result<(), Refusal> {
    if name.starts_with(SNAPSHOT_PREFIX) {
        return Err(Reason::AccessDenied.because(format!("keys under {SNAPSHOT_PREFIX} are read-only")));
    }
    check_name(name)
}

pub fn check_attributes(attributes: Option<&Attributes>) -> Result<(), Refusal> {
    if attributes.is_some_and(|attributes| attributes.encoded_len() > MAX_ATTRIBUTE_BYTES) {
        let message = format!("an object's headers, metadata and tags may take {MAX_ATTRIBUTE_BYTES} bytes");
        return Err(Reason::InvalidArgument.because(message));
    }
    Ok(())
}

fn no_such_key(name: &str) -> Refusal {
    Reason::NoSuchKey.because(format!("there is no key {name:?}"))
}

pub fn find(source: &impl Source, bucket: &Bucket, name: &str) -> Result<Key, Fault> {
    check_name(name)?;
    Ok(source.get(&KEYS, name_key(bucket.id, name))?.ok_or_else(|| no_such_key(name))?)
}

fn meets_condition(condition: &Condition, key: &Key) -> bool {
    let etag = key.content.as_ref().map_or("", |content| &content.etag);
    let named_in = |etags: &[String]| etags.iter().any(|named| named == "*" || named == etag);
    (condition.if_match.is_empty() || named_in(&condition.if_match)) && !named_in(&condition.if_none_match)
}

impl Applier<'_, '_> {
    pub fn put_key(&mut self, bucket: Bucket, name: &str, put: PutKey) -> Result<(), Fault> {
        check_writable(name)?;
        check_attributes(put.attributes.as_ref())?;
        let content = required(put.content, "content")?;
        self.commit_blocks(&content)?;
        let key = Key { content: Some(content), attributes: put.attributes, ..Key::default() };
        self.store_key(bucket, name, key, &put.condition.unwrap_or_default())
    }

    /// Gives `key` a new generation and modification time and stores it, replacing any key of that name.
    pub fn store_key(
        &mut self,
        mut bucket: Bucket,
        name: &str,
        mut key: Key,
        condition: &Condition,
    ) -> Result<(), Fault> {
        let row_key = name_key(bucket.id, name);
        key.generation = take_numbers(self.tables, "generation", 1)?;
        match self.tables.get(&KEYS, &row_key)? {
            Some(old) if meets_condition(condition, &old) => self.retire_key(&mut bucket, name, old, key.generation)?,
            Some(_) => return Err(Reason::PreconditionFailed.because("the key does not meet the condition").into()),
            None if condition.if_match.is_empty() => {
                self.record_change(&bucket, name, 0, key.generation, Vec::new())?
            }
            None => return Err(no_such_key(name).into()),
        }
        key.modified_at_ms = self.now_ms;
        bucket.key_count += 1;
        bucket.used_bytes = bucket.used_bytes.saturating_add(key.content.as_ref().map_or(0, |content| content.size));
        self.tables.put(&KEYS, row_key, &key);
        self.tables.put(&BUCKETS, bucket.name.as_str(), &bucket);
        Ok(())
    }

    /// Deletes keys, and returns the positions of those whose condition failed. A missing key counts as deleted.
    pub fn delete_keys(&mut self, mut bucket: Bucket, keys: Vec<DeleteKey>) -> Result<Vec<u32>, Fault> {
        if keys.len() > MAX_PAGE_ENTRIES as usize {
            return Err(Reason::InvalidArgument
                .because(format!("one call deletes at most {MAX_PAGE_ENTRIES} keys"))
                .into());
        }
        let mut unmet = Vec::new();
        for (position, DeleteKey { key: name, condition }) in (0..).zip(keys) {
            let row_key = name_key(bucket.id, &name);
            let Some(key) = self.tables.get(&KEYS, &row_key)? else { continue };
            if meets_condition(&condition.unwrap_or_default(), &key) {
                self.retire_key(&mut bucket, &name, key, 0)?;
                self.tables.delete(&KEYS, row_key);
            } else {
                unmet.push(position);
            }
        }
        self.tables.put(&BUCKETS, bucket.name.as_str(), &bucket);
        Ok(unmet)
    }

    /// Takes a replaced or deleted key out of the bucket's usage, and passes its blocks to a snapshot or to the garbage
    /// queue. `successor` is the generation that replaces it, or zero for a delete.
    fn retire_key(&mut self, bucket: &mut Bucket, name: &str, key: Key, successor: u64) -> Result<(), Fault> {
        let content = key.content.unwrap_or_default();
        bucket.key_count = bucket.key_count.saturating_sub(1);
        bucket.used_bytes = bucket.used_bytes.saturating_sub(content.size);
        self.record_change(bucket, name, key.generation, successor, content.blocks)
    }

    pub fn set_tags(&mut self, bucket: &Bucket, name: &str, tags: Vec<Pair>) -> Result<(), Fault> {
        let mut key = find(self.tables, bucket, name)?;
        key.attributes.get_or_insert_default().tags = tags;
        check_attributes(key.attributes.as_ref())?;
        self.tables.put(&KEYS, name_key(bucket.id, name), &key);
        self.record_change(bucket, name, key.generation, key.generation, Vec::new())
    }
}
