//! Recon: one view of the whole cluster, as a web console, JSON and Prometheus metrics. It is never on the data path,
//! changes nothing in the cluster, and can start from an empty folder.

mod background;
mod cluster;
mod scan;
mod state;
mod store;
mod units;
mod verdict;
mod web;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures::future::LocalBoxFuture;
use ozone_client::Cluster;
use ozone_core::disk::FolderError;
use ozone_core::node::Node;
use ozone_core::tls::Web;
use ozone_proto::Role;
use parking_lot::Mutex;
use tokio::net::TcpListener;
pub use web::Login;

use crate::background::{polling, scanner};
use crate::cluster::history::History;
use crate::cluster::observation::Observation;
use crate::scan::report::Report;
use crate::scan::status::Scans;
use crate::state::{Knowledge, Recon};
use crate::store::Store;

/// Long enough for an election, and short enough for a person who waits for a page.
const PATIENCE: Duration = Duration::from_secs(3);

pub struct Options {
    /// Without one, Recon uses a temporary folder.
    pub dir: Option<PathBuf>,
    /// Without it, there are only the metrics.
    pub console: Option<(Login, TcpListener)>,
    pub web: Web,
}

/// Runs Recon until the node stops.
pub fn run(node: Node, options: Options) -> LocalBoxFuture<'static, Result<(), FolderError>> {
    // Unboxed, the future would be compiled in the binary's crate, which is hardly optimized.
    Box::pin(run_until_stopped(node, options))
}

async fn run_until_stopped(node: Node, options: Options) -> Result<(), FolderError> {
    let store = Store::open(options.dir, &node.cluster_id)?;
    let knowledge = Mutex::new(Knowledge {
        observation: Arc::new(Observation::not_yet()),
        census: Arc::default(),
        usage: Err("Recon has only just started.".to_owned()),
        history: Arc::new(History::load(&store)),
        scans: Scans { last: Report::load(&store), ..Scans::default() },
    });
    let recon = Arc::new(Recon { cluster: Cluster::of(&node).with_patience(PATIENCE), node, store, knowledge });
    let console = async {
        match options.console {
            Some((login, listener)) => web::serve(recon.clone(), login, listener, options.web).await,
            None => tracing::warn!("there is no console without OZONE_ADMIN_ACCESS_KEY and OZONE_ADMIN_SECRET_KEY"),
        }
    };
    let work = async {
        tokio::join!(
            console,
            polling::cluster(&recon),
            polling::containers(&recon),
            polling::buckets(&recon),
            scanner::run(&recon)
        )
    };
    let node = &recon.node;
    tokio::join!(node.stop.run_until_cancelled(work), recon.cluster.scm().announce_until_stopped(node, Role::Recon));
    polling::save_history(&recon).await;
    Ok(())
}
