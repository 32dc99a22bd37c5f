//! Turns OM's rows into the messages that its callers get. Each conversion names every field of the row, so that a new
//! stored field is sent only by decision.

use crate::{
    AccessKey, AccessKeyRow, Bucket, BucketAccess, BucketRow, Cors, CorsRow, GrantsRow, Key, KeyRow, KeySummary,
    KeySummaryRow, Layout, Part, PartRow, Snapshot, SnapshotRow, StoredAccessKey, Tenant, TenantRow, Upload, UploadRow,
    User, UserRow, VersionRow, key_summary, key_summary_row, version_row,
};

impl AccessKeyRow {
    pub fn works_at(&self, now_ms: u64) -> bool {
        self.expires_at_ms == 0 || now_ms < self.expires_at_ms
    }
}

impl BucketRow {
    /// What a limit on keys counts: the current and the noncurrent versions, and no delete markers.
    pub fn objects(&self) -> u64 {
        self.key_count.saturating_add(self.noncurrent_versions)
    }

    pub fn has_directories(&self) -> bool {
        self.layout() == Layout::Directory
    }
}

impl From<UserRow> for User {
    fn from(UserRow { name, admin, created_at_ms, access_keys, confined }: UserRow) -> Self {
        Self { name, admin, created_at_ms, access_keys, confined }
    }
}

impl From<AccessKeyRow> for StoredAccessKey {
    fn from(AccessKeyRow { id, secret, user, expires_at_ms, wrapped_secret }: AccessKeyRow) -> Self {
        Self { id, secret, user, expires_at_ms, token_sha256: Vec::new(), wrapped_secret }
    }
}

impl StoredAccessKey {
    /// The key as a caller gets it, with this secret in place of the stored one.
    pub fn with_secret(self, secret: String) -> AccessKey {
        let Self { id, secret: _, user, expires_at_ms, token_sha256, wrapped_secret: _ } = self;
        AccessKey { id, secret, user, expires_at_ms, token_sha256 }
    }
}

impl From<BucketRow> for Bucket {
    fn from(row: BucketRow) -> Self {
        let BucketRow {
            id,
            name,
            owner,
            created_at_ms,
            key_count,
            used_bytes,
            last_snapshot,
            upload_bytes,
            quota,
            code,
            config_epoch,
            snapshot_bytes,
            plain_snapshot_keys,
            versioning,
            object_lock,
            noncurrent_versions,
            noncurrent_bytes,
            delete_markers,
            has_lifecycle,
            encryption,
            layout,
            directory_epoch: _,
            has_renames: _,
        } = row;
        Self {
            id,
            name,
            owner,
            created_at_ms,
            key_count,
            used_bytes,
            last_snapshot,
            upload_bytes,
            quota,
            code,
            config_epoch,
            snapshot_bytes,
            plain_snapshot_keys,
            versioning,
            object_lock,
            noncurrent_versions,
            noncurrent_bytes,
            delete_markers,
            has_lifecycle,
            encryption,
            cold_code: 0,
            layout,
        }
    }
}

impl From<GrantsRow> for BucketAccess {
    fn from(GrantsRow { readers, writers, public_read, others, omits_owner }: GrantsRow) -> Self {
        Self { readers, writers, public_read, others, omits_owner }
    }
}

impl From<CorsRow> for Cors {
    fn from(CorsRow { rules }: CorsRow) -> Self {
        Self { rules }
    }
}

impl From<KeyRow> for Key {
    fn from(row: KeyRow) -> Self {
        let KeyRow { generation, modified_at_ms, content, attributes, parts, upload_id, mark: _, directory: _ } = row;
        let parts = parts.into_iter().map(Part::from).collect();
        Self { generation, modified_at_ms, content, attributes, parts, upload_id, ..Self::default() }
    }
}

/// Gives the same view as decoding the row's bytes as a `VersionRow`.
impl From<&KeyRow> for VersionRow {
    fn from(row: &KeyRow) -> Self {
        let content = row.content.as_ref().map(|content| key_summary_row::Head {
            size: content.size,
            etag: content.etag.clone(),
            checksum: content.checksum.clone(),
        });
        let attributes = row.attributes.as_ref().map(|attributes| version_row::Labels {
            tags: attributes.tags.clone(),
            storage_class: attributes.storage_class.clone(),
            retention: attributes.retention,
            legal_hold: attributes.legal_hold,
            encryption: attributes.encryption.clone(),
        });
        Self {
            generation: row.generation,
            modified_at_ms: row.modified_at_ms,
            content,
            attributes,
            mark: row.mark.clone(),
            directory: row.directory,
        }
    }
}

impl From<KeySummaryRow> for KeySummary {
    fn from(KeySummaryRow { modified_at_ms, content, attributes, directory: _ }: KeySummaryRow) -> Self {
        let head = |key_summary_row::Head { size, etag, checksum }| key_summary::Head { size, etag, checksum };
        let storage_class = attributes.map_or(String::new(), |class| class.storage_class);
        Self { modified_at_ms, content: content.map(head), storage_class }
    }
}

impl From<UploadRow> for Upload {
    fn from(row: UploadRow) -> Self {
        let UploadRow {
            id,
            key,
            initiator,
            created_at_ms,
            attributes,
            checksum,
            copied_blocks: _,
            facts: _,
            created_clock_ms: _,
        } = row;
        Self { id, key, initiator, created_at_ms, attributes, checksum }
    }
}

impl From<PartRow> for Part {
    fn from(PartRow { number, modified_at_ms, content }: PartRow) -> Self {
        Self { number, modified_at_ms, content }
    }
}

impl From<SnapshotRow> for Snapshot {
    fn from(row: SnapshotRow) -> Self {
        let SnapshotRow { id, name, bucket, created_at_ms, key_count, used_bytes, deleted, scheduled } = row;
        Self { id, name, bucket, created_at_ms, key_count, used_bytes, deleted, scheduled }
    }
}

impl From<TenantRow> for Tenant {
    fn from(TenantRow { name, limits, usage }: TenantRow) -> Self {
        Self { name, limits, usage }
    }
}
