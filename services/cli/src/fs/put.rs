//! `ozone fs put`: finds the local files, and the path that each gets in the store.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use ozone_core::node::blocking;
use walkdir::WalkDir;

use super::change::TargetArgs;
use super::path::{Destination, Kind, StorePath, TakenNames};
use super::transfer::{TransferArgs, Transfers};
use super::upload::Uploader;

#[derive(clap::Args)]
pub struct PutArgs {
    #[command(flatten)]
    pub transfer: TransferArgs,
    #[command(flatten)]
    pub existing: TargetArgs,
    /// Local files and directories, or - for standard input.
    #[arg(required = true, value_name = "LOCAL")]
    sources: Vec<PathBuf>,
    /// The new name, or the directory to copy into.
    #[arg(value_name = "BUCKET/PATH")]
    target: StorePath,
}

#[derive(Debug, PartialEq)]
enum Found {
    File {
        size: u64,
    },
    /// The other directories are made by the files in them.
    EmptyDirectory,
}

/// Walks through a directory, and follows symbolic links unless they lead back to a directory that they are in.
fn walk(root: &Path) -> impl Iterator<Item = (PathBuf, anyhow::Result<Found>)> {
    let classify = |entry: &walkdir::DirEntry| match entry.metadata()? {
        metadata if metadata.is_file() => Ok(Some(Found::File { size: metadata.len() })),
        // The walk itself reports a directory that cannot be read.
        metadata if metadata.is_dir() => {
            let is_empty = fs::read_dir(entry.path()).is_ok_and(|mut entries| entries.next().is_none());
            Ok(is_empty.then_some(Found::EmptyDirectory))
        }
        _ => Err(anyhow!("it is neither a file nor a directory")),
    };
    WalkDir::new(root).follow_links(true).into_iter().filter_map(move |entry| match entry {
        Ok(entry) => classify(&entry).transpose().map(|found| (entry.into_path(), found)),
        Err(error) => {
            let path = error.path().unwrap_or(root).to_owned();
            let cause = error.into_io_error().map_or_else(|| anyhow!("the link leads into a loop"), Into::into);
            Some((path, Err(cause)))
        }
    })
}

fn as_text(path: &Path) -> anyhow::Result<&str> {
    path.to_str().context("its name is not UTF-8, as a key must be")
}

/// The name that a source has in a target directory. As with `cp`, `.` and `DIR/.` have none, so their entries go there.
fn own_name(source: &Path) -> Option<&Path> {
    source.file_name().filter(|_| !source.as_os_str().as_encoded_bytes().ends_with(b"/.")).map(Path::new)
}

impl PutArgs {
    pub async fn run(&self, uploader: &Uploader<'_>) -> anyhow::Result<()> {
        let Self { sources, target, .. } = self;
        let Transfers { store, report, jobs, .. } = uploader.transfers;
        target.check_new().with_context(|| target.to_string())?;
        let existing = store.existing(target).await.with_context(|| target.to_string())?;
        let destination = self.existing.destination(existing, target.has_slash, sources.len());
        if report.shows_progress() {
            let sources = sources.clone();
            let size = |(_, found)| if let Ok(Found::File { size }) = found { Some(size) } else { None };
            let total = move || sources.iter().flat_map(|source| walk(source)).filter_map(size).sum::<u64>();
            // A stream has no size, and gets a spinner in place of the bar.
            if let total @ 1.. = blocking(total).await {
                report.expect(total)?;
            }
        }
        let mut names = TakenNames::default();
        let mut placed = Vec::new();
        for source in sources {
            let place = self.place(source, &destination, &mut names).map(|place| placed.push((source, place)));
            report.judge(source.display(), place)?;
        }
        let put = async |source: &Path, target: StorePath| {
            let may_be_taken = target.key != self.target.key && destination.existing.is_some();
            report.judge(source.display(), put_source(uploader, source, &target, may_be_taken).await)
        };
        // Only the sources that are files run together, so that the walks of many directories keep few files open.
        let (directories, files): (Vec<_>, Vec<_>) = placed.into_iter().partition(|(source, _)| source.is_dir());
        stream::iter(files).map(Ok).try_for_each_concurrent(jobs, |(source, target)| put(source, target)).await?;
        for (source, target) in directories {
            put(source, target).await?;
        }
        report.print_totals()
    }

    fn place(&self, source: &Path, destination: &Destination, names: &mut TakenNames) -> anyhow::Result<StorePath> {
        if source == "-" {
            ensure!(!destination.contains(Kind::File)?, "standard input has no name, so the target must name a file");
            return Ok(self.target.clone());
        }
        let kind = if fs::metadata(source)?.is_dir() { Kind::Directory } else { Kind::File };
        match (destination.contains(kind)?, own_name(source)) {
            (true, Some(name)) => Ok(self.target.join(names.take(as_text(name)?)?)),
            _ => Ok(self.target.clone()),
        }
    }
}

/// `may_be_taken` says that nothing has looked yet at what the target is.
async fn put_source(
    uploader: &Uploader<'_>,
    source: &Path,
    target: &StorePath,
    may_be_taken: bool,
) -> anyhow::Result<()> {
    if source == "-" {
        return uploader.stream(|| Ok(io::stdin()), target).await;
    }
    let metadata = fs::metadata(source)?;
    let existing = if may_be_taken { uploader.transfers.store.existing(target).await? } else { None };
    let source = source.to_owned();
    match existing {
        Some(Kind::File) if metadata.is_dir() => bail!("{target} is a file"),
        Some(Kind::Directory) if !metadata.is_dir() => bail!("{target} is a directory"),
        _ if metadata.is_dir() => put_tree(uploader, &source, target).await,
        _ if metadata.is_file() => uploader.file(source, target).await,
        _ => uploader.stream(|| File::open(source), target).await,
    }
}

async fn put_tree(uploader: &Uploader<'_>, root: &Path, target: &StorePath) -> anyhow::Result<()> {
    let Transfers { store, report, jobs, .. } = uploader.transfers;
    let put = async |path: &Path, found: anyhow::Result<Found>| {
        let found = found?;
        let relative = as_text(path.strip_prefix(root)?)?;
        let target = if relative.is_empty() { target.clone() } else { target.join(relative) };
        match found {
            Found::File { .. } => uploader.file(path.to_owned(), &target).await,
            Found::EmptyDirectory => store.make_directory(&target).await,
        }
    };
    let put = &put;
    let judge = |(path, found): (PathBuf, _)| async move { report.judge(path.display(), put(&path, found).await) };
    stream::iter(walk(root)).map(Ok).try_for_each_concurrent(jobs, judge).await
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn a_walk_follows_links_but_not_into_loops() {
        let root = tempfile::tempdir().unwrap();
        let root = root.path();
        fs::create_dir_all(root.join("a/empty")).unwrap();
        fs::write(root.join("a/file"), "abc").unwrap();
        symlink("..", root.join("a/up")).unwrap();
        symlink("a/file", root.join("link")).unwrap();
        symlink("nowhere", root.join("dangling")).unwrap();
        let mut found: Vec<_> = walk(root).map(|(path, found)| (path, found.ok())).collect();
        found.sort_by(|a, b| a.0.cmp(&b.0));
        let expected = [
            ("a/empty", Some(Found::EmptyDirectory)),
            ("a/file", Some(Found::File { size: 3 })),
            ("a/up", None),
            ("dangling", None),
            ("link", Some(Found::File { size: 3 })),
        ];
        assert_eq!(found, expected.map(|(path, found)| (root.join(path), found)));
    }

    #[test]
    fn a_dot_stands_for_the_entries_of_a_directory() {
        let names = ["a/b", "a/b/", "a/b/.", ".", "..", "/"].map(|source| own_name(Path::new(source))?.to_str());
        assert_eq!(names, [Some("b"), Some("b"), None, None, None, None]);
    }
}
