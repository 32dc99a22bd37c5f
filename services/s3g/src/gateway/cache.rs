//! Caches OM's answers briefly. Callers that want the same entry share one lookup, even while it is still running.
//! Refusals are not cached.

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use moka::policy::EvictionPolicy;
use ozone_proto::Refusal;
use tokio::sync::OnceCell;

const MAX_ENTRIES: u64 = 4096;

/// A cell for the answer of one lookup. It is inserted into the cache before the lookup begins, and filled in place. A
/// slow lookup therefore fills only its own cell, and cannot replace a newer answer.
type Slot<V> = Arc<OnceCell<Result<V, Refusal>>>;

pub struct Cache<K, V> {
    slots: moka::sync::Cache<K, Slot<V>>,
}

impl<K: Eq + Hash + Send + Sync + 'static, V: Clone + Send + Sync + 'static> Cache<K, V> {
    /// Creates a cache whose answers expire `lifetime` after their lookup began.
    pub fn new(lifetime: Duration) -> Self {
        // Evict by LRU. The default policy may reject a new entry when the cache is full, and its callers would then
        // not share a lookup.
        let bounded = moka::sync::Cache::builder().max_capacity(MAX_ENTRIES).eviction_policy(EvictionPolicy::lru());
        Self { slots: bounded.time_to_live(lifetime).build() }
    }

    /// Returns the value if it is cached. Unlike [`Self::get`], this needs no copy of the key and no lock on it.
    pub fn peek<Q: Eq + Hash + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        self.slots.get(key)?.get()?.as_ref().ok().cloned()
    }

    /// Returns the cached value, or calls `look_up`. The answer may come from a lookup that began before this call.
    pub async fn get<F>(&self, key: K, look_up: impl FnOnce() -> F) -> Result<V, Refusal>
    where
        F: Future<Output = Result<V, Refusal>>,
    {
        let was_refused = |slot: &Slot<V>| slot.get().is_some_and(Result::is_err);
        let slot = self.slots.entry(key).or_insert_with_if(Slot::default, was_refused).into_value();
        slot.get_or_init(look_up).await.clone()
    }

    /// Removes the entries of these keys, including those whose lookups are still running.
    pub fn forget(&self, is_stale: impl Fn(&K) -> bool) {
        self.slots.iter().filter(|(key, _)| is_stale(key)).for_each(|(key, _)| self.slots.invalidate(&*key));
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
        assert_eq!(cache.peek(&"key"), None);
        assert_eq!(cache.get("key", || async { Ok(1) }).await, Ok(1));
        assert_eq!(cache.peek(&"key"), Some(1));

        let cache = Cache::new(Duration::ZERO);
        cache.get("key", || async { Ok(1) }).await.unwrap();
        assert_eq!(cache.get("key", || async { Ok(2) }).await, Ok(2));
    }

    #[tokio::test]
    async fn a_slow_lookup_does_not_replace_a_newer_answer() {
        let cache = Cache::new(LONG);
        let overtaken = || async {
            cache.forget(|key| *key == "key");
            assert_eq!(cache.get("key", || async { Ok("new") }).await, Ok("new"));
            Ok("old")
        };
        assert_eq!(cache.get("key", overtaken).await, Ok("old"));
        assert_eq!(cache.get("key", || async { Ok("not cached") }).await, Ok("new"));
    }

    #[tokio::test]
    async fn many_keys_do_not_grow_the_cache_past_its_bound() {
        let cache = Cache::new(LONG);
        for key in 0..=MAX_ENTRIES {
            cache.get(key, || async { Ok(()) }).await.unwrap();
        }
        cache.slots.run_pending_tasks();
        assert!(cache.slots.entry_count() <= MAX_ENTRIES);
    }
}
