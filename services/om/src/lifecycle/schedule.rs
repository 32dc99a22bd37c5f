//! Says what a bucket's rules make due, and when. This module does no I/O.

use ozone_core::limits::KIB;
use ozone_proto::lifecycle_rule::Noncurrent;
use ozone_proto::{COLD_CLASSES, Expiry, LifecycleRow, LifecycleRule, Moment, Pair, UploadRow, VersionRow};

use crate::namespace::history::Version;

/// The smallest object that moves, if the rules spare small ones.
const SMALLEST_MOVED_BYTES: u64 = 128 * KIB;

/// A bucket's rules, with the length of their day.
#[derive(Clone, Copy)]
pub struct Schedule<'a> {
    pub row: &'a LifecycleRow,
    pub day_ms: u64,
}

/// A version, with what its key's other versions say about it.
pub struct Candidate<'a> {
    pub name: &'a str,
    pub row: &'a VersionRow,
    /// How many noncurrent objects of the key are newer than this version.
    pub newer: u32,
    /// The key has no other version.
    pub is_alone: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Due<'a> {
    /// The version expires, as long as its key has this many newer noncurrent objects.
    Expiration {
        newer_versions: u32,
    },
    Transition(&'a str),
}

fn has_come(due: Moment, now: Moment) -> bool {
    due.wall_ms <= now.wall_ms && due.clock_ms <= now.clock_ms
}

/// A row from before version 102 has only its date, which then stands for the replicated clock too.
fn moment(wall_ms: u64, clock_ms: u64) -> Moment {
    Moment { wall_ms, clock_ms: if clock_ms == 0 { wall_ms } else { clock_ms } }
}

fn written_at(row: &VersionRow) -> Moment {
    moment(row.modified_at_ms, row.mark().map_or(0, |mark| mark.written_clock_ms))
}

pub fn size_of(row: &VersionRow) -> u64 {
    row.content.as_ref().map_or(0, |content| content.size)
}

pub fn tags_of(row: &VersionRow) -> &[Pair] {
    row.attributes.as_ref().map_or(&[], |labels| &labels.tags)
}

/// Objects move only towards the colder classes. The others have no coldness.
fn coldness(class: &str) -> Option<usize> {
    COLD_CLASSES.iter().position(|cold| *cold == class)
}

impl<'a> Schedule<'a> {
    pub fn rules(self) -> impl Iterator<Item = &'a LifecycleRule> + Clone {
        self.row.lifecycle.iter().flat_map(|lifecycle| &lifecycle.rules).filter(|rule| rule.enabled)
    }

    /// The rules whose filters pass an object, or a delete marker. A marker passes only a filter by prefix.
    fn rules_for(self, name: &str, row: &VersionRow) -> impl Iterator<Item = &'a LifecycleRule> + Clone {
        let size = (!row.is_marker()).then(|| size_of(row));
        self.rules().filter(move |rule| {
            name.starts_with(rule.prefix())
                && rule.larger_than.is_none_or(|least| size.is_some_and(|size| size > least))
                && rule.smaller_than.is_none_or(|most| size.is_some_and(|size| size < most))
                && rule
                    .tags
                    .iter()
                    .all(|tag| tags_of(row).iter().any(|has| has.name == tag.name && has.value == tag.value))
        })
    }

    /// The days are counted on both clocks, and the date is then rounded up to midnight.
    fn days_after(self, since: Moment, days: u32) -> Moment {
        let span_ms = u64::from(days).saturating_mul(self.day_ms);
        let midnights = since.wall_ms.saturating_add(span_ms).div_ceil(self.day_ms);
        Moment { wall_ms: midnights.saturating_mul(self.day_ms), clock_ms: since.clock_ms.saturating_add(span_ms) }
    }

    /// When an action on a current version is due. This is `None` if it has neither days nor a date.
    fn due_at(self, row: &VersionRow, days: Option<u32>, date_ms: Option<u64>) -> Option<Moment> {
        let put_at = self.row.put_at.unwrap_or_default();
        let on_date = |wall_ms: u64| Moment {
            wall_ms,
            clock_ms: put_at.clock_ms.saturating_add(wall_ms.saturating_sub(put_at.wall_ms)),
        };
        days.map(|days| self.days_after(written_at(row), days)).or(date_ms.map(on_date))
    }

    fn expirations(self, name: &str, row: &VersionRow) -> impl Iterator<Item = (Moment, &'a LifecycleRule)> {
        self.rules_for(name, row).filter_map(move |rule| {
            let expiration = rule.expiration?;
            Some((self.due_at(row, expiration.days, expiration.date_ms)?, rule))
        })
    }

    /// When the first rule will expire a current version.
    pub fn expiry(self, name: &str, row: &VersionRow) -> Option<Expiry> {
        earliest(self.expirations(name, row))
    }

    fn aborts(self, upload: &UploadRow) -> impl Iterator<Item = (Moment, &'a LifecycleRule)> {
        let created = moment(upload.created_at_ms, upload.created_clock_ms);
        let rules = self.rules().filter(|rule| upload.key.starts_with(rule.prefix()));
        rules.filter_map(move |rule| Some((self.days_after(created, rule.abort_uploads_days?), rule)))
    }

    /// When the first rule will abort an upload.
    pub fn abort(self, upload: &UploadRow) -> Option<Expiry> {
        earliest(self.aborts(upload))
    }

    pub fn is_abort_due(self, upload: &UploadRow, now: Moment) -> bool {
        self.aborts(upload).any(|(due, _)| has_come(due, now))
    }

    /// What is due for a version. An expiration comes before a transition, and a colder class before a warmer one.
    pub fn due(self, candidate: &Candidate<'_>, now: Moment) -> Option<Due<'a>> {
        let newer_versions = self.due_expiration(candidate, now);
        let expiration = newer_versions.map(|newer_versions| Due::Expiration { newer_versions });
        expiration.or_else(|| self.due_class(candidate, now).map(Due::Transition))
    }

    fn is_noncurrent_due(self, action: &Noncurrent, candidate: &Candidate<'_>, now: Moment) -> bool {
        candidate.newer >= action.newer_versions()
            && candidate.row.replaced_at().is_some_and(|since| has_come(self.days_after(since, action.days), now))
    }

    /// If the version is due to expire, returns how many newer noncurrent objects that rests on.
    fn due_expiration(self, candidate: &Candidate<'_>, now: Moment) -> Option<u32> {
        let Candidate { name, row, is_alone, .. } = *candidate;
        if !row.is_latest() {
            let actions = self.rules_for(name, row).flat_map(|rule| &rule.noncurrent_expiration);
            let due = actions.filter(|action| self.is_noncurrent_due(action, candidate, now));
            return due.map(Noncurrent::newer_versions).min();
        }
        let has_expired = self.expirations(name, row).any(|(due, _)| has_come(due, now));
        let removes_markers = |rule: &LifecycleRule| rule.expiration.is_some_and(|action| action.lone_delete_markers());
        let is_due = match row.is_marker() {
            true => is_alone && (has_expired || self.rules_for(name, row).any(removes_markers)),
            false => has_expired,
        };
        is_due.then_some(0)
    }

    pub fn due_class(self, candidate: &Candidate<'_>, now: Moment) -> Option<&'a str> {
        let Candidate { name, row, .. } = *candidate;
        let is_spared = self.row.lifecycle.as_ref().is_some_and(|lifecycle| lifecycle.spares_small_objects)
            && size_of(row) < SMALLEST_MOVED_BYTES;
        let has_size = |rule: &LifecycleRule| rule.larger_than.is_some() || rule.smaller_than.is_some();
        let rules = self.rules_for(name, row).filter(|rule| !row.is_marker() && (!is_spared || has_size(rule)));
        let of_current = rules.clone().flat_map(|rule| &rule.transitions).filter(|action| {
            row.is_latest() && self.due_at(row, action.days, action.date_ms).is_some_and(|due| has_come(due, now))
        });
        let of_noncurrent = rules
            .flat_map(|rule| &rule.noncurrent_transitions)
            .filter(|action| self.is_noncurrent_due(action, candidate, now));
        let classes =
            of_current.map(|action| &action.storage_class).chain(of_noncurrent.map(|action| &action.storage_class));
        let present = row.attributes.as_ref().and_then(|labels| coldness(&labels.storage_class));
        classes.map(String::as_str).max_by_key(|class| coldness(class)).filter(|class| coldness(class) > present)
    }
}

fn earliest<'a>(dues: impl Iterator<Item = (Moment, &'a LifecycleRule)>) -> Option<Expiry> {
    dues.min_by_key(|(due, _)| due.wall_ms).map(|(due, rule)| Expiry { at_ms: due.wall_ms, rule_id: rule.id.clone() })
}

#[cfg(test)]
mod tests {
    use ozone_proto::key_summary_row::Head;
    use ozone_proto::lifecycle_rule::{Expiration, Tag, Transition};
    use ozone_proto::version_row::Labels;
    use ozone_proto::{Lifecycle, VersionMark};

    use super::*;

    const DAY_MS: u64 = 100;
    const EXPIRES: Option<Due<'_>> = Some(Due::Expiration { newer_versions: 0 });

    fn at(ms: u64) -> Moment {
        Moment { wall_ms: ms, clock_ms: ms }
    }

    /// An object of ten bytes with the tag `a=b`, written at 1,050.
    fn object(mark: VersionMark) -> VersionRow {
        let tags = vec![Pair { name: "a".into(), value: "b".into() }];
        VersionRow {
            modified_at_ms: 1050,
            content: Some(Head { size: 10, ..Head::default() }),
            attributes: Some(Labels { tags, ..Labels::default() }),
            mark: Some(VersionMark { written_clock_ms: 1050, ..mark }),
            directory: None,
            ..VersionRow::default()
        }
    }

    fn expiring(expiration: Expiration) -> LifecycleRule {
        LifecycleRule { enabled: true, expiration: Some(expiration), ..LifecycleRule::default() }
    }

    fn after_two_days() -> LifecycleRule {
        expiring(Expiration { days: Some(2), ..Expiration::default() })
    }

    #[track_caller]
    fn assert_due(rule: LifecycleRule, row: &VersionRow, newer: u32, now: Moment, expected: Option<Due<'_>>) {
        let lifecycle = Some(Lifecycle { rules: vec![rule], ..Lifecycle::default() });
        let schedule = Schedule { row: &LifecycleRow { lifecycle, put_at: Some(at(1000)) }, day_ms: DAY_MS };
        assert_eq!(schedule.due(&Candidate { name: "logs/a", row, newer, is_alone: newer == 0 }, now), expected);
    }

    #[test]
    fn an_object_expires_at_the_midnight_after_its_days_and_only_if_both_clocks_agree() {
        let row = object(VersionMark::default());
        let on_date = expiring(Expiration { date_ms: Some(1300), ..Expiration::default() });
        for rule in [after_two_days(), on_date] {
            assert_due(rule.clone(), &row, 0, at(1299), None);
            assert_due(rule.clone(), &row, 0, at(1300), EXPIRES);
            assert_due(rule, &row, 0, Moment { wall_ms: u64::MAX, clock_ms: 1249 }, None);
        }
        let misdated = VersionRow { modified_at_ms: 1, ..row };
        assert_due(after_two_days(), &misdated, 0, at(1249), None);
    }

    #[test]
    fn every_part_of_a_filter_must_pass() {
        let tag = |value: &str| vec![Tag { name: "a".into(), value: value.into() }];
        let passing = LifecycleRule {
            prefix: Some("logs/".into()),
            tags: tag("b"),
            larger_than: Some(9),
            smaller_than: Some(11),
            ..after_two_days()
        };
        let row = object(VersionMark::default());
        assert_due(passing.clone(), &row, 0, at(2000), EXPIRES);
        for rule in [
            LifecycleRule { enabled: false, ..passing.clone() },
            LifecycleRule { prefix: Some("logs/b".into()), ..passing.clone() },
            LifecycleRule { tags: tag("c"), ..passing.clone() },
            LifecycleRule { larger_than: Some(10), ..passing.clone() },
            LifecycleRule { smaller_than: Some(10), ..passing },
        ] {
            assert_due(rule, &row, 0, at(2000), None);
        }
    }

    #[test]
    fn a_noncurrent_version_ages_from_its_replacement_and_the_newest_are_spared() {
        let row = object(VersionMark { replaced_at: Some(at(2050)), ..VersionMark::default() });
        let action = Noncurrent { days: 1, newer_versions: Some(2), ..Noncurrent::default() };
        let rule = LifecycleRule { noncurrent_expiration: Some(action), ..after_two_days() };
        assert_due(rule.clone(), &row, 2, at(2199), None);
        assert_due(rule.clone(), &row, 1, at(2200), None);
        assert_due(rule, &row, 2, at(2200), Some(Due::Expiration { newer_versions: 2 }));
    }

    #[test]
    fn a_delete_marker_is_removed_only_once_it_is_alone() {
        let marker = object(VersionMark { is_delete_marker: true, ..VersionMark::default() });
        for rule in [after_two_days(), expiring(Expiration { lone_delete_markers: Some(true), ..Default::default() })] {
            assert_due(rule.clone(), &marker, 0, at(2000), EXPIRES);
            assert_due(rule, &marker, 1, at(2000), None);
        }
    }

    #[test]
    fn an_object_moves_to_the_coldest_class_that_is_due_and_never_back() {
        let to = |class: &str, days| Transition { days: Some(days), date_ms: None, storage_class: class.into() };
        let transitions = vec![to("GLACIER_IR", 1), to("STANDARD_IA", 0)];
        let rule = LifecycleRule { transitions, ..after_two_days() };
        let mut row = object(VersionMark::default());
        assert_due(rule.clone(), &row, 0, at(1100), Some(Due::Transition("STANDARD_IA")));
        assert_due(rule.clone(), &row, 0, at(1200), Some(Due::Transition("GLACIER_IR")));
        assert_due(rule.clone(), &row, 0, at(1300), EXPIRES);
        row.attributes.as_mut().unwrap().storage_class = "GLACIER_IR".into();
        assert_due(rule, &row, 0, at(1200), None);
    }
}
