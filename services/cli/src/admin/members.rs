//! `ozone admin member`.

use anyhow::Context;
use clap::Subcommand;
use ozone_client::Cluster;
use ozone_core::members::Peer;
use ozone_proto::Role;
use serde_json::json;

use super::wait_until;
use crate::output::Output;

#[derive(Subcommand)]
pub enum Command {
    /// Add a running SCM or OM with an empty disk to its Raft group, and wait until it is a voter.
    Add {
        #[arg(value_parser = ["scm", "om"], ignore_case = true)]
        role: String,
        #[arg(value_name = "NAME=HOST:PORT")]
        node: Peer,
    },
    /// Remove an SCM or OM from its Raft group. Stop the node afterwards, unless it has ended by itself.
    Remove { node: String },
}

impl Command {
    pub async fn run(self, cluster: &Cluster, output: Output) -> anyhow::Result<()> {
        match self {
            Self::Add { role, node } => {
                let role = if role.eq_ignore_ascii_case("scm") { Role::Scm } else { Role::Om };
                cluster.add_member(role, node.clone()).await?;
                wait_until(async || {
                    let status = cluster.status().await;
                    let votes = status.nodes.iter().any(|known| known.name == node.name && known.caught_up);
                    if votes { Ok(()) } else { Err(status.problems_text()) }
                })
                .await;
                output.show(&json!({"name": node.name, "added": true}), |_| format!("{} votes.", node.name))
            }
            Self::Remove { node } => {
                let mut nodes = cluster.status().await.nodes.into_iter();
                let member = nodes
                    .find(|known| matches!(known.role, Role::Scm | Role::Om) && known.name.eq_ignore_ascii_case(&node));
                let member = member.with_context(|| format!("there is no SCM or OM {node:?}"))?;
                cluster.remove_member(member.role, &member.name).await?;
                output.show(&json!({"name": member.name, "removed": true}), |_| format!("Removed {node}."))
            }
        }
    }
}
