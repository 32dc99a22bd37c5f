//! Uploads that stall while memory is scarce give their buffers up, and still store the right bytes.

use futures::future::join_all;
use md5::{Digest, Md5};
use ozone_e2e::{AtRest, LocalCluster, content, until};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::fixture::Bucket;
use crate::MIB;

const BUFFER_MIB: usize = 16;
const UPLOADS: usize = 24;

async fn stall_and_resume(at_rest: AtRest, datanodes: u8, replication: &str) {
    let settings = format!("s3g.buffer-memory={BUFFER_MIB}MiB,{}", at_rest.setting());
    let cluster = LocalCluster::quick(datanodes, settings.trim_end_matches(',')).await;
    let bucket = Bucket { s3: cluster.s3(), name: "stalls".into() };
    cluster.ozone(&["bucket", "create", &bucket.name, "--replication", replication]).await;
    let body = content(1, 3 * MIB);

    // Some uploads stall in their first chunk, and some in a later one.
    let uploads = join_all((0..UPLOADS).map(async |number| {
        let (sent, rest) = body.split_at(200_000 + number * 75_001);
        let head = bucket.put(&number.to_string()).header("connection", "close").header("content-length", body.len());
        let mut socket = TcpStream::connect(bucket.s3.authority()).await.unwrap();
        socket.write_all(&[&head.wire().0[..], sent].concat()).await.unwrap();
        (socket, rest)
    }))
    .await;
    let stalled_bytes: usize = uploads.iter().map(|(_, rest)| body.len() - rest.len()).sum();
    let received = async || cluster.metric("s3g-0", "ozone_s3_received_bytes").await;
    until("the gateway has taken what was sent", received, |bytes| *bytes == stalled_bytes as u64).await;
    let shrunk = async || cluster.metric("s3g-0", "ozone_s3_shrunk_uploads").await;
    until("an upload has given its buffer up", shrunk, |count| *count > 0).await;
    bucket.s3.put(&bucket.name, "meanwhile", body.clone()).await.unwrap();

    let etag = hex::encode(Md5::digest(&body));
    let mut has_small_chunks = false;
    for (number, (mut socket, rest)) in uploads.into_iter().enumerate() {
        socket.write_all(rest).await.unwrap();
        let mut answer = String::new();
        socket.read_to_string(&mut answer).await.unwrap();
        assert!(answer.starts_with("HTTP/1.1 200") && answer.contains(&etag), "{answer}");
        let key = number.to_string();
        assert!(bucket.s3.get(&bucket.name, &key).await.unwrap() == body, "{key}");
        let blocks = cluster.blocks_of(&bucket.name, &key).await;
        has_small_chunks |= blocks.iter().any(|block| block.stripe_bytes() < MIB as u64);
    }
    assert!(has_small_chunks);
    assert_eq!(cluster.metric("s3g-0", "ozone_s3_gather_buffer_bytes").await, 0);
}

#[tokio::test]
async fn encrypted_uploads_that_outnumber_the_buffers_stall_and_resume() {
    stall_and_resume(AtRest::Encrypted, 3, "copies").await;
}

#[tokio::test]
async fn unencrypted_uploads_that_outnumber_the_buffers_stall_and_resume() {
    stall_and_resume(AtRest::Plain, 3, "copies").await;
}

#[tokio::test]
async fn erasure_coded_uploads_that_outnumber_the_buffers_stall_and_resume() {
    stall_and_resume(AtRest::Encrypted, 5, "rs-3-2").await;
}
