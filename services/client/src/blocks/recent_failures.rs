//! Remembers which datanodes or containers have just failed, so that the next reads and writes avoid them.

use std::collections::HashMap;
use std::hash::Hash;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// The set of items that failed in the last few seconds.
pub struct RecentFailures<T>(Mutex<HashMap<T, Instant>>);

impl<T> Default for RecentFailures<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T: Copy + Eq + Hash> RecentFailures<T> {
    const TTL: Duration = Duration::from_secs(3);

    pub fn note(&self, item: T) {
        self.0.lock().insert(item, Instant::now());
    }

    pub fn list(&self) -> Vec<T> {
        let mut items = self.0.lock();
        items.retain(|_, at| at.elapsed() < Self::TTL);
        items.keys().copied().collect()
    }
}
