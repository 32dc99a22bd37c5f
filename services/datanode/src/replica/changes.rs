//! Which replicas each SCM has yet to hear about.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use ozone_core::ids::ContainerId;
use parking_lot::{Mutex, RwLock};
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

#[derive(Clone, Default)]
pub struct Changes {
    by_scm: Arc<RwLock<Vec<Weak<Unreported>>>>,
    highest_block: Arc<AtomicU64>,
}

impl Changes {
    /// For one SCM, for as long as the value lives.
    pub fn subscribe(&self) -> Arc<Unreported> {
        let (mut by_scm, unreported) = (self.by_scm.write(), Arc::default());
        by_scm.retain(|earlier| earlier.strong_count() > 0);
        by_scm.push(Arc::downgrade(&unreported));
        unreported
    }

    /// An SCM that has not handed this id out learns from it that its state is out of date.
    pub fn note_written(&self, local_id: u64) {
        self.highest_block.fetch_max(local_id, Ordering::Relaxed);
    }

    pub fn highest_block(&self) -> u64 {
        self.highest_block.load(Ordering::Relaxed)
    }

    pub fn note(&self, id: ContainerId, urgent: bool) {
        for unreported in self.by_scm.read().iter().filter_map(Weak::upgrade) {
            unreported.add([id]);
            if urgent {
                unreported.urgent.notify_one();
            }
        }
    }
}
