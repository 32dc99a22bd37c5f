//! The checkpoints that the state machine asks to retain. Each is in the folder `state-N/snapshots/ID`.
//!
//! A retained checkpoint's folder is made before its row in `RETAINED_CHECKPOINTS`, and removed after it. So a crash
//! leaves at most a folder without a row. The next start removes that folder, and replaying the log makes it again if
//! it is needed.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::{fs, io};

use ozone_core::disk::sync_dir;
use ozone_core::limits::MIB;
use ozone_core::node::blocking;
use ozone_proto::{Reason, Refusal};
use ozone_tables::{Database, TableError, Transaction, number_at};

use super::pool::{CheckpointPool, Permit};
use super::{State, state_dir};
use crate::machine::{RETAINED_CHECKPOINTS, Retention};

/// The folder of the retained checkpoints. Its name is part of the stored format, and of transfers and backups.
pub const RETAINED_DIR: &str = "snapshots";
const SPARE_MIB: u64 = 128;
/// A batch of entries is committed early once it has written this much, which bounds its memory.
const BATCH_BYTES: usize = MIB as usize;

pub fn retained_ids(database: &Database) -> Result<BTreeSet<u64>, TableError> {
    database.scan(&RETAINED_CHECKPOINTS, [])?.map(|row| Ok(number_at(&row?.0, 0))).collect()
}

fn folder_ids(dir: &Path) -> io::Result<BTreeSet<u64>> {
    let entries = match fs::read_dir(dir.join(RETAINED_DIR)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(BTreeSet::new()),
        entries => entries?.collect::<io::Result<Vec<_>>>()?,
    };
    Ok(entries.iter().filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect())
}

fn folder(dir: &Path, id: u64) -> PathBuf {
    dir.join(RETAINED_DIR).join(id.to_string())
}

/// Describes the first retained checkpoint that has a row but no folder, if there is one.
pub(super) fn find_lost(dir: &Path, rows: &BTreeSet<u64>, retention: Retention) -> io::Result<Option<String>> {
    let lost = rows.difference(&folder_ids(dir)?).next().copied();
    Ok(lost.map(|id| format!("the {} {} is gone", retention.noun, folder(dir, id).display())))
}

/// Removes the folders that have no row. Fails if a row has no folder.
pub(super) fn recover(dir: &Path, database: &Database, retention: Retention) -> io::Result<()> {
    let rows = retained_ids(database)?;
    let folders = folder_ids(dir)?;
    if let Some(lost) = find_lost(dir, &rows, retention)? {
        return Err(io::Error::other(lost));
    }
    folders.difference(&rows).try_for_each(|id| fs::remove_dir_all(folder(dir, *id)))
}

impl State {
    pub fn pool(&self) -> &CheckpointPool {
        &self.0.pool
    }

    pub fn retained_dir(&self, id: u64) -> PathBuf {
        folder(&state_dir(&self.0.root, *self.0.state_number.lock()), id)
    }

    pub fn retention(&self) -> Retention {
        self.0.machine.retention
    }

    /// Fails unless the free space is at least twice the database's size, plus a margin. The retained checkpoints
    /// together can grow to the size of the database, and compaction may need as much again.
    pub fn check_room_to_retain(&self) -> Result<(), Refusal> {
        let measure = || {
            let dir = state_dir(&self.0.root, *self.0.state_number.lock());
            let files = fs::read_dir(&dir)?.filter_map(|entry| entry.and_then(|entry| entry.metadata()).ok());
            let disk = rustix::fs::statvfs(&dir)?;
            let database = files.map(|file| file.len()).sum::<u64>();
            io::Result::Ok((disk.f_bavail.saturating_mul(disk.f_frsize) / MIB, 2 * database / MIB + SPARE_MIB))
        };
        let noun = self.retention().noun;
        match measure().map_err(|error| Reason::Internal.because(error))? {
            (free, needed) if free >= needed => Ok(()),
            (free, needed) => Err(Reason::NoSpace.because(format!(
                "a {noun} needs {needed} MiB free on the metadata disk, which has {free}; delete {noun}s or grow the disk"
            ))),
        }
    }

    /// Keeps the writes of one entry in a batch. For each row that the entry adds to `RETAINED_CHECKPOINTS`, a
    /// checkpoint is taken first, of the state that the entries before it have left.
    pub(super) fn keep(&self, transaction: &mut Transaction<'_>) -> io::Result<()> {
        let rows: Vec<_> =
            transaction.written(&RETAINED_CHECKPOINTS).map(|(key, put)| (number_at(key, 0), put)).collect();
        if rows.is_empty() {
            transaction.keep();
            if transaction.kept_bytes() >= BATCH_BYTES {
                transaction.commit_kept()?;
            }
            return Ok(());
        }
        transaction.commit_kept()?;
        let state_number = self.0.state_number.lock();
        let dir = state_dir(&self.0.root, *state_number);
        for (id, _) in rows.iter().filter(|(_, put)| *put) {
            let staged = self.stage()?;
            self.database().checkpoint(&staged.path())?;
            fs::create_dir_all(dir.join(RETAINED_DIR))?;
            fs::rename(staged.path(), folder(&dir, *id))?;
            sync_dir(&dir.join(RETAINED_DIR)).and_then(|()| sync_dir(&dir))?;
        }
        transaction.keep();
        transaction.commit_kept()?;
        self.0.needs_cleanup.fetch_or(rows.iter().any(|(_, put)| !put), Ordering::Release);
        Ok(())
    }

    /// Runs a query on a retained checkpoint. Returns `None` if the retained checkpoint has been removed, and fails if
    /// this member has lost its folder.
    pub async fn read_retained<T: Send + 'static>(
        &self,
        id: u64,
        query: impl FnOnce(&Database) -> T + Send + 'static,
    ) -> Result<Option<T>, TableError> {
        let turn = self.0.pool.turn_to_open(id).await;
        let permit = self.0.pool.acquire().await;
        let state = self.clone();
        blocking(move || {
            let dir = state.retained_dir(id);
            let open = || {
                let open = || Database::open_read_only(&dir, state.retention().tables);
                turn.map_or_else(open, |turn| turn.spend(open))
            };
            match state.0.pool.read(&permit, id, open, query) {
                Err(TableError::Absent(_)) if !retained_ids(&state.database())?.contains(&id) => Ok(None),
                answer => answer.map(Some),
            }
        })
        .await
    }

    /// Runs a query on two retained checkpoints at once. Returns `None` if either has been removed.
    pub async fn read_retained_pair<T: Send + 'static>(
        &self,
        ids: [u64; 2],
        query: impl FnOnce([&Database; 2]) -> T + Send + 'static,
    ) -> Result<Option<T>, TableError> {
        let turn = self.0.pool.turn_for_pair().await;
        let permit = self.0.pool.acquire().await;
        let state = self.clone();
        blocking(move || {
            let _turn = turn;
            let pool = &state.0.pool;
            let open = |id| Database::open_read_only(&state.retained_dir(id), state.retention().tables);
            let with_first =
                |first: &Database| pool.read(&permit, ids[1], || open(ids[1]), |second| query([first, second]));
            match pool.read(&permit, ids[0], || open(ids[0]), with_first).and_then(|answer| answer) {
                Err(TableError::Absent(_)) if !retained_ids(&state.database())?.is_superset(&ids.into()) => Ok(None),
                answer => answer.map(Some),
            }
        })
        .await
    }

    /// Removes the folders of deleted retained checkpoints and of replaced databases.
    pub async fn clean_up(&self) -> io::Result<()> {
        let due = self.0.needs_cleanup.swap(false, Ordering::Acquire);
        let permit = if due { Some(self.0.pool.acquire().await) } else { None };
        let state = self.clone();
        blocking(move || {
            if let Some(permit) = permit {
                let done = state.remove_deleted(permit);
                state.0.needs_cleanup.fetch_or(!matches!(done, Ok(true)), Ordering::Release);
                done?;
            }
            state.remove_replaced()
        })
        .await
    }

    /// Removes the folders of deleted retained checkpoints. Returns false if one was left because it is in use.
    fn remove_deleted(&self, permit: Permit) -> io::Result<bool> {
        let state_number = self.0.state_number.lock();
        let dir = state_dir(&self.0.root, *state_number);
        let database = self.database();
        let deleted = &folder_ids(&dir)? - &retained_ids(&database)?;
        drop(state_number);
        // Make the deletion of the rows durable first. Otherwise a crash would bring back rows without folders.
        database.flush()?;
        let trash = self.stage()?;
        let mut all_removed = true;
        for id in deleted {
            let discard = || fs::rename(folder(&dir, id), trash.sibling_path(&id.to_string()));
            all_removed &= self.0.pool.close(&permit, id, discard).transpose()?.is_some();
        }
        // Release the permit first, so that nobody waits for the slow part: deleting the files when `trash` is dropped.
        drop(permit);
        Ok(all_removed)
    }
}
