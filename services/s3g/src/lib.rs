//! The S3 gateway. It keeps no state: metadata lives in OM, and bytes stream to and from the datanodes.
//!
//! `server` accepts a request, `validation` checks its head, and `signature` finds out who sent it. A handler in `api`,
//! `form` or `sts` then answers it, or one in `webhdfs` if it came to that port. `rewrites` moves bytes in the background.
//! Each module uses only those after it in this list: `server`, `webhdfs`, `form`, `sts`, `api`, `rewrites`, `payload`,
//! `encryption`, `request`, `validation`, `connection`, `gateway`, `key_service`, `https`, `signature`, `protocol`.

mod api;
mod connection;
mod encryption;
mod form;
mod gateway;
mod https;
mod key_service;
mod payload;
mod protocol;
mod request;
mod rewrites;
mod server;
mod signature;
mod sts;
mod validation;
mod webhdfs;

use std::sync::Arc;

use futures::future::LocalBoxFuture;
use ozone_client::Cluster;
use ozone_client::blocks::BlockClient;
use ozone_core::node::Node;
use ozone_core::tls::Web;
use ozone_proto::Role;

use crate::gateway::Gateway;
use crate::gateway::metrics::Metrics;
use crate::key_service::KeyService;
pub use crate::key_service::KeyServiceConfig;
pub use crate::protocol::operations::Operation;
use crate::rewrites::Rewrites;
pub use crate::server::Listeners;

/// Serves on `listeners` until the node stops and its requests have finished. SSE-KMS needs a `key_service`.
pub fn run(
    node: Node,
    listeners: Listeners,
    web: Web,
    key_service: Option<KeyServiceConfig>,
) -> LocalBoxFuture<'static, anyhow::Result<()>> {
    // The future is boxed so that it is compiled in this crate. Otherwise it would be compiled in the binary's crate,
    // which is built with little optimization.
    Box::pin(run_until_stopped(node, listeners, web, key_service))
}

async fn run_until_stopped(
    node: Node,
    listeners: Listeners,
    web: Web,
    key_service: Option<KeyServiceConfig>,
) -> anyhow::Result<()> {
    let finish_timeout = server::stopping::finish_timeout()?;
    let key_service = key_service.map(|config| KeyService::new(config, &node.telemetry)).transpose()?;
    let cluster = Cluster::of(&node);
    let blocks = BlockClient::new(cluster.clone(), &node.settings);
    blocks.export_metrics(&node.telemetry);
    payload::md5::export_metrics(&node.telemetry);
    let metrics = Metrics::register(&node.telemetry);
    let gateway = Arc::new(Gateway::new(cluster.om().clone(), blocks.clone(), metrics, key_service, &node.settings));
    node.spawn(node.workers.run(Rewrites::new(gateway.clone(), node.settings.rewrite_bytes_per_second)));
    tracing::info!(address = %listeners.s3.local_addr()?, "serving S3");
    if let Some(listener) = &listeners.webhdfs {
        tracing::info!(address = %listener.local_addr()?, "serving WebHDFS");
    }
    tokio::join!(
        server::serve(&node, listeners, web, gateway, finish_timeout),
        cluster.scm().announce_until_stopped(&node, Role::Gateway)
    );
    blocks.close().await;
    Ok(())
}
