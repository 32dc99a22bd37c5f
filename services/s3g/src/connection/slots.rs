//! Shares the gateway's connections among users.
//!
//! There are `s3g.max-connections` slots, and one user may fill them all. A connection that finds no free slot waits in
//! an overflow area until its request shows which user it belongs to. It then takes a slot from a user who holds more
//! than their share, or is told to slow down. A user's connection that loses its slot moves to the overflow area, and
//! closes.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use ozone_core::node::CancellationToken;
use ozone_core::telemetry::Counter;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use crate::protocol::error::{Code, Result};

/// The size of the overflow area. When it is full, new connections wait in the kernel's accept queue.
const OVERFLOW_CONNECTIONS: usize = 256;
/// How long a connection in the overflow area is safe from being closed to make room for a newer one. This gives it
/// time for its handshake and its first request.
const OVERFLOW_GRACE: Duration = Duration::from_secs(1);
/// A connection that has sent no valid request for this long loses its slot to any connection that has sent one.
const UNKNOWN_GRACE: Duration = Duration::from_secs(2);

/// The connections share this much for their reads. hyper grows a connection's buffer to fit its reads, and a client
/// that stalls keeps the buffer.
const READ_BUDGET_BYTES: usize = 4 << 20;
/// This is just short of a power of two, because hyper doubles a buffer that a read has filled.
const MIN_READ_BYTES: usize = 31 << 10;

/// The user that a slot is counted against: the sender of the connection's latest valid request.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum SlotOwner {
    Unknown,
    /// All anonymous readers count as the one user whose name is empty.
    User(String),
}

/// The state of one connection, shared between the slot table and the connection's task.
pub struct Connection {
    opened: Instant,
    last_byte: Mutex<Instant>,
    requests_in_progress: AtomicUsize,
    /// How many connections the gateway has.
    open: Arc<AtomicUsize>,
    /// This is cancelled when the connection loses its slot. The connection then has a moment to tell its client.
    pub displaced: CancellationToken,
    /// This is cancelled when the connection must close at once.
    pub aborted: CancellationToken,
}

impl Connection {
    pub fn note_traffic(&self) {
        *self.last_byte.lock() = Instant::now();
    }

    /// The most bytes to read from the client at once.
    pub fn read_limit(&self) -> usize {
        (READ_BUDGET_BYTES / self.open.load(Ordering::Relaxed).max(1)).max(MIN_READ_BYTES)
    }

    pub fn begin_request(self: &Arc<Self>) -> RequestGuard {
        self.requests_in_progress.fetch_add(1, Ordering::Relaxed);
        RequestGuard(self.clone())
    }
}

/// A guard for a request in progress. The connection does not count as idle until the guard is dropped.
pub struct RequestGuard(Arc<Connection>);

impl Drop for RequestGuard {
    fn drop(&mut self) {
        self.0.requests_in_progress.fetch_sub(1, Ordering::Relaxed);
    }
}

/// Connections by their ids, so the oldest comes first.
type Connections = BTreeMap<u64, Arc<Connection>>;

#[derive(Default)]
struct Table {
    next_id: u64,
    owners: HashMap<u64, SlotOwner>,
    held: HashMap<SlotOwner, Connections>,
    overflow: Connections,
}

impl Table {
    fn assign_slot(&mut self, id: u64, connection: Arc<Connection>, owner: SlotOwner) {
        self.held.entry(owner.clone()).or_default().insert(id, connection);
        self.owners.insert(id, owner);
    }

    fn release_slot(&mut self, id: u64) -> Option<Arc<Connection>> {
        let owner = self.owners.remove(&id)?;
        let held = self.held.get_mut(&owner)?;
        let connection = held.remove(&id);
        if held.is_empty() {
            self.held.remove(&owner);
        }
        connection
    }

    /// Chooses the connection that must give its slot to `claimant`, if there is one.
    fn choose_victim(&self, claimant: &SlotOwner) -> Option<u64> {
        let oldest_unknown = self.held.get(&SlotOwner::Unknown).and_then(Connections::first_key_value);
        if let Some((id, _)) = oldest_unknown.filter(|(_, oldest)| oldest.opened.elapsed() >= UNKNOWN_GRACE) {
            return Some(*id);
        }
        let own = self.held.get(claimant).map_or(0, Connections::len);
        // The user who loses a slot must hold at least two more than the claimant. With a difference of one, two users
        // would keep taking the same slot from each other.
        let most = self.held.values().max_by_key(|held| held.len()).filter(|most| most.len() > own + 1)?;
        // Closing an idle connection fails no request, so those go first.
        let rank = |it: &Connection| (it.requests_in_progress.load(Ordering::Relaxed) > 0, *it.last_byte.lock());
        most.iter().min_by_key(|(_, connection)| rank(connection)).map(|(id, _)| *id)
    }
}

/// The gateway's connection slots, and the overflow area for connections that have none.
pub struct ConnectionSlots {
    limit: usize,
    table: Mutex<Table>,
    open: Arc<AtomicUsize>,
    one_closed: Notify,
    displaced: Counter,
}

impl ConnectionSlots {
    pub fn new(limit: usize, displaced: Counter) -> Arc<Self> {
        Arc::new(Self { limit, table: Mutex::default(), open: Arc::default(), one_closed: Notify::new(), displaced })
    }

    /// Gives a new connection a slot, or else waits until the overflow area has room for it.
    pub async fn admit(self: &Arc<Self>) -> Admission {
        loop {
            if let Some(admission) = self.try_admit() {
                return admission;
            }
            // Try again when a connection closes, or when the timeout shows that a grace period may have ended.
            let _ = timeout(OVERFLOW_GRACE / 10, self.one_closed.notified()).await;
        }
    }

    fn try_admit(self: &Arc<Self>) -> Option<Admission> {
        let mut table = self.table.lock();
        let has_slot = table.owners.len() < self.limit;
        if !has_slot && table.overflow.len() >= OVERFLOW_CONNECTIONS {
            let oldest = table.overflow.values().next().filter(|oldest| oldest.opened.elapsed() >= OVERFLOW_GRACE)?;
            oldest.aborted.cancel();
            return None;
        }
        let connection = Arc::new(Connection {
            opened: Instant::now(),
            last_byte: Instant::now().into(),
            requests_in_progress: AtomicUsize::new(0),
            open: self.open.clone(),
            displaced: CancellationToken::new(),
            aborted: CancellationToken::new(),
        });
        self.open.fetch_add(1, Ordering::Relaxed);
        let id = table.next_id;
        table.next_id += 1;
        if has_slot {
            table.assign_slot(id, connection.clone(), SlotOwner::Unknown);
        } else {
            table.overflow.insert(id, connection.clone());
        }
        Some(Admission { slots: self.clone(), id, connection })
    }
}

/// A connection's entry in the slot table. Dropping it frees the connection's slot.
pub struct Admission {
    slots: Arc<ConnectionSlots>,
    id: u64,
    pub connection: Arc<Connection>,
}

impl Admission {
    pub fn has_slot(&self) -> bool {
        self.slots.table.lock().owners.contains_key(&self.id)
    }

    /// Counts the connection against this user from now on. Fails if it has no slot and may not take one.
    pub fn claim_for(&self, user: &str) -> Result {
        let owner = SlotOwner::User(user.to_owned());
        let mut table = self.slots.table.lock();
        if table.owners.get(&self.id) == Some(&owner) {
            return Ok(());
        }
        let at_limit = || Code::SlowDown.because("the gateway is at its limit, s3g.max-connections");
        if self.connection.displaced.is_cancelled() || self.connection.aborted.is_cancelled() {
            return Err(at_limit());
        }
        if table.release_slot(self.id).is_none() && table.owners.len() >= self.slots.limit {
            let victim_id = table.choose_victim(&owner).ok_or_else(at_limit)?;
            let was_unknown = table.owners.get(&victim_id) == Some(&SlotOwner::Unknown);
            let victim = table.release_slot(victim_id).ok_or_else(at_limit)?;
            // A connection with no known user may be about to send its request, so it stays open and can claim a slot
            // then.
            if !was_unknown {
                victim.displaced.cancel();
                self.slots.displaced.inc();
            }
            table.overflow.insert(victim_id, victim);
        }
        table.overflow.remove(&self.id);
        table.assign_slot(self.id, self.connection.clone(), owner);
        Ok(())
    }
}

impl Drop for Admission {
    fn drop(&mut self) {
        let mut table = self.slots.table.lock();
        table.release_slot(self.id);
        table.overflow.remove(&self.id);
        self.slots.open.fetch_sub(1, Ordering::Relaxed);
        self.slots.one_closed.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Opens `count` connections as this user, and returns those that got a slot.
    fn open(slots: &Arc<ConnectionSlots>, user: &str, count: usize) -> Vec<Admission> {
        (0..count).filter_map(|_| slots.try_admit()).filter(|admission| admission.claim_for(user).is_ok()).collect()
    }

    fn with_slot(admissions: &[Admission]) -> usize {
        admissions.iter().filter(|admission| admission.has_slot()).count()
    }

    #[test]
    fn one_user_may_fill_every_slot_and_others_take_no_more_than_an_equal_share() {
        let slots = ConnectionSlots::new(12, Counter::default());
        let first = open(&slots, "first", 20);
        assert_eq!(with_slot(&first), 12);
        let second = open(&slots, "second", 20);
        assert_eq!([with_slot(&first), with_slot(&second)], [6, 6]);
        let anonymous = open(&slots, "", 20);
        assert_eq!([&first, &second, &anonymous].map(|admissions| with_slot(admissions)), [4, 4, 4]);
        assert!(open(&slots, "first", 1).is_empty());
        drop((second, anonymous));
        assert_eq!(open(&slots, "first", 20).len(), 8);
    }

    #[test]
    fn the_connection_that_has_been_quiet_for_longest_loses_its_slot() {
        let slots = ConnectionSlots::new(3, Counter::default());
        let admissions = open(&slots, "first", 3);
        *admissions[1].connection.last_byte.lock() -= Duration::from_secs(1);
        let _other = open(&slots, "second", 1);
        let displaced: Vec<_> =
            admissions.iter().map(|admission| admission.connection.displaced.is_cancelled()).collect();
        assert_eq!(displaced, [false, true, false]);
    }

    #[test]
    fn an_idle_connection_loses_its_slot_before_a_quieter_one_whose_request_is_in_progress() {
        let slots = ConnectionSlots::new(2, Counter::default());
        let admissions = open(&slots, "first", 2);
        let _long_copy = admissions[0].connection.begin_request();
        *admissions[0].connection.last_byte.lock() -= Duration::from_secs(1);
        drop(admissions[1].connection.begin_request());
        let _other = open(&slots, "second", 1);
        assert_eq!([admissions[0].has_slot(), admissions[1].has_slot()], [true, false]);
    }
}
