//! The snapshots that are open, and the lock that keeps all work off them.

use std::sync::Arc;
use std::time::Duration;

use ozone_tables::{Database, TableError};
use parking_lot::Mutex;
use tokio::sync::{OwnedRwLockReadGuard, OwnedRwLockWriteGuard, RwLock};

/// Empty until its first user has opened the snapshot. Each user holds a reference.
type Slot = Arc<Mutex<Option<Arc<Database>>>>;

pub struct Cache {
    capacity: usize,
    /// Admits as many as there are places, so a full cache always has a snapshot that nobody uses.
    gate: Arc<RwLock<()>>,
    /// The least recently used first.
    open: Mutex<Vec<(u64, Slot)>>,
}

/// Lets its holder use or remove one snapshot.
pub struct Pass {
    _gate: OwnedRwLockReadGuard<()>,
}

/// While this lives, no snapshot is in use and none is removed.
pub struct Lock {
    _gate: OwnedRwLockWriteGuard<()>,
}

impl Cache {
    pub fn new(capacity: u32) -> Self {
        let gate = Arc::new(RwLock::with_max_readers((), capacity.max(1)));
        Self { capacity: capacity.max(1) as usize, gate, open: Mutex::default() }
    }

    pub async fn enter(&self) -> Pass {
        Pass { _gate: self.gate.clone().read_owned().await }
    }

    /// Keeps newcomers out, and waits for those who are in. Gives nothing if they take longer than `limit`.
    pub async fn lock(&self, limit: Duration) -> Option<Lock> {
        tokio::time::timeout(limit, self.gate.clone().write_owned()).await.ok().map(|gate| Lock { _gate: gate })
    }

    /// The snapshot is lent to a plain function, so nothing can wait for a Raft commit while it holds one.
    pub fn read<T>(
        &self,
        _: &Pass,
        id: u64,
        open: impl FnOnce() -> Result<Database, TableError>,
        query: impl FnOnce(&Database) -> T,
    ) -> Result<T, TableError> {
        let slot = self.slot(id);
        let mut content = slot.lock();
        let database = match &*content {
            Some(database) => database.clone(),
            None => content.insert(Arc::new(open()?)).clone(),
        };
        drop(content);
        Ok(query(&database))
    }

    fn slot(&self, id: u64) -> Slot {
        let mut open = self.open.lock();
        let slot = open.iter().position(|(held, _)| *held == id).map(|at| open.remove(at).1).unwrap_or_default();
        if open.len() >= self.capacity
            && let Some(unused) = open.iter().position(|(_, slot)| Arc::strong_count(slot) == 1)
        {
            open.remove(unused);
        }
        open.push((id, slot.clone()));
        slot
    }

    /// Closes a snapshot, and runs `remove` before anyone can open it again. Gives nothing if it is in use.
    pub fn close<T>(&self, _: &Pass, id: u64, remove: impl FnOnce() -> T) -> Option<T> {
        let mut open = self.open.lock();
        open.retain(|(held, slot)| *held != id || Arc::strong_count(slot) > 1);
        open.iter().all(|(held, _)| *held != id).then(remove)
    }

    /// Those that are in use close when their users are done.
    pub fn clear(&self) {
        self.open.lock().clear();
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use futures::FutureExt;
    use ozone_tables::Tuning;

    use super::*;

    #[tokio::test]
    async fn the_least_recently_used_snapshot_makes_room_and_one_in_use_stays_open() {
        let (dir, cache, opened) = (tempfile::tempdir().unwrap(), Cache::new(2), RefCell::new(Vec::new()));
        let pass = cache.enter().await;
        let read = |id: u64, query: &dyn Fn()| {
            // RocksDB refuses a second opening of one that was not closed.
            let open = || {
                opened.borrow_mut().push(id);
                Database::open(&dir.path().join(id.to_string()), &[], Tuning::STATE)
            };
            cache.read(&pass, id, open, |_| query()).unwrap();
        };
        [1, 2, 1, 3, 1, 2].into_iter().for_each(|id| read(id, &|| ()));
        assert_eq!(opened.take(), [1, 2, 3, 2]);
        read(1, &|| {
            [2, 3, 1].into_iter().for_each(|id| read(id, &|| ()));
            assert_eq!(cache.close(&pass, 1, || ()), None);
        });
        assert_eq!((opened.take(), cache.close(&pass, 1, || ())), (vec![3], Some(())));
    }

    #[tokio::test]
    async fn waiting_for_the_cache_to_empty_has_a_limit_and_then_lets_readers_in_again() {
        let cache = Cache::new(2);
        let pass = cache.enter().await;
        assert!(cache.lock(Duration::from_millis(10)).await.is_none());
        drop((cache.enter().now_or_never().unwrap(), pass));
        let _lock = cache.lock(Duration::ZERO).await.unwrap();
        assert!(cache.enter().now_or_never().is_none());
    }
}
