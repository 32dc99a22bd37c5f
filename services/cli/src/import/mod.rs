//! `ozone import`: copies buckets from another S3 store into this one, through the S3 endpoints of both.
//!
//! An import keeps no state of its own. It finds what is left to do by comparing the two stores, so a run that was
//! killed is resumed by running the command again.

mod acl;
mod bucket;
mod fault;
mod objects;
mod progress;
mod report;
mod run;
mod settings;
mod stores;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use ozone_client::Cluster;
use tokio::sync::Semaphore;

use self::report::Report;
use self::run::{Options, Run};
use self::stores::StoreArgs;
use crate::connect::ClusterArgs;
use crate::output::Output;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    stores: StoreArgs,
    /// The buckets to copy. Without any, all that the source lists are copied.
    #[arg(value_name = "BUCKET", value_parser = parse_bucket)]
    buckets: Vec<String>,
    #[command(flatten)]
    options: Options,
    /// Write everything that is not carried over to this file, as one JSON object a line.
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
}

fn parse_bucket(name: &str) -> Result<String, &'static str> {
    match name.is_empty() || name.contains('/') {
        true => Err("it takes a bucket's name; give a folder with --prefix"),
        false => Ok(name.to_owned()),
    }
}

/// Connects to the cluster, which alone can create a bucket in another user's name. Returns `None` outside it.
async fn connect_for(owner: &str, dir: Option<&Path>) -> anyhow::Result<Option<Cluster>> {
    if dir.is_none() && std::env::var_os("OZONE_SCM").is_none() {
        return Ok(None);
    }
    let cluster = ClusterArgs::connect(dir).await?;
    cluster.om().access_keys(owner).await.with_context(|| format!("{owner} cannot own the buckets"))?;
    Ok(Some(cluster))
}

impl Args {
    pub async fn run(self, dir: Option<&Path>, output: Output) -> anyhow::Result<()> {
        let (source, target) = self.stores.connect(dir).await?;
        let cluster = match &self.options.owner {
            Some(owner) => connect_for(owner, dir).await?,
            None => None,
        };
        let names = match self.buckets.is_empty() {
            true => source.bucket_names().await.context("cannot list the source's buckets; name those to copy")?,
            false => self.buckets,
        };
        ensure!(!names.is_empty(), "the source lists no bucket for this key; check the key, or name the buckets");
        let caller = acl::caller(&target).await.context("cannot find out whose the target's keys are")?;
        let report = Report::new(self.report.as_deref(), self.options.dry_run)?;
        let transfers = Semaphore::new(self.options.jobs.into());
        let options = self.options;
        let run = Run {
            source,
            target,
            caller,
            cluster,
            options,
            report,
            lacks_cold_classes: false.into(),
            transfers,
            read_bytes: Arc::default(),
        };
        let copy_all = async {
            for name in &names {
                bucket::import(&run, name).await;
            }
        };
        progress::show_during(&run, names.len(), copy_all).await?;
        if !run.options.prefix.is_empty() && run.report.has_no_objects() {
            eprintln!("warning: no object was found under --prefix {}", run.options.prefix.escape_debug());
        }
        run.report.finish(output)
    }
}
