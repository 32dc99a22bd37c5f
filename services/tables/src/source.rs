//! The read interface that databases, views and transactions share, so that one query can run on any of them.

use prost::Message;

use crate::{Database, Scan, Table, TableError};

/// Something that records can be read from.
pub trait Source {
    fn get<M: Message + Default>(&self, table: &Table<M>, key: impl AsRef<[u8]>) -> Result<Option<M>, TableError>;

    /// Iterates in key order over the records whose keys start with `prefix`. The scan does not see later writes.
    fn scan<M: Message + Default>(&self, table: &Table<M>, prefix: impl AsRef<[u8]>)
    -> Result<Scan<'_, M>, TableError>;
}

/// Each read sees the latest commit. A query whose reads must agree with each other uses a [`crate::View`].
impl Source for Database {
    fn get<M: Message + Default>(&self, table: &Table<M>, key: impl AsRef<[u8]>) -> Result<Option<M>, TableError> {
        self.get_with(table, key.as_ref(), &self.read_options)
    }

    fn scan<M: Message + Default>(
        &self,
        table: &Table<M>,
        prefix: impl AsRef<[u8]>,
    ) -> Result<Scan<'_, M>, TableError> {
        Database::scan(self, table, prefix)
    }
}
