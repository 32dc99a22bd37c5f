//! Tells OM which objects are being read, so that deleting one does not cut its readers off.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::rpc::Om;

/// The number of readers of each object, by the object's generation.
type Readers = Arc<Mutex<HashMap<u64, usize>>>;

/// The objects that this process is reading.
pub struct Holds(Readers);

impl Holds {
    /// Starts the task that periodically reports the held objects to OM. OM keeps deleted blocks for at least
    /// `hold_time` anyway, so a short read needs no call.
    pub fn start(om: Om, hold_time: Duration) -> Self {
        let readers = Readers::default();
        let watched = Arc::downgrade(&readers);
        tokio::spawn(async move {
            while let Some(held) = watched.upgrade().map(|readers| readers.lock().keys().copied().collect::<Vec<_>>()) {
                if !held.is_empty()
                    && let Err(refusal) = om.hold_objects(held).await
                {
                    tracing::warn!(%refusal, "cannot tell OM which objects are being read");
                }
                tokio::time::sleep(hold_time / 4).await;
            }
        });
        Self(readers)
    }

    pub fn hold(&self, generation: u64) -> Hold {
        *self.0.lock().entry(generation).or_default() += 1;
        Hold { readers: self.0.clone(), generation }
    }
}

/// A guard that marks one object as being read, until the guard is dropped.
pub struct Hold {
    readers: Readers,
    generation: u64,
}

impl Drop for Hold {
    fn drop(&mut self) {
        let mut readers = self.readers.lock();
        match readers.get_mut(&self.generation) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(readers.remove(&self.generation)),
        }
    }
}
