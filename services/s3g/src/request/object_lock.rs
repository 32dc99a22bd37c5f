//! A version's retention and legal hold, as headers and as the facts that a policy can test.

use http::HeaderMap;
use ozone_core::clock::now_ms;
use ozone_proto::{Attributes, LegalHold, Pair, Retention, RetentionMode};

use crate::protocol::dates::{iso_time, parse_iso_time};
use crate::protocol::element::{name_in, named, names};
use crate::protocol::error::{Code, Result};
use crate::protocol::headers::header;
use crate::protocol::operations::{LEGAL_HOLD, LOCK_MODE, RETAIN_UNTIL};
use crate::protocol::reply::{self, Reply};

pub const MODES: [(RetentionMode, &str); 2] =
    [(RetentionMode::Governance, "GOVERNANCE"), (RetentionMode::Compliance, "COMPLIANCE")];
pub const HOLDS: [(LegalHold, &str); 2] = [(LegalHold::On, "ON"), (LegalHold::Off, "OFF")];
const DAY_MS: u64 = 86_400_000;

/// What a request asks of one version's lock.
#[derive(Debug, Default)]
pub struct Lock {
    pub retention: Option<Retention>,
    pub legal_hold: LegalHold,
}

pub fn retention(mode: RetentionMode, until_ms: u64) -> Retention {
    Retention { mode: mode.into(), until_ms, until_clock_ms: 0 }
}

impl Lock {
    /// Reads the lock that a write gives its new object. OM checks that the bucket has a lock, and that the date is in
    /// the future.
    pub fn from_headers(headers: &HeaderMap) -> Result<Self> {
        let mode = parsed(headers, LOCK_MODE, || names(&MODES), |text| named(&MODES, text))?;
        let until_ms = parsed(headers, RETAIN_UNTIL, || "a time such as 2030-01-31T00:00:00Z".into(), parse_iso_time)?;
        if mode.is_some() != until_ms.is_some() {
            return Err(Code::InvalidArgument
                .because(format!("{LOCK_MODE} and {RETAIN_UNTIL} must be given together"))
                .with("ArgumentName", if mode.is_some() { RETAIN_UNTIL } else { LOCK_MODE }));
        }
        let legal_hold = parsed(headers, LEGAL_HOLD, || names(&HOLDS), |text| named(&HOLDS, text))?;
        Ok(Self {
            retention: mode.zip(until_ms).map(|(mode, until_ms)| retention(mode, until_ms)),
            legal_hold: legal_hold.unwrap_or_default(),
        })
    }

    /// The values of the `s3:object-lock-*` condition keys.
    pub fn facts(&self) -> Vec<Pair> {
        let mut facts = Vec::new();
        let mut add = |key: &str, value: &str| {
            facts.push(Pair { name: format!("s3:object-lock-{key}"), value: value.to_owned() });
        };
        if let Some(retention) = &self.retention {
            add("mode", name_in(&MODES, retention.mode()).unwrap_or_default());
            add("retain-until-date", &iso_time(retention.until_ms));
            // A day that has begun counts, so a policy's upper limit cannot be passed by some hours.
            add("remaining-retention-days", &retention.until_ms.saturating_sub(now_ms()).div_ceil(DAY_MS).to_string());
        }
        if let Some(status) = name_in(&HOLDS, self.legal_hold) {
            add("legal-hold", status);
        }
        facts
    }
}

/// Parses a header, which counts as absent if it is empty. `expected` describes the values that `parse` takes.
fn parsed<T>(
    headers: &HeaderMap,
    name: &str,
    expected: impl FnOnce() -> String,
    parse: impl FnOnce(&str) -> Option<T>,
) -> Result<Option<T>> {
    let Some(text) = header(headers, name)?.filter(|text| !text.is_empty()) else { return Ok(None) };
    let invalid = || Code::InvalidArgument.because(format!("{name} must be {}", expected())).with_argument(name, &text);
    parse(&text).map(Some).ok_or_else(invalid)
}

/// Sets the response headers that describe a version's lock. OM has left out what the caller may not read.
pub fn set_headers(reply: &mut Reply, attributes: &Attributes) -> Result {
    if let Some(retention) = &attributes.retention
        && let Some(mode) = name_in(&MODES, retention.mode())
    {
        reply::set(reply, LOCK_MODE, mode)?;
        reply::set(reply, RETAIN_UNTIL, iso_time(retention.until_ms))?;
    }
    name_in(&HOLDS, attributes.legal_hold()).map_or(Ok(()), |status| reply::set(reply, LEGAL_HOLD, status))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_day_that_has_begun_counts_as_a_remaining_day() {
        for (from_now_ms, days) in [(60_000, "1"), (10 * DAY_MS, "10"), (10 * DAY_MS + 60_000, "11")] {
            let retention = Some(retention(RetentionMode::Governance, now_ms() + from_now_ms));
            let facts = Lock { retention, ..Lock::default() }.facts();
            let remaining = facts.iter().find(|fact| fact.name == "s3:object-lock-remaining-retention-days");
            assert_eq!(remaining.unwrap().value, days);
        }
    }
}
