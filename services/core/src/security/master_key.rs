//! Master keys, and the text that lists them: one key a line, oldest first.
//!
//! Only OM uses a master key. The commands and the operator make new ones, and find keys by their ids.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

/// The name of the file in a local cluster, and of the entry in a Secret.
pub const FILE_NAME: &str = "master-key";
/// This allows a rotation a day for 27 years, and the list still fits in a Secret.
pub const MAX_KEYS: usize = 10_000;
const KEY_BYTES: usize = 32;
const ID_BYTES: usize = 8;
const MAX_FILE_BYTES: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum BadMasterKeys {
    #[error("line {0} is not a master key, which has {digits} hexadecimal digits", digits = 2 * KEY_BYTES)]
    Line(usize),
    #[error("there may be at most {MAX_KEYS} master keys")]
    TooMany,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot read the master key in {}: {why}", path.display())]
pub struct UnreadableFile {
    path: PathBuf,
    why: String,
}

/// One master key. It is wiped from memory when it is dropped.
#[derive(Clone)]
pub struct MasterKey {
    id: String,
    secret: Zeroizing<[u8; KEY_BYTES]>,
}

impl MasterKey {
    fn new(secret: Zeroizing<[u8; KEY_BYTES]>) -> Self {
        let digest = Sha256::new().chain_update("ozone-rs master key id").chain_update(&secret[..]).finalize();
        Self { id: hex::encode(&digest[..ID_BYTES]), secret }
    }

    pub fn generate() -> Self {
        Self::new(Zeroizing::new(rand::random()))
    }

    /// A digest of the key, which is safe to show.
    pub fn id(&self) -> &str {
        &self.id
    }

    pub fn secret(&self) -> &[u8; KEY_BYTES] {
        &self.secret
    }
}

/// A list of master keys, which may be empty. The cluster moves to the last one, and older backups need the others.
#[derive(Clone, Default)]
pub struct MasterKeys(Vec<MasterKey>);

impl MasterKeys {
    /// A list with one new key.
    pub fn generate() -> Self {
        Self(vec![MasterKey::generate()])
    }

    pub fn parse(text: &str) -> Result<Self, BadMasterKeys> {
        let mut keys = Vec::new();
        let lines = (1..).zip(text.trim_start_matches('\u{feff}').lines().map(str::trim));
        for (number, line) in lines.filter(|(_, line)| !line.is_empty()) {
            if keys.len() == MAX_KEYS {
                return Err(BadMasterKeys::TooMany);
            }
            let mut secret = Zeroizing::new([0; KEY_BYTES]);
            hex::decode_to_slice(line, &mut secret[..]).map_err(|_| BadMasterKeys::Line(number))?;
            keys.push(MasterKey::new(secret));
        }
        Ok(Self(keys))
    }

    pub fn read(path: &Path) -> Result<Self, UnreadableFile> {
        let read = || {
            let file = File::open(path)?;
            // A buffer that grew would leave copies of the keys behind.
            let length = file.metadata()?.len().min(MAX_FILE_BYTES as u64) as usize;
            let mut text = Zeroizing::new(String::with_capacity(length + 1));
            if file.take(MAX_FILE_BYTES as u64 + 1).read_to_string(&mut text)? > MAX_FILE_BYTES {
                return Err(io::Error::other("it is larger than 1 MiB"));
            }
            Self::parse(&text).map_err(io::Error::other)
        };
        read().map_err(|error| UnreadableFile { path: path.to_owned(), why: error.to_string() })
    }

    pub fn to_text(&self) -> Zeroizing<String> {
        let mut text = Zeroizing::new(String::with_capacity(self.0.len() * (2 * KEY_BYTES + 1)));
        for key in &self.0 {
            text.push_str(&Zeroizing::new(hex::encode(&key.secret[..])));
            text.push('\n');
        }
        text
    }

    pub fn last(&self) -> Option<&MasterKey> {
        self.0.last()
    }

    pub fn find(&self, id: &str) -> Option<&MasterKey> {
        self.0.iter().rev().find(|key| key.id == id)
    }

    pub fn iter(&self) -> impl Iterator<Item = &MasterKey> {
        self.0.iter()
    }

    /// Makes `key` the last one. No other key is dropped.
    pub fn push(&mut self, key: MasterKey) -> Result<(), BadMasterKeys> {
        self.0.retain(|held| held.id != key.id);
        if self.0.len() == MAX_KEYS {
            return Err(BadMasterKeys::TooMany);
        }
        self.0.push(key);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Stored keyrings and backups name their key by this id, so it must never change.
    #[test]
    fn a_key_has_a_fixed_id_however_its_file_was_saved() {
        let key = "ab".repeat(KEY_BYTES);
        for text in [key.clone(), format!("\u{feff}\r\n {} \r\n\r\n", key.to_uppercase())] {
            let keys = MasterKeys::parse(&text).unwrap();
            assert_eq!(Vec::from_iter(keys.iter().map(MasterKey::id)), ["591a0663d64e6c6b"]);
            assert_eq!(*keys.to_text(), format!("{key}\n"));
        }
    }

    #[test]
    fn a_bad_line_is_named_by_its_number_and_is_not_quoted() {
        let good = "ab".repeat(KEY_BYTES);
        for bad in [&good[1..], &format!("{good}ab"), &good.replace('a', "g")] {
            let error = MasterKeys::parse(&format!("{good}\n\n{bad}\n")).err().unwrap().to_string();
            assert_eq!(error, "line 3 is not a master key, which has 64 hexadecimal digits");
        }
    }

    #[test]
    fn a_full_list_takes_no_new_key_and_drops_no_old_one() {
        let lines = |count: usize| String::from_iter((0..count).map(|number| format!("{number:064x}\n")));
        assert!(matches!(MasterKeys::parse(&lines(MAX_KEYS + 1)), Err(BadMasterKeys::TooMany)));
        let mut keys = MasterKeys::parse(&lines(MAX_KEYS)).unwrap();
        assert!(keys.push(MasterKey::generate()).is_err());
        let first = keys.iter().next().unwrap().clone();
        keys.push(first.clone()).unwrap();
        assert_eq!((keys.iter().count(), keys.last().unwrap().id()), (MAX_KEYS, first.id()));
    }
}
