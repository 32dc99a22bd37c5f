//! `ozone fs mkdir`, `mv` and `rm`. A directory bucket does each in one step. In a flat bucket, a directory is moved or
//! removed key by key.

use anyhow::{Context, bail, ensure};
use futures::TryStreamExt;
use ozone_s3_client::{Error, Request};
use serde_json::json;

use super::path::{Destination, Kind, StorePath, TakenNames};
use super::report::Report;
use super::store::{NO_SUCH_PATH, Store};

/// How many keys of a flat bucket are moved or removed at once. The gateway sends them to OM in batches.
const KEYS_AT_ONCE: usize = 32;
const NOT_EMPTY: &str = "the directory is not empty; -r removes it with all that is in it";

pub async fn make_directory(store: &Store, report: &Report, path: &StorePath, may_exist: bool) -> anyhow::Result<()> {
    path.check_new()?;
    match store.existing(path).await? {
        None => store.make_directory(path).await?,
        Some(Kind::Directory) if may_exist => {}
        Some(Kind::Directory) => bail!("the directory exists already"),
        Some(Kind::File) => bail!("a file has that name"),
    }
    report.json(&json!({"path": path.to_string(), "directory": true}))
}

#[derive(clap::Args)]
pub struct RemoveArgs {
    /// Remove directories with all that is in them. Without this, a directory must be empty.
    #[arg(short, long, short_alias = 'R')]
    recursive: bool,
    /// Accept a path that does not exist.
    #[arg(short, long)]
    force: bool,
    #[arg(required = true, value_name = "BUCKET/PATH")]
    paths: Vec<StorePath>,
}

impl RemoveArgs {
    pub async fn run(&self, store: &Store, report: &Report) -> anyhow::Result<()> {
        report.for_each(&self.paths, async |path| self.remove(store, report, path).await).await
    }

    async fn remove(&self, store: &Store, report: &Report, path: &StorePath) -> anyhow::Result<()> {
        // This also stops `rm -r BUCKET/$NAME` if the variable is empty.
        ensure!(!path.is_root(), "it is a whole bucket; name the entries that are to be removed");
        let Some(status) = store.find(path).await? else {
            ensure!(self.force, NO_SUCH_PATH);
            return Ok(());
        };
        let is_directory = status.kind() == Kind::Directory;
        let key = if is_directory { path.prefix() } else { path.key.clone() };
        let delete = Request::delete(&path.bucket, &key);
        if !status.is_in_flat_bucket() {
            let mode = if self.recursive && is_directory { "recursive" } else { "" };
            match store.send(&delete.query("x-ozone-remove", mode)).await {
                Err(error) if error.code() == Some("DirectoryNotEmpty") => bail!(NOT_EMPTY),
                // The path was there a moment ago, so this may be the repeat of a request whose answer was lost.
                Err(error) if error.code() == Some("NoSuchKey") => {}
                answer => drop(answer?),
            }
        } else if is_directory && self.recursive {
            remove_keys(store, report, path).await?;
        } else {
            if is_directory {
                let first = store.s3.list(&path.bucket, &key).in_pages_of(2).next_page().await?;
                ensure!(first.iter().flatten().all(|object| object.key == key && object.size == 0), NOT_EMPTY);
            }
            store.send(&delete).await?;
        }
        report.json(&json!({"path": path.to_string(), "directory": is_directory}))
    }
}

async fn remove_keys(store: &Store, report: &Report, directory: &StorePath) -> anyhow::Result<()> {
    let bucket = &directory.bucket;
    let failures_before = report.failures();
    let remove = async |key: String| {
        let removed = store.send(&Request::delete(bucket, &key)).await;
        report.judge(format!("{bucket}/{key}"), removed.map(drop).map_err(Error::into))
    };
    store.objects(directory).try_for_each_concurrent(KEYS_AT_ONCE, |object| remove(object.key)).await?;
    ensure!(report.failures() == failures_before, "some of its files are left");
    Ok(())
}

/// The flags that say what a copy or a move does with a target that exists.
#[derive(clap::Args)]
pub struct TargetArgs {
    /// Keep the files that exist at the target, and pass over their sources.
    #[arg(short, long)]
    pub no_clobber: bool,
    /// Replace the files that exist at the target. This is the default.
    #[arg(short, long, conflicts_with = "no_clobber")]
    force: bool,
    /// Give the source the target's name, even if the target is a directory.
    #[arg(short = 'T', long)]
    no_target_directory: bool,
}

impl TargetArgs {
    pub fn destination(&self, existing: Option<Kind>, has_slash: bool, sources: usize) -> Destination {
        let no_target_directory = self.no_target_directory;
        Destination { existing, has_slash, has_several_sources: sources > 1, no_target_directory }
    }
}

#[derive(clap::Args)]
pub struct MoveArgs {
    #[command(flatten)]
    existing: TargetArgs,
    #[arg(required = true, value_name = "BUCKET/PATH")]
    sources: Vec<StorePath>,
    /// The new name, or the directory to move into. It must be in the same bucket.
    target: StorePath,
}

impl MoveArgs {
    pub async fn run(&self, store: &Store, report: &Report) -> anyhow::Result<()> {
        let Self { sources, target, .. } = self;
        target.check_new().with_context(|| target.to_string())?;
        let existing = store.existing(target).await.with_context(|| target.to_string())?;
        let destination = self.existing.destination(existing, target.has_slash, sources.len());
        let mut names = TakenNames::default();
        report
            .for_each(sources, async |source| self.move_one(store, report, source, &destination, &mut names).await)
            .await
    }

    async fn move_one(
        &self,
        store: &Store,
        report: &Report,
        source: &StorePath,
        destination: &Destination,
        names: &mut TakenNames,
    ) -> anyhow::Result<()> {
        let bucket = &source.bucket;
        let keeps_target = self.existing.no_clobber;
        ensure!(*bucket == self.target.bucket, "a move stays within its bucket; copy with `get` and `put`");
        ensure!(!source.is_root(), "it is a whole bucket, which cannot be moved");
        let status = store.status(source).await?;
        let target = match destination.contains(status.kind())? {
            true => self.target.join(names.take(source.name())?),
            false => self.target.clone(),
        };
        target.check_new()?;
        ensure!(target.key != source.key, "the source and the target are the same");
        let existing = store.existing(&target).await?;
        let moved = match (status.kind(), existing) {
            (_, Some(_)) if keeps_target && !destination.no_target_directory => false,
            (Kind::File, Some(Kind::Directory)) => bail!("{target} is a directory"),
            (Kind::File, _) => store.rename(bucket, &source.key, &target.key, keeps_target).await?,
            (Kind::Directory, _) if target.prefix().starts_with(&source.prefix()) => {
                bail!("a directory cannot move into itself")
            }
            (Kind::Directory, None) if !status.is_in_flat_bucket() => {
                store.rename(bucket, &source.prefix(), &target.prefix(), false).await?
            }
            (Kind::Directory, Some(_)) if !status.is_in_flat_bucket() || !destination.no_target_directory => {
                bail!("{target} exists already")
            }
            (Kind::Directory, _) => move_keys(store, report, source, &target, keeps_target).await.map(|()| true)?,
        };
        let is_atomic = status.kind() == Kind::File || !status.is_in_flat_bucket();
        report.json(&json!({"from": source.to_string(), "to": target.to_string(), "moved": moved, "atomic": is_atomic}))
    }
}

async fn move_keys(
    store: &Store,
    report: &Report,
    source: &StorePath,
    target: &StorePath,
    keeps_target: bool,
) -> anyhow::Result<()> {
    let bucket = &source.bucket;
    let [from, to] = [source, target].map(StorePath::prefix);
    // A key could otherwise get the name of one that has not been moved yet, and replace it.
    ensure!(!from.starts_with(&to), "a directory cannot be merged into one that it is in");
    report.note(&format!("note: {bucket} is a flat bucket, so {source} is moved key by key, which is not atomic"));
    let rename = async |key: String| {
        let rest = key.strip_prefix(&from).context("the listing has a key from outside the directory")?;
        store.rename(bucket, &key, &format!("{to}{rest}"), keeps_target).await.map(drop)
    };
    let moved = store.objects(source).try_for_each_concurrent(KEYS_AT_ONCE, |object| rename(object.key)).await;
    match moved {
        // This refusal is about the bucket, so no key has moved.
        Err(error) if error.downcast_ref().and_then(Error::code) == Some("InvalidRequest") => Err(error),
        moved => moved.with_context(|| advice_to_resume(source, target, keeps_target)),
    }
}

fn advice_to_resume(source: &StorePath, target: &StorePath, keeps_target: bool) -> String {
    let flags = if keeps_target { "-n -T" } else { "-T" };
    format!("the move has stopped, and `mv {flags} {source}/ {target}` moves the rest")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_advice_for_a_stopped_move_keeps_the_files_that_the_move_would_have_kept() {
        let [source, target] = ["logs/a", "logs/b"].map(|text| text.parse().unwrap());
        assert!(advice_to_resume(&source, &target, true).contains("`mv -n -T logs/a/ logs/b`"));
        assert!(advice_to_resume(&source, &target, false).contains("`mv -T logs/a/ logs/b`"));
    }
}
