//! Picks the keys of the requests.

use rand::RngExt;
use rand::seq::IteratorRandom;

use super::Model;

/// These names sort around the slash: a space, `-` and `.` come before it, and `0` right after it. So the directory
/// `a/` lies between the files `a.b` and `a0`, though the file `a` comes first.
const NAMES: [&str; 7] = ["a", "a", "a b", "a-", "a.b", "a0", "é"];
/// A flat bucket takes these parts as any others.
const ODD_PARTS: [&str; 3] = ["", ".", ".."];
const DEEPEST_PARENT: usize = 4;

impl Model<'_> {
    /// Notes that the step names this key, so that it is read afterwards.
    pub fn named(&mut self, key: String) -> String {
        println!("  {key:?}");
        self.named_keys.push(key.clone());
        key
    }

    /// A directory that exists, with its slash.
    fn existing_directory(&mut self) -> Option<String> {
        self.buckets[self.chosen].tree.directories().into_iter().choose(&mut self.random).map(str::to_owned)
    }

    /// A name or two below the root or a directory. The key is often free, and at times in the way of another.
    pub fn new_key(&mut self) -> String {
        let parent = self.existing_directory().filter(|parent| parent.matches('/').count() <= DEEPEST_PARENT);
        let mut key = parent.filter(|_| self.random.random_bool(0.75)).unwrap_or_default();
        if self.random.random_bool(0.04) {
            key += &format!("{}/", self.pick(&ODD_PARTS));
        }
        while self.random.random_bool(0.3) {
            key += &format!("{}/", self.pick(&NAMES));
        }
        key + self.pick(&NAMES)
    }

    /// Mostly the key of an object, which may be an explicit directory.
    pub fn any_key(&mut self) -> String {
        let existing = self.buckets[self.chosen].tree.objects.keys().choose(&mut self.random).cloned();
        existing.filter(|_| self.random.random_bool(0.9)).unwrap_or_else(|| self.new_key())
    }

    /// Mostly a directory that exists, be it explicit or implicit.
    pub fn any_directory(&mut self) -> String {
        self.existing_directory().filter(|_| self.random.random_bool(0.9)).unwrap_or_else(|| self.new_key() + "/")
    }

    /// The key of a write, which at times replaces an object.
    pub fn target_key(&mut self) -> String {
        let key = if self.random.random_bool(0.2) { self.any_key() } else { self.new_key() };
        self.named(key)
    }
}
