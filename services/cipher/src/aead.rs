//! AES-256-GCM under one key, and the nonces of segments.

use ozone_proto::{SEGMENT_BYTES, SEGMENT_TAG_BYTES};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, Tag, UnboundKey};

use crate::CipherError;

pub const PLAIN_SEGMENT_BYTES: usize = SEGMENT_BYTES as usize;
pub const TAG_BYTES: usize = SEGMENT_TAG_BYTES as usize;
pub const STORED_SEGMENT_BYTES: usize = PLAIN_SEGMENT_BYTES + TAG_BYTES;

/// The nonce of a segment. The tag depends on it, so a segment opens only at its own index, and as the last segment
/// only if it was sealed as the last.
pub fn segment_nonce(index: u64, is_last: bool) -> [u8; NONCE_LEN] {
    let mut nonce = [0; NONCE_LEN];
    nonce[..8].copy_from_slice(&index.to_be_bytes());
    nonce[NONCE_LEN - 1] = is_last.into();
    nonce
}

/// An expanded key. It is boxed, so that a move leaves no copy of it behind.
pub struct Aead(Box<LessSafeKey>);

fn expand(key: &[u8]) -> Result<LessSafeKey, CipherError> {
    UnboundKey::new(&AES_256_GCM, key).map(LessSafeKey::new).map_err(|_| CipherError::KeyLength)
}

impl Aead {
    pub fn new(key: &[u8]) -> Result<Self, CipherError> {
        Ok(Self(Box::new(expand(key)?)))
    }

    /// Encrypts in place. The caller must never give one key the same nonce twice.
    pub fn seal(&self, nonce: [u8; NONCE_LEN], associated: &[u8], bytes: &mut [u8]) -> Result<Tag, CipherError> {
        let nonce = Nonce::assume_unique_for_key(nonce);
        self.0.seal_in_place_separate_tag(nonce, Aad::from(associated), bytes).map_err(|_| CipherError::TooLong)
    }

    /// Decrypts the ciphertext and tag in `bytes[start..]` to the front of `bytes`, and returns the plaintext's length.
    /// It returns `None` if the tag does not match.
    pub fn open(&self, nonce: [u8; NONCE_LEN], associated: &[u8], bytes: &mut [u8], start: usize) -> Option<usize> {
        let nonce = Nonce::assume_unique_for_key(nonce);
        self.0.open_within(nonce, Aad::from(associated), bytes, start..).ok().map(|plaintext| plaintext.len())
    }
}

/// ring does not wipe an expanded key, so it is overwritten with that of a key of zeros.
impl Drop for Aead {
    fn drop(&mut self) {
        if let Ok(blank) = expand(&[0; 32]) {
            *self.0 = blank;
            std::hint::black_box(&mut *self.0);
        }
    }
}
