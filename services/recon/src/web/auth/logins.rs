//! Checks the admin's keys, rate-limits wrong guesses, and keeps the sessions. Its memory use is bounded.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

pub const SESSION_LIFETIME: Duration = Duration::from_secs(12 * 3600);
/// The most sessions at one time. Starting one more ends the oldest.
const MAX_SESSIONS: usize = 256;
const MAX_FAILURES: u32 = 10;
pub const FAILURE_WINDOW: Duration = Duration::from_secs(60);
/// Client addresses are hashed onto this many failure counters. That also bounds the guesses of all clients together.
const FAILURE_COUNTERS: usize = 1024;

/// The keys that open the console.
pub struct Login {
    pub access_key: String,
    pub secret_key: String,
}

type Hash = [u8; 32];

impl Login {
    /// Logins are compared by their hashes, whose fixed length keeps the comparison from revealing the keys' lengths.
    /// The keys are trimmed first, because pasting often adds a space or a newline.
    fn hash(&self) -> Hash {
        let [access, secret] = [&self.access_key, &self.secret_key].map(|key| Sha256::digest(key.trim()));
        Sha256::new().chain_update(access).chain_update(secret).finalize().into()
    }
}

/// Why a login was rejected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Denial {
    WrongKeys,
    TooManyFailures,
}

/// The expected login, the open sessions and the counts of recent failures.
pub struct Authenticator {
    expected: Hash,
    /// The token hash and the start time of each session, oldest first.
    sessions: Mutex<VecDeque<(Hash, Instant)>>,
    /// For each counter, when its current window began and how many logins have failed since.
    failures: Mutex<Vec<Option<(Instant, u32)>>>,
    hasher: RandomState,
}

impl Authenticator {
    pub fn new(login: &Login) -> Self {
        let failures = Mutex::new(vec![None; FAILURE_COUNTERS]);
        Self { expected: login.hash(), sessions: Mutex::default(), failures, hasher: RandomState::new() }
    }

    fn counter_of(&self, peer: IpAddr) -> usize {
        let hash = match peer.to_canonical() {
            IpAddr::V4(address) => self.hasher.hash_one(address),
            // One host commonly has a whole /64, so all its addresses share a counter.
            IpAddr::V6(address) => self.hasher.hash_one(address.to_bits() >> 64),
        };
        hash as usize % FAILURE_COUNTERS
    }

    /// Checks a login. After too many failures even the right keys are denied, or the response would still tell an
    /// attacker which guess was right.
    pub fn check(&self, given: &Login, peer: IpAddr, now: Instant) -> Result<(), Denial> {
        let counter = &mut self.failures.lock()[self.counter_of(peer)];
        let (since, failures) = counter.filter(|(since, _)| now - *since < FAILURE_WINDOW).unwrap_or((now, 0));
        if failures >= MAX_FAILURES {
            return Err(Denial::TooManyFailures);
        }
        if given.hash().ct_eq(&self.expected).into() {
            return Ok(());
        }
        *counter = Some((since, failures + 1));
        Err(Denial::WrongKeys)
    }

    /// Starts a session, and returns its token.
    pub fn start_session(&self, now: Instant) -> String {
        let token = hex::encode(rand::random::<[u8; 32]>());
        let mut sessions = self.sessions.lock();
        if sessions.len() >= MAX_SESSIONS {
            sessions.pop_front();
        }
        sessions.push_back((Sha256::digest(&token).into(), now));
        token
    }

    pub fn has_session(&self, token: &str, now: Instant) -> bool {
        let hash: Hash = Sha256::digest(token).into();
        self.sessions.lock().iter().any(|(stored, started)| *stored == hash && now - *started < SESSION_LIFETIME)
    }

    pub fn end_session(&self, token: &str) {
        let hash: Hash = Sha256::digest(token).into();
        self.sessions.lock().retain(|(stored, _)| *stored != hash);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn login(access_key: &str, secret_key: &str) -> Login {
        Login { access_key: access_key.to_owned(), secret_key: secret_key.to_owned() }
    }

    #[test]
    fn ten_wrong_guesses_shut_out_their_address_for_a_minute() {
        let authenticator = Authenticator::new(&login("id", "secret"));
        let now = Instant::now();
        let [guesser, neighbour] = ["2001:db8::1", "2001:db8::2"].map(|address| address.parse().unwrap());
        let right = login(" id", "secret\r\n");
        for wrong in [login("ids", "ecret"), login("id", "Secret")].iter().cycle().take(10) {
            assert_eq!(authenticator.check(&right, guesser, now), Ok(()));
            assert_eq!(authenticator.check(wrong, guesser, now), Err(Denial::WrongKeys));
        }
        assert_eq!(authenticator.check(&right, neighbour, now), Err(Denial::TooManyFailures));
        assert!((0..8).any(|host| authenticator.check(&right, [192, 0, 2, host].into(), now).is_ok()));
        assert_eq!(authenticator.check(&right, guesser, now + FAILURE_WINDOW), Ok(()));
    }

    #[test]
    fn a_session_ends_with_its_life_on_request_or_as_the_oldest_of_too_many() {
        let authenticator = Authenticator::new(&login("id", "secret"));
        let now = Instant::now();
        let tokens: Vec<_> = (0..=MAX_SESSIONS).map(|_| authenticator.start_session(now)).collect();
        authenticator.end_session(&tokens[1]);
        assert_eq!([0, 1, 2].map(|number| authenticator.has_session(&tokens[number], now)), [false, false, true]);
        assert!(!authenticator.has_session(&tokens[2], now + SESSION_LIFETIME) && !authenticator.has_session("", now));
    }
}
