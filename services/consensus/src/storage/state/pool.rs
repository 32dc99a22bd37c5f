//! The pool of retained checkpoints that are open, with a lock that pauses all reading and removal of them.
//!
//! A cache such as moka cannot take its place. The bound on open databases must be exact, a database that is in use
//! must not be evicted, and a database must be closed before its folder is removed. A cache bounds its size only
//! eventually, evicts entries that are in use, and drops their values at a time of its own choosing.

use std::sync::Arc;
use std::time::Duration;

use ozone_tables::{Database, TableError};
use parking_lot::Mutex;
use tokio::sync::{OwnedMutexGuard, OwnedRwLockReadGuard, OwnedRwLockWriteGuard, RwLock};
use tokio::time::Instant;

/// In a full pool, each opening is followed by a pause of this many times its length. So readers of more checkpoints
/// than the pool holds spend at most a fifth of a core on opening them.
const PAUSE_FACTOR: u32 = 4;
/// The limit on that pause. A slow opening has mostly waited for the disk, so it has not used the core for that long.
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// The pool's entry for one checkpoint. It is empty until its first user has opened the checkpoint. Each user holds a
/// reference, so the reference count shows whether it is in use.
type Slot = Arc<Mutex<Option<Arc<Database>>>>;

/// Keeps up to `capacity` checkpoints open, and closes the least recently used one to make room.
pub struct CheckpointPool {
    capacity: usize,
    /// Admits at most `capacity` users at once, so a full pool always has an unused checkpoint to evict.
    gate: Arc<RwLock<()>>,
    /// The open checkpoints by id, the least recently used first.
    open: Mutex<Vec<(u64, Slot)>>,
    /// When the next checkpoint may be opened in a full pool.
    next_opening: Arc<tokio::sync::Mutex<Instant>>,
    /// The one query that reads two checkpoints under one permit holds this. So the capacity is exceeded by one at most.
    /// Taking two permits instead could deadlock with other such queries, or with a waiting lock.
    pair: Arc<tokio::sync::Mutex<()>>,
}

/// Lets its holder open a checkpoint in a full pool.
pub struct Turn(OwnedMutexGuard<Instant>);

impl Turn {
    /// Runs `open`, and sets the pause before the next turn.
    pub fn spend<T>(mut self, open: impl FnOnce() -> T) -> T {
        let started = Instant::now();
        let opened = open();
        *self.0 = Instant::now() + LONGEST_PAUSE.min(started.elapsed() * PAUSE_FACTOR);
        opened
    }
}

/// Lets its holder use or remove one checkpoint.
pub struct Permit {
    _gate: OwnedRwLockReadGuard<()>,
}

/// While this lives, no checkpoint is in use and none is removed.
pub struct ExclusiveLock {
    _gate: OwnedRwLockWriteGuard<()>,
}

impl CheckpointPool {
    pub fn new(capacity: u32) -> Self {
        let gate = Arc::new(RwLock::with_max_readers((), capacity.max(1)));
        let next_opening = Arc::new(Instant::now().into());
        Self { capacity: capacity.max(1) as usize, gate, open: Mutex::default(), next_opening, pair: Arc::default() }
    }

    /// Waits for a turn, if opening this checkpoint would close another. Call it before [`Self::acquire`], so that those
    /// who wait hold up neither the readers of open checkpoints nor the lock.
    pub async fn turn_to_open(&self, id: u64) -> Option<Turn> {
        if !self.would_evict(id) {
            return None;
        }
        let next_opening = self.next_opening.clone().lock_owned().await;
        // The holder of an earlier turn may have opened the same checkpoint.
        if !self.would_evict(id) {
            return None;
        }
        if *next_opening > Instant::now() {
            tokio::time::sleep_until(*next_opening).await;
        }
        Some(Turn(next_opening))
    }

    /// This runs on an async thread, which must not wait for a removal's disk work. So it answers no while the list is
    /// locked, at the cost of an opening without a pause.
    fn would_evict(&self, id: u64) -> bool {
        self.open.try_lock().is_some_and(|open| open.len() >= self.capacity && open.iter().all(|(held, _)| *held != id))
    }

    /// Waits until no other query reads two checkpoints at once. Call it before [`Self::acquire`].
    pub async fn turn_for_pair(&self) -> OwnedMutexGuard<()> {
        self.pair.clone().lock_owned().await
    }

    pub async fn acquire(&self) -> Permit {
        Permit { _gate: self.gate.clone().read_owned().await }
    }

    /// Blocks new permits, and waits for the current ones to be dropped. Returns `None` if that takes longer than
    /// `limit`.
    pub async fn lock(&self, limit: Duration) -> Option<ExclusiveLock> {
        tokio::time::timeout(limit, self.gate.clone().write_owned())
            .await
            .ok()
            .map(|gate| ExclusiveLock { _gate: gate })
    }

    /// Runs `query` on a checkpoint, which is opened first if needed. The query is not async, so nothing can wait for a
    /// Raft commit while it holds a checkpoint.
    pub fn read<T>(
        &self,
        _: &Permit,
        id: u64,
        open: impl FnOnce() -> Result<Database, TableError>,
        query: impl FnOnce(&Database) -> T,
    ) -> Result<T, TableError> {
        let slot = self.slot(id);
        let mut content = slot.lock();
        let database = match &*content {
            Some(database) => {
                // `open` may hold a turn, which others wait for.
                drop(open);
                database.clone()
            }
            None => content.insert(Arc::new(open()?)).clone(),
        };
        drop(content);
        Ok(query(&database))
    }

    fn slot(&self, id: u64) -> Slot {
        let mut open = self.open.lock();
        let slot = open.iter().position(|(held, _)| *held == id).map(|at| open.remove(at).1).unwrap_or_default();
        let unused = open.iter().position(|(_, slot)| Arc::strong_count(slot) == 1);
        let evicted = unused.filter(|_| open.len() >= self.capacity).map(|at| open.remove(at));
        open.push((id, slot.clone()));
        // Closing a database takes a while, so the other readers do not wait for it.
        drop(open);
        drop(evicted);
        slot
    }

    /// Closes a checkpoint, and runs `remove` before anyone can open it again. Returns `None` if the checkpoint is in
    /// use.
    pub fn close<T>(&self, _: &Permit, id: u64, remove: impl FnOnce() -> T) -> Option<T> {
        let is_closable = |(held, slot): &mut (u64, Slot)| *held == id && Arc::strong_count(slot) == 1;
        let unused = self.open.lock().extract_if(.., is_closable).next();
        // The database closes without the lock. A reader who comes meanwhile counts as a user below.
        drop(unused);
        let open = self.open.lock();
        open.iter().all(|(held, _)| *held != id).then(remove)
    }

    /// Empties the pool. Checkpoints that are in use close when their users are done.
    pub fn clear(&self) {
        let slots = std::mem::take(&mut *self.open.lock());
        // The databases close without the lock.
        drop(slots);
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use futures::FutureExt;
    use ozone_tables::Tuning;

    use super::*;

    #[tokio::test]
    async fn the_least_recently_used_checkpoint_makes_room_and_one_in_use_stays_open() {
        let dir = tempfile::tempdir().unwrap();
        let pool = CheckpointPool::new(2);
        let opened = RefCell::new(Vec::new());
        let permit = pool.acquire().await;
        let read = |id: u64, query: &dyn Fn()| {
            // RocksDB refuses to open a database twice, so this fails if an evicted checkpoint was not closed.
            let open = || {
                opened.borrow_mut().push(id);
                Database::open(&dir.path().join(id.to_string()), &[], Tuning::STATE)
            };
            pool.read(&permit, id, open, |_| query()).unwrap();
        };
        [1, 2, 1, 3, 1, 2].into_iter().for_each(|id| read(id, &|| ()));
        assert_eq!(opened.take(), [1, 2, 3, 2]);
        read(1, &|| {
            [2, 3, 1].into_iter().for_each(|id| read(id, &|| ()));
            assert_eq!(pool.close(&permit, 1, || ()), None);
        });
        assert_eq!((opened.take(), pool.close(&permit, 1, || ())), (vec![3], Some(())));
    }

    #[tokio::test]
    async fn only_readers_who_would_evict_a_checkpoint_take_turns() {
        let pool = CheckpointPool::new(2);
        for id in [1, 2] {
            assert!(pool.turn_to_open(id).await.is_none());
            pool.slot(id);
        }
        let turn = pool.turn_to_open(3).await.unwrap();
        assert!(pool.turn_to_open(1).now_or_never().unwrap().is_none());
        let mut same = pool.turn_to_open(3).boxed();
        assert!((&mut same).now_or_never().is_none());
        turn.spend(|| pool.slot(3));
        assert!(same.await.is_none());
        assert!(pool.turn_to_open(1).await.is_some());
    }

    #[tokio::test]
    async fn asking_for_a_turn_does_not_wait_for_a_removal() {
        let pool = CheckpointPool::new(1);
        pool.slot(1);
        let asked = pool.close(&pool.acquire().await, 2, || pool.turn_to_open(3).now_or_never());
        assert!(matches!(asked, Some(Some(None))));
    }

    #[tokio::test]
    async fn a_turn_that_is_not_needed_ends_before_the_query() {
        let dir = tempfile::tempdir().unwrap();
        let pool = CheckpointPool::new(1);
        let permit = pool.acquire().await;
        let open = || Database::open(dir.path(), &[], Tuning::STATE);
        pool.slot(1);
        let turn = pool.turn_to_open(2).await.unwrap();
        pool.read(&permit, 2, open, |_| ()).unwrap();
        assert!(pool.read(&permit, 2, || turn.spend(open), |_| pool.next_opening.try_lock().is_ok()).unwrap());
    }

    #[tokio::test]
    async fn waiting_for_the_pool_to_empty_has_a_limit_and_then_lets_readers_in_again() {
        let pool = CheckpointPool::new(2);
        let permit = pool.acquire().await;
        assert!(pool.lock(Duration::from_millis(10)).await.is_none());
        drop((pool.acquire().now_or_never().unwrap(), permit));
        let _lock = pool.lock(Duration::ZERO).await.unwrap();
        assert!(pool.acquire().now_or_never().is_none());
    }
}
