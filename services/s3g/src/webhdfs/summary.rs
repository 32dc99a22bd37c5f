//! Answers GETCONTENTSUMMARY, by listing every key below a directory.

use ozone_core::limits::MAX_PAGE_ENTRIES;
use serde_json::json;

use super::exception::{Class, Result};
use super::json;
use super::path::Path;
use super::session::{Session, file_entry};
use crate::protocol::error::required;
use crate::protocol::reply::Reply;

/// The most keys that one request counts. Hadoop waits only a minute for the answer.
const MAX_KEYS: u64 = 10_000_000;
const NO_QUOTA: i64 = -1;

#[derive(Debug, Default, PartialEq, Eq)]
struct Totals {
    files: u64,
    directories: u64,
    bytes: u64,
}

impl Totals {
    /// Counts a key, and those of its directories that the key before it is not in. Keys must come in byte order, in
    /// which all keys of a directory are neighbours.
    fn add(&mut self, previous: &str, key: &str, bytes: u64) {
        let shared = previous.bytes().zip(key.bytes()).take_while(|(left, right)| left == right).count();
        self.directories += key.bytes().skip(shared).filter(|byte| *byte == b'/').count() as u64;
        if !key.ends_with('/') {
            self.files += 1;
            self.bytes = self.bytes.saturating_add(bytes);
        }
    }
}

pub async fn get(session: &Session, path: &Path) -> Result<Reply> {
    if path.is_root() {
        return Err(Class::Io.because("a summary is of one bucket, or of a path in it"));
    }
    let Totals { files, directories, bytes } = match session.status(path).await?.entry.length {
        Some(bytes) => Totals { files: 1, directories: 0, bytes },
        None => count(session, path).await?,
    };
    Ok(json::reply(&json!({ "ContentSummary": {
        "fileCount": files,
        "directoryCount": directories,
        "length": bytes,
        "spaceConsumed": bytes,
        "quota": NO_QUOTA,
        "spaceQuota": NO_QUOTA,
    }})))
}

async fn count(session: &Session, directory: &Path) -> Result<Totals> {
    let prefix = directory.prefix();
    let mut totals = Totals { directories: 1, ..Totals::default() };
    let mut previous = prefix.clone();
    let mut after = String::new();
    for _ in 0..MAX_KEYS / u64::from(MAX_PAGE_ENTRIES) {
        let page = session.list(&prefix, "", after, MAX_PAGE_ENTRIES).await?;
        if page.keys.is_empty() {
            session.check_not_gone(directory).await?;
        }
        for listed in page.keys {
            let entry = file_entry(required(listed.summary.as_ref(), "object's summary")?)?;
            totals.add(&previous, &listed.key, entry.length.unwrap_or(0));
            previous = listed.key;
        }
        if !page.truncated {
            return Ok(totals);
        }
        after = page.last;
    }
    Err(Class::Io.because(format!("{directory} holds over {MAX_KEYS} keys, which is too many for one summary")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_directory_counts_once_whether_or_not_it_has_a_key() {
        let mut totals = Totals::default();
        let mut previous = "top/";
        for key in ["top/", "top/a-b/f", "top/a/", "top/a/b/c/f", "top/a/b/g", "top/ab/f", "top/empty/", "top/f"] {
            totals.add(previous, key, 10);
            previous = key;
        }
        assert_eq!(totals, Totals { files: 5, directories: 6, bytes: 50 });
    }
}
