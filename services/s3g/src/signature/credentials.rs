//! An access key with its secret, and the signing key that version 4 derives from it.

use hmac::{Hmac, KeyInit, Mac};
use ozone_core::webhdfs_token::Token;
use ozone_proto::AccessKey;
use parking_lot::Mutex;
use sha1::Sha1;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::Signer;
use crate::protocol::error::{Code, Result};

/// An HMAC that has its key, and has been given no text yet.
pub type SigningKey = Hmac<Sha256>;

/// An access key as OM gave it. This has no `Debug`, so that the secret cannot reach a log.
pub struct Credentials {
    key: AccessKey,
    /// The latest scope and its signing key. Deriving one takes four HMACs, and a client keeps its scope for a day.
    derived: Mutex<Option<(String, SigningKey)>>,
}

fn keyed<M: KeyInit>(key: &[u8]) -> Result<M> {
    M::new_from_slice(key).map_err(|cause| Code::InternalError.because(cause))
}

impl Credentials {
    pub fn new(key: AccessKey) -> Self {
        Self { key, derived: Mutex::default() }
    }

    /// The version 4 key for a scope of the form `DATE/REGION/SERVICE/aws4_request`.
    pub(super) fn signing_key(&self, scope: &str) -> Result<SigningKey> {
        if let Some((_, key)) = self.derived.lock().as_ref().filter(|(derived_for, _)| derived_for == scope) {
            return Ok(key.clone());
        }
        let mut key: SigningKey = keyed(format!("AWS4{}", self.key.secret).as_bytes())?;
        for step in scope.split('/') {
            key = keyed(&key.chain_update(step).finalize().into_bytes())?;
        }
        *self.derived.lock() = Some((scope.to_owned(), key.clone()));
        Ok(key)
    }

    pub(super) fn version_2_key(&self) -> Result<Hmac<Sha1>> {
        keyed(self.key.secret.as_bytes())
    }

    /// The owner of this key as a signer, with nothing yet about how it signed.
    pub(super) fn signer(&self) -> Signer {
        Signer { user: self.key.user.clone(), access_key: self.key.id.clone(), ..Signer::default() }
    }

    /// Verifies a token of WebHDFS. Policies can tell it from a signature by `s3:authType`.
    pub fn verify_webhdfs_token(&self, token: &Token<'_>, now_ms: u64) -> Result<Signer> {
        token.verify(&self.key, now_ms).map_err(|cause| Code::AccessDenied.because(cause))?;
        let signed_at_ms = Some(token.made_at_seconds.saturating_mul(1000));
        Ok(Signer { auth_type: "WEBHDFS", signature_version: "OZW1", signed_at_ms, ..self.signer() })
    }

    /// Checks that a temporary key comes with its own token and has not expired, and that a lasting key has no token.
    pub(super) fn check_session(&self, token: Option<&str>, now_ms: u64) -> Result {
        let is_ours = |token| Sha256::digest(token).as_slice().ct_eq(&self.key.token_sha256).into();
        let is_temporary = !self.key.token_sha256.is_empty();
        // Some SDKs send an empty token when AWS_SESSION_TOKEN is set to nothing.
        let fault = match (is_temporary, token.filter(|token| !token.is_empty())) {
            (false, None) => return Ok(()),
            (false, Some(_)) => "the access key is not a temporary one, so it takes no session token",
            (true, None) => "a temporary access key needs its session token in x-amz-security-token",
            (true, Some(token)) if is_ours(token) => {
                let expired = || Code::ExpiredToken.because("the temporary access key has expired");
                return if now_ms < self.key.expires_at_ms { Ok(()) } else { Err(expired()) };
            }
            (true, Some(_)) => "the session token is not that of this access key",
        };
        Err(Code::InvalidToken.because(fault))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_temporary_key_needs_its_token_and_a_lasting_key_takes_none() {
        let lasting = Credentials::new(AccessKey::default());
        let token_sha256 = Sha256::digest("token").to_vec();
        let temporary = Credentials::new(AccessKey { token_sha256, expires_at_ms: 100, ..AccessKey::default() });
        for (credentials, token, now_ms, refusal) in [
            (&lasting, None, 0, None),
            (&lasting, Some(""), 0, None),
            (&lasting, Some("token"), 0, Some(Code::InvalidToken)),
            (&temporary, Some("token"), 99, None),
            (&temporary, Some("token"), 100, Some(Code::ExpiredToken)),
            (&temporary, Some("other"), 99, Some(Code::InvalidToken)),
            (&temporary, Some(""), 99, Some(Code::InvalidToken)),
            (&temporary, None, 99, Some(Code::InvalidToken)),
        ] {
            assert_eq!(credentials.check_session(token, now_ms).err().map(|error| error.code), refusal, "{token:?}");
        }
    }

    #[test]
    fn a_cached_signing_key_serves_only_its_own_scope() {
        let credentials = Credentials::new(AccessKey::default());
        let sign = |scope| credentials.signing_key(scope).unwrap().finalize().into_bytes();
        let [first, cached, other, again] = ["a/b", "a/b", "a/c", "a/b"].map(sign);
        assert!(first == cached && first == again && first != other);
    }
}
