//! Quotas count every version as an object, and no delete marker.

use http::Method;
use ozone_e2e::{LocalCluster, content};

use super::{create_versioned, outcome};

const OVER: &str = "403 QuotaExceeded";

#[tokio::test]
async fn old_versions_use_up_a_quota_and_a_full_bucket_can_still_be_emptied() {
    const BUCKET: &str = "versions-under-a-quota";
    let cluster = LocalCluster::shared();
    let s3 = cluster.s3();
    let put = |key, size| outcome(s3.request(Method::PUT, BUCKET, key).body(content(1, size)));
    let used = async || s3.request(Method::GET, BUCKET, "").query("quota", "").send().await.unwrap().all("UsedBytes");
    create_versioned(&s3, BUCKET).await;
    cluster.ozone(&["bucket", "quota", BUCKET, "--bytes", "100B", "--keys", "3"]).await;
    let first = s3.put_version(BUCKET, "a", content(1, 40)).await.unwrap();
    s3.put(BUCKET, "a", content(2, 40)).await.unwrap();

    // An overwrite frees nothing, and a copy counts in full although it shares its blocks.
    assert_eq!(put("a", 21).await, OVER);
    let restore = s3.request(Method::PUT, BUCKET, "a");
    assert_eq!(outcome(restore.header("x-amz-copy-source", format!("/{BUCKET}/a?versionId={first}"))).await, OVER);

    // A delete marker makes no room, and takes none.
    let marker = s3.request(Method::DELETE, BUCKET, "a").send().await.unwrap().version_id().unwrap().to_owned();
    assert_eq!([put("b", 21).await, put("b", 20).await, put("c", 0).await], [OVER, "200", OVER]);
    assert_eq!(used().await, ["100"]);

    // A full bucket takes deletes of both kinds.
    s3.delete_version(BUCKET, "a", &marker).await.unwrap();
    assert_eq!(s3.list(BUCKET).await.unwrap(), ["a", "b"]);
    s3.delete(BUCKET, "b").await.unwrap();
    s3.delete_version(BUCKET, "a", &first).await.unwrap();
    assert_eq!(used().await, ["60"]);

    // In a suspended bucket, a write makes room by replacing the null version.
    s3.set_versioning(BUCKET, "Suspended").await.unwrap();
    assert_eq!([put("a", 40).await, put("a", 40).await, put("a", 41).await], ["200", "200", OVER]);
    assert_eq!(used().await, ["100"]);
}
