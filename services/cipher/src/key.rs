//! A secret key, and the wrapping of small secrets under it.

use std::fmt;

use ring::aead::NONCE_LEN;
use ring::hmac;
use ring::rand::{SecureRandom, SystemRandom};
use zeroize::Zeroizing;

use crate::CipherError;
use crate::aead::{Aead, TAG_BYTES};

pub const KEY_BYTES: usize = 32;
/// The first byte of a wrapped secret, which names its format.
const WRAP_FORMAT: u8 = 1;
const SALT_BYTES: usize = 16;
/// How much longer a secret becomes by being wrapped.
pub const WRAP_OVERHEAD_BYTES: usize = 1 + SALT_BYTES + TAG_BYTES;

/// A key of 256 bits, which is wiped when it is dropped. It is boxed, so that a move leaves no copy of it behind.
#[derive(Clone)]
pub struct SecretKey(Box<Zeroizing<[u8; KEY_BYTES]>>);

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SecretKey(..)")
    }
}

impl SecretKey {
    fn zeros() -> Self {
        Self(Box::default())
    }

    /// Makes a random key. It comes straight from the operating system, because a generator in this process would
    /// keep the state from which the key can be computed again.
    pub fn generate() -> Result<Self, CipherError> {
        let mut key = Self::zeros();
        SystemRandom::new().fill(&mut key.0[..]).map_err(|_| CipherError::NoRandomness)?;
        Ok(key)
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, CipherError> {
        if bytes.len() != KEY_BYTES {
            return Err(CipherError::KeyLength);
        }
        let mut key = Self::zeros();
        key.0.copy_from_slice(bytes);
        Ok(key)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0[..]
    }

    /// Derives a key that reveals nothing about this one: the HMAC-SHA256 of `purpose`, a zero byte and `input`.
    pub fn derive(&self, purpose: &'static str, input: &[u8]) -> Self {
        let mut context = hmac::Context::with_key(&hmac::Key::new(hmac::HMAC_SHA256, self.as_bytes()));
        [purpose.as_bytes(), &[0], input].into_iter().for_each(|piece| context.update(piece));
        let mut key = Self::zeros();
        key.0.copy_from_slice(context.sign().as_ref());
        key
    }

    /// A name for this key that is safe to store and to show: 16 hexadecimal digits.
    pub fn id(&self) -> String {
        self.derive("id", &[]).as_bytes()[..8].iter().map(|byte| format!("{byte:02x}")).collect()
    }

    /// Encrypts a small secret. It can be unwrapped only with this key and the same `associated` data, which is not
    /// stored. The result is random, so a state machine must not call this while it applies an entry.
    ///
    /// Each secret is encrypted under a key of its own, derived from a random salt. With random nonces under one key,
    /// GCM would be safe for only 2^32 secrets, and a cluster key wraps one for each object.
    pub fn wrap(&self, secret: &[u8], associated: &[u8]) -> Result<Vec<u8>, CipherError> {
        self.wrap_with_salt(rand::random(), secret, associated)
    }

    pub(crate) fn wrap_with_salt(
        &self,
        salt: [u8; SALT_BYTES],
        secret: &[u8],
        associated: &[u8],
    ) -> Result<Vec<u8>, CipherError> {
        let aead = self.wrapping_aead(&salt)?;
        let mut wrapped = Vec::with_capacity(secret.len() + WRAP_OVERHEAD_BYTES);
        wrapped.push(WRAP_FORMAT);
        wrapped.extend_from_slice(&salt);
        wrapped.extend_from_slice(secret);
        let tag = aead.seal([0; NONCE_LEN], associated, &mut wrapped[1 + SALT_BYTES..])?;
        wrapped.extend_from_slice(tag.as_ref());
        Ok(wrapped)
    }

    /// Decrypts what [`Self::wrap`] has made.
    pub fn unwrap_secret(&self, wrapped: &[u8], associated: &[u8]) -> Result<Zeroizing<Vec<u8>>, CipherError> {
        let parts = wrapped.strip_prefix(&[WRAP_FORMAT]).and_then(|rest| rest.split_at_checked(SALT_BYTES));
        let (salt, sealed) = parts.ok_or(CipherError::WrongKey)?;
        let mut secret = Zeroizing::new(sealed.to_vec());
        let length = self.wrapping_aead(salt)?.open([0; NONCE_LEN], associated, &mut secret, 0);
        secret.truncate(length.ok_or(CipherError::WrongKey)?);
        Ok(secret)
    }

    pub fn unwrap_key(&self, wrapped: &[u8], associated: &[u8]) -> Result<Self, CipherError> {
        Self::from_bytes(&self.unwrap_secret(wrapped, associated)?)
    }

    fn wrapping_aead(&self, salt: &[u8]) -> Result<Aead, CipherError> {
        Aead::new(self.derive("wrap", salt).as_bytes())
    }
}
