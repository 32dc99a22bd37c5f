//! Caches OM's answers briefly, with one lookup in flight for each key. Refusals are not cached.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use ozone_proto::Refusal;
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tokio::time::Instant;

const MAX_ENTRIES: usize = 4096;

type Slot<V> = OnceCell<(Instant, Result<V, Refusal>)>;

pub struct Cache<K, V> {
    slots: Mutex<HashMap<K, Arc<Slot<V>>>>,
    lifetime: Duration,
}

impl<K: Eq + Hash, V: Clone> Cache<K, V> {
    pub fn new(lifetime: Duration) -> Self {
        Self { slots: Mutex::default(), lifetime }
    }

    /// Returns the cached value, or calls `look_up`. The answer may come from a lookup that began before this call.
    pub async fn get<F>(&self, key: K, look_up: impl FnOnce() -> F) -> Result<V, Refusal>
    where
        F: Future<Output = Result<V, Refusal>>,
    {
        let slot = self.slot(key);
        let fill = || async {
            let answer = look_up().await;
            (Instant::now(), answer)
        };
        slot.get_or_init(fill).await.1.clone()
    }

    fn slot(&self, key: K) -> Arc<Slot<V>> {
        let usable =
            |slot: &Slot<V>| slot.get().is_none_or(|(at, answer)| answer.is_ok() && at.elapsed() < self.lifetime);
        let mut slots = self.slots.lock();
        if let Some(slot) = slots.get(&key).filter(|slot| usable(slot)) {
            return slot.clone();
        }
        if slots.len() >= MAX_ENTRIES {
            slots.clear();
        }
        slots.entry(key).insert_entry(Arc::default()).get().clone()
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use futures::future::join_all;
    use ozone_proto::Reason;

    use super::*;

    const LONG: Duration = Duration::from_secs(3600);

    #[tokio::test]
    async fn callers_share_one_lookup() {
        let cache = Cache::new(LONG);
        let lookups = Cell::new(0);
        let look_up = || async {
            lookups.set(lookups.get() + 1);
            tokio::task::yield_now().await;
            Ok(7)
        };
        assert_eq!(join_all((0..5).map(|_| cache.get("key", look_up))).await, vec![Ok(7); 5]);
        assert_eq!((cache.get("key", look_up).await, lookups.get()), (Ok(7), 1));
    }

    #[tokio::test]
    async fn refusals_and_old_answers_are_looked_up_again() {
        let cache = Cache::new(LONG);
        cache.get("key", || async { Err(Reason::Unavailable.because("down")) }).await.unwrap_err();
        assert_eq!(cache.get("key", || async { Ok(1) }).await, Ok(1));

        let cache = Cache::new(Duration::ZERO);
        cache.get("key", || async { Ok(1) }).await.unwrap();
        assert_eq!(cache.get("key", || async { Ok(2) }).await, Ok(2));
    }

    #[tokio::test]
    async fn many_keys_do_not_grow_the_cache_past_its_bound() {
        let cache = Cache::new(LONG);
        for key in 0..=MAX_ENTRIES {
            cache.get(key, || async { Ok(()) }).await.unwrap();
        }
        assert!(cache.slots.lock().len() <= MAX_ENTRIES);
    }
}
