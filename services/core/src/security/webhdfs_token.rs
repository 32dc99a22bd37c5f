//! The bearer token of WebHDFS, whose clients cannot sign their requests.
//!
//! A token is `ozw1.KEY.MADE.EXPIRES.MAC`: the access key, two times in seconds since 1970, and an HMAC of all that under
//! the key's secret. Its holder makes it offline, and the gateway checks it with the secret that OM keeps.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use hmac::{Hmac, KeyInit, Mac};
use ozone_proto::AccessKey;
use sha2::{Digest, Sha256};

pub const DEFAULT_LIFETIME: Duration = Duration::from_hours(12);
/// This is also the limit of a presigned URL.
pub const MAX_LIFETIME: Duration = Duration::from_hours(7 * 24);
/// How far the clock of a token's maker may be ahead of the gateway's, as for an S3 signature.
const MAX_SKEW_SECONDS: u64 = 15 * 60;
const MAX_TOKEN_BYTES: usize = 512;
const FORMAT: &str = "ozw1";

/// Why a token cannot be made or used. No message quotes the token.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TokenError {
    #[error("a token lasts from 1 second to 7 days")]
    Lifetime,
    #[error("the token is malformed; make one with `ozone fs token`")]
    Malformed,
    #[error("the token was not made with the secret of its access key, and with the session token if it has one")]
    Mismatch,
    #[error("the token is dated over 15 minutes ahead; check the clock of the machine that made it")]
    Early,
    #[error("the token has expired; make a new one with `ozone fs token`")]
    Expired,
    #[error("the token's access key has expired")]
    KeyExpired,
}

/// Starts the HMAC of a token's claims. S3's signatures key theirs with the bare secret or with `AWS4` before it, so
/// neither kind can pass for the other.
fn mac_of(claims: &str, secret: &str, session_sha256: &[u8]) -> Result<Hmac<Sha256>, TokenError> {
    let key = format!("{FORMAT}:{secret}");
    let mac = Hmac::<Sha256>::new_from_slice(key.as_bytes()).map_err(|_| TokenError::Mismatch)?;
    Ok(mac.chain_update(claims).chain_update("\n").chain_update(session_sha256))
}

/// Makes a token that lasts for `lifetime` from `now_ms`. A temporary access key needs its `session_token`.
pub fn make(
    access_key: &str,
    secret: &str,
    session_token: Option<&str>,
    now_ms: u64,
    lifetime: Duration,
) -> Result<String, TokenError> {
    if !(Duration::from_secs(1)..=MAX_LIFETIME).contains(&lifetime) {
        return Err(TokenError::Lifetime);
    }
    let made_at = now_ms / 1000;
    let expires_at = made_at + lifetime.as_secs();
    let claims = format!("{FORMAT}.{}.{made_at}.{expires_at}", URL_SAFE_NO_PAD.encode(access_key));
    let session_sha256 = session_token.filter(|token| !token.is_empty()).map(|token| Sha256::digest(token).to_vec());
    let mac = mac_of(&claims, secret, &session_sha256.unwrap_or_default())?.finalize().into_bytes();
    Ok(format!("{claims}.{}", URL_SAFE_NO_PAD.encode(mac)))
}

/// A token that is well formed, but is not verified yet. This has no `Debug`, so that it cannot reach a log.
pub struct Token<'a> {
    pub access_key: String,
    pub made_at_seconds: u64,
    pub expires_at_seconds: u64,
    claims: &'a str,
    mac: Vec<u8>,
}

impl<'a> Token<'a> {
    pub fn parse(text: &'a str) -> Result<Self, TokenError> {
        Self::read(text).ok_or(TokenError::Malformed)
    }

    fn read(text: &'a str) -> Option<Self> {
        let (claims, mac) = text.rsplit_once('.').filter(|_| text.len() <= MAX_TOKEN_BYTES)?;
        let [FORMAT, access_key, made_at, expires_at] = claims.split('.').collect::<Vec<_>>()[..] else { return None };
        Some(Self {
            access_key: String::from_utf8(URL_SAFE_NO_PAD.decode(access_key).ok()?).ok()?,
            made_at_seconds: made_at.parse().ok()?,
            expires_at_seconds: expires_at.parse().ok()?,
            claims,
            mac: URL_SAFE_NO_PAD.decode(mac).ok()?,
        })
    }

    /// Checks that the token was made from `key`, and that both are in date. The HMAC is compared in constant time.
    pub fn verify(&self, key: &AccessKey, now_ms: u64) -> Result<(), TokenError> {
        let mac = mac_of(self.claims, &key.secret, &key.token_sha256)?;
        mac.verify_slice(&self.mac).map_err(|_| TokenError::Mismatch)?;
        let now_seconds = now_ms / 1000;
        if self.expires_at_seconds.saturating_sub(self.made_at_seconds) > MAX_LIFETIME.as_secs() {
            Err(TokenError::Lifetime)
        } else if self.made_at_seconds > now_seconds + MAX_SKEW_SECONDS {
            Err(TokenError::Early)
        } else if self.expires_at_seconds <= now_seconds {
            Err(TokenError::Expired)
        } else if (1..=now_ms).contains(&key.expires_at_ms) {
            Err(TokenError::KeyExpired)
        } else {
            Ok(())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW_MS: u64 = 1_800_000_000_000;
    const MINUTE: Duration = Duration::from_secs(60);

    fn lasting() -> AccessKey {
        AccessKey { id: "KEY".into(), secret: "secret".into(), ..AccessKey::default() }
    }

    fn check(text: &str, key: &AccessKey, now_ms: u64) -> Result<(), TokenError> {
        Token::parse(text)?.verify(key, now_ms)
    }

    #[test]
    fn the_format_stays_as_the_manual_describes_it() {
        // Python's hmac module computed this one.
        let expected = "ozw1.S0VZ.1800000000.1800000060.5y6ITqA3ODSOgwUHtdU8udaLYENbx567n0ltiIixoMA";
        assert_eq!(make("KEY", "secret", None, NOW_MS, MINUTE).unwrap(), expected);
    }

    #[test]
    fn a_token_works_only_with_its_secret_and_in_its_time() {
        let token = make("KEY", "secret", Some(""), NOW_MS, MINUTE).unwrap();
        let other = AccessKey { secret: "other".into(), ..lasting() };
        assert_eq!(check(&token, &lasting(), NOW_MS + 59_999), Ok(()));
        assert_eq!(check(&token, &lasting(), NOW_MS - 900_000), Ok(()));
        assert_eq!(check(&token, &lasting(), NOW_MS + 60_000), Err(TokenError::Expired));
        assert_eq!(check(&token, &lasting(), NOW_MS - 901_000), Err(TokenError::Early));
        assert_eq!(check(&token, &other, NOW_MS), Err(TokenError::Mismatch));
    }

    #[test]
    fn a_temporary_key_needs_its_session_token_and_ends_the_token_with_it() {
        let token_sha256 = Sha256::digest("session").to_vec();
        let temporary = AccessKey { token_sha256, expires_at_ms: NOW_MS + 10, ..lasting() };
        let made_with = |session| make("KEY", "secret", session, NOW_MS, MINUTE).unwrap();
        assert_eq!(check(&made_with(Some("session")), &temporary, NOW_MS), Ok(()));
        assert_eq!(check(&made_with(Some("session")), &temporary, NOW_MS + 10), Err(TokenError::KeyExpired));
        assert_eq!(check(&made_with(None), &temporary, NOW_MS), Err(TokenError::Mismatch));
        assert_eq!(check(&made_with(Some("session")), &lasting(), NOW_MS), Err(TokenError::Mismatch));
    }

    #[test]
    fn both_the_maker_and_the_gateway_limit_the_lifetime() {
        for lifetime in [Duration::from_millis(999), MAX_LIFETIME + Duration::from_secs(1)] {
            assert_eq!(make("KEY", "secret", None, NOW_MS, lifetime), Err(TokenError::Lifetime));
        }
        assert_eq!(check(&make("KEY", "secret", None, NOW_MS, MAX_LIFETIME).unwrap(), &lasting(), NOW_MS), Ok(()));
        let claims = "ozw1.S0VZ.1800000000.1800604801";
        let mac = mac_of(claims, "secret", &[]).unwrap().finalize().into_bytes();
        let too_long = format!("{claims}.{}", URL_SAFE_NO_PAD.encode(mac));
        assert_eq!(check(&too_long, &lasting(), NOW_MS), Err(TokenError::Lifetime));
    }

    #[test]
    fn no_changed_token_is_accepted() {
        let token = make("KEY", "secret", None, NOW_MS, MINUTE).unwrap();
        ozone_fuzz::fuzz(20_000, &[token.as_bytes()], |input| {
            let text = String::from_utf8_lossy(input);
            assert_eq!(check(&text, &lasting(), NOW_MS).is_ok(), text == token, "{text}");
            Token::parse(&text).is_ok()
        });
    }
}
