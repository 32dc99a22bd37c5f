//! The space of a removed directory returns in the background, except what something else still needs.

use futures::{StreamExt, stream};
use http::Method;
use ozone_core::limits::ADMIN_USER;
use ozone_e2e::{LocalCluster, content, eventually, until};
use ozone_proto::{Role, Target};

use super::await_only_blocks_of;
use crate::MIB;

const BUCKET: &str = "jobs";
/// These are more files than OM frees in one step.
const SMALL_FILES: u64 = 2500;
const LARGE_BYTES: usize = 8 * MIB;

#[tokio::test]
async fn a_removed_directory_is_gone_at_once_and_its_space_returns_after_a_crash_too() {
    let cluster = LocalCluster::quick(1, "").await;
    let s3 = &cluster.s3();
    let om = cluster.client(Role::Admin).om().clone();
    s3.create_directory_bucket(BUCKET).await.unwrap();
    s3.put(BUCKET, "job/shared", content(1, 1000)).await.unwrap();
    s3.put(BUCKET, "job/deep/saved", content(2, 1000)).await.unwrap();
    cluster.ozone(&["snapshot", "create", BUCKET, "early"]).await;
    s3.request(Method::PUT, BUCKET, "copy").copy_of(BUCKET, "job/shared").send_copy().await.unwrap();
    s3.put(BUCKET, "job/out/moved", content(3, 1000)).await.unwrap();
    s3.rename(BUCKET, "job/out/", "out/").await.unwrap();
    s3.put(BUCKET, &format!("job/{}large", "deep/".repeat(100)), content(4, LARGE_BYTES)).await.unwrap();
    let put =
        async |number| s3.put(BUCKET, &format!("job/{}/{number}", number % 3), content(number, 10)).await.unwrap();
    stream::iter(0..SMALL_FILES).for_each_concurrent(64, put).await;
    assert!(cluster.stored_bytes_in_all() >= LARGE_BYTES as u64);

    s3.remove(BUCKET, "job/", true).await.unwrap();
    assert_eq!(s3.list(BUCKET).await.unwrap(), ["copy", "out/moved"]);
    // The name is free at once, and the work on the old directory must not touch the new one.
    s3.put(BUCKET, "job/0/0", content(5, 1000)).await.unwrap();
    cluster.kill("om-0").await;
    cluster.start_node("om-0").await;

    let usage = async || {
        let bucket = om.bucket(Target::new(ADMIN_USER, BUCKET, "")).await.ok()?;
        Some([bucket.key_count, bucket.used_bytes])
    };
    until("the bucket counts only what is left", usage, |usage| *usage == Some([3, 3000])).await;
    let kept = [("copy", 1), (".snapshot/early/job/deep/saved", 2), ("out/moved", 3), ("job/0/0", 5)];
    await_only_blocks_of(&cluster, BUCKET, &kept.map(|(key, _)| key)).await;
    until("the space is free", async || cluster.stored_bytes_in_all(), |bytes| *bytes < LARGE_BYTES as u64 / 4).await;
    for (key, seed) in kept {
        assert!(eventually("OM answers", async || s3.get(BUCKET, key).await).await == content(seed, 1000), "{key}");
    }

    cluster.ozone(&["snapshot", "delete", BUCKET, "early"]).await;
    await_only_blocks_of(&cluster, BUCKET, &["copy", "out/moved", "job/0/0"]).await;
}
