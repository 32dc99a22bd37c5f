//! The place and the timing of the pass over all containers.

use std::ops::Range;
use std::time::{Duration, Instant};

use ozone_core::clock::millis;
use ozone_core::ids::ContainerId;

/// The least time from the start of one routine pass to the start of the next.
const PAUSE: Duration = Duration::from_secs(60);

/// The pass that is under way, or else the last one.
pub struct FullPass {
    reconcile_interval: Duration,
    /// The lowest id that is still to be examined, or `None` once the pass has ended.
    next: Option<ContainerId>,
    is_urgent: bool,
    began: Instant,
    /// The time from the start of the previous pass to the start of this one, in Unix milliseconds.
    period_ms: Range<u64>,
    /// How long the last urgent pass took.
    pub urgent_time: Duration,
}

impl FullPass {
    /// Begins the first pass of a term, which is urgent.
    pub fn first(reconcile_interval: Duration, now: Instant, now_ms: u64) -> Self {
        Self {
            reconcile_interval,
            next: Some(ContainerId(0)),
            is_urgent: true,
            began: now,
            period_ms: now_ms..now_ms,
            urgent_time: Duration::ZERO,
        }
    }

    pub fn next(&self) -> Option<ContainerId> {
        self.next
    }

    /// Whether a pass is under way that must not be paced, because any container's finding may be wrong.
    pub fn is_urgent(&self) -> bool {
        self.is_urgent
    }

    pub fn begin_if_due(&mut self, now: Instant, now_ms: u64) {
        if self.next.is_none() && now - self.began > PAUSE.min(self.reconcile_interval / 4) {
            self.begin(now, now_ms);
        }
    }

    pub fn begin_urgently(&mut self, now: Instant, now_ms: u64) {
        self.begin(now, now_ms);
        self.is_urgent = true;
    }

    fn begin(&mut self, now: Instant, now_ms: u64) {
        // An interrupted pass has not covered its period for all containers, so the new one takes that over.
        let since_ms = if self.next.is_some() { self.period_ms.start } else { self.period_ms.end };
        self.period_ms = since_ms..now_ms;
        self.next = Some(ContainerId(0));
        self.began = now;
    }

    /// Moves on to `next`, or ends the pass.
    pub fn advance(&mut self, next: Option<ContainerId>, now: Instant) {
        self.next = next;
        if next.is_none() && std::mem::take(&mut self.is_urgent) {
            self.urgent_time = now - self.began;
        }
    }

    /// Whether the container's periodic reconciliation came due since the previous pass.
    pub fn is_check_due(&self, id: ContainerId) -> bool {
        let interval = millis(self.reconcile_interval);
        // A hash of the id gives each container its own moment in the interval, so no schedule has to be stored.
        let phase = id.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) % interval;
        (self.period_ms.start + phase) / interval != (self.period_ms.end + phase) / interval
    }
}
