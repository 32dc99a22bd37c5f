//! `ozone admin metadata`.

mod attachments;
mod backup;
mod catalog;
mod encryption;
mod holds;
mod location;
mod orphans;
mod restore;
mod source;

use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::Subcommand;
use ozone_client::Cluster;
use serde_json::{Value, json};

use self::location::S3Args;
use crate::output::{Output, details, table, text_or_null, timestamp};

#[derive(Subcommand)]
pub enum Command {
    /// Back up the metadata of OM and SCM, with the snapshots. Restoring it needs the cluster's master key.
    Backup {
        #[command(flatten)]
        args: Box<backup::Args>,
        #[command(flatten)]
        result: ResultFile,
    },
    /// Restore OM, SCM or both from a backup. A service is restored only if all its members are running on empty disks.
    Restore {
        #[command(flatten)]
        source: Box<source::Args>,
        #[command(flatten)]
        result: ResultFile,
    },
    #[command(flatten)]
    Offline(OfflineCommand),
    /// List the holds that keep the data of backed-up objects from being deleted.
    Holds,
    /// End a hold early. Objects that were deleted since its backup then lose their data.
    Release { hold: String },
    /// Count the orphaned blocks, which no object refers to, after a restore of OM or a recovery of SCM. Also check the
    /// reference counts of shared blocks, and exit with 1 if a count is wrong.
    Orphans {
        /// Delete the orphaned blocks. Restoring a newer backup can then no longer bring their objects back.
        #[arg(long)]
        delete: bool,
    },
}

/// The commands that need no cluster.
#[derive(Subcommand)]
pub enum OfflineCommand {
    /// List the backups in a folder or an S3 URL, newest first.
    List {
        location: String,
        #[command(flatten)]
        s3: S3Args,
    },
    /// Check that an encrypted backup is whole and that the key fits, and list its attached files.
    #[command(mut_arg("key_file", |argument| argument.required(true)))]
    Verify {
        #[command(flatten)]
        source: Box<source::Args>,
        /// Write the attached files into this folder.
        #[arg(long, value_name = "DIR")]
        unpack: Option<PathBuf>,
        #[command(flatten)]
        result: ResultFile,
    },
}

/// Where the operator's pods leave their result.
#[derive(clap::Args)]
pub struct ResultFile {
    /// Also write the JSON to this file.
    #[arg(long, value_name = "FILE")]
    write_to: Option<PathBuf>,
}

impl ResultFile {
    fn show(&self, output: Output, value: &Value, render: impl FnOnce(&Value) -> String) -> anyhow::Result<()> {
        if let Some(path) = &self.write_to {
            std::fs::write(path, value.to_string()).with_context(|| format!("cannot write {}", path.display()))?;
        }
        output.show(value, render)
    }
}

fn verify(source: &source::Args, unpack: Option<&Path>) -> anyhow::Result<Value> {
    let backup = source.open()?;
    unpack.map_or(Ok(()), |folder| backup.attachments.unpack(folder))?;
    let key_id = &backup.contents.header.master_key_id;
    Ok(json!({
        "name": backup.name,
        "created": timestamp(backup.contents.header.created_at_ms),
        "cluster_id": backup.contents.header.cluster_id,
        "holds_scm": backup.contents.has_scm,
        "master_key_id": text_or_null(key_id),
        "holds_master_key": (!key_id.is_empty()).then(|| backup.attachments.has_master_key(key_id)),
        "attached": backup.attachments.names(),
    }))
}

impl OfflineCommand {
    pub fn run(&self, output: Output) -> anyhow::Result<()> {
        match self {
            Self::List { location, s3 } => {
                let backups = location::backups(&*location::open(location, s3)?)?.into_iter();
                let list = backups.map(|(name, bytes)| json!({"name": name.to_string(), "bytes": bytes})).collect();
                output.show(&list, |list| table(list, &["name", "bytes"]))
            }
            Self::Verify { source, unpack, result } => {
                let fields =
                    ["name", "created", "cluster_id", "holds_scm", "master_key_id", "holds_master_key", "attached"];
                result.show(output, &verify(source, unpack.as_deref())?, |value| details(value, &fields))
            }
        }
    }
}

impl Command {
    /// The command, if it must run without a connection to a cluster, which may be lost.
    pub fn offline(&self) -> Option<&OfflineCommand> {
        if let Self::Offline(command) = self { Some(command) } else { None }
    }

    pub async fn run(self, cluster: &Cluster, output: Output) -> anyhow::Result<()> {
        match self {
            Self::Backup { args, result } => {
                args.run(cluster).await?.map_or(Ok(()), |outcome| result.show(output, &outcome, backup::render))
            }
            Self::Restore { source, result } => {
                result.show(output, &restore::run(cluster, source.open()?).await?, restore::render)
            }
            Self::Offline(command) => command.run(output),
            Self::Holds => output.show(&holds::list(cluster).await?, |list| table(list, &["name", "since", "until"])),
            Self::Release { hold } => {
                output.show(&holds::release(cluster, &hold).await?, |_| format!("Released {hold}."))
            }
            Self::Orphans { delete } => orphans::report_orphans(cluster.om().orphans(delete).await?, delete, output),
        }
    }
}
