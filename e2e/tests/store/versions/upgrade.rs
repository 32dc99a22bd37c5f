//! Objects that version 101 wrote become `null` versions, with no rewrite.

use http::Method;
use ozone_core::clock::now_ms;
use ozone_core::version::Version;
use ozone_e2e::{LocalCluster, content, until};
use ozone_proto::{NULL_VERSION, Role};

use super::{EXPIRE_NOW, await_pass, blocks_of_version, rule, stored_version};
use crate::fixtures::archive;

const BUCKET: &str = "copies";
/// This object is in the fixture's snapshot too.
const SHARED: &str = "70001";
/// This object was written after the snapshot.
const LATER: &str = "3000";

#[tokio::test]
async fn the_objects_of_an_old_folder_are_null_versions_once_it_is_finalized() {
    let cluster = LocalCluster::unpack(&archive(Version(101)));
    let s3 = cluster.s3();
    let om = cluster.client(Role::Admin).om().clone();
    let old = s3.list_versions(BUCKET, "").await.unwrap();
    assert!(old.len() > 5 && old.iter().all(|version| version.id == NULL_VERSION && version.is_latest), "{old:?}");
    for refused in [
        s3.set_versioning(BUCKET, "Enabled").await,
        s3.enable_object_lock(BUCKET).await,
        s3.put_lifecycle(BUCKET, &rule("", EXPIRE_NOW)).await,
    ] {
        let refused = refused.unwrap_err();
        assert!(refused.message.contains("finalized"), "{refused}");
    }
    let body = s3.get(BUCKET, SHARED).await.unwrap();
    let row = stored_version(&om, BUCKET, SHARED, "").await;

    cluster.ozone(&["admin", "upgrade", "finalize", "--wait"]).await;
    s3.set_versioning(BUCKET, "Enabled").await.unwrap();
    assert_eq!(s3.list_versions(BUCKET, "").await.unwrap(), old);

    // The old object becomes noncurrent, and current again, as the row that it was.
    let newer = s3.put_version(BUCKET, SHARED, content(1, 100)).await.unwrap();
    let ids =
        async |key| -> Vec<_> { s3.list_versions(BUCKET, key).await.unwrap().into_iter().map(|it| it.id).collect() };
    assert_eq!(ids(SHARED).await, [&newer, NULL_VERSION]);
    assert!(s3.get_version(BUCKET, SHARED, NULL_VERSION).await.unwrap() == body);
    s3.delete_version(BUCKET, SHARED, &newer).await.unwrap();
    let again = stored_version(&om, BUCKET, SHARED, "").await;
    assert_eq!(
        (again.generation, again.modified_at_ms, again.content),
        (row.generation, row.modified_at_ms, row.content)
    );
    assert_eq!(s3.request(Method::HEAD, BUCKET, SHARED).send().await.unwrap().version_id(), Some(NULL_VERSION));

    // A rule hides an old object behind a marker. In a suspended bucket, a write then replaces it.
    let since_ms = now_ms();
    s3.put_lifecycle(BUCKET, &rule(&format!("<Prefix>{LATER}</Prefix>"), EXPIRE_NOW)).await.unwrap();
    assert_eq!(await_pass(&om, BUCKET, since_ms).await.last.unwrap().expired, 1);
    super::remove_rules(&s3, BUCKET).await;
    let hidden = ids(LATER).await;
    let replaced = blocks_of_version(&om, BUCKET, LATER, NULL_VERSION).await;
    s3.set_versioning(BUCKET, "Suspended").await.unwrap();
    s3.put(BUCKET, LATER, content(2, 100)).await.unwrap();
    assert_eq!(ids(LATER).await, [NULL_VERSION, &hidden[0]]);

    // The old snapshot keeps the blocks of a null version that is removed while it is noncurrent.
    s3.set_versioning(BUCKET, "Enabled").await.unwrap();
    s3.delete(BUCKET, SHARED).await.unwrap();
    s3.delete_version(BUCKET, SHARED, NULL_VERSION).await.unwrap();
    s3.create_bucket("scratch").await.unwrap();
    cluster.drain_garbage("scratch").await;
    until("the replaced blocks are freed", async || cluster.live_blocks().await, |live| live.is_disjoint(&replaced))
        .await;
    assert!(s3.get(BUCKET, &format!(".snapshot/first/{SHARED}")).await.unwrap() == body);
    assert_eq!(cluster.ozone(&["admin", "metadata", "orphans"]).await["miscounted_blocks"], 0);
}
