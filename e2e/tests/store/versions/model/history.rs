//! What a bucket holds, and how S3's documented rules for versions and locks change that. Nothing here does I/O.

use std::collections::BTreeMap;

use bytes::Bytes;
use ozone_proto::{NULL_VERSION, Versioning};

pub type Name = &'static str;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Governance,
    Compliance,
}

/// A retention that ends this many real days after the start of the test. So none ends by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Retention {
    pub mode: Mode,
    pub days: u32,
}

#[derive(Clone, Default)]
pub struct Object {
    pub body: Bytes,
    pub etag: String,
    /// The value of the object's one tag.
    pub tier: Option<u8>,
    pub is_cold: bool,
    pub retention: Option<Retention>,
    pub has_hold: bool,
}

#[derive(Clone, Default)]
pub struct Version {
    /// The id is empty from when the store has chosen it until the test has seen it.
    pub id: String,
    /// The number of the write in its bucket.
    pub serial: usize,
    /// A delete marker has no object.
    pub object: Option<Object>,
    /// How often its tags were set, which a diff of snapshots must show.
    pub taggings: usize,
    /// How often its lock or its class was changed, which a diff may show.
    pub other_changes: usize,
    /// How often it became the latest again, because a newer version was removed. A diff may show that too.
    pub returns: usize,
}

pub struct Upload {
    pub key: Name,
    pub id: String,
    pub bytes: usize,
}

pub struct Snapshot {
    pub id: u64,
    pub name: String,
    /// The versions that were current, without delete markers.
    pub versions: BTreeMap<Name, Version>,
}

/// A time to which the bucket can be rewound.
#[derive(Clone)]
pub struct Moment {
    pub at_ms: u64,
    /// The number of writes, and of removals, until then.
    pub writes: usize,
    pub removals: usize,
    /// The serial of each key's latest version.
    pub latest: BTreeMap<Name, usize>,
}

#[derive(Default)]
pub struct Bucket {
    pub name: Name,
    pub versioning: Versioning,
    pub has_lock: bool,
    /// The mode of the default retention, which lasts for one day.
    pub default_mode: Option<Mode>,
    /// Each key's versions, newest first.
    pub keys: BTreeMap<Name, Vec<Version>>,
    /// The key and the id of each version that was removed for good, in the order of their removal.
    pub removed: Vec<(Name, String)>,
    pub writes: usize,
    pub uploads: Vec<Upload>,
    pub snapshots: Vec<Snapshot>,
    pub moments: Vec<Moment>,
}

impl Mode {
    pub fn name(self) -> &'static str {
        match self {
            Self::Governance => "GOVERNANCE",
            Self::Compliance => "COMPLIANCE",
        }
    }
}

impl Object {
    pub fn storage_class(&self) -> &'static str {
        if self.is_cold { "GLACIER_IR" } else { "STANDARD" }
    }

    /// A retention can always be extended. Any other change needs governance mode, and a bypass.
    pub fn allows_retention(&self, new: Option<Retention>, bypasses: bool) -> bool {
        self.retention.is_none_or(|old| {
            let extends = new.is_some_and(|new| new.mode == old.mode && new.days >= old.days);
            extends || (bypasses && old.mode == Mode::Governance)
        })
    }
}

impl Version {
    pub fn is_locked(&self, bypasses: bool) -> bool {
        self.object.as_ref().is_some_and(|object| object.has_hold || !object.allows_retention(None, bypasses))
    }
}

impl Bucket {
    pub fn versions_of(&self, key: Name) -> &[Version] {
        self.keys.get(key).map_or(&[], Vec::as_slice)
    }

    /// Every version in the order of a listing, each with its key and with the number of newer versions of that key.
    pub fn versions(&self) -> impl Iterator<Item = (Name, usize, &Version)> {
        self.keys.iter().flat_map(|(key, all)| all.iter().enumerate().map(|(depth, version)| (*key, depth, version)))
    }

    pub fn find(&self, key: Name, id: &str) -> Option<&Version> {
        self.versions_of(key).iter().find(|version| version.id == id)
    }

    pub fn version_mut(&mut self, key: Name, depth: usize) -> &mut Version {
        &mut self.keys.get_mut(key).unwrap()[depth]
    }

    pub fn current(&self, key: Name) -> Option<&Object> {
        self.versions_of(key).first()?.object.as_ref()
    }

    /// Adds an object or a delete marker as a key's latest version. Unless versioning is enabled, that is the `null`
    /// version, and replaces the one that the key had, wherever that was in its history.
    pub fn add(&mut self, key: Name, mut object: Option<Object>) {
        let id = if self.versioning == Versioning::Enabled { "" } else { NULL_VERSION };
        if id == NULL_VERSION {
            self.remove(key, id);
        }
        if let Some(object) = &mut object {
            object.retention = object.retention.or(self.default_mode.map(|mode| Retention { mode, days: 1 }));
        }
        self.writes += 1;
        let version = Version { id: id.to_owned(), serial: self.writes, object, ..Version::default() };
        self.keys.entry(key).or_default().insert(0, version);
    }

    /// Deletes a key without naming a version. Even a key that has no version gets a delete marker.
    pub fn delete(&mut self, key: Name) {
        match self.versioning {
            Versioning::Off => self.remove(key, NULL_VERSION),
            Versioning::Enabled | Versioning::Suspended => self.add(key, None),
        }
    }

    /// Removes a version for good, if it exists. The caller has checked its lock.
    pub fn remove(&mut self, key: Name, id: &str) {
        if let Some(depth) = self.versions_of(key).iter().position(|version| version.id == id) {
            self.remove_at(key, depth);
        }
    }

    pub fn remove_at(&mut self, key: Name, depth: usize) {
        let versions = self.keys.get_mut(key).unwrap();
        let version = versions.remove(depth);
        if let Some(uncovered) = versions.first_mut().filter(|_| depth == 0) {
            uncovered.returns += 1;
        }
        self.keys.retain(|_, versions| !versions.is_empty());
        self.removed.push((key, version.id));
    }

    pub fn note_moment(&mut self, at_ms: u64) {
        let latest = self.keys.iter().map(|(key, versions)| (*key, versions[0].serial)).collect();
        self.moments.push(Moment { at_ms, writes: self.writes, removals: self.removed.len(), latest });
    }
}
