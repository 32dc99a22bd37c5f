//! The commands that talk to a running cluster.

mod backup_file;
mod balance;
pub mod buckets;
mod can;
mod containers;
mod datanodes;
mod encryption;
pub mod groups;
mod input;
pub mod issuers;
pub mod keys;
mod lifecycle;
mod members;
mod metadata;
mod ok_to_stop;
mod policies;
mod scm;
pub mod snapshots;
mod status;
mod upgrade;
pub mod users;

use std::path::Path;
use std::time::{Duration, Instant};

use clap::Subcommand;
use ozone_client::Cluster;
use ozone_core::limits::ADMIN_USER;
use ozone_proto::config_change::Config;
use ozone_proto::write_request::Operation;
use ozone_proto::{ConfigChange, EncryptionKind, Target};

use crate::output::Output;

#[derive(Subcommand)]
pub enum Command {
    /// Show every node, the capacity, and what is wrong.
    Status,
    /// Show how evenly the datanodes and their volumes are used.
    #[command(subcommand)]
    Balance(balance::Command),
    /// Inspect, close, scan and reconcile containers.
    #[command(subcommand)]
    Container(containers::Command),
    /// List datanodes, and take them out of service and back.
    #[command(subcommand)]
    Datanode(datanodes::Command),
    /// Show and rotate the master key.
    #[command(subcommand)]
    Encryption(encryption::Command),
    /// Add and remove SCMs and OMs. On Kubernetes, edit the OzoneCluster instead.
    #[command(subcommand)]
    Member(members::Command),
    /// Back up and restore the metadata of OM and SCM.
    #[command(subcommand)]
    Metadata(metadata::Command),
    /// Say whether these nodes can be down together without a failed request. Exits with 1 if not.
    OkToStop {
        #[arg(required = true, value_name = "NODE")]
        nodes: Vec<String>,
    },
    /// Recover SCM after the loss of its state.
    #[command(subcommand)]
    Scm(scm::Command),
    /// Follow and finalize an upgrade.
    #[command(subcommand)]
    Upgrade(upgrade::Command),
}

impl Command {
    pub async fn run(self, cluster: &Cluster, dir: Option<&Path>, output: Output) -> anyhow::Result<()> {
        match self {
            Self::Status => status::run(cluster, output).await,
            Self::Balance(command) => command.run(cluster, output).await,
            Self::Container(command) => command.run(cluster, output).await,
            Self::Datanode(command) => command.run(cluster, output).await,
            Self::Encryption(command) => command.run(cluster, dir, output).await,
            Self::Member(command) => command.run(cluster, output).await,
            Self::Metadata(command) => command.run(cluster, output).await,
            Self::OkToStop { nodes } => ok_to_stop::run(cluster, &nodes, output).await,
            Self::Scm(command) => command.run(cluster, output).await,
            Self::Upgrade(command) => command.run(cluster, output).await,
        }
    }
}

fn as_admin(bucket: &str, key: &str) -> Target {
    Target::new(ADMIN_USER, bucket, key)
}

fn set_config(config: Config) -> Operation {
    Operation::SetConfig(ConfigChange { config: Some(config) })
}

/// Names a kind of encryption as S3's headers do.
fn encryption_name(kind: EncryptionKind) -> Option<&'static str> {
    match kind {
        EncryptionKind::None => None,
        EncryptionKind::Store => Some("AES256"),
        EncryptionKind::Kms => Some("aws:kms"),
        EncryptionKind::Customer => Some("SSE-C"),
    }
}

fn parse_duration(text: &str) -> Result<Duration, &'static str> {
    ozone_core::clock::parse_duration(text).ok_or("it takes a time such as 90s, 30m or 2h")
}

/// Calls `probe` until it returns `Ok`. Its `Err` says what is still awaited, and is printed every 15 seconds.
async fn wait_until<T>(mut probe: impl AsyncFnMut() -> Result<T, String>) -> T {
    let mut reported = Instant::now();
    loop {
        match probe().await {
            Ok(outcome) => return outcome,
            Err(why) if reported.elapsed() > Duration::from_secs(15) => {
                eprintln!("still waiting: {why}");
                reported = Instant::now();
            }
            Err(_) => {}
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}
