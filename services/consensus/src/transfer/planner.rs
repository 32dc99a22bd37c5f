//! Works out, on the leader, which files a member still needs.

use std::collections::{HashMap, HashSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use ozone_proto::{LinkMap, TransferProgress, link_map};
use ozone_tables::Database;
use sha2::{Digest, Sha256};

use crate::machine::CHECKPOINTS;
use crate::storage::state::cache::Lock;
use crate::storage::state::{Checkpoint, SNAPSHOTS, State, snapshot_ids};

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
    pub unwanted: Vec<String>,
    pub progress: TransferProgress,
    /// Only in the last round.
    pub links: Option<LinkMap>,
    /// Holds the files that compaction, or a snapshot's deletion, would take away.
    _checkpoint: Checkpoint,
}

/// Folders list their files by position, since thousands of snapshots may have the same ones.
pub struct Shipment {
    state: State,
    leader: u64,
    files: Vec<(link_map::File, u64)>,
    positions: HashMap<String, u32>,
    /// A snapshot's folder never changes, so it is listed once, and mostly before the lock.
    snapshots: HashMap<u64, Vec<u32>>,
}

fn snapshots_in(checkpoint: &Checkpoint) -> io::Result<Vec<u64>> {
    Ok(Vec::from_iter(snapshot_ids(&Database::open_read_only(&checkpoint.path(), &[CHECKPOINTS.name])?)?))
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
        Self { state, leader, files: Vec::new(), positions: HashMap::new(), snapshots: HashMap::new() }
    }

    /// An inode number alone would not do for an id: it is reused, and another leader has the same ones.
    fn list(&mut self, dir: &Path) -> io::Result<Vec<u32>> {
        let describe = |entry: io::Result<fs::DirEntry>| {
            let entry = entry?;
            let (file, name) = (entry.metadata()?, entry.file_name().to_string_lossy().into_owned());
            let numbers = [self.leader, file.ino(), file.len(), file.mtime() as u64, file.mtime_nsec() as u64];
            let digest = Sha256::new().chain_update(numbers.map(u64::to_be_bytes).concat()).chain_update(&name);
            let id = hex::encode(&digest.finalize()[..ID_BYTES]);
            Ok(*self.positions.entry(id.clone()).or_insert_with(|| {
                self.files.push((link_map::File { id, name }, file.len()));
                self.files.len() as u32 - 1
            }))
        };
        fs::read_dir(dir)?.map(describe).collect()
    }

    fn list_snapshot(&mut self, id: u64) -> io::Result<()> {
        if !self.snapshots.contains_key(&id) {
            let files = self.list(&self.state.snapshot_dir(id))?;
            self.snapshots.insert(id, files);
        }
        Ok(())
    }

    fn round(&self, checkpoint: Checkpoint, database: &[u32], snapshots: &[u64], held: &HashSet<String>) -> Round {
        let snapshots =
            snapshots.iter().filter_map(|id| Some((self.state.snapshot_dir(*id), &self.snapshots.get(id)?[..])));
        let (mut files, mut progress, mut named) =
            (Vec::new(), TransferProgress::default(), vec![false; self.files.len()]);
        for (dir, positions) in std::iter::once((checkpoint.path(), database)).chain(snapshots) {
            for at in positions.iter().map(|at| *at as usize).filter(|at| !std::mem::replace(&mut named[*at], true)) {
                let (link_map::File { id, name }, bytes) = &self.files[at];
                progress.total_bytes += bytes;
                if held.contains(id) {
                    progress.received_bytes += bytes;
                } else {
                    files.push(File { id: id.clone(), bytes: *bytes, source: dir.join(name) });
                }
            }
        }
        let unwanted = held.iter().filter(|id| self.positions.get(*id).is_none_or(|at| !named[*at as usize]));
        Round { files, unwanted: unwanted.cloned().collect(), progress, links: None, _checkpoint: checkpoint }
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
        let mut tables = self.list(&checkpoint.path())?;
        tables.retain(|at| self.files[*at as usize].0.name.ends_with(".sst"));
        Ok(self.round(checkpoint, &tables, &ids, held))
    }

    /// Everything that is left, hard-linked. It takes the lock, so that nothing can be streamed under it.
    pub fn last(&mut self, held: &HashSet<String>, lock: Lock) -> io::Result<Round> {
        let checkpoint = self.state.link_database()?;
        let (ids, pinned) = (snapshots_in(&checkpoint)?, checkpoint.beside("pinned"));
        ids.iter().try_for_each(|id| self.list_snapshot(*id))?;
        let database = self.list(&checkpoint.path())?;
        let mut round = self.round(checkpoint, &database, &ids, held);
        fs::create_dir(&pinned)?;
        for file in &mut round.files {
            fs::hard_link(&file.source, pinned.join(&file.id))?;
            file.source = pinned.join(&file.id);
        }
        drop(lock);

        let snapshots =
            ids.iter().filter_map(|id| Some((format!("{SNAPSHOTS}/{id}"), self.snapshots.get(id)?.clone())));
        let folders = std::iter::once((String::new(), database)).chain(snapshots);
        let links = LinkMap {
            files: self.files.iter().map(|(file, _)| file.clone()).collect(),
            folders: folders.map(|(path, files)| link_map::Folder { path, files }).collect(),
        };
        Ok(Round { links: Some(links), ..round })
    }
}
