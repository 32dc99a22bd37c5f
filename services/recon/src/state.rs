//! The state that the background tasks update and the console reads.

use std::sync::Arc;

use ozone_client::Cluster;
use ozone_core::node::Node;
use parking_lot::Mutex;

use crate::cluster::buckets::Usage;
use crate::cluster::containers::Census;
use crate::cluster::history::History;
use crate::cluster::observation::Observation;
use crate::scan::status::Scans;
use crate::store::Store;
use crate::units::Moment;
use crate::verdict::{self, Verdict};

/// The latest of everything that Recon finds out in the background.
#[derive(Clone)]
pub struct Knowledge {
    pub observation: Arc<Observation>,
    pub census: Arc<Census>,
    /// Or why it is not known.
    pub usage: Result<Arc<Usage>, String>,
    pub history: Arc<History>,
    pub scans: Scans,
}

pub struct Recon {
    pub node: Node,
    pub cluster: Cluster,
    pub store: Store,
    pub knowledge: Mutex<Knowledge>,
}

impl Recon {
    pub fn known(&self) -> Knowledge {
        self.knowledge.lock().clone()
    }

    pub fn verdict(&self, known: &Knowledge) -> Verdict {
        verdict::judge(&known.observation, &known.census, &known.scans, &self.node.settings, Moment::now())
    }
}
