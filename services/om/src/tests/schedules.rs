//! Tests what a snapshot schedule takes and deletes.

use ozone_proto::om_command::{Command, SetSnapshotSchedule, TakeScheduledSnapshot};
use ozone_proto::{Reason, SnapshotSchedule, TenantLimits};

use super::Fixture;
use crate::schedules::timetable::Now;
use crate::{schedules, snapshots};

const HOUR_MS: u64 = 3_600_000;

impl Fixture {
    fn schedule_hourly(&self, bucket: &str, keep: Option<u32>) -> Result<(), Reason> {
        let schedule = keep.map(|keep| SnapshotSchedule { cron: "@hourly".into(), keep, declared: false });
        self.run(Command::SetSnapshotSchedule(SetSnapshotSchedule { bucket: bucket.into(), schedule })).map(drop)
    }

    fn due_at(&mut self, hour: u64) -> Vec<TakeScheduledSnapshot> {
        self.now_ms = hour * HOUR_MS;
        let due = schedules::due(&self.database, Now { wall_ms: self.now_ms, clock_ms: self.now_ms }).unwrap();
        due.commands.into_iter().map(|(_, command)| command).collect()
    }

    fn take_due_at(&mut self, hour: u64) {
        for command in self.due_at(hour) {
            self.run(Command::TakeScheduledSnapshot(command)).unwrap();
        }
    }

    /// The hour at which each of the bucket's snapshots was taken.
    fn snapshot_hours(&self) -> Vec<u64> {
        let list = snapshots::list(&self.database, &self.bucket()).unwrap();
        list.into_iter().map(|snapshot| snapshot.created_at_ms / HOUR_MS).collect()
    }
}

#[test]
fn a_schedule_deletes_only_its_own_oldest_snapshots_and_only_as_it_takes_one() {
    let mut om = Fixture::finalized();
    om.take_snapshot("scheduled-1970-01-01T000000Z").unwrap();
    om.schedule_hourly("bucket", Some(3)).unwrap();
    [0, 1, 1, 2, 3, 4].into_iter().for_each(|hour| om.take_due_at(hour));
    assert_eq!(om.snapshot_hours(), [0, 2, 3, 4]);
    [100_000, 100_000].into_iter().for_each(|hour| om.take_due_at(hour));
    om.schedule_hourly("bucket", Some(2)).unwrap();
    assert_eq!(om.snapshot_hours(), [0, 3, 4, 100_000]);

    let refused = TakeScheduledSnapshot { name: String::new(), ..om.due_at(100_001).remove(0) };
    assert_eq!(om.run(Command::TakeScheduledSnapshot(refused)), Err(Reason::InvalidArgument));
    assert_eq!(om.snapshot_hours(), [0, 3, 4, 100_000]);
    om.take_due_at(100_001);
    om.schedule_hourly("bucket", None).unwrap();
    om.take_due_at(100_002);
    assert_eq!(om.snapshot_hours(), [0, 100_000, 100_001]);
}

#[test]
fn two_leaders_that_find_one_snapshot_due_take_it_once() {
    let mut om = Fixture::finalized();
    om.schedule_hourly("bucket", Some(5)).unwrap();
    let first = om.due_at(1).remove(0);
    for command in [first.clone(), TakeScheduledSnapshot { name: "a-second-later".into(), ..first }] {
        om.run(Command::TakeScheduledSnapshot(command)).unwrap();
    }
    assert_eq!(om.snapshot_hours(), [1]);
}

#[test]
fn a_tenants_schedules_share_its_limit_with_the_snapshots_that_removed_schedules_left() {
    let mut om = Fixture::with_tenant();
    om.limit(TenantLimits { snapshots: Some(3), ..TenantLimits::default() });
    assert_eq!([0, 1001].map(|keep| om.schedule_hourly("one", Some(keep))), [Err(Reason::InvalidArgument); 2]);
    om.schedule_hourly("one", Some(3)).unwrap();
    assert_eq!(om.schedule_hourly("two", Some(1)), Err(Reason::QuotaExceeded));
    [1, 2].into_iter().for_each(|hour| om.take_due_at(hour));
    om.schedule_hourly("one", None).unwrap();
    assert_eq!([2, 1].map(|keep| om.schedule_hourly("two", Some(keep))), [Err(Reason::QuotaExceeded), Ok(())]);
}
