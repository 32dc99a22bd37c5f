//! Reads that OM's followers serve: never stale, and never failed by a follower's trouble.

use std::time::Duration;

use ozone_client::ANY_MEMBER_HEADER;
use ozone_core::limits::ADMIN_USER;
use ozone_core::transport::with_timeout;
use ozone_e2e::{LocalCluster, S3Client, content, until};
use ozone_proto::om_objects_client::OmObjectsClient;
use ozone_proto::{Reason, Refusal, Role, Target};
use rustix::process::Signal;

use super::{BUCKET, start};

const KEY: &str = "key";

async fn cluster_with_key(settings: &str) -> LocalCluster {
    let cluster = start(settings).await;
    cluster.wait_until_healthy().await;
    cluster.s3().create_bucket(BUCKET).await.unwrap();
    cluster.s3().put(BUCKET, KEY, content(0, 10)).await.unwrap();
    cluster
}

/// Asks one member whether the key exists, as a gateway asks a follower.
async fn has_key(cluster: &LocalCluster, member: &str) -> Result<bool, Refusal> {
    let credential = cluster.credential(Role::Gateway);
    let channel = credential.channels().to(cluster.node(member)["address"].as_str().unwrap()).unwrap();
    let mut request = credential.request(Target::new(ADMIN_USER, BUCKET, KEY));
    request.metadata_mut().insert(ANY_MEMBER_HEADER, "1".parse().unwrap());
    match with_timeout(Duration::from_secs(30), OmObjectsClient::new(channel).get_key(request)).await {
        Err(refusal) if refusal.reason() == Reason::NoSuchKey => Ok(false),
        answer => answer.map(|_| true),
    }
}

async fn reads_as_follower(cluster: &LocalCluster, member: &str) -> u64 {
    cluster.metric(member, "ozone_raft_follower_reads_total").await
}

/// Reads the key until the gateway has sent a read to this follower.
async fn read_until_used(cluster: &LocalCluster, s3: &S3Client, follower: &str) {
    let before = reads_as_follower(cluster, follower).await;
    let read = async || {
        s3.get(BUCKET, KEY).await.unwrap();
        reads_as_follower(cluster, follower).await
    };
    until("the follower serves a read", read, |count| *count > before).await;
}

/// Overwrites the key and adds another, and checks that the very next read and listing show that.
async fn write_and_read(s3: &S3Client, rounds: u64) {
    let listed = s3.list(BUCKET).await.unwrap().len();
    for round in 1..=rounds {
        s3.put(BUCKET, KEY, content(round, 10)).await.unwrap();
        assert_eq!(s3.get(BUCKET, KEY).await.unwrap(), content(round, 10));
        let keys = listed + round as usize;
        s3.put(BUCKET, &format!("added-{keys}"), content(round, 10)).await.unwrap();
        assert_eq!(s3.list(BUCKET).await.unwrap().len(), keys);
    }
}

#[tokio::test]
async fn followers_serve_a_gateways_reads_and_one_that_is_stopped_or_dead_fails_none() {
    let cluster = cluster_with_key("").await;
    let s3 = cluster.s3();
    let followers = cluster.followers("om").await;
    for follower in &followers {
        read_until_used(&cluster, &s3, follower).await;
    }
    write_and_read(&s3, 50).await;

    cluster.signal(&followers[0], Signal::STOP);
    write_and_read(&s3, 50).await;
    cluster.signal(&followers[0], Signal::CONT);
    write_and_read(&s3, 10).await;
    read_until_used(&cluster, &s3, &followers[0]).await;

    cluster.kill(&followers[1]).await;
    write_and_read(&s3, 50).await;
}

#[tokio::test]
async fn only_the_leader_reads_if_the_setting_is_off() {
    let cluster = cluster_with_key("s3g.follower-reads=false").await;
    write_and_read(&cluster.s3(), 50).await;
    for follower in cluster.followers("om").await {
        assert_eq!(reads_as_follower(&cluster, &follower).await, 0);
    }
}

#[tokio::test]
async fn a_revoked_grant_is_denied_from_the_next_read_on() {
    let cluster = cluster_with_key("").await;
    let reader = cluster.s3_as(&cluster.ozone(&["user", "create", "reader"]).await, 0);
    for follower in cluster.followers("om").await.iter().cycle().take(6) {
        cluster.ozone(&["bucket", "grant", BUCKET, "reader", "read"]).await;
        read_until_used(&cluster, &reader, follower).await;
        cluster.ozone(&["bucket", "grant", BUCKET, "reader", "none"]).await;
        assert_eq!(reader.get(BUCKET, KEY).await.unwrap_err().code, "AccessDenied");
        assert_eq!(reader.list(BUCKET).await.unwrap_err().code, "AccessDenied");
    }
}

/// Deletes the key while `member` is stopped, and then lets it run without the others. It must not answer from the
/// state that it has.
async fn serves_no_stale_read(cluster: &LocalCluster, member: &str) {
    until("it serves the key", async || has_key(cluster, member).await.ok(), |has| *has == Some(true)).await;
    let others: Vec<_> = cluster.names().into_iter().filter(|name| name.starts_with("om-") && name != member).collect();
    cluster.signal(member, Signal::STOP);
    cluster.s3().delete(BUCKET, KEY).await.unwrap();

    others.iter().for_each(|other| cluster.signal(other, Signal::STOP));
    cluster.signal(member, Signal::CONT);
    let alone = has_key(cluster, member).await;
    assert!(alone.as_ref().is_err_and(Refusal::is_transient), "{alone:?}");

    others.iter().for_each(|other| cluster.signal(other, Signal::CONT));
    assert_eq!(until("it serves again", async || has_key(cluster, member).await, Result::is_ok).await, Ok(false));
}

#[tokio::test]
async fn a_follower_that_is_behind_serves_no_stale_read() {
    let cluster = cluster_with_key("").await;
    serves_no_stale_read(&cluster, &cluster.followers("om").await[0]).await;
}

#[tokio::test]
async fn a_leader_that_was_deposed_serves_no_stale_read() {
    let cluster = cluster_with_key("").await;
    serves_no_stale_read(&cluster, &cluster.leader("om").await).await;
}

#[tokio::test]
async fn a_follower_with_a_wrong_clock_leaves_its_reads_to_the_others() {
    let cluster = cluster_with_key("").await;
    let follower = &cluster.followers("om").await[0];
    cluster.fake_clock(follower).await;
    until("it serves the key", async || has_key(&cluster, follower).await.ok(), |has| *has == Some(true)).await;
    cluster.set_clock(follower, -30);
    let names_clock = |refusal: &Option<Refusal>| refusal.as_ref().is_some_and(|why| why.message.contains("clock"));
    until("it refuses", async || has_key(&cluster, follower).await.err(), names_clock).await;
    write_and_read(&cluster.s3(), 20).await;
}
