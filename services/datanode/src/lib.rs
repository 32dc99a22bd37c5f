//! The datanode: it keeps container replicas on its volumes, serves their chunks, and repairs them from its peers.
//!
//! From the bottom up, the modules are `tree` (Merkle trees), `volume` (one disk), `replica` (one replica of a
//! container), `reconcile` (repair from peers), `store` (all volumes and replicas) and `datanode` (the shared state).
//! `service`, `scm` and `background` drive them.

mod background;
mod datanode;
mod permit;
mod reconcile;
mod replica;
mod scm;
mod service;
mod store;
#[cfg(test)]
mod tests;
mod tree;
mod volume;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use futures::future::{LocalBoxFuture, join_all};
use ozone_core::addresses::identity_service;
use ozone_core::guarded;
use ozone_core::limits::MAX_CHUNK_BYTES;
use ozone_core::live::Live;
use ozone_core::node::{CancellationToken, Node, blocking};
use ozone_core::token::TokenKeys;
use ozone_core::transport;
use ozone_proto::chunks_server::ChunksServer;
use ozone_proto::replicas_server::ReplicasServer;
use ozone_proto::small_chunks_server::SmallChunksServer;
use ozone_proto::{DatanodeAddress, DatanodeRecord, Role};
use tokio::net::TcpListener;
use tonic::service::Routes;
use tonic::service::interceptor::InterceptedService;

use crate::background::balancer::VolumeBalancer;
use crate::background::compactor::Compactor;
use crate::background::spares::SpareSyncer;
use crate::datanode::{Datanode, Metrics, Shared, owner_of};
use crate::permit::MovePermit;
use crate::replica::changes::ChangeTracker;
use crate::store::Store;

const REPLACED: &str = "another datanode has taken this one's name, so this process serves nothing any more; to use \
    these volumes again, stop the other datanode and then restart this one";

/// The settings with which a datanode starts.
pub struct Options {
    pub volumes: Vec<PathBuf>,
    pub keys: TokenKeys,
    /// The `HOST:PORT` by which others reach this datanode.
    pub advertise: String,
    /// The zone that this datanode reports. SCM spreads replicas over hosts, then zones, and then racks.
    pub zone: Live<String>,
    pub rack: Live<String>,
    pub host: String,
}

/// Runs one datanode until the node stops.
pub fn run(node: Node, options: Options, listener: TcpListener) -> LocalBoxFuture<'static, anyhow::Result<()>> {
    // Unboxed, the future would be compiled in the binary's crate, which is hardly optimized.
    Box::pin(run_until_stopped(node, options, listener))
}

async fn run_until_stopped(node: Node, options: Options, listener: TcpListener) -> anyhow::Result<()> {
    let Options { volumes, keys, advertise, zone, rack, host } = options;
    let opening = node.clone();
    let store = blocking(move || {
        Store::open(&volumes, owner_of(&opening), opening.settings.datanode_capacity, ChangeTracker::default())
    });
    let store = store.await?;
    let address = DatanodeAddress { id: store.node_id.0, name: node.name.clone(), address: advertise };
    let datanode = Datanode(Arc::new(Shared {
        record: DatanodeRecord { node: Some(address), host, ..DatanodeRecord::default() },
        zone,
        rack,
        started: Instant::now(),
        replaced: CancellationToken::new(),
        move_permit: MovePermit::default(),
        keys: keys.clone(),
        store: Arc::new(store),
        channels: node.credential.channels(),
        metrics: Metrics::register(&node.telemetry),
        node: node.clone(),
    }));
    datanode.enable_direct_io();

    // Each call to `Chunks` also checks that its token covers the chunk that it names.
    let chunks = ChunksServer::new(datanode.clone()).max_decoding_message_size(2 * MAX_CHUNK_BYTES);
    let routes = Routes::new(InterceptedService::new(chunks, keys.admit_to_data()))
        .add_service(identity_service(node.credential.addresses()))
        .add_service(guarded!(SmallChunksServer, datanode.clone(), keys.admit(&[Role::Gateway, Role::Admin])))
        .add_service(guarded!(ReplicasServer, datanode.clone(), keys.admit(&[Role::Scm])));
    let stop_serving = CancellationToken::new();
    let server = tokio::spawn(transport::serve(listener, node.certificate.clone(), routes, stop_serving.clone()));
    for volume in datanode.0.store.volumes() {
        node.spawn(datanode.clone().manage_volume(volume));
    }
    node.spawn(node.workers.run(SpareSyncer::new(&datanode)));
    node.spawn(node.workers.run(VolumeBalancer::new(&datanode)));
    node.spawn(node.workers.run(Compactor::new(&datanode)));
    node.telemetry.set_not_ready("not registered with SCM");

    let drain = async {
        node.stop.cancelled().await;
        node.telemetry.set_not_ready("stopping");
        datanode.0.store.served_replicas().iter().for_each(|replica| replica.ask_to_close());
    };
    let serving = async { tokio::join!(datanode.send_heartbeats(), drain) };
    if datanode.0.replaced.run_until_cancelled(serving).await.is_none() {
        tracing::error!("{REPLACED}");
        node.telemetry.set_not_ready(REPLACED);
    }
    stop_serving.cancel();
    server.await??;
    join_all(datanode.0.store.volumes().iter().map(|volume| datanode.seal_all_on(volume))).await;
    // A replaced process does not exit, because it would be restarted, and might then claim its name again.
    node.stop.cancelled().await;
    Ok(())
}
