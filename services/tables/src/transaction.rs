//! Writes that take effect together. Nothing is locked, so callers must make sure that each key has only one writer at
//! a time.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use prost::Message;
use rocksdb::WriteBatch;

use crate::scan::Uncommitted;
use crate::{Database, Scan, Source, Table, TableError};

/// A batch caches the first rows that it reads, up to this many. That is enough for the rows that every command reads,
/// because the batch's first command reads them too.
const REMEMBERED_ROWS: usize = 64;
const LARGEST_REMEMBERED_BYTES: usize = 1024;

/// A table's name, and a key in it.
type RowId = (&'static str, Vec<u8>);
/// The value of each row. `None` stands for no record.
type Rows = BTreeMap<RowId, Option<Vec<u8>>>;

/// Writes that are not committed. The ranges are deleted before the rows are written.
#[derive(Default)]
struct Writes {
    rows: Rows,
    deleted_ranges: Vec<(&'static str, Range<Vec<u8>>)>,
}

impl Writes {
    fn delete_range(&mut self, table: &'static str, range: Range<Vec<u8>>) {
        self.rows.retain(|(written, key), _| *written != table || !range.contains(key));
        self.deleted_ranges.push((table, range));
    }

    fn deleted_ranges_of(&self, table: &'static str) -> impl Iterator<Item = &Range<Vec<u8>>> {
        self.deleted_ranges.iter().filter(move |(name, _)| *name == table).map(|(_, range)| range)
    }

    fn rows_of<'a>(
        &'a self,
        table: &'static str,
        prefix: &'a [u8],
    ) -> impl Iterator<Item = (&'a Vec<u8>, &'a Option<Vec<u8>>)> {
        let rows = self.rows.range((table, prefix.to_vec())..);
        rows.map_while(move |((name, key), value)| (*name == table && key.starts_with(prefix)).then_some((key, value)))
    }

    /// What these writes leave of a row. The outer `None` means that they do not touch it.
    fn get(&self, row: &RowId) -> Option<Option<&[u8]>> {
        let is_deleted = || self.deleted_ranges_of(row.0).any(|range| range.contains(&row.1));
        self.rows.get(row).map(Option::as_deref).or_else(|| is_deleted().then_some(None))
    }

    fn commit(self, database: &Database) -> Result<(), TableError> {
        let mut batch = WriteBatch::default();
        for (table, range) in self.deleted_ranges {
            batch.delete_range_cf(database.family(table)?, range.start, range.end);
        }
        for ((table, key), value) in self.rows {
            match value {
                Some(value) => batch.put_cf(database.family(table)?, key, value),
                None => batch.delete_cf(database.family(table)?, key),
            }
        }
        Ok(database.rocks.write_opt(batch, &database.write_options)?)
    }
}

/// Writes that are buffered in memory until they are committed. Dropping the transaction discards them.
/// The transaction's own reads and scans see them.
pub struct Transaction<'a> {
    database: &'a Database,
    /// The writes before the last savepoint.
    kept: Writes,
    kept_bytes: usize,
    /// The writes since the last savepoint.
    recent: Writes,
    /// Rows as the database has them. Only a batch remembers any.
    remembered: Option<Mutex<Rows>>,
}

impl Database {
    pub fn transaction(&self) -> Transaction<'_> {
        let (kept, recent) = Default::default();
        Transaction { database: self, kept, kept_bytes: 0, recent, remembered: None }
    }

    /// Starts a transaction for many commands, in which a row that they all use is read and written once. It remembers
    /// what it reads, so nothing else may write to the database meanwhile.
    pub fn batch(&self) -> Transaction<'_> {
        Transaction { remembered: Some(Mutex::default()), ..self.transaction() }
    }
}

impl<'a> Transaction<'a> {
    pub fn put<M: Message>(&mut self, table: &Table<M>, key: impl Into<Vec<u8>>, value: &M) {
        self.recent.rows.insert((table.name, key.into()), Some(value.encode_to_vec()));
    }

    pub fn delete<M>(&mut self, table: &Table<M>, key: impl Into<Vec<u8>>) {
        self.recent.rows.insert((table.name, key.into()), None);
    }

    /// Deletes the keys in `from..until`.
    pub fn delete_range<M>(&mut self, table: &Table<M>, from: impl Into<Vec<u8>>, until: impl Into<Vec<u8>>) {
        self.recent.delete_range(table.name, from.into()..until.into());
    }

    /// Iterates in key order over the records whose keys start with `prefix`, with the writes that the transaction has
    /// made so far. The transaction may go on writing during the scan, which does not see those writes.
    pub fn scan<M: Message + Default>(
        &self,
        table: &Table<M>,
        prefix: impl AsRef<[u8]>,
    ) -> Result<Scan<'a, M>, TableError> {
        let prefix = prefix.as_ref();
        let mut uncommitted = Uncommitted::default();
        for writes in [&self.kept, &self.recent] {
            for range in writes.deleted_ranges_of(table.name) {
                uncommitted.writes.retain(|key, _| !range.contains(key));
                uncommitted.deleted_ranges.push(range.clone());
            }
            let rows = writes.rows_of(table.name, prefix);
            uncommitted.writes.extend(rows.map(|(key, value)| (key.clone(), value.clone())));
        }
        Ok(self.database.scan(table, prefix)?.with_uncommitted(uncommitted))
    }

    /// Returns the keys of a table that were written since the last savepoint, each with true for a put and false for a
    /// delete.
    pub fn written<M>(&self, table: &Table<M>) -> impl Iterator<Item = (&[u8], bool)> {
        self.recent.rows_of(table.name, &[]).map(|(key, value)| (&key[..], value.is_some()))
    }

    /// Sets a savepoint, so that [`Self::discard`] leaves the writes so far alone.
    pub fn keep(&mut self) {
        let Writes { rows, deleted_ranges } = std::mem::take(&mut self.recent);
        for (table, range) in deleted_ranges {
            self.kept.delete_range(table, range);
        }
        for (row, value) in rows {
            self.kept_bytes += row.1.len() + value.as_ref().map_or(0, Vec::len);
            self.kept.rows.insert(row, value);
        }
    }

    /// Drops the writes since the last savepoint.
    pub fn discard(&mut self) {
        self.recent = Writes::default();
    }

    /// The size of the writes that were kept since the last commit, including those that were overwritten.
    pub fn kept_bytes(&self) -> usize {
        self.kept_bytes
    }

    /// Commits the writes before the last savepoint. The transaction goes on, with the later ones still uncommitted.
    pub fn commit_kept(&mut self) -> Result<(), TableError> {
        self.kept_bytes = 0;
        self.remembered.iter_mut().for_each(|remembered| *remembered = Mutex::default());
        std::mem::take(&mut self.kept).commit(self.database)
    }

    /// Applies all the writes atomically. They are not durable until the database is synced or flushed.
    pub fn commit(mut self) -> Result<(), TableError> {
        if self.kept.rows.is_empty() && self.kept.deleted_ranges.is_empty() {
            return self.recent.commit(self.database);
        }
        self.keep();
        self.commit_kept()
    }

    pub fn commit_and_sync(self) -> Result<(), TableError> {
        let database = self.database;
        self.commit()?;
        database.sync()
    }
}

impl Source for Transaction<'_> {
    fn get<M: Message + Default>(&self, table: &Table<M>, key: impl AsRef<[u8]>) -> Result<Option<M>, TableError> {
        let decode = |value: Option<&[u8]>| value.map(|bytes| table.decode(bytes)).transpose();
        let row = (table.name, key.as_ref().to_vec());
        if let Some(written) = self.recent.get(&row).or_else(|| self.kept.get(&row)) {
            return decode(written);
        }
        let Some(remembered) = &self.remembered else { return self.database.get(table, key) };
        let mut remembered = remembered.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(value) = remembered.get(&row) {
            return decode(value.as_deref());
        }
        let stored = self.database.get_encoded(table.name, &row.1, &self.database.read_options)?;
        let stored = stored.as_deref();
        if remembered.len() < REMEMBERED_ROWS && stored.is_none_or(|bytes| bytes.len() <= LARGEST_REMEMBERED_BYTES) {
            remembered.insert(row, stored.map(<[u8]>::to_vec));
        }
        decode(stored)
    }

    fn scan<M: Message + Default>(
        &self,
        table: &Table<M>,
        prefix: impl AsRef<[u8]>,
    ) -> Result<Scan<'_, M>, TableError> {
        Transaction::scan(self, table, prefix)
    }
}
