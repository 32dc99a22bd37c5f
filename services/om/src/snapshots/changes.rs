//! The changes between each snapshot and the next, which keep the blocks of replaced keys alive.
//!
//! The blocks of a replaced version are recorded in the change under the newest snapshot that has that version. In a
//! bucket with versions it can become current again and be replaced once more, and is then recorded once more.

use ozone_consensus::{Fault, apparent_version};
use ozone_core::version::Feature;
use ozone_proto::{Block, BucketRow, KeyChange, SnapshotPurge, SnapshotRow};
use ozone_tables::{Source, TableError, number_at, number_key};

use super::chain;
use crate::applier::Applier;
use crate::ids::{BucketId, Generation, SnapshotId};
use crate::tables::{BUCKETS, CHANGES, PURGES, SNAPSHOTS, change_key, name_in_change_key, snapshot_key};
use crate::tenants;

/// A batch of a purge ends once its changes have at least this many blocks.
const PURGE_BATCH_BLOCKS: usize = 20_000;

/// Returns the snapshot before `id` in its chain.
fn predecessor(chain: &[SnapshotRow], id: SnapshotId) -> Option<SnapshotId> {
    chain.iter().map(SnapshotId::of).rfind(|other| *other < id)
}

/// Returns the blocks of a replaced or deleted generation, if `snapshot` still has it.
pub fn kept_blocks(
    source: &impl Source,
    bucket: BucketId,
    snapshot: SnapshotId,
    name: &str,
    generation: Generation,
) -> Result<Option<Vec<Block>>, TableError> {
    for entry in source.scan(&SNAPSHOTS, number_key(bucket.0))?.starting_at(snapshot_key(bucket, snapshot)) {
        let recorded_under = SnapshotId(number_at(&entry?.0, 1));
        match source.get(&CHANGES, change_key(bucket, recorded_under, name.as_bytes()))? {
            Some(change) if Generation(change.before) != generation => break,
            Some(change) if change.after != change.before || !change.blocks.is_empty() => {
                return Ok(Some(change.blocks));
            }
            // The key kept this generation until the next snapshot, so look under that one.
            _ => {}
        }
    }
    Ok(None)
}

impl Applier<'_, '_> {
    /// Records a change that retires no blocks: a new key, whose `before` is `None`, or new tags on one generation.
    pub fn record_change(
        &mut self,
        bucket: &BucketRow,
        name: &str,
        before: Option<Generation>,
        after: Option<Generation>,
    ) -> Result<(), TableError> {
        let change = KeyChange {
            before: Generation::to_field(before),
            after: Generation::to_field(after),
            ..KeyChange::default()
        };
        self.add_change(BucketId::of(bucket), SnapshotId::newest_of(bucket), name.as_bytes(), change).map(drop)
    }

    /// Records that a generation was replaced by `successor`, or deleted. If a snapshot has that generation, it takes
    /// over the references to `blocks`. Otherwise they are returned, and the caller must release them.
    /// The caller must store the bucket, whose `snapshot_bytes` may have grown.
    pub fn offer_to_snapshots(
        &mut self,
        bucket: &mut BucketRow,
        name: &str,
        retired: Generation,
        successor: Option<Generation>,
        blocks: Vec<Block>,
    ) -> Result<Vec<Block>, TableError> {
        let newest = SnapshotId::newest_of(bucket);
        let is_counted = newest.is_some() && Feature::TENANT_LIMITS.is_on(apparent_version(self.tables)?);
        let counted_bytes = if is_counted { Block::total_used_length(&blocks) } else { 0 };
        let change = KeyChange { before: retired.0, after: Generation::to_field(successor), blocks, counted_bytes };
        let unwanted = self.add_change(BucketId::of(bucket), newest, name.as_bytes(), change)?;
        if unwanted.is_empty() {
            bucket.snapshot_bytes = bucket.snapshot_bytes.saturating_add(counted_bytes);
        }
        Ok(unwanted)
    }

    fn purges_in_one_sweep(&self) -> Result<bool, TableError> {
        Ok(Feature::ONE_SWEEP_PURGE.is_on(apparent_version(self.tables)?))
    }

    /// Returns the snapshot under which to record a change to the key `name`. That is normally `snapshot` itself.
    ///
    /// If `snapshot` is being purged and the purge has passed this key, the change goes straight to where the purge
    /// would move it. Otherwise a busy bucket could keep the purge going forever.
    fn snapshot_for_change(
        &self,
        bucket: BucketId,
        mut snapshot: Option<SnapshotId>,
        name: &[u8],
    ) -> Result<Option<SnapshotId>, TableError> {
        while let Some(id) = snapshot
            && self.tables.get(&PURGES, snapshot_key(bucket, id))?.is_some_and(|purge| name < &purge.cursor[..])
            && self.purges_in_one_sweep()?
            // If the key still has a change here from before the upgrade, the purge must move that one first.
            && self.tables.get(&CHANGES, change_key(bucket, id, name))?.is_none()
        {
            snapshot = predecessor(&chain(self.tables, bucket)?, id);
        }
        Ok(snapshot)
    }

    /// Merges a change into those recorded since `snapshot`. Returns the change's blocks if the snapshot does not need
    /// them, and the caller must then release them.
    fn add_change(
        &mut self,
        bucket: BucketId,
        snapshot: Option<SnapshotId>,
        name: &[u8],
        change: KeyChange,
    ) -> Result<Vec<Block>, TableError> {
        let Some(snapshot) = self.snapshot_for_change(bucket, snapshot, name)? else { return Ok(change.blocks) };
        let row_key = change_key(bucket, snapshot, name);
        let (merged, unwanted) = match self.tables.get(&CHANGES, &row_key)? {
            // The snapshot does not need the blocks in two cases. The replaced version was written after it. Or that
            // version was replaced once before and became current again, and the snapshot holds them already.
            Some(earlier) if earlier.before != change.before || !earlier.blocks.is_empty() => {
                (KeyChange { after: change.after, ..earlier }, change.blocks)
            }
            _ => (change, Vec::new()),
        };
        if (merged.before, merged.after) == (0, 0) {
            self.tables.delete(&CHANGES, row_key);
        } else {
            self.tables.put(&CHANGES, row_key, &merged);
        }
        Ok(unwanted)
    }

    /// Applies one batch of a purge: moves up to `limit` changes of a deleted snapshot to the snapshot before it. The
    /// last batch removes the deleted snapshot from the chain.
    pub fn purge_snapshot(&mut self, bucket_id: BucketId, id: SnapshotId, limit: usize) -> Result<(), Fault> {
        let row_key = snapshot_key(bucket_id, id);
        let Some(SnapshotPurge { cursor }) = self.tables.get(&PURGES, &row_key)? else { return Ok(()) };
        let chain = chain(self.tables, bucket_id)?;
        let earlier = predecessor(&chain, id);
        let mut next = None;
        let mut blocks = 0;
        let mut freed_bytes = 0;
        for (count, entry) in
            self.tables.scan(&CHANGES, &row_key)?.starting_at(change_key(bucket_id, id, &cursor)).enumerate()
        {
            let (key, change) = entry?;
            if count == limit || blocks >= PURGE_BATCH_BLOCKS {
                next = Some(name_in_change_key(&key).to_vec());
                break;
            }
            blocks += change.blocks.len();
            let generation = Generation::from_field(change.before);
            let counted_bytes = change.counted_bytes;
            let unwanted = self.add_change(bucket_id, earlier, name_in_change_key(&key), change)?;
            if !unwanted.is_empty() {
                freed_bytes = counted_bytes.saturating_add(freed_bytes);
            }
            self.release_blocks(generation, &unwanted)?;
            self.tables.delete(&CHANGES, key);
        }
        let name = chain.iter().find(|snapshot| SnapshotId::of(snapshot) == id).map_or("", |snapshot| &snapshot.bucket);
        self.uncount_snapshot_bytes(bucket_id, name, freed_bytes)?;
        // A purge can end only when no change is left before its cursor. Before version 102, writes keep adding changes
        // there, so a purge ends only if a single batch covers all keys. From version 102 on, writes add none there, so
        // a purge also ends when it reaches the last key and finds no change before the cursor.
        let is_clear_behind = || -> Result<bool, TableError> {
            let first = self.tables.scan(&CHANGES, &row_key)?.next().transpose()?;
            Ok(self.purges_in_one_sweep()? && first.is_none_or(|(key, _)| name_in_change_key(&key) >= &cursor[..]))
        };
        if next.is_some() || !(cursor.is_empty() || is_clear_behind()?) {
            self.tables.put(&PURGES, row_key, &SnapshotPurge { cursor: next.unwrap_or_default() });
            return Ok(());
        }
        self.tables.delete(&PURGES, row_key.clone());
        self.tables.delete(&SNAPSHOTS, row_key);
        if let Some(bucket) =
            self.tables.get(&BUCKETS, name)?.filter(|bucket| SnapshotId::newest_of(bucket) == Some(id))
        {
            self.tables.put(&BUCKETS, name, &BucketRow { last_snapshot: SnapshotId::to_field(earlier), ..bucket });
        }
        Ok(())
    }

    /// Takes freed bytes off the counts of a bucket and its tenant, unless the bucket has been deleted meanwhile.
    fn uncount_snapshot_bytes(&mut self, id: BucketId, name: &str, bytes: u64) -> Result<(), Fault> {
        let bucket = self.tables.get(&BUCKETS, name)?;
        let Some(before) = bucket.filter(|bucket| bytes > 0 && BucketId::of(bucket) == id) else { return Ok(()) };
        let after = BucketRow { snapshot_bytes: before.snapshot_bytes.saturating_sub(bytes), ..before.clone() };
        self.tables.put(&BUCKETS, name, &after);
        self.charge_tenant(tenants::of_user(self.tables, &after.owner)?, Some(&before), Some(&after))
    }
}
