//! Tests of a running group with one member.

use std::path::Path;
use std::time::Duration;

use openraft::{ChangeMembers, EntryPayload, RaftLogReader, ServerState};
use ozone_core::audit::Audit;
use ozone_core::background::Workers;
use ozone_core::members::Members;
use ozone_core::node::{CancellationToken, Node};
use ozone_core::settings::Settings;
use ozone_core::telemetry::Telemetry;
use ozone_core::token::{Credential, TokenKeys};
use ozone_core::version::{Feature, Software, Version};
use ozone_proto::{Counter, Empty, Reason, Role};
use tokio::net::TcpListener;
use tonic::service::Routes;

use super::{Group, GroupOptions};
use crate::machine::Machine;

/// Forms a group with this software, and runs `test` as soon as its member leads.
async fn with_leader(dir: &Path, software: Version, test: impl AsyncFnOnce(&Group)) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let members: Members = format!("only={}", listener.local_addr().unwrap()).parse().unwrap();
    let keys = TokenKeys::generate();
    let settings = Settings::default();
    let telemetry = Telemetry::default();
    let node = Node {
        name: "only".to_owned(),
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
        keys,
        bootstrap: true,
        log_retain_entries: 100,
        max_open_checkpoints: 1,
        machine: Machine::IDLE,
        software,
    };
    let group = Group::open(&node, options).await.unwrap();
    let test_and_stop = async {
        group.0.raft.wait(Some(Duration::from_secs(60))).state(ServerState::Leader, "it leads").await.unwrap();
        test(&group).await;
        node.stop.cancel();
    };
    tokio::join!(group.serve(listener, Routes::default()), test_and_stop).0.unwrap();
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
