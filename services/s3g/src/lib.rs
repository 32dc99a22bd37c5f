//! The S3 gateway. It keeps no state: metadata lives in OM, and bytes stream to and from the datanodes.
//!
//! A request passes `http::server`, `http::screen` and the signature check of s3s. Then `operations` names it, and a
//! handler in `api` answers it.

mod api;
mod attributes;
mod cache;
mod call;
mod checksums;
mod conditions;
mod cors;
mod digests;
mod document;
mod error;
mod gateway;
mod http;
mod metrics;
mod operations;
mod promise;
mod reply;
mod upload;

use std::sync::Arc;

use futures::future::LocalBoxFuture;
use ozone_client::Cluster;
use ozone_client::blocks::Blocks;
use ozone_core::node::Node;
use ozone_core::tls::Web;
use ozone_proto::Role;
use tokio::net::TcpListener;

use crate::gateway::Gateway;
use crate::metrics::Metrics;
pub use crate::operations::Operation;

const REGION: &str = "us-east-1";

/// Serves S3 on `listener` until the node stops and its requests have finished.
pub fn run(node: Node, listener: TcpListener, web: Web) -> LocalBoxFuture<'static, anyhow::Result<()>> {
    // Unboxed, the future would be compiled in the binary's crate, which is hardly optimized.
    Box::pin(run_until_stopped(node, listener, web))
}

async fn run_until_stopped(node: Node, listener: TcpListener, web: Web) -> anyhow::Result<()> {
    let cluster = Cluster::of(&node);
    let blocks = Blocks::new(cluster.clone(), &node.settings);
    blocks.export_metrics(&node.telemetry);
    let metrics = Metrics::register(&node.telemetry);
    let gateway = Arc::new(Gateway::new(cluster.om().clone(), blocks.clone(), metrics));
    tracing::info!(address = %listener.local_addr()?, "serving S3");
    tokio::join!(
        http::serve(&node, listener, web, gateway),
        cluster.scm().announce_until_stopped(&node, Role::Gateway)
    );
    blocks.close().await;
    Ok(())
}
