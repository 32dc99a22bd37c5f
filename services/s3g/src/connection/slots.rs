//! Shares the gateway's connections among users.
//!
//! There are `s3g.max-connections` places, and one user may fill them all. A connection that finds none free waits in
//! the lobby until its request shows whose it is. It then takes a place from whoever holds more than their share, or is
//! told to slow down. A user's connection that loses its place goes to the lobby, where it closes.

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

/// Connections that find the lobby full wait in the kernel's queue.
const LOBBY_CONNECTIONS: usize = 256;
/// A connection has this long for its handshake and its request before a newer one can push it out of a full lobby.
const LOBBY_GRACE: Duration = Duration::from_secs(1);
/// A connection that has shown no valid request for this long gives its place to any that has.
const UNKNOWN_GRACE: Duration = Duration::from_secs(2);

/// Whom a place is counted against. That is the sender of the connection's latest valid request.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Party {
    Unknown,
    /// All anonymous readers count as the one user whose name is empty.
    User(String),
}

/// What the table and a connection's task share.
pub struct Connection {
    opened: Instant,
    last_byte: Mutex<Instant>,
    requests_in_progress: AtomicUsize,
    /// This is cancelled when the connection loses its place. It then has a moment to tell its client.
    pub displaced: CancellationToken,
    /// This is cancelled when the connection must close at once.
    pub expelled: CancellationToken,
}

impl Connection {
    pub fn note_traffic(&self) {
        *self.last_byte.lock() = Instant::now();
    }

    pub fn begin_request(self: &Arc<Self>) -> InProgress {
        self.requests_in_progress.fetch_add(1, Ordering::Relaxed);
        InProgress(self.clone())
    }
}

/// A connection does not count as idle until this is dropped.
pub struct InProgress(Arc<Connection>);

impl Drop for InProgress {
    fn drop(&mut self) {
        self.0.requests_in_progress.fetch_sub(1, Ordering::Relaxed);
    }
}

/// Connections by their ids, so the oldest comes first.
type Connections = BTreeMap<u64, Arc<Connection>>;

#[derive(Default)]
struct Table {
    next_id: u64,
    holders: HashMap<u64, Party>,
    held: HashMap<Party, Connections>,
    lobby: Connections,
}

impl Table {
    fn seat(&mut self, id: u64, connection: Arc<Connection>, party: Party) {
        self.held.entry(party.clone()).or_default().insert(id, connection);
        self.holders.insert(id, party);
    }

    fn unseat(&mut self, id: u64) -> Option<Arc<Connection>> {
        let party = self.holders.remove(&id)?;
        let held = self.held.get_mut(&party)?;
        let connection = held.remove(&id);
        if held.is_empty() {
            self.held.remove(&party);
        }
        connection
    }

    /// The connection that must give its place to `claimant`, if there is one.
    fn choose_victim(&self, claimant: &Party) -> Option<u64> {
        let oldest_unknown = self.held.get(&Party::Unknown).and_then(Connections::first_key_value);
        if let Some((id, _)) = oldest_unknown.filter(|(_, oldest)| oldest.opened.elapsed() >= UNKNOWN_GRACE) {
            return Some(*id);
        }
        let own = self.held.get(claimant).map_or(0, Connections::len);
        // With a lead of only one, two parties would take the same place from each other in turn.
        let most = self.held.values().max_by_key(|held| held.len()).filter(|most| most.len() > own + 1)?;
        // Closing an idle connection fails no request, so those go first.
        let rank = |it: &Connection| (it.requests_in_progress.load(Ordering::Relaxed) > 0, *it.last_byte.lock());
        most.iter().min_by_key(|(_, connection)| rank(connection)).map(|(id, _)| *id)
    }
}

pub struct Places {
    limit: usize,
    table: Mutex<Table>,
    one_closed: Notify,
    displaced: Counter,
}

impl Places {
    pub fn new(limit: usize, displaced: Counter) -> Arc<Self> {
        Arc::new(Self { limit, table: Mutex::default(), one_closed: Notify::new(), displaced })
    }

    /// Gives a new connection a place, or else waits until the lobby has room for it.
    pub async fn admit(self: &Arc<Self>) -> Ticket {
        loop {
            if let Some(ticket) = self.try_admit() {
                return ticket;
            }
            // Either outcome is a reason to look again.
            let _ = timeout(LOBBY_GRACE / 10, self.one_closed.notified()).await;
        }
    }

    fn try_admit(self: &Arc<Self>) -> Option<Ticket> {
        let mut table = self.table.lock();
        let has_place = table.holders.len() < self.limit;
        if !has_place && table.lobby.len() >= LOBBY_CONNECTIONS {
            let oldest = table.lobby.values().next().filter(|oldest| oldest.opened.elapsed() >= LOBBY_GRACE)?;
            oldest.expelled.cancel();
            return None;
        }
        let connection = Arc::new(Connection {
            opened: Instant::now(),
            last_byte: Instant::now().into(),
            requests_in_progress: AtomicUsize::new(0),
            displaced: CancellationToken::new(),
            expelled: CancellationToken::new(),
        });
        let id = table.next_id;
        table.next_id += 1;
        if has_place {
            table.seat(id, connection.clone(), Party::Unknown);
        } else {
            table.lobby.insert(id, connection.clone());
        }
        Some(Ticket { places: self.clone(), id, connection })
    }
}

/// A connection's entry in the table. Dropping it frees the connection's place.
pub struct Ticket {
    places: Arc<Places>,
    id: u64,
    pub connection: Arc<Connection>,
}

impl Ticket {
    pub fn has_place(&self) -> bool {
        self.places.table.lock().holders.contains_key(&self.id)
    }

    /// Counts the connection against this user from now on. Fails if it has no place and may not take one.
    pub fn claim_for(&self, user: &str) -> Result {
        let party = Party::User(user.to_owned());
        let mut table = self.places.table.lock();
        if table.holders.get(&self.id) == Some(&party) {
            return Ok(());
        }
        let at_limit = || Code::SlowDown.because("the gateway is at its limit, s3g.max-connections");
        if self.connection.displaced.is_cancelled() || self.connection.expelled.is_cancelled() {
            return Err(at_limit());
        }
        if table.unseat(self.id).is_none() && table.holders.len() >= self.places.limit {
            let victim_id = table.choose_victim(&party).ok_or_else(at_limit)?;
            let was_unknown = table.holders.get(&victim_id) == Some(&Party::Unknown);
            let victim = table.unseat(victim_id).ok_or_else(at_limit)?;
            // An unknown connection may be about to send its request, so it stays open and can claim a place then.
            if !was_unknown {
                victim.displaced.cancel();
                self.places.displaced.inc();
            }
            table.lobby.insert(victim_id, victim);
        }
        table.lobby.remove(&self.id);
        table.seat(self.id, self.connection.clone(), party);
        Ok(())
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut table = self.places.table.lock();
        table.unseat(self.id);
        table.lobby.remove(&self.id);
        self.places.one_closed.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Opens `count` connections as this user, and gives those that got a place.
    fn open(places: &Arc<Places>, user: &str, count: usize) -> Vec<Ticket> {
        (0..count).filter_map(|_| places.try_admit()).filter(|ticket| ticket.claim_for(user).is_ok()).collect()
    }

    fn with_place(tickets: &[Ticket]) -> usize {
        tickets.iter().filter(|ticket| ticket.has_place()).count()
    }

    #[test]
    fn one_user_may_fill_every_place_and_others_take_no_more_than_an_equal_share() {
        let places = Places::new(12, Counter::default());
        let first = open(&places, "first", 20);
        assert_eq!(with_place(&first), 12);
        let second = open(&places, "second", 20);
        assert_eq!([with_place(&first), with_place(&second)], [6, 6]);
        let anonymous = open(&places, "", 20);
        assert_eq!([&first, &second, &anonymous].map(|tickets| with_place(tickets)), [4, 4, 4]);
        assert!(open(&places, "first", 1).is_empty());
        drop((second, anonymous));
        assert_eq!(open(&places, "first", 20).len(), 8);
    }

    #[test]
    fn the_connection_that_has_been_quiet_for_longest_loses_its_place() {
        let places = Places::new(3, Counter::default());
        let tickets = open(&places, "first", 3);
        *tickets[1].connection.last_byte.lock() -= Duration::from_secs(1);
        let _other = open(&places, "second", 1);
        let displaced: Vec<_> = tickets.iter().map(|ticket| ticket.connection.displaced.is_cancelled()).collect();
        assert_eq!(displaced, [false, true, false]);
    }

    #[test]
    fn an_idle_connection_loses_its_place_before_a_quieter_one_whose_request_is_in_progress() {
        let places = Places::new(2, Counter::default());
        let tickets = open(&places, "first", 2);
        let _long_copy = tickets[0].connection.begin_request();
        *tickets[0].connection.last_byte.lock() -= Duration::from_secs(1);
        drop(tickets[1].connection.begin_request());
        let _other = open(&places, "second", 1);
        assert_eq!([tickets[0].has_place(), tickets[1].has_place()], [true, false]);
    }
}
