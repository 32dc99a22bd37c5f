//! A version's retention and legal hold. An import sets and strengthens them, and never weakens one.

use ozone_core::clock::{millis, time_of};
use ozone_s3_client::{Error, Request, S3Client};
use serde::Deserialize;

use crate::import::run::MAX_CLOCK_SKEW;

const MODE_HEADER: &str = "x-amz-object-lock-mode";
const UNTIL_HEADER: &str = "x-amz-object-lock-retain-until-date";
const HOLD_HEADER: &str = "x-amz-object-lock-legal-hold";

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Retention {
    is_compliance: bool,
    until_ms: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Lock {
    retention: Option<Retention>,
    has_hold: bool,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "PascalCase", default)]
struct Document {
    mode: String,
    retain_until_date: String,
    status: String,
}

/// The earliest end that the target is sure to take for a date in the future.
fn soon(now_ms: u64) -> u64 {
    now_ms + millis(MAX_CLOCK_SKEW)
}

impl Retention {
    fn parse(mode: &str, until: &str) -> Result<Option<Self>, Error> {
        if mode.is_empty() {
            return Ok(None);
        }
        let is_compliance = mode.eq_ignore_ascii_case("COMPLIANCE");
        let until = chrono::DateTime::parse_from_rfc3339(until).ok();
        let until = until.filter(|_| is_compliance || mode.eq_ignore_ascii_case("GOVERNANCE"));
        let until = until.ok_or(Error::Malformed("an object's retention cannot be read"))?;
        Ok(Some(Self { is_compliance, until_ms: until.timestamp_millis().max(0).unsigned_abs() }))
    }

    fn mode(self) -> &'static str {
        if self.is_compliance { "COMPLIANCE" } else { "GOVERNANCE" }
    }

    fn until(self) -> String {
        humantime::format_rfc3339_millis(time_of(self.until_ms)).to_string()
    }
}

impl Lock {
    /// `header` gives the value of a header, or an empty string.
    pub fn from_headers(header: impl Fn(&'static str) -> String) -> Result<Self, Error> {
        let retention = Retention::parse(&header(MODE_HEADER), &header(UNTIL_HEADER))?;
        Ok(Self { retention, has_hold: header(HOLD_HEADER).eq_ignore_ascii_case("ON") })
    }

    /// Asks for what a HEAD has not shown. A HEAD leaves out what its key may not read, and only these requests say so.
    pub async fn complete(&mut self, client: &S3Client, get: &Request) -> Result<(), Error> {
        let read = async |subresource| match client.fetch::<Document>(&get.clone().query(subresource, "")).await {
            // Stores answer in all of these ways for a version that has no such lock.
            Err(error) if !error.is_transient() && matches!(error.status(), Some(400 | 404 | 405 | 501)) => {
                Ok(Document::default())
            }
            read => read,
        };
        if self.retention.is_none() {
            let Document { mode, retain_until_date, .. } = read("retention").await?;
            self.retention = Retention::parse(&mode, &retain_until_date)?;
        }
        self.has_hold = self.has_hold || read("legal-hold").await?.status.eq_ignore_ascii_case("ON");
        Ok(())
    }

    fn retention_at(&self, now_ms: u64) -> Option<Retention> {
        self.retention.filter(|retention| retention.until_ms > now_ms)
    }

    pub fn is_in_force(&self, now_ms: u64) -> bool {
        self.has_hold || self.retention_at(now_ms).is_some()
    }

    /// The headers that give a new version this lock. In a bucket with a default retention, a version that has none gets
    /// a short one in governance mode. S3 has no other way to keep the default, which may last years, from applying.
    pub fn to_headers(self, has_default_retention: bool, now_ms: u64) -> Vec<(String, String)> {
        let stand_in = has_default_retention.then_some(Retention { is_compliance: false, until_ms: now_ms });
        let retention = self.retention_at(now_ms).or(stand_in);
        let retention = retention.map(|it| Retention { until_ms: it.until_ms.max(soon(now_ms)), ..it });
        let retention =
            retention.into_iter().flat_map(|it| [(MODE_HEADER, it.mode().to_owned()), (UNTIL_HEADER, it.until())]);
        let hold = self.has_hold.then(|| (HOLD_HEADER, "ON".to_owned()));
        retention.chain(hold).map(|(name, value)| (name.to_owned(), value)).collect()
    }

    /// Returns this retention if it is stronger than the copy's, and no weaker in its mode or its date. Taking the mode
    /// from one and the date from the other could make a lock in compliance mode that nobody has asked for.
    fn stronger_retention(&self, copy: &Self, now_ms: u64) -> Option<Retention> {
        let wanted = self.retention_at(now_ms)?;
        let found = copy.retention_at(now_ms).unwrap_or(Retention { is_compliance: false, until_ms: 0 });
        let until_ms = wanted.until_ms.max(soon(now_ms));
        let is_stronger = found.until_ms < wanted.until_ms || wanted.is_compliance && !found.is_compliance;
        let is_weaker = until_ms < found.until_ms || found.is_compliance && !wanted.is_compliance;
        (is_stronger && !is_weaker).then_some(Retention { until_ms, ..wanted })
    }

    /// Whether the copy is locked at least as long and as strictly as this version.
    pub fn is_covered_by(&self, copy: &Self, now_ms: u64) -> bool {
        let covers = |wanted: Retention| {
            copy.retention
                .is_some_and(|it| it.until_ms >= wanted.until_ms && (it.is_compliance || !wanted.is_compliance))
        };
        self.retention_at(now_ms).is_none_or(covers) && (copy.has_hold || !self.has_hold)
    }

    /// A text that changes whenever the source's lock does.
    pub fn fingerprint(&self) -> String {
        let retention = self.retention.map_or(String::new(), |it| format!("{} {}", it.mode(), it.until_ms));
        format!("{retention} {}", self.has_hold)
    }

    /// Makes the PUT of a copy into the requests that strengthen its lock to this one.
    pub fn strengthen(&self, copy: &Self, put: &Request, now_ms: u64) -> Vec<Request> {
        let mut requests = Vec::new();
        if let Some(retention) = self.stronger_retention(copy, now_ms) {
            let [mode, until] = [retention.mode(), &retention.until()].map(str::to_owned);
            let body = format!("<Retention><Mode>{mode}</Mode><RetainUntilDate>{until}</RetainUntilDate></Retention>");
            // S3 asks for this header even for the change from governance to compliance.
            let changes_mode = copy.retention_at(now_ms).is_some_and(|found| found.mode() != mode);
            let bypass = changes_mode.then(|| ("x-amz-bypass-governance-retention".to_owned(), "true".to_owned()));
            requests.push(put.clone().query("retention", "").headers(bypass).body(body));
        }
        if self.has_hold && !copy.has_hold {
            requests.push(put.clone().query("legal-hold", "").body("<LegalHold><Status>ON</Status></LegalHold>"));
        }
        requests
    }

    /// Whether the copy's lock is longer or stricter in some way, so that it cannot be made the same as this one.
    pub fn is_exceeded_by(&self, copy: &Self, now_ms: u64) -> bool {
        let end = |lock: &Self| lock.retention.map_or(0, |retention| retention.until_ms).max(soon(now_ms));
        let modes = self.retention_at(now_ms).zip(copy.retention_at(now_ms));
        let is_stricter = modes.is_some_and(|(wanted, found)| found.is_compliance && !wanted.is_compliance);
        copy.has_hold && !self.has_hold || end(copy) > end(self) || is_stricter
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: u64 = 60_000;
    const NOW: u64 = 10 * MINUTE;

    /// Builds a lock from the first letter of its mode and its end in minutes, as in `C60`.
    fn lock(code: &str) -> Lock {
        let retention = code.get(1..).map(|minutes| Retention {
            is_compliance: code.starts_with('C'),
            until_ms: minutes.parse::<u64>().unwrap() * MINUTE,
        });
        Lock { retention, has_hold: false }
    }

    #[test]
    fn a_copy_gets_a_retention_that_is_in_force_and_escapes_the_default_otherwise() {
        for (source, has_default, copy) in [
            ("C60", true, "C60"),
            ("G11", false, "G25"),
            ("C9", false, ""),
            ("C9", true, "G25"),
            ("", true, "G25"),
            ("", false, ""),
        ] {
            let headers = Lock { has_hold: true, ..lock(source) }.to_headers(has_default, NOW);
            let header =
                |wanted: &str| headers.iter().find(|(name, _)| name == wanted).map_or(String::new(), |it| it.1.clone());
            assert_eq!(Lock::from_headers(header).unwrap(), Lock { has_hold: true, ..lock(copy) }, "{source}");
        }
        assert!(
            Retention::parse("COMPLIANCE", "soon").is_err() && Retention::parse("ODD", "2030-01-01T00:00:00Z").is_err()
        );
    }

    #[test]
    fn a_later_run_only_strengthens_a_retention_and_reports_one_that_is_longer_or_stricter_here() {
        for (source, copy, wanted, is_exceeded) in [
            ("C60", "C60", "", false),
            ("G60", "", "G60", false),
            ("G90", "C60", "", true),
            ("G60", "C5", "G60", false),
            ("C60", "G90", "", true),
            ("C20", "G24", "C25", false),
            ("G40", "G60", "", true),
            ("", "G25", "", false),
            ("C9", "", "", false),
        ] {
            assert_eq!(lock(source).stronger_retention(&lock(copy), NOW), lock(wanted).retention, "{source} {copy}");
            assert_eq!(lock(source).is_exceeded_by(&lock(copy), NOW), is_exceeded, "{source} {copy}");
        }
    }
}
