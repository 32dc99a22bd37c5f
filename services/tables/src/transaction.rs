//! Writes that take effect together. Nothing is locked: each database has one writer at a time for any given key.

use std::collections::BTreeMap;

use prost::Message;
use rocksdb::WriteBatch;

use crate::{Database, Source, Table, TableError};

pub struct Transaction<'a> {
    database: &'a Database,
    /// `None` deletes.
    writes: BTreeMap<(&'static str, Vec<u8>), Option<Vec<u8>>>,
    cleared: Vec<(&'static str, Vec<u8>, Vec<u8>)>,
}

impl<'a> Transaction<'a> {
    pub(crate) fn new(database: &'a Database) -> Self {
        Self { database, writes: BTreeMap::new(), cleared: Vec::new() }
    }

    /// The state before this transaction, for scans.
    pub fn database(&self) -> &'a Database {
        self.database
    }

    pub fn put<M: Message>(&mut self, table: &Table<M>, key: impl Into<Vec<u8>>, value: &M) {
        self.writes.insert((table.name, key.into()), Some(value.encode_to_vec()));
    }

    pub fn delete<M>(&mut self, table: &Table<M>, key: impl Into<Vec<u8>>) {
        self.writes.insert((table.name, key.into()), None);
    }

    /// Deletes `from..until`, ahead of this transaction's other writes. Its own reads do not see that.
    pub fn clear<M>(&mut self, table: &Table<M>, from: impl Into<Vec<u8>>, until: impl Into<Vec<u8>>) {
        self.cleared.push((table.name, from.into(), until.into()));
    }

    /// The keys that this transaction writes in a table, and for each whether it is put or deleted.
    pub fn written<M>(&self, table: &Table<M>) -> impl Iterator<Item = (&[u8], bool)> {
        let name = table.name;
        let writes = self.writes.range((name, Vec::new())..).take_while(move |((written, _), _)| *written == name);
        writes.map(|((_, key), value)| (&key[..], value.is_some()))
    }

    /// Atomic, but not durable until the database is synced or flushed.
    pub fn commit(self) -> Result<(), TableError> {
        let mut batch = WriteBatch::default();
        for (table, from, until) in self.cleared {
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
