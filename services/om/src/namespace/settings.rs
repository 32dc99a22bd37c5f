//! Stores the configurations of a bucket that a `ConfigChange` replaces, such as its policy and its versioning.

use ozone_consensus::Fault;
use ozone_core::limits::SNAPSHOT_PREFIX;
use ozone_proto::config_change::Config;
use ozone_proto::{
    AccessControlsRow, BucketPolicyRow, BucketRow, BucketTagsRow, ConfigChange, EncryptionRule, ListRequest, Ownership,
    Reason, SnapshotScheduleRow, Versioning, required,
};
use ozone_tables::number_key;
use prost::Message;

use super::access::grants_of;
use super::{configs, listing, paths};
use crate::applier::Applier;
use crate::ids::BucketId;
use crate::tables::{SNAPSHOTS, UPLOADS, VERSIONS, escaped_key};

/// This has room for S3's 50 tags of 128 and 256 characters, at four bytes each.
const MAX_TAGS_BYTES: usize = 80 << 10;
const MAX_KMS_KEY_BYTES: usize = 2048;

impl Applier<'_, '_> {
    pub fn change_config(&mut self, bucket: BucketRow, change: ConfigChange) -> Result<(), Fault> {
        let mut controls: AccessControlsRow = configs::get(self.tables, BucketId::of(&bucket))?;
        match required(change.config, "configuration")? {
            // The leader has parsed the policy. Applying never does, so members cannot disagree about it.
            Config::Policy(text) => {
                let text = String::from_utf8(text).map_err(|_| Reason::MalformedPolicy.because("a policy is text"))?;
                return Ok(self.set_config(bucket, &BucketPolicyRow { text })?);
            }
            Config::Tags(tags) if tags.encoded_len() > MAX_TAGS_BYTES => {
                let message = format!("a bucket's tags may take {MAX_TAGS_BYTES} bytes");
                return Err(Reason::InvalidArgument.because(message).into());
            }
            Config::Tags(tags) => return Ok(self.set_config(bucket, &BucketTagsRow { tags: tags.tags })?),
            Config::PlainSnapshotKeys(plain) => return self.set_plain_snapshot_keys(bucket, plain),
            Config::Versioning(state) => return self.set_versioning(bucket, state),
            Config::ObjectLock(lock) => return self.set_object_lock(bucket, lock),
            Config::Lifecycle(lifecycle) => return Ok(self.set_lifecycle(bucket, lifecycle)?),
            Config::Encryption(rule) if rule.kms_key.len() > MAX_KMS_KEY_BYTES => {
                let message = format!("the name of a key may have {MAX_KMS_KEY_BYTES} bytes");
                return Err(Reason::InvalidArgument.because(message).into());
            }
            Config::Encryption(rule) => {
                let encryption = Some(rule).filter(|rule| *rule != EncryptionRule::default());
                return Ok(self.store_with_next_epoch(BucketRow { encryption, ..bucket })?);
            }
            Config::EncryptExisting(_) => return Ok(self.restart_pass(&bucket, true)?),
            Config::PublicAccess(change) => controls.block = change.block,
            Config::Ownership(ownership) => controls.ownership = ownership,
        }
        if controls.ownership() == Ownership::BucketOwnerEnforced && grants_of(self.tables, &bucket)?.grants_anything()
        {
            let message = format!(
                "the ACL of {} has grants, which BucketOwnerEnforced would end: remove them first",
                bucket.name
            );
            return Err(Reason::AclInUse.because(message).into());
        }
        Ok(self.set_config(bucket, &controls)?)
    }

    fn set_versioning(&mut self, mut bucket: BucketRow, state: i32) -> Result<(), Fault> {
        paths::require_flat(&bucket, "versioning")?;
        match Versioning::try_from(state).unwrap_or_default() {
            Versioning::Off => Err(Reason::InvalidArgument.because("versioning is either enabled or suspended").into()),
            Versioning::Suspended if bucket.object_lock.is_some() => {
                let message = format!("the bucket {} has an object lock, so its versioning stays enabled", bucket.name);
                Err(Reason::BucketState.because(message).into())
            }
            state => {
                bucket.set_versioning(state);
                Ok(self.store_with_next_epoch(bucket)?)
            }
        }
    }

    /// The meaning of `.snapshot/` changes only while nothing is under it, so that no object or snapshot is hidden.
    fn set_plain_snapshot_keys(&mut self, mut bucket: BucketRow, plain: bool) -> Result<(), Fault> {
        let id = BucketId::of(&bucket);
        let name = &bucket.name;
        let obstacle = if plain {
            let has_snapshots = self.tables.scan(&SNAPSHOTS, number_key(id.0))?.next().transpose()?.is_some();
            let has_schedule = configs::get::<SnapshotScheduleRow>(self.tables, id)?.schedule.is_some();
            (has_snapshots || has_schedule).then(|| {
                format!(
                    "the bucket {name} has snapshots, a schedule for them, or deleted ones that are still being purged"
                )
            })
        } else {
            let first = ListRequest { prefix: SNAPSHOT_PREFIX.to_owned(), limit: 1, ..ListRequest::default() };
            let has_keys = !listing::keys(self.tables, bucket.clone(), &first)?.keys.is_empty();
            let has_uploads =
                self.tables.scan(&UPLOADS, escaped_key(id, SNAPSHOT_PREFIX))?.next().transpose()?.is_some();
            let has_versions =
                self.tables.scan(&VERSIONS, escaped_key(id, SNAPSHOT_PREFIX))?.next().transpose()?.is_some();
            (has_keys || has_uploads || has_versions)
                .then(|| format!("the bucket {name} still has objects or uploads under {SNAPSHOT_PREFIX}"))
        };
        if let Some(message) = obstacle {
            return Err(Reason::InvalidArgument.because(message).into());
        }
        bucket.plain_snapshot_keys = plain;
        Ok(self.store_with_next_epoch(bucket)?)
    }
}
