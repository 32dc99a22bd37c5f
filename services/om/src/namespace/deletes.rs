//! Deletes keys and versions, up to a thousand in one write.

use ozone_consensus::{Fault, apparent_version};
use ozone_core::limits::{MAX_PAGE_ENTRIES, SMALL_DELETE_KEYS};
use ozone_core::version::Feature;
use ozone_proto::om_command::write::DeleteKey;
use ozone_proto::write_response::Deleted;
use ozone_proto::{BucketRow, Condition, KeyRow, Reason, Versioning, WriteResponse};
use ozone_tables::TableError;

use super::history::{self, Version};
use super::keys::{check_writable, meets_condition};
use super::paths::{self, StoredName};
use super::versions::delete_marker;
use crate::applier::Applier;
use crate::tables::{BUCKETS, HasContent};

/// The most blocks that the keys of one large delete may have. It bounds the time and memory of the command, which every
/// member applies while all other writes wait.
const MAX_DELETED_BLOCKS: usize = 400_000;

/// What became of one key of a delete.
enum Outcome {
    Unchanged,
    Unmet,
    Locked,
    Changed { version_id: String, is_marker: bool },
}

impl Applier<'_, '_> {
    /// Deletes keys, and notes in the response what became of each. A missing key or version counts as deleted.
    pub fn delete_keys(
        &mut self,
        mut bucket: BucketRow,
        keys: Vec<DeleteKey>,
        response: &mut WriteResponse,
    ) -> Result<(), Fault> {
        if keys.len() > MAX_PAGE_ENTRIES as usize {
            return Err(Reason::InvalidArgument
                .because(format!("one call deletes at most {MAX_PAGE_ENTRIES} keys"))
                .into());
        }
        let is_bounded = keys.len() > SMALL_DELETE_KEYS && Feature::SHARED_BLOCKS.is_on(apparent_version(self.tables)?);
        for (position, key) in (0..).zip(keys) {
            if key.denied {
                response.denied.push(position);
                continue;
            }
            let Some(name) = paths::resolve(self.tables, &bucket, &key.key)? else { continue };
            let found: Option<KeyRow> = match key.version_id.as_str() {
                "" => history::latest(self.tables, &bucket, &name)?,
                id => history::named(self.tables, &bucket, &name, id)?,
            };
            match self.delete_key(&mut bucket, &name, key, found.filter(|row| !row.is_implicit_directory()))? {
                Outcome::Unmet => response.unmet.push(position),
                Outcome::Locked => response.locked.push(position),
                Outcome::Changed { version_id, is_marker } if !version_id.is_empty() => {
                    response.deleted.push(Deleted { position, version_id, is_marker })
                }
                Outcome::Changed { .. } | Outcome::Unchanged => {}
            }
            if is_bounded && self.touched_blocks > MAX_DELETED_BLOCKS {
                let message =
                    format!("the keys have over {MAX_DELETED_BLOCKS} blocks; delete {SMALL_DELETE_KEYS} at a time");
                return Err(Reason::TooManyBlocks.because(message).into());
            }
        }
        self.tables.put(&BUCKETS, bucket.name.as_str(), &bucket);
        Ok(())
    }

    /// `found` is the version that the delete names, or else the key's latest.
    fn delete_key(
        &mut self,
        bucket: &mut BucketRow,
        name: &StoredName,
        key: DeleteKey,
        found: Option<KeyRow>,
    ) -> Result<Outcome, TableError> {
        let DeleteKey { key: path, condition, version_id, bypass_governance, denied: _ } = key;
        let condition = condition.unwrap_or_default();
        let is_conditional = condition != Condition::default();
        if let Some(row) = &found {
            let any = Condition { if_match: vec!["*".to_owned()], ..Condition::default() };
            // A delete marker has no ETag and no size that a condition could name.
            let is_met =
                if row.is_marker() { !is_conditional || condition == any } else { meets_condition(&condition, row)? };
            if !is_met {
                self.touched_blocks += row.content()?.blocks.len();
                return Ok(Outcome::Unmet);
            }
        }
        if !version_id.is_empty() || bucket.versioning() == Versioning::Off {
            let Some(row) = found else { return Ok(Outcome::Unchanged) };
            let removed = Outcome::Changed { version_id: row.id_in(bucket), is_marker: row.is_marker() };
            return Ok(if self.delete_entry(bucket, name, row, bypass_governance)? {
                removed
            } else {
                Outcome::Locked
            });
        }
        if check_writable(bucket, &path).is_err()
            || (is_conditional && !found.as_ref().is_some_and(Version::is_current))
        {
            return Ok(Outcome::Unchanged);
        }
        let marker = self.add_version(bucket, name, found, delete_marker())?;
        Ok(Outcome::Changed { version_id: marker.id_in(bucket), is_marker: true })
    }
}
