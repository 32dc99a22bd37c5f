//! `ozone admin encryption`.

use std::path::{Path, PathBuf};

use anyhow::ensure;
use clap::Subcommand;
use ozone_client::Cluster;
use ozone_core::master_key::{MasterKey, MasterKeys};
use ozone_core::version::Feature;
use ozone_proto::{HeldMasterKeys, KeyringStatus, Refusal};
use serde_json::{Value, json};

use super::{encryption_name, wait_until};
use crate::exit::ExitError;
use crate::local::Layout;
use crate::master_key_file::LockedFile;
use crate::output::{Output, details, table, text_or_null, timestamp};

#[derive(Subcommand)]
pub enum Command {
    /// Show the id of the master key in use, and which OMs have it.
    Status,
    /// Add a new master key to its file. OM moves to it once every OM has it. On Kubernetes, edit the OzoneCluster
    /// instead.
    Rotate {
        /// The file that the OMs read, if this is not a local cluster. Copy it to each OM that has its own.
        #[arg(long, value_name = "FILE")]
        master_key_file: Option<PathBuf>,
        /// Wait until the new key is in use.
        #[arg(long)]
        wait: bool,
    },
    /// Move to a new master key although the one in use is lost. This works only while the OMs still run.
    ReplaceLostKey {
        /// The id of the last key in the OMs' files, which `status` shows as the next key.
        next_key_id: String,
    },
}

impl Command {
    pub async fn run(self, cluster: &Cluster, dir: Option<&Path>, output: Output) -> anyhow::Result<()> {
        match self {
            Self::Status => show_status(cluster, output).await,
            Self::Rotate { master_key_file, wait } => {
                let path = match (master_key_file, dir) {
                    (Some(path), _) => path,
                    (None, Some(dir)) => Layout::load(dir)?.master_key_file(),
                    (None, None) => {
                        let advice = "on Kubernetes, raise spec.rotation.masterKey of the OzoneCluster; elsewhere, \
                                      name the OMs' file with --master-key-file";
                        return Err(ExitError::Usage(advice.to_owned()).into());
                    }
                };
                rotate(cluster, &path, wait, output).await
            }
            Self::ReplaceLostKey { next_key_id } => {
                cluster.om().replace_lost_master_key(&next_key_id).await?;
                show_status(cluster, output).await
            }
        }
    }
}

/// Adds a key to the file, and returns its id.
async fn add_key(cluster: &Cluster, path: &Path) -> anyhow::Result<String> {
    cluster.om().require(Feature::ENCRYPTION).await?;
    let in_use = cluster.om().keyring().await?.key_id;
    let file = LockedFile::open(path)?;
    let mut keys = file.read()?;
    ensure!(
        in_use.is_empty() || keys.find(&in_use).is_some(),
        "{} lacks the master key {in_use}, which is in use; nothing was changed",
        path.display()
    );
    let key = MasterKey::generate();
    let id = key.id().to_owned();
    keys.push(key)?;
    file.write(&keys)?;
    Ok(id)
}

/// Whether the key in use is the one with this id, or a later one from another rotation.
fn has_reached(keys: &MasterKeys, id: &str, in_use: &str) -> bool {
    keys.iter().skip_while(|key| key.id() != id).any(|key| key.id() == in_use)
}

async fn rotate(cluster: &Cluster, path: &Path, wait: bool, output: Output) -> anyhow::Result<()> {
    let id = add_key(cluster, path).await?;
    if wait {
        wait_until(async || {
            let status = cluster.om().keyring().await.map_err(|refusal| refusal.to_string())?;
            let keys = MasterKeys::read(path).map_err(|error| error.to_string())?;
            match has_reached(&keys, &id, &status.key_id) {
                true => Ok(()),
                false if status.waiting_for.is_empty() => Err(format!("the leader of OM does not have the key {id}")),
                false => Err(status.waiting_for),
            }
        })
        .await;
    }
    output.show(&json!({"key_id": id, "in_use": wait, "file": path.to_string_lossy()}), |_| {
        let state = if wait { "is in use" } else { "comes into use once every OM has it" };
        format!("The master key {id} {state}. Back up {} now: earlier copies lack this key.", path.display())
    })
}

fn describe_member(name: &str, answer: &Result<HeldMasterKeys, Refusal>, status: &KeyringStatus) -> Value {
    let has = |id: &String| answer.as_ref().ok().filter(|_| !id.is_empty()).map(|held| held.in_file.contains(id));
    json!({"name": name, "answers": answer.is_ok(), "has_key": has(&status.key_id), "has_next_key": has(&status.next_key_id)})
}

async fn show_status(cluster: &Cluster, output: Output) -> anyhow::Result<()> {
    let status = cluster.om().keyring().await?;
    let members = cluster.om().master_keys().await;
    let has_key = !status.key_id.is_empty();
    let value = json!({
        "key_id": text_or_null(&status.key_id),
        "in_use_since": has_key.then(|| timestamp(status.since_ms)),
        "cluster_keys": status.cluster_keys,
        "default_encryption": encryption_name(status.default_encryption()).unwrap_or("none"),
        "secret_keys_wrapped": has_key && !status.has_plain_secrets,
        "next_key_id": text_or_null(&status.next_key_id),
        "waiting_for": text_or_null(&status.waiting_for),
        "members": Value::from_iter(members.iter().map(|(name, answer)| describe_member(name, answer, &status))),
    });
    output.show(&value, |value| {
        let always = ["key_id", "in_use_since", "cluster_keys", "default_encryption", "secret_keys_wrapped"];
        let pending = ["next_key_id", "waiting_for"].into_iter().filter(|field| !value[field].is_null());
        let members = table(&value["members"], &["name", "answers", "has_key", "has_next_key"]);
        format!("{}\n\n{members}", details(value, &Vec::from_iter(always.into_iter().chain(pending))))
    })
}
