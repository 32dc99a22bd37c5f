//! The Storage Container Manager: datanodes, placement, the container life cycle, and the healing of containers.
//!
//! Raft stores SCM's decisions. The datanodes' reports are not stored: every member keeps its own copy in memory.
//!
//! `fleet`, `placement`, `decide` and `schedule` are pure logic. `state`, `datanodes` and `containers` hold the shared
//! state. `allocation`, `replication`, `balancing`, `decommission`, `recovery` and `finalization` act on that state,
//! and `rpc` has the gRPC services.

mod allocation;
mod balancing;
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
mod schedule;
#[cfg(test)]
mod simulation;
mod state;

use std::path::PathBuf;
use std::sync::Arc;

use futures::future::LocalBoxFuture;
use ozone_consensus::{Group, GroupOptions};
use ozone_core::guarded;
use ozone_core::node::Node;
use ozone_core::token::TokenKeys;
use ozone_proto::Role;
use ozone_proto::addresses_server::AddressesServer;
use ozone_proto::scm_admin_server::ScmAdminServer;
use ozone_proto::scm_blocks_server::ScmBlocksServer;
use ozone_proto::scm_clients_server::ScmClientsServer;
use ozone_proto::scm_nodes_server::ScmNodesServer;
use tokio::net::TcpListener;
use tonic::service::Routes;

use crate::allocation::Allocator;
use crate::balancing::Balancer;
use crate::balancing::plan::concurrent_copies;
use crate::balancing::worker::BalanceWorker;
use crate::containers::Containers;
use crate::datanodes::Datanodes;
use crate::decommission::Decommissioner;
use crate::decommission::stop_check::StopCheck;
use crate::finalization::Finalizer;
use crate::recovery::Recoverer;
use crate::replication::inspector::Inspector;
use crate::replication::jobs::JobRunner;
use crate::replication::live_containers::Parts;
use crate::replication::manager::ReplicationManager;
use crate::replication::reconcile::Reconciler;
use crate::replication::status::ReplicationStatus;
use crate::rpc::addresses::AddressService;
use crate::rpc::admin::AdminService;
use crate::rpc::blocks::BlockService;
use crate::rpc::clients::ClientService;
use crate::rpc::heartbeat::HeartbeatService;
use crate::rpc::locate::Locator;
use crate::rpc::registrar::Registrar;
use crate::rpc::views::Views;
use crate::state::machine;

/// What one SCM needs at start-up, besides its node's settings.
pub struct Options {
    pub dir: PathBuf,
    pub keys: TokenKeys,
    pub bootstrap: bool,
}

/// Runs one SCM until the node stops.
pub fn run(node: Node, options: Options, listener: TcpListener) -> LocalBoxFuture<'static, anyhow::Result<()>> {
    // The future is boxed so that it is compiled here, and not in the binary's crate, which is barely optimized.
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
        // SCM retains no checkpoints.
        max_open_checkpoints: 1,
        machine: machine::MACHINE,
        software: node.software.hdds,
    };
    let group = Group::open(&node, group_options).await?;
    let routes = start_parts(&node, &group, &keys);
    group.serve(listener, routes).await
}

/// Builds each part from those that it depends on, starts the background loops, and returns the gRPC services.
fn start_parts(node: &Node, group: &Group, keys: &TokenKeys) -> Routes {
    let settings = &node.settings;
    let channels = Arc::new(node.credential.channels());
    let datanodes = Arc::new(Datanodes::new(group.clone(), settings.clone()));
    let containers = Arc::new(Containers {
        group: group.clone(),
        datanodes: datanodes.clone(),
        replication_factor: settings.replication_factor as usize,
        rebuilt_records: node
            .telemetry
            .counter("scm_rebuilt_containers", "Container records that this SCM made from the replicas' reports"),
    });
    let allocator =
        Arc::new(Allocator::new(node.clone(), group.clone(), channels.clone(), datanodes.clone(), containers.clone()));
    let status = Arc::new(ReplicationStatus::new(datanodes.clone(), containers.clone(), settings.stale_after));
    let inspector = Arc::new(Inspector { datanodes: datanodes.clone(), auto_reconcile: settings.auto_reconcile });
    let reconciler = Arc::new(Reconciler::new(group.clone(), keys.clone(), datanodes.clone(), containers.clone()));
    let runner = JobRunner {
        group: group.clone(),
        datanodes: datanodes.clone(),
        containers: containers.clone(),
        inspector: inspector.clone(),
        reconciler: reconciler.clone(),
        move_bytes_per_second: settings.balance_bytes_per_second / concurrent_copies(settings.balance_bytes_per_second),
    };
    let parts = Parts {
        group: group.clone(),
        datanodes: datanodes.clone(),
        containers: containers.clone(),
        allocator: allocator.clone(),
        inspector: inspector.clone(),
        reconciler: reconciler.clone(),
        runner,
    };
    let manager = Arc::new(ReplicationManager::new(node.clone(), group.clone(), parts, status.clone()));
    let stop_check = Arc::new(StopCheck {
        group: group.clone(),
        datanodes: datanodes.clone(),
        containers: containers.clone(),
        status: status.clone(),
        heartbeat_interval: settings.heartbeat_interval,
    });
    let decommissioner = Arc::new(Decommissioner::new(
        group.clone(),
        datanodes.clone(),
        allocator.clone(),
        status.clone(),
        inspector.clone(),
        stop_check.clone(),
    ));
    let recoverer = Arc::new(Recoverer::new(
        node.clone(),
        group.clone(),
        channels,
        datanodes.clone(),
        containers.clone(),
        allocator.clone(),
    ));
    let finalizer = Arc::new(Finalizer {
        node: node.clone(),
        group: group.clone(),
        datanodes: datanodes.clone(),
        status: status.clone(),
    });
    let balancer = Arc::new(Balancer::new(node.clone(), group.clone(), datanodes.clone(), status.clone()));

    node.spawn(manager.run());
    node.spawn(node.workers.run(BalanceWorker::new(balancer.clone(), containers.clone(), inspector)));
    node.spawn(finalizer.clone().resume_interrupted_finalizations());
    node.spawn(decommissioner.clone().finish_decommissions());

    let views = Arc::new(Views {
        keys: keys.clone(),
        datanodes: datanodes.clone(),
        containers: containers.clone(),
        status: status.clone(),
        decommissioner: decommissioner.clone(),
    });
    let locator = Locator {
        group: group.clone(),
        keys: keys.clone(),
        datanodes: datanodes.clone(),
        containers: containers.clone(),
    };
    let heartbeats = HeartbeatService {
        node: node.clone(),
        group: group.clone(),
        datanodes: datanodes.clone(),
        registrar: Registrar::new(group.clone(), datanodes.clone(), settings.clone()),
        balancer: balancer.clone(),
    };
    let addresses = AddressService { credential: node.credential.clone() };
    let blocks =
        BlockService { group: group.clone(), datanodes: datanodes.clone(), allocator, finalizer: finalizer.clone() };
    let clients = ClientService {
        group: group.clone(),
        datanodes: datanodes.clone(),
        containers: containers.clone(),
        locator,
        views: views.clone(),
    };
    let admin = AdminService {
        audit: node.audit.clone(),
        group: group.clone(),
        datanodes,
        containers,
        status,
        reconciler,
        stop_check,
        decommissioner,
        recoverer,
        finalizer,
        views,
        balancer,
    };
    let client_roles = [Role::Gateway, Role::Recon, Role::Om, Role::Admin];
    Routes::new(guarded!(ScmNodesServer, heartbeats, keys.admit(&[Role::Datanode])))
        .add_service(guarded!(AddressesServer, addresses, keys.admit(&Role::ALL)))
        .add_service(guarded!(ScmBlocksServer, blocks, keys.admit(&[Role::Om])))
        .add_service(guarded!(ScmClientsServer, clients, keys.admit(&client_roles)))
        .add_service(guarded!(ScmAdminServer, admin, keys.admit(&[Role::Admin])))
}
