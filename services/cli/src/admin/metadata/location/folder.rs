//! Backups as the files of a folder.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::ensure;
use ozone_core::disk::{create_private, sync_dir};

use super::{Location, Source, Upload};

/// The extension that a file has in addition until it is complete.
const STAGED: &str = "new";

pub struct Folder(PathBuf);

impl Folder {
    /// The folder must exist, so that a mistyped path or a missing mount does not take backups unnoticed.
    pub fn open(path: PathBuf) -> anyhow::Result<Self> {
        ensure!(path.is_dir(), "{} is neither a folder nor an http or https URL", path.display());
        Ok(Self(path))
    }
}

impl std::fmt::Display for Folder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.display().fmt(f)
    }
}

impl Location for Folder {
    fn list(&self, found: &mut dyn FnMut(&str, u64)) -> io::Result<()> {
        for entry in fs::read_dir(&self.0)? {
            let entry = entry?;
            if let (Some(name), Ok(file)) = (entry.file_name().to_str(), fs::metadata(entry.path())) {
                found(name, file.len());
            }
        }
        Ok(())
    }

    fn create(&self, file: &str) -> io::Result<Box<dyn Upload>> {
        Ok(Box::new(StagedFile::create(&self.0.join(file))?))
    }

    fn read(&self, file: &str, _: u64) -> io::Result<Source> {
        Ok(Box::new(File::open(self.0.join(file))?))
    }

    fn delete(&self, file: &str) -> io::Result<()> {
        fs::remove_file(self.0.join(file)).and_then(|()| sync_dir(&self.0))
    }

    fn discard_uploads(&self, is_abandoned: &dyn Fn(&str) -> bool) -> io::Result<()> {
        let mut abandoned = Vec::new();
        self.list(&mut |file, _| {
            if file.rsplit_once('.').is_some_and(|(name, extension)| extension == STAGED && is_abandoned(name)) {
                abandoned.push(file.to_owned());
            }
        })?;
        abandoned.iter().try_for_each(|file| self.delete(file))
    }
}

/// A file that replaces the one at its path only once it is complete.
pub struct StagedFile {
    file: File,
    path: PathBuf,
}

impl StagedFile {
    pub fn create(path: &Path) -> io::Result<Self> {
        let path = std::path::absolute(path)?;
        Ok(Self { file: create_private(&path.with_added_extension(STAGED))?, path })
    }
}

impl Write for StagedFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

impl Upload for StagedFile {
    fn finish(self: Box<Self>) -> io::Result<u64> {
        self.file.sync_all()?;
        fs::rename(self.path.with_added_extension(STAGED), &self.path)?;
        self.path.parent().map_or(Ok(()), sync_dir)?;
        Ok(self.file.metadata()?.len())
    }
}

impl Drop for StagedFile {
    fn drop(&mut self) {
        // After `finish` there is nothing to remove.
        let _ = fs::remove_file(self.path.with_added_extension(STAGED));
    }
}
