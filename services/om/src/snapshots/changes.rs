//! The changes between each snapshot and the next, which keep the blocks of replaced keys alive.
//!
//! A replaced version's blocks are in one place only: the change under the newest snapshot that has the version.

use ozone_consensus::{Fault, apparent_version};
use ozone_core::version::Feature;
use ozone_proto::{Block, Bucket, KeyChange, Snapshot, SnapshotPurge};
use ozone_tables::Source;

use super::chain;
use crate::applier::Step;
use crate::tables::{BUCKETS, CHANGES, PURGES, SNAPSHOTS, change_key, changed_name, snapshot_key};

/// A step of a purge ends after the change that takes it past this.
const PURGE_BATCH_BLOCKS: usize = 20_000;

/// The snapshot before `id` in its chain, or zero.
fn predecessor(chain: &[Snapshot], id: u64) -> u64 {
    chain.iter().map(|snapshot| snapshot.id).rfind(|other| *other < id).unwrap_or(0)
}

impl Step<'_, '_> {
    /// Generations are zero where there is no key. `blocks` are those of `before`, if it has been replaced or deleted.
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

    /// The snapshot that takes a change meant for `snapshot`. A change behind the cursor of a purge goes straight to
    /// where the purge would move it, or a busy bucket would keep the purge going for ever.
    fn skip_purged(&self, bucket_id: u64, mut snapshot: u64, name: &[u8]) -> Result<u64, Fault> {
        while snapshot != 0
            && self.tables.get(&PURGES, snapshot_key(bucket_id, snapshot))?.is_some_and(|it| name < &it.cursor[..])
            && self.purges_in_one_sweep()?
            // An earlier change of the key, from before the upgrade, must be moved first.
            && self.tables.get(&CHANGES, change_key(bucket_id, snapshot, name))?.is_none()
        {
            snapshot = predecessor(&chain(self.tables.database(), bucket_id)?, snapshot);
        }
        Ok(snapshot)
    }

    /// Appends a change to what has happened since `snapshot`, and frees its blocks unless the snapshot has them.
    fn add_change(&mut self, bucket_id: u64, snapshot: u64, name: &[u8], change: KeyChange) -> Result<(), Fault> {
        let snapshot = self.skip_purged(bucket_id, snapshot, name)?;
        if snapshot == 0 {
            return self.discard_blocks(change.before, &change.blocks);
        }
        let place = change_key(bucket_id, snapshot, name);
        let merged = match self.tables.get(&CHANGES, &place)? {
            // The snapshot has another version, or none. So this one came after it.
            Some(earlier) if earlier.before != change.before => {
                self.discard_blocks(change.before, &change.blocks)?;
                KeyChange { after: change.after, ..earlier }
            }
            _ => change,
        };
        if (merged.before, merged.after) == (0, 0) {
            self.tables.delete(&CHANGES, place);
        } else {
            self.tables.put(&CHANGES, place, &merged);
        }
        Ok(())
    }

    /// Passes up to `limit` changes of a deleted snapshot to the one before it. The last step takes it out of the chain.
    pub fn purge_snapshot(&mut self, bucket_id: u64, id: u64, limit: usize) -> Result<(), Fault> {
        let (database, place) = (self.tables.database(), snapshot_key(bucket_id, id));
        let Some(SnapshotPurge { cursor }) = self.tables.get(&PURGES, &place)? else { return Ok(()) };
        let chain = chain(database, bucket_id)?;
        let earlier = predecessor(&chain, id);
        let (mut next, mut blocks) = (None, 0);
        for (count, entry) in
            database.scan(&CHANGES, &place)?.starting_at(change_key(bucket_id, id, &cursor)).enumerate()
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
        // Before version 102 writes add changes behind the cursor, so only a step that covers all keys is the last.
        let is_clear_behind = || -> Result<bool, Fault> {
            let first = database.scan(&CHANGES, &place)?.next().transpose()?;
            Ok(self.purges_in_one_sweep()? && first.is_none_or(|(key, _)| changed_name(&key) >= &cursor[..]))
        };
        if next.is_some() || !(cursor.is_empty() || is_clear_behind()?) {
            self.tables.put(&PURGES, place, &SnapshotPurge { cursor: next.unwrap_or_default() });
            return Ok(());
        }
        self.tables.delete(&PURGES, place.clone());
        self.tables.delete(&SNAPSHOTS, place);
        let name = chain.iter().find(|snapshot| snapshot.id == id).map_or("", |snapshot| &snapshot.bucket);
        if let Some(bucket) = self.tables.get(&BUCKETS, name)?.filter(|bucket| bucket.last_snapshot == id) {
            self.tables.put(&BUCKETS, name, &Bucket { last_snapshot: earlier, ..bucket });
        }
        Ok(())
    }
}
