//! The small files that travel in an encrypted backup, before its metadata. They hold a cluster's identity.
//!
//! They are stored as a JSON object that maps each path to its content in hex, after its length in four bytes.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use ozone_core::disk::create_private;
use ozone_core::master_key::{self, MasterKeys};

const MAX_FILES: usize = 256;
const MAX_BYTES: usize = 2 << 20;
const MAX_STORED_BYTES: usize = 3 * MAX_BYTES;

/// Each file's content, by a path of one or two parts.
#[derive(Default)]
pub struct Attachments(BTreeMap<String, Vec<u8>>);

/// Whether a path stays inside the folder that it is unpacked into.
fn is_plain(path: &str) -> bool {
    path.len() <= 512 && path.split('/').count() <= 2 && path.split('/').all(|part| !["", ".", ".."].contains(&part))
}

fn last_part(path: &Path) -> anyhow::Result<&str> {
    path.file_name().and_then(|name| name.to_str()).context("it has no usable name")
}

impl Attachments {
    /// Reads these files, and the files directly in these folders.
    pub fn gather(paths: &[PathBuf]) -> anyhow::Result<Self> {
        let mut attachments = Self::default();
        for path in paths {
            attachments.add_path(path).with_context(|| format!("cannot attach {}", path.display()))?;
        }
        Ok(attachments)
    }

    fn add_path(&mut self, path: &Path) -> anyhow::Result<()> {
        let name = last_part(path)?;
        if !path.is_dir() {
            return self.add_file(name.to_owned(), path);
        }
        for entry in fs::read_dir(path)? {
            let file = entry?.path();
            if file.is_file() {
                self.add_file(format!("{name}/{}", last_part(&file)?), &file)?;
            }
        }
        Ok(())
    }

    fn add_file(&mut self, name: String, path: &Path) -> anyhow::Result<()> {
        let mut content = Vec::new();
        File::open(path)?.take(MAX_BYTES as u64 + 1).read_to_end(&mut content)?;
        ensure!(self.0.insert(name, content).is_none(), "another attached file has the same name");
        let bytes: usize = self.0.values().map(Vec::len).sum();
        ensure!(self.0.len() <= MAX_FILES && bytes <= MAX_BYTES, "a backup takes {MAX_FILES} files, of 2 MiB in all");
        Ok(())
    }

    pub fn names(&self) -> Vec<&String> {
        self.0.keys().collect()
    }

    /// Whether one of the files has the master key with this id.
    pub fn has_master_key(&self, id: &str) -> bool {
        let lists = self.0.values().filter_map(|content| MasterKeys::parse(str::from_utf8(content).ok()?).ok());
        lists.into_iter().any(|keys| keys.find(id).is_some())
    }

    /// Fails if a file of master keys is attached, and the backup needs another key. Its owner would rely on that file.
    pub fn check_master_key(&self, id: &str) -> anyhow::Result<()> {
        let Some(name) = self.0.keys().find(|name| name.rsplit('/').next() == Some(master_key::FILE_NAME)) else {
            return Ok(());
        };
        ensure!(
            id.is_empty() || self.has_master_key(id),
            "the attached {name} lacks the master key {id}, which is in use"
        );
        Ok(())
    }

    pub fn write(&self, sink: &mut impl Write) -> io::Result<()> {
        let encoded: BTreeMap<_, _> = self.0.iter().map(|(name, content)| (name, hex::encode(content))).collect();
        let stored = serde_json::to_vec(&encoded)?;
        sink.write_all(&(stored.len() as u32).to_be_bytes())?;
        sink.write_all(&stored)
    }

    pub fn read(source: &mut impl Read) -> io::Result<Self> {
        let malformed = || io::Error::other("its attached files are malformed");
        let mut length = [0; 4];
        source.read_exact(&mut length)?;
        let length = Some(u32::from_be_bytes(length) as usize).filter(|length| *length <= MAX_STORED_BYTES);
        let mut stored = vec![0; length.ok_or_else(malformed)?];
        source.read_exact(&mut stored)?;
        let encoded: BTreeMap<String, String> = serde_json::from_slice(&stored).map_err(|_| malformed())?;
        let decode = |(name, content): (String, String)| is_plain(&name).then_some(name).zip(hex::decode(content).ok());
        let files = encoded.into_iter().map(decode).collect::<Option<BTreeMap<_, _>>>();
        files.filter(|files| files.len() <= MAX_FILES).map(Self).ok_or_else(malformed)
    }

    /// Writes the files into `folder`, for their owner's eyes only. It replaces no file.
    pub fn unpack(&self, folder: &Path) -> anyhow::Result<()> {
        for path in self.0.keys().map(|name| folder.join(name)) {
            ensure!(path.symlink_metadata().is_err(), "{} exists; unpack into an empty folder", path.display());
        }
        for (name, content) in &self.0 {
            let path = folder.join(name);
            let parent = DirBuilder::new().recursive(true).mode(0o700).create(path.parent().unwrap_or(folder));
            let written = parent.and_then(|()| create_private(&path)?.write_all(content));
            written.with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_stored_path_leads_out_of_the_folder() {
        for (name, is_accepted) in
            [("a", true), ("a/b", true), ("../a", false), ("/a", false), ("a/..", false), ("a/b/c", false), ("", false)]
        {
            let mut stored = Vec::new();
            Attachments([(name.to_owned(), vec![1])].into()).write(&mut stored).unwrap();
            assert_eq!(Attachments::read(&mut &stored[..]).is_ok(), is_accepted, "{name}");
        }
    }
}
