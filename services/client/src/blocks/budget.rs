//! A budget of memory that users share fairly. One user alone may use all of it.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use ozone_core::telemetry::{Counter, Gauge, set_gauge};
use ozone_proto::{Reason, Refusal};
use parking_lot::Mutex;
use tokio::sync::oneshot;

/// The user that memory is charged to. All anonymous readers count as one user, whose name is empty.
pub type User = Arc<str>;

struct Waiter {
    arrival: u64,
    bytes: usize,
    grant: oneshot::Sender<Reservation>,
}

#[derive(Default)]
struct Account {
    held_bytes: usize,
    waiters: VecDeque<Waiter>,
}

/// Records how much memory each user holds, and who is waiting for more.
#[derive(Default)]
struct Ledger {
    used_bytes: usize,
    arrivals: u64,
    waiting: usize,
    /// Only users who hold memory, or wait for some, have an account.
    accounts: HashMap<User, Account>,
}

impl Ledger {
    fn charge(&mut self, user: &User, bytes: usize) {
        self.used_bytes += bytes;
        self.accounts.entry(user.clone()).or_default().held_bytes += bytes;
    }

    fn refund(&mut self, user: &User, bytes: usize) {
        self.used_bytes -= bytes;
        if let Some(account) = self.accounts.get_mut(user) {
            account.held_bytes -= bytes;
            if account.held_bytes == 0 && account.waiters.is_empty() {
                self.accounts.remove(user);
            }
        }
    }

    /// Grants memory to the first waiter of the user who holds least, if there is enough. No other waiter may overtake
    /// it, so a large request cannot starve.
    fn grant_next(&mut self, total_bytes: usize) -> Option<(User, Waiter)> {
        if self.waiting == 0 {
            return None;
        }
        let ranked = self.accounts.iter_mut().filter_map(|(user, account)| {
            let rank = (account.held_bytes, account.waiters.front()?.arrival);
            Some((rank, user, account))
        });
        let (_, user, account) = ranked.min_by_key(|(rank, ..)| *rank)?;
        let waiter = account.waiters.pop_front_if(|waiter| self.used_bytes + waiter.bytes <= total_bytes)?;
        let user = user.clone();
        self.waiting -= 1;
        self.charge(&user, waiter.bytes);
        Some((user, waiter))
    }
}

/// A fixed amount of memory from which users take reservations.
pub struct Budget {
    total_bytes: usize,
    overdraft_bytes: usize,
    ledger: Mutex<Ledger>,
    pub used: Gauge,
    pub waits: Counter,
}

impl Budget {
    /// [`Self::try_reserve`] may go past the total by `overdraft_bytes`, for users who hold less than their share.
    pub fn new(total_bytes: usize, overdraft_bytes: usize) -> Arc<Self> {
        let ledger = Mutex::default();
        Arc::new(Self { total_bytes, overdraft_bytes, ledger, used: Gauge::default(), waits: Counter::default() })
    }

    /// Reserves memory, and waits for the user's turn if necessary. Use this for memory that is held only while
    /// datanodes work, because such memory is soon released.
    pub async fn reserve(self: &Arc<Self>, user: &User, bytes: usize) -> Result<Reservation, Refusal> {
        let bytes = bytes.min(self.total_bytes);
        let granted = {
            let mut ledger = self.ledger.lock();
            if ledger.waiting == 0 && ledger.used_bytes + bytes <= self.total_bytes {
                return Ok(self.take(&mut ledger, user, bytes));
            }
            let (grant, granted) = oneshot::channel();
            let waiter = Waiter { arrival: ledger.arrivals, bytes, grant };
            ledger.arrivals += 1;
            ledger.waiting += 1;
            ledger.accounts.entry(user.clone()).or_default().waiters.push_back(waiter);
            granted
        };
        self.waits.inc();
        self.serve_waiters();
        granted.await.map_err(|_| Reason::Unavailable.because("the process is stopping"))
    }

    /// Reserves memory only if it is available now. Use this for memory that a slow client can hold for long, because a
    /// wait for such memory might never end.
    pub fn try_reserve(self: &Arc<Self>, user: &User, bytes: usize) -> Option<Reservation> {
        let mut ledger = self.ledger.lock();
        self.allows(&ledger, user, bytes).then(|| self.take(&mut ledger, user, bytes))
    }

    pub fn has_waiters(&self) -> bool {
        self.ledger.lock().waiting > 0
    }

    pub fn has_room(&self, user: &User, bytes: usize) -> bool {
        self.allows(&self.ledger.lock(), user, bytes)
    }

    fn allows(&self, ledger: &Ledger, user: &User, bytes: usize) -> bool {
        let account = ledger.accounts.get(user);
        let users = ledger.accounts.len() + usize::from(account.is_none());
        let is_within_share = account.map_or(0, |account| account.held_bytes) + bytes <= self.total_bytes / users;
        ledger.used_bytes + bytes <= self.total_bytes + if is_within_share { self.overdraft_bytes } else { 0 }
    }

    fn take(self: &Arc<Self>, ledger: &mut Ledger, user: &User, bytes: usize) -> Reservation {
        ledger.charge(user, bytes);
        set_gauge(&self.used, ledger.used_bytes as u64);
        Reservation { budget: Some(self.clone()), user: user.clone(), bytes }
    }

    fn serve_waiters(self: &Arc<Self>) {
        let mut ledger = self.ledger.lock();
        while let Some((user, Waiter { bytes, grant, .. })) = ledger.grant_next(self.total_bytes) {
            if let Err(mut unwanted) = grant.send(Reservation { budget: Some(self.clone()), user, bytes }) {
                // The waiter has gone. Its reservation is refunded here, because its drop would take the lock again.
                unwanted.budget = None;
                ledger.refund(&unwanted.user, bytes);
            }
        }
        set_gauge(&self.used, ledger.used_bytes as u64);
    }
}

/// Memory that is reserved from a budget. Dropping the reservation releases it.
pub struct Reservation {
    budget: Option<Arc<Budget>>,
    user: User,
    bytes: usize,
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if let Some(budget) = self.budget.take() {
            budget.ledger.lock().refund(&self.user, self.bytes);
            budget.serve_waiters();
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    fn take_all(budget: &Arc<Budget>, user: &str) -> Vec<Reservation> {
        std::iter::from_fn(|| budget.try_reserve(&user.into(), 10)).collect()
    }

    #[test]
    fn the_user_who_holds_least_is_served_before_those_who_asked_earlier() {
        let budget = Budget::new(100, 0);
        let [heavy, light] = ["heavy", "light"].map(User::from);
        let mut held = take_all(&budget, "heavy");
        assert_eq!(held.len(), 10);
        let mut earlier = Box::pin(budget.reserve(&heavy, 10));
        let mut later = Box::pin(budget.reserve(&light, 10));
        assert!(earlier.as_mut().now_or_never().is_none() && later.as_mut().now_or_never().is_none());
        held.pop();
        let granted = later.now_or_never().unwrap();
        assert!(earlier.as_mut().now_or_never().is_none());
        drop(granted);
        assert!(earlier.now_or_never().is_some());
    }

    #[test]
    fn a_waiter_that_gives_up_leaks_no_memory() {
        let budget = Budget::new(100, 0);
        let held = take_all(&budget, "heavy");
        assert!(budget.reserve(&"gone".into(), 50).now_or_never().is_none());
        drop(held);
        assert_eq!(budget.used.get(), 0);
        assert!(budget.ledger.lock().accounts.is_empty());
    }

    #[test]
    fn only_a_user_below_its_share_may_overdraw_and_the_others_pay_that_back() {
        let budget = Budget::new(100, 20);
        let mut first = take_all(&budget, "first");
        let second = take_all(&budget, "second");
        assert_eq!([first.len(), second.len(), take_all(&budget, "third").len()], [10, 2, 0]);
        first.truncate(8);
        assert_eq!([take_all(&budget, "first").len(), take_all(&budget, "second").len()], [0, 2]);
    }
}
