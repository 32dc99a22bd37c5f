//! Decides whether nodes can be stopped without failing a request.

use ozone_proto::scm_admin_client::ScmAdminClient;
use ozone_proto::{MemberStatus, OkToStopRequest, Refusal, Role, Verdict};

use crate::rpc::group::{Group, is_full, most_up_to_date, on_leader};
use crate::rpc::{Cluster, MemberAnswers};

/// Decides whether a Raft group keeps a working majority without `stopping`. It counts the members that stay, so a
/// member that hangs can still be stopped and replaced.
fn judge_group(role: Role, members: &MemberAnswers, stopping: &[String]) -> Verdict {
    let voters = most_up_to_date(members).map_or(&[][..], |status| &status.voters);
    let votes = |name: &String| voters.is_empty() || voters.iter().any(|voter| voter.name == *name);
    let members: Vec<_> = members.iter().filter(|(name, _)| votes(name)).collect();
    let group = role.name().to_uppercase();
    let majority = members.len() / 2 + 1;
    let staying = members.iter().copied().filter(|(name, _)| !stopping.contains(name));
    let (caught_up, behind): (Vec<_>, Vec<_>) =
        staying.partition(|(_, answer)| answer.as_ref().is_ok_and(|member| member.caught_up));
    if caught_up.len() >= majority {
        let count_with_space = |members: &[&(String, Result<MemberStatus, Refusal>)]| {
            members.iter().filter(|(_, answer)| answer.as_ref().is_ok_and(|member| !is_full(member))).count()
        };
        // If writes are refused already, the stop makes nothing worse.
        if count_with_space(&caught_up) < majority && count_with_space(&members) >= majority {
            let roomy = count_with_space(&caught_up);
            return Verdict::no(format!("{group} needs {majority} members with room on disk, and would have {roomy}"));
        }
        return Verdict::yes(format!("{} of {} {group}s stay, and are caught up", caught_up.len(), members.len()));
    }
    let short = format!("{group} needs {majority} caught-up members, and would have {}", caught_up.len());
    match behind.iter().map(|(name, _)| name.as_str()).collect::<Vec<_>>().join(", ") {
        names if !names.is_empty() => Verdict::no(format!("{short}; waiting for {names}")),
        _ if stopping.len() == 1 => Verdict::never(short),
        _ => Verdict::no(short),
    }
}

fn has_member(group: &Group, name: &str) -> bool {
    group.peers().iter().any(|peer| peer.name == name)
}

impl Cluster {
    /// Whether these nodes, of any roles, can be down together now. If the cluster does not answer, the verdict is no.
    pub async fn ok_to_stop(&self, names: &[String]) -> Verdict {
        let mut verdicts = Vec::new();
        let mut datanodes = names.to_vec();
        // A name may be that of a member which this client has not heard of yet.
        let is_known = |name: &String| [&self.scm.0, &self.om.0].iter().any(|group| has_member(group, name));
        if !names.iter().all(is_known) {
            tokio::join!(self.scm.0.refresh_members(), self.om.0.refresh_members());
        }
        for (role, group) in [(Role::Scm, &self.scm.0), (Role::Om, &self.om.0)] {
            if datanodes.extract_if(.., |name| has_member(group, name)).count() > 0 {
                verdicts.push(judge_group(role, &group.members().await, names));
            }
        }
        if !datanodes.is_empty() {
            let answer = on_leader!(self.scm.0, ScmAdminClient::ok_to_stop, OkToStopRequest { datanodes });
            verdicts.push(answer.unwrap_or_else(|refusal| Verdict::no(format!("SCM cannot tell: {refusal}"))));
        }
        match verdicts.iter().find(|verdict| !verdict.ok) {
            Some(no) => Verdict { unavoidable: no.unavoidable && names.len() == 1, ..no.clone() },
            None => Verdict::yes(verdicts.into_iter().map(|yes| yes.reason).collect::<Vec<_>>().join("; ")),
        }
    }
}

#[cfg(test)]
mod tests {
    use ozone_proto::{DiskLevel, MemberHealth, Reason};

    use super::*;

    #[test]
    fn a_member_may_stop_only_if_a_caught_up_majority_stays() {
        // Each letter is a member: `c`aught up, `b`ehind, `f`ull or `d`own. Those in capitals are to be stopped.
        for (members, ok, unavoidable) in [
            ("Ccc", true, false),
            ("Dcc", true, false),
            ("Cbc", false, false),
            ("Cdc", false, false),
            ("CCc", false, false),
            ("CCccc", true, false),
            ("CCccb", false, false),
            ("Cfc", false, false),
            ("Fcc", true, false),
            ("Fff", true, false),
            ("C", false, true),
        ] {
            let answer = |state: char| match state.to_ascii_lowercase() {
                'd' => Err(Reason::Unavailable.because("down")),
                'f' => {
                    let health = Some(MemberHealth { disk_level: DiskLevel::Full.into(), ..MemberHealth::default() });
                    Ok(MemberStatus { caught_up: true, health, ..MemberStatus::default() })
                }
                state => Ok(MemberStatus { caught_up: state == 'c', ..MemberStatus::default() }),
            };
            let answers = members.char_indices().map(|(at, state)| (at.to_string(), answer(state))).collect();
            let stopping: Vec<_> = members.match_indices(char::is_uppercase).map(|(at, _)| at.to_string()).collect();
            let verdict = judge_group(Role::Om, &answers, &stopping);
            assert_eq!((verdict.ok, verdict.unavoidable), (ok, unavoidable), "{members}: {}", verdict.reason);
        }
    }
}
