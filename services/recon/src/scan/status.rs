//! The last, the running and the failed scan, and the rules for when the next one is due.

use std::time::Duration;

use ozone_core::settings::Settings;
use ozone_scan::Totals;
use serde::Serialize;

use super::report::{Circumstances, Report, Summary};
use crate::units::Moment;

/// Scans that fail, or leave keys unknown, take at most this share of the time.
const RETRY_SHARE: u32 = 10;

#[derive(Clone, Default)]
pub struct Scans {
    pub last: Option<Report>,
    pub running: Option<Progress>,
    /// Of an attempt since the last report.
    pub failure: Option<Failure>,
    /// Requests collapse into one. One made during a scan is served by the next.
    pub requested: bool,
}

#[derive(Clone, Copy, Default, Serialize)]
pub struct Progress {
    pub started_at: Moment,
    /// An estimate.
    pub expected_keys: u64,
    #[serde(flatten)]
    pub totals: Totals,
}

#[derive(Clone, Default, Serialize)]
pub struct Failure {
    pub started_at: Moment,
    pub failed_at: Moment,
    pub cause: String,
    /// Found before it failed.
    pub missing: u64,
}

impl Scans {
    pub fn summary(&self) -> Option<Summary> {
        self.last.as_ref().map(|report| report.summary)
    }

    /// The most that any scan since the last clean one has counted.
    pub fn missing_keys(&self) -> u64 {
        let last = self.summary().map(|last| last.totals.missing);
        let running = self.running.map(|running| running.totals.missing);
        last.max(running).max(self.failure.as_ref().map(|failure| failure.missing)).unwrap_or(0)
    }

    pub fn is_due(&self, settings: &Settings, now: Moment) -> bool {
        let interval = settings.recon_scan_interval;
        let retry = |took: Duration| took.max(settings.heartbeat_interval).saturating_mul(RETRY_SHARE).min(interval);
        let (ended, pause) = match (&self.failure, self.summary()) {
            (Some(failure), _) => (failure.failed_at, retry(failure.failed_at.since(failure.started_at))),
            (None, Some(last)) if last.totals.unknown > 0 => (last.finished_at, retry(last.took())),
            (None, Some(last)) => (last.finished_at, interval),
            (None, None) => return true,
        };
        self.requested || now < ended || now.since(ended) >= pause
    }

    /// Whether a scan would now come out differently from the last.
    pub fn are_outdated(&self, now: Circumstances) -> bool {
        let Some(Summary { circumstances: then, totals, .. }) = self.summary() else { return false };
        let doubtful = totals.missing + totals.unknown > 0;
        self.failure.is_none()
            && ((then.missing_containers, then.unrepairable_containers)
                != (now.missing_containers, now.unrepairable_containers)
                || (doubtful && now.datanodes_up > then.datanodes_up))
    }

    /// Whether the last scan was made without these containers, and found every key whole.
    pub fn did_without(&self, missing_containers: u64) -> bool {
        self.summary().is_some_and(|Summary { circumstances, totals, .. }| {
            circumstances.missing_containers == missing_containers && totals.missing + totals.unknown == 0
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scan_is_due_at_first_on_request_after_the_interval_and_sooner_after_a_doubt() {
        let (started_at, ended) = (Moment(1_000_000), Moment(1_030_000));
        let after = |unknown| {
            let totals = Totals { unknown, ..Totals::default() };
            let summary = Summary { started_at, finished_at: ended, totals, ..Summary::default() };
            Scans { last: Some(Report::without_rows(summary)), ..Scans::default() }
        };
        let failed =
            Scans { failure: Some(Failure { started_at, failed_at: ended, ..Failure::default() }), ..after(0) };
        for (case, scans, seconds_later, due) in [
            ("the first", &Scans::default(), 0, true),
            ("clean", &after(0), 86_399, false),
            ("clean", &after(0), 86_400, true),
            ("the clock was set back", &after(0), -5, true),
            ("requested", &Scans { requested: true, ..after(0) }, 0, true),
            ("unknown keys", &after(1), 299, false),
            ("unknown keys", &after(1), 300, true),
            ("failed", &failed, 299, false),
            ("failed", &failed, 300, true),
        ] {
            let now = Moment(ended.0.saturating_add_signed(seconds_later * 1000));
            assert_eq!(scans.is_due(&Settings::default(), now), due, "{case}, {seconds_later} s later");
        }
    }
}
