//! The Ozone Manager: buckets, keys, multipart uploads, users, and the leases and garbage of their blocks.

mod access;
mod admin;
mod buckets;
mod finalization;
mod garbage;
mod inspect;
mod key_blocks;
mod keys;
mod knowledge;
mod leases;
mod listing;
mod machine;
mod orphans;
mod service;
mod snapshots;
mod tables;
#[cfg(test)]
mod tests;
mod upkeep;
mod uploads;
mod users;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::LocalBoxFuture;
use ozone_client::{Cluster, Scm};
use ozone_consensus::{Group, GroupOptions};
use ozone_core::audit::Audit;
use ozone_core::guarded;
use ozone_core::node::Node;
use ozone_core::settings::Settings;
use ozone_core::telemetry::Counter;
use ozone_core::token::TokenKeys;
use ozone_core::transport::Channels;
use ozone_core::version::Version;
use ozone_proto::om_admin_server::OmAdminServer;
use ozone_proto::om_command::Command;
use ozone_proto::om_inspect_server::OmInspectServer;
use ozone_proto::om_objects_server::OmObjectsServer;
use ozone_proto::{AccessKey, OmCommand, Refusal, Role};
use parking_lot::Mutex;
use prost::Message;
use tokio::net::TcpListener;
use tonic::service::Routes;

/// Shorter than a caller's wait for one attempt, so that the caller learns the cause.
const SCM_PATIENCE: Duration = Duration::from_secs(6);

pub struct Options {
    pub dir: PathBuf,
    pub keys: TokenKeys,
    pub bootstrap: bool,
    /// Given to the user `admin` when the cluster is new.
    pub admin_key: AccessKey,
}

#[derive(Clone)]
struct Om(Arc<Shared>);

struct Shared {
    group: Group,
    scm: Scm,
    channels: Channels,
    audit: Audit,
    keys: TokenKeys,
    settings: Settings,
    software: Version,
    /// When a gateway last said that it is reading each key generation. Only the leader has these.
    holds: Mutex<HashMap<u64, Instant>>,
    reads: Counter,
    writes: Counter,
}

impl Om {
    async fn propose<R: Message + Default>(&self, request_id: Vec<u8>, command: Command) -> Result<R, Refusal> {
        self.0.writes.inc();
        if machine::adds_data(&command) {
            self.0.group.check_room().await?;
        }
        self.0.group.propose(request_id, &OmCommand { command: Some(command) }).await
    }
}

/// Runs one OM until the node stops.
pub fn run(node: Node, options: Options, listener: TcpListener) -> LocalBoxFuture<'static, anyhow::Result<()>> {
    // Unboxed, the future would be compiled in the binary's crate, which is hardly optimized.
    Box::pin(run_until_stopped(node, options, listener))
}

async fn run_until_stopped(node: Node, options: Options, listener: TcpListener) -> anyhow::Result<()> {
    let Options { dir, keys, bootstrap, admin_key } = options;
    let group_options = GroupOptions {
        role: Role::Om,
        members: node.om.clone(),
        dir,
        keys: keys.clone(),
        bootstrap,
        log_retain_entries: node.settings.om_log_retain_entries,
        machine: machine::MACHINE,
        software: node.software.om,
    };
    let group = Group::open(&node, group_options).await?;
    let om = Om(Arc::new(Shared {
        group: group.clone(),
        scm: Cluster::of(&node).with_patience(SCM_PATIENCE).scm().clone(),
        channels: node.credential.channels(),
        audit: node.audit.clone(),
        keys: keys.clone(),
        settings: node.settings.clone(),
        software: node.software.om,
        holds: Mutex::default(),
        reads: node.telemetry.counter("om_reads", "Reads that this OM was asked for"),
        writes: node.telemetry.counter("om_writes", "Commands that this OM proposed"),
    }));
    node.spawn(om.clone().keep_up(admin_key));
    node.spawn(om.clone().compare_with_scm());
    node.spawn(om.clone().purge_snapshots());
    node.spawn(om.clone().await_finalization(Cluster::of(&node)));
    let routes = Routes::new(guarded!(OmObjectsServer, om.clone(), keys.admit(&[Role::Gateway, Role::Admin])))
        .add_service(guarded!(OmInspectServer, om.clone(), keys.admit(&[Role::Recon, Role::Admin])))
        .add_service(guarded!(OmAdminServer, om, keys.admit(&[Role::Admin])));
    group.serve(listener, routes).await
}
