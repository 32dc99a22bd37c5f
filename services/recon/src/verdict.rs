//! The answer to "is my data safe?": a pure function of what Recon knows. What it does not know is never safe.

use std::cmp::Reverse;
use std::time::Duration;

use ozone_core::settings::Settings;
use ozone_proto::Role;
use serde::{Serialize, Serializer};

use crate::cluster::containers::{Census, Condition};
use crate::cluster::nodes::NodeState;
use crate::cluster::observation::{self, Observation};
use crate::scan::status::Scans;
use crate::units::{Count, Moment};

/// What a pass may take beyond its pause, before its result counts as out of date.
const GRACE: Duration = Duration::from_secs(60);
const MAX_NAMES: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    Safe,
    Unknown,
    AtRisk,
    Lost,
}

impl Level {
    pub const ALL: [Self; 4] = [Self::Safe, Self::Unknown, Self::AtRisk, Self::Lost];

    pub fn name(&self) -> &'static str {
        match self {
            Self::Safe => "safe",
            Self::Unknown => "unknown",
            Self::AtRisk => "at_risk",
            Self::Lost => "lost",
        }
    }
}

impl Serialize for Level {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.name().serialize(serializer)
    }
}

#[derive(Debug, Serialize)]
pub struct Reason {
    /// `Safe` for what deserves attention, and does not bear on the answer.
    pub level: Level,
    pub text: String,
    /// The page that says more.
    pub link: String,
}

#[derive(Debug, Serialize)]
pub struct Verdict {
    #[serde(rename = "verdict")]
    pub level: Level,
    /// The worst first.
    pub reasons: Vec<Reason>,
}

#[derive(Default)]
struct Reasons(Vec<Reason>);

pub fn judge(seen: &Observation, census: &Census, scans: &Scans, settings: &Settings, now: Moment) -> Verdict {
    let mut reasons = Reasons::default();
    let outdated = now.since(seen.at) > observation::pause(settings) + GRACE;
    let blind = seen.blind.as_deref().or(outdated.then_some("Recon's view of the cluster is out of date."));
    if let Some(why) = blind {
        reasons.add(Level::Unknown, why, "/nodes");
    }
    reasons.scans(scans, settings, now);
    reasons.containers(seen, census, scans);
    reasons.nodes(seen);
    reasons.space(seen);
    let Reasons(mut reasons) = reasons;
    if blind.is_some() || census.unreachable > 0 {
        // "At risk" would say that nothing is lost so far.
        reasons
            .iter_mut()
            .filter(|reason| reason.level == Level::AtRisk)
            .for_each(|reason| reason.level = Level::Unknown);
    }
    reasons.sort_by_key(|reason| Reverse(reason.level));
    Verdict { level: reasons.first().map_or(Level::Safe, |worst| worst.level), reasons }
}

/// As in `1 key is` and `2 keys are`.
fn counted(count: u64, noun: &str, one: &str, many: &str) -> String {
    format!("{} {}", Count(count).of(noun), if count == 1 { one } else { many })
}

impl Reasons {
    fn add(&mut self, level: Level, text: impl Into<String>, link: impl Into<String>) {
        self.0.push(Reason { level, text: text.into(), link: link.into() });
    }

    fn scans(&mut self, scans: &Scans, settings: &Settings, now: Moment) {
        if let missing @ 1.. = scans.missing_keys() {
            self.add(Level::Lost, format!("{} missing data.", counted(missing, "key", "is", "are")), "/scan");
        }
        let doubt = match (&scans.failure, scans.summary()) {
            (Some(failure), _) => format!("The scan for missing keys failed. {}", failure.cause),
            (None, None) => "The first scan for missing keys has not finished.".to_owned(),
            (None, Some(last)) if last.totals.unknown > 0 => {
                format!("{} could not be checked.", Count(last.totals.unknown).of("key"))
            }
            (None, Some(last)) => {
                let cycle = settings.recon_scan_interval + last.took();
                if now.since(last.finished_at) <= 2 * cycle + GRACE {
                    return;
                }
                "The last scan for missing keys is too old to rely on.".to_owned()
            }
        };
        self.add(Level::Unknown, doubt, "/scan");
    }

    fn containers(&mut self, seen: &Observation, census: &Census, scans: &Scans) {
        let counts = seen.containers.unwrap_or_default();
        // A container that is lost stays on SCM's books after its keys have been restored or deleted.
        let (missing, no_replica) = match scans.did_without(counts.missing) {
            true => (Level::Safe, "too few replicas to be read, and no key needs one"),
            false => (Level::Lost, "too few replicas on live datanodes to be read"),
        };
        for (level, condition, what) in [
            (missing, Condition::Missing, no_replica),
            (Level::Lost, Condition::Unrepairable, "a chunk that is damaged beyond repair"),
            (Level::Unknown, Condition::Unreachable, "too few replicas on datanodes that answer"),
            (Level::AtRisk, Condition::Damaged, "a damaged replica"),
            (Level::AtRisk, Condition::UnderReplicated, "too few replicas"),
            (Level::AtRisk, Condition::Diverged, "replicas that differ"),
        ] {
            if let count @ 1.. = census.count(condition, &counts) {
                let text = format!("{} {what}.", counted(count, "container", "has", "have"));
                self.add(level, text, format!("/containers?show={}", condition.name()));
            }
        }
        if seen.fresh_death {
            self.add(Level::Unknown, "SCM is counting what a dead datanode held.", "/containers");
        }
    }

    /// One reason, however many nodes it is about.
    fn about(&mut self, level: Level, names: Vec<&str>, one: &str, many: &str) {
        let text = match names[..] {
            [] => return,
            [name] => format!("{name} {one}."),
            [ref first @ .., last] if names.len() <= MAX_NAMES => format!("{} and {last} {many}.", first.join(", ")),
            _ => format!("{} and {} more {many}.", names[..MAX_NAMES].join(", "), names.len() - MAX_NAMES),
        };
        self.add(level, text, "/nodes");
    }

    fn nodes(&mut self, seen: &Observation) {
        use NodeState::{CatchingUp, Dead, Down, Stale};
        let (metadata, datanodes) = (&[Role::Scm, Role::Om][..], &[Role::Datanode][..]);
        for (level, roles, state, one, many) in [
            (Level::AtRisk, metadata, Down, "is down", "are down"),
            (Level::AtRisk, metadata, CatchingUp, "is not caught up", "are not caught up"),
            (Level::AtRisk, datanodes, Stale, "has stopped reporting", "have stopped reporting"),
            // What they held is in the counts of containers, until it has been copied.
            (Level::Safe, datanodes, Dead, "is dead", "are dead"),
            (Level::Safe, &[Role::Gateway][..], Down, "is down", "are down"),
        ] {
            let nodes =
                roles.iter().flat_map(|role| seen.of(*role)).filter(|node| node.state == state && !node.excused);
            self.about(level, nodes.map(|node| node.name.as_str()).collect(), one, many);
        }
        let resting = seen.nodes.iter().filter(|node| node.excused && node.state == Stale);
        self.about(
            Level::Safe,
            resting.map(|node| node.name.as_str()).collect(),
            "is down for maintenance",
            "are down for maintenance",
        );
        let failed = seen.nodes.iter().filter(|node| node.is_up() && node.volumes().iter().any(|volume| volume.failed));
        let failed = failed.map(|node| node.name.as_str()).collect();
        self.about(Level::Safe, failed, "has a failed volume", "have failed volumes");
        if seen.replication_factor == 1 {
            self.add(Level::Safe, "The cluster keeps one copy of each object, so a lost disk loses data.", "/nodes");
        }
        if [Role::Scm, Role::Om].iter().any(|role| seen.of(*role).count() == 1) {
            self.add(
                Level::Safe,
                "The cluster keeps one copy of its metadata, so a lost disk can lose data.",
                "/nodes",
            );
        }
    }

    fn space(&mut self, seen: &Observation) {
        if let Some(why) = &seen.not_writable {
            self.add(Level::Safe, format!("Writes fail: {why}."), "/nodes");
        } else if seen.capacity.is_some_and(|capacity| capacity.low_space) {
            self.add(Level::Safe, "The cluster is low on space.", "/nodes");
        }
    }
}

#[cfg(test)]
mod tests {
    use ozone_proto::ContainerCounts;

    use super::Level::*;
    use super::*;
    use crate::cluster::nodes::Node;
    use crate::scan::report::{Report, Summary};
    use crate::scan::status::{Failure, Progress};

    const NOW: Moment = Moment(1_000_000_000);

    struct Facts {
        seen: Observation,
        counts: ContainerCounts,
        census: Census,
        scans: Scans,
        last: Option<Summary>,
    }

    impl Facts {
        fn node(&mut self, role: Role, state: NodeState) {
            let name = format!("{}-{}", role.name(), self.seen.of(role).count());
            self.seen.nodes.push(Node { name, role: role.name(), state, ..Node::default() });
        }

        fn last(&mut self) -> &mut Summary {
            self.last.as_mut().unwrap()
        }
    }

    /// The verdict on a sound cluster, after a change.
    fn verdict(change: fn(&mut Facts)) -> Verdict {
        let mut facts = Facts {
            seen: Observation { at: NOW, replication_factor: 3, ..Observation::default() },
            counts: ContainerCounts::default(),
            census: Census::default(),
            scans: Scans::default(),
            last: Some(Summary { started_at: NOW, finished_at: NOW, ..Summary::default() }),
        };
        [Role::Scm, Role::Om, Role::Datanode].repeat(2).into_iter().for_each(|role| facts.node(role, NodeState::Up));
        change(&mut facts);
        facts.seen.containers = Some(facts.counts);
        facts.scans.last = facts.last.map(Report::without_rows);
        judge(&facts.seen, &facts.census, &facts.scans, &Settings::default(), NOW)
    }

    type Case = (Level, &'static str, fn(&mut Facts));

    #[track_caller]
    fn assert_verdicts(cases: &[Case]) {
        for (level, words, change) in cases {
            let verdict = verdict(*change);
            assert!(verdict.level == *level && verdict.reasons[0].text.contains(words), "{words}: {verdict:?}");
        }
    }

    #[test]
    fn a_sound_cluster_is_safe_and_stays_so_through_what_costs_no_copy() {
        let sound = verdict(|_| ());
        assert!(sound.level == Safe && sound.reasons.is_empty(), "{sound:?}");
        assert_verdicts(&[
            (Safe, "datanode-2 is dead.", |facts| facts.node(Role::Datanode, NodeState::Dead)),
            (Safe, "s3g-0 is down.", |facts| facts.node(Role::Gateway, NodeState::Down)),
            (Safe, "Writes fail: full.", |facts| facts.seen.not_writable = Some("full".to_owned())),
            (Safe, "no key needs one", |facts| {
                (facts.counts.missing, facts.last().circumstances.missing_containers) = (2, 2)
            }),
            (Safe, "one copy of each object", |facts| facts.seen.replication_factor = 1),
        ]);
    }

    #[test]
    fn what_is_not_known_is_never_safe() {
        assert_verdicts(&[
            (Unknown, "safe mode", |facts| facts.seen.blind = Some("safe mode".to_owned())),
            (Unknown, "out of date", |facts| facts.seen.at = Moment(NOW.0 - 70_000)),
            (Unknown, "counting", |facts| facts.seen.fresh_death = true),
            (Unknown, "first scan", |facts| facts.last = None),
            (Unknown, "failed", |facts| facts.scans.failure = Some(Failure::default())),
            (Unknown, "2 keys could not be checked", |facts| facts.last().totals.unknown = 2),
            (Unknown, "too old", |facts| *facts.last() = Summary::default()),
            (Unknown, "no leader", |facts| {
                facts.seen.blind = Some("no leader".to_owned());
                facts.node(Role::Om, NodeState::Down);
            }),
            (Unknown, "datanodes that answer", |facts| {
                facts.census.unreachable = 1;
                facts.node(Role::Datanode, NodeState::Stale);
            }),
        ]);
    }

    #[test]
    fn a_copy_too_few_is_a_risk_and_no_copy_is_a_loss() {
        assert_verdicts(&[
            (AtRisk, "1 container has a damaged replica.", |facts| facts.counts.damaged = 1),
            (AtRisk, "2 containers have too few replicas.", |facts| facts.counts.under_replicated = 2),
            (AtRisk, "differ", |facts| facts.counts.diverged = 1),
            (AtRisk, "om-2 is down.", |facts| facts.node(Role::Om, NodeState::Down)),
            (AtRisk, "scm-2 is not caught up.", |facts| facts.node(Role::Scm, NodeState::CatchingUp)),
            (AtRisk, "datanode-4 and 2 more have stopped", |facts| {
                (0..5).for_each(|_| facts.node(Role::Datanode, NodeState::Stale))
            }),
            (Lost, "too few replicas on live", |facts| (facts.counts.missing, facts.counts.damaged) = (1, 1)),
            (Lost, "beyond repair", |facts| facts.census.unrepairable = 1),
            (Lost, "1 key is missing", |facts| {
                (facts.last().totals.missing, facts.seen.blind) = (1, Some(String::new()))
            }),
            (Lost, "3 keys are missing", |facts| facts.scans.running.insert(Progress::default()).totals.missing = 3),
            (Lost, "4 keys are missing", |facts| facts.scans.failure.insert(Failure::default()).missing = 4),
        ]);
    }
}
