//! The checkpoints that the state machine keeps, in `state-N/snapshots/NUMBER`.
//!
//! A folder is made before its row and removed after it. So a crash leaves at most a folder without a row, which the
//! next start removes, and the log then makes again if it is due.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::{fs, io};

use ozone_core::disk::sync_dir;
use ozone_core::limits::MIB;
use ozone_core::node::blocking;
use ozone_proto::{Reason, Refusal};
use ozone_tables::{Database, TableError, Transaction, number_in};

use super::cache::{Cache, Pass};
use super::{State, generation_dir};
use crate::machine::CHECKPOINTS;

pub const SNAPSHOTS: &str = "snapshots";
const SPARE_MIB: u64 = 128;

pub fn snapshot_ids(database: &Database) -> Result<BTreeSet<u64>, TableError> {
    database.scan(&CHECKPOINTS, [])?.map(|row| Ok(number_in(&row?.0, 0))).collect()
}

fn folder_ids(dir: &Path) -> io::Result<BTreeSet<u64>> {
    let entries = match fs::read_dir(dir.join(SNAPSHOTS)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(BTreeSet::new()),
        entries => entries?.collect::<io::Result<Vec<_>>>()?,
    };
    Ok(entries.iter().filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect())
}

fn folder(dir: &Path, id: u64) -> PathBuf {
    dir.join(SNAPSHOTS).join(id.to_string())
}

/// Names a snapshot that has its row and not its folder.
pub(super) fn find_lost(dir: &Path, rows: &BTreeSet<u64>) -> io::Result<Option<String>> {
    let lost = rows.difference(&folder_ids(dir)?).next().copied();
    Ok(lost.map(|id| format!("the snapshot {} is gone", folder(dir, id).display())))
}

pub(super) fn recover(dir: &Path, database: &Database) -> io::Result<()> {
    let (rows, folders) = (snapshot_ids(database)?, folder_ids(dir)?);
    if let Some(lost) = find_lost(dir, &rows)? {
        return Err(io::Error::other(lost));
    }
    folders.difference(&rows).try_for_each(|id| fs::remove_dir_all(folder(dir, *id)))
}

impl State {
    pub fn cache(&self) -> &Cache {
        &self.0.cache
    }

    pub fn snapshot_dir(&self, id: u64) -> PathBuf {
        folder(&generation_dir(&self.0.root, *self.0.generation.lock()), id)
    }

    pub fn snapshot_tables(&self) -> &'static [&'static str] {
        self.0.machine.snapshot_tables
    }

    /// All snapshots together can come to hold one more copy of the database, and compaction may need another.
    pub fn check_room_for_snapshot(&self) -> Result<(), Refusal> {
        let measure = || {
            let dir = generation_dir(&self.0.root, *self.0.generation.lock());
            let files = fs::read_dir(&dir)?.filter_map(|entry| entry.and_then(|entry| entry.metadata()).ok());
            let disk = rustix::fs::statvfs(&dir)?;
            let database = files.map(|file| file.len()).sum::<u64>();
            io::Result::Ok((disk.f_bavail.saturating_mul(disk.f_frsize) / MIB, 2 * database / MIB + SPARE_MIB))
        };
        match measure().map_err(|error| Reason::Internal.because(error))? {
            (free, needed) if free >= needed => Ok(()),
            (free, needed) => Err(Reason::NoSpace.because(format!(
                "a snapshot needs {needed} MiB free on the metadata disk, which has {free}; delete snapshots or grow the disk"
            ))),
        }
    }

    pub(super) fn commit(&self, transaction: Transaction<'_>) -> io::Result<()> {
        let rows: Vec<_> = transaction.written(&CHECKPOINTS).map(|(key, put)| (number_in(key, 0), put)).collect();
        if rows.is_empty() {
            return Ok(transaction.commit()?);
        }
        let generation = self.0.generation.lock();
        let dir = generation_dir(&self.0.root, *generation);
        for (id, _) in rows.iter().filter(|(_, put)| *put) {
            let staged = self.stage()?;
            transaction.database().checkpoint(&staged.path())?;
            fs::create_dir_all(dir.join(SNAPSHOTS))?;
            fs::rename(staged.path(), folder(&dir, *id))?;
            sync_dir(&dir.join(SNAPSHOTS)).and_then(|()| sync_dir(&dir))?;
        }
        transaction.commit()?;
        self.0.untidy.fetch_or(rows.iter().any(|(_, put)| !put), Ordering::Release);
        Ok(())
    }

    /// Gives nothing if the snapshot has been removed.
    pub async fn read_snapshot<T: Send + 'static>(
        &self,
        id: u64,
        query: impl FnOnce(&Database) -> T + Send + 'static,
    ) -> Result<Option<T>, TableError> {
        let (pass, state) = (self.0.cache.enter().await, self.clone());
        blocking(move || {
            let dir = state.snapshot_dir(id);
            let open = || Database::open_read_only(&dir, state.0.machine.snapshot_tables);
            match state.0.cache.read(&pass, id, open, query) {
                Err(TableError::Absent(_)) => Ok(None),
                answer => answer.map(Some),
            }
        })
        .await
    }

    /// Removes the folders of deleted snapshots and of replaced databases.
    pub async fn tidy(&self) -> io::Result<()> {
        let due = self.0.untidy.swap(false, Ordering::Acquire);
        let (pass, state) = (if due { Some(self.0.cache.enter().await) } else { None }, self.clone());
        blocking(move || {
            if let Some(pass) = pass {
                let done = state.remove_deleted(pass);
                state.0.untidy.fetch_or(!matches!(done, Ok(true)), Ordering::Release);
                done?;
            }
            state.remove_replaced()
        })
        .await
    }

    /// Gives whether all are gone.
    fn remove_deleted(&self, pass: Pass) -> io::Result<bool> {
        let generation = self.0.generation.lock();
        let (dir, database) = (generation_dir(&self.0.root, *generation), self.database());
        let deleted = &folder_ids(&dir)? - &snapshot_ids(&database)?;
        drop(generation);
        // Or a crash would bring the rows back.
        database.flush()?;
        let (bin, mut all) = (self.stage()?, true);
        for id in deleted {
            let discard = || fs::rename(folder(&dir, id), bin.beside(&id.to_string()));
            all &= self.0.cache.close(&pass, id, discard).transpose()?.is_some();
        }
        // The slow part, dropping the bin, keeps nobody waiting.
        drop(pass);
        Ok(all)
    }
}
