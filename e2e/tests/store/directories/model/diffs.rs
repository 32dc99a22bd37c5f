//! Judges a diff by what it means. Replayed on its first snapshot it must give the second, and it may claim no write
//! and no rename that did not happen.

use std::collections::BTreeMap;

use ozone_proto::{Change, DiffEntry};

use super::tree::{Object, Tree};

pub struct Diff<'a> {
    pub from: &'a Tree,
    pub to: &'a Tree,
    pub entries: &'a [DiffEntry],
}

fn require(holds: bool, key: &str, fault: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(format!("{key} {fault}")) }
}

impl Diff<'_> {
    fn with_change(&self, change: Change) -> impl Iterator<Item = &DiffEntry> {
        self.entries.iter().filter(move |entry| entry.change() == change)
    }

    /// Where this diff puts a key of the first snapshot. The nearest rename, of itself or above it, decides.
    fn later_key(&self, key: &str) -> String {
        let covers = |name: &str| name == key || self.from.names_directory(name) && key.starts_with(name);
        let renames = self.with_change(Change::Renamed).filter(|entry| covers(&entry.renamed_from));
        let nearest = renames.max_by_key(|entry| entry.renamed_from.len());
        nearest.map_or_else(|| key.to_owned(), |entry| format!("{}{}", entry.key, &key[entry.renamed_from.len()..]))
    }

    fn is_true(&self, entry: &DiffEntry) -> bool {
        let is_directory = self.to.names_directory(&entry.key);
        // A directory's object comes and goes without a write of its own, so only a file's writes are compared.
        let is_only_in = |one: &Tree, other: &Tree| {
            let is_unmatched = |object: &Object| other.objects.values().all(|it| it.write != object.write);
            one.objects.get(&entry.key).is_some_and(|object| is_directory || is_unmatched(object))
        };
        match entry.change() {
            Change::Created | Change::Modified => is_only_in(self.to, self.from),
            Change::Deleted => is_only_in(self.from, self.to),
            Change::Renamed if is_directory => self.from.exists(&entry.renamed_from) && self.to.exists(&entry.key),
            Change::Renamed => {
                let pair = self.from.objects.get(&entry.renamed_from).zip(self.to.objects.get(&entry.key));
                pair.is_some_and(|(old, new)| old.origin == new.origin && old.moves != new.moves)
            }
            Change::Unspecified => false,
        }
    }

    /// Returns the first thing that is wrong with the diff.
    pub fn check(&self) -> Result<(), String> {
        for (position, entry) in self.entries.iter().enumerate() {
            require(self.is_true(entry), &entry.key, "has an untrue entry")?;
            require(!self.entries[..position].contains(entry), &entry.key, "has the same entry twice")?;
        }
        let mut replayed = BTreeMap::new();
        for (key, object) in &self.from.objects {
            if self.with_change(Change::Deleted).all(|entry| entry.key != *key) {
                require(replayed.insert(self.later_key(key), object).is_none(), key, "ends up on another object")?;
            }
        }
        for (change, must_exist) in [(Change::Created, false), (Change::Modified, true)] {
            for DiffEntry { key, .. } in self.with_change(change) {
                let exists = replayed.insert(key.clone(), &self.to.objects[key]).is_some();
                require(exists == must_exist, key, "is created though it exists, or modified though it does not")?;
            }
        }
        for (key, object) in &self.to.objects {
            let is_explained = replayed.remove(key).is_some_and(|it| it.looks_like(object));
            require(is_explained, key, "is new or changed, and has no entry")?;
        }
        replayed.keys().try_for_each(|key| require(false, key, "is gone, and has no entry"))
    }
}
