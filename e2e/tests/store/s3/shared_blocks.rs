//! What shared blocks mean for requests other than copies.

use ozone_core::limits::ADMIN_USER;
use ozone_e2e::{AtRest, LocalCluster, content, previous_binary};
use ozone_proto::write_request::{CopyKey, CopySource, Operation};
use ozone_proto::{Content, Role, Target};

use super::fixture::{Bucket, base64, md5, ok};
use super::multipart::Upload;
use crate::MIB;

#[tokio::test]
async fn a_client_of_the_previous_release_is_refused_only_an_object_with_a_slice() {
    let cluster = LocalCluster::quick(1, AtRest::Plain.setting()).await;
    let bucket = Bucket::owned_by(cluster.s3()).await;
    let data = content(1, 6 * MIB);
    let source = format!("/{}/source", bucket.name);
    ok(bucket.put("source").body(data.clone())).await;
    ok(bucket.put("whole").header("x-amz-copy-source", &source)).await;
    let upload = Upload::create(&bucket, "sliced", &[]).await;
    let range = format!("bytes=1-{}", data.len() - 1);
    ok(upload.part(1).header("x-amz-copy-source", &source).header("x-amz-copy-source-range", range)).await;
    ok(upload.complete(&[(1, &data.slice(1..))])).await;

    let info =
        async |key| cluster.try_with(&previous_binary(), &["key", "info", &format!("{}/{key}", bucket.name)]).await;
    assert!(info("whole").await.status.success());
    let refused = info("sliced").await;
    let message = String::from_utf8_lossy(&refused.stderr);
    assert!(!refused.status.success() && message.contains("upgrade the gateway or command"), "{message}");
}

#[tokio::test]
async fn a_batch_delete_of_more_blocks_than_one_command_may_have_still_answers_for_each_key() {
    const BLOCKS_PER_KEY: usize = 45_000;
    let cluster = LocalCluster::quick(1, AtRest::Plain.setting()).await;
    let bucket = Bucket::owned_by(cluster.s3()).await;
    ok(bucket.put("source").body(content(1, MIB))).await;
    let client = cluster.client(Role::Gateway);
    let target = |key: &str| Target::new(ADMIN_USER, &bucket.name, key);
    let key = client.om().key(target("source")).await.unwrap();
    let small = key.content.unwrap();
    let large =
        Content { size: small.size * BLOCKS_PER_KEY as u64, blocks: small.blocks.repeat(BLOCKS_PER_KEY), ..small };
    let source = CopySource {
        bucket: bucket.name.clone(),
        key: "source".into(),
        generation: key.generation,
        ..CopySource::default()
    };
    let copy = CopyKey { source: Some(source), content: Some(large), ..CopyKey::default() };
    let mut objects = String::new();
    for name in 0..9 {
        client.om().write(target(&name.to_string()), Operation::CopyKey(copy.clone())).await.unwrap();
        objects += &format!("<Object><Key>{name}</Key></Object>");
    }

    let document =
        format!("<Delete><Quiet>true</Quiet>{objects}<Object><Key>source</Key><ETag>other</ETag></Object></Delete>");
    let delete = bucket.post("").query("delete", "").header("content-md5", base64(md5(&document)));
    let answer = ok(delete.body(document)).await;
    assert_eq!([answer.all("Key"), answer.all("Code")].concat(), ["source", "PreconditionFailed"]);
    assert_eq!(bucket.keys().await, ["source"]);
}
