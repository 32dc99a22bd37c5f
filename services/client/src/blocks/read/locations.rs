//! Remembers which datanodes hold each container.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use ozone_core::ids::ContainerId;
use ozone_proto::{ContainerLocation, Refusal};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::blocks::Shared;

const MAX_ENTRIES: usize = 16_384;
/// The age at which an entry is refreshed. This is well within the lifetime of its read token.
const REFRESH_AFTER: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct LocationCache(Mutex<HashMap<ContainerId, (Instant, Arc<ContainerLocation>)>>);

impl Shared {
    /// Returns the cached location, if there is one. An old entry is still returned while it is refreshed in the
    /// background, so that reads do not wait for SCM.
    pub(super) fn cached_location(self: &Arc<Self>, id: ContainerId) -> Option<Arc<ContainerLocation>> {
        let mut entries = self.locations.0.lock();
        let (fetched, location) = entries.get_mut(&id)?;
        if fetched.elapsed() > REFRESH_AFTER {
            *fetched = Instant::now();
            let shared = self.clone();
            tokio::spawn(async move { shared.locate(id).await });
        }
        Some(location.clone())
    }

    /// Asks SCM where the container is, and caches the answer.
    pub(super) async fn locate(&self, id: ContainerId) -> Result<Arc<ContainerLocation>, Refusal> {
        let location = Arc::new(self.cluster.scm().locate_container(id).await?);
        let mut entries = self.locations.0.lock();
        if entries.len() >= MAX_ENTRIES {
            entries.retain(|_, _| rand::random_bool(0.75));
        }
        entries.insert(id, (Instant::now(), location.clone()));
        Ok(location)
    }
}
