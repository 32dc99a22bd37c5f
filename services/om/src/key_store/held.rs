//! The keys that this member holds in memory: the master keys from its file, and the cluster keys that they unwrap.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::ensure;
use ozone_core::live::Live;
use ozone_core::master_key::{MasterKey, MasterKeys};
use ozone_proto::{KeyringRow, Reason, Refusal};
use ozone_tables::{Database, Source};
use parking_lot::Mutex;

use super::cluster_keys::ClusterKeys;
use super::rows;

pub struct HeldKeys {
    file: Option<PathBuf>,
    /// The keys that the file had when it could last be read.
    master_keys: Live<MasterKeys>,
    /// Why the file could not be read the last time.
    file_error: Live<Option<String>>,
    /// Held while the file is read, so that an older reading never replaces a newer one.
    reloading: Mutex<()>,
    /// These stay even if the file loses its key. The member then goes on serving, and can still rotate to a new key.
    cluster_keys: Live<ClusterKeys>,
    /// Held while the leader creates the keyring or changes its master key.
    pub changing: tokio::sync::Mutex<()>,
    /// Why the leader has not moved to the last key in its file.
    pub waiting_for: Live<String>,
}

/// Flushes a file and its folder. Otherwise a power cut could undo an edit after its key has come into use.
fn make_durable(path: &Path) -> io::Result<()> {
    let target = path.canonicalize()?;
    for path in target.ancestors().take(2) {
        match File::open(path).and_then(|file| file.sync_all()) {
            // A read-only mount has nothing to flush, and a folder may allow no more than opening its files.
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::ReadOnlyFilesystem | io::ErrorKind::InvalidInput | io::ErrorKind::PermissionDenied
                ) => {}
            outcome => outcome?,
        }
    }
    Ok(())
}

impl HeldKeys {
    /// Reads the file, if there is one. It may be empty, except at a cluster's first start.
    pub fn load(file: Option<PathBuf>, is_first_start: bool) -> anyhow::Result<Self> {
        let held = Self {
            file,
            master_keys: Live::default(),
            file_error: Live::default(),
            reloading: Mutex::default(),
            cluster_keys: Live::default(),
            changing: tokio::sync::Mutex::default(),
            waiting_for: Live::default(),
        };
        held.reload().map_err(anyhow::Error::msg)?;
        if let Some(path) = held.file.as_ref().filter(|_| is_first_start) {
            ensure!(held.last_key().is_some(), "{} holds no master key", path.display());
        }
        Ok(held)
    }

    /// Reads the file again. This blocks.
    pub fn reload(&self) -> Result<(), String> {
        let Some(path) = &self.file else { return Ok(()) };
        let _reloading = self.reloading.lock();
        let outcome = MasterKeys::read(path).map_err(|error| error.to_string()).and_then(|keys| {
            if !keys.iter().map(MasterKey::id).eq(self.master_keys.get().iter().map(MasterKey::id)) {
                make_durable(path).map_err(|error| format!("cannot flush {}: {error}", path.display()))?;
                self.master_keys.set(keys);
            }
            Ok(())
        });
        self.file_error.set(outcome.clone().err());
        outcome
    }

    /// The keys that a restart would find.
    pub fn in_file(&self) -> Arc<MasterKeys> {
        if self.file_error.get().is_some() { Arc::default() } else { self.master_keys.get() }
    }

    /// The key that the cluster should use.
    pub fn last_key(&self) -> Option<MasterKey> {
        self.in_file().last().cloned()
    }

    pub fn has_file(&self) -> bool {
        self.file.is_some()
    }

    /// Says that the file lacks this key, and what it has instead.
    pub fn explain_missing(&self, key_id: &str) -> String {
        let found = match (&self.file, &*self.file_error.get(), self.last_key()) {
            (None, ..) => "this OM was given no --master-key-file".to_owned(),
            (_, Some(error), _) => error.clone(),
            (Some(path), _, None) => format!("{} holds no key", path.display()),
            (Some(path), _, Some(last)) => format!("{} lacks it, and ends with the key {}", path.display(), last.id()),
        };
        format!(
            "the metadata needs the master key {key_id}, and {found}; put that key back, as no other can replace it"
        )
    }

    /// The cluster keys, or `None` if there is no keyring. `database` must be the live one, since a snapshot's copy of the
    /// keyring is under the master key of its day.
    pub fn cluster_keys(&self, database: &Database) -> Result<Option<Arc<ClusterKeys>>, Refusal> {
        let Some(keyring) = rows::keyring(database)? else { return Ok(None) };
        let held = self.cluster_keys.get();
        if held.count() >= keyring.cluster_keys {
            return Ok(Some(held));
        }
        // A rotation changes all of the rows, so they are read as of one moment.
        let view = database.view();
        self.unwrap_all(&view, &rows::keyring(&view)?.unwrap_or(keyring)).map(Some)
    }

    pub fn unwrap_all(&self, source: &impl Source, keyring: &KeyringRow) -> Result<Arc<ClusterKeys>, Refusal> {
        let held = self.cluster_keys.get();
        // A cluster key never changes, and none is ever removed.
        if held.count() >= keyring.cluster_keys {
            return Ok(held);
        }
        let master_keys = self.master_keys.get();
        let missing = || Reason::Unavailable.because(self.explain_missing(&keyring.master_key_id));
        let master_key = master_keys.find(&keyring.master_key_id).ok_or_else(missing)?;
        let unwrapped = Arc::new(ClusterKeys::unwrap_all(master_key, &rows::cluster_keys(source, keyring)?)?);
        self.cluster_keys.set(unwrapped.clone());
        Ok(unwrapped)
    }
}
