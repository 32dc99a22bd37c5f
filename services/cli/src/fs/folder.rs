//! Writes into a local folder, without ever leaving it, and without showing a file before it is whole.

use std::fs::{self, File, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use tempfile::TempPath;

use super::path::check_parts;

/// Makes the directories of a relative path below `root`, and returns the last. A symbolic link on the way is refused,
/// because it could lead anywhere.
pub fn make_directories(root: &Path, relative: &str) -> anyhow::Result<PathBuf> {
    check_parts(relative)?;
    let mut path = root.to_owned();
    for part in relative.split('/') {
        path.push(part);
        match fs::create_dir(&path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => match fs::symlink_metadata(&path)? {
                found if found.is_symlink() => bail!("{} is a symbolic link, which is not followed", path.display()),
                found => ensure!(found.is_dir(), "{} is not a directory", path.display()),
            },
            made => made.with_context(|| format!("cannot make {}", path.display()))?,
        }
    }
    Ok(path)
}

/// Makes the directories that lead to a file below `root`, and returns the file's path.
pub fn make_way(root: &Path, relative: &str) -> anyhow::Result<PathBuf> {
    check_parts(relative)?;
    match relative.rsplit_once('/') {
        Some((directories, name)) => Ok(make_directories(root, directories)?.join(name)),
        None => Ok(root.join(relative)),
    }
}

/// A file that is being written under a temporary name. Dropping it removes it.
pub struct PartialFile {
    temporary: TempPath,
    path: PathBuf,
}

impl PartialFile {
    /// Starts the file that is to have this path. It gets the permissions of a file that it replaces.
    pub fn create(path: &Path) -> anyhow::Result<(Self, File)> {
        let replaced = fs::symlink_metadata(path).ok().filter(|found| !found.is_symlink());
        ensure!(replaced.as_ref().is_none_or(fs::Metadata::is_file), "{} exists, and is not a file", path.display());
        let mode = replaced.as_ref().map_or(0o666, |found| found.permissions().mode() & 0o777);
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let mut builder = tempfile::Builder::new();
        builder.prefix(".ozone-").suffix(".partial").permissions(Permissions::from_mode(mode));
        let made = builder.tempfile_in(folder).with_context(|| format!("cannot write {}", path.display()))?;
        let (file, temporary) = made.into_parts();
        if replaced.is_some() {
            // The umask may have taken some of them away.
            file.set_permissions(Permissions::from_mode(mode))?;
        }
        Ok((Self { temporary, path: path.to_owned() }, file))
    }

    /// Gives the file its name, once its bytes are on disk. Returns false if it has kept a file that has the name.
    pub fn finish(self, file: &File, keeps_target: bool) -> anyhow::Result<bool> {
        let Self { temporary, path } = self;
        file.sync_all()?;
        let named = if keeps_target { temporary.persist_noclobber(&path) } else { temporary.persist(&path) };
        match named.map_err(|failure| failure.error) {
            Err(error) if keeps_target && error.kind() == ErrorKind::AlreadyExists => Ok(false),
            named => named.map(|()| true).with_context(|| format!("cannot write {}", path.display())),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::unix::fs::symlink;

    use super::*;

    fn names_in(folder: &Path) -> Vec<String> {
        fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
    }

    #[test]
    fn no_key_leads_out_of_the_folder() {
        let outer = tempfile::tempdir().unwrap();
        let root = make_directories(outer.path(), "root").unwrap();
        symlink("..", root.join("link")).unwrap();
        let absolute = format!("{}/x/y", outer.path().display());
        for key in ["../x", "a/../../x/y", "..", "a/..", ".", "", "a//b", &absolute, "link/x", "link/x/y", "a\0/b"] {
            assert!(make_way(&root, key).is_err(), "{key}");
        }
        assert_eq!(names_in(outer.path()), ["root"]);
        assert_eq!(make_way(&root, "a/..b/c").unwrap(), root.join("a/..b/c"));
    }

    #[test]
    fn a_file_gets_its_name_only_when_it_is_finished() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("secret");
        fs::write(&path, "old").unwrap();
        fs::set_permissions(&path, Permissions::from_mode(0o600)).unwrap();
        for (keeps_target, expected) in [(None, "old"), (Some(true), "old"), (Some(false), "new")] {
            let (partial, mut file) = PartialFile::create(&path).unwrap();
            file.write_all(b"new").unwrap();
            match keeps_target {
                Some(keeps_target) => assert_eq!(partial.finish(&file, keeps_target).unwrap(), !keeps_target),
                None => drop(partial),
            }
            assert_eq!(fs::read_to_string(&path).unwrap(), expected);
            assert_eq!(names_in(folder.path()), ["secret"]);
        }
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    }
}
