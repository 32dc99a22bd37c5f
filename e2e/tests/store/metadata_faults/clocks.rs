//! Members whose wall clocks jump, under libfaketime.

use std::time::{Duration, Instant};

use ozone_e2e::{LocalCluster, content, until};

use super::{BUCKET, start, status_with};

#[tokio::test]
async fn a_jump_of_the_leaders_clock_does_not_shorten_the_wait_before_blocks_are_freed() {
    const MIB: u64 = 1 << 20;
    let cluster = LocalCluster::quick(1, "om.delete-after=16s").await;
    cluster.fake_clock("om-0").await;
    let s3 = cluster.s3();
    s3.create_bucket(BUCKET).await.unwrap();
    s3.put(BUCKET, "deleted", content(1, 4 * MIB as usize)).await.unwrap();
    let deleted = Instant::now();
    s3.delete(BUCKET, "deleted").await.unwrap();

    cluster.set_clock("om-0", 600);
    status_with(&cluster, "warnings", "the clock of om-0 is 10 min ahead").await;
    cluster.set_clock("om-0", 86_400);
    until("the blocks are freed", async || cluster.stored_bytes("dn-0"), |bytes| *bytes < MIB).await;
    // The replicated clock runs 5% fast while it catches up with the jump, so the 16 s wait may shrink to 15.2 s.
    assert!(deleted.elapsed() > Duration::from_secs(15), "freed after {:?}", deleted.elapsed());
}

#[tokio::test]
async fn a_leader_whose_clock_is_a_day_ahead_is_named_and_hands_over() {
    let cluster = start("").await;
    cluster.fake_clock("om-0").await;
    cluster.make_om_leader("om-0").await;
    cluster.start_node("om-2").await;
    cluster.wait_until_healthy().await;

    cluster.set_clock("om-0", 86_400);
    status_with(&cluster, "problems", "the clock of om-0 is over 15 minutes ahead").await;
    until("another member leads", async || cluster.leader("om").await, |leader| leader != "om-0").await;
    cluster.s3().create_bucket(BUCKET).await.unwrap();

    cluster.set_clock("om-0", 0);
    cluster.wait_until_healthy().await;
}
