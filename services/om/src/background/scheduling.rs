//! The leader's worker that takes the buckets' scheduled snapshots.

use std::time::Duration;

use ozone_core::background::{Progress, Step, Worker};
use ozone_core::clock::{millis, now_ms};
use ozone_core::node::blocking;
use ozone_core::telemetry::{Gauge, Telemetry, set_gauge};
use ozone_proto::om_command::{Command, TakeScheduledSnapshot};
use ozone_proto::{Empty, Refusal};

use crate::handle::Om;
use crate::schedules;
use crate::schedules::timetable::Now;

const PASS_INTERVAL: Duration = Duration::from_secs(5);
/// Writes wait while a snapshot's checkpoint is taken, so the snapshots that are due together are spread out.
const SNAPSHOTS_PER_SECOND: u64 = 2;
/// A step takes at most this many snapshots, so that the time in their names stays close to the truth.
const SNAPSHOTS_PER_STEP: usize = 20;
/// A snapshot counts as late once it has been due for this long.
const LATE_AFTER: Duration = Duration::from_mins(1);

pub struct SnapshotScheduler {
    om: Om,
    schedules: Gauge,
    late: Gauge,
}

impl SnapshotScheduler {
    pub fn new(om: &Om, telemetry: &Telemetry) -> Self {
        Self {
            om: om.clone(),
            schedules: telemetry.gauge("om_snapshot_schedules", "Buckets with a snapshot schedule, on the leader"),
            late: telemetry
                .gauge("om_late_snapshots", "Scheduled snapshots that are over a minute late, on the leader"),
        }
    }

    async fn take(&self, command: TakeScheduledSnapshot) -> Result<(), Refusal> {
        self.om.0.group.check_room_to_retain().await?;
        self.om.propose::<Empty>(Vec::new(), Command::TakeScheduledSnapshot(command)).await.map(drop)
    }
}

impl Worker for SnapshotScheduler {
    const NAME: &'static str = "snapshot-schedule";
    const UNIT: &'static str = "snapshots";

    fn rate(&self) -> Option<u64> {
        Some(SNAPSHOTS_PER_SECOND)
    }

    async fn step(&mut self, progress: &Progress) -> Result<Step, Refusal> {
        let group = &self.om.0.group;
        if group.leader_term().is_none() {
            self.schedules.set(0);
            self.late.set(0);
            return Ok(Step::Standby);
        }
        let database = group.read().await?;
        let now = Now { wall_ms: now_ms(), clock_ms: group.clock_ms()? };
        let due = blocking(move || schedules::due(&database.view(), now)).await?;
        let late = due.commands.iter().filter(|(due_ms, _)| now.wall_ms - due_ms > millis(LATE_AFTER));
        set_gauge(&self.late, late.count() as u64);
        set_gauge(&self.schedules, due.schedules);

        let mut failure = None;
        let mut taken = 0;
        for (_, command) in due.commands {
            if taken == SNAPSHOTS_PER_STEP {
                return Ok(Step::More);
            }
            progress.set_cursor(command.bucket_id);
            match self.take(command).await {
                Ok(()) => {
                    taken += 1;
                    progress.add(1);
                    tokio::time::sleep(progress.delay()).await;
                }
                Err(refusal) if refusal.is_transient() => return Err(refusal),
                // One bucket's refusal must not keep the others from their snapshots.
                Err(refusal) => failure = Some(refusal),
            }
        }
        failure.map_or(Ok(Step::CaughtUp), Err)
    }

    async fn wait(&mut self) {
        tokio::time::sleep(PASS_INTERVAL).await;
    }
}
