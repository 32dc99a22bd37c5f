//! `ozone fs ls` and `du`. Both print as they read, so a directory of any size takes one page of memory.

use std::pin::pin;
use std::time::SystemTime;

use bytesize::ByteSize;
use futures::TryStreamExt;
use ozone_s3_client::{ListedObject, Request};
use serde::Serialize;

use super::path::{Kind, StorePath};
use super::report::Report;
use super::store::Store;

#[derive(Serialize)]
struct Entry {
    path: String,
    directory: bool,
    size: u64,
    modified: Option<String>,
}

impl Entry {
    fn directory(path: String) -> Self {
        Self { path, directory: true, size: 0, modified: None }
    }

    fn file(path: String, size: u64, modified: Option<SystemTime>) -> Self {
        let modified = modified.map(|time| humantime::format_rfc3339_seconds(time).to_string());
        Self { path, directory: false, size, modified }
    }

    fn of_object(bucket: &str, object: &ListedObject) -> Self {
        Self::file(format!("{bucket}/{}", object.key), object.size, object.modified)
    }

    fn print(&self, report: &Report) -> anyhow::Result<()> {
        let Self { path, directory, size, modified } = self;
        report.line(self, || match directory {
            true => format!("{:>13}  {:20}  {path}/", "-", "-"),
            false => format!("{size:>13}  {:20}  {path}", modified.as_deref().unwrap_or("-")),
        })
    }
}

/// Returns the directories that lead to `key`, and that did not lead to the key before it. Keys come in byte order, so
/// each directory is returned once.
fn new_directories<'a>(previous: &str, key: &'a str) -> impl Iterator<Item = &'a str> {
    key.match_indices('/').filter(move |(end, _)| !previous.starts_with(&key[..=*end])).map(|(end, _)| &key[..end])
}

pub async fn buckets(store: &Store, report: &Report, recursive: bool) -> anyhow::Result<()> {
    // `bucket_names` would repeat its request for half a minute before it reported a wrong address.
    store.send(&Request::get("", "").query("max-buckets", 1)).await?;
    for bucket in store.s3.bucket_names().await? {
        Entry::directory(bucket.clone()).print(report)?;
        if recursive {
            let root = StorePath { bucket, key: String::new(), has_slash: false };
            report.judge(&root, list_tree(store, report, &root).await)?;
        }
    }
    Ok(())
}

pub async fn list(store: &Store, report: &Report, path: &StorePath, recursive: bool) -> anyhow::Result<()> {
    let status = store.status(path).await?;
    match status.kind() {
        Kind::File => {
            let modified = humantime::parse_rfc3339(&status.last_modified).ok();
            Entry::file(path.to_string(), status.size, modified).print(report)
        }
        Kind::Directory if recursive => list_tree(store, report, path).await,
        Kind::Directory => list_directory(store, report, path).await,
    }
}

async fn list_directory(store: &Store, report: &Report, path: &StorePath) -> anyhow::Result<()> {
    let bucket = &path.bucket;
    let prefix = path.prefix();
    let mut listing = store.s3.list(bucket, &prefix).without_folders();
    while let Some((objects, folders)) = listing.next_page_with_folders().await? {
        let files = objects.iter().filter(|object| object.key != prefix);
        let files = files.map(|object| (&object.key, Entry::of_object(bucket, object)));
        let directories = folders.iter().map(|folder| {
            (folder, Entry::directory(format!("{bucket}/{}", folder.strip_suffix('/').unwrap_or(folder))))
        });
        let mut entries: Vec<_> = files.chain(directories).collect();
        entries.sort_by_key(|(key, _)| *key);
        entries.iter().try_for_each(|(_, entry)| entry.print(report))?;
    }
    Ok(())
}

async fn list_tree(store: &Store, report: &Report, path: &StorePath) -> anyhow::Result<()> {
    let mut previous = path.prefix();
    let mut objects = pin!(store.objects(path));
    while let Some(object) = objects.try_next().await? {
        for directory in new_directories(&previous, &object.key) {
            Entry::directory(format!("{}/{directory}", path.bucket)).print(report)?;
        }
        if !object.key.ends_with('/') {
            Entry::of_object(&path.bucket, &object).print(report)?;
        }
        previous = object.key;
    }
    Ok(())
}

/// The files in and below a path.
#[derive(Serialize)]
struct Usage {
    path: String,
    directory: bool,
    size: u64,
    files: u64,
}

impl Usage {
    fn new(path: String, directory: bool) -> Self {
        Self { path, directory, size: 0, files: 0 }
    }

    fn add(&mut self, object: &ListedObject) {
        self.size = self.size.saturating_add(object.size);
        self.files += u64::from(!object.key.ends_with('/'));
    }

    fn print(&self, report: &Report) -> anyhow::Result<()> {
        let Self { path, directory, size, files } = self;
        let slash = if *directory { "/" } else { "" };
        report.line(self, || format!("{:>10}  {files:>9}  {path}{slash}", ByteSize(*size).to_string()))
    }
}

/// Prints the usage of each entry of a directory, unless only the sum is wanted, and then that of the path itself.
pub async fn usage(store: &Store, report: &Report, path: &StorePath, only_sum: bool) -> anyhow::Result<()> {
    let status = store.status(path).await?;
    if status.kind() == Kind::File {
        return Usage { path: path.to_string(), directory: false, size: status.size, files: 1 }.print(report);
    }
    let prefix = path.prefix();
    let mut total = Usage::new(path.to_string(), true);
    let mut current: Option<Usage> = None;
    let mut objects = pin!(store.objects(path));
    while let Some(object) = objects.try_next().await? {
        total.add(&object);
        let Some(rest) = object.key.strip_prefix(&prefix).filter(|rest| !only_sum && !rest.is_empty()) else {
            continue;
        };
        let (name, is_directory) = rest.split_once('/').map_or((rest, false), |(name, _)| (name, true));
        let entry = Usage::new(format!("{}/{prefix}{name}", path.bucket), is_directory);
        if let Some(done) = current.take_if(|open| open.path != entry.path || open.directory != entry.directory) {
            done.print(report)?;
        }
        current.get_or_insert(entry).add(&object);
    }
    current.iter().chain([&total]).try_for_each(|usage| usage.print(report))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_directory_of_a_tree_is_named_once_before_its_keys() {
        let keys = ["top/", "top/", "top/a", "top/a.b/c", "top/a/", "top/a/b/c", "top/a/b/d", "top/ab/한/e"];
        let found: Vec<_> = keys.windows(2).flat_map(|pair| new_directories(pair[0], pair[1])).collect();
        assert_eq!(found, ["top/a.b", "top/a", "top/a/b", "top/ab", "top/ab/한"]);
    }
}
