//! Recon: one view of the whole cluster, as a web console, JSON and Prometheus metrics. It is never on the data path,
//! changes nothing in the cluster, and can start from an empty folder.

mod buckets;
mod containers;
mod history;
mod metrics;
mod observation;
mod report;
mod scans;
mod store;
mod units;
mod upgrade;
mod verdict;
mod watch;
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

use crate::buckets::Usage;
use crate::containers::Census;
use crate::history::History;
use crate::observation::Observation;
use crate::report::Report;
use crate::scans::Scans;
use crate::store::Store;
use crate::units::Moment;
use crate::verdict::Verdict;

/// Long enough for an election, and short enough for a person who waits for a page.
const PATIENCE: Duration = Duration::from_secs(3);

pub struct Options {
    /// Without one, Recon uses a temporary folder.
    pub dir: Option<PathBuf>,
    /// Without it, there are only the metrics.
    pub console: Option<(Login, TcpListener)>,
    pub web: Web,
}

/// The latest of everything that Recon finds out in the background.
#[derive(Clone)]
struct Knowledge {
    observation: Arc<Observation>,
    census: Arc<Census>,
    /// Or why it is not known.
    usage: Result<Arc<Usage>, String>,
    history: Arc<History>,
    scans: Scans,
}

struct Recon {
    node: Node,
    cluster: Cluster,
    store: Store,
    knowledge: Mutex<Knowledge>,
}

impl Recon {
    fn known(&self) -> Knowledge {
        self.knowledge.lock().clone()
    }

    fn verdict(&self, known: &Knowledge) -> Verdict {
        verdict::judge(&known.observation, &known.census, &known.scans, &self.node.settings, Moment::now())
    }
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
            watch::cluster(&recon),
            watch::containers(&recon),
            watch::buckets(&recon),
            scans::run(&recon)
        )
    };
    let node = &recon.node;
    tokio::join!(node.stop.run_until_cancelled(work), recon.cluster.scm().announce_until_stopped(node, Role::Recon));
    watch::save_history(&recon).await;
    Ok(())
}
