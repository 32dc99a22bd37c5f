//! An OM that is empty or far behind receives the leader's database and snapshots.

use std::collections::BTreeSet;
use std::fs;

use ozone_e2e::{Disk, Load, LocalCluster, until};
use ozone_proto::Role;
use ozone_tables::Database;
use serde_json::Value;

use crate::metadata::om_applied_index;

const SENT: &str = "ozone_raft_checkpoint_sent_bytes";
const RECEIVED: &str = "ozone_raft_checkpoints_received";
const BUCKET: &str = "bulk";
const KEY_BYTES: usize = 60_000;

async fn start(rate: &str) -> LocalCluster {
    let settings =
        format!("om.log-retain-entries=20,metadata.transfer-last-batch=512KiB,metadata.transfer-rate={rate}");
    let cluster = LocalCluster::start(&["--datanodes", "1", "--set", &settings]).await;
    cluster.s3().create_bucket(BUCKET).await.unwrap();
    cluster
}

/// Writes about six megabytes in ten snapshots while `member` is down. Returns once the other members have purged the
/// log entries that it would need to catch up.
async fn grow_without(cluster: &LocalCluster, member: &str) {
    // This entry comes after any that the member has.
    cluster.add_metadata(BUCKET, 0..1, 0).await;
    let stopped_by = om_applied_index(cluster).await;
    for number in 0..10 {
        cluster.add_metadata(BUCKET, number * 10..(number + 1) * 10, KEY_BYTES).await;
        cluster.ozone(&["snapshot", "create", BUCKET, &format!("s{number}")]).await;
    }
    for other in cluster.names().iter().filter(|name| name.starts_with("om-") && *name != member) {
        let purged = async || cluster.metric(other, "ozone_raft_purged_index").await;
        until("the log is compacted past the member", purged, |purged| *purged > stopped_by).await;
    }
}

fn snapshot_folders(cluster: &LocalCluster, member: &str) -> BTreeSet<String> {
    let entries = fs::read_dir(cluster.state_dir(member).join("snapshots")).into_iter().flatten().flatten();
    entries.map(|entry| entry.file_name().into_string().unwrap()).collect()
}

/// Checks that the member's snapshots equal another member's. It takes one more snapshot first: a snapshot is the whole
/// database as of one log entry, so this compares the databases too.
async fn assert_equal_to_leader(cluster: &LocalCluster, member: &str) {
    cluster.wait_until_healthy().await;
    let om = cluster.client(Role::Admin).om().clone();
    om.create_snapshot(BUCKET, "last").await.unwrap();
    let expected: BTreeSet<_> =
        om.snapshots(BUCKET).await.unwrap().iter().map(|snapshot| snapshot.id.to_string()).collect();
    // The member may have become the leader. Either of the others has what the leader had.
    let other = cluster.names().into_iter().find(|name| name.starts_with("om-") && name != member).unwrap();
    for member in [member, &other] {
        until("it has just the live snapshots", async || snapshot_folders(cluster, member), |ids| *ids == expected)
            .await;
    }
    for id in expected {
        let [ours, theirs] = [member, &other].map(|member| {
            let dir = cluster.state_dir(member).join("snapshots").join(&id);
            let mut records = Vec::new();
            Database::read_all(&dir, |table, key, value| {
                records.push((table.to_owned(), key.to_vec(), value.to_vec()))
            })
            .unwrap();
            records.sort();
            records
        });
        assert!(!ours.is_empty() && ours == theirs, "snapshot {id} differs");
    }
}

async fn received_bytes(cluster: &LocalCluster, member: &str) -> u64 {
    let status = cluster.status().await;
    let node = status["nodes"].as_array().unwrap().iter().find(|node| node["name"] == member);
    node.and_then(|node: &Value| node["transfer"]["received_bytes"].as_u64()).unwrap_or(0)
}

/// Starts the member, and returns once it has received more than `bytes`. `local start` alone would wait for the whole
/// transfer.
async fn start_until_received(cluster: &LocalCluster, member: &str, bytes: u64) -> u64 {
    let start = async {
        cluster.start_node(member).await;
        std::future::pending().await
    };
    tokio::select! {
        never = start => never,
        received = until("some has arrived", async || received_bytes(cluster, member).await, |so_far| *so_far > bytes) => received,
    }
}

#[tokio::test]
async fn an_emptied_om_rejoins_with_200_snapshots_while_they_come_and_go_and_then_serves_them_as_leader() {
    let cluster = start("4MiB").await;
    let s3 = cluster.s3();
    let om = cluster.client(Role::Admin).om().clone();
    cluster.add_metadata(BUCKET, 0..2000, 1000).await;
    let take = async |number: u32| {
        s3.put(BUCKET, "number", number.to_string().into()).await.unwrap();
        om.create_snapshot(BUCKET, &number.to_string()).await.unwrap();
    };
    for number in 0..200 {
        take(number).await;
    }
    let load = Load::start_paced(s3.clone(), std::time::Duration::from_millis(50)).await;
    let leader = cluster.leader("om").await;
    let member = cluster.followers("om").await.remove(0);
    cluster.kill(&member).await;
    cluster.empty_folder(&member);

    let mut next = 200;
    let rejoin = async {
        cluster.start_node(&member).await;
        until("it has a checkpoint", async || cluster.metric(&member, RECEIVED).await, |count| *count > 0).await;
    };
    let churn = async {
        for _ in 0..1000 {
            take(next).await;
            next += 1;
            om.delete_snapshot(BUCKET, &(next - 201).to_string()).await.unwrap();
            tokio::time::sleep(std::time::Duration::from_millis(200)).await;
        }
    };
    tokio::select! {
        () = rejoin => {}
        () = churn => panic!("the member did not rejoin"),
    }
    let outcome = load.finish_without_failure().await;
    assert!(next > 200);
    assert_equal_to_leader(&cluster, &member).await;

    let sent = cluster.metric(&leader, SENT).await;
    let ours = cluster.state_bytes(&member);
    let theirs = cluster.state_bytes(&leader);
    println!("{sent} bytes were sent; the member has {ours} and the leader {theirs}");
    assert!(ours * 10 <= theirs * 11, "the member has {ours} bytes and the leader {theirs}");
    // The 2 MB that all the snapshots share must be sent once. Sent for each snapshot, it would be 400 MB.
    assert!(sent < 2 * theirs, "{sent} bytes were sent, and the leader has {theirs}");

    cluster.make_om_leader(&member).await;
    let snapshots = om.snapshots(BUCKET).await.unwrap();
    assert!(snapshots.len() > 200);
    for name in snapshots.into_iter().map(|snapshot| snapshot.name).filter(|name| name != "last") {
        assert_eq!(s3.get(BUCKET, &format!(".snapshot/{name}/number")).await.unwrap(), name);
    }
    outcome.verify(&s3).await;
}

#[tokio::test]
async fn a_transfer_shows_its_progress_and_resumes_after_the_member_is_killed() {
    let cluster = start("1MiB").await;
    let leader = cluster.leader("om").await;
    let member = cluster.followers("om").await.remove(0);
    cluster.kill(&member).await;
    grow_without(&cluster, &member).await;
    let kept = start_until_received(&cluster, &member, cluster.state_bytes(&leader) / 2).await;
    cluster.kill(&member).await;
    let before = cluster.metric(&leader, SENT).await;
    cluster.start_node(&member).await;
    cluster.wait_until_healthy().await;
    let rest = cluster.metric(&leader, SENT).await - before;
    let whole = cluster.state_bytes(&member);
    assert!(rest < whole - kept / 2, "{rest} more bytes were sent, after {kept} of {whole}");
    assert_equal_to_leader(&cluster, &member).await;
    assert!(!cluster.dir().join(&member).join("incoming").exists());
}

#[tokio::test]
async fn a_transfer_goes_on_under_another_leader_that_needs_this_member_for_its_quorum_and_resumes_after_that_restarts()
{
    let cluster = start("1MiB").await;
    let first = cluster.leader("om").await;
    let mut followers = cluster.followers("om").await;
    let member = followers.remove(0);
    let second = followers.remove(0);
    cluster.kill(&member).await;
    grow_without(&cluster, &member).await;
    start_until_received(&cluster, &member, 1_000_000).await;
    cluster.kill(&first).await;
    let sent = async || cluster.metric(&second, SENT).await;
    until("the next leader has sent half", sent, |bytes| *bytes > 3_500_000).await;
    cluster.kill(&second).await;
    cluster.start_node(&second).await;

    until("it has a checkpoint", async || cluster.metric(&member, RECEIVED).await, |count| *count > 0).await;
    assert!(sent().await < cluster.state_bytes(&member) * 4 / 5, "the transfer did not resume");
    cluster.s3().create_bucket("quorum").await.unwrap();
    cluster.start_node(&first).await;
    assert_equal_to_leader(&cluster, &member).await;
}

#[tokio::test]
async fn a_member_whose_disk_is_too_small_for_the_transfer_keeps_a_database_that_opens() {
    let cluster = start("8MiB").await;
    let member = cluster.followers("om").await.remove(0);
    let disk = Disk::under(&cluster, &member, 16).await;
    cluster.wait_until_healthy().await;
    cluster.kill(&member).await;
    cluster.add_metadata(BUCKET, 1000..1300, KEY_BYTES).await;
    grow_without(&cluster, &member).await;
    cluster.start_node(&member).await;
    until("the disk is full", async || cluster.log(&member), |log| log.contains("No space left")).await;
    cluster.kill(&member).await;
    cluster.start_node(&member).await;
    assert!(cluster.metric(&member, "ozone_raft_term").await > 0);

    cluster.kill(&member).await;
    drop(disk);
    cluster.empty_folder(&member);
    cluster.start_node(&member).await;
    assert_equal_to_leader(&cluster, &member).await;
}
