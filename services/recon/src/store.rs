//! Recon's folder. Recon can start without any of its files, so a file that is damaged or belongs to another cluster
//! is treated as absent.

use std::path::PathBuf;
use std::{fs, io};

use ozone_core::disk::{Folder, FolderError, decode_checked, encode_checked, write_atomically};
use ozone_core::node::blocking;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tempfile::TempDir;

const MAX_FILE_BYTES: u64 = 1 << 20;

/// The locked folder. It saves values as JSON, together with the cluster's id and a CRC32C.
pub struct Store {
    folder: Folder,
    cluster_id: String,
    /// Set if no folder was given. Dropping it removes the temporary folder.
    _temporary: Option<TempDir>,
}

impl Store {
    pub fn open(dir: Option<PathBuf>, cluster_id: &str) -> Result<Self, FolderError> {
        let (dir, temporary) = match dir {
            Some(dir) => (dir, None),
            None => {
                let made = TempDir::with_prefix("ozone-recon-");
                let made = made.map_err(|cause| FolderError::Io { path: std::env::temp_dir(), cause })?;
                (made.path().to_owned(), Some(made))
            }
        };
        Ok(Self { folder: Folder::lock(&dir)?, cluster_id: cluster_id.to_owned(), _temporary: temporary })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn load<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        let path = self.path(name);
        let length = fs::metadata(&path).ok()?.len();
        let read = || {
            let json: Vec<u8> = decode_checked(&(length <= MAX_FILE_BYTES).then(|| fs::read(&path).ok())??)?;
            let (cluster_id, value): (String, T) = serde_json::from_slice(&json).ok()?;
            (cluster_id == self.cluster_id).then_some(value)
        };
        read().or_else(|| {
            tracing::warn!(path = %path.display(), "starting afresh: the file is damaged, or of another cluster");
            None
        })
    }

    pub async fn save(&self, name: &str, value: &impl Serialize) -> io::Result<()> {
        let path = self.path(name);
        let bytes = encode_checked(&serde_json::to_vec(&(&self.cluster_id, value))?);
        blocking(move || write_atomically(&path, &bytes)).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_file_that_is_damaged_or_of_another_cluster_counts_as_absent() {
        let dir = tempfile::tempdir().unwrap();
        let open = |cluster_id| Store::open(Some(dir.path().to_owned()), cluster_id).unwrap();
        open("one").save("missing", &7).await.unwrap();
        assert_eq!(open("one").load("missing"), Some(7));
        assert_eq!(open("two").load::<u8>("missing"), None);

        let mut bytes = fs::read(dir.path().join("missing")).unwrap();
        *bytes.iter_mut().find(|byte| **byte == b'7').unwrap() = b'0';
        fs::write(dir.path().join("missing"), bytes).unwrap();
        assert_eq!(open("one").load::<u8>("missing"), None);
    }
}
