//! Opens a RocksDB instance, and reads single records of it.

use std::ops::ControlFlow;
use std::path::Path;
use std::sync::OnceLock;

use prost::Message;
use rocksdb::checkpoint::Checkpoint;
use rocksdb::{
    Cache, ColumnFamily, ColumnFamilyDescriptor, DB, DBPinnableSlice, ErrorKind, FlushOptions, ReadOptions, ReadTier,
    WriteOptions,
};

use crate::cache::CACHE;
use crate::{Table, TableError, Tuning};

const INSPECTION_CACHE_BYTES: usize = 4 << 20;

/// What memory alone tells of a record.
#[derive(Debug, PartialEq)]
pub enum Cached<M> {
    Found(M),
    Absent,
    /// Only the disk can tell.
    Unknown,
}

/// Whether a folder has table files or write-ahead logs. RocksDB makes neither before it has written `CURRENT`.
fn holds_records(path: &Path) -> bool {
    let mut files = std::fs::read_dir(path).into_iter().flatten().flatten();
    files.any(|file| file.path().extension().is_some_and(|extension| extension == "sst" || extension == "log"))
}

/// An open RocksDB instance and its tables.
pub struct Database {
    pub(crate) rocks: DB,
    pub(crate) write_options: WriteOptions,
    pub(crate) read_options: ReadOptions,
    cached_read_options: ReadOptions,
    tables: Vec<String>,
    corruption: OnceLock<String>,
}

impl Database {
    fn new(rocks: DB, tables: Vec<String>, tuning: Tuning) -> Self {
        let mut write_options = WriteOptions::default();
        write_options.disable_wal(!tuning.write_ahead_log);
        let mut cached_read_options = ReadOptions::default();
        cached_read_options.set_read_tier(ReadTier::BlockCache);
        let read_options = ReadOptions::default();
        Self { rocks, write_options, read_options, cached_read_options, tables, corruption: OnceLock::new() }
    }

    /// Opens a database, creating it and any of `tables` that are missing. Tables that only a later release knows are
    /// kept.
    pub fn open(path: &Path, tables: &[&str], tuning: Tuning) -> Result<Self, TableError> {
        // Without `CURRENT`, RocksDB would start an empty database here and then delete the existing files.
        if !path.join("CURRENT").exists() && holds_records(path) {
            return Err(TableError::NoCurrentFile(path.to_owned()));
        }
        let options = tuning.options(&CACHE)?;
        let mut names = DB::list_cf(&options, path).unwrap_or_default();
        // The default column family is listed too. Otherwise it would get RocksDB's default options and its own cache.
        names.extend(tables.iter().chain([&rocksdb::DEFAULT_COLUMN_FAMILY_NAME]).map(|name| (*name).to_owned()));
        names.sort();
        names.dedup();
        let families = names.iter().map(|name| ColumnFamilyDescriptor::new(name, options.clone()));
        let rocks = DB::open_cf_descriptors(&options, path, families)?;
        Ok(Self::new(rocks, names, tuning))
    }

    /// Opens some tables of a checkpoint, without changing it. A table that is newer than the checkpoint is left out, and
    /// reading it fails.
    pub fn open_read_only(path: &Path, tables: &[&str]) -> Result<Self, TableError> {
        // If the checkpoint has been removed, the `rocksdb` crate would create its folder again.
        if !path.exists() {
            return Err(TableError::Absent(path.to_owned()));
        }
        let options = Tuning::CHECKPOINT.options(&CACHE)?;
        let open = |tables: &[&str]| {
            let families = tables.iter().map(|name| ColumnFamilyDescriptor::new(*name, options.clone()));
            DB::open_cf_descriptors_read_only(&options, path, families, false)
        };
        // Listing the tables reads the manifest once more, so it is done only when one of them is missing.
        let rocks = match open(tables) {
            Err(error) if error.kind() == ErrorKind::InvalidArgument => {
                let present = DB::list_cf(&options, path)?;
                let is_present = |table: &&str| present.iter().any(|name| name == table);
                open(&Vec::from_iter(tables.iter().copied().filter(is_present)))?
            }
            opened => opened?,
        };
        Ok(Self::new(rocks, Vec::new(), Tuning::CHECKPOINT))
    }

    /// Opens every table without changing the folder. The database gets a cache of its own, so that reads come from the
    /// files. Returns `None` if no database was ever created there.
    pub fn inspect(path: &Path, tuning: Tuning) -> Result<Option<Self>, TableError> {
        if !path.join("CURRENT").exists() {
            return if holds_records(path) { Err(TableError::NoCurrentFile(path.to_owned())) } else { Ok(None) };
        }
        let options = tuning.options(&Cache::new_lru_cache(INSPECTION_CACHE_BYTES))?;
        let mut tables = DB::list_cf(&options, path)?;
        tables.sort();
        let families = tables.iter().map(|name| ColumnFamilyDescriptor::new(name, options.clone()));
        let rocks = DB::open_cf_descriptors_read_only(&options, path, families, false)?;
        Ok(Some(Self::new(rocks, tables, tuning)))
    }

    /// Calls `visit` with the table, key and value of every record of a checkpoint. Reading the records verifies their
    /// checksums.
    pub fn read_all(path: &Path, mut visit: impl FnMut(&str, &[u8], &[u8])) -> Result<(), TableError> {
        let database = Self::inspect(path, Tuning::STATE)?.ok_or_else(|| TableError::Absent(path.to_owned()))?;
        database.visit(|table, key, value| {
            visit(table, key, value);
            ControlFlow::Continue(())
        })
    }

    /// Calls `visit` for every record, ordered by table name and then by key, until it returns `Break`.
    pub fn visit(&self, mut visit: impl FnMut(&str, &[u8], &[u8]) -> ControlFlow<()>) -> Result<(), TableError> {
        for (name, family) in self.tables.iter().filter_map(|name| Some((name, self.rocks.cf_handle(name)?))) {
            let mut options = ReadOptions::default();
            options.fill_cache(false);
            let mut cursor = self.rocks.raw_iterator_cf_opt(family, options);
            cursor.seek_to_first();
            while let Some((key, value)) = cursor.item() {
                if visit(name, key, value).is_break() {
                    return Ok(());
                }
                cursor.next();
            }
            cursor.status().map_err(|error| self.read_failed(error))?;
        }
        Ok(())
    }

    pub fn has_table(&self, table: &str) -> bool {
        self.rocks.cf_handle(table).is_some()
    }

    /// Returns the first corruption that a read has found, so that the owner of the database can start a repair.
    pub fn corruption(&self) -> Option<&str> {
        self.corruption.get().map(String::as_str)
    }

    pub(crate) fn read_failed(&self, error: rocksdb::Error) -> TableError {
        if error.kind() == ErrorKind::Corruption {
            self.corruption.get_or_init(|| error.to_string());
        }
        error.into()
    }

    pub(crate) fn family(&self, table: &'static str) -> Result<&ColumnFamily, TableError> {
        self.rocks.cf_handle(table).ok_or(TableError::Unknown(table))
    }

    pub(crate) fn get_encoded(
        &self,
        table: &'static str,
        key: &[u8],
        options: &ReadOptions,
    ) -> Result<Option<DBPinnableSlice<'_>>, TableError> {
        self.rocks.get_pinned_cf_opt(self.family(table)?, key, options).map_err(|error| self.read_failed(error))
    }

    pub(crate) fn get_with<M: Message + Default>(
        &self,
        table: &Table<M>,
        key: &[u8],
        options: &ReadOptions,
    ) -> Result<Option<M>, TableError> {
        self.get_encoded(table.name, key, options)?.map(|bytes| table.decode(&bytes)).transpose()
    }

    /// Looks a record up in the write buffers and the block cache. It never waits for the disk, so an async task may
    /// call it.
    pub fn get_cached<M: Message + Default>(
        &self,
        table: &Table<M>,
        key: impl AsRef<[u8]>,
    ) -> Result<Cached<M>, TableError> {
        match self.get_with(table, key.as_ref(), &self.cached_read_options) {
            Err(error) if error.is_not_cached() => Ok(Cached::Unknown),
            found => Ok(found?.map_or(Cached::Absent, Cached::Found)),
        }
    }

    /// Makes every committed transaction durable. This works only for a database with a write-ahead log.
    pub fn sync(&self) -> Result<(), TableError> {
        Ok(self.rocks.flush_wal(true)?)
    }

    /// Writes the write buffers out to table files.
    pub fn flush(&self) -> Result<(), TableError> {
        let families: Vec<_> = self.tables.iter().filter_map(|name| self.rocks.cf_handle(name)).collect();
        Ok(self.rocks.flush_cfs_opt(&families, &FlushOptions::default())?)
    }

    /// Flushes, then hard-links a consistent copy into `path`, which must not exist.
    pub fn checkpoint(&self, path: &Path) -> Result<(), TableError> {
        Ok(Checkpoint::new(&self.rocks)?.create_checkpoint(path)?)
    }
}
