//! Fills a bucket with many small objects, and empties it, faster than one request for each would.

use std::ops::Range;

use bytes::Bytes;
use futures::{StreamExt, stream};
use http::Method;
use md5::{Digest, Md5};
use ozone_cipher::Encryptor;
use ozone_client::blocks::BlockClient;
use ozone_core::limits::{ADMIN_USER, MAX_PAGE_ENTRIES};
use ozone_core::settings::Settings;
use ozone_e2e::{LocalCluster, S3Client, content};
use ozone_proto::write_request::{Operation, PutKey};
use ozone_proto::{Attributes, Content, EncryptedRun, ErasureCode, Role, Target};

/// The size of each object.
pub const KEY_BYTES: usize = 64;
/// Enough concurrent writers that each fsync and each Raft round carries many keys.
const WRITERS: usize = 512;

/// The number of keys in a benchmark's larger run. The smaller run has a tenth as many.
pub fn most_keys() -> u64 {
    std::env::var("OZONE_BENCH_KEYS").map_or(1_000_000, |keys| keys.parse::<u64>().unwrap()).max(100_000)
}

/// The name of the key with this number. Keys are spread over ten folders.
pub fn key_name(number: u64) -> String {
    format!("{}/key-{number:09}", number % 10)
}

fn encrypt(body: &[u8]) -> (Bytes, Vec<EncryptedRun>) {
    let mut encryptor = Encryptor::new(body.len(), body.len() as u64).unwrap();
    assert!(encryptor.encrypt(&mut &body[..]).unwrap().is_none(), "the body should fit in one batch");
    let (stored, run) = encryptor.finish(None).unwrap().unwrap();
    (stored, vec![run])
}

/// Writes an object for each number, under [`key_name`].
pub async fn fill(cluster: &LocalCluster, bucket: &str, numbers: Range<u64>) {
    fill_keys(cluster, bucket, numbers, key_name).await;
}

/// Writes an object for each number into a bucket that exists, as a gateway would, but without the HTTP.
pub async fn fill_keys(cluster: &LocalCluster, bucket: &str, numbers: Range<u64>, key: impl Fn(u64) -> String) {
    let client = cluster.client(Role::Gateway);
    let blocks = BlockClient::new(client.clone(), &Settings::default());
    let encryption = cluster.default_encryption(bucket).await;
    let put = |number| {
        let om = client.om().clone();
        let mut writer = blocks.writer(ErasureCode::None);
        let body = content(number, KEY_BYTES);
        let target = Target::new(ADMIN_USER, bucket, &key(number));
        let attributes = Attributes { encryption: encryption.clone(), ..Attributes::default() };
        tokio::spawn(async move {
            let etag = hex::encode(Md5::digest(&body));
            let (stored, runs) = if attributes.encryption.is_some() { encrypt(&body) } else { (body, Vec::new()) };
            writer.write(stored).await.unwrap();
            let written = writer.finish().await.unwrap();
            let content =
                Content { size: KEY_BYTES as u64, etag, checksum: None, blocks: written.blocks.clone(), runs };
            let put = PutKey { content: Some(content), attributes: Some(attributes), condition: None };
            om.write(target, Operation::PutKey(put)).await.unwrap();
            drop(written);
        })
    };
    stream::iter(numbers).map(put).buffer_unordered(WRITERS).for_each(async |done| done.unwrap()).await;
    blocks.close().await;
}

/// Deletes the keys with these numbers, in full batches.
pub async fn delete_keys(s3: &S3Client, bucket: &str, numbers: impl Iterator<Item = u64>) {
    for batch in numbers.collect::<Vec<_>>().chunks(MAX_PAGE_ENTRIES as usize) {
        let objects = batch.iter().map(|number| format!("<Object><Key>{}</Key></Object>", key_name(*number)));
        let body = format!("<Delete><Quiet>true</Quiet>{}</Delete>", objects.collect::<String>());
        let request = s3.request(Method::POST, bucket, "").query("delete", "").body(body).with_md5();
        assert_eq!(request.send().await.unwrap().first("Error"), None);
    }
}
