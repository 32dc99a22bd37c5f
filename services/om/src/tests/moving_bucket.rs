//! A bucket of either layout whose keys are written, renamed and deleted at random, with real checkpoints of its
//! snapshots. The tests of diffs and of scans share it.

use std::collections::BTreeMap;

use ozone_proto::om_command::{Command, ReleaseLease};
use ozone_proto::write_request::{AppendKey, Operation, PutKey};
use ozone_proto::{Content, KeyRow, Layout, ListRequest, Reason, Remove, Rename};
use ozone_tables::Database;
use proptest::prelude::*;

use super::renames::with_layout;
use super::sharing::blocks_of;
use super::snapshots::request;
use super::{FIRST_ID, Fixture};
use crate::machine::MACHINE;
use crate::namespace::{keys, listing, removal};

/// The objects that S3 shows, by path.
pub type Objects = BTreeMap<String, KeyRow>;

/// An action, and two numbers that choose what it acts on.
pub type Step = (u8, usize, usize);

pub fn steps(most: usize) -> impl Strategy<Value = Vec<Step>> {
    prop::collection::vec((0..20u8, 0..1000usize, 0..1000usize), 20..most)
}

/// An object's first block, which it keeps through renames and appends. A directory has none.
pub fn identity(row: &KeyRow) -> Option<u64> {
    blocks_of(row).first().map(|block| block.local_id)
}

pub struct Taken {
    pub id: u64,
    pub name: String,
    pub checkpoint: Database,
    pub objects: Objects,
}

pub struct MovingBucket {
    pub om: Fixture,
    /// The snapshots that have not been deleted, oldest first.
    pub snapshots: Vec<Taken>,
    taken: usize,
    dir: tempfile::TempDir,
}

const DIRECTORIES: [&str; 7] = ["", "a/", "b/", "c/", "a/a/", "a/b/", "b/a/"];

fn file_path(choice: usize) -> String {
    format!("{}{}", DIRECTORIES[choice % DIRECTORIES.len()], ["x", "y", "z"][choice / DIRECTORIES.len() % 3])
}

fn directory_path(choice: usize) -> &'static str {
    DIRECTORIES[1 + choice % (DIRECTORIES.len() - 1)]
}

impl MovingBucket {
    pub fn new(layout: Layout) -> Self {
        Self { om: with_layout(layout), snapshots: Vec::new(), taken: 0, dir: tempfile::tempdir().unwrap() }
    }

    pub fn with(layout: Layout, paths: &[&str]) -> Self {
        let mut bucket = Self::new(layout);
        paths.iter().for_each(|path| drop(bucket.om.put(path).unwrap()));
        bucket
    }

    pub fn objects(&self) -> Objects {
        let database = &self.om.database;
        let bucket = self.om.bucket();
        let page = listing::keys(database, bucket.clone(), &ListRequest { limit: 1000, ..Default::default() }).unwrap();
        let with_row = |path: String| (path.clone(), keys::find(database, &bucket, &path, "").unwrap());
        page.keys.into_iter().map(|listed| with_row(listed.key)).collect()
    }

    pub fn paths(&self) -> Vec<String> {
        self.objects().into_keys().collect()
    }

    pub fn rename(&self, from: &str, to: &str) -> Result<(), Reason> {
        self.om.write(to, Operation::Rename(Rename { source: from.into(), ..Rename::default() })).map(drop)
    }

    pub fn append(&mut self, path: &str) {
        let old = self.om.key(path);
        let offset = old.content.unwrap().size;
        let content = self.om.fresh_content().map(|content| Content { etag: "0".repeat(32), ..content });
        let append = AppendKey { offset, content, generation: old.generation, ..AppendKey::default() };
        self.om.write(path, Operation::AppendKey(append)).unwrap();
    }

    pub fn make_directory(&self, path: &str) -> Result<(), Reason> {
        let put = PutKey { content: Some(Content::default()), ..PutKey::default() };
        self.om.write(path, Operation::PutKey(put)).map(drop)
    }

    pub fn remove_tree(&self, path: &str) -> Result<(), Reason> {
        self.om.write(path, Operation::Remove(Remove { recursive: true })).map(drop)
    }

    /// Applies one batch of the purge of deleted directories. Returns false if there is nothing to purge.
    pub fn purge_directories(&self) -> bool {
        let purge = removal::next_purge(&self.om.database).unwrap();
        purge.map(|purge| self.om.run(Command::PurgeDirectories(purge)).unwrap()).is_some()
    }

    /// Ends the lease, which until then keeps a census from calling any block unused.
    pub fn release_lease(&self) {
        let release = ReleaseLease { first_local_id: FIRST_ID, used: (self.om.next_id - FIRST_ID) as u32 };
        self.om.run(Command::ReleaseLease(release)).unwrap();
    }

    pub fn take_snapshot(&mut self) {
        let name = format!("s{}", self.taken);
        self.taken += 1;
        let path = self.dir.path().join(&name);
        self.om.database.checkpoint(&path).unwrap();
        let checkpoint = Database::open_read_only(&path, MACHINE.retention.tables).unwrap();
        let id = self.om.take_snapshot(&name).unwrap();
        self.snapshots.push(Taken { id, name, checkpoint, objects: self.objects() });
    }

    /// Takes one step. Some are refused, such as the rename of a directory into itself, and then change nothing.
    pub fn step(&mut self, (action, one, other): Step) {
        let files: Vec<_> = self.paths().into_iter().filter(|path| !path.ends_with('/')).collect();
        let file = files.get(one % files.len().max(1));
        let has_directories = self.om.bucket().has_directories();
        match (action, file) {
            (5..9, Some(file)) => drop(self.rename(file, &file_path(other))),
            (9, Some(file)) => self.om.delete(file),
            (10, Some(file)) => self.append(file),
            (11 | 12, _) if has_directories => drop(self.rename(directory_path(one), directory_path(other))),
            (13, _) if has_directories => drop(self.remove_tree(directory_path(one))),
            (14, _) if other % 2 == 0 => self.make_directory(directory_path(one)).unwrap(),
            (14, _) => self.om.delete(directory_path(one)),
            (15, _) => drop(self.purge_directories()),
            (16 | 17, _) if self.taken < 4 => self.take_snapshot(),
            (18, _) if other % 3 == 0 && !self.snapshots.is_empty() => {
                let deleted = self.snapshots.remove(one % self.snapshots.len());
                self.om.run(Command::DeleteSnapshot(request(&deleted.name))).unwrap();
            }
            (19, _) => drop(self.om.purge(one)),
            _ => drop(self.om.put(&file_path(one)).unwrap()),
        }
    }
}
