//! Leaders that stall or exit.

use std::time::Duration;

use ozone_e2e::{LocalCluster, until};
use ozone_proto::Role;
use rustix::process::Signal;

use super::start;

/// The highest term of the SCMs, and that of the OMs.
async fn terms(cluster: &LocalCluster) -> [Option<u64>; 2] {
    let client = cluster.client(Role::Admin);
    let groups = [client.scm().members().await, client.om().members().await];
    groups.map(|answers| answers.into_iter().filter_map(|(_, status)| Some(status.ok()?.term)).max())
}

#[tokio::test]
async fn a_leader_that_stalls_for_less_than_the_election_timeout_keeps_the_lead() {
    // The longest timeout leaves room for a busy machine, which makes the stall longer.
    let cluster = start("metadata.election-timeout=15s").await;
    let leaders = [cluster.leader("scm").await, cluster.leader("om").await];
    let before = terms(&cluster).await;
    leaders.iter().for_each(|leader| cluster.signal(leader, Signal::STOP));
    tokio::time::sleep(Duration::from_secs(9)).await;
    leaders.iter().for_each(|leader| cluster.signal(leader, Signal::CONT));
    cluster.s3().create_bucket("after").await.unwrap();
    cluster.wait_until_healthy().await;
    assert_eq!(terms(&cluster).await, before);
}

#[tokio::test]
async fn followers_do_not_wait_out_the_election_timeout_for_a_leader_whose_process_has_ended() {
    let cluster = start("metadata.election-timeout=15s").await;
    let leader = cluster.leader("om").await;
    let followers = cluster.followers("om").await;
    cluster.kill(&leader).await;
    let logs = async || followers.iter().map(|follower| cluster.log(follower)).collect::<String>();
    until("a follower sees that it is gone", logs, |logs| logs.contains("the leader is gone")).await;
    cluster.s3().create_bucket("after").await.unwrap();
}

/// Stops the nodes for 90% of each second, for this many seconds.
async fn slow_down(cluster: &LocalCluster, nodes: &[String], seconds: u32) {
    for _ in 0..seconds {
        for (signal, millis) in [(Signal::STOP, 900), (Signal::CONT, 100)] {
            nodes.iter().for_each(|node| cluster.signal(node, signal));
            tokio::time::sleep(Duration::from_millis(millis)).await;
        }
    }
}

#[tokio::test]
async fn a_leader_that_is_stopped_for_most_of_each_second_hands_over() {
    let cluster = start("").await;
    let leaders = [cluster.leader("scm").await, cluster.leader("om").await];
    let still_leading = async || {
        let now = [cluster.leader("scm").await, cluster.leader("om").await];
        now.iter().filter(|leader| leaders.contains(leader)).count()
    };
    tokio::select! {
        _ = until("both have handed over", still_leading, |count| *count == 0) => {}
        () = slow_down(&cluster, &leaders, 150) => panic!("the leaders stayed"),
    }
    leaders.iter().for_each(|leader| cluster.signal(leader, Signal::CONT));
    cluster.s3().create_bucket("after").await.unwrap();
}

#[tokio::test]
async fn a_leader_stays_when_every_member_is_as_slow() {
    let cluster = start("").await;
    let members: Vec<_> = cluster.names().into_iter().filter(|name| name.starts_with("om-")).collect();
    slow_down(&cluster, &members, 14).await;
    for member in &members {
        assert!(!cluster.log(member).contains("gives up the lead"), "{}", cluster.log(member));
    }
}
