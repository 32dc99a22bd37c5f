//! `ozone bucket`.

mod encrypt;
mod rewind;
mod rules;

use anyhow::ensure;
use bytesize::ByteSize;
use clap::builder::BoolishValueParser;
use clap::{ArgAction, Subcommand};
use ozone_client::Cluster;
use ozone_core::limits::ADMIN_USER;
use ozone_core::version::Feature;
use ozone_proto::config_change::Config;
use ozone_proto::write_request::{Operation, SetGrant};
use ozone_proto::{
    Bucket, BucketConfigs, Empty, EncryptionRule, ErasureCode, Layout, ListBucketsRequest, ObjectLock, Quota,
    RetentionMode, Target, Versioning, required,
};
use serde_json::{Value, json};

use super::{as_admin, encryption_name, set_config};
use crate::output::{Output, details, table, text_or_null, timestamp};

const FIELDS: &[&str] =
    &["name", "owner", "layout", "replication", "keys", "bytes", "quota_keys", "quota_bytes", "created", "versioning"];
/// The fields that `info` prints and that `list` has only in its JSON, to keep its table narrow.
const DETAIL_FIELDS: &[&str] = &[
    "noncurrent_versions",
    "noncurrent_bytes",
    "delete_markers",
    "object_lock",
    "default_retention",
    "has_lifecycle",
    "encryption",
    "kms_key",
];
const ACCESS_FIELDS: &[&str] = &["readers", "writers", "public", "other_grants", "has_policy", "plain_snapshot_keys"];

#[derive(Subcommand)]
pub enum Command {
    /// Create a bucket.
    Create {
        name: String,
        /// The user who owns the bucket. The admin may use it too.
        #[arg(long, default_value = ADMIN_USER)]
        owner: String,
        /// Three copies, or an erasure code. Without it, the setting om.default-replication decides.
        #[arg(long, value_parser = ["3", "copies", "rs-3-2", "rs-6-3"], ignore_case = true)]
        replication: Option<String>,
        /// A directory bucket renames or deletes a directory in one step, and cannot keep versions.
        #[arg(long, value_parser = ["flat", "directory"], default_value = "flat", ignore_case = true)]
        layout: String,
    },
    /// List every user's buckets.
    List,
    /// Show a bucket's owner, layout, usage, quota, grants, versioning, lock and encryption.
    Info { name: String },
    /// Set what another user may do in a bucket.
    Grant {
        name: String,
        user: String,
        #[arg(value_parser = ["read", "write", "read-write", "none"], ignore_case = true)]
        access: String,
    },
    /// Let anyone list a bucket and read its objects, without a signature.
    Public {
        name: String,
        #[arg(value_parser = BoolishValueParser::new(), action = ArgAction::Set, value_name = "on|off")]
        public: bool,
    },
    /// Let a bucket keep ordinary objects under .snapshot/. Such a bucket can have no snapshots.
    PlainSnapshotKeys {
        name: String,
        #[arg(value_parser = BoolishValueParser::new(), action = ArgAction::Set, value_name = "on|off")]
        plain: bool,
    },
    /// Limit what a bucket holds. Its owner cannot change such a quota.
    Quota {
        name: String,
        /// The most bytes that the bucket may hold, such as 100GiB. 0 is no limit.
        #[arg(long, value_name = "SIZE", required_unless_present = "keys")]
        bytes: Option<ByteSize>,
        /// The most objects that the bucket may hold. 0 is no limit.
        #[arg(long, value_name = "COUNT")]
        keys: Option<u64>,
    },
    /// Show whether a bucket keeps versions, or enable or suspend that. Versioning cannot be turned off again.
    Versioning {
        name: String,
        #[arg(value_enum, ignore_case = true)]
        change: Option<VersioningChange>,
    },
    /// Make a bucket as it was at an earlier time, by adding versions. No version is removed.
    Rewind(rewind::Args),
    /// Show a bucket's lifecycle rules, and how far OM has come with them.
    Lifecycle { name: String },
    /// Encrypt a bucket's new objects, and rewrite its unencrypted ones in the background.
    Encrypt(encrypt::Args),
    /// Delete an empty bucket.
    Delete { name: String },
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum VersioningChange {
    #[value(aliases = ["enabled", "on"])]
    Enable,
    #[value(alias = "suspended")]
    Suspend,
}

/// Gives the default retention as `COMPLIANCE for 30 days`, if the lock has one.
fn default_retention(lock: &ObjectLock) -> Option<String> {
    let (count, unit) = if lock.default_years > 0 { (lock.default_years, "year") } else { (lock.default_days, "day") };
    let plural = if count == 1 { "" } else { "s" };
    let mode = lock.default_mode();
    (mode != RetentionMode::Unspecified).then(|| format!("{} for {count} {unit}{plural}", mode.name()))
}

/// `own_encryption` is the bucket's own default. What the bucket's field holds depends on the call that gave it.
fn describe(bucket: &Bucket, own_encryption: Option<&EncryptionRule>) -> Value {
    let Bucket { name, owner, key_count, used_bytes, upload_bytes, snapshot_bytes, created_at_ms, quota, .. } = bucket;
    let quota = quota.unwrap_or_default();
    let [quota_keys, quota_bytes] = [quota.keys, quota.bytes].map(|limit| (limit != 0).then_some(limit));
    json!({
        "name": name,
        "owner": owner,
        "layout": bucket.layout().name().to_lowercase(),
        "replication": bucket.code().name(),
        "keys": key_count,
        "bytes": used_bytes,
        "upload_bytes": upload_bytes,
        "snapshot_bytes": snapshot_bytes,
        "plain_snapshot_keys": bucket.plain_snapshot_keys,
        "quota_keys": quota_keys,
        "quota_bytes": quota_bytes,
        "created": timestamp(*created_at_ms),
        "versioning": bucket.versioning().name().to_lowercase(),
        "noncurrent_versions": bucket.noncurrent_versions,
        "noncurrent_bytes": bucket.noncurrent_bytes,
        "delete_markers": bucket.delete_markers,
        "object_lock": bucket.object_lock.is_some(),
        "default_retention": bucket.object_lock.as_ref().and_then(default_retention),
        "has_lifecycle": bucket.has_lifecycle,
        "own_encryption": own_encryption.and_then(|rule| encryption_name(rule.kind())),
    })
}

/// Resolves the value of `--replication`. A number of copies is accepted only if it equals the cluster's replication
/// factor.
async fn resolve_replication(cluster: &Cluster, wanted: &str) -> anyhow::Result<ErasureCode> {
    if let Some(code) = ErasureCode::named(wanted) {
        return Ok(code);
    }
    let kept = cluster.scm().overview().await?.replication_factor.to_string();
    ensure!(kept == wanted, "this cluster keeps {kept} of each object, not {wanted} (see scm.replication-factor)");
    Ok(ErasureCode::None)
}

impl Command {
    pub async fn run(self, cluster: &Cluster, output: Output) -> anyhow::Result<()> {
        let om = cluster.om();
        let show = async |name: &str| {
            let bucket = om.bucket(as_admin(name, "")).await?;
            let configs = match om.has_feature(Feature::POLICIES).await? {
                true => om.bucket_configs(as_admin(name, "")).await?,
                false => BucketConfigs::default(),
            };
            let mut value = describe(&bucket, configs.encryption.as_ref());
            let encryption = bucket.encryption.unwrap_or_default();
            value["encryption"] = json!(encryption_name(encryption.kind()));
            value["kms_key"] = text_or_null(&encryption.kms_key);
            let access = om.bucket_access(as_admin(name, "")).await?;
            value["readers"] = json!(access.readers);
            value["writers"] = json!(access.writers);
            value["public"] = json!(access.public_read);
            value["other_grants"] = json!(access.others.len());
            value["has_policy"] = json!(!configs.policy.is_empty());
            output.show(&value, |value| details(value, &[FIELDS, DETAIL_FIELDS, ACCESS_FIELDS].concat()))
        };
        let change = async |name: &str, operation| {
            om.write(as_admin(name, ""), operation).await?;
            show(name).await
        };
        match self {
            Self::Create { name, owner, replication, layout } => {
                let code = match replication {
                    Some(wanted) => Some(resolve_replication(cluster, &wanted).await?),
                    None => None,
                };
                let layout = if layout.eq_ignore_ascii_case("directory") { Layout::Directory } else { Layout::Flat };
                om.create_bucket(Target { actor: owner, ..as_admin(&name, "") }, code, layout).await?;
                show(&name).await
            }
            Self::List => {
                let mut request =
                    ListBucketsRequest { actor: ADMIN_USER.to_owned(), all_owners: true, ..Default::default() };
                let mut all = Vec::new();
                loop {
                    let page = om.list_buckets(request.clone()).await?;
                    let last = page.buckets.last().map(|bucket| bucket.name.clone());
                    all.extend(page.buckets.iter().map(|bucket| describe(bucket, bucket.encryption.as_ref())));
                    if !page.truncated {
                        return output.show(&all.into(), |list| table(list, FIELDS));
                    }
                    request.after = required(last, "buckets")?;
                }
            }
            Self::Info { name } | Self::Versioning { name, change: None } => show(&name).await,
            Self::Grant { name, user, access } => {
                let [read, write] = ["read", "write"].map(|word| access.to_ascii_lowercase().contains(word));
                change(&name, Operation::SetGrant(SetGrant { user, read, write })).await
            }
            Self::Public { name, public } => change(&name, Operation::SetPublicRead(public)).await,
            Self::PlainSnapshotKeys { name, plain } => {
                om.require(Feature::OBJECT_SETTINGS).await?;
                change(&name, set_config(Config::PlainSnapshotKeys(plain))).await
            }
            Self::Quota { name, bytes, keys } => {
                let current = om.bucket(as_admin(&name, "")).await?.quota.unwrap_or_default();
                let bytes = bytes.map_or(current.bytes, |size| size.0);
                let keys = keys.unwrap_or(current.keys);
                change(&name, Operation::SetQuota(Quota { bytes, keys, locked: true })).await
            }
            Self::Versioning { name, change: Some(wanted) } => {
                om.require(Feature::VERSIONING).await?;
                let versioning = match wanted {
                    VersioningChange::Enable => Versioning::Enabled,
                    VersioningChange::Suspend => Versioning::Suspended,
                };
                change(&name, set_config(Config::Versioning(versioning.into()))).await
            }
            Self::Rewind(args) => args.run(om, output).await,
            Self::Lifecycle { name } => rules::show(om, &name, output).await,
            Self::Encrypt(args) => args.run(om, output).await,
            Self::Delete { name } => {
                om.write(as_admin(&name, ""), Operation::DeleteBucket(Empty {})).await?;
                output.show(&json!({"name": name, "deleted": true}), |_| format!("Deleted the bucket {name}."))
            }
        }
    }
}
