//! The leader's worker that makes the passes of lifecycle rules. The buckets take turns, one step at a time.

use std::time::{Duration, Instant};

use ozone_client::Cluster;
use ozone_core::background::{Progress, Step, Worker};
use ozone_core::clock::{millis, now_ms};
use ozone_core::node::blocking;
use ozone_core::telemetry::{Counter, Gauge, Telemetry, set_gauge};
use ozone_proto::om_command::{Command, LifecycleStep};
use ozone_proto::{LifecyclePass, LifecycleProgress, Moment, Refusal};

use crate::handle::Om;
use crate::lifecycle::pass;
use crate::tables::LIFECYCLE_PROGRESS;

const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// How long a reading of the members' clocks is used, and how often the gauges are brought up to date.
const CLOCKS_LAST: Duration = Duration::from_secs(30);
const GAUGES_LAST: Duration = Duration::from_secs(1);

pub struct LifecycleWorker {
    om: Om,
    cluster: Cluster,
    /// The id of the bucket that had the last turn.
    last_bucket: u64,
    /// The date that a majority of the members had reached, and when they were asked.
    agreed: Option<(u64, Instant)>,
    gauges_set: Option<Instant>,
    metrics: Metrics,
}

struct Metrics {
    examined: Counter,
    expired: Counter,
    aborted: Counter,
    locked: Counter,
    passes: Counter,
    running: Gauge,
    pending_rewrites: Gauge,
    oldest_pass: Gauge,
}

impl Metrics {
    fn new(telemetry: &Telemetry) -> Self {
        Self {
            examined: telemetry
                .counter("om_lifecycle_examined", "Versions and uploads that lifecycle passes have read"),
            expired: telemetry.counter("om_lifecycle_expired", "Versions that lifecycle rules have expired"),
            aborted: telemetry.counter("om_lifecycle_aborted_uploads", "Uploads that lifecycle rules have aborted"),
            locked: telemetry.counter("om_lifecycle_locked", "Times that a lock kept a version from expiring"),
            passes: telemetry.counter("om_lifecycle_passes", "Lifecycle passes that have ended"),
            running: telemetry.gauge("om_lifecycle_running_passes", "Buckets with a running pass, on the leader"),
            pending_rewrites: telemetry
                .gauge("om_pending_rewrites", "Versions that wait to be rewritten, on the leader"),
            oldest_pass: telemetry
                .gauge("om_lifecycle_oldest_pass_seconds", "How long the oldest running pass has run, on the leader"),
        }
    }

    fn show(&self, buckets: &[LifecycleProgress]) {
        let running = buckets.iter().flat_map(|bucket| &bucket.running);
        let oldest_ms = running.clone().map(|pass| now_ms().saturating_sub(pass.started_at_ms)).max();
        set_gauge(&self.oldest_pass, oldest_ms.unwrap_or(0) / 1000);
        set_gauge(&self.running, running.count() as u64);
        set_gauge(&self.pending_rewrites, buckets.iter().map(|bucket| bucket.pending_rewrites).sum());
    }
}

/// The latest date that more than half of these clocks have reached.
fn reached_by_majority(mut clocks: Vec<u64>) -> Option<u64> {
    clocks.sort_unstable();
    clocks.get(clocks.len().checked_sub(1)? / 2).copied()
}

impl LifecycleWorker {
    pub fn new(om: &Om, cluster: Cluster, telemetry: &Telemetry) -> Self {
        Self {
            om: om.clone(),
            cluster,
            last_bucket: 0,
            agreed: None,
            gauges_set: None,
            metrics: Metrics::new(telemetry),
        }
    }

    /// The date by which rules and locks are judged. A leader whose wall clock is ahead of the others' goes by theirs.
    async fn agreed_date_ms(&mut self) -> u64 {
        if self.agreed.is_none_or(|(_, asked)| asked.elapsed() > CLOCKS_LAST) {
            let asked = Instant::now();
            let answers = self.cluster.om().members().await;
            let clocks = answers.into_iter().filter_map(|(_, answer)| Some(answer.ok()?.health?.wall_clock_ms));
            self.agreed = reached_by_majority(clocks.collect()).map(|date_ms| (date_ms, asked));
        }
        let of_members =
            self.agreed.map_or(u64::MAX, |(date_ms, asked)| date_ms.saturating_add(millis(asked.elapsed())));
        of_members.min(now_ms())
    }

    /// Updates the gauges, and returns whether any bucket has ever had rules.
    async fn survey(&mut self) -> Result<bool, Refusal> {
        if self.gauges_set.is_some_and(|set| set.elapsed() < GAUGES_LAST) {
            return Ok(true);
        }
        let database = self.om.0.group.local();
        let read = move || {
            let rows = database.scan(&LIFECYCLE_PROGRESS, [])?.values();
            rows.filter_map(|row| row.map(|row| row.progress).transpose()).collect::<Result<Vec<_>, _>>()
        };
        let buckets = blocking(read).await?;
        self.metrics.show(&buckets);
        self.gauges_set = (!buckets.is_empty()).then(Instant::now);
        Ok(!buckets.is_empty())
    }
}

impl Worker for LifecycleWorker {
    const NAME: &'static str = "lifecycle";
    const UNIT: &'static str = "changes";

    fn rate(&self) -> Option<u64> {
        Some(self.om.0.settings.lifecycle_changes_per_second)
    }

    async fn step(&mut self, progress: &Progress) -> Result<Step, Refusal> {
        if self.om.0.group.leader_term().is_none() {
            self.metrics.show(&[]);
            return Ok(Step::Standby);
        }
        if !self.survey().await? {
            return Ok(Step::CaughtUp);
        }
        let now = Moment { wall_ms: self.agreed_date_ms().await, clock_ms: self.om.0.group.clock_ms()? };
        // The lead need not be confirmed, because applying ignores a step that was planned on an old state.
        let database = self.om.0.group.local();
        let (last_bucket, day_ms) = (self.last_bucket, millis(self.om.0.settings.lifecycle_day));
        let started = Instant::now();
        let Some(step) = blocking(move || pass::next_step(&database.view(), last_bucket, day_ms, now)).await? else {
            return Ok(Step::CaughtUp);
        };
        let read_time = started.elapsed();
        self.last_bucket = step.bucket_id;
        progress.set_cursor(step.bucket_id);
        let (changes, ends_pass) = (pass::changes_in(&step), step.cursor.is_none());
        let command = Command::LifecycleStep(LifecycleStep { nonce: rand::random(), ..step });
        let counts: LifecyclePass = self.om.propose(Vec::new(), command).await?;
        progress.add(changes as u64);
        self.metrics.examined.inc_by(counts.examined);
        self.metrics.expired.inc_by(counts.expired);
        self.metrics.aborted.inc_by(counts.aborted_uploads);
        self.metrics.locked.inc_by(counts.locked);
        self.metrics.passes.inc_by(ends_pass.into());
        // The rate counts only changes. This pause keeps the reading to half of a core.
        tokio::time::sleep(read_time).await;
        Ok(Step::More)
    }

    async fn wait(&mut self) {
        tokio::time::sleep(POLL_INTERVAL.min(self.om.0.settings.lifecycle_day / 4)).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_clock_that_is_ahead_does_not_set_the_date() {
        for (clocks, date) in [(&[900, 5, 7][..], Some(7)), (&[900, 5], Some(5)), (&[900], Some(900)), (&[], None)] {
            assert_eq!(reached_by_majority(clocks.to_vec()), date, "{clocks:?}");
        }
    }
}
