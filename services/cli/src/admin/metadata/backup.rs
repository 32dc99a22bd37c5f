//! `ozone admin metadata backup`: to a plain file, or encrypted to a location, which is then pruned.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::value_parser;
use ozone_client::Cluster;
use ozone_core::clock::now_ms;
use ozone_core::node::stop_on_signal;
use ozone_proto::BackupHeader;
use serde_json::{Value, json};

use super::attachments::Attachments;
use super::catalog::{self, BackupName, hold_name};
use super::encryption::{Encryptor, Key};
use super::holds::{self, Hold};
use super::location::{self, Location, S3Args, StagedFile, Upload};
use crate::admin::backup_file::{self, Contents};
use crate::admin::parse_duration;
use crate::output::{details, text_or_null, timestamp};

/// The most names in a result. It has to fit in the 4 KiB of a pod's termination message.
const NAMES_SHOWN: usize = 20;

#[derive(clap::Args)]
pub struct Args {
    /// The file to write, or `-` for standard output. It is not encrypted.
    #[arg(required_unless_present = "to", conflicts_with_all = ["to", "key_file", "keep", "attach"])]
    file: Option<PathBuf>,
    /// Add an encrypted backup to a folder, or to https://HOST/BUCKET/PREFIX with the keys in AWS_ACCESS_KEY_ID and
    /// AWS_SECRET_ACCESS_KEY.
    #[arg(long, value_name = "LOCATION", requires = "key_file")]
    to: Option<String>,
    /// The file with the passphrase or key to encrypt with, of at least 16 characters.
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// The start of the backup's name.
    #[arg(long, value_name = "NAME", default_value = "metadata", value_parser = catalog::parse_series)]
    series: String,
    /// Once the backup is complete, delete the oldest of this cluster and series, so that this many are left.
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1000))]
    keep: Option<u16>,
    /// Keep the data of the backup's objects for this long, even if they are deleted.
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = parse_duration)]
    hold: Duration,
    /// Put this file into the backup too, or the files in this folder. Use it for the cluster's keys.
    #[arg(long, value_name = "PATH")]
    attach: Vec<PathBuf>,
    #[command(flatten)]
    s3: S3Args,
    /// The time in the backup's name.
    #[arg(long, hide = true, value_parser = catalog::parse_stamp)]
    stamp: Option<String>,
}

fn describe(contents: &Contents, bytes: u64, attachments: &Attachments) -> Value {
    let key_id = &contents.header.master_key_id;
    json!({
        "created": timestamp(contents.header.created_at_ms),
        "bytes": bytes,
        "holds_scm": contents.has_scm,
        "master_key_id": text_or_null(key_id),
        "holds_master_key": (!key_id.is_empty()).then(|| attachments.has_master_key(key_id)),
    })
}

pub fn render(outcome: &Value) -> String {
    let fields =
        ["name", "created", "bytes", "holds_scm", "master_key_id", "holds_master_key", "held_until", "kept", "pruned"];
    details(outcome, &Vec::from_iter(fields.into_iter().filter(|field| !outcome[field].is_null())))
}

/// Writes a backup to `path`. An earlier backup at that path is replaced only once the new one is complete.
async fn write_file(cluster: &Cluster, hold: &mut Hold<'_>, path: &Path) -> anyhow::Result<Value> {
    let write_error = || format!("cannot write {}", path.display());
    ensure!(!path.exists() || path.is_file(), "{} is not a plain file; `-` is standard output", path.display());
    let file = Box::new(StagedFile::create(path).with_context(write_error)?);
    let (contents, file) = backup_file::write(cluster, async || hold.place().await, |_| Ok(file)).await?;
    Ok(describe(&contents, file.finish().with_context(write_error)?, &Attachments::default()))
}

/// Deletes the backups that `new` has replaced, with their holds, and records in `outcome` what is left.
async fn prune(
    cluster: &Cluster,
    location: &dyn Location,
    new: &BackupName,
    keep: Option<u16>,
    outcome: &mut Value,
) -> anyhow::Result<()> {
    let present: Vec<_> = location::backups(location)?.into_iter().map(|(name, _)| name).collect();
    ensure!(present.contains(new), "{location} does not list the new backup");
    let surplus = keep.map(|keep| catalog::to_prune(&present, new, keep.into())).unwrap_or_default();
    for old in &surplus {
        // The file goes first, so that no backup is ever offered without its hold.
        location.delete(&old.file()).with_context(|| format!("cannot delete {old}"))?;
        holds::release_if_held(cluster, &hold_name(&old.series, &old.stamp)).await?;
    }
    let kept: Vec<_> = present.iter().filter(|name| name.is_sibling_of(new) && !surplus.contains(name)).collect();
    outcome["pruned"] = json!(surplus.len());
    outcome["kept"] = json!(kept.len());
    outcome["newest"] = kept.iter().take(NAMES_SHOWN).map(ToString::to_string).collect();
    Ok(())
}

impl Args {
    /// Returns the result, or `None` if standard output holds the backup itself.
    pub async fn run(self, cluster: &Cluster) -> anyhow::Result<Option<Value>> {
        let stamp = self.stamp.clone().unwrap_or_else(|| catalog::stamp(now_ms()));
        let mut hold = Hold::new(cluster, hold_name(&self.series, &stamp), self.hold);
        let outcome = match (&self.file, self.to.as_ref().zip(self.key_file.as_ref())) {
            (_, Some((to, key_file))) => self.add_to(cluster, &mut hold, to, key_file, &stamp).await.map(Some),
            (Some(path), _) if path != Path::new("-") => write_file(cluster, &mut hold, path).await.map(Some),
            _ => backup_file::write(cluster, async || hold.place().await, |_| Ok(io::stdout())).await.map(|_| None),
        };
        if outcome.is_err() {
            hold.abandon().await;
        }
        let mut outcome = outcome?;
        if let Some(outcome) = &mut outcome {
            hold.describe(outcome);
        }
        Ok(outcome)
    }

    async fn add_to(
        &self,
        cluster: &Cluster,
        hold: &mut Hold<'_>,
        to: &str,
        key_file: &Path,
        stamp: &str,
    ) -> anyhow::Result<Value> {
        let key = Key::read(key_file)?;
        let attachments = Attachments::gather(&self.attach)?;
        let location = location::open(to, &self.s3)?;
        let write_error = || format!("cannot write to {location}");
        let name_for = |header: &BackupHeader| BackupName {
            stamp: stamp.to_owned(),
            series: self.series.clone(),
            cluster: catalog::cluster_digest(&header.cluster_id),
        };
        let open = |header: &BackupHeader| {
            attachments.check_master_key(&header.master_key_id)?;
            let start = || {
                let mut sink = Encryptor::new(location.create(&name_for(header).file())?, &key)?;
                attachments.write(&mut sink).and_then(|()| sink.flush()).map(|()| sink)
            };
            start().with_context(write_error)
        };
        // A signal must not end the process at once, because the upload and the hold would stay behind.
        let stop = stop_on_signal()?;
        let written = stop.run_until_cancelled(backup_file::write(cluster, async || hold.place().await, open)).await;
        let (contents, sink) = written.context("the backup was stopped by a signal")??;
        let upload = sink.finish().with_context(write_error)?;
        // The last step can take effect and still report a failure. A backup that is listed must have its hold.
        hold.keep();
        let bytes = Upload::finish(upload).with_context(write_error)?;

        // The backup is complete, so nothing from here on makes it fail.
        let name = name_for(&contents.header);
        let mut outcome = describe(&contents, bytes, &attachments);
        outcome["name"] = json!(name.to_string());
        if let Err(error) = prune(cluster, &*location, &name, self.keep, &mut outcome).await {
            eprintln!("warning: older backups were not pruned: {error:#}");
            outcome["pruning_error"] = format!("{error:#}").chars().take(500).collect::<String>().into();
        }
        let is_abandoned =
            |file: &str| BackupName::of_file(file).is_some_and(|old| old.is_sibling_of(&name) && old < name);
        if let Err(error) = location.discard_uploads(&is_abandoned) {
            eprintln!("warning: cannot discard the unfinished uploads of earlier backups: {error}");
        }
        Ok(outcome)
    }
}
