//! Iterates over part of a table.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};

use prost::Message;
use rocksdb::{DBRawIterator, ReadOptions};

use crate::{Database, Table, TableError, after_prefix};

/// The writes of a transaction that a scan shows in place of the stored records.
#[derive(Default)]
pub(crate) struct Uncommitted {
    /// The new value of each key. `None` deletes the record.
    pub writes: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    pub deleted_ranges: Vec<Range<Vec<u8>>>,
}

impl Uncommitted {
    fn hides(&self, key: &[u8]) -> bool {
        self.writes.contains_key(key)
            || self.deleted_ranges.iter().any(|range| &range.start[..] <= key && key < &range.end[..])
    }

    /// The records that the transaction puts, from `start` on.
    fn puts_from(&self, start: Bound<&[u8]>) -> impl DoubleEndedIterator<Item = (&[u8], &[u8])> + use<'_> {
        let writes = self.writes.range::<[u8], _>((start, Bound::Unbounded));
        writes.filter_map(|(key, value)| Some((&key[..], value.as_deref()?)))
    }
}

/// An iterator over the records whose keys start with a prefix. It sees the table as it was when the scan was opened.
pub struct Scan<'a, M> {
    database: &'a Database,
    table: Table<M>,
    cursor: DBRawIterator<'a>,
    /// The cursor's next move. It is put off until a record is wanted, because a move may have to skip many deleted
    /// keys.
    pending: Move,
    uncommitted: Uncommitted,
    /// The key from which to look for the next uncommitted record.
    uncommitted_from: Bound<Vec<u8>>,
}

enum Move {
    Seek(Vec<u8>),
    Step,
    /// The record under the cursor has not been returned yet, because an uncommitted one came before it.
    Stay,
    Done,
}

impl Database {
    /// Iterates in key order over the records whose keys start with `prefix`. The scan does not see later writes.
    pub fn scan<M: Message + Default>(
        &self,
        table: &Table<M>,
        prefix: impl AsRef<[u8]>,
    ) -> Result<Scan<'_, M>, TableError> {
        Scan::new(self, table.name, prefix.as_ref(), ReadOptions::default())
    }
}

impl<'a, M: Message + Default> Scan<'a, M> {
    pub(crate) fn new(
        database: &'a Database,
        table: &'static str,
        prefix: &[u8],
        mut options: ReadOptions,
    ) -> Result<Self, TableError> {
        options.set_iterate_lower_bound(prefix);
        if let Some(end) = after_prefix(prefix) {
            options.set_iterate_upper_bound(end);
        }
        Ok(Self {
            database,
            table: Table::new(table),
            cursor: database.rocks.raw_iterator_cf_opt(database.family(table)?, options),
            pending: Move::Seek(prefix.to_vec()),
            uncommitted: Uncommitted::default(),
            uncommitted_from: Bound::Unbounded,
        })
    }

    /// Makes the scan show a transaction's writes in place of the stored records. Their keys must all have the scan's
    /// prefix.
    pub(crate) fn with_uncommitted(self, uncommitted: Uncommitted) -> Self {
        Self { uncommitted, ..self }
    }

    /// Makes the scan continue from the first key at or after `key`.
    pub fn seek(&mut self, key: impl Into<Vec<u8>>) {
        let key = key.into();
        self.uncommitted_from = Bound::Included(key.clone());
        self.pending = Move::Seek(key);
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
        let table = Table::<M>::new(self.table.name);
        self.last_record()?.map(|(_, value)| table.decode(value)).transpose()
    }

    /// Returns the last key with the scan's prefix.
    pub fn last_key(mut self) -> Result<Option<Vec<u8>>, TableError> {
        Ok(self.last_record()?.map(|(key, _)| key.to_vec()))
    }

    fn last_record(&mut self) -> Result<Option<EncodedRecord<'_>>, TableError> {
        self.cursor.seek_to_last();
        while self.cursor.key().is_some_and(|key| self.uncommitted.hides(key)) {
            self.cursor.prev();
        }
        self.cursor.status().map_err(|error| self.database.read_failed(error))?;
        Ok(self.cursor.item().max(self.uncommitted.puts_from(Bound::Unbounded).next_back()))
    }
}

/// A key and its value, as RocksDB has them.
type EncodedRecord<'a> = (&'a [u8], &'a [u8]);

impl<M: Message + Default> Iterator for Scan<'_, M> {
    type Item = Result<(Vec<u8>, M), TableError>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.next_borrowed()?.map(|(key, value)| (key.to_vec(), value)))
    }
}

impl<M: Message + Default> Scan<'_, M> {
    /// Returns the next record without copying its key.
    pub fn next_borrowed(&mut self) -> Option<Result<(&[u8], M), TableError>> {
        match std::mem::replace(&mut self.pending, Move::Done) {
            Move::Seek(key) => self.cursor.seek(key),
            Move::Step => self.cursor.next(),
            Move::Stay => {}
            Move::Done => return None,
        }
        while self.cursor.key().is_some_and(|key| self.uncommitted.hides(key)) {
            self.cursor.next();
        }
        let stored = self.cursor.item();
        if stored.is_none()
            && let Err(error) = self.cursor.status()
        {
            return Some(Err(self.database.read_failed(error)));
        }
        let uncommitted = self.uncommitted.puts_from(self.uncommitted_from.as_ref().map(Vec::as_slice)).next();
        let (key, value) = match uncommitted.filter(|(key, _)| stored.is_none_or(|(stored, _)| *key < stored)) {
            Some((key, value)) => {
                self.pending = Move::Stay;
                self.uncommitted_from = Bound::Excluded(key.to_vec());
                (key, value)
            }
            None => {
                let record = stored?;
                self.pending = Move::Step;
                record
            }
        };
        Some(self.table.decode(value).map(|value| (key, value)))
    }
}
