//! Finds the paths under which the snapshots of a directory bucket show versions.
//!
//! The live tables know such a version only by its stored name. Its directories may have been renamed or deleted since,
//! so only a snapshot's own checkpoint can give the path.

use ozone_proto::{BucketRow, SnapshotRow, VersionRow};
use ozone_tables::{Database, TableError};

use super::history;
use super::path_cache::PathCache;
use crate::ids::{Generation, SnapshotId};
use crate::snapshots::root;

/// A version that a snapshot may show.
#[derive(Clone, Debug)]
pub struct Sought {
    pub stored_name: String,
    pub generation: Generation,
    /// No later snapshot has the version.
    pub newest: SnapshotId,
}

/// A search for several versions. Its caller shows it the snapshots that it wants, from the newest to the oldest.
#[derive(Clone)]
pub struct Search {
    pending: Vec<(usize, Sought)>,
    /// For each version, its path under `.snapshot/` in the newest snapshot that shows it.
    pub paths: Vec<Option<String>>,
}

impl Search {
    pub fn new(sought: Vec<Sought>) -> Self {
        Self { paths: vec![None; sought.len()], pending: sought.into_iter().enumerate().collect() }
    }

    pub fn wants(&self, snapshot: &SnapshotRow) -> bool {
        !snapshot.deleted && self.pending.iter().any(|(_, sought)| SnapshotId::of(snapshot) <= sought.newest)
    }

    pub fn look_in(
        mut self,
        checkpoint: &Database,
        bucket: &BucketRow,
        snapshot: &SnapshotRow,
    ) -> Result<Self, TableError> {
        let mut paths = PathCache::new(checkpoint, bucket);
        for (position, sought) in std::mem::take(&mut self.pending) {
            if SnapshotId::of(snapshot) > sought.newest {
                self.pending.push((position, sought));
                continue;
            }
            let row = history::current::<VersionRow>(checkpoint, bucket, &sought.stored_name)?;
            if row.is_none_or(|row| Generation(row.generation) != sought.generation) {
                continue;
            }
            match paths.path_of(&sought.stored_name)? {
                Some(path) => self.paths[position] = Some(root(&snapshot.name) + &path),
                // The snapshot was taken between the deletion of a directory and its purge. An older one may show it.
                None => self.pending.push((position, sought)),
            }
        }
        Ok(self)
    }
}
