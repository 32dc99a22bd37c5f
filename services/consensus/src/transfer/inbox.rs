//! The files that a member has received from one leader. They outlast a restart, so that a transfer can resume.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fs;
use std::io::{self, BufReader, Read};
use std::path::{Path, PathBuf};

use crc32c::Crc32cReader;
use ozone_core::disk::sync_dir;
use ozone_proto::LinkMap;
use ozone_proto::link_map::Link;
use ozone_tables::Database;

use super::invalid;
use super::shipment::ID_BYTES;
use crate::CHECKPOINTS;
use crate::state::{Checkpoint, SNAPSHOTS, snapshot_ids};

const INCOMING: &str = "incoming";
const PARTIAL: &str = "partial";
const BUFFER_BYTES: usize = 256 << 10;

/// `incoming/LEADER`, with each whole file as `ID-CRC32C`.
pub struct Inbox(PathBuf);

fn check_path(path: &str) -> io::Result<()> {
    let is_name = |name: &str| {
        name.starts_with(|first: char| first.is_ascii_alphanumeric())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
    };
    match path.split('/').collect::<Vec<_>>()[..] {
        [name] if is_name(name) => Ok(()),
        [SNAPSHOTS, id, name] if id.parse::<u64>().is_ok() && is_name(name) => Ok(()),
        _ => Err(invalid(format!("{path:?} is not the path of a database file"))),
    }
}

fn checksum_of(path: &Path) -> io::Result<u32> {
    let mut content = Crc32cReader::new(fs::File::open(path)?);
    io::copy(&mut BufReader::with_capacity(BUFFER_BYTES, &mut content), &mut io::sink())?;
    Ok(content.crc32c())
}

impl Inbox {
    /// Drops what any other leader has sent.
    pub fn open(root: &Path, leader: u64) -> io::Result<Self> {
        let dir = root.join(INCOMING).join(format!("{leader:016x}"));
        if !dir.exists() {
            Self::discard(root)?;
            fs::create_dir_all(&dir)?;
        }
        Ok(Self(dir))
    }

    pub fn discard(root: &Path) -> io::Result<()> {
        match fs::remove_dir_all(root.join(INCOMING)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }

    fn path(&self, id: &str, checksum: u32) -> PathBuf {
        self.0.join(format!("{id}-{checksum:08x}"))
    }

    /// The checksum of each file, by id.
    pub fn files(&self) -> io::Result<HashMap<String, u32>> {
        let entries = fs::read_dir(&self.0)?.collect::<io::Result<Vec<_>>>()?;
        let parse = |entry: &fs::DirEntry| {
            let name = entry.file_name().into_string().ok()?;
            let (id, checksum) = name.split_once('-')?;
            Some((id.to_owned(), u32::from_str_radix(checksum, 16).ok()?))
        };
        Ok(entries.iter().filter_map(parse).collect())
    }

    /// Writes a file that counts only once it is kept. Gives its length.
    pub fn begin(&self, content: impl Read) -> io::Result<u64> {
        let mut file = fs::File::create(self.0.join(PARTIAL))?;
        let bytes = io::copy(&mut BufReader::with_capacity(BUFFER_BYTES, content), &mut file)?;
        file.sync_all().map(|()| bytes)
    }

    pub fn keep(&self, id: &str, checksum: u32) -> io::Result<()> {
        if id.len() != 2 * ID_BYTES || !id.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Err(invalid(format!("{id:?} is not the id of a file")));
        }
        fs::rename(self.0.join(PARTIAL), self.path(id, checksum))
    }

    /// Links the files that the map names into `checkpoint`, durably, and shows that it is whole.
    pub fn assemble(&self, map: &LinkMap, checkpoint: &Checkpoint) -> io::Result<()> {
        let (files, root) = (self.files()?, checkpoint.path());
        let (mut verified, mut folders) = (HashSet::new(), BTreeSet::new());
        for Link { path, id } in &map.links {
            check_path(path)?;
            let checksum = *files.get(id).ok_or_else(|| invalid(format!("{path} was never sent")))?;
            let (source, target) = (self.path(id, checksum), root.join(path));
            // It may have lain here since before a crash.
            if verified.insert(id) && checksum_of(&source)? != checksum {
                fs::remove_file(&source)?;
                return Err(invalid(format!("{path} was damaged on this member's disk")));
            }
            if let Some(folder) = target.parent().filter(|folder| folders.insert(folder.to_path_buf())) {
                fs::create_dir_all(folder)?;
            }
            fs::hard_link(source, target)?;
        }
        // Damage on the leader's disk passes the checksums of the transfer.
        Database::read_all(&root, |_, _, _| ())?;
        for id in snapshot_ids(&Database::open_read_only(&root, &[CHECKPOINTS.name])?)? {
            Database::open_read_only(&root.join(SNAPSHOTS).join(id.to_string()), &[])?;
            folders.insert(root.join(SNAPSHOTS));
        }
        folders.iter().try_for_each(|folder| sync_dir(folder))
    }
}
