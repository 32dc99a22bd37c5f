//! Which replica a datanode serves for each container.
//!
//! A volume that was away may hold a container that has been copied to another volume since. SCM knows one replica
//! for each node, so the other is kept as a spare, and is served as soon as the first is gone.

use std::collections::HashMap;
use std::sync::Arc;

use ozone_core::ids::ContainerId;

use crate::replica::Replica;

/// The replicas of each container on this node. In each list, the first replica is the one that is served and the rest
/// are spares. No list is empty.
#[derive(Default)]
pub struct Catalog(HashMap<ContainerId, Vec<Arc<Replica>>>);

impl Catalog {
    pub fn get(&self, id: ContainerId) -> Option<&Arc<Replica>> {
        self.0.get(&id)?.first()
    }

    pub fn spares_of(&self, id: ContainerId) -> &[Arc<Replica>] {
        self.0.get(&id).and_then(|replicas| replicas.get(1..)).unwrap_or_default()
    }

    pub fn served(&self) -> impl Iterator<Item = &Arc<Replica>> {
        self.0.values().filter_map(|replicas| replicas.first())
    }

    pub fn with_spares(&self) -> impl Iterator<Item = &Arc<Replica>> {
        self.0.values().flatten()
    }

    /// Returns a `(served, spare)` pair for each spare.
    pub fn spares(&self) -> impl Iterator<Item = (&Arc<Replica>, &Arc<Replica>)> {
        let lists = self.0.values().filter_map(|replicas| replicas.split_first());
        lists.flat_map(|(served, spares)| spares.iter().map(move |spare| (served, spare)))
    }

    /// Adds a replica. It becomes a spare if another replica of its container is already served.
    pub fn add(&mut self, replica: Arc<Replica>) {
        self.0.entry(replica.id).or_insert_with(|| Vec::with_capacity(1)).push(replica);
    }

    /// Adds a replica and serves it. The one that was served becomes a spare.
    pub fn add_first(&mut self, replica: Arc<Replica>) {
        self.0.entry(replica.id).or_default().insert(0, replica);
    }

    pub fn replicas_of(&self, id: ContainerId) -> &[Arc<Replica>] {
        self.0.get(&id).map_or(&[], Vec::as_slice)
    }

    pub fn remove(&mut self, replica: &Replica) {
        let Some(replicas) = self.0.get_mut(&replica.id) else { return };
        replicas.retain(|listed| !std::ptr::eq(&**listed, replica));
        if replicas.is_empty() {
            self.0.remove(&replica.id);
        }
    }
}
