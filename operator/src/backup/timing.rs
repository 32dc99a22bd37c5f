//! When an OzoneBackup's next backup starts, and when it counts as late.

use std::time::Duration;

use croner::Cron;
use croner::parser::{CronParser, Seconds, Year};
use k8s_openapi::jiff::Timestamp;
use ozone_core::clock::parse_duration;
use ozone_core::limits::MAX_DELETION_HOLD;

use crate::resources::{OzoneBackup, OzoneBackupSpec, OzoneBackupStatus};
use crate::runtime::conditions::Cause;

/// A schedule tries a failed backup again after this time, or at its next time if that is sooner.
const RETRY_PAUSE: Duration = Duration::from_secs(300);

/// The times in a spec, checked.
pub struct Timing {
    schedule: Option<Cron>,
    pub timeout: Duration,
}

pub fn later(time: Timestamp, by: Duration) -> Timestamp {
    time.checked_add(by).unwrap_or(Timestamp::MAX)
}

impl Timing {
    pub fn new(spec: &OzoneBackupSpec, now: Timestamp) -> Result<Self, Cause> {
        let invalid =
            |field: &str, why: &dyn std::fmt::Display| Cause::new("InvalidSpec", format!("spec.{field}: {why}"));
        if parse_duration(&spec.hold_deletions_for).is_none_or(|hold| hold > MAX_DELETION_HOLD) {
            return Err(invalid("holdDeletionsFor", &"deletions can be held back for at most 366 days"));
        }
        let timeout = parse_duration(&spec.timeout).ok_or_else(|| invalid("timeout", &"it is not a time"))?;
        let parser = CronParser::builder().seconds(Seconds::Disallowed).year(Year::Disallowed).build();
        let schedule = spec.schedule.as_ref().map(|text| parser.parse(text));
        let timing = Self { schedule: schedule.transpose().map_err(|error| invalid("schedule", &error))?, timeout };
        if timing.schedule.is_some() && timing.slot_after(now).is_none() {
            return Err(invalid("schedule", &"no date matches it"));
        }
        Ok(timing)
    }

    fn slot_after(&self, time: Timestamp) -> Option<Timestamp> {
        let time = chrono::DateTime::from_timestamp(time.as_second(), 0)?;
        Timestamp::from_second(self.schedule.as_ref()?.find_next_occurrence(&time, false).ok()?.timestamp()).ok()
    }

    /// When the backup after the newest complete one is or was due. Times that were missed make one backup, not
    /// several.
    fn due(&self, backup: &OzoneBackup, status: &OzoneBackupStatus) -> Option<Timestamp> {
        match &status.last_backup {
            Some(last) => self.slot_after(last.time.0),
            None => backup.metadata.creation_timestamp.as_ref().map(|created| created.0),
        }
    }

    /// When the next attempt starts, or `None` if there is none to come.
    pub fn next_start(&self, backup: &OzoneBackup, status: &OzoneBackupStatus) -> Option<Timestamp> {
        let start = match &status.last_failure {
            None => self.due(backup, status)?,
            Some(_) if self.schedule.is_none() => return None,
            Some(failure) if Some(failure.generation) != backup.metadata.generation => failure.time.0,
            Some(failure) => self.slot_after(failure.time.0)?.min(later(failure.time.0, RETRY_PAUSE)),
        };
        (!backup.spec.suspend).then_some(start)
    }

    /// The time at which a backup was due, if it is still not complete after the timeout.
    pub fn overdue_since(&self, backup: &OzoneBackup, status: &OzoneBackupStatus, now: Timestamp) -> Option<Timestamp> {
        self.due(backup, status).filter(|due| !backup.spec.suspend && now > later(*due, self.timeout))
    }
}
