//! Object lock: a bucket's default, a version's retention and legal hold, and whether they forbid a change.

use ozone_consensus::Fault;
use ozone_core::limits::MAX_RETENTION_YEARS;
use ozone_proto::om_command::write::SetRetention;
use ozone_proto::{
    Attributes, BucketRow, KeyRow, LegalHold, Moment, ObjectLock, Reason, Refusal, Retention, RetentionMode, Versioning,
};
use ozone_tables::TableError;

use super::paths;
use crate::applier::Applier;

const DAY_MS: u64 = 24 * 3_600_000;
/// The end of the year 9999, after which S3's dates cannot be written.
const LAST_DATE_MS: u64 = 253_402_300_799_999;

/// A retention lasts until both clocks have passed its end, so one wrong clock cannot cut it short.
fn lasts(retention: &Retention, now: Moment) -> bool {
    now.wall_ms < retention.until_ms || now.clock_ms < retention.until_clock_ms
}

/// Whether a retention still forbids removing its version, or weakening the retention itself.
fn binds(retention: &Retention, now: Moment, bypass_governance: bool) -> bool {
    lasts(retention, now) && !(bypass_governance && retention.mode() == RetentionMode::Governance)
}

pub fn is_locked(retention: Option<&Retention>, hold: LegalHold, now: Moment, bypass_governance: bool) -> bool {
    hold == LegalHold::On || retention.is_some_and(|retention| binds(retention, now, bypass_governance))
}

/// Fills in the end of a retention on the replicated clock.
fn placed(retention: Retention, now: Moment) -> Retention {
    let until_clock_ms = now.clock_ms.saturating_add(retention.until_ms.saturating_sub(now.wall_ms));
    Retention { until_clock_ms, ..retention }
}

/// The days of a default retention. Years have their share of leap days, rounded up.
fn default_days(lock: &ObjectLock) -> u64 {
    u64::from(lock.default_days) + (u64::from(lock.default_years) * 1461).div_ceil(4)
}

fn default_retention(lock: &ObjectLock, now: Moment) -> Option<Retention> {
    let until_ms = now.wall_ms.saturating_add(default_days(lock) * DAY_MS);
    (lock.default_mode() != RetentionMode::Unspecified).then_some(Retention {
        mode: lock.default_mode,
        until_ms,
        until_clock_ms: 0,
    })
}

/// The retention that a version has after a request to change it to `new`, which has been placed already.
fn changed(
    old: Option<Retention>,
    new: Option<Retention>,
    now: Moment,
    bypass_governance: bool,
) -> Result<Option<Retention>, Refusal> {
    let Some(old) = old.filter(|old| binds(old, now, bypass_governance)) else { return Ok(new) };
    match new.filter(|new| new.mode == old.mode && new.until_ms >= old.until_ms) {
        Some(new) => Ok(Some(Retention { until_clock_ms: new.until_clock_ms.max(old.until_clock_ms), ..new })),
        None if old.mode() == RetentionMode::Governance => Err(Reason::ObjectLocked
            .because("a retention in governance mode is shortened, removed or given another mode only with a bypass")),
        None => Err(Reason::ObjectLocked.because("a retention in compliance mode can only be extended")),
    }
}

fn check_lockable(bucket: &BucketRow) -> Result<(), Refusal> {
    let lacks = || Reason::InvalidRequest.because(format!("the bucket {} has no object lock", bucket.name));
    bucket.object_lock.map(drop).ok_or_else(lacks)
}

fn check_retention(retention: &Retention, now: Moment) -> Result<(), Refusal> {
    if retention.mode() == RetentionMode::Unspecified {
        return Err(Reason::InvalidArgument.because("a retention's mode is GOVERNANCE or COMPLIANCE"));
    }
    if retention.until_ms <= now.wall_ms || retention.until_ms > LAST_DATE_MS {
        return Err(Reason::InvalidArgument.because("a retention must end in the future, and before the year 10000"));
    }
    Ok(())
}

fn check_default(lock: &ObjectLock) -> Result<(), Refusal> {
    let periods = usize::from(lock.default_days > 0) + usize::from(lock.default_years > 0);
    if periods != usize::from(lock.default_mode() != RetentionMode::Unspecified) {
        return Err(Reason::InvalidArgument.because("a default retention has a mode, and either days or years"));
    }
    if lock.default_years > MAX_RETENTION_YEARS || lock.default_days > MAX_RETENTION_YEARS * 365 {
        return Err(
            Reason::InvalidArgument.because(format!("a default retention may last {MAX_RETENTION_YEARS} years"))
        );
    }
    Ok(())
}

impl Applier<'_, '_> {
    pub fn is_locked(&self, row: &KeyRow, bypass_governance: bool) -> Result<bool, TableError> {
        let Some(attributes) = row.attributes.as_ref().filter(|attributes| has_lock(attributes)) else {
            return Ok(false);
        };
        Ok(is_locked(attributes.retention.as_ref(), attributes.legal_hold(), self.agreed_time()?, bypass_governance))
    }

    /// Checks the lock that a request asks for with a new object or upload.
    pub(super) fn check_requested_lock(
        &self,
        bucket: &BucketRow,
        attributes: Option<&Attributes>,
    ) -> Result<(), Fault> {
        let Some(attributes) = attributes.filter(|attributes| has_lock(attributes)) else { return Ok(()) };
        check_lockable(bucket)?;
        let now = self.sender_time()?;
        Ok(attributes.retention.iter().try_for_each(|retention| check_retention(retention, now))?)
    }

    /// Starts the retention of a new version: the one that was asked for, or else the bucket's default.
    pub(super) fn start_retention(&self, bucket: &BucketRow, row: &mut KeyRow) -> Result<(), TableError> {
        let Some(lock) = &bucket.object_lock else { return Ok(()) };
        let now = self.sender_time()?;
        let attributes = row.attributes.get_or_insert_default();
        let retention = attributes.retention.or_else(|| default_retention(lock, now));
        attributes.retention = retention.map(|retention| placed(retention, now));
        Ok(())
    }

    pub fn set_retention(
        &mut self,
        bucket: &BucketRow,
        name: &str,
        version_id: &str,
        request: SetRetention,
    ) -> Result<String, Fault> {
        check_lockable(bucket)?;
        let now = self.sender_time()?;
        request.retention.iter().try_for_each(|retention| check_retention(retention, now))?;
        let (new, agreed) = (request.retention.map(|new| placed(new, now)), self.agreed_time()?);
        self.change_attributes(bucket, name, version_id, |attributes| {
            changed(attributes.retention, new, agreed, request.bypass_governance)
                .map(|retention| attributes.retention = retention)
        })
    }

    pub fn set_legal_hold(
        &mut self,
        bucket: &BucketRow,
        name: &str,
        version_id: &str,
        hold: i32,
    ) -> Result<String, Fault> {
        check_lockable(bucket)?;
        self.change_attributes(bucket, name, version_id, |attributes| {
            attributes.legal_hold = hold;
            Ok(())
        })
    }

    pub(super) fn set_object_lock(&mut self, mut bucket: BucketRow, lock: ObjectLock) -> Result<(), Fault> {
        paths::require_flat(&bucket, "object locks")?;
        check_default(&lock)?;
        if bucket.versioning() != Versioning::Enabled {
            let message = format!("an object lock needs versioning: enable that on the bucket {} first", bucket.name);
            return Err(Reason::BucketState.because(message).into());
        }
        bucket.object_lock = Some(lock);
        Ok(self.store_with_next_epoch(bucket)?)
    }
}

fn has_lock(attributes: &Attributes) -> bool {
    attributes.retention.is_some() || attributes.legal_hold() == LegalHold::On
}

#[cfg(test)]
mod tests {
    use RetentionMode::{Compliance, Governance};

    use super::*;

    const SET_AT: Moment = Moment { wall_ms: 1000, clock_ms: 400 };

    fn until(mode: RetentionMode, until_ms: u64) -> Retention {
        placed(Retention { mode: mode.into(), until_ms, until_clock_ms: 0 }, SET_AT)
    }

    #[test]
    fn a_retention_ends_only_once_both_clocks_have_passed_it() {
        let retention = until(Compliance, 1500);
        for (wall_ms, clock_ms, locked) in
            [(1499, 900, true), (u64::MAX, 899, true), (0, 9000, true), (1500, 900, false)]
        {
            let now = Moment { wall_ms, clock_ms };
            assert_eq!(is_locked(Some(&retention), LegalHold::Off, now, true), locked, "{now:?}");
        }
    }

    #[test]
    fn a_bypass_lifts_governance_but_no_legal_hold() {
        let retention = until(Governance, 1500);
        let locked = |hold, bypass| is_locked(Some(&retention), hold, SET_AT, bypass);
        assert_eq!(
            [locked(LegalHold::Off, false), locked(LegalHold::Off, true), locked(LegalHold::On, true)],
            [true, false, true]
        );
    }

    #[test]
    fn a_retention_is_weakened_only_in_governance_mode_with_a_bypass() {
        for (old, new, bypass_governance, allowed) in [
            (Compliance, Some((Compliance, 2000)), false, true),
            (Compliance, Some((Compliance, 1999)), true, false),
            (Compliance, Some((Governance, 3000)), true, false),
            (Compliance, None, true, false),
            (Governance, Some((Governance, 3000)), false, true),
            (Governance, Some((Compliance, 3000)), false, false),
            (Governance, None, false, false),
            (Governance, Some((Governance, 1001)), true, true),
            (Governance, None, true, true),
        ] {
            let retention = new.map(|(mode, until_ms)| until(mode, until_ms));
            let outcome = changed(Some(until(old, 2000)), retention, SET_AT, bypass_governance);
            assert_eq!(outcome.ok(), allowed.then_some(retention), "{old:?} to {new:?}");
        }
    }

    #[test]
    fn an_extension_by_a_leader_whose_clock_is_ahead_keeps_the_earlier_end_on_the_replicated_clock() {
        let old = until(Compliance, 5000);
        let ahead = Moment { wall_ms: 4999, ..SET_AT };
        assert_eq!(changed(Some(old), Some(placed(old, ahead)), ahead, false), Ok(Some(old)));
    }
}
