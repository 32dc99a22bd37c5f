//! Quotas on a bucket's bytes and keys.

use futures::future::join_all;
use ozone_e2e::LocalCluster;

use super::fixture::{Bucket, new_user, ok, outcome};

const OVER: &str = "403 QuotaExceeded";

#[tokio::test]
async fn a_quota_holds_against_writers_at_once_and_counts_unfinished_uploads() {
    let bucket = Bucket::owned_by(new_user().await.1).await;
    let quota = || bucket.put("").query("quota", "");
    ok(quota().query("bytes", 100).query("keys", 3)).await;
    let outcomes = join_all((0..10).map(|key| outcome(bucket.put(&key.to_string()).body(vec![0; 20])))).await;
    assert_eq!(outcomes.iter().filter(|seen| *seen == OVER).count(), 7, "{outcomes:?}");
    let keys = bucket.keys().await;
    assert_eq!((keys.len(), outcome(bucket.put(&keys[0]).body(vec![0; 61])).await.as_str()), (3, OVER));

    let id = ok(bucket.post("parts").query("uploads", "")).await.first("UploadId").unwrap();
    let part =
        |number: u8, size| bucket.put("parts").query("uploadId", &id).query("partNumber", number).body(vec![0; size]);
    ok(part(1, 30)).await;
    ok(part(1, 40)).await;
    assert_eq!(outcome(part(2, 1)).await, OVER);
    ok(bucket.delete("parts").query("uploadId", &id)).await;
    assert_eq!(ok(bucket.get("").query("quota", "")).await.all("UsedBytes"), ["60"]);

    // A bucket that is over its quota can still shrink. Its owner cannot lift a quota that the admin has set.
    LocalCluster::shared().ozone(&["bucket", "quota", &bucket.name, "--bytes", "10B"]).await;
    ok(bucket.put(&keys[0]).body(vec![0; 19])).await;
    ok(bucket.delete(&keys[1])).await;
    assert_eq!(
        [outcome(quota()).await, outcome(quota().query("keys", -1)).await],
        ["403 AccessDenied", "400 InvalidArgument"]
    );
}
