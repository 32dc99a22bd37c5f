//! A backup of the metadata holds every version, lock and rule.

use http::Method;
use ozone_core::clock::{millis, now_ms};
use ozone_e2e::{BlockIds, LocalCluster, content, eventually, until};
use ozone_proto::Role;

use super::{BYPASS, DAY, DENIED, SHORT_DAY, blocks_of_version, create_versioned, outcome, retained, rule};

const BUCKET: &str = "kept";

#[tokio::test]
async fn a_restore_brings_back_versions_locks_and_rules_and_deleting_orphans_spares_them() {
    let cluster = LocalCluster::quick(1, SHORT_DAY).await;
    let s3 = cluster.s3();
    let om = cluster.client(Role::Admin).om().clone();
    create_versioned(&s3, BUCKET).await;
    s3.enable_object_lock(BUCKET).await.unwrap();
    let put = s3.request(Method::PUT, BUCKET, "key").body(content(0, 1000)).with_md5();
    let locked = retained(put, "COMPLIANCE", now_ms() + millis(DAY)).send().await.unwrap();
    let mut ids = vec![locked.version_id().unwrap().to_owned()];
    for seed in 1..3 {
        ids.push(s3.put_version(BUCKET, "key", content(seed, 1000)).await.unwrap());
    }
    s3.delete(BUCKET, "key").await.unwrap();
    s3.put_lifecycle(BUCKET, &rule("<Prefix>logs/</Prefix>", "<Expiration><Days>1</Days></Expiration>")).await.unwrap();
    let backed_up = s3.list_versions(BUCKET, "").await.unwrap();
    let file = cluster.scratch().join("backup");
    let file = file.to_str().unwrap();
    cluster.ozone(&["admin", "metadata", "backup", file]).await;

    let lost = s3.put_version(BUCKET, "key", content(3, 1000)).await.unwrap();
    cluster.kill("om-0").await;
    cluster.empty_folder("om-0");
    cluster.start_node("om-0").await;
    assert_eq!(cluster.ozone(&["admin", "metadata", "restore", file]).await["written_after"]["blocks"], 1);
    assert_eq!(s3.list_versions(BUCKET, "").await.unwrap(), backed_up);

    // Every version is noncurrent, so no current object vouches for their blocks.
    assert_eq!(cluster.ozone(&["admin", "metadata", "orphans", "--delete"]).await["blocks"], 1);
    let mut needed = BlockIds::new();
    for id in &ids {
        needed.extend(blocks_of_version(&om, BUCKET, "key", id).await);
    }
    until("only the orphan is freed", async || cluster.live_blocks().await, |live| *live == needed).await;
    for (seed, id) in (0..).zip(&ids) {
        assert!(s3.get_version(BUCKET, "key", id).await.unwrap() == content(seed, 1000));
    }
    let delete = s3.request(Method::DELETE, BUCKET, "key").query("versionId", &ids[0]).header(BYPASS, true);
    assert_eq!(outcome(delete).await, DENIED);

    // A client may still have the id of the lost version. That id must not come to name another.
    eventually("a write succeeds", async || s3.put(BUCKET, "key", content(4, 1000)).await).await;
    assert_eq!(s3.get_version(BUCKET, "key", &lost).await.unwrap_err().code, "NoSuchVersion");
    s3.delete_version(BUCKET, "key", &lost).await.unwrap();
    assert!(s3.get(BUCKET, "key").await.unwrap() == content(4, 1000));

    s3.put(BUCKET, "logs/today", content(5, 10)).await.unwrap();
    until("the rule has acted", async || s3.list(BUCKET).await.unwrap(), |keys| keys == &["key"]).await;
}
