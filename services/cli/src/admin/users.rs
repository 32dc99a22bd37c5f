//! `ozone user`.

use std::time::Duration;

use bytesize::ByteSize;
use clap::{ArgGroup, Args, Subcommand};
use ozone_client::Cluster;
use ozone_proto::{AccessKey, ErasureCode, Tenant, TenantLimits};
use serde_json::{Value, json};

use super::parse_duration;
use crate::output::{Output, details, table, timestamp};

#[derive(Subcommand)]
pub enum Command {
    /// Create a user and print its keys. The secret key is not shown again.
    Create {
        name: String,
        /// The user cannot make buckets, and so cannot get around a quota.
        #[arg(long)]
        confined: bool,
    },
    /// List the users.
    List,
    /// List a user's access keys, and when they expire.
    Keys { name: String },
    /// Give a user a new access key, and let the old ones expire.
    Rotate {
        name: String,
        /// How much longer the old access keys work.
        #[arg(long, value_name = "TIME", default_value = "24h", value_parser = parse_duration)]
        overlap: Duration,
    },
    /// Make an access key stop working, on every gateway within seconds.
    Revoke { name: String, access_key: String },
    /// Delete a user who owns no bucket.
    Delete { name: String },
    /// Replace the limits on all buckets of the users whose names end in @TENANT. What is left out has no limit.
    Limit(LimitArgs),
    /// List the tenants that have limits, and what they use.
    Tenants,
}

#[derive(Args)]
#[command(group = ArgGroup::new("limits").multiple(true))]
pub struct LimitArgs {
    tenant: String,
    /// The most bytes of objects, unfinished uploads and what only snapshots hold, such as 100GiB.
    #[arg(long, value_name = "SIZE", group = "limits")]
    bytes: Option<ByteSize>,
    /// The most objects.
    #[arg(long, value_name = "COUNT", group = "limits")]
    keys: Option<u64>,
    /// The most buckets.
    #[arg(long, value_name = "COUNT", group = "limits")]
    buckets: Option<u64>,
    /// The most snapshots that the buckets' schedules may keep together.
    #[arg(long, value_name = "COUNT", group = "limits")]
    snapshots: Option<u64>,
    /// The kinds of replication that a new bucket may have, separated by commas.
    #[arg(long, value_name = "KINDS", value_delimiter = ',', value_parser = parse_replication, group = "limits")]
    replication: Vec<ErasureCode>,
    /// Allow no public reads.
    #[arg(long, group = "limits")]
    private: bool,
    /// Remove every limit.
    #[arg(long, conflicts_with = "limits", required_unless_present = "limits")]
    remove: bool,
}

fn parse_replication(name: &str) -> Result<ErasureCode, &'static str> {
    ErasureCode::named(name).ok_or("it takes copies, rs-3-2 or rs-6-3")
}

impl LimitArgs {
    async fn run(self, cluster: &Cluster, output: Output) -> anyhow::Result<()> {
        let Self { tenant, bytes, keys, buckets, snapshots, replication, private, remove } = self;
        let codes = ErasureCode::ALL.into_iter().filter(|code| replication.contains(code)).map(Into::into).collect();
        let limits = TenantLimits { bytes: bytes.map(|size| size.0), keys, buckets, snapshots, codes, private };
        cluster.om().set_tenant_limits(&tenant, (!remove).then_some(limits)).await?;
        match cluster.om().tenant(&tenant).await? {
            Some(tenant) => output.show(&describe_tenant(tenant), |value| details(value, TENANT_FIELDS)),
            None => output.show(&json!({"name": tenant, "removed": true}), |_| format!("{tenant} has no limits.")),
        }
    }
}

const TENANT_FIELDS: &[&str] = &[
    "name",
    "bytes",
    "max_bytes",
    "keys",
    "max_keys",
    "buckets",
    "max_buckets",
    "max_snapshots",
    "replication",
    "private",
];

fn describe_tenant(Tenant { name, limits, usage }: Tenant) -> Value {
    let limits = limits.unwrap_or_default();
    let replication: Vec<_> = limits.codes().map(ErasureCode::name).collect();
    json!({
        "name": name,
        "bytes": usage.map(|usage| usage.bytes),
        "max_bytes": limits.bytes,
        "keys": usage.map(|usage| usage.keys),
        "max_keys": limits.keys,
        "buckets": usage.map(|usage| usage.buckets),
        "max_buckets": limits.buckets,
        "max_snapshots": limits.snapshots,
        "replication": (!replication.is_empty()).then_some(replication),
        "private": limits.private,
    })
}

fn show_key(key: AccessKey, output: Output) -> anyhow::Result<()> {
    let value = json!({"name": key.user, "access_key": key.id, "secret_key": key.secret});
    output.show(&value, |value| details(value, &["name", "access_key", "secret_key"]))
}

impl Command {
    pub async fn run(self, cluster: &Cluster, output: Output) -> anyhow::Result<()> {
        match self {
            Self::Create { name, confined } => show_key(cluster.om().create_user(&name, confined).await?, output),
            Self::Rotate { name, overlap } => show_key(cluster.om().rotate_key(&name, overlap).await?, output),
            Self::Keys { name } => {
                let keys = cluster.om().access_keys(&name).await?.into_iter().map(|key| {
                    json!({"access_key": key.id, "expires": (key.expires_at_ms != 0).then(|| timestamp(key.expires_at_ms))})
                });
                output.show(&keys.collect(), |list| table(list, &["access_key", "expires"]))
            }
            Self::Revoke { name, access_key } => {
                cluster.om().revoke_key(&name, &access_key).await?;
                output.show(&json!({"access_key": access_key, "revoked": true}), |_| format!("Revoked {access_key}."))
            }
            Self::List => {
                let mut all = Vec::new();
                let mut after = String::new();
                loop {
                    let page = cluster.om().list_users(&after).await?;
                    let Some(last) = page.last() else { break };
                    after.clone_from(&last.name);
                    all.extend(page.into_iter().map(|user| {
                        json!({"name": user.name, "admin": user.admin, "confined": user.confined, "access_keys": user.access_keys, "created": timestamp(user.created_at_ms)})
                    }));
                }
                output.show(&all.into(), |list| table(list, &["name", "admin", "confined", "access_keys", "created"]))
            }
            Self::Limit(args) => args.run(cluster, output).await,
            Self::Tenants => {
                let tenants = cluster.om().tenants().await?.into_iter().map(describe_tenant);
                output.show(&tenants.collect(), |list| table(list, TENANT_FIELDS))
            }
            Self::Delete { name } => {
                cluster.om().delete_user(&name).await?;
                output.show(&json!({"name": name, "deleted": true}), |_| format!("Deleted the user {name}."))
            }
        }
    }
}
