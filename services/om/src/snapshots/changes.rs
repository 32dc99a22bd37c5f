//! The changes between each snapshot and the next, which keep the blocks of replaced keys alive.
//!
//! The blocks of a replaced version are recorded in one place only: the change under the newest snapshot that has that
//! version.

use ozone_consensus::{Fault, apparent_version};
use ozone_core::version::Feature;
use ozone_proto::{Block, Bucket, KeyChange, Snapshot, SnapshotPurge};
use ozone_tables::Source;

use super::chain;
use crate::applier::Applier;
use crate::tables::{BUCKETS, CHANGES, PURGES, SNAPSHOTS, change_key, changed_name, snapshot_key};

/// A batch of a purge ends once its changes have at least this many blocks.
const PURGE_BATCH_BLOCKS: usize = 20_000;

/// Returns the id of the snapshot before `id` in its chain, or zero if there is none.
fn predecessor(chain: &[Snapshot], id: u64) -> u64 {
    chain.iter().map(|snapshot| snapshot.id).rfind(|other| *other < id).unwrap_or(0)
}

impl Applier<'_, '_> {
    /// Records that a key went from generation `before` to `after`, where zero means that the key does not exist.
    /// `blocks` are the blocks of `before` if it was replaced or deleted. They become garbage unless a snapshot has
    /// them.
    pub fn record_change(
        &mut self,
        bucket: &Bucket,
        name: &str,
        before: u64,
        after: u64,
        blocks: Vec<Block>,
    ) -> Result<(), Fault> {
        self.add_change(bucket.id, bucket.last_snapshot, name.as_bytes(), KeyChange { before, after, blocks })
    }

    fn purges_in_one_sweep(&self) -> Result<bool, Fault> {
        Ok(Feature::ONE_SWEEP_PURGE.is_on(apparent_version(self.tables)?))
    }

    /// Returns the snapshot under which to record a change meant for `snapshot`, or zero for none.
    ///
    /// If `snapshot` is being purged and the purge has passed this key, the change goes straight to where the purge
    /// would move it. Otherwise a busy bucket could keep the purge going forever.
    fn snapshot_for_change(&self, bucket_id: u64, mut snapshot: u64, name: &[u8]) -> Result<u64, Fault> {
        while snapshot != 0
            && self.tables.get(&PURGES, snapshot_key(bucket_id, snapshot))?.is_some_and(|it| name < &it.cursor[..])
            && self.purges_in_one_sweep()?
            // If the key still has a change here from before the upgrade, the purge must move that one first.
            && self.tables.get(&CHANGES, change_key(bucket_id, snapshot, name))?.is_none()
        {
            snapshot = predecessor(&chain(self.tables.database(), bucket_id)?, snapshot);
        }
        Ok(snapshot)
    }

    /// Merges a change into those recorded since `snapshot`. Its blocks become garbage unless the snapshot has them.
    fn add_change(&mut self, bucket_id: u64, snapshot: u64, name: &[u8], change: KeyChange) -> Result<(), Fault> {
        let snapshot = self.snapshot_for_change(bucket_id, snapshot, name)?;
        if snapshot == 0 {
            return self.queue_garbage(change.before, &change.blocks);
        }
        let row_key = change_key(bucket_id, snapshot, name);
        let merged = match self.tables.get(&CHANGES, &row_key)? {
            // The snapshot has another version of the key, or none. So the replaced version was written after the
            // snapshot, which does not need its blocks.
            Some(earlier) if earlier.before != change.before => {
                self.queue_garbage(change.before, &change.blocks)?;
                KeyChange { after: change.after, ..earlier }
            }
            _ => change,
        };
        if (merged.before, merged.after) == (0, 0) {
            self.tables.delete(&CHANGES, row_key);
        } else {
            self.tables.put(&CHANGES, row_key, &merged);
        }
        Ok(())
    }

    /// Applies one batch of a purge: moves up to `limit` changes of a deleted snapshot to the snapshot before it. The
    /// last batch removes the deleted snapshot from the chain.
    pub fn purge_snapshot(&mut self, bucket_id: u64, id: u64, limit: usize) -> Result<(), Fault> {
        let database = self.tables.database();
        let row_key = snapshot_key(bucket_id, id);
        let Some(SnapshotPurge { cursor }) = self.tables.get(&PURGES, &row_key)? else { return Ok(()) };
        let chain = chain(database, bucket_id)?;
        let earlier = predecessor(&chain, id);
        let mut next = None;
        let mut blocks = 0;
        for (count, entry) in
            database.scan(&CHANGES, &row_key)?.starting_at(change_key(bucket_id, id, &cursor)).enumerate()
        {
            let (key, change) = entry?;
            if count == limit || blocks >= PURGE_BATCH_BLOCKS {
                next = Some(changed_name(&key).to_vec());
                break;
            }
            blocks += change.blocks.len();
            self.add_change(bucket_id, earlier, changed_name(&key), change)?;
            self.tables.delete(&CHANGES, key);
        }
        // Before version 102, writes add changes behind the cursor, so a purge ends only with a batch that covers all
        // keys. From then on, it also ends when it reaches the last key and no change is left behind the cursor.
        let is_clear_behind = || -> Result<bool, Fault> {
            let first = database.scan(&CHANGES, &row_key)?.next().transpose()?;
            Ok(self.purges_in_one_sweep()? && first.is_none_or(|(key, _)| changed_name(&key) >= &cursor[..]))
        };
        if next.is_some() || !(cursor.is_empty() || is_clear_behind()?) {
            self.tables.put(&PURGES, row_key, &SnapshotPurge { cursor: next.unwrap_or_default() });
            return Ok(());
        }
        self.tables.delete(&PURGES, row_key.clone());
        self.tables.delete(&SNAPSHOTS, row_key);
        let name = chain.iter().find(|snapshot| snapshot.id == id).map_or("", |snapshot| &snapshot.bucket);
        if let Some(bucket) = self.tables.get(&BUCKETS, name)?.filter(|bucket| bucket.last_snapshot == id) {
            self.tables.put(&BUCKETS, name, &Bucket { last_snapshot: earlier, ..bucket });
        }
        Ok(())
    }
}
