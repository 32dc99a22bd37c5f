//! `ozone bucket`.

use anyhow::{bail, ensure};
use clap::Subcommand;
use ozone_client::Cluster;
use ozone_core::limits::ADMIN_USER;
use ozone_proto::write_request::Operation;
use ozone_proto::{Bucket, Empty, ListBucketsRequest, Target};
use serde_json::{Value, json};

use super::as_admin;
use crate::output::{Output, details, table, timestamp};

const FIELDS: &[&str] = &["name", "owner", "keys", "bytes", "created"];

#[derive(Subcommand)]
pub enum Command {
    /// Create a bucket.
    Create {
        name: String,
        /// The user who may use it, beside the admin.
        #[arg(long, default_value = ADMIN_USER)]
        owner: String,
        /// Fail unless its data will be kept this way.
        #[arg(long, value_parser = ["3", "rs-3-2", "rs-6-3"])]
        replication: Option<String>,
    },
    /// List every user's buckets.
    List,
    /// Show a bucket's owner and usage.
    Info { name: String },
    /// Delete an empty bucket.
    Delete { name: String },
}

fn describe(bucket: Bucket) -> Value {
    let Bucket { name, owner, key_count, used_bytes, created_at_ms, .. } = bucket;
    json!({"name": name, "owner": owner, "keys": key_count, "bytes": used_bytes, "created": timestamp(created_at_ms)})
}

async fn check_replication(cluster: &Cluster, wanted: &str) -> anyhow::Result<()> {
    let Ok(copies) = wanted.parse::<u32>() else {
        bail!("this version has no erasure coding, so it cannot offer {wanted}")
    };
    let kept = cluster.scm().overview().await?.replication_factor;
    ensure!(kept == copies, "this cluster keeps {kept} of each object, not {copies} (see scm.replication-factor)");
    Ok(())
}

impl Command {
    pub async fn run(self, cluster: &Cluster, output: Output) -> anyhow::Result<()> {
        let om = cluster.om();
        let show = async |name: &str| {
            output.show(&describe(om.bucket(as_admin(name, "")).await?), |value| details(value, FIELDS))
        };
        match self {
            Self::Create { name, owner, replication } => {
                if let Some(wanted) = replication {
                    check_replication(cluster, &wanted).await?;
                }
                om.write(Target { actor: owner, ..as_admin(&name, "") }, Operation::CreateBucket(Empty {})).await?;
                show(&name).await
            }
            Self::List => {
                let mut request =
                    ListBucketsRequest { actor: ADMIN_USER.to_owned(), all_owners: true, ..Default::default() };
                let mut all = Vec::new();
                loop {
                    let page = om.list_buckets(request.clone()).await?;
                    request.after = page.buckets.last().map(|bucket| bucket.name.clone()).unwrap_or_default();
                    all.extend(page.buckets.into_iter().map(describe));
                    if !page.truncated {
                        return output.show(&all.into(), |list| table(list, FIELDS));
                    }
                }
            }
            Self::Info { name } => show(&name).await,
            Self::Delete { name } => {
                om.write(as_admin(&name, ""), Operation::DeleteBucket(Empty {})).await?;
                output.show(&json!({"name": name, "deleted": true}), |_| format!("Deleted the bucket {name}."))
            }
        }
    }
}
