//! Segments that pass the datanodes' checksums, but are not what was written.

use bytes::Bytes;
use futures::StreamExt;
use ozone_client::blocks::BlockClient;
use ozone_core::limits::ADMIN_USER;
use ozone_core::settings::Settings;
use ozone_e2e::{LocalCluster, content};
use ozone_proto::write_request::{Operation, PutKey};
use ozone_proto::{Content, ErasureCode, Key, Role, Target};

use super::{BUCKET, SEGMENT, Sse, Store, ok, refusal};

const STORED_SEGMENT: usize = 16 << 10;
/// More than one chunk has, so that a read begins before it meets damage near the end.
const SEGMENTS: usize = 70;

/// Stores `stored` under the record and the data key of `original`, with the checksums that a forger would give it.
async fn forge(cluster: &LocalCluster, original: &Key, stored: Vec<u8>) {
    let client = cluster.client(Role::Gateway);
    let blocks = BlockClient::new(client.clone(), &Settings::default());
    let mut content: Content = original.content.clone().unwrap();
    content.size = (stored.len() / STORED_SEGMENT * SEGMENT) as u64;
    content.runs[0].length = content.size;
    content.runs[0].used_length = content.size;
    let mut writer = blocks.writer(ErasureCode::None);
    writer.write(stored.into()).await.unwrap();
    let written = writer.finish().await.unwrap();
    content.blocks.clone_from(&written.blocks);
    let put = PutKey { content: Some(content), attributes: original.attributes.clone(), condition: None };
    client.om().write(Target::new(ADMIN_USER, BUCKET, "forged"), Operation::PutKey(put)).await.unwrap();
}

#[tokio::test]
async fn a_changed_swapped_reordered_or_cut_segment_fails_exactly_the_reads_that_need_it() {
    let store = Store::start(1, "").await;
    let body = content(1, SEGMENTS * SEGMENT);
    for key in ["original", "twin"] {
        ok(store.put(Sse::Unasked, key, &body)).await;
    }
    let original =
        store.cluster.client(Role::Admin).om().key(Target::new(ADMIN_USER, BUCKET, "original")).await.unwrap();
    let segments_of = async |key| {
        let stored = store.cluster.stored_form(BUCKET, key).await;
        Vec::from_iter(stored.chunks(STORED_SEGMENT).map(<[u8]>::to_vec))
    };
    let segments = segments_of("original").await;
    let foreign = segments_of("twin").await;
    forge(&store.cluster, &original, segments.concat()).await;
    store.assert_object(Sse::Store, "forged", &body).await;

    let damaged = |damage: &dyn Fn(&mut Vec<Vec<u8>>)| {
        let mut segments = segments.clone();
        damage(&mut segments);
        segments.concat()
    };
    for (what, stored, bad) in [
        ("changed", damaged(&|segments| segments[66][5] ^= 1), 66),
        ("swapped", damaged(&|segments| segments[66].clone_from(&foreign[66])), 66),
        ("reordered", damaged(&|segments| segments.swap(66, 69)), 66),
        ("cut", damaged(&|segments| segments.truncate(67)), 66),
    ] {
        forge(&store.cluster, &original, stored).await;
        let mut pieces = store.s3.get_stream(BUCKET, "forged").await.unwrap();
        let mut received = Vec::<Bytes>::new();
        while let Ok(piece) = pieces.next().await.unwrap_or_else(|| panic!("the read of a {what} segment ended well")) {
            received.push(piece);
        }
        assert!(body[..bad * SEGMENT].starts_with(&received.concat()), "{what}");

        let byte = |at: usize| store.get(Sse::Store, "forged").header("range", format!("bytes={at}-{at}"));
        assert_eq!(refusal(byte(bad * SEGMENT)).await, "500 InternalError", "{what}");
        assert_eq!(refusal(store.copy(Sse::Store, "forged", Sse::Customer(1), "copy")).await, "500 InternalError");
        // This byte is next to the damage, so its read takes no segment but its own.
        assert_eq!(ok(byte(bad * SEGMENT - 1)).await.body, body[bad * SEGMENT - 1..][..1], "{what}");
    }
    assert_eq!(store.cluster.metric("s3g-0", "ozone_s3_undecryptable_reads_total").await, 12);
}
