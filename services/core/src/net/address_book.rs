//! One process's record of the IP address behind each node's address.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ozone_proto::{AddressCursor, AddressPage, NodeLocation, Reason, Refusal};
use tokio::sync::watch;

use super::members::parse_address;
use crate::clock::now_ms;
use crate::telemetry::{Counter, Telemetry};

const MAX_ENTRIES: usize = 65_536;
const MAX_ADDRESS_BYTES: usize = 300;
const PAGE_ENTRIES: usize = 4096;
/// How long a new node insists on its own IP address, counted from its first page of addresses from SCM. The previous
/// process at the same `HOST:PORT` may have had a clock that was ahead, so its listing can look newer and must be
/// overridden. After this time the node stops overriding, so that it cannot displace its own successor.
const CLAIM_TIME: Duration = Duration::from_secs(60);

/// The IP address that the book has for a node, and where it came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Listing {
    /// The node advertised this IP address. It may have gone since, and another node may have the IP address now. Of
    /// two listings, the one with the higher `incarnation` is the later.
    Learned { ip: IpAddr, incarnation: u64 },
    /// This process has the IP address from a source that is always current, such as the Kubernetes API.
    Pinned(IpAddr),
}

impl Listing {
    pub fn ip(self) -> IpAddr {
        let (Self::Learned { ip, .. } | Self::Pinned(ip)) = self;
        ip
    }
}

struct Entry {
    listing: Listing,
    /// The number of the change that wrote this entry.
    change: u64,
}

#[derive(Default)]
struct Contents {
    entries: HashMap<String, Entry>,
    changes: u64,
    own: Option<NodeLocation>,
    /// Whether `own` goes to SCM in heartbeats, and not in the exchange of addresses.
    is_sent_by_heartbeat: bool,
    first_page_at: Option<Instant>,
}

impl Contents {
    fn put(&mut self, address: &str, listing: Listing) {
        self.changes += 1;
        self.entries.insert(address.to_owned(), Entry { listing, change: self.changes });
    }
}

/// Maps each node's `HOST:PORT` to its current IP address. Clones share their entries.
#[derive(Clone)]
pub struct AddressBook {
    id: u64,
    contents: Arc<watch::Sender<Contents>>,
    moves: Counter,
}

impl Default for AddressBook {
    fn default() -> Self {
        Self { id: rand::random(), contents: Arc::default(), moves: Counter::default() }
    }
}

impl AddressBook {
    pub fn export_metrics(&self, telemetry: &Telemetry) {
        telemetry.register("address_changes", "Times that a known node got another IP address", self.moves.clone());
    }

    pub fn get(&self, address: &str) -> Option<Listing> {
        self.contents.borrow().entries.get(address).map(|entry| entry.listing)
    }

    /// Waits until the listing of `address` differs from `known`, and returns the new listing.
    pub async fn changed(&self, address: &str, known: Option<Listing>) -> Option<Listing> {
        let mut changes = self.contents.subscribe();
        // This fails only without a sender, and `self` holds one.
        while self.get(address) == known && changes.changed().await.is_ok() {}
        self.get(address)
    }

    /// Waits until the first page from an SCM has been merged.
    pub async fn informed(&self) {
        // This fails only without a sender, and `self` holds one.
        drop(self.contents.subscribe().wait_for(|contents| contents.first_page_at.is_some()).await);
    }

    pub fn pin(&self, address: &str, ip: IpAddr) {
        self.contents.send_modify(|contents| contents.put(address, Listing::Pinned(ip)));
    }

    /// Records this process's own IP address.
    pub fn advertise(&self, address: &str, ip: IpAddr) {
        self.claim(address, ip, now_ms());
    }

    /// Keeps this process's own IP address out of the exchange of addresses. A datanode sends it in its heartbeats,
    /// where SCM can tell whether the sender still holds its name.
    pub fn leave_own_to_heartbeats(&self) {
        self.contents.send_modify(|contents| contents.is_sent_by_heartbeat = true);
    }

    /// What this process says about itself in the exchange of addresses.
    pub fn own_for_exchange(&self) -> Option<NodeLocation> {
        let contents = self.contents.borrow();
        contents.own.clone().filter(|_| !contents.is_sent_by_heartbeat)
    }

    fn claim(&self, address: &str, ip: IpAddr, incarnation: u64) {
        self.contents.send_modify(|contents| {
            contents.own = Some(NodeLocation { address: address.to_owned(), ip: ip.to_string(), incarnation });
            contents.put(address, Listing::Learned { ip, incarnation });
        });
    }

    pub fn own(&self) -> Option<NodeLocation> {
        self.contents.borrow().own.clone()
    }

    /// Records a location, unless the book has a later or a pinned one for that address.
    pub fn learn(&self, location: &NodeLocation) -> Result<(), Refusal> {
        let NodeLocation { address, incarnation, .. } = location;
        let ip = checked_ip(location)?;
        let is_later = |entry: &Entry| match entry.listing {
            // The IP address breaks a tie, so that all books agree.
            Listing::Learned { ip: old_ip, incarnation: old } => (*incarnation, ip) > (old, old_ip),
            Listing::Pinned(_) => false,
        };
        let mut outcome = Ok(());
        self.contents.send_if_modified(|contents| {
            match contents.entries.get(address) {
                Some(known) if !is_later(known) => return false,
                Some(known) if known.listing.ip() != ip => {
                    tracing::info!(address, %ip, "a node has another IP address");
                    self.moves.inc();
                }
                None if contents.entries.len() >= MAX_ENTRIES => {
                    outcome = Err(Reason::Unavailable.because(format!("{MAX_ENTRIES} addresses are known already")));
                    return false;
                }
                _ => {}
            }
            contents.put(address, Listing::Learned { ip, incarnation: *incarnation });
            true
        });
        outcome
    }

    /// Records the location of a node that has just replaced another, even if the other's listing looks later.
    pub fn learn_successor(&self, location: &NodeLocation) -> Result<(), Refusal> {
        let least = match self.get(&location.address) {
            Some(Listing::Learned { incarnation, .. }) => incarnation.saturating_add(1),
            _ => 0,
        };
        self.learn(&NodeLocation { incarnation: location.incarnation.max(least), ..location.clone() })
    }

    /// A page of the changes after the cursor. A cursor from another book starts from the beginning.
    pub fn page(&self, after: AddressCursor) -> AddressPage {
        let contents = self.contents.borrow();
        let after = if after.book == self.id { after.change } else { 0 };
        let mut changed = Vec::new();
        if after < contents.changes {
            changed.extend(contents.entries.iter().filter(|(_, entry)| entry.change > after));
        }
        changed.sort_by_key(|(_, entry)| entry.change);
        changed.truncate(PAGE_ENTRIES);
        let next = AddressCursor { book: self.id, change: changed.last().map_or(after, |(_, entry)| entry.change) };
        let locations = changed.into_iter().filter_map(|(address, entry)| match entry.listing {
            Listing::Learned { ip, incarnation } => {
                Some(NodeLocation { address: address.clone(), ip: ip.to_string(), incarnation })
            }
            Listing::Pinned(_) => None,
        });
        AddressPage { locations: locations.collect(), next: Some(next) }
    }

    /// Records the locations in a page from another book.
    pub fn merge(&self, page: &AddressPage) {
        let first_page_at = self.contents.borrow().first_page_at;
        let may_override = first_page_at.is_none_or(|at| at.elapsed() < CLAIM_TIME);
        for location in &page.locations {
            let own = self.own().filter(|own| may_override && own.address == location.address);
            let rival = own.filter(|own| own.ip != location.ip && own.incarnation <= location.incarnation);
            if let Some(own_ip) = rival.and_then(|own| own.ip.parse().ok()) {
                self.claim(&location.address, own_ip, location.incarnation.saturating_add(1));
            } else if let Err(refusal) = self.learn(location) {
                tracing::warn!(%refusal, "cannot record a node's IP address");
            }
        }
        if first_page_at.is_none() {
            self.contents.send_modify(|contents| contents.first_page_at = Some(Instant::now()));
        }
    }
}

fn checked_ip(location: &NodeLocation) -> Result<IpAddr, Refusal> {
    if location.address.len() > MAX_ADDRESS_BYTES {
        return Err(Reason::InvalidArgument.because(format!("an address has at most {MAX_ADDRESS_BYTES} bytes")));
    }
    parse_address(&location.address).map_err(|error| Reason::InvalidArgument.because(error))?;
    let malformed = |_| Reason::InvalidArgument.because(format!("the IP address of {} is malformed", location.address));
    location.ip.parse().map_err(malformed)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn location(address: &str, host: u8, incarnation: u64) -> NodeLocation {
        NodeLocation { address: address.to_owned(), ip: format!("127.0.0.{host}"), incarnation }
    }

    fn ip_in(book: &AddressBook, address: &str) -> String {
        book.get(address).unwrap().ip().to_string()
    }

    #[test]
    fn the_latest_location_holds_in_whatever_order_they_arrive() {
        for order in [[1, 2, 3], [3, 2, 1], [2, 3, 1]] {
            let book = AddressBook::default();
            order.into_iter().for_each(|turn| book.learn(&location("a:1", turn, turn.into())).unwrap());
            assert_eq!(ip_in(&book, "a:1"), "127.0.0.3");
        }
    }

    #[test]
    fn a_successor_gets_the_address_even_from_a_process_that_started_later() {
        let book = AddressBook::default();
        book.learn(&location("a:1", 1, 9)).unwrap();
        book.learn_successor(&location("a:1", 2, 5)).unwrap();
        book.learn(&location("a:1", 1, 9)).unwrap();
        assert_eq!(ip_in(&book, "a:1"), "127.0.0.2");
    }

    #[test]
    fn a_malformed_location_is_refused() {
        let book = AddressBook::default();
        let no_ip = NodeLocation { ip: "a".to_owned(), ..location("a:1", 1, 1) };
        for bad in [location("a", 1, 1), location(&format!("{}:1", "a".repeat(300)), 1, 1), no_ip] {
            assert_eq!(book.learn(&bad).unwrap_err().reason(), Reason::InvalidArgument);
        }
    }

    #[test]
    fn pages_carry_each_change_once_and_start_over_for_a_cursor_of_another_book() {
        let book = AddressBook::default();
        (0..=PAGE_ENTRIES).for_each(|node| book.learn(&location(&format!("n{node}:1"), 1, 1)).unwrap());
        let first = book.page(AddressCursor { book: book.id ^ 1, change: 7 });
        let second = book.page(first.next.unwrap());
        assert_eq!((first.locations.len(), second.locations.len()), (PAGE_ENTRIES, 1));
        assert_eq!(book.page(second.next.unwrap()).locations, []);
        book.learn(&location("n0:1", 2, 2)).unwrap();
        assert_eq!(book.page(second.next.unwrap()).locations, [location("n0:1", 2, 2)]);
    }

    #[test]
    fn a_new_node_outbids_a_predecessor_whose_clock_was_ahead_and_an_old_node_yields_to_its_successor() {
        let scm = AddressBook::default();
        let node = AddressBook::default();
        let exchange = || {
            scm.learn(&node.own().unwrap()).unwrap();
            node.merge(&scm.page(AddressCursor::default()));
        };
        scm.learn(&location("a:1", 1, now_ms() + 3_600_000)).unwrap();
        node.advertise("a:1", [127, 0, 0, 2].into());
        (0..2).for_each(|_| exchange());
        assert_eq!(ip_in(&scm, "a:1"), "127.0.0.2");

        node.contents.send_modify(|contents| contents.first_page_at = Instant::now().checked_sub(CLAIM_TIME));
        scm.learn(&location("a:1", 3, now_ms() + 7_200_000)).unwrap();
        (0..2).for_each(|_| exchange());
        assert_eq!(ip_in(&scm, "a:1"), "127.0.0.3");
    }
}
