//! Iterates over part of a table.

use prost::Message;
use rocksdb::{DBRawIterator, ReadOptions};

use crate::{Database, Table, TableError, after_prefix};

/// An iterator over the records whose keys start with a prefix. It sees the table as it was when the scan was opened.
pub struct Scan<'a, M> {
    database: &'a Database,
    table: Table<M>,
    cursor: DBRawIterator<'a>,
    /// The cursor's next move. It is put off until a record is wanted, because a move may have to skip many deleted
    /// keys.
    pending: Move,
}

enum Move {
    Seek(Vec<u8>),
    Step,
    Done,
}

impl<'a, M: Message + Default> Scan<'a, M> {
    pub(crate) fn new(database: &'a Database, table: &'static str, prefix: &[u8]) -> Result<Self, TableError> {
        let mut options = ReadOptions::default();
        options.set_iterate_lower_bound(prefix);
        if let Some(end) = after_prefix(prefix) {
            options.set_iterate_upper_bound(end);
        }
        let cursor = database.rocks.raw_iterator_cf_opt(database.family(table)?, options);
        Ok(Self { database, table: Table::new(table), cursor, pending: Move::Seek(prefix.to_vec()) })
    }

    /// Makes the scan continue from the first key at or after `key`.
    pub fn seek(&mut self, key: impl Into<Vec<u8>>) {
        self.pending = Move::Seek(key.into());
    }

    pub fn starting_at(mut self, key: impl Into<Vec<u8>>) -> Self {
        self.seek(key);
        self
    }

    pub fn values(self) -> impl Iterator<Item = Result<M, TableError>> {
        self.map(|entry| Ok(entry?.1))
    }

    /// Returns the value of the last record with the scan's prefix.
    pub fn last_value(mut self) -> Result<Option<M>, TableError> {
        self.cursor.seek_to_last();
        self.cursor.status().map_err(|error| self.database.read_failed(error))?;
        self.cursor.value().map(|value| self.table.decode(value)).transpose()
    }

    /// Returns the last key with the scan's prefix.
    pub fn last_key(mut self) -> Result<Option<Vec<u8>>, TableError> {
        self.cursor.seek_to_last();
        self.cursor.status().map_err(|error| self.database.read_failed(error))?;
        Ok(self.cursor.key().map(<[u8]>::to_vec))
    }
}

impl<M: Message + Default> Iterator for Scan<'_, M> {
    type Item = Result<(Vec<u8>, M), TableError>;

    fn next(&mut self) -> Option<Self::Item> {
        match std::mem::replace(&mut self.pending, Move::Done) {
            Move::Seek(key) => self.cursor.seek(key),
            Move::Step => self.cursor.next(),
            Move::Done => return None,
        }
        let Some((key, value)) = self.cursor.item() else {
            return self.cursor.status().err().map(|error| Err(self.database.read_failed(error)));
        };
        self.pending = Move::Step;
        Some(self.table.decode(value).map(|value| (key.to_vec(), value)))
    }
}
