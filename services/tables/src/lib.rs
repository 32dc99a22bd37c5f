//! Typed protobuf tables on RocksDB: one column family a table.

mod database;
mod scan;
mod transaction;

use std::marker::PhantomData;

pub use database::{Database, Tuning};
use ozone_proto::{Reason, Refusal};
use prost::Message;
pub use scan::Scan;
pub use transaction::Transaction;

#[derive(Debug, thiserror::Error)]
pub enum TableError {
    #[error("RocksDB failed: {0}")]
    Rocks(#[from] rocksdb::Error),
    #[error("a record in the table {table} does not decode: {cause}")]
    Decode { table: &'static str, cause: prost::DecodeError },
    #[error("the database has no table {0}")]
    Unknown(&'static str),
    #[error("there is no database in {0}")]
    Absent(std::path::PathBuf),
    #[error("the database in {0} has lost its file CURRENT")]
    NoCurrentFile(std::path::PathBuf),
}

impl TableError {
    pub fn is_out_of_space(&self) -> bool {
        // RocksDB gives no error number, only the C library's words for ENOSPC and EDQUOT.
        matches!(self, Self::Rocks(error) if error.as_ref().contains("No space left")) || self.is_over_quota()
    }

    /// RocksDB resumes by itself after ENOSPC. After EDQUOT it refuses every write until it is opened again.
    pub fn is_over_quota(&self) -> bool {
        matches!(self, Self::Rocks(error) if error.as_ref().contains("uota exceeded"))
    }

    /// Whether the system failed a call, as for lack of a permission. That says nothing about the stored bytes.
    pub fn is_from_system(&self) -> bool {
        matches!(self, Self::Rocks(error) if error.kind() == rocksdb::ErrorKind::IOError) && !self.is_damage()
    }

    /// Whether the stored bytes are wrong or gone, so that trying again cannot help.
    pub fn is_damage(&self) -> bool {
        match self {
            Self::Rocks(error) => {
                error.kind() == rocksdb::ErrorKind::Corruption || error.as_ref().contains("No such file")
            }
            Self::Decode { .. } | Self::NoCurrentFile(_) => true,
            Self::Unknown(_) | Self::Absent(_) => false,
        }
    }
}

impl From<TableError> for Refusal {
    fn from(error: TableError) -> Self {
        if error.is_out_of_space() { Reason::NoSpace } else { Reason::Internal }.because(error)
    }
}

impl From<TableError> for std::io::Error {
    fn from(error: TableError) -> Self {
        let kind = if error.is_out_of_space() { std::io::ErrorKind::StorageFull } else { std::io::ErrorKind::Other };
        Self::new(kind, error)
    }
}

/// A table whose values are `M`.
pub struct Table<M> {
    pub name: &'static str,
    values: PhantomData<fn() -> M>,
}

impl<M: Message + Default> Table<M> {
    pub const fn new(name: &'static str) -> Self {
        Self { name, values: PhantomData }
    }

    fn decode(&self, bytes: &[u8]) -> Result<M, TableError> {
        M::decode(bytes).map_err(|cause| TableError::Decode { table: self.name, cause })
    }
}

/// What a record can be read from: a database, or a transaction on one.
pub trait Source {
    fn get<M: Message + Default>(&self, table: &Table<M>, key: impl AsRef<[u8]>) -> Result<Option<M>, TableError>;
}

/// The key of a numbered record, which sorts by that number.
pub fn number_key(number: u64) -> [u8; 8] {
    number.to_be_bytes()
}

/// The number at `position` of a key that is made of numbers, or zero if the key is shorter.
pub fn number_in(key: &[u8], position: usize) -> u64 {
    key.as_chunks().0.get(position).copied().map_or(0, u64::from_be_bytes)
}

/// The first key after all those that start with `prefix`, if there is one.
pub fn after_prefix(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|byte| *byte != u8::MAX)?;
    let mut after = prefix[..=last].to_vec();
    after[last] += 1;
    Some(after)
}

#[cfg(test)]
mod tests {
    use ozone_proto::Counter;

    use super::*;

    const TABLE: Table<Counter> = Table::new("t");

    #[test]
    fn a_transaction_sees_its_writes_and_others_see_them_after_the_commit() {
        let dir = tempfile::tempdir().unwrap();
        let database = Database::open(dir.path(), &[TABLE.name], Tuning::LOG).unwrap();
        let mut transaction = database.transaction();
        for key in [&[1, 254][..], &[1, 255], &[1, 255, 255], &[2]] {
            transaction.put(&TABLE, key, &Counter { value: key.len() as u64 });
        }
        assert_eq!(transaction.get(&TABLE, [2]).unwrap(), Some(Counter { value: 1 }));
        assert_eq!(database.get(&TABLE, [2]).unwrap(), None);
        transaction.commit().unwrap();

        let keys: Vec<_> = database.scan(&TABLE, [1, 255]).unwrap().map(|entry| entry.unwrap().0).collect();
        assert_eq!(keys, [vec![1, 255], vec![1, 255, 255]]);
    }
}
