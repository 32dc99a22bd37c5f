//! A transition gives a version new blocks and changes nothing else, and loses to any write.

use bytes::Bytes;
use futures::TryStreamExt;
use http::Method;
use ozone_client::blocks::BlockClient;
use ozone_core::clock::{millis, now_ms};
use ozone_core::limits::ADMIN_USER;
use ozone_core::settings::Settings;
use ozone_e2e::{BlockIds, LocalCluster, content, ids_of, until};
use ozone_proto::config_change::Config;
use ozone_proto::lifecycle_rule::{Form, Transition};
use ozone_proto::write_request::Operation;
use ozone_proto::{ConfigChange, FinishRewriteRequest, Lifecycle, LifecycleRule, Role, Target};

use super::{
    DAY, DENIED, SHORT_DAY, blocks_of_version, create_versioned, outcome, progress, retained, rule, stored_version,
};
use crate::MIB;

const CLASS: &str = "x-amz-storage-class";
const COLD: &str = "GLACIER_IR";

#[tokio::test]
async fn a_transition_keeps_all_that_a_client_sees_and_a_write_that_races_it_wins() {
    let cluster = LocalCluster::quick(5, &format!("{SHORT_DAY},om.lease-duration=10s")).await;
    let mut needed = move_versions(&cluster).await;
    needed.extend(race_rewrites(&cluster).await);
    until("only the needed blocks are left", async || cluster.live_blocks().await, |live| *live == needed).await;
    assert_eq!(cluster.ozone(&["admin", "metadata", "orphans"]).await["miscounted_blocks"], 0);
}

/// Moves a locked noncurrent version and a current multipart one. Returns their new blocks.
async fn move_versions(cluster: &LocalCluster) -> BlockIds {
    const BUCKET: &str = "archive";
    let s3 = cluster.s3();
    let om = cluster.client(Role::Admin).om().clone();
    create_versioned(&s3, BUCKET).await;
    s3.enable_object_lock(BUCKET).await.unwrap();
    let put = s3.request(Method::PUT, BUCKET, "key").header("x-amz-meta-a", "b").header("x-amz-tagging", "c=d");
    let parts = [content(2, 5 * MIB), content(3, 70_000)];
    let mut ids = Vec::new();
    for write in [
        retained(put, "COMPLIANCE", now_ms() + millis(DAY)).body(content(1, MIB + 5)).with_md5(),
        s3.upload_parts(BUCKET, "key", &parts).await.unwrap(),
    ] {
        ids.push(write.send().await.unwrap().version_id().unwrap().to_owned());
    }
    let of_version = |method, id: &str| s3.request(method, BUCKET, "key").query("versionId", id);
    let read = async |id: &String| {
        let mut read = of_version(Method::GET, id).header("x-amz-checksum-mode", "ENABLED").send().await.unwrap();
        let class = read.headers.remove(CLASS);
        for varying in ["date", "x-amz-request-id", "x-amz-id-2"] {
            read.headers.remove(varying);
        }
        (read, class, stored_version(&om, BUCKET, "key", id).await)
    };
    let before = [read(&ids[0]).await, read(&ids[1]).await];

    let action = format!("<StorageClass>{COLD}</StorageClass>");
    let actions = format!(
        "<Transition><Days>1</Days>{action}</Transition>\
         <NoncurrentVersionTransition><NoncurrentDays>1</NoncurrentDays>{action}</NoncurrentVersionTransition>"
    );
    s3.put_lifecycle(BUCKET, &rule("", &actions)).await.unwrap();
    until("both are rewritten", async || progress(&om, BUCKET).await, |seen| seen.finished_rewrites == 2).await;

    let mut new_blocks = BlockIds::new();
    let mut old_blocks = BlockIds::new();
    for (id, (old_read, old_class, old_row)) in ids.iter().zip(before) {
        let (new_read, new_class, new_row) = read(id).await;
        assert!(old_class.is_none() && new_class.is_some_and(|class| class == COLD));
        assert_eq!((new_read.headers, new_row.modified_at_ms), (old_read.headers, old_row.modified_at_ms));
        assert!(new_read.body == old_read.body);
        for block in new_row.content.unwrap().blocks {
            assert_eq!(cluster.container(&block.container.to_string()).await["replication"], "rs-3-2");
            new_blocks.insert(block.local_id);
        }
        old_blocks.extend(ids_of(&old_row.content.unwrap().blocks));
    }
    until("the old blocks are freed", async || cluster.live_blocks().await, |live| live.is_disjoint(&old_blocks)).await;
    assert!(of_version(Method::GET, &ids[1]).query("partNumber", 2).send().await.unwrap().body == parts[1]);
    assert_eq!(outcome(of_version(Method::DELETE, &ids[0])).await, DENIED);
    new_blocks
}

/// The test takes a gateway's part in the rewrites, so that a write falls exactly between the copying of the bytes and
/// their commit. Returns the blocks that the bucket still needs.
async fn race_rewrites(cluster: &LocalCluster) -> BlockIds {
    const BUCKET: &str = "raced";
    let s3 = cluster.s3();
    let admin = cluster.client(Role::Admin).om().clone();
    let gateway = cluster.client(Role::Gateway);
    s3.create_bucket(BUCKET).await.unwrap();
    for key in ["deleted", "overwritten", "untouched"] {
        s3.put(BUCKET, key, content(4, 100_000)).await.unwrap();
    }
    cluster.ozone(&["local", "stop", "s3g-0"]).await;
    let transition = Transition { days: Some(1), date_ms: None, storage_class: COLD.to_owned() };
    let rule = LifecycleRule {
        id: "cold".to_owned(),
        enabled: true,
        form: Form::Filter.into(),
        transitions: vec![transition],
        ..LifecycleRule::default()
    };
    let rules = Lifecycle { rules: vec![rule], spares_small_objects: false };
    let target = Target::new(ADMIN_USER, BUCKET, "");
    let change = ConfigChange { config: Some(Config::Lifecycle(rules.clone())) };
    admin.write(target.clone(), Operation::SetConfig(change)).await.unwrap();
    // The operator relies on this to tell that it has nothing to write.
    assert_eq!(admin.bucket_configs(target).await.unwrap().lifecycle, Some(rules));
    until("the rewrites are queued", async || progress(&admin, BUCKET).await, |seen| seen.pending_rewrites == 3).await;
    let tasks = gateway.om().claim_rewrites(Vec::new(), 64).await.unwrap();
    assert_eq!(tasks.len(), 3);
    cluster.start_node("s3g-0").await;

    let blocks = BlockClient::new(gateway.clone(), &Settings::default());
    let s3 = cluster.s3();
    for task in tasks {
        let old = task.content.clone().unwrap();
        let length = old.stored_size().unwrap();
        let pieces: Vec<Bytes> = blocks.read(task.generation, old.blocks, 0..length).try_collect().await.unwrap();
        let mut writer = blocks.writer(task.code());
        writer.write(pieces.concat().into()).await.unwrap();
        let written = writer.finish().await.unwrap();
        match task.key.as_str() {
            "deleted" => s3.delete(BUCKET, &task.key).await.unwrap(),
            "overwritten" => s3.put(BUCKET, &task.key, content(5, 100_000)).await.unwrap(),
            _ => {}
        }
        let finish = FinishRewriteRequest {
            id: task.id,
            generation: task.generation,
            blocks: written.blocks.clone(),
            ..FinishRewriteRequest::default()
        };
        assert_eq!(gateway.om().finish_rewrite(finish).await.unwrap(), task.key == "untouched", "{}", task.key);
    }
    blocks.close().await;

    // The new object is moved in its turn.
    let classes = async || s3.request(Method::GET, BUCKET, "").send().await.unwrap().all("StorageClass");
    until("both objects are cold", classes, |classes| classes == &[COLD; 2]).await;
    let mut needed = BlockIds::new();
    for (key, seed) in [("overwritten", 5), ("untouched", 4)] {
        assert!(s3.get(BUCKET, key).await.unwrap() == content(seed, 100_000), "{key}");
        needed.extend(blocks_of_version(&admin, BUCKET, key, "").await);
    }
    needed
}
