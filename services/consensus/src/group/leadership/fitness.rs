//! Has a leader hand over when another member would serve better.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use ozone_core::telemetry::set_gauge;
use ozone_proto::{DiskLevel, MemberHealth};

use crate::group::Group;
use crate::group::health::survey::Survey;

const PULSE: Duration = Duration::from_millis(50);
const REVIEW_PAUSE: Duration = Duration::from_millis(500);
/// The window is two election timeouts. So one stall that is too short for an election stays below this.
const SLOW_PERCENT: u32 = 60;
/// A successor must be stalled this many times less. On a machine that is slow as a whole, none is.
const QUICKER_BY: u32 = 3;
/// A member that gave up the lead for being slow is not handed it for this long. If it is the leading that makes
/// members slow, the lead then goes round once, and stays.
const SLOW_MEMORY: Duration = Duration::from_secs(600);
/// An older answer may be from before a stall of the whole machine, and make its member seem quick.
const FRESH: Duration = Duration::from_secs(3);
/// At 15 minutes a member refuses the tokens of the others.
const WRONG_CLOCK: Duration = Duration::from_secs(600);

/// When this process did not get to run.
#[derive(Default)]
pub(crate) struct Stalls {
    /// The start and end of each stall in the window. Each is longer than a pulse, which bounds their number.
    recent: VecDeque<(Instant, Instant)>,
    resigned: Option<Instant>,
}

impl Stalls {
    pub fn percent(&self, window: Duration, now: Instant) -> u32 {
        let age = |at: &Instant| now.saturating_duration_since(*at).min(window);
        let stalled: Duration = self.recent.iter().map(|(start, end)| age(start).saturating_sub(age(end))).sum();
        (100.0 * stalled.div_duration_f32(window)) as u32
    }

    pub fn was_slow(&self) -> bool {
        self.resigned.is_some_and(|at| at.elapsed() < SLOW_MEMORY)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Flaw {
    Damaged,
    Diverged,
    ExhaustedDisk,
    FullDisk,
    WrongClock,
    Slow,
}

impl Flaw {
    fn reason(self) -> &'static str {
        match self {
            Self::Damaged => "its folder is damaged",
            Self::Diverged => "its state differs from the majority's",
            Self::ExhaustedDisk => "its disk has no room even for deletes",
            Self::FullDisk => "its disk is full",
            Self::WrongClock => "its clock differs from the majority's",
            Self::Slow => "it is stalled for most of the time",
        }
    }

    /// Whether a member with the flaw `other` would still serve better. A leader with an exhausted disk takes no
    /// command at all, and the disks of a group tend to fill up together.
    fn is_worse_than(self, other: Self) -> bool {
        self == Self::ExhaustedDisk && matches!(other, Self::FullDisk | Self::Slow)
    }
}

/// `skewed` is the number of voters whose clocks are far from this member's.
fn flaw(health: &MemberHealth, skewed: usize, majority: usize) -> Option<Flaw> {
    let flaws = [
        (!health.damage.is_empty(), Flaw::Damaged),
        (health.differs_from.len() >= majority, Flaw::Diverged),
        (health.disk_level() == DiskLevel::Exhausted, Flaw::ExhaustedDisk),
        (health.disk_level() == DiskLevel::Full, Flaw::FullDisk),
        (skewed >= majority, Flaw::WrongClock),
        (health.stalled_percent >= SLOW_PERCENT, Flaw::Slow),
    ];
    flaws.into_iter().find_map(|(applies, flaw)| applies.then_some(flaw))
}

/// The leader's flaw and its successor, if it has both.
fn succession(own: &MemberHealth, survey: &Survey, majority: usize) -> Option<(Flaw, u64)> {
    let skewed = survey.values().filter(|answer| answer.skew > WRONG_CLOCK).count();
    let own_flaw = flaw(own, skewed, majority)?;
    let candidates = survey.iter().filter_map(|(id, answer)| {
        let health = answer.status.health.as_ref()?;
        let is_quicker = !health.was_slow && QUICKER_BY * health.stalled_percent.min(100) <= own.stalled_percent;
        let is_better = flaw(health, 0, majority).is_none_or(|flaw| own_flaw.is_worse_than(flaw))
            && (answer.skew > WRONG_CLOCK) == (skewed >= majority)
            && (own_flaw != Flaw::Slow || is_quicker);
        (answer.status.caught_up && answer.at.elapsed() < FRESH && is_better).then_some((health.stalled_percent, *id))
    });
    candidates.min().map(|(_, id)| (own_flaw, id))
}

impl Group {
    /// Notes each time that a short sleep ends late.
    pub(crate) async fn measure_stalls(&self) {
        let help = "The share of the last two election timeouts in which this member did not get to run";
        let gauge = self.0.node.telemetry.gauge("raft_stalled_percent", help);
        let window = self.0.timers.stall_window();
        loop {
            let due = Instant::now() + PULSE;
            tokio::time::sleep(PULSE).await;
            let now = Instant::now();
            let mut stalls = self.0.stalls.lock();
            stalls.recent.retain(|(_, end)| now.saturating_duration_since(*end) < window);
            if now > due + PULSE {
                stalls.recent.push_back((due, now));
            }
            set_gauge(&gauge, stalls.percent(window, now).into());
        }
    }

    pub(crate) async fn review_fitness(&self) {
        loop {
            tokio::time::sleep(REVIEW_PAUSE).await;
            if self.leader_term().is_none() {
                continue;
            }
            let health = self.health();
            let Some((flaw, successor)) = succession(&health, &self.0.survey.lock(), self.majority()) else { continue };
            tracing::warn!("this member gives up the lead, as {}", flaw.reason());
            if flaw == Flaw::Slow {
                self.0.stalls.lock().resigned = Some(Instant::now());
            }
            self.hand_over_to(successor).await;
            // A hand-over holds up writes, so one that fails is not tried again at once.
            tokio::time::sleep(self.0.timers.stall_window()).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use ozone_proto::MemberStatus;

    use super::*;
    use crate::group::health::survey::Answer;

    fn stalled(stalled_percent: u32) -> MemberHealth {
        MemberHealth { stalled_percent, ..MemberHealth::default() }
    }

    #[test]
    fn a_leader_hands_over_only_to_a_member_that_is_clearly_better() {
        let full = || MemberHealth { disk_level: DiskLevel::Full.into(), ..stalled(0) };
        let exhausted = || MemberHealth { disk_level: DiskLevel::Exhausted.into(), ..stalled(0) };
        let was_slow = || MemberHealth { was_slow: true, ..stalled(0) };
        // The leader, its followers with the hours that their clocks are off, and the outcome.
        for (own, followers, expected) in [
            (stalled(85), [(stalled(10), 0), (stalled(2), 0)], Some((Flaw::Slow, 2))),
            (stalled(45), [(stalled(0), 0), (stalled(0), 0)], None),
            (stalled(85), [(stalled(80), 0), (stalled(40), 0)], None),
            (stalled(85), [(was_slow(), 0), (full(), 0)], None),
            (stalled(85), [(stalled(0), 24), (stalled(9), 0)], Some((Flaw::Slow, 2))),
            (full(), [(full(), 0), (was_slow(), 0)], Some((Flaw::FullDisk, 2))),
            (full(), [(full(), 0), (full(), 0)], None),
            (exhausted(), [(exhausted(), 0), (full(), 0)], Some((Flaw::ExhaustedDisk, 2))),
            (exhausted(), [(exhausted(), 0), (exhausted(), 0)], None),
            (stalled(0), [(stalled(0), 24), (stalled(1), 24)], Some((Flaw::WrongClock, 1))),
            (stalled(0), [(stalled(0), 24), (stalled(0), 0)], None),
        ] {
            let answer = |(health, hours): (MemberHealth, u64)| Answer {
                status: MemberStatus { caught_up: true, health: Some(health), ..MemberStatus::default() },
                skew: Duration::from_secs(3600 * hours),
                at: Instant::now(),
            };
            let survey = (1..).zip(followers.map(answer)).collect();
            assert_eq!(succession(&own, &survey, 2), expected, "{own:?}");
        }
    }

    #[test]
    fn only_the_part_of_a_stall_within_the_window_counts() {
        let start = Instant::now();
        let at = |second| start + Duration::from_secs(second);
        let stalls = Stalls { recent: [(at(0), at(94)), (at(97), at(98))].into(), resigned: None };
        assert_eq!(stalls.percent(Duration::from_secs(10), at(100)), 50);
    }
}
