//! Typed protobuf tables on RocksDB. Each table is one column family.

mod cache;
mod database;
mod scan;
mod source;
#[cfg(test)]
mod tests;
mod transaction;
mod tuning;
mod view;

use std::marker::PhantomData;

pub use cache::size_cache;
pub use database::{Cached, Database};
use ozone_proto::{Reason, Refusal};
use prost::Message;
pub use scan::Scan;
pub use source::Source;
pub use transaction::Transaction;
pub use tuning::Tuning;
pub use view::View;

/// A failure to open, read or write a database.
#[derive(Debug, thiserror::Error)]
pub enum TableError {
    #[error("RocksDB failed: {0}")]
    Rocks(#[from] rocksdb::Error),
    #[error("a record in the table {table} does not decode: {cause}")]
    Decode { table: &'static str, cause: prost::DecodeError },
    #[error("the table {table} lacks {what}")]
    Lacks { table: &'static str, what: &'static str },
    #[error("the database has no table {0}")]
    Unknown(&'static str),
    #[error("there is no database in {0}")]
    Absent(std::path::PathBuf),
    #[error("the database in {0} has lost its file CURRENT")]
    NoCurrentFile(std::path::PathBuf),
}

impl TableError {
    pub fn is_out_of_space(&self) -> bool {
        // RocksDB reports no error number, only the C library's messages for ENOSPC and EDQUOT.
        matches!(self, Self::Rocks(error) if error.as_ref().contains("No space left")) || self.is_over_quota()
    }

    /// Whether a disk quota was exceeded (EDQUOT). RocksDB resumes by itself after ENOSPC, but after EDQUOT it refuses
    /// every write until it is opened again.
    pub fn is_over_quota(&self) -> bool {
        matches!(self, Self::Rocks(error) if error.as_ref().contains("uota exceeded"))
    }

    /// Whether a read of a [`View::cached`] would have needed the disk.
    pub fn is_not_cached(&self) -> bool {
        matches!(self, Self::Rocks(error) if error.kind() == rocksdb::ErrorKind::Incomplete)
    }

    /// Whether a system call failed, for example for lack of permission. Such an error says nothing about the stored
    /// bytes.
    pub fn is_from_system(&self) -> bool {
        matches!(self, Self::Rocks(error) if error.kind() == rocksdb::ErrorKind::IOError) && !self.is_damage()
    }

    /// Whether the stored bytes are wrong or gone, so that trying again cannot help.
    pub fn is_damage(&self) -> bool {
        match self {
            Self::Rocks(error) => {
                error.kind() == rocksdb::ErrorKind::Corruption || error.as_ref().contains("No such file")
            }
            Self::Decode { .. } | Self::Lacks { .. } | Self::NoCurrentFile(_) => true,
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

/// The name of a table, typed with the protobuf message `M` that its values decode to.
pub struct Table<M> {
    pub name: &'static str,
    values: PhantomData<fn() -> M>,
}

impl<M: Message + Default> Table<M> {
    pub const fn new(name: &'static str) -> Self {
        Self { name, values: PhantomData }
    }

    /// The error for a record, or a field of one, that must exist and does not.
    pub fn lacks(&self, what: &'static str) -> TableError {
        TableError::Lacks { table: self.name, what }
    }

    fn decode(&self, bytes: &[u8]) -> Result<M, TableError> {
        M::decode(bytes).map_err(|cause| TableError::Decode { table: self.name, cause })
    }
}

/// Encodes a number as a key, so that keys sort in numeric order.
pub fn number_key(number: u64) -> [u8; 8] {
    number.to_be_bytes()
}

/// Decodes the number at `position` in a key made of [`number_key`]s. Returns zero if the key is too short.
pub fn number_at(key: &[u8], position: usize) -> u64 {
    key.as_chunks().0.get(position).copied().map_or(0, u64::from_be_bytes)
}

/// Returns the first key that sorts after every key that starts with `prefix`, if there is one.
pub fn after_prefix(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|byte| *byte != u8::MAX)?;
    let mut after = prefix[..=last].to_vec();
    after[last] += 1;
    Some(after)
}
