//! The state that the background tasks update and the console reads.

use std::sync::Arc;

use ozone_client::Cluster;
use ozone_core::node::Node;
use parking_lot::Mutex;

use crate::cluster::buckets::Usage;
use crate::cluster::containers::ContainerHealth;
use crate::cluster::history::History;
use crate::cluster::observation::Observation;
use crate::scan::status::ScanStatus;
use crate::store::Store;
use crate::units::Timestamp;
use crate::verdict::{self, SafetyVerdict};

/// The latest result of each background task. The large parts are shared, so a copy is cheap.
#[derive(Clone)]
pub struct ClusterView {
    pub observation: Arc<Observation>,
    pub container_health: Arc<ContainerHealth>,
    /// The usage of all buckets, or a sentence that says why it is not known.
    pub usage: Result<Arc<Usage>, String>,
    pub history: Arc<History>,
    pub scans: ScanStatus,
}

/// A running Recon: its cluster client, its folder and its current view of the cluster.
pub struct Recon {
    pub node: Node,
    pub cluster: Cluster,
    pub store: Store,
    pub view: Mutex<ClusterView>,
}

impl Recon {
    pub fn current_view(&self) -> ClusterView {
        self.view.lock().clone()
    }

    pub fn verdict(&self, view: &ClusterView) -> SafetyVerdict {
        verdict::evaluate(&view.observation, &view.container_health, &view.scans, &self.node.settings, Timestamp::now())
    }
}
