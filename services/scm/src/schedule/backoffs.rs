//! Remembers the steps that have failed, and when each may be tried again.

use std::collections::{BTreeSet, HashMap};
use std::mem::{Discriminant, discriminant};
use std::time::{Duration, Instant};

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};
use ozone_core::ids::ContainerId;

use crate::decide::Step;

const LONGEST_DELAY: Duration = Duration::from_secs(300);
/// The delays after the failures of one step. Each is twice the one before.
const DELAYS: ExponentialBuilder =
    ExponentialBuilder::new().with_min_delay(Duration::from_secs(1)).with_max_delay(LONGEST_DELAY).without_max_times();

struct Backoff {
    next_delays: ExponentialBackoff,
    until: Instant,
}

/// The back-offs of all containers. Each kind of step has its own.
#[derive(Default)]
pub struct Backoffs {
    by_container: HashMap<ContainerId, HashMap<Discriminant<Step>, Backoff>>,
    /// When the back-offs end. An entry may outlive its back-off, which costs one needless examination.
    ends: BTreeSet<(Instant, ContainerId)>,
}

impl Backoffs {
    /// Records a failure, and returns the delay until the next try.
    pub fn note_failure(&mut self, id: ContainerId, step: &Step, now: Instant) -> Duration {
        let first = || Backoff { next_delays: DELAYS.build(), until: now };
        let backoff = self.by_container.entry(id).or_default().entry(discriminant(step)).or_insert_with(first);
        let delay = backoff.next_delays.next().unwrap_or(LONGEST_DELAY);
        backoff.until = now + delay;
        self.ends.insert((backoff.until, id));
        delay
    }

    pub fn note_success(&mut self, id: ContainerId, step: &Step) {
        self.retain(id, |kind| kind != discriminant(step));
    }

    /// Forgets the failures of the steps that the container no longer needs.
    pub fn keep_only(&mut self, id: ContainerId, steps: &[Step]) {
        self.retain(id, |kind| steps.iter().any(|step| discriminant(step) == kind));
    }

    fn retain(&mut self, id: ContainerId, is_kept: impl Fn(Discriminant<Step>) -> bool) {
        if let Some(backoffs) = self.by_container.get_mut(&id) {
            backoffs.retain(|kind, _| is_kept(*kind));
            if backoffs.is_empty() {
                self.by_container.remove(&id);
            }
        }
    }

    pub fn is_due(&self, id: ContainerId, step: &Step, now: Instant) -> bool {
        let backoff = self.by_container.get(&id).and_then(|backoffs| backoffs.get(&discriminant(step)));
        backoff.is_none_or(|backoff| backoff.until <= now)
    }

    /// Takes the containers with a back-off that has ended since the last call.
    pub fn take_ended(&mut self, now: Instant) -> Vec<ContainerId> {
        let later = self.ends.split_off(&(now, ContainerId(u64::MAX)));
        std::mem::replace(&mut self.ends, later).into_iter().map(|(_, id)| id).collect()
    }

    /// Forgets every failure, and returns the containers that had one.
    pub fn clear(&mut self) -> Vec<ContainerId> {
        std::mem::take(self).by_container.into_keys().collect()
    }
}
