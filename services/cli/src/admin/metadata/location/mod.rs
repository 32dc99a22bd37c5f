//! Where backups are kept: in a folder, or in a bucket of another S3 store. Every call here blocks.

mod bucket;
mod folder;
mod s3_client;
mod signature;

use std::fmt;
use std::io::{self, Read, Write};
use std::path::PathBuf;

use anyhow::Context;

use self::bucket::Bucket;
use self::folder::Folder;
pub use self::folder::StagedFile;
use super::catalog::BackupName;

pub type Source = Box<dyn Read + Send>;

/// How to reach an S3 location.
#[derive(clap::Args)]
pub struct S3Args {
    /// The region that S3 requests are signed for.
    #[arg(long, env = "AWS_REGION", default_value = "us-east-1")]
    region: String,
    /// The CA certificates that sign the S3 store's certificate, in PEM form. The default is this system's.
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
}

/// A file that is being written. Nobody sees it until it is finished, and dropping it discards it.
pub trait Upload: Write {
    /// Makes the file durable and visible, and returns its size.
    fn finish(self: Box<Self>) -> io::Result<u64>;
}

/// A flat set of files.
pub trait Location: fmt::Display {
    /// Calls `found` with each file's name and size.
    fn list(&self, found: &mut dyn FnMut(&str, u64)) -> io::Result<()>;
    fn create(&self, file: &str) -> io::Result<Box<dyn Upload>>;
    fn read(&self, file: &str, bytes: u64) -> io::Result<Source>;
    fn delete(&self, file: &str) -> io::Result<()>;
    /// Discards the unfinished uploads that killed processes have left, if `is_abandoned` accepts their names.
    fn discard_uploads(&self, is_abandoned: &dyn Fn(&str) -> bool) -> io::Result<()>;
}

/// Opens `http(s)://HOST/BUCKET/PREFIX`, or else a folder.
pub fn open(text: &str, options: &S3Args) -> anyhow::Result<Box<dyn Location>> {
    Ok(match text.contains("://") {
        true => Box::new(Bucket::open(text, &options.region, options.ca_file.as_deref())?),
        false => Box::new(Folder::open(text.into())?),
    })
}

/// The complete backups in a location with their sizes, newest first.
pub fn backups(location: &dyn Location) -> anyhow::Result<Vec<(BackupName, u64)>> {
    let mut backups = Vec::new();
    let listed = location.list(&mut |file, bytes| backups.extend(BackupName::of_file(file).map(|name| (name, bytes))));
    listed.with_context(|| format!("cannot list {location}"))?;
    backups.sort_by(|one, other| other.cmp(one));
    Ok(backups)
}
