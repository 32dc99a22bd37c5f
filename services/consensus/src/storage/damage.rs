//! Tells damaged data from data that merely cannot be read at the moment.

use std::io;
use std::path::Path;

use ozone_tables::TableError;
use rustix::io::Errno;

/// Why stored data cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum Unusable {
    /// Stored bytes are wrong or missing, or the disk fails to read them.
    #[error("{0}")]
    Damaged(String),
    /// The data could not be read for another reason, such as permissions, and may well be intact.
    #[error(transparent)]
    Unreadable(io::Error),
}

impl From<io::Error> for Unusable {
    /// `EIO` and `EBADMSG` count as damage. A bad sector causes them, and so does a flipped bit on a filesystem that
    /// has its own checksums.
    fn from(error: io::Error) -> Self {
        let message = error.to_string();
        // RocksDB reports no error number, only the C library's message for it.
        let is_named = |errno: Errno| errno.to_string().split(" (").next().is_some_and(|words| message.contains(words));
        if [Errno::IO, Errno::BADMSG].into_iter().any(is_named) {
            Self::Damaged(message)
        } else {
            Self::Unreadable(error)
        }
    }
}

impl From<TableError> for Unusable {
    fn from(error: TableError) -> Self {
        if error.is_from_system() { io::Error::from(error).into() } else { Self::Damaged(error.to_string()) }
    }
}

impl Unusable {
    /// Adds to a report of damage which part is damaged, and where it is.
    pub fn within(self, part: &str, dir: &Path) -> Self {
        match self {
            Self::Damaged(how) => Self::Damaged(format!("{part} in {} is damaged: {how}", dir.display())),
            unreadable => unreadable,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_that_the_disk_fails_is_damage_and_one_that_the_system_refuses_is_not() {
        let from_rocksdb =
            |words| io::Error::other(format!("IO error: While pread offset 0 len 9: 000012.sst: {words}"));
        for (error, is_damage) in [
            (from_rocksdb("Input/output error"), true),
            (from_rocksdb("Too many open files"), false),
            (Errno::IO.into(), true),
            (Errno::BADMSG.into(), true),
            (Errno::ACCESS.into(), false),
        ] {
            let unusable = Unusable::from(error);
            assert_eq!(matches!(unusable, Unusable::Damaged(_)), is_damage, "{unusable}");
        }
    }
}
