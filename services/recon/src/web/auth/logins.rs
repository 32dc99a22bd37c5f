//! Checks the admin's keys, slows down guessing, and remembers who has logged in. All of it is in bounded memory.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

pub const SESSION_LIFE: Duration = Duration::from_secs(12 * 3600);
/// One more ends the oldest.
const MAX_SESSIONS: usize = 256;
const MAX_FAILURES: u32 = 10;
pub const FAILURE_WINDOW: Duration = Duration::from_secs(60);
/// Addresses share this many counters, which also bounds the guesses of all addresses together.
const FAILURE_COUNTERS: usize = 1024;

/// The keys that open the console.
pub struct Login {
    pub access_key: String,
    pub secret_key: String,
}

type Hash = [u8; 32];

impl Login {
    /// Hashes have one length, so comparing them tells nothing about the keys. Pasting often adds a space or a line end.
    fn hash(&self) -> Hash {
        let [access, secret] = [&self.access_key, &self.secret_key].map(|key| Sha256::digest(key.trim()));
        Sha256::new().chain_update(access).chain_update(secret).finalize().into()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Denial {
    WrongKeys,
    TooManyFailures,
}

pub struct Logins {
    expected: Hash,
    /// The hash of each session's token, and its start. The oldest first.
    sessions: Mutex<VecDeque<(Hash, Instant)>>,
    /// The start of a window, and the failures in it.
    failures: Mutex<Vec<Option<(Instant, u32)>>>,
    hasher: RandomState,
}

impl Logins {
    pub fn new(login: &Login) -> Self {
        let failures = Mutex::new(vec![None; FAILURE_COUNTERS]);
        Self { expected: login.hash(), sessions: Mutex::default(), failures, hasher: RandomState::new() }
    }

    fn counter_of(&self, peer: IpAddr) -> usize {
        let hash = match peer.to_canonical() {
            IpAddr::V4(address) => self.hasher.hash_one(address),
            // One host commonly has a whole /64.
            IpAddr::V6(address) => self.hasher.hash_one(address.to_bits() >> 64),
        };
        hash as usize % FAILURE_COUNTERS
    }

    /// Past the limit the right keys are denied too, or the answer would still tell a good guess from a bad one.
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

    /// Gives the new session's token.
    pub fn start_session(&self, now: Instant) -> String {
        let (token, mut sessions) = (hex::encode(rand::random::<[u8; 32]>()), self.sessions.lock());
        if sessions.len() >= MAX_SESSIONS {
            sessions.pop_front();
        }
        sessions.push_back((Sha256::digest(&token).into(), now));
        token
    }

    pub fn has_session(&self, token: &str, now: Instant) -> bool {
        let hash: Hash = Sha256::digest(token).into();
        self.sessions.lock().iter().any(|(known, started)| *known == hash && now - *started < SESSION_LIFE)
    }

    pub fn end_session(&self, token: &str) {
        let hash: Hash = Sha256::digest(token).into();
        self.sessions.lock().retain(|(known, _)| *known != hash);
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
        let (logins, now) = (Logins::new(&login("id", "secret")), Instant::now());
        let [guesser, neighbour] = ["2001:db8::1", "2001:db8::2"].map(|address| address.parse().unwrap());
        let right = login(" id", "secret\r\n");
        for wrong in [login("ids", "ecret"), login("id", "Secret")].iter().cycle().take(10) {
            assert_eq!(logins.check(&right, guesser, now), Ok(()));
            assert_eq!(logins.check(wrong, guesser, now), Err(Denial::WrongKeys));
        }
        assert_eq!(logins.check(&right, neighbour, now), Err(Denial::TooManyFailures));
        assert!((0..8).any(|host| logins.check(&right, [192, 0, 2, host].into(), now).is_ok()));
        assert_eq!(logins.check(&right, guesser, now + FAILURE_WINDOW), Ok(()));
    }

    #[test]
    fn a_session_ends_with_its_life_on_request_or_as_the_oldest_of_too_many() {
        let (logins, now) = (Logins::new(&login("id", "secret")), Instant::now());
        let tokens: Vec<_> = (0..=MAX_SESSIONS).map(|_| logins.start_session(now)).collect();
        logins.end_session(&tokens[1]);
        assert_eq!([0, 1, 2].map(|number| logins.has_session(&tokens[number], now)), [false, false, true]);
        assert!(!logins.has_session(&tokens[2], now + SESSION_LIFE) && !logins.has_session("", now));
    }
}
