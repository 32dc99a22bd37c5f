//! Works out, on the leader, which files a member still needs.

use std::collections::{HashMap, HashSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use ozone_proto::link_map::Link;
use ozone_proto::{LinkMap, TransferProgress};
use ozone_tables::Database;
use sha2::{Digest, Sha256};

use crate::CHECKPOINTS;
use crate::cache::Lock;
use crate::state::{Checkpoint, SNAPSHOTS, State, snapshot_ids};

pub const ID_BYTES: usize = 16;

#[derive(Clone)]
pub struct File {
    pub id: String,
    pub bytes: u64,
    pub source: PathBuf,
}

/// What one look at the state found missing.
pub struct Round {
    pub files: Vec<File>,
    pub progress: TransferProgress,
    /// Only in the last round.
    pub links: Option<LinkMap>,
    /// Holds the files that compaction, or a snapshot's deletion, would take away.
    _checkpoint: Checkpoint,
}

pub struct Shipment {
    state: State,
    leader: u64,
    /// A snapshot's folder never changes, so it is listed once, and mostly before the lock.
    snapshots: HashMap<u64, Vec<File>>,
}

/// An inode number alone would not do: it is reused, and another leader has the same ones.
fn list(leader: u64, dir: &Path) -> io::Result<Vec<File>> {
    let describe = |entry: io::Result<fs::DirEntry>| {
        let entry = entry?;
        let file = entry.metadata()?;
        let numbers = [leader, file.ino(), file.len(), file.mtime() as u64, file.mtime_nsec() as u64];
        let digest = Sha256::new().chain_update(numbers.map(u64::to_be_bytes).concat());
        let digest = digest.chain_update(entry.file_name().as_encoded_bytes()).finalize();
        Ok(File { id: hex::encode(&digest[..ID_BYTES]), bytes: file.len(), source: entry.path() })
    };
    fs::read_dir(dir)?.map(describe).collect()
}

fn snapshots_in(checkpoint: &Checkpoint) -> io::Result<Vec<u64>> {
    Ok(Vec::from_iter(snapshot_ids(&Database::open_read_only(&checkpoint.path(), &[CHECKPOINTS.name])?)?))
}

fn round<'a>(all: impl Iterator<Item = &'a File>, held: &HashSet<String>, checkpoint: Checkpoint) -> Round {
    let (mut files, mut progress, mut seen) = (Vec::new(), TransferProgress::default(), HashSet::new());
    for file in all.filter(|file| seen.insert(&file.id)) {
        progress.total_bytes += file.bytes;
        if held.contains(&file.id) {
            progress.received_bytes += file.bytes;
        } else {
            files.push(file.clone());
        }
    }
    Round { files, progress, links: None, _checkpoint: checkpoint }
}

/// Splits files into runs of at most `limit` bytes. A file that is larger has a run to itself.
pub fn batches(files: &[File], limit: u64) -> Vec<Vec<File>> {
    let (mut batches, mut bytes) = (Vec::<Vec<_>>::new(), 0);
    for file in files {
        bytes += file.bytes;
        match batches.last_mut().filter(|_| bytes <= limit) {
            Some(batch) => batch.push(file.clone()),
            None => {
                batches.push(vec![file.clone()]);
                bytes = file.bytes;
            }
        }
    }
    batches
}

impl Shipment {
    pub fn new(state: State, leader: u64) -> Self {
        Self { state, leader, snapshots: HashMap::new() }
    }

    fn list_snapshot(&mut self, id: u64) -> io::Result<()> {
        if !self.snapshots.contains_key(&id) {
            self.snapshots.insert(id, list(self.leader, &self.state.snapshot_dir(id))?);
        }
        Ok(())
    }

    /// The database's table files, and all files of the snapshots. Those of a snapshot may be gone when their turn comes.
    pub fn early(&mut self, held: &HashSet<String>) -> io::Result<Round> {
        let checkpoint = self.state.link_database()?;
        let ids = snapshots_in(&checkpoint)?;
        for id in &ids {
            self.list_snapshot(*id).or_else(|error| match error.kind() {
                io::ErrorKind::NotFound => Ok(()),
                _ => Err(error),
            })?;
        }
        let mut tables = list(self.leader, &checkpoint.path())?;
        tables.retain(|file| file.source.extension().is_some_and(|extension| extension == "sst"));
        let kept = ids.iter().filter_map(|id| self.snapshots.get(id)).flatten();
        Ok(round(tables.iter().chain(kept), held, checkpoint))
    }

    /// Everything that is left, hard-linked. It takes the lock, so that nothing can be streamed under it.
    pub fn last(&mut self, held: &HashSet<String>, lock: Lock) -> io::Result<Round> {
        let checkpoint = self.state.link_database()?;
        let (ids, pinned) = (snapshots_in(&checkpoint)?, checkpoint.beside("pinned"));
        ids.iter().try_for_each(|id| self.list_snapshot(*id))?;
        let database = list(self.leader, &checkpoint.path())?;
        let snapshots = ids.iter().filter_map(|id| Some((format!("{SNAPSHOTS}/{id}/"), self.snapshots.get(id)?)));
        let folders: Vec<_> = std::iter::once((String::new(), &database)).chain(snapshots).collect();
        let mut round = round(folders.iter().flat_map(|(_, files)| *files), held, checkpoint);
        fs::create_dir(&pinned)?;
        for file in &mut round.files {
            fs::hard_link(&file.source, pinned.join(&file.id))?;
            file.source = pinned.join(&file.id);
        }
        drop(lock);

        let link = |folder: &str, file: &File| {
            let name = file.source.file_name().unwrap_or_default().to_string_lossy();
            Link { path: format!("{folder}{name}"), id: file.id.clone() }
        };
        let links = folders.iter().flat_map(|(folder, files)| files.iter().map(|file| link(folder, file)));
        Ok(Round { links: Some(LinkMap { links: links.collect() }), ..round })
    }
}
