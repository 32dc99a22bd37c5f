//! `ozone fs get` and `cat`: finds the objects, and the local path that each gets.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use futures::{TryStreamExt, future};
use ozone_core::node::blocking;
use ozone_s3_client::ListedObject;

use super::change::TargetArgs;
use super::download::{Downloader, Object, Sink};
use super::folder::{PartialFile, make_directories, make_way};
use super::path::{Destination, Kind, StorePath, TakenNames};
use super::store::Status;
use super::transfer::{TransferArgs, Transfers};

#[derive(clap::Args)]
pub struct GetArgs {
    #[command(flatten)]
    pub transfer: TransferArgs,
    #[command(flatten)]
    existing: TargetArgs,
    /// The sources as BUCKET/PATH, and then the local target, or - for standard output. A lone source goes into the
    /// current directory.
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

fn object_at<'a>(path: &'a StorePath, status: &'a Status) -> Object<'a> {
    Object { bucket: &path.bucket, key: &path.key, size: status.size, etag: &status.etag }
}

/// Writes files one after the other into a sink that takes its bytes in order.
pub async fn concatenate(transfers: &Transfers<'_>, sources: &[StorePath], sink: Sink) -> anyhow::Result<()> {
    let write = async |source: &StorePath| {
        let status = transfers.store.status(source).await?;
        ensure!(status.kind() == Kind::File, "it is a directory");
        let size = Downloader { transfers, object: object_at(source, &status), sink: sink.clone() }.run().await?;
        transfers.report.copied(size);
        Ok(())
    };
    transfers.report.for_each(sources, write).await
}

impl GetArgs {
    fn sources_and_target(&self) -> (&[PathBuf], &Path) {
        match self.paths.split_last() {
            Some((target, sources)) if !sources.is_empty() => (sources, target),
            _ => (&self.paths, Path::new(".")),
        }
    }

    pub fn writes_to_stdout(&self) -> bool {
        self.sources_and_target().1 == "-"
    }

    /// Fails with a message for a source that is no path in the store.
    pub fn sources(&self) -> Result<Vec<StorePath>, String> {
        let parse = |source: &PathBuf| source.to_str().ok_or("a path in the store must be UTF-8")?.parse();
        self.sources_and_target().0.iter().map(parse).collect()
    }

    pub async fn run(&self, transfers: &Transfers<'_>, sources: &[StorePath]) -> anyhow::Result<()> {
        let target = self.sources_and_target().1;
        let report = transfers.report;
        if self.writes_to_stdout() {
            return concatenate(transfers, sources, Sink::Stdout).await;
        }
        let found = fs::metadata(target).ok();
        // A rename would put a file in the place of a pipe, or of a device such as /dev/null.
        if found.as_ref().is_some_and(|found| !found.is_file() && !found.is_dir()) {
            let path = target.to_owned();
            let file = blocking(|| File::options().write(true).open(path)).await;
            let file = file.with_context(|| format!("cannot write {}", target.display()))?;
            concatenate(transfers, sources, Sink::Stream(Arc::new(file))).await?;
            return report.print_totals();
        }
        let existing = found.map(|found| if found.is_dir() { Kind::Directory } else { Kind::File });
        let has_slash = target.as_os_str().as_encoded_bytes().ends_with(b"/");
        let destination = self.existing.destination(existing, has_slash, sources.len());
        let mut names = TakenNames::default();
        report.for_each(sources, async |source| self.get(transfers, source, &destination, &mut names).await).await?;
        report.print_totals()
    }

    async fn get(
        &self,
        transfers: &Transfers<'_>,
        source: &StorePath,
        destination: &Destination,
        names: &mut TakenNames,
    ) -> anyhow::Result<()> {
        let target = self.sources_and_target().1;
        let status = transfers.store.status(source).await?;
        let is_inside = destination.contains(status.kind())?;
        if is_inside || status.kind() == Kind::Directory {
            fs::create_dir_all(target).with_context(|| format!("cannot make {}", target.display()))?;
        }
        let path = match status.kind() {
            Kind::File if is_inside => make_way(target, names.take(source.name())?)?,
            Kind::Directory if is_inside => make_directories(target, names.take(source.name())?)?,
            // The user has named this path, so a symbolic link there is followed, as `cp` follows it.
            Kind::File if destination.existing.is_some() => fs::canonicalize(target)?,
            _ => target.to_owned(),
        };
        if status.kind() == Kind::Directory {
            return self.get_tree(transfers, source, &path).await;
        }
        transfers.report.expect(status.size)?;
        self.get_file(transfers, object_at(source, &status), path).await
    }

    async fn get_tree(&self, transfers: &Transfers<'_>, source: &StorePath, root: &Path) -> anyhow::Result<()> {
        let Transfers { store, report, jobs, .. } = *transfers;
        if report.shows_progress() {
            let add = |sum: u64, object: ListedObject| future::ok(sum.saturating_add(object.size));
            report.expect(store.objects(source).try_fold(0, add).await?)?;
        }
        let bucket = &source.bucket;
        let prefix = source.prefix();
        let get = async |ListedObject { key, size, etag, .. }: &ListedObject| {
            let relative = key.strip_prefix(&prefix).context("the listing has a key from outside the directory")?;
            if !key.ends_with('/') {
                let object = Object { bucket, key, size: *size, etag };
                return self.get_file(transfers, object, make_way(root, relative)?).await;
            }
            ensure!(*size == 0, "it has bytes, but no file can have a name that ends in a slash");
            relative.strip_suffix('/').map(|directory| make_directories(root, directory)).transpose().map(drop)
        };
        let get = &get;
        let judge =
            |object: ListedObject| async move { report.judge(format!("{bucket}/{}", object.key), get(&object).await) };
        store.objects(source).try_for_each_concurrent(jobs, judge).await
    }

    async fn get_file(&self, transfers: &Transfers<'_>, object: Object<'_>, path: PathBuf) -> anyhow::Result<()> {
        let keeps_target = self.existing.no_clobber;
        if keeps_target && fs::symlink_metadata(&path).is_ok() {
            transfers.report.skipped(object.size);
            return Ok(());
        }
        let (partial, file) = PartialFile::create(&path)?;
        let file = Arc::new(file);
        let size = Downloader { transfers, object, sink: Sink::File(file.clone()) }.run().await?;
        match blocking(move || partial.finish(&file, keeps_target)).await? {
            true => transfers.report.copied(size),
            false => transfers.report.skipped(0),
        }
        Ok(())
    }
}
