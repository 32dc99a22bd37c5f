//! A bucket's configurations, such as its grants and its CORS rules, which share one table. Each change raises the
//! bucket's `config_epoch`, so a reader can tell that its copy is out of date. The reader must compare the bucket's id
//! too, since a new bucket of the same name starts at epoch zero. The epoch stays zero until version 102 is finalized.
//!
//! Configurations are kept out of the bucket's row, because every write to the bucket stores that row again.

use ozone_consensus::apparent_version;
use ozone_core::version::Feature;
use ozone_proto::{
    AccessControlsRow, BucketPolicyRow, BucketRow, BucketTagsRow, CorsRow, Empty, GrantsRow, LifecycleRow,
    SnapshotScheduleRow,
};
use ozone_tables::{Source, Table, TableError, number_at, number_key};
use prost::Message;

use crate::applier::Applier;
use crate::ids::BucketId;
use crate::tables::{BUCKETS, CONFIGS, LEGACY_CORS, LEGACY_GRANTS, name_key};

/// One kind of configuration. Its default is what a bucket has until it is set.
pub trait Config: Message + Default {
    /// The name under which it is stored in `CONFIGS`.
    const KIND: &str;
    /// Where versions 100 and 101 store it, if they do. A row stays there until the configuration is next set.
    const LEGACY_TABLE: Option<Table<Self>> = None;
}

impl Config for GrantsRow {
    const KIND: &str = "grants";
    const LEGACY_TABLE: Option<Table<Self>> = Some(LEGACY_GRANTS);
}

impl Config for CorsRow {
    const KIND: &str = "cors";
    const LEGACY_TABLE: Option<Table<Self>> = Some(LEGACY_CORS);
}

impl Config for BucketPolicyRow {
    const KIND: &str = "policy";
}

impl Config for AccessControlsRow {
    const KIND: &str = "access-controls";
}

impl Config for BucketTagsRow {
    const KIND: &str = "tags";
}

impl Config for LifecycleRow {
    const KIND: &str = "lifecycle";
}

impl Config for SnapshotScheduleRow {
    const KIND: &str = "snapshot-schedule";
}

/// Reads a configuration. `source` must be a consistent view. Otherwise the row could move from the legacy table to
/// `CONFIGS` between the two lookups, and be missed.
pub fn get<C: Config>(source: &impl Source, bucket: BucketId) -> Result<C, TableError> {
    match (source.get(&Table::new(CONFIGS), name_key(bucket, C::KIND))?, C::LEGACY_TABLE) {
        (Some(config), _) => Ok(config),
        (None, Some(legacy)) => Ok(source.get(&legacy, number_key(bucket.0))?.unwrap_or_default()),
        (None, None) => Ok(C::default()),
    }
}

/// Returns the buckets that have a configuration of this kind in `CONFIGS`. This reads every row of that table.
pub fn buckets_with<C: Config>(source: &impl Source) -> Result<Vec<BucketId>, TableError> {
    let mut buckets = Vec::new();
    for entry in source.scan(&Table::<Empty>::new(CONFIGS), [])? {
        let (row_key, _) = entry?;
        let bucket = BucketId(number_at(&row_key, 0));
        buckets.extend((row_key[..] == name_key(bucket, C::KIND)).then_some(bucket));
    }
    Ok(buckets)
}

impl Applier<'_, '_> {
    fn has_config_table(&self) -> Result<bool, TableError> {
        Ok(Feature::BUCKET_CONFIGS.is_on(apparent_version(self.tables)?))
    }

    pub fn set_config<C: Config>(&mut self, bucket: BucketRow, config: &C) -> Result<(), TableError> {
        if let Some(legacy) = C::LEGACY_TABLE {
            if !self.has_config_table()? {
                self.tables.put(&legacy, number_key(bucket.id), config);
                return Ok(());
            }
            self.tables.delete(&legacy, number_key(bucket.id));
        }
        self.tables.put(&Table::new(CONFIGS), name_key(BucketId::of(&bucket), C::KIND), config);
        self.store_with_next_epoch(bucket)
    }

    /// Stores the row of a bucket whose configuration has changed. The epoch is raised only once version 102 is
    /// finalized.
    pub fn store_with_next_epoch(&mut self, mut bucket: BucketRow) -> Result<(), TableError> {
        bucket.config_epoch += u64::from(self.has_config_table()?);
        self.tables.put(&BUCKETS, bucket.name.as_str(), &bucket);
        Ok(())
    }

    pub fn delete_configs(&mut self, bucket: BucketId) -> Result<(), TableError> {
        let every_kind = Table::<Empty>::new(CONFIGS);
        for entry in self.tables.scan(&every_kind, number_key(bucket.0))? {
            self.tables.delete(&every_kind, entry?.0);
        }
        self.tables.delete(&LEGACY_GRANTS, number_key(bucket.0));
        self.tables.delete(&LEGACY_CORS, number_key(bucket.0));
        Ok(())
    }
}
