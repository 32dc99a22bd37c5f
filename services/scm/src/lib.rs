//! The Storage Container Manager: datanodes, placement, the container life cycle, and the healing of containers.
//!
//! Raft holds the decisions. What datanodes report is kept in memory, on every member alike.

mod allocation;
mod containers;
mod datanodes;
mod decide;
mod decommission;
mod finalization;
mod fleet;
mod placement;
mod recovery;
mod replication;
mod rpc;
#[cfg(test)]
mod simulation;
mod state;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use futures::future::LocalBoxFuture;
use ozone_consensus::{Group, GroupOptions};
use ozone_core::guarded;
use ozone_core::ids::{ContainerId, NodeId};
use ozone_core::node::Node;
use ozone_core::telemetry::Counter;
use ozone_core::token::TokenKeys;
use ozone_core::transport::Channels;
use ozone_proto::addresses_server::AddressesServer;
use ozone_proto::scm_admin_server::ScmAdminServer;
use ozone_proto::scm_blocks_server::ScmBlocksServer;
use ozone_proto::scm_clients_server::ScmClientsServer;
use ozone_proto::scm_command::{Advance, Command};
use ozone_proto::scm_nodes_server::ScmNodesServer;
use ozone_proto::{ContainerCounts, ContainerState, Drain, Empty, Refusal, Role, ScmCommand};
use ozone_tables::{Database, TableError};
use parking_lot::Mutex;
use prost::Message;
use tokio::net::TcpListener;
use tokio::sync::Notify;
use tonic::service::Routes;

use crate::datanodes::roster::Roster;
use crate::fleet::Fleet;
use crate::replication::{manager, reconcile};
use crate::state::machine;

pub struct Options {
    pub dir: PathBuf,
    pub keys: TokenKeys,
    pub bootstrap: bool,
}

#[derive(Clone)]
struct Scm(Arc<Shared>);

struct Shared {
    node: Node,
    group: Group,
    keys: TokenKeys,
    channels: Channels,
    roster: Mutex<Roster>,
    /// Starts the manager's next pass early.
    wake: Notify,
    /// Held while a lease is allocated. Counts them, to take the open containers in turn.
    allocating: tokio::sync::Mutex<usize>,
    /// Held while a duty is judged and set.
    assigning: tokio::sync::Mutex<()>,
    /// Held while the state is recovered.
    recovering: tokio::sync::Mutex<()>,
    rebuilt_containers: Counter,
    reconciliations: reconcile::Runs,
    /// `None` until this member, as leader, has looked at every container.
    counts: Mutex<Option<ContainerCounts>>,
    /// Of the datanodes that are being decommissioned, as of the last count.
    drains: Mutex<HashMap<NodeId, Drain>>,
}

impl Scm {
    async fn propose<R: Message + Default>(&self, command: Command) -> Result<R, Refusal> {
        if matches!(command, Command::ReserveContainerId(_) | Command::AllocateBlocks(_)) {
            self.0.group.check_room().await?;
        }
        self.0.group.propose(Vec::new(), &ScmCommand { command: Some(command) }).await
    }

    async fn advance(&self, id: ContainerId, to: ContainerState, checksum: Vec<u8>) -> Result<(), Refusal> {
        self.propose::<Empty>(Command::Advance(Advance { container: id.0, to: to.into(), checksum })).await?;
        self.look_at([id]);
        Ok(())
    }

    fn look_at(&self, ids: impl IntoIterator<Item = ContainerId>) {
        self.0.roster.lock().changed.extend(ids);
        self.0.wake.notify_one();
    }

    fn fleet(&self, database: &Database) -> Result<Fleet, TableError> {
        let records = database.scan(&machine::DATANODES, [])?.values().collect::<Result<_, _>>()?;
        let duties = database.scan(&machine::DUTIES, [])?.values().map(|duty| duty.map(|duty| (duty.node_id, duty)));
        let duties = duties.collect::<Result<_, _>>()?;
        Ok(self.0.roster.lock().fleet(records, &duties))
    }
}

/// Runs one SCM until the node stops.
pub fn run(node: Node, options: Options, listener: TcpListener) -> LocalBoxFuture<'static, anyhow::Result<()>> {
    // Unboxed, the future would be compiled in the binary's crate, which is hardly optimized.
    Box::pin(run_until_stopped(node, options, listener))
}

async fn run_until_stopped(node: Node, options: Options, listener: TcpListener) -> anyhow::Result<()> {
    let Options { dir, keys, bootstrap } = options;
    let group_options = GroupOptions {
        role: Role::Scm,
        members: node.scm.clone(),
        dir,
        keys: keys.clone(),
        bootstrap,
        log_retain_entries: node.settings.scm_log_retain_entries,
        machine: machine::MACHINE,
        software: node.software.hdds,
    };
    let group = Group::open(&node, group_options).await?;
    let scm = Scm(Arc::new(Shared {
        node: node.clone(),
        group: group.clone(),
        keys: keys.clone(),
        channels: node.credential.channels(),
        roster: Mutex::new(Roster::new(node.settings.clone())),
        wake: Notify::new(),
        allocating: tokio::sync::Mutex::default(),
        assigning: tokio::sync::Mutex::default(),
        recovering: tokio::sync::Mutex::default(),
        rebuilt_containers: node
            .telemetry
            .counter("scm_rebuilt_containers", "Container records that this SCM made from the replicas' reports"),
        reconciliations: reconcile::Runs::default(),
        counts: Mutex::default(),
        drains: Mutex::default(),
    }));
    node.spawn(manager::run(scm.clone()));
    node.spawn(scm.clone().finish_finalizations());
    node.spawn(scm.clone().finish_decommissions());
    let clients = [Role::Gateway, Role::Recon, Role::Om, Role::Admin];
    let routes = Routes::new(guarded!(ScmNodesServer, scm.clone(), keys.admit(&[Role::Datanode])))
        .add_service(guarded!(AddressesServer, scm.clone(), keys.admit(&Role::ALL)))
        .add_service(guarded!(ScmBlocksServer, scm.clone(), keys.admit(&[Role::Om])))
        .add_service(guarded!(ScmClientsServer, scm.clone(), keys.admit(&clients)))
        .add_service(guarded!(ScmAdminServer, scm, keys.admit(&[Role::Admin])));
    group.serve(listener, routes).await
}
