//! Tests of running groups.

use std::path::Path;
use std::time::Duration;

use futures::future::join_all;
use openraft::{ChangeMembers, EntryPayload, RaftLogReader, ServerState};
use ozone_core::audit::Audit;
use ozone_core::background::Workers;
use ozone_core::members::Members;
use ozone_core::node::{CancellationToken, Node};
use ozone_core::settings::Settings;
use ozone_core::telemetry::Telemetry;
use ozone_core::token::{Credential, TokenKeys};
use ozone_core::version::{Feature, Software, Version};
use ozone_proto::{AppendRequest, Counter, Empty, RaftVote, Reason, Role};
use ozone_tables::{Database, Source};
use tokio::net::TcpListener;
use tonic::service::Routes;

use super::{Group, GroupOptions};
use crate::machine::{COUNTERS, Machine, take_numbers};

/// A state machine that counts its commands.
const COUNTING: Machine =
    Machine { apply: |tables, _, _| Ok(take_numbers(tables, "n", 1).map(|_| Vec::new())?), ..Machine::IDLE };

async fn open_member(dir: &Path, name: &str, members: &str, keys: &TokenKeys, software: Version) -> Group {
    let members: Members = members.parse().unwrap();
    let settings = Settings::default();
    let telemetry = Telemetry::default();
    let node = Node {
        name: name.to_owned(),
        cluster_id: "test".to_owned(),
        scm: members.clone(),
        om: members.clone(),
        credential: Credential::minted(keys.clone(), Role::Om),
        certificate: None,
        audit: Audit::start(settings.audit_coverage, &telemetry),
        settings,
        software: Software::RELEASE,
        workers: Workers::new(&telemetry),
        telemetry,
        stop: CancellationToken::new(),
    };
    let options = GroupOptions {
        role: Role::Om,
        members,
        dir: dir.to_owned(),
        keys: keys.clone(),
        bootstrap: true,
        log_retain_entries: 100,
        max_open_checkpoints: 1,
        machine: COUNTING,
        software,
    };
    Group::open(&node, options).await.unwrap()
}

/// Forms a group of one with this software, and runs `test` as soon as its member leads.
async fn with_leader(dir: &Path, software: Version, test: impl AsyncFnOnce(&Group)) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let members = format!("only={}", listener.local_addr().unwrap());
    let group = open_member(dir, "only", &members, &TokenKeys::generate(), software).await;
    let test_and_stop = async {
        group.0.raft.wait(Some(Duration::from_secs(60))).state(ServerState::Leader, "it leads").await.unwrap();
        test(&group).await;
        group.0.node.stop.cancel();
    };
    tokio::join!(group.serve(listener, Routes::default()), test_and_stop).0.unwrap();
}

/// Forms a group of three, and runs `test` with its leader and its followers once all have caught up.
async fn with_three(test: impl AsyncFnOnce(&Group, [&Group; 2])) {
    let dirs = [(); 3].map(|()| tempfile::tempdir().unwrap());
    let listeners = join_all([(); 3].map(async |()| TcpListener::bind("127.0.0.1:0").await.unwrap())).await;
    let names = ["a", "b", "c"];
    let members = [0, 1, 2].map(|at| format!("{}={}", names[at], listeners[at].local_addr().unwrap())).join(",");
    let keys = TokenKeys::generate();
    let open = |at: usize| open_member(dirs[at].path(), names[at], &members, &keys, Software::RELEASE.om);
    let groups = join_all([0, 1, 2].map(open)).await;
    let test_and_stop = async {
        while !join_all(groups.iter().map(Group::status)).await.iter().all(|status| status.caught_up) {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        let leader = groups.iter().position(|group| group.0.raft.is_leader()).unwrap();
        test(&groups[leader], [1, 2].map(|step| &groups[(leader + step) % 3])).await;
        groups.iter().for_each(|group| group.0.node.stop.cancel());
    };
    let serve =
        join_all(groups.iter().zip(listeners).map(|(group, listener)| group.serve(listener, Routes::default())));
    let all = tokio::time::timeout(Duration::from_secs(120), async { tokio::join!(serve, test_and_stop).0 });
    all.await.unwrap().into_iter().for_each(|served| served.unwrap());
}

async fn write(leader: &Group) {
    leader.propose::<Empty>(Vec::new(), &Counter { value: 1 }, None).await.unwrap();
}

fn writes_in(database: &Database) -> u64 {
    database.get(&COUNTERS, "n").unwrap().map_or(0, |counter| counter.value)
}

#[tokio::test]
async fn every_member_reads_a_write_as_soon_as_it_is_acknowledged() {
    with_three(async |leader, followers| {
        // These come before any read, so that one follower is spare and lacks the last entries.
        for _ in 0..20 {
            write(leader).await;
        }
        for written in 20..60 {
            let reads = [leader, followers[0], followers[1]].map(Group::read_on_any_member);
            let seen: Vec<_> = join_all(reads).await.into_iter().map(|read| writes_in(&read.unwrap())).collect();
            assert_eq!(seen, [written; 3]);
            write(leader).await;
        }
        assert_eq!(followers.map(|follower| follower.0.reads.follower_reads.get()), [40, 40]);
        assert_eq!(followers[0].read().await.err().unwrap().reason(), Reason::NotLeader);
    })
    .await;
}

#[tokio::test]
async fn a_leader_whose_followers_have_moved_to_a_later_term_serves_no_read() {
    with_three(async |leader, followers| {
        leader.read().await.unwrap();
        // Without heartbeats, the leader can find out only through the read.
        leader.0.raft.runtime_config().heartbeat(false);
        let term = leader.0.log.vote().unwrap().term + 1;
        for follower in followers {
            let request =
                AppendRequest { vote: Some(RaftVote { term, leader: 7, committed: true }), ..Default::default() };
            follower.0.raft.append_entries(crate::wire::to_append_request(request).unwrap()).await.unwrap();
        }
        assert_eq!(leader.read().await.err().unwrap().reason(), Reason::NotLeader);
    })
    .await;
}

#[tokio::test]
async fn a_follower_serves_no_read_while_it_or_the_leader_knows_that_their_states_differ() {
    with_three(async |leader, [differing, sound]| {
        for (knows, other) in [(leader, differing), (differing, leader)] {
            knows.0.findings.lock().differs_from.insert(other.0.me.id, other.0.me.name.clone());
            let refusal = differing.read_on_any_member().await.err().unwrap();
            assert!(refusal.is_transient() && refusal.message.contains("differ"), "{refusal}");
            sound.read_on_any_member().await.unwrap();
            knows.0.findings.lock().differs_from.clear();
            differing.read_on_any_member().await.unwrap();
        }
    })
    .await;
}

/// The `needs_version` of each command in the log.
async fn logged_versions(group: &Group) -> Vec<u32> {
    let entries = group.0.log.clone().try_get_log_entries(..).await.unwrap();
    let version = |payload| match payload {
        EntryPayload::Normal(crate::wire::Proposal(proposal)) if !proposal.command.is_empty() => {
            Some(proposal.needs_version)
        }
        _ => None,
    };
    entries.into_iter().filter_map(|entry| version(entry.payload)).collect()
}

#[tokio::test]
async fn a_command_above_the_apparent_version_is_refused_by_name_and_any_other_is_logged_with_its_version() {
    let dir = tempfile::tempdir().unwrap();
    with_leader(dir.path(), Version(105), async |group| {
        let propose = async |since| {
            let needs = Feature { name: "wings", since: Version(since) };
            group.propose::<Empty>(Vec::new(), &Counter { value: 1 }, Some(needs)).await
        };
        propose(105).await.unwrap();
        propose(101).await.unwrap();
        let refusal = propose(106).await.unwrap_err();
        assert_eq!(refusal.reason(), Reason::NotFinalized);
        assert!(refusal.message.contains("`wings` needs version 106, and the cluster acts as 105"), "{refusal}");
        assert_eq!(logged_versions(group).await, [105, 0]);
    })
    .await;
}

#[tokio::test]
async fn a_change_of_members_that_raft_refuses_is_explained_in_plain_words() {
    let dir = tempfile::tempdir().unwrap();
    with_leader(dir.path(), Version(105), async |group| {
        group.read().await.unwrap();
        let refusal = async |change| group.change_members(change).await.unwrap_err().message;
        assert_eq!(refusal(ChangeMembers::ReplaceAllVoters([].into())).await, "a group needs a voting member");
        assert_eq!(refusal(ChangeMembers::AddVoterIds([7].into())).await, "the group's members changed meanwhile");

        // The new voter never answers, so this change stays half made.
        let absent = crate::wire::Contact { name: "absent".to_owned(), address: "127.0.0.1:1".to_owned() };
        let wait = group.0.raft.wait(Some(Duration::from_secs(60)));
        tokio::select! {
            outcome = group.change_members(ChangeMembers::AddVoters([(7, absent)].into())) => panic!("{outcome:?}"),
            begun = wait.metrics(|metrics| metrics.membership_config.voter_ids().count() == 2, "it begins") => {
                begun.unwrap();
            }
        }
        let second = refusal(ChangeMembers::RemoveVoters([7].into())).await;
        assert_eq!(second, "an earlier change of the group's members is not finished");
    })
    .await;
}
