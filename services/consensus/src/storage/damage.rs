//! Tells damaged data from data that merely cannot be read at the moment.

use std::io;
use std::path::Path;

use ozone_tables::TableError;
use rustix::io::Errno;

#[derive(Debug, thiserror::Error)]
pub enum Unusable {
    /// Stored bytes are wrong or gone, or the disk cannot give them back.
    #[error("{0}")]
    Damaged(String),
    /// The folder could not be read, and may well be sound.
    #[error(transparent)]
    Unreadable(io::Error),
}

impl From<io::Error> for Unusable {
    /// A bad sector fails the read, and so does a flipped bit on a filesystem with checksums of its own.
    fn from(error: io::Error) -> Self {
        let message = error.to_string();
        // RocksDB gives no error number, only the C library's words for it.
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
            let judged = Unusable::from(error);
            assert_eq!(matches!(judged, Unusable::Damaged(_)), is_damage, "{judged}");
        }
    }
}
