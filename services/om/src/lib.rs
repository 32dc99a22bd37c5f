//! The Ozone Manager: buckets, keys, multipart uploads, users, and the leases and garbage of their blocks.
//!
//! A write arrives in `rpc`, is allowed by `authorization`, is proposed to the Raft log through `handle`, and is applied on every member by `machine`,
//! which passes it to `namespace`, `blocks`, `snapshots`, `schedules`, `lifecycle` or `tenants`.
//! `tables` defines the stored layout.

mod applier;
mod authorization;
mod background;
mod blocks;
mod cached_reads;
mod command;
mod handle;
mod identity;
mod ids;
mod key_store;
mod keyring;
mod lifecycle;
mod machine;
mod namespace;
mod orphans;
mod rpc;
mod schedules;
mod scm_recovery;
mod snapshots;
mod tables;
mod tenants;
#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures::future::LocalBoxFuture;
use ozone_client::Cluster;
use ozone_consensus::{Group, GroupOptions};
use ozone_core::guarded;
use ozone_core::node::Node;
use ozone_core::token::TokenKeys;
use ozone_proto::om_admin_server::OmAdminServer;
use ozone_proto::om_history_server::OmHistoryServer;
use ozone_proto::om_identities_server::OmIdentitiesServer;
use ozone_proto::om_inspect_server::OmInspectServer;
use ozone_proto::om_keyring_server::OmKeyringServer;
use ozone_proto::om_lifecycle_server::OmLifecycleServer;
use ozone_proto::om_objects_server::OmObjectsServer;
use ozone_proto::om_rewrites_server::OmRewritesServer;
use ozone_proto::om_sessions_server::OmSessionsServer;
use ozone_proto::{AccessKey, EncryptionKind, Role};
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tonic::service::Routes;

use crate::authorization::RuleCache;
use crate::handle::{Om, Shared};
use crate::key_store::held::HeldKeys;
use crate::keyring::MasterKeyWatcher;

/// How long OM keeps retrying a call to SCM. This is shorter than OM's own callers wait for one attempt, so that they
/// receive the cause of the failure and not a timeout.
const SCM_RETRY_TIMEOUT: Duration = Duration::from_secs(6);

/// What an OM needs to start, apart from its [`Node`].
pub struct Options {
    pub dir: PathBuf,
    pub keys: TokenKeys,
    pub bootstrap: bool,
    /// The access key that the user `admin` gets when the cluster is new.
    pub admin_key: AccessKey,
    /// The file with the master keys. A cluster whose OMs have none cannot encrypt.
    pub master_key_file: Option<PathBuf>,
}

/// Runs one OM until the node stops.
pub fn run(node: Node, options: Options, listener: TcpListener) -> LocalBoxFuture<'static, anyhow::Result<()>> {
    // The future is boxed so that it is compiled in this crate. Otherwise it would be compiled in the binary's crate,
    // which is built with little optimization.
    Box::pin(run_until_stopped(node, options, listener))
}

async fn run_until_stopped(node: Node, options: Options, listener: TcpListener) -> anyhow::Result<()> {
    let Options { dir, keys, bootstrap, admin_key, master_key_file } = options;
    let held_keys = HeldKeys::load(master_key_file, bootstrap)?;
    anyhow::ensure!(
        held_keys.has_file() || node.settings.default_encryption != Some(EncryptionKind::Store),
        "om.default-encryption=AES256 needs a master key; give one with --master-key-file"
    );
    let group_options = GroupOptions {
        role: Role::Om,
        members: node.om.clone(),
        dir,
        keys: keys.clone(),
        bootstrap,
        log_retain_entries: node.settings.om_log_retain_entries,
        max_open_checkpoints: node.settings.open_snapshots as u32,
        machine: machine::MACHINE,
        software: node.software.om,
    };
    let group = Group::open(&node, group_options).await?;
    let om = Om(Arc::new(Shared {
        group: group.clone(),
        scm: Cluster::of(&node).with_retry_timeout(SCM_RETRY_TIMEOUT).scm().clone(),
        peers: Cluster::of(&node).om().clone(),
        held_keys,
        channels: node.credential.channels(),
        audit: node.audit.clone(),
        keys: keys.clone(),
        settings: node.settings.clone(),
        software: node.software.om,
        holds: Mutex::default(),
        claims: Mutex::default(),
        rules: RuleCache::default(),
        stale_decisions: node
            .telemetry
            .counter("om_stale_decisions", "Writes that were decided again, because the rules of access changed"),
        reads: node.telemetry.counter("om_reads", "Reads that this OM was asked for"),
        writes: node.telemetry.counter("om_writes", "Commands that this OM proposed"),
    }));
    keyring::check_master_key(&om).await?;
    let watcher = MasterKeyWatcher::new(&om, &node);
    let key_failure = watcher.failure.clone();
    node.spawn(node.workers.run(watcher));
    background::start(&node, &om, admin_key);
    let routes = Routes::new(guarded!(OmObjectsServer, om.clone(), keys.admit(&[Role::Gateway, Role::Admin])))
        .add_service(guarded!(OmInspectServer, om.clone(), keys.admit(&[Role::Recon, Role::Admin])))
        .add_service(guarded!(OmSessionsServer, om.clone(), keys.admit(&[Role::Gateway, Role::Admin])))
        .add_service(guarded!(OmKeyringServer, om.clone(), keys.admit(&[Role::Om, Role::Admin])))
        .add_service(guarded!(OmRewritesServer, om.clone(), keys.admit(&[Role::Gateway])))
        .add_service(guarded!(OmLifecycleServer, om.clone(), keys.admit(&[Role::Recon, Role::Admin])))
        .add_service(guarded!(OmHistoryServer, om.clone(), keys.admit(&[Role::Admin])))
        .add_service(guarded!(OmIdentitiesServer, om.clone(), keys.admit(&[Role::Admin])))
        .add_service(guarded!(OmAdminServer, om, keys.admit(&[Role::Admin])));
    group.serve(listener, routes).await?;
    key_failure.get().map_or(Ok(()), |refusal| Err(refusal.clone().into()))
}
