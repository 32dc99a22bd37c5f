//! Which replicas each SCM has yet to hear about.

use std::collections::BTreeSet;
use std::sync::Arc;

use ozone_core::ids::ContainerId;
use parking_lot::Mutex;
use tokio::sync::Notify;

#[derive(Default)]
pub struct Unreported {
    containers: Mutex<BTreeSet<ContainerId>>,
    /// Cuts the wait for the next heartbeat short.
    pub urgent: Notify,
}

impl Unreported {
    pub fn add(&self, ids: impl IntoIterator<Item = ContainerId>) {
        self.containers.lock().extend(ids);
    }

    /// Also says whether that was all. Whoever fails to deliver them adds them again.
    pub fn take(&self, limit: usize) -> (Vec<ContainerId>, bool) {
        let mut containers = self.containers.lock();
        let taken = std::iter::from_fn(|| containers.pop_first()).take(limit).collect();
        (taken, containers.is_empty())
    }
}

#[derive(Clone)]
pub struct Changes {
    pub by_scm: Arc<[Arc<Unreported>]>,
}

impl Changes {
    pub fn new(scm_count: usize) -> Self {
        Self { by_scm: (0..scm_count).map(|_| Arc::default()).collect() }
    }

    pub fn note(&self, id: ContainerId, urgent: bool) {
        for unreported in self.by_scm.iter() {
            unreported.add([id]);
            if urgent {
                unreported.urgent.notify_one();
            }
        }
    }
}
