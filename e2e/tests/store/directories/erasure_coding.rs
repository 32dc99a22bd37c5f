//! Appends and renames in an erasure-coded directory bucket.

use http::Method;
use ozone_e2e::{LocalCluster, content};
use ozone_proto::ErasureCode;

use crate::MIB;

const BUCKET: &str = "coded";
/// The sizes after each append. The appends are shorter than a cell, longer than a stripe, and of one byte.
const ENDS: [usize; 4] = [1000, 2 * MIB, 2 * MIB + 1, 2 * MIB + 700_000];

#[tokio::test]
async fn a_file_that_was_appended_to_and_renamed_survives_the_loss_of_two_datanodes() {
    let cluster = LocalCluster::quick(5, "").await;
    let s3 = cluster.s3();
    cluster.ozone(&["bucket", "create", BUCKET, "--layout", "directory", "--replication", "rs-3-2"]).await;
    let body = content(1, ENDS[3]);
    let mut size = 0;
    for (number, end) in ENDS.into_iter().enumerate() {
        s3.append(BUCKET, &format!("{number}/in/log"), size as u64, body.slice(size..end)).await.unwrap();
        s3.rename(BUCKET, &format!("{number}/"), &format!("{}/", number + 1)).await.unwrap();
        size = end;
    }
    let key = format!("{}/in/log", ENDS.len());
    assert_eq!(s3.list(BUCKET).await.unwrap(), [key.as_str()]);
    let blocks = cluster.blocks_of(BUCKET, &key).await;
    assert!(blocks.len() >= ENDS.len() && blocks.iter().all(|block| block.code() == ErasureCode::Rs32), "{blocks:?}");

    cluster.settle_all().await;
    let container = cluster.container_of(BUCKET, &key).await;
    for holder in [cluster.holder(&container, 1).await, cluster.holder(&container, 2).await] {
        cluster.kill(&holder).await;
    }
    assert!(s3.get(BUCKET, &key).await.unwrap() == body);
    for end in &ENDS[..3] {
        let range = end - 10..end + 10;
        let header = format!("bytes={}-{}", range.start, range.end - 1);
        let read = s3.request(Method::GET, BUCKET, &key).header("range", header).send().await.unwrap();
        assert!(read.body == body.slice(range), "across {end}");
    }
}
