//! Derives the status of a Raft group, SCM or OM, from the answers of its members.

use std::collections::{BTreeMap, BTreeSet};

use ozone_core::limits::MIB;
use ozone_proto::{DiskLevel, MemberHealth, MemberStatus, Reason, Refusal, Role, TransferProgress};

use super::{ClusterStatus, NodeStatus, Problem, next_step};
use crate::rpc::MemberAnswers;
use crate::rpc::group::{is_full, most_up_to_date};

/// The clock skew above which a warning is shown. The answers arrive up to ten seconds apart, so a much smaller skew
/// could not be measured.
const SKEW_LIMIT_MS: u64 = 60_000;

/// Whether a refusal shows that the member's clock is far ahead: such a member treats every token as expired.
fn is_clock_ahead(refusal: &Refusal) -> bool {
    refusal.reason() == Reason::BadToken && refusal.message.contains("has expired")
}

fn is_voter(status: &MemberStatus) -> bool {
    status.voters.iter().any(|voter| status.member.as_ref().is_some_and(|member| member.id == voter.id))
}

impl ClusterStatus {
    /// Adds a group's members and problems. Returns whether the group can commit a write, which takes a leader and a
    /// majority that is caught up and has disk space.
    pub(super) fn add_group(&mut self, role: Role, answers: MemberAnswers) -> bool {
        let members = || answers.iter().filter_map(|(_, answer)| answer.as_ref().ok());
        let is_followed = |name: &str| {
            members().any(|member| member.caught_up && member.health.as_ref().is_some_and(|it| it.following == name))
        };
        // While a member is being replaced, its name has two ids.
        let voters = most_up_to_date(&answers).into_iter().flat_map(|status| &status.voters);
        let voters = voters.map(|voter| &voter.name).collect::<BTreeSet<_>>().len();
        let mut usable_members = members().filter(|member| member.caught_up && !is_full(member)).count();
        let mut has_leader = false;
        for (name, answer) in &answers {
            self.add_availability(name, answer);
            let member = answer.clone().ok();
            if let Some(health) = member.as_ref().and_then(|member| member.health.as_ref()) {
                self.add_health(name, health);
            }
            let is_ahead = answer.as_ref().is_err_and(is_clock_ahead);
            // A leader whose clock is ahead refuses this caller. It still counts as the leader if a caught-up member
            // follows it.
            let is_hidden_leader = is_ahead && !members().any(|member| member.leader) && is_followed(name);
            usable_members += usize::from(is_hidden_leader);
            let MemberStatus { leader, caught_up, versions, transfer, .. } = member.clone().unwrap_or_default();
            has_leader |= leader || is_hidden_leader;
            self.nodes.push(NodeStatus {
                name: name.clone(),
                role,
                up: answer.is_ok() || is_hidden_leader,
                leader: leader || is_hidden_leader,
                caught_up,
                versions,
                transfer,
                member,
                ..Default::default()
            });
        }
        self.add_differences(&answers, voters);
        if !has_leader {
            self.note(format!("{} has no leader", role.name().to_uppercase()), next_step::MAJORITY);
        }
        has_leader && 2 * usable_members > voters
    }

    /// Notes a problem if the member is down, has not joined its group, or is not caught up.
    fn add_availability(&mut self, name: &str, answer: &Result<MemberStatus, Refusal>) {
        match answer {
            Err(refusal) if is_clock_ahead(refusal) => self.note(
                format!("the clock of {name} is over 15 minutes ahead of this machine's, so it refuses calls"),
                next_step::SET_CLOCK,
            ),
            Err(refusal) => self.note(format!("{name} is down: {refusal}"), next_step::START),
            Ok(MemberStatus { transfer: Some(TransferProgress { received_bytes, total_bytes }), .. }) => self.note(
                format!("{name} is receiving a checkpoint: {received_bytes} of {total_bytes} bytes"),
                next_step::WAIT,
            ),
            Ok(member) if !member.initialized => {
                let next_step = if member.role() == Role::Scm { next_step::JOIN_SCM } else { next_step::JOIN };
                self.note(format!("{name} has not joined its group"), next_step)
            }
            Ok(member) if member.caught_up => {}
            Ok(MemberStatus { health: Some(MemberHealth { runs_on_copy: true, .. }), .. }) => {
                self.note(format!("{name} is not caught up, and runs on a copy of its folder"), next_step::FOLDER_COPY)
            }
            Ok(_) => self.note(format!("{name} is not caught up"), next_step::WAIT),
        }
    }

    fn add_health(&mut self, name: &str, health: &MemberHealth) {
        let free = health.disk_free_bytes / MIB;
        match health.disk_level() {
            DiskLevel::Ample => {}
            DiskLevel::Low => {
                self.warn(format!("the disk of {name} is low on space: {free} MiB are free"), next_step::GROW_DISK)
            }
            DiskLevel::Full | DiskLevel::Exhausted => {
                self.note(format!("the disk of {name} is full: {free} MiB are free"), next_step::GROW_DISK)
            }
        }
        if !health.damage.is_empty() {
            self.note(format!("the metadata of {name} is damaged: {}", health.damage), next_step::DAMAGE);
        }
    }

    /// Reports the members whose states the scrub found to differ. A report from either of two members is enough,
    /// because a member forgets the result when it restarts.
    fn add_differences(&mut self, answers: &MemberAnswers, voters: usize) {
        let members = || answers.iter().filter_map(|(name, answer)| Some((name.as_str(), answer.as_ref().ok()?)));
        // Reports about a member that is being rebuilt describe its previous folder, so they are ignored.
        let is_rebuilding = |name: &str| members().any(|(other, member)| other == name && !is_voter(member));
        let mut differences = BTreeMap::<&str, BTreeSet<&str>>::new();
        for (name, member) in members() {
            let others = member.health.iter().flat_map(|health| &health.differs_from);
            for other in others.filter(|other| !is_rebuilding(other)) {
                differences.entry(name).or_default().insert(other);
                differences.entry(other).or_default().insert(name);
            }
        }
        // An outlier differs from at least half of the voters. A member of the majority differs only from the outlier.
        let outliers: Vec<_> = differences.iter().filter(|(_, others)| 2 * others.len() >= voters).collect();
        for (name, others) in &outliers {
            let others = Vec::from_iter(others.iter().copied()).join(" and ");
            self.note(format!("the metadata of {name} differs from that of {others}"), next_step::DIVERGED);
        }
        if outliers.is_empty() && !differences.is_empty() {
            let names = Vec::from_iter(differences.into_keys()).join(" and ");
            self.note(format!("{names} do not hold the same metadata"), next_step::UNDECIDED);
        }
    }

    /// Warns of each member whose clock is far from the median of all members' clocks and the caller's.
    pub(super) fn compare_clocks(&mut self, own_ms: u64) {
        let clock = |node: &NodeStatus| Some((node.name.clone(), node.member.as_ref()?.health.as_ref()?.wall_clock_ms));
        let clocks: Vec<_> = self.nodes.iter().filter_map(clock).collect();
        let mut times: Vec<_> = clocks.iter().map(|(_, time)| *time).chain([own_ms]).collect();
        times.sort_unstable();
        let median = times[times.len() / 2];
        for (name, time) in clocks.into_iter().filter(|(_, time)| time.abs_diff(median) > SKEW_LIMIT_MS) {
            let minutes = (time.abs_diff(median) + 30_000) / 60_000;
            let direction = if time > median { "ahead of" } else { "behind" };
            self.warn(format!("the clock of {name} is {minutes} min {direction} the others"), next_step::SET_CLOCK);
        }
    }

    fn warn(&mut self, text: String, next_step: &'static str) {
        self.warnings.push(Problem { text, next_step });
    }
}

#[cfg(test)]
mod tests {
    use ozone_proto::Member;

    use super::*;

    /// `group` has one letter for each member: `l`eader, `c`aught up, `b`ehind, `f`ull, `d`own, or clock `a`head. All
    /// members follow member 0.
    fn judge(group: &str) -> (bool, String) {
        let answer = |state: char| {
            let disk_level = if state == 'f' { DiskLevel::Full } else { DiskLevel::Ample }.into();
            match state {
                'd' => Err(Reason::Unavailable.because("refused")),
                'a' => Err(Reason::BadToken.because("the token has expired")),
                _ => Ok(MemberStatus {
                    initialized: true,
                    leader: state == 'l',
                    caught_up: state != 'b',
                    voters: (0..group.len()).map(|at| Member { name: at.to_string(), ..Default::default() }).collect(),
                    health: Some(MemberHealth { following: "0".to_owned(), disk_level, ..Default::default() }),
                    ..Default::default()
                }),
            }
        };
        let mut status = ClusterStatus::default();
        let answers = group.char_indices().map(|(at, state)| (at.to_string(), answer(state))).collect();
        (status.add_group(Role::Om, answers), status.problems_text())
    }

    #[test]
    fn a_group_is_writable_only_with_a_leader_and_a_majority_that_is_caught_up_and_has_room() {
        for (group, writable) in
            [("l", true), ("lcd", true), ("lcf", true), ("lbd", false), ("ldd", false), ("lff", false), ("dcc", false)]
        {
            assert_eq!(judge(group).0, writable, "{group}");
        }
    }

    #[test]
    fn a_difference_is_named_while_any_member_remembers_it() {
        const ODD: &str = "the metadata of 2 differs from that of 0 and 1";
        // Each case has the members that each member differs from, the id of member 2, and the expected problems.
        for (differences, last_id, expected) in [
            (["2", "2", "01"], 2, ODD),
            (["2", "2", ""], 2, ODD),
            (["2", "", "0"], 2, "0 and 2 do not hold the same metadata"),
            (["2", "2", ""], 7, ""),
            (["", "", ""], 2, ""),
        ] {
            let member = |id| Member { id, ..Default::default() };
            let answer = |(at, (id, others)): (usize, (u64, &str))| {
                let differs_from = others.chars().map(String::from).collect();
                let health = Some(MemberHealth { differs_from, ..Default::default() });
                let voters = [0, 1, 2].map(member).into();
                (at.to_string(), Ok(MemberStatus { member: Some(member(id)), voters, health, ..Default::default() }))
            };
            let answers = [0, 1, last_id].into_iter().zip(differences).enumerate().map(answer).collect();
            let mut status = ClusterStatus::default();
            status.add_differences(&answers, 3);
            assert_eq!(status.problems_text(), expected, "{differences:?}");
        }
    }

    #[test]
    fn a_leader_whose_clock_is_ahead_is_named_and_still_counts_as_the_leader() {
        let (writable, problems) = judge("acd");
        assert!(writable && problems.contains("the clock of 0") && !problems.contains("no leader"), "{problems}");
    }
}
