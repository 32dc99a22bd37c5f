//! `ozone user`.

use clap::Subcommand;
use ozone_client::Cluster;
use serde_json::json;

use crate::output::{Output, details, table, timestamp};

#[derive(Subcommand)]
pub enum Command {
    /// Create a user and print its keys. The secret key is not shown again.
    Create { name: String },
    /// List the users.
    List,
    /// Delete a user who owns no bucket.
    Delete { name: String },
}

impl Command {
    pub async fn run(self, cluster: &Cluster, output: Output) -> anyhow::Result<()> {
        match self {
            Self::Create { name } => {
                #[cfg(feature = "next-version")]
                if name.contains('+') {
                    cluster.om().require(ozone_om::next_version::PLUS_IN_USER_NAMES).await?;
                }
                let key = cluster.om().create_user(&name).await?;
                let value = json!({"name": key.user, "access_key": key.id, "secret_key": key.secret});
                output.show(&value, |value| details(value, &["name", "access_key", "secret_key"]))
            }
            Self::List => {
                let (mut all, mut after) = (Vec::new(), String::new());
                loop {
                    let page = cluster.om().list_users(&after).await?;
                    let Some(last) = page.last() else { break };
                    after.clone_from(&last.name);
                    all.extend(page.into_iter().map(|user| {
                        json!({"name": user.name, "admin": user.admin, "access_keys": user.access_keys, "created": timestamp(user.created_at_ms)})
                    }));
                }
                output.show(&all.into(), |list| table(list, &["name", "admin", "access_keys", "created"]))
            }
            Self::Delete { name } => {
                cluster.om().delete_user(&name).await?;
                output.show(&json!({"name": name, "deleted": true}), |_| format!("Deleted the user {name}."))
            }
        }
    }
}
