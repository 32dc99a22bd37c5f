//! The format of encrypted objects, and the wrapping of keys and other small secrets. docs/encryption.md describes both.
//!
//! This crate does no I/O, and its primitives are ring's AES-256-GCM and HMAC-SHA256.

mod aead;
mod decrypt;
mod encrypt;
mod key;
mod runs;
#[cfg(test)]
mod tests;

pub use decrypt::Decryptor;
pub use encrypt::Encryptor;
pub use key::{KEY_BYTES, SecretKey, WRAP_OVERHEAD_BYTES};
pub use runs::{RunsOfRange, rewrap_runs, runs_of_range, wipe_keys};
pub use zeroize::Zeroizing;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CipherError {
    #[error("the operating system gives no random bytes")]
    NoRandomness,
    #[error("a key must have {KEY_BYTES} bytes")]
    KeyLength,
    #[error("a wrapped secret is damaged, or was wrapped by another key")]
    WrongKey,
    #[error("the bytes are too many to be encrypted at once")]
    TooLong,
    #[error("segment {0} of an encrypted run is damaged or out of place")]
    BadSegment(u64),
    #[error("the encrypted bytes are not as long as their record says")]
    WrongLength,
}
