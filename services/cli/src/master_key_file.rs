//! Changes a file of master keys, so that neither a crash nor a second command can drop a key from it.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};

use anyhow::Context;
use ozone_core::disk::create_private;
use ozone_core::master_key::MasterKeys;

/// The right to change the file, which need not exist yet. The lock is on its folder, since a write replaces the file.
pub struct LockedFile {
    path: PathBuf,
    folder: File,
}

impl LockedFile {
    /// Waits for the lock. A symbolic link is followed, so that the keys stay where their owner has put them.
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let lock = || {
            let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
            let folder = File::open(path.parent().unwrap_or(&path))?;
            folder.lock().map(|()| Self { path, folder })
        };
        lock().with_context(|| format!("cannot lock the folder of the master key {}", path.display()))
    }

    /// Whether the file is known not to exist. A link to a disk that is not mounted does exist.
    pub fn is_absent(&self) -> bool {
        self.path.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound)
    }

    pub fn read(&self) -> anyhow::Result<MasterKeys> {
        Ok(MasterKeys::read(&self.path)?)
    }

    /// Replaces the file in one step. It keeps its owner and its mode, so an OM of another user can still read it.
    pub fn write(&self, keys: &MasterKeys) -> anyhow::Result<()> {
        let write = || {
            let staged = self.path.with_added_extension("new");
            let mut file = create_private(&staged)?;
            if let Ok(old) = self.path.metadata() {
                fchown(&file, Some(old.uid()), Some(old.gid()))?;
                file.set_permissions(old.permissions())?;
            }
            file.write_all(keys.to_text().as_bytes())?;
            file.sync_all()?;
            fs::rename(&staged, &self.path)?;
            self.folder.sync_all()
        };
        write().with_context(|| format!("cannot write the master key {}", self.path.display()))
    }
}
