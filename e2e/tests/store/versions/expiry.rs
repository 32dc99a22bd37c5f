//! Lifecycle passes that meet a change of leader, and writes.

use std::cell::Cell;

use futures::future::join_all;
use http::Method;
use ozone_core::clock::now_ms;
use ozone_e2e::{LocalCluster, S3Client, until};
use ozone_proto::{LifecyclePass, LifecycleProgress, Role};

use super::{EXPIRE_NOW, SHORT_DAY, await_pass, create_versioned, outcome, progress, rule};

#[tokio::test]
async fn a_pass_keeps_to_its_rate_and_the_next_leader_goes_on_where_it_was() {
    const BUCKET: &str = "logs";
    const RATE: u64 = 50;
    const OBJECTS: u64 = 400;
    let settings = format!("datanode.heartbeat-interval=200ms,om.lifecycle-rate={RATE}");
    let cluster = LocalCluster::start(&["--datanodes", "1", "--set", &settings]).await;
    let s3 = cluster.s3();
    let om = cluster.client(Role::Admin).om().clone();
    create_versioned(&s3, BUCKET).await;
    cluster.add_metadata(BUCKET, 0..OBJECTS, 10).await;
    let leader = cluster.leader("om").await;

    // A day has its real length here, so no later pass can finish what this one drops.
    s3.put_lifecycle(BUCKET, &rule("", EXPIRE_NOW)).await.unwrap();
    let has_begun = |seen: &LifecycleProgress| seen.running.or(seen.last).is_some_and(|pass| pass.expired > 0);
    let begun = until("the pass has begun", async || progress(&om, BUCKET).await, has_begun).await;
    cluster.kill(&leader).await;
    let killed_at_ms = now_ms();
    let begun = begun.running.expect("the pass ended in one step");

    let pass = await_pass(&om, BUCKET, 0).await.last.unwrap();
    assert!(pass.ended_at_ms > killed_at_ms, "the pass ended before its leader did: {pass:?}");
    assert_eq!((pass.started_at_ms, pass.expired, pass.examined), (begun.started_at_ms, OBJECTS, OBJECTS));
    // Each leader may take its first step at once.
    assert!(pass.ended_at_ms - pass.started_at_ms >= OBJECTS / 2 / RATE * 1000, "{pass:?}");
    let versions = s3.list_versions(BUCKET, "").await.unwrap();
    assert_eq!(versions.len() as u64, 2 * OBJECTS);
    assert!(versions.iter().all(|version| version.is_marker == version.is_latest));
}

/// Puts the key under the rule and takes it out again, by an overwrite or by removing its tag, until `is_over`. Some of
/// these writes fall between a pass's read of the key and its delete.
async fn dodge_the_rule(s3: &S3Client, bucket: &str, writer: usize, is_over: &Cell<bool>) {
    let request = |method| s3.request(method, bucket, &format!("key-{writer}"));
    while !is_over.get() {
        request(Method::PUT).header("x-amz-tagging", "age=old").send().await.unwrap();
        let overwrites = writer.is_multiple_of(2);
        let dodge = if overwrites { request(Method::PUT) } else { request(Method::DELETE).query("tagging", "") };
        match dodge.send().await {
            Ok(_) => assert_eq!(outcome(request(Method::HEAD)).await, "200", "{bucket}, writer {writer}"),
            // The pass came first.
            Err(error) if !overwrites && [404, 405].contains(&error.status) => {}
            Err(error) => panic!("{bucket}, writer {writer}: {error}"),
        }
    }
}

#[tokio::test]
async fn an_object_that_is_overwritten_or_loses_its_tag_during_a_pass_stays() {
    const PASSES: usize = 5;
    let cluster = LocalCluster::quick(1, SHORT_DAY).await;
    let s3 = cluster.s3();
    let om = cluster.client(Role::Admin).om().clone();
    s3.create_bucket("plain").await.unwrap();
    create_versioned(&s3, "versioned").await;
    let race = async |bucket| {
        s3.put_lifecycle(bucket, &rule("<Tag><Key>age</Key><Value>old</Value></Tag>", EXPIRE_NOW)).await.unwrap();
        let is_over = Cell::new(false);
        let watch = async {
            let mut since_ms = 0;
            for _ in 0..PASSES {
                let has_acted = |pass: LifecyclePass| pass.started_at_ms > since_ms && pass.expired > 0;
                let progress = async || progress(&om, bucket).await.last;
                let pass = until("a pass expires something", progress, |last| last.is_some_and(has_acted)).await;
                since_ms = pass.unwrap().started_at_ms;
            }
            is_over.set(true);
        };
        tokio::join!(watch, join_all((0..16).map(|writer| dodge_the_rule(&s3, bucket, writer, &is_over))));
    };
    tokio::join!(race("plain"), race("versioned"));
}
