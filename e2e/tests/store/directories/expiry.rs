//! Lifecycle rules in a directory bucket go by the paths that the files have now.

use bytes::Bytes;
use ozone_e2e::{LocalCluster, content, until};

use super::await_only_blocks_of;

const BUCKET: &str = "scratch";
const RULE: &str = "<Rule><Filter><Prefix>tmp/old</Prefix></Filter><Status>Enabled</Status>\
    <Expiration><Days>1</Days></Expiration></Rule>";

#[tokio::test]
async fn a_rule_expires_what_was_renamed_under_its_prefix_and_spares_what_was_renamed_away() {
    let cluster = LocalCluster::quick(1, "om.lifecycle-day=1s").await;
    let s3 = cluster.s3();
    s3.create_directory_bucket(BUCKET).await.unwrap();
    let files =
        ["tmp/old/a/b/file", "tmp/older", "tmp/old/rescued/file", "tmp/new", "else/tmp/old/file", "late/a/file"];
    for (seed, key) in (0..).zip(files) {
        s3.put(BUCKET, key, content(seed, 100)).await.unwrap();
    }
    s3.put(BUCKET, "tmp/old/empty/", Bytes::new()).await.unwrap();
    s3.rename(BUCKET, "tmp/old/rescued/", "rescued/").await.unwrap();
    s3.put_lifecycle(BUCKET, RULE).await.unwrap();
    let listed = async || s3.list(BUCKET).await.unwrap();
    until("the rule has acted", &listed, |keys| {
        keys == &["else/tmp/old/file", "late/a/file", "rescued/file", "tmp/new"]
    })
    .await;
    // The directories that the rule emptied are gone, as after any S3 delete.
    assert_eq!(s3.path_status(BUCKET, "tmp/old").await.unwrap_err().code, "NoSuchKey");

    s3.rename(BUCKET, "late/", "tmp/old/").await.unwrap();
    let kept = ["else/tmp/old/file", "rescued/file", "tmp/new"];
    until("the rule has acted on the renamed directory", &listed, |keys| keys == &kept).await;
    await_only_blocks_of(&cluster, BUCKET, &kept).await;
}
