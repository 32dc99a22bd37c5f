//! What all parts of one import share.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use ozone_client::Cluster;
use ozone_s3_client::S3Client;
use tokio::sync::Semaphore;

use super::report::Report;

/// How far the clocks of two stores are assumed to differ at most. S3 allows a client's as much.
pub const MAX_CLOCK_SKEW: Duration = Duration::from_mins(15);

/// What to do with a bucket's policy, ACL and other settings.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum SettingsMode {
    /// Put the settings that the bucket here lacks, and keep those that it has.
    Add,
    /// Make the settings here the same as at the source.
    Replace,
    /// Copy only objects.
    Skip,
}

#[derive(clap::Args)]
pub struct Options {
    /// Copy only the objects whose keys start with this.
    #[arg(long, value_name = "P", default_value = "", hide_default_value = true)]
    pub prefix: String,
    /// The user who owns the buckets here. The default is the user whose keys write them.
    #[arg(long, value_name = "USER")]
    pub owner: Option<String>,
    /// Say what would be copied and what cannot be, and write nothing.
    #[arg(long)]
    pub dry_run: bool,
    /// Compare the tags, ACL and lock of every version and the metadata of every object, and not only of those whose listing shows a change.
    #[arg(long)]
    pub recheck: bool,
    /// Also replace the objects that applications have written here.
    #[arg(long)]
    pub overwrite: bool,
    /// Leave out a noncurrent version that the source refuses to give, and go on with the newer ones. No later run can
    /// add it.
    #[arg(long)]
    pub skip_unreadable_versions: bool,
    /// What to do with each bucket's policy, ACL, versioning, lock, lifecycle rules and other settings.
    #[arg(long, value_name = "MODE", value_enum, default_value = "add", ignore_case = true)]
    pub settings: SettingsMode,
    /// How many objects or parts are copied at once.
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = clap::value_parser!(u16).range(1..=256))]
    pub jobs: u16,
}

pub struct Run {
    pub source: S3Client,
    pub target: S3Client,
    /// The user whose keys write to the target, if the target shows that.
    pub caller: Option<String>,
    /// The cluster is connected only if the options name an owner, and the command can reach it.
    pub cluster: Option<Cluster>,
    pub options: Options,
    pub report: Report,
    /// The target has turned out to have too few datanodes for the erasure code of the cold classes.
    pub lacks_cold_classes: Cell<bool>,
    /// Each transfer of an object or a part holds one permit.
    pub transfers: Semaphore,
    /// The bytes that have been read from the source, including those of repeated transfers.
    pub read_bytes: Arc<AtomicU64>,
}
