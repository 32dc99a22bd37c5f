//! What a bucket holds, and which changes it must refuse.
//!
//! The model has no rows for directories. A bucket of either layout is the map of objects that S3 shows, and a directory
//! exists while some key starts with its path. So the model shares no idea with OM's tables.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use md5::{Digest, Md5};
use ozone_core::limits::MAX_PATH_PARTS;

/// An answer that refuses a request: its status and its code.
pub type Refusal = &'static str;

pub const NO_SUCH_KEY: Refusal = "404 NoSuchKey";
const INVALID_PATH: Refusal = "400 InvalidPath";
const NOT_A_DIRECTORY: Refusal = "409 NotADirectory";
const IS_A_DIRECTORY: Refusal = "409 IsADirectory";
const NOT_EMPTY: Refusal = "409 DirectoryNotEmpty";
const WRONG_OFFSET: Refusal = "400 InvalidWriteOffset";
const WRONG_LAYOUT: Refusal = "400 InvalidRequest";
pub const PRECONDITION_FAILED: Refusal = "412 PreconditionFailed";

/// The refusals whose conditions hold. The store may answer with any of them, and must succeed if there is none.
fn refusals<const N: usize>(cases: [(bool, Refusal); N]) -> Vec<Refusal> {
    cases.into_iter().filter_map(|(applies, refusal)| applies.then_some(refusal)).collect()
}

#[derive(Clone, Debug)]
pub struct Object {
    pub body: Bytes,
    pub etag: String,
    /// The value of the object's user metadata.
    pub label: Option<u64>,
    /// The number of the write that made the object. Renames and appends keep it.
    pub origin: u64,
    /// The number of the last write that changed the object.
    pub write: u64,
    /// How often the object, or a directory above it, was renamed.
    pub moves: usize,
}

impl Object {
    /// An object that one request wrote whole.
    pub fn new(body: Bytes, label: Option<u64>, write: u64) -> Self {
        let etag = format!("\"{}\"", hex::encode(Md5::digest(&body)));
        Self { body, etag, label, origin: write, write, moves: 0 }
    }

    /// Whether a client could not tell the two apart, except by their times.
    pub fn looks_like(&self, other: &Self) -> bool {
        (&self.body, &self.etag, self.label) == (&other.body, &other.etag, other.label)
    }
}

/// The directories above a key, from the top down, each with its slash.
fn ancestors(key: &str) -> impl DoubleEndedIterator<Item = &str> {
    key.match_indices('/').map(|(at, _)| &key[..=at]).filter(move |above| above.len() < key.len())
}

fn without_slash(key: &str) -> &str {
    key.strip_suffix('/').unwrap_or(key)
}

pub fn is_path(key: &str) -> bool {
    let parts = || without_slash(key).split('/');
    parts().count() <= MAX_PATH_PARTS && parts().all(|part| !["", ".", ".."].contains(&part))
}

#[derive(Clone)]
pub struct Tree {
    pub has_directories: bool,
    pub objects: BTreeMap<String, Object>,
}

impl Tree {
    pub fn keys_under<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = &'a String> {
        self.objects.keys().filter(move |key| key.starts_with(prefix))
    }

    /// Every prefix of a key that ends in a slash. In a directory bucket these are the directories.
    pub fn directories(&self) -> BTreeSet<&str> {
        self.objects.keys().flat_map(|key| key.match_indices('/').map(|(at, _)| &key[..=at])).collect()
    }

    pub fn names_directory(&self, key: &str) -> bool {
        self.has_directories && key.ends_with('/')
    }

    pub fn exists(&self, key: &str) -> bool {
        if self.names_directory(key) { self.keys_under(key).next().is_some() } else { self.objects.contains_key(key) }
    }

    /// Whether the key ends in a slash but names a file, or lacks one but names a directory.
    fn wrong_kind(&self, key: &str) -> Vec<Refusal> {
        refusals([
            (self.names_directory(key) && self.exists(without_slash(key)), NOT_A_DIRECTORY),
            (self.has_directories && !key.ends_with('/') && self.exists(&format!("{key}/")), IS_A_DIRECTORY),
        ])
    }

    /// Why nothing can be stored under this key.
    pub fn obstacles(&self, key: &str) -> Vec<Refusal> {
        if !self.has_directories {
            return Vec::new();
        }
        let is_under_file = ancestors(key).any(|above| self.objects.contains_key(without_slash(above)));
        [refusals([(!is_path(key), INVALID_PATH), (is_under_file, NOT_A_DIRECTORY)]), self.wrong_kind(key)].concat()
    }

    pub fn write_refusals(&self, key: &str, body: &[u8]) -> Vec<Refusal> {
        [self.obstacles(key), refusals([(self.names_directory(key) && !body.is_empty(), INVALID_PATH)])].concat()
    }

    pub fn append_refusals(&self, key: &str, offset: usize) -> Vec<Refusal> {
        let size = self.objects.get(key).map(|object| object.body.len());
        let of_append = refusals([
            (self.names_directory(key), IS_A_DIRECTORY),
            (size.is_none() && offset > 0, NO_SUCH_KEY),
            (size.is_some_and(|it| it != offset), WRONG_OFFSET),
        ]);
        [self.obstacles(key), of_append].concat()
    }

    /// Why a call that needs something at this key finds nothing.
    fn absence(&self, key: &str) -> Vec<Refusal> {
        if self.exists(key) { Vec::new() } else { [vec![NO_SUCH_KEY], self.obstacles(key)].concat() }
    }

    /// The source and the target must differ.
    pub fn rename_refusals(&self, source: &str, target: &str) -> Vec<Refusal> {
        let moves_directory = self.names_directory(source);
        let is_taken = moves_directory && self.exists(target);
        let of_pair = refusals([
            (moves_directory != self.names_directory(target), INVALID_PATH),
            (moves_directory && target.starts_with(source), INVALID_PATH),
            (is_taken, NOT_EMPTY),
        ]);
        [self.absence(source), self.obstacles(target), of_pair].concat()
    }

    pub fn remove_refusals(&self, key: &str, is_recursive: bool) -> Vec<Refusal> {
        if !self.has_directories {
            return vec![WRONG_LAYOUT];
        }
        let has_entries = self.names_directory(key) && self.keys_under(key).any(|inner| inner != key);
        [self.absence(key), refusals([(has_entries && !is_recursive, NOT_EMPTY)])].concat()
    }

    /// Takes out the object with this key, or all that is in the directory.
    pub fn take(&mut self, key: &str) -> Vec<(String, Object)> {
        let is_directory = self.names_directory(key);
        self.objects
            .extract_if(.., |other, _| if is_directory { other.starts_with(key) } else { other == key })
            .collect()
    }

    pub fn rename(&mut self, source: &str, target: &str) {
        for (key, object) in self.take(source) {
            let moved = Object { moves: object.moves + 1, ..object };
            self.objects.insert(format!("{target}{}", &key[source.len()..]), moved);
        }
    }

    /// Makes the directory of `key` an object if nothing is left in it, and returns whether it did.
    pub fn keep_parent(&mut self, key: &str, write: u64) -> bool {
        let emptied = ancestors(key).next_back().filter(|parent| self.has_directories && !self.exists(parent));
        self.objects.extend(emptied.map(|parent| (parent.to_owned(), Object::new(Bytes::new(), None, write))));
        emptied.is_some()
    }
}
