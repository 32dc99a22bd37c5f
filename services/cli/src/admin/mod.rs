//! The commands that talk to a running cluster.

pub mod buckets;
mod containers;
pub mod keys;
pub mod snapshots;
mod status;
mod upgrade;
pub mod users;

use clap::Subcommand;
use ozone_client::Cluster;
use ozone_core::limits::ADMIN_USER;
use ozone_proto::Target;

use crate::output::Output;

#[derive(Subcommand)]
pub enum Command {
    /// Show every node, the capacity, and what is wrong.
    Status,
    /// Inspect, close, scan and reconcile containers.
    #[command(subcommand)]
    Container(containers::Command),
    /// Say whether these nodes can be down together without a failed request. Exits with 1 if not.
    OkToStop {
        #[arg(required = true, value_name = "NODE")]
        nodes: Vec<String>,
    },
    /// Follow and finalize an upgrade.
    #[command(subcommand)]
    Upgrade(upgrade::Command),
}

impl Command {
    pub async fn run(self, cluster: &Cluster, output: Output) -> anyhow::Result<()> {
        match self {
            Self::Status => status::run(cluster, output).await,
            Self::Container(command) => command.run(cluster, output).await,
            Self::OkToStop { nodes } => upgrade::ok_to_stop(cluster, &nodes, output).await,
            Self::Upgrade(command) => command.run(cluster, output).await,
        }
    }
}

fn as_admin(bucket: &str, key: &str) -> Target {
    Target { actor: ADMIN_USER.to_owned(), bucket: bucket.to_owned(), key: key.to_owned() }
}
