//! Writes that take effect together. Nothing is locked, so callers must make sure that each key has only one writer at
//! a time.

use std::collections::BTreeMap;

use prost::Message;
use rocksdb::WriteBatch;

use crate::{Database, Source, Table, TableError};

/// Writes that are buffered in memory until they are committed. Dropping the transaction discards them.
pub struct Transaction<'a> {
    database: &'a Database,
    /// The new value for each table and key. `None` deletes the record.
    writes: BTreeMap<(&'static str, Vec<u8>), Option<Vec<u8>>>,
    deleted_ranges: Vec<(&'static str, Vec<u8>, Vec<u8>)>,
}

impl<'a> Transaction<'a> {
    pub(crate) fn new(database: &'a Database) -> Self {
        Self { database, writes: BTreeMap::new(), deleted_ranges: Vec::new() }
    }

    /// Returns the underlying database, for scans. It does not show this transaction's writes.
    pub fn database(&self) -> &'a Database {
        self.database
    }

    pub fn put<M: Message>(&mut self, table: &Table<M>, key: impl Into<Vec<u8>>, value: &M) {
        self.writes.insert((table.name, key.into()), Some(value.encode_to_vec()));
    }

    pub fn delete<M>(&mut self, table: &Table<M>, key: impl Into<Vec<u8>>) {
        self.writes.insert((table.name, key.into()), None);
    }

    /// Deletes the keys in `from..until`. The commit does this before the transaction's other writes. The transaction's
    /// own reads still see the deleted records.
    pub fn clear<M>(&mut self, table: &Table<M>, from: impl Into<Vec<u8>>, until: impl Into<Vec<u8>>) {
        self.deleted_ranges.push((table.name, from.into(), until.into()));
    }

    /// Returns the keys that this transaction writes in a table, each with true for a put and false for a delete.
    pub fn written<M>(&self, table: &Table<M>) -> impl Iterator<Item = (&[u8], bool)> {
        let name = table.name;
        let writes = self.writes.range((name, Vec::new())..).take_while(move |((written, _), _)| *written == name);
        writes.map(|((_, key), value)| (&key[..], value.is_some()))
    }

    /// Applies all the writes atomically. They are not durable until the database is synced or flushed.
    pub fn commit(self) -> Result<(), TableError> {
        let mut batch = WriteBatch::default();
        for (table, from, until) in self.deleted_ranges {
            batch.delete_range_cf(self.database.family(table)?, from, until);
        }
        for ((table, key), value) in self.writes {
            match value {
                Some(value) => batch.put_cf(self.database.family(table)?, key, value),
                None => batch.delete_cf(self.database.family(table)?, key),
            }
        }
        Ok(self.database.rocks.write_opt(batch, &self.database.write_options)?)
    }

    pub fn commit_and_sync(self) -> Result<(), TableError> {
        let database = self.database;
        self.commit()?;
        database.sync()
    }
}

impl Source for Transaction<'_> {
    fn get<M: Message + Default>(&self, table: &Table<M>, key: impl AsRef<[u8]>) -> Result<Option<M>, TableError> {
        match self.writes.get(&(table.name, key.as_ref().to_vec())) {
            Some(written) => written.as_deref().map(|bytes| table.decode(bytes)).transpose(),
            None => self.database.get(table, key),
        }
    }
}
