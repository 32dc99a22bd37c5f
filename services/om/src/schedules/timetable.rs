//! Decides when a bucket's next scheduled snapshot is due.
//!
//! A schedule goes by the leader's wall clock, which may be wrong. Each snapshot pushes the oldest one out, so a wall
//! clock that races or jumps about could replace them all within minutes. To prevent that, two snapshots are at least
//! half of the schedule's interval apart on the replicated clock.

use chrono::{DateTime, TimeZone, Utc};
use croner::parser::{CronParser, Seconds, Year};
use croner::{Cron, YEAR_UPPER_LIMIT};
use ozone_proto::{Reason, Refusal, SnapshotScheduleRow};

const MAX_CRON_BYTES: usize = 128;
/// A schedule's interval is the shortest gap among this many of its coming times.
const SAMPLED_TIMES: usize = 8;

/// Every arrangement of dates and weekdays occurs within this many years of one century.
const CALENDAR_CYCLE_YEARS: i32 = 28;

/// The present, by the leader's wall clock and by the replicated clock.
#[derive(Clone, Copy)]
pub struct Now {
    pub wall_ms: u64,
    pub clock_ms: u64,
}

fn date(ms: u64) -> Option<DateTime<Utc>> {
    DateTime::from_timestamp_millis(ms.try_into().ok()?)
}

/// The name of a snapshot that a schedule takes at this time. It has no colon, so it can name a folder on any system.
pub fn snapshot_name(wall_ms: u64) -> String {
    format!("scheduled-{}", date(wall_ms).unwrap_or_default().format("%Y-%m-%dT%H%M%SZ"))
}

/// A parsed cron expression.
pub struct Timetable(Cron);

impl Timetable {
    pub fn parse(cron: &str) -> Result<Self, Refusal> {
        if cron.len() > MAX_CRON_BYTES {
            return Err(Reason::InvalidArgument.because(format!("a schedule may have {MAX_CRON_BYTES} characters")));
        }
        let parser = CronParser::builder().seconds(Seconds::Disallowed).year(Year::Disallowed).build();
        parser.parse(cron).map(Self).map_err(|error| {
            let form = "a cron expression of five fields, such as \"0 3 * * *\"";
            Reason::InvalidArgument.because(format!("the schedule \"{cron}\" is not {form}: {error}"))
        })
    }

    /// Whether the schedule names a day that exists. A search gives up only at a fixed, distant year, and takes long to
    /// get there, so this one starts shortly before that year.
    pub fn ever_comes(&self) -> bool {
        let start = Utc.with_ymd_and_hms(YEAR_UPPER_LIMIT - CALENDAR_CYCLE_YEARS - 1, 1, 1, 0, 0, 0).single();
        start.is_some_and(|start| self.0.find_next_occurrence(&start, true).is_ok())
    }

    /// The first time of the schedule after `ms`, or `None` if it has none.
    fn next_after(&self, ms: u64) -> Option<u64> {
        let whole_second = date(ms - ms % 1000)?;
        self.0.find_next_occurrence(&whole_second, false).ok()?.timestamp_millis().try_into().ok()
    }

    fn interval_ms(&self, from_ms: u64) -> u64 {
        let times = std::iter::successors(self.next_after(from_ms), |time| self.next_after(*time));
        let times: Vec<_> = times.take(SAMPLED_TIMES).collect();
        times.windows(2).map(|pair| pair[1] - pair[0]).min().unwrap_or(u64::MAX)
    }

    /// The date on which the next snapshot is due. However many times were missed, only one snapshot is due for them.
    pub fn next_due_ms(&self, row: &SnapshotScheduleRow, now: Now) -> Option<u64> {
        let elapsed_ms = now.clock_ms.saturating_sub(row.since_clock_ms);
        // A date in the future came from a clock that was ahead. Waiting for it could stop the schedule for years.
        let since_ms = if row.since_ms <= now.wall_ms { row.since_ms } else { now.wall_ms.saturating_sub(elapsed_ms) };
        let scheduled_ms = self.next_after(since_ms)?;
        let pause_ms = if row.since_snapshot { self.interval_ms(since_ms) / 2 } else { 0 };
        Some(match pause_ms.saturating_sub(elapsed_ms) {
            0 => scheduled_ms,
            pause_left_ms => scheduled_ms.max(now.wall_ms.saturating_add(pause_left_ms)),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: u64 = 60_000;
    const HOUR: u64 = 60 * MINUTE;
    const DAY: u64 = 24 * HOUR;
    const MIDNIGHT: u64 = 20_000 * DAY;

    /// Runs a daily schedule for four days, and returns the hours at which it takes a snapshot. `wall` gives the wall
    /// clock's reading for the true time since the start.
    fn hours_taken(wall: impl Fn(u64) -> u64) -> Vec<u64> {
        let timetable = Timetable::parse("0 3 * * *").unwrap();
        let mut row = SnapshotScheduleRow { since_ms: MIDNIGHT, ..SnapshotScheduleRow::default() };
        let mut taken = Vec::new();
        for clock_ms in (0..4 * DAY).step_by(10 * MINUTE as usize) {
            let now = Now { wall_ms: wall(clock_ms), clock_ms };
            if timetable.next_due_ms(&row, now).unwrap() <= now.wall_ms {
                row = SnapshotScheduleRow {
                    since_ms: now.wall_ms,
                    since_clock_ms: clock_ms,
                    since_snapshot: true,
                    ..row
                };
                taken.push(clock_ms / HOUR);
            }
        }
        taken
    }

    #[test]
    fn a_wrong_clock_at_most_doubles_the_rate_and_never_stops_the_schedule() {
        assert_eq!(hours_taken(|time| MIDNIGHT + time), [3, 27, 51, 75]);
        let ahead_during = |hours: std::ops::Range<u64>| {
            move |time| MIDNIGHT + time + if hours.contains(&(time / HOUR)) { 3650 * DAY } else { 0 }
        };
        assert_eq!(hours_taken(ahead_during(20..96)), [3, 20, 32, 51, 75]);
        assert_eq!(hours_taken(ahead_during(20..21)), [3, 20, 32, 51, 75]);
        assert_eq!(hours_taken(|time| MIDNIGHT + 1000 * time), [0, 12, 24, 36, 48, 60, 72, 84]);
    }

    #[test]
    fn a_schedule_has_five_fields_or_a_nickname_and_may_never_come() {
        for (cron, after) in [("*/15 * * * *", 15 * MINUTE), ("@daily", DAY)] {
            assert_eq!(Timetable::parse(cron).unwrap().next_after(MIDNIGHT + 1), Some(MIDNIGHT + after), "{cron}");
        }
        assert_eq!(
            ["0 0 29 2 *", "0 0 30 2 *"].map(|cron| Timetable::parse(cron).unwrap().ever_comes()),
            [true, false]
        );
        for cron in ["", "daily", "* * * *", "* * * * * *", "60 * * * *", "*/0 * * * *", "é * * * *", &"1,".repeat(99)]
        {
            assert!(Timetable::parse(cron).is_err(), "{cron}");
        }
        assert_eq!(snapshot_name(MIDNIGHT + HOUR + 1500), "scheduled-2024-10-04T010001Z");
    }
}
